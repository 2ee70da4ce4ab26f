"""A model's priors as PyMC's random variables, each named by its parameter's symbol."""

import warnings
from collections.abc import Callable
from dataclasses import fields
from functools import partial
from operator import attrgetter
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import Interval
from pymc.logprob.transforms import Transform

from sealpop.errors import InputError
from sealpop.models import Model
from sealpop.models.arrays import Array, Params
from sealpop.models.distributions import Beta, Distribution, Gamma, HalfNormal, LogNormal, Normal
from sealpop.models.priors import Parameter, Priors, from_ridge, to_ridge

TRIES, CANDIDATES = 200, 100
# Our random variables draw in NumPy, which costs little and is nothing that a user can change.
warnings.filterwarnings("ignore", "Numba will use object mode to run sealpop_")


def custom(name: str, title: str, *inputs: Array, **parts: Any) -> Array:
    """Where PyMC has no such distribution. A printed model, or its graph, calls it by this `title`."""
    made = pm.CustomDist(name, *inputs, class_name="sealpop_variable", **parts)
    type(made.owner.op)._print_name = title, rf"\operatorname{{{title}}}"
    return made


def declare_priors(model: Model) -> Params:
    """Add the model's parameters to the open `pm.Model`, and return them by name."""
    priors, ridge = model.priors, model.ridge
    order = sorted(priors.free, key=lambda p: ridge is not None and p.name == ridge.parameter)
    bound, declared = _truncated(priors, order), dict[str, Array]()
    for parameter in order:
        parts: dict[str, Any] = {}
        if parameter in bound:
            earlier = bound[: bound.index(parameter)]
            parts = _within_truncation(priors, earlier, parameter, parameter is bound[-1])
            parts["inputs"] = [declared[one.name] for one in earlier]
        if ridge is not None and parameter.name == ridge.parameter:
            parts = _on_ridge(parts, parameter.prior, *ridge.guide(_as_params(priors, declared)))
        declared[parameter.name] = variable(parameter.symbol, parameter.distributions, parameter.regional, **parts)
        _add_standard_form(parameter, declared[parameter.name])
    return declared


def variable(symbol: str, distributions: list[Distribution], regional: bool, **parts: Any) -> Array:
    """PyMC's own distribution where it has one, unless `parts` of a `CustomDist`, and its `inputs`, are given."""
    dims = "region" if regional else None

    def each(function: Callable[[Any], Any]) -> np.ndarray:
        values = np.array([function(distribution) for distribution in distributions], dtype=float)
        return values if regional else values[0]

    families = {_stock(distribution)[0] for distribution in distributions}
    if not parts and len(families) == 1 and (family := families.pop()):
        return family(symbol, *each(lambda d: _stock(d)[1]).T, dims=dims)
    middle = each(lambda d: np.median(d.sample(np.random.default_rng(0), 101)))
    lower, upper = (None if np.isinf(x).all() else x for x in each(_support).T)
    # Its first inputs are the distribution's own numbers, for a reader. Its functions have them already.
    first = distributions[0]
    names = [part.name for part in fields(first)] if isinstance(first, Beta | Gamma) else []
    names = names if all(type(one) is type(first) for one in distributions) else []
    shown = [each(attrgetter(name)) for name in names] or [middle]
    inputs = [*map(pt.as_tensor, shown), *parts.pop("inputs", ())]
    more = parts.pop("logp", None)

    def logp(value: Array, *given: Array) -> Array:
        terms = [d.log_density(value[r] if regional else value, pt) for r, d in enumerate(distributions)]
        return (pt.stack(terms) if regional else terms[0]) + (
            more(value, *given[len(shown) :]) / len(terms) if more else 0
        )

    draw = parts.pop("random", None)
    usual = {
        "logp": logp,
        "random": lambda *given, rng, size: (
            draw(rng, *given[len(shown) :]) if draw else each(lambda d: d.sample(rng, 1)[0])
        ),
        "support_point": lambda *_: pt.as_tensor(middle),
        "default_transform": None if lower is None and upper is None else Interval(bounds_fn=lambda *_: (lower, upper)),
        "signature": ",".join("(r)" if x.ndim > regional else "()" for x in inputs) + "->()",
    }
    title = ("Scaled" if isinstance(first, Beta) else "Shifted") + type(first).__name__ if names else "Prior"
    return custom(symbol, f"Restricted{title}" if draw else title, *inputs, dims=dims, **usual | parts)


def _support(prior: Distribution) -> np.ndarray:
    """`bound` stops far short of overflowing."""
    ends = np.array([-np.inf, np.inf])
    return np.where(np.abs(prior.bound(ends)) > 1e80, ends, prior.bound(ends))


