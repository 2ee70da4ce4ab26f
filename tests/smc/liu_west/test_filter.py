from dataclasses import dataclass, replace

import numpy as np
import pytest
from scipy import stats
from support import SERIES, assert_is_prior, assert_matches_kalman, assert_moments, assert_same_posterior, seal_model

import sealpop
from sealpop import FilterSettings, FitError, ParticleFilter
from sealpop.models import Beta, BinomialCounts, Model, Observation
from sealpop.models.observations import ConstantCV
from sealpop.models.seals.processes import Process
from sealpop.smc.liu_west.moves import look_ahead

OFF = {"initial_rejection": 0, "final_rejection": 0}


def run(model, **options):
    return sealpop.fit(model, engine="liu-west", workers=1, **{"discount": 1, "runs": 40} | options)


@pytest.mark.parametrize(
    "stages",
    [
        {},
        {"tempering": 1},
        OFF,
        OFF | {"tempering": 1},
        OFF | {"tempering": 1, "look_ahead": False},
        {"tempering": 0, "initial_rejection": 3},
    ],
    ids=str,
)
def test_without_smoothing_it_matches_the_kalman_filter(stages):
    assert_matches_kalman(run(sealpop.linear_gaussian(SERIES), particles=20_000, **stages))


def test_uncorrected_tempering_does_not_match_the_kalman_filter():
    fit = run(sealpop.linear_gaussian(SERIES), particles=20_000, correct_tempering=False)
    with pytest.raises(AssertionError, match=r"persistence|drift"):
        assert_matches_kalman(fit)


def test_without_a_power_there_is_nothing_to_correct():
    def weights(corrected):
        settings = sealpop.FilterSettings(particles=2000, tempering=1, correct_tempering=corrected)
        return sealpop.ParticleFilter(sealpop.linear_gaussian(SERIES), settings).finish().log_weight

    np.testing.assert_allclose(weights(True), weights(False))


def test_leading_missing_years_match_the_kalman_filter():
    values = np.array([np.nan, np.nan, np.nan, 1.0, 2.0, np.nan])
    assert_matches_kalman(run(sealpop.linear_gaussian(values), particles=10_000), values)


@pytest.mark.parametrize("years", [1, 4])
def test_with_no_data_it_returns_the_prior(years):
    fit = run(seal_model(years=years, missing=range(1, years)), particles=1000, discount=0.95)
    assert_is_prior(fit.posterior)
    assert fit.log_evidence == pytest.approx(0, abs=4.5 * fit.log_evidence_mcse + 1e-9)


@pytest.mark.slow
def test_both_binomial_routes_give_one_evidence():
    one, other = (run(seal_model(years=6), particles=3000, runs=20, binomial=b) for b in ("compiled", "numpy"))
    assert one.log_evidence != other.log_evidence
    assert abs(one.log_evidence - other.log_evidence) < 4.5 * np.hypot(one.log_evidence_mcse, other.log_evidence_mcse)


def test_it_steps_a_year_at_a_time_and_one_seed_gives_one_result():
    model, settings = sealpop.load_model(), FilterSettings(particles=2000)
    stepped = ParticleFilter(model, settings, seed=4)
    reports = [stepped.step(), *stepped]
    assert [report.year for report in reports] == list(range(1985, 2011))
    assert reports[0].ancestors == 2000 > reports[-1].ancestors >= reports[-1].ancestral_ess - 1e-9
    sample = stepped.finish()
    assert (sample.path == ParticleFilter(model, settings, seed=4).finish().path).all()
    assert sample.theta[0, 0] != ParticleFilter(model, settings, seed=5).finish().theta[0, 0]
    assert (sample.path[-1, 0] == sample.last_state[0]).all() and (sample.path == np.rint(sample.path)).all()


@dataclass(frozen=True)
class CheckParameters(Process):
    def __call__(self, state, params, draw, t):
        a, p, alpha = params["adult_survival"], params["max_pup_survival"], params["fecundity"]
        assert ((a >= 0.8) & (a <= 0.97) & (p > 0) & (p < 1) & (alpha >= 0.6) & (alpha <= 1)).all()
        assert (params["capacity"] > 0).all() and (params["adults_per_female"] > 1.6).all()
        assert (params["pup_crowding"] > 0).all()
        np.testing.assert_allclose(params["pup_crowding"] + 1, 0.5 * alpha * p * a**5 / (1 - a))
        return state


