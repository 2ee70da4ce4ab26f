"""`compare`."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Unpack

import pandas as pd

from sealpop.arguments import checked, warn_unused
from sealpop.commands.budgeting import budget_beside, runs_worth_making
from sealpop.commands.fitting import fit_aside, fit_inside
from sealpop.compare import Comparison, Margin
from sealpop.compare.bias import LIMIT_ESS, BiasGrid, BiasStudy, study_bias
from sealpop.compare.supplied import (
    Check,
    Supplied,
    check_evidence,
    check_filtering,
    filtering_at_fixed,
    filtering_at_free,
    read_supplied,
)
from sealpop.compare.validate.reference import Reference
from sealpop.data.counts import region_key
from sealpop.engines import ENGINES, AnyEngine, as_engine, as_engines, warn_ignored
from sealpop.engines.builtin import LiuWestEngine
from sealpop.errors import FitError, InputError, UnusedOption
from sealpop.job import FilterSettings, Job
from sealpop.models import Model
from sealpop.models.loading import holding
from sealpop.models.translated import is_pymcs_own
from sealpop.options import COMPARED_ENGINES, FitOptions
from sealpop.report.comparison import comparison_page
from sealpop.report.page import published
from sealpop.results import Fit
from sealpop.results.outside import relabelled
from sealpop.results.simulation import specimen
from sealpop.runs import Runner
from sealpop.runs.runner import progress_bar
from sealpop.smc.budget.result import Budget

# By default these are extras: they do not name the folder, and if one fails the rest goes on with this note.
EXTRAS = {
    "pymc": "The comparison goes on without PyMC.",
    "limit": "The filter's error is not split, since its limit could not be found.",
}
CONTROL_PARTICLES, CONTROL_ESS = 50_000, 2000
PANEL_DISCOUNTS = (1.0, 0.997, 0.95)
PANEL_PARTICLES = 100_000
# In each of the filters that give the filtering distributions at fixed parameters.
FILTERING_PARTICLES = 8192


@checked
def compare_engines(
    model: str | Path | Model = "british",
    *,
    engines: Sequence[AnyEngine] | None = None,
    draws: Any = (),
    filtering: bool = False,
    parameters: Mapping[str, float] | None = None,
    margin: float = Margin.mean,
    bias_panel: bool | None = None,
    **options: Unpack[FitOptions],
) -> Comparison:
    """Fit a model with each engine, and judge the others against the most trusted of them.

    An engine may be an algorithm of your own, as in `fit`; if only those are named, the exact engine
    is added. With the limit among them, as it is by default, the filter's error is split into smoothing bias
    and too few particles, and the result's `budget` says how many it needs. If its usual size is
    hopeless, and neither `particles` nor `runs` is given, it makes only a few runs. If it fails, the
    default comparison also runs it on one region, as the result's `control`. `draws` adds
    a posterior made elsewhere, or a list of them (see `read_draws`); the default is then the exact
    engine alone. `margin` is the largest difference in means, in posterior SDs, that counts as
    agreement. `bias_panel` adds a short bias study of one region; with the default engines, the
    result's `bias` otherwise runs one when it is first read. The other options are those of `fit`.

    For a `pm.Model`, the default engines are the exact one, and `pm.sample` on that model itself.

    The draws may have a column `log_evidence`. With `filtering`, or a column of times, they are judged
    against the filtering distributions. `parameters` fixes values, as for a filter that was given them.
    """
    job, limits = Job.of(model, options), Margin(margin)
    whole, job = job.model, replace(job, model=holding(job.model, parameters)) if parameters else job
    chosen = as_engines(engines)
    sources = draws if isinstance(draws, list | tuple) else [draws]
    supplied = _supplied(sources, job.model, filtering, [engine.name for engine in chosen])
    warn_unused({"filtering": filtering and not supplied}, "without draws")
    by_default = not (chosen or supplied)
    if not any(engine.name in ENGINES for engine in chosen):
        usual = ("exact", "pymc") if is_pymcs_own(job.model) else COMPARED_ENGINES
        chosen = as_engines(usual) if by_default else [as_engine("exact"), *chosen]
    settings = {engine.name: engine.identity(job) for engine in chosen}
    if len(chosen) + len(supplied) < 2:
        raise InputError(f"A comparison needs two different engines out of {', '.join(ENGINES)}, or --draws.")
    if bias_panel and not _has_panel(model):
        warn_unused(["bias_panel"], "on a model that is already built with several regions")
        bias_panel = False
    warn_ignored(options, [*chosen, *(["exact", "liu-west"] if bias_panel else [])])
    extras = EXTRAS if by_default and len(chosen) > 2 else {}
    naming = [name for name in settings if name not in extras]
    identity = {key: value for name in naming for key, value in settings[name].items()}
    identity |= {"engine": naming, "draws": [one.name for one in supplied]}
    fits, notes, budget, control = dict[str, Fit](), list[str](), None, None
    on_demand = bias_panel is None and by_default and _has_panel(model)
    panel: Any = partial(_bias_panel_alone, model, options, job) if on_demand else None
    with job.started("compare", **identity) as runner, runner.aside() as aside:
        started = {one: fit_aside(one, job, runner, aside) for one in chosen[1:] if one.runs_aside}
        for engine in [*(one for one in chosen if one not in started), *started]:
            try:
                if engine in started:
                    with progress_bar(f"Waiting for {engine.title}", None, runner.progress):
                        fits[engine.name] = started[engine]()
                elif engine.name == LiuWestEngine.name:
                    fits[engine.name], budget = _budgeted_filter(job, fits, runner, notes)
                    if by_default and not fits[engine.name].converged:
                        control = _control(model, options, job, limits, runner)
                else:
                    fits[engine.name] = fit_inside(engine.name, engine, job, runner)
            except (FitError, InputError) as error:
                if engine.name not in extras:
                    raise
                notes.append(f"{extras[engine.name]} {error}")
        first, *others = (fits[engine.name] for engine in chosen if engine.name in fits)
        if bias_panel:
            panel = _bias_panel(model, options, job, runner)
        reference = Reference(whole, parameters or {}, (job.seed, 0), runner.within("filtering"))
        checks = tuple(_checks(supplied, first, reference, job, limits))
    others += [one.posterior for one in supplied if one.posterior]
    comparison = Comparison(first, tuple(others), limits, panel, tuple(notes), budget, checks, control)
    return published(comparison, job.folder, comparison_page)


def _budgeted_filter(job: Job, fits: Mapping[str, Fit], runner: Runner, notes: list[str]) -> tuple[Fit, Budget | None]:
    """The budget comes first, since it decides how long the filter is worth running. This adds to the `notes`."""
    try:
        budget = budget_beside(job, fits, runner)
    except (FitError, InputError) as error:
        budget = None
        notes.append(f"The particles that the filter needs are not known. {error}")
    if budget is None:
        return fit_inside(LiuWestEngine.name, LiuWestEngine(), job, runner), None
    runs = runs_worth_making(job, budget, runner)
    if runs and runs < budget.runs:
        notes.append(f"The filter could not succeed, so it made only {runs} runs. --runs {budget.runs} adds the rest.")
        budget = replace(budget, runs=runs)
    return fit_inside(LiuWestEngine.name, LiuWestEngine(budget.advice), replace(job, runs=runs), runner), budget


def _control(
    model: str | Path | Model, options: Mapping[str, Any], job: Job, margin: Margin, runner: Runner
) -> Comparison | None:
    """The same filter on the first region alone, which shows whether it fails only for want of particles."""
    if _is_built(model) or len(job.model.counts.regions) == 1:
        return None
    alone = {"regions": job.model.counts.regions[:1], "particles": CONTROL_PARTICLES, "runs": None, "ess": CONTROL_ESS}
    try:
        with warnings.catch_warnings(action="ignore", category=UnusedOption):
            job, runner = Job.of(model, {**options, **alone}), runner.within("control")
        return Comparison(as_engine("exact").fit(job, runner), (LiuWestEngine().fit(job, runner),), margin)
    except (FitError, InputError):
        return None  # A model may need its other regions.


def _supplied(draws: Sequence[Any], model: Model, filtering: bool, taken: list[str]) -> list[Supplied]:
    """The user's draws, each under a name of its own, checked before any fitting starts."""
    supplied = list[Supplied]()
    for source in draws:
        one = read_supplied(source, model, filtering)
        while one.name in [*ENGINES, *taken, *(other.name for other in supplied)]:
            one = replace(one, name=f"{one.name} (supplied)")
        posterior = one.posterior and relabelled(replace(one.posterior, engine=one.name), specimen(model))
        supplied.append(replace(one, posterior=posterior))
    return supplied


