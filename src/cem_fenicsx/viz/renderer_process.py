"""The renderer's program.

Its standard input is a socket, which brings pickled calls. It sends a byte once it knows that it can draw, and one
after each call.
"""

import gc
import os
import pickle
import socket
import sys
from importlib.machinery import ModuleSpec
from importlib.util import module_from_spec
from pathlib import Path


def main() -> None:
    """Draw until the socket closes or a picture fails."""
    # The imports make many objects, and all of them last.
    gc.disable()
    # The package's own `__init__` would start MPI.
    package = ModuleSpec("cem_fenicsx", None, is_package=True)
    package.submodule_search_locations = [str(Path(__file__).parents[1])]
    sys.modules[package.name] = module_from_spec(package)
    from cem_fenicsx.viz.offscreen import try_offscreen

    with socket.socket(fileno=0) as channel, channel.makefile("rb") as calls:
        try_offscreen()
        # PyVista would test OpenGL once more.
        os.environ["ALLOW_PLOTTING"] = "true"
        channel.sendall(b"\1")
        _warm_up()
        gc.freeze()
        gc.enable()
        while calls.peek(1):
            pickle.load(calls)()
            channel.sendall(b"\1")


def _warm_up() -> None:
    """Draw a picture that nobody sees, since the first one also loads the libraries, the fonts and OpenGL."""
    import numpy as np

    from cem_fenicsx.arrays import MeshArrays
    from cem_fenicsx.viz.fields import FieldView

    points, cells, none = np.eye(3, 2), np.array([[0, 1, 2]]), np.empty((0, 2), dtype=int)
    FieldView(MeshArrays(points, cells, none, none[:, 0]), background=1.0).render(np.ones(3))


if __name__ == "__main__":
    main()
