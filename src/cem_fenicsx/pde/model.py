"""The map from a parameter m to the observations g(u_s, m) of the states with F(u_s, m; v) = f_s(v)."""

from collections.abc import Sequence

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc as fem_petsc
from numpy.typing import ArrayLike

from cem_fenicsx import form_cache
from cem_fenicsx.errors import SolverError, require
from cem_fenicsx.geometry.transfer import is_piecewise_linear
from cem_fenicsx.parallel import Array, dense_matrix, global_sum, multiply_columns
from cem_fenicsx.pde.observations import Functionals, Points, derivative, owned_rows
from cem_fenicsx.pde.tangent import Tangent
from cem_fenicsx.petsc import collect_garbage

_NEWTON_STEPS, _TOLERANCE = 50, 1e-9

form_cache.guard()


class PDEModel:
    """A PDE in UFL, which turns a parameter into data.

    The Jacobian is ∂g/∂m − (∂F/∂m)* λ with (∂F/∂u)* λ = ∂g/∂u. A linear PDE is factorised once for all sources.
    The methods are collective, and overwrite `state` and `parameter`.

    Args:
        residual: This is the form F(u, m; v), which may be nonlinear in u.
        state: This is u. For a nonlinear PDE its values are the first guess of Newton's method.
        parameter: This is m, which is continuous and piecewise linear on the same mesh.
        observations: These are scalar forms of u and m, or (n, d) points at which u is read.
        sources: Each experiment has a linear form f_s(v). By default there is one experiment, with f = 0.
        bcs: These Dirichlet conditions hold u.
        options_prefix: PETSc options that start with it configure the linear solvers.

    Example:
        The solution of −Δu + m u = 1 with m = 2 and no flux through the boundary is u = 1/2:

        >>> import ufl
        >>> from dolfinx import fem, mesh
        >>> from mpi4py import MPI
        >>> space = fem.functionspace(mesh.create_unit_square(MPI.COMM_WORLD, 4, 4), ("Lagrange", 1))
        >>> u, m, v = fem.Function(space), fem.Function(space), ufl.TestFunction(space)
        >>> residual = (ufl.inner(ufl.grad(u), ufl.grad(v)) + m * u * v - v) * ufl.dx
        >>> model = cem.PDEModel(residual, u, m, observations=[(0.3, 0.6)])
        >>> m.x.array[:] = 2.0
        >>> model.solve(m).round(6)
        array([[0.5]])
    """

    def __init__(
        self,
        residual: ufl.Form,
        state: fem.Function,
        parameter: fem.Function,
        *,
        observations: Sequence[ufl.Form] | ArrayLike,
        sources: Sequence[ufl.Form] = (),
        bcs: Sequence[fem.DirichletBC] = (),
        options_prefix: str = "pde_",
    ) -> None:
        require(is_piecewise_linear(parameter.function_space), 'The parameter must be in a ("Lagrange", 1) space.')
        require(
            all(len(form.arguments()) == 1 for form in (residual, *sources)),
            "The residual and each source must be a form with a test function and no trial function.",
        )
        require(all(state not in f.coefficients() for f in sources), "Move terms with the state into the residual.")
        require(state in residual.coefficients(), "The residual does not depend on the state.")
        forms = [residual - source for source in sources] or [residual]
        require(all(parameter in f.coefficients() for f in forms), "The residual does not depend on the parameter.")
        self.state, self.parameter = state, parameter
        by_state = ufl.algorithms.expand_derivatives(ufl.derivative(residual, state))
        self._linear = state not in by_state.coefficients()
        self._tangent, self._adjoint = (Tangent(f, bcs, options_prefix) for f in (by_state, ufl.adjoint(by_state)))
        self._residuals = [fem.form(form) for form in forms]
        self._couplings = [fem.form(ufl.adjoint(derivative(form, parameter))) for form in forms]
        self._observed: Functionals | Points
        if isinstance(observations, Sequence) and observations and isinstance(observations[0], ufl.Form):
            self._observed = Functionals(observations, state, parameter)
        else:
            self._observed = Points(observations, state)  # type: ignore[arg-type]
        self._bcs, self._states = list(bcs), [state.x.array.copy() for _ in forms]

    @property
    def comm(self) -> MPI.Intracomm:
        """The mesh is distributed over this communicator."""
        return self.state.function_space.mesh.comm

    @property
    def shape(self) -> tuple[int, int]:
        """The data have this shape, which is [source, observation]."""
        return len(self._residuals), self._observed.count

    def solve(self, parameter: fem.Function) -> Array:
        """Compute the [source, observation] data for a parameter. They are the same on every rank."""
        self._solve_all(parameter)
        data = np.empty(self.shape)
        for row, values in zip(data, self._states, strict=True):
            self.state.x.array[:] = values
            row[:] = self._observed.values()
        return data

    def jacobian(self, parameter: fem.Function) -> PETSc.Mat:
        """Compute the dense matrix ∂ data.ravel() / ∂ parameter dofs."""
        return dense_matrix(self.comm, self.jacobian_columns(parameter))

    def jacobian_columns(self, parameter: fem.Function) -> Array:
        """Compute this rank's columns of `jacobian`, as (its dofs, data)."""
        self._solve_all(parameter)
        columns, last = [], None
        for values, coupling in zip(self._states, self._couplings, strict=True):
            self.state.x.array[:] = values
            by_state, by_parameter = self._observed.gradients()
            if last is None or not self._linear:
                self._adjoint.assemble()
            # A linear PDE with linear observations has the same adjoint states for every source.
            if not all(self.comm.allgather(self._linear and last is not None and np.array_equal(last, by_state))):
                adjoints, last = self._adjoint.solve(by_state), by_state
            matrix = fem_petsc.assemble_matrix(coupling)
            matrix.assemble()
            columns.append(by_parameter - multiply_columns(matrix, adjoints))
            matrix.destroy()
        return np.hstack(columns)

    def _solve_all(self, parameter: fem.Function) -> None:
        same_space = getattr(parameter, "function_space", None) == self.parameter.function_space
        require(same_space, "The parameter must be a Function on model.parameter.function_space.")
        collect_garbage(self.comm)
        self.parameter.x.array[:] = parameter.x.array
        self.parameter.x.scatter_forward()
        if self._linear:
            self._tangent.assemble()
        for values, residual in zip(self._states, self._residuals, strict=True):
            self.state.x.array[:] = values
            for bc in self._bcs:
                bc.set(self.state.x.array)
            self.state.x.scatter_forward()
            self._newton(residual)
            values[:] = self.state.x.array

    def _newton(self, residual: fem.Form) -> None:
        """Steps are halved until the correction that the same tangent would give next is smaller."""
        space, x = self.state.function_space, self.state.x
        owned = x.array[: space.dofmap.index_map.size_local * space.dofmap.index_map_bs]

        def norm(values: Array) -> float:
            return float(np.sqrt(global_sum(self.comm, values @ values)))

        def correction() -> Array:
            return self._tangent.solve(owned_rows(space, fem.assemble_vector(residual).array[:, None]))[:, 0]

        for _ in range(_NEWTON_STEPS):
            if not self._linear:
                self._tangent.assemble()
            start, step = owned.copy(), correction()
            for share in 0.5 ** np.arange(12):
                owned[:] = start - share * step
                x.scatter_forward()
                if self._linear or norm(step) <= _TOLERANCE * norm(start):
                    return
                if norm(correction()) < norm(step):
                    break
        raise SolverError("Newton's method did not solve the PDE. Give the state a better first guess.")
