"""The filter with its budget, so that a fit that falls short says how many particles it needs."""

from collections.abc import Mapping
from dataclasses import replace

from sealpop.compare.budget.drifting import needs_limit
from sealpop.compare.budget.finding import rough_budget
from sealpop.compare.budget.result import Budget
from sealpop.engines import as_engine
from sealpop.engines.liu_west import RUNS, LiuWest
from sealpop.errors import FitError, InputError
from sealpop.job import Job
from sealpop.results import Fit
from sealpop.runs import Runner

# A rough budget costs about as much as half a million particles, so only a fit of several times that gets one.
WORTH_A_BUDGET = 2_000_000
ROUGH_ESS = 400
# The fewest runs that give a Monte Carlo error.
FEW_RUNS = 4


def late_advice(job: Job, runner: Runner) -> str:
    """For a fit that has just failed its checks. It is empty if a budget would take long beside that fit."""
    if (job.runs or RUNS) * job.filter.particles < WORTH_A_BUDGET or needs_limit(job.model, job.filter):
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
    saved = runner.saving_in(runner.folder and runner.folder / LiuWest.name).count_saved("filter")
    return min(max(saved, FEW_RUNS), RUNS)
