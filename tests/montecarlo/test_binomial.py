import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from sealpop.montecarlo import binomial
from sealpop.montecarlo.binomial import binomial_quantile, negative_binomial_quantile
from sealpop.montecarlo.readings import Random, generator

SIZES = [0, 1, 2, 7, 30, 200, 5_000, 10**5, 10**7]
CHANCES = [0, 1e-9, 1e-5, 0.01, 0.2, 0.5, 0.957, 1 - 1e-6, 1]


def assert_is_quantile(distribution, k, z):
    """P(X < k) < Φ(z) ≤ P(X ≤ k), checked in whichever tail is the smaller."""
    tail, slack = special.ndtr(-np.abs(z)), 1 + 1e-6
    lower = (distribution.cdf(k - 1) < tail * slack) & (tail <= distribution.cdf(k) * slack)
    upper = (distribution.sf(k) <= tail * slack) & (tail < distribution.sf(k - 1) * slack)
    assert np.where(z < 0, lower, upper).all()


@pytest.mark.parametrize("n", SIZES)
def test_is_scipys_quantile_out_to_the_far_tails(n):
    z = np.concatenate([np.linspace(-8.5, 8.5, 600), generator(n).standard_normal(1500)])
    for p in CHANCES:
        assert_is_quantile(stats.binom(n, p), binomial_quantile(n, p, z), z)


def test_is_scipys_quantile_for_mixed_sizes_and_chances():
    rng, size = generator(1), 300_000
    n, p = np.floor(10 ** rng.uniform(0, 7, size)), special.expit(rng.uniform(-12, 12, size))
    z = rng.normal(0, 2, size).clip(-8.5, 8.5)
    assert_is_quantile(stats.binom(n, p), binomial_quantile(n, p, z), z)


def test_the_quick_guess_is_right_whenever_it_is_certain():
    """Also just either side of where the quantile steps, where a bound that was too tight would show."""
    rng, size = generator(4), 100_000
    p = special.expit(rng.uniform(-7, 7, size))
    n = np.ceil(10 ** rng.uniform(0, 3, size) / (p * (1 - p)))
    sd = np.sqrt(n * p * (1 - p))
    k = np.clip(np.rint(n * p + sd * rng.uniform(-4.5, 4.5, size)), 0, n - 1)
    step = special.ndtri(stats.binom.cdf(k, n, p)).clip(-8, 8)
    for z, least in ((rng.standard_normal(size), 0.75), (step - 1e-6, 0), (step + 1e-6, 0)):
        guess, certain = binomial.quick_guess(n, p, z)
        assert certain.mean() >= least and (guess == binomial_quantile(n, p, z))[certain].all()


def test_the_expansion_stays_within_its_error_bound():
    rng, size = generator(2), 30_000
    p = np.where(rng.random(size) < 0.5, rng.random(size), special.expit(rng.uniform(-9, 9, size)))
    n = np.ceil(binomial.MIN_VARIANCE * 10 ** rng.uniform(0, 3, size) / (p * (1 - p)))
    sd = np.sqrt(n * p * (1 - p))
    k = np.clip(np.rint(n * p + sd * rng.uniform(-5, 5, size)), 1, n)
    below, above = stats.binom.cdf(k - 1, n, p), stats.binom.sf(k - 1, n, p)
    z = np.where(below < 0.5, special.ndtri(below), -special.ndtri(above))  # where the quantile steps to k
    value, bound = np.array([binomial.expansion(*case) for case in zip(n, p, z, strict=True)]).T
    used = np.abs(z) <= np.minimum(binomial.MAX_Z, 2 * sd)
    assert used.mean() > 0.8
    assert (np.abs(value - k) < 0.75 * bound)[used].all()


