"""An output folder that belongs to one job at a time, with writes that finish or leave the old file."""

import errno
import json
import os
import shutil
import warnings
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from sealpop.arguments import until_return
from sealpop.errors import FitError, InputError
from sealpop.models.loading import differences

# Writes that either finish or leave the old file as it was.

PARTIAL = ".partial"


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yields a temporary name to write to, which becomes `path` once it is safely on disk."""
    temporary = path.with_name(f".{path.name}.{os.getpid()}{PARTIAL}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield temporary
        with open(temporary, "rb+") as written:
            os.fsync(written.fileno())
        os.replace(temporary, path)
    except OSError as error:
        raise FitError(
            f"Could not write {path}: {error.strerror or error}. Finished runs are kept; "
            "put that right and repeat the command to carry on."
        ) from None
    finally:
        with suppress(OSError):
            temporary.unlink()


def write_bytes(path: Path, data: bytes | memoryview) -> None:
    with atomic(path) as temporary:
        temporary.write_bytes(data)


# One job at a time in a folder.
#
# The lock is the operating system's, so it ends with the process that holds it, however that ends. A forked worker
# would share it, but filelock closes the worker's copy.

LOCK_FILE = ".sealpop.lock"
# What a file system without locks answers. Some of those that clusters share have none.
NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.ENOTSUP, errno.EOPNOTSUPP)


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Refuses a folder that another process or thread has locked. The thread that holds it may lock it again."""
    from filelock import FileLock, Timeout

    path = folder.resolve() / LOCK_FILE
    # The fallback is a marker file, which a killed job would leave behind.
    lock = FileLock(path, is_singleton=True, fallback_to_soft=False)
    try:
        lock.acquire(blocking=False)
    except Timeout:
        raise InputError(f"Another job is using {folder}. Wait for it to end, or choose another --out.") from None
    except OSError as error:
        if error.errno not in NO_LOCKS:
            raise
        warnings.warn(f"{folder} is on a file system without locks. Run only one job in it at a time.", stacklevel=1)
    try:
        yield
    finally:
        if lock.lock_counter <= 1:
            # Removed while it is held, so that nobody locks it in between. On Windows, releasing it removes it.
            with suppress(OSError):
                path.unlink()
        lock.release()


# An output folder that belongs to one job, and the finished runs saved in it.

FORMAT_VERSION = 1
JOB_FILE = "job.json"
CHECKPOINTS = "checkpoints"
# The entry of a job that says what its model computes. Older folders have none.
FINGERPRINT = "fingerprint"
TABLES = (
    "agreement bias calibration correlations demography discounts fitted growth histories outlook population "
    "production projection pups ranks regions residuals scenarios selection sensitivity sightings summary trends truth "
    "checks evidence filtering hindcast limit predictions scores split budget costs tuning recent_trends "
    "smoothing control study averages retrospective mohns_rho"
)
FIGURES = tuple(f"{name}.{kind}" for name in ("study-bias", "study-cost") for kind in ("svg", "pdf"))
OUTPUTS = (
    "posterior.nc",
    "report.html",
    "run.json",
    "priors.toml",
    "study.tex",
    *FIGURES,
    *(f"{name}.csv" for name in TABLES.split()),
)
# These may be the user's own files, or a later job's input. Only the command that writes one may replace it.
INPUTS = {
    "pups.csv": "simulate",
    "sightings.csv": "simulate-resightings",
    "production.csv": "births",
    "regions.csv": "births",
    "priors.toml": "resightings",
    "histories.csv": "resightings",
}

type Arrays = dict[str, np.ndarray]


def check_version(version: Any, path: Path) -> None:
    if not isinstance(version, int | np.integer) or version < 1:
        raise InputError(f"{path} is damaged, or was not written by sealpop: it has no format version.")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and this sealpop reads up to {FORMAT_VERSION}. Upgrade sealpop."
        )


def claim(folder: Path, job: dict[str, Any], overwrite: bool = False) -> None:
    """Make `folder` this job's. One that holds another job's results is refused unless `overwrite`.

    `job` is whatever decides the content of a run: data, model, settings and seed. The folder stays locked
    until the public function that claims it returns, and so until its last file is written.
    """
    job = json.loads(json.dumps(job))
    try:
        folder.mkdir(parents=True, exist_ok=True)
        until_return(locked(folder))
        conflict = _conflict(folder, job, overwrite)
        if conflict and not overwrite:
            raise InputError(f"{folder} {conflict}. Choose another --out, or pass --overwrite to replace them.")
        for leftover in [*folder.glob(f".*{PARTIAL}"), *folder.glob(f"{CHECKPOINTS}/.*{PARTIAL}")]:
            leftover.unlink()
        if conflict:
            stale = [*_fits_inside(folder), folder]
            # All are locked before any is cleared, since a fit inside may be another job's, and still running.
            for one in stale:
                until_return(locked(one))
            for one in stale:
                _clear(one)
    except OSError as error:
        raise InputError(f"Cannot use {folder} as the output folder: {error.strerror}.") from None
    _write_job(folder, {"format_version": FORMAT_VERSION, "job": job}, _other_tables(folder))


