"""The unknowns that stand for contact impedances."""

from dataclasses import dataclass

import numpy as np

from cem_fenicsx.forward.model import ForwardModel
from cem_fenicsx.parallel import Array

# Below this ℓ the data depend on ℓ about linearly, and no longer on its logarithm.
_KNEE = 0.01
LOWER, START, UPPER = np.log(_KNEE + np.array([1e-4, 0.02, 100.0]))


@dataclass(frozen=True)
class Contacts:
    """v = log(ℓ + 0.01), where ℓ = σ ζ / width is the contact layer's share of an electrode's resistance.

    It has no unit. Bounds on v keep ζ from running to 0 or to infinity where the data say little.
    """

    widths: Array

    @classmethod
    def of(cls, model: ForwardModel) -> "Contacts":
        """With the width of each electrode of a model."""
        areas = model.electrode_areas
        return cls(areas / model.body.depth if model.body.mesh.topology.dim == 2 else np.sqrt(areas))

    def impedance(self, unknowns: Array, conductivity: float) -> Array:
        """ζ in Ω·m²."""
        return (np.exp(unknowns) - _KNEE) * self.widths / conductivity

    @staticmethod
    def log_slope(unknowns: Array) -> Array:
        """d log ζ / dv."""
        return 1 / (1 - _KNEE * np.exp(-unknowns))
