"""Gas that lays electrodes dry, as in a stratified flow. The data cannot see behind its surface."""

import numpy as np

from cem_fenicsx.geometry.arrays import gather_electrodes
from cem_fenicsx.imaging.estimate import Estimate
from cem_fenicsx.imaging.inverse_model import InverseModel
from cem_fenicsx.instrument.dry import GAS, DryElectrodes, spanned_nodes


def on_electrodes(inverse: InverseModel, dry: tuple[int, ...]) -> np.ndarray | None:
    """Which of this rank's dofs lie within the span of dry electrodes, or None if there are none. Collective.

    A liquid's free surface is flat or climbs the wall, so all those are gas.
    """
    if not dry:
        return None
    field = inverse.field
    points, electrodes = field.comm.allgather(field.points), field.comm.bcast(gather_electrodes(inverse.model.body))
    start = sum(map(len, points[: field.comm.rank]))
    return np.any([*spanned_nodes(electrodes, dry, np.concatenate(points)).values()], axis=0)[
        start : start + field.size
    ]


def cut_off(inverse: InverseModel, estimate: Estimate) -> tuple[int, ...]:
    """The electrodes without values, from 0, before which an image has mostly gas. Collective."""
    model, comm = inverse.model, inverse.field.comm
    idle = DryElectrodes(model.protocol, estimate.data).unused(np.isfinite(estimate.data))
    if len(idle) < 2 or inverse.reference is None or not model.body.has_contacts:
        return ()
    contrast = np.concatenate(comm.allgather(1 - 2 / (1 + estimate.conductivity / estimate.surroundings)))
    points, electrodes = np.concatenate(comm.allgather(inverse.field.points)), comm.bcast(gather_electrodes(model.body))
    groups = spanned_nodes(electrodes, idle, points)
    return tuple(sorted(k for group, nodes in groups.items() if contrast[nodes].mean() < GAS for k in group))
