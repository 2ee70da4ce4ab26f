"""`bias`, `calibrate` and `efficiency`."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Unpack

from sealpop import limits
from sealpop.arguments import checked, warn_unused
from sealpop.compare.bias import LIMIT_ESS, Grid, study_bias
from sealpop.compare.bias_result import BiasStudy
from sealpop.compare.calibration import Calibration, run_calibration
from sealpop.compare.efficiency import FEWEST_FITS, Efficiency, at_effort, run_ladders
from sealpop.compare.study.design import DataSet
from sealpop.data.table import suggestion
from sealpop.engines import AlgorithmEngine, AnyEngine, Engine, as_engine, as_engines, warn_ignored
from sealpop.errors import FitError, InputError
from sealpop.job import Job
from sealpop.models import Model
from sealpop.models.propriety import require_proper
from sealpop.options import (
    BIAS_DISCOUNTS,
    BIAS_ENGINES,
    CALIBRATION_REPLICATES,
    REFERENCE_ESS,
    TIMED_ENGINES,
    TIMED_REPLICATES,
    FitOptions,
)
from sealpop.results.simulation import of_length
from sealpop.results.tables import write_tables

# `bias` and `calibrate`.

BIAS_EFFORT = {"runs": 24, "ess": 10_000}


@checked
def measure_bias(
    model: str | Path | Model = "british",
    *,
    discounts: Sequence[float] | None = None,
    particle_counts: Sequence[int] = (),
    replicates: int = 0,
    engines: Sequence[AnyEngine] = BIAS_ENGINES,
    limit_ess: int | None = None,
    **options: Unpack[FitOptions],
) -> BiasStudy:
    """At each discount, measure the filter's limit, and the filter at each particle count, against the true posterior.

    `engines` may name just one of "limit" and "liu-west". Or it may be one algorithm, as `fit` takes it,
    which is studied at each particle count. `ess` is the true posterior's, and `limit_ess`
    each limit's: by default 1,000, or `ess` if that is less. A lone `discount` is studied beside 1. With
    `replicates`, the study is repeated on that many data sets simulated from the posterior, without any
    survey. The other options are those of `fit`.
    """
    given: dict[str, Any] = {name: value for name, value in options.items() if value is not None}
    if not 0 <= replicates <= limits.RUNS:
        raise InputError(f"A bias study needs from 0 to {limits.RUNS:,} replicates.")
    chosen = as_engines(engines)
    if len(chosen) == 1 and isinstance(chosen[0], AlgorithmEngine):
        warn_unused(
            ["discounts"] * (discounts is not None) + ["limit_ess"] * (limit_ess is not None), "on an algorithm"
        )
        return _algorithm_bias(model, chosen[0], particle_counts, replicates, given)
    if "discount" in given:
        discounts = [*(discounts or [1]), given.pop("discount")]
    job, names = Job.of(model, BIAS_EFFORT | given), [engine.name for engine in chosen]
    discounts = sorted({float(discount) for discount in (BIAS_DISCOUNTS if discounts is None else discounts)})
    sizes = sorted(set(particle_counts)) or [job.filter.particles]
    if not discounts:
        raise InputError("A bias study needs at least one discount.")
    if not names or not set(names) <= set(BIAS_ENGINES):
        raise InputError(
            f"A bias study's engines are limit, liu-west or both, or one algorithm, not {', '.join(names) or 'none'}."
        )
    ess = min(job.ess or LIMIT_ESS, LIMIT_ESS) if limit_ess is None else limit_ess
    for name, discount, size in itertools.product(names, discounts, sizes):
        # Refuses a bad value, or one that needs too much memory, before any work.
        as_engine(name).identity(replace(job, ess=ess, filter=replace(job.filter, discount=discount, particles=size)))
    warn_ignored(given, ["exact", *names])
    warn_unused(["particle_counts"] * bool(particle_counts and "liu-west" not in names), "on the limit")
    warn_unused(["limit_ess"] * (limit_ess is not None and "limit" not in names), "without the limit")
    warn_unused(["particles"] * bool(particle_counts and "particles" in given), "beside particle counts")
    grid = Grid(discounts, sizes * ("liu-west" in names), ess if "limit" in names else None)
    settings = job.filter.identity() | {"discount": discounts, "particles": sizes, "simulated": replicates > 0}
    return _run_bias(job, grid, replicates, settings)


def _algorithm_bias(
    model: str | Path | Model, engine: AlgorithmEngine, counts: Sequence[int], replicates: int, given: dict[str, Any]
) -> BiasStudy:
    job = Job.of(model, BIAS_EFFORT | given)
    sizes = sorted(set(counts)) or [engine.particles(job)]
    identities = [engine.identity(Job.of(job.model, {"particles": size, "runs": job.runs})) for size in sizes]
    warn_ignored(given, ["exact", engine])
    warn_unused(["particles"] * bool(counts and "particles" in given), "beside particle counts")
    settings = identities[0] | {"particles": sizes, "simulated": replicates > 0}
    return _run_bias(job, Grid([1.0], sizes, None, engine), replicates, settings)


def _run_bias(job: Job, grid: Grid, replicates: int, settings: dict[str, Any]) -> BiasStudy:
    with job.started("bias", **settings) as runner:
        study = study_bias(job, grid, replicates, runner)
    if job.folder is not None:
        from sealpop.report.bias import bias_page

        tables = {"bias": study.table, "correlations": study.correlations, "discounts": study.settings}
        write_tables(job.folder, tables | ({"limit": study.the_limit.table} if study.the_limit else {}))
        bias_page(study).write(job.folder, study.as_read)
    return study


@checked
def calibrate(
    model: str | Path | Model = "british",
    *,
    engine: AnyEngine = "exact",
    replicates: int = CALIBRATION_REPLICATES,
    years: int | None = None,
    **options: Unpack[FitOptions],
) -> Calibration:
    """Check an engine by simulation-based calibration. Surveys are not simulated, so they are left out.

    `years` shortens the series, which saves NUTS a great deal of time. The other options are those
    of `fit`, with lighter defaults: ESS 400 (100 for NUTS), and 4 runs of 20,000 particles for the filter.
    """
    engine = as_engine(engine)
    lighter = dict(engine.light)
    job = Job.of(model, {"ess": 400, "runs": 4} | lighter | {k: v for k, v in options.items() if v is not None})
    warn_ignored(options, [engine])
    if not 2 <= replicates <= limits.RUNS:
        raise InputError(f"Calibration needs from 2 to {limits.RUNS:,} replicates, not {replicates}.")
    if years is not None:
        if not 2 <= years <= (most := len(job.model.counts.years)):
            raise InputError(f"The number of years must be from 2 to the table's {most}, not {years}.")
        job = replace(job, model=of_length(job.model, years))
    with job.started("calibrate", **engine.identity(job), ess=job.ess, runs=job.runs) as runner:
        calibration = run_calibration(job, engine, replicates, runner)
    if job.folder is not None:
        from sealpop.report.studies import calibration_page

        write_tables(job.folder, {"calibration": calibration.table, "ranks": calibration.ranks})
        calibration_page(calibration).write(job.folder, calibration.as_read)
    return calibration


# `efficiency`.

# Each should halve the noise of the one before.
MULTIPLES = (1, 4, 16)
LEAST_EFFORT = 10
# The reference's error is then under half that of the best fit by the same engine.
REFERENCE_MULTIPLE = 6


@checked
def efficiency(
    model: str | Path | Model = "british",
    *,
    engines: Sequence[AnyEngine] = TIMED_ENGINES,
    efforts: Mapping[str, Sequence[int]] | None = None,
    replicates: int = TIMED_REPLICATES,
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
            rough = DataSet.real(replace(job, ess=limits.ROUGH_ESS), runner.within("data"))
            data = replace(rough, job=replace(job, ess=reference_ess)).simulated(1, runner.within("reference"))
        else:
            data = DataSet.real(replace(job, ess=reference_ess), runner.within("reference"))
        job = replace(data.job, ess=job.ess)
        result = Efficiency(job.model, data.reference, *run_ladders(job, ladders, replicates, data, runner), simulated)
    if not result.measured:
        raise FitError(f"No engine finished enough fits to measure. {' '.join(result.problems)}")
    if job.folder is not None:
        from sealpop.report.studies import efficiency_page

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
