"""Error against cost, on algorithms whose bias, noise and time are known."""

import time

import numpy as np
import pandas as pd
import pytest
from support import SERIES, kalman_answer

import sealpop
from sealpop.engines import ENGINES
from sealpop.engines.algorithm.engine import AlgorithmEngine

MODEL = sealpop.linear_gaussian(SERIES)
MOMENTS = {name: kalman_answer()[1][name] for name in ("persistence", "drift")}
RUNS, QUICK = 4, {"workers": 1, "runs": 4}


def drawn(task, shift):
    """Independent normal draws with the true moments, but for `shift` SDs."""
    return {"draws": {name: task.rng.normal(m + shift * sd, sd, task.particles) for name, (m, sd) in MOMENTS.items()}}


def right(task):
    return drawn(task, 0.0)


def shifted(task):
    return drawn(task, -0.3)


def improving(task):
    return drawn(task, -100 / task.particles)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    out, efforts = (
        tmp_path_factory.mktemp("efficiency"),
        dict.fromkeys(
            ("right", "shifted", "improving"),
            (
                100,
                400,
            ),
        ),
    )
    return sealpop.efficiency(MODEL, engines=[right, shifted, improving], efforts=efforts, out=out, **QUICK), out


def test_bias_and_noise_are_those_that_were_planted(study):
    table = pd.read_csv(study[1] / "efficiency.csv")
    assert ",".join(table.columns[:7]) == "engine,effort,cpu_seconds,quantity,bias_sd,noise_sd,rmse_sd"
    assert len(table) == 12 and table["bias_mcse"].max() < 0.04
    planted = np.select([table["engine"] == "shifted", table["engine"] == "improving"], [-0.3, -100 / table["effort"]])
    assert (np.abs(table["bias_sd"] - planted) < 4.5 * table["bias_mcse"]).all()
    # Twelve variances with seven degrees of freedom each.
    assert np.mean(table["noise_sd"] ** 2 * RUNS * table["effort"]) == pytest.approx(1, abs=3.5 * np.sqrt(2 / 84))


def test_a_floor_is_told_from_a_bias_that_is_falling_and_from_none(study):
    floors = study[0].floors.set_index("engine")
    assert floors["basis"].to_dict() == {"right": "none shown", "shifted": "levelled off", "improving": "at most"}
    assert abs(floors["floor_sd"]["shifted"] - 0.3) < 4.5 * floors["floor_mcse"]["shifted"]
    assert "right at" in study[0].findings[0] and "levelled off" in (study[1] / "report.html").read_text("utf-8")
    assert all(study[0].plot(**which).axes for which in ({}, {"quantity": "drift"}, {"engine": "shifted"}))


def test_saved_fits_are_reused_with_their_times(study, monkeypatch):
    monkeypatch.setattr(AlgorithmEngine, "fit", None)
    efforts = dict.fromkeys(("right", "shifted", "improving"), (400,))
    again = sealpop.efficiency(MODEL, engines=[right, shifted, improving], efforts=efforts, out=study[1], **QUICK)
    assert again.table.equals(study[0].table.query("effort == 400").reset_index(drop=True))


def busy(task):
    until = time.process_time() + task.particles / 1000
    while time.process_time() < until:
        pass
    return {"draws": dict(zip(task.model.names, task.model.prior(task.particles).T, strict=True))}


@pytest.mark.slow
def test_every_workers_processor_time_is_counted(tmp_path):
    sealpop.fit(MODEL, engine=busy, particles=100, runs=6, workers=2, out=tmp_path)
    timings = sealpop.load_fit(tmp_path).timings
    workers = sum(seconds for name, seconds in timings.items() if name.startswith("cpu_worker"))
    assert workers >= 0.6 and timings["cpu"] == pytest.approx(workers + timings["cpu_main"])


def test_an_engine_that_stops_is_reported_and_the_others_go_on(monkeypatch):
    def stop(*_):
        raise sealpop.FitError("It diverged.")

    monkeypatch.setattr(ENGINES["enkf"], "sample", stop)
    options = {"efforts": {"enkf": [50], "busy": [50]}, "replicates": 2, "simulated": True, **QUICK}
    result = sealpop.efficiency(MODEL, engines=["enkf", busy], **options)
    assert "2 of the 2 fits of the ensemble Kalman filter stopped" in result.problems[0]
    assert set(result.table["engine"]) == {"busy"} and result.table["cpu_seconds"].min() >= 0.2
    assert not np.array_equal(result.model.counts.values, MODEL.counts.values, equal_nan=True)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--effort", "exat=100"], "exact"),
        (["--effort", "100"], "ENGINE=A,B"),
        (["--effort", "exact=many"], "list of numbers"),
        (["--effort", "exact=0"], "ESS must be between"),
        (["--replicates", 1], "between 2"),
    ],
)
def test_bad_efforts_are_refused_before_any_work(command, words, message):
    code, _, err = command("efficiency", "gompertz", *words)
    assert code == 2 and message in err
