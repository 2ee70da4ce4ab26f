"""Error against processor time: timed replicates of each engine at each effort, and what they show."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from sealpop import limits
from sealpop.compare.verdicts import certain
from sealpop.engines import Engine, as_engine, engine_name
from sealpop.errors import AlgorithmError, FitError, InputError
from sealpop.job import Job
from sealpop.models import Model
from sealpop.montecarlo.readings import generator
from sealpop.results import Fit
from sealpop.results.discrepancy import Gap
from sealpop.results.tables import Shown
from sealpop.results.wording import capitalised, plus_minus, rounded
from sealpop.runs import Runner
from sealpop.runs.folder import Arrays

# Independent, timed fits of each engine at each effort, as errors against a reference posterior.

STREAM = 12
# Two or three fits leave so few degrees of freedom that no one quantity shows a bias. So many errors overall still do.
GROSS = 6.0
# Of the one fit that finds an engine's limit, if that is not among the engines. Its error is 0.04 SD or less.
LIMIT_ESS = 640
# The engine and model that this process fitted last, and so has imported and compiled code for.
_warm: list[str] = []
# A first fit is repeated, unless it takes so many seconds that those hardly count.
LONG_FIT = 10.0


@dataclass(frozen=True, eq=False)
class Replicates:
    """One engine's fits at one effort, without those that stopped with one of the `failures`.

    `errors` is (fit, quantity): each posterior mean less the reference's, in the reference's SDs. `stated` are the
    fits' own Monte Carlo errors on that scale, and `reference` the reference's.
    """

    engine: str
    option: str
    effort: int
    labels: list[str]
    errors: np.ndarray
    stated: np.ndarray
    reference: np.ndarray
    seconds: np.ndarray
    converged: np.ndarray
    failures: list[str]

    def __len__(self) -> int:
        return len(self.errors)

    @cached_property
    def noise(self) -> np.ndarray:
        """A lone fit can only give its own word for it."""
        return self.errors.std(axis=0, ddof=1) if len(self) > 1 else self.stated[0]

    @cached_property
    def bias(self) -> Gap:
        return Gap(self.errors.mean(axis=0), self.noise / np.sqrt(len(self)), self.reference)

    @property
    def noise_mcse(self) -> np.ndarray:
        """As for normal errors."""
        return self.noise / np.sqrt(2 * (len(self) - 1))

    @property
    def is_biased(self) -> bool:
        """Whether some quantity's bias is beyond chance."""
        # A few fits can agree by luck, so their noise is taken to be no less than they themselves say.
        stated = np.sqrt(np.mean(self.stated**2, axis=0) / len(self))
        bias = replace(self.bias, own_error=np.fmax(self.bias.own_error, stated))
        clear = certain(bias.size, bias.error, bias.freedom(len(self) - 1 or np.inf), len(self.labels))
        return self.bias.beyond_noise > GROSS * self.bias.noise or bool(clear.any())

    @property
    def overall_bias(self) -> tuple[float, float]:
        """With an upper bound on its error."""
        return self.bias.beyond_noise, self.bias.noise

    @property
    def overall_noise(self) -> tuple[float, float]:
        """Likewise."""
        return float(np.sqrt(np.mean(self.noise**2))), float(np.sqrt(np.mean(self.noise_mcse**2)))


def at_effort(job: Job, engine: Engine, effort: int) -> Job:
    if engine.effort[0] == "ess":
        return replace(job, ess=effort)
    settings = replace(job.filter, particles=effort)
    return replace(job, particles=effort, abc_particles=min(effort, limits.ABC_PARTICLES), filter=settings)


