"""A small run of the real filter, for the constants that scale its resampling, and its speed."""

import time
from dataclasses import dataclass, replace

import numpy as np

from sealpop.engines.liu_west.blocks import block_size
from sealpop.engines.liu_west.filter import ParticleFilter, final_threshold
from sealpop.engines.liu_west.moves import Moves
from sealpop.errors import FitError
from sealpop.filter_settings import FilterSettings
from sealpop.montecarlo.weights import Weights


@dataclass(frozen=True, eq=False, kw_only=True)
class FixedMoves(Moves):
    """Every particle has these parameters."""

    theta: np.ndarray

    def prior(self, rng: np.random.Generator) -> np.ndarray:
        return self.theta[:, None].repeat(block_size(self.model), axis=1)


@dataclass(frozen=True, eq=False)
class Replay:
    """What the filter would do to each path, in logs.

    density: (year, path), among its unweighted particles, over that under the model alone.
    copies: (year, path), expected from the resampling that follows that year; 0 if none does.
    final: the factor by which the final rejection control raises the path's mean squared weight.
    """

    density: np.ndarray
    copies: np.ndarray
    final: np.ndarray


class _Recording(ParticleFilter):
    """The filter, noting its constants as it goes."""

    def __init__(self, moves: Moves, settings: FilterSettings, seed: int, run: int) -> None:
        super().__init__(moves.model, settings, seed, run, moves=moves)
        self.log_threshold: float | None = None
        self.log_mean_chance: dict[int, float] = {}
        self.remainder: dict[int, float] = {}
        self.log_shared: dict[int, float] = {}
        self.ess: list[float] = []

    def noted_step(self) -> None:
        self.ess.append(self.step().ess)
        self.log_shared[self.t] = self._log_shared

    def seconds_to_draw(self, first: int) -> float:
        """For each particle of one more block from the prior. The run cannot go on after this."""
        self.t, started = first, time.process_time()
        with np.errstate(all="ignore"):
            self._from_prior()
        return (time.process_time() - started) / block_size(self.model)

    def _first_threshold(self) -> float | None:
        self.log_threshold = super()._first_threshold()
        return self.log_threshold

    def _parents(self, chances: Weights) -> np.ndarray:
        self.log_mean_chance[self.t] = chances.log_sum - np.log(self.settings.particles)
        self.remainder[self.t] = float(np.mean(self.settings.particles * chances.normalised % 1))
        return super()._parents(chances)


@dataclass(frozen=True, eq=False, kw_only=True)
class Pilot:
    """Each dictionary is by the year that a resampling leads to."""

    settings: FilterSettings
    # The year in which the first draws are weighed, and the share that pass the initial rejection control.
    first: int
    passing: float
    # Of the initial and the final rejection control.
    log_threshold: float | None
    log_final_threshold: float
    # What a particle's chance is divided by to give its expected copies.
    log_mean_chance: dict[int, float]
    # The share of the copies that are drawn at random.
    remainder: dict[int, float]
    # The factor that all the weights share.
    log_shared: dict[int, float]
    # The weights' ESS in the median year.
    ess: float
    # Processor time for one first draw, whether it passes or not, and for one particle in all the later years.
    seconds_first: float
    seconds_later: float

    @classmethod
    def run(cls, moves: Moves, settings: FilterSettings, particles: int, seed: int, index: int) -> "Pilot":
        run = _Recording(moves, replace(settings, particles=particles), seed, index)
        last = len(moves.model.counts.years) - 1
        try:
            run.noted_step()
            first, passing = run.t, particles * (run.t + 1) / run.particle_years
            # The first step may include compiling, so it is timed afterwards.
            started = time.process_time()
            while run.t < last:
                run.noted_step()
        except FitError as error:
            raise FitError(f"There is no budget, since a pilot of {particles:,} particles failed. {error}") from None
        threshold = final_threshold(settings)
        return cls(
            settings=settings,
            first=first,
            passing=passing,
            log_threshold=run.log_threshold,
            log_final_threshold=run.weights.log_sum + np.log(threshold / particles) if threshold else -np.inf,
            log_mean_chance=run.log_mean_chance,
            remainder=run.remainder,
            log_shared=run.log_shared,
            ess=float(np.median(run.ess)),
            seconds_later=(time.process_time() - started) / particles,
            seconds_first=run.seconds_to_draw(first),
        )

    def replay(self, fit: np.ndarray, ahead: np.ndarray) -> Replay:
        """From each year's log likelihood and look-ahead, as (year, path). It mirrors `ParticleFilter`'s steps."""
        settings, density, copies = self.settings, np.zeros_like(fit), np.zeros_like(fit)
        log_weight = fit[: self.first + 1].sum(axis=0)
        if self.log_threshold is not None:
            density[self.first] = np.minimum(log_weight - self.log_threshold, 0.0) - np.log(self.passing)
            log_weight = np.maximum(log_weight, self.log_threshold)
        log_weight = log_weight + self.log_shared[self.first]
        for t in range(self.first + 1, len(fit)):
            if t in self.log_mean_chance:
                looked = ahead[t] if settings.look_ahead else np.zeros_like(log_weight)
                chance = settings.tempering * (looked if settings.drop_weights else log_weight + looked)
                copies[t - 1] = chance - self.log_mean_chance[t]
                if settings.weighs_rightly:
                    log_weight = log_weight - copies[t - 1]
                else:
                    log_weight = self.log_shared[t] - (chance if settings.drop_weights else looked)
            density[t] = density[t - 1] + copies[t - 1]
            log_weight = log_weight + fit[t]
        return Replay(density, copies, np.fmax(self.log_final_threshold - log_weight, 0.0))
