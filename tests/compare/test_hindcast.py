from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats
from support import SERIES, kalman_answer

import sealpop
from sealpop.compare.hindcast import walk_forecast
from sealpop.models import LogNormalErrors, Normal, NormalErrors, state_space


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


def test_mohns_rho_is_that_of_a_kalman_filter_and_smoother():
    y, years = np.array([20.0, 21.5, 20.7, 23.0, 25.1, 24.2, 27.0, 29.5]), np.arange(8)
    model = state_space(
        y,
        priors={"start": Normal(20, 2)},
        first=lambda p, draw: draw.normal(p.start, 1),
        step=lambda x, p, draw: draw.normal(x, 1),
        errors=NormalErrors(2),
    )
    among = 5 + np.minimum.outer(years, years)

    def means(rows):
        return 20 + among[:, :rows] @ np.linalg.solve(among[:rows, :rows] + 4 * np.eye(rows), y[:rows] - 20)

    found = sealpop.hindcast(model, from_year=model.counts.shown[4], ess=4000, workers=1)
    rho, rows = found.mohns_rho.iloc[0], found.retrospective
    expected = np.mean([means(t + 1)[t] / means(8)[t] - 1 for t in (4, 5, 6)])
    assert rho["refits"] == 3 and abs(rho["rho"] - expected) < 4 * rho["mcse"] < abs(expected) / 4
    assert (abs(rows["mean"] - np.concatenate([means(n)[:n] for n in (8, 5, 6, 7)])) < 4.5 * rows["mcse"]).all()
    assert "below what all the data" in found.findings[-1] and found.plot("retrospective").axes


def test_a_state_that_can_be_negative_has_no_rho_and_says_so():
    found = sealpop.hindcast(sealpop.linear_gaussian(SERIES), from_year=10, workers=1)
    assert found.mohns_rho.empty and any("no Mohn's rho" in note for note in found.notes)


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
        found = walk_forecast(years, values[years], 14, values[14], "whole")
        inside += found["lower"] <= values[14] <= found["upper"]
    assert stats.binomtest(int(inside), 600, 0.95).pvalue > 0.001


@given(st.lists(st.integers(0, 6), min_size=8, max_size=12))
def test_the_walks_scores_are_probabilities_of_counts(values):
    years, values = np.arange(len(values)), np.array(values, float)
    first = walk_forecast(years, values, len(values), 0, "whole")
    assert 0 <= first["lower"] <= first["upper"] and -np.inf < first["log_score"] <= 0
    if first["lower"] == 0:
        assert np.exp(first["log_score"]) >= 0.025


@pytest.mark.parametrize(
    ("support", "values", "ends"),
    [("share", [0.7, 1.0, 0.8, 0.95], (0, 1)), ("positive", [0.02, 0.03, 0.025, 0.04], (0, np.inf))],
)
def test_the_walks_density_lies_on_its_support_and_gives_its_interval(support, values, ends):
    def walk(value):
        return walk_forecast(np.arange(4), np.array(values), 5, value, support)

    edges = [ends[0], walk(0.5)["lower"], walk(0.5)["upper"], ends[1]]
    masses = [integrate.quad(lambda x: np.exp(walk(x)["log_score"]), *pair, epsabs=1e-5)[0] for pair in pairwise(edges)]
    assert masses == pytest.approx([0.025, 0.95, 0.025], abs=1e-4)


def test_the_model_chooses_each_streams_baseline_and_a_skipped_stream_says_so():
    values, gap = [0.2, 0.5, 0.4, 0.7, 0.6], np.nan
    data = {"real": values, "positive": values, "flat": [0.5] * 5, "early": [0.3, gap, gap, gap, gap]}
    model = state_space(
        pd.DataFrame(data, index=pd.Index(range(2000, 2005), name="year")),
        priors={"drift": Normal(0, 0.2)},
        first=lambda p, draw: draw.normal(-1, 0.5),
        step=lambda x, p, draw: draw.normal(x + p.drift, 0.2),
        observe=dict.fromkeys(data, lambda x, p: p.xp.exp(x)),
        errors=dict.fromkeys(data, NormalErrors(0.2)) | {"positive": LogNormalErrors(0.3)},
    )
    hindcast = sealpop.hindcast(model, from_year=2003, ess=100, workers=1)
    scores = hindcast.predictions.set_index("stream")["walk_log_score"]
    for stream, level in {"real": np.array(values), "positive": np.log(values)}.items():
        steps = np.diff(level[:4])
        expected = stats.t(2, level[3] + steps.mean(), steps.std(ddof=1) * np.sqrt(4 / 3)).logpdf(level[4])
        assert scores[stream] == pytest.approx(expected - (np.log(0.6) if stream == "positive" else 0))
    assert "values of flat have no baseline" in repr(hindcast) and "No value of early is scored" in repr(hindcast)


def test_pups_and_pregnancy_rates_are_scored_apart(tmp_path):
    (tmp_path / "p.csv").write_text("year,pups\n2000,1000\n2001,1080\n2002,1130\n2003,1250\n2004,1310\n")
    (tmp_path / "f.csv").write_text("year,rate,se\n2000,0.80,0.03\n2001,0.9,0.03\n2003,0.82,0.03\n2004,0.81,0.03\n")
    (tmp_path / "m.toml").write_text('pups = "p.csv"\npregnancy = "f.csv"\n')
    options = {"engine": "liu-west", "particles": 1000, "runs": 2, "workers": 1, "out": tmp_path / "past"}
    hindcast = sealpop.hindcast(tmp_path / "m.toml", from_year=2003, **options)
    rows = hindcast.predictions.set_index("region")
    assert 0 < rows["walk_lower"]["pregnancy_rate"] < 0.81 < rows["walk_upper"]["pregnancy_rate"] < 1
    gains = hindcast.scores.query("horizon == 'all' and model == 'm'").set_index("stream")["gain"]
    assert gains.to_dict() == pytest.approx((rows["log_score"] - rows["walk_log_score"]).to_dict())
    assert ["values of pups" in sentence for sentence in hindcast.findings] == [True, True, False, False, False]


def test_a_region_with_no_pups_yet_is_left_out_of_every_stream(tmp_path):
    (tmp_path / "p.csv").write_text("year,Old,New\n2000,1000,\n2001,1080,300\n")
    rates = "".join(f"{year},{region},0.8,0.03\n" for year in (2000, 2001) for region in ("Old", "New"))
    (tmp_path / "f.csv").write_text(f"year,region,rate,se\n{rates}")
    (tmp_path / "m.toml").write_text('pups = "p.csv"\npregnancy = "f.csv"\n')
    hindcast = sealpop.hindcast(tmp_path / "m.toml", engine="liu-west", particles=500, runs=2, workers=1)
    assert hindcast.predictions["region"].tolist() == ["pups, Old", "pregnancy_rate, Old"]
