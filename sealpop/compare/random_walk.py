"""The forecast to beat: a random walk with drift, fitted to one series."""

import numpy as np

from sealpop.results.posterior import INTERVAL

# Two steps give a drift and a variance.
FEWEST_COUNTS = 3
# Steps that vary by less than this share of the series' size differ only by the rounding of floats.
ROUNDING = 1e-12


def walk_forecast(years: np.ndarray, values: np.ndarray, year: int, value: float, support: str) -> dict[str, float]:
    """The 95% interval for `year`, and the log score of its `value`; NaN if the series gives no variance.

    The prediction is Student's, as flat priors on the drift and the log variance give. "real" values walk as they
    are, "positive" ones in their logarithm, and a "share" is cut to 0..1, where either end may be observed. For
    "whole" values the walk is in the logarithm of a number whose whole part is the count, so that zeros have a place,
    and the score is a log probability.
    """
    from scipy import stats

    no_forecast = dict.fromkeys(("lower", "upper", "log_score"), np.nan)
    if len(values) < FEWEST_COUNTS:
        return no_forecast
    level, gaps, ahead = values, np.diff(years), year - years[-1]
    if support == "whole":
        # A normal error can take a simulated count below zero.
        level, value = np.log(values.clip(0) + 0.5), max(value, 0)
    elif support == "positive":
        level = np.log(values)
    drift = (level[-1] - level[0]) / gaps.sum()
    variance = (np.square(np.diff(level) - drift * gaps) / gaps).sum() / (len(gaps) - 1)
    if support == "whole":
        # Equal counts show only that the steps were smaller than rounding.
        variance = max(variance, np.exp(-2 * level[-1]) / 12)
    elif np.sqrt(variance * gaps.mean()) <= ROUNDING * np.abs(level).max():
        return no_forecast
    spread = np.sqrt(variance * (ahead + ahead**2 / gaps.sum()))
    predicted = stats.t(len(gaps) - 1, level[-1] + drift * ahead, spread)
    interval = predicted.ppf(INTERVAL)
    with np.errstate(all="ignore"):
        if support == "whole":
            ends = np.log([value, value + 1])
            chance = np.diff(predicted.cdf(ends)) if ends[0] < predicted.median() else -np.diff(predicted.sf(ends))
            interval, score = np.floor(np.exp(interval)), np.log(chance.item())
        elif support == "positive":
            interval, score = np.exp(interval), predicted.logpdf(np.log(value)) - np.log(value)
        elif support == "share":
            below, inside = predicted.cdf(0), predicted.cdf(1) - predicted.cdf(0)
            interval = predicted.ppf(below + inside * np.array(INTERVAL))
            score = predicted.logpdf(value) - np.log(inside)
        else:
            score = predicted.logpdf(value)
    return {"lower": interval[0], "upper": interval[1], "log_score": score}
