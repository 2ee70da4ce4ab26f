"""A user's algorithm goes wherever an engine's name does."""

import os
import shlex
import shutil
import sys
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest
from scipy import stats
from support import SERIES, assert_matches_kalman, assert_moments, kalman_answer

import sealpop
from sealpop.engines import as_engines
from sealpop.engines.algorithm import Output, as_algorithm, run_algorithm
from sealpop.engines.algorithm.loading import split_words
from sealpop.errors import FitError, InputError
from sealpop.runs import pools

EXAMPLES = Path(__file__).parents[3] / "examples"
BOOTSTRAP = f"{EXAMPLES / 'bootstrap_filter.py'}:bootstrap"
MODEL = sealpop.linear_gaussian(SERIES)


def importance(task, power=1.0):
    """Whole paths from the prior, weighted by their likelihood."""
    model, theta = task.model, task.model.prior(task.particles)
    paths = [model.start(task.particles, theta)]
    for t in range(1, len(task.data)):
        paths.append(model.step(t, paths[-1], theta))
    log_weight = power * sum(model.weigh(t, x, theta) for t, x in enumerate(paths))
    log_evidence = np.logaddexp.reduce(log_weight) - np.log(task.particles)
    return {"log_evidence": log_evidence, "draws": model.draws(theta, np.stack(paths, axis=1), log_weight)}


def as_table(task, rows=range(12)):
    sample = importance(task)["draws"]
    states = {f"state[{t + 1}]" if len(rows) > 1 else f"state_{t}": sample.path[t, 0, 0] for t in rows}
    return {"draws": dict(zip(task.model.names, sample.theta, strict=True), **states, log_weight=sample.log_weight)}


def fit(engine, model=MODEL, **options):
    return sealpop.fit(model, engine=engine, **{"workers": 1} | options)


def test_the_example_gives_the_right_posterior_and_a_fits_files_without_paths(tmp_path):
    result = fit(BOOTSTRAP, particles=4000, out=tmp_path)
    log_evidence, answer = kalman_answer()
    for label in ("persistence", "drift"):
        assert_moments(result.posterior, label, *answer[label])
    assert result.converged and abs(result.log_evidence - log_evidence) < 4.5 * result.log_evidence_mcse < 0.1
    assert "no whole paths" in (tmp_path / "report.html").read_text("utf-8")
    assert sealpop.load_fit(tmp_path).summary["mean"].equals(result.summary["mean"])
    with pytest.raises(InputError, match="last state"):
        sealpop.forecast(result)


@pytest.mark.parametrize("algorithm", [importance, as_table])
def test_paths_come_from_the_model_or_from_a_table(algorithm):
    result = fit(algorithm, particles=4000, runs=30)
    assert result.converged and len(result.checks)
    assert_matches_kalman(result)


def test_finished_runs_are_kept_and_an_edit_is_not_resumed(tmp_path):
    def failing(limit):
        def algorithm(task):
            left = int((tmp_path / "left").read_text())
            (tmp_path / "left").write_text(str(left - 1))
            return as_table(task, [11]) if left > limit else None

        return algorithm

    (tmp_path / "left").write_text("3")
    with pytest.raises(FitError, match="In run 3 "):
        fit(failing(0), out=tmp_path / "fit", runs=5)
    (tmp_path / "left").write_text("2")
    result = fit(failing(0), out=tmp_path / "fit", runs=5)
    assert result.diagnostics["resumed_runs"] == 3 and result.headline[-1] == "state_11"
    with pytest.raises(InputError, match=r"other settings or data \(algorithm\)"):
        fit(failing(-9), out=tmp_path / "fit", runs=5)


def unwarmed(task, **columns):
    start = 30 * 0.98 ** np.arange(400)
    return {"draws": {"persistence": task.rng.random(400), "drift": start + task.rng.normal(size=400), **columns}}


def unwarmed_paths(task):
    return {"draws": task.model.draws(unwarmed(task)["draws"], task.rng.normal(size=(400, 12, 1))), "chain": True}


