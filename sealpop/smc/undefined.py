"""Tells a harmless NaN from a fault in the model.

Every engine gives no weight to a path whose state or likelihood is undefined. That is right for a
far-out draw whose arithmetic overflows. Where the posterior has mass it would be a wrong answer, so
bootstrap filters are run there, and whatever they lose is traced to its cause.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from sealpop.data.scripts import place_of
from sealpop.errors import FitError
from sealpop.models import Model
from sealpop.models.arrays import Array, Params, State
from sealpop.montecarlo.readings import Random, generator
from sealpop.results import Posterior
from sealpop.smc.inner import Bootstrap, Lines
from sealpop.smc.linearise import Batch, Linearisation
from sealpop.smc.resampling import gather_copies

PARTICLES = 16
# As many parameter values are tried as this many cells of data allow.
MOST_DRAWS, LEAST_DRAWS, CELLS = 256, 32, 30_000
# Draws are moved by this many posterior SDs, so that some cross any edge at which NaN has cut the posterior off.
NUDGE = 0.3
# The share of the weight that may be lost in one year.
TOLERATED = 0.001
# So many lost paths are examined, each by repeating its step so many times.
EXAMINED, REPEATS = 5, 200
OVERFLOW = "the arithmetic overflows"


def check_prior(model: Model) -> None:
    refuse_undefined(model, model.priors.sample(generator(0), LEAST_DRAWS), far_out=True)


def check_posterior(model: Model, posterior: Posterior) -> None:
    priors, rng = model.priors, generator(0)
    size = int(np.clip(CELLS // model.counts.values.size, LEAST_DRAWS, MOST_DRAWS))
    u = priors.unbound(posterior.theta[:, posterior.evenly(size)])
    # The difference of two draws has the posterior's correlations.
    nudged = priors.bound(u + NUDGE * np.sqrt(0.5) * (rng.permutation(u, axis=1) - rng.permutation(u, axis=1)))
    refuse_undefined(model, nudged[:, priors.allows(nudged)])


def refuse_undefined(model: Model, theta: np.ndarray, years: int | None = None, far_out: bool = False) -> None:
    """Raise a `FitError` with the cause, if the model is undefined at these parameters within so many years.

    Overflow is excused in some of a filter's paths, and in all of them if the parameters may be `far_out`.
    """
    if theta.size:
        watched = _Watched(Batch.at(Linearisation.untraced(model), theta), PARTICLES, generator(0), True, far_out)
        particles = watched.start()
        for t in watched.batch.years[:years]:
            particles = watched.step(t, particles)
            # Only the row before is ever looked at.
            particles = replace(particles, state=Lines(particles.state.now, (particles.state.now,)))


@dataclass(eq=False)
class _Watched(Bootstrap):
    far_out: bool = False

    def on_undefined(self, t: int, state: Lines, undefined: np.ndarray, log_inherited: np.ndarray) -> None:
        model, shares = self.batch.model, np.exp(log_inherited - log_inherited.max(axis=0))
        lost = np.nan_to_num((shares * undefined).sum(axis=0) / shares.sum(axis=0))
        if lost.mean(axis=1).sum() <= TOLERATED:
            return
        for cause, region, draw in _causes(self.batch, t, state, lost):
            if cause != OVERFLOW or (lost[:, draw].max() == 1 and not self.far_out):
                what = "state" if np.isnan(state.now[..., draw]).any() else "likelihood"
                theta = self.batch.thetas[t][:, draw]
                values = ", ".join(f"{k}={x:.6g}" for k, x in zip(model.priors.labels, theta, strict=True))
                raise FitError(
                    f"In {model.counts.shown[t]}, the {what} of {model.counts.regions[region]} is NaN, because "
                    f"{cause} (count {model.counts.values[t, region]:g}; {values}). Change the model or its "
                    "priors so that this cannot happen."
                )


def _causes(batch: Batch, t: int, lines: Lines, lost: np.ndarray) -> Iterator[tuple[str, int, int]]:
    """For a few particles of the filters that `lost` a share of their weight: why, and in which region and draw."""
    model, layout = batch.model, batch.layout
    old = layout.to_model(gather_copies(lines.tracked[-2], lines.parents[-1])) if t else None
    new = layout.to_model(lines.now)
    terms = model.state_log_likelihood(t, list(new), batch.params(t))
    lost = (np.isnan(new[0]) | ~(terms < np.inf)) * np.where(lost > TOLERATED, lost, 0.0)
    if old is not None:
        lost = lost * ~np.isnan(old[0])
    for place in np.argsort(-lost, axis=None)[: min(EXAMINED, np.count_nonzero(lost))]:
        path, region, draw = map(int, np.unravel_index(place, lost.shape))
        start, end = (None if x is None else list(x[:, path, :, draw, None]) for x in (old, new))
        yield _cause(model, t, model.priors.unpack(batch.thetas[t][:, [draw]]), start, end or []), region, draw


def _cause(model: Model, t: int, given: Params, before: State | None, after: State) -> str:
    """The first thing to go wrong when one path's year is repeated."""
    if any(np.isinf(x).any() for x in (*(before or ()), *after)):
        return OVERFLOW
    try:
        with np.errstate(all="raise", over="call", under="call", call=_overflow):
            params, draw = model.derive(given), _Strict(generator(0), REPEATS)
            if not np.isnan(after).any():
                for stream, signal in zip(model.streams, after, strict=False):
                    if np.any(stream.in_likelihood[t][:, None] & (stream.count_moments(t, signal, params)[1] <= 0)):
                        return f"the errors' SD is not above zero, in {stream.observation}"
                model.state_log_likelihood(t, after, params)
            elif before is None:
                model.first_state(params, draw)
            else:
                model.next_state(before, params, draw, t)
    except OverflowError:
        return OVERFLOW
    except FloatingPointError as error:
        return (
            f"{str(error).replace('invalid value encountered in', 'a value is outside the domain of')}{place_of(error)}"
        )
    return "the model's code gives NaN"


def _overflow(kind: str, flags: int) -> None:
    raise OverflowError(kind)


class _Strict(Random):
    """Draws that say which of their arguments is impossible, where the usual ones give NaN."""

    def binomial(self, n: Array, p: Array) -> Array:
        _require(n, np.inf, "a binomial's number of trials")
        return super().binomial(n, _require(p, 1.0, "a binomial's probability"))

    def negative_binomial(self, n: Array, p: Array) -> Array:
        _require(n, np.inf, "a negative binomial's size")
        return super().negative_binomial(n, _require(p, 1.0, "a negative binomial's probability"))

    def poisson(self, mean: Array) -> Array:
        return super().poisson(_require(mean, np.inf, "a Poisson mean"))

    def gamma(self, shape: Array, scale: Array) -> Array:
        return super().gamma(_require(shape, np.inf, "a gamma's shape"), _require(scale, np.inf, "a gamma's scale"))


def _require(values: Array, most: float, name: str) -> Array:
    if (wrong := np.extract((values < 0) | (values > most), values)).size:
        raise FloatingPointError(f"{name} is {wrong[0]:.6g}")
    return values
