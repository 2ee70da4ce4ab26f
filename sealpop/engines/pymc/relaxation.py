"""A model as a `pm.Model`: each binomial becomes mean + SD·z, with z a standard normal variable."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from sealpop.arguments import checked
from sealpop.engines.nuts.densities import (
    NOISE,
    count_tape,
    filled,
    first_cells,
    first_noise_tape,
    first_state,
    path_tape,
)
from sealpop.engines.pymc import pure as in_pytensor
from sealpop.engines.pymc.ops import Function, joined
from sealpop.engines.pymc.priors import custom, declare_priors
from sealpop.errors import InputError
from sealpop.models import Model
from sealpop.models.arrays import Array, Params
from sealpop.models.draws import Relaxed
from sealpop.models.paths import run_forward
from sealpop.models.probing import probed
from sealpop.models.rehearsal import require_gradients
from sealpop.models.streams import Stream

GRID = np.linspace(-10, 10, 801)


@checked
def to_pymc(model: Model, *, pure: bool = False) -> pm.Model:
    """The continuous relaxation of `model`, to sample or extend like any PyMC model.

    It holds the parameters under their symbols (`phi_a`, `chi`, ...), the noise (`first_noise`,
    `noise`), the quantities (`pups`, `adults`, `total`) by year and region, and the data `counts`.
    The observed variables are `count`, for each cell of `counts` in the likelihood, and `survey`. A model with
    several measurements of its state also has `count2`, `count3` and so on.

    The dynamics are one compiled Op, which is quick and has first derivatives only. With `pure`, they are
    PyTensor's own operations and a `scan`: slower, but JAX samplers and second derivatives work.
    """
    model = probed(model)
    require_gradients(model, "PyMC's sampler")
    with _Relaxation(source=model) as pymc_model:
        # Constant lengths give static shapes, which compile to simpler code.
        for dim, labels in {"year": model.counts.shown, "region": model.counts.regions}.items():
            pymc_model.add_coord(dim, labels, length=pt.constant(len(labels)))
        params = declare_priors(model)
        theta = joined([params[parameter.name] for parameter in model.priors.free])
        counts = pm.Data("counts", filled(model, model.counts.values), dims=("year", "region"))
        quantities = _quantities(model, theta, counts[first_cells(model)], pure)
        for index, (stream, signal) in enumerate(zip(model.streams, quantities.values(), strict=False)):
            if stream.in_likelihood.any():
                values = filled(model, stream.counts.values) if index else counts
                _observe_counts(model, stream, str(index + 1) if index else "", theta, signal, values, pure)
        if model.surveys:
            _observe_surveys(model, quantities, model.priors.fixed | params)
    return pymc_model


def _quantities(model: Model, theta: Array, first_counts: Array, pure: bool) -> dict[str, Array]:
    (years, regions), (_, first_draws, yearly_draws) = model.counts.values.shape, model.sizes
    params = model.params(model.priors.sample(np.random.default_rng(0), 1))
    draws = [Relaxed(np.zeros((max(model.sizes[1:]), regions, 1))) for _ in range(years)]
    with np.errstate(all="ignore"):
        names = list(model.quantities(run_forward(model, params, draws.__getitem__)[0], params))
        corrected = [np.ndim(draw.log_correction) > 0 for draw in draws]

    def standard(name: str, *shape: int) -> Array:
        return pm.Normal(name, shape=shape) if all(shape) else np.zeros(shape)

    if corrected[0]:
        density = partial(in_pytensor.first_noise_density, model) if pure else Function(first_noise_tape(model))
        first = _first_noise(model, density, theta, first_counts)
    else:
        first = standard("first_noise", first_draws, regions)
    noise = standard("noise", years - 1, yearly_draws, regions)
    path = partial(in_pytensor.path, model, names) if pure else Function(path_tape(model, names))
    found = path(theta, first, noise, first_counts)
    if any(corrected[1:]):
        pm.Potential("later_years_density", found[1:, -1].sum())
    return {name: pm.Deterministic(name, found[:, k], dims=("year", "region")) for k, name in enumerate(names)}


def _first_noise(model: Model, density: Callable[..., Array], theta: Array, first_counts: Array) -> Array:
    """Where a draw keeps its true density, its noise is not quite normal."""
    zeros = np.zeros((model.sizes[1], len(model.counts.regions)))

    def random(zeros: np.ndarray, theta: np.ndarray, counts: np.ndarray, rng: Any, size: Any) -> np.ndarray:
        noise = rng.standard_normal((*zeros.shape, 1))
        first_state(model, model.params(theta[:, None]), _Corrected(noise, rng), list(counts[..., None]))
        return noise[..., 0]

    return custom(
        "first_noise",
        zeros,
        theta,
        first_counts,
        logp=lambda value, zeros, theta, counts: density(theta, value, counts).sum(),
        random=random,
        support_point=lambda rv, size, zeros, *_: zeros,
        signature="(d,r),(p),(k,r)->(d,r)",
    )


class _Corrected(Relaxed):
    """Draws the noise of each `scattered` afresh, from its corrected density on a grid."""

    def __init__(self, noise: np.ndarray, rng: np.random.Generator) -> None:
        super().__init__(noise)
        self.rng = rng

    def scattered(self, mean: Array, sd: Array, factor: Array) -> Array:
        trial, row = Relaxed([GRID]), self.noise[self.used]
        with np.errstate(all="ignore"):
            trial.scattered(mean + 0 * row, sd + 0 * row, factor)
            density = np.nan_to_num(np.exp(trial.log_correction - GRID**2 / 2))
        for r, heights in enumerate(density):
            reached = np.cumsum(heights) - heights / 2
            row[r] = np.interp(self.rng.random() * reached[-1], reached, GRID)
        return super().scattered(mean, sd, factor)


def _observe_counts(
    model: Model, stream: Stream, suffix: str, theta: Array, counted: Array, counts: Array, pure: bool
) -> None:
    density = partial(in_pytensor.count_density, model, stream) if pure else Function(count_tape(model, stream))
    cells, se = np.nonzero(stream.in_likelihood), filled(model, stream.counts.se)
    labels = [f"{model.counts.regions[r]} {model.counts.shown[t]}" for t, r in zip(*cells, strict=True)]
    pm.modelcontext(None).add_coord(f"cell{suffix}", labels, length=pt.constant(len(labels)))

    def logp(value: Array, zeros: Array, theta: Array, counted: Array) -> Array:
        return density(theta, counted, pt.ones(se.shape)[cells].set(value), se)[:, 0][cells]

    def random(zeros: np.ndarray, theta: np.ndarray, counted: np.ndarray, rng: Any, size: Any) -> np.ndarray:
        params = model.params(theta[:, None])
        return stream.sample_counts(slice(None), counted[..., None], params, rng, se[..., None])[..., 0][cells]

    _observed(f"count{suffix}", f"cell{suffix}", counts[cells], logp, random, theta, counted)


def _observe_surveys(model: Model, quantities: dict[str, Array], params: Params) -> None:
    streams, errors = model.survey_streams, [one.observation for one in model.survey_streams]
    pm.modelcontext(None).add_coord("estimate", [one.label for one in streams], length=pt.constant(len(streams)))

    def logp(value: Array, zeros: Array, true: Array) -> Array:
        return pt.stack([one.log_density(value[k], true[k], {}, None, pt) for k, one in enumerate(errors)])

    def random(zeros: np.ndarray, true: np.ndarray, rng: Any, size: Any) -> np.ndarray:
        return np.array([one.sample(true[k], {}, None, rng) for k, one in enumerate(errors)])

    signals = pt.concatenate([one.signal(quantities, params) for one in streams])
    _observed("survey", "estimate", np.array([one.value for one in errors]), logp, random, signals)


def _observed(name: str, dim: str, values: Array, logp: Any, random: Any, *inputs: Array) -> None:
    zeros = np.zeros(len(pm.modelcontext(None).coords[dim]))
    signature = ",".join(["(n)", *(("(p)", "(y,r)")[x.ndim - 1] for x in inputs)]) + "->(n)"
    parts = {"logp": logp, "random": random, "support_point": lambda rv, size, zeros, *_: zeros + 1}
    custom(name, zeros, *inputs, signature=signature, observed=values, dims=dim, **parts)


class _Relaxation(pm.Model):
    """Refuses two things that PyMC would do without a word, and wrongly."""

    def __init__(self, *arguments: Any, source: Model | None = None, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._source = source

    def set_data(self, name: str, values: Any, coords: Any = None) -> None:
        if name == "counts" and self._source is not None:
            counts, values = self._source.counts, np.asarray(values, dtype=float)
            if values.shape != counts.values.shape or not np.isfinite(values[counts.seen]).all():
                raise InputError(
                    f"counts must be {counts.values.shape} (year, region), with a value wherever there was one. "
                    "For other times, series or gaps, call to_pymc on a new model."
                )
            if (np.nan_to_num(values[~counts.seen], nan=1.0) != 1).any():
                warnings.warn("Values in the model's gaps are not used: call to_pymc on a new model.", stacklevel=3)
            values = np.where(counts.seen, values, 1.0)
        super().set_data(name, values, coords)

    def compile_fn(self, outs: Any, *, inputs: Any = None, **options: Any) -> Any:
        given, noise = set(inputs or ()), {self[name] for name in NOISE if name in self.named_vars}
        if self._source is not None and given & set(self.free_RVs) and not given & noise:
            needed = set(ancestors(outs if isinstance(outs, list | tuple) else [outs], blockers=given))
            if needed & noise:
                dims = self.named_vars_to_dims
                names = [x.name for x in self.deterministics if dims.get(x.name) == ("year", "region")]
                raise InputError(
                    "These draws have no noise, as those in posterior.nc have none, so PyMC would replace the fitted "
                    f"states with new ones. Pass freeze_vars={names} to keep them."
                )
        return super().compile_fn(outs, inputs=inputs, **options)
