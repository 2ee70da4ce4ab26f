"""Draws independent batches from an adapted proposal until the ESS is reached, and checks the weights."""

from dataclasses import asdict, replace
from functools import partial
from typing import Any

import numpy as np

from sealpop.exact.adapt import anneal
from sealpop.exact.batches import BATCH, Proposal
from sealpop.exact.effort import effort_needed
from sealpop.exact.mixture import Mixture
from sealpop.exact.space import Space
from sealpop.models import Model
from sealpop.results import Fit, Posterior
from sealpop.results.sample import Sample
from sealpop.results.weights import MAX_PARETO_K, checked, log_mean_with_error, pareto_k
from sealpop.runs import Runner
from sealpop.runs.folder import Arrays
from sealpop.runs.progress import progress_bar

FIRST_BATCHES = 8
ATTEMPTS = 3
# Below this ESS per draw, adapting again is cheaper than sampling on.
POOR = 0.05
HOPELESS = 0.005
# Enough draws to tell a heavy tail from bad luck.
TAIL_DRAWS = 6_000


def fit_exact(model: Model, ess: int, seed: int, runner: Runner) -> Fit:
    """If the weights turn out poor, the proposal is adapted further and sampling starts afresh."""
    proposal = Proposal(Space(model), Mixture.prior(), 0, (seed,))
    for attempt in range(ATTEMPTS):
        task = partial(_adapt, proposal, runner.saving_in(None))
        [(_, saved)] = runner.run("proposal", task, [attempt], here=True)
        paths, passes = saved.pop("effort").tolist()
        space = Space(model, tuple(map(int, saved.pop("starts", ()))))
        proposal = Proposal(space, Mixture(**saved), paths, (seed,), passes)
        last = attempt == ATTEMPTS - 1
        posterior, every, found = _sample(replace(proposal, stream=(seed, attempt, 0)), ess, attempt, last, runner)
        problems = _problems(found, ess)
        # A heavy tail that survives one more adaptation comes from the paths, not from the mixture.
        if not problems or (attempt and found["min_ess"] >= ess):
            break
    log_evidence, log_evidence_mcse = log_mean_with_error(every)
    starts = [model.counts.regions[region] for region in space.starts]
    return Fit(
        engine="exact",
        posterior=posterior,
        settings={"ess": ess},
        diagnostics=found | {"paths": paths, "passes": passes, "vague_starts": starts, "attempts": attempt + 1},
        problems=problems,
        errors_hold=found["pareto_k"] < MAX_PARETO_K,
        log_evidence=log_evidence,
        log_evidence_mcse=log_evidence_mcse,
    )


def _adapt(before: Proposal, runner: Runner, attempt: int) -> Arrays:
    """First on the quick approximate likelihood, and then on the exact one."""
    stream = (*before.stream, attempt)
    if attempt == 0:
        mixture = anneal(replace(before, stream=(*stream, 1)), 40, runner, "Exact: searching from the prior")
        before = replace(before, mixture=mixture)
    [(_, (starts, paths, passes))] = runner.pool.map(partial(effort_needed, before), [attempt])
    space = Space(before.model, starts)
    start = Proposal(space, before.mixture.extended(space.size), paths, (*stream, 4), passes)
    mixture = anneal(start, 80 * 3**attempt, runner, "Exact: adapting")
    return asdict(mixture) | {"effort": np.array([paths, passes]), "starts": np.array(starts, dtype=int)}


def _sample(
    proposal: Proposal, ess: int, attempt: int, last: bool, runner: Runner
) -> tuple[Posterior, np.ndarray, dict[str, Any]]:
    batches: dict[int, Arrays] = {}
    wanted, efficiency = FIRST_BATCHES, 0.0
    with progress_bar("Exact: sampling", ess, runner.progress) as advance:
        while True:
            for index, arrays in runner.run(f"exact{attempt}", proposal.sample, range(len(batches), wanted)):
                batches[index] = arrays
                advance(efficiency * len(batches) * BATCH)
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
