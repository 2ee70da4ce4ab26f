"""`study`, on algorithms whose bias, noise and time are known."""

import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import SERIES, kalman_answer

import sealpop

EXAMPLES = Path(__file__).parents[2] / "examples"
MODEL = sealpop.linear_gaussian(SERIES)
MOMENTS = {name: kalman_answer()[1][name] for name in ("persistence", "drift")}
HEBRIDES = {"model": "british", "regions": ["Outer Hebrides"]}
SIZES = [100, 200, 400, 800]


def planted(task):
    """Independent draws, whose bias is `shift` SDs plus 40/N, and whose SD is 0.8 of the true one."""
    bias = task.settings["shift"] + task.settings.get("slope", 40) / task.particles ** task.settings.get("power", 1)
    return {"draws": {k: task.rng.normal(m + bias * sd, 0.8 * sd, task.particles) for k, (m, sd) in MOMENTS.items()}}


def studied(methods, *datasets, **options):
    return sealpop.study(MODEL, methods, *datasets, **{"workers": 1, "runs": 12} | options)


METHODS = {"planted": {"engine": planted, "shift": [0.0, -0.3], "particles": SIZES}}


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return studied(METHODS, out=(out := tmp_path_factory.mktemp("study"))), out


def test_a_known_bias_comes_back_at_each_size_and_in_the_limit(study):
    table = pd.read_csv(study[1] / "study.csv")
    assert list(table.columns[:5]) == ["method", "dataset", "particles", "shift", "quantity"]
    assert len(table) == 2 * 5 * 2 and (table["status"] == "ok").all() and table["bias_mcse"].max() < 0.04
    assert (abs(table["bias_sd"] - table["shift"] - 40 / table["particles"]) < 4 * table["bias_mcse"]).all()
    assert (abs(table["sd_ratio"] - 0.8) < 4 * table["sd_ratio_mcse"]).all()
    finite = table[np.isfinite(table["particles"])]
    assert (abs(finite["too_few_sd"] - 40 / finite["particles"]) < 4 * finite["too_few_mcse"]).all()
    # The noise is that of one run: 16 variances with 11 degrees of freedom each.
    scaled = finite["noise_sd"] ** 2 * finite["particles"] / 0.8**2
    assert scaled.mean() == pytest.approx(1, abs=4 * np.sqrt(2 / 176))


def test_it_writes_figures_and_a_table_for_a_paper(study):
    assert (study[1] / "study-bias.pdf").read_bytes().startswith(b"%PDF")
    assert "<svg" in (study[1] / "study-cost.svg").read_text("utf-8")
    assert (study[1] / "study.tex").read_text("utf-8").count(r"\\") == 1 + 2 * 5
    assert study[0].plot().axes and "infinitely many" in (study[1] / "report.html").read_text("utf-8")


def test_sizes_too_small_for_the_line_are_said_to_be():
    method = {"engine": planted, "shift": 0.0, "slope": 4e4, "power": 2, "particles": SIZES[:3]}
    assert "too small for the limit to hold" in studied({"curved": method}).problems[0]


def test_it_resumes_and_extends_to_what_a_fresh_study_gives(tmp_path):
    methods = {"planted": {"engine": planted, "shift": 0.0, "particles": 100}}
    first = studied(methods, runs=3, out=tmp_path)
    longer, fresh = studied(methods, runs=5, out=tmp_path), studied(methods, runs=5)
    assert list(longer.results[0].seconds[:3]) == list(first.results[0].seconds)
    assert longer.table["bias_sd"].equals(fresh.table["bias_sd"])


def fragile(task):
    if not np.allclose(task.data[0], SERIES[0]):
        raise ValueError("these are not my data")
    return planted(task)


