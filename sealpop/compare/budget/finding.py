"""Finds a job's budget: picks its target and quantities, and allows for what the formula leaves out."""

from dataclasses import replace

import numpy as np
from loky import cpu_count

from sealpop.compare.budget.drifting import limit_target, needs_limit, renewal
from sealpop.compare.budget.measured import measured
from sealpop.compare.budget.result import Budget
from sealpop.engines import as_engine
from sealpop.engines.liu_west import RUNS
from sealpop.engines.liu_west.budget.bootstrap import BOOTSTRAP
from sealpop.engines.liu_west.budget.demand import Demand, Size, demands
from sealpop.engines.liu_west.budget.paths import Guide
from sealpop.engines.liu_west.budget.target import Target
from sealpop.engines.liu_west.fused import WORTH_COMPILING, moves_for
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
# From this `renewal` up, the noise in the kernel's own mean and covariance matters.
STRONG = 0.1
# It is then measured, if so many runs of so many particles for each draw fit in so many years of one region.
FEW_RUNS, MANY_RUNS, AMPLE, AFFORDABLE = 128, 512, 30, 3e8
LEAST_PARTICLES = 2000


def labels_of(model: Model) -> tuple[list[str], list[str]]:
    """Every quantity of a fit, and its headline ones, which come first."""
    fit = Fit(engine="truth", posterior=simulate_data(model, generator(0)).truth, model=model)
    cells = fit.posterior.cells
    by_region = len(model.counts.regions) > 1 and len(cells) <= MOST_LABELS
    rest = [label for label, (_, _, region) in cells.items() if by_region or region == TOTAL]
    return list(dict.fromkeys([*fit.headline, *rest])), fit.headline


def find_budget(job: Job, runner: Runner, size: Size, exact: Fit | None = None, every: bool = True) -> Budget:
    """`exact` saves a fit, if the filter tends to the exact posterior. Without `every`, only headline quantities."""
    model, (labels, headline), problems = job.model, labels_of(job.model), list[str]()
    if needs_limit(model, job.filter):
        target = limit_target(model, job.filter, job.seed, runner)
    else:
        exact = exact or exact_fit(job, runner)
        target = Target.of(exact)
        problems += [f"The exact fit behind this budget has not converged. {text}" for text in exact.problems]
    guide = Guide.of(target, generator(job.seed))
    [demand] = demands(guide, [job.filter], labels if every else headline, size, job.seed, runner)
    demand, notes = _with_feedback(job, demand, headline, runner if every else None)
    return _budget(job, demand, headline, notes=notes, doubts=tuple(problems))


def exact_fit(job: Job, runner: Runner) -> Fit:
    """The job's ESS is the one wanted of the filter, and not of this."""
    return as_engine("exact").fit(replace(job, ess=None), runner)


def fixed_budget(job: Job, theta: np.ndarray, runner: Runner, size: Size) -> Budget:
    model, settings = job.model, replace(job.filter, discount=1.0, integrate_precision=False)
    labels, headline = ([x for x in own if x not in model.priors.labels] for own in labels_of(model))
    guide = Guide.at(model, theta, generator(job.seed))
    demand, bootstrap = demands(guide, [settings, BOOTSTRAP], labels, size, job.seed, runner)
    return _budget(job, demand, headline, bootstrap=bootstrap)


def _budget(job: Job, demand: Demand, headline: list[str], **more: object) -> Budget:
    one = replace(job, runs=1, scheduler=None)
    machine = {
        "cores": job.workers or cpu_count(),
        "bytes_each": as_engine("liu-west").memory(one) / job.filter.particles,
    }
    return Budget(job.model, demand, tuple(headline), job.ess or WANTED_ESS, job.runs or RUNS, **machine, **more)  # type: ignore[arg-type]


def feedback_allowance(strength: float) -> float:
    """The share by which the kernel's own noise may raise a figure, at this `renewal`. See docs/budget.md."""
    return float(np.expm1(min(strength, 4.0) / 2))


def _with_feedback(
    job: Job, demand: Demand, headline: list[str], runner: Runner | None
) -> tuple[Demand, tuple[str, ...]]:
    """The formula takes each kernel as given, but a real filter fits it to its own noisy particles."""
    strength, table = renewal(job.model, job.filter), demand.table
    labels, own = list(table["quantity"][1:]), table["particles_per_draw"] - table["final"]
    particles = max(AMPLE * own[~table["quantity"].isin(set(labels) - set(headline))].max(), LEAST_PARTICLES)
    runs = int(min(AFFORDABLE / (particles * demand.steps * len(job.model.counts.regions)), MANY_RUNS))
    if strength >= STRONG and runner is not None and runs >= FEW_RUNS:
        settings = replace(job.filter, particles=int(particles), final_rejection=0.0)
        moves = moves_for(job.model, replace(settings, particles=WORTH_COMPILING))
        runs_show = measured(moves, settings, labels, runs, job.seed, runner)
        table = table.assign(
            particles_per_draw=runs_show["particles_per_draw"] + table["final"], mcse=runs_show["mcse"]
        )
        note = (
            f"Smoothing this strong adds noise that the formula leaves out, so the figures were measured over {runs} "
            f"runs of {settings.particles:,} particles. The split by year is the formula's."
        )
        return replace(demand, table=table), (note,)
    allowance = feedback_allowance(strength)
    table = table.assign(mcse=np.hypot(table["mcse"], allowance / 2 * own))
    note = (
        "The formula leaves out the noise in the smoothing kernel's own mean and covariance, which may add about "
        f"{allowance:.0%} here. The errors allow for that."
    )
    return replace(demand, table=table), (note,) * (strength >= STRONG)
