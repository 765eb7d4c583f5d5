"""A `PDEModel` as a `Simulation` of the core, whose inputs are the scalar components of its parameters."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from scipy import sparse

from cem_fenicsx.arrays import Array
from cem_fenicsx.errors import SolverError, require
from cem_fenicsx.inverse.few_parameters import FewParameters
from cem_fenicsx.inverse.field import Field
from cem_fenicsx.inverse.likelihood import Errors, Inputs, Likelihood, MatrixReadout, Products
from cem_fenicsx.inverse.priors import Auto, Prior
from cem_fenicsx.pde.equation import Trajectory
from cem_fenicsx.pde.model import PDEModel, listed, trajectory_of
from cem_fenicsx.pde.observations import ObservedForms


@dataclass(frozen=True, eq=False)
class Component:
    """A scalar parameter, or one component of a vector.

    Attributes:
        name: Its name in messages, and as an input.
        number: The place of its function among the model's parameters.
        dofs: Its entries among this rank's dofs of that function.
        start: Their values when the work began.
    """

    name: str
    number: int
    dofs: slice
    field: Field
    start: Array


def components_of(model: PDEModel) -> list[Component]:
    """The components of all parameters. Collective."""
    require(isinstance(model, PDEModel), f"model must be a PDEModel, not a {type(model).__name__}.")
    functions, components = listed(model.parameter), []
    for number, function in enumerate(functions):
        space, name = function.function_space, f"parameter {number + 1}" if len(functions) > 1 else "the parameter"
        finite, block = np.isfinite(function.x.array).all(), space.dofmap.index_map_bs
        require(all(model.comm.allgather(finite)), f"Give {name} finite values to start from.")
        field = Field(
            fem.functionspace(space.mesh, space.ufl_element().sub_elements[0]) if space.value_shape else space
        )
        # DOLFINx numbers the nodes of a space whatever its block size.
        assert np.array_equal(field.space.dofmap.list, space.dofmap.list)
        for k in range(block):
            dofs, own = slice(k, field.size * block, block), f"component {k + 1} of {name}" if block > 1 else name
            components.append(Component(own, number, dofs, field, function.x.array[dofs].copy()))
    return components


def one_each(model: PDEModel, name: str, given: Any, kind: type = object) -> list[Any]:
    """An argument that is given once for all of a model's parameters, or as a list with one entry or None for each."""
    count = len(listed(model.parameter))
    entries = list(given) if isinstance(given, list | tuple) else [given] * count
    require(len(entries) == count, f"{name} has {len(entries)} entries, but the model has {count} parameters.")
    for entry in entries:
        require(entry is None or isinstance(entry, kind), f"{name} cannot be {entry!r}.")
    return entries


def priors_and_parametrisations(model: PDEModel, prior: Any, parametrisation: Any) -> list[tuple[Any, Any]]:
    """A prior or a parametrisation for each parameter. One prior serves all that have no parametrisation."""
    priors, few = (
        one_each(model, "prior", prior, Prior),
        one_each(model, "parametrisation", parametrisation, FewParameters),
    )
    if isinstance(prior, Prior) and None in few:
        priors = [prior if own is None else None for own in few]
    for given, own in zip(priors, few, strict=True):
        require(given is None or own is None, "A parameter takes a prior or a parametrisation, and not both.")
        if given is not None:
            require(given.susceptivity is None, "susceptivity is for complex EIT data. Leave it out of the prior.")
            require(isinstance(given, Auto) or not given.outlines, "outlines are for EIT. Leave them out of the prior.")
    return list(zip(priors, few, strict=True))


def linear(prior: Prior) -> Prior:
    """The prior on a parameter that is itself the unknown."""
    require(
        prior.unknown in ("linear", type(prior).unknown),
        f"This parameter may have either sign, so the unknown cannot be its {prior.unknown}. Leave out `unknown`.",
    )
    return replace(prior, unknown="linear")


