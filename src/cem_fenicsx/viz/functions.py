"""The picture of a function, of nodal values, of a body or of a result, from any number of ranks."""

from pathlib import Path
from typing import Any

import numpy as np
from dolfinx import fem

from cem_fenicsx.errors import require
from cem_fenicsx.geometry.arrays import gather_electrodes, gather_mesh, gather_nodal
from cem_fenicsx.geometry.body import Body
from cem_fenicsx.geometry.transfer import checked_nodal
from cem_fenicsx.runtime.parallel import on_root
from cem_fenicsx.viz.fields import FieldView, by_matplotlib
from cem_fenicsx.viz.offscreen import destination


def plot(
    function: Any,
    path: str | Path | None = None,
    *,
    label: str | None = None,
    title: str | None = None,
    background: float | None = None,
    limits: tuple[float, float] | None = None,
    body: Body | None = None,
    model: Any = None,
    ax: Any = None,
) -> None:
    """Draw a body, a result, nodal values, or a real scalar function by its values at the vertices. Collective.

    Args:
        function: A `Body` or its `ForwardModel`, a `Result`, nodal values, or a function on triangles or tetrahedra.
        path: A PNG, PDF or SVG file. Without it or `ax`, the picture is shown as by `Result.plot`.
        label: The text of the colour bar, with the unit. By default it is the function's name.
        title: The text above the picture.
        background: The value that is white, with blue below and red above. Without it the colours are sequential.
        limits: The lower and the upper end of the colour bar. By default it covers the values.
        body: A body whose electrodes are drawn and numbered. Nodal values need it, or their `model`.
        model: A forward model, which stands for its body.
        ax: The Matplotlib axes to draw into.
    """
    by_matplotlib(path, ax)
    require(body is None or model is None, "Give either body or model.")
    body = getattr(body or model, "body", body or model)
    require(body is None or isinstance(body, Body), "body must be a Body, and model a ForwardModel.")
    whole = getattr(function, "body", function)
    if isinstance(whole, Body) or hasattr(function, "summary"):
        plain = label is None and background is None and limits is None and body is None
        require(plain, "A body or a result is drawn as it is, and takes no label, background, limits, body or model.")
        if isinstance(whole, Body):
            _plot_body(whole, path, title, ax)
        else:
            function.plot(path, title=title, ax=ax)
        return
    if not isinstance(function, fem.Function):
        require(body, "Nodal values are drawn on their model: call plot(values, model=model).")
        function = _on_nodes(function, body)
    mesh = function.function_space.mesh
    require(function.ufl_shape == (), "Only a scalar function can be drawn. Draw its components one by one.")
    require(not np.iscomplexobj(function.x.array), "The function is complex. Draw its two parts one by one.")
    require(
        mesh.topology.cell_name() in ("triangle", "tetrahedron") and mesh.topology.dim == mesh.geometry.dim,
        "Only a function on a plane mesh of triangles, or on a mesh of tetrahedra, can be drawn.",
    )
    linear = fem.Function(fem.functionspace(mesh, ("Lagrange", 1)))
    linear.interpolate(function)
    arrays, values = gather_mesh(mesh), gather_nodal(linear)
    electrodes = None if body is None else gather_electrodes(body)

    def draw() -> None:
        assert arrays is not None and values is not None
        view = FieldView(arrays, electrodes, background, label or function.name, limits)
        view.plot(values, destination(path, ax), title, ax)

    on_root(mesh.comm, draw)


def _on_nodes(values: Any, body: Any) -> fem.Function:
    space = fem.functionspace(body.conductivity_mesh or body.mesh, ("Lagrange", 1))
    nodal = checked_nodal(values, space, "The array to draw")
    function = fem.Function(space, name="Value", dtype=nodal.dtype)
    function.x.array[: len(nodal)] = nodal
    function.x.scatter_forward()
    return function


def _plot_body(body: Body, path: str | Path | None, title: str | None, given: Any) -> None:
    from cem_fenicsx.viz.axes import axes_for, draw_body

    arrays: Any = gather_mesh(body.mesh, body.electrodes)

    def draw() -> None:
        with axes_for(destination(path, given), given) as ax:
            draw_body(ax, arrays)
            if title:
                ax.set_title(title)

    on_root(body.comm, draw)
