"""Saves forward values and derivative products, for comparison between numbers of ranks."""

import sys

import numpy as np
from forward.bricks import FIVE, IMPEDANCES, brick, bumpy, owned, protocol, wavy

import cem_fenicsx as cem

# All at one end of the brick, so that a rank at the other end has none.
CROWDED = [(0, 0, 0, 0.25), (0, 0, 0.5, 1), (1, 0, 0, 0.0625), (1, 1, 0, 0.0625), (0, 0, 0.25, 0.5)]
CASES = {
    "flat": ((8, 8), FIVE, None, 2, "current"),
    "two meshes": ((8, 8), FIVE, (5, 3), 1, "voltage"),
    "layered": ((4, 4, 2), FIVE, (5, 3), 2, "current"),
    "crowded": ((32, 4), CROWDED, (5, 3), 2, "voltage"),
}


def values(comm):
    found = {}
    for name, (cells, electrodes, coarse, degree, drive) in CASES.items():
        body = brick(cells, electrodes, coarse, comm)
        model = cem.ForwardModel(body, protocol(drive), IMPEDANCES, degree=degree)
        solution, direction = model.solution(owned(model, bumpy)), owned(model, wavy)
        operator = model.transfer_operator(solution)
        found |= {
            f"{name} data": model.protocol.measure(solution.transfer),
            f"{name} jacobian": comm.allreduce(direction @ model.data_derivative(solution)),
            f"{name} transfer": comm.allreduce(direction @ model.transfer_derivative(solution)),
            f"{name} contact": model.contact_derivative(solution),
            f"{name} apply": operator.apply(direction),
            f"{name} adjoint": comm.allreduce(direction @ operator.adjoint(np.arange(10.0))),
        }
    return found, comm.allreduce(int(len(body.electrodes.values) == 0))


if __name__ == "__main__":
    from mpi4py import MPI

    found, bare_ranks = values(MPI.COMM_WORLD)
    if MPI.COMM_WORLD.rank == 0:
        np.savez(sys.argv[1], bare_ranks=bare_ranks, **found)
