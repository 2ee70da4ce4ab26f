"""The ensemble Kalman filter is the Kalman filter where that is exact, and says that it is approximate elsewhere."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from support import SERIES, assert_moments, seal_model

import sealpop
from sealpop.models import Normal, NormalErrors, state_space
from sealpop.models.observations import Survey
from sealpop.smc.enkf import enkf

PERSISTENCE, DRIFT = 0.7, 0.4


def joint_normal(drift_sd):
    """The mean and covariance of `linear_gaussian`'s states, and last its drift, written out in full."""
    lags = np.subtract.outer(*[np.arange(len(SERIES))] * 2)
    carried = np.tril(PERSISTENCE ** np.abs(lags))
    by_drift = np.append(carried[:, 1:].sum(axis=1), 1)
    by_noise = np.vstack([carried * np.where(np.arange(len(SERIES)), 0.5, 1), np.zeros(len(SERIES))])
    return by_drift * DRIFT * (drift_sd == 0), by_noise @ by_noise.T + drift_sd**2 * np.outer(by_drift, by_drift)


def given_rows(mean, covariance, rows, error_variance=1.0):
    seen = np.flatnonzero(~np.isnan(SERIES[:rows]))
    of_data = covariance[np.ix_(seen, seen)] + error_variance * np.eye(len(seen))
    gain = np.linalg.solve(of_data, covariance[seen]).T
    log_likelihood = stats.multivariate_normal.logpdf(SERIES[seen], mean[seen], of_data)
    return mean + gain @ (SERIES[seen] - mean[seen]), covariance - gain @ covariance[seen], log_likelihood


def test_at_fixed_parameters_it_is_the_kalman_filter():
    model, fixed = sealpop.linear_gaussian(SERIES), {"persistence": PERSISTENCE, "drift": DRIFT}
    runs = [enkf(sealpop.Task.of(model, fixed, 10_000, seed)) for seed in range(24)]
    estimates = np.array([[*run["filtering"]["state"], run["log_evidence"]] for run in runs])
    answers = [given_rows(*joint_normal(0), t + 1) for t in range(len(SERIES))]
    expected = [*(means[t] for t, (means, _, _) in enumerate(answers)), answers[-1][2]]
    errors = stats.sem(estimates)
    assert errors.max() < 0.01 and (np.abs(estimates.mean(axis=0) - expected) < 4.5 * errors).all()


@pytest.mark.parametrize("power", [1.0, 0.25])
def test_a_parameter_that_acts_linearly_and_the_smoothed_states_are_exact_too(power):
    model = replace(sealpop.linear_gaussian(SERIES).with_priors(persistence=PERSISTENCE), power=power)
    fit = sealpop.fit(model, engine="enkf", particles=2500, workers=1)
    means, covariance, _ = given_rows(*joint_normal(1), len(SERIES), 1 / power)
    labels = [*(f"state_{t}" for t in range(len(SERIES))), "drift"]
    for label, mean, variance in zip(labels, means, np.diag(covariance), strict=True):
        assert_moments(fit.posterior, label, mean, np.sqrt(variance))


def test_a_survey_is_a_normal_measurement():
    model = seal_model(years=3)
    task = sealpop.Task.of(model, {}, 500, 0)
    theta = task.model.prior(500)
    x = task.model.start(500, theta)
    surveyed = replace(model, surveys=(Survey(1984, (0,), Normal(2e4, 900)),))
    values, means, sds = sealpop.Task.of(surveyed, {}, 500, 0).model.observed(0, x, theta)
    assert values == pytest.approx([2e4], abs=15) and sds == pytest.approx(900, rel=0.01)
    assert means[:, 0] == pytest.approx(task.model.quantities(x, theta)["adults"])


def test_a_fit_of_seals_has_whole_animals_its_files_and_a_caution_and_resumes(tmp_path):
    options = {"engine": "enkf", "particles": 200, "workers": 1, "out": tmp_path}
    sealpop.fit(seal_model(years=8), runs=3, **options)
    fit = sealpop.fit(seal_model(years=8), runs=4, **options)
    assert fit.diagnostics["resumed_runs"] == 3 and fit.log_evidence is None and fit.checks.empty
    assert (fit.posterior.population["pups"] % 1 == 0).all() and (tmp_path / "population.csv").exists()
    assert "is approximate" in (tmp_path / "report.html").read_text("utf-8")


def test_it_stops_in_words_when_it_diverges(command):
    code, _, err = command("fit", "ricker", "--engine", "enkf", "--workers", 1)
    assert code == 1 and "where the model does not hold" in err and "Warning" not in err
    assert command("fit", "ricker", "--engine", "enkf", "--particles", 1)[0] == 2


@pytest.mark.parametrize("unit", [1e-10, 1e10])
def test_a_streams_units_do_not_matter(unit):
    y, sds = np.array([[0.5, 1.2], [2.5, 0.7], [-1.0, 1.6]]), np.array([2.0, 0.3])
    model = state_space(
        y * [unit, 1],
        priors={"level": Normal(0, 1)},
        first=lambda p, draw: p.level,
        step=lambda x, p, draw: x,
        observe={"rough": lambda x, p: unit * x, "fine": lambda x, p: x},
        errors={"rough": NormalErrors(sds[0] * unit), "fine": NormalErrors(sds[1])},
    )
    precision = 1 + len(y) * (sds**-2).sum()
    fit = sealpop.fit(model, engine="enkf", seed=1, workers=1)
    assert_moments(fit.posterior, "level", (y / sds**2).sum() / precision, precision**-0.5)
