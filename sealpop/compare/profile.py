"""The log likelihood along one parameter, with the others held (a slice) or maximised (a profile)."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from sealpop.compare.likelihood import Estimate, check_point, doubts, estimate_at, point, what_is_covered
from sealpop.engines.exact.estimator import Estimator
from sealpop.errors import InputError
from sealpop.models import Model
from sealpop.models.settings import rows_of, settled
from sealpop.montecarlo.readings import generator
from sealpop.results.shown import Shown
from sealpop.results.wording import plus_minus, rounded
from sealpop.runs import Runner
from sealpop.runs.folder import Arrays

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
    own = set(rows_of(model, key))
    held = {
        name: x for name, x in held.items() if name != key and not (own and own >= set(rows_of(model, name) or [-1]))
    }
    places = [settled(model, {**held, key: value}) for value in grid]
    free = [row for row in range(len(model.priors.labels)) if row not in places[0][1]]
    notes = what_is_covered(model)
    for one, values in places if not free else ():
        notes += check_point(one, point(one, values))
    task = partial(_at_value, places, free, mcse, seed)
    found = dict(runner.run("profile", task, range(len(grid)), f"The likelihood at {len(grid)} values of {key}"))
    maximised, rows, problems = [model.priors.labels[row] for row in free], [], []
    for index, value in enumerate(grid):
        estimate, theta = Estimate(*found[index]["estimate"]), found[index]["theta"]
        row = {key: value, "log_likelihood": estimate.log_likelihood, "mcse": estimate.mcse}
        rows.append(row | dict(zip(maximised, theta[free], strict=True)))
        trouble = doubts(estimate, mcse)
        if not found[index]["converged"]:
            trouble.append("Two searches ended at different heights, so the maximum may be higher. Hold more values.")
        problems += [f"At {key} = {value:g}: {text}" for text in trouble]
    if free:
        notes.append("The search stays within the priors' ranges, and makes no other use of them.")
    return Profile(model, key, maximised, pd.DataFrame(rows), list(dict.fromkeys(notes)), problems)


def _at_value(
    places: list[tuple[Model, dict[int, float]]], free: list[int], mcse: float, seed: int, index: int
) -> Arrays:
    (model, values), rng, converged = places[index], generator(seed, index), True
    estimator = Estimator.of(model)
    if free:
        ends = [_search(estimator, values, free, rng) for _ in range(2)]
        a, b = (estimate_at(estimator, theta, 2 * mcse, rng) for theta in ends)
        converged = abs(a.log_likelihood - b.log_likelihood) < SAME_HEIGHT + 3 * np.hypot(a.mcse, b.mcse)
        theta = ends[int(b.log_likelihood > a.log_likelihood)]
    else:
        theta = point(model, values)
    # Fresh runs, since those that chose the point flatter it.
    found = estimate_at(estimator, theta, mcse, rng)
    estimate = np.array([found.log_likelihood, found.mcse, found.effective])
    return {"estimate": estimate, "theta": theta, "converged": np.array(converged)}


def _search(estimator: Estimator, values: dict[int, float], free: list[int], rng: np.random.Generator) -> np.ndarray:
    """The cross-entropy method on the unbounded scale. It averages the best candidates, so noise does not trap it."""
    priors, size = estimator.proposal.model.priors, CANDIDATES_PER_PARAMETER * (len(free) + 1)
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
            estimator = estimator.tuned(theta[:, best], rng)
    unbounded[free, 0] = mean
    return placed(unbounded[:, :1])[:, 0]
