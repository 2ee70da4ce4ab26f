"""Catch options: their names, and what each does to a population at the end and on the way."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import numpy as np
import pandas as pd

from sealpop.data.grids import Source
from sealpop.results import Posterior
from sealpop.results.posterior import INTERVAL, weighted_quantiles

# A draw falls short if over the years this share of the removals asked for was not there to take.
SHORT = 0.001

# A yearly number of all ages, or a harvest table.
type Catch = float | Source
type CatchOptions = Catch | Sequence[Catch] | Mapping[str, Catch]


def named_options(removals: CatchOptions | None) -> dict[str, Catch]:
    if removals is None:
        return {}
    if isinstance(removals, Mapping):
        return dict(removals)
    options: dict[str, Catch] = {}
    for place, catch in enumerate(removals if isinstance(removals, list) else [removals], 1):
        if isinstance(catch, str | Path):
            name = Path(catch).stem
        elif isinstance(catch, int | float):
            name = f"{catch:,.10g} a year"
        else:
            name = f"option {place}"
        options[distinct(name, options)] = catch
    return options


def distinct(name: str, taken: Collection[str]) -> str:
    numbered = (f"{name} ({number})" for number in range(2, len(taken) + 2))
    return next(candidate for candidate in (name, *numbered) if candidate not in taken)


def quantile(posterior: Posterior, values: np.ndarray, share: float) -> tuple[float, float]:
    """With its Monte Carlo error: that of the share below it, read back through the quantile function."""
    weights = posterior.weights.normalised
    value = weighted_quantiles(values, weights, share)
    reach = np.nan_to_num(posterior.mcse(1.0 * (values <= value)), nan=share)
    return float(value), float(np.ptp(weighted_quantiles(values, weights, [share - reach, share + reach])) / 2)


@dataclass(frozen=True, eq=False)
class Scenario:
    """`row` is its line in scenarios.csv, and `path` has each year's median and 95% interval.

    Sizes are medians, since the mean of a population that nearly always dies out is that of the few draws that live.
    """

    row: dict[str, float]
    path: pd.DataFrame
    name: str = ""

    @classmethod
    def of(cls, posterior: Posterior, quantity: str, start: int, can_die_out: bool, below: float | None) -> Self:
        """`start` is the last fitted year."""
        years = [year for year in posterior.years if year >= start]
        sizes = np.array([posterior[f"{quantity}_{year}"] for year in years])
        limits = [weighted_quantiles(size, posterior.weights.normalised, [0.5, *INTERVAL]) for size in sizes]
        path = pd.DataFrame(limits, columns=["median", "lower", "upper"])
        row = path.iloc[-1].to_dict() | {"mcse": quantile(posterior, sizes[-1], 0.5)[1]}
        events = {"of_decline": sizes[-1] < sizes[0]}
        events |= {"below": sizes[1:].min(axis=0) < below} if below is not None else {}
        events |= {"of_extinction": sizes[-1] == 0} if can_die_out else {}
        for name, happens in events.items():
            row[f"probability_{name}"], row[f"probability_{name}_mcse"] = posterior.chance(happens)
        return cls(row, path.assign(year=years))

    def with_removals(self, name: str, posterior: Posterior, asked: float, taken: np.ndarray) -> Self:
        """`asked` and `taken` are yearly means, and `taken` has one for each draw."""
        short = taken < (1 - SHORT) * asked
        removals = {"removals": asked, "taken": posterior.mean(taken)}
        removals["taken_mcse"] = posterior.mcse(taken) if short.any() else 0.0
        risk = dict(
            zip(("probability_of_shortfall", "probability_of_shortfall_mcse"), posterior.chance(short), strict=True)
        )
        return replace(self, row=removals | self.row | risk, name=name)
