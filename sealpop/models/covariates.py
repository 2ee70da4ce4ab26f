"""Known values by year and region, which model code reads beside its parameters."""

import hashlib
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from sealpop.data import Counts, timing
from sealpop.data.covariates import Covariates, read_covariates
from sealpop.data.dates import given_times
from sealpop.data.layouts import PLAUSIBLE_YEARS, heading_rank
from sealpop.data.table import YEAR_NAMES, name_key, read_table
from sealpop.data.times import Times
from sealpop.data.timing import DATE_NAMES, STEP_NAMES, timed
from sealpop.errors import InputError

__all__ = ["Covariates", "as_covariates", "beside_data", "covariate_digest", "covariate_tables", "future_covariates"]

TIME_NAMES = (*YEAR_NAMES, *STEP_NAMES)
# Beside data with times of their own, an entry with one of these names gives the times of the others.
DATING_NAMES = (*DATE_NAMES, "time", "times")


def as_frame(data: Any) -> Any:
    """A dictionary or a Series as a DataFrame. A Series' index, unless it is 0, 1, 2..., is its column of times."""
    if isinstance(data, Mapping):
        return pd.DataFrame(data)
    if not isinstance(data, pd.Series):
        return data
    frame = data.to_frame(str(data.name or "series"))
    if data.index.equals(pd.RangeIndex(len(data))) or data.index.nlevels > 1:
        return frame
    heading = str(data.index.name or "time")
    return frame.reset_index(names=heading if name_key(heading) in timing.TIME_NAMES else "time", allow_duplicates=True)


def as_covariates(given: Any, counts: Counts, onto: Covariates | None = None) -> Covariates:
    """From a table, or a dictionary by name. New values are laid over those of `onto`.

    A dictionary's entry is a sequence from the first year of `counts`, with a column for each region
    if they differ, or else a dictionary or Series by year. An entry such as "year" dates the sequences.
    """
    if isinstance(given, Mapping) and counts.times:
        given = _from_timed_dictionary(given, counts, counts.times)
    elif isinstance(given, Mapping):
        given = _from_dictionary(given, counts)
    elif not isinstance(given, Covariates):
        given = read_covariates(given, like=counts)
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


def beside_data(given: Any, data: Any, counts: Counts) -> Covariates:
    """As `as_covariates`, while the `data` that became `counts` can still show which row a value belongs to."""
    if not isinstance(given, Mapping) or _time_key(given, counts) is not None:
        return as_covariates(given, counts)
    times, entries, notes = _row_times(data, counts), dict(given), []
    for name, values in given.items():
        if times is not None and _shares_index(values, times, counts):
            entries[name] = _ByRow(_by_index(name, values, times))
            if len(values) > len(times):
                notes.append(f"The covariate {name} is matched to the data by their pandas index.")
        elif _is_sequence(values):
            if times is not None and len(values) == len(times) and not (np.diff(times) > 0).all():
                raise InputError(
                    f"The data's rows are not in order of time, one to a time, so {name} could follow the rows or "
                    "the times. Give the covariates as a table with a column of years."
                )
            if len(values) > len(counts.years):
                notes.append(
                    f"The covariate {name} has {len(values)} values for {len(counts.years)} times. Its first is taken "
                    f"for time {counts.shown[0]}, and those left over serve forecasts."
                )
    return replace(as_covariates(entries, counts), notes=tuple(notes))


def _row_times(data: Any, counts: Counts) -> pd.Series | None:
    """The time of each row of pandas data, by its index; None if the rows are not times."""
    if not isinstance(data, pd.Series | pd.DataFrame) or not data.index.is_unique:
        return None
    rows = counts.years
    if counts.timed_by:
        rows = timed(read_table(as_frame(data), heading_rank), counts.timed_by[0] or None)[1].rows
    return pd.Series(rows, data.index) if len(rows) == len(data) else None


def _shares_index(values: Any, times: pd.Series, counts: Counts) -> bool:
    """Whether it was cut from the same frame as the data. An index of 0, 1, 2... on both shows nothing by itself."""
    if not isinstance(values, pd.Series) or not values.index.is_unique or not times.index.isin(values.index).all():
        return False
    if times.index.equals(pd.RangeIndex(len(times))):
        return len(values) == len(times)
    if counts.times:
        return values.index.dtype.kind == "i"  # Any other index holds the times themselves.
    by_year = np.array_equal(times.index, times) and not _is_sequence(values)
    return not by_year


