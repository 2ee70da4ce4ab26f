"""The usual draws, observations, priors and covariates, against SciPy."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import seal_model

import sealpop
from sealpop import InputError, models
from sealpop.models import Beta, Gamma, HalfNormal, Normal, Parameter, Uniform
from sealpop.models.draws import Draws, Expected, Relaxed
from sealpop.montecarlo.readings import Quantiles, Random, generator

SIZE = 20_000
# By Dvoretzky, Kiefer and Wolfowitz, a right sampler's distribution function strays this far once in 100,000.
STRAY = np.sqrt(np.log(2e5) / (2 * SIZE))
DRAWS = [
    ("poisson", (0.7,), stats.poisson(0.7)),
    ("poisson", (340.0,), stats.poisson(340)),
    ("gamma", (0.3, 2.0), stats.gamma(0.3, scale=2)),
    ("gamma", (9.0, 0.5), stats.gamma(9, scale=0.5)),
    ("lognormal", (1.0, 0.6), stats.lognorm(0.6, scale=np.e)),
    ("negative_binomial", (0.6, 0.2), stats.nbinom(0.6, 0.2)),
    ("binomial", (12, 0.3), stats.binom(12, 0.3)),
]


def stray(values, law):
    points = law.ppf(np.linspace(0.01, 0.99, 99))
    return np.abs((values[:, None] <= points).mean(axis=0) - law.cdf(points)).max()


@pytest.mark.parametrize(("name", "arguments", "law"), DRAWS)
def test_a_draw_has_its_distribution_in_every_reading(name, arguments, law):
    noise = generator(1).standard_normal((1, SIZE))
    for reading in (Random(generator(2), SIZE), Random(generator(3), SIZE, "numpy")):
        assert stray(getattr(reading, name)(*arguments), law) < STRAY
    assert getattr(Quantiles(noise), name)(*arguments) == pytest.approx(law.ppf(stats.norm.cdf(noise[0])))
    assert getattr(Expected(), name)(*arguments) == pytest.approx(law.mean())
    if law.mean() > 3 or name == "gamma":
        relaxed = getattr(Relaxed(noise), name)(*arguments)
        assert (relaxed.mean(), relaxed.std()) == pytest.approx((law.mean(), law.std()), rel=0.06)


def test_a_reading_with_only_the_first_four_draws_gets_the_rest():
    class Old(Draws):
        binomial = negative_binomial = scattered = None

        def normal(self, mean, sd):
            return generator(4).normal(mean, sd, SIZE)

    for name, arguments, law in DRAWS[:5]:
        assert stray(getattr(Old(), name)(*arguments), law) < STRAY


OBSERVATIONS = [
    (models.NormalErrors("s"), -3.0, stats.norm(-3, 0.4)),
    (models.NormalErrors(lambda true, p: p.s * true, centre=0), 5.0, stats.norm(0, 2)),
    (models.StudentErrors("s", df=3), -3.0, stats.t(3, -3, 0.4)),
    (models.LogNormalErrors("s"), 30.0, stats.lognorm(0.4, scale=30)),
    (models.PoissonCounts(), 4.2, stats.poisson(4.2)),
    (models.NegativeBinomialCounts(2.5), 7.5, stats.nbinom(2.5, 0.25)),
    (models.BinomialCounts("s"), 11.0, stats.binom(11, 0.4)),
    (models.BinomialCounts(trials=20), 0.1, stats.binom(20, 0.1)),
]


@pytest.mark.parametrize(("observation", "true", "law"), OBSERVATIONS)
def test_an_observation_has_its_density_and_samples(observation, true, law):
    import pytensor.tensor as pt

    counts, params = np.array([1.0, 2, 7, 11, 25]), {"s": 0.4}
    expected = law.logpmf(counts) if observation.support == "whole" else law.logpdf(counts)
    assert observation.log_density(counts, true, params, np.nan) == pytest.approx(expected)
    symbolic = observation.log_density(pt.as_tensor(counts), pt.as_tensor(np.float64(true)), params, np.nan, pt)
    assert symbolic.eval(mode="FAST_COMPILE") == pytest.approx(expected, rel=1e-5)
    assert stray(observation.sample(np.full(SIZE, true), params, np.nan, generator(0)), law) < STRAY
    assert abs(observation.mean(true, params) - law.mean()) < 0.25 * law.std()
    assert 0.65 < observation.sd(true, params, np.nan) / law.std() < 1.2


@pytest.mark.parametrize(
    "law",
    [
        stats.norm(1, scale=2),
        stats.uniform(-1, 3),
        stats.beta(2, b=3, loc=1, scale=2),
        stats.gamma(a=2, loc=1, scale=3),
        stats.expon(scale=2),
        stats.chi2(3),
        stats.lognorm(0.5, scale=4),
        stats.halfnorm(scale=2),
        stats.lognorm(1, loc=3),
        stats.cauchy(5, 0.1),
        stats.truncnorm(-1, 2, loc=4),
        stats.weibull_max(2.0, loc=1),
        stats.exponnorm(1.5),
    ],
)
def test_a_scipy_prior_keeps_its_distribution_on_both_scales(law):
    prior, x = Parameter("a", "a", law).prior, law.ppf([0.001, 0.2, 0.7, 0.999])
    assert prior.log_density(x) == pytest.approx(law.logpdf(x))
    assert stray(prior.sample(generator(0), SIZE), law) < STRAY
    u = prior.unbound(x)
    assert prior.bound(u) == pytest.approx(x)
    assert np.exp(prior.log_jacobian(u)) == pytest.approx((prior.bound(u + 1e-5) - prior.bound(u - 1e-5)) / 2e-5)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Beta(-1, 2), "a must be a positive"),
        (lambda: Uniform(2, 1), "lower end below"),
        (lambda: Normal(0, np.nan), "sd must be a positive"),
        (lambda: Parameter("a", "a", stats.poisson(3)), "poisson, which is discrete"),
        (lambda: Parameter("a", "a", stats.Binomial(n=30, p=0.5)), "not a continuous"),
        (lambda: Parameter("a", "a", stats.cauchy), "with its arguments"),
        (lambda: Parameter("a", "a", stats.cauchy([0, 1])), "give a list of priors"),
        (lambda: Parameter("a", "a", stats.truncnorm(2, 1)), "Check its arguments"),
        (lambda: Parameter("a", "a", stats.multivariate_normal([0, 1])), "of one number"),
        (lambda: Parameter("a", "a", HalfNormal), "cannot be"),
        (lambda: Parameter("a", "a", (1.0, Gamma(1, 1))), "every region or in none"),
        (lambda: models.BinomialCounts(), "either chance"),
        (lambda: models.NormalErrors(-1), "above 0"),
        (lambda: sealpop.linear_gaussian([]), "one or more"),
        (lambda: seal_model().with_priors(phia=0.9), "phi_a"),
        (lambda: seal_model().with_parameters(Parameter("bycatch", "rho", Beta(1, 9))), "the symbol 'rho'"),
    ],
)
def test_a_bad_part_is_refused(make, message):
    with pytest.raises(InputError, match=message):
        make()


def test_a_prior_set_by_symbol_or_name_is_the_one_that_the_model_reads():
    model, tight = sealpop.load_model(), Beta(9000, 1000)
    for changed in (
        model.with_parameters(Parameter("phi_a", "phi_a", tight)),
        model.with_parameters(Parameter("adult_survival", "phi_a", tight)),
        model.with_priors(phi_a=tight),
        model.with_priors(adult_survival=tight),
    ):
        assert changed.priors.labels == model.priors.labels
        assert np.abs(changed.params(changed.priors.sample(generator(0), 50))["adult_survival"] - 0.9).max() < 0.02
    assert model.with_priors(chi=5000).priors.fixed["capacity"].tolist() == [[5000]] * 4


def test_covariates_are_read_by_year_and_region_and_must_reach_a_forecast():
    model = sealpop.load_model(regions=["North Sea", "Orkney"])
    model = replace(model, counts=model.counts.head(2), surveys=())
    table = pd.DataFrame({"year": [1985, 1985, 1984, 1984], "region": ["Orkney", "North Sea"] * 2, "ice": [4, 3, 2, 1]})
    model = model.with_covariates(table)
    assert model.in_year(1, {})["ice"].tolist() == [[3], [4]] and model.in_year(1, {})["year"] == 1985
    with pytest.raises(InputError, match="no ice for 1986"):
        model.extended(1)
    with pytest.raises(InputError, match="no covariate 'snow'"):
        model.extended(1, {"snow": [7]})
    for future in ({"ice": [7]}, {"ice": {1985: 0, 1986: 7}}):
        assert model.extended(1, future).covariate_values["ice"][..., 0].tolist() == [[1, 2], [3, 4], [7, 7]]
    assert model.with_covariates({"ice": [0, 0]}).describe() != model.describe()
