"""`select`, `forecast` and `hindcast`."""

import hashlib
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Unpack

from sealpop import limits
from sealpop.arguments import checked, warn_unused
from sealpop.commands.fitting import fit_inside
from sealpop.compare.hindcast import Hindcast, Retrospective, attempted, origins_of, predictions
from sealpop.compare.selection import Selection, require_same_data
from sealpop.engines import AnyEngine, Engine, as_engine, warn_ignored
from sealpop.errors import InputError
from sealpop.job import Job
from sealpop.models import Model
from sealpop.models.probing import rehearse
from sealpop.montecarlo.readings import generator
from sealpop.options import FORECAST_YEARS, HINDCAST_EVERY, HINDCAST_YEARS, MAX_GROWTH, RECOVERY, FitOptions
from sealpop.report.decisions import forecast_page, hindcast_page, selection_page
from sealpop.report.page import published
from sealpop.results import Fit, Posterior
from sealpop.results.forecast import (
    CatchOptions,
    Forecast,
    Harvested,
    Scenario,
    distinct,
    named_options,
    project,
    summarise,
)
from sealpop.results.store import load_fit
from sealpop.runs import Runner
from sealpop.runs.folder import claim


def _jobs(models: Sequence[str | Path | Model], engine: Engine, ess: int, options: Mapping[str, Any]) -> dict[str, Job]:
    """By a name that tells the models apart."""
    jobs: dict[str, Job] = {}
    for model in models:
        job = Job.of(model, {**options, "ess": ess if options.get("ess") is None else options["ess"]})
        name = job.model.name if isinstance(model, Model) or ".py:" in str(model) else Path(model).stem
        jobs[f"{name} ({len(jobs) + 1})" if name in jobs else name] = job
    warn_ignored(options, [engine])
    return jobs


def _folder_name(name: str, index: int) -> str:
    return name if re.fullmatch(r"[a-z0-9_]{1,40}", name) and name != "checkpoints" else f"model-{index}"


@checked
def select(
    models: Sequence[str | Path | Model], *, engine: AnyEngine = "exact", **options: Unpack[FitOptions]
) -> Selection:
    """Fit each model with and without its surveys, and rank them. The options are those of `fit`; the ESS is 1,000."""
    if len(models) < 2:
        raise InputError("Selection needs at least two models.")
    engine = as_engine(engine)
    jobs = _jobs(models, engine, 1000, options)
    if not all(engine.gives_evidence(job) for job in jobs.values()):
        raise InputError(
            f"Selection needs the evidence, which {engine.name} does not estimate, and nor does a filter with wrong "
            "weights. Use --engine exact."
        )
    require_same_data({name: job.model for name, job in jobs.items()})
    identities = [job.identity("fit", **engine.identity(job)) for job in jobs.values()]
    first, fits, without = next(iter(jobs.values())), {}, {}
    with first.started("select", models=identities) as runner:
        for index, (name, job) in enumerate(jobs.items(), 1):
            folder = _folder_name(name, index)
            runner.announce(f"Model {index} of {len(jobs)}: {name}")
            fits[name] = fit_inside(folder, engine, job, runner)
            if fits[name].log_evidence is None or not fits[name].posterior.population:
                raise InputError(
                    f"Selection needs the evidence and draws with whole paths, and {engine.name} does not return "
                    "both. Use --engine exact."
                )
            if job.model.surveys:
                pups_only = replace(job, model=job.model.without_surveys())
                without[name] = fit_inside(f"{folder}-no-survey", engine, pups_only, runner)
    return published(Selection(fits, without), first.folder, selection_page)


