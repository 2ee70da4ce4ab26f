"""The equations of four textbook models. Each has a TOML file beside this one, with its data and priors."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sealpop.models.arrays import Array, Named
from sealpop.models.draws import Draws
from sealpop.models.families import LogNormalErrors, NormalErrors, PoissonCounts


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
}
