"""Tiny runs, kernels, chains, smoothers and variances; and what a failure says."""

import sys
import time
from functools import partial
from pathlib import Path

import numpy as np
import planted
import planted_paths as paths
import pytest

import sealpop
from sealpop.compare.validate.stress import PLANS, shortened
from sealpop.errors import InputError

FIXED = {"sigma": 40, "tau": 120}
NILE = shortened(sealpop.load_model("local-level"), 10)
BRIDGE = Path(__file__).parents[3] / "examples/libraries/bridge.py"


def validate(algorithm, model=NILE, only=("tiny",), **options):
    skip = [name for name in (*PLANS, "tiny") if name not in only]
    return sealpop.validate(algorithm, model, **{"parameters": FIXED, "workers": 1, "skip": skip} | options)


def test_a_kalman_smoother_passes_with_its_sds_and_a_wrong_variance_does_not():
    assert set(validate(paths.kalman, only=()).table.query("verdict == 'passes'")["kind"]) == {
        "evidence",
        "filtering",
        "filtering_sd",
        "smoothing",
        "smoothing_sd",
    }
    result = validate(paths.LINEAR_BUGS["smoother's gain not squared"], only=())
    assert set(result.statistics.query("fails")["kind"]) == {"smoothing_sd"} and not result.cause
    assert "variances in place of SDs" in validate(paths.LINEAR_BUGS["variances given as SDs"], only=()).cause


def test_a_bias_of_order_one_over_n_is_found_in_tiny_runs_and_its_test_can_be_pasted():
    result = validate(particle_filter := planted.BUGS["N - 1 for N"], shortened(NILE, 4), seconds=20)
    assert result.verdict == "fails" and not result.yours.failed and "N − 1" in result.cause
    assert "first 4 rows of your data" in result.findings[0] and "task.seed" in " ".join(result.findings)
    names = {"np": np, "sealpop": sealpop, "model": result.model, "particle_filter": particle_filter}
    exec(result.test.replace("**options", "**options, workers=1, seconds=10"), names)
    with pytest.raises(AssertionError, match="too high"):
        names["test_particle_filter"]()
    names["particle_filter"] = paths.kalman
    names["test_particle_filter"]()


def test_an_algorithm_that_needs_many_particles_is_told_what_was_skipped():
    result = validate(lambda task: paths.kalman(task) if task.particles > 8 else 1 / 0)
    assert result.verdict == "passes" and "Runs of 2 particles were not tested" in " ".join(result.notes)


def test_a_kernel_that_forgets_its_path_fails_and_is_named():
    result = validate(paths.GIBBS_BUGS["reference path forgotten"], kind="kernel", seconds=15)
    assert result.verdict == "fails" and result.cause.endswith("does not keep the reference path.")


def test_a_kernel_that_never_moves_does_not_pass():
    result = validate(lambda task: {"draws": {k: [x] for k, x in task.start.items()}}, kind="kernel", seconds=5)
    assert result.verdict == "inconclusive" and "never moved" in " ".join(result.findings)


def test_a_chain_must_return_draws():
    with pytest.raises(InputError, match="must return draws"):
        validate(paths.kalman, kind="chain")


@pytest.mark.slow
def test_a_chain_that_has_not_mixed_is_not_called_wrong():
    def creeping(task):
        return {"draws": {"state_1873": 5000 - 1e-3 * task.rng.random(task.iterations).cumsum()}, "chain": True}

    assert validate(creeping, seconds=3).verdict == "inconclusive"


def test_an_evidence_that_is_hugely_low_and_noisy_fails_on_the_users_data():
    def falling(task):
        return {
            "log_evidence": paths.kalman(task)["log_evidence"] - 50 * np.log(task.particles) + task.rng.normal(0, 9)
        }

    assert "On your data, its log evidence" in validate(falling, only=()).findings[0]


