"""One run of resample-move SMC over the years (Chopin 2002).

A particle is the first year's parameters, in the exact engine's coordinates, above every later year's jitter ε.
A year's counts come in by as many steps of tempering as keep the weights even.

Later counts can favour a mode that earlier ones emptied, and local moves never get back to it. So each year
the particles are joined by newcomers from a mixture near that year's posterior, and tempering starts from
the blend of the two. Where the mixture is good, that also corrects the evidence so far.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from sealpop.job import FilterSettings
from sealpop.montecarlo.readings import generator
from sealpop.montecarlo.variates import standard_normal
from sealpop.results.sample import Sample
from sealpop.runs.folder import Arrays
from sealpop.smc.exact import ImportanceSampler
from sealpop.smc.kalman import Correction
from sealpop.smc.limit.particles import (
    ByKalman,
    ByParticles,
    Drifting,
    Likelihoods,
    exact_rows,
    filtering_draws,
    fit_normals,
    predicted_counts,
    squares,
)
from sealpop.smc.limit.target import Drift, Misreading, resampling_years
from sealpop.smc.linearise import Batch, Linearisation, Weighing
from sealpop.smc.mixture import Mixture, Space
from sealpop.smc.resampling import join, rejection_control, systematic, take, thinned
from sealpop.smc.sampler import Half, Sampler
from sealpop.smc.weights import Weights, usable

# Near the best rate for a random walk in many dimensions.
ACCEPTANCE = 0.27
# A noisy likelihood refuses many moves however small they are, so the step shrinks no further than this.
LEAST_STEP = 0.02
# Moves go on until they have shrunk a particle's correlation with where it began by e to this power.
RENEWAL = 1.0
# Newcomers come from the mixtures of this year and the next few. The blend takes the old particles to cover last
# year's posterior, so a mode must be let in while it is still too small for its own year's search to find.
MIXED_YEARS = 4
# So many particles get an exact path in each year, and so many are kept at the end.
YEARLY_PATHS = 160
# The draws that a run keeps, with their paths. It is seldom worth more.
KEPT = 512


@dataclass(frozen=True, eq=False)
class Plan:
    """What all runs share. `misreading` is None if the filter weighs rightly.

    `mixtures` are near the posterior, without smoothing, in the years that have newcomers. A mode that their
    searches miss is missed by every run alike, so newcomers also come from the proposal of a checked `exact` fit.
    """

    linear: Linearisation
    space: Space
    settings: FilterSettings
    states: ByKalman | ByParticles
    misreading: Misreading | None
    particles: int
    most_moves: int
    seed: int
    mixtures: Mapping[int, Mixture]
    exact: ImportanceSampler
    # If it is above 1, exact paths are drawn only each time that the series has grown by this factor.
    growth: float = 1.0

    def run(self, index: int) -> Arrays:
        with np.errstate(all="ignore"):
            return _Run(self, generator(self.seed, index, 7)).through_the_years()

    def histories(self, index: int) -> Arrays:
        """A run's final draws with every year's parameters and jitter, and the moments behind each kernel."""
        with np.errstate(all="ignore"):
            run = _Run(self, generator(self.seed, index, 7))
            final = run.through_the_years()
            x = run.particles.x[:, final["ancestor"]]
            thetas = np.stack(run._batch(x, run.weighing)[0].thetas)
        whole = {"thetas": thetas, "jitter": x[self.space.size :], "moments": np.array([*run.drift.moments.values()])}
        return whole | {"log_weight": final["log_weight"], "log_evidence": final["evidence"][-1]}


@dataclass(frozen=True, eq=False)
class Population:
    """Tempering leads from the prior times `likelihoods.before` to the prior times `likelihoods.now`.

    `theta` is where the parameters have drifted to by this year.
    """

    x: np.ndarray
    theta: np.ndarray
    log_prior: np.ndarray
    likelihoods: Likelihoods


class _Run(Sampler[Population]):
    def __init__(self, plan: Plan, rng: np.random.Generator) -> None:
        super().__init__(plan.particles, plan.most_moves, RENEWAL, rng)
        self.plan, self.model, self.states = plan, plan.space.model, plan.states
        self.drift, self.t, self.step = Drift(self.model, plan.settings), 0, 1.0
        # Changes the two ends of this year's tempering.
        self.bridge: Callable[[Population], Population] = lambda particles: particles
        self.resampling = np.flatnonzero(resampling_years(self.model, plan.settings))
        self.weighing = self._rule(len(self.drift.years) - 1)

    def ends(self, particles: Population) -> tuple[np.ndarray, np.ndarray]:
        return particles.log_prior + particles.likelihoods.before, particles.log_prior + particles.likelihoods.now

    def fit_move(self, weights: Weights, parents: np.ndarray, halves: list[Half]) -> "_CrankNicolson":
        return _CrankNicolson(self, weights, parents, halves)

    def through_the_years(self) -> Arrays:
        yearly: dict[str, list] = {"predicted": [], "filtering": [], "evidence": [], "moments": []}
        sample, moments, exact = None, (np.empty(0), np.empty(0)), exact_rows(self.model, self.plan.growth)
        drifting = Drifting(self.model, self.drift, self.rng)
        for t in range(len(self.drift.years)):
            self.t = t
            if self.drift.years[t]:
                self.drift.learn(t, *moments)
            yearly["predicted"].append(predicted_counts(self.model, t, sample, self.drift, self.rng))
            self._extend()
            if t in self.plan.mixtures:
                coming = (mixture for year, mixture in sorted(self.plan.mixtures.items()) if year >= t)
                self._admit(list(dict.fromkeys([*islice(coming, MIXED_YEARS), self.plan.exact.proposal.mixture])))
            self.temper(self._when)
            rule, particles, weights = self._as_the_filter_stands()
            afresh = t in exact or self.plan.misreading
            sample = None if sample is None or afresh else drifting.carried_on(t, sample)
            if sample is None:
                sample = picked = self._exact_draws(rule, particles, weights, YEARLY_PATHS)
            moments = self._moments(weights, picked) if self._weighs_anew else moments
            yearly["moments"].append(np.vstack(moments))
            yearly["filtering"].append(filtering_draws(self.model, sample))
            yearly["evidence"].append(Weights(sample.log_weight).log_sum)

        assert sample is not None
        final = self._final_draws(sample)
        weights = usable(final.log_weight, "the last row or a survey")
        yearly["evidence"][len(yearly["evidence"]) - (not self.model.surveys) :] = [weights.log_sum]
        kept = final.take(*thinned(weights.normalised, KEPT, self.rng))
        health = {"correction": (weights.log - weights.log_sum).astype(np.float32)}
        return kept.arrays() | health | {name: np.array(values) for name, values in yearly.items()}

    def _extend(self) -> None:
        """Give each particle this year's jitter and likelihood."""
        self.bridge = lambda particles: particles
        if self.t == 0:
            self.particles = self.weighed(self.plan.space.sample_prior(self.rng, self.plan.particles))
            return
        jitter = standard_normal(self.rng, (self.drift.size * self.drift.years[self.t], len(self.log_weight)))
        old = self.particles
        theta = self.drift.jittered(old.theta, self.t, jitter) if len(jitter) else old.theta
        # One more year reads no parameters but its own and the last year's.
        batch = Batch(self.plan.linear, [old.theta] * self.t + [theta], weighing=self.weighing)
        likelihoods = self.states.extended(batch, old.likelihoods, self.rng)
        self.particles = Population(
            np.vstack([old.x, jitter]), theta, old.log_prior - 0.5 * squares(jitter), likelihoods
        )

    def _admit(self, mixtures: list[Mixture]) -> None:
        """Pool the particles with newcomers, as draws from a blend whose density is known (Veach and Guibas 1995)."""
        space, weights = self.plan.space, Weights(self.log_weight)
        size = self.plan.particles // 2 // len(mixtures) * len(mixtures)
        stay, log_weight = rejection_control(weights.log, weights.log_sum - np.log(self.plan.particles), self.rng)
        old = Weights(log_weight)
        share = size / (size + old.ess)

        def from_blend(particles: Population) -> Population:
            u, jitter = np.split(particles.x, [space.size])
            log_prior = particles.log_prior + 0.5 * squares(jitter)
            of_old = np.log1p(-share) + particles.likelihoods.before - weights.log_sum
            of_each = [mixture.log_density(u, log_prior) for mixture in mixtures]
            of_new = np.log(share / len(mixtures)) + np.logaddexp.reduce(of_each) - log_prior
            return replace(particles, likelihoods=replace(particles.likelihoods, before=np.logaddexp(of_old, of_new)))

        self.bridge = from_blend
        drawn = [mixture.sample(space, size // len(mixtures), self.rng) for mixture in mixtures]
        u = self.rng.permutation(np.hstack(drawn), axis=1)
        new = self.weighed(np.vstack([u, standard_normal(self.rng, (len(self.particles.x) - len(u), size))]))
        # Spread through the others, so that each half, which the other's moves are fitted to, has both kinds.
        order = np.argsort(np.append(np.linspace(0, 1, len(stay)), np.linspace(0, 1, size)))
        self.particles = take(join([from_blend(take(self.particles, stay)), new]), order)
        self.log_weight = np.append(np.log1p(-share) + old.log - old.log_sum, [np.log(share / size)] * size)[order]

    def _final_draws(self, pilot: Sample) -> Sample:
        """Exact draws with the surveys weighed in. The particles first move to where those weights will be even."""
        if isinstance(self.states, ByKalman):
            errors = np.nan_to_num(pilot.log_weight + self._log_survey(pilot))
            correction = Correction.fitted(Space(self.model), pilot.theta, errors.clip(errors.max() - 30))[0]

            def corrected(particles: Population) -> Population:
                now = particles.likelihoods.now
                return replace(particles, likelihoods=Likelihoods(now, now + correction(particles.theta)))

            self.bridge, self.particles = corrected, corrected(self.particles)
            self.temper("the last row or a survey")
        self.renew(1.0)
        final = self._exact_draws(self.weighing, self.particles, Weights(self.log_weight), self.plan.particles)
        return replace(final, log_weight=final.log_weight + self._log_survey(final))

    def _log_survey(self, sample: Sample) -> np.ndarray:
        return self.model.log_survey(sample.path, self.model.params(sample.theta))

    def weighed(self, x: np.ndarray) -> Population:
        batch, log_prior = self._batch(x, self.weighing)
        return self.bridge(Population(x, batch.thetas[-1], log_prior, self.states.afresh(batch, self.rng)))

    @property
    def _weighs_anew(self) -> bool:
        return self.t < 2 or self.t in self.resampling

    @property
    def _when(self) -> str:
        return str(self.model.counts.shown[self.t])

    def _rule(self, horizon: int) -> Weighing:
        """The filter's weights, were it to stop in this year."""
        so_far = self.resampling[self.resampling <= horizon]
        misreading = self.plan.misreading
        return replace(misreading, last=int(so_far[-1])) if misreading and len(so_far) else Weighing()

    def _batch(self, x: np.ndarray, weighing: Weighing) -> tuple[Batch, np.ndarray]:
        """These particles through this year, and their log prior."""
        space, size = self.plan.space, len(self.model.priors.labels)
        points, log_prior = space.to_point(x[: space.size])
        # Outside the prior the model may be undefined, so another particle stands in.
        points[:, log_prior == -np.inf] = points[:, [log_prior.argmax()]]
        thetas = self.drift.thetas(points[:size], x[space.size :], self.t)
        batch = Batch(self.plan.linear, thetas, space.starts, points[size:], weighing)
        return batch, log_prior - 0.5 * squares(x[space.size :])

    def _as_the_filter_stands(self) -> tuple[Weighing, Population, Weights]:
        """A misreading weighs the latest year differently from how it will weigh it in the end."""
        rule, known = self._rule(self.t), self.particles.likelihoods
        if rule == self.weighing or not self._weighs_anew:
            return self.weighing, self.particles, Weights(self.log_weight)
        batch = self._batch(self.particles.x, rule)[0]
        other = self.states.afresh(batch, self.rng) if self.t < 2 else self.states.reweighed(batch, known, self.rng)
        change = np.where(self.log_weight > -np.inf, other.now - known.now, -np.inf)
        return rule, replace(self.particles, likelihoods=other), usable(self.log_weight + change, self._when)

    def _exact_draws(self, rule: Weighing, particles: Population, weights: Weights, size: int) -> Sample:
        """Particles picked by weight, with exact paths. Their new weights add up to the exact evidence."""
        picks = systematic(weights.normalised, size, self.rng)
        batch = self._batch(particles.x[:, picks], rule)[0]
        paths, correction = self.states.exactly(batch, take(particles.likelihoods, picks), self.rng)
        corrected = usable(correction + weights.log_sum - np.log(size), self._when)
        return Sample(batch.thetas[-1], paths.path, paths.last_state, corrected.log, picks)

    def _moments(self, weights: Weights, picked: Sample) -> tuple[np.ndarray, np.ndarray]:
        """Of all the particles, plus the change that the correction makes among those that were last picked."""
        u = self.model.priors.unbound(np.hstack([self.particles.theta, picked.theta]))
        shares = np.append(weights.normalised, Weights(picked.log_weight).normalised - 1 / len(picked))
        centred = u - (u @ shares)[:, None]
        return u @ shares, (centred * shares) @ centred.T


class _CrankNicolson:
    """Each half of a run's particles moves around a normal fitted to the other. The run keeps the size of the step."""

    def __init__(self, run: _Run, weights: Weights, parents: np.ndarray, halves: list[Half]) -> None:
        x, self.run = run.particles.x, run
        normals = fit_normals(x, weights.normalised, halves, run.plan.space.size, run.drift.size)
        self.halves = [(normal, half.copies) for normal, half in zip(normals, halves, strict=True)]
        self.white = self.moved = np.hstack([normal.whitened(x[:, parents[half]]) for normal, half in self.halves])

    def propose(self) -> tuple[Population, np.ndarray]:
        step = self.run.step
        self.moved = np.sqrt(1 - step**2) * self.white + step * standard_normal(self.run.rng, self.white.shape)
        proposed = self.run.weighed(np.hstack([normal.coloured(self.moved[:, half]) for normal, half in self.halves]))
        return proposed, 0.5 * (squares(self.moved) - squares(self.white))

    def accept(self, taken: np.ndarray) -> float:
        step, self.white = self.run.step, np.where(taken, self.moved, self.white)
        self.run.step = float(np.clip(step * np.exp(2 * (taken.mean() - ACCEPTANCE)), LEAST_STEP, 1))
        return float((1 - np.sqrt(1 - step**2)) * taken.mean())
