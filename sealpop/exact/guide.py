"""A proposal for each year's noise that steers a path towards all the counts still to come.

Working backwards through the linearised model, the log likelihood of the later counts is quadratic
in the state: slope·d − ½·d·curvature·d, where d is the distance from the year's point. Multiplied by
the noise's N(0, I) prior, that makes the noise normal, with a mean that corrects for wherever the
path has drifted.
"""

from dataclasses import dataclass

import numpy as np

from sealpop.exact.lanes import cholesky, identity, product, solve
from sealpop.exact.linearise import STEP, Batch, Year
from sealpop.models.draws import Relaxed


@dataclass(frozen=True, eq=False)
class Steering:
    """For a path whose expected state this year is `target` + e:

    its noise is root⁻ᵀ·(pull − feedback·e + N(0, I)), and the log likelihood of this year's counts
    and the later ones is about slope·e − ½·e·curvature·e, plus a constant.
    """

    target: np.ndarray
    root: np.ndarray
    pull: np.ndarray
    feedback: np.ndarray
    slope: np.ndarray
    curvature: np.ndarray

    def shift(self, expected: np.ndarray) -> np.ndarray:
        return self.pull - product(self.feedback, expected - self.target)

    def promise(self, expected: np.ndarray) -> np.ndarray:
        off = expected - self.target
        return np.nan_to_num((off * (self.slope - product(self.curvature, off) / 2)).sum(axis=0))


def steer(batch: Batch, years: list[Year]) -> list[Steering]:
    """The backward pass."""
    size, width = len(years[0].mean), batch.layout.width
    slope, curvature = np.zeros_like(years[0].mean), np.zeros((size, size, batch.layout.lanes))
    plan = []
    for t in reversed(batch.years):
        year = years[t]
        score, information = _count_terms(batch, t, year.point)
        slope[:width] += score
        curvature[:width, :width] += identity(width) * information

        coupling = product(year.by_noise, curvature, flip_a=True)
        root = cholesky(product(coupling, year.by_noise) + identity(len(coupling)))
        feedback, pull = solve(root, coupling), solve(root, product(year.by_noise, slope, flip_a=True))
        slope, curvature = slope - product(feedback, pull, flip_a=True), curvature - product(feedback, feedback, True)
        plan.append(Steering(year.point, root, pull, feedback, slope, curvature))
        if t:
            slope = product(year.by_state, slope - product(curvature, year.mean - year.point), flip_a=True)
            curvature = product(year.by_state, product(curvature, year.by_state), flip_a=True)
    return plan[::-1]


def relinearise(batch: Batch, first: Year, plan: list[Steering]) -> list[Year]:
    """The model linearised again, about the path that the plan thinks most likely."""
    layout = batch.layout
    noise = solve(plan[0].root, plan[0].shift(first.mean), flip=True).clip(-4, 4)
    # The first year's noise is wide, so unlike the rest it is linearised where it is headed.
    points = np.concatenate([noise, noise + STEP * identity(len(noise))], axis=1)
    moved = batch.step(0, None, Relaxed(layout.to_model(points)), len(noise) + 1)
    point, by_noise = moved[:, :1].copy(), (moved[:, 1:] - moved[:, :1]) / STEP
    years = [Year(point - product(by_noise, noise), np.empty(0), by_noise, point)]
    for t in batch.years[1:]:
        mean, by_state, by_noise = batch.slopes(t, years[-1].point)
        noise = solve(plan[t].root, plan[t].shift(mean), flip=True).clip(-4, 4)
        years.append(Year(mean, by_state, by_noise, batch.feasible(mean + product(by_noise, noise))))
    return years


def _count_terms(batch: Batch, t: int, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Slope and expected curvature of year t's log likelihood, which need not be normal in the state."""
    count, variance, used = batch.counts(t, point)
    counted, sd = point[: batch.layout.width], np.sqrt(variance)
    either_side = batch.counted(counted + 0.01 * sd * np.array([-1, 1])[:, None])
    sides = batch.layout.from_model([batch.model.log_likelihood(t, either_side, batch.params)], 2)
    # Far from the count the slope overshoots, so it may not point much beyond it.
    reach = (2 * np.abs(count - counted) + sd) / variance
    return np.nan_to_num(np.diff(sides, axis=1) / (0.02 * sd)).clip(-reach, reach) * used, used / variance
