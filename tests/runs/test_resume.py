"""Real processes, real signals and a real Dask scheduler, all on this machine."""

import errno
import json
import os
import signal
import subprocess
import sys
import time

import numpy as np
import psutil
import pytest

import sealpop
from sealpop import FitError, InputError
from sealpop.runs import Runner

OPTIONS = {"engine": "liu-west", "regions": ["Orkney"], "particles": 15_000, "runs": 12}
ARGUMENTS = ["fit", "--engine", "liu-west", "--region", "Orkney", "--particles", "15000", "--runs", "12"]
SMALL = OPTIONS | {"particles": 300, "runs": 3, "workers": 1}


@pytest.fixture(scope="module")
def uninterrupted():
    return sealpop.fit(**OPTIONS, workers=1)


def assert_identical(one, other):
    assert one.summary.iloc[:, :7].equals(other.summary.iloc[:, :7]) and one.log_evidence == other.log_evidence
    assert (one.posterior.population["adults"] == other.posterior.population["adults"]).all()


def saved(folder):
    return sorted(folder.glob("checkpoints/*.npz"))


def start(folder):
    """The command in a process group of its own, once it has saved a run."""
    if sys.platform == "win32":
        pytest.skip("Windows has no process groups to signal")
    process = subprocess.Popen(
        [sys.executable, "-m", "sealpop", *ARGUMENTS, "--workers", "2", "--out", folder],
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    while not saved(folder):
        assert process.poll() is None, process.stderr.read()
        time.sleep(0.01)
    return process, psutil.Process(process.pid).children(recursive=True)


@pytest.mark.slow
@pytest.mark.parametrize("how", ["ctrl-c", "kill -9"])
def test_an_interrupted_fit_resumes_to_the_same_answer(how, tmp_path, uninterrupted):
    process, children = start(tmp_path)
    os.killpg(process.pid, signal.SIGINT) if how == "ctrl-c" else process.kill()
    errors = process.communicate(timeout=60)[1]
    if how == "ctrl-c":
        assert process.returncode == 130 and "repeat the command" in errors and "Traceback" not in errors
    assert all(child.status() == psutil.STATUS_ZOMBIE for child in psutil.wait_procs(children, timeout=3)[1])
    done = len(saved(tmp_path))
    resumed = sealpop.fit(**OPTIONS, workers=1, out=tmp_path)
    assert 0 < done < 12 and resumed.diagnostics["resumed_runs"] == done
    assert_identical(resumed, uninterrupted)


@pytest.mark.slow
def test_a_lost_worker_is_replaced(tmp_path, uninterrupted):
    process, children = start(tmp_path)
    max(children, key=lambda child: child.cpu_times().user).kill()
    errors = process.communicate(timeout=120)[1]
    assert process.returncode == 0, errors
    assert_identical(sealpop.load_fit(tmp_path), uninterrupted)


DIES_WHILE_WRITING = """
import os, pathlib, sys
from multiprocessing.connection import Connection
import numpy as np
from sealpop.runs import Runner

def task(index, died=pathlib.Path(sys.argv[1])):
    def send_half(connection, message):
        os.write(connection.fileno(), message[: len(message) // 2 + 4])
        if len(message) > 4:
            os._exit(1)

    if index == 2 and not died.exists():
        died.touch()
        Connection._send = send_half
    return {"values": np.full(100_000, index)}

with Runner(2) as runner:
    print(sorted(int(arrays["values"].sum()) for _, arrays in runner.run("halved", task, range(4))))
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="Windows's pipes carry whole messages")
@pytest.mark.parametrize("method", ["fork", "loky"])
def test_a_worker_lost_halfway_through_its_result_is_replaced(method, tmp_path):
    command, died = [sys.executable, "-c", DIES_WHILE_WRITING], tmp_path / "died"
    environment = os.environ | {"SEALPOP_START_METHOD": method}
    printed = subprocess.check_output([*command, died], env=environment, text=True, timeout=60)
    assert died.exists() and json.loads(printed) == [0, 100_000, 200_000, 300_000]


@pytest.mark.slow
def test_workers_that_keep_dying_stop_the_fit():
    with Runner(2) as runner, pytest.raises(FitError, match="keep dying"):
        list(runner.run("doomed", os._exit, [1]))


def test_a_full_disk_loses_nothing(tmp_path, monkeypatch, uninterrupted):
    def fill_up(file, array, **options):
        if len(saved(tmp_path)) == 5:
            file.write(b"half a file")
            raise OSError(errno.ENOSPC, "No space left on device")
        write(file, array, **options)

    write = np.lib.format.write_array
    with monkeypatch.context() as patch, pytest.raises(FitError, match=r"No space left.*repeat the command"):
        patch.setattr(np.lib.format, "write_array", fill_up)
        sealpop.fit(**OPTIONS, workers=1, out=tmp_path)
    assert len(list((tmp_path / "checkpoints").iterdir())) == 5
    saved(tmp_path)[0].write_bytes(saved(tmp_path)[0].read_bytes()[:900])
    resumed = sealpop.fit(**OPTIONS, workers=1, out=tmp_path)
    assert resumed.diagnostics["resumed_runs"] == 4
    assert_identical(resumed, uninterrupted)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "more"), [(SMALL, {"runs": 5}), ({"regions": ["Orkney"], "ess": 300, "workers": 1}, {"ess": 4000})]
)
def test_more_effort_extends_a_fit(options, more, tmp_path):
    sealpop.fit(**options, out=tmp_path)
    done = len(saved(tmp_path))
    extended = sealpop.fit(**options | more, out=tmp_path)
    assert extended.diagnostics["resumed_runs"] == done < len(saved(tmp_path))
    assert_identical(extended, sealpop.fit(**options | more))


@pytest.mark.filterwarnings("ignore:.*no effect")
def test_another_jobs_folder_is_left_alone_unless_asked(tmp_path):
    def contents():
        return {path: path.read_bytes() for path in tmp_path.rglob("*.*")}

    sealpop.fit(**SMALL, out=tmp_path)
    (tmp_path / "notes.txt").write_text("mine")
    before = contents()
    changes = {"seed": 1, "discount": 0.9, "particles": 301, "regions": ["North Sea"], "engine": "exact"}
    for name, value in changes.items():
        with pytest.raises(InputError, match=rf"{name}.*--overwrite"):
            sealpop.fit(**SMALL | {name: value}, out=tmp_path)
    assert contents() == before
    replaced = sealpop.fit(**SMALL, seed=1, out=tmp_path, overwrite=True)
    assert replaced.diagnostics["resumed_runs"] == 0 and (tmp_path / "notes.txt").read_text() == "mine"

    (tmp_path / "job.json").write_text(json.dumps({"format_version": 99, "job": {}}))
    with pytest.raises(InputError, match="version 99"):
        sealpop.fit(**SMALL, out=tmp_path)
    (tmp_path / "job.json").unlink()
    with pytest.raises(InputError, match="already holds results"):
        sealpop.fit(**SMALL, out=tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "workers"),
    [*[("fork", 3)] * (sys.platform == "linux"), ("loky", 2), pytest.param("spawn", 2, marks=pytest.mark.slow)],
)
def test_any_workers_give_one_result(method, workers, monkeypatch, uninterrupted):
    monkeypatch.setenv("SEALPOP_START_METHOD", method)
    assert_identical(sealpop.fit(**OPTIONS, workers=workers), uninterrupted)
    exact = {"regions": ["Orkney"], "ess": 300}
    assert_identical(sealpop.fit(**exact, workers=workers), sealpop.fit(**exact, workers=1))


@pytest.mark.slow
def test_a_dask_cluster_gives_that_result_even_if_it_loses_a_worker(tmp_path, uninterrupted):
    from concurrent.futures import ThreadPoolExecutor

    distributed = pytest.importorskip("distributed")
    with (
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0", silence_logs=50
        ) as cluster,
        ThreadPoolExecutor() as thread,
    ):
        running = thread.submit(sealpop.fit, **OPTIONS, scheduler=cluster.scheduler_address, out=tmp_path)
        while not saved(tmp_path) and not running.done():
            time.sleep(0.01)
        psutil.Process(cluster.workers[0].pid).kill()
        assert_identical(running.result(timeout=120), uninterrupted)
