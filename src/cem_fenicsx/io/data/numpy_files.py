"""NumPy's .npy and .npz files. Pickled objects are never loaded."""

import io
import zipfile

import numpy as np

from cem_fenicsx.errors import InputError


def read_npy(content: bytes) -> np.ndarray:
    """The array of a .npy file."""
    try:
        return np.load(io.BytesIO(content), allow_pickle=False)
    except ValueError as error:
        if "pickle" in str(error):
            raise InputError("it holds Python objects, which are unsafe to load. Save plain arrays.") from None
        raise


def read_npz(archive: zipfile.ZipFile) -> dict[str, np.ndarray]:
    """The arrays of a .npz file by name."""
    names = [name for name in archive.namelist() if name.endswith(".npy")]
    return {name.removesuffix(".npy"): read_npy(archive.read(name)) for name in names}
