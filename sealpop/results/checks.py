"""Checks of a fit: against its prior, its own runs and its data, and the warnings that follow."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from sealpop.models import Model
from sealpop.models.model import Table
from sealpop.results.posterior import Posterior, weighted_quantiles
from sealpop.results.wording import named, rounded

# Smooth densities of weighted draws, and how much two of them overlap.

type Weighted = tuple[np.ndarray, np.ndarray]  # values, normalised weights


SPAN_TAIL = 0.0005


def span(*samples: Weighted, tail: float = SPAN_TAIL) -> tuple[float, float]:
    """A range that holds nearly all of every sample."""
    ends = np.array([weighted_quantiles(*sample, (tail, 1 - tail)) for sample in samples])
    return _widened(float(ends.min()), float(ends.max()))


def _widened(low: float, high: float) -> tuple[float, float]:
    return (low, high) if high > low else (low - 0.5, high + 0.5)


def density(sample: Weighted, limits: tuple[float, float], bins: int = 512) -> tuple[np.ndarray, np.ndarray]:
    """A kernel estimate on a grid, with Silverman's bandwidth for the weights' ESS."""
    values, weights = sample
    (low, high), within = limits, values.clip(*limits)
    step = (high - low) / bins
    mass = np.bincount(((within - low) / step).astype(int).clip(max=bins - 1), weights * (within == values), bins)
    sd = np.sqrt((np.square(within - (within * weights).sum()) * weights).sum())
    bandwidth = 0.9 * sd * np.square(weights).sum() ** 0.2
    width = np.clip(np.nan_to_num(bandwidth / step), 0.5, bins / 4)
    reach = int(4 * width + 0.5)
    kernel = np.exp(-0.5 * np.square(np.arange(-reach, reach + 1) / width))
    smooth = np.convolve(np.pad(mass, reach, "symmetric"), kernel / kernel.sum(), "valid")
    return low + step * (np.arange(bins) + 0.5), smooth / step


def overlap(first: Weighted, second: Weighted, spans: Any = None) -> float:
    """The area under the lower of two densities: 1 if they are the same, 0 if disjoint. Their `spans` may be given."""
    # Only where both lie, since a grid over all of a vague prior would have the whole posterior in one bin.
    lows, highs = zip(*(_widened(*ends) for ends in spans or (span(first), span(second))), strict=True)
    limits = max(lows), min(highs)
    if limits[0] >= limits[1]:
        return 0.0
    (grid, one), (_, other) = density(first, limits), density(second, limits)
    return float(np.minimum(one, other).sum() * (grid[1] - grid[0]))


# The checks.

PRIOR_DRAWS = 40_000


@lru_cache(maxsize=1)
def prior_draws(model: Model) -> dict[str, Weighted]:
    """Equally weighted draws of the truncated prior, the same every time."""
    theta, weights = model.priors.sample(np.random.default_rng(0), PRIOR_DRAWS), np.full(PRIOR_DRAWS, 1 / PRIOR_DRAWS)
    return {label: (row, weights) for label, row in zip(model.priors.labels, theta, strict=True)}


def prior_overlaps(model: Model, posterior: Posterior) -> dict[str, float]:
    """Garrett and Zeger's measure of how little the data have moved each parameter."""
    weights = posterior.weights.normalised
    return {label: overlap(prior, (posterior[label], weights)) for label, prior in prior_draws(model).items()}


def batchable(posterior: Posterior, size: int) -> np.ndarray:
    """Indices of equally weighted draws, so ordered that consecutive batches of them are nearly independent."""
    picks = posterior.evenly(size)
    if posterior.design != "independent":
        return picks
    # An importance sampler's draws come sorted by the part of its proposal that made them. Copies stay together.
    return picks[np.argsort(np.random.default_rng(0).permutation(len(posterior.run))[picks])]


def split_half(posterior: Posterior, values: np.ndarray) -> float:
    """Half the gap between the means of the first and second halves of the runs, a rough second MCSE."""
    first = posterior.run < np.median(np.unique(posterior.run))
    if first.all() or not first.any():
        return np.nan
    means = [
        np.average(values[half], weights=np.exp(posterior.log_weight[half] - posterior.log_weight[half].max()))
        for half in (first, ~first)
    ]
    return float(abs(means[0] - means[1]) / 2)


