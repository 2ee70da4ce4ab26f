"""The engines, behind one call. Everything that judges them sees them only through `run_engine`."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from loky import cpu_count

from sealpop import limits
from sealpop.errors import InputError
from sealpop.job import Job
from sealpop.results import Fit
from sealpop.runs import Runner


@dataclass(frozen=True)
class Engine:
    """`memory` is roughly its peak in bytes. `settings` are those that decide the content of a saved run."""

    run: Callable[[Job, Runner], Fit]
    memory: Callable[[Job], float]
    settings: Callable[[Job], dict[str, Any]] = lambda job: {}


def _exact(job: Job, runner: Runner) -> Fit:
    from sealpop.exact.sampler import fit_exact

    return fit_exact(job.model, job.ess, job.seed, runner)


def _nuts(job: Job, runner: Runner) -> Fit:
    from sealpop.ppl.nuts import fit_nuts

    return fit_nuts(job.model, job.ess or 1000, job.seed, runner)


def _liu_west(job: Job, runner: Runner) -> Fit:
    from sealpop.smc.pooling import fit_filter

    return fit_filter(job.model, job.filter, job.runs or 16, job.seed, runner)


def _limit(job: Job, runner: Runner) -> Fit:
    from sealpop.smc.limit.engine import fit_limit

    return fit_limit(job.model, job.filter, job.ess or 1000, job.seed, runner)


def _limit_settings(job: Job) -> dict[str, Any]:
    from sealpop.smc.limit.engine import deciding

    return deciding(job.filter)


def _abc(job: Job, runner: Runner) -> Fit:
    from sealpop.ppl.smc_abc import fit_abc

    return fit_abc(job.model, job.abc_particles, job.tolerance, job.runs or 8, job.seed, runner, job.summaries)


def _abc_settings(job: Job) -> dict[str, Any]:
    settings = {"abc_particles": job.abc_particles, "tolerance": job.tolerance}
    if job.summaries is None:
        return settings
    from sealpop.ppl.smc_abc import summaries_digest

    return settings | {"summaries": summaries_digest(job.model, job.summaries)}


def _draws_memory(job: Job) -> float:
    return 160.0 * (job.ess or 4000) * (job.model.counts.values.size + 10)


def _nuts_memory(job: Job) -> float:
    return 8.0 * 5000 * 4 * job.model.sizes[2] * job.model.counts.values.size + _draws_memory(job) / 2


def _filter_memory(job: Job) -> float:
    model, at_once = job.model, min(job.runs or 16, job.workers or cpu_count())
    years, regions = model.counts.values.shape
    # Paths are pruned only in years that resample.
    stored = years if job.filter.tempering == 0 else 8 + (~model.in_likelihood.any(axis=1)).sum()
    numbers = regions * (2 * model.sizes[0] + stored) + 4 * len(model.priors.labels) + 24
    return 0.0 if job.scheduler else 8.0 * numbers * job.filter.particles * at_once


def _abc_memory(job: Job) -> float:
    """Each worker holds a table of simulations, and the regressions on it."""
    runs, cells = job.runs or 8, job.model.counts.values.size + 10
    at_once = 0 if job.scheduler else min(runs, job.workers or cpu_count())
    return cells * (60.0 * runs * job.abc_particles + 2500.0 * min(job.abc_particles, 2000) * at_once)


# In order of preference as the reference of a comparison.
ENGINES = {
    "exact": Engine(_exact, _draws_memory),
    "nuts": Engine(_nuts, _nuts_memory),
    "limit": Engine(_limit, _draws_memory, _limit_settings),
    "liu-west": Engine(_liu_west, _filter_memory, lambda job: job.filter.identity()),
    "abc": Engine(_abc, _abc_memory, _abc_settings),
}


def engine_settings(name: str, job: Job) -> dict[str, Any]:
    """Also refuses a job that the engine cannot take on, so call it before any work."""
    if name not in ENGINES:
        raise InputError(f"There is no engine {name!r}; choose from {', '.join(ENGINES)}.")
    advice = "Use fewer --particles with more --runs, fewer --workers or regions, or a lower --ess."
    limits.require_memory(ENGINES[name].memory(job), f"The {name} engine", advice)
    return {"engine": name} | ENGINES[name].settings(job)


def run_engine(name: str, job: Job, runner: Runner) -> Fit:
    started, resumed = time.perf_counter(), runner.resumed
    fit = ENGINES[name].run(job, runner)
    timings = fit.timings | {"total": time.perf_counter() - started}
    diagnostics = fit.diagnostics | {"resumed_runs": runner.resumed - resumed}
    return replace(fit, model=job.model, seed=job.seed, timings=timings, diagnostics=diagnostics)
