"""What a study runs, and its independent, timed runs as errors against each data set's reference."""

import hashlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import product
from typing import Any

import numpy as np

from sealpop import limits
from sealpop.arguments import converted
from sealpop.compare.verdicts import certain
from sealpop.data.counts import counted
from sealpop.data.table import suggestion
from sealpop.engines import AlgorithmEngine, Engine, as_engine
from sealpop.engines.algorithm.running import TimedOut, time_limit
from sealpop.errors import AlgorithmError, FitError, InputError
from sealpop.job import Job
from sealpop.montecarlo.readings import generator
from sealpop.options import OPTIONS
from sealpop.results import Fit, Posterior
from sealpop.results.discrepancy import Gap, MeanAndSD
from sealpop.results.simulation import simulate_data
from sealpop.results.wording import duration, rounded
from sealpop.runs import Runner
from sealpop.runs.folder import Arrays
from sealpop.runs.pools import processor_seconds

MOST_METHODS = 1000


@dataclass(frozen=True, eq=False)
class Method:
    """One engine at one of its settings. `options` are sealpop's own, and `settings` those of a user's algorithm."""

    label: str
    engine: Engine
    options: dict[str, Any]
    settings: dict[str, Any]

    @property
    def effort(self) -> int | None:
        """The value of the option that buys its accuracy, if that was given."""
        return self.options.get(self.engine.effort[0])

    def at_effort(self, effort: int) -> "Method":
        return replace(self, options=self.options | {self.engine.effort[0]: effort})

    def job(self, job: Job) -> Job:
        """For one run, on that job's model."""
        return Job.of(job.model, {"runs": 1, "workers": 1} | self.options)

    @property
    def digest(self) -> str:
        """It names the saved runs. Methods that differ only in their label share them."""
        algorithm = self.engine.algorithm.digest if isinstance(self.engine, AlgorithmEngine) else self.engine.name
        content = algorithm, sorted(self.options.items()), sorted(self.settings.items())
        return hashlib.sha256(repr(content).encode(errors="replace")).hexdigest()[:12]

    def __str__(self) -> str:
        return ", ".join([self.label, *(f"{name} {value}" for name, value in (self.settings | self.options).items())])


def crossed(methods: Mapping[str, Mapping[str, Any]]) -> Iterator[Method]:
    """Each method at every combination of the values that it lists."""
    for label, given in methods.items():
        if "engine" not in given:
            raise InputError(f"The method {label!r} needs an engine: a name, or an algorithm of your own.")
        engine = as_engine(given["engine"])
        lists = {name: _values(label, name, values) for name, values in given.items() if name != "engine"}
        if not isinstance(engine, AlgorithmEngine):
            for name in lists.keys() - set(engine.reads):
                reads, hint = ", ".join(engine.reads), suggestion(name, engine.reads)
                raise InputError(f"The method {label!r} sets {name}, but its engine reads only {reads}.{hint}")
        if np.prod([float(len(values)) for values in lists.values()]) > MOST_METHODS:
            raise InputError(f"The method {label!r} has over {MOST_METHODS:,} combinations of settings.")
        for values in product(*lists.values()):
            chosen = dict(zip(lists, values, strict=True))
            options = {k: converted(k, chosen.pop(k), OPTIONS[k][0]) for k in lists if k in engine.reads}
            configured = engine.with_settings(chosen) if isinstance(engine, AlgorithmEngine) else engine
            yield Method(
                label, configured, {name: value for name, value in options.items() if value is not None}, chosen
            )


def _values(label: str, name: str, given: Any) -> list[Any]:
    values = list(given) if isinstance(given, list | tuple | range | np.ndarray) else [given]
    if not values:
        raise InputError(f"The method {label!r} lists no values of {name}.")
    values = [value.item() if isinstance(value, np.generic) else value for value in values]
    return [value for place, value in enumerate(values) if value not in values[:place]]