@pytest.mark.parametrize("route", ["compiled", "numpy"])
@pytest.mark.parametrize(("n", "p"), [(1, 0.3), (12, 0.9), (200, 0.957), (3000, 0.2), (10**7, 1e-6), (10**7, 0.5)])
def test_random_draws_have_the_binomial_distribution(route, n, p):
    size, exact = 400_000, stats.binom(n, p)
    draws = Random(generator(3), size, route).binomial(np.full(size, float(n)), p)
    edges = np.unique(exact.ppf(special.ndtr(np.linspace(-4, 4, 33))))
    edges = edges[edges < n]
    expected = size * np.diff(exact.cdf(edges), prepend=0, append=1)
    assert stats.chisquare(np.bincount(np.searchsorted(edges, draws), minlength=len(expected)), expected).pvalue > 1e-4


@pytest.mark.parametrize(("n", "p"), [(1, 0.6), (5, 0.05), (1300, 0.89), (10**6, 0.999), (40, 1.0)])
def test_negative_binomial_is_scipys_quantile(n, p):
    z = np.linspace(-7, 7, 400)
    assert_is_quantile(stats.nbinom(n, p), negative_binomial_quantile(n, p, z), z)


@pytest.mark.parametrize(("n", "p"), [(1, 1e-6), (3, 1e-9), (2000, 1e-8)])
def test_a_negative_binomial_of_rare_successes_is_right_to_the_order_of_their_chance(n, p):
    z = np.linspace(-5, 5, 41)
    assert stats.nbinom(n, p).cdf(negative_binomial_quantile(n, p, z)) == pytest.approx(stats.norm.cdf(z), abs=1e-5)
    assert not negative_binomial_quantile(0, p, z).any()


def test_absurd_noise_gives_a_negative_binomial_from_the_far_tail():
    low, high = negative_binomial_quantile(1300, 0.89, np.array([-1e4, 1e9]))
    assert low <= stats.nbinom(1300, 0.89).ppf(1e-15) and stats.nbinom(1300, 0.89).isf(1e-15) <= high < 400


@given(st.integers(0, 10**7), st.floats(0, 1))
def test_draws_are_whole_in_range_and_rise_with_the_noise(n, p):
    k = binomial_quantile(n, p, np.linspace(-12, 12, 97))
    assert (k == np.rint(k)).all() and k[0] >= 0 and k[-1] <= n and (np.diff(k) >= 0).all()


def test_impossible_arguments_give_nan():
    n, p = np.array([-1, 5, 5, np.nan, -100, np.inf]), np.array([0.5, 1.5, np.nan, 0.5, 2, 0.5])
    assert np.isnan(binomial_quantile(n, p, np.zeros(6))).all()


def test_arguments_broadcast_by_region_and_particle():
    n, z = np.full((2, 3, 4), 10.0), np.zeros((2, 3, 4))
    assert (binomial_quantile(n, np.array([0, 1, 0, 1.0]), z) == [0, 10, 0, 10]).all()
    assert (binomial_quantile(n, np.array([[0], [1], [0.0]]), z) == [[0], [10], [0]]).all()


def test_huge_numbers_far_out_are_right_to_rounding_and_need_no_long_sum():
    """Summing would take a hundred million terms for each."""
    n, z = np.geomspace(1e9, 1e15, 2000).round(), np.linspace(-8, 8, 2000)
    standardised = (binomial_quantile(n, 0.3, z) - 0.3 * n) / np.sqrt(0.21 * n)
    np.testing.assert_allclose(standardised, z + 0.4 * (z * z - 1) / (6 * np.sqrt(0.21 * n)), atol=1e-4)


@pytest.mark.parametrize("mean", [3.0, 500.0, 1e6])
def test_a_rare_outcome_of_vastly_many_trials_is_poisson(mean):
    z = np.array([-8.0, -5.5, 5.5, 7.0])
    wanted = np.where(z < 0, stats.poisson.ppf(stats.norm.cdf(z), mean), stats.poisson.isf(stats.norm.sf(z), mean))
    assert binomial_quantile(np.array(4e15), np.array(mean / 4e15), z) == pytest.approx(wanted, abs=1)
