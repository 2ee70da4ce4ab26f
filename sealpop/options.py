"""The keyword options that `fit` and the commands built on it share, and which engine reads which.

Each is the command line's option of that name, with underscores. One left out, or None, has its default.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, TypedDict

from sealpop.arguments import warn_unused
from sealpop.data import Counts
from sealpop.data.grids import Source
from sealpop.data.pups import Zeros
from sealpop.kernels.readings import Route
from sealpop.smc.smoothing import Jitter

MAX_ABC_PARTICLES = 5000


class ModelOptions(TypedDict, total=False):
    """Those of `load_model`. `data` is another name for `pups`, and for a textbook model may be an array."""

    pups: Source | Counts | None
    data: Any
    regions: Sequence[str] | None
    survey: bool | None
    likelihood_power: float | None
    se_scale: float | None
    precision: float | None
    movement: bool | None
    year_effect: str | None
    harvest: Source | None
    covariates: Source | None
    method_change: Sequence[int] | None
    drift: Sequence[str] | None
    by_region: Sequence[str] | None
    zeros: Zeros | None
    encoding: str | None
    sheet: str | None
    decimal: str | None


class FilterOptions(TypedDict, total=False):
    """The fields of `FilterSettings`."""

    particles: int | None
    initial_rejection: float | None
    look_ahead: bool | None
    tempering: float | None
    correct_tempering: bool | None
    drop_weights: bool | None
    discount: float | None
    jitter: Jitter | None
    final_rejection: float | None
    integrate_precision: bool | None
    binomial: Route | None


class EngineOptions(FilterOptions, total=False):
    """Those that only some engines read."""

    ess: int | None
    runs: int | None
    abc_particles: int | None
    tolerance: float | None
    summaries: Callable[[Any], Any] | None


class OutputOptions(TypedDict, total=False):
    """One `seed` gives one result. `out` is a folder for the files, and `overwrite` replaces another job's there."""

    seed: int | None
    out: str | Path | None
    overwrite: bool | None


class WorkOptions(OutputOptions, total=False):
    """`workers` is how many processes to use, and `scheduler` the address of a Dask cluster to use instead."""

    workers: int | None
    scheduler: str | None
    progress: bool | None


class SimulationOptions(ModelOptions, OutputOptions, total=False):
    pass


class FitOptions(ModelOptions, EngineOptions, WorkOptions, total=False):
    pass


FIT_OPTIONS = frozenset(FitOptions.__annotations__)
# With infinitely many particles, these change nothing unless the weights are wrong.
_ONLY_NOISE = ("tempering", "look_ahead", "initial_rejection")
READ_BY = {
    "exact": {"ess"},
    "nuts": {"ess"},
    "limit": {"ess", "discount", "jitter", "integrate_precision", "correct_tempering", "drop_weights", *_ONLY_NOISE},
    "liu-west": {"runs", *FilterOptions.__annotations__},
    "abc": {"runs", "particles", "abc_particles", "tolerance", "summaries"},
}


def warn_ignored(options: Mapping[str, Any], engines: Collection[str]) -> None:
    """Warn of each of the user's options that will change nothing when these engines run."""
    given = [name for name, value in options.items() if value is not None]
    if known := [engine for engine in READ_BY if engine in engines]:
        unread = set(EngineOptions.__annotations__).difference(*(READ_BY[engine] for engine in known))
        where = f"on the {' and '.join(known)} engine{'s' * (len(known) > 1)}"
        warn_unused((name for name in given if name in unread), where)
    if "abc" in known and "liu-west" not in known and "particles" in given:
        if "abc_particles" in given:
            warn_unused(["particles"], "beside abc_particles")
        elif options["particles"] > MAX_ABC_PARTICLES:
            warn_unused(["particles"], f"on ABC beyond {MAX_ABC_PARTICLES:,}, which it will use")
    rightly = options.get("correct_tempering") is not False and not options.get("drop_weights")
    if "limit" in known and "liu-west" not in known and rightly and options.get("tempering") != 0:
        warn_unused((name for name in given if name in _ONLY_NOISE), "on the limit of a filter that weighs rightly")
    if "scheduler" in given and "workers" in given:
        warn_unused(["workers"], "with a scheduler, whose own workers are used")
    if "jitter" in given and options.get("discount") == 1 and {"limit", "liu-west"} & set(known):
        warn_unused(["jitter"], "at a discount of 1, where nothing is smoothed")
