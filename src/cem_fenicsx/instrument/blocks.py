"""The unknowns that are fitted beside the image: the background, the contacts, and the electrodes' places."""

from dataclasses import dataclass, replace

import numpy as np

from cem_fenicsx.arrays import Array
from cem_fenicsx.forward.electrode_motions import Motions
from cem_fenicsx.forward.model import ForwardModel, Solution
from cem_fenicsx.inverse.blocks import Affine, Block, Normal, ParameterPrior, Pointwise
from cem_fenicsx.inverse.robust import HUBER_THRESHOLD, huber_weights

# The unknown of a contact is log(ℓ + knee), where ℓ = σζ/width is the contact layer's share of the electrode's
# resistance. Below the knee the data depend on ℓ about linearly. The bounds keep ζ from running to 0 or to infinity.
_KNEE = 0.01
_LOWER, _USUAL, _UPPER = np.log(_KNEE + np.array([1e-4, 0.02, 100.0]))
# Standard deviations for all contacts together, as they change with the electrolyte or the frequency, and for each.
_COMMON_SPREAD, OWN_SPREAD = 2.0, 0.5
# Those of an electrode's shift and of its growth, as shares of its distance from the next.
_SHIFT_SPREAD, _GROWTH_SPREAD = 0.05, 0.01
# A shift, and a growth, that the data hardly show still counts as this multiple of a typical shift's change.
_LEAST_CHANGE = 0.3, 1.5
# Where gaps are narrow, long steps among motions that nearly cancel leave the range of the linearisation.
_WIDEST = 8.0


def scalar_block(name: str, target: str, start: float, spread: float, unit: complex = 1.0) -> Block:
    """One Gaussian unknown, which adds to an input as a multiple of `unit`."""
    return Block(name, target, Affine(unit), Normal(np.array([start]), spread), np.array([start]))


def _widths(model: ForwardModel) -> Array:
    areas = model.electrode_areas
    return areas / model.body.depth if model.body.mesh.topology.dim == 2 else np.sqrt(areas)


def usual_lengths(model: ForwardModel) -> Array:
    """The (L,) products σζ in m of ordinary contacts, which are their impedances on a body of 1 S/m."""
    contacts = contact_block(model)
    return contacts.map(contacts.start)


def unit_solution(model: ForwardModel) -> Solution:
    """The solution for the body at 1 S/m with ordinary contacts, from which a homogeneous fit starts."""
    size = model.conductivity_space.dofmap.index_map.size_local
    return model.solution(np.ones(size), usual_lengths(model))


def _alike(mean: Array, spread: float) -> Normal:
    """The prior of values that may each stray by `spread`, and all together by much more."""
    count = len(mean)
    return Normal(mean, spread, np.eye(count) - (1 - spread / _COMMON_SPREAD / np.sqrt(count)) / count)


def contact_block(model: ForwardModel) -> Block:
    """The contacts' resistances, which start as ordinary ones."""
    widths, start = _widths(model), np.full(model.body.electrode_count, _USUAL)
    lengths = Pointwise(lambda x: (np.exp(x) - _KNEE) * widths, lambda x: np.exp(x) * widths)
    return Block("contacts", "lengths", lengths, _alike(start, OWN_SPREAD), start, _LOWER, _UPPER, stride=1.5)


def reactance_block(model: ForwardModel, lengths: Array, spread: float) -> Block:
    """Changes of the contacts' reactances, in units of about their (L,) `lengths`."""
    units, zeros = np.abs(lengths) + usual_lengths(model) / 2, np.zeros(len(lengths))
    return Block("reactances", "lengths", Affine(1j * units), _alike(zeros, spread), zeros, stride=_COMMON_SPREAD)


def motion_block(motions: Motions) -> Block:
    """The amounts in m of the electrodes' motions, under a Gaussian prior that suits a body without objects."""
    room, zeros = np.minimum(motions.upper, -motions.lower) / 2, np.zeros(len(motions.grows))
    spreads = np.minimum(motions.spacings * np.where(motions.grows, _GROWTH_SPREAD, _SHIFT_SPREAD), room)
    return Block("motion", "motion", Affine(), Normal(zeros, spreads), zeros, stride=2 * room)


@dataclass(frozen=True, eq=False)
class PricedLength(ParameterPrior):
    """The prior that grows by `price` for each unit of ‖x‖, with a parabola in place of the kink at 0."""

    price: float = 1.0

    def weight(self, x: Array) -> float:
        """That of the squares which touch the prior at x. It is 1 within the parabola."""
        return huber_weights(np.linalg.norm(x * self.price / HUBER_THRESHOLD, keepdims=True)).item()

    def _spread(self, x: Array) -> float:
        return min(HUBER_THRESHOLD / self.price / np.sqrt(self.weight(x)), _WIDEST)

    def residual(self, x: Array) -> Array:
        return x * self.price / HUBER_THRESHOLD * np.sqrt(self.weight(x) * (2 - self.weight(x)))

    def linearise(self, x: Array) -> tuple[Array, Array]:
        # Narrower squares with the same slope damp a step, and leave the minimum where it is.
        slope = self.weight(x) * x * (self.price / HUBER_THRESHOLD) ** 2
        return slope * self._spread(x), np.eye(len(x)) / self._spread(x)

    def about(self, x: Array) -> Normal:
        # Beyond the parabola the unknowns have been shown to lie at x, and not at 0.
        return Normal(x * (self.weight(x) < 1), self._spread(x))


def places_block(motions: Motions, changes: Array) -> Block:
    """The motions that go with an image, given the (K, m) rates at which they change the whitened data.

    The length of the unknowns is about the norm of that change, and the prior grows in proportion to it. The image's
    priors charge an object in that way too, and at a similar price. So the places stay where an object explains the
    data as well, and move where only a crowd of false objects would.
    """
    grows, gram = motions.grows, changes @ changes.T
    typical = np.mean(gram.diagonal()[~grows])
    values, vectors = np.linalg.eigh(gram + np.diag(typical * np.take(_LEAST_CHANGE, grows) ** 2))
    basis = Affine(vectors / np.sqrt(values) @ vectors.T)
    return Block("places", "motion", basis, PricedLength(), np.zeros(len(gram)), stride=10 * _WIDEST)


def located(places: Block, values: Array) -> Block:
    """The places under a plain Gaussian prior about values that an earlier fit has found."""
    return replace(places, prior=Normal(values, _WIDEST), start=values)
