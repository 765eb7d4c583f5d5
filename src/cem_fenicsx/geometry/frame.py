"""The normalised coordinates in which a shape is meshed, so that its mesh does not depend on the unit."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from mpi4py import MPI

from cem_fenicsx.geometry.arrays import MeshArrays, distribute_body
from cem_fenicsx.geometry.body import Body
from cem_fenicsx.parallel import collective_errors


@dataclass(frozen=True)
class Normalisation:
    """A normalised point x lies at `origin + unit · x` in m."""

    unit: float
    origin: tuple[float, ...] = (0.0, 0.0)

    def body(
        self,
        forward: Callable[[], MeshArrays],
        bare: Callable[[float], MeshArrays],
        conductivity_size: float,
        *,
        depth: float = 1.0,
        comm: MPI.Comm,
    ) -> Body:
        """Make the forward mesh on rank 0, and a `bare` one of the given size unless that is 0. Collective."""
        fine = coarse = None
        with collective_errors(comm):
            if comm.rank == 0:
                fine = self._in_metres(forward())
                coarse = self._in_metres(bare(conductivity_size)) if conductivity_size else None
        return distribute_body(fine, comm, depth=depth, conductivity=coarse)

    def _in_metres(self, arrays: MeshArrays) -> MeshArrays:
        return replace(arrays, points=arrays.points * self.unit + (*self.origin, 0.0)[: arrays.dimension])
