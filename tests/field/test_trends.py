import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize, stats
from support import shared

import sealpop
from sealpop.field import trends
from sealpop.field.regressions import Unconverged, find_steps, fit_series


def test_the_british_trends_match_mass_and_mgcv():
    for _, row in pd.read_csv(shared("reference/trends-mass-mgcv.csv")).iterrows():
        regions = [] if row["series"] == "Total" else [row["series"]]
        found = sealpop.trends("british", first=row["from"], last=row["to"], regions=regions)
        ours, rates = found.table.iloc[-1], ["percent_a_year", "lower", "upper"]
        assert ours[rates].tolist() == pytest.approx(row[rates].tolist(), abs=0.02)
        assert ours["model"] == row["best_by_aicc"] and ours["theta"] == pytest.approx(row["theta"], rel=0.01)
        fitted = found.fitted[found.fitted["series"] == row["series"]]["fitted"]
        assert fitted.iloc[[0, -1]].tolist() == pytest.approx([row["gam_first"], row["gam_last"]], rel=0.03)


@pytest.mark.parametrize(("model", "shape"), [("constant", 0), ("exponential", 1), ("smooth", 2)])
def test_the_true_kind_of_trend_is_usually_chosen(model, shape):
    rng, years = np.random.default_rng(0), np.arange(1990.0, 2015)
    mean = 500 * np.exp(((years - 2002) / 12) ** shape)
    chosen = [fit_series(years, 1.0 * rng.negative_binomial(50, 50 / (50 + mean)))[0] for _ in range(7)]
    assert chosen.count(model) >= 4


def test_a_short_series_has_quasi_poisson_intervals_that_cover():
    rng, years, covered = np.random.default_rng(1), np.arange(5.0), 0
    for _ in range(200):
        counts = 1.0 * rng.negative_binomial(400 * 1.1**years / 9, 0.1)
        _, lower, upper = fit_series(years, counts)[1]["exponential"].percent_a_year(0, 4)
        covered += lower < 10 < upper
    assert stats.binomtest(int(covered), 200, 0.95).pvalue > 0.001


def test_series_without_a_rate_are_kept_and_explained():
    table = pd.DataFrame({"year": range(2000, 2008), "late": [0] * 7 + [4], "none": 0, "flat": 50})
    table = table.assign(two=[10, 20] + [None] * 6, one=[7] + [None] * 7)
    found = sealpop.trends(table).table.set_index("series")
    assert found["model"].tolist() == ["none", "none", "constant", "exponential", "none"]
    assert found["percent_a_year"]["two"] == pytest.approx(100) and np.isnan(found["lower"]["two"])
    with pytest.raises(sealpop.InputError, match="from 2000 to 2007"):
        sealpop.trends(table, first=2010)


@pytest.mark.parametrize(
    "counts", [[120, 0, 0, 0, 0, 0, 0, 0, 95, 130], [500, 0, 0, 0, 0, 0, 0, 1], [3, 0, 9000, 2, 0, 1e6, 40]]
)
def test_awkward_series_reach_the_maximum_that_scipy_finds(counts):
    def cost(x):
        mean, theta = np.exp(x[0] + x[1] * years), np.exp(x[2])
        return -stats.nbinom.logpmf(counts, theta, theta / (theta + mean)).sum()

    years = np.arange(len(counts), dtype=float)
    best = optimize.minimize(cost, [np.log(np.mean(counts)), 0, 0], method="Nelder-Mead", tol=1e-7)
    found = fit_series(years, np.array(counts, dtype=float))[1]["exponential"]
    assert best.success and [found.coefficients[1], np.log(found.theta)] == pytest.approx(best.x[1:], abs=1e-3)


def test_a_bad_series_is_flagged_and_leaves_the_others(monkeypatch):
    def failing(years, counts):
        if counts[0] == 7:
            raise Unconverged
        return fit_series(years, counts)

    monkeypatch.setattr(trends, "fit_series", failing)
    table = pd.DataFrame({"year": range(2000, 2008), "A": [500] + [0] * 6 + [1], "B": 100 * 2 ** np.arange(8), "C": 7})
    found = sealpop.trends(table, zeros="counts")
    assert found.table["percent_a_year"][1] == pytest.approx(100)
    assert "A: 6 of its 8 counts are 0" in found.problems[0] and "C: the fit did not converge" in found.problems[1]