def test_a_crash_on_extreme_data_hides_neither_the_time_nor_the_cause():
    def fragile(task):
        answer = planted.BUGS["weights lost without resampling"](task)
        return answer if answer["log_evidence"] > -700 else 1 / 0

    result = validate(fragile, only=["far-outlier"])
    assert result.first_bad_time == 1873 and "weights are lost" in result.cause and "your data" in result.findings[0]
    assert "ZeroDivisionError" in " ".join(result.findings)


def test_data_that_must_be_positive_get_a_verdict():
    def forgetful(task):
        model, x, total = task.model, task.model.start(task.particles), 0.0
        for t, y in enumerate(task.data[:, 0]):
            x = model.step(t, x) if t and not np.isnan(y) else x
            weights, term = planted.normalised(model.weigh(t, x))
            x, total = x[planted.systematic(weights, task.rng)], total + term
        return {"log_evidence": total}

    model = sealpop.load_model("gompertz", data=[90, 104, 96, 111, 116, 93, 101, 107])
    result = validate(forgetful, model, ["gaps"], parameters={"r": 0.2, "K": 100, "sigma": 0.1, "tau": 0.1}, seconds=20)
    assert result.verdict == "fails" and "not stepped across a gap" in result.cause


@pytest.mark.slow
def test_seconds_bound_the_runs_of_a_slow_algorithm():
    def slow(task):
        runs.append(until := time.process_time() + 0.05)
        while time.process_time() < until:
            pass
        return paths.kalman(task)

    runs = []
    result = validate(slow, only=[*PLANS, "tiny"], seconds=2)
    assert len(runs) <= 2 / 0.05 + 2 and "There was no time to test it on" in " ".join(result.notes)


def test_a_reference_is_kept_for_the_next_algorithm(tmp_path, monkeypatch):
    monkeypatch.setenv("SEALPOP_CACHE_DIR", str(tmp_path))
    model, fixed = shortened(sealpop.load_model("volatility"), 3), {"mu": -1, "phi": 0.9, "sigma": 0.3}
    first, second, other = (
        validate(lambda task, k=k: {"log_evidence": k}, model, (), parameters=fixed | {"mu": mu}).yours.reference
        for k, mu in ((0, -1), (1, -1), (1, 0))
    )
    assert first.runner.resumed == other.runner.resumed == 0 < second.runner.resumed


def test_a_program_serves_many_seeds_in_one_call(tmp_path):
    (tmp_path / "mine.py").write_text(
        "import os, pathlib\n"
        f"with open({str(tmp_path / 'calls')!r}, 'a') as calls: calls.write('.')\n"
        "def level(task):\n"
        "    return {'log_evidence': -1.0, 'filtering': {'state': task.data[:, 0] * 0 + task.seed}}\n"
    )
    program = sealpop.Command([sys.executable, BRIDGE, tmp_path / "mine.py", "level"])
    tasks = [sealpop.Task.of(NILE, FIXED, 4, seed) for seed in (7, 2**31 - 2, 9)]
    results = program.serve(tasks)
    assert [set(one["filtering"]["state"]) for one in results] == [{task.seed} for task in tasks]
    assert [one["log_evidence"] for one in results] == [-1] * 3 and (tmp_path / "calls").read_text() == "."


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["kernel", "chain"])
def test_particle_gibbs_passes(kind):
    validate(partial(paths.particle_gibbs, way="ancestor"), kind=kind, seconds=30).assert_passes()


@pytest.mark.slow
def test_particle_gibbs_that_does_not_say_it_is_a_chain_is_told_of_its_bias():
    result = validate(lambda task: {"draws": paths.GIBBS_BUGS["reference path forgotten"](short(task))["draws"]})
    assert result.verdict != "fails" and "that would be a bug" in " ".join(result.notes)


def short(task):
    object.__setattr__(task, "iterations", 30)
    return task


@pytest.mark.slow
def test_pmmh_that_estimates_its_current_likelihood_afresh_fails():
    result = validate(paths.PMMH_BUGS["current likelihood estimated afresh"], parameters={"tau": 120})
    assert result.verdict == "fails" and not result.cause


@pytest.mark.slow
def test_systematic_resampling_with_no_offset_fails():
    assert validate(planted.BUGS["systematic resampling with no offset"]).verdict == "fails"
