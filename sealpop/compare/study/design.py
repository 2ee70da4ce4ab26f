"""What a study runs: each method at each of its settings, on each data set."""

import hashlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from sealpop.arguments import converted
from sealpop.data.table import suggestion
from sealpop.engines import AlgorithmEngine, Engine, as_engine
from sealpop.errors import InputError
from sealpop.job import Job
from sealpop.montecarlo.readings import generator
from sealpop.options import OPTIONS
from sealpop.results import Fit, Posterior
from sealpop.results.simulation import simulate_data
from sealpop.runs import Runner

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
            own = engine.with_settings(chosen) if isinstance(engine, AlgorithmEngine) else engine
            yield Method(label, own, {name: value for name, value in options.items() if value is not None}, chosen)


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