@pytest.mark.parametrize("columns", [{}, {"draw": np.arange(400)}])
def test_the_order_of_a_runs_particles_changes_nothing(columns):
    def families(task, order):
        theta = np.repeat(task.model.prior(40), 10, axis=0) + task.rng.normal(0, 1e-3, (400, 2))
        return {"draws": dict(zip(task.model.names, theta[order].T, strict=True), **columns)}

    orders = np.arange(400), np.random.default_rng(0).permutation(400)
    together, shuffled = (fit(partial(families, order=order)) for order in orders)
    assert together.problems == shuffled.problems == () and "max_rhat" not in together.diagnostics
    assert together.summary["mcse"].tolist() == pytest.approx(shuffled.summary["mcse"].tolist())


@pytest.mark.parametrize(
    ("algorithm", "options", "words"),
    [
        (lambda task: {"draws": {"persistence": [0.2, 0.6], "drift": [1, 2]}}, {}, "not independent"),
        (as_table, {"particles": 10, "runs": 40}, "runs disagree"),
        (importance, {"runs": 2}, "too few"),
        (partial(unwarmed, chain=1), {}, "R-hat"),
        (partial(unwarmed, iteration=np.arange(400)), {}, "R-hat"),
        (partial(unwarmed, lp__=0.0), {}, "R-hat"),
        (unwarmed_paths, {}, "R-hat"),
    ],
)
def test_runs_that_cannot_be_trusted_say_so(algorithm, options, words):
    result = fit(algorithm, **options)
    assert not result.errors_hold and words in result.problems[0]


def test_what_cannot_serve_is_refused():
    with pytest.raises(FitError, match="no draws"):
        fit(lambda task: {"log_evidence": 0.0})
    with pytest.raises(FitError, match="lack persistence"):
        fit(lambda task: {"draws": {"drift": [0.0, 1.0]}})
    with pytest.raises(FitError, match="not fixed here"):
        fit(lambda task: task.parameters["drift"])
    with pytest.raises(InputError, match="whole paths"):
        sealpop.select([MODEL, MODEL.with_priors(drift=0.3)], engine=BOOTSTRAP, workers=1, runs=2)
    with pytest.raises(InputError, match="last state"):
        sealpop.hindcast([MODEL], engine=BOOTSTRAP, workers=1, runs=2)
    with pytest.raises(FitError, match=r"simulated data set 0.*ZeroDivisionError"):
        sealpop.calibrate(MODEL, engine=lambda task: 1 / 0, workers=1)


def test_algorithms_get_names_of_their_own():
    def exact(task):
        pass

    engines = as_engines([exact, lambda task: 1, "limit, exact", lambda task: 2, exact])
    assert [engine.name for engine in engines] == ["exact", "limit", "your-exact", "algorithm", "algorithm-2"]


@pytest.mark.slow
def test_compare_judges_each_algorithm_against_the_exact_engine(tmp_path):
    def cubed(task):
        return importance(task, power=3.0)

    found = sealpop.compare_engines(MODEL, engines=[importance, cubed], particles=20_000, workers=1, out=tmp_path)
    assert found.reference.engine == "exact" and (tmp_path / "importance/summary.csv").exists()
    assert found.verdict("cubed") == "differs" and found.verdict("importance") != "differs"


@pytest.mark.slow
def test_compare_takes_an_algorithm_on_the_command_line(command):
    words = "local-level", "--algorithm", BOOTSTRAP, "--set", "sigma=40", "--ess", 100, "--runs", 4, "--workers", 1
    code, out, err = command("compare", *words)
    assert code == 0 and "Bootstrap against the exact engine" in out, err
    code, _, err = command("compare", *words, "--set", "tau=120")
    assert code == 2 and "use `validate`" in err


@pytest.mark.slow
def test_bias_and_calibration_catch_a_wrong_algorithm(tmp_path):
    options = {"workers": 1, "runs": 12, "particle_counts": [500, 2000]}
    assert "no bias is shown" in sealpop.measure_bias(MODEL, engines=[BOOTSTRAP], **options).recommendation
    flat = sealpop.measure_bias(MODEL, engines=[lambda task: importance(task, 0.1)], out=tmp_path, **options)
    assert "is biased" in flat.recommendation and "Bias against particles" in (tmp_path / "report.html").read_text(
        "utf-8"
    )
    options = {"workers": 1, "replicates": 40, "years": 4, "particles": 500}
    assert sealpop.calibrate(MODEL, engine=BOOTSTRAP, **options).passes
    assert not sealpop.calibrate(MODEL, engine=lambda task: importance(task, 30.0), **options).passes