@dataclass(frozen=True, eq=False)
class DataSet:
    """Number 0 is the real one. A simulated one has the `truth` that made it."""

    number: int
    job: Job
    reference: Fit
    truth: Posterior | None = None

    @classmethod
    def real(cls, job: Job, runner: Runner) -> "DataSet":
        return cls(0, job, as_engine("exact").fit(job, runner))

    def simulated(self, number: int, runner: Runner, given: Mapping[str, float] | None = None) -> "DataSet":
        """At the `given` values, and for any others at a draw of this one's posterior. It has no survey."""
        rng, posterior = generator(self.job.seed, number - 1, 2), self.reference.posterior
        pick = rng.choice(len(posterior.run), p=posterior.weights.normalised)
        values = {
            label: x[pick] for label, x in posterior.parameters.items() if label.partition("[")[0] not in (given or {})
        }
        seed = int(rng.integers(2**63))
        simulation = simulate_data(self.job.model, rng, values | dict(given or {}))
        # A value that the model fixes stays fixed in the fit, whatever the data were made with.
        model = self.job.model.with_values(simulation.model.observed.counts.values)
        job = replace(self.job, model=model, seed=seed)
        return DataSet(number, job, as_engine("exact").fit(job, runner), simulation.truth)

    @cached_property
    def labels(self) -> list[str]:
        """The quantities that are judged."""
        return [label for label in self.reference.headline if np.ptp(self.reference.posterior[label]) > 0]


# Independent, timed runs of each method, as errors against each data set's reference.

STREAM = 12
# Two or three runs leave so few degrees of freedom that no one quantity shows a bias. So many errors overall still do.
GROSS = 6.0
# A run is stopped after this many times its seconds on the clock, and a margin for compiling.
PATIENCE, GRACE = 10, 30.0
# A method overruns if its least effort takes this many times its seconds.
OVERRUN = 3.0
# The search for an effort raises it by at most this factor at a time, and starts from no more than this.
LEAP, FEWEST = 16.0, 100
# What each run records of each quantity.
FIGURES = ("mean", "mcse", "sd", "sd_mcse", "lower", "upper")
# The engines and models that this process has run, and so has imported and compiled code for.
_warm = set[tuple[str, str]]()
# A first run is repeated, unless it takes so many seconds that those hardly count.
LONG_RUN = 10.0


def one_run(
    job: Job, engine: Engine, labels: list[str], stream: tuple[int, ...], index: int, *, checked: bool = False
) -> Arrays:
    """Its figures and processor time, or why it failed. Only a `checked` run makes the checks that a fit would."""
    job = replace(job, seed=int(generator(*stream, index, STREAM).integers(2**63)))
    # An algorithm keeps to its own time limit.
    limit = None if isinstance(engine, AlgorithmEngine) else job.timeout
    try:
        for _ in range(1 if (engine.name, job.model.name) in _warm else 2):
            started = processor_seconds()
            with time_limit(limit) if limit else nullcontext():
                fit = (engine.fit if checked else engine.sample)(job, Runner(workers=1))
            _warm.add((engine.name, job.model.name))
            if (seconds := processor_seconds() - started) > LONG_RUN:
                break
    except TimedOut:
        return {"failure": np.array(f"It overran, and was stopped after {job.timeout:g} s.")}
    except (FitError, InputError) as error:
        if checked and isinstance(error, AlgorithmError):
            raise
        return {"failure": np.array(str(error))}
    posterior, figures = fit.posterior, np.full((len(labels), len(FIGURES)), np.nan)
    for row, label in zip(figures, labels, strict=True):
        if label in posterior:  # An algorithm's draws may have no states.
            estimate = posterior.estimate(posterior[label]) | {"sd_mcse": posterior.sd_mcse(posterior[label])}
            row[:] = [estimate[name] for name in FIGURES]
    rest = {"seconds": seconds, "log_evidence": fit.log_evidence, "evidence_mcse": fit.log_evidence_mcse}
    rest["particles"] = fit.settings.get("particles", fit.settings.get("members"))
    arrays = dict(zip(FIGURES, figures.T, strict=True)) | {name: np.array(x, float) for name, x in rest.items()}
    return arrays | {"converged": np.array(fit.converged)}


