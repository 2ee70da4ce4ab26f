import datetime
import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from support import shared

import sealpop
from sealpop.field.births import Constants, Flights, born_by, estimate, misfit, simulate_flights
from sealpop.field.production import regional_totals

DAYS = np.array([20.0, 32, 45, 57, 70])
CURVE = stats.lognorm(0.3, loc=2, scale=30)


def season(rng, size=600, days=DAYS):
    return simulate_flights(CURVE.rvs(size, rng), days, Constants(), rng)


def rows(colony, year, days, counts):
    dates = [datetime.date(year, 10, 1) + datetime.timedelta(int(day)) for day in days]
    return pd.DataFrame({"colony": colony, "date": dates, "whitecoats": counts[:, 0], "moulted": counts[:, 1]})


def test_the_birth_curve_is_the_shifted_lognormal_and_tends_to_the_normal():
    days = np.arange(-20.0, 100)
    assert born_by(days, CURVE.mean(), CURVE.std(), 0.3) == pytest.approx(CURVE.cdf(days), abs=1e-12)
    assert born_by(days, 30, 9, 1e-5) == pytest.approx(stats.norm(30, 9).cdf(days), abs=1e-5)


@pytest.mark.parametrize("constants", [Constants(), Constants(detection=0.6, moult_classification_sd=0)])
def test_means_and_covariances_match_pups_followed_one_by_one(constants):
    rng, size, flights = np.random.default_rng(1), 12_000, Flights(DAYS, constants)
    counts = np.array(
        [simulate_flights(births, DAYS, constants, rng).ravel() for births in CURVE.rvs((size, 150), rng)]
    )
    daily = flights.daily(*np.array([CURVE.mean(), CURVE.std(), 0.3])[:, None, None])
    [mean], [covariance] = flights.moments(np.array([[150.0]]), daily)
    assert (np.abs(counts.mean(axis=0) - mean) < 4.5 * np.sqrt(np.diag(covariance) / size)).all()
    products = (counts - mean)[:, :, None] * (counts - mean)[:, None, :]
    assert (np.abs(products.mean(axis=0) - covariance) < 4.5 * products.std(axis=0) / np.sqrt(size) + 1e-3).all()


@pytest.mark.slow
def test_intervals_cover_the_truth():
    rng, size = np.random.default_rng(2), 150
    found = pd.DataFrame(vars(estimate(DAYS, season(rng), Constants())) for _ in range(size))
    assert stats.binomtest(((found["lower"] < 600) & (found["upper"] > 600)).sum(), size, 0.95).pvalue > 0.001
    assert abs(found["production"].mean() - 600) < 4.5 * found["production"].sem()
    assert not found["flag"].str.contains("curve").any()


def test_the_original_programs_production():
    theirs = pd.read_csv(shared("data/aerial-production-2018.csv"), index_col="Colony")
    found = sealpop.births(shared("data/aerial-counts-2018.csv"), detection=1, moult_classification=0.9)
    ours = found.table.set_index("colony")
    assert (ours["production"] / theirs["PROD"] - 1).abs().max() < 0.02 and not found.problems
    assert (ours["birth_mean"] - theirs["BirthMu"]).abs().max() < 1
    assert (ours["birth_sd"] - theirs["Birthsd"]).abs().max() < 1.5


def test_blakeneys_moulted_pups_are_flagged_at_the_default_classification():
    *_, blakeney, advice = sealpop.births(shared("data/aerial-counts-2018.csv")).problems
    assert "Blakeney" in blakeney and "counted 1,562 moulted, where the curve has 65" in blakeney
    assert "higher --moult-classification" in advice


def test_counts_that_stray_from_the_curve_are_flagged_and_kept():
    counts = season(np.random.default_rng(5), 3000).astype(float)
    sharp = Constants(moult_classification=0.95, moult_classification_sd=0.02)
    misclassified = estimate(DAYS, counts, sharp)
    assert not estimate(DAYS, counts, Constants()).flag
    assert "fewer moulted" in misclassified.flag and misclassified.production > 0
    # The curve bends towards a count that is a little wrong, and cannot reach one that is far out.
    for factor, flag in ((1.5, "perhaps a stray count"), (0.1, "a stray count"), (10, "a stray count")):
        mistyped = counts.copy()
        mistyped[2, 0] *= factor
        assert flag in estimate(DAYS, mistyped, Constants()).flag
    expected = np.array([1000.0, 10, 500, 200])
    far = misfit(np.arange(4), expected + np.array([0, 0, 300, 0]), expected, np.diag(expected))
    assert far == "a stray count: flight 2 counted 800 whitecoats, where the curve has 500"


