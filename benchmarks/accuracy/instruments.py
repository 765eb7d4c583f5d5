"""Images of the other real measurements against what is known of them."""

import numpy as np

import cem_fenicsx as cem
from accuracy import tanks


def _kit4(data):
    kit4 = tanks.Instrument("kit4", data / "kit4", "datamat_1_0.mat")
    for absolute in (False, True):
        results = {case: kit4.image(f"datamat_{case}.mat", absolute=absolute) for case in tanks.KIT4_OBJECTS}
        distances = [tanks.worst_distance(result, case) for case, result in results.items()]
        ripple = max(tanks.background_ripple(result, case) for case, result in results.items())
        rings = len(tanks.object_centres(kit4.image("datamat_3_6.mat", absolute=absolute), 2))
        yield (
            f"KIT4 {'without' if absolute else 'with'} a reference",
            f"the right objects in {np.isfinite(distances).sum()} of 8 frames, within {1e3 * max(distances):.0f} mm; "
            f"background within {100 * ripple:.1f} % rms; {rings} rings in 3_6",
            "15 mm; 3 rings",
        )
    series = {name: tanks.Instrument("kit4", data / "kit4", f"datamat_{name}_1.mat") for name in "68"}
    distances = [
        tanks.worst_distance(series[case[0]].image(f"datamat_{case}.mat"), case) for case in tanks.KIT4_IN_FOAM
    ]
    yield (
        "KIT4 with foam in the reference",
        f"the right objects in {np.isfinite(distances).sum()} of 5 frames, within {1e3 * max(distances):.0f} mm",
        "20 mm",
    )
    changes = []
    for seed, case in enumerate(tanks.KIT4_OBJECTS):
        frame, random = kit4.frames(f"datamat_{case}.mat"), np.random.default_rng(seed)
        clean, chosen = kit4.relative(frame), random.permutation(frame.size)[: frame.size // 50]
        frame.flat[chosen] = np.abs(frame).max() * random.uniform(-1, 1, len(chosen))
        changes.append(100 * np.mean(kit4.relative(frame).segmentation() != clean.segmentation()))
    yield (
        "KIT4 with 2 % of the values replaced at random",
        f"at most {max(changes):.2f} % of the pixels change class",
        "",
    )


def _chest(data):
    chest = tanks.Instrument("rpi-chest", data / "rpi_chest", "ACT2006r.txt")
    frames = chest.frames("ACT2000r.txt")
    for name, result in (("its setup", chest.absolute(frames)), ("the defaults", cem.reconstruct(chest.model, frames))):
        heart, right, left = tanks.organs(result)
        yield (
            f"Chest phantom, absolute, with {name}",
            f"heart {heart:.3f}, lungs {left:.3f} and {right:.3f} S/m",
            "0.60 to 0.90; 0.192 to 0.288",
        )


def _act5(data):
    act5 = tanks.Instrument("act5", data / "act5", "ACT5_05282021_100_saline_opt_gr.mat")
    for absolute in (False, True):
        result = act5.image("ACT5_05282021_100_1targ_opt_gr.mat", absolute=absolute)
        centre = tanks.object_centres(result, 2)[0]
        yield (
            f"ACT5 {'without' if absolute else 'with'} a reference",
            f"the sphere within {1e3 * np.linalg.norm(centre - tanks.ACT5_SPHERE):.0f} mm, "
            f"among {len(result.objects)} objects",
            "20 mm",
        )
    calm = cem.reconstruct(act5.model, act5.reference[-1], act5.reference[0])
    ripple = np.abs(tanks.nodal(calm)[1] / calm.background - 1).max()
    yield "ACT5, the last frame of water against the first", f"flat within {100 * ripple:.2f} %", "flat"


def images(data):
    for instrument in (_kit4, _chest, _act5):
        yield from instrument(data)
