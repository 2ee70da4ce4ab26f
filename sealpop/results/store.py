"""A fit's files: posterior.nc, its tables and run.json."""

import json
import platform
from importlib.metadata import version
from pathlib import Path
from typing import Any

from sealpop.errors import InputError
from sealpop.results.fit import Fit
from sealpop.results.netcdf import WEIGHTED, from_dataset, to_datatree
from sealpop.results.tables import json_text, write_csv, write_json
from sealpop.runs.files import write_bytes
from sealpop.runs.folder import FORMAT_VERSION, check_version

LIBRARIES = ("sealpop", "numpy", "scipy", "numba", "pymc", "pytensor", "nutpie", "arviz")
RECORDED = ("engine", "seed", "settings", "diagnostics", "errors_hold", "log_evidence", "log_evidence_mcse", "timings")


def stamp() -> dict[str, Any]:
    """What every run.json starts with."""
    versions = {"python": platform.python_version()} | {name: version(name) for name in LIBRARIES}
    return {"format_version": FORMAT_VERSION, "versions": versions}


def save_fit(fit: Fit, folder: Path) -> None:
    record = stamp() | {name: getattr(fit, name) for name in RECORDED}
    record |= {"converged": fit.converged, "problems": fit.problems}
    if fit.model is not None:
        counts = fit.model.counts
        record |= {"model": fit.model.describe(), "data_hash": counts.digest(), "notes": counts.notes}
    tree = to_datatree(fit)
    tree.attrs = {"format_version": FORMAT_VERSION, "run": json_text(record)}
    # Built in memory, because HDF5 reports a full disk late and badly.
    write_bytes(folder / "posterior.nc", tree.to_netcdf(engine="h5netcdf"))
    for name, table in fit.tables.items():
        write_csv(folder / f"{name}.csv", table)
    write_json(folder / "run.json", record)


def load_fit(folder: str | Path) -> Fit:
    """Open a saved fit, given its folder or its posterior.nc."""
    import xarray as xr

    path = Path(folder) / "posterior.nc" if Path(folder).is_dir() else Path(folder)
    if not path.is_file():
        raise InputError(f"There is no saved fit at {path}.")
    try:
        with xr.open_datatree(path, engine="h5netcdf") as tree:
            check_version(tree.attrs.get("format_version"), path)
            record, posterior = json.loads(tree.attrs["run"]), from_dataset(tree[WEIGHTED].to_dataset())
        recorded = {name: record[name] for name in RECORDED}
        return Fit(posterior=posterior, problems=tuple(record["problems"]), **recorded)
    except InputError:
        raise
    except (OSError, KeyError, ValueError, RuntimeError) as error:
        raise InputError(f"{path} is damaged, or is not a sealpop fit ({error}).") from None
