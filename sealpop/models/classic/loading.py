"""A textbook model from its TOML file: which equations, which data and which priors."""

import tomllib
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from sealpop.data import Counts
from sealpop.data.table import suggestion
from sealpop.errors import InputError
from sealpop.models.classic.textbook import TEXTBOOK
from sealpop.models.defining import about_times, late_starts
from sealpop.models.distributions import Beta, Distribution, Gamma, HalfNormal, LogNormal, Normal, Uniform
from sealpop.models.given_data import as_counts
from sealpop.models.priors import Parameter, Priors
from sealpop.models.statespace import StateSpace

HERE = Path(__file__).parent
KEYS = ("model", "name", "data", "time", "regions", "priors")
# Each family, with how many numbers it takes.
FAMILIES: dict[str, tuple[Any, int]] = {
    "beta": (Beta, 2),
    "gamma": (Gamma, 2),
    "halfnormal": (HalfNormal, 1),
    "lognormal": (LogNormal, 2),
    "normal": (Normal, 2),
    "uniform": (Uniform, 2),
}


def preset_text(name: str) -> str:
    return (HERE / f"{name}.toml").read_text(encoding="utf-8")


def load_textbook(found: dict[str, Any], file: Path | None, data: Any, power: float, **reading: Any) -> StateSpace:
    """`found` is the content of `file`, or of a preset. `data` replaces its own, and `reading` says how to read it."""
    _check_keys(found, file)
    preset = tomllib.loads(preset_text(found["model"]))
    reading["regions"] = reading.get("regions") or found.get("regions", ())
    if data is None:
        reading.setdefault("time", found.get("time"))
    counts = _own_data(found.get("data"), file, reading) if data is None else as_counts(data, **reading)
    book, notes = TEXTBOOK[found["model"]], list(counts.notes)
    if book.parts.get("starts_from_data"):
        counts = counts.from_first_count()
        notes = list(counts.notes)
    if counts.se is not None:
        notes.append("The table's standard errors are not used.")
    defaults, given = preset["priors"] | book.scaled(counts.values), found.get("priors", {})
    priors = {name: (defaults | given)[name] for name in sorted(defaults, key=list(book.words).index)}
    for name in given.keys() - priors.keys():
        raise InputError(
            f"{file}: {found['model']} has no parameter {name!r}; it has {', '.join(priors)}.{suggestion(name, priors)}"
        )
    for name in [name for name in priors if name not in given]:
        origin = "the preset's prior" if name in preset["priors"] else "a prior scaled to the data"
        notes.append(f"{name} has {origin}, {_prior(name, priors[name], book.positive)}.")
    name = found.get("name", found["model"] if file is None else file.stem)
    described = {"model": found["model"], "name": name, "priors": priors, "likelihood_power": float(power)}
    try:
        model = build(described, counts)
    except InputError as error:
        raise InputError(f"{file}: {error}" if file and str(error).startswith("priors.") else str(error)) from None
    return replace(model, counts=replace(counts, notes=(*notes, *late_starts(model), *about_times(model))))


def build(described: dict[str, Any], counts: Counts) -> StateSpace:
    book = TEXTBOOK[described["model"]]
    parameters = [Parameter(name, name, _prior(name, x, book.positive)) for name, x in described["priors"].items()]
    return StateSpace(
        name=described["name"],
        counts=counts,
        priors=Priors(tuple(parameters), counts.regions),
        power=described["likelihood_power"],
        description=described,
        words=book.words,
        **book.parts,
    )


def _check_keys(found: dict[str, Any], file: Path | None) -> None:
    for key, value in found.items():
        if key not in KEYS:
            raise InputError(f"{file}: there is no key {key!r}; the keys are {', '.join(KEYS)}.{suggestion(key, KEYS)}")
        kind, rule = {"priors": (dict, "a [section]"), "regions": (list, "a list")}.get(key, (str, "text in quotes"))
        if not isinstance(value, kind) or (isinstance(value, list) and not all(isinstance(x, str) for x in value)):
            raise InputError(f"{file}: {key} must be {rule}{' of names' * (kind is list)}, not {value!r}.")
    if (model := found["model"]) not in TEXTBOOK:
        raise InputError(f"{file}: model must be one of {', '.join(TEXTBOOK)}.{suggestion(model, TEXTBOOK)}")


def _own_data(name: str | None, file: Path | None, reading: dict[str, Any]) -> Counts:
    if name is None:
        raise InputError(f'{file} names no data. Add a line such as data = "series.csv" at its top, or give --data.')
    beside = None if file is None else file.parent / name
    if beside is not None and beside.is_file():
        return as_counts(beside, **reading)
    if name == "nile":
        from statsmodels.datasets import nile

        table = nile.load().data
        flows = Counts(int(table["year"].iloc[0]), ("Nile",), table[["volume"]].to_numpy(float), source="the Nile")
        return as_counts(flows, **reading)
    if name in (path.name for path in HERE.glob("*.csv")):
        counts = as_counts(HERE / name, **reading)
        return replace(counts, source=name, notes=(f"The data, {name}, are simulated.",))
    return as_counts(beside, **reading)


def _prior(name: str, entry: Any, positive: tuple[str, ...]) -> Distribution | float:
    prior: Any = entry
    if isinstance(entry, dict) and len(entry) == 1 and next(iter(entry)) in FAMILIES:
        ((kind, numbers),) = entry.items()
        (family, count), numbers = FAMILIES[kind], numbers if isinstance(numbers, list) else [numbers]
        if len(numbers) != count:
            raise InputError(f"priors.{name}: {kind} takes {('one number', 'two numbers')[count - 1]}.")
        try:
            prior = family(*numbers)
        except InputError as error:
            raise InputError(f"priors.{name}: {error}") from None
    elif isinstance(entry, bool) or not isinstance(entry, int | float) or not np.isfinite(entry):
        raise InputError(f"priors.{name} must be a number, or one of {', '.join(FAMILIES)}, as {{ gamma = [2, 1] }}.")
    least = -1 if isinstance(prior, Normal) else getattr(prior, "lower", prior if isinstance(prior, int | float) else 0)
    if name in positive and least < 0:
        raise InputError(f"priors.{name}: it cannot be negative, and {prior} allows that.")
    return prior
