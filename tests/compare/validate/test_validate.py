"""`validate` passes right algorithms, fails wrong ones, and says where and why."""

import shlex
import shutil
import time
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
import planted
import pytest
from scipy import stats

import sealpop
from sealpop.compare.validate.stress import PLANS, shortened
from sealpop.engines.algorithm.output import checked_output
from sealpop.errors import InputError
from sealpop.models import HalfNormal, NormalErrors

EXAMPLES = Path(__file__).parents[3] / "examples"
BOOTSTRAP = f"{EXAMPLES / 'bootstrap_filter.py'}:bootstrap"
FIXED = {"sigma": 40, "tau": 120}
GAP = 5


@cache
def nile():
    """Its first years, with a gap."""
    model = shortened(sealpop.load_model("local-level"), 10)
    return model.with_values(np.where(np.arange(10)[:, None] == GAP, np.nan, model.counts.values))


def validate(algorithm, model=None, only=None, **options):
    """`only` names the stress data to keep."""
    skip = [] if only is None else [name for name in (*PLANS, "tiny") if name not in only]
    return sealpop.validate(algorithm, model or nile(), **{"parameters": FIXED, "workers": 1, "skip": skip} | options)


def kalman(task, sigma=None, offset=0.0, from_row=0):
    y, (sigma, tau) = task.data[:, 0], (sigma or task.parameters["sigma"], task.parameters["tau"])
    means, variance, log_evidence = [y[0]], tau**2, 0.0
    for t in range(1, len(y)):
        mean, variance = means[-1], variance + sigma**2
        if not np.isnan(y[t]):
            log_evidence += planted.log_normal(y[t], mean, np.sqrt(variance + tau**2)) + offset * (t >= from_row)
            gain = variance / (variance + tau**2)
            mean, variance = mean + gain * (y[t] - mean), (1 - gain) * variance
        means.append(mean)
    return {"log_evidence": log_evidence, "filtering": {"state": means}}


def test_a_right_filter_passes_and_is_told_what_would_have_been_caught(tmp_path):
    result = validate(planted.FILTERS["adaptive"], only=PLANS, out=tmp_path)
    result.assert_passes()
    assert result.first_bad_time is None and result.findings[0].startswith("particle_filter passes")
    assert set(pd.read_csv(tmp_path / "stress.csv")["data"]) >= set(PLANS)
    assert "passes" in (tmp_path / "report.html").read_text("utf-8") and result.plot() and "evidence" in repr(result)
    evidence = pd.read_csv(tmp_path / "validation.csv").iloc[0]
    assert evidence["detectable"] < 0.05 and "would have caught" in result.findings[1]

    def biased(task):
        answer = planted.FILTERS["adaptive"](task)
        return answer | {"log_evidence": answer["log_evidence"] - evidence["detectable"]}

    assert validate(biased, only=()).verdict == "fails"


def test_an_exact_method_passes_though_it_ignores_its_seed_and_particles():
    assert validate(kalman).verdict == "passes"


@pytest.mark.parametrize(
    ("bug", "row", "cause"),
    [
        ("means one row late", 1, "one row late"),
        ("no step across a gap", GAP + 1, "not stepped across a gap"),
        ("gap read as the value before", GAP, "filled with the value before"),
        ("first term missing", 1, "first term is missing"),
        ("weights lost without resampling", 2, "weights are lost"),
        ("look-ahead not divided out", 1, "look-ahead is not divided out"),
        ("proposal not corrected for", 1, "not corrected for a proposal"),
    ],
)
def test_a_failure_names_its_first_time_and_likely_cause(bug, row, cause):
    result = validate(planted.BUGS[bug], only=())
    assert (result.verdict, result.first_bad_time) == ("fails", 1871 + row) and cause in result.cause
    with pytest.raises(AssertionError, match=f"fails, first at time {1871 + row}"):
        result.assert_passes()


def test_a_fault_in_the_evidence_alone_is_found_by_bisection():
    result = validate(lambda task: {"log_evidence": kalman(task, offset=0.05, from_row=7)["log_evidence"]}, only=())
    assert result.first_bad_time == 1878


def test_errors_that_cancel_for_a_while_do_not_hide_the_first():
    def wavering(task):
        errors = np.array([0, 0, 0.5, -0.5, 0, 0, 0, 0.5, 0, 0])[: len(task.data)]
        return {"log_evidence": kalman(task)["log_evidence"] + errors.sum()}

    assert validate(wavering, only=()).first_bad_time == 1873


def test_a_wrong_parameter_is_named_with_its_factor():
    cause = validate(partial(kalman, sigma=60), only=()).cause
    assert float(cause.partition("sigma were ")[2].split()[0]) == pytest.approx(1.5, abs=0.07)


@pytest.mark.parametrize(
    ("bug", "data", "said"),
    [
        ("no step across a gap", "gaps", "On data with gaps"),
        ("weights floored", "far-outlier", "only on extreme data"),
        ("weights underflow", "far-outlier", "NaN"),
    ],
)
def test_stress_data_reach_bugs_that_the_users_do_not(bug, data, said):
    result = validate(planted.BUGS[bug], shortened(nile(), 3), only=[data])
    assert result.verdict == "fails" and not result.trials[0].failed and said in " ".join(result.findings)


def test_runs_must_be_independent_and_repeatable():
    assert "not independent" in validate(planted.BUGS["seed ignored"], only=()).findings[0]
    rng = np.random.default_rng(0)

    def unseeded(task):
        return {"log_evidence": kalman(task)["log_evidence"] + rng.normal(0, 0.01)}

    assert "One seed gave two answers" in validate(unseeded, only=()).findings[0]


