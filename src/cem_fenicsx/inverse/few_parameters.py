"""Coefficients that a few parameters describe: the values of known regions, or any function of the user's."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from dolfinx import la
from numpy.typing import ArrayLike

from cem_fenicsx.arrays import Array
from cem_fenicsx.errors import InputError, require
from cem_fenicsx.inverse.blocks import Block, Normal, RangeError
from cem_fenicsx.inverse.field import Field
from cem_fenicsx.inverse.priors.base import DEFAULT_RANGE
from cem_fenicsx.runtime.parallel import collective_errors, global_sum

# Nodal values hold a jump as a ramp. If each node takes the power mean of its own part of the cells, the ramp's log σ
# exceeds that of a plane jump by Δ²h (1/18 + power/12) on average, for cells of size h and a jump Δ of log σ.
# So with this power a conductor and its dual insulator keep their size.
CONDUCTING = -2 / 3
# A cell's edges are cut into so many parts to find its regions, by dimension.
_CUTS = {1: 8, 2: 6, 3: 3}
# A difference over which the values change by less than this share is a derivative. Otherwise it has met a jump.
_SMOOTH = 0.05


class FittedParameters(NamedTuple):
    """The (k,) `values` of the parameters of some blocks as a user knows them, and their (k, k) `covariance`.

    Attributes:
        images: For each block, its coefficient at this rank's dofs.
        spreads: The standard deviations of those.
    """

    values: Array
    covariance: Array
    images: dict[str, Array]
    spreads: dict[str, Array]


def fitted_parameters(blocks: Sequence[Block], covariance: Array) -> FittedParameters:
    """What the starts of blocks of `FewParameters` stand for, given the covariance of those starts. Collective."""
    values, slopes, images, spreads = np.empty(0), np.empty(0), {}, {}
    for block in blocks:
        own: Any = block.map
        part = slice(len(values), len(values) + len(block.start))
        value, slope, images[block.name], rows = own.reported(block.start)
        spreads[block.name] = np.sqrt(np.maximum(np.sum(rows * (covariance[part, part] @ rows), axis=0), 0.0))
        values, slopes = np.append(values, value), np.append(slopes, slope)
    return FittedParameters(values, slopes[:, None] * covariance * slopes, images, spreads)


@dataclass(frozen=True, eq=False, kw_only=True)
class FewParameters(ABC):
    """A coefficient as a function of k parameters."""

    refit: bool = True

    @abstractmethod
    def block(
        self,
        name: str,
        target: str,
        field: Field,
        background: float,
        unit: Any = 1.0,
        *,
        positive: bool = True,
        power: float | None = None,
    ) -> Block:
        """The parameters, whose coefficient at the field's dofs adds to the input `target` in this unit. Collective.

        Args:
            background: A typical value of the coefficient.
            positive: Whether the coefficient must be positive.
            power: That of the mean which a node of a piecewise linear field takes of the regions around it.
                Without it a node has the value of its own region.
        """


@dataclass(frozen=True, eq=False)
class Regions(FewParameters):
    """A body of known regions, whose conductivities are the parameters.

    Attributes:
        label: A function that gives each of any (n, d) points the number of its region, from 0.
        refit: Whether `reconstruct` fits a second time, and counts what the parameters cannot describe as an error of
            the data. That fit is dropped if it raises the objective by half.

    Example:
        >>> core_and_shell = cem.Regions(lambda points: np.linalg.norm(points, axis=1) > 0.05)
    """

    label: Callable[[Array], ArrayLike]

    def __post_init__(self) -> None:
        require(callable(self.label), "label must be a function that gives (n, d) points their regions' numbers.")

    def _labels(self, field: Field, points: Array) -> np.ndarray:
        with collective_errors(field.comm):
            labels = _checked("label", self.label(points.copy()), (len(points),))
            require(((labels >= 0) & (labels % 1 == 0)).all(), "label must give whole numbers from 0.")
        return labels.astype(int)

    def _shares(self, field: Field) -> Array:
        """The (dofs, k) volumes of each region within the parts of the cells that are nearest to each dof."""
        d, dofs, cuts = field.dimension, field.space.dofmap, _CUTS[field.dimension]
        lattice = np.array([c for c in product(range(cuts + 1), repeat=d + 1) if sum(c) == cuts])
        nearest = lattice == lattice.max(axis=1, keepdims=True)
        cells = dofs.list[: field.space.mesh.topology.index_map(d).size_local]
        corners = field.space.tabulate_dof_coordinates()[cells, :d]
        labels = self._labels(field, ((lattice + 0.5) / (cuts + (d + 1) / 2) @ corners).reshape(-1, d))
        count = _count(field, labels)
        volumes, shares = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])), la.vector(dofs.index_map, count)
        for own, weights in zip(labels.reshape(-1, len(lattice)).T, nearest, strict=True):
            np.add.at(shares.array, cells * count + own[:, None], np.outer(volumes, weights / weights.sum()))
        shares.scatter_reverse(la.InsertMode.add)
        return shares.array.reshape(-1, count)[: field.size]

    def block(
        self,
        name: str,
        target: str,
        field: Field,
        background: float,
        unit: Any = 1.0,
        *,
        positive: bool = True,
        power: float | None = None,
    ) -> Block:
        labels = self._labels(field, field.points)
        shares = np.eye(_count(field, labels))[labels] if power is None else self._shares(field)
        # A region that only touches the wall, as what lies outside the body does, has no part in it.
        labels = np.where(labels < shares.shape[1], labels, shares.argmax(axis=1))
        count, shares = shares.shape[1], shares / shares.sum(axis=1, keepdims=True)
        values = _RegionMap(shares, labels, power or 1.0, positive, unit)
        if not positive:
            start, size = np.full(count, float(background)), abs(background) or 1.0
            return Block(name, target, values, Normal(start, 1e6 * size), start, stride=1e3 * size)
        # A region may be an insulator or a metal, which the data only bound. The prior then ends its drift.
        start, reach = np.full(count, np.log(background)), np.log(DEFAULT_RANGE)
        return Block(name, target, values, Normal(start, reach), start, start - 3 * reach, start + 3 * reach)


def _count(field: Field, labels: np.ndarray) -> int:
    """The number of regions, of which none may be empty. Collective."""
    used = np.unique(np.concatenate(field.comm.allgather(np.unique(labels))))
    if used[-1] >= len(used):
        raise InputError(
            f"label gives no point of the mesh the number {np.argmax(used != np.arange(len(used)))}. "
            "Number the regions 0, 1, 2 and so on, and check that each lies in the body and is larger than a cell."
        )
    return len(used)


@dataclass(frozen=True, eq=False)
class _RegionMap:
    """The power mean of the regions' values with (dofs, k) `shares`. The unknowns are the values or their logs."""

    shares: Array
    labels: np.ndarray
    power: float
    logarithmic: bool
    unit: Any

    def _values(self, x: Array) -> tuple[Array, Array]:
        return (np.exp(x), np.exp(x)) if self.logarithmic else (x, np.ones_like(x))

    def __call__(self, x: Array) -> Array:
        return (self.shares @ self._values(x)[0] ** self.power) ** (1 / self.power) / self.unit

    def derivative(self, x: Array) -> Array:
        values, slopes = self._values(x)
        inner = (slopes * values ** (self.power - 1))[:, None] * self.shares.T
        return inner * (self(x) * self.unit) ** (1 - self.power) / self.unit

    def reported(self, x: Array) -> tuple[Array, Array, Array, Array]:
        """The parameters and their slopes, and the coefficient and its (k, dofs) derivatives."""
        values, slopes = self._values(x)
        return values, slopes, values[self.labels], np.diag(slopes)[:, self.labels]


