"""A user's function is given a task, and whatever it does wrong is put into words."""

import pickle
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
from scipy import integrate, special, stats
from support import SERIES

import sealpop
from sealpop.engines.algorithm import Output, Task, as_algorithm, run_algorithm, run_seed
from sealpop.errors import FitError, InputError
from sealpop.models.paths import path_log_likelihood, run_forward
from sealpop.montecarlo.readings import Random, generator
from sealpop.runs import Runner

MODEL, FIXED = sealpop.linear_gaussian(SERIES), {"persistence": 0.7, "drift": 0.4}


def bootstrap(task):
    model, n, log_evidence, means = task.model, task.particles, 0.0, []
    for t in range(len(task.data)):
        x = model.step(t, x) if t else model.start(n)  # noqa: F821
        log_weights = model.weigh(t, x)
        log_evidence += special.logsumexp(log_weights) - np.log(n)
        weights = special.softmax(log_weights)
        means.append(weights @ model.quantities(x)["state"])
        x = x[task.rng.choice(n, n, p=weights)]
    return {"log_evidence": log_evidence, "filtering": {"state": means}}


def run(function, model=MODEL, fixed=FIXED, **options):
    return Output.of(run_algorithm(as_algorithm(function, **options), model, fixed, 500, 1, 3))


def test_a_bootstrap_filter_equals_the_kalman_filter():
    mean, variance, log_evidence, means = 0.0, 1.0, 0.0, []
    for t, y in enumerate(SERIES):
        mean, variance = (0.4 + 0.7 * mean, 0.49 * variance + 0.25) if t else (mean, variance)
        if not np.isnan(y):
            log_evidence += stats.norm.logpdf(y, mean, np.sqrt(variance + 1))
            mean, variance = mean + variance / (variance + 1) * (y - mean), variance / (variance + 1)
        means.append(mean)
    algorithm = as_algorithm(bootstrap)
    outputs = [Output.of(run_algorithm(algorithm, MODEL, FIXED, 2000, 0, k)) for k in range(30)]
    errors = np.array([[one.log_evidence, *one.filtering["state"][:, 0]] for one in outputs]) - [log_evidence, *means]
    assert (abs(errors.mean(axis=0)) < 4.5 * stats.sem(errors)).all() and stats.sem(errors).max() < 0.02


def test_regions_and_a_survey_are_weighed_as_the_model_weighs_a_path():
    model = sealpop.load_model()
    theta = model.priors.sample(generator(0), 5)
    draw = Random(generator(7), 5)
    path, _ = run_forward(model, model.params(theta), lambda t: draw)
    task, total = Task.of(model, {}, 5, 7), 0.0
    for t in range(len(task.data)):
        x = task.model.step(t, x, theta.T) if t else task.model.start(5, theta.T)  # noqa: F821
        total += task.model.weigh(t, x, dict(zip(task.model.names, theta, strict=True)))
    assert model.surveys and np.allclose(total, path_log_likelihood(model, path, model.params(theta)))
    adults = model.quantities(path, model.params(theta))["adults"][-1]
    assert np.allclose(task.model.quantities(x, theta.T)["adults"], adults.T)
    mean, sd = task.model.moments(t, x, theta.T)
    assert np.allclose(stats.norm.logpdf(task.data[t], mean, sd).sum(axis=1), task.model.weigh(t, x, theta.T))


def test_the_prior_is_that_of_the_parameters_left_free():
    model = Task.of(MODEL, {"drift": 0.4}, 1, 0).model
    assert model.names == ["persistence"] and stats.kstest(model.prior(2000)[:, 0], stats.beta(2, 2).cdf).pvalue > 1e-3
    u = np.linspace(-20, 20, 2001)[:, None]
    assert integrate.trapezoid(np.exp(model.log_prior(model.bound(u)) + model.log_jacobian(u)), u[:, 0]) == (
        pytest.approx(1)
    )
    assert np.allclose(model.unbound(model.bound(u[900:1100])), u[900:1100]) and model.log_prior([1.5]) == -np.inf
    assert np.allclose(model.expected(1, [[1.0], [2.0]], [0.5]), [[0.9], [1.4]])
    seals = Task.of(sealpop.load_model(regions=["Orkney"], precision=90), {"adult_survival": 0.85}, 1, 0)
    assert seals.parameters == {"psi": 90.0, "phi_a": 0.85}
    assert np.isfinite(seals.model.log_prior(seals.model.prior(300))).all()


