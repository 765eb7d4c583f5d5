"""The unknowns that stand for contact impedances.

Each is v = log(ℓ + 0.01), where ℓ = σ ζ / width is the contact layer's share of an electrode's resistance.
It has no unit. Bounds on v keep ζ from running to 0 or to infinity where the data say little.
"""

import numpy as np

from cem_fenicsx.forward.model import ForwardModel, Solution
from cem_fenicsx.instrument.reciprocity import measure_pairs
from cem_fenicsx.parallel import Array

# Below this ℓ the data depend on ℓ about linearly, and no longer on its logarithm.
_KNEE = 0.01
LOWER, START, UPPER = np.log(_KNEE + np.array([1e-4, 0.02, 100.0]))


def lengths(model: ForwardModel, unknowns: Array | float = START) -> Array:
    """The (L,) products σζ in m that the unknowns stand for, which are the impedances of a body at 1 S/m."""
    areas = model.electrode_areas
    widths = areas / model.body.depth if model.body.mesh.topology.dim == 2 else np.sqrt(areas)
    return (np.exp(unknowns) - _KNEE) * widths


def log_slope(unknowns: Array) -> Array:
    """The derivative d log ζ / dv of each impedance by its unknown."""
    return 1 / (1 - _KNEE * np.exp(-unknowns))


def data_derivative(model: ForwardModel, solution: Solution) -> Array:
    """The (L, P, M) derivatives of a solution's data by each log ζ. Collective."""
    return np.moveaxis(measure_pairs(model.protocol, model.contact_derivative(solution).T), 2, 0)
