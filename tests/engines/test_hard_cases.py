"""Small models on which a sampler can pass its checks while wrong, or stop on a harmless overflow."""

import numpy as np
import pytest
from support import assert_moments, assert_same_posterior

import sealpop
from sealpop import FitError, InputError
from sealpop.models import (
    NUMPY,
    Beta,
    BinomialCounts,
    Gamma,
    HalfNormal,
    LogNormal,
    Normal,
    NormalErrors,
    Observation,
    StudentErrors,
    Uniform,
    state_space,
)
from sealpop.smc.exact import fitting
from sealpop.smc.exact.fitting import Opinion


def fit(model, **options):
    return sealpop.fit(model, **{"workers": 1, "ess": 300} | options)


def assert_right(found, label, mean, sd, log_evidence):
    """The answers are those of test_small_models.py, to the digits given."""
    assert found.converged
    assert_moments(found.posterior, label, mean, sd)
    assert abs(found.log_evidence - log_evidence) < 4.5 * found.log_evidence_mcse + 0.005 < 0.3


def dying():
    return state_space(
        [9, 7, 4, 5, 2, 1, 0, 0, 1] + [0] * 9,
        priors={"growth": LogNormal(0, 0.3)},
        first=lambda p, draw: draw.poisson(20),
        step=lambda n, p, draw: draw.poisson(n * p.growth),
        errors=BinomialCounts(0.5),
    )


def mirrored():
    path = 5 + np.cumsum(0.2 + 0.3 * np.random.default_rng(5).normal(size=20))
    return state_space(
        abs(path) + 0.2 * np.random.default_rng(6).normal(size=20),
        priors={"drift": Normal(0, 0.5)},
        first=lambda p, draw: draw.normal(1, 5),
        step=lambda x, p, draw: draw.normal(x + p.drift, 0.3),
        observe=lambda x, p: p.xp.abs(x),
        errors=NormalErrors(0.2),
    )


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (1, 2, 3))])
def test_a_population_that_dies_out(seed):
    assert_right(fit(dying(), ess=200, seed=seed), "growth", 0.747, 0.105, -17.26)


@pytest.mark.parametrize("engine", ["exact", pytest.param("limit", marks=pytest.mark.slow)])
def test_a_path_and_its_mirror_image(engine):
    options = {"discount": 1} if engine == "limit" else {}
    assert_right(fit(mirrored(), engine=engine, **options), "drift", 0.031, 0.169, -15.03)


def test_without_a_second_opinion_the_mirror_image_is_lost(monkeypatch):
    monkeypatch.setattr(fitting, "second_opinion", lambda *_: Opinion())
    found = fit(mirrored())
    assert found.converged and found.posterior.sd(found.posterior["drift"]) < 0.1


def test_a_fit_that_cannot_mend_what_it_missed_fails_and_says_why(monkeypatch):
    monkeypatch.setattr(fitting, "ATTEMPTS", 1)
    found = fit(mirrored())
    assert not found.errors_hold and "missed part of the posterior" in found.problems[-1]


NOISE = 0.3 * np.random.default_rng(0).normal(size=30)


@pytest.mark.parametrize("engine", ["exact", "nuts"])
def test_a_sum_of_comparisons_means_what_it_does_in_numpy(engine):
    def step(x, p, draw):
        z = draw.normal(0, 0.1)
        return p.b * ((z > -5) + (z > -6)) + z

    model = state_space(
        1 + NOISE, priors={"b": Normal(0, 2)}, first=lambda p, d: d.normal(1, 0.1), step=step, errors=NormalErrors(0.3)
    )
    precision = 29 / 0.1 + 1 / 4
    assert_moments(fit(model, engine=engine).posterior, "b", (1 + NOISE[1:]).sum() / 0.1 / precision, precision**-0.5)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_nan_in_an_untaken_branch_does_not_reach_the_gradient():
    model = state_space(
        NOISE,
        priors={"b": Normal(0, 2)},
        first=lambda p, draw: draw.normal(0, 1),
        step=lambda x, p, draw: draw.normal(p.b * p.xp.where(x > 0, p.xp.sqrt(x), x), 0.3),
        errors=NormalErrors(0.3),
    )
    assert_same_posterior(fit(model, engine="nuts").posterior, fit(model).posterior, ["b"])


WALK = np.cumsum(NOISE / 15) + 0.02 * np.random.default_rng(1).normal(size=30)


