"""The picture of any scalar DOLFINx function, from any number of ranks."""

from pathlib import Path

import numpy as np
from dolfinx import fem

from cem_fenicsx.errors import require
from cem_fenicsx.geometry.arrays import gather_electrodes, gather_mesh, gather_nodal
from cem_fenicsx.geometry.body import Body
from cem_fenicsx.parallel import on_root
from cem_fenicsx.viz.fields import FieldView
from cem_fenicsx.viz.offscreen import fallback_picture


def plot(
    function: fem.Function,
    path: str | Path | None = None,
    *,
    label: str | None = None,
    title: str | None = None,
    background: float | None = None,
    body: Body | None = None,
) -> None:
    """Draw a real scalar function on triangles or tetrahedra, by its values at the vertices. Collective.

    Args:
        function: Such as a potential, a true conductivity, or the parameter that `invert` has found.
        path: A PNG file. Without it the picture is shown as by `Result.plot`.
        label: The text of the colour bar, with the unit. By default it is the function's name.
        title: The text above the picture.
        background: The value that is white, with blue below and red above. Without it the colours are sequential.
        body: A body whose electrodes are drawn and numbered.
    """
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
        view = FieldView(arrays, electrodes, background, label or function.name)
        view.plot(values, path or fallback_picture(), title)

    on_root(mesh.comm, draw)
