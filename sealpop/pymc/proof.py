"""Holds a translated model against the `pm.Model` that it came from, at draws from the prior.

Two densities that agree wherever one of them draws are the same. Where either side has no density for the series,
PyMC's simulations must have even ranks among ours.
"""

from contextlib import suppress
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.replace import graph_replace

from sealpop.errors import InputError
from sealpop.models.paths import path_log_likelihood, run_forward
from sealpop.models.transitions import path_log_density
from sealpop.models.translated import Translated
from sealpop.montecarlo.readings import Random, generator

# The densities are compared at a few draws: those of a larger number that the data like best, where rounding is least.
TRIED, COMPARED = 200, 4
TOLERANCE = 0.01
# PyMC simulates about so many rows in all, and each of its paths is ranked among so many of ours.
SIMULATED_ROWS, FEWEST_PATHS, RIVALS = 4000, 30, 31
# Standard errors. Among a million ranks, a right translation would hardly once go beyond this.
FARTHEST = 6.5


def prove(model: Translated, source: pm.Model) -> str:
    """Raises an `InputError` at any mismatch. Otherwise it says what was checked."""
    rng = generator(0)
    theta = model.priors.sample(rng, TRIED)
    path, _ = run_forward(model, model.params(theta), lambda t: Random(rng, TRIED))
    likelihood = path_log_likelihood(model, path, model.params(theta))
    sound = np.isfinite(path).all(axis=(0, 1, 2))
    best = np.lexsort([-np.nan_to_num(likelihood, nan=-np.inf), ~sound])[:COMPARED]
    theta, path, params = theta[:, best], path[..., best], model.params(theta[:, best])
    values = {name: x for name, (_, x) in model.variables(params, model.quantities(path, params)).items()}
    free = [rv for rv in source.free_RVs if rv.name in values]
    parameters = [rv for rv in free if any(model.origin.sources[key][0] == rv.name for key in _labels(model))]
    series = [rv for rv in free if rv not in parameters]

    def theirs(rvs: list[Any]) -> np.ndarray:
        return _log_density(source, free, rvs, values)

    # A Dirichlet's shares are stretched by what the earlier entries leave.
    prior = sum(
        one.log_density(x) for one, x, _ in zip(model.priors.distributions, theta, _labels(model), strict=False)
    )
    for name, _, *earlier in map(model.origin.sources.get, _labels(model)):  # type: ignore[misc]
        prior = prior - np.log(1 - values[name].reshape(-1, COMPARED)[earlier].sum(axis=0))
    _require_equal(parameters, prior, theirs(parameters))
    _require_equal(source.observed_RVs, likelihood[best], theirs(source.observed_RVs))
    with suppress(NotImplementedError, RuntimeError):
        expected = theirs(series)
        # The series come first in the state. The rest is what later rows need of them, such as a running sum.
        parts = sum(key[1] == 0 for key in model.origin.sources if isinstance(key, tuple))
        if np.isfinite(ours := path_log_density(model, path, params, parts)).all():
            _require_equal(series, ours, expected)
            return "The translation from PyMC matched PyMC's own log density, at draws from the prior."
    _require_alike(model, parameters, series)
    return (
        "The translation from PyMC matched PyMC's own log density for the priors and the data, and its simulations of "
        f"{_names(series)}."
    )


def _labels(model: Translated) -> list[str]:
    return [label for label in model.priors.labels if label in model.origin.sources]


def _names(rvs: list[Any]) -> str:
    return " and ".join(repr(rv.name) for rv in rvs)


def _log_density(source: pm.Model, free: list[Any], rvs: list[Any], values: dict[str, np.ndarray]) -> np.ndarray:
    """PyMC's, for these variables together, given the rest."""
    given = {rv: rv.type() for rv in free} | {rv: source.rvs_to_values[rv] for rv in source.observed_RVs}
    terms = []
    for rv in rvs:
        others = {one: one.type.filter_variable(x) for one, x in given.items() if one is not rv}
        terms.append(pm.logp(graph_replace(rv, others, strict=False), given[rv]).sum())
    function = _compiled([given[rv] for rv in free], terms)
    return np.array(
        [sum(function(*(values[rv.name][..., k].astype(rv.dtype) for rv in free))) for k in range(COMPARED)]
    )


def _compiled(inputs: list[Any], outputs: list[Any]) -> Any:
    """In plain Python, since compiling would take longer than these few calls do."""
    return pm.pytensorf.compile(inputs, outputs, 0, mode="FAST_COMPILE", on_unused_input="ignore")


def _require_equal(rvs: list[Any], ours: Any, theirs: np.ndarray) -> None:
    """Our logarithms stop just short of −∞, so all that is vastly unlikely counts as equal."""
    ours, theirs = np.broadcast_arrays(ours, theirs)
    wrong = ~(
        np.isclose(ours, theirs, rtol=1e-6, atol=TOLERANCE) | (np.maximum(ours, theirs) < -500) & (theirs == -np.inf)
    )
    for k in np.flatnonzero(wrong)[:1]:
        raise InputError(
            f"The translation of {_names(rvs)} is not the PyMC model's: at a draw from the prior, its log density is "
            f"{ours[k]:.6g}, and PyMC's is {theirs[k]:.6g}. Write that model with `state_space`."
        )


def _require_alike(model: Translated, parameters: list[Any], series: list[Any]) -> None:
    rng, count = generator(1), max(SIMULATED_ROWS // len(model.counts.years), FEWEST_PATHS)
    theta = model.priors.sample(rng, count)
    given, simulate = model.variables(model.params(theta), {}), _compiled(parameters, series)
    drawn = {}
    for k in range(count):
        with suppress(ValueError, OverflowError):  # NumPy cannot draw far out in a vague prior.
            drawn[k] = simulate(*(given[rv.name][1][..., k] for rv in parameters))
    if len(drawn) < count / 2:
        raise InputError(f"PyMC has no density for {_names(series)}, and fails to simulate it from most of the prior.")
    params = model.params(np.repeat(theta[:, list(drawn)], RIVALS, axis=1))
    path, _ = run_forward(model, params, lambda t: Random(rng, RIVALS * len(drawn)))
    rivals = model.variables(params, model.quantities(path, params))
    for rv, paths in zip(series, zip(*drawn.values(), strict=True), strict=True):
        ours = rivals[rv.name][1].reshape(*np.shape(paths[0]), len(drawn), RIVALS)
        together = np.concatenate([np.stack(paths, axis=-1)[..., None], ours], axis=-1)
        # The entries, and their changes along each axis.
        for x in (together, *(np.diff(together, axis=axis) for axis in range(together.ndim - 2))):
            x = np.nan_to_num(x).astype(np.float32).reshape(-1, *x.shape[-2:])
            ties = (x[..., 1:] == x[..., :1]).sum(axis=-1) + 1
            rank = 2 * ((x[..., 1:] < x[..., :1]).sum(axis=-1) + ties * rng.random(ties.shape)) / (RIVALS + 1) - 1
            for score in (3**0.5 * rank, 5**0.5 / 2 * (3 * rank**2 - 1)) if len(x) else ():
                by_path = score.mean(axis=0)
                deviates = np.append(score.mean(axis=1), by_path.mean() / max(by_path.std(), len(x) ** -0.5))
                if np.abs(deviates).max() * len(drawn) ** 0.5 > FARTHEST:
                    raise InputError(
                        f"The translation of {rv.name!r} is not the PyMC model's: their simulations differ. In a scan, "
                        "each draw must use the generator that the draw before it gave."
                    )