def note_tables(folder: Path, names: Iterable[str]) -> None:
    """Remember tables beyond the usual ones, such as a model's own, so that `overwrite` leaves none behind."""
    if (new := [name for name in names if name not in TABLES.split()]) and (folder / JOB_FILE).exists():
        _write_job(folder, json.loads((folder / JOB_FILE).read_bytes()), [*_other_tables(folder), *new])


def _write_job(folder: Path, record: dict[str, Any], tables: list[str]) -> None:
    more = {"tables": sorted(set(tables))} if tables else {}
    write_bytes(folder / JOB_FILE, json.dumps(record | more, indent=1).encode())


def _other_tables(folder: Path) -> list[str]:
    try:
        names = json.loads((folder / JOB_FILE).read_bytes())["tables"]
        return [name for name in names if Path(name).name == name]
    except (OSError, ValueError, KeyError, TypeError):
        return []


def _conflict(folder: Path, job: dict[str, Any], overwrite: bool) -> str | None:
    if not (folder / JOB_FILE).exists():
        existing = [name for name in (*OUTPUTS, CHECKPOINTS) if (folder / name).exists()]
        clash = [name for name in existing if INPUTS.get(name) in (None, job.get("command"))]
        return f"already holds results ({', '.join(clash)})" if clash else None
    try:
        stored = json.loads((folder / JOB_FILE).read_bytes())
        version, old = stored["format_version"], dict(stored["job"])
        computes = differences(old[FINGERPRINT], job[FINGERPRINT]) if FINGERPRINT in old.keys() & job.keys() else []
    except (ValueError, KeyError, TypeError):
        return f"holds results whose {JOB_FILE} is damaged"
    check_version(version, folder / JOB_FILE)
    changed = [key for key in job | old if key != FINGERPRINT and old.get(key) != job.get(key)]
    if changed:
        return f"holds results made with other settings or data ({', '.join(changed[:4])})"
    if computes:
        return f"holds results of a model whose code computed something else (its {', '.join(computes)})"
    # Nothing shows whether the user's code has been edited since, so a request to start afresh is honoured.
    if overwrite and FINGERPRINT not in old and job.get(FINGERPRINT, {}).get("own_code"):
        return "holds results of a model whose code was not recorded"
    return None


def _fits_inside(folder: Path) -> list[Path]:
    return [inner for job in folder.glob(f"*/{JOB_FILE}") for inner in (*_fits_inside(job.parent), job.parent)]


def _clear(folder: Path) -> None:
    """Remove what sealpop wrote here, and nothing else."""
    for name in (*OUTPUTS, *(f"{table}.csv" for table in _other_tables(folder))):
        if name not in INPUTS:
            (folder / name).unlink(missing_ok=True)
    if (folder / JOB_FILE).exists():
        shutil.rmtree(folder / CHECKPOINTS, ignore_errors=True)
        (folder / JOB_FILE).unlink()
    else:
        for checkpoint in folder.glob(f"{CHECKPOINTS}/*-[0-9][0-9][0-9][0-9][0-9].npz"):
            checkpoint.unlink()


def save_run(folder: Path, name: str, arrays: Arrays) -> None:
    """As `np.savez_compressed` would, but at the quickest level, which saves nearly as much."""
    with (
        atomic(folder / CHECKPOINTS / f"{name}.npz") as temporary,
        zipfile.ZipFile(temporary, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        for key, values in {"format_version": np.array(FORMAT_VERSION), **arrays}.items():
            with archive.open(f"{key}.npy", "w", force_zip64=True) as entry:
                np.lib.format.write_array(entry, np.asanyarray(values), allow_pickle=False)


def load_run(folder: Path, name: str) -> Arrays | None:
    """A saved run, or None if it is absent or damaged; then it is simply run again."""
    path = folder / CHECKPOINTS / f"{name}.npz"
    try:
        with open(path, "rb") as file, np.load(file, allow_pickle=False) as stored:
            arrays = dict(stored)
        version = arrays.pop("format_version")[()]
    except (OSError, ValueError, KeyError, EOFError, TypeError, zipfile.BadZipFile, zlib.error):
        return None
    check_version(version, path)
    return arrays
