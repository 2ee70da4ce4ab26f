"""The commands that judge methods: `bias`, `calibrate`, `efficiency`, `study` and `validate`."""

import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Unpack

from sealpop import limits
from sealpop.arguments import checked, warn_unused
from sealpop.compare.bias import LIMIT_ESS, BiasGrid, BiasStudy, study_bias
from sealpop.compare.calibration import Calibration, run_calibration
from sealpop.compare.efficiency import FEWEST_FITS, Efficiency, run_ladders
from sealpop.compare.study.result import RESERVED, Study
from sealpop.compare.study.running import DataSet, crossed, run_study
from sealpop.compare.validate.procedure import Bench, Procedure
from sealpop.compare.validate.result import Validation
from sealpop.compare.validate.stress import PLANS, TINY
from sealpop.data.grids import decode, read_bytes
from sealpop.data.table import suggestion
from sealpop.engines import AlgorithmEngine, AnyEngine, Engine, as_engine, as_engines, warn_ignored
from sealpop.engines.algorithm import Algorithm, Command, as_algorithm
from sealpop.errors import FitError, InputError
from sealpop.job import Job
from sealpop.models import Model
from sealpop.models.loading import settled
from sealpop.models.propriety import require_proper
from sealpop.options import (
    BIAS_DISCOUNTS,
    BIAS_ENGINES,
    CALIBRATION_REPLICATES,
    REFERENCE_ESS,
    STUDY_RUNS,
    TIMED_ENGINES,
    TIMED_REPLICATES,
    VALIDATION_SECONDS,
    FitOptions,
    Kind,
    ModelOptions,
    ValidationOptions,
)
from sealpop.report.filter import bias_page
from sealpop.report.page import published
from sealpop.report.studies import calibration_page, efficiency_page, study_page, validation_page, write_for_a_paper
from sealpop.results.simulation import of_length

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
    limits.require_within(0, limits.RUNS, replicates=replicates)
    chosen = as_engines(engines)
    names, algorithm = [engine.name for engine in chosen], next(iter(chosen), None)
    if len(chosen) == 1 and isinstance(algorithm, AlgorithmEngine):
        warn_unused({"discounts": discounts is not None, "limit_ess": limit_ess is not None}, "on an algorithm")
        job = Job.of(model, BIAS_EFFORT | given)
        grid = BiasGrid([1.0], sizes := sorted(set(particle_counts)) or [algorithm.particles(job)], None, algorithm)
        settings = algorithm.settings(job) | {"engine": algorithm.name}
    elif names and set(names) <= set(BIAS_ENGINES):
        discounts = [*(discounts or [1]), given.pop("discount")] if "discount" in given else discounts
        discounts = sorted({float(discount) for discount in (BIAS_DISCOUNTS if discounts is None else discounts)})
        if not discounts:
            raise InputError("A bias study needs at least one discount.")
        warn_unused({"particle_counts": particle_counts and "liu-west" not in names}, "on the limit")
        warn_unused({"limit_ess": limit_ess is not None and "limit" not in names}, "without the limit")
        job = Job.of(model, BIAS_EFFORT | given)
        ess = min(job.ess or LIMIT_ESS, LIMIT_ESS) if limit_ess is None else limit_ess
        sizes = sorted(set(particle_counts)) or [job.filter.particles]
        grid = BiasGrid(discounts, sizes if "liu-west" in names else [], ess if "limit" in names else None)
        settings = job.filter.identity() | {"discount": discounts}
    else:
        raise InputError(
            f"A bias study's engines are limit, liu-west or both, or one algorithm, not {', '.join(names) or 'none'}."
        )
    for engine, refit, *_ in grid.jobs(job):
        engine.identity(refit)  # Refuses a bad value, or one that needs too much memory, before any work.
    warn_ignored(given, ["exact", *chosen])
    warn_unused({"particles": particle_counts and "particles" in given}, "beside particle counts")
    with job.started("bias", **settings | {"particles": sizes, "simulated": replicates > 0}) as runner:
        study = study_bias(job, grid, replicates, runner)
    return published(study, job.folder, bias_page)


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
    limits.require_within(2, limits.RUNS, replicates=replicates)
    limits.require_within(2, len(job.model.counts.years), number_of_years=years)
    if years is not None:
        job = replace(job, model=of_length(job.model, years))
    with job.started("calibrate", **engine.identity(job), ess=job.ess, runs=job.runs) as runner:
        calibration = run_calibration(job, engine, replicates, runner)
    return published(calibration, job.folder, calibration_page)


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
    limits.require_within(FEWEST_FITS, limits.RUNS, replicates=replicates)
    ladders = _ladders(job, chosen, efforts or {})
    if reference_ess is None:
        reference_ess = min(REFERENCE_MULTIPLE * job.ess, limits.ESS) if job.ess else REFERENCE_ESS
    for engine, effort in ((engine, effort) for engine, ladder in ladders.items() for effort in ladder):
        engine.identity(job.with_effort(engine.effort[0], effort))  # Refuses a bad or huge one before any work.
    as_engine("exact").identity(replace(job, ess=reference_ess))
    warn_ignored(options, ["exact", *chosen])
    require_proper(job.model)

    # Saved fits are named by their effort, so a folder serves for any.
    settings = {engine.name: engine.settings(job.with_effort(*engine.effort)) for engine in chosen}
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
    return published(result, job.folder, efficiency_page)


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