def _by_index(name: str, values: pd.Series, times: pd.Series) -> dict[int, Any]:
    rows = values.index.get_indexer(times.index)
    # Where the frame has a row for every time, the rows that the data lack give the gaps and the future.
    if len(offsets := np.unique(times.to_numpy() - rows)) == 1:
        return dict(enumerate(values, offsets[0]))
    by_time = values.iloc[rows].groupby(times.to_numpy())
    if (by_time.nunique() > 1).any():
        raise InputError(f"{name} differs between rows of one time. Give it as a table with columns year and region.")
    return by_time.first().to_dict()


def _is_sequence(values: Any) -> bool:
    """Whether its values carry no times of their own."""
    if isinstance(values, pd.Series):
        return values.index.equals(pd.RangeIndex(len(values)))
    return isinstance(values, list | tuple | range) or (isinstance(values, np.ndarray) and values.ndim > 0)


def _time_key(given: Mapping[str, Any], counts: Counts) -> str | None:
    """The entry that dates the others. One such as season = 0, 1, 0, 1 is a covariate like any other."""
    for name, values in given.items():
        if counts.times:
            if name_key(str(name)) in DATING_NAMES and len(given) > 1 and not isinstance(values, Mapping):
                return name
        elif name_key(str(name)) in TIME_NAMES and len(given) > 1 and not isinstance(values, Mapping):
            times = pd.to_numeric(pd.Series(np.ravel(values)), errors="coerce")
            calendar = counts.first_year in PLAUSIBLE_YEARS and times.isin(PLAUSIBLE_YEARS).all()
            # Data without times are numbered from 1, which a covariate t = 0, 1, 2... need not follow.
            steps = counts.first_year != 1 and times.is_unique and np.isin(counts.years, times).all()
            if calendar or steps:
                return name
    return None


def _from_dictionary(given: Mapping[str, Any], counts: Counts) -> Covariates:
    entries = dict(given)
    if (key := _time_key(given, counts)) is not None:
        times = np.ravel(entries.pop(key)).astype(float).astype(int)
        for name, values in entries.items():
            if not isinstance(values, Mapping) and np.shape(values)[:1] != times.shape:
                raise InputError(f"The covariate {name} needs one value for each of the {len(times)} in {key!r}.")
        if len(set(times)) < len(times) or any(name_key(str(name)) == "region" for name in entries):
            return read_covariates(pd.DataFrame(given))
        for name, values in entries.items():
            entries[name] = values if isinstance(values, Mapping) else dict(zip(times, np.asarray(values), strict=True))
        if key != "year" and times[0] == counts.first_year:  # The model may read it under this name.
            entries[key] = dict(zip(times, times, strict=True))
    return Covariates({name: _column(name, values, counts) for name, values in entries.items()}, "covariates")


class _ByRow(dict[int, Any]):
    """Values whose keys are already the numbers of rows, and not their times."""


def _from_timed_dictionary(given: Mapping[str, Any], counts: Counts, times: Times) -> Covariates:
    if (key := _time_key(given, counts)) is not None:
        if len({np.shape(values) for values in given.values()}) > 1:
            raise InputError(f"Each covariate needs one value for each of the {len(given[key])} in {key!r}.")
        return read_covariates(pd.DataFrame({name: list(values) for name, values in given.items()}), like=counts)
    columns = {}
    for name, values in given.items():
        if isinstance(values, Mapping | pd.Series) and not (isinstance(values, _ByRow) or _is_sequence(values)):
            unit, when = given_times(list(values.keys()), f"The times of {name}")
            rows = times.rows_of(when) * (unit == times.unit)
            if len(set(rows[rows > 0])) < (rows > 0).sum():
                raise InputError(f"The covariate {name} has several values at one time.")
            values = {row: entry for row, (_, entry) in zip(rows, values.items(), strict=True) if row}
        columns[name] = _column(name, values, counts)
    return Covariates(columns, "covariates")


def _column(name: str, values: Any, counts: Counts) -> dict[tuple[int, str], float]:
    if isinstance(values, pd.Series) and _is_sequence(values):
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
            f"The covariate {name} must hold a number for each time, or one for each time and region."
        ) from None
    return column


def covariate_tables(covariates: Covariates | None, counts: Counts) -> dict[str, np.ndarray]:
    """Each covariate as (year, region, 1). A gap is refused."""
    if covariates is None:
        return {}
    rows = counts.years, counts.regions, counts.times
    return {name: covariates.required(name, *rows)[..., None] for name in covariates.names}


def covariate_digest(tables: dict[str, np.ndarray]) -> str:
    return hashlib.sha256(repr({name: tables[name].tolist() for name in sorted(tables)}).encode()).hexdigest()
