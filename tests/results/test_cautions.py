import base64
import re

import numpy as np
import pandas as pd
import pytest
from support import shared

import sealpop
from sealpop.results.sensitivity import power_scaling

T = np.arange(16)
WOBBLE = 1 + 0.05 * np.sin(2.4 * T)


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


def test_noise_in_a_few_draws_is_not_read_as_sensitivity():
    """Without a survey the data say nothing of omega, so any pull on it is noise."""
    model = sealpop.load_model(survey=False)
    posterior = sealpop.fit(model, ess=300, workers=1).posterior
    picks = np.sort(np.random.default_rng(0).choice(len(posterior.run), 12, p=posterior.weights.normalised))
    [row] = power_scaling(model, posterior.take(picks), ["omega"]).itertuples()
    assert row.likelihood > 0.05 and row.reading == "too few draws to tell"
