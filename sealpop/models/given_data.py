"""The data that a user gives a general model, as tables and streams."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from sealpop import limits
from sealpop.data import Counts, read_pups
from sealpop.data.counts import pick_regions
from sealpop.data.timing import IN_ORDER
from sealpop.errors import InputError
from sealpop.models.covariates import as_frame
from sealpop.models.model import Model
from sealpop.models.observations import Observation
from sealpop.models.probing import rehearse, some_parameters
from sealpop.models.streams import Measurement

# The one region of a model with several streams.
SERIES = "series"


def as_counts(data: Any, times: Any = None, **reading: Any) -> Counts:
    """Any real values: from a table as `read_pups` reads it, or from an array whose rows are times 1, 2, 3...

    `times` replace any that the data have.
    """
    if isinstance(data, pd.Series) and data.index.equals(pd.RangeIndex(len(data))) and times is None:
        data = data.to_numpy()
    if times is not None and reading.get("time"):
        raise InputError("Give either time, the heading of a column, or times, but not both.")
    if isinstance(data, Mapping | pd.Series | pd.DataFrame) and times is not None:
        data, reading["time"] = _without_times(data, times), IN_ORDER
    if isinstance(data := as_frame(data), str | Path | pd.DataFrame):
        counts = read_pups(data, real=True, **reading)
    elif reading.get("time") not in (None, IN_ORDER):
        raise InputError(f"The data are not a table, so they have no column {reading['time']!r}. Give times= instead.")
    else:
        counts = data if isinstance(data, Counts) else _from_array(data)
        counts = counts.select(reading["regions"]) if reading.get("regions") else counts
    if len(counts.years) > limits.ROWS or len(counts.regions) > limits.REGIONS:
        raise InputError(
            f"The data have {len(counts.years):,} rows and {len(counts.regions):,} series; a model takes up to "
            f"{limits.ROWS:,} and {limits.REGIONS}."
        )
    return counts if times is None else counts.at(times)


def _from_array(data: Any) -> Counts:
    values = as_table(data)
    names = [SERIES] if values.shape[1] == 1 else [f"{SERIES} {k + 1}" for k in range(values.shape[1])]
    return Counts(1, tuple(names), values, source="the data", timed_by=())


def _without_times(data: Any, times: Any) -> pd.DataFrame:
    """Without its index, or any column that holds the `times`."""
    frame = as_frame(data.reset_index(drop=True) if isinstance(data, pd.Series) else data).reset_index(drop=True)
    copies = [name for name, column in frame.items() if np.array_equal(column, times)]
    return frame.drop(columns=copies) if len(copies) < frame.shape[1] else frame


def as_table(numbers: Any) -> np.ndarray:
    """As (time, series)."""
    try:
        values = np.ma.filled(np.ma.array(numbers, dtype=float), np.nan)
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.ndim not in (1, 2) or not values.size or np.isinf(values).any():
        raise InputError("The data must be one or more finite numbers, a row for each time, with NaN for a gap.")
    return values.reshape(len(values), -1).copy()


def named_columns(data: Any, keys: list[Any], **timing: Any) -> Counts:
    """The columns with these headings, in this order. An array's are taken by position, or else in turn."""
    if not keys:
        raise InputError("observe is empty. Give it a function for each column of the data.")
    data = pd.DataFrame(data) if isinstance(data, Mapping) else data
    if isinstance(data, pd.DataFrame) and set(data) == set(keys) and data.index.equals(pd.RangeIndex(len(data))):
        data, keys = data[keys].to_numpy(), list(map(str, keys))
    if not isinstance(data, str | Path | pd.DataFrame | Counts):
        table = as_counts(data, **timing)
        places = keys if all(isinstance(key, int) for key in keys) else list(range(len(keys)))
        if sorted(places) != list(range(len(table.regions))):
            raise InputError(f"The data have {len(table.regions)} columns, so observe needs that many, counted from 0.")
        return replace(table, regions=tuple(map(str, keys)), values=table.values[:, places])
    table = as_counts(data, regions=list(map(str, keys)), **timing)
    order = [pick_regions([str(key)], table.regions, table.source)[0] for key in keys]
    se = None if table.se is None else table.se[:, order]
    return replace(table, regions=tuple(map(str, keys)), values=table.values[:, order], se=se)


def as_measurements(
    table: Counts, keys: list[Any], errors: Observation | Mapping[Any, Observation], starts_from_data: bool
) -> list[Measurement]:
    """Each column of `named_columns` as a stream."""
    if isinstance(errors, Mapping) and set(errors) != set(keys):
        raise InputError(f"errors names the columns {list(errors)}, and observe names {keys}. They must be the same.")
    if starts_from_data and not table.seen[0, 0]:
        raise InputError(
            f"With starts_from_data, the first column in observe, {keys[0]!r}, needs a value at the start."
        )
    streams = []
    for r, (key, name) in enumerate(zip(keys, table.regions, strict=True)):
        se = None if table.se is None or np.isnan(table.se[:, r]).all() else table.se[:, [r]]
        column = replace(table, regions=(SERIES,), values=table.values[:, [r]], se=se, source=f"{table.source}: {name}")
        streams.append(Measurement(name, column, errors[key] if isinstance(errors, Mapping) else errors))
    return streams


def unused_errors(model: Model) -> list[str]:
    """A note for each stream whose table gives standard errors that its errors do not read. A lack is refused."""
    notes, params, state = [], model.params(some_parameters(model)), rehearse(model).states[0]
    for stream, signal in zip(model.streams, state, strict=False):
        counts = stream.counts
        with np.errstate(all="ignore"):
            one, two = (stream.count_log_density(0, 1.0 + signal, signal, params, se=se) for se in (1.0, 2.0))
        if np.array_equal(one, two, equal_nan=True):
            unread = (
                f"The standard errors in {counts.source} are not used. Errors such as NormalErrors('se') read them."
            )
            notes += [unread] * (counts.se is not None)
            continue
        for t, _ in np.argwhere(stream.in_likelihood & np.isnan(stream.errors(slice(None))[..., 0]))[:1]:
            raise InputError(
                f"{counts.source}, time {counts.shown[t]}: the errors read a standard error, and there is none. Give "
                "it in a column named as in 'lynx SE'."
            )
    return notes