@checked
def forecast(
    fit: str | Path | Fit,
    *,
    years: int = FORECAST_YEARS,
    removals: CatchOptions | None = None,
    below: float | None = None,
    covariates: Any = None,
    max_growth: float | None = None,
    recovery: float | None = None,
    seed: int = 0,
    out: str | Path | None = None,
    overwrite: bool = False,
) -> Forecast:
    """Project a fit of any model, or the folder of a saved one, forward.

    `covariates` gives their future values, if the model's own table stops short. For seals, `removals` is a harvest
    table, or a yearly number of all ages shared among the regions by size; `max_growth` (0.12) and `recovery` (0.5)
    are Rmax and the recovery factor of the Potential Biological Removal.

    `removals` may be several catch options, in a list or in a dictionary by name. Each comes on top of the known
    catches in the model's own harvest table. The result's `scenarios` sets them beside those alone, and the rest of it
    is of the first. `below` adds the chance that the whole population is under that size in any year of the forecast.
    """
    limits.require_within(1, limits.YEARS, years=years)
    limits.require_within(0, math.inf, seed=seed)
    if below is not None and not math.isfinite(below):
        raise InputError(f"The size for --below must be a finite number, not {below}.")
    policy = [MAX_GROWTH if max_growth is None else max_growth, RECOVERY if recovery is None else recovery]
    if not all(0 < value <= 1 for value in policy):
        raise InputError("The maximum growth rate and the recovery factor must each be above 0 and at most 1.")
    result = fit if isinstance(fit, Fit) else load_fit(fit)
    if result.model is None:
        raise InputError(
            "This fit's model was built in Python, so it cannot be rebuilt. Pass the Fit to sealpop.forecast."
        )
    _require_last_states(result, "A forecast")
    posterior = result.posterior
    cells = (years + len(posterior.years)) * len(posterior.regions) * len(posterior.run)
    limits.require_memory(16 * len(posterior.population) * cells, f"A forecast of {years} years", "Use fewer --years.")
    model, last = result.model.extended(years, covariates), posterior.years[-1]
    known: list[list[Any]] = []
    options: dict[str, list[list[Any]]] = {}
    if isinstance(model, Harvested):
        sizes = {region: posterior.mean(posterior[f"total_{last}[{region}]"]) for region in posterior.regions}
        span = range(last, last + years)
        known = model.removals(None, span, sizes)
        options = {name: model.removals(catch, span, sizes) for name, catch in named_options(removals).items()}
    elif removals is not None:
        raise InputError(f"{model.title} has no way to remove animals. Give it a covariate that does.")
    else:
        warn_unused({"max_growth": max_growth, "recovery": recovery}, "on a model without removals")
    if all(map(_total, options.values())):
        # The options are set beside taking no more.
        options[distinct("known catches only" if _total(known) else "no removals", options)] = []
    plans = [known + rows for rows in options.values()]

    def under(name: str, rows: list[list[Any]]) -> tuple[Posterior, Scenario]:
        future = model.removing(rows) if isinstance(model, Harvested) else model
        rehearse(future)
        projected = project(future, posterior, generator(seed))
        return projected, summarise(result, future, projected, name, _total(rows) / years, below)

    # Only the first option's draws are kept.
    first_plan, *other_plans = zip(options, plans, strict=True)
    others, (projected, first) = [under(*plan)[1] for plan in other_plans], under(*first_plan)
    removed = first.row.get("removals", 0.0)
    outlook = Forecast(result, projected, removed, policy[0], policy[1], (first, *others), below, _total(known))
    if out is not None:
        draws = hashlib.sha256(posterior.theta.tobytes()).hexdigest()
        settings: dict[str, Any] = {"years": years, "removals": plans[0], "pbr": policy, "seed": seed}
        settings |= {"other_removals": more} if (more := [rows for rows in plans[1:] if rows]) else {}
        settings |= {"below": below} if below is not None else {}
        future = {"covariates": model.describe()["covariates"]} if model.covariates else {}
        claim(Path(out), {"command": "forecast", "fit": draws, **settings, **future}, overwrite)
    return published(outlook, out, forecast_page)


def _total(removals: list[list[Any]]) -> float:
    return sum(sum(row[2:]) for row in removals)


@checked
def hindcast(
    models: Sequence[str | Path | Model] = ("british",),
    *,
    from_year: Any = None,
    years: int = HINDCAST_YEARS,
    every: int = HINDCAST_EVERY,
    engine: AnyEngine = "exact",
    **options: Unpack[FitOptions],
) -> Hindcast:
    """Refit one model or several to each year from `from_year` on, and score their predictions of the next `years`.

    With other times than years, `from_year` is one of them, and `years` and `every` count rows.
    `every` spaces the origins. The refits also give a retrospective of the population's size, with Mohn's rho.
    The other options are those of `fit`; the ESS is 300.
    """
    if not (models and 1 <= years <= limits.YEARS and every >= 1):
        raise InputError(f"A hindcast needs a model, from 1 to {limits.YEARS} years, and origins a year or more apart.")
    engine = as_engine(engine)
    jobs = _jobs(models, engine, 300, options)
    named, first = {name: job.model for name, job in jobs.items()}, next(iter(jobs.values()))
    require_same_data(named, only_counts=True)
    origins = origins_of(first.model.observed.counts, from_year, years, every)
    identities = [job.identity("fit", **engine.identity(job)) for job in jobs.values()]
    rows, problems, past = [], list[str](), list[Retrospective]()
    with first.started("hindcast", models=identities, origins=origins, years=years) as runner:
        for index, (name, job) in enumerate(jobs.items(), 1):
            refit = partial(_refit, name, engine, job, runner.within(_folder_name(name, index)))
            title = f"The fit of {name} to all the data"
            full = attempted(partial(refit, job.model), title, "so it has no retrospective", problems)
            past += [Retrospective(name, full)] if full else []
            for fit, predicted in predictions(job.model, origins, years, refit, job.seed, problems):
                rows += [row | {"model": name} for row in predicted]
                if full:
                    past[-1].add(fit)
    return published(Hindcast.of(named, rows, problems, past), first.folder, hindcast_page)


def _refit(name: str, engine: Engine, job: Job, runner: Runner, model: Model) -> Fit:
    """To the data up to some year. Only the runs are saved, which is enough to resume."""
    runner.announce(f"Fitting {name} to the data up to {model.counts.shown[-1]}, of {job.model.counts.shown[-1]}.")
    fit = engine.fit(replace(job, model=model), runner.within(str(model.counts.years[-1])))
    _require_last_states(fit, "A hindcast")
    return fit


def _require_last_states(fit: Fit, purpose: str) -> None:
    if "last_state" not in fit.posterior.extras:
        raise InputError(
            f"{purpose} carries each draw's last state forward, and the draws of {fit.engine} have none. Have the "
            "algorithm return task.model.draws(theta, paths), or use another engine."
        )
