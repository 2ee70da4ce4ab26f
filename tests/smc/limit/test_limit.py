"""The limit against the Kalman filter, the exact engine, the real filter, and an independent prototype."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import logsumexp
from support import SERIES, assert_matches_kalman, assert_same_posterior, kalman_answer, shared

import sealpop
from sealpop.models import Normal, NormalErrors, state_space
from sealpop.smc import tuning

READINGS = {
    "corrected": {},
    "uncorrected": {"correct_tempering": False, "tempering": 0.5},
    "dropped": {"drop_weights": True, "tempering": 0.5},
}
# A strong trend, so that smoothing and misreading both move the posterior well beyond the errors.
RISING = np.array([1.9, 2.4, 1.2, 3.1, np.nan, 4.2, 5.9, 5.7, 3.4, np.nan])


def limit(model, **options):
    return sealpop.fit(model, engine="limit", **{"workers": 1} | options)


@pytest.fixture(params=["guided", "plain"])
def inner(request, monkeypatch):
    """With the Kalman filter inside each particle, or a particle filter as if the guide had failed."""
    if request.param == "plain":
        monkeypatch.setattr(tuning, "twist_fails", lambda *_: True)
    return request.param


def test_without_smoothing_it_is_an_exact_sequential_fit(inner):
    fit = limit(sealpop.linear_gaussian(SERIES), discount=1, ess=1500)
    assert fit.converged and ("holds a particle filter" in fit.diagnostics["summary"]) == (inner == "plain")
    assert_matches_kalman(fit)

    filtering, predictions, shares = (fit.tables[name] for name in ("filtering", "predictions", "evidence"))
    assert shares["log_evidence"].sum() == pytest.approx(fit.log_evidence)
    for t in (1, 5, 6):
        (before, ahead), (now, answer) = (kalman_answer(np.append(SERIES[:t], y)) for y in (np.nan, SERIES[t]))
        assert abs(shares["log_evidence"][t] - (now - before)) < 5 * shares["mcse"][t] < 0.15
        state = filtering.query("year == @t and region == 'Total'").iloc[0]
        count = predictions.query("year == @t").iloc[0]
        for row, (mean, sd) in ((state, answer[f"state_{t}"]), (count, ahead[f"state_{t}"])):
            assert abs(row["mean"] - mean) < 5 * row["mcse"] < 0.4 * row["sd"]
            # About 1,000 draws give an SD to 2.2%.
            assert row["sd"] == pytest.approx(sd if row is state else np.hypot(sd, 1), rel=0.1)


def assert_is_the_filters_limit(model, labels, settings, particles, runs=16):
    found = limit(model, **settings)
    filtered = sealpop.fit(model, engine="liu-west", particles=particles, runs=runs, workers=1, **settings)
    assert found.converged and filtered.errors_hold
    assert_same_posterior(found.posterior, filtered.posterior, labels, most=0.08)
    if filtered.log_evidence is None:
        assert found.log_evidence is None
    else:
        error = np.hypot(found.log_evidence_mcse, filtered.log_evidence_mcse)
        assert abs(found.log_evidence - filtered.log_evidence) < 4.5 * error
    return found


@pytest.mark.parametrize("reading", READINGS)
@pytest.mark.parametrize("jitter", ["liu-west", pytest.param("printed", marks=pytest.mark.slow)])
def test_it_is_the_filters_limit_on_the_linear_gaussian_model(jitter, reading):
    settings = {"discount": 0.7, "jitter": jitter} | READINGS[reading]
    labels = ["persistence", "drift", "state_0", "state_1", "state_5", "state_8", "state_9"]
    found = assert_is_the_filters_limit(sealpop.linear_gaussian(RISING), labels, settings, 20_000).posterior
    truth = kalman_answer(RISING)[1]
    misses = [(found.mean(found[x]) - truth[x][0]) / found.mcse(found[x]) for x in labels]
    assert np.abs(misses).max() > 9, "the true posterior would have passed too"


@pytest.mark.slow
@pytest.mark.parametrize("inner", ["plain"], indirect=True)
@pytest.mark.parametrize("reading", READINGS)
def test_so_it_is_with_a_particle_filter_inside(inner, reading):
    settings = {"discount": 0.7} | READINGS[reading]
    labels = ["persistence", "drift", "state_0", "state_1", "state_8"]
    assert_is_the_filters_limit(sealpop.linear_gaussian(RISING), labels, settings, 20_000)


@pytest.mark.slow
def test_a_longer_run_keeps_the_saved_ones_and_equals_a_fresh_one(tmp_path):
    model = sealpop.linear_gaussian(SERIES[:5])
    limit(model, discount=0.9, ess=100, out=tmp_path)
    saved = len(list(tmp_path.rglob("*.npz")))
    longer, fresh = limit(model, discount=0.9, out=tmp_path), limit(model, discount=0.9, workers=2)
    assert longer.diagnostics["resumed_runs"] == saved > 8 and longer.summary.equals(fresh.summary)
    assert sealpop.load_fit(tmp_path).tables["evidence"].equals(fresh.tables["evidence"])


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [
        {"discount": 0.997},
        {"discount": 0.99},
        {"discount": 0.99, "jitter": "printed"},
        {"discount": 0.997, "correct_tempering": False},
        {"discount": 0.99, "drop_weights": True},
        {"discount": 0.99, "integrate_precision": True},
    ],
    ids=str,
)
def test_it_is_the_filters_limit_on_the_outer_hebrides(settings):
    model = sealpop.load_model(regions=["Outer Hebrides"])
    labels = [*model.priors.labels, "adults_1984", "pups_1995", "pups_2010", "adults_2010"]
    assert_is_the_filters_limit(model, labels, settings, 400_000)


@pytest.mark.slow
@pytest.mark.parametrize("discount", [0.99997, 0.9997, 0.997])
def test_it_matches_the_prototype_on_four_regions(discount):
    reference = pd.read_csv(shared("reference/smoothing-limit.csv")).query("discount == @discount")
    fit = limit("british", survey=False, discount=discount, workers=None)
    found = fit.posterior.table(list(reference["quantity"]))
    misses = (found["mean"] - reference["mean"].values) / reference["sd"].values
    ratios = found["sd"] / reference["sd"].values
    print(discount, f"means within {misses.abs().max():.3f} SD, SDs within {(ratios - 1).abs().max():.1%}")
    assert fit.converged and misses.abs().max() < 0.1 and (ratios - 1).abs().max() < 0.1


@pytest.mark.slow
def test_without_smoothing_it_equals_the_exact_engine_with_the_survey_too():
    found, exact = limit("british", discount=1, workers=None), sealpop.fit("british")
    assert_same_posterior(found.posterior, exact.posterior, [*exact.headline, "pups_1990[Orkney]"], most=0.05)
    assert_same_evidence(found, exact, most=0.2)


def assert_same_evidence(one, other, most):
    error = np.hypot(one.log_evidence_mcse, other.log_evidence_mcse)
    assert abs(one.log_evidence - other.log_evidence) < 4.5 * error < most


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 3])
def test_it_finds_the_second_mode_of_the_british_counts_to_1996(seed):
    """Near half of the posterior has rho about 2. Without that mode, rho is 6.7 and the log evidence -371.65.

    At seed 3, the yearly searches miss it.
    """
    model = sealpop.load_model(pups=sealpop.load_model().counts.head(13)).without_surveys()
    found, exact = limit(model, discount=1, seed=seed, workers=None), sealpop.fit(model)
    assert found.converged
    assert_same_posterior(found.posterior, exact.posterior, exact.headline, most=0.06)
    assert_same_evidence(found, exact, most=0.2)
    assert found.posterior.mean(found.posterior["rho"]) == pytest.approx(4.03, abs=0.3)
    assert found.log_evidence == pytest.approx(-370.76, abs=0.15)


@pytest.mark.slow
def test_reported_errors_match_the_spread_across_seeds():
    fits = [limit("british", survey=False, discount=0.997, ess=200, seed=seed, workers=None) for seed in range(1, 7)]
    means, errors = (np.array([fit.summary[name] for fit in fits]) for name in ("mean", "mcse"))
    ratio = np.mean(means.var(axis=0, ddof=1) / np.square(errors).mean(axis=0))
    print(f"spread over reported error: {np.sqrt(ratio):.2f}")
    # The quantities are correlated, so their average counts as about eight of them.
    low, high = stats.f(5 * 8, 42 * 8).ppf([1e-3, 1 - 1e-3])
    assert low < ratio < high


def test_a_mode_that_early_counts_empty_and_later_ones_favour_is_found_again():
    """The signal is 4θ² + weight·θ. The early values say that θ is 2, and the last two outvote them for −2."""
    weight, values = np.array([0.0, 1, 1, 1, 1, 0, 3, 3]), np.array([16.0, 18, 18, 18, 18, 16, 10, 10])

    def step(x, p, draw):
        return draw.normal(4 * p.theta**2 + p.weight * p.theta, 0.6)

    model = state_space(
        values,
        priors={"theta": Normal(0, 2)},
        first=lambda p, draw: step(0, p, draw),
        step=step,
        errors=NormalErrors(0.8),
        covariates={"weight": weight},
    )
    grid = np.linspace(-4, 4, 80_001)[:, None]
    joint = stats.norm(0, 2).logpdf(grid[:, 0]) + stats.norm.logpdf(values, 4 * grid**2 + weight * grid).sum(axis=1)
    fit = limit(model, discount=1, ess=300)
    whole, early_mode = (logsumexp(part) + np.log(1e-4) for part in (joint, joint[40_000:]))
    assert fit.converged and abs(fit.log_evidence - whole) < 4.5 * fit.log_evidence_mcse < (whole - early_mode) / 4
    assert fit.tables["filtering"].query("quantity == 'theta'")["mean"].iloc[[4, 7]].round().tolist() == [2, -2]


@pytest.mark.slow
def test_a_rates_total_is_the_regions_mean_in_every_year(tmp_path):
    counts = sealpop.load_model(regions=["Orkney", "North Sea"]).counts.head(4)
    fit = sealpop.fit(pups=counts, by_region="phi_a", engine="limit", ess=20, workers=1, out=tmp_path)
    rates = fit.tables["filtering"].query("quantity == 'adult_survival_rate'").pivot(index="year", columns="region")
    np.testing.assert_allclose(rates["mean"]["Total"], rates["mean"][["Orkney", "North Sea"]].mean(axis=1))
    assert "As the data came in" in (tmp_path / "report.html").read_text("utf-8")
