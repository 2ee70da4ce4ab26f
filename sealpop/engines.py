"""The engines, behind one call. Everything that judges them sees them only through `run_engine`."""

import time
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from typing import Any

from sealpop.errors import InputError
from sealpop.job import Job
from sealpop.results import Fit
from sealpop.runs import Runner


@dataclass(frozen=True)
class Engine:
    """`settings` are those that decide the content of a saved run."""

    run: Callable[[Job, Runner], Fit]
    settings: Callable[[Job], dict[str, Any]] = lambda job: {}


def _exact(job: Job, runner: Runner) -> Fit:
    from sealpop.smc.exact.sampler import fit_exact

    return fit_exact(job.model, job.ess or 4000, job.seed, runner)


def _nuts(job: Job, runner: Runner) -> Fit:
    from sealpop.ppl.nuts import fit_nuts

    return fit_nuts(job.model, job.ess or 1000, job.seed, runner)


def _liu_west(job: Job, runner: Runner) -> Fit:
    from sealpop.smc.pooling import fit_filter

    return fit_filter(job.model, job.filter, job.runs or 16, job.seed, runner)


def _abc(job: Job, runner: Runner) -> Fit:
    from sealpop.ppl.smc_abc import fit_abc

    return fit_abc(job.model, job.abc_particles, job.tolerance, job.runs or 8, job.seed, runner)


# In order of preference as the reference of a comparison.
ENGINES = {
    "exact": Engine(_exact),
    "nuts": Engine(_nuts),
    "liu-west": Engine(_liu_west, lambda job: asdict(job.filter)),
    "abc": Engine(_abc, lambda job: {"abc_particles": job.abc_particles, "tolerance": job.tolerance}),
}


def engine_settings(name: str, job: Job) -> dict[str, Any]:
    if name not in ENGINES:
        raise InputError(f"There is no engine {name!r}; choose from {', '.join(ENGINES)}.")
    return {"engine": name} | ENGINES[name].settings(job)


def run_engine(name: str, job: Job, runner: Runner) -> Fit:
    started, resumed = time.perf_counter(), runner.resumed
    fit = ENGINES[name].run(job, runner)
    timings = fit.timings | {"total": time.perf_counter() - started}
    diagnostics = fit.diagnostics | {"resumed_runs": runner.resumed - resumed}
    return replace(fit, model=job.model, seed=job.seed, timings=timings, diagnostics=diagnostics)
