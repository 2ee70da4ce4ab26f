"""The exact method from start to end: search, tune, adapt, sample and check. docs/exact.md follows this file."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from sealpop import limits
from sealpop.models import Model
from sealpop.montecarlo.readings import generator
from sealpop.results import Fit, Posterior
from sealpop.results.sample import Sample, affordable_paths
from sealpop.results.wording import named
from sealpop.runs import Runner
from sealpop.runs.folder import Arrays
from sealpop.runs.runner import first_exact_draws, progress_bar
from sealpop.smc.exact.proposal import BATCH, ImportanceSampler, Impossible, Proposal, anneal, anneal_nested
from sealpop.smc.exact.regional import can_nest
from sealpop.smc.inner import Inner
from sealpop.smc.kalman import Approximation
from sealpop.smc.linearise import Linearisation
from sealpop.smc.mixture import Mixture, Space
from sealpop.smc.tuning import COSTLY, MOST_BOOTSTRAP, RIVAL, SURROGATE_TRIALS, TRIALS, Estimator
from sealpop.smc.weights import MAX_PARETO_K, Weights, log_mean_with_error, pareto_k, usable

# A proposal that three adaptations leave poor is poor for some other reason.
ATTEMPTS = 3
# The ESS for each parameter at which the search, and a search with bootstrap filters, stop.
SEARCHED_ESS, BOOTSTRAP_SEARCHED_ESS = 40, 20
# Likewise the adaptation, on exact likelihoods and on a surrogate for them, which is far cheaper.
ADAPTED_ESS, SURROGATE_ESS = 80, 400
# The mixture's share that searches for long tails. It is larger where a screen makes the wasted draws cheap.
TAIL_SHARE, SCREENED_TAIL_SHARE = 0.08, 0.25
# A region's start is vague if the counts leave it with this CV. Each costs the mixture a dimension.
VAGUE_CV, MOST_STARTS = 0.4, 3
# Draws that cost less than this go in larger batches, and more of them are made by default.
CHEAP = 2000
# Below this ESS per draw, adapting again is cheaper than sampling on. No proposal is given up on fewer draws.
POOR, FAIR_TRIAL = 0.05, 2048
# Enough draws to tell a heavy tail from bad luck.
TAIL_DRAWS = 6_000
# A fit gives up after this much of `Inner.cost`, for an ESS of 1,000 and up to 200 years and regions.
# It counts work and not seconds, so that one seed gives one result.
BUDGET = 2.5e8
# A tail is pointed out if draws this many SDs away hold this share of the variance.
FAR, FAR_SHARE = 6.0, 0.06
# What a batch keeps of all its draws, when it thins their paths.
PATHLESS = ("theta", "log_weight", "ancestor")


def fit_exact(model: Model, ess: int | None, seed: int, runner: Runner) -> Fit:
    fit, _ = runner.known["exact", model, seed] = _attempts(Linearisation.of(model), ess, seed, runner)
    return fit


def pilot_fit(model: Model, ess: int, seed: int, runner: Runner) -> tuple[Fit, ImportanceSampler]:
    """For other methods to start from: the job's own exact fit if it has made one, or else a new one of this ESS."""
    if ("exact", model, seed) not in runner.known:
        fit_exact(model, ess, seed, runner.saving_in(None))
    return runner.known["exact", model, seed]