@dataclass(frozen=True, eq=False)
class Parametrised(FewParameters):
    """A conductivity that is any function of k parameters, such as a shape or a learned decoder.

    The fit finds the minimum that is nearest to `start`. `reconstruct` then goes on from there, unless `refit` is off.

    Attributes:
        function: `function(parameters, points)` gives the conductivity in S/m at (n, d) points.
        start: The (k,) parameters from which the fit starts, and the mean of their Gaussian prior.
        spread: That prior's standard deviation: one number, or one for each parameter. By default it is the size of
            each entry of `start`, or 1 where that is 0.
        jacobian: `jacobian(parameters, points)` gives the (n, k) derivatives. Without it they are differenced.
        refit: As for `Regions`.

    Example:
        >>> def slope(parameters, points):
        ...     return np.exp(parameters[0] + points @ parameters[1:])
        >>> sloping = cem.Parametrised(slope, [0.0, 0.0, 0.0], spread=[3.0, 10.0, 10.0])
    """

    function: Callable[[Array, Array], ArrayLike]
    start: ArrayLike
    spread: ArrayLike | None = None
    jacobian: Callable[[Array, Array], ArrayLike] | None = None

    def __post_init__(self) -> None:
        require(callable(self.function), "function must be a function of the parameters and of (n, d) points.")
        require(self.jacobian is None or callable(self.jacobian), "jacobian must be a function, as `function` is.")
        start = np.atleast_1d(_checked("start", self.start, None, verb="be"))
        require(start.ndim == 1 and start.size, f"start must be a list of numbers, but has the shape {start.shape}.")
        spread = np.where(start, np.abs(start), 1.0) if self.spread is None else self.spread
        spread = _checked("spread", spread, start.shape if np.ndim(spread) else (), verb="be")
        require((spread > 0).all(), "spread must be positive.")
        object.__setattr__(self, "start", start)
        object.__setattr__(self, "spread", np.full_like(start, spread))

    def block(
        self,
        name: str,
        target: str,
        field: Field,
        background: float,
        unit: Any = 1.0,
        *,
        positive: bool = True,
        power: float | None = None,
    ) -> Block:
        start, spread, values = np.array(self.start), np.array(self.spread), _FunctionMap(self, field, positive, unit)
        # This refuses a wrong function before any long work.
        values(start), values.derivative(start)
        return Block(name, target, values, Normal(start, spread), start, stride=spread)


