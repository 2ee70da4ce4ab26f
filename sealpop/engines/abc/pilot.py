"""Rounds of simulations that close in on the data, each learning better summaries than the last.

A round keeps simulations in proportion to prior/proposal times a kernel on the last round's summaries.
That kernel depends on the simulated data alone, so a regression on what is kept still estimates the
posterior mean under the whole prior: the real data only choose where to learn.
"""

from collections.abc import Iterator
from dataclasses import dataclass, fields, is_dataclass, replace
from itertools import chain
from typing import Any, get_args

import numpy as np

from sealpop.engines.abc.features import Features, OwnSummaries
from sealpop.engines.abc.simulated import Simulated, simulate, space_of
from sealpop.engines.abc.summaries import Estimator, Refit, Summaries, defined, describe
from sealpop.engines.exact.mixture import Mixture
from sealpop.errors import FitError
from sealpop.models import Model
from sealpop.montecarlo.resampling import systematic
from sealpop.montecarlo.weights import Weights
from sealpop.runs.folder import Arrays

# The simulations that each round keeps, and its kernel's width as a multiple of the last one's in a run.
ROUNDS = ((8000, 2.7), (8000, 2.7), (12_000, 2.3), (16_000, 2.0), (24_000, 1.7))
# Of training, in each round.
STEPS_PER_ROW = 0.1
WINDOW_STEPS = 2500
# Simulations made at once, and the fewest that any regression can be fitted to.
BATCH, FEWEST_KEPT = 4000, 50
# The next proposal is fitted to so many, which are plenty for a mixture.
PROPOSAL_ROWS = 5000
# A round gives up after this many simulations for each that it wants to keep.
MOST_TRIES = 6
# Windows cost more than the simulations. They stay if, in the second round, they narrow errors by this share.
WINDOW_GAIN = 0.03
# Multiples of the width aimed at, among which a round chooses.
STRETCHES = np.geomspace(0.8, 30, 33)


@dataclass(frozen=True, eq=False)
class Round:
    """What a round leaves: summaries, and a proposal that suits a kernel of this `width` on them."""

    summaries: Summaries
    proposal: Mixture
    width: float


def gather(model: Model, last: Round | None, rows: int, rng: np.random.Generator) -> tuple[Simulated, float]:
    """An equally weighted table of up to about `rows` simulations near the data; and the kernel's width.

    That is whichever width keeps the most of the first batch. The first round keeps the whole prior.
    """
    space, proposal = space_of(model), last.proposal if last else Mixture.prior()
    widths, size, parts = STRETCHES * last.width if last else [np.inf], min(BATCH, 2 * rows), list[Simulated]()
    while sum(map(len, parts)) < rows and len(parts) * size < MOST_TRIES * rows:
        particle = proposal.sample(space, size, rng)
        batch = simulate(model, particle, rng)
        with np.errstate(all="ignore"):
            log_ratio = batch.log_prior - proposal.log_density(particle, space.to_point(particle)[1])
        log_ratio[~np.isfinite(log_ratio)] = -np.inf
        if log_ratio.max() == -np.inf:
            raise FitError("Every simulation was infinite or undefined. Check the model's draws against its priors.")
        distance = np.square(last.summaries.gaps(last.summaries.describe(batch))).sum(axis=1) / 2 if last else 0.0
        options = {width: _trimmed(log_ratio - distance / width**2) for width in widths}
        width, weights = max(options.items(), key=lambda option: option[1].ess)
        widths = [width]
        parts.append(batch.take(rng.permutation(systematic(weights.normalised, round(weights.ess), rng))))
    return Simulated.join(parts), float(width)


def _trimmed(log_weights: np.ndarray) -> Weights:
    """At √n times the mean, so that one lucky simulation cannot take the table."""
    return Weights(np.minimum(log_weights, Weights(log_weights).log_sum - np.log(len(log_weights)) / 2))


