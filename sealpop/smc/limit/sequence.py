"""One run of resample-move SMC over the years (Chopin 2002).

A particle is the first year's parameters, in the exact engine's coordinates, above every later year's jitter ε.
A year's counts come in by as many steps of tempering as keep the weights even.
"""

from dataclasses import dataclass, replace

import numpy as np

from sealpop.exact.batch import Batch, Weighing
from sealpop.exact.linearise import Linearisation
from sealpop.exact.space import Space
from sealpop.kernels.normals import standard_normal
from sealpop.kernels.readings import generator
from sealpop.kernels.resampling import systematic
from sealpop.results.sample import Sample
from sealpop.results.weights import Weights, checked, largest_exponent
from sealpop.runs.folder import Arrays
from sealpop.smc.limit.drift import Drift, resampling_years
from sealpop.smc.limit.moves import fit_frames, squares
from sealpop.smc.limit.reading import Misreading
from sealpop.smc.limit.states import ByKalman, ByParticles, Sums
from sealpop.smc.limit.yearly import filtering_draws, predicted_counts
from sealpop.smc.settings import FilterSettings

# Particles are resampled and moved when their ESS would fall below this share.
EVEN = 0.5
MOST_STEPS_A_YEAR = 50
ACCEPTANCE = 0.27
# Moves go on until they have shrunk a particle's correlation with where it began by e to this power.
RENEWAL = 1.0
# So many particles get an exact path in each year, and so many are kept at the end.
YEARLY_PATHS = 128
KEPT = 384


@dataclass(frozen=True, eq=False)
class Plan:
    """What all runs share. `misreading` is None if the filter weighs rightly."""

    linear: Linearisation
    space: Space
    settings: FilterSettings
    states: ByKalman | ByParticles
    misreading: Misreading | None
    particles: int
    most_moves: int
    seed: int

    def run(self, index: int) -> Arrays:
        with np.errstate(all="ignore"):
            return _Run(self, generator(self.seed, index, 7)).through_the_years()


