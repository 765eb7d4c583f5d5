"""The forward model as users call it: it checks their arguments, and gives data and their derivatives."""

import logging
import pickle
from collections.abc import Callable
from functools import cached_property
from numbers import Complex, Real
from typing import Any

from petsc4py import PETSc

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from cem_fenicsx.arrays import Array
from cem_fenicsx.errors import InputError, require
from cem_fenicsx.forward.named_protocols import without_driven
from cem_fenicsx.forward.pairs import measure_pairs, pair_adjoint
from cem_fenicsx.forward.protocol import Protocol
from cem_fenicsx.forward.solution import DiscreteModel, Solution
from cem_fenicsx.forward.weak_form import WeakForm
from cem_fenicsx.geometry.body import Body
from cem_fenicsx.geometry.pickling import PackedBody, UnpicklableError, require_one_rank, same_nodes
from cem_fenicsx.geometry.transfer import checked_nodal, evaluate, is_piecewise_linear
from cem_fenicsx.runtime.parallel import single_threaded_blas
from cem_fenicsx.runtime.petsc import collect_garbage, dense_matrix
from cem_forms.electrode_model import Conduction

logger = logging.getLogger(__name__)

_DEFAULT_IMPEDANCE = 1e-5

type Conductivity = fem.Function | ArrayLike


