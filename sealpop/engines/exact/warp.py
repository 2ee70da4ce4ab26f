"""Takes the skew out of each coordinate, with Yeo and Johnson's power transform, so that t components fit it.

A warp has a column for each coordinate, and rows for its centre, scale and power. Power 1 does not bend.
"""

import numpy as np

# Between 0 and 2, the transform maps the whole line onto itself.
POWERS = np.linspace(0.1, 1.9, 19)


def straight(size: int) -> np.ndarray:
    return np.repeat([[0.0], [1.0], [1.0]], size, axis=1)


def fit_warp(u: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The powers at which each coordinate is most likely to be normal. The weights sum to 1."""
    centre = u @ weights
    scale = np.sqrt(np.square(u - centre[:, None]) @ weights) + 1e-12
    scores = []
    for power in POWERS:
        v, log_slope = warped(u, np.stack([centre, scale, np.full(len(u), power)]))
        scores.append(log_slope @ weights - np.log(np.square(v - (v @ weights)[:, None]) @ weights + 1e-300) / 2)
    return np.stack([centre, scale, POWERS[np.argmax(scores, axis=0)]])


def warped(u: np.ndarray, warp: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The new coordinates, and the log of each one's derivative."""
    centre, scale, power = warp[..., None]
    z = (u - centre) / scale
    own, log_size = np.where(z < 0, 2 - power, power), np.log1p(np.abs(z))
    return np.sign(z) * np.expm1(own * log_size) / own, (own - 1) * log_size - np.log(scale)


def unwarped(v: np.ndarray, warp: np.ndarray) -> np.ndarray:
    centre, scale, power = warp[..., None]
    own = np.where(v < 0, 2 - power, power)
    return centre + scale * np.sign(v) * np.expm1(np.log1p(own * np.abs(v)) / own)
