"""Render windows: on the screen where there is one, and off it without a warning or a crash."""

import ctypes
import logging
import os
import sys
import tempfile
from functools import cache
from pathlib import Path
from typing import Any

from cem_fenicsx.errors import InputError
from cem_fenicsx.runtime import children

_WINDOW_VARIABLE = "VTK_DEFAULT_OPENGL_WINDOW"
_OSMESA, _EGL, _X11 = "vtkOSOpenGLRenderWindow", "vtkEGLRenderWindow", "vtkXOpenGLRenderWindow"
_PROBE = """
import sys, vtkmodules.vtkRenderingOpenGL2 as gl
window = getattr(gl, sys.argv[1])()
window.SetOffScreenRendering(True)
window.Render()
sys.exit(not window.SupportsOpenGL())
"""
# The class that a process which may crash has tried for itself.
_tried: list[str] = []


def check_offscreen() -> None:
    """Raise an InputError with the remedy if this machine cannot draw a picture into a file."""
    _window_class()


def try_offscreen() -> None:
    """`check_offscreen` for a process that may crash, which is spared a child that loads VTK once more."""
    if not (os.environ.get(_WINDOW_VARIABLE) or _has_osmesa()):
        _find_own_mesa()
        from vtkmodules import vtkRenderingOpenGL2

        window = getattr(vtkRenderingOpenGL2, _EGL)()
        window.SetOffScreenRendering(True)
        window.Render()
        _tried.extend([_EGL] * window.SupportsOpenGL())
    check_offscreen()


def _find_own_mesa() -> None:
    """A conda environment's EGL does not look where that environment's Mesa is."""
    own = Path(sys.prefix, "share/glvnd/egl_vendor.d")
    if own.is_dir():
        os.environ.setdefault(
            "__EGL_VENDOR_LIBRARY_DIRS", f"{own}:/etc/glvnd/egl_vendor.d:/usr/share/glvnd/egl_vendor.d"
        )


def _has_osmesa() -> bool:
    for name in ("libOSMesa.so.8", "libOSMesa.so.6", "libOSMesa.so"):
        try:
            ctypes.CDLL(name)
        except OSError:
            continue
        return True
    return False


def _renders(window: str) -> bool:
    """Try in a process of its own, since VTK crashes where it finds no OpenGL."""
    try:
        return children.run([sys.executable, "-P", "-c", _PROBE, window], 60).returncode == 0
    except TimeoutError:
        return False


@cache
def _window_class() -> str | None:
    """The VTK class that draws off screen here, or None where the system's own does."""
    if not sys.platform.startswith("linux"):
        return None
    chosen = os.environ.get(_WINDOW_VARIABLE)
    if chosen and chosen != _OSMESA and _renders(chosen):
        return chosen
    if _has_osmesa():
        return _OSMESA
    _find_own_mesa()
    for window in (_EGL, _X11) if os.environ.get("DISPLAY") else (_EGL,):
        if window in _tried or _renders(window):
            return window
    raise InputError(
        "Pictures cannot be drawn, since this machine has neither OSMesa nor a working EGL. "
        "On Debian or Ubuntu run: apt-get install libosmesa6. With conda: conda install mesalib."
    )


def _in_notebook() -> bool:
    return hasattr(getattr(sys.modules.get("IPython"), "get_ipython", bool)(), "kernel")


def destination(path: str | Path | None, ax: Any) -> str | Path | None:
    """The file for a picture: the given one or, if there is nowhere to show it, a new one whose name is logged."""
    if path or ax is not None or _in_notebook() or not sys.platform.startswith("linux") or os.environ.get("DISPLAY"):
        return path or None
    path = Path(tempfile.mkdtemp(prefix="cem-fenicsx-")) / "conductivity.png"
    logging.getLogger(__name__).warning("There is no display, so the picture is in %s.", path)
    return path


def new_plotter(*, interactive: bool, **options: Any) -> Any:
    """A PyVista plotter for a window or notebook if `interactive`, and else for a file."""
    import pyvista as pv

    notebook = interactive and _in_notebook()
    on_screen = interactive and not notebook and not pv.OFF_SCREEN
    window = None if on_screen else _window_class()
    previous = os.environ.get(_WINDOW_VARIABLE)
    if window:
        os.environ[_WINDOW_VARIABLE] = window
    try:
        return pv.Plotter(off_screen=not on_screen, notebook=notebook, theme=pv.themes.DocumentTheme(), **options)
    finally:
        if previous is None:
            os.environ.pop(_WINDOW_VARIABLE, None)
        else:
            os.environ[_WINDOW_VARIABLE] = previous