# `study`, and the file that describes one.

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
    limits.require_within(2, limits.RUNS, runs=runs)
    limits.require_within(0, limits.RUNS, simulated_data_sets=datasets)
    limits.require_within(0.001, 1e5, seconds_for_a_run=seconds)
    for method in chosen:
        for name in method.settings.keys() & RESERVED:
            raise InputError(f"The method {method.label!r} sets {name}, which is a column of the table. Rename it.")
        method.engine.identity(method.job(job))  # Refuses a bad or huge one before any work.
    warn_unused({"truth": truth and not datasets}, "without simulated data sets")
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
        write_for_a_paper(result, job.folder)
    return published(result, job.folder, study_page)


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


# A validation makes hundreds of runs, so one that takes this long has probably hung.
TIMEOUT = 120.0
MOST_PARTICLES = 10_000_000


@checked
def validate(
    algorithm: Any,
    model: str | Path | Model = "british",
    *,
    kind: Kind | None = None,
    parameters: Mapping[str, float] | None = None,
    particles: int | None = None,
    seconds: float = VALIDATION_SECONDS,
    timeout: float | None = None,
    skip: Sequence[str] = (),
    **options: Unpack[ValidationOptions],
) -> Validation:
    """Run an algorithm many times, and test whatever it returns against the exact answer.

    `algorithm` is a function of a task, "FILE.py:NAME" or a `Command`. Its `kind` says when it should be right: a
    "filter" as its particles grow; a "chain" with any number of them, as `task.iterations` grows; and a "kernel"
    at once, from the exact draw `task.start`. By default, draws with a column "chain" are a chain's.

    `parameters` fixes values, and the rest stay free; if the algorithm cannot run so, they are fixed at their
    posterior medians. `particles` is the least to try. `seconds` limits the whole job's processor time, and `timeout`
    stops one run (by default after 120 s). `skip` names stress data to leave out, such as "gaps", or "tiny" runs.

    In a test suite, write `sealpop.validate(my_filter, "ricker", parameters=...).assert_passes()`.
    """
    if not 0 < seconds < float("inf"):
        raise InputError(f"The time limit must be a number of seconds above zero, not {seconds}.")
    limits.require_within(2, MOST_PARTICLES, number_of_particles=particles)
    for name in set(skip) - (known := PLANS | TINY).keys():
        raise InputError(f"There are no stress data {name!r}; there are {', '.join(known)}.{suggestion(name, known)}")
    timeout = TIMEOUT if timeout is None and not isinstance(algorithm, Algorithm) else timeout
    tested, job = as_algorithm(algorithm, timeout), Job.of(model, options)
    if not job.model.observed.in_likelihood.any():
        raise InputError("The likelihood uses none of these data, so there is nothing for a filter to do.")
    warn_ignored(options, [])
    fixed = dict(parameters or {})
    with job.started("validate", algorithm=tested.digest, parameters=fixed) as runner:
        bench = Bench(job.model, fixed, job.seed, runner)
        validation = Procedure(tested, bench, seconds, particles, skip, kind).run()
    return published(validation, job.folder, validation_page)
