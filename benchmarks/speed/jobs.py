"""The jobs of `large`: `python -m speed.jobs NAME '[arguments]'` prints figures as JSON."""

import json
import resource
import sys
import time

from mpi4py import MPI

import numpy as np
from dolfinx import fem

import cem_fenicsx as cem
from cem_fenicsx.parallel import single_threaded_blas
from speed.timing import best_of, paper_case


def reconstruction(model, *frames, **settings):
    began = time.perf_counter()
    result = cem.reconstruct(model, *frames, **settings)
    whole, sizes = time.perf_counter() - began, result.summary["model"]
    assert result.converged, result.status
    return {
        "whole": whole,
        "solve": best_of(2, lambda k: model.solve(1.0 + k)),
        "iterations": len(result.objective) - 1,
        "objective": result.objective[-1],
        "dense": result.summary["settings"]["dense_jacobian"],
        "dofs": sizes["potential_dofs"],
        "nodes": sizes["conductivity_dofs"],
    }


def simulate(number, folder):
    scene = paper_case(number, "full", folder)[1]
    return {"whole": best_of(1, lambda _: scene.frames), "dofs": scene.simulated_dofs}


def case(number, folder):
    prior, scene = paper_case(number, "full", folder)
    found = reconstruction(scene.model, *scene.frames, prior=prior, **scene.settings)
    solution = scene.model.solution(scene.model.nodal_values(2.0))
    return found | {"jacobian": best_of(2, lambda _: scene.model.transfer_derivative(solution))}


def disc(electrodes, fineness):
    """The default reconstruction of a rod, on `fineness` times the default number of nodes."""
    shape = {"radius": 0.1, "electrodes": electrodes, "electrode_width": 0.3 / electrodes}
    protocol = cem.named_protocol("adjacent", electrodes)
    other = cem.ForwardModel(cem.disc(**shape, mesh_size=0.003, conductivity_size=0), protocol)
    rod = fem.Function(other.conductivity_space)
    rod.interpolate(lambda x: np.where(np.hypot(x[0] - 0.04, x[1] - 0.02) < 0.02, 0.05, 1.0))
    noise = np.random.default_rng(0).normal(1, 1e-3, (2, *protocol.shape))
    frames = noise * [other.solve(rod), other.solve(1.0)]
    del other
    return reconstruction(
        cem.ForwardModel(cem.disc(**shape, conductivity_size=0.0039 / fineness**0.5), protocol), *frames
    )


if __name__ == "__main__":
    with single_threaded_blas():
        figures = {"simulate": simulate, "case": case, "disc": disc}[sys.argv[1]](*json.loads(sys.argv[2]))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**30 if sys.platform == "darwin" else 2**20)
    figures["gib"] = MPI.COMM_WORLD.allreduce(peak, op=MPI.MAX)
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(figures))
