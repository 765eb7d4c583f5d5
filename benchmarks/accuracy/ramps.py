"""Total generalised variation and a median filter against total variation on ramps with edges, and known regions."""

import numpy as np
from scipy.ndimage import median_filter

import cem_fenicsx as cem
from accuracy.conforming import Tank, ellipse

PROTOCOL = cem.named_protocol("adjacent", 16)
# No edge follows the lines of a mesh.
_TURN = np.exp(0.3j)
# The conductivity at complex points of a disc with a radius of 0.1 m.
RAMPS = {
    "A ramp that ends in a cliff": lambda z: np.where((_TURN * z).real < 0.02, 1.8 + 8 * (_TURN * z).real, 1.0),
    "A ramp along an edge": lambda z: np.where((_TURN * z).imag > 0, 1.5 + 5 * (_TURN * z).real, 1.0),
    "A ramp with a step along it": lambda z: 1 + 4 * (_TURN * z).real + 0.5 * ((_TURN * z).imag > 0.03),
    "A ramp with a step across it": lambda z: 1 + 4 * (_TURN * z).real + 0.5 * ((_TURN * z).real > 0.02),
    "A ramp with a resistive rod": lambda z: (1 + 5 * z.real) * np.where(abs(z - 0.03 - 0.03j) < 0.03, 0.4, 1),
    "A ramp with a conductive rod": lambda z: 1 + 5 * z.real + 0.7 * (abs(z + 0.03j) < 0.035),
    "A ramp within a rod": lambda z: np.where(abs(z - 0.01) < 0.06, 1.68 + 12 * z.real, 1.0),
}


def frames(truth, cells=50):
    """The data of a conductivity and of the uniform body, from the independent simulator, with 0.2 % of noise."""
    tank, random = Tank(0.1, 22.5 * np.arange(16), 0.02, 1e-3, cells), np.random.default_rng(0)
    return [clean * random.normal(1, 2e-3, clean.shape) for clean in tank.frames(PROTOCOL, [], truth)]


def error(result, truth):
    """The relative L² error of an image."""
    grid = cem.Grid(result.conductivity.function_space, 96)
    found, true = grid.to_pixels(result.conductivity)[grid.inside], truth(grid.points @ [1, 1j])[grid.inside]
    return np.linalg.norm(found - true) / np.linalg.norm(true)


def against_total_variation(_):
    model = cem.ForwardModel(cem.disc(0.1, electrodes=16, electrode_width=0.02), PROTOCOL)
    for name, truth in RAMPS.items():
        data = frames(truth)
        plain, second = (
            cem.reconstruct(model, *data, prior=prior())
            for prior in (cem.TotalVariation, cem.TotalGeneralisedVariation)
        )
        weight, length = (second.summary["prior"][key] for key in ("weight", "length"))
        others = {
            "TV at TGV's weight": cem.TotalVariation(weight=weight),
            "TGV at twice its weight": cem.TotalGeneralisedVariation(weight=2 * weight),
            "at half its length": cem.TotalGeneralisedVariation(length=length / 2),
            "a median filter": cem.Denoiser(lambda pixels: median_filter(pixels, 5)),
        }
        results = {"TGV": second} | {key: cem.reconstruct(model, *data, prior=prior) for key, prior in others.items()}
        ratios = ", ".join(f"{key} {error(r, truth) / error(plain, truth):.2f}" for key, r in results.items())
        yield f"{name}: the error over TV's {100 * error(plain, truth):.1f} %", ratios, "TGV at most 0.85"


def regions(_):
    model = cem.ForwardModel(cem.disc(0.1, electrodes=16, electrode_width=0.02), PROTOCOL)
    tank, random = Tank(0.1, 22.5 * np.arange(16), 0.02, 1e-3), np.random.default_rng(0)
    rod = cem.Regions(lambda points: np.linalg.norm(points - (0.03, -0.02), axis=1) < 0.03)
    for value in (0.2, 0.4, 3.0):
        clean = tank.frames(PROTOCOL, [ellipse(0.03 - 0.02j, 0.03, value)])
        result = cem.reconstruct(model, *(f * random.normal(1, 1e-3, f.shape) for f in clean), parametrisation=rod)
        water, own = 100 * (result.parameters / [1, value] - 1)
        yield f"A known rod of {value} times the water", f"{own:+.1f} %, and the water {water:+.1f} %", "within 5 %"
