"""The conductivity and the susceptivity at every node, each within its own bounds."""

from dataclasses import dataclass, replace

from petsc4py import PETSc

import numpy as np

from cem_fenicsx.imaging.admittivity.comparison import ComplexComparison
from cem_fenicsx.imaging.admittivity.joining import joined
from cem_fenicsx.inverse.field import Field, Parametrisation
from cem_fenicsx.inverse.priors import Context, FewObjects, Matern, Prior, Regulariser, TotalVariation
from cem_fenicsx.inverse.priors.smoothness import RandomField
from cem_fenicsx.optim.functionals import Box
from cem_fenicsx.optim.jacobians import DenseJacobian
from cem_fenicsx.optim.outer import Solver, State
from cem_fenicsx.optim.problem import Linearisation, Problem
from cem_fenicsx.parallel import Array, global_sum


@dataclass(frozen=True, eq=False)
class Image:
    """The admittivity over its background at this rank's dofs, and the side unknowns that go with it."""

    ratios: np.ndarray
    sides: Array


class PixelMisfit:
    """A comparison as an operator for the solvers. Collective.

    The vector holds this rank's unknowns a of the conductivity and b of the susceptivity, and then on the last
    rank the side unknowns. They stand for γ = pattern · (σ(a) + i (ωε₀ + σ₀ b)).

    Args:
        comparison: It holds the model and the data.
        field: The mesh of both parts.
        unknown: It turns a into σ.
        background: The admittivity σ₀ + iωε₀ in S/m.
        pattern: The reference's conductivity over its background.
    """

    def __init__(
        self,
        comparison: ComplexComparison,
        field: Field,
        unknown: Parametrisation,
        background: complex,
        pattern: Array | float,
    ) -> None:
        self.comparison, self.field, self.unknown, self.background = comparison, field, unknown, background
        self._factor, self._last = pattern / background, field.comm.size - 1

    def vector(self, a: Array | float, b: Array | float, sides: Array) -> Array:
        """This rank's entries of a vector with these parts."""
        own = sides if self.field.comm.rank == self._last else sides[:0]
        return np.concatenate([np.full(self.field.size, a), np.full(self.field.size, b), own])

    def unknowns(self, image: Image) -> Array:
        """The inverse of `image`."""
        values, background = image.ratios / self._factor, self.background
        conductivity = np.maximum(values.real, 1e-6 * background.real)
        return self.vector(
            self.unknown.unknown(conductivity), (values - background).imag / background.real, image.sides
        )

    def image(self, x: PETSc.Vec) -> Image:
        """What the unknowns stand for."""
        a, b, sides = np.split(x.array_r, [self.field.size, 2 * self.field.size])
        values = self.unknown.coefficient(a) + 1j * (self.background.imag + self.background.real * b)
        return Image(self._factor * values, self.field.comm.bcast(sides.copy(), root=self._last))

    def residual(self, x: PETSc.Vec) -> Array:
        """The rows of the comparison."""
        image = self.image(x)
        return self.comparison.residual(image.ratios, image.sides)

    def columns(self, changes: np.ndarray, a: Array) -> list[Array]:
        """The derivatives of the rows by a and by b, from the complex `changes` by each node's ratio."""
        slopes = self.unknown.slope(a), np.full(len(a), 1j * self.background.real)
        return [self.comparison.rows(changes * (self._factor * slope)[:, None]) for slope in slopes]

    def linearise(self, x: PETSc.Vec) -> Linearisation:
        """Those rows and their derivatives."""
        comparison, image = self.comparison, self.image(x)
        changes, by_sides = (f(image.ratios, image.sides) for f in (comparison.by_nodes, comparison.by_sides))
        columns = self.columns(changes, x.array_r[: self.field.size]) + [by_sides] * (
            self.field.comm.rank == self._last
        )
        return Linearisation(self.residual(x), DenseJacobian(self.field.comm, np.vstack(columns)))


def fit_pixels(
    misfit: PixelMisfit,
    start: Image,
    at_rest: np.ndarray,
    prior: Prior,
    limits: tuple[float, float],
    solver: Solver,
    *,
    drift: bool,
) -> tuple[Image, State]:
    """Minimise from a `start`, with the susceptivity within `limits` in S/m. Collective.

    `at_rest` holds the derivatives by the nodes of the body without objects. Without `drift` the gain stays, and
    the image takes up any change of the background.
    """
    field, unknown, background, count = misfit.field, misfit.unknown, misfit.background, misfit.field.size
    lower, upper = misfit.comparison.sides.lower, np.full(len(start.sides), np.inf)
    if not drift:
        lower[:2] = upper[:2] = start.sides[:2]
    box, (low, high) = prior.bounds(unknown), (np.array(limits) - background.imag) / background.real
    bounds = Box(misfit.vector(box.lower, low, lower), misfit.vector(box.upper, high, upper))
    x = PETSc.Vec().createWithArray(bounds.prox(misfit.unknowns(start), 1.0), comm=field.comm)

    columns = misfit.columns(at_rest, np.full(count, unknown.centre))
    moved = misfit.image(x)
    norms = [np.linalg.norm(part, axis=1) for part in (*columns, misfit.comparison.by_sides(moved.ratios, moved.sides))]
    densities = (np.maximum(n / field.volumes, 1e-6 * field.mean(n / field.volumes)) for n in norms[:2])
    contexts = [Context(field, u, d) for u, d in zip((unknown, Parametrisation("log", 1.0)), densities, strict=True)]
    first, second = (p.regularisers(c)[-1] for p, c in zip((prior, _of_susceptivity(prior)), contexts, strict=True))
    steps = unknown.unit * first.scale, contexts[1].parametrisation.unit * second.scale
    # A side unknown moves the data as much as a twentieth of the conductivity does, moving at random.
    reach = np.sqrt(0.05 * global_sum(field.comm, np.sum((norms[0] * steps[0]) ** 2)))
    scale = misfit.vector(*steps, reach / norms[2])
    share = contexts[1].typical_sensitivity / contexts[0].typical_sensitivity

    def problem(terms: Regulariser) -> Problem:
        majorise = terms.majorise
        posed = Problem(misfit, terms.penalties, bounds, terms.pointwise, scale=scale, offset=terms.offset)
        return posed if majorise is None else replace(posed, majorise=lambda x: problem(majorise(x)))

    state = solver.solve(problem(joined(first, second, count, x.local_size, share)), x)
    return misfit.image(state.x), state


def _of_susceptivity(prior: Prior) -> Prior:
    """The prior of the same kind for b, which has no solids to be drawn to, and whose bounds are others."""
    if isinstance(prior, FewObjects):
        return FewObjects(sparsity=prior.sparsity, reweight=prior.reweight, unknown="log")
    return Matern(length=prior.length) if isinstance(prior, RandomField) else TotalVariation()
