"""Regenerates the tables of docs/measurements.md. Those of real data need the folder `shared` beside the checkout."""

from functools import partial

import numpy as np
import pandas as pd
from scipy import stats
from tables import ROOT, markdown, publish

import sealpop
from sealpop.field.births import Constants, estimate, simulate_flights
from sealpop.runs import Runner

DATA = ROOT.parent / "shared" / "data"
SEASONS = 400
CURVE = stats.lognorm(0.3, loc=2, scale=30)
FLIGHTS = {3: [28, 44, 60], 4: [22, 36, 50, 64], 5: [20, 32, 44, 56, 68]}
# Pups, flights, and whether the flights share their moult classification.
PLANS = (
    (50, 5, True),
    (500, 3, True),
    (500, 4, True),
    (500, 5, True),
    (5000, 4, True),
    (5000, 5, True),
    (5000, 5, False),
)


def lognormal_season(pups: int, flights: int, shared: bool, index: int) -> list[float]:
    rng = np.random.default_rng([pups, flights, index])
    return judged(CURVE.rvs(pups, rng), np.array(FLIGHTS[flights], dtype=float), rng, shared)


def observed_season(daily: np.ndarray, flights: int, index: int) -> list[float]:
    """The flights keep their usual places about the mean birth day of all seasons."""
    rng, day = np.random.default_rng([flights, index]), np.arange(len(daily))
    births = np.repeat(day, daily[:, index % daily.shape[1]])
    days = np.rint(FLIGHTS[flights] - CURVE.mean() + np.average(day, weights=daily.sum(axis=1)))
    return judged(births + rng.random(len(births)), days, rng)


def judged(births: np.ndarray, days: np.ndarray, rng: np.random.Generator, shared: bool = True) -> list[float]:
    found, truth = estimate(days, simulate_flights(births, days, Constants(), rng, shared), Constants()), len(births)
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


def beside_the_original() -> list[dict[str, str]]:
    theirs = pd.read_csv(DATA / "aerial-production-2018.csv", index_col="Colony")
    ours = sealpop.births(DATA / "aerial-counts-2018.csv", detection=1, moult_classification=0.9).table
    columns = {
        "Production, ours / theirs": ("production", "PROD", ",.0f"),
        "CV": ("cv", "CV", ".3f"),
        "Mean birth day": ("birth_mean", "BirthMu", ".1f"),
        "Birth SD": ("birth_sd", "Birthsd", ".1f"),
    }
    return [
        {"Colony": colony}
        | {name: f"{own[a]:{form}} / {theirs[b][colony]:{form}}" for name, (a, b, form) in columns.items()}
        for colony, own in ours.set_index("colony").iterrows()
    ]


if __name__ == "__main__":
    with Runner() as runner:
        rows = [
            {"Pups": n, "Flights": k, "Classification": "shared" if shared else "by flight"}
            | row(runner, partial(lognormal_season, n, k, shared))
            for n, k, shared in PLANS
        ]
        publish("lognormal", markdown(rows))
        if DATA.is_dir():
            publish("original", markdown(beside_the_original()))
            daily = np.loadtxt(DATA / "fur-seal-daily-births.csv", delimiter=",", dtype=int, encoding="utf-8-sig")
            seasons = partial(observed_season, daily[:, daily.any(axis=0)])
            publish("observed", markdown([{"Flights": k} | row(runner, partial(seasons, k)) for k in (4, 5)]))
