"""SciPy's priors, conditions across parameters, and categorical and multivariate draws, against exact answers."""

import numpy as np
import pytest
from scipy import special, stats
from support import assert_moments

import sealpop
from sealpop import InputError
from sealpop.compiler.program import Program
from sealpop.compiler.symbols import inputs, symbol_array
from sealpop.models import Normal, NormalErrors, Parameter, Uniform, state_space
from sealpop.models.draws import Relaxed
from sealpop.montecarlo.readings import Quantiles, Random, generator

Y = np.array([0.9, 1.7, 0.2, 1.1, 1.5])
LEVEL, SCALE = stats.truncnorm(-0.5, np.inf, 0.5, 1), stats.halfcauchy(scale=0.7)
SIZE = 40_000


def compiled_log_density(law, x):
    density = Parameter("a", "a", law).prior.log_density(symbol_array(inputs(0, 1)))
    return Program.of(list(density)).on_arrays([x])[0][0]


@pytest.mark.parametrize(
    "law",
    [LEVEL, SCALE, stats.t(3, 1e6, 0.01), stats.gumbel_l(), stats.invgamma(3), stats.triang(0.3, 2), stats.laplace()],
    ids=lambda law: law.dist.name,
)
def test_the_compiled_density_is_scipys_far_into_the_tails(law):
    x = law.ppf(special.expit(np.linspace(-14, 14, 501)))
    assert compiled_log_density(law, x) == pytest.approx(law.logpdf(x), abs=2e-6)


def test_a_newer_scipy_variable_serves_as_its_frozen_equal_does():
    x, law = np.array([-0.1, 0.01, 1.0, 9.0]), stats.truncate(stats.Normal(mu=0.5, sigma=1), lb=0)
    assert compiled_log_density(law, x) == pytest.approx(LEVEL.logpdf(x), abs=2e-6)
    assert stats.kstest(Parameter("a", "a", law).prior.sample(generator(0), SIZE), LEVEL.cdf).pvalue > 1e-4


@pytest.mark.parametrize("law", [stats.pearson3(-2), stats.rv_histogram(([1, 0, 2.5], [0, 1, 2, 3]))()])
def test_a_cliff_or_a_hole_is_not_smoothed_over(law):
    with pytest.raises(InputError, match="too rough"):
        compiled_log_density(law, np.zeros(1))


class Ramp(stats.rv_continuous):
    def _pdf(self, x):
        return 2 * x


@pytest.mark.parametrize("name", ["uniform", "vonmises"])
def test_a_users_family_is_not_taken_for_its_namesake(name):
    prior = Parameter("a", "a", Ramp(a=0, b=1, name=name)()).prior
    assert prior.log_density(np.array([0.1, 0.8])) == pytest.approx(np.log([0.2, 1.6]))


@pytest.mark.parametrize("slab", [0.1, 1e-9])
def test_a_mixture_keeps_a_distant_component(slab):
    law = stats.Mixture([stats.Normal(mu=0, sigma=0.01), stats.Normal(mu=3, sigma=0.01)], weights=[1 - slab, slab])
    x = np.array([-0.02, 0.0, 2.98, 3.0, 3.03])
    assert compiled_log_density(law, x) == pytest.approx(law.logpdf(x), abs=2e-6)


class TwoHumps(stats.rv_continuous):
    def _pdf(self, x):
        return 0.9 * stats.norm.pdf(x, 0, 0.01) + 0.1 * stats.norm.pdf(x, 3, 0.01)

    def _cdf(self, x):
        return 0.9 * special.ndtr(x / 0.01) + 0.1 * special.ndtr((x - 3) / 0.01)


@pytest.mark.slow
def test_a_users_mixture_keeps_its_humps_or_is_refused():
    draws = Parameter("a", "a", TwoHumps()()).prior.sample(generator(0), 400)
    assert (draws > 2).mean() == pytest.approx(0.1, abs=4.5 * 0.3 / np.sqrt(400))
    with pytest.raises(InputError, match="too rough"):
        compiled_log_density(TwoHumps()(), np.zeros(1))


VAGUE = [stats.gamma(0.001, scale=1000), stats.invgamma(0.001, scale=0.001), stats.invgamma(0.01, scale=0.01)]


@pytest.mark.parametrize("law", VAGUE)
def test_a_vague_prior_compiles(law):
    x = np.logspace(-4, 5, 50)
    assert compiled_log_density(law, x) == pytest.approx(law.logpdf(x), abs=2e-6)


