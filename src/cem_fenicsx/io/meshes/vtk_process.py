"""A program that writes the points and triangles of a file's surface to its standard output, as .npz."""

import sys

import numpy as np


def main(path: str) -> None:
    """Fail if VTK reports any error, since its readers then return what they have got."""
    import pyvista as pv

    with pv.VtkErrorCatcher(send_to_logging=False) as caught:
        found = pv.read(path)
    if found.n_points == 0 or any(event.kind.startswith("ERR") for event in caught.events):
        sys.exit(1)
    if not isinstance(found, pv.PolyData):
        # Some writers give each cell points of its own, which would make every face an outer one.
        found = found.cast_to_unstructured_grid().clean().extract_surface(nonlinear_subdivision=0)
    skin = found.triangulate().clean(polys_to_lines=False, tolerance=1e-7, absolute=False)
    np.savez(sys.stdout.buffer, points=skin.points, triangles=skin.faces.reshape(-1, 4)[:, 1:])


if __name__ == "__main__":
    main(sys.argv[1])