class ForwardModel(DiscreteModel):
    """The complete electrode model of a body under a protocol, which turns a conductivity into data.

    One solve for each of the L electrodes gives the data of every pattern and the whole Jacobian. The
    conductivity may be a complex admittivity γ = σ + iωε, and the contact impedances may be complex too.
    The data are then complex amplitudes. All methods are collective.

    A conductivity in S/m is a number, a `fem.Function`, or this rank's nodal values in the order of `points`. A model
    on one rank can be pickled, if its `form` is a module's function that makes all it needs from its arguments.

    Args:
        body: The mesh and its electrodes.
        protocol: What is driven and what is measured. With point electrodes, and in a tall body, the values at
            driven electrodes are left out: `model.protocol` has zero weights for them, so they are 0.
        contact_impedance: One value in Ω·m², or one for each electrode. By default it is the body's, or 1e-5.
        degree: The potential's polynomial degree on each cell, 1 or 2.
        options_prefix: The prefix of the PETSc options that replace the package's own choice of a linear solver.
        form: A function of σ, u and v that returns the conduction term in UFL, in place of ∫ σ ∇u·∇v dx. It may be
            nonlinear in σ, and hold real functions and constants of `body.mesh`, whose later changes the model follows.
            It must be symmetric and positive, and vanish for a constant u.

    Attributes:
        conductivity_space: The piecewise linear space of the conductivity.

    Example:
        >>> body = cem.disc(0.1, electrodes=8, electrode_width=0.02, mesh_size=0.02)
        >>> model = cem.ForwardModel(body, cem.named_protocol("adjacent", 8))
        >>> model.solve(0.5).shape
        (8, 8)

        The voltages of a capacitive body lag behind the currents:

        >>> round(float(np.angle(model.solve(0.5 + 0.5j)[0, 0], deg=True)))
        -45

        A body that conducts twice as well along x:

        >>> import ufl
        >>> def form(sigma, u, v):
        ...     return sigma * (2 * u.dx(0) * v.dx(0) + u.dx(1) * v.dx(1)) * ufl.dx
        >>> bool(cem.ForwardModel(body, model.protocol, form=form).solve(0.5)[0, 0] < model.solve(0.5)[0, 0])
        True
    """

    def __init__(
        self,
        body: Body,
        protocol: Protocol,
        contact_impedance: ArrayLike | None = None,
        *,
        degree: int = 2,
        options_prefix: str = "cem_",
        form: Conduction | WeakForm | None = None,
    ) -> None:
        if degree not in (1, 2):
            raise InputError(f"The degree of the potential must be 1 or 2, not {degree!r}.")
        if protocol.electrode_count != body.electrode_count:
            raise InputError(
                f"The protocol is for {protocol.electrode_count} electrodes, but the body has "
                f"{body.electrode_count}. Give the patterns as [pattern, electrode]."
            )
        self._notes: tuple[str, ...] = ()
        if not body.has_contacts:
            protocol, self._notes = without_driven(protocol, points=body.has_points)
        for note in self._notes:
            logger.warning("%s", note)
        if contact_impedance is None:
            contact_impedance = _DEFAULT_IMPEDANCE if body.contact_impedance is None else body.contact_impedance
        impedance = _checked_impedance(contact_impedance, body.electrode_count)
        super().__init__(body, protocol, impedance, degree, options_prefix, form)

    def __repr__(self) -> str:
        (patterns, measurements), nodes = self.protocol.shape, self.conductivity_space.dofmap.index_map.size_global
        return (
            f"<ForwardModel of a {self.body.mesh.topology.dim}D body with {self.protocol.electrode_count} electrodes: "
            f"{patterns} {self.protocol.drive} patterns × {measurements} measurements, {nodes} nodes of the "
            f"conductivity, potential of degree {self.degree}{', own form' * (self.weak_form.own is not None)}>"
        )

    def __copy__(self) -> "ForwardModel":
        copy = object.__new__(type(self))
        vars(copy).update(vars(self))
        return copy

    def __getstate__(self) -> dict[str, Any]:
        require_one_rank(self.comm, "A ForwardModel")
        state = {"body": PackedBody.of(self.body), "protocol": self.protocol, "degree": self.degree}
        state |= {"contact_impedance": self.contact_impedance, "options_prefix": self._options_prefix}
        body = state["body"].unpacked()  # type: ignore[attr-defined]
        if not same_nodes(self.conductivity_space, body):
            raise UnpicklableError("A copy of this mesh numbers its nodes otherwise. Make the model in each process.")
        if self.weak_form.own is not None:
            self._require_portable_form(body)
        return {"arguments": state | {"form": self.weak_form.own}, "options": self._options}

    def __setstate__(self, state: dict[str, Any]) -> None:
        ForwardModel.__init__(self, **state["arguments"] | {"body": state["arguments"]["body"].unpacked()})
        self._options = state["options"]

    def _require_portable_form(self, body: Body) -> None:
        """Refuse a form that does not give this model's data on a copy of the body."""
        try:
            form = pickle.loads(pickle.dumps(self.weak_form.own))
            copy = ForwardModel(body, self.protocol, self.contact_impedance, degree=self.degree, form=form)
            values = self._last.conductivity if self._last else np.linspace(1, 2, len(self.points))
            own = self.solve(values)
            require(np.abs(copy.solve(values) - own).max() < 1e-6 * np.abs(own).max(), "A copy gives other data.")
        except (pickle.PicklingError, AttributeError, TypeError, ValueError) as error:
            raise UnpicklableError(
                "The model's form cannot be pickled. Define it with `def` at the top of a module, and let it take the "
                "mesh from its arguments, as in `ufl.SpatialCoordinate(u.ufl_function_space().mesh)`."
            ) from error

    @cached_property
    def points(self) -> Array:
        """The (n, d) coordinates in m of this rank's nodes of the conductivity. Nodal values have their order."""
        space = self.conductivity_space
        points = space.tabulate_dof_coordinates()[: space.dofmap.index_map.size_local, : space.mesh.topology.dim].copy()
        points.flags.writeable = False
        return points

    @property
    def potential_space(self) -> fem.FunctionSpace:
        """The function space of the electric potential."""
        return self._discretisation.space

    @property
    def electrode_areas(self) -> Array:
        """The (L,) areas of the meshed electrodes in m²."""
        return self._discretisation.contacts.areas * self.body.depth

    def solve(self, conductivity: Conductivity, *, contact_impedance: ArrayLike | None = None) -> Array:
        """Compute the [pattern, measurement] data for a conductivity in S/m. They are the same on every rank.

        [sample, node] gives [sample, pattern, measurement]. An admittivity has complex values. A `contact_impedance`
        replaces the model's for this call, here and in the derivatives.
        """
        return self._for_each(lambda state: self.protocol.measure(state.transfer), conductivity, contact_impedance)

    def jvp(self, values: Conductivity, direction: ArrayLike, *, contact_impedance: ArrayLike | None = None) -> Array:
        """Compute J v as [pattern, measurement], for the Jacobian J at a conductivity and a nodal `direction` v.

        J is not stored. Either argument may be a batch. After `solve` of the same values, nothing is solved again.
        """

        def product(solution: Solution, along: Array) -> Array:
            return measure_pairs(self.protocol, self.transfer_operator(solution).apply(along)[:, None])[..., 0]

        directions = checked_nodal(direction, self.conductivity_space, "direction", batch=True)
        return self._for_each(product, values, contact_impedance, ("direction", directions, 1))

    def vjp(self, values: Conductivity, weights: ArrayLike, *, contact_impedance: ArrayLike | None = None) -> Array:
        """Compute Jᵀw as nodal values: the gradient of Σ weights · data, for [pattern, measurement] `weights`.

        It is otherwise as `jvp`. Nothing complex is conjugated.
        """

        def product(solution: Solution, each: Array) -> Array:
            return self.transfer_operator(solution).adjoint(pair_adjoint(self.protocol, each[..., None])[:, 0])

        given, shape = np.asarray(weights), self.protocol.shape
        fits = given.dtype.kind in "biufc" and shape in (given.shape, given.shape[1:])
        require(fits, f"weights must be numbers of the shape {shape}, or a batch of such, not of {given.shape}.")
        require(np.isfinite(given).all(), "weights must be finite. Give 0 to a value that is missing.")
        given = given.astype(np.result_type(given, float))
        return self._for_each(product, values, contact_impedance, ("weights", given, 2))

    def contact_jacobian(self, values: Conductivity, *, contact_impedance: ArrayLike | None = None) -> Array:
        """Compute the data's derivatives by the contact impedances, as [pattern, measurement, electrode]."""

        def derivative(solution: Solution) -> Array:
            return measure_pairs(self.protocol, self.contact_derivative(solution).T / solution.contact_impedance)

        return self._for_each(derivative, values, contact_impedance)

    def _for_each(
        self,
        work: Callable[..., Array],
        conductivity: Conductivity,
        impedance: ArrayLike | None,
        other: tuple[str, np.ndarray, int] | None = None,
    ) -> Array:
        """`work` on the solution for each sample. `other` is its next argument: name, array, a sample's rank."""
        contacts = None if impedance is None else _checked_impedance(impedance, self.body.electrode_count)
        arrays = [("conductivity", self.nodal_values(conductivity, batch=True), 1), *[other] * bool(other)]
        counts = {name: len(array) for name, array, rank in filter(None, arrays) if array.ndim > rank}
        require(len({*counts.values()}) < 2, f"The batches must be equally long, but their samples are {counts}.")
        require(all(counts.values()), f"The batch {' and '.join(counts)} has no sample.")
        results = []
        with single_threaded_blas():
            for k in range(max(counts.values(), default=1)):
                values, *rest = (array[k] if name in counts else array for name, array, _ in filter(None, arrays))
                results.append(work(self.solution(values, contacts), *rest))
        return np.array(results) if counts else results[0]

    def potential(self, conductivity: Conductivity, pattern: int) -> fem.Function:
        """Compute the potential in V inside the body under `protocol.patterns[pattern]`."""
        solution = self.solution(self.nodal_values(conductivity))
        potential = fem.Function(self.potential_space, name="potential", dtype=solution.fields.dtype)
        values = solution.fields @ (solution.voltages @ self.protocol.patterns[pattern])
        waves = self._discretisation.waves
        potential.x.array[:] = values.reshape(-1, len(waves.roots)) @ waves.roots if waves else values
        return potential

    def jacobian(self, conductivity: Conductivity) -> PETSc.Mat:
        """Compute the dense matrix ∂ data.ravel() / ∂ conductivity dofs. It costs no solve beyond those of `solve`.

        The matrix is real. A complex datum takes two rows and a complex dof two columns, with the real part
        first, as in NumPy's `view(float)`.
        """
        with single_threaded_blas():
            values = self.nodal_values(conductivity)
            columns = self.data_derivative(self.solution(values))
        if np.iscomplexobj(values):
            columns = np.stack([columns, 1j * columns], axis=1).reshape(-1, columns.shape[1])
        collect_garbage(self.comm)
        return dense_matrix(self.comm, columns.view(float))

    def nodal_values(self, conductivity: Conductivity, name: str = "The conductivity", *, batch: bool = False) -> Array:
        """Give this rank's dofs of a conductivity, or of a `batch` of them, and check that they are positive."""
        conductivity = conductivity[()] if isinstance(conductivity, np.ndarray) else conductivity
        owned = self.conductivity_space.dofmap.index_map.size_local
        if isinstance(conductivity, Complex):
            values = np.full(owned, conductivity, dtype=float if isinstance(conductivity, Real) else complex)
        elif not isinstance(conductivity, fem.Function):
            values = checked_nodal(conductivity, self.conductivity_space, name, batch=batch)
        elif not is_piecewise_linear(conductivity.function_space):
            raise InputError(f"{name} must be a number, nodal values, or a Function on model.conductivity_space.")
        elif conductivity.function_space.mesh is self.conductivity_space.mesh:
            values = conductivity.x.array[:owned].copy()
        else:
            values = evaluate(conductivity, self.conductivity_space.tabulate_dof_coordinates()[:owned])
        bad = self.comm.allreduce(int(np.count_nonzero(~(np.isfinite(values) & (values.real > 0)))))
        if bad:
            what = "The real part of the admittivity" if np.iscomplexobj(values) else name
            raise InputError(f"{what} must be positive and finite, but at {bad} nodes it is not.")
        return values


def _checked_impedance(contact_impedance: ArrayLike, count: int) -> Array:
    values = np.asarray(contact_impedance)
    if values.dtype.kind not in "fiuc" or values.shape not in ((), (1,), (count,)):
        raise InputError(f"Give the contact impedance as one number, or {count}: one an electrode.")
    if not (np.isfinite(values) & (values.real > 0)).all():
        what = "real part of the contact impedance" if np.iscomplexobj(values) else "contact impedance"
        raise InputError(f"The {what} must be positive and finite. For ideal contact use 1e-7 Ω·m².")
    return np.full(count, values, dtype=complex if np.iscomplexobj(values) else float)
