"""The likelihood at given parameters: the mean of independent unbiased estimates, whose scatter gives its error."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from sealpop.errors import FitError, InputError
from sealpop.models import Gamma, HalfNormal, LogNormal, Model
from sealpop.models.loading import rows_of, settled
from sealpop.models.probing import PARTICLES, rehearse
from sealpop.montecarlo.readings import generator
from sealpop.options import LIKELIHOOD_MCSE
from sealpop.results.tables import Shown
from sealpop.results.wording import many, plus_minus, rounded
from sealpop.runs import Runner
from sealpop.runs.folder import Arrays
from sealpop.runs.runner import progress_bar
from sealpop.smc.inner import Inner
from sealpop.smc.linearise import Linearisation
from sealpop.smc.tuning import TRIALS, Estimator
from sealpop.smc.undefined import refuse_undefined
from sealpop.smc.weights import Weights, log_mean_with_error

PILOT = 32
LEAST = Inner(8)
# Rivals where the data are very unlikely. Rare noise can be found by chance in only a few dimensions at once.
HEAVY_TAILED, MOST_HEAVY_DRAWS = (Inner(4096, 0, 0.3), Inner(4096, 0, 0.1)), 3
# Up to this SD of their logarithms, a few hundred estimates show the tail that their mean depends on.
STEADY = 1.0
LEAST_RUNS, MOST_RUNS = 64, 2_000_000
# In random draws. An error below the usual one raises it, and one above the rough one lowers it.
BUDGET = 2e8
ROUGH_ERROR = 0.1
LEAST_EFFECTIVE = 25
# Runs of a filter whose size is given: as many as the budget allows, within these bounds.
FILTER_RUNS = 32, 256
UNLIKELY = "This happens where the data are very unlikely: try values nearer to a fit's."


@dataclass(frozen=True)
class Estimate:
    """`effective` is how many equally weighted runs the estimate is worth."""

    log_likelihood: float
    mcse: float
    effective: float

    @classmethod
    def of(cls, runs: np.ndarray) -> "Estimate":
        return (
            cls(-np.inf, np.nan, 0.0) if runs.max() == -np.inf else cls(*log_mean_with_error(runs), Weights(runs).ess)
        )

    @property
    def reliable(self) -> bool:
        return self.effective >= LEAST_EFFECTIVE


@dataclass(frozen=True, eq=False, repr=False)
class Likelihood(Shown):
    """The log likelihood at `parameters`, with the states summed out, and its Monte Carlo error.

    If the particles were given, `runs` has each filter's own log likelihood.
    """

    model: Model
    parameters: dict[str, float]
    log_likelihood: float
    mcse: float
    notes: list[str]
    problems: list[str]
    runs: np.ndarray | None = None

    @property
    def table(self) -> pd.DataFrame:
        table = pd.DataFrame({"log_likelihood": [self.log_likelihood], "mcse": [self.mcse]})
        return table if self.runs is None else table.assign(runs=len(self.runs), run_sd=_spread(self.runs))

    @property
    def findings(self) -> list[str]:
        return [f"The log likelihood is {plus_minus(self.log_likelihood, self.mcse)}.", *self.notes]


def find_likelihood(
    model: Model,
    given: Mapping[str, float],
    mcse: float | None,
    rng: np.random.Generator,
    runner: Runner,
    particles: int | None = None,
) -> Likelihood:
    model, values = settled(model, given)
    theta = point(model, values)
    notes = [*what_is_covered(model), *check_point(model, theta)]
    parameters = dict(zip(model.priors.labels, theta.tolist(), strict=True))
    if particles is None:
        estimate = estimate_at(
            Estimator(Linearisation.of(model), LEAST), theta, mcse or LIKELIHOOD_MCSE, rng, runner.announce
        )
        return Likelihood(
            model, parameters, estimate.log_likelihood, estimate.mcse, notes, doubts(estimate, mcse or LIKELIHOOD_MCSE)
        )
    runs = _filter_runs(Estimator(Linearisation.untraced(model), Inner(particles, 0)), theta, mcse, rng, runner)
    estimate = Estimate.of(runs)
    if np.isfinite(spread := _spread(runs)):
        notes.append(f"One filter of {particles:,} particles gives a log likelihood with an SD of {spread:.2g}.")
    # The variance falls as 1/N at best, and should be about 1.
    wanted = particles * (max(spread**2, 4) if np.isfinite(spread) else 10)
    advice = f"Use more particles, at least {many(wanted)}, or leave their number to sealpop."
    problems = doubts(estimate, mcse or np.inf, advice=advice)
    return Likelihood(model, parameters, estimate.log_likelihood, estimate.mcse, notes, problems, runs)


def _filter_runs(
    method: Estimator, theta: np.ndarray, mcse: float | None, rng: np.random.Generator, runner: Runner
) -> np.ndarray:
    """With an `mcse` to reach, the first runs are a pilot."""
    size, runs = int(np.clip(BUDGET / _draws(method), *FILTER_RUNS)), list[np.ndarray]()
    if mcse is not None:
        return _until_precise(method, theta, _spread(_runs(method, theta, PILOT, rng)), mcse, rng, runner.announce)
    with progress_bar(f"Likelihood: {size} runs of {method.inner}", size, runner.progress) as advance:
        for part in np.array_split(np.arange(size), FILTER_RUNS[0]):
            runs.append(_runs(method, theta, len(part), rng))
            advance(part[-1] + 1)
    return np.concatenate(runs)


def point(model: Model, values: Mapping[int, float]) -> np.ndarray:
    labels = model.priors.labels
    if missing := [label for row, label in enumerate(labels) if row not in values]:
        raise InputError(
            f"A likelihood needs a value for every parameter, and has none for {', '.join(missing)}. "
            f"Give each as --set '{missing[0]}=X', or from Python in `parameters`."
        )
    return np.array([values[row] for row in range(len(labels))], dtype=float)


def check_point(model: Model, theta: np.ndarray) -> list[str]:
    """Refuses values at which the model means nothing, and notes those that only the prior rules out."""
    priors, outside = model.priors, []
    with np.errstate(all="ignore"):
        for label, prior, value in zip(priors.labels, priors.distributions, theta, strict=True):
            if value < 0 and isinstance(prior, Gamma | HalfNormal | LogNormal) and getattr(prior, "shift", 0) >= 0:
                raise InputError(f"{label} cannot be negative, and is given as {value:g}.")
            if not prior.log_density(np.array(value)) > -np.inf:
                outside.append(f"{label} = {value:g}")
        allowed = priors.allows(theta[:, None]).all()
    points, suspects = np.repeat(theta[:, None], PARTICLES, axis=1), ""
    if outside:
        suspects = f" Outside their priors: {', '.join(outside)}."
    if any(np.all(spread < 0) for draw in rehearse(model, points).draws for _, spread in draw.arguments):
        raise InputError(f"The model is undefined at these values: a draw's SD or scale is negative.{suspects}")
    try:
        refuse_undefined(model, points)
    except FitError as error:
        if allowed or outside:
            raise InputError(f"The model is undefined at these values. {error}{suspects}") from None
    if not allowed:
        raise InputError("The model rules these values out. A seal model needs rates at which a population can grow.")
    return [f"{one} is outside its prior, which a likelihood does not use." for one in outside]


def what_is_covered(model: Model) -> list[str]:
    notes = []
    if model.in_first_prior.any():
        notes.append("The first value of each series starts the model, so this is the likelihood of the rest given it.")
    if model.surveys:
        notes.append(f"It includes the survey of {', '.join(str(survey.year) for survey in model.surveys)}.")
    if model.power != 1:
        notes.append(f"Each count's density is raised to the power {model.power:g}.")
    return notes


def _runs(method: Estimator, theta: np.ndarray, size: float, rng: np.random.Generator) -> np.ndarray:
    return method(np.repeat(theta[:, None], int(size), axis=1), rng)


def _spread(runs: np.ndarray) -> float:
    return float(runs.std(ddof=1)) if np.isfinite(runs).all() else np.inf


def _budget(mcse: float) -> float:
    return BUDGET * max((LIKELIHOOD_MCSE / mcse) ** 2, min(1, ROUGH_ERROR / mcse) ** 2)


def _draws(method: Estimator) -> float:
    """The cost of one run, roughly in random draws."""
    return method.cost * max(method.model.sizes[2], 1)


def _tuned(estimator: Estimator, theta: np.ndarray, rng: np.random.Generator) -> Estimator:
    """For points like these columns."""
    points = theta[:, np.arange(TRIALS) % theta.shape[1]]
    refuse_undefined(estimator.model, points, far_out=True)
    return estimator.using(LEAST).tuned(points, rng)


def _steadiest(
    estimator: Estimator, theta: np.ndarray, budget: float, rng: np.random.Generator
) -> tuple[Estimator, float]:
    """A filter whose estimates scatter little, and the SD of their logarithms."""
    model, method = estimator.model, _tuned(estimator, theta[:, None], rng)
    pilot = _runs(method, theta, PILOT, rng)
    if _spread(pilot) <= STEADY:
        return method, _spread(pilot)
    if not (model.moves_together or model.surveys) and model.sizes[2] <= MOST_HEAVY_DRAWS:
        # All are unbiased, so on the log scale the one that finds more of the likely paths is the higher.
        for rival in map(estimator.using, HEAVY_TAILED):
            if (other := _runs(rival, theta, PILOT / 2, rng)).mean() > pilot.mean():
                method, pilot = rival, other
    most = method.affordable(budget / LEAST_RUNS / max(model.sizes[2], 1))
    method = method.steadied(theta[:, None], rng, STEADY, most, repeats=PILOT // 2)
    return method, _spread(_runs(method, theta, PILOT / 2, rng))


def estimate_at(
    estimator: Estimator,
    theta: np.ndarray,
    mcse: float,
    rng: np.random.Generator,
    say: Callable[[str], None] = lambda text: None,
) -> Estimate:
    method, spread = _steadiest(estimator, theta, _budget(mcse), rng)
    return Estimate.of(_until_precise(method, theta, spread, mcse, rng, say))


def _until_precise(
    method: Estimator,
    theta: np.ndarray,
    spread: float,
    mcse: float,
    rng: np.random.Generator,
    say: Callable[[str], None],
) -> np.ndarray:
    """A pilot's `spread` only plans: stopping when an error looks small would favour runs that missed the tail."""
    most = int(np.clip(_budget(mcse) / _draws(method), LEAST_RUNS, MOST_RUNS))
    size, runs = np.clip(1.3 * np.expm1(min(spread, 3.0) ** 2) / mcse**2, LEAST_RUNS, most), np.empty(0)
    while True:
        say(f"Likelihood: {int(size):,} {'more ' if len(runs) else ''}runs of {method.inner} ...")
        runs = np.concatenate([runs, _runs(method, theta, size, rng)])
        so_far = Estimate.of(runs)
        if not so_far.effective or (so_far.mcse <= mcse and so_far.reliable) or len(runs) >= most:
            return runs
        size = min(len(runs), most - len(runs))


