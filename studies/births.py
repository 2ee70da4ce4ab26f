"""Prints the tables of docs/births.md: `uv run python studies/births.py [DAILY_BIRTHS.csv]`.

The optional file has observed births, with a row for each day, a column for each season, and no headings.
"""

import sys
from functools import partial

import numpy as np
from scipy import stats
from tables import markdown

from sealpop.field.births.counts import Constants, simulate_flights
from sealpop.field.births.estimate import estimate
from sealpop.runs import Runner

SEASONS = 400
CURVE = stats.lognorm(0.3, loc=2, scale=30)
FLIGHTS = {3: [28, 44, 60], 4: [22, 36, 50, 64], 5: [20, 32, 44, 56, 68]}
PLANS = ((50, 5), (500, 3), (500, 4), (500, 5), (5000, 5))


def lognormal_season(pups: int, flights: int, index: int) -> list[float]:
    rng = np.random.default_rng([pups, flights, index])
    return judged(CURVE.rvs(pups, rng), np.array(FLIGHTS[flights], dtype=float), rng)


def observed_season(daily: np.ndarray, flights: int, index: int) -> list[float]:
    """The flights keep their usual places about the mean birth day of all seasons."""
    rng, day = np.random.default_rng([flights, index]), np.arange(len(daily))
    births = np.repeat(day, daily[:, index % daily.shape[1]])
    days = np.rint(FLIGHTS[flights] - CURVE.mean() + np.average(day, weights=daily.sum(axis=1)))
    return judged(births + rng.random(len(births)), days, rng)


def judged(births: np.ndarray, days: np.ndarray, rng: np.random.Generator) -> list[float]:
    found, truth = estimate(days, simulate_flights(births, days, Constants(), rng), Constants()), len(births)
    return [100 * (found.production / truth - 1), 100 * (found.lower < truth < found.upper), found.cv]


def row(runner: Runner, task) -> dict[str, str]:
    results = np.array([result for _, result in sorted(runner.pool.map(task, range(SEASONS)))])
    error, covered, cv = results[np.isfinite(results[:, 0])].T
    return {
        "Estimated": f"{len(error) / SEASONS:.0%}",
        "Mean error, %": f"{error.mean():+.1f} ± {stats.sem(error):.1f}",
        "SD of the error, %": f"{error.std():.1f}",
        "Median CV, %": f"{100 * np.median(cv):.1f}",
        "Coverage, %": f"{covered.mean():.1f} ± {stats.sem(covered):.1f}",
    }


if __name__ == "__main__":
    with Runner() as runner:
        print(markdown([{"Pups": n, "Flights": k} | row(runner, partial(lognormal_season, n, k)) for n, k in PLANS]))
        if len(sys.argv) > 1:
            daily = np.loadtxt(sys.argv[1], delimiter=",", dtype=int, encoding="utf-8-sig")
            daily = daily[:, daily.any(axis=0)]
            print(f"\n{daily.shape[1]} seasons of {daily.sum(axis=0).min()} to {daily.sum(axis=0).max()} births\n")
            print(markdown([{"Flights": k} | row(runner, partial(observed_season, daily, k)) for k in (4, 5)]))
