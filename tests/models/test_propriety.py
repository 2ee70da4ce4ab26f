"""Data that a model fits exactly: refused just where the posterior has infinite mass at zero noise."""

import numpy as np
import pytest

import sealpop
from sealpop.models import Gamma, HalfNormal, LogNormalErrors, Normal, NormalErrors, Uniform, state_space
from sealpop.models.propriety import require_proper

NOISY = [4.1, 4.4, 4.2, 4.7, 4.3, 4.9, 4.6, 4.5]


def preset(name, data, **priors):
    return sealpop.load_model(name, data=np.transpose(data)).with_priors(**priors)


def trend(data, **priors):
    """Its noise is written as a variance times a standard draw."""
    return state_space(
        data,
        priors={"slope": Normal(0, 1), "variance": Uniform(0, 1), "tau": HalfNormal(1)} | priors,
        first=lambda p, draw: draw.normal(0, 10),
        step=lambda x, p, draw: x + p.slope + p.xp.sqrt(p.variance) * draw.normal(0, 1),
        errors=NormalErrors("tau"),
    )


def growth(data):
    return state_space(
        data,
        priors={"rate": Gamma(2, 1), "sigma": HalfNormal(1), "tau": HalfNormal(1)},
        first=lambda p, draw: draw.lognormal(0, 2),
        step=lambda n, p, draw: p.rate * n * draw.lognormal(-(p.sigma**2) / 2, p.sigma),
        errors=LogNormalErrors("tau"),
    )


def apart(data):
    model = preset("local-level", data)
    return model.with_priors(sigma=(HalfNormal(1),) * 2, tau=(HalfNormal(1),) * 2)


@pytest.mark.parametrize(
    "make",
    [
        lambda: preset("local-level", [4, 4, 4]),
        lambda: preset("local-level", [0, 0, np.nan, 0, 0]),
        lambda: preset("local-level", [4] * 8, sigma=0),
        lambda: preset("local-level", [[4] * 5, [7] * 5]),
        lambda: preset("gompertz", [120] * 8),
        lambda: preset("gompertz", 100 * np.exp(-2 * 0.7 ** np.arange(9))),
        lambda: trend(3 + 0.5 * np.arange(5)),
        lambda: growth(3 * 2.0 ** np.arange(8)),
        lambda: apart([NOISY, [4] * 8]),
    ],
)
def test_an_exact_fit_is_refused(make):
    with pytest.raises(sealpop.InputError, match=r"tau.* to zero, and the posterior is improper"):
        require_proper(make())


@pytest.mark.parametrize(
    "make",
    [
        lambda: preset("local-level", [4, 4]),
        lambda: preset("local-level", [4, 4, 4, 4, 4, 4, 4.001]),
        lambda: preset("local-level", 1e9 + 0.01 * np.array(NOISY)),
        lambda: preset("local-level", [4] * 8, tau=0.3),
        lambda: preset("local-level", [4] * 8, sigma=0.3),
        lambda: preset("local-level", [4] * 8, tau=Uniform(0.1, 1)),
        lambda: preset("local-level", [4] * 8, tau=Gamma(7, 1)),
        lambda: preset("local-level", [NOISY, [4] * 8]),
        lambda: preset("ricker", [4] * 8),
        lambda: trend(3 + 0.5 * np.arange(4)),
        lambda: growth(NOISY),
        lambda: sealpop.load_model(pups=sealpop.Counts(2000, ["Skerry"], np.full(8, 500.0))),
    ],
)
def test_a_proper_posterior_is_not(make):
    require_proper(make())


def test_only_a_fit_needs_a_posterior(tmp_path):
    with pytest.raises(sealpop.InputError, match="improper"):
        sealpop.fit("local-level", data=[4] * 8, out=tmp_path / "fit")
    assert not (tmp_path / "fit").exists()
    assert np.ptp(sealpop.simulate("local-level", data=[4] * 8).model.counts.values) > 0
