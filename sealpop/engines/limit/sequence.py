"""One run of resample-move SMC over the years (Chopin 2002).

A particle is the first year's parameters, in the exact engine's coordinates, above every later year's jitter ε.
A year's counts come in by as many steps of tempering as keep the weights even.
"""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from sealpop.engines.exact.batch import Batch, Weighing
from sealpop.engines.exact.linearise import Linearisation
from sealpop.engines.exact.mixture import Mixture
from sealpop.engines.exact.screen import Screen, log_leverage
from sealpop.engines.exact.space import Space
from sealpop.engines.limit.drift import Drift, resampling_years
from sealpop.engines.limit.moves import fit_frames, outside_of, squares
from sealpop.engines.limit.reading import Misreading
from sealpop.engines.limit.states import ByKalman, ByParticles, Sums
from sealpop.engines.limit.yearly import filtering_draws, predicted_counts
from sealpop.filter_settings import FilterSettings
from sealpop.montecarlo.normals import standard_normal
from sealpop.montecarlo.readings import generator
from sealpop.montecarlo.resampling import systematic
from sealpop.montecarlo.weights import Weights, checked, largest_exponent
from sealpop.results.sample import Sample
from sealpop.runs.folder import Arrays

# Particles are resampled and moved when their ESS would fall below this share.
EVEN = 0.5
MOST_STEPS_A_YEAR = 50
ACCEPTANCE = 0.27
# Moves go on until they have shrunk a particle's correlation with where it began by e to this power.
RENEWAL = 1.0
# So many particles get an exact path in each year, and so many are kept at the end.
YEARLY_PATHS = 160
KEPT = 512
# So many draws look for a mode that the particles have lost, which counts if it has this share of the mass.
SCOUTS = 256
LOST = 0.1


