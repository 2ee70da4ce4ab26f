"""`compare`."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from sealpop.commands.fitting import fit_inside
from sealpop.compare import Comparison, Margin
from sealpop.compare.bias import study_bias
from sealpop.compare.external import read_draws
from sealpop.compare.study import BiasStudy
from sealpop.data.counts import region_key
from sealpop.engines import ENGINES, engine_settings
from sealpop.errors import InputError
from sealpop.forward.simulation import simulate_data
from sealpop.job import Job
from sealpop.kernels.readings import generator
from sealpop.models import Model
from sealpop.results import Fit
from sealpop.results.tables import write_tables
from sealpop.runs import Runner

DEFAULT_ENGINES = ("exact", "nuts", "liu-west")
PANEL_DISCOUNTS = (1.0, 0.997, 0.95)
PANEL_PARTICLES = 100_000


def compare_engines(
    model: str | Path | Model = "british",
    *,
    engines: Sequence[str] | None = None,
    draws: Sequence[str | Path | Fit] = (),
    margin: float = Margin.mean,
    bias_panel: bool = True,
    **options: Any,
) -> Comparison:
    """Fit a model with each engine, and judge the others against the most trusted of them.

    `draws` adds posteriors made elsewhere (see `read_draws`); the default is then the exact engine
    alone. `margin` is the largest difference in means, in posterior SDs, that counts as agreement.
    With the default engines, `bias_panel` adds a short bias study of one region. The other options
    are those of `fit`.
    """
    job, limits = Job.of(model, options), Margin(margin)
    supplied = _supplied([draws] if isinstance(draws, str | Path) else draws, job.model)
    with_panel = bias_panel and engines is None and not supplied and not isinstance(model, Model)
    engines = engines or (["exact"] if supplied else DEFAULT_ENGINES)
    settings = {key: value for engine in engines for key, value in engine_settings(engine, job).items()}
    names = [name for name in ENGINES if name in engines]
    if len(names) + len(supplied) < 2:
        raise InputError(f"A comparison needs two different engines out of {', '.join(ENGINES)}, or --draws.")
    with job.started("compare", **settings | {"engine": names, "draws": [f.engine for f in supplied]}) as runner:
        reference, *others = (fit_inside(name, name, job, runner) for name in names)
        panel = (
            _bias_panel(Job.of(model, options | {"regions": [_panel_region(job.model)]}), runner)
            if with_panel
            else None
        )
    comparison = Comparison(reference, (*others, *supplied), limits, panel)
    if job.folder is not None:
        from sealpop.report.comparison import comparison_page

        write_tables(job.folder, {"agreement": comparison.table})
        comparison_page(comparison).write(job.folder)
    return comparison


def _supplied(draws: Sequence[str | Path | Fit], model: Model) -> list[Fit]:
    """The user's draws, each under a name of its own, checked before any fitting starts."""
    known, fits = simulate_data(model, generator(0)).truth, list[Fit]()
    for source in draws:
        found = source if isinstance(source, Fit) else read_draws(source)
        if not any(label in known for label in (*found.posterior.parameters, *found.posterior.cells)):
            examples = ", ".join([*list(known.parameters)[:8], list(known.cells)[-1]])
            raise InputError(f"{found.engine} has none of the model's quantities. Name them like this: {examples}.")
        while found.engine in [*ENGINES, *(other.engine for other in fits)]:
            found = replace(found, engine=f"{found.engine} (supplied)")
        fits.append(found)
    return fits


def _panel_region(model: Model) -> str:
    """The Outer Hebrides, where the papers' filter does best, or else the first region."""
    return next((r for r in model.counts.regions if region_key(r) == "outerhebrides"), model.counts.regions[0])


def _bias_panel(job: Job, runner: Runner) -> BiasStudy:
    size = min(job.filter.particles, PANEL_PARTICLES)
    return study_bias(replace(job, runs=min(job.runs or 16, 16)), PANEL_DISCOUNTS, [size], 0, runner.within("bias"))
