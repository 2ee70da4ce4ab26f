"""The coordinates of the exact engine's proposal change how it samples, and never what."""

import numpy as np
import pytest
from scipy import stats

import sealpop
from sealpop.montecarlo.readings import generator
from sealpop.smc.mixture import POWERS, Mixture, Space, Warp


@pytest.mark.parametrize("seed", range(5))
def test_a_warp_is_scipys_transform_and_has_an_inverse_and_the_stated_slope(seed):
    rng = np.random.default_rng(seed)
    warp = Warp(np.stack([rng.normal(0, 3, 6), rng.lognormal(0, 1, 6), rng.choice(POWERS, 6)]))
    u = rng.normal(0, 10, (6, 200))
    v, log_jacobian = warp.forward(u)
    for row, found, (centre, scale, power) in zip(u, v, warp.settings.T, strict=True):
        assert found == pytest.approx(stats.yeojohnson((row - centre) / scale, power))
    assert warp.inverse(v) == pytest.approx(u)
    slope = (warp.forward(u + 1e-5)[0] - warp.forward(u - 1e-5)[0]) / 2e-5
    assert np.exp(log_jacobian) == pytest.approx(slope.prod(axis=0), rel=1e-5)


def test_a_fitted_warp_takes_out_skew_of_either_sign():
    u = np.random.default_rng(0).gamma(8, size=(2, 20_000)) * [[1], [-1]]
    v, _ = Warp.fitted(u, np.full(20_000, 1 / 20_000)).forward(u)
    assert np.abs(stats.skew(u, axis=1)).min() > 0.6
    assert np.abs(stats.skew(v, axis=1)).max() < 0.15


@pytest.mark.parametrize("name", ["edds", "eddf", "atlantic"])
def test_a_warped_mixture_in_sheared_coordinates_reweights_to_the_prior(name):
    model, rng, size = sealpop.load_model(name), np.random.default_rng(1), 200_000
    space = Space(model, starts=(0,))
    mixture = Mixture.fitted(space.sample_prior(rng, 5000), np.full(5000, 1 / 5000), rng, skewed=True)
    assert np.ptp(mixture.warp[2]) > 0.2
    u = mixture.sample(space, size, rng)
    point, log_prior = space.to_point(u)
    weights = np.nan_to_num(np.exp(log_prior - mixture.log_density(u, log_prior)))
    assert abs(weights.mean() - 1) < 4.5 * weights.std() / np.sqrt(size) < 0.02

    direct = model.priors.sample(rng, size)
    for share in (0.1, 0.5, 0.9):
        below = weights * (point[:-1] < np.quantile(direct, share, axis=1)[:, None])
        error = np.sqrt((below.var(axis=1) + share * (1 - share)) / size)
        assert np.abs((below.mean(axis=1) - share) / error).max() < 4.5


@pytest.mark.parametrize("skewed", [False, True])
@pytest.mark.parametrize("copies", [1, 30])
def test_a_mixture_fitted_to_one_point_still_covers_the_prior(copies, skewed):
    """A fit whose weights have collapsed must end with its warning, and not with an error in its second opinion."""
    space, rng = Space(sealpop.load_model("ricker")), generator(0)
    u = space.sample_prior(rng, 30)
    u[:, :copies] = u[:, :1]
    mixture = Mixture.fitted(u, (np.arange(30) < copies) / copies, rng, skewed).defensive()
    drawn = mixture.sample(space, 20_000, rng)
    log_prior = space.to_point(drawn)[1]
    ratio = np.exp(log_prior - mixture.log_density(drawn, log_prior))
    assert abs(ratio.mean() - 1) < 4 * ratio.std() / np.sqrt(len(ratio)) < 0.1
