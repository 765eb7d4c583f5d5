"""Complex admittivities: the error of each value in two discs, and the time against that of the real problem."""

import time

import numpy as np

import cem_fenicsx as cem
from accuracy.conforming import Tank, ellipse

WATER, DISCS, CENTRES, RADIUS = 1 + 0.2j, (0.5 + 0.2j, 1 + 0.8j), (-0.04 + 0.02j, 0.04 - 0.02j), 0.025
# A real scene of contrasts as strong.
REAL_WATER, REAL_DISCS = 1.0, (0.5, 1.7)


def frames(protocol, water, discs, random):
    """The frames with and without the discs, with a noise of 0.1 % in each part."""
    tank, parts = Tank(0.1, np.arange(16) * 22.5, 0.015, 1e-3), [1, 1j] if np.iscomplex(water) else [1, 0]
    for values in (discs, ()):
        objects = [ellipse(centre, RADIUS, value) for centre, value in zip(CENTRES, values, strict=False)]
        frame = next(tank.frames(protocol, objects, lambda points: np.full(len(points), water)))
        yield frame * (1 + 1e-3 * random.normal(size=(*frame.shape, 2)) @ parts)


def timed(*arguments, **settings):
    began = time.process_time()
    return cem.reconstruct(*arguments, **settings), time.process_time() - began


def admittivity(_):
    model = cem.ForwardModel(cem.disc(0.1, electrodes=16, electrode_width=0.015), cem.named_protocol("adjacent", 16))
    places, random = model.conductivity_space.tabulate_dof_coordinates() @ [1, 1j, 0], np.random.default_rng(0)
    data, water = frames(model.protocol, WATER, DISCS, random)
    real_data, real_water = frames(model.protocol, REAL_WATER, REAL_DISCS, random)
    # The first solves compile.
    model.solve(WATER), cem.reconstruct(model, real_data, real_water, prior=cem.TotalVariation())
    for name, prior, referenced in (
        ("default", None, True),
        ("default, no reference", None, False),
        ("few objects", cem.FewObjects(), True),
        ("total variation", cem.TotalVariation(), True),
    ):
        result, seconds = timed(model, data, water if referenced else None, prior=prior)
        _, real_seconds = timed(model, real_data, real_water if referenced else None, prior=prior)
        image = result.conductivity.x.array + 1j * result.susceptivity.x.array
        found = [image[np.abs(places - centre) < 0.6 * RADIUS].mean() for centre in CENTRES]
        yield f"Two complex discs, {name}", f"{found[0]:.2f} and {found[1]:.2f}", "each within 0.12"
        yield "Their time over a real scene's", f"{seconds / real_seconds:.1f}", "4"