def residuals(model: Model, posterior: Posterior) -> pd.DataFrame:
    """Each value against its posterior predictive distribution: a z-score, and the chance of a lower value."""
    params, rng, rows = model.params(posterior.theta), np.random.default_rng(0), []
    for table, signals in model.all_data(posterior.population, params):
        data = table.counts
        for t in np.flatnonzero(data.seen.any(axis=1)).tolist():
            replicated = table.sample_counts(t, signals[t], params, rng)
            for r in np.flatnonzero(data.seen[t]):
                value, draws = data.values[t, r], replicated[r]
                mean, sd, below = posterior.mean(draws), posterior.sd(draws) or np.nan, posterior.mean(draws < value)
                rows.append(
                    (data.shown[t], data.regions[r], value, mean, posterior.mcse(draws), (value - mean) / sd, below)
                )
    return pd.DataFrame(rows, columns=["year", "region", "count", "predicted", "mcse", "residual", "below"])


# Warnings that a fit, however well it has converged, is at odds with a prior or a survey.

# A prior is contradicted if this little of it lies beyond the posterior mean.
TAIL = 0.005


def conflicts(model: Model, posterior: Posterior) -> Iterator[str]:
    for label, (draws, _) in prior_draws(model).items():
        mean = posterior.mean(posterior[label])
        if not TAIL < (draws < mean).mean() < 1 - TAIL:
            low, high = np.quantile(draws, [TAIL, 1 - TAIL])
            yield (
                f"The data contradict the prior on {named(label, model)}: its posterior mean is {rounded(mean)}, and "
                f"99% of the prior lies between {rounded(low)} and {rounded(high)}. The estimates are a compromise; "
                "check both."
            )
    for stream in model.survey_streams if posterior.population else ():
        mean = posterior.mean(stream.signal(posterior.population, model.params(posterior.theta))[0])
        survey, draws = stream.survey, stream.observation.draws
        if not TAIL < (draws < mean).mean() < 1 - TAIL:
            yield (
                f"The counts and priors contradict the {survey.year} survey: the fit has {rounded(mean)}, and the "
                f"survey about {rounded(draws.mean())}."
            )


# Posterior predictive checks: do the counts stray from the fit in a way that its own errors would not?
#
# Each check scores the standardised residuals of the real counts, and of counts replicated from the
# same draw. Its p-value is the share of draws in which the replicate scores at least as high. If the
# data come from the model, that is under α with probability at most 2α (Meng 1994). A check scores
# many places and takes the worst, in the replicates too, so the bound allows for having looked.

# They add up to 0.05, so that together the checks raise a false alarm on at most one data set in ten.
# Runs and steps get the most, since they do the most harm to a forecast.
THRESHOLDS = {"steps": 0.01, "runs": 0.025, "shared": 0.005, "scatter": 0.005, "outliers": 0.005}
DRAWS = 4000
FEWEST_DRAWS = 500
MOST_RESIDUALS = 2_000_000
BATCHES = 10
# A step is a contrast between this many counted years on either side.
STEP_WINDOW = 4
SHORTEST_SERIES = 4
COLUMNS = ["check", "p_value", "mcse", "threshold", "false_alarm_rate", "passed", "year", "where"]


@dataclass(frozen=True, eq=False)
class Residuals:
    """`z` is (year, region, draw), and zero where the likelihood has no count."""

    z: np.ndarray
    used: np.ndarray
    years: np.ndarray
    regions: tuple[str, ...]

    def of(self, r: int) -> str:
        return f" of {self.regions[r]}" if len(self.regions) > 1 else ""

    def series(self) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
        """Each region's " of NAME", counted years and their residuals, if it has enough to show a pattern."""
        for r in range(len(self.regions)):
            if (used := self.used[:, r]).sum() >= SHORTEST_SERIES:
                yield self.of(r), self.years[used], self.z[used, r]