@pytest.mark.slow
def test_selection_and_hindcasts_equal_the_exact_engines():
    models, options = [MODEL, MODEL.with_priors(drift=0.0)], {"workers": 1, "particles": 20_000}
    ours, exact = sealpop.select(models, engine=importance, **options).table, sealpop.select(models, workers=1).table
    assert (abs(ours["log_evidence"] - exact["log_evidence"]) < 4.5 * np.hypot(ours["mcse"], exact["mcse"])).all()
    ours = sealpop.hindcast([MODEL], engine=importance, from_year=6, every=9, **options).predictions
    exact = sealpop.hindcast([MODEL], from_year=6, every=9, workers=1, ess=4000).predictions
    assert (abs(ours["mean"] - exact["mean"]) < 4.5 * np.hypot(ours["mcse"], exact["mcse"])).all()


PROGRAM = """
import pathlib, random, sys, time
folder, particles = pathlib.Path(sys.argv[1]), int(sys.argv[2])
random.seed(int(sys.argv[3]))
"""


def program(tmp_path, body):
    (tmp_path / "my filter.py").write_text(PROGRAM + body)
    return shlex.join([sys.executable, "-S", str(tmp_path / "my filter.py")])


def run_program(text, timeout=None):
    algorithm = as_algorithm(sealpop.Command(text), timeout)
    return Output.of(run_algorithm(algorithm, MODEL, {"drift": 0.1}, 7, 0, 0))


def test_a_program_is_given_the_task_and_its_tables_are_read(tmp_path):
    body = """
assert (folder / "parameters.csv").read_text() == "name,value\\ndrift,0.1\\n"
(folder / "log_evidence.csv").write_text(f'"","x"\\n"1",{particles}\\n')
(folder / "filtering.csv").write_text((folder / "data.csv").read_text().replace("series", "state").replace("NA", "9"))
"""
    output = run_program(program(tmp_path, body))
    assert output.log_evidence == 7 and (output.filtering["state"][:, 0] == np.nan_to_num(SERIES, nan=9)).all()


@pytest.mark.parametrize(
    ("body", "words"),
    [
        ("sys.exit('no such package')", "status 1, and printed: no such package"),
        ("", "wrote no CSV file"),
        ("(folder / 'data.csv').write_text('')", "changed its input, data.csv"),
        ("(folder / 'log_evidence.csv').write_text('-3.5')", "two lines"),
        ("(folder / 'log_evidence.csv').write_text('x\\nNA')", "NaN"),
    ],
)
def test_a_programs_faults_are_named(tmp_path, body, words):
    with pytest.raises(FitError, match=f"In run 0 .*my filter .*{words}"):
        run_program(program(tmp_path, body))


def test_a_program_that_hangs_is_ended_and_no_shell_is_used(tmp_path):
    before = set(psutil.Process().children())
    with pytest.raises(FitError, match="timed out"):
        run_program(program(tmp_path, "time.sleep(60)"), 0.2)
    assert set(psutil.Process().children()) <= before
    for text, words in ((f"{sys.executable} > out", "without a shell"), ("no-such-program", "There is no program")):
        with pytest.raises(InputError, match=words):
            sealpop.Command(text)


def test_the_command_line_takes_a_program_and_gives_edited_code_a_new_folder(command, tmp_path):
    body = """
rows = (f"{random.random()},{random.random() * SCALE}" for _ in range(particles))
(folder / "draws.csv").write_text("\\n".join(["sigma,tau", *rows]))
"""
    for scale in "12":
        text = program(tmp_path, body.replace("SCALE", scale))
        code, out, err = command("fit", "local-level", "--command", text, "--runs", 4, "--workers", 1)
        assert code == 0 and "4 independent runs of 1,000 particles" in out, err
    means = sorted(pd.read_csv(path)["mean"][1] for path in tmp_path.glob("sealpop-results/*/summary.csv"))
    assert means == pytest.approx([0.5, 1], abs=0.05)
    assert "only one of" in command("fit", "--engine", "exact", "--algorithm", BOOTSTRAP)[2]


