"""One season's pup production from a few aerial counts, by maximum likelihood (Russell et al. 2019)."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import optimize, special
from scipy.special import ndtr

from sealpop.errors import InputError
from sealpop.field.regressions import Unconverged
from sealpop.options import PupStages

# What a season's flights should count.
#
# A pup is a whitecoat from birth until it moults, and is there until it leaves. Pups are independent,
# so the counts' covariance is the production times one pup's covariance of being counted in each
# class on each flight. The share of moulted pups that are recognised as such varies between colonies,
# so all of one season's flights have the same share.

# At this variance a normal density is 1 at its mean, as is the probability of a count that is certain.
# Without it, shrinking the birth curve away from an empty flight raises the likelihood without limit.
LEAST_VARIANCE = 1 / (2 * np.pi)


@dataclass(frozen=True, kw_only=True)
class Constants(PupStages):
    """With their checks."""

    def __post_init__(self) -> None:
        ranges = {"detection": (0.01, 1), "moult_classification": (0.01, 1), "moult_classification_sd": (0, 0.5)}
        for name, value in vars(self).items():
            low, high = ranges.get(name, (1, 200))
            if not low <= value <= high:
                raise InputError(f"--{name.replace('_', '-')} must be from {low} to {high}, not {value}.")

    @property
    def classification_variance(self) -> float:
        """No more than a share with that mean can have."""
        return min(self.moult_classification_sd**2, self.moult_classification * (1 - self.moult_classification))


def born_by(day: np.ndarray, mean: np.ndarray, sd: np.ndarray, shape: np.ndarray) -> np.ndarray:
    """The distribution function of the shifted lognormal, where `shape` is its σ.

    The paper's start day is mean − sd/√(exp(σ²) − 1), which runs to −∞ for a symmetric curve. In
    these terms that is just σ near 0.
    """
    scaled = 1 + (day - mean) * (np.sqrt(np.expm1(shape**2)) / sd)
    return ndtr(np.log(np.maximum(scaled, 1e-300)) / shape + shape / 2)


class Flights:
    """The counts on whole `days`, ordered whitecoats then moulted for each flight in turn.

    Whatever does not depend on the birth curve is worked out once, for pups born on each day.
    """

    def __init__(self, days: np.ndarray, constants: Constants) -> None:
        c, size = constants, len(days)
        self.edges = np.arange(days[0] - np.ceil(c.leaving_age + 4.5 * c.leaving_age_sd), days[-1] + 1)
        age = days - (self.edges[1:, None] - 0.5)
        there = (age > 0) * ndtr((c.leaving_age - age) / c.leaving_age_sd)
        moulted = ndtr((age - c.moult_age) / c.moult_age_sd)
        # From true class to counted class.
        counted = c.detection * np.array([[1, 0], [1 - c.moult_classification, c.moult_classification]])
        self.once = (there[..., None] * np.stack([1 - moulted, moulted], axis=-1) @ counted).reshape(len(age), -1)
        # A pup that is misclassified leaves one count and joins the other.
        swap = np.array([1, -1])
        self.misjudged = np.kron(c.detection * there * moulted, swap)
        self.variance = c.classification_variance

        early, late = np.triu_indices(size, 1)
        before, after, both = moulted[:, early], moulted[:, late], (age[:, early] > 0) * there[:, late]
        classes = (both * np.array([[1 - after, after - before], [0 * both, before]])).transpose(2, 3, 0, 1)
        twice: np.ndarray = np.zeros((len(age), size, size, 2, 2))
        twice[:, early, late] = counted.T @ classes @ counted
        twice[:, early, late] += self.variance * c.detection**2 * classes[..., 1:, 1:] * np.outer(swap, swap)
        twice = twice.swapaxes(2, 3).reshape(len(age), 2 * size, 2 * size)
        self.twice = (twice + twice.swapaxes(1, 2) + self.once[..., None] * np.eye(2 * size)).reshape(len(age), -1)

    def moments(self, production: np.ndarray, daily: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For several curves at once: `production` is (curve, 1) and `daily` (curve, day) is each day's share."""
        once, misjudged = daily @ self.once, daily @ self.misjudged
        pairs = self.variance * production * (production - 1).clip(0) * misjudged
        second = (production * (daily @ self.twice)).reshape(len(once), once.shape[1], -1)
        second += pairs[:, :, None] * misjudged[:, None, :]
        mean = production * once
        return mean, second - mean[:, :, None] * once[:, None, :]

    def daily(self, mean: np.ndarray, sd: np.ndarray, shape: np.ndarray) -> np.ndarray:
        born = born_by(self.edges, mean, sd, shape)
        return born[:, 1:] - born[:, :-1]


def simulate_flights(
    births: np.ndarray, days: np.ndarray, c: Constants, rng: np.random.Generator, shared: bool = True
) -> np.ndarray:
    """(flight, 2): the counts of pups born at the times `births`, followed one by one.

    Unless the classification is `shared`, each flight has its own, which is not what the fit assumes.
    """
    age, size = days[:, None] - births, len(births)
    there = (age > 0) & (age < rng.normal(c.leaving_age, c.leaving_age_sd, size))
    seen = there & (rng.random(age.shape) < c.detection)
    moulted = (seen & (age > rng.normal(c.moult_age, c.moult_age_sd, size))).sum(axis=1)
    share, variance = c.moult_classification, c.classification_variance
    weight = max(share * (1 - share) / variance - 1, 1e-6) if variance else 0
    shares = rng.beta(share * weight, (1 - share) * weight, 1 if shared else len(days)) if weight else share
    recognised = rng.binomial(moulted, shares)
    return np.stack([seen.sum(axis=1) - recognised, recognised], axis=1)


