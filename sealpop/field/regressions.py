"""Negative binomial regressions of counts on the year, and a search for steps in them."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize, special

# The negative binomial likelihood of a log-linear model, and its maximum. The variance is mean + mean²/θ.
#
# The usual reweighted least squares can cycle for ever on a series with a run of zeros. For a given θ the likelihood is
# concave in the coefficients, so Newton's method with halved steps cannot.

LOG_THETA = (-4.0, 16.0)
MOST_STEPS = 200
# In units of log likelihood.
SETTLED = 1e-9


class Unconverged(ArithmeticError):
    pass


def log_likelihood(counts: np.ndarray, mean: np.ndarray, theta: float) -> float:
    ways = -special.betaln(theta, counts + 1) - np.log(counts + theta)
    return float((ways + special.xlogy(counts, mean / theta) - (counts + theta) * np.log1p(mean / theta)).sum())


def information(design: np.ndarray, mean: np.ndarray, theta: float) -> np.ndarray:
    """Fisher's, for the coefficients."""
    return (design.T * (mean / (1 + mean / theta))) @ design


def maximise(design: np.ndarray, counts: np.ndarray, theta: float, penalty: np.ndarray | None = None) -> np.ndarray:
    """The coefficients that maximise the log likelihood less Σ penalty·coefficient²/2."""
    ridge = np.diag(np.zeros(design.shape[1]) if penalty is None else penalty)

    def gain(step: np.ndarray) -> float:
        # Taken as a difference term by term, as the likelihood of large counts has few digits to spare.
        change = design @ step
        rise = counts @ change - (counts + theta) @ np.log1p(mean / (theta + mean) * np.expm1(change))
        return rise - step @ ridge @ (coefficients + step / 2)

    coefficients = np.linalg.solve(design.T @ design + ridge, design.T @ np.log(counts + 0.5))
    for _ in range(MOST_STEPS):
        mean = np.exp(design @ coefficients)
        slope = design.T @ ((counts - mean) / (1 + mean / theta)) - ridge @ coefficients
        curvature = (design.T * (mean * (1 + counts / theta) / (1 + mean / theta) ** 2)) @ design + ridge
        step = np.linalg.solve(curvature, slope)
        if abs(slope @ step) < SETTLED:
            return coefficients + step
        step /= max(1, np.abs(design @ step).max() / 10)
        while not gain(step) > 0 and np.abs(step).max() > 1e-14:
            step /= 2
        coefficients = coefficients + step
    raise Unconverged


def least(cost: Callable[[float], float], low: float, high: float, tolerance: float) -> float:
    """Where `cost` is least. A coarse grid comes first, as it may have several dips."""
    grid = np.linspace(low, high, 7)
    costs = np.nan_to_num([cost(x) for x in grid], nan=np.inf)
    near = grid[max(costs.argmin() - 1, 0) : costs.argmin() + 2]
    search = optimize.minimize_scalar(cost, bounds=(near[0], near[-1]), options={"xatol": tolerance})
    if not (search.success and np.isfinite(search.fun)):
        raise Unconverged
    return float(search.x if search.fun <= costs.min() else grid[costs.argmin()])


def best_theta(log_likelihood: Callable[[float], float]) -> float:
    return float(np.exp(least(lambda x: -log_likelihood(np.exp(x)), *LOG_THETA, 1e-4)))


# Constant, exponential and smooth regressions of counts on the year.

KNOTS = 5
# With fewer counts than these, AICc's correction swamps any evidence for the model.
FEWEST_FOR_NEGATIVE_BINOMIAL = 6
FEWEST_FOR_SMOOTH = 7
# A smooth with fewer degrees of freedom has collapsed to the straight line.
LEAST_SMOOTH_EDF = 2.05
POISSON = 1e18
Z = special.ndtri(0.975)