# A year, the pattern in words, and each draw's score for it.
type Patterns = Iterator[tuple[int, str, np.ndarray]]


def _runs(residuals: Residuals) -> Patterns:
    """Lag-one correlation, over its standard error."""
    scores = []
    for region, years, z in residuals.series():
        scores.append((z[1:] * z[:-1]).sum(axis=0) / (np.square(z).sum(axis=0) + 1e-12) * np.sqrt(len(z)))
        yield years[-1], f"the counts{region} stay above or below the fit for long stretches", scores[-1]
    if len(scores) > 1:
        together = sum(scores) / np.sqrt(len(scores))
        yield residuals.years[-1], "the counts stay above or below the fit for long stretches", together


def _steps(residuals: Residuals) -> Patterns:
    """The mean residual just after a year less that just before, in all regions together.

    A fit can absorb a step by bending and by inflating its errors. So a step also counts if it is sharp: large
    from one count to the next and in the next few too, against the usual change between counts.
    """
    counted = residuals.used.any(axis=1)
    sums, sizes = residuals.z[counted].sum(axis=1), residuals.used[counted].sum(axis=1)
    changes = [np.abs(np.diff(z, axis=0)) for *_, z in residuals.series()]
    # Scaled to be 1 for standard normal residuals.
    usual = np.concatenate(changes).mean(axis=0) * np.sqrt(np.pi) / 2 + 1e-12 if changes else np.inf

    def contrast(index: int, window: int) -> np.ndarray:
        before, after = slice(max(index - window, 0), index), slice(index, index + window)
        m, n = sizes[before].sum(), sizes[after].sum()
        return (sums[after].sum(axis=0) / n - sums[before].sum(axis=0) / m) / np.sqrt(1 / m + 1 / n)

    for index, year in list(enumerate(residuals.years[counted]))[2:-1]:
        broad, jump = contrast(index, STEP_WINDOW), contrast(index, 1)
        for sign, word in ((1, "up"), (-1, "down")):
            sharp = np.minimum(sign * broad, sign * jump) / usual
            yield year, f"the counts step {word} in {year}", np.maximum(sign * broad, sharp)


def _shared(residuals: Residuals) -> Patterns:
    """The correlation between regions' residuals of one year."""
    if (residuals.used.sum(axis=1) > 1).sum() >= SHORTEST_SERIES:
        together = np.square(residuals.z.sum(axis=1)).sum(axis=0) / (np.square(residuals.z).sum(axis=(0, 1)) + 1e-12)
        yield residuals.years[-1], "the regions' counts are high or low at the same times", together


def _scatter(residuals: Residuals) -> Patterns:
    """The signed root of the likelihood ratio for a variance other than 1, in each series and each half of it."""
    for region, years, z in residuals.series():
        middle = len(z) // 2
        halves = [slice(middle), slice(middle, None)] if middle >= SHORTEST_SERIES else []
        for part in (slice(None), *halves):
            variance, span = np.square(z[part]).mean(axis=0) + 1e-12, years[part]
            score = np.sign(variance - 1) * np.sqrt(len(span) * np.abs(variance - 1 - np.log(variance)))
            for sign, word in ((1, "more"), (-1, "less")):
                text = f"the counts{region} from {span[0]} to {span[-1]} scatter {word} than their errors imply"
                yield span[-1], text, sign * score


def _outliers(residuals: Residuals) -> Patterns:
    for t, r in np.argwhere(residuals.used):
        year = residuals.years[t]
        yield year, f"the count{residuals.of(r)} in {year} is far from the fit", np.abs(residuals.z[t, r])


CHECKS: dict[str, Callable[[Residuals], Patterns]] = {
    "steps": _steps,
    "runs": _runs,
    "shared": _shared,
    "scatter": _scatter,
    "outliers": _outliers,
}


def predictive_checks(model: Model, posterior: Posterior) -> pd.DataFrame:
    """The table in checks.csv. A check that the counts are too few for has no row."""
    return checks_of(*_residuals(model, posterior)) if model.power == 1 else pd.DataFrame(columns=COLUMNS)


