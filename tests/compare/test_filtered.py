"""`compare --draws` with filtering draws and evidences, against a Kalman filter written here."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import SERIES, kalman_answer

import sealpop
from sealpop import InputError
from sealpop.compare.supplied import read_supplied
from sealpop.compare.validate.stress import PLANS
from sealpop.models import HalfNormal, NormalErrors
from sealpop.models.priors import SPARE

MODEL, FIXED, RUNS, DRAWS = sealpop.linear_gaussian(SERIES), {"persistence": 0.7, "drift": 0.4}, 20, 200


def filtered():
    """Exact draws in the long layout, with each run's evidence scattered about the exact one."""
    mean, variance, log_evidence, rng, tables = 0.0, 1.0, 0.0, np.random.default_rng(0), []
    for t, y in enumerate(SERIES):
        mean, variance = (0.4 + 0.7 * mean, 0.49 * variance + 0.25) if t else (mean, variance)
        if not np.isnan(y):
            log_evidence += stats.norm.logpdf(y, mean, np.sqrt(variance + 1))
            mean, variance = mean + variance / (variance + 1) * (y - mean), variance / (variance + 1)
        states = rng.normal(mean, np.sqrt(variance), RUNS * DRAWS)
        tables.append(pd.DataFrame({"time": t, "run": np.arange(RUNS).repeat(DRAWS), "state": states}))
    table = pd.concat(tables, ignore_index=True)
    return table.assign(log_evidence=rng.normal(log_evidence, 0.1, RUNS)[table["run"]])


def wide(table):
    return pd.DataFrame({f"state_{t}": rows["state"].to_numpy() for t, rows in table.groupby("time")})


def compared(draws, **options):
    return sealpop.compare_engines(MODEL, draws=draws, **{"parameters": FIXED, "workers": 1} | options)


def test_filtering_draws_and_evidences_are_judged_against_the_exact_ones(tmp_path):
    right = filtered()
    tables = {
        "right": right,
        "shifted": right.assign(state=right["state"] + 0.4 * (right["time"] >= 7)),
        "high": right.groupby("run")[["log_evidence"]].first() + 1,
        "noisy": pd.DataFrame({"log_evidence": [-40.0, -30.0, -50.0, -45.0]}),
        "unflagged": wide(right),
    }
    for name, table in tables.items():
        table.to_csv(tmp_path / f"{name}.csv", index=False)
    result = compared([tmp_path / f"{name}.csv" for name in tables], out=tmp_path / "out")
    assert list(map(result.verdict, tables)) == ["agrees", "differs", "differs", "inconclusive", "differs"]
    assert "all 12 quantities" in result.sentence("right") and "they agree" in result.sentence("right")
    assert "5 of 12 quantities, first at time 7" in result.sentence("shifted")
    assert "--filtering" in result.sentence("unflagged") and result.as_run("noisy") == "differs"
    high = pd.read_csv(tmp_path / "out/agreement.csv").query("engine == 'high'").iloc[0]
    assert abs(high["difference_sd"] - 1) < 4.5 * high["mcse"] < 0.2
    assert "filtering draws of right" in (tmp_path / "out/report.html").read_text("utf-8")
    assert compared(wide(right), filtering=True).verdict("draws") == "agrees"


@pytest.mark.parametrize("times", [[0.5, 1.25, 3], ["2021-03-01", "2021-03-04", "2021-03-12"]])
def test_times_may_be_uneven_or_dates(times):
    model = sealpop.state_space(
        [0.3, 1.4, 0.2],
        times=times,
        priors={"tau": HalfNormal(1)},
        first=lambda p, draw: draw.normal(0, 1),
        step=lambda x, p, draw: draw.normal(x, p.dt**0.5),
        errors=NormalErrors("tau"),
    )
    table = pd.DataFrame({"time": times * 2, "state": np.arange(6.0)})
    labels = [label for fit in read_supplied(table, model, False).filtering for label in fit.posterior.parameters]
    assert labels == [f"state_{time}" for time in times]
    result = sealpop.validate(
        lambda task: {"filtering": {"state": [0.15, 9, 9]}}, model, parameters={"tau": 1}, skip=[*PLANS], workers=1
    )
    assert result.first_bad_time == times[1]


def test_no_table_or_report_shows_the_stand_in_for_a_free_parameter(tmp_path):
    result = compared(filtered(), out=tmp_path)
    assert result.reference.summary["quantity"].tolist() == ["state_0", f"state_{len(SERIES) - 1}"]
    shown = [*tmp_path.rglob("*.csv"), *tmp_path.rglob("*.html")]
    assert len(shown) > 4 and not [path.name for path in shown if SPARE.symbol in path.read_text("utf-8")]


@pytest.mark.slow
def test_with_free_parameters_they_are_averaged_over():
    rng = np.random.default_rng(1)
    moments = {t: kalman_answer(SERIES[: t + 1])[1][f"state_{t}"] for t in (1, 4, 7)}
    draws = pd.DataFrame({f"state_{t}": rng.normal(*pair, 4000) for t, pair in moments.items()})
    result = compared([draws, draws + 0.5], filtering=True, parameters=None)
    assert list(map(result.verdict, result.names)) == ["agrees", "differs"]


@pytest.mark.parametrize(
    ("change", "said"),
    [
        (lambda table: table.assign(time=table["time"] + 5), "is not a time of the data"),
        (lambda table: table.assign(log_evidence=table["state"]), "a run has only one"),
        (lambda table: table.query("time < 5"), "no rows at the last time"),
        (lambda table: table.assign(state=table["state"].where(table["time"] != 3)), "at time 3.*not a finite number"),
    ],
)
def test_bad_tables_are_refused(change, said):
    with pytest.raises(InputError, match=said):
        compared(change(filtered()))