class _Run:
    def __init__(self, plan: Plan, rng: np.random.Generator) -> None:
        self.plan, self.rng, self.model, self.states = plan, rng, plan.space.model, plan.states
        self.drift, self.t, self.step = Drift(self.model, plan.settings), 0, 1.0
        self.x = plan.space.sample_prior(rng, plan.particles).astype(np.float32)
        # Their sum is the evidence so far.
        self.log_weight = np.full(plan.particles, -np.log(plan.particles))
        self.sums: Sums = []
        self.renewals: list[float] = []
        self.resampling = np.flatnonzero(resampling_years(self.model, plan.settings))
        self.weighing = self._rule(len(self.drift.years) - 1)

    def through_the_years(self) -> Arrays:
        years, rng, found = len(self.drift.years), self.rng, dict[str, list]()
        sample, moments, weighed = None, (np.empty(0), np.empty(0)), np.zeros(1)
        for self.t in range(years):
            last = self.t == years - 1
            if self.drift.years[self.t]:
                self.drift.learn(self.t, *moments)
                self.x = np.vstack([self.x, self._normals((self.drift.size, self.plan.particles))])
            predicted = predicted_counts(self.model, self.t, sample, self.drift, rng)
            self._take_in_year(last)
            sums, weights = self._as_the_filter_stands()
            sample, u, weighed = self._exact_draws(sums, weights, 2 * KEPT if last else YEARLY_PATHS)
            if self.t < 2 or self.t in self.resampling:
                moments = self._moments(weights, u, Weights(weighed).normalised)
            log_evidence = weights.log_sum + Weights(weighed).log_sum - np.log(len(weighed))
            own = {"predicted": predicted, "filtering": filtering_draws(self.model, sample), "evidence": log_evidence}
            for name, values in own.items():
                found.setdefault(name, []).append(values)
        assert sample is not None
        by_survey = self.model.log_survey(sample.path, self.model.params(sample.theta))
        final = checked(sample.log_weight + by_survey, "the survey year")
        keep, copies = np.unique(systematic(final.normalised, KEPT, rng), return_counts=True)
        kept = sample.take(keep, final.log_sum + np.log(copies / KEPT)).arrays()
        health = {"correction": final.log - final.log_sum, "renewal": np.array(self.renewals or [np.inf])}
        return kept | health | {name: np.array(values) for name, values in found.items()}

    def _rule(self, horizon: int) -> Weighing:
        """The filter's weights, were it to stop in this year."""
        so_far = self.resampling[self.resampling <= horizon]
        misreading = self.plan.misreading
        return replace(misreading, last=int(so_far[-1])) if misreading and len(so_far) else Weighing()

    def _batch(self, x: np.ndarray, weighing: Weighing) -> tuple[Batch, np.ndarray]:
        """These particles through this year, and their log prior."""
        space, size = self.plan.space, len(self.model.priors.labels)
        points, log_prior = space.to_point(x[: space.size].astype(float))
        if (impossible := log_prior == -np.inf).any():
            points[:, impossible] = self._possible
        thetas = self.drift.thetas(points[:size], x[space.size :], self.t)
        batch = Batch(self.plan.linear, thetas, space.starts, points[size:], weighing)
        return batch, log_prior - 0.5 * squares(x[space.size :])

    @property
    def _possible(self) -> np.ndarray:
        """A point that stands in for those outside the prior, where the model may be undefined."""
        theta = self.model.priors.sample(self.rng, 1)
        return np.vstack([theta, np.zeros((len(self.plan.space.starts), 1))])

    def _take_in_year(self, last: bool) -> None:
        batch, self.log_prior = self._batch(self.x, self.weighing)
        self.sums = self.states.extended(batch, self.sums, self.rng) if self.t else self.states.afresh(batch, self.rng)
        self.log_weight[self.log_prior == -np.inf] = -np.inf
        power, when = 0.0, str(self.model.counts.years[self.t])
        for steps_left in reversed(range(MOST_STEPS_A_YEAR)):
            gain = (1 - power) * np.where(self.sums[1] > -np.inf, self.sums[1] - self.sums[0], -np.inf)
            alive = checked(np.where(gain > -np.inf, self.log_weight, -np.inf), when)
            least = min(EVEN * self.plan.particles, 0.9 * alive.ess)
            share = largest_exponent(alive.log, gain.clip(-1e30), 0.0, least) if steps_left else 1.0
            self.log_weight = alive.log + share * gain.clip(-1e30)
            power += share * (1 - power)
            if share < 1 or last:
                self._renew(power, 1.5 * RENEWAL if share == 1 else RENEWAL)
            if share == 1:
                return

    def _renew(self, power: float, renewal: float) -> None:
        """Resample and move. Each half of the particles moves in a frame fitted to the other."""
        plan, weights, rng = self.plan, Weights(self.log_weight), self.rng
        parents = systematic(weights.normalised, plan.particles, rng)
        # A particle's copies stay in one half.
        median = int(np.clip(parents[plan.particles // 2], 1, plan.particles - 1))
        frames = fit_frames(self.x, weights.normalised, median, plan.space.size, self.drift.size)
        halves = slice(parents.searchsorted(median)), slice(parents.searchsorted(median), None)
        self.x, self.log_prior, *self.sums = (a.take(parents, axis=-1) for a in (self.x, self.log_prior, *self.sums))
        self.log_weight = np.full(plan.particles, weights.log_sum - np.log(plan.particles))

        def excess(w: np.ndarray, log_prior: np.ndarray, sums: Sums) -> np.ndarray:
            """The target's log density over the frame's."""
            return log_prior + (1 - power) * sums[0] + power * sums[1] + 0.5 * squares(w)

        w = np.hstack([frame.whitened(self.x[:, half]) for frame, half in zip(frames, halves, strict=True)])
        here, proposed, renewed = excess(w, self.log_prior, self.sums), np.empty_like(w), 0.0
        for _ in range(int(plan.most_moves * renewal / RENEWAL)):
            # Steps of many sizes free particles in corners where the usual one is always refused.
            step = np.minimum(self.step * np.exp(rng.uniform(-0.7, 0.5, plan.particles)), 1).astype(np.float32)
            kept, moved = np.sqrt(1 - step * step), self._normals(w.shape)
            moved *= step
            moved += kept * w
            for frame, half in zip(frames, halves, strict=True):
                frame.coloured(moved[:, half], proposed[:, half])
            batch, log_prior = self._batch(proposed, self.weighing)
            sums = self.states.afresh(batch, rng)
            there = excess(moved, log_prior, sums)
            taken = np.flatnonzero(there - here + rng.standard_exponential(plan.particles) > 0)
            pairs = zip(
                (w, here, self.x, self.log_prior, *self.sums), (moved, there, proposed, log_prior, *sums), strict=True
            )
            for old, new in pairs:
                old[..., taken] = new[..., taken]
            self.step = float(np.clip(self.step * np.exp(2 * (len(taken) / plan.particles - self._wanted)), 0.02, 2))
            if (renewed := renewed + (1 - kept[taken]).sum() / plan.particles) > renewal:
                break
        self.renewals.append(renewed / renewal)

    @property
    def _wanted(self) -> float:
        """A noisy likelihood refuses many moves however small they are."""
        return ACCEPTANCE if isinstance(self.states, ByKalman) else ACCEPTANCE / 3

    def _as_the_filter_stands(self) -> tuple[Sums, Weights]:
        """A misreading weighs the latest year differently from how it will weigh it in the end."""
        rule = self._rule(self.t)
        if rule == self.weighing or not (self.t < 2 or self.t in self.resampling):
            return self.sums, Weights(self.log_weight)
        batch = self._batch(self.x, rule)[0]
        sums = self.states.afresh(batch, self.rng) if self.t < 2 else self.states.reweighed(batch, self.sums, self.rng)
        change = np.where(self.log_weight > -np.inf, sums[1] - self.sums[1], -np.inf)
        return sums, checked(self.log_weight + change, str(self.model.counts.years[self.t]))

    def _exact_draws(self, sums: Sums, weights: Weights, size: int) -> tuple[Sample, np.ndarray, np.ndarray]:
        """Particles picked by weight, with exact paths; their unbounded parameters; and the log corrections."""
        picks = systematic(weights.normalised, size, self.rng)
        batch = self._batch(self.x[:, picks], self._rule(self.t) if sums is not self.sums else self.weighing)[0]
        found, correction = self.states.exactly(batch, [x.take(picks, axis=-1) for x in sums], self.rng)
        total = checked(correction, str(self.model.counts.years[self.t])).log_sum
        sample = Sample(batch.thetas[-1], found.path, found.last_state, correction - total, picks)
        return sample, self.model.priors.unbound(sample.theta), correction

    def _moments(self, weights: Weights, picked: np.ndarray, corrected: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of all the particles, plus the change that the correction makes among those that were picked."""
        every = self.model.priors.unbound(self._batch(self.x, self.weighing)[0].thetas[-1])
        u, shares = np.hstack([every, picked]), np.append(weights.normalised, corrected - 1 / len(corrected))
        centred = u - (u @ shares)[:, None]
        return u @ shares, (centred * shares) @ centred.T

    def _normals(self, shape: tuple[int, ...]) -> np.ndarray:
        return standard_normal(self.rng, shape).astype(np.float32)