def checks_of(real: Residuals, replicated: Residuals) -> pd.DataFrame:
    rows = []
    for name, patterns in CHECKS.items():
        if not (checked := list(patterns(real))):
            continue
        scores = np.stack([score for *_, score in checked])
        beyond = np.max([score for *_, score in patterns(replicated)], axis=0) >= scores.max(axis=0)
        spread = np.std([batch.mean() for batch in np.array_split(beyond, BATCHES)], ddof=1) / np.sqrt(BATCHES)
        year, where, _ = checked[scores.mean(axis=1).argmax()]
        p, least = beyond.mean(), THRESHOLDS[name]
        rows.append((name, p, max(spread, 1 / len(beyond)), least, 2 * least, p >= least, year, where))
    return pd.DataFrame(rows, columns=COLUMNS)


def _residuals(model: Model, posterior: Posterior) -> tuple[Residuals, Residuals]:
    observed, every = model.observed, slice(None)
    counts, used = observed.counts, observed.in_likelihood
    picks = batchable(posterior, int(np.clip(MOST_RESIDUALS // used.size, FEWEST_DRAWS, DRAWS)))
    params = model.params(posterior.theta[:, picks])
    counted = observed.signals(posterior.take(picks).population)
    with np.errstate(all="ignore"):
        mean, sd = observed.count_moments(every, counted, params)
        both = counts.values[..., None], observed.sample_counts(every, counted, params, np.random.default_rng(0))
        real, replicated = (np.where(used[..., None] & (sd > 0), (y - mean) / sd, 0.0) for y in both)
    times = np.array(counts.shown, dtype=object)
    return Residuals(real, used, times, counts.regions), Residuals(replicated, used, times, counts.regions)


# The powers are 1/(1 + STEP) and 1 + STEP, and the threshold is that of Kallioinen et al. (2024), as in ArviZ.
STEP = 0.01
THRESHOLD = 0.05
QUARTERS = 4
NOISE_ERRORS = 4
# The priors lead where they account for this share of a posterior's variance, and pull from half of that.
MOSTLY = 0.5
READINGS = {
    (False, False): "insensitive",
    (False, True): "led by the data",
    (True, False): "led by the prior",
    (True, True): "prior and data both pull",
}


def log_likelihoods(model: Model, posterior: Posterior) -> list[np.ndarray]:
    """Of the counts and then of each survey, for each draw, given its path."""
    params, zero = model.params(posterior.theta), np.zeros(len(posterior.run))

    def summed(table: Table, signals: np.ndarray) -> np.ndarray:
        rows = np.flatnonzero(table.in_likelihood.any(axis=1)).tolist()
        return sum((table.log_likelihood(t, signals[t], params).sum(axis=0) for t in rows), zero)

    return [summed(*one) for one in model.all_data(posterior.population, params)]


def power_scaling(model: Model, posterior: Posterior, labels: list[str]) -> pd.DataFrame:
    """How far each posterior moves when the prior, or the likelihood, is raised to a power near 1.

    That misses a prior that sets the answer by its range or its centre. A power leaves a flat prior as it was, and
    only narrows a symmetric one; and the pulls of several priors can cancel. `prior_shifts` sees all of these.
    """
    # Paths may be long, so each is taken once, however many copies of it are drawn.
    distinct, copies = np.unique(batchable(posterior, DRAWS), return_inverse=True)
    drawn = posterior.take(distinct)
    values = np.stack([drawn[label][copies] for label in labels])
    parts = {"prior": model.priors.log_density(drawn.theta), "likelihood": sum(log_likelihoods(model, drawn))}
    log_densities = np.nan_to_num(np.stack(list(parts.values())), neginf=-1e3)[:, copies]
    batches = (np.arange(DRAWS), *np.array_split(np.arange(DRAWS), QUARTERS))
    by_batch = np.stack([sensitivities(values[:, batch], log_densities[:, batch]) for batch in batches], axis=1)
    table = pd.DataFrame({"quantity": labels})
    for name, (whole, *each) in zip(parts, by_batch, strict=True):
        table[name], table[f"{name}_mcse"] = whole, np.std(each, axis=0, ddof=1) / np.sqrt(QUARTERS)
    by_batch, errors = table[list(parts)].to_numpy(), table[[f"{name}_mcse" for name in parts]].to_numpy()
    # A distance is never negative, so noise alone makes one of a few times its error.
    noisy = ((by_batch >= THRESHOLD) & (by_batch < NOISE_ERRORS * errors)).any(axis=1)
    scores = _normal_scores(model, drawn.theta[:, copies])
    shifts = np.stack([prior_shifts(values[:, batch], scores[:, batch]) for batch in batches])
    share, *each = np.square(shifts).sum(axis=-1)
    prior, data = (by_batch >= THRESHOLD).T
    readings = [READINGS[pair] for pair in zip(prior | (share >= MOSTLY / 2), data, strict=True)]
    with np.errstate(over="ignore"):  # A collapsed filter's batch may be copies of one draw.
        share_error = np.std(each, axis=0, ddof=1) / np.sqrt(QUARTERS)
    noisy &= share - NOISE_ERRORS * share_error < MOSTLY
    return table.assign(
        reading=np.select([noisy, share >= MOSTLY], ["too few draws to tell", READINGS[True, False]], readings),
        prior_share=share.clip(max=1),
        prior_share_mcse=share_error,
        strongest_prior=np.array(model.priors.labels)[np.abs(shifts[0]).argmax(axis=-1)],
    )


def prior_shifts(values: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """(quantity, parameter): how many SDs a posterior mean moves for each SD that one prior is shifted.

    Shifting a standard normal prior by δ weighs each draw by exp(δ·score), which moves a mean by δ times its
    covariance with the score. In a normal linear model, the squares of these moves sum to the share of the
    posterior variance that comes from the priors, and the rest comes from the data.
    """
    centred = values - values.mean(axis=1, keepdims=True)
    return centred @ scores.T / values.shape[1] / centred.std(axis=1, keepdims=True).clip(1e-100)


def _normal_scores(model: Model, theta: np.ndarray) -> np.ndarray:
    """The parameters on scales where the priors are standard normal and uncorrelated, whatever their bounds."""
    prior = np.stack([draws for draws, _ in prior_draws(model).values()])
    levels = ndtri((np.arange(prior.shape[1]) + 0.5) / prior.shape[1])
    ordered = np.sort(prior, axis=1)

    def scores(rows: np.ndarray) -> np.ndarray:
        return np.stack([np.interp(row, knots, levels) for row, knots in zip(rows, ordered, strict=True)])

    # A condition on the parameters makes their priors depend on one another.
    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(scores(prior[:, :DRAWS]))))
    return axes / np.sqrt(variances) @ axes.T @ scores(theta)


def sensitivities(values: np.ndarray, log_densities: np.ndarray) -> np.ndarray:
    """(density, quantity): the cumulative Jensen-Shannon distance that a power moves the draws, per doubling of it.

    It is ArviZ's `power_scale_sense`, and tested to be, for all quantities at once.
    """
    order = np.argsort(values, axis=1)
    gaps = np.diff(np.take_along_axis(values, order, axis=1), axis=1)
    centred = log_densities - np.median(log_densities, axis=1, keepdims=True)
    even, total = np.arange(1, values.shape[1]) / values.shape[1], 0.0
    for power in (1 / (1 + STEP), 1 + STEP):
        weights = np.exp(((power - 1) * centred).clip(-50, 50))
        moved = np.cumsum((weights / weights.sum(axis=1, keepdims=True))[:, order], axis=-1)[..., :-1]
        moved = moved.clip(1e-15, 1 - 1e-15)
        total = total + np.maximum(_distance(even, moved, gaps), _distance(1 - even, 1 - moved, gaps))
    return total / (2 * np.log2(1 + STEP))


def _distance(p: np.ndarray, q: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    """Between two distribution functions that step at the same places, `gaps` apart."""
    both = p + q
    divergence = (gaps * (p * np.log2(p) + q * np.log2(q) - both * np.log2(both / 2))).sum(axis=-1)
    with np.errstate(invalid="ignore"):
        return np.sqrt(divergence.clip(0) / (gaps * both).sum(axis=-1))
