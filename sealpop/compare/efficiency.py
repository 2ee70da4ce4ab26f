"""Error against processor time: timed replicates of each engine at each effort, and what they show."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from sealpop.compare.study.result import errors_of
from sealpop.compare.study.running import DataSet, Method, Runs, one_run
from sealpop.engines import Engine, as_engine, engine_name
from sealpop.job import Job
from sealpop.models import Model
from sealpop.results import Fit
from sealpop.results.discrepancy import Gap
from sealpop.results.tables import Shown
from sealpop.results.wording import capitalised, plus_minus, rounded
from sealpop.runs import Runner

# Of the one fit that finds an engine's limit, if that is not among the engines. Its error is 0.04 SD or less.
LIMIT_ESS = 640


def run_ladders(
    job: Job, efforts: Mapping[Engine, Sequence[int]], replicates: int, data: DataSet, runner: Runner
) -> tuple[list[Runs], dict[str, Runs]]:
    """Every engine at each of its rising efforts; and by engine, the fits of any other that it tends to.

    It is a study of one data set, in which a run is a whole fit, checks included.
    """

    def fits(engine: Engine, effort: int, count: int) -> Runs:
        method = Method(engine.name, engine, {engine.effort[0]: effort}, {})
        at_effort = job.with_effort(engine.effort[0], effort)
        task = partial(one_run, at_effort, engine, data.labels, (job.seed, effort), checked=True)
        label = f"Fitting with {engine.name} at --{engine.effort[0]} {effort}"
        return Runs.of(method, data, runner.gather(f"{engine.name}-{effort}", task, range(count), label))

    steps = [fits(engine, effort, replicates) for engine in efforts for effort in efforts[engine]]
    highest = {step.method.label: step for step in steps}
    tending = {engine.name: engine.tends_to for engine in efforts if engine.tends_to}
    return steps, {
        name: highest[to] if to in highest else fits(as_engine(to), LIMIT_ESS, 1) for name, to in tending.items()
    }


# What replicate fits say of each engine's error, its cost and its floor.

# An error in posterior SDs that few would notice: that of 100 independent draws.
GOOD = 0.1
# Bias from too little effort falls as fast as the effort rises. One that keeps this share of itself has levelled off,
LEVELLED = 0.75
# unless the fits are each worth under ten draws, when they have not begun to converge.
COLLAPSED = 0.3
FEWEST_FITS = 2
ENOUGH_REPLICATES = 6
COLUMNS = "engine effort cpu_seconds quantity bias_sd noise_sd rmse_sd bias_mcse noise_mcse"
OVERALL = "rmse_sd rmse_mcse bias_sd bias_mcse noise_sd noise_mcse"


@dataclass(frozen=True, eq=False, repr=False)
class Efficiency(Shown):
    """Errors are those of posterior means, in the `reference` posterior's SDs.

    table: each quantity at each effort, as in efficiency.csv.
    overall: their root mean squares.
    floors: the bias that more effort would leave in each engine.
    """

    model: Model
    reference: Fit
    steps: list[Runs]
    limits: dict[str, Runs]
    simulated: bool = False

    @cached_property
    def measured(self) -> list[Runs]:
        return [step for step in self.steps if len(step) >= FEWEST_FITS]

    @cached_property
    def table(self) -> pd.DataFrame:
        tables = [
            errors_of(step.labels, step.bias, step.noise, len(step)).assign(**_cell(step)) for step in self.measured
        ]
        return pd.concat(tables, ignore_index=True)[COLUMNS.split()]

    @cached_property
    def overall(self) -> pd.DataFrame:
        return pd.DataFrame(map(_overall, self.measured))

    @cached_property
    def floors(self) -> pd.DataFrame:
        return pd.DataFrame(map(self._floor, self.overall["engine"].unique()))

    def _floor(self, engine: str) -> dict[str, Any]:
        ladder, limit = [step for step in self.measured if step.method.label == engine], self.limits.get(engine)
        known = limit is not None and bool(limit.converged.any())
        top = limit if limit is not None and known else ladder[-1]
        levelled = len(ladder) > 1 and top.bias.beyond_noise > LEVELLED * ladder[-2].bias.beyond_noise
        if not known and top.overall_noise > COLLAPSED:
            basis = "unknown"
        elif not top.is_biased:
            basis = "none shown"
        else:
            basis = "its limit" if known else "levelled off" if levelled else "at most"
        floor, mcse = (np.nan, np.nan) if basis == "unknown" else (top.bias.beyond_noise, top.bias.noise)
        return {"engine": engine, "floor_sd": floor, "floor_mcse": mcse, "basis": basis}

    @property
    def findings(self) -> list[str]:
        good, data = self.overall[self.overall["rmse_sd"] < GOOD], ("On simulated data, " if self.simulated else "")
        lead = f"no engine's error fell under {GOOD:g} posterior SD at these efforts."
        for row in good.nsmallest(1, "cpu_seconds").itertuples():
            lead = (
                f"the quickest fit with an error under {GOOD:g} posterior SD is that of {engine_name(row.engine)} at "
                f"--{row.option} {row.effort}, in {_seconds(row.cpu_seconds)} processor seconds."
            )
        return [capitalised(data + lead), *map(self._sentence, self.floors.itertuples())]

    def _sentence(self, floor: Any) -> str:
        top = self.overall[self.overall["engine"] == floor.engine].iloc[-1]
        size = plus_minus(floor.floor_sd, floor.floor_mcse)
        ending = {
            "unknown": "Its fits are too noisy to show whether a bias would remain with more effort.",
            "none shown": f"Any bias that more effort would leave is too small to show: it is measured as {size}.",
            "its limit": f"With infinitely many particles, its bias would be {size}.",
            "levelled off": f"Its bias has levelled off at {size}.",
            "at most": f"Its bias is {size}, and more effort may lower that.",
        }
        return (
            f"{capitalised(engine_name(floor.engine))} reaches an error of "
            f"{plus_minus(top['rmse_sd'], top['rmse_mcse'])} in {_seconds(top['cpu_seconds'])} s. {ending[floor.basis]}"
        )

    @property
    def notes(self) -> tuple[str, ...]:
        return self.model.counts.notes

    @property
    def problems(self) -> list[str]:
        return list(self._problems())

    def _problems(self) -> Iterator[str]:
        for problem in self.reference.problems:
            yield f"The reference has not converged, so no bias here can be trusted. {problem}"
        failed = {step.method.label: step for step in self.steps if step.failures}
        for engine, last in failed.items():
            ladder = [step for step in self.steps if step.method.label == engine]
            stopped, finished = sum(len(step.failures) for step in ladder), sum(map(len, ladder))
            yield (
                f"{stopped} of the {stopped + finished} fits of {engine_name(engine)} stopped, and are left out. "
                f"At --{last.method.engine.effort[0]} {last.method.effort}: {last.failures[0]}"
            )
        if max(map(len, self.steps)) < ENOUGH_REPLICATES:
            yield "So few replicates give rough figures, and show only a gross bias. Use --replicates 8 or more."

    def _shown(self) -> tuple[list[str], pd.DataFrame]:
        return self.findings, self.overall


def _cell(step: Runs) -> dict[str, Any]:
    method = step.method
    named = {"engine": method.label, "option": method.engine.effort[0], "effort": method.effort}
    return named | {"cpu_seconds": np.median(step.seconds)}


def _overall(step: Runs) -> dict[str, Any]:
    """The errors are upper bounds."""
    bias = Gap(step.bias.beyond_noise, step.bias.noise, 0.0)
    errors = errors_of([""], bias, step.overall_noise, len(step)).iloc[0][OVERALL.split()]
    converged = f"{step.converged.sum()} of {len(step) + len(step.failures)}"
    return _cell(step) | dict(errors) | {"bias_shown": step.is_biased, "converged": converged}


def _seconds(seconds: float) -> str:
    return rounded(seconds, seconds)
