"""`fit` and `compare`."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from sealpop.compare import Comparison, Margin
from sealpop.engines import ENGINES, engine_settings, run_engine
from sealpop.errors import InputError
from sealpop.job import Job
from sealpop.models import Model
from sealpop.results import Fit
from sealpop.results.store import save_fit
from sealpop.results.tables import write_csv
from sealpop.runs import Runner
from sealpop.runs.folder import claim


def fit(model: str | Path | Model = "british", *, engine: str = "exact", **options: Any) -> Fit:
    """Fit a model, given by name or already built, with one engine.

    The options are the command line's, with underscores:

    - the model: `pups`, `regions`, `survey`, `likelihood_power` (see `load_model`);
    - the effort: `ess`, and for the filter `runs` and every field of `FilterSettings`;
    - the work: `seed`, `workers`, `scheduler`, `progress`, `out`, `overwrite`.

    With `out`, finished runs are saved there and the same call resumes from them.
    """
    job = Job.of(model, options)
    with job.started("fit", **engine_settings(engine, job)) as runner:
        return _fit_and_save(engine, job, runner)


def compare_engines(
    model: str | Path | Model = "british",
    *,
    engines: Sequence[str] = ("exact", "nuts", "liu-west"),
    margin: float = Margin.mean,
    **options: Any,
) -> Comparison:
    """Fit a model with each engine, and judge the others against the most trusted of them.

    `margin` is the largest difference in means, in posterior SDs, that counts as agreement.
    The other options are those of `fit`.
    """
    job, limits = Job.of(model, options), Margin(margin)
    settings = {key: value for engine in engines for key, value in engine_settings(engine, job).items()}
    names = [name for name in ENGINES if name in engines]
    if len(names) < 2:
        raise InputError(f"A comparison needs two different engines out of {', '.join(ENGINES)}.")
    with job.started("compare", **settings | {"engine": names}) as runner:
        reference, *others = (fit_inside(name, name, job, runner) for name in names)
    comparison = Comparison(reference, tuple(others), limits)
    if job.folder is not None:
        from sealpop.report.comparison import comparison_page

        write_csv(job.folder / "agreement.csv", comparison.table)
        comparison_page(comparison).write(job.folder)
    return comparison


def fit_inside(name: str, engine: str, job: Job, runner: Runner) -> Fit:
    """A fit that is part of a larger job, saved in the subfolder `name` just as `fit` would save it."""
    folder = runner.folder and runner.folder / name
    if folder is not None:
        claim(folder, job.identity("fit", **engine_settings(engine, job)), job.overwrite)
    return _fit_and_save(engine, job, runner.saving_in(folder))


def _fit_and_save(engine: str, job: Job, runner: Runner) -> Fit:
    result = run_engine(engine, job, runner)
    if runner.folder is not None:
        from sealpop.report.fit import fit_page

        save_fit(result, runner.folder)
        fit_page(result).write(runner.folder)
    return result
