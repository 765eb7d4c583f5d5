"""The map from parameters m to the observations g(u_s, m) of the states with F(u_s, m; v) = f_s(v)."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from numbers import Integral
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import basix
import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike

from cem_fenicsx.arrays import Array
from cem_fenicsx.errors import require
from cem_fenicsx.pde.assembly import Dofs, derivative
from cem_fenicsx.pde.equation import Equation, Trajectory
from cem_fenicsx.pde.observations import ObservedForms, ObservedPoints
from cem_fenicsx.runtime import form_cache
from cem_fenicsx.runtime.machine import available_bytes, require_memory
from cem_fenicsx.runtime.petsc import dense_matrix

type Parameter = fem.Function | Sequence[fem.Function]

form_cache.guard()


class PDEModel:
    """A PDE in UFL, which turns a parameter into data.

    The Jacobian is ∂g/∂m − (∂F/∂m)* λ with (∂F/∂u)* λ = ∂g/∂u, and in time λ runs backwards. A linear PDE is
    factorised once for all sources and steps. The methods are collective, use the present values of everything in
    the forms, and overwrite `state` and `parameter`.

    Args:
        residual: The form F(u, m; v), which may be nonlinear in u. With `previous` it is one time step.
        state: The function u. For a stationary, nonlinear PDE its values are the first guess of Newton's method.
        parameter: The function m in a Lagrange or DG space on the same mesh, or a list of them.
        observations: Scalar forms of u and m, or (n, d) points at which u is read. A vector's components follow
            each other, point by point. `minimise` needs none.
        sources: A linear form f_s(v) for each experiment. By default there is one experiment, with f = 0.
        bcs: The Dirichlet conditions on u.
        previous: The state before a time step. Its values are the initial state, and it may be a parameter.
        steps: The number of time steps.
        before_step: A function of the step's number, from 1, which sets the sources and boundary values of that
            step. The adjoint calls it in reverse order, so what it sets must follow from the number alone.
        options_prefix: The start of the PETSc options that configure the linear solver.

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
        parameter: Parameter,
        *,
        observations: Sequence[ufl.Form] | ArrayLike | None = None,
        sources: Sequence[ufl.Form] = (),
        bcs: Sequence[fem.DirichletBC] = (),
        previous: fem.Function | None = None,
        steps: int | None = None,
        before_step: Callable[[int], object] | None = None,
        options_prefix: str = "pde_",
    ) -> None:
        functions = listed(parameter)
        _check_parameters(functions, state)
        require(
            all(isinstance(form, ufl.Form) and len(form.arguments()) == 1 for form in (residual, *sources)),
            "The residual and each source must be a form with a test function and no trial function.",
        )
        require(all(state not in f.coefficients() for f in sources), "Move terms with the state into the residual.")
        by_state, forms = derivative(residual, state), [residual - source for source in sources] or [residual]
        require(by_state is not None, "The residual does not depend on the state.")
        for number, function in enumerate(functions, start=1):
            name = f"parameter {number}" if len(functions) > 1 else "the parameter"
            require(any(function in f.coefficients() for f in forms), f"The residual does not depend on {name}.")
        _check_time(forms, state, previous, steps, before_step)
        self.state = state
        self.parameter: Any = functions if isinstance(parameter, list | tuple) else parameter
        self._equation = Equation(
            forms, by_state, state, functions, bcs, previous, steps or 1, before_step, options_prefix
        )
        given: Any = () if observations is None else observations
        if isinstance(given, Sequence) and (not given or isinstance(given[0], ufl.Form)):
            self._observed: ObservedForms | ObservedPoints = observed_forms(self, given)
        else:
            self._observed = ObservedPoints(given, state)

    @property
    def comm(self) -> MPI.Intracomm:
        """The mesh is distributed over this communicator."""
        return self.state.function_space.mesh.comm

    @property
    def shape(self) -> tuple[int, ...]:
        """The data have this shape, which is [source, observation], or in time [source, step, observation]."""
        steps = () if self._equation.previous is None else (self._equation.steps,)
        return self._equation.sources, *steps, self._observed.count

    def solve(self, parameter: Parameter) -> Array:
        """Compute the data, which are the same on every rank. `state` is left at the last source and step."""
        assign(self, parameter)
        return self._equation.march(self._observed).reshape(self.shape)

    def jacobian(self, parameter: Parameter) -> PETSc.Mat:
        """Compute the dense matrix ∂ data.ravel() / ∂ parameter dofs. On each rank the parameters follow each other."""
        return dense_matrix(self.comm, self.jacobian_columns(parameter))

    def jacobian_columns(self, parameter: Parameter) -> Array:
        """Compute this rank's columns of `jacobian`, as (its dofs, data)."""
        assign(self, parameter)
        require_memory(dense_bytes(self), available_bytes(self.comm), "Observe less, or do not store the Jacobian")
        return np.vstack(trajectory_of(self).columns())


