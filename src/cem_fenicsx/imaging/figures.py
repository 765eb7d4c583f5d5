"""The few numbers by which a flow or a mixture is followed over time. Serial."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse

from cem_fenicsx.arrays import Array, MeshArrays
from cem_fenicsx.geometry.facets import measures

# What conducts less than this share of the liquid is resolved gas.
_GAS = 0.1


class Figures:
    """The figures of images on one mesh.

    Maxwell's rule gives the share α = (1 − r) / (1 + r / (d − 1)) of bubbles in a mixture that conducts r times as well
    as its liquid, where d is 3 for spheres and 2 for rods. Current runs along the surface of resolved gas, so the nodes
    beside that conduct in parallel, and α = 1 − r there.

    Args:
        mesh: The images' mesh.
        bubbles: The dimension d.
        probes: For each name, the (n,) weights of the nodes, which add up to 1.
    """

    def __init__(self, mesh: MeshArrays, bubbles: int, probes: Mapping[str, Array]) -> None:
        corners = mesh.dimension + 1
        volumes = np.bincount(mesh.cells.ravel(), np.repeat(measures(mesh.points[mesh.cells]), corners))
        self._shares, self._bubbles, self._probes = volumes / volumes.sum(), bubbles, probes
        pairs = np.repeat(mesh.cells, corners, axis=1).ravel(), np.tile(mesh.cells, corners).ravel()
        self._neighbours = sparse.csr_array((np.ones(len(pairs[0])), pairs))

    def __call__(self, conductivity: Array, liquid: Array | float) -> dict[str, Any]:
        """The figures of an image in S/m, whose liquid conducts as given where it holds no gas."""
        mean, ratios = float(self._shares @ conductivity), np.clip(conductivity / liquid, 0, 1)
        beside_gas = self._neighbours @ (ratios < _GAS) > 0
        voids = (1 - ratios) / (1 + ~beside_gas * ratios / (self._bubbles - 1))
        return {
            "mean_conductivity": mean,
            "void_fraction": float(self._shares @ voids),
            "mixing_index": float(np.sqrt(self._shares @ (conductivity - mean) ** 2)) / mean,
            "probes": {name: float(weights @ conductivity) for name, weights in self._probes.items()},
        }
