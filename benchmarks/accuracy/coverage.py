"""How often the Laplace approximation's 95 % intervals hold the truth, on draws from the Gaussian prior."""

import numpy as np
from dolfinx import fem

import cem_fenicsx as cem


def covered_shares(draws):
    shape, protocol = {"radius": 0.1, "electrode_width": 0.02}, cem.named_protocol(["adjacent", "opposite"], 16)
    model = cem.ForwardModel(cem.disc(**shape, mesh_size=0.008, conductivity_size=0.01), protocol, 1e-3)
    fine = cem.ForwardModel(cem.disc(**shape, mesh_size=0.003, conductivity_size=0), protocol, 1e-3)
    prior, truth = cem.Gaussian(mean=1.0, deviation=0.3, length=0.03), fem.Function(model.conductivity_space)
    root = np.linalg.cholesky(prior.correlation(model.conductivity_space.tabulate_dof_coordinates(), prior.length))
    settings = {
        "noise": cem.Noise(relative=0.01, model_error=0.0, loss="squares"),
        "calibration": cem.Calibration(contacts="fixed", electrodes="fixed"),
    }
    for seed in range(draws):
        random = np.random.default_rng(seed)
        truth.x.array[:] = np.exp(prior.deviation * root @ random.standard_normal(len(root)))
        data = fine.solve(truth) * random.normal(1, 0.01, protocol.shape)
        result = cem.reconstruct(model, data, prior=prior, uncertainty=True, **settings)
        yield np.mean(np.abs(result.conductivity.x.array - truth.x.array) < 1.96 * result.standard_deviation.x.array)


def intervals(_):
    yield (
        "95 % intervals, 30 draws from the prior",
        f"cover {100 * np.mean(list(covered_shares(30))):.1f} % of nodes",
        "90 to 99 %",
    )
