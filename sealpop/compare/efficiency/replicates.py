"""Independent, timed fits of each engine at each effort, as errors against a reference posterior."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from sealpop.compare.verdicts import certain
from sealpop.engines import Engine, as_engine
from sealpop.errors import AlgorithmError, FitError, InputError
from sealpop.job import Job
from sealpop.montecarlo.readings import generator
from sealpop.options import MAX_ABC_PARTICLES
from sealpop.results import Fit
from sealpop.runs import Runner
from sealpop.runs.folder import Arrays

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
    def bias(self) -> np.ndarray:
        return self.errors.mean(axis=0)

    @cached_property
    def noise(self) -> np.ndarray:
        """A lone fit can only give its own word for it."""
        return self.errors.std(axis=0, ddof=1) if len(self) > 1 else self.stated[0]

    @cached_property
    def bias_mcse(self) -> np.ndarray:
        return np.hypot(self.noise / np.sqrt(len(self)), self.reference)

    @property
    def noise_mcse(self) -> np.ndarray:
        """As for normal errors."""
        return self.noise / np.sqrt(2 * (len(self) - 1))

    @property
    def is_biased(self) -> bool:
        """Whether some quantity's bias is beyond chance, with Welch's degrees of freedom."""
        # A few fits can agree by luck, so their noise is taken to be no less than they themselves say.
        own = np.fmax(self.noise**2, np.mean(self.stated**2, axis=0)) / len(self)
        error = np.sqrt(own + self.reference**2)
        with np.errstate(divide="ignore", invalid="ignore"):
            share = own / error**2
            freedom = (len(self) - 1) / share**2 if len(self) > 1 else np.inf
        bias, mcse = self.overall_bias
        return bias > GROSS * mcse or bool(certain(self.bias, error, freedom, len(self.labels)).any())

    @property
    def overall_bias(self) -> tuple[float, float]:
        """The root mean square over the quantities, less what noise adds to it, and an upper bound on its error."""
        variance = np.mean(self.bias_mcse**2)
        return float(np.sqrt(max(np.mean(self.bias**2) - variance, 0.0))), float(np.sqrt(variance))

    @property
    def overall_noise(self) -> tuple[float, float]:
        """Likewise."""
        return float(np.sqrt(np.mean(self.noise**2))), float(np.sqrt(np.mean(self.noise_mcse**2)))


def at_effort(job: Job, engine: Engine, effort: int) -> Job:
    if engine.effort[0] == "ess":
        return replace(job, ess=effort)
    settings = replace(job.filter, particles=effort)
    return replace(job, particles=effort, abc_particles=min(effort, MAX_ABC_PARTICLES), filter=settings)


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