@pytest.mark.parametrize("jitter", ["liu-west", "printed"])
def test_heavy_jitter_stays_in_bounds_and_derived_values_follow_it(jitter):
    model = seal_model(years=8)
    model = replace(model, processes=(CheckParameters(), *model.processes))
    sample = ParticleFilter(model, FilterSettings(particles=5000, discount=0.4, jitter=jitter)).finish()
    assert len(np.unique(sample.theta[0])) > 1.5 * len(np.unique(sample.ancestor))


@dataclass(frozen=True)
class Window(ConstantCV):
    """Impossible beyond 15% of the truth."""

    def log_density(self, count, true, params, se, xp=np):
        return np.where(np.abs(count - true) < 0.15 * true, 0.0, -np.inf)


def test_some_zero_weights_are_legal():
    particle_filter = ParticleFilter(replace(seal_model(years=6), observation=Window()), FilterSettings(particles=2000))
    list(particle_filter)
    assert 0 < np.isinf(particle_filter.weights.log).sum() < 2000
    assert np.isfinite(particle_filter.finish().log_weight).all()


def test_all_zero_weights_stop_with_the_year():
    model = replace(seal_model(years=6), observation=Window())
    model.counts.values[4] = 1e6
    with pytest.raises(FitError, match="In 1988, every particle has zero weight"):
        run(model, particles=500)


@dataclass(frozen=True)
class Overkill(Process):
    def __call__(self, state, params, draw, t):
        return [draw.binomial(state[0], 1.5 if t == 3 else 1.0), *state[1:]]


@pytest.mark.parametrize("route", ["compiled", "numpy"])
def test_a_nan_stops_with_the_year_region_and_parameters(route):
    model = seal_model(years=6, missing=[3])
    with pytest.raises(FitError, match=r"In 1987, the state of Orkney is NaN.*phi_a=0\."):
        run(replace(model, processes=(*model.processes, Overkill())), particles=500, binomial=route)


def test_a_collapsed_filter_says_so():
    fit = run("british", particles=2000, runs=4)
    assert not fit.converged and not fit.errors_hold
    assert fit.diagnostics["ancestral_ess"] < 5
    assert any("short of ancestors" in problem and "--particles" in problem for problem in fit.problems)


def test_a_region_may_start_late():
    counts = sealpop.load_model(regions=["Orkney", "North Sea"]).counts
    values = counts.values[:8].copy()
    values[0], values[:4, 1] = np.nan, np.nan
    fit = run(sealpop.load_model(pups=replace(counts, values=values)), particles=5000, runs=8)
    assert fit.posterior.years[0] == 1985
    orkney = fit.posterior.estimate(fit.posterior["pups_1990[Orkney]"])
    assert (
        orkney["lower"] < values[6, 1] * 1.1 and orkney["upper"] > values[6, 1] and orkney["sd"] < 0.1 * orkney["mean"]
    )


def kalman_on_a_grid(model, update):
    """Parameters' means and SDs. `update` lists a year's stages: noise that is added, then a count's variance."""
    persistence, drift = (g.ravel() for g in np.meshgrid((np.arange(100) + 0.5) / 100, np.linspace(-5, 5, 201)))
    log_weight = stats.beta(2, 2).logpdf(persistence) + stats.norm.logpdf(drift)
    mean, variance, values = 0 * drift, 1 + 0 * drift, model.counts.values[:, 0]
    for t, y in enumerate(values):
        if t:
            mean, variance = drift + persistence * mean, persistence**2 * variance
        for then, observed_with in update(t, t == len(values) - 1):
            variance = variance + then
            if observed_with:
                log_weight += stats.norm.logpdf(y, mean, np.sqrt(variance + observed_with))
                gain = variance / (variance + observed_with)
                mean, variance = mean + gain * (y - mean), variance * (1 - gain)
    weight = np.exp(log_weight - log_weight.max())
    means = np.average([persistence, drift], axis=1, weights=weight)
    sds = np.sqrt(np.diag(np.cov([persistence, drift], aweights=weight, bias=True)))
    return {"persistence": (means[0], sds[0]), "drift": (means[1], sds[1])}


