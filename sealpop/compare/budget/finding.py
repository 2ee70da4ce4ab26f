"""Finds a job's budget: picks the posterior that its filter tends to, and the quantities."""

from dataclasses import replace

import numpy as np

from sealpop.compare.budget.drifting import limit_target, needs_limit
from sealpop.compare.budget.feedback import allowed_for, measured_if_cheap
from sealpop.compare.budget.result import Budget
from sealpop.engines import as_engine
from sealpop.engines.limit.planning import plan_runs
from sealpop.engines.liu_west import RUNS
from sealpop.engines.liu_west.budget.bootstrap import BOOTSTRAP
from sealpop.engines.liu_west.budget.demand import Demand, Size, demands
from sealpop.engines.liu_west.budget.paths import Guide
from sealpop.engines.liu_west.budget.target import Target
from sealpop.forward.simulation import simulate_data
from sealpop.job import Job
from sealpop.models import Model
from sealpop.montecarlo.readings import generator
from sealpop.results import Fit
from sealpop.results.posterior import TOTAL
from sealpop.runs import Runner

WANTED_ESS = 1000
# Past this many quantities, only the regions' totals are given.
MOST_LABELS = 600
# Good to about a fifth, which will do for advice.
ROUGH = Size(work=8e6, least=256, most=2048, pilots=3)


def labels_of(model: Model) -> tuple[list[str], list[str]]:
    """Every quantity of a fit, and its headline ones, which come first."""
    fit = Fit(engine="truth", posterior=simulate_data(model, generator(0)).truth, model=model)
    cells = fit.posterior.cells
    by_region = len(model.counts.regions) > 1 and len(cells) <= MOST_LABELS
    rest = [label for label, (_, _, region) in cells.items() if by_region or region == TOTAL]
    return list(dict.fromkeys([*fit.headline, *rest])), fit.headline


def exact_fit(job: Job, runner: Runner) -> Fit:
    """The job's ESS is the one wanted of the filter, and not of this."""
    return as_engine("exact").fit(replace(job, ess=None), runner)


def full_budget(job: Job, exact: Fit | None, size: Size, runner: Runner) -> Budget:
    """Of every quantity. The `exact` fit serves if the filter tends to it; failing that, the limit is sampled."""
    labels, headline = labels_of(job.model)
    return measured_if_cheap(_by_formula(job, exact, labels, headline, size, runner), job.seed, runner)


def rough_budget(job: Job, exact: Fit | None, runner: Runner) -> Budget:
    """The same in a few seconds, of the headline quantities alone."""
    headline = labels_of(job.model)[1]
    return allowed_for(_by_formula(job, exact, headline, headline, ROUGH, runner))


def fixed_budget(job: Job, theta: np.ndarray, size: Size, runner: Runner) -> Budget:
    """At these parameters, for the job's filter and for a plain bootstrap one."""
    model, settings = job.model, replace(job.filter, discount=1.0, integrate_precision=False)
    labels, headline = ([x for x in names if x not in model.priors.labels] for names in labels_of(model))
    guide = Guide.at(model, theta, generator(job.seed))
    demand, bootstrap = demands(guide, [settings, BOOTSTRAP], labels, size, job.seed, runner)
    return replace(_on_this_machine(job, demand, headline), bootstrap=bootstrap)


def _by_formula(
    job: Job, exact: Fit | None, labels: list[str], headline: list[str], size: Size, runner: Runner
) -> Budget:
    if exact is None or needs_limit(job.model, job.filter):
        target = limit_target(plan_runs(job.model, job.filter, job.seed, runner), runner)
    else:
        target = Target.of(exact)
    [demand] = demands(Guide.of(target, generator(job.seed)), [job.filter], labels, size, job.seed, runner)
    return replace(_on_this_machine(job, demand, headline), doubts=target.doubts)


def _on_this_machine(job: Job, demand: Demand, headline: list[str]) -> Budget:
    one_run = as_engine("liu-west").memory(replace(job, runs=1, scheduler=None))
    return Budget(
        model=job.model,
        demand=demand,
        headline=tuple(headline),
        ess=job.ess or WANTED_ESS,
        runs=job.runs or RUNS,
        cores=job.cores,
        bytes_each=one_run / job.filter.particles,
    )
