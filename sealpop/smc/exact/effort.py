"""Decides, by trials at typical parameters, how much work each draw's likelihood gets, and whether a guide helps."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from sealpop import limits
from sealpop.montecarlo.readings import generator
from sealpop.smc.exact.proposal import Proposal
from sealpop.smc.inner import Effort
from sealpop.smc.mixture import Space

# Pairs of estimates in a trial, which give their SD to about a tenth.
TRIALS = 64
# Beyond these, a fit takes many minutes. A plain path is far cheaper than a guided one.
MAX_PATHS, MAX_PLAIN_PATHS = 256, 4096
# The model is linearised again only while that cuts the noise to this share, which is beyond a trial's own error.
MAX_PASSES, IMPROVED = 5, 0.85
# Paths are added until the log likelihood's estimate has at most this SD. Past a cost of DEAR, more draws are the
# better buy; and past DEAREST, a fit would take so long that it is better to say that it fell short.
NOISE_SD, DEAR_NOISE_SD = 0.6, 0.95
DEAR, DEAREST = 4000, 80_000
# A plain filter of this size is the guide's rival.
RIVAL = Effort(128, 0)
# The rival wins if its log likelihoods are so much higher; or nearly as high, and steadier, as near extinction.
CLEAR_GAIN, NEAR_GAIN = 0.5, -0.25
# A region's start is vague if the counts leave it with this CV. Each costs the mixture a dimension.
VAGUE_CV = 0.4
MAX_STARTS = 3
# Enough paths for a trial's starts to show that CV.
START_PATHS = 32

type Trial = Callable[[Effort], np.ndarray]


def with_effort(proposal: Proposal, attempt: int) -> Proposal:
    """With the effort that a draw needs, and any vague starts added to its space. One that has failed gets more."""
    choosing, rng = (generator(*proposal.stream, attempt, key) for key in (2, 3))
    failed, points = proposal.effort, proposal.draw(TRIALS, choosing).points
    if not (failed or proposal.space.starts) and (starts := _vague_starts(proposal, points, choosing)):
        space = Space(proposal.model, starts)
        proposal = replace(proposal, space=space, mixture=proposal.mixture.extended(space.size))
        points = proposal.draw(TRIALS, choosing).points
    return replace(proposal, effort=effort_needed(proposal, points, _doubled(failed) if failed else Effort(1), rng))


def pairs(proposal: Proposal, points: np.ndarray, rng: np.random.Generator, effort: Effort | None) -> np.ndarray:
    """Two estimates of each log likelihood, side by side."""
    return replace(proposal, effort=effort).weigh(points.repeat(2, axis=1), rng).log_weight


def effort_needed(proposal: Proposal, points: np.ndarray, least: Effort, rng: np.random.Generator) -> Effort:
    """The cheapest way, from `least` up, to a steady estimate at these points."""
    trial = partial(pairs, proposal, points, rng)
    effort, found, size = least, trial(least), proposal.length
    if not least.passes:
        return _steadied(trial, effort, found, size)[0]
    effort, found = _repeated(trial, effort, found)
    effort, found = _steadied(trial, effort, found, size, RIVAL.paths // 2)
    if guide_fails(found.reshape(-1, 2)[::4].ravel(), pairs(proposal, points[:, ::4], rng, RIVAL)):
        return effort_needed(proposal, points, RIVAL, rng)
    return _steadied(trial, effort, found, size)[0]


def guide_fails(guided: np.ndarray, plain: np.ndarray) -> bool:
    """Both are unbiased, so on the log scale the one that finds more of the likely paths is the higher."""
    gain = np.median(_gain(plain, guided))
    return bool(gain > CLEAR_GAIN or (gain > NEAR_GAIN and noise(guided) > max(NOISE_SD, noise(plain))))


def _repeated(trial: Trial, effort: Effort, found: np.ndarray) -> tuple[Effort, np.ndarray]:
    """With more passes of the guide, for as long as they help."""
    while noise(found) > NOISE_SD / min(effort.paths, 2) and effort.passes < MAX_PASSES:
        if not improves(other := trial(further := replace(effort, passes=effort.passes + 1)), found):
            break
        effort, found = further, other
    return effort, found


def _steadied(
    trial: Trial, effort: Effort, found: np.ndarray, size: float, most: float = np.inf
) -> tuple[Effort, np.ndarray]:
    """`size` is the proposal's `length`."""
    while effort.paths < most and (more := _doubled(effort)) != effort:
        wanted = NOISE_SD if size * effort.cost < DEAR else DEAR_NOISE_SD
        if noise(found) <= wanted or size * more.cost > DEAREST * max(size / limits.LONG, 1):
            break
        effort, found = more, trial(more)
    return effort, found


def _doubled(effort: Effort) -> Effort:
    return replace(effort, paths=min(2 * effort.paths, MAX_PATHS if effort.passes else MAX_PLAIN_PATHS))


def noise(pairs: np.ndarray) -> float:
    """The SD of an estimate, from pairs of them side by side."""
    with np.errstate(invalid="ignore"):
        gaps = np.nan_to_num(np.abs(pairs[::2] - pairs[1::2]), nan=1e9, posinf=1e9)
    # Robust to the odd path that ignored the guide: 68% of a normal lies within one SD.
    return float(np.quantile(gaps, 0.68) / np.sqrt(2))


def improves(new: np.ndarray, old: np.ndarray) -> bool:
    """A guide that keeps missing the likeliest paths is steady too. It gives itself away by lower estimates."""
    return noise(new) < IMPROVED * noise(old) and _gain(new, old).mean() > 0


def _gain(new: np.ndarray, old: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return np.nan_to_num(new - old).clip(-5, 5)


def _vague_starts(proposal: Proposal, points: np.ndarray, rng: np.random.Generator) -> tuple[int, ...]:
    """Only where regions move together. On their own, the paths that ignore the guide find every mode."""
    model = proposal.model
    if not (model.moves_together and model.whole_numbers and model.sizes[1]):
        return ()
    first = replace(proposal, effort=Effort(START_PATHS)).weigh(points, rng).path[0, 0]
    cv = first.std(axis=1) / (first.mean(axis=1) + 1)
    return tuple(sorted(int(region) for region in np.argsort(-cv)[:MAX_STARTS] if cv[region] > VAGUE_CV))
