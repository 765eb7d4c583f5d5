"""An objective in UFL, split into its smooth part and its terms in |m|."""

from collections.abc import Callable, Mapping

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc as fem_petsc
from scipy import sparse
from ufl.algorithms.analysis import extract_type

from cem_fenicsx.arrays import Array
from cem_fenicsx.errors import require
from cem_fenicsx.inverse.any_pde.simulation import ObjectiveSimulation
from cem_fenicsx.optim.maps import sparse_matrix
from cem_fenicsx.pde.assembly import derivative
from cem_fenicsx.pde.model import PDEModel, functionals_of, listed, summed_over_steps


class Objective:
    """The sum of a scalar form over the sources and steps of a model.

    Attributes:
        simulation: The smooth part, as a function of the parameters alone.
    """

    def __init__(self, form: ufl.Form, model: PDEModel) -> None:
        require(isinstance(model, PDEModel), f"model must be a PDEModel, not a {type(model).__name__}.")
        require(
            isinstance(form, ufl.Form) and not form.arguments(),
            "The objective must be a form without a test function, such as u**2 * ufl.dx.",
        )
        self._model, self._functions = model, listed(model.parameter)
        unknowns, self._weights = [model.state, *self._functions], {}
        require(any(f in form.coefficients() for f in unknowns), "The objective has neither the state nor a parameter.")
        for number, function in enumerate(self._functions):
            # This stands for |m|, and stays 0. If the form is linear in it, its slope is the weight of |m|.
            size = fem.Function(function.function_space)
            smooth = form if function.ufl_shape else ufl.replace(form, {abs(function): size})
            slope = derivative(smooth, size)
            if slope is not None and not any(f in slope.coefficients() for f in (size, *unknowns)):
                weights = summed_over_steps(model, slope)
                rounding = 1e-12 * max(model.comm.allgather(np.abs(weights).max(initial=0.0)))
                if model.comm.allreduce(weights.sum()) > 0 and (
                    function.ufl_element().degree > 1 or all(model.comm.allgather((weights >= -rounding).all()))
                ):
                    form, self._weights[number] = smooth, weights
        self._form, self.simulation = form, ObjectiveSimulation(model, functionals_of(model, [form]))

    def sparsity(self) -> dict[str, Array]:
        """For each input in which the objective has a term Σ w_i |m_i|, this rank's weights w. Collective."""
        own = [c for c in self.simulation.components.values() if c.number in self._weights]
        return {c.name: np.maximum(c.field.density(self._weights[c.number]), 0) * c.field.volumes for c in own}

    def stiffness(self, parts: Mapping[str, slice], size: int) -> Callable[[], list[PETSc.Mat]] | None:
        """What gives the form's own second derivatives by the parameters, as far as those couple dofs as ∫|∇m|² does.

        The matrices act on a vector of which this rank has `size` entries, with the inputs at their `parts`.
        """
        comm, terms = self._model.comm, []
        *starts, total = np.cumsum([0, *comm.allgather(size)])
        for number, function in enumerate(self._functions):
            own = [c for c in self.simulation.components.values() if c.number == number and c.name in parts]
            slope = derivative(self._form, function)
            second = derivative(slope, function) if own and slope is not None else None
            if second is None or not _is_stiff(second):
                continue
            places = np.empty(own[0].dofs.stop, dtype=int)
            for component in own:
                places[component.dofs] = starts[comm.rank] + np.arange(size)[parts[component.name]]
            rows = sparse.csr_array((np.ones(len(places)), places, np.arange(len(places) + 1)), (len(places), total))
            terms.append((fem.form(second), sparse_matrix(comm, rows, size)))

        def matrices() -> list[PETSc.Mat]:
            assembled = [(fem_petsc.assemble_matrix(form), selection) for form, selection in terms]
            for matrix, _ in assembled:
                matrix.assemble()
                matrix.scale(np.prod(self._model.shape[:-1]))
            return [matrix.ptap(selection) for matrix, selection in assembled]

        return matrices if terms else None


def _is_stiff(form: ufl.Form) -> bool:
    """Whether a bilinear form has derivatives or jumps of its arguments."""
    gradients = extract_type(form, ufl.classes.Grad)
    return bool(form.integrals_by_type("interior_facet")) or any(extract_type(g, ufl.Argument) for g in gradients)