@dataclass(frozen=True, eq=False)
class _FunctionMap:
    """The map of a `Parametrised`. Its methods are collective."""

    given: Parametrised
    field: Field
    positive: bool
    unit: Any

    def _call(self, name: str, x: Array, shape: tuple[int, ...]) -> Array:
        with collective_errors(self.field.comm):
            values = getattr(self.given, name)(x.copy(), self.field.points.copy())
            return _checked(name, values, shape, at=x)

    def _values(self, x: Array) -> Array:
        return self._call("function", x, (self.field.size,))

    def __call__(self, x: Array) -> Array:
        values = self._values(x)
        if self.positive and (least := min(self.field.comm.allgather(values.min(initial=np.inf)))) <= 0:
            raise RangeError(f"function must give positive values, but gives {least:.3g}{_at(x)}.")
        return values / self.unit

    def derivative(self, x: Array) -> Array:
        if self.given.jacobian is not None:
            return self._call("jacobian", x, (self.field.size, len(x))).T / self.unit
        size = max(self.field.comm.allgather(np.abs(self._values(x)).max(initial=0.0)))
        return np.array([self._slope(x, k, size) for k in range(len(x))]) / self.unit

    def _slope(self, x: Array, k: int, size: float) -> Array:
        """A central difference. Across a jump, as at a sharp outline, it is long enough to pass many nodes."""
        comm, spread = self.field.comm, np.asarray(self.given.spread)[k]

        def change(step: float) -> Array:
            shift = step * (np.arange(len(x)) == k)
            return self._values(x + shift) - self._values(x - shift)

        # The first step is long enough for a function in single precision.
        for step in (1e-4 * spread, 1e-7 * spread):
            if 0 < max(comm.allgather(np.abs(found := change(step)).max(initial=0.0))) < _SMOOTH * size:
                return found / (2 * step)
        # About so many nodes lie along the outline of a small object.
        enough = comm.allreduce(self.field.size) ** (1 - 1 / self.field.dimension) / 2
        for step in spread * 2.0 ** np.arange(-12, 0):
            if global_sum(comm, np.count_nonzero(found := change(step))) >= enough:
                break
        return found / (2 * step)

    def reported(self, x: Array) -> tuple[Array, Array, Array, Array]:
        """As `_RegionMap.reported`."""
        return x, np.ones_like(x), self._values(x), self.derivative(x) * self.unit


def _at(x: Array | None) -> str:
    return "" if x is None else f" for the parameters {np.array2string(x, precision=4, threshold=12)}"


def _checked(
    name: str, given: Any, shape: tuple[int, ...] | None, verb: str = "give", at: Array | None = None
) -> Array:
    """What the argument `name` is or gives, as finite real numbers of this shape."""
    try:
        values = np.asarray(given)
    except ValueError:
        values = np.asarray(None)
    require(values.dtype.kind in "biuf", f"{name} must {verb} an array of real numbers.")
    require(shape in (None, values.shape), f"{name} must {verb} an array of the shape {shape}, not {values.shape}.")
    if not np.isfinite(values).all():
        raise InputError(f"{name} must {verb} finite numbers, not NaN or infinity{_at(at)}.")
    return values.astype(float)