def test_a_poor_season_is_flagged_and_leaves_the_others():
    rng = np.random.default_rng(3)
    plans = {"good": DAYS, "two": DAYS[1:3], "early": np.array([14.0, 19, 24, 29]), "late": DAYS + 30}
    parts = [rows(name, 2018, days, season(rng, days=days)) for name, days in plans.items()]
    table = sealpop.births(pd.concat([*parts, rows("empty", 2018, DAYS, np.zeros((5, 2)))], ignore_index=True)).table
    flags = dict(zip(table["colony"], table["flag"], strict=True))
    assert not flags["good"] and "too few" in flags["two"] and "before the peak" in flags["early"]
    assert "after the peak" in flags["late"] and "no pups" in flags["empty"]
    assert table["production"][[0, 1, 4]].tolist() == pytest.approx([600, np.nan, 0], rel=0.1, nan_ok=True)


def test_a_search_that_fails_is_flagged_and_leaves_the_others(monkeypatch):
    def cut_short(function, start, bounds, **options):
        failing = bounds[-3, 0] > -15  # The later season's earliest birth day.
        found = minimize(function, start, bounds=bounds, **options, options={"maxiter": 1 if failing else 999})
        return optimize.OptimizeResult(found, fun=found.fun - failing * next(falls))

    rng, minimize, falls = np.random.default_rng(3), optimize.minimize, itertools.count()
    monkeypatch.setattr(optimize, "minimize", cut_short)
    table = sealpop.births(
        pd.concat([rows(f"{k}", 2018, DAYS + k, season(rng)) for k in (0, 20)], ignore_index=True)
    ).table
    assert table["production"].tolist() == pytest.approx([600, np.nan], rel=0.1, nan_ok=True)
    assert "did not converge" in table["flag"][1]


def test_a_flight_with_one_count_still_tells():
    counts = season(np.random.default_rng(4)).astype(float)
    counts[1, 1] = np.nan
    kept, dropped = (
        estimate(DAYS, counts, Constants()),
        estimate(np.delete(DAYS, 1), np.delete(counts, 1, 0), Constants()),
    )
    assert kept.lower < 600 < kept.upper and kept.cv < dropped.cv


def test_a_missing_colony_is_not_a_decline():
    sizes = {"big": 900.0, "middle": 600.0, "small": 200.0}
    table = pd.DataFrame(
        [(c, 2000 + t, n * 1.1**t) for c, n in sizes.items() for t in range(4)],
        columns=["colony", "year", "production"],
    )
    table = table.assign(region="R", cv=0.1).query(
        "(colony != 'small' or year != 2001) and (colony != 'big' or year != 2002)"
    )
    totals, notes = regional_totals(table)
    assert totals["pups"].tolist() == pytest.approx([1700, 1870, np.nan, 2263], nan_ok=True)
    assert totals["se"][0] == pytest.approx(110) and totals["se"][1] > 1.1 * 110 and "independent" in notes[0]


@pytest.mark.slow
def test_counts_to_production_to_population(command, tmp_path):
    code, _, err = command("births", "example", "--out", "births")
    assert code == 0 and "data are simulated" in err
    production = pd.read_csv(tmp_path / "births/production.csv")
    assert list(production)[:6] == ["colony", "year", "production", "cv", "lower", "upper"]
    assert command("trends", "births/production.csv", "--out", "trends")[0] == 0
    assert pd.read_csv(tmp_path / "trends/trends.csv")["percent_a_year"].iloc[-1] == pytest.approx(5, abs=1)
    options = ("--se-scale", 2, "--ess", 200, "--workers", 1, "--out", "fit")
    assert command("fit", "--pups", "births/regions.csv", *options)[0] == 0
    last = pd.read_csv(tmp_path / "fit/population.csv").query("quantity == 'pups'").iloc[-1]
    assert abs(last["mean"] - 1420 * 1.05**7) < 4 * last["sd"] < 200