@pytest.mark.parametrize(("particles", "runs"), [(20_000, 16), pytest.param(40, 400, marks=pytest.mark.slow)])
def test_dropped_weights_sample_the_product_of_tempered_look_aheads_however_the_particles_are_split(particles, runs):
    """Years 0 and 1 count for nothing, the last in full, and the others through the look-ahead to the power 0.25."""
    model = sealpop.linear_gaussian(np.array([0.3, 1.4, 2.2, 2.1, 3.0, 2.2]))
    wanted = kalman_on_a_grid(model, lambda t, last: [(0.25, 1)] if last else [(0, 4 * (t > 1)), (0.25 * (t > 0), 0)])
    fit = run(model, particles=particles, runs=runs, drop_weights=True, **OFF)
    for label, (mean, sd) in wanted.items():
        assert_moments(fit.posterior, label, mean, sd, most=0.06)
    assert fit.log_evidence is None


def test_only_a_folder_with_dropped_weights_mentions_them():
    assert (
        "drop_weights" not in FilterSettings().identity()
        and FilterSettings(drop_weights=True).identity()["drop_weights"]
    )
    with pytest.raises(sealpop.InputError, match="Choose one"):
        FilterSettings(drop_weights=True, correct_tempering=False)


class Cohort(Model):
    def first_state(self, params, draw):
        return [draw.binomial(np.full((1, 1), 32.0), params["s"])]

    def next_state(self, state, params, draw, t):
        return [draw.binomial(state[0], params["s"])]

    def quantities(self, path, params):
        return {"alive": path[:, 0]}


@dataclass(frozen=True)
class Detected(Observation):
    """At an expected state, which is no whole number, this is NaN."""

    def sd(self, true, params, se, xp=np):
        return np.sqrt(0.03 * true + 1)

    def log_density(self, count, true, params, se, xp=np):
        return stats.binom.logpmf(count, true, 0.97)


@pytest.mark.parametrize("observation", [Detected(), BinomialCounts(0.97)], ids=["own", "ours"])
def test_the_look_ahead_spares_particles_whose_expected_state_could_not_give_the_count(observation):
    counts, n, grid = [27, 27, 27, 22, 22, 22, 22, 18, 18, 18], np.arange(33), (np.arange(200) + 0.5) / 200
    chances, step = np.tile(1.0 * (n == 32), (200, 1)), stats.binom.pmf(n, n[:, None], grid[:, None, None])
    for count in counts:
        chances = np.einsum("si,sij->sj", chances, step) * stats.binom.pmf(count, n, 0.97)
    weight = chances.sum(axis=1) * stats.beta.pdf(grid, 8, 2) / 200
    mean = np.average(grid, weights=weight)
    table = sealpop.Counts(1, ("A",), np.array(counts, float)[:, None])
    model = Cohort(name="cohort", counts=table, priors={"s": Beta(8, 2)}, observation=observation)
    fit = run(model, particles=4000, runs=20)
    assert_moments(fit.posterior, "s", mean, np.average((grid - mean) ** 2, weights=weight) ** 0.5)
    assert abs(fit.log_evidence - np.log(weight.sum())) < 4.5 * fit.log_evidence_mcse < 0.3


def test_under_normal_errors_the_look_ahead_is_the_likelihood_at_the_expected_state():
    model, before = sealpop.linear_gaussian(SERIES), np.array([[-1.0, 3.0]])
    found = look_ahead(model, 3, [before], {"persistence": 0.5, "drift": 0.2})
    np.testing.assert_allclose(found, stats.norm.logpdf(SERIES[3], 0.2 + 0.5 * before))


def test_integrating_out_psi_changes_no_posterior_even_with_a_change_of_method():
    model = sealpop.load_model(pups=seal_model(years=7).counts, method_change=[1988])
    one, other = (run(model, particles=5000, runs=20, integrate_precision=choice) for choice in (True, False))
    assert_same_posterior(one.posterior, other.posterior, ["psi", "count_ratio[1988]", "pups_1990"])
    assert abs(one.log_evidence - other.log_evidence) < 4.5 * np.hypot(one.log_evidence_mcse, other.log_evidence_mcse)
