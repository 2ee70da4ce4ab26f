"""The textbook models: their equations, and their TOML files."""

import tomllib
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from sealpop.data import Counts
from sealpop.data.table import suggestion
from sealpop.errors import InputError
from sealpop.models.arrays import Array, Named
from sealpop.models.defining import about_times, late_starts
from sealpop.models.distributions import Beta, Distribution, Gamma, HalfNormal, LogNormal, Normal, Uniform
from sealpop.models.draws import Draws
from sealpop.models.given_data import as_counts
from sealpop.models.observations import LogNormalErrors, NormalErrors, PoissonCounts
from sealpop.models.priors import Parameter, Priors
from sealpop.models.statespace import StateSpace

# The equations of five textbook models. Each has a TOML file beside this one, with its data and priors.


@dataclass(frozen=True)
class Textbook:
    """`parts` are fields of `StateSpace`, and `words` name each parameter, in order, and quantities.

    `scaled` gives, from the (time, series) data, the priors that depend on their units.
    """

    parts: dict[str, Any]
    words: dict[str, str]
    positive: tuple[str, ...]
    scaled: Callable[[np.ndarray], dict[str, Any]] = field(default=lambda values: {})


def _rough(x: float) -> float:
    return float(f"{x:.2g}")


def _level_first(p: Named, draw: Draws) -> Array:
    """What a flat prior becomes once the first value is seen."""
    return draw.normal(p.first_value, p.tau)


def _level_step(level: Array, p: Named, draw: Draws) -> Array:
    return draw.normal(level, p.sigma)


def _level_priors(values: np.ndarray) -> dict[str, Any]:
    steps = np.concatenate([np.diff(column[~np.isnan(column)]) for column in values.T])
    size = _rough(np.sqrt(np.mean(steps**2))) if steps.any() else 1.0
    return {"sigma": {"halfnormal": size}, "tau": {"halfnormal": size}}


def _gompertz_first(p: Named, draw: Draws) -> Array:
    return draw.normal(np.log(p.first_value), p.tau)


def _gompertz_step(log_n: Array, p: Named, draw: Draws) -> Array:
    kept = p.xp.exp(-p.r)
    return draw.normal((1 - kept) * p.xp.log(p.K) + kept * log_n, p.sigma)


def _gompertz_priors(values: np.ndarray) -> dict[str, Any]:
    logs = np.log(values[values > 0])
    return {"K": {"lognormal": [round(float(logs.mean()), 1) if len(logs) else 0.0, 1.0]}}


def _ricker_first(p: Named, draw: Draws) -> Array:
    return _ricker_step(0.0, p, draw)


def _ricker_step(log_n: Array, p: Named, draw: Draws) -> Array:
    """On the log scale, where a crash to e⁻¹⁰⁰ animals is still a number."""
    return draw.normal(p.log_r + log_n - p.xp.exp(log_n), p.sigma)


def _ricker_signal(log_n: Array, p: Named) -> Array:
    return p.phi * _size(log_n, p)


def _ricker_priors(values: np.ndarray) -> dict[str, Any]:
    """N averages log r in the long run, which the prior puts near 3."""
    return {"phi": {"lognormal": [round(float(np.log(max(np.nanmean(values), 0.1) / 3)), 1), 1.0]}}


def _size(log_n: Array, p: Named) -> Array:
    return p.xp.exp(log_n)


def _growth_first(p: Named, draw: Draws) -> Array:
    return _growth_step(draw.normal(0.0, np.sqrt(5.0)), p, draw)


def _growth_step(x: Array, p: Named, draw: Draws) -> Array:
    return draw.normal(p.a * x + p.b * x / (1 + x * x) + p.c * p.xp.cos(1.2 * p.t), p.sigma)


def _growth_signal(x: Array, p: Named) -> Array:
    return x * x / 20


def _volatility_first(p: Named, draw: Draws) -> Array:
    return draw.normal(p.mu, p.sigma / p.xp.sqrt(1 - p.phi * p.phi))


def _volatility_step(log_variance: Array, p: Named, draw: Draws) -> Array:
    return draw.normal(p.mu + p.phi * (log_variance - p.mu), p.sigma)


def _volatility_sd(log_variance: Array, p: Named) -> Array:
    return p.xp.exp(log_variance / 2)


def _volatility_priors(values: np.ndarray) -> dict[str, Any]:
    return {"mu": {"normal": [round(float(np.log(np.nanmean(values**2) or 1.0)), 1), 2.0]}}


_NOISE = {"sigma": "SD of the process noise", "tau": "SD of the observation error"}
TEXTBOOK = {
    "local-level": Textbook(
        {"first": _level_first, "step": _level_step, "observation": NormalErrors("tau"), "starts_from_data": True},
        _NOISE | {"state": "level"},
        ("sigma", "tau"),
        _level_priors,
    ),
    "gompertz": Textbook(
        {
            "first": _gompertz_first,
            "step": _gompertz_step,
            "observe": _size,
            "observation": LogNormalErrors("tau"),
            "report": {"N": _size},
            "starts_from_data": True,
        },
        {"r": "rate of return", "K": "carrying capacity", **_NOISE, "signal": "median count"},
        ("r", "K", "sigma", "tau"),
        _gompertz_priors,
    ),
    "ricker": Textbook(
        {
            "first": _ricker_first,
            "step": _ricker_step,
            "observe": _ricker_signal,
            "observation": PoissonCounts(),
            "report": {"N": _size},
        },
        {"log_r": "log growth rate", **_NOISE, "phi": "count for each unit of N", "signal": "mean count"},
        ("sigma", "phi"),
        _ricker_priors,
    ),
    "growth": Textbook(
        {"first": _growth_first, "step": _growth_step, "observe": _growth_signal, "observation": NormalErrors("tau")},
        _NOISE | {"a": "a", "b": "b", "c": "c", "state": "state", "signal": "mean observation"},
        ("sigma", "tau"),
    ),
    "volatility": Textbook(
        {"first": _volatility_first, "step": _volatility_step, "observation": NormalErrors(_volatility_sd, centre=0)},
        {"mu": "mean log variance", "phi": "persistence", "sigma": _NOISE["sigma"], "state": "log variance"},
        ("sigma",),
        _volatility_priors,
    ),
}


# A textbook model from its TOML file: which equations, which data and which priors.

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
        if not (file and error.key):
            raise
        raise InputError(f"{file}: {error}") from None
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
            raise InputError(f"{file}: {key} must be {rule}{' of names' if kind is list else ''}, not {value!r}.")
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
            raise InputError(f"priors.{name}: {kind} takes {('one number', 'two numbers')[count - 1]}.", key=name)
        try:
            prior = family(*numbers)
        except InputError as error:
            raise InputError(f"priors.{name}: {error}", key=name) from None
    elif isinstance(entry, bool) or not isinstance(entry, int | float) or not np.isfinite(entry):
        raise InputError(
            f"priors.{name} must be a number, or one of {', '.join(FAMILIES)}, as {{ gamma = [2, 1] }}.", key=name
        )
    least = -1 if isinstance(prior, Normal) else getattr(prior, "lower", prior if isinstance(prior, int | float) else 0)
    if name in positive and least < 0:
        raise InputError(f"priors.{name}: it cannot be negative, and {prior} allows that.", key=name)
    return prior