def doubts(estimate: Estimate, mcse: float, advice: str = UNLIKELY) -> list[str]:
    if estimate.log_likelihood == -np.inf:
        return ["No simulated path could have produced the data. The likelihood is zero, or too small to estimate."]
    if not estimate.reliable:
        return [
            f"The estimate rests on the equivalent of {estimate.effective:.1f} runs, so it is probably too low, and by "
            f"more than its error. {advice}"
        ]
    if estimate.mcse > 1.5 * mcse:
        return [
            f"The work allowed gave an error of {estimate.mcse:.2g}, not {mcse:g}. A lower --mcse allows more work."
        ]
    return []


# The log likelihood along one parameter, with the others held (a slice) or maximised (a profile).

# Half of the 95% point of χ² with one degree of freedom.
DROP = 1.92
CANDIDATES_PER_PARAMETER = 40
MOST_ROUNDS = 60
TUNING_ROUNDS = (1, 10)
# A search ends once this many rounds have gained less than `GAIN`.
PATIENCE, GAIN = 4, 0.02
# Two searches have found the same maximum if they differ by less than this, beyond their errors.
SAME_HEIGHT = 0.2


@dataclass(frozen=True, eq=False, repr=False)
class Profile(Shown):
    """`table` has a row for each value of `parameter`: the log likelihood, its error, and any `maximised` values."""

    model: Model
    parameter: str
    maximised: list[str]
    table: pd.DataFrame
    notes: list[str]
    problems: list[str]

    @property
    def interval(self) -> tuple[float, float]:
        """Where the curve is within 1.92 of its highest, by interpolation; NaN for an end beyond the values tried."""
        x, y = self.table[self.parameter].to_numpy(), self.table["log_likelihood"].to_numpy()
        if not np.isfinite(y.max()):
            return np.nan, np.nan
        # The root of the fall is nearly linear in the parameter.
        fall, level = np.sqrt(np.minimum(y.max() - y, 1e12)), np.sqrt(DROP)
        inside = np.flatnonzero(fall <= level)

        def end(near: int, far: int) -> float:
            return float(np.interp(level, fall[[near, far]], x[[near, far]])) if 0 <= far < len(x) else np.nan

        return end(inside[0], inside[0] - 1), end(inside[-1], inside[-1] + 1)

    @property
    def findings(self) -> list[str]:
        best = self.table.iloc[int(self.table["log_likelihood"].to_numpy().argmax())]
        lower, upper = ("beyond the values tried" if np.isnan(end) else rounded(end) for end in self.interval)
        kind = f"With {', '.join(self.maximised)} maximised" if self.maximised else "With any other parameters held"
        meaning = "a rough 95% interval" if self.maximised else "which ignores the uncertainty of any held parameters"
        return [
            f"{kind}, the highest log likelihood is {plus_minus(best['log_likelihood'], best['mcse'])}, at "
            f"{self.parameter} = {best[self.parameter]:g}. It is within {DROP} of that from {lower} to {upper}, "
            f"{meaning}.",
            *self.notes,
        ]