def listed(parameter: Parameter) -> list[fem.Function]:
    """One function or several as a list."""
    return list(parameter) if isinstance(parameter, list | tuple) else [parameter]  # type: ignore[list-item]


def assign(model: PDEModel, parameter: Parameter) -> None:
    """Give the model's parameters the values of others. Collective."""
    own, given = listed(model.parameter), listed(parameter)
    spaces = [[getattr(function, "function_space", None) for function in group] for group in (own, given)]
    require(
        spaces[0] == spaces[1],
        "The parameter must be a Function on model.parameter.function_space, or for a list of them a list like it.",
    )
    for function, values in zip(own, [function.x.array.copy() for function in given], strict=True):
        function.x.array[:] = values
        function.x.scatter_forward()


@contextmanager
def restoring(model: PDEModel) -> Iterator[None]:
    """Give the model's parameters their values back after the block."""
    first = [(function, function.x.array.copy()) for function in listed(model.parameter)]
    try:
        yield
    finally:
        for function, values in first:
            function.x.array[:] = values


def observed_forms(model: PDEModel, forms: Sequence[ufl.Form]) -> ObservedForms:
    """Scalar forms of a model's state and parameters, which are evaluated after each step."""
    equation = model._equation
    functionals, old = ObservedForms(forms, equation.state, equation.parameters), equation.previous
    require(
        any(old is function for function in equation.parameters) or all(old not in f.coefficients() for f in forms),
        "An observation or objective may not depend on `previous`. Use the state, which is observed after each step.",
    )
    return functionals


def trajectory_of(model: PDEModel, observed: ObservedForms | None = None) -> Trajectory:
    """The solution at the model's present parameters, with its own observations or others. Collective."""
    return Trajectory(model._equation, observed or model._observed)


def summed_over_steps(model: PDEModel, form: ufl.Form) -> Array:
    """This rank's entries of a linear form, summed over the model's sources and steps. Collective."""
    equation, compiled, total = model._equation, fem.form(form), 0.0
    for step in range(equation.steps):
        equation.begin(step)
        total += fem.assemble_vector(compiled).array
    return equation.sources * Dofs(form.arguments()[0].ufl_function_space()).summed(np.asarray(total))


def dense_bytes(model: PDEModel) -> float:
    """The memory for three copies of the dense Jacobian, and of one source's adjoint states."""
    equation, data = model._equation, float(np.prod(model.shape))
    return 24 * data * (sum(dofs.total for dofs in equation.parameter_dofs) + equation.dofs.total / equation.sources)


def _check_parameters(functions: Sequence[fem.Function], state: fem.Function) -> None:
    require(
        functions and all(isinstance(function, fem.Function) for function in functions),
        "The parameter must be a Function, or a list of them. For one number, give a Function and a parametrisation.",
    )
    require(len({*map(id, functions), id(state)}) > len(functions), "A parameter is given twice, or is the state.")
    for space in (function.function_space for function in functions):
        element = space.ufl_element()
        nodal = not (element.is_mixed or element.is_quadrature) and element.element_family == basix.ElementFamily.P
        require(nodal, "A parameter must be in a Lagrange or DG space. Give the parts of a mixed one as a list.")
        require(space.mesh is state.function_space.mesh, "A parameter must be on the mesh of the state.")


def _check_time(
    forms: Sequence[ufl.Form], state: fem.Function, previous: fem.Function | None, steps: object, before_step: object
) -> None:
    if previous is None:
        require(steps is None and before_step is None, "Time steps need `previous`, the state before a step.")
        return
    require(isinstance(steps, Integral) and int(steps) >= 1, f"steps must be a whole number from 1, not {steps!r}.")
    require(
        previous is not state and getattr(previous, "function_space", None) == state.function_space,
        "previous must be a second Function in the space of the state.",
    )
    require(all(previous in form.coefficients() for form in forms), "The residual does not depend on previous.")
