"""`budget`, and the advice that it gives a filter which has fallen short."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Unpack

import numpy as np

from sealpop import limits
from sealpop.arguments import checked, warn_unused
from sealpop.compare.likelihood import check_point, point
from sealpop.engines import as_engine, warn_ignored
from sealpop.engines.builtin import LiuWestEngine
from sealpop.errors import FitError, InputError
from sealpop.job import FILTER_RUNS, Job
from sealpop.models import Model
from sealpop.models.loading import holding, settled
from sealpop.models.propriety import require_proper
from sealpop.options import FitOptions
from sealpop.report.filter import budget_page
from sealpop.report.page import published
from sealpop.results import Fit
from sealpop.runs import Runner
from sealpop.smc.budget.demand import GROUPS, PathCounts
from sealpop.smc.budget.finding import fixed_budget, full_budget, needs_limit, rough_budget, tune
from sealpop.smc.budget.result import Budget

MOST_PATHS = 200_000


@checked
def budget(
    model: str | Path | Model = "british",
    *,
    parameters: Mapping[str, float] | None = None,
    minutes: float | None = None,
    paths: int | None = None,
    **options: Unpack[FitOptions],
) -> Budget:
    """The particles that the filter needs for each effective draw, found without running it at that size.

    The options are those of `fit`, and `ess` is the one wanted of the filter. `parameters` holds some fixed;
    with all of them, this gives the particles that particle MCMC needs. `minutes` also finds the setting
    with the least error in that time. `paths` is how many posterior paths the estimate rests on.
    """
    job = Job.of(model, options)
    warn_ignored(options, ["exact", "liu-west"])
    if minutes is not None and not 0 < minutes < np.inf:
        raise InputError(f"The minutes must be a positive number, not {minutes}.")
    limits.require_within(2 * GROUPS, MOST_PATHS, paths=paths)
    size = PathCounts() if paths is None else PathCounts(least=paths, most=paths)
    held, theta = _held(job.model, parameters or {})
    if theta is None:
        require_proper(held)
    job, notes = replace(job, model=held), []
    if "precision" not in held.priors.rows and not options.get("integrate_precision"):
        job = replace(job, filter=replace(job.filter, integrate_precision=False))
    if theta is not None:
        notes = check_point(held, theta)
        idle = {name: options.get(name) for name in ("discount", "jitter", "integrate_precision", "ess", "runs")}
        warn_unused(idle | {"minutes": minutes}, "at fixed parameters")
        if not job.filter.weighs_rightly:
            raise InputError("A filter that weighs wrongly gives no likelihood. Leave out --set, or the misreading.")
    elif job.filter.integrate_precision:
        held.integrated()  # Refuses a model that cannot be, before any work.

    with job.started("budget", **job.filter.identity(), parameters=dict(parameters or {})) as runner:
        if theta is not None:
            result = replace(fixed_budget(job, theta, size, runner), notes=tuple(notes))
        else:
            exact = None
            if minutes or not needs_limit(held, job.filter):
                # The job's ESS is the one wanted of the filter, and not of this.
                exact = as_engine("exact").fit(replace(job, ess=None), runner)
            result = full_budget(job, exact, size, runner)
            if minutes and exact:
                tuning = tune(job, exact, 60 * minutes, size, runner)
                result = replace(result, tuning=tuning, notes=result.notes + tuning.notes)
    if job.folder is not None:
        (job.folder / "tuning.csv").unlink(missing_ok=True)
    return published(result, job.folder, budget_page)


def _held(model: Model, given: Mapping[str, float]) -> tuple[Model, np.ndarray | None]:
    """The model with these parameters fixed. A model must keep one free, so if that is all of them, their values."""
    fixed, values = settled(model, given)
    if len(values) == len(model.priors.labels):
        return fixed, point(fixed, values)
    return holding(model, given) if given else model, None


# The filter with its budget, so that a fit that falls short says how many particles it needs.

# A rough budget costs about as much as half a million particles, so only a fit of several times that gets one.
WORTH_A_BUDGET = 2_000_000
ROUGH_ESS = 400
# A filter that is bound to collapse has no errors that hold, however many runs it makes. Two show them disagreeing.
FEW_RUNS = 2


def late_advice(job: Job, runner: Runner) -> str:
    """For a fit that has just failed its checks. It is empty if a budget would take long beside that fit."""
    if (job.runs or FILTER_RUNS) * job.filter.particles < WORTH_A_BUDGET or needs_limit(job.model, job.filter):
        return ""
    runner = runner.saving_in(None)
    runner.announce("The filter is short of particles. Finding how many it needs.")
    try:
        return rough_budget(job, as_engine("exact").fit(replace(job, ess=ROUGH_ESS), runner), runner).advice()
    except (FitError, InputError):
        return ""


def budget_beside(job: Job, fits: Mapping[str, Fit], runner: Runner) -> Budget | None:
    """A comparison's, if the posterior that the filter tends to is among its `fits`."""
    if "exact" in fits and not needs_limit(job.model, job.filter):
        return rough_budget(job, fits["exact"], runner)
    if "limit" in fits:
        # Its folder has the plan that these runs share.
        return rough_budget(job, None, runner.saving_in(runner.folder and runner.folder / "limit"))
    return None


def runs_worth_making(job: Job, budget: Budget, runner: Runner) -> int | None:
    """Just a few, if no size was asked for and the usual one is hopeless. Any that are saved are still used."""
    if job.runs or job.particles or budget.expected_ess >= 1:
        return job.runs
    saved = runner.saving_in(runner.folder and runner.folder / LiuWestEngine.name).count_saved("filter")
    return min(max(saved, FEW_RUNS), FILTER_RUNS)
