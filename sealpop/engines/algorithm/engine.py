"""Any algorithm as an engine: independent runs, pooled into one fit."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from sealpop.engines.algorithm.loading import Algorithm, as_algorithm
from sealpop.engines.algorithm.output import Output
from sealpop.engines.algorithm.running import run_algorithm
from sealpop.engines.engine import Engine
from sealpop.errors import AlgorithmError, FitError
from sealpop.job import Job
from sealpop.limits import MIN_ESS, POOLED_DRAWS
from sealpop.models import Model
from sealpop.montecarlo.readings import generator
from sealpop.results import Fit, Posterior
from sealpop.results.outside import ROLES, check_chains
from sealpop.results.sample import Sample
from sealpop.results.simulation import specimen
from sealpop.runs import Runner, pools
from sealpop.smc.liu_west.filter import run_problems
from sealpop.smc.resampling import thinned
from sealpop.smc.weights import Weights, log_mean_with_error

# Runs that are not weighted by evidence keep any bias that each has. With an ESS of less each, R-hat is over 1.05.
MIN_ESS_A_RUN = 10.0
RUNS, PARTICLES = 16, 1000


def pool(name: str, model: Model, outputs: Sequence[Output], seed: int, by_evidence: bool, advice: str) -> Fit:
    """`by_evidence` weighs each run by any evidence that it gave. `advice` says how to get more from a run."""
    if len({output.log_evidence is None for output in outputs}) > 1:
        raise FitError(f"{name} returned a log_evidence in some runs and not in others.")
    evidences = np.array([output.log_evidence for output in outputs], dtype=float)
    weighted = by_evidence and outputs[0].log_evidence is not None
    alive = {run: output for run, output in enumerate(outputs) if output.draws is not None}
    if not alive:
        raise FitError(f"In every run of {name} the evidence was zero: no particle could explain the data. {advice}.")
    if len({(output.paths is None, *sorted(set(_table(output)) - ROLES.keys())) for output in alive.values()}) > 1:
        raise FitError(f"The draws of {name} have other columns in some runs than in others.")
    size = max(POOLED_DRAWS // len(alive), 20)
    kept = {
        run: _thinned(output, evidences[run] if weighted else 0.0, size, generator(seed, run, 1))
        for run, output in alive.items()
    }
    posterior = _posterior(model, kept)
    least_ess = float(np.min([posterior.ess(posterior[label]) for label in model.priors.labels]))
    diagnostics: dict[str, Any] = {
        "runs": len(outputs),
        "effective_runs": posterior.effective_runs,
        "min_ess": least_ess,
        "weighted_by_evidence": weighted,
        "notes": list(dict.fromkeys(note for output in outputs for note in output.notes)),
    }
    tables = [_table(output) for output in alive.values()]
    mixing, unmixed = _chains(tables, model.priors.labels)
    problems = (*_copies(tables), *unmixed[:1], *_shortfalls(diagnostics, advice))
    log_evidence, error = log_mean_with_error(evidences) if weighted else (None, None)
    return Fit(
        engine=name,
        posterior=posterior,
        diagnostics=diagnostics | mixing | ({"run_log_evidence": evidences.tolist()} if weighted else {}),
        problems=problems,
        errors_hold=not problems,
        log_evidence=log_evidence,
        log_evidence_mcse=error,
    )


def _table(output: Output) -> pd.DataFrame:
    assert output.draws is not None
    return output.draws


def _thinned(output: Output, log_total: float, size: int, rng: np.random.Generator) -> Output:
    """At most `size` of its draws, with weights that add up to the total."""
    weights = Weights(_table(output)["log_weight"].to_numpy())
    keep = np.flatnonzero(weights.normalised > 0)
    log_share = np.log(weights.normalised[keep])
    if len(keep) > size:
        keep, log_share = thinned(weights.normalised, size, rng)
    draws = _table(output).iloc[keep].assign(log_weight=log_total + log_share)
    return replace(output, draws=draws, paths=output.paths and output.paths.take(keep))


def _posterior(model: Model, outputs: dict[int, Output]) -> Posterior:
    table = pd.concat(map(_table, outputs.values()))
    run = np.repeat(list(outputs), [len(_table(output)) for output in outputs.values()])
    log_weight = table["log_weight"].to_numpy()
    if paths := [output.paths for output in outputs.values() if output.paths is not None]:
        return Posterior.from_sample(model, replace(Sample.join(paths), log_weight=log_weight), run, "runs")
    like = specimen(model).posterior
    columns = {label: table[label].to_numpy() for label in [*like.parameters, *like.cells] if label in table}
    if len(like.regions) == 1:  # A lone region's values are also the total's, which is how summaries name them.
        columns = {_total(label, like): values for label, values in columns.items()}
    labels = {
        name: [[_total(f"{name}_{year}[{region}]", like) for region in like.regions] for year in like.years]
        for name in like.population
    }
    if not all(label in columns for rows in labels.values() for row in rows for label in row):
        # Short of whole paths, the states that it did give are kept beside the parameters.
        return Posterior(columns, log_weight, run, "runs", years=like.years, regions=like.regions)
    population = {name: np.array([[columns[label] for label in row] for row in rows]) for name, rows in labels.items()}
    parameters = {label: columns[label] for label in like.parameters}
    return Posterior(parameters, log_weight, run, "runs", population, like.years, like.regions)


def _total(label: str, like: Posterior) -> str:
    return label.removesuffix(f"[{like.regions[0]}]") if len(like.regions) == 1 and label in like.cells else label


def _copies(tables: list[pd.DataFrame]) -> list[str]:
    if (distinct := len({table.to_numpy().tobytes() for table in tables})) == len(tables):
        return []
    return [
        f"Its {len(tables)} runs gave only {distinct} different sets of draws, so they are not independent. Take "
        "every random number from task.rng, or from a generator that is seeded with task.seed."
    ]


def _chains(tables: list[pd.DataFrame], labels: list[str]) -> tuple[dict[str, Any], list[str]]:
    """If the runs say that they are chains, R-hat shows a warm-up that they all share, which their spread cannot."""
    if tables[0]["log_weight"].nunique() > 1 or not all("chain" in table or "iteration" in table for table in tables):
        return {}, []
    table = pd.concat(tables, keys=range(len(tables)), names=["task"]).reset_index("task")
    # Several chains of one run are taken step by step, as one long chain of them all (Margossian et al. 2024).
    step = table.groupby(["task", "chain"] if "chain" in table else "task", dropna=False).cumcount().to_numpy()
    table = table.iloc[np.lexsort([table.get("iteration", step), table["task"]])]
    return check_chains(table[labels].to_numpy().T, labels, table["task"].to_numpy())


def _shortfalls(diagnostics: dict[str, Any], advice: str) -> list[str]:
    runs, ess = diagnostics["runs"], diagnostics["min_ess"]
    if any(few := run_problems(runs, diagnostics["effective_runs"])):
        return few[0] or [f"{few[1][0]} {advice}."]
    if np.isnan(ess):
        return ["Some parameter has the same mean in every run, so its Monte Carlo error is unknown."]
    if not diagnostics["weighted_by_evidence"] and ess < MIN_ESS_A_RUN * runs:
        return [
            f"The runs disagree: each is worth only {ess / runs:.1f} independent draws, and more runs would not undo "
            f"the bias of each. {advice}."
        ]
    if ess < MIN_ESS:
        return [
            f"The spread of the runs puts the least ESS at {ess:.0f}, and {MIN_ESS} is needed: about "
            f"{np.ceil(MIN_ESS / ess):.0f} times the work. {advice}, or raise --runs."
        ]
    return []


class AlgorithmEngine(Engine):
    reads = ("runs", "particles", "timeout")
    effort = ("particles", 250)
    # With fewer runs, sound fits would often fail their checks, and no calibration could pass.
    light = {"runs": RUNS}  # noqa: RUF012

    def __init__(self, algorithm: Algorithm, name: str) -> None:
        self.algorithm, self.name, self.title = algorithm, name, name

    def with_settings(self, settings: Mapping[str, Any]) -> "AlgorithmEngine":
        return AlgorithmEngine(replace(self.algorithm, settings=settings), self.name)

    def particles(self, job: Job) -> int:
        return job.particles or PARTICLES

    def sample(self, job: Job, runner: Runner) -> Fit:
        particles = self.particles(job)
        outputs = run_all(self.algorithm, job, particles, range(job.runs or RUNS), runner)
        fit = pool(self.name, job.model, outputs, job.seed, True, f"Try --particles {10 * particles}")
        diagnostics = fit.diagnostics
        summary = f"{diagnostics['runs']} independent runs of {particles:,} particles"
        if diagnostics["weighted_by_evidence"]:
            summary += f", which count as {diagnostics['effective_runs']:.1f} once weighted by their evidence"
        summary += ". Their spread gives the Monte Carlo errors; it cannot show a fault that they share."
        if not fit.posterior.population:
            diagnostics["notes"].append(
                f"The draws of {self.name} have no whole paths, so the model's fit is not checked."
            )
        if not pools.COUNTS_CHILDREN:
            diagnostics["notes"].append(
                "On Windows, processor time leaves out a command's last moments, and any program that a function runs."
            )
        settings = self.settings(job) | {"runs": diagnostics["runs"]}
        return replace(fit, settings=settings, diagnostics=diagnostics | {"summary": summary})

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