@dataclass(frozen=True, eq=False)
class Runs:
    """One method's runs on one data set, without those that stopped with one of the `failures`.

    `figures` are (run, quantity), for the `labels` that the method gave. Errors are in the reference's SDs.
    """

    method: Method
    data: DataSet
    labels: list[str]
    figures: dict[str, np.ndarray]
    failures: list[str]

    @classmethod
    def of(cls, method: Method, data: DataSet, saved: Sequence[Arrays]) -> "Runs":
        done, size = [run for run in saved if "failure" not in run], len(data.labels)
        # Runs that were saved before version 0.4 have only means.
        wide = {name: np.reshape([run.get(name, [np.nan] * size) for run in done], (-1, size)) for name in FIGURES}
        given = np.isfinite(wide["mean"]).all(axis=0)
        figures = {name: values[:, given] for name, values in wide.items()}
        for name in ("seconds", "converged", "log_evidence", "evidence_mcse", "particles"):
            figures[name] = np.array([run.get(name, np.nan) for run in done])
        failures = [str(run["failure"]) for run in saved if "failure" in run]
        return cls(method, data, np.array(data.labels)[given].tolist(), figures, failures)

    def __len__(self) -> int:
        return len(self.seconds)

    @property
    def seconds(self) -> np.ndarray:
        return self.figures["seconds"]

    @property
    def converged(self) -> np.ndarray:
        return self.figures["converged"]

    @cached_property
    def exact(self) -> MeanAndSD:
        return MeanAndSD.of(self.data.reference.posterior, self.labels)

    @cached_property
    def errors(self) -> np.ndarray:
        return (self.figures["mean"] - self.exact.mean) / self.exact.sd

    @property
    def stated(self) -> np.ndarray:
        """The runs' own Monte Carlo errors."""
        return self.figures["mcse"] / self.exact.sd

    @cached_property
    def sd_ratio(self) -> Gap:
        """A typical run's SD over the reference's. It is a ratio, and not a difference."""
        ratios = self.figures["sd"] / self.exact.sd
        mean = ratios.mean(axis=0)
        scatter = (
            ratios.std(axis=0, ddof=1) / np.sqrt(len(self)) if len(self) > 1 else mean * self.figures["sd_mcse"][0]
        )
        return Gap(mean, scatter, mean * self.exact.sd_mcse)

    @cached_property
    def noise(self) -> np.ndarray:
        """A lone run can only give its own word for it."""
        return self.errors.std(axis=0, ddof=1) if len(self) > 1 else self.stated[0]

    @cached_property
    def bias(self) -> Gap:
        return Gap(self.errors.mean(axis=0), self.noise / np.sqrt(len(self)), self.exact.mcse / self.exact.sd)

    @property
    def is_biased(self) -> bool:
        """Whether some quantity's bias is beyond chance."""
        # A few runs can agree by luck, so their noise is taken to be no less than they themselves say.
        stated = np.sqrt(np.mean(self.stated**2, axis=0) / len(self))
        bias = replace(self.bias, own_error=np.fmax(self.bias.own_error, stated))
        clear = certain(bias.size, bias.error, bias.freedom(len(self) - 1 or np.inf), len(self.labels))
        return self.bias.beyond_noise > GROSS * self.bias.noise or bool(clear.any())

    @property
    def overall_noise(self) -> float:
        return float(np.sqrt(np.mean(self.noise**2)))


