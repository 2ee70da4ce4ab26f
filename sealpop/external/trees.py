"""Draws in ArviZ's layout, from a netCDF file or in memory, as a table."""

import itertools
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from sealpop.data.draws import DrawTable
from sealpop.errors import InputError

KEPT_STATISTICS = ("weight", "log_weight", "diverging", "divergent")


def open_tree(path: Path) -> Any:
    import xarray as xr

    try:
        with xr.open_datatree(path, engine="h5netcdf") as tree:
            return tree.load()
    except (OSError, ValueError, KeyError) as error:
        raise InputError(f"{path} is damaged: {error}") from None


def tree_table(tree: Any, source: str) -> DrawTable:
    """`tree` is a DataTree with a posterior group, that group, or its Dataset."""
    groups = getattr(tree, "children", {})
    posterior = groups.get("posterior", tree)
    if "draw" not in posterior.dims or not posterior.data_vars:
        raise InputError(f"{source} has no ArviZ posterior group with chain and draw dimensions.")
    variables = {str(name): variable for name, variable in posterior.data_vars.items()}
    statistics = groups["sample_stats"].data_vars if "sample_stats" in groups else {}
    variables |= {name: statistics[name] for name in KEPT_STATISTICS if name in statistics}
    shape = (posterior.sizes.get("chain", 1), posterior.sizes["draw"])
    columns, notes = {"chain": np.repeat(np.arange(shape[0]), shape[1])}, []
    for name, variable in variables.items():
        variable = variable if "chain" in variable.dims else variable.expand_dims("chain")
        if variable.dtype.kind in "biuf" and (variable.sizes["chain"], variable.sizes.get("draw")) == shape:
            columns |= _labelled(name, variable.transpose("chain", "draw", ...))
        else:
            notes.append(f"{name} is not a number for each draw, and is not used.")
    return DrawTable(source, pd.DataFrame(columns, dtype=float), notes)


def _labelled(name: str, variable: Any) -> dict[str, np.ndarray]:
    dims = variable.dims[2:]
    if "year" in dims and "year" in variable.coords:
        parts = [
            _labelled(f"{name}_{year}".removesuffix(".0"), variable.sel(year=year)) for year in variable["year"].values
        ]
        if "region" in dims:
            parts.append(_labelled(name, variable.sum("region", skipna=False)))
        return {label: values for part in parts for label, values in part.items()}
    values, names = variable.values, [variable[dim].values for dim in dims]
    columns = values.reshape(values.shape[0] * values.shape[1], -1).T
    labels = [f"{name}[{','.join(map(str, index))}]" if dims else name for index in itertools.product(*names)]
    return dict(zip(labels, columns, strict=True))