def find_profile(
    model: Model, key: str, grid: Sequence[float], held: Mapping[str, float], mcse: float, seed: int, runner: Runner
) -> Profile:
    """Every free parameter but `key` that is not `held` is maximised."""
    grid = sorted(set(grid))
    if len(grid) < 2:
        raise InputError("A slice or profile needs at least two values.")
    # So that all of a fit's estimates can be passed in.
    profiled = set(rows_of(model, key))
    held = {
        name: x
        for name, x in held.items()
        if name != key and not (profiled and profiled >= set(rows_of(model, name) or [-1]))
    }
    places = [settled(model, {**held, key: value}) for value in grid]
    free = [row for row in range(len(model.priors.labels)) if row not in places[0][1]]
    notes = what_is_covered(model)
    for one, values in places if not free else ():
        notes += check_point(one, point(one, values))
    task = partial(_at_value, places, free, mcse, seed)
    by_value = dict(runner.run("profile", task, range(len(grid)), f"The likelihood at {len(grid)} values of {key}"))
    maximised, rows, problems = [model.priors.labels[row] for row in free], [], []
    for index, value in enumerate(grid):
        estimate, theta = Estimate(*by_value[index]["estimate"]), by_value[index]["theta"]
        row = {key: value, "log_likelihood": estimate.log_likelihood, "mcse": estimate.mcse}
        rows.append(row | dict(zip(maximised, theta[free], strict=True)))
        trouble = doubts(estimate, mcse)
        if not by_value[index]["converged"]:
            trouble.append("Two searches ended at different heights, so the maximum may be higher. Hold more values.")
        problems += [f"At {key} = {value:g}: {text}" for text in trouble]
    if free:
        notes.append("The search stays within the priors' ranges, and makes no other use of them.")
    return Profile(model, key, maximised, pd.DataFrame(rows), list(dict.fromkeys(notes)), problems)


