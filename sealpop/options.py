"""The one table of the options that commands share. The command line, the functions and the manual all read it.

Each has its name and type in Python, and a `Flag` for the rest. One left out, or None, has its default. Nothing heavy
is imported here, so that `--help` is quick.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, TypedDict, get_args

import sealpop


class _Pandas:
    def __getattr__(self, name: str) -> Any:
        return getattr(import_module("pandas"), name)


if TYPE_CHECKING:
    import pandas as pd
else:
    pd = _Pandas()  # A `type` is worked out only when a value is checked against it.

type Source = str | Path | pd.DataFrame | pd.Series
type SourceOrCounts = Source | sealpop.Counts
type Zeros = Literal["counts", "missing"]
type Jitter = Literal["liu-west", "printed"]
type Kind = Literal["filter", "chain", "kernel"]
type Route = Literal["compiled", "numpy"]


@dataclass(frozen=True)
class Flag:
    """`spelling` is as the command line has it: flags, and then any word for the value. It is empty if Python only.

    A switch that is on by default turns it off. `otherwise` says in words what happens if there is no plain `default`.
    """

    spelling: str
    help: str
    default: Any = None
    otherwise: str = ""
    choices: tuple[str, ...] = ()

    @property
    def shown_default(self) -> str:
        return self.otherwise or ("" if self.default is None or isinstance(self.default, bool) else str(self.default))


class ReadingOptions(TypedDict, total=False):
    """Reading tables"""

    regions: Annotated[Sequence[str] | None, Flag("--region NAME", "Use only this region or series.")]
    time: Annotated[str | None, Flag("--time COLUMN", "The column of times, or none for the rows' order.")]
    zeros: Annotated[Zeros | None, Flag("--zeros", "What a zero means.", otherwise="ask")]
    sheet: Annotated[str | None, Flag("--sheet NAME", "The workbook's sheet.", otherwise="the first with a table")]
    encoding: Annotated[str | None, Flag("--encoding NAME", "The text's encoding, such as cp1251.")]
    decimal: Annotated[str | None, Flag("--decimal", "The decimal mark.", otherwise="detected", choices=(".", ","))]


class DataOptions(TypedDict, total=False):
    """The data"""

    pups: Annotated[SourceOrCounts | None, Flag("--pups --data FILE", "Data in place of the model's own.")]
    data: Annotated[Any, Flag("", "Another name for `pups`. For a textbook model it may be an array.")]
    survey: Annotated[bool | None, Flag("--no-survey", "Leave out the independent estimate of the adults.", True)]
    likelihood_power: Annotated[float | None, Flag("--likelihood-power", "Raise the likelihood to this power.", 1.0)]


class SealOptions(TypedDict, total=False):
    """Seal models"""

    harvest: Annotated[Source | None, Flag("--harvest FILE", "Removals: year, region, pups, adults, all_ages.")]
    covariates: Annotated[Source | None, Flag("--covariates FILE", "Covariates by year, in place of the model's own.")]
    movement: Annotated[bool | None, Flag("--movement/--no-movement", "Let young females move between regions.")]
    year_effect: Annotated[
        str | None, Flag("--year-effect", "A random effect on fecundity.", choices=("none", "regional", "shared"))
    ]
    precision: Annotated[float | None, Flag("--precision", "Fix psi, the counts' 1/CV², instead of estimating it.")]
    se_scale: Annotated[float | None, Flag("--se-scale", "Use the table's standard errors, times this.")]
    method_change: Annotated[
        Sequence[int] | None, Flag("--method-change YEAR", "Estimate a step in what counts measure, from this year.")
    ]
    sizes_follow: Annotated[
        int | str | None, Flag("--sizes-follow YEAR|latest", "The method that sizes then follow.", otherwise="earliest")
    ]
    drift: Annotated[
        Sequence[str] | None, Flag("--drift RATE", "Let phi_a, phi_pmax, alpha, chi or immigration drift.")
    ]
    by_region: Annotated[
        Sequence[str] | None, Flag("--by-region RATE", "Let phi_a, phi_pmax, alpha or psi differ by region.")
    ]


class EffortOptions(TypedDict, total=False):
    """Engines"""

    ess: Annotated[int | None, Flag("--ess", "The effective sample size to reach.", 1000, "1000; exact, 400 to 4000")]
    runs: Annotated[int | None, Flag("--runs", "Independent runs; raise it to extend a fit.", 16, "16 for liu-west")]
    tolerance: Annotated[float | None, Flag("--tolerance", "How near ABC's simulations must come.", 2.0)]
    abc_particles: Annotated[int | None, Flag("", "ABC's particles, if they are not to follow `particles`.", 1000)]
    summaries: Annotated[Callable[[Any], Any] | None, Flag("", "ABC's summaries, in place of those that it learns.")]
    pure: Annotated[bool | None, Flag("--pure", "Give PyMC the dynamics in PyTensor's own operations.", False)]
    timeout: Annotated[float | None, Flag("--timeout", "Seconds after which a run of your own algorithm is stopped.")]


class FilterOptions(TypedDict, total=False):
    """The Liu-West filter"""

    particles: Annotated[int | None, Flag("--particles", "Particles in each run, of this or another filter.", 250_000)]
    discount: Annotated[float | None, Flag("--discount", "The kernel smoothing's discount; 1 is none.", 0.99997)]
    jitter: Annotated[Jitter | None, Flag("--jitter", "Liu and West's kernel, or the paper's as printed.", "liu-west")]
    tempering: Annotated[float | None, Flag("--tempering", "The exponent of the resampling weights.", 0.25)]
    correct_tempering: Annotated[
        bool | None, Flag("--uncorrected-tempering", "Leave the tempering out of the new weights (wrong).", True)
    ]
    drop_weights: Annotated[bool | None, Flag("--dropped-weights", "Forget the earlier weights (wrong).", False)]
    look_ahead: Annotated[bool | None, Flag("--no-look-ahead", "Resample without looking at the coming counts.", True)]
    initial_rejection: Annotated[
        float | None, Flag("--initial-rejection", "The first rejection control, in mean weights; 0 is off.", 1.0)
    ]
    final_rejection: Annotated[float | None, Flag("--final-rejection", "Likewise, after the last year.", 100.0)]
    integrate_precision: Annotated[
        bool | None, Flag("--integrate-precision/--no-integrate-precision", "Integrate psi out.", False)
    ]
    binomial: Annotated[Route | None, Flag("--binomial", "The source of its draws. Both are exact.", "compiled")]


class OutputOptions(TypedDict, total=False):
    """Output"""

    seed: Annotated[int | None, Flag("--seed", "One seed gives one result.", 0)]
    out: Annotated[
        str | Path | None, Flag("--out DIR", "The output folder.", otherwise="in sealpop-results; from Python, none")
    ]
    overwrite: Annotated[bool | None, Flag("--overwrite", "Replace results of another job in that folder.", False)]


class WorkerOptions(TypedDict, total=False):
    """Workers"""

    workers: Annotated[int | None, Flag("--workers", "Processes to use.", otherwise="every core")]
    scheduler: Annotated[str | None, Flag("--scheduler ADDRESS", "Send the runs to this Dask scheduler.")]
    progress: Annotated[bool | None, Flag("", "Show progress, as the command line always does.", False)]


class ModelOptions(DataOptions, ReadingOptions, SealOptions):
    """Those of `load_model`."""


class EngineOptions(EffortOptions, FilterOptions):
    """Those that only some engines read."""


class WorkOptions(OutputOptions, WorkerOptions):
    """Where the work is done and saved."""


class SimulationOptions(ModelOptions, OutputOptions):
    """Those of `simulate`."""


class ValidationOptions(ModelOptions, WorkOptions):
    """Those of `validate`."""


class FitOptions(ModelOptions, EngineOptions, WorkOptions):
    """Those of `fit`, and of the commands that are built on it."""


# In the order of a command's help, where each one's docstring is a heading.
SECTIONS = (DataOptions, ReadingOptions, EffortOptions, OutputOptions, WorkerOptions, FilterOptions, SealOptions)
# By name: the option's type and its flag.
OPTIONS: dict[str, tuple[Any, Flag]] = {name: get_args(entry) for name, entry in FitOptions.__annotations__.items()}
DEFAULT = {name: flag.default for name, (_, flag) in OPTIONS.items()}

# The defaults of options that belong to one command. Its function and its help both read them here.
COMPARED_ENGINES, MARGIN = ("exact", "nuts", "pymc", "limit", "liu-west"), 0.2
BIAS_ENGINES, BIAS_DISCOUNTS = ("limit", "liu-west"), (1.0, 0.99997, 0.9997, 0.997, 0.99, 0.95)
TIMED_ENGINES, TIMED_REPLICATES, REFERENCE_ESS = ("exact", "nuts", "liu-west"), 8, 10_000
CALIBRATION_REPLICATES, VALIDATION_SECONDS, LIKELIHOOD_MCSE = 200, 60.0, 0.02
STUDY_RUNS = 16
FORECAST_YEARS, MAX_GROWTH, RECOVERY = 10, 0.12, 0.5
HINDCAST_YEARS, HINDCAST_EVERY = 5, 1
PUP_SURVIVAL, BREEDING_AGE, RESIGHTINGS_ESS = 0.6, 6, 400


@dataclass(frozen=True)
class PupStages:
    """How pups are seen from the air: the values of Russell et al. (2019). Ages are in days."""

    detection: Annotated[float, "The chance that a pup is counted."] = 0.95
    moult_classification: Annotated[float, "The share of moulted pups that are counted as such."] = 0.55
    moult_classification_sd: Annotated[float, "Its SD between colonies."] = 0.07
    moult_age: Annotated[float, "The mean age at moulting, in days."] = 23.0
    moult_age_sd: Annotated[float, "Its SD."] = 5.0
    leaving_age: Annotated[float, "The mean age at leaving, in days."] = 31.5
    leaving_age_sd: Annotated[float, "Its SD."] = 7.0
