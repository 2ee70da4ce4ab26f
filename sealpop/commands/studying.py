"""`study`, and the file that describes one."""

import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Unpack

from sealpop import limits
from sealpop.arguments import checked, warn_unused
from sealpop.compare.study.design import crossed
from sealpop.compare.study.result import RESERVED, Study
from sealpop.compare.study.running import run_study
from sealpop.data.grids import decode, read_bytes
from sealpop.data.table import suggestion
from sealpop.engines.algorithm import Command
from sealpop.errors import FitError, InputError
from sealpop.job import Job
from sealpop.models import Model
from sealpop.models.loading import settled
from sealpop.models.propriety import require_proper
from sealpop.options import STUDY_RUNS, ModelOptions, ValidationOptions
from sealpop.results.tables import write_tables

FILE_KEYS = ("model", "methods", "datasets", "truth", "seconds", "runs", "reference_ess", "seed")


@checked
def study(
    model: str | Path | Model,
    methods: Mapping[str, Mapping[str, Any]],
    datasets: int = 0,
    *,
    truth: Mapping[str, float] | None = None,
    seconds: float | None = None,
    runs: int = STUDY_RUNS,
    reference_ess: int | None = None,
    **options: Unpack[ValidationOptions],
) -> Study:
    """Make `runs` independent runs of each method on each data set, and measure them against the exact posterior.

    `methods` maps a label to a dictionary with an `engine`, as `fit` takes it, and that engine's options. Lists of
    values are crossed. An algorithm of your own finds any other keys in `task.settings`. With three or more numbers
    of `particles`, the method's limit is extrapolated.

    `datasets` adds that many simulated data sets to the real one. They are simulated at the values in `truth`, and for
    any other parameter at a draw of the posterior. `seconds` gives one run of each method that processor time, by
    setting its `particles` or `ess`. With `out`, the same call resumes, and may add runs, data sets or methods.
    """
    job, chosen = Job.of(model, {**options, "ess": reference_ess}), list(crossed(methods))
    if not chosen:
        raise InputError("A study needs at least one method.")
    if not (2 <= runs <= limits.RUNS and 0 <= datasets <= limits.RUNS):
        raise InputError(f"A study needs from 2 to {limits.RUNS:,} runs, and from 0 to as many simulated data sets.")
    if seconds is not None and not 0 < seconds <= 1e5:
        raise InputError(f"The seconds for a run must be above 0 and at most 100,000, not {seconds}.")
    for method in chosen:
        for name in method.settings.keys() & RESERVED:
            raise InputError(f"The method {method.label!r} sets {name}, which is a column of the table. Rename it.")
        method.engine.identity(method.job(job))  # Refuses a bad or huge one before any work.
    if truth and not datasets:
        warn_unused(["truth"], "without simulated data sets")
    if seconds and (sized := [method.label for method in chosen if method.effort]):
        warn_unused(["seconds"], f"on {', '.join(dict.fromkeys(sized))}, whose effort is given")
    settled(job.model, truth or {})
    require_proper(job.model)

    with job.started("study", truth=dict(truth or {})) as runner:
        real, results, notes = run_study(job, chosen, datasets, truth, seconds, runs, runner)
    if not any(results):
        raise FitError(f"No run of any method finished. {results[0].failures[0]}")
    result = Study(real.job.model, results, (*job.model.counts.notes, *notes))
    if job.folder is not None:
        from sealpop.report.study import write_study

        write_tables(job.folder, {"study": result.table, "averages": result.averages})
        write_study(result, job.folder)
    return result


def read_study(file: str) -> dict[str, Any]:
    """The arguments of `study`. Any file that it names is sought beside it."""
    path, known = Path(file), [*FILE_KEYS, *ModelOptions.__annotations__]
    try:
        content = tomllib.loads(decode(read_bytes(path), file, []))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{file} is not valid TOML: {error}.") from None
    for key in content.keys() - set(known):
        raise InputError(f"{file} has the key {key!r}, which a study does not take.{suggestion(key, known)}")
    methods = content.get("methods")
    if not isinstance(methods, dict) or not all(isinstance(method, dict) for method in methods.values()):
        raise InputError(f'{file} needs a table for each method, such as [methods.filter] with engine = "liu-west".')

    def beside(name: Any) -> Any:
        return str(path.parent / name) if isinstance(name, str) and Path(name.partition(":")[0]).suffix else name

    for method in methods.values():
        if "command" in method:
            method["engine"] = Command(method.pop("command"))
        elif "engine" in method:
            method["engine"] = beside(method["engine"])
    files = {key: beside(content[key]) for key in ("model", "pups", "data", "harvest", "covariates") if key in content}
    return {"model": "british"} | content | files
