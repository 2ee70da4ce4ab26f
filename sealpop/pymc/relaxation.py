"""A model as a `pm.Model`: each binomial becomes mean + SD·z, with z a standard normal variable."""

import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import fields
from functools import partial, wraps
from typing import Any

import numba
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from llvmlite import binding
from pytensor.gradient import disconnected_type
from pytensor.graph import Apply, Op
from pytensor.graph.traversal import ancestors
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key

from sealpop.arguments import checked
from sealpop.compiler.tape import Compiled, Tape
from sealpop.errors import InputError
from sealpop.models import LogNormalErrors, Model, NegativeBinomialCounts, Observation, PoissonCounts, StudentErrors
from sealpop.models.arrays import Array, Params, normal_log_density
from sealpop.models.draws import Relaxed
from sealpop.models.observations import TINY, setting_value
from sealpop.models.paths import run_forward
from sealpop.models.probing import probed, require_gradients
from sealpop.models.streams import Stream
from sealpop.pymc.densities import (
    NOISE,
    count_tape,
    filled,
    first_cells,
    first_noise_tape,
    first_state,
    path_tape,
    with_counts,
)
from sealpop.pymc.priors import custom, declare_priors

GRID = np.linspace(-10, 10, 801)
# From the mean and the settings. A binomial is not here, since PyMC's refuses the fractional trials of a relaxed state.
STOCK_ERRORS: dict[type, Callable[..., tuple[Any, Params]]] = {
    StudentErrors: lambda mean, scale, df, centre: (pm.StudentT, {"nu": df, "mu": mean, "sigma": scale}),
    LogNormalErrors: lambda mean, scale: (pm.LogNormal, {"mu": pt.log(pt.maximum(mean, TINY)), "sigma": scale}),
    PoissonCounts: lambda mean: (pm.Poisson, {"mu": pt.maximum(mean, TINY)}),
    NegativeBinomialCounts: lambda mean, size: (pm.NegativeBinomial, {"mu": pt.maximum(mean, TINY), "alpha": size}),
}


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
        density = partial(first_noise_density, model) if pure else TapeFunction(first_noise_tape(model))
        first = _first_noise(model, density, theta, first_counts)
    else:
        first = standard("first_noise", first_draws, regions)
    noise = standard("noise", years - 1, yearly_draws, regions)
    through_time = partial(path, model, names) if pure else TapeFunction(path_tape(model, names))
    tracked = through_time(theta, first, noise, first_counts)
    if any(corrected[1:]):
        pm.Potential("later_years_density", tracked[1:, -1].sum())
    return {name: pm.Deterministic(name, tracked[:, k], dims=("year", "region")) for k, name in enumerate(names)}


