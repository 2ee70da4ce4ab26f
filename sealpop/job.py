"""The options that `fit` and the commands built on it share, checked and gathered in one place."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field, fields, replace
from pathlib import Path
from typing import Any

from loky import cpu_count

from sealpop import limits
from sealpop.arguments import check_fields
from sealpop.errors import ArgumentError, InputError
from sealpop.models import Model
from sealpop.models.arrays import Array
from sealpop.models.loading import fingerprint, load_model
from sealpop.models.probing import probed
from sealpop.options import DEFAULT, Jitter, ModelOptions, Route
from sealpop.runs import Runner
from sealpop.runs.folder import FINGERPRINT, claim

# Independent runs in a fit, unless more or fewer are asked for.
FILTER_RUNS: int = DEFAULT["runs"]
# The settings that the filter's limit depends on. The rest change only its noise.
DECIDING = ("discount", "jitter", "integrate_precision", "correct_tempering", "drop_weights")
DECIDING_IF_MISREAD = ("tempering", "look_ahead", "initial_rejection")


@dataclass(frozen=True, kw_only=True)
class FilterSettings:
    """One run of the filter. Its fields are the filter's options, which `sealpop fit --help` explains."""

    particles: int = DEFAULT["particles"]
    initial_rejection: float = DEFAULT["initial_rejection"]
    look_ahead: bool = DEFAULT["look_ahead"]
    tempering: float = DEFAULT["tempering"]
    correct_tempering: bool = DEFAULT["correct_tempering"]
    drop_weights: bool = DEFAULT["drop_weights"]
    discount: float = DEFAULT["discount"]
    jitter: Jitter = DEFAULT["jitter"]
    final_rejection: float = DEFAULT["final_rejection"]
    integrate_precision: bool = DEFAULT["integrate_precision"]
    binomial: Route = DEFAULT["binomial"]

    def __post_init__(self) -> None:
        check_fields(self)
        limits.require_within(2, limits.PARTICLES, particles_in_each_run=self.particles)
        limits.require_within(0, 100, initial_rejection=self.initial_rejection)
        limits.require_within(0, 1, tempering=self.tempering)
        limits.require_within(1 / 3, 1, discount=self.discount)
        limits.require_within(0, 1e300, final_rejection=self.final_rejection)
        if self.drop_weights and not self.correct_tempering:
            raise InputError("Dropped weights and uncorrected tempering are two readings of one step. Choose one.")

    @property
    def weighs_rightly(self) -> bool:
        """Whether the weights undo the resampling. If not, their sum is no evidence, and a fit has none."""
        return self.correct_tempering and not self.drop_weights

    def log_chance(self, log_weight: Array, log_ahead: Array) -> Array:
        """Step 4c: a particle's chance of being resampled, from its weight and its look-ahead weight."""
        return self.tempering * (log_ahead if self.drop_weights else log_weight + log_ahead)

    def log_inherited(self, log_weight: Array, log_ahead: Array) -> Array:
        """Step 4e: the weight that its copies inherit, but for a factor that all share."""
        if self.drop_weights:
            return -self.log_chance(log_weight, log_ahead)
        return log_weight - self.log_chance(log_weight, log_ahead) if self.correct_tempering else -log_ahead

    def log_shared(self, log_shared: float, log_mean_chance: float) -> float:
        """That factor. A wrong reading keeps it whole, so that its runs pool to what one huge run would give."""
        kept = 0.0 if self.weighs_rightly else 1.0 if self.drop_weights else 1 - self.tempering
        return kept * log_shared + log_mean_chance

    def bytes_each(self, model: Model) -> float:
        """Roughly the memory that one particle takes."""
        years, regions = model.counts.values.shape
        # Paths are pruned only in years that resample.
        stored = years if self.tempering == 0 else 8 + (~model.observed.informed).sum()
        return 8.0 * (regions * (2 * model.sizes[0] + stored) + 4 * len(model.priors.labels) + 24)

    def identity(self) -> dict[str, Any]:
        """What a folder of runs is claimed for. Folders older than `drop_weights` do not mention it."""
        return {name: value for name, value in asdict(self).items() if value or name != "drop_weights"}

    def deciding(self) -> dict[str, Any]:
        """Those that would still matter with infinitely many particles."""
        names = DECIDING if self.weighs_rightly and self.tempering else DECIDING + DECIDING_IF_MISREAD
        return {name: getattr(self, name) for name in names}


