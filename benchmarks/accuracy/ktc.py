"""The challenge's score at its seven levels, on the training targets and on simulated ones."""

import numpy as np
import scipy.io

from accuracy.ktc_targets import Simulator, at_level, random_target, score
from accuracy.tanks import Instrument

LEVELS = range(1, 8)
# The defaults were chosen on the training targets and the seeds 0 to 62.
HELD_OUT = range(100, 142)


def _row(work, table, target):
    by_level = ", ".join(f"{np.mean(level):.2f}" for level in table)
    return work, f"mean {np.mean(table):.3f}; by level {by_level}; worst image {np.min(table):.2f}", target


def scores(data):
    ktc = Instrument("ktc2023", data / "ktc2023", "ref.mat")

    def scored(frame, truth, level):
        return score(ktc.relative(at_level(frame, ktc.model.protocol, level)).segmentation(), truth)

    frames = [ktc.frames(f"data{k}.mat")[0] for k in (1, 2, 3, 4)]
    truths = [scipy.io.loadmat(ktc.folder / f"true{k}.mat")["truth"] for k in (1, 2, 3, 4)]
    table = [[scored(*target, level) for target in zip(frames, truths, strict=True)] for level in LEVELS]
    yield _row("KTC2023, four training targets at each level", table, "0.80")

    results = [ktc.relative(frame) for frame in frames]
    simulator, table = Simulator(ktc.model.protocol, results[0].background), [[] for _ in LEVELS]
    for seed in HELD_OUT:
        labels, real = random_target(seed), results[seed // 4 % 4]
        frame = simulator.frame(labels, ktc.reference[0], real.data - real.fit, seed)
        table[seed % 7].append(scored(frame, labels, 1 + seed % 7))
    yield _row(f"KTC2023, {len(HELD_OUT)} held-out simulated targets, six at each level", table, "0.67")
