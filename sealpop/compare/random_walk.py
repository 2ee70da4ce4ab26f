"""The forecast to beat: a random walk with drift, fitted to one series of counts."""

import numpy as np

from sealpop.results.posterior import INTERVAL

# Two steps give a drift and a variance.
FEWEST_COUNTS = 3


def walk_forecast(years: np.ndarray, values: np.ndarray, year: int, value: float, counts: bool) -> dict[str, float]:
    """The 95% interval for `year`, and the log score of its `value`; NaN if the series is too short.

    The prediction is Student's, as flat priors on the drift and the log variance give. With `counts` the walk is in
    the logarithm of a number whose whole part is the count, so that zeros have a place, and the score is a log
    probability.
    """
    from scipy import stats

    if len(values) < FEWEST_COUNTS:
        return dict.fromkeys(("lower", "upper", "log_score"), np.nan)
    level, gaps, ahead = np.log(values + 0.5) if counts else values, np.diff(years), year - years[-1]
    drift = (level[-1] - level[0]) / gaps.sum()
    variance = (np.square(np.diff(level) - drift * gaps) / gaps).sum() / (len(gaps) - 1)
    # Equal counts show only that the steps were smaller than rounding.
    variance = max(variance, 1 / (12 * (values[-1] + 0.5) ** 2) if counts else 1e-24)
    spread = np.sqrt(variance * (ahead + ahead**2 / gaps.sum()))
    predicted = stats.t(len(gaps) - 1, level[-1] + drift * ahead, spread)
    lower, upper = predicted.ppf(INTERVAL)
    if not counts:
        return {"lower": lower, "upper": upper, "log_score": predicted.logpdf(value)}
    with np.errstate(all="ignore"):
        ends = np.log([value, value + 1])
        chance = np.diff(predicted.cdf(ends)) if ends[0] < predicted.median() else -np.diff(predicted.sf(ends))
        return {"lower": np.floor(np.exp(lower)), "upper": np.floor(np.exp(upper)), "log_score": np.log(chance.item())}
