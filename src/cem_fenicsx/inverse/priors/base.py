"""What a prior is told, and what it gives."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields, replace
from numbers import Real
from typing import Any, Literal, Self

import numpy as np
from dolfinx import fem

from cem_fenicsx.arrays import Array
from cem_fenicsx.errors import require
from cem_fenicsx.inverse.field import Field, Transform, Unknown
from cem_fenicsx.optim.functionals import Barrier, Box, Coefficient, Functional, GroupNorm
from cem_fenicsx.optim.problem import Penalty
from cem_fenicsx.runtime.parallel import collective_errors

# Without bounds from the user, the coefficient stays within this factor of the background.
DEFAULT_RANGE = 100.0
# An object of radius ρ costs α ρ^(d−1), and noise mimics it by s ρ^d at sensitivity s. So with α = s ℓ,
# noise cannot raise objects much smaller than ℓ. This is ℓ as a share of the body.
_RESOLUTION = 0.05
# These arguments of a prior may be nodal values.
_IMAGES = ("lower", "upper", "mean")


@dataclass(frozen=True)
class Context:
    """Describes the problem that a prior is to regularise, so that the prior can scale itself to it.

    Attributes:
        field: The mesh and its operators.
        parametrisation: The map from the unknown x to the coefficient.
        sensitivity: At each of this rank's dofs, the norm of the change of the data, in standard
            deviations of the noise, per unit of x and of volume.
    """

    field: Field
    parametrisation: Transform
    sensitivity: Array

    @property
    def typical_sensitivity(self) -> float:
        """The geometric mean of `sensitivity` over the body."""
        return float(np.exp(self.field.mean(np.log(self.sensitivity))))

    @property
    def length(self) -> float:
        """The side of a square or cube as large as the body."""
        return self.field.measure ** (1 / self.field.dimension)

    @property
    def automatic_weight(self) -> float:
        """The weight of total variation at which noise alone leaves the image flat."""
        return _RESOLUTION * self.length * self.typical_sensitivity

    def total_variation(self, weight: Coefficient) -> Penalty:
        """The penalty ∫ weight |∇x| dx, with one weight, or one for each of this rank's cells."""
        mesh = self.field
        return Penalty(GroupNorm(mesh.components, weight), mesh.gradient, mesh.cell_labels(mesh.components))


@dataclass(frozen=True)
class Regulariser:
    """The convex terms that a prior adds to the objective, as functions of the unknown x.

    Attributes:
        penalties: Terms that couple dofs.
        pointwise: A term that treats each dof apart.
        scale: The relative step lengths of the dofs.
        offset: This rank's share of a constant.
        majorise: For a concave prior: gives the convex terms that lie above it and touch it at x.
        report: The values that were chosen automatically, for the summary.
        auxiliary: The typical size of each field that the prior adds to the unknowns. Such a field has x's dofs, and
            starts at 0. The penalties then act on this rank's dofs of x, followed by those of each such field.
        fixed_point: Whether `majorise` is no tangent of a function, so that a fixed point is sought, and no minimum.
    """

    penalties: Sequence[Penalty] = ()
    pointwise: Functional | None = None
    scale: Coefficient = 1.0
    offset: float = 0.0
    majorise: Callable[[Array], "Regulariser"] | None = None
    report: dict[str, Any] = field(default_factory=dict)
    auxiliary: Sequence[float] = ()
    fixed_point: bool = False


