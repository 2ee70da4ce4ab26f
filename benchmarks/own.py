"""Runs a command in a fresh process, timing the whole of it and watching its memory and its workers'."""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import wraps
from pathlib import Path

import numpy as np
import pandas as pd
import platformdirs
import psutil

import sealpop

TRUTH = {"phi_a": 0.95, "phi_pmax": 0.5, "alpha": 0.85, "rho": 5, "psi": 100}


@dataclass(frozen=True)
class Run:
    """Memory is the peak resident size in GB. `record` is run.json, or what a peer printed."""

    seconds: float
    main_gb: float
    worker_gb: float
    record: dict
    ess: float = np.nan
    megabytes: float = np.nan


def timed(command: list, **environment: str) -> tuple[float, float, float, str]:
    started, main, worker = time.perf_counter(), 0.0, 0.0
    with tempfile.TemporaryFile("w+") as output:
        process = psutil.Popen(command, stdout=output, stderr=subprocess.DEVNULL, env=os.environ | environment)
        while process.poll() is None:
            with suppress(psutil.Error):
                main = max(main, process.memory_info().rss / 1e9)
                worker = max([worker, *(child.memory_info().rss / 1e9 for child in process.children())])
            with suppress(psutil.TimeoutExpired):
                process.wait(0.2)
        seconds = time.perf_counter() - started
        output.seek(0)
        return seconds, main, worker, output.read()


def _compiled_code() -> set[Path]:
    folders = os.environ.get("SEALPOP_CACHE_DIR") or platformdirs.user_cache_dir("sealpop"), Path.home() / ".pytensor"
    files = (path for folder in (*folders, *sealpop.__path__) for path in Path(folder).rglob("*"))
    return {path for path in files if path.suffix in (".kernel", ".nbc")}


def warmed[**P](function: Callable[P, Run]) -> Callable[P, Run]:
    """A run that left new compiled code on disk is made again, so that a fresh machine gives the same times."""

    @wraps(function)
    def call(*arguments: P.args, **options: P.kwargs) -> Run:
        before, run = _compiled_code(), function(*arguments, **options)
        return function(*arguments, **options) if _compiled_code() - before else run

    return call


@warmed
def measure(*arguments, cold: bool = False, cache: Path | None = None) -> Run:
    """`sealpop` with these arguments, from start-up to its last file.

    A `cold` one has no compiled code on disk. With a `cache`, it has only what earlier runs left in that folder.
    """
    with tempfile.TemporaryDirectory() as scratch:
        out, command = Path(scratch) / "out", [sys.executable, "-m", "sealpop", *map(str, arguments)]
        kept = str(cache or scratch)
        caches = {"NUMBA_CACHE_DIR": kept, "SEALPOP_CACHE_DIR": kept, "PYTENSOR_FLAGS": f"base_compiledir={kept}"}
        *used, printed = timed([*command, "--out", out], **(caches if cold or cache else {}))
        megabytes = sum(path.stat().st_size for path in out.rglob("*") if path.is_file()) / 1e6
        if arguments[0] != "fit":
            assert (out / "report.html").exists(), f"{arguments} failed"
            return Run(*used, {"printed": printed}, megabytes=megabytes)
        record, summary = json.loads((out / "run.json").read_text()), pd.read_csv(out / "summary.csv")
        return Run(*used, record, summary["ess"][summary["prior_overlap"].notna()].min(), megabytes)


def numpyro(seed: int, draws: int = 2500) -> Run:
    script = Path(__file__).parent / "peers/with_numpyro.py"
    uv = [*numpyro_python(), "-c"]
    # Timed from inside that environment, so that uv's own work is left out.
    command = f"[sys.executable, {str(script)!r}, '{seed}', '{draws}']"
    inner = f"import time; t = time.time(); subprocess.run({command})"
    warm = "import subprocess, sys; subprocess.run([sys.executable, '-c', 'import numpyro.infer']); "
    *_, printed = timed([*uv, f"{warm}{inner}; print(time.time() - t)"])
    record, seconds = printed.splitlines()[-2:]
    return Run(float(seconds), np.nan, np.nan, json.loads(record), json.loads(record)["ess"])


def children_seconds() -> float:
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])


@warmed
def processor_run(*command) -> Run:
    """The processor seconds of a whole process on one core, and the JSON that it prints last."""
    before = children_seconds()
    _, gigabytes, _, printed = timed(list(map(str, command)), OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    seconds, record = children_seconds() - before, json.loads(printed.splitlines()[-1])
    return Run(seconds, gigabytes, np.nan, record, record["ess"], record.get("megabytes", np.nan))


def numpyro_python() -> list[str]:
    """The command for a Python that has NumPyro, which is fetched now if need be."""
    uv = [
        "uv",
        "run",
        "--quiet",
        "--isolated",
        "--no-project",
        "--with",
        "numpyro>=0.22,<1",
        "--with",
        "scipy",
        "python",
    ]
    subprocess.run([*uv, "-c", "import numpyro.infer"], check=True)
    return uv


def simulated_colonies(folder: str, regions: int, years: int = 27, pups: float | None = None) -> Path:
    """Counts simulated from the British model, for colonies that start with these `pups`, or 200 to 4,000."""
    rng = np.random.default_rng(1)
    start = np.full(regions, pups) if pups else np.exp(rng.uniform(np.log(200), np.log(4000), regions)).round()
    values = start * np.minimum(1.07 ** np.arange(years)[:, None], rng.uniform(1.5, 4, regions))
    model = sealpop.load_model(pups=sealpop.Counts(1984, tuple(f"Colony {r}" for r in range(regions)), values))
    out = Path(folder) / f"{regions}-{years}-{pups}"
    sealpop.simulate(model, parameters=TRUTH, seed=1, out=out)
    return out / "pups.csv"