@pytest.mark.parametrize("engine", ["exact", "liu-west", pytest.param("nuts", marks=pytest.mark.slow)])
def test_states_keep_their_precision_at_any_offset(engine):
    options = {"ess": None, "particles": 4000, "runs": 8, "discount": 1} if engine == "liu-west" else {}
    near, far = (fit("local-level", data=WALK + x, engine=engine, **options).posterior for x in (0, 6_234_567.2))
    assert_moments(far, "state_30", near.mean(near["state_30"]) + 6_234_567.2, near.sd(near["state_30"]), errors=6.5)


@pytest.mark.slow
def test_abc_says_when_single_precision_loses_the_data():
    found = sealpop.fit("local-level", data=WALK + 6_234_567.2, engine="abc", particles=100, runs=3)
    assert "single precision" in found.problems[0]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_stochastic_volatility_with_its_usual_prior(seed):
    rng, returns = np.random.default_rng(1), []
    h = -1 + 0.25 / np.sqrt(1 - 0.95**2) * rng.normal()
    for _ in range(200):
        returns.append(np.exp(h / 2) * rng.normal())
        h = -1 + 0.95 * (h + 1) + 0.25 * rng.normal()
    model = state_space(
        returns,
        priors={"mu": Normal(0, 2), "phi": Beta(20, 1.5, -1, 1), "sigma": HalfNormal(0.5)},
        first=lambda p, draw: draw.normal(p.mu, p.sigma / p.xp.sqrt(1 - p.phi**2)),
        step=lambda h, p, draw: draw.normal(p.mu + p.phi * (h - p.mu), p.sigma),
        errors=NormalErrors(lambda h, p: p.xp.exp(h / 2), centre=0),
    )
    found = fit(model, seed=seed, workers=None)
    assert found.converged and abs(found.log_evidence + 113.635) < 4.5 * found.log_evidence_mcse
    for label, mean in {"phi": 0.908, "sigma": 0.322}.items():
        assert abs(found.posterior.mean(found.posterior[label]) - mean) < 4.5 * found.posterior.mcse(
            found.posterior[label]
        )


class Waiting(Observation):
    """Exponential errors."""

    support = "positive"

    def sd(self, true, params, se, xp=NUMPY):
        return true

    def log_density(self, count, true, params, se, xp=NUMPY):
        return -xp.log(true) - count / true

    def sample(self, true, params, se, rng):
        return rng.exponential(true)


def overflowing(limit):
    return state_space(
        [12, 30, 9, 41, 25, 70, 33, 95, 2, 40, 18, 66],
        priors={"s": Gamma(2, 10), "w": Gamma(2, 10)},
        first=lambda p, draw: (draw.normal(0, 10), draw.normal(0, 10)),
        step=lambda x, p, draw: (draw.normal(x[0] + x[1], p.s), draw.normal(x[1], p.w)),
        observe=lambda x, p: p.xp.exp(p.xp.maximum(p.xp.minimum(x[0], limit), -limit)),
        errors=Waiting(),
    )


@pytest.mark.slow
def test_a_draw_that_overflows_weighs_nothing():
    assert_same_posterior(fit(overflowing(1e300)).posterior, fit(overflowing(100)).posterior, ["s", "w"])


def test_the_filter_goes_on_past_particles_that_overflow():
    found = fit(overflowing(1e300), engine="liu-west", ess=None, particles=2000, runs=2)
    assert np.isfinite(found.log_evidence)


@pytest.mark.parametrize("engine", ["exact", "liu-west"])
def test_a_nan_where_the_posterior_has_mass_is_refused_with_its_cause(engine):
    model = state_space(
        [21, 19, 22, 20, 21, 20],
        priors={"kept": Uniform(0.7, 1.3)},
        first=20,
        step=lambda n, p, draw: draw.binomial(n, p.kept),
        errors=NormalErrors(1.0),
    )
    with pytest.raises(FitError, match=r"because a binomial's probability is 1\.\d"):
        fit(model, engine=engine, **{"ess": None, "particles": 2000} if engine == "liu-west" else {})


def test_errors_with_no_spread_are_named_as_the_cause():
    model = state_space(
        [0.2, 0.7, 0.5, 1.3, 1.1],
        priors={"s": HalfNormal(1), "tau": 0},
        first=lambda p, draw: draw.normal(0, 1),
        step=lambda x, p, draw: draw.normal(x, p.s),
        errors=StudentErrors("tau"),
    )
    with pytest.raises(InputError, match=r"SD is not above zero.*tau"):
        sealpop.likelihood(model, parameters={"s": 0.5})
    with pytest.raises(FitError, match=r"SD is not above zero.*tau"):
        fit(model)
