"""`efficiency`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Unpack

from sealpop import limits
from sealpop.arguments import checked
from sealpop.compare.bias import like_the_data, true_posterior
from sealpop.compare.efficiency.replicates import at_effort, run_ladders
from sealpop.compare.efficiency.result import FEWEST_FITS, Efficiency
from sealpop.data.table import suggestion
from sealpop.engines import AnyEngine, Engine, as_engine, as_engines, warn_ignored
from sealpop.errors import FitError, InputError
from sealpop.job import Job
from sealpop.models import Model
from sealpop.models.propriety import require_proper
from sealpop.options import FitOptions
from sealpop.results.tables import write_tables

# Each should halve the noise of the one before.
MULTIPLES = (1, 4, 16)
LEAST_EFFORT = 10
# The reference's error is then under half that of the best fit by the same engine.
REFERENCE_MULTIPLE, REFERENCE_ESS = 6, 10_000


@checked
def efficiency(
    model: str | Path | Model = "british",
    *,
    engines: Sequence[AnyEngine] = ("exact", "nuts", "liu-west"),
    efforts: Mapping[str, Sequence[int]] | None = None,
    replicates: int = 8,
    simulated: bool = False,
    reference_ess: int | None = None,
    **options: Unpack[FitOptions],
) -> Efficiency:
    """Fit with each engine `replicates` times at rising efforts, and set its error against its processor time.

    An engine's effort is its `ess` or its `particles`. Those options set the highest of three efforts, and
    `efforts` lists any others, by engine. Errors are measured from an exact fit with an ESS of `reference_ess`.
    `simulated` replaces the data by a set simulated from their posterior. The other options are those of `fit`.
    """
    job, chosen = Job.of(model, options), as_engines(engines)
    if not chosen:
        raise InputError("Name at least one engine.")
    if not FEWEST_FITS <= replicates <= limits.RUNS:
        raise InputError(f"The replicates must number from {FEWEST_FITS} to {limits.RUNS:,}, not {replicates}.")
    ladders = _ladders(job, chosen, efforts or {})
    if reference_ess is None:
        reference_ess = min(REFERENCE_MULTIPLE * job.ess, limits.ESS) if job.ess else REFERENCE_ESS
    for engine, effort in ((engine, effort) for engine, ladder in ladders.items() for effort in ladder):
        engine.identity(at_effort(job, engine, effort))  # Refuses a bad or huge one before any work.
    as_engine("exact").identity(replace(job, ess=reference_ess))
    warn_ignored(options, ["exact", *chosen])
    require_proper(job.model)

    # Saved fits are named by their effort, so a folder serves for any.
    settings = {engine.name: engine.settings(at_effort(job, engine, engine.effort[1])) for engine in chosen}
    with job.started("efficiency", engines=settings, runs=job.runs, simulated=simulated) as runner:
        if simulated:
            rough = true_posterior(replace(job, ess=limits.ROUGH_ESS), runner.within("data"))
            job = like_the_data(job, rough, 0)
        reference = true_posterior(replace(job, ess=reference_ess), runner.within("reference"))
        result = Efficiency(job.model, reference, *run_ladders(job, ladders, replicates, reference, runner), simulated)
    if not result.measured:
        raise FitError(f"No engine finished enough fits to measure. {' '.join(result.problems)}")
    if job.folder is not None:
        from sealpop.report.efficiency import efficiency_page

        write_tables(job.folder, {"efficiency": result.table, "overall": result.overall, "floors": result.floors})
        efficiency_page(result).write(job.folder, result.as_read)
    return result


def _ladders(job: Job, engines: list[Engine], given: Mapping[str, Sequence[int]]) -> dict[Engine, list[int]]:
    names = [engine.name for engine in engines]
    for name, efforts in given.items():
        if name not in names:
            raise InputError(f"{name!r} has efforts, but the engines are {', '.join(names)}.{suggestion(name, names)}")
        if not efforts:
            raise InputError(f"Give {name} at least one effort.")
    ladders = {}
    for engine in engines:
        option, least = engine.effort
        highest = getattr(job, option) or least * MULTIPLES[-1]
        usual = [max(highest // multiple, min(highest, LEAST_EFFORT)) for multiple in MULTIPLES]
        ladders[engine] = sorted(set(given.get(engine.name, usual)))
    return ladders