class PDESimulation:
    """The last solution is kept, so nothing but the inputs may change while this is in use.

    Attributes:
        dense: Whether derivatives are stored. Otherwise each product is a tangent or an adjoint solve.
    """

    def __init__(self, model: PDEModel, *, dense: bool = False, observed: ObservedForms | None = None) -> None:
        self.model, self.dense, self._observed = model, dense, observed
        self.components = {component.name: component for component in components_of(model)}
        self.distributed, self.size = tuple(self.components), int(np.prod(model.shape))
        self._inputs: Inputs = {}
        self._trajectory: Trajectory | None = None
        self._derivatives: Any = None

    @property
    def comm(self) -> MPI.Intracomm:
        """The ranks that share the model."""
        return self.model.comm

    @property
    def start(self) -> dict[str, Array]:
        """The inputs that the model's parameters held at first."""
        return {name: component.start for name, component in self.components.items()}

    def functions(self, inputs: Mapping[str, Array]) -> Any:
        """New functions with these values, in the form of the model's parameter."""
        functions = [fem.Function(own.function_space, name=own.name) for own in listed(self.model.parameter)]
        self._write(functions, inputs)
        return functions if isinstance(self.model.parameter, list) else functions[0]

    def _write(self, functions: list[fem.Function], inputs: Inputs) -> None:
        for name, component in self.components.items():
            functions[component.number].x.array[component.dofs] = inputs[name]
        for function in functions:
            function.x.scatter_forward()

    def load(self, inputs: Inputs) -> None:
        """Give the model's parameters these values."""
        self._write(listed(self.model.parameter), inputs)

    def solved(self, inputs: Inputs) -> Trajectory:
        """The solution for the inputs, which the model's parameters then hold."""
        self.load(inputs)
        same = all(np.array_equal(self._inputs.get(name, ()), inputs[name]) for name in self.components)
        if self._trajectory is None or not self.comm.allreduce(same, op=MPI.LAND):
            self._trajectory = self._derivatives = None
            self._trajectory = trajectory_of(self.model, self._observed)
            self._inputs = {name: np.array(inputs[name]) for name in self.components}
        return self._trajectory

    def predict(self, inputs: Inputs) -> Array:
        """The data, which are infinite where the PDE has no solution, so that a line search takes a shorter step."""
        try:
            return self._outputs(self.solved(inputs))
        except SolverError:
            return np.full(self.size, np.inf)

    def _outputs(self, trajectory: Trajectory) -> Array:
        return trajectory.data.ravel()

    def _columns(self, trajectory: Trajectory) -> list[Array]:
        return trajectory.columns()

    def derivative(self, inputs: Inputs, name: str) -> Array | Products:
        """The derivative of the data by one component."""
        trajectory, component = self.solved(inputs), self.components[name]
        if self._derivatives is None:
            self._derivatives = (
                self._columns(trajectory) if self.dense else _LinearSolves(self, self._inputs, trajectory)
            )
        if self.dense:
            return self._derivatives[component.number][component.dofs]
        return _ComponentProducts(self._derivatives, component)

    def likelihood(self, errors: Errors, data: Array) -> Likelihood:
        """The comparison with (n,) data."""
        return Likelihood(self, MatrixReadout(sparse.eye_array(self.size, format="csr")), errors, data)


class _LinearSolves:
    """Tangent and adjoint solves at one point. One adjoint solve serves all components."""

    def __init__(self, simulation: PDESimulation, inputs: Inputs, trajectory: Trajectory) -> None:
        self._simulation, self._inputs, self._trajectory = simulation, inputs, trajectory
        self._complete = trajectory.keep_matrices()
        self._last: tuple[Array | None, list[Array]] = None, []

    def _ready(self) -> Trajectory:
        if not self._complete:
            self._simulation.load(self._inputs)
        return self._trajectory

    def apply(self, component: Component, direction: Array) -> Array:
        functions = listed(self._simulation.model.parameter)
        directions: list[Any] = [None] * len(functions)
        directions[component.number] = np.zeros(len(direction) * component.dofs.step)
        directions[component.number][component.dofs] = direction
        return self._ready().apply(directions).ravel()

    def adjoint(self, weights: Array) -> list[Array]:
        if weights is not self._last[0]:
            self._last = weights, self._ready().adjoint(weights)
        return self._last[1]


@dataclass(frozen=True)
class _ComponentProducts:
    solves: _LinearSolves
    component: Component

    def apply(self, direction: Array) -> Array:
        return self.solves.apply(self.component, direction)

    def adjoint(self, weights: Array) -> Array:
        return self.solves.adjoint(weights)[self.component.number][self.component.dofs]


class ObjectiveSimulation(PDESimulation):
    """The one output is the sum of a functional over the sources and steps. Its gradient takes one adjoint solve."""

    def __init__(self, model: PDEModel, objective: ObservedForms) -> None:
        super().__init__(model, dense=True, observed=objective)
        self.size = 1

    def _outputs(self, trajectory: Trajectory) -> Array:
        return np.array([trajectory.data.sum()])

    def _columns(self, trajectory: Trajectory) -> list[Array]:
        return [gradient[:, None] for gradient in trajectory.adjoint(np.ones_like(trajectory.data))]
