"""Each model here takes a minute or so to compile, so the tests share as few as they can."""

import json
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from support import assert_is_prior, assert_matches_reference, assert_same_posterior, seal_model, small_model

import sealpop
from sealpop.kernels.readings import generator
from sealpop.models.coordinates import Coordinates
from sealpop.models.draws import Relaxed
from sealpop.models.paths import path_log_likelihood, run_forward
from sealpop.results.words import relaxation


def assert_converged(fit):
    found = fit.diagnostics
    assert fit.converged and found["min_bulk_ess"] >= 1000 and found["max_rhat"] < 1.01 and found["divergences"] == 0


def test_the_pymc_model_has_the_density_of_the_numpy_one_and_can_be_extended():
    model, rng = seal_model(years=4, missing=[2]), generator(0)
    pymc_model = sealpop.to_pymc(model)
    with pymc_model:
        pm.Normal("tagging", pymc_model["phi_a"], 0.01, observed=0.95)
    theta, noise = model.priors.sample(rng, 1), rng.standard_normal((4, 7, 1, 1))
    coordinates, params = Coordinates(model.priors, model.ridge), model.params(theta)
    u = coordinates.from_theta(theta)
    names = ["phi_a_unit_logodds__", "phi_pmax_ridge__", "alpha_unit_logodds__", "rho_log__", "psi_log__"]
    point = dict(zip([*names, "omega_excess_log__"], u[:6, 0], strict=True))
    point |= {"chi_log__": u[6], "first_noise": noise[0, ..., 0], "noise": noise[1:, ..., 0]}

    draws = [Relaxed(year) for year in noise]
    path, _ = run_forward(model, params, lambda t: draws[t])
    standard = np.append(noise, (theta[0] - 0.95) / 0.01)
    expected = coordinates.to_theta(u)[1] + draws[0].log_correction + path_log_likelihood(model, path, params)
    expected += (-0.5 * standard**2 - 0.5 * np.log(2 * np.pi)).sum() - np.log(0.01)
    assert pymc_model.compile_logp(mode="FAST_COMPILE")(point) == pytest.approx(expected.item())


def test_compare_on_the_british_data(command, tmp_path):
    code, out, err = command(
        "compare", "--engines", "exact,nuts,liu-west", "--particles", 5000, "--runs", 4, "--out", "c"
    )
    assert code == 0 and "inconclusive" in out and "more runs" in out and "short of ancestors" in err
    assert pd.read_csv(tmp_path / "c/agreement.csv")["more_runs"].max() < 2000
    agreement = pd.read_csv(tmp_path / "c/agreement.csv")
    assert {"phi_a", "chi[Orkney]", "adults_2010", "pups_1984[North Sea]"} <= set(agreement["quantity"])
    assert set(agreement["reference"]) == {"exact"}
    assert agreement.groupby("engine")["verdict"].agg(set).to_dict() == {
        "nuts": {"agrees"},
        "liu-west": {"inconclusive"},
    }
    assert json.loads((tmp_path / "c/nuts/run.json").read_text())["settings"]["sampler"] == "nutpie"
    fit = sealpop.load_fit(tmp_path / "c/nuts")
    assert_converged(fit)
    assert_matches_reference(fit, "british", 0.15, 0.15)

    found = fit.diagnostics["relaxation"]
    assert found["reliable"] and 0.9 < found["ess_share"] < 1 and "relaxation's own error" in " ".join(out.split())
    assert all(abs(row["difference_sd"]) < 0.02 + 4.5 * row["mcse"] for row in found["errors"])


def test_with_no_data_it_returns_the_prior():
    one, again = (sealpop.fit(seal_model(years=1), engine="nuts", workers=workers) for workers in (1, 2))
    assert_is_prior(one.posterior)
    assert one.summary.equals(again.summary)


@pytest.mark.slow
def test_for_a_few_seals_reweighting_says_that_it_fails():
    fit = sealpop.fit(small_model(4), engine="nuts", ess=200)
    assert not fit.diagnostics["relaxation"]["reliable"] and "cannot measure" in relaxation(fit)[0]


@pytest.mark.slow
def test_without_the_survey_it_matches_the_reference():
    fit = sealpop.fit(engine="nuts", survey=False)
    assert_converged(fit)
    assert_matches_reference(fit, "british-no-survey", 0.15, 0.15)


@pytest.mark.slow
def test_on_one_region_the_unsmoothed_filter_matches_it():
    model = seal_model("Outer Hebrides")
    nuts = sealpop.fit(model, engine="nuts")
    particles = sealpop.fit(model, engine="liu-west", discount=1, particles=500_000, runs=24)
    assert_same_posterior(particles.posterior, nuts.posterior, nuts.headline, most=0.15)


@pytest.mark.slow
def test_fresh_and_cached_code_give_the_same_draws(tmp_path):
    script = "import sealpop; print(sealpop.fit(engine='nuts', ess=50).posterior.theta[:, -1].tolist())"
    environment = os.environ | {"PYTENSOR_FLAGS": f"base_compiledir={tmp_path}"}
    fresh, cached = (subprocess.check_output([sys.executable, "-c", script], env=environment) for _ in range(2))
    assert fresh == cached and len(json.loads(fresh)) == 10
