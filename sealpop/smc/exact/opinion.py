"""A second opinion on a posterior, from a sampler that shares none of the first one's assumptions.

A twisted filter follows one mode of the path, a search trusts the Kalman filter, and a chain stays where it
starts. No diagnostic of their own draws can see what they never visit. So parameters are drawn again,
widely and from the prior, and weighed by the other kind of filter. Those weights are unbiased, however
noisy: if they find more mass somewhere than the fit has, the fit has missed it.

The test is a bet on each weight (Waudby-Smith and Ramdas 2024), which is valid whatever their tail.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from sealpop import limits
from sealpop.montecarlo.readings import generator
from sealpop.results import Fit, Posterior
from sealpop.results.sample import Sample
from sealpop.runs import Runner
from sealpop.smc.exact.proposal import BATCH, ImportanceSampler, Proposal
from sealpop.smc.inner import Inner
from sealpop.smc.linearise import Linearisation
from sealpop.smc.mixture import Mixture, Space
from sealpop.smc.tuning import MOST_BOOTSTRAP, Estimator
from sealpop.smc.weights import Weights

# Its filters are tuned from these, at so many points, to give log likelihoods with this SD.
BOOTSTRAP, TWISTED = Inner(128, 0), Inner(16, 2)
TRIAL_POINTS, NOISE_SD = 16, 0.8
# Draws for each of the fit's effective ones, within this much `Inner.cost`: about two processor seconds.
DRAWS_PER_ESS, WORK = 16, 1.2e7
# With fewer draws than this, nothing could be shown.
LEAST_DRAWS = 128
# The draws come in stages, and go on only while the bets on some quantity are in profit.
STAGES = 4
# A sound fit is doubted at most once in this many times, beyond the slack for its own errors.
ODDS = 100.0
SLACK_ERRORS, SLACK_SD = 2.0, 0.01
# A tail is not followed beyond this many SDs, where some quantities have no variance to speak of.
FARTHEST = 20.0
# Neighbouring states move together, so this many of them stand for all.
MOST_QUANTITIES = 80
# The best stake depends on the weights' unknown tail, so the winnings of a range of them are averaged.
STAKES = 0.5 * 0.25 ** np.arange(7)
EVIDENCE = "the evidence"


@dataclass(frozen=True, eq=False)
class Opinion:
    """`missed` is where the fit is too narrow or misplaced, if anywhere. `ess` shows how much the check could see."""

    missed: str = ""
    ess: float = 0.0
    sampler: ImportanceSampler | None = None

    def applied(self, fit: Fit, advice: str) -> Fit:
        """The fit with this check recorded, and failed if it has missed something."""
        ess = max(self.ess, fit.diagnostics.get("second_opinion_ess", 0.0))
        fit = replace(fit, diagnostics=fit.diagnostics | {"second_opinion_ess": ess})
        if not (self.missed and self.sampler):
            return fit
        problem = (
            f"The fit has missed part of the posterior: wider draws, with {self.sampler.inner} each, disagree with "
            f"it about {self.missed}. Separate modes, and populations or SDs near zero, do this. {advice}."
        )
        return replace(fit, problems=(*fit.problems, problem), errors_hold=False)


def second_opinion(fit: Fit, linear: Linearisation, twisted: bool, runner: Runner, stream: tuple[int, ...]) -> Opinion:
    """By `twisted` filters or bootstrap ones. Where they would be too noisy to tell, it has an `ess` of zero."""
    posterior, model, stream = fit.posterior, linear.model, (*stream, 9)
    estimator, rng = Estimator(linear, TWISTED if twisted else BOOTSTRAP), generator(*stream)
    if 2 * TRIAL_POINTS * estimator.cost > WORK and len(posterior.years) > limits.LONG:
        return Opinion()
    points, fewest = posterior.theta[:, posterior.evenly(TRIAL_POINTS)], estimator.inner.particles // 8
    estimator = estimator.steadied(points, rng, NOISE_SD, MOST_BOOTSTRAP, fewest=fewest, leap=np.inf)
    draws = min(DRAWS_PER_ESS * max(float(np.nan_to_num(posterior.least_ess)), 100), WORK / estimator.cost)
    if draws < LEAST_DRAWS:
        return Opinion()

    space, batches = Space(model), int(np.ceil(draws / (2 * STAGES * 4 * BATCH))) * 2
    mixture = Mixture.fitted(space.from_theta(posterior.theta), posterior.weights.normalised, rng).defensive()
    sampler = ImportanceSampler(Proposal(linear, space, mixture), estimator.inner, int(draws / (STAGES * batches)))
    parts, opinion = list[Sample](), Opinion()
    for stage in range(STAGES):
        indices, label = range(stage * batches, (stage + 1) * batches), "" if stage else "Seeking a second opinion"
        parts += map(Sample.of, runner.saving_in(None).gather("", partial(sampler.sample, stream), indices, label))
        if not len(sample := Sample.join(parts)):
            break
        other = Posterior.from_sample(model, sample, np.zeros(len(sample), int), "independent")
        winnings = _bets(fit, other, len(parts) * sampler.batch)
        best = max(winnings, key=winnings.__getitem__)
        if Weights(np.array(list(winnings.values()))).log_sum > np.log(ODDS * len(winnings)):
            return Opinion(best, other.weights.ess, sampler)
        opinion = Opinion("", other.weights.ess, sampler)
        if winnings[best] < 0:
            break
    return opinion


def _bets(fit: Fit, other: Posterior, draws: int) -> dict[str, float]:
    """By quantity, the log winnings of bets that `other`, out of so many `draws`, has more mass out there."""
    posterior, known = fit.posterior, fit.log_evidence is not None
    log_evidence = fit.log_evidence if known else other.weights.log_sum - np.log(draws)
    ratio = np.exp((other.log_weight - log_evidence).clip(max=100))
    evidence_error = float(np.nan_to_num(fit.log_evidence_mcse or 0.0))

    def bet(own: np.ndarray, theirs: np.ndarray) -> np.ndarray:
        """On a function that is never negative, for each of the stakes."""
        mean = posterior.mean(own)
        bound = mean + SLACK_SD + SLACK_ERRORS * np.hypot(np.nan_to_num(posterior.mcse(own)), mean * evidence_error)
        gains = np.log1p(STAKES[:, None] * (ratio * theirs / bound - 1)).sum(axis=1)
        return gains + (draws - len(ratio)) * np.log1p(-STAKES)

    results = {EVIDENCE: [bet(np.ones(len(posterior.run)), np.ones(len(ratio)))]}
    cells = list(posterior.cells)
    for label in [*posterior.parameters, *cells[:: -(len(cells) // MOST_QUANTITIES | 1)]]:
        centre, sd = posterior.mean(posterior[label]), posterior.sd(posterior[label])
        if np.isfinite(sd):
            scale = sd + 1e-6 * abs(centre) * (sd < 1e-12 * abs(centre)) + 1e-300
            z = [np.nan_to_num((one[label] - centre) / scale).clip(-FARTHEST, FARTHEST) for one in (posterior, other)]
            results[label] = [bet(*(x.clip(0) for x in z)), bet(*((-x).clip(0) for x in z)), bet(*map(np.square, z))]
    return {label: Weights(np.ravel(logs)).log_sum - float(np.log(np.size(logs))) for label, logs in results.items()}
