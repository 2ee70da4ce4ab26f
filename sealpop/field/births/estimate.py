"""One season's production by maximum likelihood, with a likelihood-ratio interval."""

from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from sealpop.field.births.counts import LEAST_VARIANCE, Constants, Flights
from sealpop.field.births.misfit import misfit, scatter

FEWEST_FLIGHTS = 3
FEW_PUPS = 10
BIRTH_SD = (2.0, 40.0)
SHAPE = (0.001, 0.8)
LEAST_SCALE = 0.05
# The interval is open if the data allow this many times the estimate.
FURTHEST = 4.0
# The optimiser's units: log production, mean birth day, log SD and shape, each of like curvature.
UNITS = np.array([0.1, 2.0, 0.2, 0.5])
STEP = 1e-5
# A fall in the deviance of less than this moves no figure that is reported.
SETTLED = 0.02
RESTARTS = 4


class Unconverged(ArithmeticError):
    pass


@dataclass(frozen=True)
class Estimate:
    """A season with a `flag` needs a look. Its numbers are NaN if there is no estimate to give."""

    production: float = np.nan
    cv: float = np.nan
    lower: float = np.nan
    upper: float = np.nan
    birth_mean: float = np.nan
    birth_sd: float = np.nan
    shape: float = np.nan
    variance_scale: float = np.nan
    flag: str = ""


