import numpy as np

from sealpop.engines.abc.features import Linear, Network


def test_a_network_learns_a_curved_mean_and_a_changing_spread():
    rng = np.random.default_rng(0)
    x = rng.uniform(-2, 2, (20_000, 2))
    mean, sd = np.sin(2 * x[:, :1]), 0.2 * np.exp(x[:, 1:] / 2)
    network = Network.untrained(2, 32, 1, rng).trained(x, rng.normal(mean, sd), 1500, rng)
    found_mean, found_sd = network(x)
    assert np.sqrt(np.mean(np.square((found_mean - mean) / sd))) < 0.2
    assert np.sqrt(np.mean(np.square(np.log(found_sd / sd)))) < 0.1


def test_a_linear_fit_is_least_squares_even_with_constant_and_repeated_columns():
    rng = np.random.default_rng(1)
    x, y = rng.normal(size=(200, 3)) * [1, 100, 0.1], rng.normal(size=(200, 2))
    design = np.column_stack([x, x[:, 0], np.ones(200)])
    assert np.allclose(Linear.fitted(design, y)(design), design @ np.linalg.lstsq(design, y)[0], atol=1e-4)


def test_whitening_gives_uncorrelated_columns_of_unit_spread():
    rng = np.random.default_rng(2)
    x = rng.normal(size=(500, 4)) @ rng.normal(size=(4, 4))
    for leading, size in ((None, 4), (2, 2)):
        assert np.allclose(np.cov(Linear.whitening(x, leading)(x).T, bias=True), np.eye(size), atol=0.01)
