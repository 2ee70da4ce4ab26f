"""Posterior predictive checks: do the counts stray from the fit in a way that its own errors would not?

Each check scores the standardised residuals of the real counts, and of counts replicated from the
same draw. Its p-value is the share of draws in which the replicate scores at least as high. If the
data come from the model, that is under α with probability at most 2α (Meng 1994). A check scores
many places and takes the worst, in the replicates too, so the bound allows for having looked.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from sealpop.models import Model
from sealpop.results.checks import batchable
from sealpop.results.posterior import Posterior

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
        return f" of {self.regions[r]}" * (len(self.regions) > 1)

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
        if not (found := list(patterns(real))):
            continue
        scores = np.stack([score for *_, score in found])
        beyond = np.max([score for *_, score in patterns(replicated)], axis=0) >= scores.max(axis=0)
        spread = np.std([batch.mean() for batch in np.array_split(beyond, BATCHES)], ddof=1) / np.sqrt(BATCHES)
        year, where, _ = found[scores.mean(axis=1).argmax()]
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
