"""A search for sudden and lasting steps in a series of counts, such as a change of method makes.

A spline bends to absorb one, above all near its end. So each year is tried as a regression discontinuity: the log
counts have a straight line on either side, and the gap between the two is judged against the scatter about them.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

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
    late, found = years > recent, list[Step]()
    thresholds = false_alarms / 2 / np.where(late, late[: 1 - FEWEST].sum(), (~late)[FEWEST:].sum()).clip(1)
    while True:
        method = np.searchsorted(sorted([*known, *(step.year for step in found)]), years, "right")
        tried = [(p / thresholds[at], step) for at, p, step in _candidates(years, counts, method)]
        if not tried or min(tried)[0] > 1:
            return sorted(found)
        found.append(min(tried)[1])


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