def _attempts(linear: Linearisation, ess: int | None, seed: int, runner: Runner) -> tuple[Fit, ImportanceSampler]:
    """If the weights turn out poor, or a second opinion finds more, it adapts further and samples afresh."""
    sampler = None
    for attempt in range(ATTEMPTS):
        task = partial(_adapted, linear, sampler, seed, runner.saving_in(None))
        [saved] = runner.gather("proposal", task, [attempt], here=True)
        sampler = ImportanceSampler.restored(linear, saved)
        ess = ess or _default_ess(sampler)
        most = _budget(linear.model) * max(ess / 1000, 1) / (2 + attempt) / sampler.cost
        last = attempt == ATTEMPTS - 1 or most < 20 * ess
        first = first_exact_draws(saved, min(ess, FAIR_TRIAL))
        fit = _sampled(sampler, ess, first, 2 * most if last else most, last, (seed, attempt), runner)

        opinion = second_opinion(fit, linear, not sampler.inner.passes, runner, (seed, attempt))
        fit = opinion.applied(fit, "Try a higher --ess, which allows more work, or --engine liu-west --discount 1")
        # A heavy tail that survives one more adaptation comes from the paths, not from the mixture.
        if last or fit.converged or (attempt and fit.diagnostics["min_ess"] >= ess and not opinion.missed):
            break
        if opinion.missed and opinion.sampler:
            sampler = opinion.sampler
    assert sampler is not None
    return fit, sampler


def _adapted(
    linear: Linearisation, failed: ImportanceSampler | None, seed: int, runner: Runner, attempt: int
) -> Arrays:
    """After a sampler that `failed`, it has more particles, and is fitted to more draws, with exact likelihoods."""
    model, rng = linear.model, generator(seed, attempt, 2)
    if failed:
        start = _tuned(failed.proposal, failed.estimator.doubled().inner, rng)
    else:
        start = _searched(Proposal.prior(linear), (seed, 0, 1), rng, runner)
    label = f"Exact: adapting{' again' if attempt else ''}, with {start.inner} for each draw"
    surrogate = _surrogate(start, rng) if start.inner.passes and not failed else None
    stream, most = (seed, attempt, 4), _budget(model) / 8 / start.cost
    if surrogate:
        proposal = anneal(start.proposal, surrogate, SURROGATE_ESS, stream, runner, label, np.inf, SCREENED_TAIL_SHARE)
    else:
        proposal = anneal(
            start.proposal, start.estimator, ADAPTED_ESS * 3**attempt, stream, runner, label, most, TAIL_SHARE
        )
    # Each row has a cost that a batch's draws share, so a long series counts as its first rows.
    cheap = start.cost * min(limits.LONG / len(model.counts.years), 1) < CHEAP
    return ImportanceSampler(proposal, start.inner, 4 * BATCH if cheap else BATCH, surrogate).arrays()


def _searched(prior: Proposal, stream: tuple[int, ...], rng: np.random.Generator, runner: Runner) -> ImportanceSampler:
    """From the prior, on the Kalman filter's approximation, or on bootstrap filters if that misleads."""
    label, proposal = "Exact: searching from the prior", prior
    if can_nest(prior.space):
        return _tuned(anneal_nested(prior, stream, runner, f"{label}, region by region"), Inner(1), rng)
    with suppress(Impossible):
        proposal = anneal(prior, Approximation(prior.linear), SEARCHED_ESS, stream, runner, label)
        sampler = _tuned(_with_vague_starts(proposal, rng), Inner(1), rng)
        if sampler.inner.passes:
            return sampler
        proposal = sampler.proposal
    label = "Exact: a linear approximation misleads here, so searching again with bootstrap filters"
    bootstrap = proposal.estimator(RIVAL)
    most = _budget(bootstrap.model) / 6 / bootstrap.cost
    # The twist was judged where the approximation had led. Where the posterior really lies, it may do better.
    return _tuned(anneal(proposal, bootstrap, BOOTSTRAP_SEARCHED_ESS, stream, runner, label, most), Inner(1), rng)


def _surrogate(sampler: ImportanceSampler, rng: np.random.Generator) -> Approximation | None:
    proposal, drawn = sampler.proposal, sampler.proposal.draw(4 * SURROGATE_TRIALS, rng)
    log_weight = proposal.log_ratio(drawn) + Approximation(proposal.linear, proposal.space.starts)(drawn.points)
    if np.count_nonzero(log_weight > -np.inf) < 2 * SURROGATE_TRIALS:
        return None
    typical = np.argsort(-log_weight - rng.gumbel(size=len(log_weight)))[:SURROGATE_TRIALS]
    return sampler.estimator.surrogate(drawn.points[:, typical], rng)