def run_ladders(
    job: Job, efforts: Mapping[Engine, Sequence[int]], replicates: int, reference: Fit, runner: Runner
) -> tuple[list[Replicates], dict[str, Replicates]]:
    """Every engine at each of its rising efforts; and by engine, the fits of any other that it tends to."""
    steps = [
        run_replicates(job, engine, effort, replicates, reference, runner)
        for engine in efforts
        for effort in efforts[engine]
    ]
    highest, limits = {step.engine: step for step in steps}, {}
    for engine in efforts:
        if engine.tends_to in highest:
            limits[engine.name] = highest[engine.tends_to]
        elif engine.tends_to:
            limits[engine.name] = run_replicates(
                job, as_engine(engine.tends_to), LIMIT_ESS, 1, reference, runner, timed=False
            )
    return steps, limits


def run_replicates(
    job: Job, engine: Engine, effort: int, replicates: int, reference: Fit, runner: Runner, timed: bool = True
) -> Replicates:
    truth, option = reference.posterior, engine.effort[0]
    labels = [label for label in reference.headline if np.ptp(truth[label]) > 0]
    task = partial(_replicate, job, engine, effort, labels, timed)
    label = f"Fitting with {engine.name} at --{option} {effort}"
    saved = dict(runner.run(f"{engine.name}-{effort}", task, range(replicates), label))
    fits = [saved[index] for index in range(replicates) if "failure" not in saved[index]]

    def stacked(key: str) -> np.ndarray:
        return np.array([fit[key] for fit in fits])

    means, stated = (stacked(key).reshape(len(fits), len(labels)) for key in ("mean", "mcse"))
    # An algorithm's draws may have no states.
    given = np.isfinite(means).all(axis=0)
    table = truth.table(labels)[given]
    centre, sd, mcse = (table[column].to_numpy() for column in ("mean", "sd", "mcse"))
    return Replicates(
        engine=engine.name,
        option=option,
        effort=effort,
        labels=table["quantity"].tolist(),
        errors=(means[:, given] - centre) / sd,
        stated=stated[:, given] / sd,
        reference=mcse / sd,
        seconds=stacked("seconds"),
        converged=stacked("converged"),
        failures=[str(saved[index]["failure"]) for index in range(replicates) if "failure" in saved[index]],
    )


def _replicate(job: Job, engine: Engine, effort: int, labels: list[str], timed: bool, index: int) -> Arrays:
    seed = int(generator(job.seed, effort, index, STREAM).integers(2**63))
    own, key = replace(at_effort(job, engine, effort), seed=seed), repr([engine.name, job.identity("")])
    try:
        fit = engine.fit(own, Runner(workers=1))
        if timed and _warm != [key] and fit.timings["cpu"] < LONG_FIT:
            fit = engine.fit(own, Runner(workers=1))
        _warm[:] = [key]
    except AlgorithmError:
        raise
    except (FitError, InputError) as error:
        return {"failure": np.array(str(error))}
    posterior = fit.posterior
    mean, mcse = (
        np.array([estimate(posterior[label]) if label in posterior else np.nan for label in labels])
        for estimate in (posterior.mean, posterior.mcse)
    )
    return {"mean": mean, "mcse": mcse, "seconds": np.array(fit.timings["cpu"]), "converged": np.array(fit.converged)}


# What replicate fits say of each engine's error, its cost and its floor.

# An error in posterior SDs that few would notice: that of 100 independent draws.
GOOD = 0.1
# Bias from too little effort falls as fast as the effort rises. One that keeps this share of itself has levelled off,
LEVELLED = 0.75
# unless the fits are each worth under ten draws, when they have not begun to converge.
COLLAPSED = 0.3
FEWEST_FITS = 2
ENOUGH_REPLICATES = 6


