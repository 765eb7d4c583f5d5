"""The challenge's score at its seven levels, on the training targets and on simulated ones."""

import numpy as np
import scipy.io

import cem_fenicsx as cem
from accuracy.ktc_targets import at_level, counts, labels_of, random_target, score, simulated_frame
from accuracy.tanks import Instrument

LEVELS = range(1, 8)
# The defaults were chosen on the training targets and the seeds 10 to 39. See docs/accuracy.md for one exception.
HELD_OUT = range(100, 121)


def scores(data):
    ktc = Instrument("ktc2023", data / "ktc2023", "ref.mat")
    protocol, frames = ktc.model.protocol, [ktc.frames(f"data{k}.mat")[0] for k in (1, 2, 3, 4)]
    truths = [scipy.io.loadmat(ktc.folder / f"true{k}.mat")["truth"] for k in (1, 2, 3, 4)]
    training = [(*target, level) for level in LEVELS for target in zip(frames, truths, strict=True)]
    results, simulated = [ktc.relative(frame) for frame in frames], []
    for seed in HELD_OUT:
        objects, real = random_target(seed), results[seed // 4 % 4]
        frame = simulated_frame(objects, protocol, real.background, ktc.reference[0], real.data - real.fit, seed)
        simulated.append((frame, labels_of(objects), 1 + seed % 7))

    pixels = cem.Reconstructor(ktc.model, ktc.reference, prior=cem.FewObjects())
    for work, cases in (("four training targets at each level", training), ("held-out simulated targets", simulated)):
        for name, image in (("the default", ktc.relative), ("few objects", pixels)):
            found = [(image(at_level(frame, protocol, level)).segmentation(), truth) for frame, truth, level in cases]
            values, right = [score(*pair) for pair in found], sum(counts(a) == counts(b) for a, b in found)
            yield (
                f"KTC2023, {work}, {name}",
                f"mean {np.mean(values):.3f}; worst {min(values):.2f}; the right objects in {right} of {len(cases)}",
                "",
            )
