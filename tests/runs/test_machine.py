"""Containers and clusters that are not as they should be. Every scheduler and worker here is on loopback."""

import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import pytest

import sealpop
from sealpop import FitError, InputError, limits
from sealpop.engines import ENGINES
from sealpop.job import Job
from sealpop.montecarlo.compiled import kernel
from sealpop.runs import Runner

LOOPBACK = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50, "threads_per_worker": 1}


def write(root, files):
    for name, text in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(str(text))


@pytest.mark.parametrize(
    "files",
    [
        {
            "proc/self/cgroup": "0::/job/step\n",
            "sys/fs/cgroup/job/step/memory.max": "max",
            "sys/fs/cgroup/job/memory.max": 2 * 10**8,
            "sys/fs/cgroup/job/memory.current": 15 * 10**7,
            "sys/fs/cgroup/job/memory.stat": "anon 1\ninactive_file 30000000\nactive_file 20000000\n",
        },
        {
            "proc/self/cgroup": "5:cpu,cpuacct:/\n4:memory:/docker/abc\n0::/\n",
            "sys/fs/cgroup/memory/memory.limit_in_bytes": 2 * 10**8,
            "sys/fs/cgroup/memory/memory.usage_in_bytes": 10**8,
        },
    ],
    ids=["a batch job under v2", "a container under v1"],
)
def test_the_memory_check_heeds_cgroups(files, tmp_path, monkeypatch):
    assert limits.cgroup_room(tmp_path) == []
    write(tmp_path, files)
    room = limits.cgroup_room(tmp_path)
    assert room == [10**8]
    monkeypatch.setattr(limits, "cgroup_room", lambda: room)
    limits.require_memory(9e7, "This", "")
    with pytest.raises(InputError, match=r"0\.1 GB is free"):
        limits.require_memory(2e8, "This", "")


@pytest.mark.parametrize("engine", ["limit", "liu-west", "abc"])
def test_workers_that_have_no_run_need_no_memory(engine):
    one, many, more = (ENGINES[engine].memory(Job.of("british", {"workers": n})) for n in (1, 64, 128))
    assert one < many == more


def test_kernels_and_pytensor_work_with_nowhere_to_cache(tmp_path):
    # Not even root can make a folder inside a file.
    script = """from sealpop.montecarlo.compiled import kernel
from sealpop.pymc import house_pytensor
house_pytensor()
import pytensor
print(kernel(lambda x: 1 / x)(0.0), kernel(inline="always")(lambda x: x + 1)(1))"""
    write(tmp_path, {"__pycache__": "", "script.py": script})
    nowhere = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(tmp_path / "__pycache__" / "no"))
    done = subprocess.run(
        [sys.executable, tmp_path / "script.py"],
        env=os.environ | nowhere | {"PYTENSOR_FLAGS": ""},
        capture_output=True,
        text=True,
    )
    assert done.stdout == "inf 2\n", done.stderr


def test_a_cached_kernel_follows_a_change_in_another_file(tmp_path):
    package, start = tmp_path / "sealpop", f"from {kernel.__module__} import kernel\n"
    shutil.copytree(Path(sealpop.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    (package / "outer.py").write_text(f"{start}from sealpop.inner import inner\n@kernel\ndef outer(): return inner()")

    def answer_and_cache_hits(value):
        (package / "inner.py").write_text(f"{start}@kernel\ndef inner(): return {value}")
        script = "from sealpop.outer import outer; print(outer(), len(outer.stats.cache_hits))"
        return subprocess.check_output([sys.executable, "-B", "-c", script], cwd=tmp_path, text=True).split()

    assert [answer_and_cache_hits(value) for value in (1, 1, 2)] == [["1", "0"], ["1", "1"], ["2", "0"]]


def uninstall(other):
    """Make the process it runs in find another sealpop, or none."""

    def change():
        import sys

        sys.modules.pop("sealpop", None)
        sys.path[:] = [*other, *(path for path in sys.path if "lib" in path.casefold())]
        sys.meta_path[:] = [finder for finder in sys.meta_path if "editable" not in repr(finder).casefold()]

    return change


@pytest.fixture
def distributed():
    return pytest.importorskip("distributed")


def test_a_worker_with_another_sealpop_or_none_is_named_whenever_it_joins(distributed, tmp_path):
    write(tmp_path, {"sealpop/__init__.py": "", "sealpop-0.0.1.dist-info/METADATA": "Name: sealpop\nVersion: 0.0.1"})
    with distributed.LocalCluster(n_workers=1, **LOOPBACK) as cluster, cluster.get_client() as client:
        with Runner(scheduler=cluster.scheduler_address) as runner:
            client.run(uninstall([str(tmp_path)]))
            with pytest.raises(InputError, match=r"A worker .* has sealpop 0\.0\.1"):
                list(runner.run("late", abs, [1]))
        client.run(uninstall([]))
        with pytest.raises(InputError, match=r"The worker tcp://127.* has no sealpop"):
            Runner(scheduler=cluster.scheduler_address)


@pytest.mark.slow
def test_a_scheduler_with_another_sealpop_is_named(distributed, tmp_path):
    write(tmp_path, {"sealpop/__init__.py": ""})
    start = "--host 127.0.0.1 --port 0 --no-dashboard --dashboard-address 127.0.0.1:0 --scheduler-file at.json"
    command = [sys.executable, "-m", "distributed.cli.dask_scheduler", *start.split()]
    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.DEVNULL) as scheduler:
        try:
            with distributed.Client(scheduler_file=str(tmp_path / "at.json"), timeout=60) as client:
                address = client.scheduler.address
            with pytest.raises(InputError, match=r"The scheduler .* has sealpop .* and this is sealpop"):
                Runner(scheduler=address)
        finally:
            scheduler.kill()


@pytest.mark.slow
def test_a_cluster_without_workers_is_not_waited_on_for_ever(distributed, monkeypatch):
    monkeypatch.setenv("SEALPOP_WORKER_WAIT", "0.3")
    with distributed.LocalCluster(n_workers=1, **LOOPBACK) as cluster:
        with Runner(scheduler=cluster.scheduler_address) as runner:
            assert list(runner.run("one", abs, [-3])) == [(-3, 3)]
            cluster.scale(0)
            while cluster.scheduler.workers:
                time.sleep(0.05)
            with pytest.raises(FitError, match=r"no workers.*repeat the command"):
                list(runner.run("two", abs, [1]))
        with pytest.raises(InputError, match="no workers"):
            Runner(scheduler=cluster.scheduler_address)