def _tuned(proposal: Proposal, least: Inner, rng: np.random.Generator) -> ImportanceSampler:
    return ImportanceSampler(proposal, proposal.estimator(least).tuned(proposal.draw(TRIALS, rng).points, rng).inner)


def _with_vague_starts(proposal: Proposal, rng: np.random.Generator) -> Proposal:
    """Where regions are coupled, a filter's particles are too few to cover every mode of a vague start."""
    model = proposal.space.model
    if not (model.moves_together and model.whole_numbers and model.sizes[1]):
        return proposal
    first = proposal.estimator(Inner(32)).weigh(proposal.draw(TRIALS, rng).points, rng).path[0, 0]
    cv = first.std(axis=1) / (first.mean(axis=1) + 1)
    space = Space(model, tuple(sorted(int(r) for r in np.argsort(-cv)[:MOST_STARTS] if cv[r] > VAGUE_CV)))
    return replace(proposal, space=space, mixture=proposal.mixture.extended(space.size))


def _budget(model: Model) -> float:
    return BUDGET * max(model.counts.values.size / 200, 1) ** 1.3


def _default_ess(sampler: ImportanceSampler) -> int:
    """Lower where draws cost more, so that a fit takes a minute or so at most."""
    if sampler.estimator.cost < CHEAP and not sampler.estimator.model.moves_together:
        return 4000
    return 1000 if sampler.estimator.cost < 8 * CHEAP else 400


def _sampled(
    sampler: ImportanceSampler, ess: int, first: int, most: float, last: bool, stream: tuple[int, int], runner: Runner
) -> Fit:
    """From `first` draws up to about `most`. Unless it is the `last` attempt, a poor proposal is given up early."""
    model, space, attempt, ess_per_batch = sampler.estimator.model, sampler.proposal.space, stream[1], 0.0

    def judge(batches: list[Arrays]) -> tuple[tuple[Posterior, np.ndarray, dict], int]:
        nonlocal ess_per_batch
        every = usable(np.concatenate([batch["every_log_weight"] for batch in batches]), "the exact sampler").log
        posterior, draws = _pooled(model, batches), len(batches) * sampler.batch
        weight_ess = posterior.all_draws.weights.ess
        reached, k = float(np.nan_to_num(np.min([posterior.least_ess, weight_ess]))), pareto_k(every)
        ess_per_batch = reached / len(batches)
        finished = reached >= ess and (k < MAX_PARETO_K or draws >= TAIL_DRAWS)
        poor, out_of_reach = not last and weight_ess < POOR * draws, draws * ess > 4 * most * reached
        given_up = draws >= most or ((poor or out_of_reach) and draws >= FAIR_TRIAL)
        # One large weight understates the efficiency, so late steps are cautious.
        growth = np.clip(1.04 * ess / (reached + 1e-9), 1.1, 3 if weight_ess < ess / 2 else 1.3)
        wanted = 0 if finished or given_up else _even(min(len(batches) * growth, most / sampler.batch))
        return (posterior, every, {"draws": draws, "min_ess": reached, "weight_ess": weight_ess, "pareto_k": k}), wanted

    with progress_bar(f"Exact: sampling, with {sampler.inner} for each draw", ess, runner.progress) as show:
        task, batches = partial(_thinned_batch, sampler, (*stream, 0)), _even(first / sampler.batch)
        posterior, every, health = runner.until(
            f"exact{attempt}", task, batches, judge, advance=lambda done: show(done * ess_per_batch)
        )
    problems, (log_evidence, mcse) = _problems(health, ess, sampler), log_mean_with_error(every)
    health |= {
        "paths": sampler.inner.particles,
        "passes": sampler.inner.passes,
        "vague_starts": [model.counts.regions[region] for region in space.starts],
        "nested": space.nested,
        "screened": sampler.surrogate is not None,
        "attempts": attempt + 1,
        "notes": (*sampler.proposal.linear.notes, *(() if problems else _long_tails(model, posterior.all_draws))),
    }
    return Fit(
        engine="exact",
        posterior=posterior,
        settings={"ess": ess},
        diagnostics=health,
        problems=problems,
        errors_hold=health["pareto_k"] < MAX_PARETO_K,
        log_evidence=log_evidence,
        log_evidence_mcse=mcse,
    )


