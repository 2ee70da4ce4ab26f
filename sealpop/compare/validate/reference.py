"""What is tested of a run, and the exact answer for one data set as a table with a row for each statistic."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import combinations, pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sealpop.compare.validate.answers import Answer, ByRow, Cloud, Remembering, kalman_answer, pooled, run_cloud
from sealpop.data.counts import TOTAL
from sealpop.engines import as_engine
from sealpop.engines.algorithm import Output
from sealpop.job import Job
from sealpop.models import Model
from sealpop.models.arrays import stack
from sealpop.models.loading import holding, settled
from sealpop.models.priors import SPARE
from sealpop.montecarlo.readings import generator
from sealpop.results import Fit, Posterior
from sealpop.results.discrepancy import MeanAndSD
from sealpop.results.posterior import weighted_quantiles
from sealpop.results.sample import Sample
from sealpop.runs import Runner
from sealpop.runs.folder import Arrays
from sealpop.smc.weights import Weights

# The kinds of statistic, with the keys of `BY_ROW` between them.
EVIDENCE, FILTERING, DRAWS = "evidence", "filtering", "draws"

# Besides its mean, each quantity gives Legendre polynomials of its rank in the exact posterior, as in Neyman's smooth
# test. Pairs give the product of their ranks. Each has an SD of about 1, and no tail to upset a t test.
SHAPES = ("mean", "spread", "skew", "tails")
PAIRED = "correlation"
# A function of the whole path: the sum of its squared steps, which is most of its log density.
ROUGHNESS = "the path's roughness"
LEVELS = np.linspace(0, 1, 65)
# In SDs. A mean that heeded draws beyond this could hang on a few of them.
FARTHEST = 5.0
# The share of each chain that is left out as warm-up.
WARM_UP = 0.25


@dataclass(frozen=True, eq=False)
class DrawFunctions:
    """Of the draws' `labels`, and of their roughness if there are `steps` between states, each with its SD.

    `knots` and `ranks` trace each one's distribution function.
    """

    labels: list[str]
    steps: list[tuple[int, int, float]]
    pairs: list[tuple[int, int]]
    centres: np.ndarray
    sds: np.ndarray
    knots: list[np.ndarray]
    ranks: list[np.ndarray]

    @classmethod
    def of(cls, exact: Posterior, labels: Sequence[str]) -> "DrawFunctions":
        """Every two parameters are paired, and each state with the next. Constants are left out."""
        labels = [label for label in labels if np.ptp(exact[label]) > 0]
        parameters = [k for k, label in enumerate(labels) if label in exact.parameters]
        cells = {k: exact.cells[label] for k, label in enumerate(labels) if k not in parameters}
        states = sorted(cells, key=lambda k: (cells[k][0], cells[k][2], cells[k][1]))
        values = exact.stack(labels)
        steps = [(i, j, exact.sd(values[j] - values[i])) for i, j in pairwise(states) if cells[i][::2] == cells[j][::2]]
        values = _with_roughness(
            values, steps := [step for step in steps if step[2] > 1e-9 * exact.sd(values[step[0]])]
        )
        whole = [*states[-1:], *range(len(labels), len(values))]
        pairs = [*combinations(parameters, 2), *pairwise(states), *((k, j) for k in parameters for j in whole)]
        knots, ranks = [], []
        for row in values:
            distinct, which = np.unique(weighted_quantiles(row, exact.weights.normalised, LEVELS), return_inverse=True)
            knots.append(distinct)
            ranks.append(np.bincount(which, LEVELS) / np.bincount(which))
        return cls(labels, steps, pairs, exact.mean(values), exact.sd(values), knots, ranks)

    @property
    def subjects(self) -> list[str]:
        return [*self.labels, ROUGHNESS] if self.steps else self.labels

    @property
    def names(self) -> list[tuple[str, str]]:
        """What each is a feature of, and which feature."""
        subjects = self.subjects
        singles = [(subject, shape) for subject in subjects for shape in SHAPES]
        return singles + [(f"{subjects[i]} and {subjects[j]}", PAIRED) for i, j in self.pairs]

    def __call__(self, draws: Mapping[str, Any] | Posterior) -> np.ndarray:
        """As (feature, draw)."""
        values = _with_roughness(np.array([draws[label] for label in self.labels], float), self.steps)
        u = 2 * np.array([np.interp(*each) for each in zip(values, self.knots, self.ranks, strict=True)]) - 1
        square, (first, second) = u * u, np.reshape(self.pairs, (-1, 2)).astype(int).T
        shapes = [
            ((values - self.centres[:, None]) / self.sds[:, None]).clip(-FARTHEST, FARTHEST),
            5**0.5 / 2 * (3 * square - 1),
            7**0.5 / 2 * (5 * square - 3) * u,
            3 / 8 * ((35 * square - 30) * square + 3),
        ]
        return np.concatenate([np.stack(shapes, axis=1).reshape(-1, u.shape[1]), 3 * u[first] * u[second]])


def _with_roughness(values: np.ndarray, steps: list[tuple[int, int, float]]) -> np.ndarray:
    if not steps:
        return values
    earlier, later, sds = map(np.array, zip(*steps, strict=True))
    return np.vstack([values, np.log1p(np.square((values[later] - values[earlier]) / sds[:, None]).sum(axis=0))])


class RowOutput(NamedTuple):
    """One column of an output that has a value for each row."""

    kind: str
    name: str
    column: int


@dataclass(frozen=True, eq=False)
class Returned:
    """What an algorithm returns. The draws of a `chain` are in order, and begin with a warm-up."""

    evidence: bool = False
    series: Sequence[RowOutput] = ()
    features: DrawFunctions | None = None
    chain: bool = False

    def __bool__(self) -> bool:
        return bool(self.evidence or self.series or self.features)

    def __call__(self, output: Output) -> dict[str, Any]:
        """Its `values` are the evidence, then each series, then the features. If every particle died, the rest are NaN.

        A chain also gives, for R-hat, the variances of its quantities `within` its halves and `between` them.
        """
        parts = [np.array([output.log_evidence] * self.evidence, dtype=float)]
        parts += [output.by_row[kind][name][:, column] for kind, name, column in self.series]
        if self.features is None:
            return {"values": np.concatenate(parts), "draws": 0 if output.draws is None else len(output.draws)}
        if output.draws is None:
            return {"values": np.concatenate([*parts, np.full(len(self.features.names), np.nan)]), "draws": 0}
        columns = dict(zip(output.draws.columns.tolist(), output.draws.to_numpy().T, strict=True))
        features, log_weight, mixing = self.features(columns), columns["log_weight"], {}
        if self.chain:
            place = _places(columns.get("chain", 0 * log_weight))
            log_weight = np.where(place >= WARM_UP, log_weight, -np.inf)
            means = features[: len(SHAPES) * len(self.features.subjects) : len(SHAPES)]
            late = place >= (1 + WARM_UP) / 2
            halves = [means[:, half] for half in ((place >= WARM_UP) & ~late, late) if half.any()]
            mixing["within"] = np.mean([half.var(axis=1) for half in halves], axis=0)
            mixing["between"] = np.var([half.mean(axis=1) for half in halves], axis=0)
        values = np.concatenate([*parts, features @ Weights(log_weight).normalised])
        return {"values": values, "draws": len(log_weight)} | mixing

    def lacks(self, output: Output) -> str:
        """The first thing that this output should have and has not, if any."""
        missing = ["log_evidence"] if self.evidence and output.log_evidence is None else []
        missing += [f"{kind} of {name}" for kind, name, _ in self.series if name not in output.by_row.get(kind, ())]
        if self.features and output.log_evidence != -np.inf:
            given = () if output.draws is None else output.draws.columns.tolist()
            missing += [f"draws of {label}" for label in self.features.labels if label not in given]
        return missing[0] if missing else ""


def _places(chain: np.ndarray) -> np.ndarray:
    """How far through its own chain each draw is, up to 1."""
    places = np.empty(len(chain))
    for in_chain in (chain == number for number in np.unique(chain)):
        places[in_chain] = np.arange(1, in_chain.sum() + 1) / in_chain.sum()
    return places


# The exact answer for one data set, as a table with a row for each statistic.

FILTERS = 32
LEAST_PARTICLES = 1024
# The exact engine is tried with each of these in turn, until it passes its checks.
EXACT_ESS = (4000, 16_000)
# The particles of each filter that draws a few rows' posterior.
FEW_ROWS_PARTICLES = 4096


class Reference:
    """For `model` with the `fixed` values. It does only the work that is asked of it, and only once.

    `theta` is None unless every parameter is fixed. `stream` names its random numbers.
    """

    def __init__(self, model: Model, fixed: Mapping[str, float], stream: tuple[int, ...], runner: Runner) -> None:
        self.model, self.fixed, self.stream, self.runner = model, dict(fixed), stream, runner
        self.settled, values = settled(model, fixed)
        rows = range(len(self.settled.priors.labels))
        values = {0: 0.5} if self.settled.priors.labels == [SPARE.symbol] else values
        self.theta = np.array([values[row] for row in rows], float) if len(values) == len(rows) else None
        self._answers: dict[int, Answer] = {}
        self._features: dict[tuple[str, ...], DrawFunctions] = {}
        self._exact_features: dict[DrawFunctions, dict] = {}

    @property
    def rows(self) -> int:
        return len(self.model.counts.years)

    @cached_property
    def held(self) -> Model:
        return holding(self.model, self.fixed)

    @cached_property
    def fit(self) -> Fit:
        for attempt, ess in enumerate(EXACT_ESS):
            job = Job(model=self.held, ess=ess, seed=int(generator(*self.stream, attempt).integers(2**31)))
            if (fit := as_engine("exact").fit(job, self.runner.within(f"exact{attempt or ''}"))).converged:
                break
        return fit

    @cached_property
    def kalman(self) -> Answer | None:
        return None if self.theta is None else kalman_answer(self.settled, self.theta)

    def answer(self, particles: int = LEAST_PARTICLES) -> Answer:
        """Exact, or else from filters of at least this size."""
        size = max(particles, LEAST_PARTICLES)
        if self.kalman is None and size not in self._answers:
            model = self.held if self.theta is None else self.settled
            task = partial(_one_filter, model, self.theta, size, self.stream)
            runs = self.runner.gather(f"reference{size}", task, range(FILTERS), f"Reference, {size:,} particles")
            self._answers[size] = pooled(runs, size)
        return self.kalman or self._answers[size]

    @cached_property
    def smoothing(self) -> ByRow:
        if self.kalman and self.kalman.smoothing:
            return self.kalman.smoothing
        exact = self.fit.posterior
        draws = {name: np.tile(x, (self.rows, 1, 1)) for name, x in exact.parameters.items()} | exact.population
        ways = exact.mean, exact.mcse, exact.sd, exact.sd_mcse
        return {
            name: MeanAndSD(*np.nan_to_num([[of(1.0 * row) for row in x] for of in ways])) for name, x in draws.items()
        }

    def starts(self, count: int, rng: np.random.Generator) -> Arrays:
        """Exact draws for a kernel to move, by label."""
        exact = self.fit.posterior
        drawn = exact.take(rng.choice(len(exact.run), count, p=exact.weights.normalised))
        cells = [label for label, cell in exact.cells.items() if (cell[2] == TOTAL) == (len(exact.regions) == 1)]
        return {label: drawn[label] for label in [*exact.labels, *cells]}

    def layout(self, output: Output) -> Returned:
        """For runs like this one. Whatever is fixed has no mean to test."""
        free = self.held.priors.labels if self.theta is None else []
        fixed = [label for label in self.model.priors.labels if label not in free]
        series = [
            RowOutput(kind, name, column)
            for kind, named in output.by_row.items()
            for name in named.keys() - fixed
            for column in range(named[name].shape[1])
        ]
        drawn = () if output.draws is None else output.draws.columns.drop([*fixed, "log_weight"], errors="ignore")
        if (labels := tuple(label for label in drawn if label in self.fit.posterior)) and labels not in self._features:
            self._features[labels] = DrawFunctions.of(self.fit.posterior, labels)
        features = self._features.get(labels)
        return Returned(
            output.log_evidence is not None, sorted(series), features if features and features.labels else None
        )

    def truth(self, layout: Returned, particles: int) -> pd.DataFrame:
        """A row for each statistic. `sound` says that the reference passed its own checks there."""
        parts = [self._evidence(particles)] if layout.evidence else []
        parts += [self._by_row(series, self.answer(particles)) for series in layout.series]
        parts += [self._draws(layout.features)] if layout.features else []
        return pd.concat([pd.DataFrame(_USUAL | part) for part in parts], ignore_index=True)

    def _evidence(self, particles: int) -> dict:
        named = {"kind": EVIDENCE, "quantity": ["log_evidence"]}
        if self.theta is None:
            fit = self.fit
            return named | {"value": fit.log_evidence, "error": fit.log_evidence_mcse, "sound": fit.converged}
        answer = self.answer(particles)
        return named | {
            "value": answer.log_evidence[-1],
            "error": answer.log_evidence_error[-1],
            "freedom": answer.freedom,
            "sound": answer.reach == self.rows,
            "share": answer.share.min(),
            "by_filters": True,
        }

    def _by_row(self, series: RowOutput, answer: Answer) -> dict:
        (kind, name, column), rows, regions = series, np.arange(self.rows), self.model.counts.regions
        if filters := kind.startswith(FILTERING):
            # A filter may weigh a survey in its year or at the end, so the means from then on have two right values.
            surveyed = min((survey.year for survey in self.model.surveys), default=np.inf)
            columns: dict = {"sound": rows < answer.reach, "share": np.minimum.accumulate(answer.share)}
            columns |= {"defined": self.model.counts.years < surveyed, "freedom": answer.freedom, "by_filters": True}
        else:
            columns = {"sound": self.kalman is not None or self.fit.converged, "share": answer.share.min()}
        mean, mcse, sd, sd_mcse = (x[:, column] for x in (answer.filtering if filters else self.smoothing)[name])
        several = len(regions) > 1 and name not in self.model.priors.labels
        return columns | {
            "kind": kind,
            "quantity": f"{name}[{regions[column]}]" if several else name,
            "row": rows,
            **(
                {"feature": "SD", "value": sd, "error": sd * sd_mcse}
                if "_sd" in kind
                else {"value": mean, "error": mcse}
            ),
            # A state that is known has no SD to measure by.
            "scale": np.where(sd > 1e-12 * np.abs(mean), sd, 1e-3 * np.abs(mean) + (sd.max() or 1.0) * 1e-3),
        }

    def _draws(self, features: DrawFunctions) -> dict:
        if features not in self._exact_features:
            exact, (labels, shapes) = self.fit.posterior, zip(*features.names, strict=True)
            values = features(exact)
            columns = {"value": exact.mean(values), "error": exact.mcse(values), "sound": self.fit.converged}
            # The errors of the weights' heavier tail rest on fewer draws than the ESS suggests.
            columns["freedom"] = min(exact.degrees_of_freedom, 100.0)
            self._exact_features[features] = {"kind": DRAWS, "quantity": labels, "feature": shapes} | columns
        return self._exact_features[features]


class FewRows(Reference):
    """On a few rows, plain filters give more exact draws in a second than the exact engine does in a minute."""

    @cached_property
    def fit(self) -> Fit:
        task = partial(_one_posterior, self.held, self.theta is None, self.stream)
        runs = self.runner.gather("paths", task, range(FILTERS))
        answer, evidences = pooled(runs, FEW_ROWS_PARTICLES), [run["log_evidence"][-1] for run in runs]
        if answer.reach < self.rows or answer.log_evidence_error[-1] > 0.02:
            return super().fit
        theta, path, last = (np.concatenate([run[key] for run in runs], axis=-1) for key in ("theta", "path", "last"))
        run = np.repeat(np.arange(FILTERS), FEW_ROWS_PARTICLES)
        posterior = Posterior.from_sample(
            self.held, Sample(theta, path, last, np.take(evidences, run), run), run, "runs"
        )
        evidence, error = answer.log_evidence[-1], answer.log_evidence_error[-1]
        return Fit(engine=answer.method, posterior=posterior, log_evidence=evidence, log_evidence_mcse=error)


class FirstRows(Reference):
    """For a `model` that has only the first `known` rows of another's data, and so shares its work."""

    def __init__(self, whole: Reference, model: Model, known: int) -> None:
        super().__init__(model, whole.fixed, whole.stream, whole.runner)
        self.whole, self.known = whole, known

    @property
    def rows(self) -> int:
        return self.known

    def answer(self, particles: int = LEAST_PARTICLES) -> Answer:
        return self.whole.answer(particles).head(self.known)


# `by_filters` marks what larger filters would make more exact.
_USUAL = {"feature": "mean", "row": -1, "scale": 1.0, "freedom": 100.0, "share": 1.0, "defined": True}
_USUAL |= {"by_filters": False}


def _one_filter(model: Model, theta: np.ndarray | None, size: int, stream: tuple[int, ...], index: int) -> Arrays:
    return run_cloud(Cloud(model, theta, size, generator(*stream, size, index)))


def _one_posterior(held: Model, free: bool, stream: tuple[int, ...], index: int) -> Arrays:
    """With every parameter fixed, the `held` model has only a stand-in to draw."""
    rng = generator(*stream, 1, index)
    cloud = Remembering(held, None if free else held.priors.sample(rng, 1)[:, 0], FEW_ROWS_PARTICLES, rng)
    rows = run_cloud(cloud)
    theta = np.broadcast_to(cloud.theta, (len(cloud.theta), FEW_ROWS_PARTICLES))
    return rows | {"theta": theta, "path": np.asarray(cloud.path), "last": stack(cloud.state)}
