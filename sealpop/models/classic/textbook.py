"""The textbook models: their equations, and their TOML files."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NoReturn

import numpy as np

from sealpop.arguments import checked
from sealpop.data import Counts
from sealpop.data.table import suggestion
from sealpop.errors import InputError, PriorNote
from sealpop.models.arrays import Array, Named, Params, State
from sealpop.models.defining import about_times, as_counts, as_table, late_starts
from sealpop.models.distributions import Beta, Normal
from sealpop.models.draws import Draws
from sealpop.models.files import CLASSIC, TEXT, Check, ModelFile, distribution, list_of, number, pair, prior, section
from sealpop.models.model import Model
from sealpop.models.observations import KnownSE, LogNormalErrors, NormalErrors, PoissonCounts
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


def load_textbook(file: ModelFile, data: Any, power: float, **reading: Any) -> StateSpace:
    """`data` replaces the file's own, and `reading` says how to read it."""
    if (kind := file.content["model"]) not in list(TEXTBOOK):
        raise InputError(f"{file.name}: model must be one of {', '.join(TEXTBOOK)}.{suggestion(str(kind), TEXTBOOK)}")
    book, preset = TEXTBOOK[kind], ModelFile.read(kind, []).content["priors"]
    known = preset | book.scaled(np.ones((2, 1)))  # Only for its names, since the data are not yet read.
    names = [name for name in book.words if name in known]
    checks = section({name: _prior_check(name in book.positive) for name in names})
    stated = file.checked(
        dict.fromkeys(("model", "name", "data", "time"), TEXT) | {"regions": list_of(TEXT), "priors": checks}
    )
    reading["regions"] = reading.get("regions") or stated.get("regions", ())
    if data is None:
        reading.setdefault("time", stated.get("time"))
    counts = _own_data(stated.get("data"), file, reading) if data is None else as_counts(data, **reading)
    counts = counts.from_first_count() if book.parts.get("starts_from_data") else counts
    notes = list(counts.notes)
    if counts.se is not None:
        notes.append("The table's standard errors are not used.")
    # As they are written, since that is how a checkpoint knows its model.
    given = file.content.get("priors", {})
    entries = preset | book.scaled(counts.values) | given
    priors = {name: entries[name] for name in names}
    for name in [name for name in names if name not in given]:
        origin = "the preset's prior" if name in preset else "a prior scaled to the data"
        notes.append(PriorNote(f"{name} has {origin}, {distribution(priors[name])}."))
    name = stated.get("name", file.path.stem if file.path else kind)
    model = build({"model": kind, "name": name, "priors": priors, "likelihood_power": float(power)}, counts)
    return replace(model, counts=replace(counts, notes=(*notes, *late_starts(model), *about_times(model))))


def _prior_check(positive: bool) -> Check:
    """A series may be in any units, so no number is too large or too small."""
    real, size = number(-1e300, 1e300, rule="a number"), number(1e-300, 1e300, rule="a positive number")
    value = number(0, 1e300, rule="zero or more") if positive else real
    families = dict.fromkeys(("beta", "gamma"), pair(size, size))
    families |= {"half_normal": size, "lognormal": pair(real, size), "uniform": pair(value, value)}
    families["normal"] = _never_normal if positive else pair(real, size)
    return prior({family: {family: check} for family, check in families.items()}, value)


def _never_normal(value: Any, where: str) -> NoReturn:
    raise InputError(f"{where}: it cannot be negative, and a normal prior allows that.", key=where)


def build(described: dict[str, Any], counts: Counts) -> StateSpace:
    book = TEXTBOOK[described["model"]]
    parameters = [Parameter(name, name, distribution(x)) for name, x in described["priors"].items()]
    return StateSpace(
        name=described["name"],
        counts=counts,
        priors=Priors(tuple(parameters), counts.regions),
        power=described["likelihood_power"],
        description=described,
        words=book.words,
        **book.parts,
    )


def _own_data(name: str | None, file: ModelFile, reading: dict[str, Any]) -> Counts:
    if name is None:
        raise InputError(
            f'{file.name} names no data. Add a line such as data = "series.csv" at its top, or give --data.'
        )
    beside = file.path.parent / name if file.path else None
    if beside is not None and beside.is_file():
        return as_counts(beside, **reading)
    if name == "nile":
        from statsmodels.datasets import nile

        table = nile.load().data
        flows = Counts(int(table["year"].iloc[0]), ("Nile",), table[["volume"]].to_numpy(float), source="the Nile")
        return as_counts(flows, **reading)
    if name in (path.name for path in CLASSIC.glob("*.csv")):
        counts = as_counts(CLASSIC / name, **reading)
        return replace(counts, source=name, notes=(f"The data, {name}, are simulated.",))
    return as_counts(beside, **reading)


# A small model whose posterior the Kalman filter gives exactly, for checking engines.


@dataclass(frozen=True, eq=False, kw_only=True)
class LinearGaussian(Model):
    """x₀ ~ N(0, first_sd²); xₜ ~ N(drift + persistence·xₜ₋₁, process_sd²); yₜ ~ N(xₜ, seₜ²)."""

    first_sd: float = 1.0
    process_sd: float = 0.5

    def first_state(self, params: Params, draw: Draws) -> State:
        zero = np.zeros((len(self.counts.regions), 1)) * params["drift"]
        return [draw.normal(zero, self.first_sd)]

    def next_state(self, state: State, params: Params, draw: Draws, t: Any) -> State:
        return [draw.normal(params["drift"] + params["persistence"] * state[0], self.process_sd)]

    def quantities(self, path: Array, params: Params) -> dict[str, Array]:
        return {"state": path[:, 0]}


@checked
def linear_gaussian(values: Any, se: float = 1.0) -> LinearGaussian:
    """The model for one series of observations, with NaN where one is missing."""
    table = as_table(values)
    if table.shape[1] > 1 or not 0 < se < np.inf:
        raise InputError("linear_gaussian takes one series, and a standard error above zero.")
    counts = Counts(0, ("series",), table, np.full_like(table, se))
    parameters = (Parameter("persistence", "persistence", Beta(2, 2)), Parameter("drift", "drift", Normal(0, 1)))
    return LinearGaussian(
        name="linear-gaussian", counts=counts, priors=Priors(parameters, counts.regions), observation=KnownSE()
    )
