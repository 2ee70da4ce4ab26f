"""The coordinates of the exact engine's proposal change how it samples, and never what."""

import numpy as np
import pytest

import sealpop
from sealpop.montecarlo.readings import generator
from sealpop.smc.mixture import Mixture, Space


def test_a_warped_mixture_from_an_older_checkpoint_keeps_its_place_and_size():
    saved = {"shares": [0.9], "means": [[0.5, 0.0]], "roots": [np.eye(2)], "freedoms": [12.0]}
    saved["warp"] = [[10.0, -3.0], [2.0, 0.1], [1.3, 0.7]]
    mixture = Mixture.restored({name: np.array(values) for name, values in saved.items()})
    assert mixture.means.tolist() == [[11.0, -3.0]] and mixture.roots.tolist() == [[[2.0, 0.0], [0.0, 0.1]]]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["edds", "eddf", "atlantic"])
def test_a_mixture_in_sheared_coordinates_reweights_to_the_prior(name):
    model, rng, size = sealpop.load_model(name), np.random.default_rng(1), 200_000
    space = Space(model, starts=(0,))
    mixture = Mixture.fitted(space.sample_prior(rng, 5000), np.full(5000, 1 / 5000), rng)
    u = mixture.sample(space, size, rng)
    point, log_prior = space.to_point(u)
    weights = np.nan_to_num(np.exp(log_prior - mixture.log_density(u, log_prior)))
    assert abs(weights.mean() - 1) < 4.5 * weights.std() / np.sqrt(size) < 0.02

    direct = model.priors.sample(rng, size)
    for share in (0.1, 0.5, 0.9):
        below = weights * (point[:-1] < np.quantile(direct, share, axis=1)[:, None])
        error = np.sqrt((below.var(axis=1) + share * (1 - share)) / size)
        assert np.abs((below.mean(axis=1) - share) / error).max() < 4.5


@pytest.mark.parametrize("copies", [1, 30])
def test_a_mixture_fitted_to_one_point_still_covers_the_prior(copies):
    """A fit whose weights have collapsed must end with its warning, and not with an error in its second opinion."""
    space, rng = Space(sealpop.load_model("ricker")), generator(0)
    u = space.sample_prior(rng, 30)
    u[:, :copies] = u[:, :1]
    mixture = Mixture.fitted(u, (np.arange(30) < copies) / copies, rng).defensive()
    drawn = mixture.sample(space, 20_000, rng)
    log_prior = space.to_point(drawn)[1]
    ratio = np.exp(log_prior - mixture.log_density(drawn, log_prior))
    assert abs(ratio.mean() - 1) < 4 * ratio.std() / np.sqrt(len(ratio)) < 0.1
