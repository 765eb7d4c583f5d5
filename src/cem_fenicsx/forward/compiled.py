"""A form that FFCx has compiled, as a function from cells to their local tensors."""

from collections.abc import Mapping
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from cem_fenicsx import form_cache, kernels
from cem_fenicsx.parallel import Array

form_cache.guard()

type Region = tuple[fem.IntegralType, int]
"""The kind of an integral and its subdomain's number, which is −1 for everywhere."""

_compiled: dict[tuple[str, np.dtype], tuple[Any, Any]] = {}


class Kernel:
    """The integrals of a form over cells and their outer facets. It belongs to no mesh. Making it is collective."""

    def __init__(self, comm: MPI.Comm, form: ufl.Form, dtype: np.dtype) -> None:
        key = form.signature(), dtype
        if not all(comm.allgather(key in _compiled)):
            made = fem.compile_form(comm, form, {"scalar_type": dtype.type})
            _compiled[key] = made.ufcx_form, made.module.ffi
        ufcx, ffi = _compiled[key]
        self._dtype, self._loops = dtype, kernels.load("tabulation", comm, scalar=dtype)
        self._shape = [argument.ufl_element().dim for argument in form.arguments()]
        places = (ufcx.original_coefficient_positions[k] for k in range(ufcx.num_coefficients))
        self._coefficients, self._constants = [form.coefficients()[place] for place in places], form.constants()
        self._integrals: list[tuple[Region, int]] = []
        for kind in (fem.IntegralType.cell, fem.IntegralType.exterior_facet):
            for k in range(ufcx.form_integral_offsets[kind.value], ufcx.form_integral_offsets[kind.value + 1]):
                function = getattr(ufcx.form_integrals[k], f"tabulate_tensor_{dtype}")
                self._integrals.append(((kind, ufcx.form_integral_ids[k]), int(ffi.cast("intptr_t", function))))

    def __call__(self, corners: Array, values: Mapping[Any, Any], parts: Mapping[Region, np.ndarray]) -> np.ndarray:
        """The (cells, n, n) matrices of a bilinear form, or the (cells,) values of a scalar one.

        Args:
            corners: The (cells, d + 1, 3) coordinates.
            values: Each constant's value, and each coefficient's dofs, as (cells, dofs) or alike in all cells.
            parts: For each region, the (cells,) bits that `tabulation.c` describes.
        """
        count, dtype = len(corners), self._dtype
        ends = np.cumsum([0, *(coefficient.ufl_element().dim for coefficient in self._coefficients)])
        packed, out = np.empty((count, ends[-1]), dtype), np.zeros((count, *self._shape), dtype)
        for coefficient, start, end in zip(self._coefficients, ends, ends[1:], strict=False):
            packed[:, start:end] = values[coefficient]
        constants = np.concatenate([[], *(np.ravel(values[constant]) for constant in self._constants)], dtype=dtype)
        inputs = ends[-1], packed, constants, 3 * corners.shape[1], corners, out[:1].size, out
        for region, address in self._integrals:
            self._loops.tabulate(address, count, parts[region], *inputs)
        return out
