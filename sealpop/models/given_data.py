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
from sealpop.data.table import YEAR_NAMES, name_key
from sealpop.data.time_columns import DATE_NAMES
from sealpop.errors import InputError
from sealpop.models.model import Model
from sealpop.models.observations import Observation
from sealpop.models.rehearsal import rehearse, some_parameters
from sealpop.models.streams import Measurement

# The one region of a model with several streams.
SERIES = "series"


def as_counts(data: Any, **reading: Any) -> Counts:
    """Any real values: from a table as `read_pups` reads it, or from an array whose rows are times 1, 2, 3..."""
    if isinstance(data, pd.Series) and not data.index.equals(pd.RangeIndex(len(data))):
        heading = "time" if data.index.dtype.kind == "f" else "year"
        data = pd.DataFrame({heading: data.index, str(data.name or "series"): data.to_numpy()})
    if isinstance(data, str | Path | pd.DataFrame):
        return read_pups(data, real=True, **reading)
    if not isinstance(data, Counts):
        values = as_table(data)
        names = ["series"] if values.shape[1] == 1 else [f"series {k + 1}" for k in range(values.shape[1])]
        data = Counts(1, tuple(names), values, source="the data")
    if len(data.years) > limits.ROWS or len(data.regions) > limits.REGIONS:
        raise InputError(
            f"The data have {len(data.years):,} rows and {len(data.regions):,} series; a model takes up to "
            f"{limits.ROWS:,} and {limits.REGIONS}."
        )
    return data.select(reading["regions"]) if reading.get("regions") else data


def in_row_order(data: Any, times: Any) -> Any:
    """Pandas data with their rows numbered as they come, for `times` to replace any that they have."""
    data = pd.DataFrame(data) if isinstance(data, Mapping) else data
    if isinstance(data, pd.Series):
        data = data.to_frame(str(data.name or "series"))
    if not isinstance(data, pd.DataFrame):
        return data
    dating = (*DATE_NAMES, *YEAR_NAMES, "time", "times")
    own = [name for name in data if name_key(str(name)) in dating or name is getattr(times, "name", None)]
    table = data.drop(columns=own)
    return (table if table.index.dtype.kind == "i" else table.reset_index(drop=True)).assign(
        year=np.arange(1, len(data) + 1)
    )


def as_table(numbers: Any) -> np.ndarray:
    """As (time, series)."""
    try:
        values = np.ma.filled(np.ma.array(numbers, dtype=float), np.nan)
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.ndim not in (1, 2) or not values.size or np.isinf(values).any():
        raise InputError("The data must be one or more finite numbers, a row for each time, with NaN for a gap.")
    return values.reshape(len(values), -1).copy()


def named_columns(data: Any, keys: list[Any]) -> Counts:
    """The columns with these headings, in this order. An array's are taken by position, or else in turn."""
    if not keys:
        raise InputError("observe is empty. Give it a function for each column of the data.")
    data = pd.DataFrame(data) if isinstance(data, Mapping) else data
    if isinstance(data, pd.DataFrame) and set(data) == set(keys) and data.index.equals(pd.RangeIndex(len(data))):
        data, keys = data[keys].to_numpy(), list(map(str, keys))
    if isinstance(data, str | Path | pd.DataFrame):
        table = as_counts(data, regions=list(map(str, keys)))
    elif not isinstance(data, Counts):
        table = as_counts(data)
        places = keys if all(isinstance(key, int) for key in keys) else list(range(len(keys)))
        if sorted(places) != list(range(len(table.regions))):
            raise InputError(f"The data have {len(table.regions)} columns, so observe needs that many, counted from 0.")
        return replace(table, regions=tuple(map(str, keys)), values=table.values[:, places])
    else:
        table = data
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
