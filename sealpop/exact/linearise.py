"""The model as a linear-Gaussian one near a path, found by differencing the model's own code.

stateₜ ≈ mean + by_state·(stateₜ₋₁ − pointₜ₋₁) + by_noise·zₜ
"""

from dataclasses import dataclass

import numpy as np

from sealpop.exact.lanes import Layout, cholesky, identity, log_determinant, product, solve
from sealpop.exact.space import Space
from sealpop.models.arrays import LOG_ROOT_2PI, State, stack
from sealpop.models.draws import Draws, Expected, Relaxed

STEP = 1e-4
SMALLEST_COUNT = 0.01


@dataclass(frozen=True, eq=False)
class Year:
    """`point` is the state about which the next year, and this year's counts, are linearised."""

    mean: np.ndarray
    by_state: np.ndarray
    by_noise: np.ndarray
    point: np.ndarray


class Batch:
    """A model at many points of a `Space`, with states and noise laid out in lanes."""

    def __init__(self, space: Space, points: np.ndarray) -> None:
        self.model, self.starts = space.model, list(space.starts)
        self.theta, self.start_noise = space.split(points)
        self.params, self.layout = self.model.params(self.theta), Layout.of(self.model, points.shape[1])
        self.years = range(len(self.model.counts.years))

    def step(self, t: int, before: np.ndarray | None, draw: Draws, copies: int = 1) -> np.ndarray:
        """Year t's state. Columns are copies: particles, or points being differenced."""
        if before is None:
            if self.starts and isinstance(draw, Relaxed):
                # The mixture has chosen these, so the guide's noise for them is ignored.
                first = draw.noise[0] + np.zeros(self.layout.draws)
                first[:, self.starts] = self.start_noise
                draw.noise = [first, *draw.noise[1:]]
            return self.layout.from_model(self.model.first_state(self.params, draw), copies)
        state = self.model.next_state(list(self.layout.to_model(before)), self.params, draw, t)
        return self.layout.from_model(state, copies)

    def tracked(self, x: np.ndarray) -> State:
        return self.model.track(list(self.layout.to_model(x)))

    def counted(self, x: np.ndarray) -> np.ndarray:
        return self.layout.to_model(x[: self.layout.width])[0]

    def feasible(self, x: np.ndarray) -> np.ndarray:
        return np.maximum(x, SMALLEST_COUNT) if self.model.whole_numbers else x

    def noise_rows(self, t: int) -> int:
        return self.model.sizes[2 if t else 1] * self.layout.width

    def slopes(self, t: int, before: np.ndarray | None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The mean, and its derivatives by the state before and by the noise."""
        size, narrow = self.noise_rows(t), Layout.of(self.model, 1)
        units = narrow.to_model(np.broadcast_to(identity(size), (size, size, narrow.lanes)))
        pushed = self.step(t, before, Relaxed(units), size)
        if before is None:
            mean = self.step(t, None, Relaxed(0 * units[:, :1]))
            return mean, np.empty(0), pushed - mean
        steps = STEP * (np.abs(before[:, 0]) + 1)
        points = np.repeat(before, len(before) + 1, axis=1)
        np.einsum("iil->il", points[:, 1:])[...] += steps
        moved = self.step(t, points, Expected(), len(before) + 1)
        mean = moved[:, :1].copy()
        return mean, (moved[:, 1:] - mean) * (1 / steps), pushed - mean

    def counts(self, t: int, near: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Year t's counts, their variance at the state `near`, and 1 or 0 for whether each is used."""
        model = self.model
        used = model.in_likelihood[t][:, None]
        sd = model.observation.sd(self.counted(near), self.params, model.errors(t))
        # Whole animals blur even a perfect count, as seen from the noise.
        variance = sd**2 / (model.power or 1) + model.whole_numbers / 12
        parts = [np.where(used, model.counts.values[t][:, None], 0), np.where(used, variance, 1), used]
        count, variance, use = np.split(self.layout.from_model(parts), 3)
        return count, variance, use


def extended_kalman(batch: Batch) -> tuple[np.ndarray, list[Year]]:
    """An approximate log likelihood for each draw, and each year linearised about the filtered state."""
    model, layout, width = batch.model, batch.layout, batch.layout.width
    years: list[Year] = []
    total, covariance = np.zeros(layout.lanes), np.empty(0)
    for t in batch.years:
        mean, by_state, by_noise = batch.slopes(t, years[-1].point if t else None)
        carried = product(product(by_state, covariance), by_state, flip_b=True) if t else 0.0
        covariance, point = product(by_noise, by_noise, flip_b=True) + carried, mean
        if model.in_likelihood[t].any():
            count, variance, used = batch.counts(t, mean)
            with_state = covariance[:width] * used
            root = cholesky(with_state[:, :width] * used.swapaxes(0, 1) + identity(width) * variance)
            surprise, gain = solve(root, (count - mean[:width]) * used), solve(root, with_state)
            point = batch.feasible(mean + product(gain, surprise, flip_a=True))
            covariance -= product(gain, gain, flip_a=True)
            # A powered normal density is a wider one, times a constant that depends on its SD.
            constant = (1 - model.power) / 2 * np.log(variance) - model.power * LOG_ROOT_2PI * used
            total += (constant - surprise**2 / 2).sum(axis=(0, 1)) - log_determinant(root)
        years.append(Year(mean, by_state, by_noise, point))
    path = np.stack([stack(batch.tracked(year.point))[:, 0] for year in years])
    log_likelihood = layout.per_draw(total) + model.log_survey(path, batch.params)
    return np.where(log_likelihood < np.inf, log_likelihood, -np.inf), years
