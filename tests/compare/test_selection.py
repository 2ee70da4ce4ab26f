from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import special
from support import seal_model

import sealpop
from sealpop.models import Gamma, Parameter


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
    assert table["probability"].tolist() == pytest.approx(special.softmax(table["log_evidence"]))


def test_the_average_and_the_criteria(selection):
    found, folder = selection
    table = pd.read_csv(folder / "selection.csv")
    assert list(table)[:4] == ["model", "log_evidence", "mcse", "probability"]
    assert f">{table['log_evidence'][0]:.2f}<" in (folder / "report.html").read_text("utf-8")
    averaged = found.population.query("quantity == 'adults'").iloc[-1]
    assert averaged["mean"] == pytest.approx(table["probability"] @ table["adults_mean"])
    assert (table["aicc"] - table["aic"]).tolist() == pytest.approx([2 * 7 * 8 / (19 - 8)] * 2)
    assert table["aic"].tolist() == pytest.approx(14 - 2 * table["mean_log_likelihood"])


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
