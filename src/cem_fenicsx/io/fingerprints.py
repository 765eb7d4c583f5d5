"""Fingerprints: hashes of all that decides a result, by which a run knows its own folders. Serial."""

import hashlib
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import numpy as np

from cem_fenicsx.arrays import Array
from cem_fenicsx.io.meshes.xdmf import companions
from cem_fenicsx.io.setup import Setup


def digest(*parts: str | Array | None) -> str:
    """A hash that round-off on another machine does not change, since it rounds to single precision."""
    hashed = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            hashed.update(np.nan_to_num(part).astype("<c8" if np.iscomplexobj(part) else "<f4").tobytes())
        else:
            hashed.update(str(part).encode())
    return hashed.hexdigest()[:32]


def content_digest(paths: Iterable[Path]) -> str:
    """A hash of the content of these files."""
    hashed = hashlib.sha256()
    for path in paths:
        # A file that cannot be read is refused by its reader, which tells why.
        with suppress(OSError):
            if path.is_file():
                with path.open("rb") as file:
                    hashed.update(hashlib.file_digest(file, "sha256").digest())
    return hashed.hexdigest()[:16]


def files_suffix(setup: Setup) -> str:
    """A dash and a hash of the mesh, outline and covariance files, or nothing if the setup names none.

    Files of patterns need no part here, since the protocol itself is hashed.
    """
    names = (setup.body.mesh, setup.body.outline, setup.noise.get("covariance"))
    paths = [setup.file(name) for name in names if isinstance(name, str)]
    return f"-{content_digest(each for named in paths for each in (named, *companions(named)))}" if paths else ""


def same_run(stored: object, fingerprint: str) -> bool:
    """Whether a stored fingerprint is this one. Those of version 0.1.0 lack the suffix, and are taken on trust."""
    return stored in (fingerprint, fingerprint.partition("-")[0])
