"""The equations F(u_k, u_{k−1}, m; v) = f_s(v) of each source s and step k, their solution and their derivatives."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from cem_fenicsx.arrays import Array
from cem_fenicsx.errors import SolverError
from cem_fenicsx.pde.assembly import Dofs, LocalMatrix, derivative
from cem_fenicsx.pde.observations import Functionals, Points
from cem_fenicsx.pde.tangent import Tangent
from cem_fenicsx.runtime.parallel import collective_errors, global_sum
from cem_fenicsx.runtime.petsc import collect_garbage

_NEWTON_STEPS, _TOLERANCE = 50, 1e-9


@contextmanager
def holding(function: fem.Function | None, values: Array | None) -> Iterator[None]:
    """Let a function hold other local values within the block, unless either is None."""
    if function is None or values is None:
        yield
        return
    own, function.x.array[:] = function.x.array.copy(), values
    try:
        yield
    finally:
        function.x.array[:] = own


class Equation:
    """The compiled forms of a `PDEModel`, with one residual for each source. A stationary PDE has one step."""

    def __init__(
        self,
        forms: Sequence[ufl.Form],
        by_state: ufl.Form,
        state: fem.Function,
        parameters: Sequence[fem.Function],
        bcs: Sequence[fem.DirichletBC],
        previous: fem.Function | None,
        steps: int,
        before_step: Callable[[int], object] | None,
        prefix: str,
    ) -> None:
        self.state, self.parameters, self.previous, self.steps = state, parameters, previous, steps
        self._forms, self._bcs, self._before_step = forms, list(bcs), before_step
        self.sources, self.linear = len(forms), state not in by_state.coefficients()
        self.tangent, self._residuals = Tangent(by_state, bcs, prefix), [fem.form(form) for form in forms]
        self.dofs, *self.parameter_dofs = (Dofs(function.function_space) for function in (state, *parameters))
        self._guesses: list[Array] = []

    @property
    def comm(self) -> MPI.Intracomm:
        """The communicator of the mesh."""
        return self.dofs.comm

    @cached_property
    def couplings(self) -> list[list[LocalMatrix | None]]:
        """For each source, ∂F/∂u_{k−1} and then ∂F/∂m for each parameter. Sources share the forms that are equal."""
        slopes = [[derivative(form, f) for f in (self.previous, *self.parameters)] for form in self._forms]
        known: dict[object, LocalMatrix] = {}

        def matrix(form: ufl.Form) -> LocalMatrix:
            tags = tuple(id(integral.subdomain_data()) for integral in form.integrals())
            key = form.signature(), form.coefficients(), tuple(form.constants()), form.arguments(), tags
            return known.get(key) or known.setdefault(key, LocalMatrix(form, self.comm))

        return [[None if form is None else matrix(form) for form in row] for row in slopes]

    def begin(self, step: int) -> None:
        """Let the user set the sources and boundary values of a step, which counts from 0 here."""
        if self._before_step is not None:
            with collective_errors(self.comm):
                self._before_step(step + 1)

    def march(self, observed: Functionals | Points, states: Array | None = None) -> Array:
        """Solve, and give the [source, step, observation] data. The local dofs fill the [source, step] `states`."""
        collect_garbage(self.comm)
        data, u = np.empty((self.sources, self.steps, observed.count)), self.state.x.array
        untouched = bool(self._guesses) and np.array_equal(u, self._guesses[-1])
        if self.previous is not None:
            self.previous.x.scatter_forward()
            self._guesses = [self.previous.x.array.copy()] * self.sources
        elif not self.comm.allreduce(untouched, op=MPI.LAND):
            self._guesses = [u.copy()] * self.sources
        for step in range(self.steps):
            self.begin(step)
            for source, residual in enumerate(self._residuals):
                with holding(self.previous, self._guesses[source] if step else None):
                    self._solve(residual, source)
                data[source, step] = observed.values()
                if states is not None:
                    states[source, step] = u
        return data

    def _solve(self, residual: fem.Form, source: int) -> None:
        u = self.state.x.array
        u[:] = 0.0 if self.linear else self._guesses[source]
        for bc in self._bcs:
            bc.set(u)
        self.state.x.scatter_forward()
        try:
            self._newton(residual)
        except SolverError:
            u[:] = self._guesses[-1]
            raise
        self._guesses[source] = u.copy()

    def _newton(self, residual: fem.Form) -> None:
        """Steps are halved until the correction that the same tangent would give next is smaller."""
        x = self.state.x
        owned = x.array[: self.dofs.size]

        def norm(values: Array) -> float:
            return float(np.sqrt(global_sum(self.comm, values @ values)))

        def correction() -> Array:
            return factor.solve(self.dofs.summed(fem.assemble_vector(residual).array)[:, None])[:, 0]

        for _ in range(_NEWTON_STEPS):
            factor = self.tangent.current()
            start, step = owned.copy(), correction()
            if not np.isfinite(length := norm(step)):
                raise SolverError("The PDE's solution is not finite. Check its parameter and the state's first guess.")
            for share in 0.5 ** np.arange(12):
                owned[:] = start - share * step
                x.scatter_forward()
                if self.linear or length <= _TOLERANCE * norm(start):
                    return
                if norm(correction()) < length:
                    break
        raise SolverError("Newton's method did not solve the PDE. Give the state a better first guess.")
