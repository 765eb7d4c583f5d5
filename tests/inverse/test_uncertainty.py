import numpy as np

from accuracy.coverage import covered_shares


def test_intervals_cover_draws_from_the_prior():
    assert 0.90 < np.mean(list(covered_shares(8))) < 0.99