def _first_noise(model: Model, density: Callable[..., Array], theta: Array, first_counts: Array) -> Array:
    """Where a draw keeps its true density, its noise is not quite normal."""
    zeros = np.zeros((model.sizes[1], len(model.counts.regions)))

    def random(zeros: np.ndarray, theta: np.ndarray, counts: np.ndarray, rng: Any, size: Any) -> np.ndarray:
        noise = rng.standard_normal((*zeros.shape, 1))
        first_state(model, model.params(theta[:, None]), _Corrected(noise, rng), list(counts[..., None]))
        return noise[..., 0]

    return custom(
        "first_noise",
        "FirstYearNoise",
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
    cells, se = np.nonzero(stream.in_likelihood), filled(model, stream.counts.se)
    labels = [f"{model.counts.regions[r]} {model.counts.shown[t]}" for t, r in zip(*cells, strict=True)]
    pm.modelcontext(None).add_coord(f"cell{suffix}", labels, length=pt.constant(len(labels)))

    if stock := _stock_errors(model, stream, theta, counted, se):
        family, arguments = stock
        used = {name: pt.broadcast_to(x, (*se.shape, 1))[..., 0][cells] for name, x in arguments.items()}
        family(f"count{suffix}", **used, observed=counts[cells], dims=f"cell{suffix}")
        return
    density = partial(count_density, model, stream) if pure else TapeFunction(count_tape(model, stream))

    def logp(value: Array, zeros: Array, theta: Array, counted: Array) -> Array:
        return density(theta, counted, pt.ones(se.shape)[cells].set(value), se)[:, 0][cells]

    def random(zeros: np.ndarray, theta: np.ndarray, counted: np.ndarray, rng: Any, size: Any) -> np.ndarray:
        params = model.params(theta[:, None])
        return stream.sample_counts(slice(None), counted[..., None], params, rng, se[..., None])[..., 0][cells]

    _observed(f"count{suffix}", f"cell{suffix}", counts[cells], logp, random, theta, counted)


def _stock_errors(
    model: Model, stream: Stream, theta: Array, counted: Array, se: np.ndarray
) -> tuple[Any, Params] | None:
    """PyMC's own distribution and its arguments, if there is one and the model's code runs on tensors."""
    errors = stream.error_model
    is_normal = type(errors).log_density is Observation.log_density and type(errors).sample is Observation.sample
    with suppress(TypeError, ValueError, AttributeError, IndexError):
        given = stream.error_arguments(slice(None), counted[..., None], model.params(theta[:, None]), pt, se[..., None])
        if model.power == 1 and is_normal:
            return pm.Normal, {"mu": errors.mean(*given[:2], pt), "sigma": errors.sd(*given, pt)}
        if model.power == 1 and type(errors) in STOCK_ERRORS:
            true, params, _ = given
            names = [part.name for part in fields(errors)]  # type: ignore[arg-type]
            settings = {name: setting_value(getattr(errors, name), true, params, pt) for name in names}
            return STOCK_ERRORS[type(errors)](errors.mean(true, params, pt), **settings)
    return None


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
    custom(
        name,
        "SurveyError" if name == "survey" else "Errors",
        zeros,
        *inputs,
        signature=signature,
        observed=values,
        dims=dim,
        **parts,
    )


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


# The parts of `to_pymc`'s model in PyTensor's own operations, from running the model's code on tensors.
#
# Each function takes and gives what the compiled tape of the same purpose in `sealpop.pymc.densities` does.


def explained[**P](function: Callable[P, Array]) -> Callable[P, Array]:
    """NumPy's functions and `if` can serve the other engines, and fail only on tensors."""

    @wraps(function)
    def call(*arguments: P.args, **options: P.kwargs) -> Array:
        try:
            return function(*arguments, **options)
        except (TypeError, ValueError, AttributeError, IndexError) as error:
            raise InputError(
                f"The model's code does not run on PyTensor's tensors ({error}). Take its functions from p.xp or "
                "draw.xp, with where in place of if; or leave out pure=True."
            ) from error

    return call


@explained
def path(model: Model, names: list[str], theta: Array, first_noise: Array, noise: Array, first_counts: Array) -> Array:
    """These quantities and then each year's `log_correction`, as (year, quantity, region)."""
    params, years = model.params(theta[:, None]), len(model.counts.years)
    states, classes = _first_state(model, theta, first_noise, first_counts)[None], range(model.sizes[0])

    def step(t: Array, last: Array, noise: Array, theta: Array) -> Array:
        params, draw = model.params(theta[:, None]), Relaxed(noise[t - 1][..., None], pt)
        return _stacked(model, model.next_state([last[k][:, None] for k in classes], params, draw, t), draw)

    if years > 1:
        # PyMC cannot replace a random variable that a scan reads and is not handed.
        later = pytensor.scan(step, pt.arange(1, years), states[0], [pt.as_tensor(noise), theta], return_updates=False)
        states = pt.concatenate([states, later])
    tracked = pt.stack(model.track([states[:, k, :, None] for k in classes]), axis=1)
    quantities, correction = model.quantities(tracked, params), states[:, -1, :, None]
    rows = [*(quantities[name] for name in names), correction]
    return pt.stack([pt.broadcast_to(x, (*model.counts.values.shape, 1)) for x in rows], axis=1)[..., 0]


@explained
def first_noise_density(model: Model, theta: Array, first_noise: Array, first_counts: Array) -> Array:
    """By region."""
    correction = _first_state(model, theta, first_noise, first_counts)[-1]
    return correction + normal_log_density(first_noise, 0.0, 1.0, pt).sum(axis=0)


@explained
def count_density(model: Model, stream: Stream, theta: Array, counted: Array, counts: Array, se: Array) -> Array:
    """As (year, 1, region)."""
    params = model.params(theta[:, None])
    terms = stream.count_log_density(slice(None), counts[..., None], counted[..., None], params, pt, se[..., None])
    return model.power * terms[:, None, :, 0]


def _first_state(model: Model, theta: Array, noise: Array, first_counts: Array) -> Array:
    if model.in_first_prior.any():
        model = with_counts(model, pt.as_tensor(model.counts.values)[first_cells(model)].set(first_counts))
    draw = Relaxed(pt.as_tensor(noise)[..., None], pt)
    return _stacked(model, model.first_state(model.params(theta[:, None]), draw), draw)


def _stacked(model: Model, state: list[Array], draw: Relaxed) -> Array:
    """A state's classes and then its `log_correction`, as (row, region)."""
    shape = len(model.counts.regions), 1
    return pt.stack([pt.broadcast_to(x, shape).astype("float64") for x in (*state, draw.log_correction)])[..., 0]


# A compiled tape as a PyTensor Op. All that Numba compiles of it is one call, by name, so that can be cached.

# Numba's code may call these for as long as the process lasts.
_linked: dict[str, Compiled] = {}


class Run(Op):
    """The outputs at x and the data; or, given weights as well, the gradient."""

    __props__ = ("symbol", "sizes", "weighted")

    def __init__(self, compiled: Compiled, weighted: bool = False) -> None:
        self.compiled, self.sizes, self.weighted = compiled, compiled.sizes, weighted

    def __str__(self) -> str:
        return "CompiledGradient" if self.weighted else "CompiledModel"

    @property
    def symbol(self) -> str:
        return self.compiled.name

    def make_node(self, *inputs: Any) -> Apply:
        vectors = [pt.as_tensor(x).astype("float64") for x in inputs]
        return Apply(self, vectors, [pt.vector(dtype="float64", shape=(self.sizes[0 if self.weighted else 2],))])

    def perform(self, node: Any, inputs: Any, output_storage: Any) -> None:
        output_storage[0][0] = self.compiled(*inputs)

    def connection_pattern(self, node: Any) -> list[list[bool]]:
        return [[index != 1] for index in range(len(node.inputs))]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        if self.weighted:
            raise NotImplementedError("The compiled model has first derivatives only. Use to_pymc(model, pure=True).")
        return [Run(self.compiled, weighted=True)(*inputs, *cotangents), disconnected_type()]


@register_funcify_default_op_cache_key(Run)
def _for_numba(op: Run, **unused: Any) -> Any:
    binding.add_symbol(op.symbol, _linked.setdefault(op.symbol, op.compiled).address)
    run: Any = numba.types.ExternalFunction(op.symbol, numba.types.void(*[numba.types.uintp] * 5))
    inputs, known, outputs = op.sizes

    @numba_njit
    def forward(x: Any, data: Any) -> Any:
        assert x.size == inputs and data.size == known
        x, data, y = x.copy(), data.copy(), np.empty(outputs)
        run(x.ctypes.data, data.ctypes.data, y.ctypes.data, 0, 0)
        _keep(x, data, y)
        return y

    @numba_njit
    def backward(x: Any, data: Any, weights: Any) -> Any:
        assert x.size == inputs and data.size == known and weights.size == outputs
        x, data, weights, y, gradient = x.copy(), data.copy(), weights.copy(), np.empty(outputs), np.empty(inputs)
        run(x.ctypes.data, data.ctypes.data, y.ctypes.data, weights.ctypes.data, gradient.ctypes.data)
        _keep(x, data, y)
        _keep(weights, data, y)
        return gradient

    return backward if op.weighted else forward


@numba_njit
def _keep(*arrays: Any) -> None:
    """Numba frees an array after its last use, and does not count a use of its address."""


class TapeFunction:
    """Calls a tape on tensors, one for each of its inputs and then its data, and gives its one output."""

    def __init__(self, tape: Tape) -> None:
        self.tape, self.op = tape, Run(Compiled(tape))
        if self.op.compiled.obstacle:
            warnings.warn(self.op.compiled.note, stacklevel=2)

    def __call__(self, *arrays: Array) -> Array:
        split = len(self.tape.inputs)
        output: Any = self.op(joined(arrays[:split]), joined(arrays[split:]))
        return output.reshape(self.tape.shapes[self.tape.outputs[0]])


def joined(arrays: Sequence[Array]) -> Array:
    return pt.concatenate([pt.as_tensor(x).ravel() for x in arrays])
