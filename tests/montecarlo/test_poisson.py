import numpy as np
from scipy import special, stats

from sealpop.montecarlo.variates import poisson_quantile


def test_every_draw_is_scipys_quantile_far_into_both_tails():
    rng = np.random.default_rng(0)
    mean, z = 10 ** rng.uniform(-9, 5, 30_000), rng.uniform(-7, 7, 30_000)
    k, tail = poisson_quantile(mean, z), special.ndtr(-np.abs(z))
    lower = (stats.poisson.cdf(k, mean) >= tail) & (stats.poisson.cdf(k - 1, mean) < tail)
    upper = (stats.poisson.sf(k, mean) <= tail) & (stats.poisson.sf(k - 1, mean) > tail)
    assert np.where(z < 0, lower, upper).all()


def test_no_mean_gives_nothing_and_an_impossible_one_gives_nan():
    found = poisson_quantile(np.array([0, 1e-300, 1e20, -1, np.nan, np.inf]), np.full(6, 8.0))
    np.testing.assert_allclose(found, [0, 0, 1e20 + 8e10, np.nan, np.nan, np.nan], rtol=1e-15)
