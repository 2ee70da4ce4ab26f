import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from sealpop.montecarlo.readings import generator
from sealpop.montecarlo.variates import QuickGammas, log, standard_normal
from sealpop.smc.liu_west.filter import Ancestry
from sealpop.smc.liu_west.moves import Smoothing, safe_starts
from sealpop.smc.resampling import rejection_control, residual, systematic

shares = st.lists(st.sampled_from([0, 0, 1e-300, 0.1, 1, 3, 50]), min_size=1, max_size=30).filter(any)


@pytest.mark.parametrize("resample", [residual, systematic])
@given(weights=shares, size=st.integers(1, 200), seed=st.integers(0, 99))
def test_resampling_gives_the_whole_copies_and_never_a_zero_weight(resample, weights, size, seed):
    p = np.array(weights) / sum(weights)
    copies = np.bincount(resample(p, size, generator(seed)), minlength=len(p))
    assert copies.sum() == size and (copies >= np.floor(size * p - 1e-9)).all() and not copies[p == 0].any()


@pytest.mark.parametrize("resample", [residual, systematic])
def test_resampling_is_unbiased(resample):
    p, rng = np.array([0.02, 0.33, 0.0, 0.41, 0.24]), generator(0)
    copies = np.array([np.bincount(resample(p, 7, rng), minlength=5) for _ in range(5000)])
    assert (np.abs(copies.mean(axis=0) - 7 * p) <= 4.5 * copies.std(axis=0) / np.sqrt(5000)).all()


def test_the_noise_is_normal_into_the_tails_and_independent():
    edges, rng, size = np.linspace(-4.6, 4.6, 461), generator(0), 30_000_000
    counts = sum(np.histogram(standard_normal(rng, (size // 30,)), len(edges) - 1, (-4.6, 4.6))[0] for _ in range(30))
    inside = size * np.diff(stats.norm.cdf(edges))
    assert stats.chisquare([*counts, size - counts.sum()], [*inside, size - inside.sum()]).pvalue > 1e-4
    z = standard_normal(rng, (1_000_000,))
    # Neighbours come from neighbouring bits, and the two halves from the same radii.
    for one, other in ((z[1:], z[:-1]), np.split(z, 2), np.split(z * z, 2)):
        assert abs(np.corrcoef(one, other)[0, 1]) < 4.5 / np.sqrt(len(one))


@given(st.floats(1e-300, 1e300) | st.floats(0.5, 2))
def test_the_vector_logarithm_is_right_to_rounding(x):
    assert log(x) == pytest.approx(np.log(x), rel=1e-15, abs=0)


@pytest.mark.parametrize("shape", [0.5, 1, 1.6, 28.08])
def test_quick_gammas_and_betas_have_their_distributions(shape):
    rng = QuickGammas(generator(0).bit_generator)
    assert stats.kstest(rng.gamma(shape, 3.0, 300_000), stats.gamma(shape, 0, 3).cdf).pvalue > 1e-4
    assert stats.kstest(rng.beta(shape, 1.2, 100_000), stats.beta(shape, 1.2).cdf).pvalue > 1e-4


def test_rejection_control_keeps_each_expected_weight():
    weights, repeats = np.array([0.05, 0.5, 1, 4]), 50_000
    keep, log_weight = rejection_control(np.log(np.tile(weights, repeats)), 0.0, generator(0))
    found = np.bincount(keep % 4, np.exp(log_weight)) / repeats
    assert (np.abs(found - weights) <= 4.5 * np.sqrt((weights * (1 - weights)).clip(0) / repeats) + 1e-9).all()


@pytest.mark.parametrize(("jitter", "variance"), [("liu-west", 1.0), ("printed", 0.8**2 + 0.2**2)])
def test_liu_west_keeps_the_covariance_and_the_printed_kernel_shrinks_it(jitter, variance):
    rng, size = generator(0), 200_000
    before = rng.multivariate_normal([3, -1], [[1, 0.6], [0.6, 1]], size).T
    after = Smoothing.fitted(before, np.full(size, 1 / size), 0.8, jitter)(before, rng)
    assert np.abs(after.mean(axis=1) - before.mean(axis=1)).max() < 4.5 / np.sqrt(size)
    assert np.abs(np.cov(after) - variance * np.cov(before)).max() < 4.5 * np.sqrt(2 / size)
    assert np.corrcoef(before[0], after[0])[0, 1] < 0.98


@given(st.integers(0, 999), st.integers(1, 60))
def test_the_pruned_tree_gives_the_paths_that_copying_would(seed, size):
    rng = generator(seed)
    history = rng.random((1, 2, size))
    tree = Ancestry(history[0])
    for _ in range(15):
        parents = None if rng.random() < 0.3 else residual(rng.dirichlet(np.full(size, rng.choice([1, 40]))), size, rng)
        values = rng.random((2, size))
        history = np.concatenate([history if parents is None else history[..., parents], values[None]])
        tree.extend(values, parents)
        assert (tree.paths(np.arange(size)) == history).all()


@given(st.integers(0, 999), st.integers(1, 80), st.integers(1, 9))
def test_overwriting_blocks_in_the_safe_order_equals_copying(seed, size, block):
    rng = generator(seed)
    parents, values = residual(rng.dirichlet(np.full(size, rng.choice([0.1, 5]))), size, rng), np.arange(size)
    for start in safe_starts(parents, block):
        own = slice(start, start + block)
        values[own] = values[parents[own]]
    assert (values == parents).all()


def test_the_tree_forgets_dead_lines():
    rng, size = generator(0), 2000
    tree = Ancestry(rng.random(size))
    for _ in range(200):
        tree.extend(rng.random(size), np.sort(rng.integers(size, size=size)).astype(np.int32))
    assert tree.size < 15 * size


def test_the_kernel_takes_the_weighted_covariance_even_far_from_zero():
    rng = generator(1)
    x, weights = 1e6 + rng.normal(size=(3, 3)) @ rng.normal(size=(3, 1300)), rng.dirichlet(np.ones(1300))
    kernel = Smoothing.fitted(x, weights, 0.5, "printed")
    np.testing.assert_allclose(kernel.root @ kernel.root.T, 0.25 * np.cov(x, aweights=weights, bias=True), rtol=1e-7)
    np.testing.assert_allclose(kernel.offset[:, 0], 0.5 * x @ weights, rtol=1e-12)
