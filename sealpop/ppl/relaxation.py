"""A model as a `pm.Model`: each binomial becomes mean + SD·z, with z a standard normal variable."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from sealpop.models import Model
from sealpop.models.arrays import Array, Params
from sealpop.models.coordinates import from_ridge, to_ridge
from sealpop.models.distributions import Beta, Distribution, Gamma
from sealpop.models.draws import Relaxed
from sealpop.models.priors import Parameter


def to_pymc(model: Model) -> pm.Model:
    """The continuous relaxation of `model`, to sample or extend like any PyMC model.

    It holds the parameters under their symbols (`phi_a`, `chi`, ...), the quantities (`pups`,
    `adults`, `total`) by year and region, the data `counts`, and the noise (`first_noise`,
    `noise`). Likelihoods and the prior's truncation are potentials, which PyMC's forward samplers
    ignore: use `sealpop.simulate` for predictive draws.
    """
    counts = model.counts
    with pm.Model() as pymc_model:
        # Constant lengths give static shapes, which compile to simpler code.
        for dim, labels in {"year": tuple(counts.years.tolist()), "region": counts.regions}.items():
            pymc_model.add_coord(dim, labels, length=pt.constant(len(labels)))
        params = model.derive(declare_priors(model))
        path = _path(model, params)
        for name, values in model.quantities(path, params).items():
            pm.Deterministic(name, values[..., 0], dims=("year", "region"))

        observed = pt.specify_shape(pm.Data("counts", observed_counts(model)), counts.values.shape)
        se = np.nan_to_num(model.errors(slice(None)), nan=1.0)
        terms = model.observation.log_density(
            observed[..., None], model.measured(slice(None), path[:, 0], params, pt), params, se, pt
        )
        pm.Potential("count_likelihood", (model.power * model.in_likelihood[..., None] * terms).sum())
        pm.Potential("survey_likelihood", pt.sum(model.log_survey(path, params, pt)))
    return pymc_model


def observed_counts(model: Model) -> np.ndarray:
    """Missing cells hold a harmless 1, since even a masked NaN spoils a gradient."""
    return np.nan_to_num(model.counts.values, nan=1.0)


def sampling_order(model: Model) -> list[Parameter]:
    """The free parameters, with the ridge's after those that place it."""
    ridge = model.ridge
    return sorted(model.priors.free, key=lambda p: ridge is not None and p.name == ridge.parameter)


def declare_priors(model: Model) -> Params:
    """Add the model's parameters to the open `pm.Model`, and return them by name."""
    priors, ridge = model.priors, model.ridge
    params = {name: pt.as_tensor(value) for name, value in priors.fixed.items()}
    for parameter in sampling_order(model):
        if ridge is not None and parameter.name == ridge.parameter:
            declared = _on_ridge(parameter.symbol, parameter.prior, *ridge.guide(params))
        else:
            declared = variable(parameter.symbol, parameter.distributions, parameter.regional)
        params[parameter.name] = declared[:, None] if parameter.regional else declared
    if priors.condition is not None:
        pm.Potential("truncation", pt.switch(priors.condition(params), -np.log(priors.mass), -np.inf))
    return params


def variable(symbol: str, distributions: list[Distribution], regional: bool) -> Array:
    if len({type(distribution) for distribution in distributions}) > 1:
        parts = [variable(f"{symbol}_{r}", [one], False) for r, one in enumerate(distributions)]
        return pm.Deterministic(symbol, pt.stack(parts), dims="region")
    first, dims = distributions[0], "region" if regional else None

    def field(name: str) -> np.ndarray:
        values = np.array([getattr(distribution, name) for distribution in distributions], dtype=float)
        return values if regional else values[0]

    if isinstance(first, Beta):
        unit = pm.Beta(f"{symbol}_unit", field("a"), field("b"), dims=dims)
        return pm.Deterministic(symbol, field("lower") + (field("upper") - field("lower")) * unit, dims=dims)
    if isinstance(first, Gamma):
        name = f"{symbol}_excess" if field("shift").any() else symbol
        excess = pm.Gamma(name, alpha=field("shape"), beta=1 / field("scale"), dims=dims)
        return excess if name == symbol else pm.Deterministic(symbol, field("shift") + excess, dims=dims)
    return pm.Normal(symbol, field("mean"), field("sd"), dims=dims)


class _RidgeTransform(Transform):
    """`sealpop.models.coordinates` as PyMC wants it. The last two inputs place the ridge."""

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


def _on_ridge(symbol: str, prior: Any, lower: Array, typical: Array) -> Array:
    return pm.CustomDist(
        symbol,
        lower,
        typical,
        logp=lambda value, lower, typical: prior.log_density(value, pt),
        support_point=lambda rv, size, lower, typical: (lower + pt.minimum(typical, prior.upper)) / 2,
        default_transform=_RidgeTransform(prior.upper),
    )


def _path(model: Model, params: Params) -> Array:
    _, first_draws, yearly_draws = model.sizes
    years, regions = model.counts.values.shape
    draw = Relaxed(pm.Normal("first_noise", shape=(first_draws, regions))[..., None], pt)
    first = pt.stack(model.first_state(params, draw))
    pm.Potential("first_year_density", pt.sum(draw.log_correction))
    states = first[None]
    if years > 1:
        classes = range(first.type.shape[0])

        def step(t: Array, noise: Array, state: Array, *values: Array) -> Array:
            inner = dict(zip(params, values, strict=True))
            ages = [state[age][:, None] for age in classes]
            return pt.stack(model.next_state(ages, inner, Relaxed(noise[..., None], pt), t))[..., 0]

        later = pytensor.scan(
            step,
            sequences=[pt.arange(1, years), pm.Normal("noise", shape=(years - 1, yearly_draws, regions))],
            outputs_info=[first[..., 0]],
            non_sequences=list(params.values()),
            return_updates=False,
        )
        states = pt.concatenate([states, later[..., None]])
    return pt.stack(model.track([states[:, age] for age in range(first.type.shape[0])]), axis=1)
