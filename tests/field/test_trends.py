import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import shared

import sealpop
from sealpop.field.trends.regressions import fit_series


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


def test_the_us_colonies(command, tmp_path):
    code, _, err = command("trends", shared("data/us-colony-counts.csv"), "--out", "us")
    assert code == 0 and "Pumpkin: one count" in err and len(pd.read_csv(tmp_path / "us/trends.csv")) == 10
