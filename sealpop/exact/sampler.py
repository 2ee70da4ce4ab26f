"""Draws independent batches from an adapted proposal until the ESS is reached, and checks the weights."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from sealpop.exact.adapt import Impossible, anneal, anneal_nested
from sealpop.exact.effort import RIVAL, with_effort
from sealpop.exact.linearise import Linearisation
from sealpop.exact.mixture import Mixture
from sealpop.exact.proposal import BATCH, Proposal
from sealpop.exact.regional import can_nest
from sealpop.exact.space import Space
from sealpop.models import Model
from sealpop.results import Fit, Posterior
from sealpop.results.sample import Sample
from sealpop.results.weights import MAX_PARETO_K, checked, log_mean_with_error, pareto_k
from sealpop.runs import Runner
from sealpop.runs.folder import Arrays
from sealpop.runs.progress import progress_bar

FIRST_DRAWS = 2048
# Draws that cost less than this go in larger batches.
CHEAP = 2000
ATTEMPTS = 3
# Below this ESS per draw, adapting again is cheaper than sampling on.
POOR = 0.05
HOPELESS = 0.005
# Enough draws to tell a heavy tail from bad luck.
TAIL_DRAWS = 6_000


def fit_exact(model: Model, ess: int, seed: int, runner: Runner) -> Fit:
    """If the weights turn out poor, the proposal is adapted further and sampling starts afresh."""
    proposal = Proposal(Linearisation.of(model), Space(model), Mixture.prior(), (seed,))
    for attempt in range(ATTEMPTS):
        task = partial(_adapt, proposal, runner.saving_in(None))
        [(_, saved)] = runner.run("proposal", task, [attempt], here=True)
        proposal = proposal.restored(saved)
        last = attempt == ATTEMPTS - 1
        posterior, every, found = _sample(replace(proposal, stream=(seed, attempt, 0)), ess, attempt, last, runner)
        problems = _problems(found, ess)
        # A heavy tail that survives one more adaptation comes from the paths, not from the mixture.
        if not problems or (attempt and found["min_ess"] >= ess):
            break
    log_evidence, log_evidence_mcse = log_mean_with_error(every)
    starts = [model.counts.regions[region] for region in proposal.space.starts]
    found |= vars(proposal.effort) | {"vague_starts": starts, "attempts": attempt + 1, "notes": proposal.linear.notes}
    return Fit(
        engine="exact",
        posterior=posterior,
        settings={"ess": ess},
        diagnostics=found,
        problems=problems,
        errors_hold=found["pareto_k"] < MAX_PARETO_K,
        log_evidence=log_evidence,
        log_evidence_mcse=log_evidence_mcse,
    )


def first_proposal(start: Proposal, runner: Runner, who: str = "Exact") -> Proposal:
    """Fitted to the quick approximate likelihood, with the effort that the exact one needs there."""
    own = replace(start, stream=(*start.stream, 0, 1))
    if can_nest(start.space):
        own = anneal_nested(own, runner, f"{who}: searching from the prior, region by region")
        return with_effort(replace(own, stream=start.stream), 0)
    try:
        found = with_effort(replace(start, mixture=anneal(own, 40, runner, f"{who}: searching from the prior")), 0)
        if found.effort and found.effort.passes:
            return found
    except Impossible:
        pass
    # The approximation is then no better than the guide, so nothing that it found is kept.
    label = f"{who}: the model is too far from linear for a guide, so searching with plain particle filters"
    plain = replace(start, effort=RIVAL, mixture=anneal(replace(own, effort=RIVAL), 20, runner, label))
    return with_effort(replace(plain, effort=replace(RIVAL, paths=RIVAL.paths // 4)), 0)


def _adapt(before: Proposal, runner: Runner, attempt: int) -> Arrays:
    start = with_effort(before, attempt) if attempt else first_proposal(before, runner)
    assert start.effort is not None
    label = f"Exact: adapting{' again' * (attempt > 0)}, with {start.effort} for each draw"
    mixture = anneal(replace(start, stream=(*before.stream, attempt, 4)), 80 * 3**attempt, runner, label)
    batch = BATCH * (4 if start.cost < CHEAP else 1)
    return replace(start, mixture=mixture, batch=batch).arrays()


def _sample(
    proposal: Proposal, ess: int, attempt: int, last: bool, runner: Runner
) -> tuple[Posterior, np.ndarray, dict[str, Any]]:
    batches: dict[int, Arrays] = {}
    wanted, efficiency = FIRST_DRAWS // proposal.batch, 0.0
    with progress_bar("Exact: sampling", ess, runner.progress) as advance:
        while True:
            for index, arrays in runner.run(f"exact{attempt}", proposal.sample, range(len(batches), wanted)):
                batches[index] = arrays
                advance(efficiency * len(batches) * proposal.batch)
            parts = [dict(batches[index]) for index in range(wanted)]
            every = np.concatenate([part.pop("every_log_weight") for part in parts])
            checked(every, "the exact sampler")
            sample = Sample.join([Sample(**part) for part in parts])
            posterior = Posterior.from_sample(proposal.model, sample, sample.ancestor // BATCH, "independent")
            sizes = [posterior.ess(values) for values in posterior.parameters.values()]
            reached, k = float(np.nan_to_num(np.min([*sizes, posterior.weights.ess]))), pareto_k(every)
            efficiency = reached / len(every)
            finished = reached >= ess and (k < MAX_PARETO_K or len(every) >= TAIL_DRAWS)
            if finished or efficiency < HOPELESS or (not last and posterior.weights.ess < POOR * len(every)):
                found = {"draws": len(every), "min_ess": reached, "weight_ess": posterior.weights.ess, "pareto_k": k}
                return posterior, every, found
            # One large weight understates the efficiency, so late steps are cautious.
            growth = np.clip(1.04 * ess / reached, 1.1, 3 if posterior.weights.ess < ess / 2 else 1.3)
            wanted = 2 * int(np.ceil(wanted * growth / 2))


def _problems(found: dict[str, Any], ess: int) -> tuple[str, ...]:
    advice = "Data that conflict with the model or the priors do this. Check the counts, or try --engine nuts"
    if not found["pareto_k"] < MAX_PARETO_K:
        return (
            f"A few draws carry too much weight: Pareto k is {found['pareto_k']:.2f}, and should be under "
            f"{MAX_PARETO_K}. {advice} or a higher --ess.",
        )
    if found["min_ess"] < ess:
        return (f"{found['draws']:,} draws gave an ESS of only {found['min_ess']:.0f}, short of {ess}. {advice}.",)
    return ()
