"""Particle MCMC and SMC² give the true posterior and evidence, and say when their filters are too noisy to."""

from dataclasses import replace
from functools import cache, partial

import numpy as np
import pytest
from scipy import stats
from support import SERIES, assert_matches_kalman, assert_same_posterior

import sealpop
from sealpop.engines import ENGINES, rivals
from sealpop.job import Job
from sealpop.models import Normal
from sealpop.models.observations import Survey
from sealpop.runs import Runner
from sealpop.smc.pmmh import pmmh
from sealpop.smc.smc2 import smc2

MODEL = sealpop.linear_gaussian(SERIES)


@pytest.mark.parametrize(("engine", "ess"), [("pmmh", 3000), ("smc2", 2000)])
def test_each_equals_the_kalman_smoother_and_extends_its_saved_runs(engine, ess, tmp_path):
    job = Job.of(MODEL, {"ess": 600})
    runner, engine = Runner(1).saving_in(tmp_path), ENGINES[engine]
    engine.sample(job, runner)
    saved = len(list(tmp_path.glob("checkpoints/*")))
    fit = engine.fit(Job.of(MODEL, {"ess": ess}), runner)
    assert fit.converged and fit.posterior.least_ess >= ess and fit.diagnostics["resumed_runs"] == saved
    assert_matches_kalman(fit)


@pytest.mark.parametrize("algorithm", [partial(pmmh, steps=200), partial(smc2, size=128)])
def test_each_file_runs_alone_with_some_parameters_fixed(algorithm):
    runs = [algorithm(sealpop.Task.of(MODEL, {"persistence": 0.5}, 8, seed)) for seed in range(12)]
    # The drift is then normal, and is one more state of a Kalman filter.
    mean, covariance, log_evidence = np.zeros(2), np.eye(2), 0.0
    for t, y in enumerate(SERIES):
        if t:
            step = np.array([[0.5, 1], [0, 1]])
            mean, covariance = step @ mean, step @ covariance @ step.T + np.diag([0.25, 0])
        if not np.isnan(y):
            variance = covariance[0, 0] + 1
            log_evidence += stats.norm.logpdf(y, mean[0], np.sqrt(variance))
            mean = mean + covariance[0] / variance * (y - mean[0])
            covariance = covariance - np.outer(covariance[0], covariance[0]) / variance
    ratios = np.exp([run["log_evidence"] - log_evidence for run in runs])
    drifts = [np.average(run["draws"].theta[1], weights=np.exp(run["draws"].log_weight)) for run in runs]
    assert abs(ratios.mean() - 1) < 4.5 * stats.sem(ratios) < 0.3
    assert abs(np.mean(drifts) - mean[1]) < 4.5 * stats.sem(drifts) < 0.06


def test_too_few_particles_fail_the_checks_with_the_number_needed():
    fit = sealpop.fit(MODEL, engine="pmmh", particles=2, ess=100, workers=1)
    assert "very noisy over" in fit.problems[0] and not fit.errors_hold
    assert f"--particles {fit.diagnostics['particles_needed']}" in fit.problems[0]


def test_pmmh_refuses_an_rhat_that_nuts_would(monkeypatch):
    monkeypatch.setattr(rivals, "check_chains", lambda *_: ({"max_rhat": 1.02}, []))
    assert "R-hat is 1.020" in sealpop.fit(MODEL, engine="pmmh", ess=100, workers=1).problems[0]


def test_chains_that_stick_fail_the_checks(monkeypatch):
    def pilot(*_):
        return {"theta": MODEL.priors.sample(np.random.default_rng(0), 99).T, "needed": 1, "budgeted": 1, "missed": 0}

    monkeypatch.setattr(rivals, "pilot", pilot)
    fit = sealpop.fit(sealpop.linear_gaussian(np.tile(SERIES, 4)), engine="pmmh", ess=10, workers=1)
    assert "The chains stick" in fit.problems[0] and not fit.errors_hold


@cache
def exact(name):
    model = sealpop.load_model(regions=[name]) if name == "Orkney" else sealpop.load_model(name)
    return sealpop.fit(model, ess=2000, seed=1, workers=1)


@pytest.mark.slow
@pytest.mark.parametrize(("engine", "ess"), [("pmmh", 1000), ("smc2", 300)])
@pytest.mark.parametrize("name", ["Orkney", "local-level", "gompertz", "ricker", "growth"])
def test_each_equals_the_exact_engine(name, engine, ess):
    reference = exact(name)
    fit = sealpop.fit(reference.model, engine=engine, ess=ess, workers=1)
    error = np.hypot(fit.log_evidence_mcse, reference.log_evidence_mcse)
    assert fit.converged
    assert_same_posterior(fit.posterior, reference.posterior, reference.headline, most=0.12)
    assert abs(fit.log_evidence - reference.log_evidence) < 4.5 * error < 0.7


@pytest.mark.slow
def test_a_survey_and_regions_that_are_filtered_apart(tmp_path):
    pups = sealpop.Counts(2000, ("East", "West"), np.array([[500, 900], [540, 880], [560, 950], [610, 1010]], float))
    model = replace(sealpop.load_model(pups=pups), surveys=(Survey(2003, (0, 1), Normal(6000, 300)),))
    reference = sealpop.fit(model, workers=1)
    for engine in ("pmmh", "smc2"):
        fit = sealpop.fit(model, engine=engine, ess=500, workers=2, out=tmp_path / engine)
        assert fit.converged and (tmp_path / engine / "checks.csv").exists()
        assert_same_posterior(sealpop.load_fit(tmp_path / engine).posterior, reference.posterior, reference.headline)
        assert abs(fit.log_evidence - reference.log_evidence) < 4.5 * np.hypot(fit.log_evidence_mcse, 0.02)


@pytest.mark.slow
def test_a_hopeless_model_is_refused_with_the_particles_that_it_needs(command):
    code, _, err = command("fit", "dds", "--engine", "pmmh", "--workers", 1)
    assert code == 1 and "pmmh would need about" in err
