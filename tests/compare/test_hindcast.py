from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support import SERIES, kalman_answer

import sealpop
from sealpop.compare.random_walk import walk_forecast


def test_scores_and_means_are_those_of_a_kalman_filter():
    """A count's predictive density is the ratio of the evidences with and without it."""
    found = sealpop.hindcast(sealpop.linear_gaussian(SERIES), from_year=6, years=3, ess=4000, workers=1).predictions
    assert found["origin"].tolist() == [6, 7, 8, 8, 9, 9, 10] and found["year"].tolist() == [7, 10, 10, 11, 10, 11, 11]
    for row in found.itertuples():
        known = np.where(np.arange(len(SERIES)) <= row.origin, SERIES, np.nan)
        before, moments = kalman_answer(known)
        known[row.year] = SERIES[row.year]
        assert abs(row.log_score - (kalman_answer(known)[0] - before)) < 4.5 * row.log_score_mcse < 0.07
        mean, sd = moments[f"state_{row.year}"]
        assert abs(row.mean - mean) < 4.5 * row.mcse < 0.1
        assert row.upper - row.lower == pytest.approx(3.92 * np.hypot(sd, 1), rel=0.05)


def test_no_later_count_reaches_a_prediction_even_through_a_prior():
    values = np.c_[500 * 1.06 ** np.arange(8), [np.nan] * 5 + [40, 45, 50]].round()
    counts = sealpop.Counts(2000, ("Old", "New"), values)
    tenfold = replace(counts, values=values * np.where(counts.years > 2004, 10, 1)[:, None])
    options = {"from_year": 2004, "every": 9, "engine": "liu-west", "particles": 500, "runs": 2, "workers": 1}
    one, other = (sealpop.hindcast(pups=own, **options).predictions for own in (counts, tenfold))
    assert set(one["region"]) == {"Old"} and (other["log_score"] < one["log_score"] - 10).all()
    pd.testing.assert_frame_equal(one[["mean", "lower", "upper"]], other[["mean", "lower", "upper"]])


def test_the_command_scores_several_models_beside_the_walk_and_resumes(command, tmp_path):
    fast = ("--engine", "liu-west", "--particles", 1000, "--runs", 2, "--workers", 1, "--out", "past")
    arguments = ("hindcast", "british", "drifting", "--region", "Orkney", "--from", 2008, "--years", 2, *fast)
    code, out, _ = command(*arguments)
    rows, scores = (pd.read_csv(tmp_path / f"past/{name}.csv") for name in ("hindcast", "scores"))
    assert code == 0 and list(rows)[:8] == ["origin", "year", "region", "count", "mean", "lower", "upper", "log_score"]
    assert rows["count"].tolist() == [18548, 18582, 18582] * 2
    overall = scores[scores["horizon"] == "all"].set_index("model")["log_score"]
    assert overall["random walk"] == pytest.approx(rows["walk_log_score"].mean())
    assert overall["drifting"] == pytest.approx(rows["log_score"][3:].mean()) and "random walk" in out
    saved = {path: path.stat().st_mtime_ns for path in (tmp_path / "past/checkpoints").iterdir()}
    assert command(*arguments)[1] == out and all(path.stat().st_mtime_ns == then for path, then in saved.items())


@pytest.mark.parametrize("year", [1983, 2010])
def test_an_origin_needs_counts_on_both_sides(command, year):
    code, _, err = command("hindcast", "--from", year)
    assert code == 2 and "from 1984 to 2010" in " ".join(err.split())


def test_the_walks_intervals_are_calibrated_on_a_walk_with_gaps():
    rng, years, inside = np.random.default_rng(0), np.array([0, 1, 4, 5, 9]), 0
    for _ in range(600):
        values = np.floor(1e5 * np.exp(np.cumsum(rng.normal(0.05, 0.2, 15))))
        found = walk_forecast(years, values[years], 14, values[14], counts=True)
        inside += found["lower"] <= values[14] <= found["upper"]
    assert stats.binomtest(int(inside), 600, 0.95).pvalue > 0.001


@given(st.lists(st.integers(0, 6), min_size=8, max_size=12))
def test_the_walks_scores_are_probabilities_of_counts(values):
    years, values = np.arange(len(values)), np.array(values, float)
    first = walk_forecast(years, values, len(values), 0, counts=True)
    assert 0 <= first["lower"] <= first["upper"] and -np.inf < first["log_score"] <= 0
    if first["lower"] == 0:
        assert np.exp(first["log_score"]) >= 0.025
