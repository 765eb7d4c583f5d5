"""A program that writes the points and triangles of a file's surface to its standard output, as .npz.

Its exit status is `DAMAGED`, or that of a crash, if the file is at fault. Any other error ends it with a traceback.
"""

import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np

DAMAGED = 3


def main(path: str) -> None:
    """Fail if VTK reports any error, since its readers then return what they have got."""
    import pyvista as pv

    with pv.VtkErrorCatcher(send_to_logging=False) as caught, tempfile.TemporaryDirectory() as folder:
        if path.encode(errors="replace").decode() != path:
            # PyVista takes only names in UTF-8.
            path = str(shutil.copyfile(path, Path(folder, f"surface{Path(path).suffix}")))
        try:
            found = pv.read(path)
        except (OSError, RuntimeError, ValueError):
            sys.exit(DAMAGED)
    if any(event.kind.startswith("ERR") for event in caught.events) or found.n_points == 0:
        sys.exit(DAMAGED)
    if not isinstance(found, pv.PolyData):
        # Some writers give each cell points of its own, which would make every face an outer one.
        found = found.cast_to_unstructured_grid().clean().extract_surface(nonlinear_subdivision=0)
    skin = found.triangulate().clean(polys_to_lines=False, tolerance=1e-7, absolute=False)
    np.savez(sys.stdout.buffer, points=skin.points, triangles=skin.faces.reshape(-1, 4)[:, 1:])


if __name__ == "__main__":
    main(sys.argv[1])