# Years to rows of a design matrix.
type Basis = Callable[[np.ndarray], np.ndarray]
type Steps = tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Regression:
    """log mean = design(year)·coefficients. `reach` is the 97.5% point of their standardised error.

    The design has a column for each of `steps`, the years in which the method of counting changed, and then the trend's
    `basis`. Rates and peaks are the trend's alone.
    """

    basis: Basis
    steps: Steps
    coefficients: np.ndarray
    covariance: np.ndarray
    edf: float
    theta: float = np.nan
    aicc: float = np.nan
    reach: float = Z

    def band(self, years: np.ndarray) -> np.ndarray:
        """The mean count, and its lower and upper limits."""
        return np.exp(self._limits(design_of(self.basis, self.steps, years)))

    def ratios(self) -> np.ndarray:
        """(step, 3): the counts after each step over those before it, with lower and upper limits."""
        return np.exp(self._limits(np.eye(len(self.steps), len(self.coefficients)))).T

    def peak(self, first: int, last: int) -> tuple[int, float]:
        """The year in which the trend is highest, and its mean then, as the earliest method would count."""
        means = np.exp(self._limits(self._trend(np.arange(first, last + 1)))[0])
        return first + int(means.argmax()), float(means.max())

    def percent_a_year(self, first: int, last: int) -> np.ndarray:
        """From one year to another, with its lower and upper limits."""
        return 100 * np.expm1(
            self._limits(np.diff(self._trend(np.array([first, last])), axis=0))[:, 0] / (last - first)
        )

    def _trend(self, years: np.ndarray) -> np.ndarray:
        return np.hstack([np.zeros((len(years), len(self.steps))), self.basis(years)])

    def _limits(self, rows: np.ndarray) -> np.ndarray:
        se = np.sqrt(((rows @ self.covariance) * rows).sum(axis=1).clip(0))
        centre = rows @ self.coefficients
        return np.stack([centre, centre - self.reach * se, centre + self.reach * se]).clip(max=50)


def design_of(basis: Basis, steps: Steps, years: np.ndarray) -> np.ndarray:
    return np.hstack([years[:, None] >= np.array(steps), basis(years)])


def fit_series(years: np.ndarray, counts: np.ndarray, *steps: int) -> tuple[str, dict[str, Regression]]:
    """The chosen model's name, and every model that could be fitted. Needs two counts and a finite slope."""
    bases = {name: partial(_powers, years.mean(), size) for name, size in (("constant", 1), ("exponential", 2))}
    size = len(years) - len(steps)  # Each step uses up a count.
    with np.errstate(all="ignore"):
        if size < FEWEST_FOR_NEGATIVE_BINOMIAL:
            fits = {name: _quasi_poisson(basis, steps, years, counts) for name, basis in bases.items()}
            _, lower, upper = fits["exponential"].percent_a_year(0, 1)
            return "constant" if lower <= 0 <= upper else "exponential", fits
        fits = {name: _negative_binomial(basis, steps, years, counts) for name, basis in bases.items()}
        # A run of zeros can send a spline to −∞. The other models still stand.
        with suppress(Unconverged, linalg.LinAlgError):
            if size >= FEWEST_FOR_SMOOTH and (smooth := _smooth(steps, years, counts, fits["exponential"].theta)):
                fits["smooth"] = smooth
    return min(fits, key=lambda name: fits[name].aicc), fits


def _powers(centre: float, size: int, years: np.ndarray) -> np.ndarray:
    return np.vander(years - centre, size, increasing=True)


def _quasi_poisson(basis: Basis, steps: Steps, years: np.ndarray, counts: np.ndarray) -> Regression:
    """A few counts can lie on a line by luck, so the dispersion is at least Poisson's."""
    design = design_of(basis, steps, years)
    coefficients, spare = maximise(design, counts, POISSON), len(years) - design.shape[1]
    mean = np.exp(design @ coefficients)
    dispersion = max((np.square(counts - mean) / mean).sum() / spare, 1.0) if spare else np.nan
    covariance = dispersion * linalg.inv(information(design, mean, POISSON))
    return Regression(basis, steps, coefficients, covariance, len(coefficients), reach=special.stdtrit(spare, 0.975))


def _aicc(log_likelihood: float, edf: float, size: int) -> float:
    k = edf + 1
    return -2 * log_likelihood + 2 * k * size / (size - k - 1) if size > k + 1 else np.inf


def _negative_binomial(basis: Basis, steps: Steps, years: np.ndarray, counts: np.ndarray) -> Regression:
    """θ maximises the profile likelihood."""
    design = design_of(basis, steps, years)
    theta = best_theta(lambda size: log_likelihood(counts, np.exp(design @ maximise(design, counts, size)), size))
    coefficients = maximise(design, counts, theta)
    mean, edf = np.exp(design @ coefficients), len(coefficients)
    aicc = _aicc(log_likelihood(counts, mean, theta), edf, len(years))
    return Regression(basis, steps, coefficients, linalg.inv(information(design, mean, theta)), edf, theta, aicc)


def thin_plate(years: np.ndarray) -> Basis:
    """Wood's (2003) spline of rank KNOTS: a constant, a line, and curves whose roughness is Σ coefficient²."""

    def radial(at: np.ndarray) -> np.ndarray:
        return np.abs((at[:, None] - years) / years.std()) ** 3

    values, vectors = linalg.eigh(radial(years))
    vectors = vectors[:, np.argsort(-np.abs(values))[:KNOTS]]
    curved = vectors @ linalg.null_space(_powers(years.mean(), 2, years).T @ vectors)
    curved = curved @ linalg.inv(linalg.cholesky(curved.T @ radial(years) @ curved))
    return lambda at: np.hstack([_powers(years.mean(), 2, at), radial(at) @ curved])


