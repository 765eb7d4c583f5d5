"""How well the default measures the place, size and conductivity of a simulated object, and images a smooth bump."""

import numpy as np

import cem_fenicsx as cem
from accuracy.conforming import Tank, ellipse

RADIUS, NOISE = 0.14, 1e-3
_TANK = Tank(RADIUS, 22.5 * np.arange(16), 0.025, 1e-3, cells=50)


def _image(model, random, inclusions, smooth=None):
    frames = _TANK.frames(model.protocol, inclusions, smooth)
    return cem.reconstruct(model, *(frame * random.normal(1, NOISE, frame.shape) for frame in frames))


def errors(model, seed):
    """The errors of centre, area and value of one random disc or ellipse, and whether its range holds the truth."""
    random = np.random.default_rng(seed)
    ratio, radius = (0.2, 5.0, 0.5, 2.0, 0.33, 3.0)[seed % 6], RADIUS * random.uniform(0.2, 0.33)
    centre = (0.88 * RADIUS - 1.25 * radius) * np.sqrt(random.random()) * np.exp(2j * np.pi * random.random())
    shape = (random.uniform(1, 1.5), random.uniform(0, np.pi)) if seed // 6 % 2 else ()
    found = _image(model, random, [ellipse(centre, radius, ratio, *shape)]).objects
    if len(found) != 1:
        return np.inf, np.inf, np.inf, False
    (low, high), value = found[0]["conductivity_range"], found[0]["conductivity"] or np.inf
    return (
        abs(complex(*found[0]["centre"]) - centre) / RADIUS,
        abs(found[0]["size"] / (np.pi * radius**2) - 1),
        abs(value / ratio - 1),
        low <= ratio <= (high or np.inf),
    )


def values(_, count=18):
    body = cem.disc(RADIUS, electrodes=16, electrode_width=0.025)
    model = cem.ForwardModel(body, cem.named_protocol("adjacent", 16))
    table = np.array([errors(model, seed) for seed in range(count)])
    for name, column, target in zip(("centre", "area", "conductivity"), table.T, (0.02, 0.2, 0.2), strict=False):
        yield (
            f"The {name} of {count} objects of 0.2 to 5 times the water",
            f"median error {100 * np.median(column):.1f} %; {np.sum(column < target)} within the target",
            f"{100 * target:.0f} %",
        )
    yield "Their stated ranges", f"{table[:, 3].sum():.0f} hold the truth", "nine in ten"
    points = model.conductivity_space.tabulate_dof_coordinates() @ [1, 1j, 0]
    for name, bump in (
        ("Gaussian", lambda z: 0.7 * np.exp(-(np.abs(z - 0.04 - 0.03j) ** 2) / (2 * 0.04**2))),
        ("raised cosine", lambda z: np.log1p(np.cos(np.pi / 2 * np.minimum(np.abs(z - 0.03j) / 0.09, 1)) ** 2)),
    ):
        result = _image(model, np.random.default_rng(0), [], lambda z, bump=bump: np.exp(bump(z)))
        error = np.linalg.norm(np.log(result.conductivity.x.array) - bump(points)) / np.linalg.norm(bump(points))
        yield f"A {name} bump", f"relative error of log σ {error:.3f}, as {result.summary['prior']['kind']}", "0.12"