def learn(
    model: Model,
    own: OwnSummaries | None,
    features: Features | None,
    table: Simulated,
    width: float,
    rng: np.random.Generator,
    refit: Refit | None = None,
) -> Round:
    features = features and features.refitted(model, table)
    described = describe(model, own, features, table.counts, table.misses, refit)
    described, particles = described[defined(described)], table.particle.T[defined(described)]
    if len(particles) < FEWEST_KEPT:
        raise FitError(
            f"Only {len(particles)} simulations were near the data and had summaries that are numbers, so ABC cannot "
            f"learn from them: it needs {FEWEST_KEPT}. Check the data against the priors, fit fewer regions, or try "
            f"{2 * FEWEST_KEPT // max(len(particles), 1)} times the --particles."
        )
    steps = int(STEPS_PER_ROW * len(particles)) + 100
    summaries = Summaries(model, own, features, Estimator.learned(described, particles, steps, rng), refit)
    gaps, particles = summaries.gaps(described[:PROPOSAL_ROWS]), particles[:PROPOSAL_ROWS]
    particles = particles + (_narrowed(gaps, width) - gaps) @ np.linalg.inv(summaries.estimator.standard)
    proposal = Mixture.fitted(particles.T, np.full(len(particles), 1 / len(particles)), rng, skewed=True)
    return Round(summaries, proposal, width)


def _narrowed(gaps: np.ndarray, width: float) -> np.ndarray:
    """Moved to where a kernel of this width would leave them, if they were normal. Reweighting would leave too few."""
    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(gaps.T)))
    kept, centre = 1 / (1 + variances.clip(0) / width**2), gaps.mean(axis=0)
    return ((gaps - centre) @ axes * np.sqrt(kept) + centre @ axes * kept) @ axes.T


def pilot(
    model: Model, own: OwnSummaries | None, effort: float, width: float, rng: np.random.Generator
) -> Iterator[Round]:
    """The rounds that all runs share. `width` is that of the runs' kernel, and `effort` scales the work."""
    last, features = None, None
    for number, (rows, stretch) in enumerate(ROUNDS):
        table = gather(model, last, int(effort * rows), rng)[0]
        if number == 0 and own is None:
            features = Features.untrained(model, table, rng)
        if features and features.windows:
            features = replace(
                features, windows=features.windows.trained(model, table, int(effort * WINDOW_STEPS), rng)
            )
        last = learn(model, own, features, table, stretch * width, rng)
        if features and number == 1:
            plain = learn(model, own, replace(features, windows=None), table, stretch * width, rng)
            if plain.summaries.estimator.loss < last.summaries.estimator.loss + WINDOW_GAIN:
                last = plain
        features = last.summaries.features
        yield last


def packed(last: Round) -> Arrays:
    """For a checkpoint, which holds arrays alone."""
    summaries = last.summaries
    parts = {"features": summaries.features, "estimator": summaries.estimator, "proposal": last.proposal}
    return {"width": np.array(last.width)} | dict(chain(*(_flat(name, part) for name, part in parts.items())))


def unpacked(arrays: Arrays, model: Model, own: OwnSummaries | None) -> Round:
    summaries = Summaries(model, own, _nested(Features, "features", arrays), _nested(Estimator, "estimator", arrays))
    return Round(summaries, _nested(Mixture, "proposal", arrays), float(arrays["width"]))


def _flat(name: str, value: Any) -> Iterator[tuple[str, np.ndarray]]:
    if is_dataclass(value):
        for part in fields(value):
            yield from _flat(f"{name}.{part.name}", getattr(value, part.name))
    elif value is not None:
        yield name, value


def _nested(kind: Any, name: str, arrays: Arrays) -> Any:
    if not any(key.startswith(f"{name}.") for key in arrays):
        return arrays.get(name)
    kind = (*get_args(kind), kind)[0]  # Of `X | None`, X.
    return kind(**{part.name: _nested(part.type, f"{name}.{part.name}", arrays) for part in fields(kind)})
