"""Anyone's posterior draws, as a `Fit` that can be compared with ours.

Quantities carry sealpop's labels: phi_a, chi[Orkney], adults_2010, pups_1990[Orkney], ...
"""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from sealpop.errors import InputError
from sealpop.results import Fit, Posterior
from sealpop.results.netcdf import WEIGHTED
from sealpop.results.posterior import Design
from sealpop.results.store import load_fit

WEIGHT_NAMES = ("weight", "log_weight")
GROUP_NAMES = ("run", "chain")


def read_draws(path: str | Path) -> Fit:
    """Draws from an ArviZ netCDF file, or from a CSV file with a column for each quantity.

    Optional columns are `weight` or `log_weight`, which must be comparable across runs, and `run`
    (independent runs) or `chain` (MCMC chains). Without either, distinct draws are taken as independent.
    """
    path = Path(path)
    try:
        with open(path, "rb") as file:
            is_netcdf = file.read(4) == b"\x89HDF"
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    table = _from_netcdf(path) if is_netcdf else _from_csv(path)
    if isinstance(table, Fit):
        return table
    if len(table) < 2 or not (labels := [name for name in table if name not in (*WEIGHT_NAMES, *GROUP_NAMES, "draw")]):
        raise InputError(f"{path} needs at least two draws of at least one quantity.")

    log_weight = _log_weights(table, path)
    group = next((name for name in GROUP_NAMES if name in table), None)
    run = pd.factorize(table[group])[0] if group else np.zeros(len(table), dtype=int)
    values = np.stack([_finite(table[label], path) for label in labels])
    design: Design = "runs"
    problems = []
    if (
        group == "chain"
        and np.ptp(log_weight) == 0
        and np.ptp(np.bincount(run)) == 0
        and len(run) >= 4 * (run.max() + 1)
    ):
        design = "chains"
    elif group is None or (group == "chain" and not run.any()):
        # Copies made by resampling are one draw with more weight, not several draws.
        values, copy_of = np.unique(values, axis=1, return_inverse=True)
        merged = np.full(values.shape[1], -np.inf)
        np.logaddexp.at(merged, copy_of, log_weight)
        design, log_weight, run = "independent", merged, np.zeros(len(merged), dtype=int)
    order = np.argsort(run, kind="stable")
    order = order[log_weight[order] > -np.inf]
    posterior = Posterior(dict(zip(labels, values[:, order], strict=True)), log_weight[order], run[order], design)
    effective = posterior.effective_runs if design == "runs" else posterior.weights.ess
    if effective < 3:
        problems.append(f"Its weights leave only {effective:.1f} independent runs or draws; supply more runs.")
    return Fit(
        engine=path.stem,
        posterior=posterior,
        diagnostics={"design": design},
        problems=tuple(problems),
        errors_hold=not problems,
    )


def _log_weights(table: pd.DataFrame, path: Path) -> np.ndarray:
    if "log_weight" in table:
        log_weight = _finite(table["log_weight"].replace(-np.inf, -1e300), path)
        log_weight = np.where(log_weight <= -1e300, -np.inf, log_weight)
    else:
        weight = _finite(table["weight"], path) if "weight" in table else np.ones(len(table))
        if (weight < 0).any():
            raise InputError(f"{path}, draw {(weight < 0).argmax() + 1}: the weight is negative.")
        with np.errstate(divide="ignore"):
            log_weight = np.log(weight)
    if log_weight.max() == -np.inf:
        raise InputError(f"{path}: every weight is zero.")
    return log_weight


def _finite(column: pd.Series, path: Path) -> np.ndarray:
    values = pd.to_numeric(column, errors="coerce").to_numpy(dtype=float)
    if not np.isfinite(values).all():
        row = int(np.isfinite(values).argmin())
        raise InputError(f"{path}, draw {row + 1}, {column.name}: {str(column.iloc[row])!r} is not a finite number.")
    return values


def _from_csv(path: Path) -> pd.DataFrame:
    try:
        table = pd.read_csv(path, comment="#", skipinitialspace=True, index_col=False)
    except ValueError as error:
        raise InputError(f"{path} is neither netCDF nor a CSV file in UTF-8: {str(error).strip()}") from None
    return table.rename(columns=str.strip).filter(regex="^(?!Unnamed: )")


def _from_netcdf(path: Path) -> pd.DataFrame | Fit:
    import xarray as xr

    try:
        with xr.open_datatree(path, engine="h5netcdf") as tree:
            groups: dict[str, Any] = {name: node.to_dataset().load() for name, node in tree.children.items()}
    except (OSError, ValueError, KeyError) as error:
        raise InputError(f"{path} is damaged: {error}") from None
    if WEIGHTED in groups:
        return replace(load_fit(path), engine=path.resolve().parent.name if path.stem == "posterior" else path.stem)
    if "posterior" not in groups or not {"chain", "draw"} <= set(groups["posterior"].dims):
        raise InputError(f"{path} has no ArviZ posterior group with chain and draw dimensions.")
    variables = dict(groups["posterior"].data_vars)
    variables |= {name: groups["sample_stats"][name] for name in WEIGHT_NAMES if name in groups.get("sample_stats", ())}
    sizes = groups["posterior"].sizes
    columns = {"chain": np.repeat(np.arange(sizes["chain"]), sizes["draw"])}
    for name, variable in variables.items():
        if variable.dtype.kind in "iuf" and {"chain", "draw"} <= set(variable.dims) <= {
            "chain",
            "draw",
            "year",
            "region",
        }:
            columns |= _labelled(name, variable.transpose("chain", "draw", ...))
    return pd.DataFrame(columns)


def _labelled(name: str, variable: Any) -> dict[str, np.ndarray]:
    if "year" in variable.dims:
        parts = [_labelled(f"{name}_{year}", variable.sel(year=year)) for year in variable["year"].values]
        if "region" in variable.dims:
            parts.append(_labelled(name, variable.sum("region")))
        return {label: values for part in parts for label, values in part.items()}
    if "region" in variable.dims:
        return {f"{name}[{region}]": variable.sel(region=region).values.ravel() for region in variable["region"].values}
    return {name: variable.values.ravel()}
