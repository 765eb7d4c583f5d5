"""The part of a run's fingerprint that stands for the content of the files which its setup names. Serial."""

import hashlib
from contextlib import suppress

from cem_fenicsx.io.meshes.xdmf import companions
from cem_fenicsx.io.setup import Setup


def files_suffix(setup: Setup) -> str:
    """A dash and a hash of the mesh, outline and covariance files, or nothing if the setup names none.

    Files of patterns need no part here, since the protocol itself is hashed.
    """
    names = (setup.body.mesh, setup.body.outline, setup.noise.get("covariance"))
    paths = [setup.file(name) for name in names if isinstance(name, str)]
    hashed = hashlib.sha256()
    for path in (each for named in paths for each in (named, *companions(named))):
        # A file that cannot be read is refused by its reader, which tells why.
        with suppress(OSError):
            if path.is_file():
                with path.open("rb") as file:
                    hashed.update(hashlib.file_digest(file, "sha256").digest())
    return f"-{hashed.hexdigest()[:16]}" if paths else ""


def same_run(stored: object, fingerprint: str) -> bool:
    """Whether a stored fingerprint is this one. Those of version 0.1.0 lack the suffix, and are taken on trust."""
    return stored in (fingerprint, fingerprint.partition("-")[0])
