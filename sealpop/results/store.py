"""A fit's files: posterior.nc, its tables and run.json."""

import json
import platform
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from sealpop.arguments import checked
from sealpop.data import Counts
from sealpop.errors import InputError
from sealpop.models.loading import description_of, rebuild
from sealpop.results.fit import Fit
from sealpop.results.tables import json_text, write_json, write_tables
from sealpop.runs.folder import FORMAT_VERSION, check_version, write_bytes

LIBRARIES = ("sealpop", "numpy", "scipy", "numba", "pymc", "pytensor", "nutpie", "arviz")
RECORDED = ("engine", "seed", "settings", "diagnostics", "errors_hold", "log_evidence", "log_evidence_mcse", "timings")


def stamp() -> dict[str, Any]:
    """What every run.json starts with."""
    versions = {"python": platform.python_version()} | {name: version(name) for name in LIBRARIES}
    return {"format_version": FORMAT_VERSION, "versions": versions}


def save_fit(fit: Fit, folder: Path, tables: dict[str, pd.DataFrame] | None = None, **more: Any) -> None:
    """`tables` replace the fit's own, and `more` is added to run.json."""
    save_posterior(fit, folder, record := record_of(fit, more))
    save_tables(folder, tables or fit.tables, record)


def record_of(fit: Fit, more: dict[str, Any] | None = None) -> dict[str, Any]:
    record = stamp() | (more or {}) | {name: getattr(fit, name) for name in RECORDED}
    record |= {"converged": fit.converged, "problems": fit.problems}
    if fit.posterior.population:
        record["leads_with"] = fit.main_quantity
    if fit.model is not None:
        counts = fit.model.counts
        record |= {"model": fit.model.describe(), "data_hash": counts.digest(), "notes": counts.notes}
        record |= {"as_read": fit.as_read, "timed_by": counts.timed_by, "fit_notes": fit.notes}
        record |= {"cautions": fit.cautions, "description": description_of(fit.model)}
    return record


def save_posterior(fit: Fit, folder: Path, record: dict[str, Any]) -> None:
    from sealpop.results.groups import to_netcdf

    attrs = {"format_version": FORMAT_VERSION, "run": json_text(record)}
    write_bytes(folder / "posterior.nc", to_netcdf(fit, attrs))


def load_writer() -> None:
    """xarray takes over a second to load all that it writes with, which a spare process can spend during the fit."""
    import xarray as xr

    xr.DataTree(xr.Dataset({"x": ("x", ["x"])})).to_netcdf(engine="h5netcdf")


def save_tables(folder: Path, tables: dict[str, pd.DataFrame], record: dict[str, Any]) -> None:
    write_tables(folder, tables)
    write_json(folder / "run.json", record)


@checked
def load_fit(folder: str | Path) -> Fit:
    """Open a saved fit, given its folder or its posterior.nc."""
    import xarray as xr

    from sealpop.results.groups import read_posterior

    path = Path(folder) / "posterior.nc" if Path(folder).is_dir() else Path(folder)
    if not path.is_file():
        raise InputError(f"There is no saved fit at {path}.")
    try:
        with xr.open_datatree(path, engine="h5netcdf") as tree:
            check_version(tree.attrs.get("format_version"), path)
            record, posterior = json.loads(tree.attrs["run"]), read_posterior(tree)
            model = None
            if record.get("description"):
                data = {name: table.values for name, table in tree["observed_data"].variables.items()}
                # A description holds any other streams, whose columns follow the first one's.
                first = np.s_[:, : len(posterior.regions)]
                se = data["se"][first] if "se" in data and not np.isnan(data["se"][first]).all() else None
                counts = Counts(1, posterior.regions, data["counts"][first], se, str(path)).at(posterior.years)
                timed_by = None if record.get("timed_by") is None else tuple(record["timed_by"])
                model = rebuild(record["description"], replace(counts, notes=tuple(record["notes"]), timed_by=timed_by))
        recorded = {name: record[name] for name in RECORDED} | {"leads_with": record.get("leads_with")}
        return Fit(posterior=posterior, model=model, problems=tuple(record["problems"]), **recorded)
    except InputError:
        raise
    except (OSError, LookupError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"{path} is damaged, or is not a sealpop fit ({error}).") from None
