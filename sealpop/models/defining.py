"""`state_space`: a user's data, priors and functions made into a model, with notes on what was assumed."""

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np

from sealpop.arguments import checked
from sealpop.errors import InputError
from sealpop.models.covariates import beside_data
from sealpop.models.given_data import as_counts, as_measurements, named_columns, unused_errors
from sealpop.models.model import UNNAMED
from sealpop.models.observations import Observation
from sealpop.models.priors import Parameter, Priors
from sealpop.models.probing import probed, rehearse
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
        own, *others = as_measurements(table, list(observe), errors, starts_from_data)
        observe = dict(zip(table.regions, observe.values(), strict=True))
    elif isinstance(errors, Mapping):
        raise InputError("errors names columns, so observe must too: give it a function for each.")
    else:
        own, others = Measurement("", table, errors), []
    counts = own.counts
    model = StateSpace(
        name=name,
        counts=counts,
        priors=Priors.of(priors, counts.regions, condition),
        observation=own.observation,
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