@pytest.mark.parametrize("law", VAGUE)
def test_a_vague_prior_on_a_variance_matches_a_kalman_filter_on_a_grid(law, tmp_path):
    # These data allow a variance of zero, so the gamma's mass below the least float counts.
    y, edges = [0.1, 0.9, 0.4, 1.4, 1.1, 1.5], np.logspace(-12, 12, 4801)
    q, chances = np.append(0, np.sqrt(edges[1:] * edges[:-1])), np.diff(law.cdf(edges), prepend=0)
    weights, mean, variance = chances, 0, 1
    for value in y:
        weights = weights * stats.norm.pdf(value, mean, np.sqrt(variance + 0.09))
        gain = variance / (variance + 0.09)
        mean, variance = mean + gain * (value - mean), 0.09 * gain + q
    model = state_space(
        y,
        priors={"q": law},
        first=lambda p, draw: draw.normal(0, 1),
        step=lambda x, p, draw: draw.normal(x, p.xp.sqrt(p.q)),
        errors=NormalErrors(0.3),
    )
    fit = sealpop.fit(model, seed=1, workers=1, out=tmp_path)
    assert fit.converged and (tmp_path / "report.html").exists()
    assert abs(fit.log_evidence - np.log(weights.sum())) < 4.5 * fit.log_evidence_mcse < 0.15
    chance, error = fit.posterior.chance(fit.posterior["q"] < 0.1)
    assert abs(chance - weights[q < 0.1].sum() / weights.sum()) < 4.5 * error < 0.06
    last = fit.posterior["state_6"]
    assert abs(fit.posterior.mean(last) - np.average(mean, weights=weights)) < 4.5 * fit.posterior.mcse(last)
    assert np.isfinite(fit.summary[["mean", "sd", "mcse"]]).all(axis=None)


def constant(data=Y, **changes):
    parts = {"priors": {"level": LEVEL, "scale": SCALE}, "condition": lambda p: p.scale < p.xp.sqrt(p.level)}
    return state_space(
        data, first=lambda p, draw: p.level, step=lambda x, p, draw: x, errors=NormalErrors("scale"), **parts | changes
    )


def on_a_grid(conditioned=True):
    steps = (np.arange(700) + 0.5) / 700
    level, scale = np.meshgrid(LEVEL.ppf(steps), SCALE.ppf(steps))
    allowed = (scale < np.sqrt(level)) | (not conditioned)
    weights = np.exp(stats.norm.logpdf(Y[:, None], level[allowed], scale[allowed]).sum(axis=0))
    moments = {
        name: (np.average(x[allowed], weights=weights), np.sqrt(np.cov(x[allowed], aweights=weights)))
        for name, x in {"level": level, "scale": scale}.items()
    }
    return np.log(weights.mean()), moments


@pytest.mark.parametrize(
    ("engine", "options"),
    [
        ("exact", {"ess": 2000}),
        ("liu-west", {"particles": 20_000, "runs": 12, "discount": 1}),
        pytest.param("nuts", {"ess": 1000}, marks=pytest.mark.slow),
        pytest.param("limit", {"ess": 1000, "discount": 1}, marks=pytest.mark.slow),
    ],
)
def test_engines_agree_with_a_grid_on_scipy_priors_under_a_condition(engine, options):
    fit, (log_evidence, moments) = sealpop.fit(constant(), engine=engine, seed=1, workers=1, **options), on_a_grid()
    assert not any("NumPy" in note for note in fit.diagnostics.get("notes", ()))
    for name, (mean, sd) in moments.items():
        assert_moments(fit.posterior, name, mean, sd)
    if engine == "exact":
        assert abs(fit.log_evidence - log_evidence) < 4.5 * fit.log_evidence_mcse + 0.005  # The condition's mass.


@pytest.mark.slow
def test_pymc_has_the_same_priors_and_condition():
    model = constant()
    density = sealpop.to_pymc(model).compile_logp(jacobian=False)

    def at(level, scale):
        return density({"level_interval__": np.log(level), "scale_interval__": np.log(scale)})

    expected = LEVEL.logpdf(1.2) + SCALE.logpdf(0.4) + stats.norm.logpdf(Y, 1.2, 0.4).sum() - np.log(model.priors.mass)
    assert at(1.2, 0.4) == pytest.approx(expected, abs=1e-5)
    assert at(1.2, 1.4) == -np.inf