def scribbles(task):
    task.data[0] = 0
    return {"log_evidence": 0.0}


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (lambda task: 1 / 0, r"raised ZeroDivisionError at line \d+ of test_running.py"),
        (lambda task: sys.exit(3), "raised SystemExit"),
        (lambda task: None, "returned nothing"),
        (lambda task: {}, "no results"),
        (lambda task: {"loglik": 0.0}, "the key 'loglik'"),
        (lambda task: {"log_evidence": np.nan}, "of NaN"),
        (lambda task: {"log_evidence": [1.0, 2.0]}, "must be one number"),
        (lambda task: {"filtering": SERIES}, "not by quantity"),
        (lambda task: {"filtering": {"x": SERIES}}, "the model has state"),
        (lambda task: {"filtering": {"state": SERIES[:3]}}, r"shape \(3,\). It must be \(12,\)"),
        (lambda task: {"filtering": {"state": SERIES}}, "NaN .* first at time 4"),
        (lambda task: {"draws": {"drift": [0.0, np.nan]}}, "not a finite number"),
        (lambda task: {"draws": {"drift": [0.0, 1.0], "persistence": [0.5]}}, "do not make a table"),
        (lambda task: task.model.step(0, task.model.start(2)), "t must be a row from 1"),
        (lambda task: {"log_evidence": task.parameters.pop("drift")}, "changed its input, task.parameters"),
        (scribbles, "changed its input, task.data"),
    ],
)
def test_a_fault_is_named_with_its_run_and_seed(function, words):
    with pytest.raises(FitError, match=rf"In run 3 \(seed {run_seed(1, 3)}\).*{words}"):
        run(function)


def test_a_filter_may_die_and_draws_take_the_models_labels():
    assert run(lambda task: {"log_evidence": -np.inf, "filtering": {"state": SERIES}}).log_evidence == -np.inf
    output = run(lambda task: {"draws": {"Drift": [0.0, 1.0], "weight": [1, np.e], "junk": [2, 3]}})
    assert output.draws.to_dict("list") == {"drift": [0, 1], "log_weight": [0, 1]} and "junk" in output.notes[0]


def spins(task):
    while True:
        try:  # noqa: SIM105
            time.sleep(0.001)
        except Exception:
            pass


def test_a_hang_is_stopped_in_any_thread():
    for function in (spins, lambda task: time.sleep(60)):
        with pytest.raises(FitError, match=r"timed out.*after 0.05 s"):
            run(function, timeout=0.05)
    with ThreadPoolExecutor(1) as pool, pytest.raises(FitError, match="timed out"):
        pool.submit(run, spins, timeout=0.05).result()


FILE = """
import numpy as np
from beside_the_filter import shift
SCALE = {scale}
def guess(task):  # {comment}
    return {{"log_evidence": SCALE * np.sqrt(4.0) + shift()}}
"""


def test_a_file_reaches_a_worker_that_lacks_it_and_its_edits_show(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))

    def loaded(scale=1, comment="", shift=0):
        sys.modules.pop("beside_the_filter", None)
        (tmp_path / "beside_the_filter.py").write_text(f"def shift(): return {shift}")
        (tmp_path / "filter.py").write_text(FILE.format(scale=scale, comment=comment))
        return as_algorithm(f"{tmp_path}/filter.py:guess")

    assert loaded().digest == loaded(comment="remark").digest
    assert len({loaded().digest, loaded(scale=2).digest, loaded(shift=10).digest}) == 3
    sent = pickle.dumps(loaded(3, shift=100))
    sys.modules.pop("beside_the_filter"), sys.path.remove(str(tmp_path))
    assert run(pickle.loads(sent)).log_evidence == 106
    with pytest.raises(InputError, match="has no 'gues'; it defines guess"):
        as_algorithm(f"{tmp_path}/filter.py:gues")


def test_closures_differ_by_their_values_and_run_alike_in_workers():
    def scaled(factor):
        return lambda task: {"log_evidence": factor[0] * task.rng.random()}

    digests = [as_algorithm(scaled(np.array([x]))).digest for x in (1.0, 1.0, 2.0)]
    assert digests[0] == digests[1] != digests[2]
    task = partial(run_algorithm, as_algorithm(scaled([2.0])), MODEL, FIXED, 1, 0)
    with Runner(2) as runner:
        far = {k: float(arrays["log_evidence"]) for k, arrays in runner.run("run", task, range(3))}
    assert far == {k: float(task(k)["log_evidence"]) for k in range(3)} and len(set(far.values())) == 3
    lock = threading.Lock()
    with pytest.raises(FitError, match="cannot be sent to a worker"):
        run(pickle.loads(pickle.dumps(as_algorithm(lambda task: lock))))


@pytest.mark.slow
def test_a_digest_is_the_same_in_a_new_session():
    code = (
        "import numba, numpy as np, pandas as pd; from scipy import stats; from dataclasses import dataclass\n"
        "from sealpop.engines.algorithm import as_algorithm\n"
        "twice, table, prior = numba.njit(lambda x: 2 * x), pd.DataFrame({'a': [1.5]}), stats.norm(0, 1)\n"
        "@dataclass\nclass Filter:\n size: int\n"
        " def __call__(self, task): return twice(table.a[0]), prior, stats.gamma, task in {'a', 'b', 'c'}\n"
        "print(as_algorithm(Filter(3)).digest)"
    )
    digests = [
        subprocess.check_output([sys.executable, "-c", text]) for text in (code, code, code.replace("2 *", "3 *"))
    ]
    assert digests[0] == digests[1] != digests[2]
