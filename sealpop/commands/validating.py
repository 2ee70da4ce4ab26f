"""`validate`."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Unpack

from sealpop.arguments import checked
from sealpop.compare.validate.procedure import Bench, Procedure
from sealpop.compare.validate.result import Validation
from sealpop.compare.validate.stress import PLANS, TINY
from sealpop.data.table import suggestion
from sealpop.engines import warn_ignored
from sealpop.engines.algorithm import Algorithm, as_algorithm
from sealpop.errors import InputError
from sealpop.job import Job
from sealpop.models import Model
from sealpop.options import VALIDATION_SECONDS, Kind, ValidationOptions
from sealpop.results.tables import write_tables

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
    if particles is not None and not 2 <= particles <= MOST_PARTICLES:
        raise InputError(f"The number of particles must be from 2 to {MOST_PARTICLES:,}, not {particles}.")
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
    if job.folder is not None:
        from sealpop.report.studies import validation_page

        write_tables(job.folder, {"validation": validation.statistics, "stress": validation.stress_data})
        validation_page(validation).write(job.folder, validation.as_read)
    return validation
