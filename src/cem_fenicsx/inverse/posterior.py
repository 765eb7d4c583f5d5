"""The posterior: blocks of unknowns with their priors, which feed one likelihood."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from typing import Self

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from scipy.linalg import block_diag

from cem_fenicsx.arrays import Array
from cem_fenicsx.inverse.blocks import Block, FieldPrior, ParameterPrior
from cem_fenicsx.inverse.likelihood import Inputs, Levels, Likelihood, Products, real_view
from cem_fenicsx.inverse.storage import Derivatives, linearisation
from cem_fenicsx.optim.functionals import Coefficient
from cem_fenicsx.optim.problem import Linearisation

# The unknowns of each block, by its name.
type Values = Mapping[str, Array]


@dataclass(frozen=True, eq=False)
class Posterior:
    """An inverse problem. Each input of its simulation is a `fixed` value plus the maps of the blocks that name it.

    As an operator for the solvers, its residual is the misfit and then that of the parameters' priors. Its vector
    holds this rank's dofs of each field and then, on the last rank, all parameters. Its methods are collective.

    Attributes:
        levels: The standard deviations of the misfit, if a fit of parameters alone is to estimate them.
    """

    likelihood: Likelihood
    blocks: tuple[Block, ...] = ()
    fixed: Inputs = field(default_factory=dict)
    levels: Levels | None = None
    _linearised: dict[bytes, Linearisation] = field(default_factory=dict, init=False, repr=False)

    @property
    def comm(self) -> MPI.Intracomm:
        """The ranks that share the problem."""
        return self.likelihood.simulation.comm

    @cached_property
    def fields(self) -> list[tuple[Block, FieldPrior]]:
        """The blocks that are dofs of a field, with their priors."""
        return [(block, block.prior) for block in self.blocks if isinstance(block.prior, FieldPrior)]

    @cached_property
    def parameters(self) -> list[tuple[Block, ParameterPrior]]:
        """The blocks that every rank holds whole, with their priors."""
        return [(block, block.prior) for block in self.blocks if isinstance(block.prior, ParameterPrior)]

    @property
    def start(self) -> dict[str, Array]:
        """The values from which a fit starts."""
        return {block.name: block.start for block in self.blocks}

    def __getitem__(self, name: str) -> Block:
        return next(block for block in self.blocks if block.name == name)

    def __contains__(self, name: str) -> bool:
        return name in self.start

    def having(self, *blocks: Block) -> Self:
        """The posterior with these blocks, in the places of any with their names."""
        return replace(self, blocks=tuple({block.name: block for block in (*self.blocks, *blocks)}.values()))

    def without(self, *names: str) -> Self:
        """The posterior without some blocks and their share of the inputs."""
        return replace(self, blocks=tuple(block for block in self.blocks if block.name not in names))

    def holding(self, *names: str) -> Self:
        """The posterior in which some blocks stay at their start, and are no unknowns."""
        held = replace(self, blocks=tuple(block for block in self.blocks if block.name in names))
        return replace(self.without(*names), fixed=held.inputs(held.start))

    def starting_at(self, values: Values) -> Self:
        """The posterior whose blocks start at these values, as far as there are some."""
        return self.having(*(block.at(values[block.name]) for block in self.blocks if block.name in values))

    def inputs(self, values: Values) -> Inputs:
        """The simulation's inputs for the values of all blocks."""
        inputs = dict(self.fixed)
        for block in self.blocks:
            inputs[block.input] = inputs.get(block.input, 0.0) + block.map(values[block.name])
        return inputs

    def entries(self, of: Callable[[Block], Coefficient]) -> Array:
        """This rank's entries of the vector that has `of(block)` for each block."""
        own = [*self.fields, *(self.parameters if self.comm.rank == self.comm.size - 1 else ())]
        return np.concatenate([[], *(np.broadcast_to(of(block), block.start.shape) for block, _ in own)])

    def vector(self, values: Values) -> PETSc.Vec:
        """The solvers' vector for the values of all blocks."""
        return PETSc.Vec().createWithArray(self.entries(lambda block: values[block.name]), comm=self.comm)

    def values(self, x: PETSc.Vec) -> dict[str, Array]:
        """The inverse of `vector`."""
        return self.split(x.array_r)

    def split(self, x: Array) -> dict[str, Array]:
        """The values of all blocks, from this rank's entries of the vector."""
        blocks = [block for block, _ in (*self.fields, *self.parameters)]
        dofs = sum(len(block.start) for block, _ in self.fields)
        entries = np.append(x[:dofs], self.comm.bcast(x[dofs:].copy(), root=self.comm.size - 1))
        parts = np.split(entries, np.cumsum([len(block.start) for block in blocks]))
        return {block.name: part for block, part in zip(blocks, parts, strict=False)}

    def derivatives(self, values: Values) -> Derivatives:
        """The parts of the linear model at the values of all blocks."""
        inputs, simulation = self.inputs(values), self.likelihood.simulation
        misfit, by_input = self.likelihood.misfit(inputs), cache(lambda name: simulation.derivative(inputs, name))
        outputs = np.zeros((sum(len(block.start) for block, _ in self.parameters), self.likelihood.readout.size))
        first = 0
        for block, _ in self.parameters:
            if len(block.start):
                rows = real_view(self._chained(block, values[block.name], by_input(block.input)))
                outputs[first : first + len(rows), : rows.shape[1]], first = rows, first + len(rows)
        by_fields = [(block.map.derivative(values[block.name]), by_input(block.input)) for block, _ in self.fields]
        by_parameters = self.likelihood.changes(outputs) if first else np.empty((0, len(misfit)))
        return Derivatives(misfit, by_fields, by_parameters, *self.prior_rows(values))

    def _chained(self, block: Block, x: Array, derivative: np.ndarray | Products) -> np.ndarray:
        """The derivatives of the outputs by the parameters of a block."""
        slopes = block.map.derivative(x)
        if not isinstance(derivative, np.ndarray):
            return np.array([derivative.apply(direction) for direction in slopes])
        rows = slopes[:, None] * derivative if slopes.ndim == 1 else slopes @ derivative
        return self.comm.allreduce(rows) if block.input in self.likelihood.simulation.distributed else rows

    def prior_rows(self, values: Values) -> tuple[Array, Array]:
        """The (j,) residual of the parameters' linearised priors, and its (parameters, j) derivatives."""
        parts = [prior.linearise(values[block.name]) for block, prior in self.parameters]
        return np.concatenate([[], *(r for r, _ in parts)]), block_diag(np.empty((0, 0)), *(d for _, d in parts))

    def prior_residual(self, values: Values) -> Array:
        """The vector whose half square is the parameters' priors."""
        return np.concatenate([[], *(prior.residual(values[block.name]) for block, prior in self.parameters)])

    def residual(self, x: PETSc.Vec) -> Array:
        """The vector whose half square is the loss of the misfit plus the parameters' priors."""
        values = self.values(x)
        misfit = self.likelihood.misfit(self.inputs(values))
        return np.append(self.likelihood.errors.root(misfit), self.prior_residual(values))

    def linearise(self, x: PETSc.Vec) -> Linearisation:
        """The linear model of the residual at x. The last one is kept."""
        key = x.array_r.tobytes()
        if not all(self.comm.allgather(key in self._linearised)):
            self._linearised.clear()
            self._linearised[key] = linearisation(self.likelihood, self.derivatives(self.values(x)))
        return self._linearised[key]