def test_a_condition_holds_in_every_series_and_tells_saved_runs_apart():
    model = constant(np.column_stack([Y, Y]), priors={"level": [LEVEL, Uniform(0, 2)], "scale": SCALE})
    *levels, scale = model.priors.sample(generator(0), 500)
    assert (scale < np.sqrt(levels)).all()
    assert constant().describe() != constant(condition=lambda p: p.scale < 1.001 * p.xp.sqrt(p.level)).describe()


@pytest.mark.parametrize(
    ("condition", "message"),
    [
        (lambda p: 0 < p.scale < 1, "Join tests with &"),
        (lambda p: p.scale - 1, "true or false"),
        (lambda p: p.scael < 1, "scale"),
        (lambda p: p.scale < 0, "almost never holds"),
    ],
)
def test_a_bad_condition_is_refused(condition, message):
    with pytest.raises(InputError, match=message):
        constant(condition=condition)


def readings(draws):
    noise = generator(0).standard_normal((draws, SIZE))
    return Random(generator(1), SIZE), Random(generator(2), SIZE, "numpy"), Quantiles(noise), Relaxed(noise)


def test_a_categorical_draw_has_its_chances_in_every_reading():
    for draw in readings(1):
        tally = np.bincount(draw.categorical([2.0, 0.0, 5.0, 3.0, 0.0]).astype(int), minlength=5)
        assert tally[1] == tally[4] == 0
        assert stats.chisquare(tally[[0, 2, 3]], SIZE * np.array([0.2, 0.5, 0.3])).pvalue > 1e-4
    assert Relaxed([np.array([-40.0, 40.0])]).categorical([0.0, 1.0, 1.0, 0.0]).tolist() == [1, 2]
    assert np.isnan(Relaxed([0.0]).categorical([-1.0, 3.0]))


@pytest.mark.parametrize("root", [[[2, 0, 0], [-1, 1, 0], [0.5, 3, 0.2]], [[1, 0, 0], [0.3, 0, 0], [2, 0, 1]]])
def test_a_multivariate_normal_has_its_covariance_even_if_singular(root):
    covariance = np.array(root) @ np.transpose(root)
    sds = np.sqrt(np.diag(covariance))
    for draw in readings(3):
        values = np.array(draw.multivariate_normal([1.0, -2.0, 0.0], covariance))
        assert (np.abs(values.mean(axis=1) - [1, -2, 0]) < 4.5 * sds / np.sqrt(SIZE)).all()
        assert (np.abs(np.cov(values) - covariance) < 4.5 * np.outer(sds, sds) * np.sqrt(2 / SIZE)).all()


@pytest.mark.parametrize(("covariance", "message"), [([[1, 0.5], [0, 1]], "symmetric"), ([[1, 0]], "2 rows of 2")])
def test_a_bad_covariance_is_refused(covariance, message):
    def step(x, p, draw):
        return draw.multivariate_normal(x, covariance)

    with pytest.raises(InputError, match=message):
        state_space(Y, priors={"s": SCALE}, first=(0, 0), step=step, errors=NormalErrors("s"))


def test_a_hidden_markov_model_matches_the_forward_algorithm_and_nuts_refuses_it():
    y = np.array([0.1, -0.4, 2.2, 3.1, 2.4, 0.3, 2.8, 2.9])
    model = state_space(
        y,
        priors={"stay": Uniform(0, 1), "high": Normal(2, 1)},
        first=lambda p, draw: draw.categorical([1, 1]),
        step=lambda x, p, draw: p.xp.where(draw.categorical([p.stay, 1 - p.stay]) == 0, x, 1 - x),
        observe=lambda x, p: p.xp.where(x == 1, p.high, 0.0),
        errors=NormalErrors(1),
    )
    steps = (np.arange(300) + 0.5) / 300
    stay, high = (x.ravel() for x in np.meshgrid(steps, stats.norm(2, 1).ppf(steps)))
    chances = np.full((2, len(stay)), 0.5)
    for value in y:
        chances = (stay * chances + (1 - stay) * chances[::-1]) * stats.norm.pdf(value, [0 * high, high])
    weights, fit = chances.sum(axis=0), sealpop.fit(model, ess=1000, seed=1, workers=1)
    for name, x in {"stay": stay, "high": high}.items():
        assert_moments(fit.posterior, name, np.average(x, weights=weights), np.sqrt(np.cov(x, aweights=weights)))
    assert abs(fit.log_evidence - np.log(weights.mean())) < 4.5 * fit.log_evidence_mcse
    with pytest.raises(InputError, match="categorical draw"):
        sealpop.fit(model, engine="nuts")
