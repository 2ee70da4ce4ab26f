"""`state_space`: a user's data, priors and functions made into a model, with notes on what was assumed."""

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from sealpop import limits
from sealpop.arguments import checked
from sealpop.data import Counts, read_pups
from sealpop.data.counts import pick_regions
from sealpop.data.timing import IN_ORDER
from sealpop.errors import InputError
from sealpop.models.covariates import as_frame, beside_data
from sealpop.models.model import UNNAMED, Model
from sealpop.models.observations import Observation
from sealpop.models.priors import Parameter, Priors
from sealpop.models.probing import probed, rehearse, some_parameters
from sealpop.models.statespace import SIGNAL, Observe, StateSpace, as_step
from sealpop.models.streams import Measurement


@checked
def state_space(
    data: Any,
    *,
    priors: Mapping[str, Any] | Sequence[Parameter],
    first: Any,
    step: Callable[..., Any],
    errors: Observation | Mapping[Any, Observation],
    observe: Observe | None = None,
    report: Mapping[str, Callable[..., Any]] | None = None,
    condition: Callable[..., Any] | None = None,
    covariates: Any = None,
    time: str | None = None,
    times: Any = None,
    max_step: Any = None,
    starts_from_data: bool = False,
    name: str = UNNAMED,
) -> StateSpace:
    """A state-space model that every engine and command can take. docs/state-space.md has examples.

    A state `x` is a number or a tuple of them. `p` holds the parameters and covariates by name, the
    row's number `p.t`, its `p.year`, and the time `p.dt` that a step spans. Every random number comes from `draw`.

    data: numbers with NaN for a gap, a file or a DataFrame. Several columns are independent series, unless `observe`
        names them.
    priors: by name, a distribution or a fixed number; or a list of either, one for each series.
    first: `first(p, draw)` gives the state in the first row. A known state may be given as it is.
    step: `step(x, p, draw)` gives the next state.
    errors: how the data scatter about the signal, such as `PoissonCounts()` or `NormalErrors("tau")`.
    observe: `observe(x, p)` gives the signal. By default that is the state, or its first part. A dictionary
        of such functions makes each column that it names a stream of one state; `errors` may then be one too.
    report: functions `(x, p)` by name, for outputs to give in place of the state.
    condition: `condition(p)` says which parameters are allowed. The priors are cut to where it holds.
    covariates: a table, or a dictionary of sequences from the first row on. Later values serve forecasts.
    time: the heading of the table's column of times, if more than one could be; or "none" for the rows' order.
    times: increasing numbers or dates, one for each row, in place of any that the data have.
    max_step: cuts each gap between rows into equal steps no longer than this. `p.substep` counts them from 0.
    starts_from_data: `first` may read `p.first_value`, which is left out of the likelihood. Each series starts there.
    """
    if SIGNAL in (report or {}):
        raise InputError(f"{SIGNAL!r} is always reported. Give yours another name.")
    if isinstance(observe, Mapping):
        table = named_columns(data, list(observe), time=time, times=times)
    else:
        table = as_counts(data, time=time, times=times)
    covariates = None if covariates is None else beside_data(covariates, data, table)
    table = table.from_first_count() if starts_from_data else table
    if isinstance(observe, Mapping):
        main, *others = as_measurements(table, list(observe), errors, starts_from_data)
        observe = dict(zip(table.regions, observe.values(), strict=True))
    elif isinstance(errors, Mapping):
        raise InputError("errors names columns, so observe must too: give it a function for each.")
    else:
        main, others = Measurement("", table, errors), []
    counts = main.counts
    model = StateSpace(
        name=name,
        counts=counts,
        priors=Priors.of(priors, counts.regions, condition),
        observation=main.observation,
        other_streams=tuple(others),
        covariates=covariates,
        first=first,
        step=step,
        observe=observe,
        report=report or None,
        max_step=as_step(max_step, counts),
        starts_from_data=starts_from_data,
    )
    model = probed(model)
    notes = [*late_starts(model), *unused_errors(model), *about_times(model)]
    if len(counts.regions) > 1 and model.sizes[0] > 2:
        notes.append(
            f"The columns {', '.join(counts.regions)} are independent series, each with its own state of "
            f"{model.sizes[0] - 1} parts. Every column measures {'its first part' if observe is None else 'the signal'}"
            ": none is matched to another part. To match them, give observe a function for each column."
        )
    return replace(model, counts=replace(counts, notes=(*model.counts.notes, *notes))) if notes else model


def late_starts(model: StateSpace) -> list[str]:
    """A note for each series whose first value comes after the first row."""
    return [
        f"{name} starts from its first value, at time {year}. Its state is not estimated before then."
        for name, year in model.separate_series.items()
        if year > model.counts.shown[0]
    ]


def about_times(model: StateSpace) -> list[str]:
    """What a step is, where that could be mistaken."""
    times = model.counts.times
    if (times is None and model.max_step is None) or "dt" in model.covariate_values:
        return []
    doubled = copy(model)
    vars(doubled)["clock"] = clock = copy(model.clock)
    clock.tables = clock.tables | {"dt": 2 * clock.tables["dt"]}
    if not np.array_equal(rehearse(model).regional, rehearse(doubled).regional, equal_nan=True):
        return [f"p.dt is in {times.unit}s."] if times and times.unit != "number" else []
    if model.max_step:
        return ["Nothing reads p.dt, so the answer depends on how many steps max_step makes."]
    gaps = model.clock.tables["dt"]
    if times and not times.even:
        unit = "" if times.unit == "number" else f" {times.unit}s"
        return [
            f"The gaps between times run from {gaps.min():g} to {gaps.max():g}{unit}, but the model does not read "
            "p.dt, so it takes one whole step across each."
        ]
    # A table's column of these times would be read as years are, with a step for each whole number.
    if times and times.unit == "number" and not np.any(np.mod(times.values, 1)) and gaps[0] > 1:
        return [
            f"The times are {gaps[0]:g} apart, and the model does not read p.dt, so it takes one step across each gap."
        ]
    return []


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
            if counts.se is not None:
                notes.append(unread)
            continue
        for t, _ in np.argwhere(stream.in_likelihood & np.isnan(stream.errors(slice(None))[..., 0]))[:1]:
            raise InputError(
                f"{counts.source}, time {counts.shown[t]}: the errors read a standard error, and there is none. Give "
                "it in a column named as in 'lynx SE'."
            )
    return notes
