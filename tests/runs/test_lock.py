import errno
import inspect
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import filelock
import pytest

import sealpop
from sealpop import InputError
from sealpop.arguments import checked
from sealpop.job import Job
from sealpop.runs.folder import claim, locked

# The forked child says that it is ready, and lives until its input is closed.
HOLDER = """
import os, pathlib, sys
from sealpop.runs.folder import locked
with locked(pathlib.Path(sys.argv[1])):
    if not (hasattr(os, "fork") and os.fork()):
        print("ready", flush=True)
    sys.stdin.read()
    os._exit(0)
"""


def rival(folder):
    """Another job, which asks to replace whatever is there."""
    with ThreadPoolExecutor(1) as other:
        other.submit(claim, folder, {"command": "rival"}, overwrite=True).result()


def test_a_command_holds_its_folder_after_its_workers_stop_and_until_it_ends(tmp_path):
    @checked
    def command(fails: bool) -> None:
        job = Job.of("local-level", {"out": tmp_path, "workers": 1, "overwrite": True})
        for _ in range(2):
            with job.started("command"):
                sealpop.preset_text()
        (tmp_path / "summary.csv").write_text("mine")
        with pytest.raises(InputError, match="Another job is using"):
            rival(tmp_path)
        assert (tmp_path / "summary.csv").exists()
        if fails:
            raise KeyboardInterrupt

    command(fails=False)
    rival(tmp_path)
    with pytest.raises(KeyboardInterrupt):
        command(fails=True)
    rival(tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["job.json"]


def test_every_command_is_checked_which_is_what_keeps_its_lock():
    public = [getattr(sealpop, name) for name in sealpop.__all__ if name.islower() and name != "to_pymc"]
    commands = [one for one in public if inspect.isfunction(one) and one.__module__.startswith("sealpop.commands")]
    assert sealpop.births in commands
    assert not [command.__name__ for command in commands if not hasattr(command, "__signature__")]


def test_overwriting_spares_a_running_job_in_a_folder_inside(tmp_path):
    for folder in (tmp_path, tmp_path / "done", tmp_path / "running"):
        claim(folder, {"seed": 1})
    with locked(tmp_path / "running"), pytest.raises(InputError, match=r"Another job is using .*running"):
        rival(tmp_path)
    assert len(list(tmp_path.rglob("job.json"))) == 3


def test_a_killed_job_leaves_no_lock_even_while_its_forked_worker_lives(tmp_path):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", HOLDER, tmp_path], **pipes) as holder:
        assert holder.stdout.readline() == "ready\n"
        with pytest.raises(InputError, match="Another job is using"):
            rival(tmp_path)
        holder.kill()
        holder.wait()
        rival(tmp_path)


def test_a_file_system_without_locks_is_used_with_a_warning(tmp_path, monkeypatch):
    def refuse(self):
        raise OSError(errno.ENOLCK, os.strerror(errno.ENOLCK))

    monkeypatch.setattr(filelock.FileLock, "_acquire", refuse)
    with pytest.warns(UserWarning, match="without locks"):
        claim(tmp_path, {"seed": 1})
    assert (tmp_path / "job.json").exists()
