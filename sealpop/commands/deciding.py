"""`select` and `forecast`."""

import hashlib
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from sealpop import limits
from sealpop.commands.fitting import fit_inside
from sealpop.compare.selection import Selection, require_same_data
from sealpop.data.counts import pick_regions
from sealpop.data.grids import Source, name_of
from sealpop.data.harvest import read_harvest
from sealpop.engines import engine_settings
from sealpop.errors import InputError
from sealpop.forward.projection import Forecast, project
from sealpop.job import Job
from sealpop.kernels.readings import generator
from sealpop.models import Model
from sealpop.models.seals.model import SealModel
from sealpop.results import Fit
from sealpop.results.store import load_fit
from sealpop.results.tables import write_tables
from sealpop.runs.folder import claim


def select(models: Sequence[str | Path | Model], *, engine: str = "exact", **options: Any) -> Selection:
    """Fit each model with and without its surveys, and rank them. The options are those of `fit`; the ESS is 1,000."""
    if isinstance(models, str | Path) or len(models) < 2:
        raise InputError("Selection needs at least two models.")
    if engine not in ("exact", "liu-west"):
        raise InputError(f"Selection needs the evidence, which exact and liu-west estimate and {engine} does not.")
    if engine == "liu-west" and not options.get("correct_tempering", True):
        raise InputError("Selection needs the evidence, which a filter with uncorrected tempering does not estimate.")
    jobs: dict[str, Job] = {}
    for model in models:
        job = Job.of(model, {"ess": 1000} | options)
        name = job.model.name if isinstance(model, Model) else Path(model).stem
        jobs[f"{name} ({len(jobs) + 1})" if name in jobs else name] = job
    require_same_data({name: job.model for name, job in jobs.items()})
    identities = [job.identity("fit", **engine_settings(engine, job)) for job in jobs.values()]
    first, fits, without = next(iter(jobs.values())), {}, {}
    with first.started("select", models=identities) as runner:
        for index, (name, job) in enumerate(jobs.items(), 1):
            plain = re.fullmatch(r"[a-z0-9_]{1,40}", name) and name != "checkpoints"
            folder = name if plain else f"model-{index}"
            runner.announce(f"Model {index} of {len(jobs)}: {name}")
            fits[name] = fit_inside(folder, engine, job, runner)
            if job.model.surveys:
                pups_only = replace(job, model=job.model.without_surveys())
                without[name] = fit_inside(f"{folder}-no-survey", engine, pups_only, runner)
    selection = Selection(fits, without)
    if first.folder is not None:
        from sealpop.report.decisions import selection_page

        write_tables(first.folder, {"selection": selection.table, "population": selection.population})
        selection_page(selection).write(first.folder)
    return selection


def forecast(
    fit: str | Path | Fit,
    *,
    years: int = 10,
    removals: float | Source | None = None,
    max_growth: float = 0.12,
    recovery: float = 0.5,
    seed: int = 0,
    out: str | Path | None = None,
    overwrite: bool = False,
) -> Forecast:
    """Project a fit, or the folder of a saved one, forward.

    `removals` is a harvest table, or a yearly number of all ages, shared among the regions by size.
    `max_growth` and `recovery` are Rmax and the recovery factor of the Potential Biological Removal.
    """
    if not (1 <= years <= limits.YEARS and seed >= 0):
        raise InputError(f"A forecast needs from 1 to {limits.YEARS} years, and a seed of zero or more.")
    if not (0 < max_growth <= 1 and 0 < recovery <= 1):
        raise InputError("The maximum growth rate and the recovery factor must each be above 0 and at most 1.")
    result = fit if isinstance(fit, Fit) else load_fit(fit)
    if not isinstance(result.model, SealModel):
        raise InputError(
            "This fit's model was built in Python, so it cannot be rebuilt. Pass the Fit to sealpop.forecast."
        )
    posterior = result.posterior
    cells = (years + len(posterior.years)) * len(posterior.regions) * len(posterior.run)
    limits.require_memory(48 * cells, f"A forecast of {years} years", "Use fewer --years.")
    rows = _removals(result, result.model, years, removals)
    projected = project(result.model, posterior, years, rows, generator(seed))
    found = Forecast(result, projected, sum(sum(row[2:]) for row in rows) / years, max_growth, recovery)
    if out is not None:
        from sealpop.report.decisions import forecast_page

        draws = hashlib.sha256(posterior.theta.tobytes()).hexdigest()
        settings = {"years": years, "removals": rows, "pbr": [max_growth, recovery], "seed": seed}
        claim(Path(out), {"command": "forecast", "fit": draws, **settings}, overwrite)
        write_tables(Path(out), {"population": found.population, "outlook": found.outlook})
        forecast_page(found).write(Path(out))
    return found


def _removals(fit: Fit, model: SealModel, years: int, removals: float | Source | None) -> list[list[Any]]:
    """Rows for the last fitted year and after. By default, whatever the model's own harvest table has for them."""
    regions, span = fit.posterior.regions, range(fit.posterior.years[-1], fit.posterior.years[-1] + years)
    if removals is None:
        return [row for row in model.description.get("harvest", ()) if row[0] in span]
    if isinstance(removals, str | Path | pd.DataFrame):
        rows = [row for row in read_harvest(removals, []) if row[0] in span]
        if not rows:
            raise InputError(f"{name_of(removals)} has no removals from {span[0]} to {span[-1]}.")
        return [[year, *pick_regions([region], regions, "The fit"), *taken] for year, region, *taken in rows]
    if not 0 <= removals < 1e12:
        raise InputError(f"Removals must be zero or more, not {removals}.")
    sizes = [fit.posterior.mean(fit.posterior[f"total_{span[0]}[{region}]"]) + 1e-9 for region in regions]
    return [[year, r, 0, 0, removals * size / sum(sizes)] for year in span for r, size in enumerate(sizes)]
