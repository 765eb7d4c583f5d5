import numpy as np
import pytest

import cem_fenicsx as cem
from cem_fenicsx.instrument.frames import Frame


@pytest.mark.parametrize("spoilt", [0, 3])
def test_relative_noise_on_values_that_span_decades_makes_no_gross_errors(spoilt):
    protocol, random = cem.named_protocol("one-at-a-time", 32, drive="voltage"), np.random.default_rng(0)
    coupling = np.exp(-0.4 * np.abs(np.subtract.outer(np.arange(32), np.arange(32))))
    clean = protocol.measure(np.diag(coupling.sum(axis=1)) - coupling)
    data = clean * random.normal(1, 0.005, clean.shape)
    data[np.arange(spoilt) * 7, np.arange(spoilt) * 7 + 3] *= 3
    whitening = cem.Noise(model_error=0.0).whitening(protocol, Frame.of(data, protocol, "data"), None, clean)
    assert spoilt <= whitening.outliers <= 4 * spoilt + 10
    assert not whitening.used[np.arange(spoilt) * 7, np.arange(spoilt) * 7 + 3].any()
    assert 0.4 < np.std(whitening.matrix @ (data - clean)[whitening.used]) < 2.5
