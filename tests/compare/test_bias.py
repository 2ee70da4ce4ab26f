import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import SERIES, assert_matches_kalman

import sealpop
from sealpop.compare.bias import Statistics, _coverage

TINY = {"particles": 100, "runs": 2, "workers": 1, "engines": ["liu-west"]}
# Observations that climb make the posterior far from normal, which is what smoothing distorts.
MODEL = sealpop.linear_gaussian(np.linspace(0, 8, 25) + np.tile(SERIES[:4], 7)[:25])


@pytest.fixture(scope="module")
def study():
    return sealpop.measure_bias(
        MODEL, discounts=[1, 0.7], particle_counts=[30, 8000], runs=40, workers=1, limit_ess=400
    )


def test_the_reference_is_right():
    study = sealpop.measure_bias(sealpop.linear_gaussian(SERIES), discounts=[1], **TINY)
    assert_matches_kalman(study.reference)


def test_without_smoothing_nothing_is_biased(study):
    rows = study.table.query("discount == 1 and particles == 8000")
    assert len(rows) == 27 and rows["mcse"].max() < 0.1
    assert (rows["bias_sd"].abs() < 4.5 * rows["mcse"]).all()
    assert ((rows["sd_ratio"] - 1).abs() < 4.5 * rows["sd_ratio_mcse"]).all()
    assert ((rows["coverage"] - 0.95).abs() < 4.5 * rows["coverage_mcse"]).all()
    pairs = study.correlations.query("discount == 1 and particles == 8000")
    assert (pairs["distortion"].abs() < 4.5 * pairs["mcse"]).all()
    assert study.findings[0].startswith("Discount 1: no bias shown")


def test_smoothing_bias_is_told_from_finite_particle_bias(study):
    many, few = (study.table.query(f"discount == 0.7 and particles == {size}") for size in (8000, 30))
    assert (many["smoothing_sd"].abs() > 5 * many["smoothing_mcse"]).any()
    assert (few["finite_particle_sd"].abs() > 5 * few["finite_particle_mcse"]).any()
    assert many["finite_particle_sd"].abs().max() < few["finite_particle_sd"].abs().max() / 3
    assert (many["run_noise_sd"].to_numpy() < few["run_noise_sd"].to_numpy()).all()
    pairs = study.correlations.query("discount == 0.7 and particles == 8000")
    assert (pairs["distortion"].abs() > 6 * pairs["mcse"]).any()
    assert "use discount 1:" in study.recommendation and "0.7: clear bias" in study.findings[1]


def test_the_limit_is_the_bias_that_many_particles_show(study):
    many, limit = study.table.query("discount == 0.7 and particles == 8000"), study.limit.table
    assert (many["limit_sd"].to_numpy() == limit.query("discount == 0.7")["bias_sd"].to_numpy()).all()
    assert (many["limit_sd"].abs() > 8 * many["limit_mcse"]).any()
    # The limit's error comes from as few as 8 runs, so these ratios follow Student's t and not the normal.
    assert (many["too_few_sd"].abs() < stats.t.isf(0.01 / (2 * len(many)), 7) * many["too_few_mcse"]).all()
    np.testing.assert_allclose(study.table["limit_sd"] + study.table["too_few_sd"], study.table["bias_sd"], atol=1e-9)
    assert "no bias is shown at discount 1, and the filter is biased at discount 0.7" in study.answers[0]
    assert study.table["particles"].dtype.kind == "i" and np.isinf(limit["particles"]).all()


def test_the_limit_can_be_asked_for_alone(tmp_path):
    short = sealpop.linear_gaussian(np.linspace(0, 5, 8))
    study = sealpop.measure_bias(short, discounts=[0.7], engines="limit", limit_ess=100, workers=1, out=tmp_path)
    assert not list(tmp_path.glob("checkpoints/*filter*")) and study.the_limit is study
    assert pd.read_csv(tmp_path / "bias.csv").equals(pd.read_csv(tmp_path / "limit.csv"))
    assert "With infinitely many particles" in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.slow
def test_discounts_that_hardly_differ_cannot_be_told_apart():
    study = sealpop.measure_bias(MODEL, discount=0.99997, jitter="printed", **TINY | {"particles": 3000, "runs": 24})
    assert study.settings["discount"].tolist() == [1, 0.99997] and study.limit is None
    assert "cannot tell" in study.recommendation and study.jitter == "printed"


def test_coverage_and_errors_of_a_known_distortion():
    rng, size = np.random.default_rng(0), 64_000
    truth, narrow = (
        sealpop.Posterior({"x": rng.normal(0, sd, size)}, np.zeros(size), np.arange(size) // 2000, "runs")
        for sd in (1, 0.5)
    )
    found = Statistics(narrow, ["x"], 1)
    coverage = _coverage(found, truth, ["x"])
    assert abs(coverage["coverage"] - (2 * stats.norm.cdf(0.98) - 1)) < 4.5 * coverage["coverage_mcse"] < 0.03
    assert found.moments.mcse * np.sqrt(size) / 0.5 == pytest.approx(1, abs=4.5 / np.sqrt(2 * 31))


def test_the_command_on_simulated_seals_resumes(command, tmp_path):
    (tmp_path / "pups.csv").write_text("year,Rock\n2000,900\n2001,1000\n2002,1020\n2003,1150\n")
    arguments = ["bias", "--pups", "pups.csv", "--discounts", "1,0.9", "--particles", 500, "--runs", 3, "--ess", 300]
    arguments += ["--engines", "liu-west", "--replicates", 2, "--workers", 1, "--out", "b"]
    code, out, _ = command(*arguments)
    table, saved = (
        pd.read_csv(tmp_path / "b/bias.csv"),
        {p: p.stat().st_mtime_ns for p in tmp_path.glob("b/checkpoints/*")},
    )
    assert code == 0 and "Discount 0.9" in out and "2 simulated data sets" in (tmp_path / "b/report.html").read_text()
    assert list(table)[:5] == ["discount", "quantity", "bias_sd", "mcse", "sd_ratio"]
    assert {"rho", "adults_2002"} <= set(table["quantity"]) and table["mcse"].gt(0).all()
    assert "clear bias" not in (tmp_path / "b/report.html").read_text("utf-8"), "two data sets cannot show it"
    assert command(*arguments)[0] == 0 and table.equals(pd.read_csv(tmp_path / "b/bias.csv"))
    assert len(saved) > 12 and saved == {p: p.stat().st_mtime_ns for p in tmp_path.glob("b/checkpoints/*")}


@pytest.mark.slow
def test_the_outer_hebrides():
    table = sealpop.measure_bias(regions=["Outer Hebrides"], discounts=[1, 0.95], engines=["liu-west"]).table
    unsmoothed, smoothed = table.query("discount == 1"), table.query("discount == 0.95")
    assert unsmoothed["mcse"].max() <= 0.1 and (unsmoothed["bias_sd"].abs() < 4.5 * unsmoothed["mcse"]).all()
    assert (smoothed["bias_sd"].abs() > 10 * smoothed["mcse"]).any()
