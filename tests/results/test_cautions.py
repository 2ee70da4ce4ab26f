import base64
import re

import numpy as np
import pandas as pd
import pytest
from support import shared

import sealpop
from sealpop.models import Normal, NormalErrors, Uniform, state_space
from sealpop.report.words import leaning
from sealpop.results.checks import power_scaling, prior_shifts

T = np.arange(16)
WOBBLE = 1 + 0.05 * np.sin(2.4 * T)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("counts", "explanation"),
    [
        (3000 * 0.93**T * WOBBLE, "only populations that can grow"),
        ((500 * 1.05**T * WOBBLE)[:5], "only 5 counts"),
        (np.where(T == 6, 0, 400 * 1.05**T), "counts of zero"),
        pytest.param(100 * 1.4**T * WOBBLE, "faster than seals breed", marks=pytest.mark.slow),
    ],
    ids=["declining", "five years", "a zero", "too fast"],
)
def test_awkward_series_get_a_plain_explanation(counts, explanation):
    table = pd.DataFrame({"year": 2000 + T[: len(counts)], "pups": counts.round()})
    fit = sealpop.fit(pups=table, zeros="counts", ess=200, workers=1)
    assert re.search(explanation, " ".join(fit.cautions)) and np.isfinite(fit.summary["mean"]).all()


def test_a_sound_fit_has_no_cautions_and_knows_what_the_prior_decides():
    fit = sealpop.fit(regions=["Outer Hebrides"], ess=1000, workers=1)
    readings = fit.tables["sensitivity"].set_index("quantity")
    assert fit.converged and not fit.cautions and readings["prior"].dtype == float
    assert readings["prior"]["omega"] > 3 * readings["prior"]["chi[Outer Hebrides]"]
    assert readings["likelihood"]["chi[Outer Hebrides]"] > 2 * readings["likelihood"]["omega"]


@pytest.mark.slow
@pytest.mark.parametrize(("name", "region"), [("canada-pups-to-2021", "Sable Island"), ("us-colony-counts", "Seal")])
def test_real_series_are_fitted_end_to_end(command, tmp_path, name, region):
    options = ("--region", region, "--ess", 200, "--workers", 1, "--out", "fit")
    assert command("fit", "--pups", shared(f"data/{name}.csv"), *options)[0] == 0
    fit = sealpop.load_fit(tmp_path / "fit")
    assert fit.converged and fit.tables["residuals"]["residual"].abs().max() < 4


def test_names_stay_text_in_every_file(tmp_path):
    names = ("=1+<script>alert(1)</script>", "$x^$ & _y", "North/South", "Остров 海豹")
    counts = sealpop.Counts(2000, names, 100 + 10 * np.arange(12.0).reshape(3, 4))
    sealpop.fit(pups=counts, engine="liu-west", particles=500, runs=2, workers=1, out=tmp_path)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    figures = "".join(base64.b64decode(image).decode() for image in re.findall('base64,([^"]+)', page))
    assert "<script" not in page + figures and "http" not in page.replace("http-equiv", "")
    assert "chi[$x^$ &amp; _y]" in figures and "chi[Остров 海豹]" in figures and "&lt;script&gt;" in page
    assert set(pd.read_csv(tmp_path / "population.csv")["region"]) == {"'" + names[0], *names[1:], "Total"}
    assert sealpop.load_fit(tmp_path).posterior.regions == names


def test_the_priors_share_is_right_in_a_normal_model_where_their_pulls_cancel():
    """The data give a + b, to within 0.5. In the linear normal model the priors' share is (Σ Λ Σ)/Σ."""
    covariance = np.linalg.inv(np.eye(2) + 4 * np.ones((2, 2)))
    theta = np.random.default_rng(0).multivariate_normal([0, 0], covariance, 200_000).T
    sums = np.array([[1, 0], [1, 1], [1, -1]])
    wanted = np.diag(sums @ covariance @ covariance @ sums.T) / np.diag(sums @ covariance @ sums.T)
    assert np.square(prior_shifts(sums @ theta, theta)).sum(axis=1) == pytest.approx(wanted, rel=0.015)


def test_a_flat_prior_that_sets_the_answer_is_seen_though_no_power_moves_it():
    priors = {"level": Normal(0, 10), "offset": Uniform(0, 5)}
    model = state_space(
        np.zeros(5),
        priors=priors,
        first=lambda p, draw: draw.normal(p.level + p.offset, 0.1),
        step=lambda x, p, draw: draw.normal(x, 0.1),
        errors=NormalErrors(0.2),
    )
    fit = sealpop.fit(model, ess=500, workers=1)
    table = fit.tables["sensitivity"].set_index("quantity")
    assert table["prior"]["level"] < 0.05 and table["strongest_prior"]["level"] == "offset"
    assert table["reading"]["level"] == "led by the prior" and table["prior_share"].iloc[-1] < 0.05
    assert not leaning(fit)


def test_noise_in_a_few_draws_is_not_read_as_sensitivity():
    """Without a survey the data say nothing of omega, so any pull on it is noise."""
    model = sealpop.load_model(survey=False)
    fit = sealpop.fit(model, ess=300, workers=1)
    assert fit.tables["sensitivity"]["reading"].iloc[-1] == "led by the prior" and "(alpha)" in leaning(fit)
    posterior = fit.posterior
    picks = np.sort(np.random.default_rng(0).choice(len(posterior.run), 12, p=posterior.weights.normalised))
    [row] = power_scaling(model, posterior.take(picks), ["omega"]).itertuples()
    assert row.likelihood > 0.05 and row.reading == "too few draws to tell"
