"""The `nuts` engine, against the prior, a Kalman filter and the other engines."""

import json
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from support import (
    SERIES,
    assert_is_prior,
    assert_matches_kalman,
    assert_matches_reference,
    assert_same_posterior,
    seal_model,
    small_model,
)

import sealpop
from sealpop.errors import FitError
from sealpop.models import BinomialCounts, Uniform
from sealpop.report.words import relaxation


def assert_converged(fit):
    found = fit.diagnostics
    assert fit.converged and found["min_bulk_ess"] >= 1000 and found["max_rhat"] < 1.01 and found["divergences"] == 0
    assert found["target_accept"] == 0.8


@pytest.mark.slow
def test_compare_on_the_british_data(command, tmp_path):
    code, out, err = command(
        "compare", "--engines", "exact,nuts,liu-west", "--particles", 5000, "--runs", 4, "--out", "c", "--verbose"
    )
    assert code == 0 and "inconclusive" in out and "more runs" not in out and "short of ancestors" in err
    assert pd.read_csv(tmp_path / "c/agreement.csv")["more_runs"].isna().all()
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


@pytest.mark.slow
def test_with_no_data_it_returns_the_prior():
    one, again = (sealpop.fit(seal_model(years=1), engine="nuts", workers=workers) for workers in (1, 2))
    assert_is_prior(one.posterior)
    assert one.summary.equals(again.summary)


def test_it_matches_the_kalman_filter_and_claims_no_relaxation():
    fit = sealpop.fit(sealpop.linear_gaussian(SERIES), engine="nuts", workers=1)
    assert_matches_kalman(fit)
    assert fit.converged and not relaxation(fit)


def test_checkpoints_of_version_0_2_are_resumed(tmp_path):
    """They began at a target of 0.9, and held no energy."""
    model, options = seal_model(years=4), {"engine": "nuts", "workers": 1, "out": tmp_path}
    first = sealpop.fit(model, ess=50, **options)
    [saved] = (tmp_path / "checkpoints").iterdir()
    old = {name: values for name, values in np.load(saved).items() if name != "energy"}
    np.savez(saved.with_name("nuts-500-0.9-00000.npz"), **old)
    saved.unlink()
    again = sealpop.fit(model, ess=50, **options)
    assert again.diagnostics["resumed_runs"] == 1 and np.array_equal(again.posterior.theta, first.posterior.theta)
    assert again.diagnostics["relaxation"]["reliable"]


def test_checkpoints_with_only_the_headline_of_each_exact_path_are_resumed(tmp_path):
    model, options = seal_model(years=4), {"engine": "nuts", "ess": 50, "workers": 1, "out": tmp_path}
    first = sealpop.fit(model, **options)
    [saved] = (tmp_path / "checkpoints").glob("nuts-*")
    old = dict(np.load(saved))
    del old["exact_path"]
    np.savez(saved, **old, twins=[first.posterior[label] for label in first.overall])
    again = sealpop.fit(model, **options).diagnostics
    assert again["resumed_runs"] and [row["quantity"] for row in again["relaxation"]["errors"]] == first.overall


def test_data_that_no_path_can_give_are_explained():
    priors, errors = {"p": Uniform(0, 1)}, BinomialCounts(chance="p")
    model = sealpop.state_space(
        [5, 900], priors=priors, first=20, step=lambda n, p, draw: draw.binomial(n, 0.9), errors=errors
    )
    with pytest.raises(FitError, match="no place to start"):
        sealpop.fit(model, engine="nuts", workers=1)


@pytest.mark.slow
def test_the_chaotic_ricker_model_is_sampled_centred():
    nuts, exact = (sealpop.fit("ricker", engine=engine, ess=400) for engine in ("nuts", "exact"))
    assert nuts.converged
    assert_same_posterior(nuts.posterior, exact.posterior, nuts.model.priors.labels)


@pytest.mark.slow
def test_for_a_few_seals_reweighting_says_that_it_fails():
    fit = sealpop.fit(small_model(6, 12), engine="nuts", ess=100)
    assert not fit.diagnostics["relaxation"]["reliable"] and "cannot measure" in relaxation(fit)[0]
    assert "too uneven" in fit.problems[-1] and "--engine exact" in fit.problems[-1]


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
    environment = os.environ | {"SEALPOP_CACHE_DIR": str(tmp_path)}
    fresh, cached = (subprocess.check_output([sys.executable, "-c", script], env=environment) for _ in range(2))
    assert fresh == cached and len(json.loads(fresh)) == 10
