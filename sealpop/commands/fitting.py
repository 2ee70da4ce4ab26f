"""`fit`."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Unpack

from sealpop.arguments import checked
from sealpop.engines import ENGINES, AnyEngine, Engine, as_engine, warn_ignored
from sealpop.engines.builtin import LiuWestEngine
from sealpop.errors import FitError
from sealpop.job import Job
from sealpop.models import Model
from sealpop.models.propriety import require_proper
from sealpop.options import FitOptions
from sealpop.report.fit import fit_page
from sealpop.results import Fit
from sealpop.results.store import load_writer, record_of, save_posterior, save_tables
from sealpop.runs import Runner
from sealpop.runs.folder import claim
from sealpop.runs.pools import Pool, ProcessPool


@checked
def fit(model: str | Path | Model = "british", *, engine: AnyEngine = "exact", **options: Unpack[FitOptions]) -> Fit:
    """Fit a model, given by name or already built, with one engine.

    `engine` is a name, or an algorithm of your own: a function of a `Task`, "FILE.py:NAME", or a `Command`.
    The options are the command line's, with underscores:

    - the model: `pups`, `regions`, `survey` and the rest of `load_model`'s;
    - the effort: `ess`, `runs`, ABC's `tolerance` and `summaries`, and every field of `FilterSettings`;
    - the work: `seed`, `workers`, `scheduler`, `progress`, `out`, `overwrite`.

    One that the engine does not read gives a warning. With `out`, finished runs are saved there and the
    same call resumes from them.
    """
    job, engine = Job.of(model, options), as_engine(engine)
    warn_ignored(options, [engine])
    require_proper(job.model)  # Before the folder is claimed.
    with job.started("fit", **engine.identity(job)) as runner:
        if engine is ENGINES[LiuWestEngine.name]:
            engine = LiuWestEngine(partial(_advice, job, runner))
        try:
            with runner.aside() as writer:
                if job.folder is not None:
                    writer.started(load_writer)
                return _fit_and_save(engine, job, runner, writer)
        except FitError:
            # These usually follow the answer, and here they may be why there is none.
            for warning in job.model.warnings():
                runner.announce(f"WARNING: {warning}")
            raise


def _advice(job: Job, runner: Runner) -> str:
    from sealpop.commands.budgeting import late_advice  # Slow to load, and seldom needed.

    return late_advice(job, runner)


def fit_inside(name: str, engine: Engine, job: Job, runner: Runner) -> Fit:
    """A fit that is part of a larger job, saved in the subfolder `name` just as `fit` would save it."""
    return _fit_and_save(engine, job, _inside(name, engine, job, runner), Pool())


def fit_aside(engine: Engine, job: Job, runner: Runner, aside: Pool) -> Callable[[], Fit]:
    """The same, in the process `aside` if there is one. Returns what waits for the fit."""
    runner = _inside(engine.name, engine, job, runner)
    alone = Runner(workers=1).saving_in(runner.folder) if isinstance(aside, ProcessPool) else runner
    return aside.started(partial(_fit_and_save, engine, job, alone, Pool()))


def _inside(name: str, engine: Engine, job: Job, runner: Runner) -> Runner:
    folder = runner.folder and runner.folder / name
    if folder is not None:
        claim(folder, job.identity("fit", **engine.identity(job)), job.overwrite)
    return runner.saving_in(folder)


def _fit_and_save(engine: Engine, job: Job, runner: Runner, writer: Pool) -> Fit:
    result = engine.fit(job, runner)
    if runner.folder is not None:
        saved = writer.started(partial(save_posterior, result, runner.folder, record := record_of(result)))
        page = fit_page(result)
        saved()
        save_tables(runner.folder, result.tables, record)
        page.write(runner.folder, result.as_read)
    return result
