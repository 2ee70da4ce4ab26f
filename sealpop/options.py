"""The keyword options that `fit` and the commands built on it share.

Each is the command line's option of that name, with underscores. One left out, or None, has its default.
"""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypedDict

from sealpop.data import Counts
from sealpop.data.grids import Source
from sealpop.data.pups import Zeros
from sealpop.filter_settings import Jitter
from sealpop.montecarlo.readings import Route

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
    sizes_follow: int | str | None
    drift: Sequence[str] | None
    by_region: Sequence[str] | None
    time: str | None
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
    timeout: float | None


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
