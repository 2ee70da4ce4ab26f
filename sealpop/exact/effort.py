"""Decides, by trials at typical parameters, how much work each draw's likelihood gets."""

from dataclasses import replace

import numpy as np

from sealpop.exact.batches import Proposal
from sealpop.exact.space import Space
from sealpop.kernels.readings import generator

TRIALS = 64
MAX_PATHS = 256
# Linearising coupled regions costs about as much as this many paths, which thin the weights' tail.
COUPLED_PATHS = 32
MAX_PASSES = 5
# Paths are added until the log likelihood's estimate has at most this SD.
NOISE_SD = 0.6
# A region's start is vague if the counts leave it with this CV. Each costs the mixture a dimension.
VAGUE_CV = 0.4
MAX_STARTS = 3


def effort_needed(proposal: Proposal, attempt: int) -> tuple[tuple[int, ...], int, int]:
    """The regions whose start the mixture should propose, the paths a draw needs, and the passes of the guide.

    A proposal that has failed gets more paths, unless they are not the trouble. Coupled ones are
    dear, so they get the benefit of more doubt.
    """
    choosing, rng = (generator(*proposal.stream, attempt, key) for key in (2, 3))
    failed_with, passes = proposal.paths, proposal.passes
    paths = min(2 * failed_with or (COUPLED_PATHS if proposal.model.moves_together else 1), MAX_PATHS)
    points = _typical(proposal, choosing)
    if not failed_with and (starts := _vague_starts(proposal, points, choosing)):
        space = Space(proposal.model, starts)
        proposal = replace(proposal, space=space, mixture=proposal.mixture.extended(space.size))
        points = _typical(proposal, choosing)

    def trial(paths: int, passes: int) -> np.ndarray:
        """Two estimates of each log likelihood."""
        pairs = np.repeat(np.arange(points.shape[1]), 2)
        return replace(proposal, paths=paths, passes=passes).guided(points, pairs, rng).log_weight

    found = trial(paths, passes)
    if failed_with >= COUPLED_PATHS and noise(found) < NOISE_SD * (0.7 if proposal.model.moves_together else 0.25):
        return proposal.space.starts, failed_with, passes
    while noise(found) > NOISE_SD and passes < MAX_PASSES and improves(other := trial(paths, passes + 1), found):
        found, passes = other, passes + 1
    while noise(found) > NOISE_SD and paths < MAX_PATHS:
        paths = min((4 if paths < 16 else 2) * paths, MAX_PATHS)
        found = trial(paths, passes)
    return proposal.space.starts, paths, passes


def noise(pairs: np.ndarray) -> float:
    """The SD of an estimate, from pairs of them side by side."""
    with np.errstate(invalid="ignore"):
        gaps = np.nan_to_num(np.abs(pairs[::2] - pairs[1::2]), nan=1e9, posinf=1e9)
    # Robust to the odd path that ignored the guide: 68% of a normal lies within one SD.
    return float(np.quantile(gaps, 0.68) / np.sqrt(2))


def improves(new: np.ndarray, old: np.ndarray) -> bool:
    """A guide that keeps missing the likeliest paths is steady too. It gives itself away by lower estimates."""
    with np.errstate(invalid="ignore"):
        gain = np.nan_to_num(new - old).clip(-5, 5)
    return noise(new) < 0.85 * noise(old) and gain.mean() > 0


def _typical(proposal: Proposal, rng: np.random.Generator) -> np.ndarray:
    points, log_prior = proposal.space.to_point(proposal.mixture.sample(proposal.space, TRIALS, rng))
    return points[:, log_prior > -np.inf]


def _vague_starts(proposal: Proposal, points: np.ndarray, rng: np.random.Generator) -> tuple[int, ...]:
    """Only where regions move together. On their own, the paths that ignore the guide find every mode."""
    model = proposal.model
    if not (model.moves_together and model.whole_numbers and model.sizes[1]):
        return ()
    first = replace(proposal, paths=COUPLED_PATHS).guided(points, np.arange(points.shape[1]), rng).path[0, 0]
    cv = first.std(axis=1) / (first.mean(axis=1) + 1)
    return tuple(sorted(int(region) for region in np.argsort(-cv)[:MAX_STARTS] if cv[region] > VAGUE_CV))