@dataclass(frozen=True, eq=False)
class Plan:
    """What all runs share. `misreading` is None if the filter weighs rightly.

    `scout` is near the posterior of all the counts, without smoothing.
    """

    linear: Linearisation
    space: Space
    settings: FilterSettings
    states: ByKalman | ByParticles
    misreading: Misreading | None
    particles: int
    most_moves: int
    seed: int
    scout: Mixture | None = None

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
        # While it is set, what is weighed in is not a year's counts, but the step between these two log weights.
        self.bridge: Callable[[np.ndarray, Batch, np.ndarray], Sums] | None = None
        self.resampling = np.flatnonzero(resampling_years(self.model, plan.settings))
        self.weighing = self._rule(len(self.drift.years) - 1)

    def through_the_years(self) -> Arrays:
        found: dict[str, list] = {"predicted": [], "filtering": [], "evidence": []}
        sample, moments = None, (np.empty(0), np.empty(0))
        for t in range(len(self.drift.years)):
            self.t = t
            if self.drift.years[self.t]:
                self.drift.learn(self.t, *moments)
                self.x = np.vstack([self.x, self._normals((self.drift.size, self.plan.particles))])
            found["predicted"].append(predicted_counts(self.model, self.t, sample, self.drift, self.rng))
            batch, self.log_prior = self._batch(self.x, self.weighing)
            self.sums = self.states.extended(batch, self.sums, self.rng)
            self._temper()
            if self.plan.scout is not None and self._weighs_anew:
                self._recover(self.plan.scout)
            rule, sums, weights = self._as_the_filter_stands()
            sample = self._exact_draws(rule, sums, weights, YEARLY_PATHS)
            moments = self._moments(weights, sample) if self._weighs_anew else moments
            found["filtering"].append(filtering_draws(self.model, sample))
            found["evidence"].append(Weights(sample.log_weight).log_sum)
        assert sample is not None
        final = self._final_draws(sample)
        weights = checked(final.log_weight, "the survey year")
        found["evidence"][len(found["evidence"]) - (not self.model.surveys) :] = [weights.log_sum]
        worth = Weights(weights.log + log_leverage(final.theta, weights.normalised)).normalised
        keep, copies = np.unique(systematic(worth, KEPT, self.rng), return_counts=True)
        lifted = Weights(weights.log[keep] + np.log(copies / worth[keep]))
        kept = final.take(keep, lifted.log - lifted.log_sum)
        health = {"correction": (weights.log - weights.log_sum).astype(np.float32)}
        return kept.arrays() | health | {name: np.array(values) for name, values in found.items()}

    def _final_draws(self, pilot: Sample) -> Sample:
        """Exact draws with the surveys weighed in. The particles first move to where those weights will be even."""
        if isinstance(self.states, ByKalman):
            gaps = pilot.log_weight + self._log_survey(pilot)
            screen = Screen.fitted(self.model.priors.unbound(pilot.theta), gaps.clip(gaps.max() - 30))[0]
            self.bridge = lambda x, batch, own: [
                own,
                own + screen.correction(self.model.priors.unbound(batch.thetas[-1])),
            ]
            self.log_prior, self.sums = self._weighed(self.x)
            self._temper()
        self._renew(1.0)
        final = self._exact_draws(self.weighing, self.sums, Weights(self.log_weight), self.plan.particles)
        return replace(final, log_weight=final.log_weight + self._log_survey(final))

    def _log_survey(self, sample: Sample) -> np.ndarray:
        return self.model.log_survey(sample.path, self.model.params(sample.theta))

    def _weighed(self, x: np.ndarray) -> tuple[np.ndarray, Sums]:
        batch, log_prior = self._batch(x, self.weighing)
        sums = self.states.afresh(batch, self.rng)
        return log_prior, sums if self.bridge is None else self.bridge(x, batch, sums[1])

    def _recover(self, scout: Mixture) -> None:
        """Later counts can favour a mode that earlier ones emptied, and moves alone would never get back to it.

        So draws from the scout measure the mass beyond the particles' reach. If there is any to speak of,
        a second population is tempered there from the scout, and joins the first.
        """
        space, size = self.plan.space, self.plan.particles
        beyond = outside_of(self.x[: space.size], self.log_weight)

        def from_scout(x: np.ndarray, batch: Batch, own: np.ndarray) -> Sums:
            u = x[: space.size].astype(float)
            log_prior = space.to_point(u)[1]
            return [
                np.nan_to_num(scout.log_density(u, log_prior) - log_prior),
                np.where(log_prior > -np.inf, own, -np.inf),
            ]

        other = copy.copy(self)
        other.bridge = from_scout
        for count in (SCOUTS, size):
            u = scout.sample(space, count, self.rng)[:, self.rng.permutation(count)]
            other.x = np.vstack([u.astype(np.float32), self._normals((len(self.x) - space.size, count))])
            other.log_prior, other.sums = other._weighed(other.x)
            found = np.where(beyond(other.x[: space.size]), other.sums[1] - other.sums[0], -np.inf)
            if count == SCOUTS and np.logaddexp.reduce(found) < Weights(self.log_weight).log_sum + np.log(LOST * count):
                return
        other.log_weight = np.full(size, -np.log(size))
        other._temper()
        other._renew(1.0)
        joined = Weights(np.append(self.log_weight, np.where(beyond(other.x[: space.size]), other.log_weight, -np.inf)))
        # Shuffled, so that each half, which the other's moves are fitted to, has both populations.
        self.x = np.hstack([self.x, other.x])[:, self.rng.permutation(systematic(joined.normalised, size, self.rng))]
        self.log_weight = np.full(size, joined.log_sum - np.log(size))
        self.log_prior, self.sums = self._weighed(self.x)

    @property
    def _weighs_anew(self) -> bool:
        return self.t < 2 or self.t in self.resampling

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

    def _temper(self) -> None:
        """Weigh in the latest of `sums`."""
        self.log_weight[self.log_prior == -np.inf] = -np.inf
        power, when = 0.0, str(self.model.counts.years[self.t])
        for steps_left in reversed(range(MOST_STEPS_A_YEAR)):
            gain = (1 - power) * np.where(self.sums[1] > -np.inf, self.sums[1] - self.sums[0], -np.inf)
            alive = checked(np.where(gain > -np.inf, self.log_weight, -np.inf), when)
            least = min(EVEN * self.plan.particles, 0.9 * alive.ess)
            share = largest_exponent(alive.log, gain.clip(-1e30), 0.0, least) if steps_left else 1.0
            self.log_weight = alive.log + share * gain.clip(-1e30)
            power += share * (1 - power)
            if share == 1:
                return
            self._renew(power)

    def _renew(self, power: float) -> None:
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
        for _ in range(plan.most_moves):
            # Steps of many sizes free particles in corners where the usual one is always refused.
            step = np.minimum(self.step * np.exp(rng.uniform(-0.7, 0.5, plan.particles)), 1).astype(np.float32)
            kept, moved = np.sqrt(1 - step * step), self._normals(w.shape)
            moved *= step
            moved += kept * w
            for frame, half in zip(frames, halves, strict=True):
                frame.coloured(moved[:, half], proposed[:, half])
            log_prior, sums = self._weighed(proposed)
            there = excess(moved, log_prior, sums)
            taken = np.flatnonzero(there - here + rng.standard_exponential(plan.particles) > 0)
            pairs = zip(
                (w, here, self.x, self.log_prior, *self.sums), (moved, there, proposed, log_prior, *sums), strict=True
            )
            for old, new in pairs:
                old[..., taken] = new[..., taken]
            self.step = float(np.clip(self.step * np.exp(2 * (len(taken) / plan.particles - self._wanted)), 0.02, 2))
            if (renewed := renewed + (1 - kept[taken]).sum() / plan.particles) > RENEWAL:
                break

    @property
    def _wanted(self) -> float:
        """A noisy likelihood refuses many moves however small they are."""
        return ACCEPTANCE if isinstance(self.states, ByKalman) else ACCEPTANCE / 3

    def _as_the_filter_stands(self) -> tuple[Weighing, Sums, Weights]:
        """A misreading weighs the latest year differently from how it will weigh it in the end."""
        rule = self._rule(self.t)
        if rule == self.weighing or not self._weighs_anew:
            return self.weighing, self.sums, Weights(self.log_weight)
        batch = self._batch(self.x, rule)[0]
        sums = self.states.afresh(batch, self.rng) if self.t < 2 else self.states.reweighed(batch, self.sums, self.rng)
        change = np.where(self.log_weight > -np.inf, sums[1] - self.sums[1], -np.inf)
        return rule, sums, checked(self.log_weight + change, str(self.model.counts.years[self.t]))

    def _exact_draws(self, rule: Weighing, sums: Sums, weights: Weights, size: int) -> Sample:
        """Particles picked by weight, with exact paths. Their new weights add up to the exact evidence."""
        picks = systematic(weights.normalised, size, self.rng)
        batch = self._batch(self.x[:, picks], rule)[0]
        found, correction = self.states.exactly(batch, [x.take(picks, axis=-1) for x in sums], self.rng)
        corrected = checked(correction + weights.log_sum - np.log(size), str(self.model.counts.years[self.t]))
        return Sample(batch.thetas[-1], found.path, found.last_state, corrected.log, picks)

    def _moments(self, weights: Weights, picked: Sample) -> tuple[np.ndarray, np.ndarray]:
        """Of all the particles, plus the change that the correction makes among those that were picked."""
        u = self.model.priors.unbound(np.hstack([self._batch(self.x, self.weighing)[0].thetas[-1], picked.theta]))
        shares = np.append(weights.normalised, Weights(picked.log_weight).normalised - 1 / len(picked))
        centred = u - (u @ shares)[:, None]
        return u @ shares, (centred * shares) @ centred.T

    def _normals(self, shape: tuple[int, ...]) -> np.ndarray:
        return standard_normal(self.rng, shape).astype(np.float32)
