"""Takes the skew out of each coordinate, with Yeo and Johnson's power transform, so that t components fit it."""

from dataclasses import dataclass

import numpy as np

# Between 0 and 2, the transform maps the whole line onto itself.
POWERS = np.linspace(0.1, 1.9, 19)


@dataclass(frozen=True, eq=False)
class Warp:
    """A `Bijection`. Its `settings` have a column for each coordinate, and rows for the centre, scale and power.

    Power 1 does not bend. With no settings, a point stays as it is.
    """

    settings: np.ndarray

    @classmethod
    def fitted(cls, u: np.ndarray, weights: np.ndarray) -> "Warp":
        """With the powers at which each coordinate is most likely to be normal. The weights sum to 1."""
        centre = u @ weights
        scale = np.sqrt(np.square(u - centre[:, None]) @ weights) + 1e-12
        scores = []
        for power in POWERS:
            v, log_slope = cls(np.stack([centre, scale, np.full(len(u), power)]))._each(u)
            scores.append(log_slope @ weights - np.log(np.square(v - (v @ weights)[:, None]) @ weights + 1e-300) / 2)
        return cls(np.stack([centre, scale, POWERS[np.argmax(scores, axis=0)]]))

    def extended(self, more: int) -> "Warp":
        """With `more` coordinates, which it leaves alone."""
        straight = np.repeat([[0.0], [1.0], [1.0]], more, axis=1)
        return Warp(np.hstack([self.settings, straight])) if self.settings.size else self

    def forward(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        v, log_slope = self._each(u) if self.settings.size else (u, np.zeros(1))
        return v, log_slope.sum(axis=0)

    def inverse(self, v: np.ndarray) -> np.ndarray:
        if not self.settings.size:
            return v
        centre, scale, power = self.settings[..., None]
        side = np.where(v < 0, 2 - power, power)
        return centre + scale * np.sign(v) * np.expm1(np.log1p(side * np.abs(v)) / side)

    def _each(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The new coordinates, and the log of each one's derivative."""
        centre, scale, power = self.settings[..., None]
        z = (u - centre) / scale
        side, log_size = np.where(z < 0, 2 - power, power), np.log1p(np.abs(z))
        return np.sign(z) * np.expm1(side * log_size) / side, (side - 1) * log_size - np.log(scale)