@dataclass(frozen=True, kw_only=True)
class Job:
    model: Model
    filter: FilterSettings = field(default_factory=FilterSettings)
    ess: int | None = None
    runs: int | None = None
    # As asked for, if they were: `filter` has the paper's filter's default, and other engines have their own.
    particles: int | None = None
    timeout: float | None = None
    abc_particles: int = DEFAULT["abc_particles"]
    tolerance: float = DEFAULT["tolerance"]
    summaries: Callable[[Any], Any] | None = None
    pure: bool = False
    seed: int = DEFAULT["seed"]
    workers: int | None = None
    scheduler: str | None = None
    out: str | Path | None = None
    overwrite: bool = False
    progress: bool = False

    def __post_init__(self) -> None:
        limits.require_within(1, limits.ESS, ESS=self.ess)
        limits.require_within(1, limits.RUNS, number_of_runs=self.runs)
        limits.require_within(1e-12, 1e12, tolerance=self.tolerance)
        limits.require_within(0, math.inf, seed=self.seed)

    @classmethod
    def of(cls, model: str | Path | Model, options: Mapping[str, Any]) -> "Job":
        """Sort keyword options among `load_model`, `FilterSettings` and the job itself."""
        left = {name: value for name, value in options.items() if value is not None}

        def take(names: Any) -> dict[str, Any]:
            return {name: left.pop(name) for name in names if name in left}

        for_model = take(ModelOptions.__annotations__)
        for_filter = take(f.name for f in fields(FilterSettings))
        of_job = take(f.name for f in fields(cls) if f.name not in ("model", "filter"))
        if "particles" in for_filter:
            of_job["particles"] = for_filter["particles"]
            of_job.setdefault("abc_particles", min(for_filter["particles"], limits.ABC_PARTICLES))
        if left:
            raise ArgumentError(f"Unknown options: {', '.join(left)}.")
        if not isinstance(model, Model):
            model = load_model(str(model), **for_model)
        elif for_model:
            raise ArgumentError(f"Give {', '.join(for_model)} to load_model: this model is already built.")
        else:
            model = probed(model)
        return cls(model=model, filter=FilterSettings(**model.filter_defaults | for_filter), **of_job)

    @property
    def folder(self) -> Path | None:
        return None if self.out is None else Path(self.out)

    @property
    def cores(self) -> int:
        return self.workers or cpu_count()

    def with_effort(self, option: str, effort: int) -> "Job":
        """The option is "ess" or "particles"."""
        if option == "ess":
            return replace(self, ess=effort)
        settings = replace(self.filter, particles=effort)
        return replace(self, particles=effort, abc_particles=min(effort, limits.ABC_PARTICLES), filter=settings)

    def at_once(self, runs: int) -> int:
        """How many of these runs are in this machine's memory at one time. A cluster's workers have their own."""
        return 0 if self.scheduler else min(runs, self.cores)

    def identity(self, command: str, **settings: Any) -> dict[str, Any]:
        """What a folder is claimed for. Leave out whatever only says how long to run."""
        described = {"command": command, "data": self.model.counts.digest(), "seed": self.seed}
        return described | self.model.describe() | {FINGERPRINT: fingerprint(self.model)} | settings

    @contextmanager
    def started(self, command: str, **settings: Any) -> Iterator[Runner]:
        """Start the workers and claim the output folder, if there is one. Its lock outlasts the block: see `claim`."""
        with Runner(self.workers, self.scheduler, self.progress) as runner:
            if self.folder is not None:
                claim(self.folder, self.identity(command, **settings), self.overwrite)
            yield runner.saving_in(self.folder)