@pytest.mark.slow
@pytest.mark.skipif(shutil.which("Rscript") is None, reason="R is not installed")
def test_the_filter_in_r_is_right():
    y = np.array([10.0, 11.2, 9.5, np.nan, 12.1, 13.0, 11.8, 14.2, np.nan, 13.1])
    model, script = (
        sealpop.load_model("local-level", data=y),
        sealpop.Command(["Rscript", EXAMPLES / "local_level_filter.R"]),
    )
    mean, variance, log_evidence = y[0], 0.8**2, 0.0
    for value in y[1:]:
        variance += 1.1**2
        if not np.isnan(value):
            log_evidence += stats.norm.logpdf(value, mean, np.sqrt(variance + 0.8**2))
            gain = variance / (variance + 0.8**2)
            mean, variance = mean + gain * (value - mean), (1 - gain) * variance
    fixed, algorithm = {"sigma": 1.1, "tau": 0.8}, as_algorithm(script)
    outputs = [Output.of(run_algorithm(algorithm, model, fixed, 5000, 0, run)) for run in range(12)]
    errors = np.array([[one.log_evidence - log_evidence, one.filtering["state"][-1, 0] - mean] for one in outputs])
    assert (abs(errors.mean(axis=0)) < 4.5 * stats.sem(errors)).all() and stats.sem(errors).max() < 0.03
    comparison = sealpop.Comparison(fit("exact", model), (fit(script, model, particles=10_000, runs=12),))
    assert comparison.verdict("local_level_filter") == "agrees"


@pytest.mark.slow
def test_a_file_and_a_closure_give_the_same_answer_on_a_cluster():
    from distributed import LocalCluster

    with LocalCluster(n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster:
        for engine in (BOOTSTRAP, lambda task: importance(task)):
            far = sealpop.fit(MODEL, engine=engine, scheduler=cluster.scheduler_address, runs=4)
            assert far.log_evidence == fit(engine, runs=4).log_evidence


def test_a_windows_command_loses_its_quotes_and_keeps_its_backslashes():
    words = split_words(r""" "C:\Program Files\R\Rscript.exe" \\host\O'Neil\#1.R --in="a b" """, windows=True)
    assert words == [r"C:\Program Files\R\Rscript.exe", r"\\host\O'Neil\#1.R", "--in=a b"]


def test_a_programs_time_is_counted_where_the_system_does_not_count_it(tmp_path, monkeypatch):
    monkeypatch.setattr(pools, "COUNTS_CHILDREN", False)
    monkeypatch.setattr(os, "times", lambda: os.times_result([0.0] * 5))
    body = """
import subprocess
subprocess.run([sys.executable, "-S", "-c", "import time\\nwhile time.process_time() < 0.6: pass"])
(folder / "log_evidence.csv").write_text("x\\n1")
"""
    before = pools.processor_seconds() - time.process_time()
    run_program(program(tmp_path, body))
    assert 0.4 < pools.processor_seconds() - time.process_time() - before < 1
    assert "On Windows" in fit(importance, runs=2).diagnostics["notes"][-1]


def writing(tmp_path, **files):
    lines = [f"(folder / '{name}.csv').write_text({text!r})" for name, text in files.items()]
    return run_program(program(tmp_path, "\n".join(lines)))


@pytest.mark.parametrize(
    "text",
    ["x\n-632,551", '"";"x"\n"1";-632,551', '"x"\n"1",-632.551', ",0\n0,-632.551", "0\n-632.551", "log Z\n-632.551"],
)
def test_a_programs_evidence_is_read_however_it_is_written(tmp_path, text):
    assert writing(tmp_path, log_evidence=text).log_evidence == -632.551


@pytest.mark.parametrize("rows", [3, 200])
def test_a_programs_cells_never_shift_to_other_headings(tmp_path, rows):
    lines = [f"{k}.5,0.25,1\n" for k in range(rows)]
    with pytest.raises(FitError, match=r"draws.csv, row 2: 3 cells under 2 headings"):
        writing(tmp_path, draws="drift,persistence\n" + "".join(lines))
    with pytest.raises(FitError, match=rf"draws.csv, row {rows + 2}: 2 cells under 3 headings"):
        writing(tmp_path, draws="drift,persistence,junk\n" + "".join(lines) + "0.25,1\n")
    draws = writing(tmp_path, draws="drift\n" + "".join(f"{k},25\n" for k in range(rows))).draws
    assert (draws["drift"] == np.arange(rows) + 0.25).all()


def test_a_program_whose_particles_died_may_leave_its_tables_empty(tmp_path):
    output = writing(tmp_path, log_evidence="log Z\n-Inf", filtering="state\n1\n" + '""\n' * 11, draws="drift\n")
    assert output.log_evidence == -np.inf and output.filtering["state"].shape == (12, 1)
