import numpy as np

from rpo.io.catalogue.census import take_census


def test_the_census_recovers_a_known_population():
    counts = np.random.default_rng(0).poisson(1.2, 5000)
    [entry] = take_census(np.full((counts > 0).sum(), 0.5), counts[counts > 0], 1)
    assert abs(entry.unseen - (counts == 0).sum()) < 3 * entry.error < 400