@dataclass(frozen=True, eq=False, repr=False)
class Efficiency(Shown):
    """Errors are those of posterior means, in the `reference` posterior's SDs.

    table: each quantity at each effort, as in efficiency.csv.
    overall: their root mean squares.
    floors: the bias that more effort would leave in each engine.
    """

    model: Model
    reference: Fit
    steps: list[Replicates]
    limits: dict[str, Replicates]
    simulated: bool = False

    @cached_property
    def measured(self) -> list[Replicates]:
        return [step for step in self.steps if len(step) >= FEWEST_FITS]

    @cached_property
    def table(self) -> pd.DataFrame:
        tables = [
            {
                "engine": step.engine,
                "effort": step.effort,
                "cpu_seconds": np.median(step.seconds),
                "quantity": step.labels,
                "bias_sd": step.bias.size,
                "noise_sd": step.noise,
                "rmse_sd": np.hypot(step.bias.size, step.noise),
                "bias_mcse": step.bias.error,
                "noise_mcse": step.noise_mcse,
            }
            for step in self.measured
        ]
        return pd.concat(map(pd.DataFrame, tables), ignore_index=True)

    @cached_property
    def overall(self) -> pd.DataFrame:
        return pd.DataFrame(map(_overall, self.measured))

    @cached_property
    def floors(self) -> pd.DataFrame:
        return pd.DataFrame(map(self._floor, self.overall["engine"].unique()))

    def _floor(self, engine: str) -> dict[str, Any]:
        ladder, limit = [step for step in self.measured if step.engine == engine], self.limits.get(engine)
        known = limit is not None and bool(limit.converged.any())
        top = limit if limit is not None and known else ladder[-1]
        levelled = len(ladder) > 1 and top.overall_bias[0] > LEVELLED * ladder[-2].overall_bias[0]
        if not known and top.overall_noise[0] > COLLAPSED:
            basis = "unknown"
        elif not top.is_biased:
            basis = "none shown"
        else:
            basis = "its limit" if known else "levelled off" if levelled else "at most"
        floor, mcse = (np.nan, np.nan) if basis == "unknown" else top.overall_bias
        return {"engine": engine, "floor_sd": floor, "floor_mcse": mcse, "basis": basis}

    @property
    def findings(self) -> list[str]:
        good, data = self.overall[self.overall["rmse_sd"] < GOOD], "On simulated data, " * self.simulated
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
            "unknown": "Its fits are too noisy to show whether it has a floor.",
            "none shown": f"Any floor is too small to show: it is measured as {size}.",
            "its limit": f"Its limit puts its floor at {size}.",
            "levelled off": f"Its bias has levelled off at a floor of {size}.",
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
        failed = {step.engine: step for step in self.steps if step.failures}
        for engine, last in failed.items():
            own = [step for step in self.steps if step.engine == engine]
            stopped, finished = sum(len(step.failures) for step in own), sum(map(len, own))
            yield (
                f"{stopped} of the {stopped + finished} fits of {engine_name(engine)} stopped, and are left out. "
                f"At --{last.option} {last.effort}: {last.failures[0]}"
            )
        if max(map(len, self.steps)) < ENOUGH_REPLICATES:
            yield "So few replicates give rough figures, and show only a gross bias. Use --replicates 8 or more."

    def _shown(self) -> tuple[list[str], pd.DataFrame]:
        return [*self.findings, *(f"Warning: {problem}" for problem in self.problems)], self.overall


def _overall(step: Replicates) -> dict[str, Any]:
    (bias, bias_mcse), (noise, noise_mcse) = step.overall_bias, step.overall_noise
    rmse = np.hypot(bias, noise)
    return {
        "engine": step.engine,
        "option": step.option,
        "effort": step.effort,
        "cpu_seconds": np.median(step.seconds),
        "rmse_sd": rmse,
        "rmse_mcse": np.hypot(bias * bias_mcse, noise * noise_mcse) / rmse if rmse else np.nan,
        "bias_sd": bias,
        "bias_mcse": bias_mcse,
        "noise_sd": noise,
        "noise_mcse": noise_mcse,
        "bias_shown": step.is_biased,
        "converged": f"{step.converged.sum()} of {len(step) + len(step.failures)}",
    }


def _seconds(seconds: float) -> str:
    return rounded(seconds, seconds)
