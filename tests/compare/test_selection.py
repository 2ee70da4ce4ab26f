import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import SERIES, seal_model

import sealpop
from sealpop.compare.selection import error_parameters
from sealpop.models import Gamma, Normal, Parameter


@pytest.fixture(scope="module")
def selection(tmp_path_factory):
    """Two models that differ only in the prior on ρ."""
    model = seal_model(years=20)
    gentle = replace(model.with_parameters(Parameter("density_shape", "rho", Gamma(4, 0.75))), name="gentle")
    folder = tmp_path_factory.mktemp("select")
    return sealpop.select([model, gentle], workers=1, out=folder), folder


def test_the_bayes_factor_is_the_posterior_mean_of_the_ratio_of_priors(selection):
    table, posterior = selection[0].table, selection[0].fits["british"].posterior
    ratio = np.exp(Gamma(4, 0.75).log_density(posterior["rho"]) - Gamma(4, 2.5).log_density(posterior["rho"]))
    error = np.sqrt((table["mcse"] ** 2).sum() + (posterior.mcse(ratio) / posterior.mean(ratio)) ** 2)
    assert abs(table["log_evidence"][1] - table["log_evidence"][0] - np.log(posterior.mean(ratio))) < 4.5 * error < 0.7


def test_the_files_and_the_warning_that_psi_is_free(selection):
    found, folder = selection
    table = pd.read_csv(folder / "selection.csv")
    assert list(table)[:4] == ["model", "log_evidence", "mcse", "probability"]
    shown = re.search(r">(-\d+\.\d\d+)\W+±", (folder / "report.html").read_text("utf-8"))
    assert float(shown[1]) == pytest.approx(table["log_evidence"][0], abs=0.005)
    assert "AIC was computed with psi free" in " ".join(found.problems)
    assert not error_parameters(sealpop.load_model(precision=100, method_change=2000))


def test_probabilities_averages_and_aic_are_those_of_normal_theory():
    """With the persistence fixed, everything is jointly normal. The models differ in the prior mean of the drift."""
    values, means = SERIES[:8], (-0.5, 1.8)
    base = sealpop.linear_gaussian(values).with_priors(persistence=0.5)
    models = [replace(base.with_priors(drift=Normal(mean, 0.5)), name=f"m{index}") for index, mean in enumerate(means)]
    found = sealpop.select(models, ess=4000, workers=1)

    t, seen = np.arange(len(values)), ~np.isnan(values)
    by_noise, by_drift = np.tril(0.5 ** (t[:, None] - t)) * np.where(t, 0.5, 1), 2 * (1 - 0.5**t)
    states = by_noise @ by_noise.T + 0.25 * np.outer(by_drift, by_drift)
    data = states[seen][:, seen] + np.eye(seen.sum())
    gain = states[:, seen] @ np.linalg.inv(data)
    evidence = np.array([stats.multivariate_normal(m * by_drift[seen], data).pdf(values[seen]) for m in means])
    smoothed = np.array([m * by_drift + gain @ (values - m * by_drift)[seen] for m in means])
    variance, chances = np.diag(states - gain @ states[seen]), evidence / evidence.sum()
    aic = 2 + (np.log(2 * np.pi) + (values - smoothed) ** 2 + variance)[:, seen].sum(axis=1)

    table, last = found.table, found.population.iloc[-1]
    assert 0.1 < chances[0] < 0.9
    assert (abs(table["probability"] - chances) < 4.5 * table["probability_mcse"]).all()
    assert (abs(table["aic"] - aic) < 4.5 * table["aic_mcse"]).all() and table["aic_mcse"].max() < 0.1
    assert (table["aicc"] - table["aic"]).tolist() == pytest.approx([0.8, 0.8])
    assert abs(last["mean"] - chances @ smoothed[:, -1]) < 4.5 * last["mcse"] < 0.06
    between = chances @ smoothed[:, -1] ** 2 - (chances @ smoothed[:, -1]) ** 2
    assert last["sd"] == pytest.approx(np.sqrt(variance[-1] + between), rel=0.03)


def test_models_of_different_data_are_not_ranked(command):
    code, _, err = command("select", "british", "atlantic")
    assert code == 2 and "different data" in err


@pytest.mark.parametrize("options", [("abc",), ("liu-west", "--uncorrected-tempering")])
def test_engines_that_give_no_evidence_are_refused(command, options):
    code, _, err = command("select", "dds", "ddf", "--engine", *options)
    assert code == 2 and "needs the evidence" in err


@pytest.mark.slow
def test_fecundity_models_have_about_twice_the_adults_and_the_survey_rejects_them():
    found = sealpop.select(["dds", "ddf"], ess=400)
    dds, ddf = (fit.posterior.mean(fit.posterior["adults_2010"]) for fit in found.without_survey.values())
    assert 1.5 < ddf / dds < 3 and found.table["probability"][0] > 0.99
