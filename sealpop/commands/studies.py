"""`bias` and `calibrate`."""

import itertools
from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from sealpop import limits
from sealpop.compare.bias import DISCOUNTS, study_bias
from sealpop.compare.calibration import Calibration, run_calibration
from sealpop.compare.study import BiasStudy
from sealpop.engines import engine_settings
from sealpop.errors import InputError
from sealpop.job import Job
from sealpop.models import Model
from sealpop.results.tables import write_tables


def measure_bias(
    model: str | Path | Model = "british",
    *,
    discounts: Sequence[float] = DISCOUNTS,
    particle_counts: Sequence[int] = (),
    replicates: int = 0,
    **options: Any,
) -> BiasStudy:
    """Run the filter at each discount, and at each particle count, and measure it against the true posterior.

    With `replicates`, the study is repeated on that many data sets simulated from the posterior,
    without any survey. The other options are those of `fit`.
    """
    job = Job.of(model, {"runs": 24, "ess": 10_000} | options)
    discounts, sizes = sorted({float(d) for d in discounts}), sorted(set(particle_counts)) or [job.filter.particles]
    if not discounts or not 0 <= replicates <= limits.RUNS:
        raise InputError(f"A bias study needs at least one discount, and from 0 to {limits.RUNS:,} replicates.")
    for discount, size in itertools.product(discounts, sizes):
        # Refuses a bad value, or one that needs too much memory, before any work.
        engine_settings("liu-west", replace(job, filter=replace(job.filter, discount=discount, particles=size)))
    settings = asdict(job.filter) | {"discount": discounts, "particles": sizes, "simulated": replicates > 0}
    with job.started("bias", **settings) as runner:
        study = study_bias(job, discounts, sizes, replicates, runner)
    if job.folder is not None:
        from sealpop.report.bias import bias_page

        write_tables(job.folder, {"bias": study.table, "correlations": study.correlations, "discounts": study.settings})
        bias_page(study).write(job.folder)
    return study


def calibrate(
    model: str | Path | Model = "british",
    *,
    engine: str = "exact",
    replicates: int = 200,
    years: int | None = None,
    **options: Any,
) -> Calibration:
    """Check an engine by simulation-based calibration. Surveys are not simulated, so they are left out.

    `years` shortens the series, which saves NUTS a great deal of time. The other options are those
    of `fit`, with lighter defaults: ESS 400 (100 for NUTS), and 4 runs of 20,000 particles.
    """
    lighter = {"liu-west": {"particles": 20_000}, "nuts": {"ess": limits.ROUGH_ESS}}.get(engine, {})
    job = Job.of(model, {"ess": 400, "runs": 4} | lighter | options)
    if not 2 <= replicates <= limits.RUNS:
        raise InputError(f"Calibration needs from 2 to {limits.RUNS:,} replicates, not {replicates}.")
    if years is not None:
        if not 2 <= years <= (most := len(job.model.counts.years)):
            raise InputError(f"The number of years must be from 2 to the table's {most}, not {years}.")
        job = replace(job, model=replace(job.model.without_surveys(), counts=job.model.counts.head(years)))
    with job.started("calibrate", **engine_settings(engine, job), ess=job.ess, runs=job.runs) as runner:
        calibration = run_calibration(job, engine, replicates, runner)
    if job.folder is not None:
        from sealpop.report.calibration import calibration_page

        write_tables(job.folder, {"calibration": calibration.table, "ranks": calibration.ranks})
        calibration_page(calibration).write(job.folder)
    return calibration