def _smooth(steps: Steps, years: np.ndarray, counts: np.ndarray, theta: float) -> Regression | None:
    """The penalty maximises the Laplace approximation to the likelihood with the curves integrated out."""
    basis = thin_plate(years)
    design = design_of(basis, steps, years)
    is_curve = np.arange(design.shape[1]) >= len(steps) + 2
    curves = design[:, is_curve]
    centre = np.log(np.square(curves).sum() / (1 / theta + 1 / counts.mean()))

    def fitted(log_penalty: float) -> tuple[float, np.ndarray, float]:
        penalty = np.exp(log_penalty)
        first = np.exp(design @ maximise(design, counts, theta, penalty * is_curve))
        dispersion = best_theta(partial(log_likelihood, counts, first))
        coefficients = maximise(design, counts, dispersion, penalty * is_curve)
        mean = np.exp(design @ coefficients)
        spread = np.linalg.slogdet(np.eye(KNOTS - 2) + information(curves, mean, dispersion) / penalty)[1]
        cost = (penalty * np.square(coefficients[is_curve]).sum() + spread) / 2 - log_likelihood(
            counts, mean, dispersion
        )
        return cost, coefficients, dispersion

    log_penalty = least(lambda x: fitted(x)[0], centre - 16, centre + 4, 0.05)
    _, coefficients, theta = fitted(log_penalty)
    mean = np.exp(design @ coefficients)
    known = information(design, mean, theta)
    covariance = np.linalg.inv(known + np.diag(np.exp(log_penalty) * is_curve))
    edf = float(np.trace(covariance @ known))
    aicc = _aicc(log_likelihood(counts, mean, theta), edf, len(years))
    return (
        Regression(basis, steps, coefficients, covariance, edf, theta, aicc)
        if edf - len(steps) > LEAST_SMOOTH_EDF
        else None
    )


# A search for sudden and lasting steps in a series of counts, such as a change of method makes.
#
# A spline bends to absorb one, above all near its end. So each year is tried as a regression discontinuity: the log
# counts have a straight line on either side, and the gap between the two is judged against the scatter about them.

# Counts on each side: the most over which a trend is taken to be straight, and the fewest that make a line.
WINDOW, FEWEST = 8, 2
# A smaller step is within the usual error of a count.
LEAST_RATIO = 1.1


class Step(NamedTuple):
    """`ratio` is the counts from `year` on, over the earlier ones."""

    year: int
    ratio: float


def find_steps(
    years: np.ndarray, counts: np.ndarray, known: Sequence[int], recent: int, false_alarms: float
) -> list[Step]:
    """Those beyond the `known` ones. A series with none is given one with a chance of about `false_alarms`.

    Half of that chance is spent on the years after `recent`, where a step does most harm to a rate.
    """
    late, steps = years > recent, list[Step]()
    thresholds = false_alarms / 2 / np.where(late, late[: 1 - FEWEST].sum(), (~late)[FEWEST:].sum()).clip(1)
    while True:
        method = np.searchsorted(sorted([*known, *(step.year for step in steps)]), years, "right")
        tried = [(p / thresholds[at], step) for at, p, step in _candidates(years, counts, method)]
        if not tried or min(tried)[0] > 1:
            return sorted(steps)
        steps.append(min(tried)[1])


def _candidates(years: np.ndarray, counts: np.ndarray, method: np.ndarray) -> Iterator[tuple[int, float, Step]]:
    """Each large and sudden step, with its place and its p-value."""
    places = np.arange(len(years))
    for at in range(len(years)):
        near = (method == method[at]) & (at - WINDOW <= places) & (places < at + WINDOW)
        after, freedom = places[near] >= at, near.sum() - 4
        if min(after.sum(), (~after).sum(), freedom) < FEWEST or counts[near].min() <= 0:
            continue
        gap, logs = years[at] - years[at - 1], np.log(counts[near])
        time = years[near] - years[at] + gap / 2
        design = np.column_stack([after, time * after, time * ~after, np.ones(len(time))])
        coefficients, [squares], *_ = np.linalg.lstsq(design, logs)
        size, slope = coefficients[0], coefficients[1:3].mean()
        # At least half of it comes between one count and the next.
        jump = np.log(counts[at] / counts[at - 1]) - gap * slope
        if abs(size) > np.log(LEAST_RATIO) and jump / size > 0.5:
            # Counts can lie on a line by luck, so the scatter is at least Poisson's.
            variance = max(squares / freedom, (1 / counts[near]).mean()) * np.linalg.inv(design.T @ design)[0, 0]
            yield at, 2 * special.stdtr(freedom, -abs(size) / np.sqrt(variance)), Step(int(years[at]), np.exp(size))
