"""Smooth densities of weighted draws, and how much two of them overlap."""

import numpy as np

from sealpop.results.posterior import weighted_quantiles

type Weighted = tuple[np.ndarray, np.ndarray]  # values, normalised weights


def span(*samples: Weighted, tail: float = 0.0005) -> tuple[float, float]:
    """A range that holds nearly all of every sample."""
    ends = np.array([weighted_quantiles(*sample, (tail, 1 - tail)) for sample in samples])
    low, high = float(ends.min()), float(ends.max())
    return (low, high) if high > low else (low - 0.5, high + 0.5)


def density(sample: Weighted, limits: tuple[float, float], bins: int = 512) -> tuple[np.ndarray, np.ndarray]:
    """A kernel estimate on a grid, with Silverman's bandwidth for the weights' ESS."""
    values, weights = sample
    mass, edges = np.histogram(values, bins, limits, weights=weights)
    step = edges[1] - edges[0]
    sd = np.sqrt(np.cov(values.clip(*limits), aweights=weights, bias=True))
    bandwidth = 0.9 * sd * np.square(weights).sum() ** 0.2
    width = np.clip(np.nan_to_num(bandwidth / step), 0.5, bins / 4)
    reach = int(4 * width + 0.5)
    kernel = np.exp(-0.5 * np.square(np.arange(-reach, reach + 1) / width))
    smooth = np.convolve(np.pad(mass, reach, "symmetric"), kernel / kernel.sum(), "valid")
    return edges[:-1] + step / 2, smooth / step


def overlap(first: Weighted, second: Weighted) -> float:
    """The area under the lower of the two densities: 1 if they are the same, 0 if disjoint."""
    # Only where both lie, since a grid over all of a vague prior would have the whole posterior in one bin.
    lows, highs = zip(span(first), span(second), strict=True)
    limits = max(lows), min(highs)
    if limits[0] >= limits[1]:
        return 0.0
    (grid, one), (_, other) = density(first, limits), density(second, limits)
    return float(np.minimum(one, other).sum() * (grid[1] - grid[0]))
