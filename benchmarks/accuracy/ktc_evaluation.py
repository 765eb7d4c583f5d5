"""The score on the evaluation set of the Kuopio Tomography Challenge 2023, from its public download.

The folder `data/ktc2023` must hold `evaluation_datasets/level<l>/{ref,data1,data2,data3}.mat` and
`GroundTruths/level_<l>/<k>_true.mat`, from doi 10.5281/zenodo.10986692.
"""

import scipy.io

from accuracy.ktc_targets import at_level, score
from accuracy.tanks import Instrument


def level_scores(folder, level):
    """The scores of one level's three images, under the default settings."""
    ktc = Instrument("ktc2023", folder / f"evaluation_datasets/level{level}", "ref.mat")
    for k in (1, 2, 3):
        image = ktc.relative(at_level(ktc.frames(f"data{k}.mat")[0], ktc.model.protocol, level))
        yield score(
            image.segmentation(), scipy.io.loadmat(folder / f"GroundTruths/level_{level}/{k}_true.mat")["truth"]
        )


def scores(data):
    folder, total = data / "ktc2023", 0.0
    if not (folder / "evaluation_datasets").is_dir():
        yield "KTC2023's evaluation set", "not run: it needs data/ktc2023/evaluation_datasets and GroundTruths", ""
        return
    for level in range(1, 8):
        found = list(level_scores(folder, level))
        total += sum(found)
        yield f"KTC2023's evaluation set, level {level}", ", ".join(f"{value:.3f}" for value in found), ""
    yield "KTC2023's evaluation set", f"{total:.2f} of 21", "the winner's 15.24"