# Whether a season's counts stray from its fitted curve. The fitted variance scale would absorb that in silence.
#
# Real counts vary about ten times as much as the model's pups would, so straying must be large as well as certain.

# In the model's own SDs, before they are scaled.
CERTAIN = 4.0
# By the paper's values, the share of moulted pups that are recognised differs by this factor at four SDs.
MOULTED_FACTOR = 1.5
# Of the most pups counted on one flight.
FAR = 0.2
# A relative error in the counts makes the variance scale grow with production. √(scale/production) is under 0.1 in
# the four seasons of 2018.
WIDE = 0.15
MANY = "more moulted pups than the curve allows"
FEW = "fewer moulted pups than the curve allows"
STRAY = "a stray count"


def misfit(places: np.ndarray, counts: np.ndarray, expected: np.ndarray, covariance: np.ndarray) -> str:
    """A flag, or nothing. `places` number the counts: whitecoats and then moulted, for each flight in turn."""
    flight, moulted, gap = places // 2, places % 2 == 1, counts - expected

    def worst(gaps: np.ndarray) -> str:
        at = gaps.argmax()
        kind = "moulted" if moulted[at] else "whitecoats"
        return f"flight {flight[at] + 1} counted {counts[at]:,.0f} {kind}, where the curve has {expected[at]:,.0f}"

    low, high = sorted([counts[moulted].sum(), expected[moulted].sum()])
    if high > MOULTED_FACTOR * low and high - low > CERTAIN * np.sqrt(moulted @ covariance @ moulted):
        sign = np.sign(gap[moulted].sum())
        return f"{MANY if sign > 0 else FEW}: {worst(sign * gap * moulted)}"
    far = np.abs(gap) > np.maximum(FAR * np.bincount(flight, counts).max(), CERTAIN * np.sqrt(np.diag(covariance)))
    return f"{STRAY}: {worst(np.abs(gap) * far)}" if far.any() else ""


def scatter(scale: float, production: float) -> str:
    """A flag, or nothing. The curve can bend towards a wrong count, and then only the variance scale shows it."""
    if scale <= max(CERTAIN**2, WIDE**2 * production):
        return ""
    return f"perhaps {STRAY}: the counts' variance about the curve is {scale:,.0f} times the model's"


def advice(flags: list[str], constants: Constants) -> Iterator[str]:
    """What to try, once for each kind of misfit among these flags."""
    for kind, share, age in ((MANY, "higher", "lower"), (FEW, "lower", "higher")):
        if any(kind in flag for flag in flags):
            yield (
                f"Where there are {kind}, production may be biased. If the counts are right, try a {share} "
                f"--moult-classification than {constants.moult_classification:g}, or else a {age} --moult-age than "
                f"{constants.moult_age:g}."
            )
    if any(STRAY in flag for flag in flags):
        yield (
            "Check the counts and dates of each season with a stray count. If they are right, try another "
            "--leaving-age or --moult-age."
        )


# One season's production by maximum likelihood, with a likelihood-ratio interval.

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


@dataclass(frozen=True)
class SeasonEstimate:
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


class Deviance:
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
            search = optimize.minimize(with_slope, free, jac=True, bounds=self.bounds[hold:], tol=1e-6)
            # Rounding in the slope can fail the last line search at the minimum itself. A fresh start tells.
            if np.isfinite(search.fun) and (search.success or before - search.fun < SETTLED):
                least = float(search.fun), np.concatenate([start[:hold], search.x])
                self.lowest = min(self.lowest, least, key=lambda one: one[0])
                return least
            free, before = search.x, search.fun
        raise Unconverged(search.message)

    def starts(self, days: np.ndarray) -> np.ndarray:
        """The best of a grid of curves, each with the production that matches the total count."""
        grid = np.meshgrid([0.0], np.linspace(days[0] - 25, days[-1], 24), np.log([5, 8, 12, 18]), [0.1, 0.45])
        points = np.stack(grid).reshape(4, -1).T / UNITS
        share = self.moments(points)[0].sum(axis=1)
        points[:, 0] = (np.log(self.counts.sum() / (share + 1e-9)) / UNITS[0]).clip(*self.bounds[0])
        return points[np.argsort(self(points)[0])[:2]]


def estimate(days: np.ndarray, counts: np.ndarray, constants: Constants) -> SeasonEstimate:
    """A season that cannot be fitted is flagged, so that it never costs the others."""
    if (flights := np.isfinite(counts).sum() / 2) < FEWEST_FLIGHTS:
        return SeasonEstimate(flag=f"too few flights: {flights:g}, and {FEWEST_FLIGHTS} are needed")
    if not np.nansum(counts):
        return SeasonEstimate(production=0.0, flag="no pups were seen")
    try:
        return _estimate(Deviance(days, counts, constants), days, np.nansum(counts, axis=1))
    except (ArithmeticError, ValueError, RuntimeError):
        return SeasonEstimate(flag="the fit did not converge, so there is no estimate; check its dates and counts")


def _profiled(likelihood: Deviance, days: np.ndarray) -> tuple[np.ndarray, float, float]:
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


def _estimate(likelihood: Deviance, days: np.ndarray, totals: np.ndarray) -> SeasonEstimate:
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
        return SeasonEstimate(flag=f"{cause}, so production is not bounded")
    if not flag and np.isclose(best[2], likelihood.bounds[2]).any():
        flag = f"the birth SD is at its limit of {np.exp(log_sd):.0f} days"
    cv = np.log(upper / lower) / (2 * special.ndtri(0.975))
    flag = _joined(flag, astray)
    return SeasonEstimate(np.exp(log_production), cv, lower, upper, mean, np.exp(log_sd), shape, scale, flag)


def _limit(likelihood: Deviance, best: np.ndarray, least: float, cut_off: float, side: int) -> float:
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