def run_study(
    job: Job,
    methods: list[Method],
    datasets: int,
    truth: Mapping[str, float] | None,
    seconds: float | None,
    runs: int,
    runner: Runner,
) -> tuple[DataSet, list[Runs], list[str]]:
    """The real data set, every method's runs on every data set, and a note for each set that could not be made."""
    if seconds:
        _foretell(runner, job, seconds * len(methods) * (runs * (1 + datasets) + 2))
    real, failed, notes = DataSet.real(job, runner.within("reference")), dict[Method, Arrays](), []
    timeout = PATIENCE * seconds + GRACE if seconds else job.timeout
    for place, method in enumerate(methods):
        if seconds and method.effort is None and not method.engine.is_limit:
            task = partial(_effort_for, seconds, method, real, timeout)
            [timing] = runner.gather(f"effort-{method.digest}-{seconds:g}", task, [0], f"Study: timing {method}")
            methods[place] = method.at_effort(int(timing["effort"]))
            failed |= {methods[place]: timing} if "failure" in timing else {}
    done: dict[tuple[Method, int], list[Arrays]] = {}

    def run(method: Method, data: DataSet, count: int) -> Runs:
        saved = done.setdefault((method, data.number), [failed[method]] if method in failed else [])
        timed_job, stream = (
            replace(method.job(data.job), timeout=timeout),
            (job.seed, data.number, int(method.digest, 16)),
        )
        left = range(len(saved), 0 if method in failed else 1 if method.engine.is_limit else count)
        label = f"Study: {method}, on data set {data.number} of {datasets}"
        task = partial(one_run, timed_job, method.engine, data.labels, stream)
        saved += runner.gather(f"data{data.number}-{method.digest}", task, left, label)
        return Runs.of(method, data, saved)

    if not seconds:
        first = [run(method, real, min(job.cores, runs)) for method in methods]
        each = [np.median(one.seconds) * (1 if one.method.engine.is_limit else runs) for one in first if len(one)]
        _foretell(runner, job, sum(each) * (1 + datasets))
    results = [run(method, real, runs) for method in methods]
    for number in range(1, datasets + 1):
        try:
            data = real.simulated(number, runner.within(f"reference{number}"), truth)
        except FitError as error:
            notes.append(f"Data set {number} is left out, since it could not be simulated and fitted. {error}")
        else:
            results += [run(method, data, runs) for method in methods]
    return real, results, notes


def _foretell(runner: Runner, job: Job, seconds: float) -> None:
    cores = "its workers" if job.scheduler else counted(job.cores, "core")
    runner.announce(
        f"The runs will take about {duration(max(seconds / job.cores, 2))} on {cores}, less any that are saved."
    )


def _effort_for(seconds: float, method: Method, data: DataSet, timeout: float | None, index: int) -> Arrays:
    """The effort at which a run takes these seconds: a fixed cost, and one in proportion to the effort."""
    option, least = method.engine.effort
    most = limits.ESS if option == "ess" else limits.PARTICLES
    effort, timed = min(least, FEWEST), [(0, 0.0)]
    while True:
        job = replace(method.at_effort(effort).job(data.job), timeout=timeout)
        with suppress(InputError):
            method.engine.identity(job)  # It refuses a size that would not fit in memory.
            again = partial(one_run, job, method.engine, data.labels, (data.job.seed, 0), index)
            if "failure" not in (run := again()):
                # A larger run may compile code that the smaller ones did without, so a slow one is timed twice.
                took = run["seconds"] if run["seconds"] < 0.7 * seconds else again().get("seconds", run["seconds"])
                timed.append((effort, max(float(took), 1e-4)))
        if timed[-1][0] != effort:
            # A filter may die with few particles, and have no room for many.
            if len(timed) > 1 or effort >= LEAP**2 * FEWEST:
                return {"effort": np.array(timed[-1][0] or effort)}
        elif len(timed) == 2 and timed[1][1] > OVERRUN * seconds:
            shown = rounded(timed[1][1], timed[1][1])
            failure = f"It overran: even with {option} {effort}, a run takes {shown} s of the {seconds:g} allowed."
            return {"effort": np.array(effort), "failure": np.array(failure)}
        elif timed[-1][1] > 0.7 * seconds or effort == most:
            (low, quick), (high, slow) = timed[-2:]
            wanted = low + (high - low) * (seconds - quick) / (slow - quick) if slow > quick else high
            return {"effort": np.array(float(f"{np.clip(wanted, timed[1][0], min(2 * high, most)):.2g}"))}
        growth = np.clip(seconds / timed[-1][1], 2, LEAP) if timed[-1][0] == effort else LEAP
        effort = int(min(effort * growth, most))
