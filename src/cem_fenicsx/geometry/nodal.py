"""The check of nodal values that a user gives."""

from typing import Any

import numpy as np
from dolfinx import fem

from cem_fenicsx.errors import InputError
from cem_fenicsx.parallel import collective_errors


def checked_nodal(given: Any, space: fem.FunctionSpace, name: str, *, batch: bool = False) -> np.ndarray:
    """The argument `name` as finite real or complex values at this rank's dofs, or as a `batch` of such. Collective."""
    size = space.dofmap.index_map.size_local
    with collective_errors(space.mesh.comm):
        if isinstance(given, fem.Function):
            if given.function_space.mesh is not space.mesh or given.ufl_element() != space.ufl_element():
                raise InputError(f"{name} is a Function of another mesh or space. Give its values at model.points.")
            given = given.x.array[:size]
        try:
            values = np.asarray(given)
        except ValueError:
            values = np.asarray(None)
        if values.dtype.kind not in "biufc":
            raise InputError(f"{name} must be an array of numbers, with one for each node.")
        if values.shape[-1:] != (size,) or values.ndim > 1 + batch:
            shapes = f"({size},)" + f" or (samples, {size})" * batch
            raise InputError(
                f"{name} must have one value for each node, and so the shape {shapes}, not {values.shape}."
            )
        if bad := np.count_nonzero(~np.isfinite(values)):
            raise InputError(f"{name} must be finite, but at {bad} nodes it is not.")
    return np.ascontiguousarray(values, complex if np.iscomplexobj(values) else float)