def test_errors_must_fall_with_the_particles():
    def noisy(task):
        return {"log_evidence": kalman(task)["log_evidence"] + task.rng.normal(0, 0.02)}

    result = validate(noisy, only=["weak-rows"])
    assert result.verdict == "fails" and "where −0.5 is right" in result.findings[0]


def test_a_run_may_be_left_with_one_draw():
    model = sealpop.load_model("local-level")
    assert set(checked_output({"draws": {"sigma": [40.0]}}, model).draws["sigma"]) == {40.0}


def spoil(task):
    task.data[0] = 0
    return {"log_evidence": 0.0}


@pytest.mark.parametrize(
    ("algorithm", "said", "first_time"),
    [
        (lambda task: kalman(task) if np.isfinite(task.data).all() else 1 / 0, "raised ZeroDivisionError", 1871 + GAP),
        (lambda task: {"filtering": {"state": task.data[:, 0]}}, "NaN in filtering", 1871 + GAP),
        (lambda task: {"filtering": {"state": task.data[1:, 0]}}, "of shape (9,)", None),
        (lambda task: time.sleep(30), "timed out", None),
        (spoil, "changed its input", None),
    ],
)
def test_a_broken_run_fails_with_its_number_and_seed(algorithm, said, first_time):
    result = validate(algorithm, timeout=0.2 if said == "timed out" else None)
    assert (result.verdict, result.first_bad_time) == ("fails", first_time)
    assert said in result.findings[0] and "In run 0 (seed " in result.findings[0]


def test_a_reference_that_cannot_follow_the_data_gives_no_pass_or_failure(monkeypatch):
    monkeypatch.setattr("sealpop.compare.validate.sequential.LARGEST_REFERENCE", 1024)
    model = shortened(sealpop.load_model("ricker"), 3).with_values(np.array([[150.0], [5000.0], [0.0]]))
    result = validate(planted.FILTERS["bootstrap"], model, (), parameters={"log_r": 3.8, "sigma": 0.3, "phi": 10})
    assert result.verdict == "inconclusive" and "the reference failed its own checks" in result.findings[0]


@pytest.mark.parametrize("options", [{"seconds": 0}, {"particles": 1}, {"skip": ["gap"]}, {"parameters": {"sgma": 1}}])
def test_bad_options_are_refused(options):
    with pytest.raises(InputError):
        validate(kalman, **options)


def test_the_command_exits_with_3_unless_it_passes(command):
    Path("mine.py").write_text("def wrong(task):\n    return {'log_evidence': 0.0}\n")
    Path("flow.csv").write_text("year,flow\n1,1120\n2,1160\n3,963\n")
    words = ["validate", "local-level", "--data", "flow.csv", "--set", "sigma=40", "--set", "tau=120", "--workers", 1]
    words += [word for name in (*PLANS, "tiny") for word in ("--skip", name)]
    code, out, _ = command(*words, "--algorithm", "mine.py:wrong")
    assert code == 3 and out.startswith("wrong fails, first at time 2")
    code, out, _ = command(*words, "--algorithm", BOOTSTRAP)
    assert code == 0 and out.startswith("bootstrap passes")
    assert command(*words)[0] == 2


def on_a_grid(task, jacobian=True, shuffled=False):
    """Exact draws of a level and its error, where the level never moves."""
    y, logs = task.data[:, 0][~np.isnan(task.data[:, 0])], np.linspace(-5, 2, 2000)
    tau = np.exp(logs)
    precision = 1 + len(y) / tau**2
    mean = y.sum() / tau**2 / precision
    log_density = (precision * mean**2 - y @ y / tau**2 - np.log(precision) - tau**2) / 2 - (len(y) - jacobian) * logs
    weights = np.exp(log_density - log_density.max())
    chosen = task.rng.choice(len(tau), task.particles, p=weights / weights.sum())
    level = task.rng.normal(mean[chosen], precision[chosen] ** -0.5)
    return {"draws": {"tau": tau[chosen], "level": task.rng.permutation(level) if shuffled else level}}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "said"), [({}, "passes"), ({"jacobian": False}, "Jacobian"), ({"shuffled": True}, "rank correlation")]
)
def test_the_posterior_is_tested_jointly(options, said):
    model = sealpop.state_space(
        [2.9, 1.5, 3.3, 2.0],
        priors={"level": stats.norm(0, 1), "tau": HalfNormal(1)},
        first=lambda p, draw: draw.normal(p.level, 1e-6),
        step=lambda x, p, draw: draw.normal(x, 1e-6),
        errors=NormalErrors("tau"),
    )
    result = validate(partial(on_a_grid, **options), model, parameters=None)
    assert result.verdict == ("fails" if options else "passes") and said in " ".join(result.findings)


@pytest.mark.slow
def test_a_filter_is_tested_with_free_parameters_or_given_fixed_ones():
    free = validate(BOOTSTRAP, parameters=None)
    assert free.verdict == "passes" and set(free.table["kind"]) == {"evidence", "filtering", "draws"}
    fixed = validate(kalman, parameters=None)
    assert fixed.verdict == "passes" and "posterior medians" in fixed.notes[0]


@pytest.mark.slow
def test_workers_and_resuming_change_nothing(tmp_path):
    algorithm = planted.FILTERS["bootstrap"]
    one, two, resumed = (
        validate(algorithm, only=["gaps"], **options).statistics
        for options in ({}, {"workers": 2, "out": tmp_path}, {"out": tmp_path})
    )
    assert one.equals(two) and one.equals(resumed)


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("Rscript"), reason="R is not installed")
def test_the_example_in_r_passes():
    program = sealpop.Command(f"Rscript {shlex.quote(str(EXAMPLES / 'local_level_filter.R'))}")
    validate(program, only=(), seconds=15).assert_passes()