def test_a_failure_is_a_row_and_simulated_data_give_the_error_against_the_truth():
    methods = {"fragile": {"engine": fragile, "shift": 0.0}, "exact": {"engine": "exact", "ess": 400}}
    found = studied(methods, 2, truth={"drift": 0.5}, runs=2)
    table = found.table.query("quantity == 'drift'").set_index(["method", "dataset"])
    assert "not my data" in table["status"]["fragile", 2] and table["status"]["fragile", 0] == "ok"
    assert len(found.problems) == 1 and "on data sets 1, 2" in found.problems[0]
    for runs in (runs for runs in found.results if runs.method.label == "exact" and runs.data.number):
        posterior, row = runs.data.reference.posterior, table.loc["exact", runs.data.number]
        expected = abs(posterior.mean(posterior["drift"]) - 0.5) / posterior.sd(posterior["drift"])
        assert abs(row["truth_rmse_sd"] - expected) < 4 / np.sqrt(400)
        assert row["coverage"] == (expected < 1.96) or abs(expected - 1.96) < 0.3
    evidence = found.averages.query("quantity == 'log_evidence'").iloc[0]
    assert evidence["datasets"] == 3 and abs(evidence["bias_sd"]) < 4 * evidence["bias_mcse"]


def busy(task):
    until = time.process_time() + task.settings["fixed"] + task.particles * 1e-4
    while time.process_time() < until:
        pass
    return {"draws": dict(zip(task.model.names, task.model.prior(task.particles).T, strict=True))}


@pytest.mark.slow
def test_seconds_sets_each_methods_effort_and_an_overrun_says_so():
    table = studied({"busy": {"engine": busy, "fixed": [0.0, 0.05, 0.5]}}, seconds=0.15, runs=2).table
    table = table.drop_duplicates("fixed").set_index("fixed")
    assert 1.2 < table["particles"][0.0] / table["particles"][0.05] < 2 and "overran" in table["status"][0.5]


@pytest.mark.parametrize(
    ("methods", "said"),
    [
        ({"a": {"particles": 10}}, "needs an engine"),
        ({"a": {"engine": "liu-west", "discont": 0.9}}, "discount"),
        ({"a": {"engine": planted, "quantity": 1}}, "column of the table"),
        ({"a": {"engine": planted, "shift": []}}, "no values"),
    ],
)
def test_a_bad_design_is_refused_before_any_work(methods, said):
    with pytest.raises(sealpop.InputError, match=said):
        studied(methods)


def test_the_command_reads_a_file_and_gives_a_program_its_settings(command, tmp_path):
    (tmp_path / "mine.py").write_text(
        "import numpy as np\n\n"
        "def mine(task):\n"
        "    return {'draws': {k: task.rng.normal(task.settings['centre'], 1, 200) for k in task.model.names}}\n"
    )
    (tmp_path / "s.toml").write_text(
        'model = "local-level"\nruns = 2\nreference_ess = 400\n'
        '[methods.mine]\nengine = "mine.py:mine"\ncentre = [10, 200]\n'
    )
    code, out, err = command("study", "s.toml", "--out", "s", "--workers", 1)
    assert code == 0 and "The least error" in out and "will take about" in err, err
    low, high = pd.read_csv(tmp_path / "s/study.csv").query("quantity == 'tau'")["bias_sd"]
    assert low < 0 < high
    (tmp_path / "s.toml").write_text("modle = 1\n")
    assert "model" in command("study", "s.toml")[2]


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"model": "local-level"}, HEBRIDES])
def test_the_extrapolated_limit_of_a_users_filter_is_the_limit_engines(options):
    sizes = [4000, 8000, 16_000, 32_000] if options["model"] == "local-level" else [25_000, 50_000, 100_000]
    methods = {
        "mine": {"engine": f"{EXAMPLES / 'liu_west.py'}:liu_west", "discount": 0.9, "particles": sizes},
        "limit": {"engine": "limit", "discount": 0.9},
    }
    table = sealpop.study(methods=methods, runs=16, **options).table.query("particles == inf").set_index("quantity")
    mine, limit = (table[table["method"] == name] for name in methods)
    limit = limit.loc[mine.index]
    error = np.hypot(mine["bias_mcse"], limit["bias_mcse"])
    assert (abs(mine["bias_sd"] - limit["bias_sd"]) < 4 * error).all() and (abs(limit["bias_sd"]) > 4 * error).any()