class Likelihood:
    """−2 log L of the multivariate normal, less a constant, with the variance scale at its best value.

    A missing count is left out. `lowest` is the least deviance that any search has met, and where.
    """

    def __init__(self, days: np.ndarray, counts: np.ndarray, constants: Constants) -> None:
        self.flights, self.seen = Flights(days, constants), np.flatnonzero(~np.isnan(counts))
        self.counts, self.floor = counts.ravel()[self.seen], LEAST_VARIANCE * np.eye(len(self.seen))
        self.lowest: tuple[float, np.ndarray] = (np.inf, np.zeros(4))
        most = np.nansum(counts, axis=1).max()
        limits = [np.log([0.9 * most, 100 * most / constants.detection]), [days[0] - 60, days[-1] + 60]]
        self.bounds = np.array([*limits, np.log(BIRTH_SD), SHAPE]) / UNITS[:, None]

    def moments(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        log_production, mean, log_sd, shape = (points * UNITS).T[..., None]
        counts, covariance = self.flights.moments(
            np.exp(log_production), self.flights.daily(mean, np.exp(log_sd), shape)
        )
        return counts[:, self.seen], covariance[:, self.seen[:, None], self.seen]

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The deviance and the scale, for each row of `points`."""
        mean, covariance = self.moments(points)
        covariance += self.floor
        residual, size = self.counts - mean, len(self.counts)
        squares = (np.linalg.solve(covariance, residual[..., None])[..., 0] * residual).sum(axis=1)
        scale = np.maximum(squares / size, LEAST_SCALE)
        return np.linalg.slogdet(covariance)[1] + size * np.log(scale) + squares / scale, scale

    def minimise(self, start: np.ndarray, hold: int = 0) -> tuple[float, np.ndarray]:
        """The least deviance and where it is. With `hold` = 1 the production stays as it starts."""
        steps = np.vstack([np.zeros(4), STEP * np.eye(4)[hold:]])

        def with_slope(free: np.ndarray) -> tuple[float, np.ndarray]:
            values = self(np.concatenate([start[:hold], free]) + steps)[0]
            return values[0], (values[1:] - values[0]) / STEP

        free, before = start[hold:], np.inf
        for _ in range(RESTARTS):
            found = optimize.minimize(with_slope, free, jac=True, bounds=self.bounds[hold:], tol=1e-6)
            # Rounding in the slope can fail the last line search at the minimum itself. A fresh start tells.
            if np.isfinite(found.fun) and (found.success or before - found.fun < SETTLED):
                least = float(found.fun), np.concatenate([start[:hold], found.x])
                self.lowest = min(self.lowest, least, key=lambda one: one[0])
                return least
            free, before = found.x, found.fun
        raise Unconverged(found.message)

    def starts(self, days: np.ndarray) -> np.ndarray:
        """The best of a grid of curves, each with the production that matches the total count."""
        grid = np.meshgrid([0.0], np.linspace(days[0] - 25, days[-1], 24), np.log([5, 8, 12, 18]), [0.1, 0.45])
        points = np.stack(grid).reshape(4, -1).T / UNITS
        share = self.moments(points)[0].sum(axis=1)
        points[:, 0] = (np.log(self.counts.sum() / (share + 1e-9)) / UNITS[0]).clip(*self.bounds[0])
        return points[np.argsort(self(points)[0])[:2]]


def estimate(days: np.ndarray, counts: np.ndarray, constants: Constants) -> Estimate:
    """A season that cannot be fitted is flagged, so that it never costs the others."""
    if (flights := np.isfinite(counts).sum() / 2) < FEWEST_FLIGHTS:
        return Estimate(flag=f"too few flights: {flights:g}, and {FEWEST_FLIGHTS} are needed")
    if not np.nansum(counts):
        return Estimate(production=0.0, flag="no pups were seen")
    try:
        return _estimate(Likelihood(days, counts, constants), days, np.nansum(counts, axis=1))
    except (ArithmeticError, ValueError, RuntimeError):
        return Estimate(flag="the fit did not converge, so there is no estimate; check its dates and counts")


def _profiled(likelihood: Likelihood, days: np.ndarray) -> tuple[np.ndarray, float, float]:
    """The best point and the limits of production. If the walk to a limit finds a better point, it starts again."""
    for start in likelihood.starts(days):
        likelihood.minimise(start)
    for _ in range(RESTARTS):
        least, best = likelihood.lowest
        # The scale is fitted from the same few counts, so the cut-off is that of an F test, not of χ².
        telling = ((likelihood.moments(best[None])[0][0] > 0.5) | (likelihood.counts > 0)).sum()
        freedom = max(telling - len(best), 1)
        cut_off = len(likelihood.counts) * np.log1p(special.fdtri(1, freedom, 0.95) / freedom)
        lower, upper = (_limit(likelihood, best, least, cut_off, side) for side in (-1, 1))
        if likelihood.lowest[0] > least - SETTLED or np.isinf(upper):
            return best, lower, upper
        likelihood.minimise(likelihood.lowest[1])
    raise Unconverged


def _joined(*flags: str) -> str:
    return "; ".join(filter(None, flags))


def _estimate(likelihood: Likelihood, days: np.ndarray, totals: np.ndarray) -> Estimate:
    best, lower, upper = _profiled(likelihood, days)
    log_production, mean, log_sd, shape = best * UNITS
    [expected], [covariance] = likelihood.moments(best[None])
    scale = float(likelihood(best[None])[1][0])
    astray = _joined(
        misfit(likelihood.seen, likelihood.counts, expected, covariance + likelihood.floor),
        scatter(scale, np.exp(log_production)),
    )

    if totals.argmax() == len(days) - 1:
        flag, unusable = "all flights are before the peak count", mean > days[-1]
    elif totals.argmax() == 0:
        flag, unusable = "all flights are after the peak count", False
    else:
        flag, unusable = "too few pups for a reliable interval" if totals.max() < FEW_PUPS else "", False
    if unusable or np.isinf(upper):
        cause = flag or astray or "the flights are too few or too close together"
        return Estimate(flag=f"{cause}, so production is not bounded")
    if not flag and np.isclose(best[2], likelihood.bounds[2]).any():
        flag = f"the birth SD is at its limit of {np.exp(log_sd):.0f} days"
    cv = np.log(upper / lower) / (2 * special.ndtri(0.975))
    flag = _joined(flag, astray)
    return Estimate(np.exp(log_production), cv, lower, upper, mean, np.exp(log_sd), shape, scale, flag)


def _limit(likelihood: Likelihood, best: np.ndarray, least: float, cut_off: float, side: int) -> float:
    """Where the profile deviance has risen by `cut_off`, walking out from the estimate."""
    inner = best.copy()

    def excess(distance: float) -> float:
        nonlocal inner
        deviance, point = likelihood.minimise(np.array([best[0] + side * distance, *inner[1:]]), hold=1)
        # Undoing the logarithm of the fitted scale makes this nearly a straight line.
        rise = np.sqrt(np.expm1(max(deviance - least, 0) / size) / np.expm1(cut_off / size)) - 1
        inner = point if rise < 0 else inner
        return rise

    size, furthest = len(likelihood.counts), np.log(FURTHEST) / UNITS[0]
    near, near_excess, far = 0.0, -1.0, 0.6
    while (far_excess := excess(far)) < 0:
        if far == furthest:
            return np.inf if side > 0 else float(np.exp(best[0] * UNITS[0]) / FURTHEST)
        near, near_excess, far = far, far_excess, min(far * np.clip(1.1 / (far_excess + 1.001), 1.1, 3), furthest)
    known = {near: near_excess, far: far_excess}
    distance = optimize.brentq(lambda x: known[x] if x in known else excess(x), near, far, rtol=0.01)
    return float(np.exp((best[0] + side * distance) * UNITS[0]))
