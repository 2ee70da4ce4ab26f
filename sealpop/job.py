"""The options that `fit` and the commands built on it share, checked and gathered in one place."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any

from loky import cpu_count

from sealpop import limits
from sealpop.errors import ArgumentError
from sealpop.filter_settings import FilterSettings
from sealpop.models import Model
from sealpop.models.loading import fingerprint, load_model
from sealpop.models.probing import probed
from sealpop.options import DEFAULT, ModelOptions
from sealpop.runs import Runner
from sealpop.runs.folder import FINGERPRINT, claim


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
        own = take(f.name for f in fields(cls) if f.name not in ("model", "filter"))
        if "particles" in for_filter:
            own["particles"] = for_filter["particles"]
            own.setdefault("abc_particles", min(for_filter["particles"], limits.ABC_PARTICLES))
        if left:
            raise ArgumentError(f"Unknown options: {', '.join(left)}.")
        if not isinstance(model, Model):
            model = load_model(str(model), **for_model)
        elif for_model:
            raise ArgumentError(f"Give {', '.join(for_model)} to load_model: this model is already built.")
        else:
            model = probed(model)
        return cls(model=model, filter=FilterSettings(**model.filter_defaults | for_filter), **own)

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