def _checks(supplied: list[Supplied], exact: Fit, reference: Reference, job: Job, margin: Margin) -> Iterator[Check]:
    filtering = _exact_filtering(reference, job) if any(one.filtering for one in supplied) else None
    for one in supplied:
        if one.filtering and filtering is not None:
            yield check_filtering(one.name, one.filtering, filtering, margin)
        if one.log_evidences is not None:
            yield check_evidence(one.name, one.log_evidences, exact, margin)


def _exact_filtering(reference: Reference, job: Job) -> pd.DataFrame:
    """No survey has a part in it."""
    model = reference.model.without_surveys()
    if reference.theta is not None:
        answer = Reference(model, reference.fixed, reference.stream, reference.runner).answer(FILTERING_PARTICLES)
        return filtering_at_fixed(answer, model)
    job = replace(job, model=job.model.without_surveys(), filter=FilterSettings(discount=1.0))
    return filtering_at_free(as_engine("limit").fit(job, reference.runner))


def _panel_region(model: Model) -> str:
    """The Outer Hebrides, where the papers' filter does best, or else the first region."""
    return next((r for r in model.counts.regions if region_key(r) == "outerhebrides"), model.counts.regions[0])


def _has_panel(model: str | Path | Model) -> bool:
    """One region cannot be taken out of a model that is already built."""
    return not _is_built(model) or (isinstance(model, Model) and len(model.counts.regions) == 1)


def _is_built(model: str | Path | Model) -> bool:
    return isinstance(model, Model) or ".py:" in str(model)


def _bias_panel_alone(model: str | Path | Model, options: Mapping[str, Any], job: Job) -> BiasStudy:
    """After the comparison has ended. Nothing is saved, since its folder may be another job's by now."""
    with Runner(job.workers, job.scheduler, job.progress) as runner:
        return _bias_panel(model, options, job, runner)


def _bias_panel(model: str | Path | Model, options: Mapping[str, Any], job: Job, runner: Runner) -> BiasStudy:
    if len(job.model.counts.regions) > 1:
        job = Job.of(model, {**options, "regions": [_panel_region(job.model)]})
    grid = BiasGrid(PANEL_DISCOUNTS, [min(job.filter.particles, PANEL_PARTICLES)], min(job.ess or LIMIT_ESS, LIMIT_ESS))
    return study_bias(replace(job, runs=min(job.runs or 16, 16)), grid, 0, runner.within("bias"))
