"""The error of the data: given by the user or estimated, plus the error of the model."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import sparse

from cem_fenicsx.inverse.redundancy import channel_covariance, check_redundancy
from cem_fenicsx.inverse.robust import ratio, typical
from cem_fenicsx.parallel import Array

TUNE = dict(
    signal=1e-3, floor=3e-4, change=0.01, chfloor=0.01, absolute=0.01, shrink=0.02, refcov=0.0, sizes=1.0
)


@dataclass(frozen=True, kw_only=True)
class Noise:
    absolute: float | np.ndarray | None = None
    relative: float | None = None
    covariance: np.ndarray | None = None
    model_error: float = 1.0
    loss: Literal["huber", "squares", "absolute"] = "huber"


@dataclass(frozen=True, eq=False)
class Whitening:
    used: np.ndarray
    matrix: sparse.csr_array | Array


def whitening(noise, protocol, data, baseline, calibrated, offset) -> Whitening:
    t = TUNE
    baseline = baseline * ratio(data, baseline)
    used = np.isfinite(data + baseline)
    size = typical(baseline[used])
    change = data - baseline
    found = check_redundancy(protocol, change, np.hypot(t["sizes"] * size, baseline))
    used &= ~found.outliers
    errors = np.where(used, found.errors, np.nan)
    channels = channel_covariance(errors)
    channels += t["shrink"] * np.diag(channels.diagonal())
    if calibrated:
        channels += t["refcov"] ** 2 * channel_covariance(np.where(used, offset, np.nan))
        variance = (
            (t["signal"] * baseline) ** 2
            + (t["floor"] * size) ** 2
            + (t["change"] * change) ** 2
            + (t["chfloor"] * typical(change[used])) ** 2
        )
    else:
        variance = t["absolute"] ** 2 * (data**2 + (0.1 * size) ** 2)
    blocks = []
    for row, kept in zip(variance, used, strict=True):
        if kept.any():
            values, vectors = np.linalg.eigh(channels[np.ix_(kept, kept)] + np.diag(row[kept]))
            blocks.append(vectors / np.sqrt(values) @ vectors.T)
    return Whitening(used, sparse.csr_array(sparse.block_diag(blocks)))