def _stock(prior: Distribution) -> tuple[Any, tuple[float, ...]]:
    match prior:
        case Beta(a, b, 0.0, 1.0):
            return pm.Beta, (a, b)
        case Beta(1.0, 1.0, lower, upper):
            return pm.Uniform, (lower, upper)
        case Gamma(shape, scale, 0.0):
            return pm.Gamma, (shape, 1 / scale)
        case Normal(mean, sd):
            return pm.Normal, (mean, sd)
        case LogNormal(mean_log, sd_log):
            return pm.LogNormal, (mean_log, sd_log)
        case HalfNormal(scale):
            return pm.HalfNormal, (scale,)
    return None, ()


def _add_standard_form(parameter: Parameter, value: Array) -> None:
    """A beta's place in its range, and a shifted gamma's excess."""
    distributions: list[Any] = parameter.distributions
    dims = "region" if parameter.regional else None

    def field(name: str) -> np.ndarray:
        return np.reshape([getattr(d, name) for d in distributions], value.type.shape)

    if all(isinstance(d, Beta) for d in distributions):
        unit = (value - field("lower")) / (field("upper") - field("lower"))
        pm.Deterministic(f"{parameter.symbol}_unit", unit, dims=dims)
    elif all(isinstance(d, Gamma) for d in distributions) and field("shift").any():
        pm.Deterministic(f"{parameter.symbol}_excess", value - field("shift"), dims=dims)


def _as_params(priors: Priors, values: Params) -> Params:
    return priors.fixed | {name: x[:, None] if x.ndim else x for name, x in values.items()}


def _truncated(priors: Priors, order: list[Parameter]) -> list[Parameter]:
    """The parameters that the truncation reads."""
    read = set()

    class Watched(dict):
        def __getitem__(self, name: str) -> Array:
            read.add(name)
            return super().__getitem__(name)

    if priors.condition is not None:
        priors.condition(Watched(priors.unpack(priors.sample(np.random.default_rng(0), 1))))
    return [parameter for parameter in order if parameter.name in read]


def _within_truncation(priors: Priors, earlier: list[Parameter], current: Parameter, last: bool) -> dict[str, Any]:
    """Each is drawn given the earlier ones, and the last has the truncation in its density."""

    def logp(value: Array, *given: Array) -> Array:
        values = {one.name: x for one, x in zip(earlier, given, strict=False)} | {current.name: value}
        allowed = priors.condition(_as_params(priors, values))  # type: ignore[misc]
        return pt.switch(pt.all(allowed), -np.log(priors.mass), -np.inf)

    draws = priors.sample(np.random.default_rng(0), 1000)
    central = draws[:, np.square(draws.argsort().argsort() - 500).sum(axis=0).argmin()][priors.rows[current.name]]
    parts = {
        "random": partial(_draw_given, priors, earlier, current),
        "support_point": lambda *_: pt.as_tensor(central),
    }
    return parts | ({"logp": logp} if last else {})


def _draw_given(priors: Priors, earlier: list[Parameter], current: Parameter, rng: Any, *given: Any) -> np.ndarray:
    for attempt in range(1, TRIES):
        theta = np.stack([d.sample(rng, CANDIDATES * attempt) for d in priors.distributions])
        for parameter, value in zip(earlier, given, strict=False):
            theta[priors.rows[parameter.name]] = np.asarray(value)[..., None]
        if (allowed := priors.allows(theta)).any():
            return np.array(theta[priors.rows[current.name], allowed.argmax()])
    values = ", ".join(f"{one.symbol} = {value}" for one, value in zip(earlier, given, strict=False))
    raise InputError(f"With {values}, almost no value of {current.symbol} is within the prior's truncation.")


def _on_ridge(parts: dict[str, Any], prior: Any, lower: Array, typical: Array) -> dict[str, Any]:
    return parts | {
        "inputs": [*parts.get("inputs", ()), pt.as_tensor(lower), pt.as_tensor(typical)],
        "support_point": lambda *inputs: (inputs[-2] + pt.minimum(inputs[-1], prior.upper)) / 2,
        "default_transform": _RidgeTransform(prior.upper),
    }


class _RidgeTransform(Transform):
    """`sealpop.models.priors` as PyMC wants it. The last two inputs place the ridge."""

    name = "ridge"
    ndim_supp = 0

    def __init__(self, upper: float) -> None:
        self.upper = upper

    def forward(self, value: Array, *inputs: Array) -> Array:
        return to_ridge(value, inputs[-2], inputs[-1], self.upper, pt)

    def backward(self, value: Array, *inputs: Array) -> Array:
        return from_ridge(value, inputs[-2], inputs[-1], self.upper, pt)[0]

    def log_jac_det(self, value: Array, *inputs: Array) -> Array:
        return from_ridge(value, inputs[-2], inputs[-1], self.upper, pt)[1]
