"""Any preset or model file by its name, a saved fit's model from its description, and values for their parameters."""

from collections.abc import Mapping
from dataclasses import fields, replace
from pathlib import Path
from types import FunctionType
from typing import Any, Unpack

import numpy as np

from sealpop.arguments import checked, converted
from sealpop.data import Counts
from sealpop.data.counts import region_key
from sealpop.data.scripts import from_file, users_code
from sealpop.errors import InputError
from sealpop.models.classic import textbook as classic
from sealpop.models.files import ModelFile
from sealpop.models.model import UNNAMED, Model
from sealpop.models.probing import PARTICLES, fixed_stream, probed, rehearse
from sealpop.models.seals import loading
from sealpop.options import DEFAULT, ModelOptions, ReadingOptions, SealOptions


@checked
def load_model(name: str | Path = "british", **options: Unpack[ModelOptions]) -> Model:
    """A preset or a TOML file, for its own data or those in `pups`, and for all regions or only `regions`.

    "FILE.py:NAME" is a model that the file builds, with sealpop or with PyMC, or a function that returns one.
    docs/commands.md lists the options. What was assumed on the way is in `model.counts.notes`.
    """
    if str(name).endswith(".py") or ".py:" in str(name):
        return _built_in_file(str(name), options)
    given: dict[str, Any] = {key: DEFAULT[key] for key in ModelOptions.__annotations__} | dict(options)
    if (data := given.pop("data")) is not None:
        if given["pups"] is not None:
            raise InputError("data is another name for pups. Give only one.")
        given["pups"] = data
    file = ModelFile.read(str(name), [])
    if "model" not in file.content:
        return loading.load_model(name, given)
    for key in SealOptions.__annotations__:
        if given[key] is not None and (not isinstance(given[key], list) or given[key]):
            raise InputError(f"--{key.replace('_', '-')} applies to seal models, not to {name}.")
    reading = {key: given[key] for key in ReadingOptions.__annotations__ if given[key] is not None}
    return classic.load_textbook(file, given["pups"], given["likelihood_power"], **reading)


def _built_in_file(text: str, options: Mapping[str, Any]) -> Model:
    for key in options:
        raise InputError(f"--{key.replace('_', '-')} cannot change {text}, which is already built. Change that file.")
    defined, name = from_file(text, "a model in Python", "mine.py:model")
    if isinstance(defined, FunctionType):
        with users_code(f"{text} cannot be called"):
            defined = defined()
    model = converted(text, defined, Model)
    return probed(replace(model, name=name) if model.name == UNNAMED else model)


def description_of(model: Model) -> dict[str, Any] | None:
    """Plain values from which `rebuild` makes this very model, unless Python has since changed it."""
    if not (description := getattr(model, "description", None)):
        return None
    rebuilt = rebuild(description, model.counts)
    if type(rebuilt) is not type(model) or rebuilt.describe() != model.describe():
        return None
    code = [part.name for part in fields(model) if part.metadata.get("code")]
    return description if all(getattr(rebuilt, name) == getattr(model, name) for name in code) else None


def rebuild(description: dict[str, Any], counts: Counts) -> Model:
    return (classic.build if "model" in description else loading.build)(description, counts)


# A few numbers that change when what a model computes changes, and not from one machine to the next.

# Rounding moves a fingerprint by about 1e-12. Changing a rate by one part in a million moves it by about 1e-5.
TOLERANCE = 1e-7


def fingerprint(model: Model) -> dict[str, Any]:
    """Random projections of a rehearsal. Compare two with `differences`, never for equality."""
    done = rehearse(model)
    shape = (len(model.counts.regions), PARTICLES)
    arguments = [np.broadcast_to(x, shape) for draw in done.draws for pair in draw.arguments for x in pair]
    parts = {"steps": [*done.states, *arguments], "likelihood": done.likelihoods, "outputs": done.reported}
    computes = {name: _projected(arrays) for name, arrays in parts.items()}
    return {"own_code": description_of(model) is None, "computes": computes}


def _projected(arrays: list[np.ndarray]) -> list[float]:
    # On this scale a rounding error is tiny however large the value, and infinities and NaN are told apart.
    values = np.arcsinh(np.concatenate([np.ravel(x) for x in arrays]))
    values = np.nan_to_num(values, nan=777.0, posinf=888.0, neginf=-888.0)
    weights = fixed_stream(0, 1).uniform(-1, 1, (2, len(values)))
    return (weights * values).sum(axis=1).tolist()


def differences(old: dict[str, Any], new: dict[str, Any]) -> list[str]:
    """The parts of the model that two fingerprints disagree on."""
    return [
        name
        for name, numbers in new["computes"].items()
        if not np.allclose(old["computes"][name], numbers, rtol=1e-12, atol=TOLERANCE)
    ]


# Values that a user gives for parameters, by label, symbol or name.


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
