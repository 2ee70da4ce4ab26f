"""Values that a user gives for parameters, by label, symbol or name."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from sealpop.data.counts import region_key
from sealpop.errors import InputError
from sealpop.models.model import Model


def rows_of(model: Model, key: str) -> list[int]:
    """The rows of `theta` that `key` means: chi means every region's, chi[Orkney] one. None if it is fixed."""
    priors = model.priors
    if key in priors.labels:
        return [priors.labels.index(key)]
    stem, _, place = key.removesuffix("]").partition("[")
    regional = place and any(stem in (one.name, one.symbol) and one.regional for one in priors.free)
    parameter = priors.find(stem if regional else key)
    rows = np.atleast_1d(np.arange(len(priors.labels))[priors.rows.get(parameter.name, slice(0))]).tolist()
    if not regional:
        return rows
    places = [region_key(region) for region in priors.regions]
    if region_key(place) not in places:
        raise InputError(f"There is no parameter {key!r}; the regions are {', '.join(priors.regions)}.")
    return [rows[places.index(region_key(place))]]


def settled[M: Model](model: M, given: Mapping[str, float]) -> tuple[M, dict[int, float]]:
    """The model with any fixed parameters changed, and the other values by their row of `theta`."""
    values: dict[int, float] = {}
    setters: dict[int, tuple[int, str]] = {}
    # One region's value overrides that for all of them.
    for key in sorted(given, key=lambda key: -len(rows_of(model, key))):
        if not np.isfinite(given[key]):
            raise InputError(f"{key} must be a finite number, not {given[key]}.")
        rows = rows_of(model, key)
        if not rows:
            model = model.with_priors(**{key: given[key]})
        for row in rows:
            if setters.get(row, (0, ""))[0] == len(rows):
                raise InputError(f"{setters[row][1]} and {key} are the same parameter. Give only one.")
            values[row], setters[row] = given[key], (len(rows), key)
    return model, values


def holding(model: Model, fixed: Mapping[str, float]) -> Model:
    """The model with the fixed values in place of their priors."""
    (model, values), given = settled(model, fixed), []
    for one in model.priors.free:
        rows = rows_of(model, one.name)
        entries: Any = tuple(values.get(row, prior) for row, prior in zip(rows, one.distributions, strict=True))
        given.append(replace(one, prior=entries if one.regional else entries[0]))
    return model.with_parameters(*given)