def _at_value(
    places: list[tuple[Model, dict[int, float]]], free: list[int], mcse: float, seed: int, index: int
) -> Arrays:
    (model, values), rng, converged = places[index], generator(seed, index), True
    estimator = Estimator(Linearisation.of(model), LEAST)
    if free:
        ends = [_search(estimator, values, free, rng) for _ in range(2)]
        a, b = (estimate_at(estimator, theta, 2 * mcse, rng) for theta in ends)
        converged = abs(a.log_likelihood - b.log_likelihood) < SAME_HEIGHT + 3 * np.hypot(a.mcse, b.mcse)
        theta = ends[int(b.log_likelihood > a.log_likelihood)]
    else:
        theta = point(model, values)
    # Fresh runs, since those that chose the point flatter it.
    at_point = estimate_at(estimator, theta, mcse, rng)
    estimate = np.array([at_point.log_likelihood, at_point.mcse, at_point.effective])
    return {"estimate": estimate, "theta": theta, "converged": np.array(converged)}


def _search(estimator: Estimator, values: dict[int, float], free: list[int], rng: np.random.Generator) -> np.ndarray:
    """The cross-entropy method on the unbounded scale. It averages the best candidates, so noise does not trap it."""
    priors, size = estimator.model.priors, CANDIDATES_PER_PARAMETER * (len(free) + 1)
    unbounded = priors.unbound(priors.sample(rng, size))
    mean, heights = unbounded[free].mean(axis=1), list[float]()

    def placed(u: np.ndarray) -> np.ndarray:
        theta = priors.bound(u)
        theta[list(values)] = np.array(list(values.values()))[:, None]
        return theta

    for done in range(MOST_ROUNDS):
        theta, scores = placed(unbounded), np.full(size, -np.inf)
        if (allowed := priors.allows(theta)).any():
            scores[allowed] = estimator(theta[:, allowed], rng)
        best = np.argsort(-scores)[: size // 4]
        # Measured from the old mean, the spread stretches along the way that the search is going.
        steps = unbounded[free][:, best] - mean[:, None]
        mean = mean + steps.mean(axis=1)
        unbounded[free] = rng.multivariate_normal(mean, steps @ steps.T / len(best), size, method="eigh").T
        heights.append(float(scores[best[-1]]))
        if len(heights) > PATIENCE and not heights[-1] - heights[-1 - PATIENCE] > GAIN:
            break
        if done in TUNING_ROUNDS and allowed[best].all():
            estimator = _tuned(estimator, theta[:, best], rng)
    unbounded[free, 0] = mean
    return placed(unbounded[:, :1])[:, 0]