@dataclass(frozen=True, kw_only=True)
class Prior(ABC):
    """A prior states what is known of the coefficient before the measurement. Subclass it for one of your own.

    Each bound may also be positive nodal values, or a `fem.Function` of them.

    Attributes:
        lower: The least value of the coefficient, in S/m for EIT; a hundredth of the background by default.
            With 0 or less, a PDE's parameter may have either sign: it is then the unknown itself, and has no other
            bound unless `upper` is given.
        upper: Its greatest value; a hundred times the background by default. `"background"` allows no increase.
        unknown: What is solved for and regularised: the coefficient itself, its logarithm, or its contrast.
        susceptivity: The least and the greatest ωε in S/m, for complex data. By default it lies below a hundred
            times the background, and above 0 if the body's own phase is known.
        outlines: Whether outlines are then fitted to the objects of an EIT image, as under `Auto`.
    """

    lower: float | np.ndarray | None = None
    upper: float | np.ndarray | Literal["background"] | None = None
    unknown: Unknown = "log"
    susceptivity: tuple[float, float] | None = None
    outlines: bool = False

    def __post_init__(self) -> None:
        require(self.unknown in ("linear", "log", "contrast"), f"There is no unknown {self.unknown!r}.")
        known = not isinstance(self.upper, str) or self.upper == "background"
        require(known, f'upper must be a number or "background", not {self.upper!r}.')
        for name in _IMAGES:
            if not isinstance(given := getattr(self, name, None), Real | str | None):
                object.__setattr__(self, name, _image(name, given, signed=self.signed))
        require(
            not self.outlines or np.ndim(self.lower) + np.ndim(self.upper) == 0,  # type: ignore[arg-type]
            "Outlines take one number as lower, and one as upper. With nodal values there, pass outlines=False.",
        )
        for name in (entry.name for entry in fields(self)):
            value = getattr(self, name)
            if self.signed and name in _IMAGES:
                require(not (isinstance(value, Real) and np.isnan(float(value))), f"{name} must be a number, not NaN.")
            elif isinstance(value, Real) and not isinstance(value, bool):
                zero = name in ("sparsity", "barrier")
                require(0 < float(value) < np.inf or (zero and value == 0), f"{name} must be positive, not {value}.")
        if (ends := self.susceptivity) is not None:
            require(np.shape(ends) == (2,) and ends[0] < ends[1], f"susceptivity must be [low, high], not {ends}.")
        if isinstance(self.lower, Real) and isinstance(self.upper, Real):
            require(self.lower < self.upper, f"The bounds cross: lower is {self.lower:g} and upper {self.upper:g}.")

    @abstractmethod
    def regularisers(self, context: Context) -> Sequence[Regulariser]:
        """Build the prior's terms: one regulariser, or several to solve with one after another. Collective."""

    @property
    def signed(self) -> bool:
        """Whether the coefficient need not be positive."""
        return isinstance(self.lower, Real) and float(self.lower) <= 0

    @property
    def holds_background(self) -> bool:
        """Whether the prior keeps most of the body at the background, whose value can then be fitted too."""
        return False

    @property
    def at_most_background(self) -> bool:
        """Whether `upper` is `"background"`."""
        return isinstance(self.upper, str)

    @property
    def bounds_follow_background(self) -> bool:
        """Whether no bound is given in the coefficient's unit, which a background that moves would take along."""
        return self.lower is None and (self.upper is None or self.at_most_background)

    def require_nodes(self, field: Field) -> None:
        """Refuse nodal values that are not the field's. Collective."""
        images = {name: given for name in _IMAGES if isinstance(given := getattr(self, name, None), np.ndarray)}
        with collective_errors(field.comm):
            for name, given in images.items():
                words = f"{name} must be one number, or one for each of the {field.size} nodes, not {len(given)}."
                require(len(given) == field.size, words)

    def of_imaginary_part(self) -> Self:
        """The prior for the susceptivity of complex data, whose unknown has the centre and the unit of the real one."""
        return self

    def limits(self, background: float) -> tuple[Any, Any]:
        """The lower and the upper bound on the coefficient, for a given background."""
        lower: Any = self.lower
        upper: Any = background if self.at_most_background else self.upper
        if lower is None:
            lower = np.minimum(background, background if upper is None else upper) / DEFAULT_RANGE
        if upper is None:
            upper = np.inf if self.signed else np.maximum(background, lower) * DEFAULT_RANGE
        if np.ndim(lower) or np.ndim(upper):
            # Where both are equal, the coefficient is known.
            require(np.all(lower <= upper), "The bounds cross: lower exceeds upper at some nodes.")
        else:
            require(lower < upper, f"The bounds cross: lower is {lower:g} and the background {upper:g}.")
        return lower, upper

    def bounds(self, parametrisation: Transform) -> Box:
        """The bounds on the coefficient, as bounds on the unknown x."""
        return _box(parametrisation, *self.limits(parametrisation.background))


def _box(parametrisation: Transform, *ends: Coefficient) -> Box:
    return Box(*(parametrisation.unknown(end) if np.ndim(end) else float(parametrisation.unknown(end)) for end in ends))


def _image(name: str, given: Any, *, signed: bool) -> float | Array:
    """The argument `name` as a copy of this rank's nodal values."""
    if isinstance(given, fem.Function):
        given = given.x.array[: given.function_space.dofmap.index_map.size_local]
    values = np.array(given)
    plain = values.dtype.kind in "fiu" and values.ndim <= 1
    require(plain, f"{name} must be one real number, or one for each node, not an array of the shape {values.shape}.")
    require(np.isfinite(values).all(), f"{name} must be finite at every node.")
    require(signed or (values > 0).all(), f"{name} must be positive at every node.")
    return values.astype(float) if values.ndim else float(values)


@dataclass(frozen=True, kw_only=True)
class NoPrior(Prior):
    """The bounds alone, for a solver that brings its own regularisation."""

    def regularisers(self, context: Context) -> Sequence[Regulariser]:
        return [Regulariser()]


@dataclass(frozen=True, kw_only=True)
class BarrierPrior(Prior):
    """A prior whose bounds may be soft, as in the paper's smooth schemes.

    Attributes:
        barrier: The strength l of ½ l² ‖x − bound‖² beyond `lower` and `upper`. With it the hard bounds
            lie a hundred times further out. With 0 the bounds are hard.
    """

    barrier: float = 0.0

    def bounds(self, parametrisation: Transform) -> Box:
        if self.signed and self.barrier:
            return Box()
        lower, upper = self.limits(parametrisation.background)
        margin = DEFAULT_RANGE if self.barrier else 1.0
        return _box(parametrisation, lower / margin, upper * margin)

    def of_imaginary_part(self) -> Self:
        return replace(self, barrier=0.0)

    def barriers(self, parametrisation: Transform) -> Barrier | None:
        """The soft bounds on x, if any."""
        if not self.barrier:
            return None
        soft = super().bounds(parametrisation)
        return Barrier(soft.lower, soft.upper, self.barrier, self.barrier)
