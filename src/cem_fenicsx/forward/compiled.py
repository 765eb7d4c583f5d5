"""Compiles a form without a mesh, once, and binds it to meshes and electrodes."""

from collections.abc import Mapping

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray

from cem_fenicsx import form_cache
from cem_forms.electrode_model import ELECTRODE

form_cache.guard()


class BilinearForm:
    """A compiled bilinear form with the same test and trial space."""

    def __init__(self, comm: MPI.Comm, form: ufl.Form) -> None:
        self._compiled = fem.compile_form(comm, form)

    def bind(
        self,
        space: fem.FunctionSpace,
        coefficients: Mapping[ufl.Coefficient, fem.Function] | None = None,
        electrode: NDArray[np.int32] | None = None,
    ) -> fem.Form:
        """The form on `space`. `electrode` lists the (cell, local facet) pairs of its facet integral."""
        subdomains = {} if electrode is None else {fem.IntegralType.exterior_facet: [(ELECTRODE, electrode)]}
        return fem.create_form(self._compiled, [space, space], space.mesh, subdomains, dict(coefficients or {}), {})
