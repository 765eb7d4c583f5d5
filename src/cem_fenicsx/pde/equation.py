"""The equations F(u_k, u_{k−1}, m; v) = f_s(v) of each source s and step k, their solution and their derivatives."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse

from cem_fenicsx.arrays import Array
from cem_fenicsx.errors import SolverError
from cem_fenicsx.pde.assembly import Dofs, Factorisation, LocalMatrix, Tangent, derivative
from cem_fenicsx.pde.observations import ObservedForms, ObservedPoints, Slope
from cem_fenicsx.runtime.machine import available_bytes, require_memory
from cem_fenicsx.runtime.parallel import collective_errors, global_sum
from cem_fenicsx.runtime.petsc import collect_garbage

_NEWTON_STEPS, _TOLERANCE = 50, 1e-9


@contextmanager
def temporarily(function: fem.Function | None, values: Array | None) -> Iterator[None]:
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

    def march(self, observed: ObservedForms | ObservedPoints, states: Array | None = None) -> Array:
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
                with temporarily(self.previous, self._guesses[source] if step else None):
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


# Each factorisation by MUMPS takes an MPI communicator, of which MPICH has 2048.
_MOST_FACTORS = 400
# Asking for the free memory takes longer than solving a small PDE, so less than this is taken for granted.
_FEW_BYTES = 2**26


@dataclass(frozen=True)
class LinearStep:
    """A δu_k + B δu_{k−1} + Σ C δm = 0, after which the data change by G δu_k + Σ H δm. None stands for zeros."""

    tangent: Factorisation
    by_previous: sparse.csr_array | None
    by_parameters: Sequence[sparse.csr_array | None]
    observed_by_state: Slope
    observed_by_parameters: Sequence[Slope]

    @property
    def matrices(self) -> list[Any]:
        """B, G, and each C and H."""
        return [self.by_previous, self.observed_by_state, *self.by_parameters, *self.observed_by_parameters]


class Trajectory:
    """The solution for the present values of an equation's functions, which must last while it is used. Collective.

    Directions and gradients are lists, with this rank's dofs of each parameter.

    Attributes:
        data: The [source, step, observation] values.
    """

    def __init__(self, equation: Equation, observed: ObservedForms | ObservedPoints) -> None:
        self._equation, self._observed = equation, observed
        if (needed := 8.0 * equation.sources * equation.steps * equation.dofs.total) > _FEW_BYTES:
            remedy = "The adjoint needs the state of every source and step. Take fewer of those, or a coarser mesh"
            require_memory(needed, available_bytes(equation.comm), remedy)
        self._states = np.empty((equation.sources, equation.steps, equation.dofs.local))
        self.data = equation.march(observed, self._states)
        self._kept: dict[tuple[int, int], LinearStep] = {}

    def keep_matrices(self) -> bool:
        """Keep the matrices of as many steps as fit in half of the free memory, and tell whether those are all."""
        comm, room = self._equation.comm, available_bytes(self._equation.comm) / 2
        seen: set[int] = set()
        factors: set[int] = set()
        for step, source in np.ndindex(self._equation.steps, self._equation.sources):
            linear = self._linear(source, step)
            new = {id(matrix): matrix for matrix in linear.matrices if matrix is not None and id(matrix) not in seen}
            room -= float(global_sum(comm, sum(12.0 * matrix.size for matrix in new.values())))
            room -= 0.0 if id(linear.tangent) in factors else linear.tangent.bytes
            seen |= new.keys()
            factors.add(id(linear.tangent))
            if room < 0 or len(factors) > _MOST_FACTORS:
                return False
            self._kept[source, step], linear.tangent.kept = linear, True
        return True

    def _linear(self, source: int, step: int) -> LinearStep:
        if (source, step) in self._kept:
            return self._kept[source, step]
        equation = self._equation
        equation.begin(step)
        # A parameter that is the initial state enters the first step alone.
        wanted = [step > 0, *(step == 0 or function is not equation.previous for function in equation.parameters)]
        with temporarily(equation.state, self._states[source, step]):
            with temporarily(equation.previous, self._states[source, step - 1] if step else None):
                pairs = zip(equation.couplings[source], wanted, strict=True)
                by_previous, *by_parameters = (matrix.current() if matrix and want else None for matrix, want in pairs)
                tangent = equation.tangent.current()
            slopes = [self._observed.by_parameter(number) for number in range(len(by_parameters))]
            return LinearStep(tangent, by_previous, by_parameters, self._observed.by_state(), slopes)

    def apply(self, directions: Sequence[Array | None]) -> Array:
        """The change of the data, by a tangent solve forwards in time. None stands for zeros."""
        equation, change = self._equation, np.zeros_like(self.data)
        pairs = zip(equation.parameter_dofs, directions, strict=True)
        moves, states = [None if way is None else dofs.ghosted(way) for dofs, way in pairs], [None] * equation.sources
        for step, source in np.ndindex(equation.steps, equation.sources):
            linear = self._linear(source, step)
            load = _products(equation.dofs.local, [linear.by_previous, *linear.by_parameters], [states[source], *moves])
            solution = linear.tangent.solve(-equation.dofs.summed(load)[:, None])[:, 0]
            states[source] = equation.dofs.ghosted(solution)  # type: ignore[call-overload]
            slopes = [linear.observed_by_state, *linear.observed_by_parameters]
            change[source, step] = _products(self._observed.count, slopes, [states[source], *moves])
        return global_sum(equation.comm, change)

    def adjoint(self, weights: Array) -> list[Array]:
        """The gradient of Σ weights · data, by an adjoint solve backwards in time."""
        equation, weights = self._equation, weights.reshape(self.data.shape)
        gradients = [np.zeros(dofs.local) for dofs in equation.parameter_dofs]
        later = np.zeros((equation.sources, equation.dofs.local))
        for step, source in reversed(list(np.ndindex(equation.steps, equation.sources))):
            linear, own = self._linear(source, step), weights[source, step]
            load = later[source] + _products(equation.dofs.local, [linear.observed_by_state], [own], transposed=True)
            adjoint = self._adjoint_states(linear, load[:, None])[:, 0]
            later[source] = _products(equation.dofs.local, [linear.by_previous], [adjoint], transposed=True)
            for gradient, *slopes in zip(gradients, linear.by_parameters, linear.observed_by_parameters, strict=True):
                gradient += _products(len(gradient), slopes, [adjoint, own], transposed=True)
        return [dofs.summed(gradient) for dofs, gradient in zip(equation.parameter_dofs, gradients, strict=True)]

    def columns(self) -> list[Array]:
        """The Jacobian as (this rank's dofs, data) for each parameter, with an adjoint state for each datum."""
        equation, count = self._equation, self._observed.count
        shares = [np.zeros((dofs.local, equation.sources, equation.steps * count)) for dofs in equation.parameter_dofs]
        last: Any = None
        for source in range(equation.sources):
            later = np.empty((equation.dofs.local, 0))
            for step in reversed(range(equation.steps)):
                linear, first = self._linear(source, step), step * count
                slope = linear.observed_by_state
                # A stationary, linear PDE with linear observations has the same adjoint states for every source.
                if not (equation.linear and equation.steps == 1 and source and slope is last):
                    rows = np.zeros((count, len(later))) if slope is None else sparse.csr_array(slope).toarray()
                    adjoints, last = self._adjoint_states(linear, np.hstack([rows.T, later])), slope
                later = later if linear.by_previous is None else linear.by_previous.T @ adjoints
                for share, coupling, direct in zip(
                    shares, linear.by_parameters, linear.observed_by_parameters, strict=True
                ):
                    share[:, source, first:] += 0.0 if coupling is None else coupling.T @ adjoints
                    share[:, source, first : first + count] += 0.0 if direct is None else direct.T
        pairs = zip(equation.parameter_dofs, shares, strict=True)
        return [dofs.summed(share.reshape(dofs.local, self.data.size)) for dofs, share in pairs]

    def _adjoint_states(self, linear: LinearStep, loads: Array) -> Array:
        """The local dofs of −A⁻ᵀ times the sum of the ranks' loads."""
        dofs = self._equation.dofs
        return dofs.ghosted(linear.tangent.solve(-dofs.summed(loads), transposed=True))


def _products(
    size: int, matrices: Sequence[Any], vectors: Sequence[Array | None], *, transposed: bool = False
) -> Array:
    total = np.zeros(size)
    for matrix, vector in zip(matrices, vectors, strict=True):
        if matrix is not None and vector is not None:
            total += (matrix.T if transposed else matrix) @ vector
    return total
