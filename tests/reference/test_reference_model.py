"""The reference model against the one that the engines run."""

import numpy as np
import pytest
from scipy import stats

import sealpop
from sealpop.models.draws import Expected
from sealpop.montecarlo.readings import Random
from sealpop.reference import model as reference

FIRST_COUNTS = reference.COUNTS.to_numpy()[0]


@pytest.fixture(scope="module")
def british():
    return sealpop.load_model()


def particles(british, size, rng):
    theta = british.priors.sample(rng, size)
    return theta, british.params(theta), reference.first_state(FIRST_COUNTS, theta, rng)


def assert_same_distribution(ours, theirs):
    """Of each age in each region, and of their sums, which would show a wrong correlation."""
    ours, theirs = (np.concatenate([n, np.cumsum(n, axis=0)]) for n in (ours, np.array(theirs)))
    assert stats.ks_2samp(ours, theirs, axis=-1, method="asymp").pvalue.min() > 1e-5


def test_the_counts_and_priors_are_the_presets(british):
    counts, priors = reference.COUNTS, reference.priors(reference.COUNTS)
    assert (tuple(counts), list(counts.index)) == (british.counts.regions, list(british.counts.years))
    np.testing.assert_array_equal(counts, british.counts.values)
    assert list(priors) == british.priors.labels
    theta = np.array([prior.rvs(200, np.random.default_rng(k)) for k, prior in enumerate(priors.values())])
    density = sum(prior.logpdf(row) for prior, row in zip(priors.values(), theta, strict=True))
    truncated = np.where(reference.crowding(theta) > 0, density - np.log(british.priors.mass), -np.inf)
    np.testing.assert_allclose(truncated, british.priors.log_density(theta))


def test_the_expected_path_and_its_likelihood_are_the_engines(british):
    theta, params, n = particles(british, 50, np.random.default_rng(1))
    state, path = list(n), [british.track(list(n))]
    for t, counts in enumerate(reference.COUNTS.to_numpy()[1:], 1):
        n, state = reference.next_state(n, theta, np.multiply), british.next_state(state, params, Expected(), t)
        np.testing.assert_allclose(n, state, rtol=1e-6, atol=1e-6)
        expected = british.log_likelihood(t, n[0], params).sum(axis=0)
        np.testing.assert_allclose(reference.log_likelihood(counts, n, theta), expected)
        path.append(british.track(list(n)))
    females = np.array(path)[reference.SURVEY_YEAR - 1984, 1].sum(axis=0)
    expected = british.log_survey(np.array(path), params)
    assert np.isfinite(expected).any()
    np.testing.assert_allclose(reference.SURVEY.logpdf(reference.adults(females, theta)), expected)


def test_the_random_draws_are_the_engines(british):
    rng, size = np.random.default_rng(2), 10_000
    # One column of parameters, so that the prior's spread does not hide the draws' own.
    theta = np.tile([[0.93], [0.5], [0.8], [4], [30], [1.7], [2000], [1500], [9000], [9000]], size)
    params, draw = british.params(theta), Random(rng, size, "numpy")
    n = reference.first_state(FIRST_COUNTS, theta, rng)
    assert_same_distribution(n, british.first_state(params, draw))
    n = np.tile(n[..., :1], size)
    assert_same_distribution(reference.next_state(n, theta, rng.binomial), british.next_state(list(n), params, draw, 1))
