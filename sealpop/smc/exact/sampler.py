"""Draws independent batches from an adapted proposal until the ESS is reached, and checks the weights."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from sealpop import limits
from sealpop.models import Model
from sealpop.montecarlo.readings import generator
from sealpop.results import Fit, Posterior
from sealpop.results.sample import Sample, affordable_paths
from sealpop.runs import Runner
from sealpop.runs.folder import Arrays
from sealpop.runs.runner import first_exact_draws, progress_bar
from sealpop.smc.exact.adapt import Impossible, anneal, anneal_nested, with_screen
from sealpop.smc.exact.effort import DEAR, RIVAL, with_effort
from sealpop.smc.exact.opinion import GUIDED, PLAIN, second_opinion
from sealpop.smc.exact.proposal import BATCH, SCREENED, Proposal
from sealpop.smc.exact.regional import can_nest
from sealpop.smc.linearise import Linearisation
from sealpop.smc.resampling import thinned
from sealpop.smc.weights import MAX_PARETO_K, Weights, log_mean_with_error, pareto_k, usable

# Draws that cost less than this go in larger batches. On a long series, so do those with so few paths.
CHEAP, FEW_PATHS = 2000, 16
# A proposal that three adaptations leave poor is poor for some other reason.
ATTEMPTS = 3
# Below this ESS per exact draw, adapting again is cheaper than sampling on.
POOR = 0.05
# The ESS for each parameter at which the search, a search with plain filters, and then the adaptation stop.
SEARCHED_ESS, PLAINLY_SEARCHED_ESS, ADAPTED_ESS = 40, 20, 80
# No proposal is given up on fewer draws.
FAIR_TRIAL = 2048
# Enough draws to tell a heavy tail from bad luck.
TAIL_DRAWS = 6_000
# A fit gives up after this much of `Proposal.cost`, for an ESS of 1,000 and up to 200 years and regions.
# It counts work and not seconds, so that one seed gives one result.
BUDGET = 2.5e8
# A tail is pointed out if draws this many SDs away hold this share of the variance.
FAR, FAR_SHARE = 6.0, 0.06
# What a batch keeps of all its draws, when it thins their paths.
PATHLESS = ("theta", "log_weight", "ancestor")


def fit_exact(model: Model, ess: int | None, seed: int, runner: Runner) -> Fit:
    return adapted_fit(Linearisation.of(model), ess, seed, runner)[0]


def adapted_fit(linear: Linearisation, ess: int | None, seed: int, runner: Runner) -> tuple[Fit, Proposal]:
    """If the weights turn out poor, or a second opinion finds more, it adapts further and samples afresh."""
    proposal, budget = Proposal.at_prior(linear, seed), _budget(linear.model)
    for attempt in range(ATTEMPTS):
        task = partial(_adapt, proposal, budget / 8, runner.saving_in(None))
        [(_, saved)] = runner.run("proposal", task, [attempt], here=True)
        proposal = proposal.restored(saved)
        ess = ess or _default_ess(proposal)
        most = budget * max(ess / 1000, 1) / (2 + attempt) / proposal.cost
        last = attempt == ATTEMPTS - 1 or most < 20 * ess
        own = replace(proposal, stream=(seed, attempt, 0))
        first = first_exact_draws(saved, min(ess, FAIR_TRIAL))
        fit = _as_fit(own, ess, *_sample(own, ess, first, f"exact{attempt}", most * (1 + last), last, runner))

        guided = proposal.effort is not None and proposal.effort.passes
        opinion = second_opinion(fit, linear, PLAIN if guided else GUIDED, runner, seed, attempt)
        fit = opinion.applied(fit, "Try a higher --ess, which allows more work, or --engine liu-west --discount 1")
        fit.diagnostics["attempts"] = attempt + 1
        # A heavy tail that survives one more adaptation comes from the paths, not from the mixture.
        if last or fit.converged or (attempt and fit.diagnostics["min_ess"] >= ess and not opinion.missed):
            break
        if opinion.missed and opinion.proposal:
            proposal = replace(opinion.proposal, stream=(seed,))
    return fit, proposal


def _as_fit(proposal: Proposal, ess: int, posterior: Posterior, every: np.ndarray, found: dict[str, Any]) -> Fit:
    model, problems = proposal.model, _problems(found, ess, proposal)
    log_evidence, log_evidence_mcse = log_mean_with_error(every)
    starts = [model.counts.regions[region] for region in proposal.space.starts]
    notes = (*proposal.linear.notes, *(() if problems else _long_tails(model, posterior.all_draws)))
    assert proposal.effort is not None
    found |= {"paths": proposal.effort.paths, "passes": proposal.effort.passes, "vague_starts": starts, "notes": notes}
    return Fit(
        engine="exact",
        posterior=posterior,
        settings={"ess": ess},
        diagnostics=found | {"screened": proposal.screen is not None, "nested": proposal.regional is not None},
        problems=problems,
        errors_hold=found["pareto_k"] < MAX_PARETO_K,
        log_evidence=log_evidence,
        log_evidence_mcse=log_evidence_mcse,
    )


def _budget(model: Model) -> float:
    return BUDGET * max(model.counts.values.size / 200, 1) ** 1.3


def _default_ess(proposal: Proposal) -> int:
    """Less where draws are dear, so that a fit takes a minute or so at most."""
    cost = replace(proposal, screen=None, regional=None).cost
    if cost < CHEAP and not proposal.model.moves_together:
        return 4000
    return 1000 if cost < 8 * CHEAP else 400


def _first_proposal(start: Proposal, runner: Runner) -> Proposal:
    """Fitted to the quick approximate likelihood, with the effort that the exact one needs there."""
    own = replace(start, stream=(*start.stream, 0, 1))
    if can_nest(start.space):
        own = anneal_nested(own, runner, "Exact: searching from the prior, region by region")
        return with_effort(replace(own, stream=start.stream), 0)
    try:
        mixture = anneal(own, SEARCHED_ESS, runner, "Exact: searching from the prior")
        found = with_effort(replace(start, mixture=mixture), 0)
        if found.effort and found.effort.passes:
            return found
        own = replace(own, space=found.space, mixture=found.mixture)
    except Impossible:
        pass
    label = "Exact: a linear approximation misleads here, so searching again with plain particle filters"
    mixture = anneal(replace(own, effort=RIVAL), PLAINLY_SEARCHED_ESS, runner, label, budget=_budget(start.model) / 6)
    # The guide was judged where the approximation had led. Where the posterior really lies, it may do better.
    return with_effort(replace(own, stream=start.stream, mixture=mixture), 0)


def _adapt(before: Proposal, budget: float, runner: Runner, attempt: int) -> Arrays:
    """On the corrected approximation if that will do, and otherwise on the exact likelihood."""
    start = with_effort(replace(before, screen=None), attempt) if attempt else _first_proposal(before, runner)
    assert start.effort is not None
    own = replace(start, stream=(*before.stream, attempt, 4))
    if not attempt and start.effort.passes and (own := with_screen(own, attempt)).screen:
        mixture = anneal(replace(own, effort=None), ADAPTED_ESS, runner, "Exact: adapting", budget)
    else:
        label = f"Exact: adapting{' again' * (attempt > 0)}, with {start.effort} for each draw"
        mixture = anneal(own, ADAPTED_ESS * 3**attempt, runner, label, budget)
    rows, regions = start.model.counts.values.shape
    cheap = start.cost < CHEAP or (rows > limits.LONG and start.effort.paths * regions <= FEW_PATHS)
    batch = BATCH * (4 if cheap else 1) * (SCREENED if own.screen else 1)
    return replace(own, mixture=mixture, batch=batch).arrays()


def _sample(
    proposal: Proposal, ess: int, first: int, name: str, most: float, last: bool, runner: Runner
) -> tuple[Posterior, np.ndarray, dict[str, Any]]:
    """From `first` draws up to about `most`. Unless it is the `last` attempt, a poor proposal is given up early."""
    # A batch's draws that get paths.
    weighed, ess_per_batch = proposal.batch / (SCREENED if proposal.screen else 1), 0.0

    def judge(batches: list[Arrays]) -> tuple[tuple[Posterior, np.ndarray, dict[str, Any]], int]:
        nonlocal ess_per_batch
        every = usable(np.concatenate([batch["every_log_weight"] for batch in batches]), "the exact sampler").log
        posterior = _pooled(proposal.model, batches)
        weight_ess = posterior.all_draws.weights.ess
        reached, k = float(np.nan_to_num(np.min([posterior.least_ess, weight_ess]))), pareto_k(every)
        draws, ess_per_batch = int(len(batches) * weighed), reached / len(batches)
        finished = reached >= ess and (k < MAX_PARETO_K or draws >= TAIL_DRAWS)
        poor = not last and weight_ess < POOR * draws
        out_of_reach = len(every) * ess > 4 * most * reached
        given_up = len(every) >= most or ((poor or out_of_reach) and draws >= FAIR_TRIAL)
        # One large weight understates the efficiency, so late steps are cautious.
        growth = np.clip(1.04 * ess / (reached + 1e-9), 1.1, 3 if weight_ess < ess / 2 else 1.3)
        wanted = 0 if finished or given_up else _even(min(len(batches) * growth, most / proposal.batch))
        diagnostics = {"draws": draws, "min_ess": reached, "weight_ess": weight_ess, "pareto_k": k}
        return (posterior, every, diagnostics), wanted

    with progress_bar(f"Exact: sampling, with {proposal.effort} for each draw", ess, runner.progress) as show:
        task = partial(_thinned_batch, proposal)
        return runner.until(name, task, _even(first / weighed), judge, advance=lambda done: show(done * ess_per_batch))


def _thinned_batch(proposal: Proposal, index: int) -> Arrays:
    """If there are more paths than can be kept, some are resampled, and share the batch's weight."""
    batch = proposal.sample(index)
    sample = Sample.of(batch)
    if (size := affordable_paths(proposal.model.counts, len(sample))) == len(sample):
        return batch
    weights, rng = Weights(sample.log_weight), generator(*proposal.stream, index, 1)
    keep, log_share = thinned(weights.normalised, size, rng)
    kept = sample.take(keep, weights.log_sum + log_share)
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


def _problems(found: dict[str, Any], ess: int, proposal: Proposal) -> tuple[str, ...]:
    advice = "Data that conflict with the model or the priors do this. Check the counts, or try --engine nuts"
    if proposal.cost > DEAR:
        advice = (
            f"Even {proposal.effort} for each draw seldom follow the counts. A model that cannot describe its data "
            "does this: see the other warnings first. Failing that, try fewer regions or a shorter series"
        )
    if not found["pareto_k"] < MAX_PARETO_K:
        return (
            f"A few draws carry too much weight: Pareto k is {found['pareto_k']:.2f}, and should be under "
            f"{MAX_PARETO_K}. {advice}, or a higher --ess, which allows more work.",
        )
    if found["min_ess"] < ess:
        reached = f"{found['draws']:,} draws gave an ESS of only {found['min_ess']:.0f}, short of {ess}."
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
            f"The posterior of {model.plain_name(worst)} ({worst}) has a long, thin tail, which holds at least "
            f"{shares[worst]:.0%} of its variance and is hard to sample. Its SD is unreliable: quote its interval "
            "instead." + f" The same goes for {', '.join(others)}." * bool(others)
        )
