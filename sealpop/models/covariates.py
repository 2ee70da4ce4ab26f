"""Known values by year and region, which model code reads beside its parameters."""

import hashlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from sealpop.data import Counts
from sealpop.data.covariates import Covariates, read_covariates
from sealpop.errors import InputError

__all__ = ["Covariates", "as_covariates", "covariate_digest", "covariate_tables", "future_covariates"]


def as_covariates(given: Any, counts: Counts, onto: Covariates | None = None) -> Covariates:
    """From a table, or a dictionary by name. New values are laid over those of `onto`.

    A dictionary's entry is a sequence from the first year of `counts`, with a column for each region
    if they differ, or else a dictionary or Series by year.
    """
    if isinstance(given, Mapping):
        given = Covariates({name: _column(name, values, counts) for name, values in given.items()}, "covariates")
    elif not isinstance(given, Covariates):
        given = read_covariates(given)
    if onto is None:
        return given
    columns = dict(onto.columns)
    for name, new in given.columns.items():
        # A value for all regions also replaces that year's regional ones.
        columns[name] = {key: x for key, x in columns.get(name, {}).items() if (key[0], "") not in new} | new
    return Covariates(columns, given.source, (*onto.notes, *given.notes))


def future_covariates(given: Any, after: Counts, fitted: Covariates | None) -> Covariates:
    """Values from the first year of `after` on. The fitted years keep those that they were fitted with."""
    future, known = as_covariates(given, after), fitted.names if fitted else ()
    if unused := [name for name in future.names if name not in known]:
        raise InputError(f"The model has no covariate {unused[0]!r}; it has {', '.join(known) or 'none'}.")
    later = {
        name: {key: x for key, x in column.items() if key[0] >= after.first_year}
        for name, column in future.columns.items()
    }
    return Covariates(later, future.source, future.notes)


def _column(name: str, values: Any, counts: Counts) -> dict[tuple[int, str], float]:
    if isinstance(values, pd.Series) and values.index.equals(pd.RangeIndex(len(values))):
        values = values.to_numpy()
    try:
        by_year = values.items() if isinstance(values, Mapping | pd.Series) else enumerate(values, counts.first_year)
        column: dict[tuple[int, str], float] = {}
        for year, entry in by_year:
            row = np.asarray(entry, dtype=float).ravel()
            regions = [""] if len(row) == 1 else counts.regions
            column |= {(int(year), region): float(x) for region, x in zip(regions, row, strict=True) if np.isfinite(x)}
    except (TypeError, ValueError):
        raise InputError(
            f"The covariate {name} must hold a number for each year, or one for each year and region."
        ) from None
    return column


def covariate_tables(covariates: Covariates | None, counts: Counts) -> dict[str, np.ndarray]:
    """Each covariate as (year, region, 1). A gap is refused."""
    if covariates is None:
        return {}
    return {name: covariates.required(name, counts.years, counts.regions)[..., None] for name in covariates.names}


def covariate_digest(tables: dict[str, np.ndarray]) -> str:
    return hashlib.sha256(repr({name: tables[name].tolist() for name in sorted(tables)}).encode()).hexdigest()
