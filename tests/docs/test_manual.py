"""Every code block of the manual is run, page by page, with the fits' effort capped."""

import html
import json
import re
import shlex
import shutil
import subprocess
import sys
import types
from contextlib import ExitStack
from pathlib import Path

import pytest

import sealpop
from sealpop.cli import sealpop as commands
from sealpop.job import Job

ROOT = Path(__file__).parents[2]
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```", re.S | re.M)
PAGES = [
    page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if BLOCK.search(page.read_text("utf-8"))
]
QUICK = ("data", "commands")
CAPS = {"particles": 1000, "runs": 3, "ess": 100, "workers": 1}


@pytest.fixture
def cluster(monkeypatch):
    """Starts a cluster on loopback, which stands in for SLURM's."""
    from distributed import LocalCluster

    class Loopback(LocalCluster):
        def __init__(self, **unused):
            super().__init__(n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0")

        def scale(self, n=0, jobs=0):
            return super().scale(n or min(jobs, 1))

    monkeypatch.setitem(sys.modules, "dask_jobqueue", types.SimpleNamespace(SLURMCluster=Loopback))
    with ExitStack() as stack:
        yield lambda: stack.enter_context(Loopback()).scheduler_address


@pytest.mark.parametrize(
    "page", [pytest.param(p, marks=() if p.stem in QUICK else pytest.mark.slow, id=p.stem) for p in PAGES]
)
def test_a_pages_code_runs(page, command, cluster, monkeypatch):
    uncapped, names = Job.of, {"__name__": "__main__"}
    monkeypatch.setattr(Job, "of", lambda model, options: uncapped(model, options | CAPS))
    shutil.copytree(ROOT / "examples", "examples")
    for language, text in BLOCK.findall(page.read_text("utf-8")):
        if language == "text":
            continue  # Output, or a source file that the site shows in its place.
        if language == "python":
            exec(text, names)
        elif language in ("csv", "toml"):
            Path(text.split()[1]).write_text(text, "utf-8")
        else:
            assert language == "sh"
            for line in text.replace("uv run pytest", "").replace("uv run ", "").splitlines():
                words = [cluster() if word == "$SCHEDULER" else word for word in shlex.split(line, comments=True)]
                if words and ("Rscript" not in line or shutil.which("Rscript")):
                    run_line(command, *words)


def run_line(command, program, *words):
    words, target = (words[:-2], words[-1]) if ">" in words else (words, None)
    code, out, err = command(*words, *["--replicates", 3] * (words[0] == "calibrate"))
    assert program == "sealpop" and code == 0, err
    if target:
        Path(target).write_text(out, "utf-8")


def test_the_manual_builds_without_warnings(tmp_path):
    built = subprocess.run(
        [sys.executable, "-m", "mkdocs", "build", "--strict", "-d", tmp_path], cwd=ROOT, capture_output=True
    )
    assert built.returncode == 0, built.stderr.decode()
    for lesson in ROOT.glob("lessons/[0-9]*.py"):
        page, notebook = (tmp_path / "lessons" / f"{lesson.stem}.{kind}" for kind in ("html", "ipynb"))
        figures = re.findall(r'<img[^>]* src="([^"]+\.png)"', page.read_text("utf-8"))
        assert (
            figures and all((page.parent / name).exists() for name in figures) and "$$" not in page.read_text("utf-8")
        )
        cells = json.loads(notebook.read_text("utf-8"))["cells"]
        assert "## Exercises" in "".join(cells[-1]["source"]) and notebook.name in page.read_text("utf-8")
    shown = html.unescape((tmp_path / "reference.html").read_text("utf-8"))
    for name in ("model", "filter", "pymc_model"):
        assert (ROOT / f"sealpop/reference/{name}.py").read_text("utf-8").strip() in shown


def test_every_public_name_exists_and_is_in_the_manual():
    stub, manual = (ROOT / "sealpop/__init__.pyi").read_text(), (ROOT / "docs/api.md").read_text("utf-8")
    assert sorted(re.findall(r'"(\w+)",', stub)) == sealpop.__all__
    for name in sealpop.__all__:
        assert callable(getattr(sealpop, name)) and name in manual


@pytest.mark.parametrize("name", commands.commands)
def test_every_commands_help_has_an_example_that_parses(name, command):
    code, out, _ = command(name, "--help")
    example = shlex.split(re.search(rf"Example:.*?sealpop {name}([^\n>]*)", out, re.S)[1])
    assert code == 0 and commands.commands[name].make_context(name, example).params
