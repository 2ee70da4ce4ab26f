"""What every engine is: one object that knows its name, its options and what it can do."""

import time
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any, Literal

from sealpop import limits
from sealpop.arguments import warn
from sealpop.errors import FitError, SlowJob
from sealpop.job import Job
from sealpop.models.propriety import require_proper
from sealpop.results import Fit
from sealpop.results.sample import affordable_paths
from sealpop.runs import Runner

# Bootstrap filters find every mode of a path. Twisted ones see where the data are too precise for those.
type FilterKind = Literal["bootstrap", "twisted"]


class Engine(ABC):
    """A subclass names itself and defines `sample`. Commands call `identity` and `fit`."""

    # As typed after --engine, and as a sentence would say it.
    name: str
    title: str
    # The options that it reads. The user is warned of any other.
    reads: Collection[str] = ("ess",)
    # Lighter defaults, for when it must fit hundreds of data sets.
    light: Mapping[str, Any] = {}
    # The option that buys accuracy, and its least useful value.
    effort: tuple[str, int] = ("ess", 100)
    # Whether it stands for another engine with infinitely many particles, and so has no noise of its own to study.
    is_limit: bool = False
    # The engine that gives its answer at infinite effort, if one does.
    tends_to: str | None = None
    # Sentences that are filled in from a fit's diagnostics. One that lacks a diagnostic is left out.
    diagnosis: tuple[str, ...] = ()
    # Whether it spends so long on one core that a comparison should run it beside the others.
    runs_aside: bool = False
    # The longest series that it fits in minutes. The user is warned of a longer one.
    quick_rows: int = limits.ROWS

    @abstractmethod
    def sample(self, job: Job, runner: Runner) -> Fit:
        """Do the work, as numbered tasks of the `runner`. Import what is slow to load here, and not above."""

    def settings(self, job: Job) -> dict[str, Any]:
        """Those that decide the content of a saved run."""
        return {}

    def memory(self, job: Job) -> float:
        """Roughly its peak, in bytes."""
        counts = job.model.counts
        # Each task of about 1,000 draws keeps so many paths.
        return 160.0 * (job.ess or 4000) * affordable_paths(counts, 1000) / 1000 * (counts.values.size + 10)

    def gives_evidence(self, job: Job) -> bool:
        return False

    def second_opinions(self, job: Job) -> tuple[FilterKind, ...]:
        """If it claims the true posterior, the filters that do not share its blind spots, and so can check it."""
        return ()

    def warn_idle(self, given: Mapping[str, Any], beside: Collection[str]) -> None:
        """Warn of options that it reads, but that change nothing here. `beside` are those that other engines read."""
        return None

    def identity(self, job: Job) -> dict[str, Any]:
        """What a folder is claimed for. It refuses a job that is too large, so call it before any work."""
        advice = "Use fewer --particles with more --runs, fewer --workers or regions, or a lower --ess."
        limits.require_memory(self.memory(job), f"The {self.name} engine", advice)
        if (rows := len(job.model.counts.years)) > self.quick_rows:
            slow = f"The {self.name} engine is slow beyond {self.quick_rows:,} rows, and these data have {rows:,}"
            warn(SlowJob(f"{slow}, so it may take hours. --engine exact is far quicker on a long series."))
        return {"engine": self.name} | self.settings(job)

    def fit(self, job: Job, runner: Runner) -> Fit:
        require_proper(job.model)
        started, resumed, clocks = time.perf_counter(), runner.resumed, runner.pool.clocks.read()
        fit = self._checked(job, runner)
        timings = fit.timings | {"total": time.perf_counter() - started} | runner.pool.clocks.since(clocks)
        diagnostics = fit.diagnostics | {"resumed_runs": runner.resumed - resumed}
        return replace(fit, model=job.model, seed=job.seed, timings=timings, diagnostics=diagnostics)

    def _checked(self, job: Job, runner: Runner) -> Fit:
        """The checks that are the same for every engine."""
        from sealpop.smc.exact import second_opinion
        from sealpop.smc.linearise import Linearisation
        from sealpop.smc.undefined import check_posterior, check_prior

        try:
            fit = self.sample(job, runner)
        except FitError:
            check_prior(job.model)  # If the model is undefined, that is the cause to give.
            raise
        if list(fit.posterior.parameters) == job.model.priors.labels:
            check_posterior(job.model, fit.posterior)
        for number, filters in enumerate(self.second_opinions(job)):
            if fit.converged:
                linear = (Linearisation.of if filters == "twisted" else Linearisation.untraced)(job.model)
                opinion = second_opinion(fit, linear, filters == "twisted", runner, (job.seed, *[1] * number))
                fit = opinion.applied(fit, "Use --engine exact")
        return fit