def test_a_rise_and_crash_gives_its_peak_and_recent_rate():
    years = np.arange(1980, 2021)
    mean = 5000 * np.exp(-(((years - 2005) / 14) ** 2))
    found = sealpop.trends(pd.DataFrame({"year": years, "pups": np.random.default_rng(0).poisson(mean)}))
    row, recent = found.table.iloc[0], 100 * ((mean[-1] / mean[-6]) ** 0.2 - 1)
    assert row["lower"] > 0 and abs(row["peak_year"] - 2005) <= 1 and row["peak"] == pytest.approx(5000, rel=0.05)
    assert row["recent_percent_a_year"] == pytest.approx(recent, abs=1.5)
    assert "peaked in" in found.findings[0] and "changed by -" in found.findings[0]


def test_the_step_of_2012_is_warned_of_and_can_be_left_out(command, tmp_path):
    pups = shared("data/uk-pups-to-2016.csv")
    plain = sealpop.trends(pups, regions=["Outer Hebrides"])
    assert "--method-change 2012" in plain.problems[-1] and "includes the step" in plain.findings[0]
    code, _, err = command("trends", pups, "--region", "Outer Hebrides", "--method-change", 2012, "--out", "uk")
    assert code == 0 and "step in 2012, by" not in err
    assert pd.read_csv(tmp_path / "uk/trends.csv")["recent_lower"][0] < 0
    assert pd.read_csv(tmp_path / "uk/steps.csv")["lower"][0] > 1


def test_a_change_of_method_is_a_column_of_the_regression():
    rng, years = np.random.default_rng(0), np.arange(2000, 2020)
    mean = 800 * 1.03 ** (years - 2000) * np.where(years >= 2008, 0.7, 1)
    table = pd.DataFrame({"year": years, "pups": rng.negative_binomial(400, 400 / (400 + mean))})
    assert "--method-change 2008" in sealpop.trends(table).problems[0]
    found = sealpop.trends(table, method_change=2008)
    row, step = found.table.iloc[0], found.steps.iloc[0]
    design = np.column_stack([years >= 2008, years - 2010, np.ones(20)])
    theirs = sm.GLM(table["pups"], design, sm.families.NegativeBinomial(alpha=1 / row["theta"])).fit()
    ratio, growth, _ = np.exp(np.c_[theirs.params, theirs.conf_int()])
    assert row["model"] == "exponential" and row["lower"] < 3 < row["upper"] and not found.problems
    assert row[["percent_a_year", "lower", "upper"]].tolist() == pytest.approx(100 * (growth - 1), rel=1e-4)
    assert step[["ratio", "lower", "upper"]].tolist() == pytest.approx(ratio, rel=1e-4)
    assert found.fitted["fitted"].tolist() == pytest.approx(theirs.fittedvalues.tolist(), rel=1e-4)
    assert "tell a rate from a step" in sealpop.trends(table[7:9], method_change=2008).problems[0]
    with pytest.raises(sealpop.InputError, match="from 2010 to 2019"):
        sealpop.trends(table, first=2010, method_change=2008)


def test_a_curved_trend_is_seldom_taken_for_a_step():
    rng, years = np.random.default_rng(1), np.arange(1990, 2015)
    mean = 5000 / (1 + np.exp((2000 - years) / 4))
    alarms = sum(bool(find_steps(years, rng.lognormal(np.log(mean), 0.08), (), 2009, 0.05)) for _ in range(60))
    assert stats.binomtest(alarms, 60, 0.05, "greater").pvalue > 0.01


def test_the_us_colonies(command, tmp_path):
    code, _, err = command("trends", shared("data/us-colony-counts.csv"), "--out", "us")
    assert code == 0 and "Pumpkin, Tuckernuck: one count" in err and len(pd.read_csv(tmp_path / "us/trends.csv")) == 10
