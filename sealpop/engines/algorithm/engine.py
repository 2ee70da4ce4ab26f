"""Any algorithm as an engine: independent runs of it, pooled."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from sealpop.engines.algorithm.loading import Algorithm, as_algorithm
from sealpop.engines.algorithm.output import Output
from sealpop.engines.algorithm.pooling import pool
from sealpop.engines.algorithm.running import run_algorithm
from sealpop.engines.engine import Engine
from sealpop.errors import AlgorithmError
from sealpop.job import Job
from sealpop.results import Fit
from sealpop.runs import Runner, clocks

RUNS, PARTICLES = 16, 1000


class AlgorithmEngine(Engine):
    reads = ("runs", "particles", "timeout")
    effort = ("particles", 250)
    # With fewer runs, sound fits would often fail their checks, and no calibration could pass.
    light = {"runs": RUNS}  # noqa: RUF012

    def __init__(self, algorithm: Algorithm, name: str) -> None:
        self.algorithm, self.name, self.title = algorithm, name, name

    def particles(self, job: Job) -> int:
        return job.particles or PARTICLES

    def sample(self, job: Job, runner: Runner) -> Fit:
        particles = self.particles(job)
        outputs = run_all(self.algorithm, job, particles, range(job.runs or RUNS), runner)
        fit = pool(self.name, job.model, outputs, job.seed, True, f"Try --particles {10 * particles}")
        found = fit.diagnostics
        summary = f"{found['runs']} independent runs of {particles:,} particles"
        if found["weighted_by_evidence"]:
            summary += f", which count as {found['effective_runs']:.1f} once weighted by their evidence"
        summary += ". Their spread gives the Monte Carlo errors; it cannot show a fault that they share."
        if not fit.posterior.population:
            found["notes"].append(f"The draws of {self.name} have no whole paths, so the model's fit is not checked.")
        if not clocks.COUNTS_CHILDREN:
            found["notes"].append(
                "On Windows, processor time leaves out a command's last moments, and any program that a function runs."
            )
        settings = self.settings(job) | {"runs": found["runs"]}
        return replace(fit, settings=settings, diagnostics=found | {"summary": summary})

    def settings(self, job: Job) -> dict[str, Any]:
        return {"algorithm": self.algorithm.digest, "particles": self.particles(job)}

    def memory(self, job: Job) -> float:
        """Of its draws. What it needs to make them is not known."""
        return 16.0 * (job.runs or RUNS) * self.particles(job) * (len(job.model.priors.labels) + 1)

    def gives_evidence(self, job: Job) -> bool:
        """It may, which only a run can show."""
        return True


def run_all(
    algorithm: Algorithm, job: Job, particles: int, runs: Sequence[int], runner: Runner, name: str = "algorithm"
) -> list[Output]:
    """These runs in order, each with draws of every parameter unless its evidence is zero."""
    task = partial(run_algorithm, as_algorithm(algorithm, job.timeout), job.model, {}, particles, job.seed)
    label = f"Running {algorithm.name} with {particles:,} particles, runs {runs[0] + 1} to {runs[-1] + 1}"
    outputs = {}
    for run, arrays in runner.run(name, task, runs, label):
        output = outputs[run] = Output.of(arrays)
        if output.draws is None and output.log_evidence != -float("inf"):
            raise AlgorithmError(
                f"{algorithm.name} returned no draws, and a fit needs draws of the parameters. To test a filter at "
                "fixed parameters, use `validate`."
            )
        if output.draws is not None and (lacking := [x for x in job.model.priors.labels if x not in output.draws]):
            raise AlgorithmError(
                f"The draws of {algorithm.name} lack {', '.join(lacking)}. Return them, or fix them in the model. "
                + " ".join(output.notes)
            )
    return [outputs[run] for run in runs]