def _thinned_batch(sampler: ImportanceSampler, stream: tuple[int, ...], index: int) -> Arrays:
    """If there are more paths than can be kept, some are resampled, and share the batch's weight."""
    batch = sampler.sample(stream, index)
    sample = Sample.of(batch)
    if (size := affordable_paths(sampler.estimator.model.counts, len(sample))) == len(sample):
        return batch
    kept = sample.thinned(size, generator(*stream, index, 1))
    return batch | kept.arrays() | {f"all_{name}": batch[name] for name in PATHLESS}


def _pooled(model: Model, batches: list[Arrays]) -> Posterior:
    sample = Sample.join([Sample.of(batch) for batch in batches])
    posterior = Posterior.from_sample(model, sample, sample.ancestor // BATCH, "independent")
    theta, log_weight, ancestor = (
        np.hstack([batch.get(f"all_{name}", batch[name]) for batch in batches]) for name in PATHLESS
    )
    return posterior.thinned_from(theta, log_weight, ancestor // BATCH)


def _even(batches: float) -> int:
    """So that two workers finish together."""
    return 2 * int(np.ceil(batches / 2))


def _problems(health: dict, ess: int, sampler: ImportanceSampler) -> tuple[str, ...]:
    advice = "Data that conflict with the model or the priors do this. Check the counts, or try --engine nuts"
    if sampler.cost > COSTLY:
        advice = (
            f"Even {sampler.inner} for each draw seldom follow the counts. A model that cannot describe its data "
            "does this: see the other warnings first. Failing that, try fewer regions or a shorter series"
        )
    if not health["pareto_k"] < MAX_PARETO_K:
        return (
            f"A few draws carry too much weight: Pareto k is {health['pareto_k']:.2f}, and should be under "
            f"{MAX_PARETO_K}. {advice}, or a higher --ess, which allows more work.",
        )
    if health["min_ess"] < ess:
        reached = f"{health['draws']:,} draws gave an ESS of only {health['min_ess']:.0f}, short of {ess}."
        return (f"{reached} {advice}, or a lower --ess.",)
    return ()


def _long_tails(model: Model, posterior: Posterior) -> Iterator[str]:
    """One note for all, or none."""
    shares = {}
    for label, values in posterior.parameters.items():
        squares = np.square((values - posterior.mean(values)) / posterior.sd(values))
        if (share := posterior.mean(squares * (squares > FAR**2))) > FAR_SHARE:
            shares[label] = share
    if shares:
        worst, *others = sorted(shares, key=shares.__getitem__, reverse=True)
        yield (
            f"The posterior of {named(worst, model)} has a long, thin tail, which holds at least "
            f"{shares[worst]:.0%} of its variance and is hard to sample. Its SD is unreliable: quote its interval "
            "instead." + (f" The same goes for {', '.join(others)}." if others else "")
        )


# A second opinion on a posterior, from a sampler that shares none of the first one's assumptions.
#
# A twisted filter follows one mode of the path, a search trusts the Kalman filter, and a chain stays where it
# starts. No diagnostic of their own draws can see what they never visit. So parameters are drawn again,
# widely and from the prior, and weighed by the other kind of filter. Those weights are unbiased, however
# noisy: if they find more mass somewhere than the fit has, the fit has missed it.
#
# The test is a bet on each weight (Waudby-Smith and Ramdas 2024), which is valid whatever their tail.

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
        other = Posterior.of_runs(model, [sample], "independent")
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

    def bet(ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
        """On a function that is never negative, for each of the stakes."""
        mean = posterior.mean(ours)
        bound = mean + SLACK_SD + SLACK_ERRORS * np.hypot(np.nan_to_num(posterior.mcse(ours)), mean * evidence_error)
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
