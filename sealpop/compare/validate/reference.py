"""The exact answer for one data set, as one list of statistics."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import combinations, pairwise
from typing import Any

import numpy as np
import pandas as pd

from sealpop.compare.validate.answers import Answer, Cloud, kalman_answer, pooled, run_cloud
from sealpop.engines import as_engine
from sealpop.engines.algorithm import Output
from sealpop.job import Job
from sealpop.models import Model
from sealpop.models.loading import holding, settled
from sealpop.montecarlo.readings import generator
from sealpop.results import Fit
from sealpop.results.posterior import Posterior, weighted_quantiles
from sealpop.runs import Runner
from sealpop.runs.folder import Arrays
from sealpop.smc.weights import Weights

# A posterior as the means of bounded functions of its draws, which test it jointly.
#
# Besides its mean, each quantity gives Legendre polynomials of its rank in the exact posterior, as in Neyman's smooth
# test. Pairs give the product of their ranks. Each has an SD of about 1, and no tail to upset a t test.

SHAPES = ("mean", "spread", "skew", "tails")
PAIRED = "correlation"
LEVELS = np.linspace(0, 1, 65)
# In SDs. A mean that heeded draws beyond this could hang on a few of them.
FARTHEST = 5.0


@dataclass(frozen=True, eq=False)
class Features:
    """`knots` and `ranks` trace each label's distribution function."""

    labels: list[str]
    pairs: list[tuple[int, int]]
    centres: list[float]
    sds: list[float]
    knots: list[np.ndarray]
    ranks: list[np.ndarray]

    @classmethod
    def of(cls, exact: Posterior, labels: Sequence[str]) -> "Features":
        """Every two parameters are paired, and each state with the next. Constants are left out."""
        labels = [label for label in labels if np.ptp(exact[label]) > 0]
        parameters = [k for k, label in enumerate(labels) if label in exact.parameters]
        states = sorted(set(range(len(labels))) - set(parameters), key=lambda k: _series_first(exact, labels[k]))
        pairs = [*combinations(parameters, 2), *pairwise(states), *((k, j) for k in parameters for j in states[-1:])]
        knots, ranks = [], []
        for label in labels:
            values, which = np.unique(
                weighted_quantiles(exact[label], exact.weights.normalised, LEVELS), return_inverse=True
            )
            knots.append(values)
            ranks.append(np.bincount(which, LEVELS) / np.bincount(which))
        centres, sds = ([of(exact[label]) for label in labels] for of in (exact.mean, exact.sd))
        return cls(labels, pairs, centres, sds, knots, ranks)

    @property
    def names(self) -> list[tuple[str, str]]:
        """What each is a feature of, and which feature."""
        singles = [(label, shape) for label in self.labels for shape in SHAPES]
        return singles + [(f"{self.labels[i]} and {self.labels[j]}", PAIRED) for i, j in self.pairs]

    def __call__(self, draws: Mapping[str, Any] | Posterior) -> np.ndarray:
        """As (feature, draw)."""
        rows, ranks = [], []
        for k, label in enumerate(self.labels):
            values = np.asarray(draws[label])
            u = 2 * np.interp(values, self.knots[k], self.ranks[k]) - 1
            square = u * u
            ranks.append(3**0.5 * u)
            rows += [
                ((values - self.centres[k]) / self.sds[k]).clip(-FARTHEST, FARTHEST),
                5**0.5 / 2 * (3 * square - 1),
                7**0.5 / 2 * (5 * square - 3) * u,
                3 / 8 * ((35 * square - 30) * square + 3),
            ]
        return np.array(rows + [ranks[i] * ranks[j] for i, j in self.pairs])


def _series_first(exact: Posterior, label: str) -> tuple[str, str, int]:
    name, year, region = exact.cells[label]
    return name, region, year


# The exact answer for one data set, as one list of statistics that each run of the algorithm also fills in.

EVIDENCE, FILTERING, DRAWS = "evidence", "filtering", "draws"
FILTERS = 32
LEAST_PARTICLES = 1024
EXACT_ESS = 4000


@dataclass(frozen=True, eq=False)
class Layout:
    """What an algorithm returns. `series` are the quantity and column of each filtering mean."""

    evidence: bool
    series: list[tuple[str, int]]
    features: Features | None

    def __call__(self, output: Output) -> np.ndarray:
        """The evidence, then each series, then the features. A run whose particles all died gives NaN for the rest."""
        parts = [np.array([output.log_evidence] * self.evidence, dtype=float)]
        parts += [output.filtering[name][:, column] for name, column in self.series]
        if self.features and output.draws is None:
            parts.append(np.full(len(self.features.names), np.nan))
        elif self.features and output.draws is not None:
            parts.append(self.features(output.draws) @ Weights(output.draws["log_weight"].to_numpy()).normalised)
        return np.concatenate(parts)


class Reference:
    """For `model` with the `fixed` values. It does only the work that is asked of it, and only once.

    `theta` is None unless every parameter is fixed. `stream` names its random numbers.
    """

    def __init__(self, model: Model, fixed: Mapping[str, float], stream: tuple[int, int], runner: Runner) -> None:
        self.model, self.fixed, self.stream, self.runner = model, dict(fixed), stream, runner
        self.settled, values = settled(model, fixed)
        rows = range(len(self.settled.priors.labels))
        self.theta = np.array([values[row] for row in rows], float) if len(values) == len(rows) else None
        self._answers: dict[int, Answer] = {}

    @cached_property
    def held(self) -> Model:
        return holding(self.model, self.fixed)

    @cached_property
    def fit(self) -> Fit:
        job = Job(model=self.held, ess=EXACT_ESS, seed=int(generator(*self.stream, 0).integers(2**31)))
        return as_engine("exact").fit(job, self.runner.within("exact"))

    @cached_property
    def kalman(self) -> Answer | None:
        return None if self.theta is None else kalman_answer(self.settled, self.theta)

    def answer(self, particles: int = LEAST_PARTICLES) -> Answer:
        """Exact, or else from filters of at least this size."""
        size = max(particles, LEAST_PARTICLES)
        if self.kalman is None and size not in self._answers:
            model = self.held if self.theta is None else self.settled
            task = partial(_one_filter, model, self.theta, size, self.stream)
            runs = dict(self.runner.run(f"reference{size}", task, range(FILTERS), f"Reference, {size:,} particles"))
            self._answers[size] = pooled([runs[index] for index in range(FILTERS)], size)
        return self.kalman or self._answers[size]

    def layout(self, output: Output) -> Layout:
        """For runs like this one. Whatever is fixed has no mean to test."""
        free = self.held.priors.labels if self.theta is None else []
        fixed = [label for label in self.model.priors.labels if label not in free]
        series = [(k, column) for k, x in output.filtering.items() if k not in fixed for column in range(x.shape[1])]
        features = None
        if output.draws is not None and (labels := [k for k in output.draws if k not in fixed]):
            labels = [label for label in labels if label in self.fit.posterior] if labels != ["log_weight"] else []
            features = Features.of(self.fit.posterior, labels) if labels else None
        return Layout(output.log_evidence is not None, series, features if features and features.labels else None)

    def truth(self, layout: Layout, particles: int) -> pd.DataFrame:
        """A row for each statistic. `sound` says that the reference passed its own checks there."""
        parts = [self._evidence(particles)] if layout.evidence else []
        parts += [self._filtering(name, column, self.answer(particles)) for name, column in layout.series]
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
            "sound": answer.reach == len(answer.share),
            "share": answer.share.min(),
        }

    def _filtering(self, name: str, column: int, answer: Answer) -> dict:
        rows, regions = np.arange(len(answer.share)), self.model.counts.regions
        value, sd = answer.mean[name][:, column], answer.sd[name][:, column]
        several = len(regions) > 1 and name not in self.model.priors.labels
        # A filter may weigh a survey in its year or at the end, so the means from then on have two right values.
        surveyed = min((survey.year for survey in self.model.surveys), default=None)
        return {
            "kind": FILTERING,
            "quantity": f"{name}[{regions[column]}]" if several else name,
            "row": rows,
            "value": value,
            "error": answer.mean_error[name][:, column],
            # A state that is known has no SD to measure by.
            "scale": np.where(sd > 1e-12 * np.abs(value), sd, 1e-3 * np.abs(value) + (sd.max() or 1.0) * 1e-3),
            "freedom": answer.freedom,
            "sound": rows < answer.reach,
            "share": np.minimum.accumulate(answer.share),
            "defined": True if surveyed is None else self.model.counts.years < surveyed,
        }

    def _draws(self, features: Features) -> dict:
        exact, (labels, shapes) = self.fit.posterior, zip(*features.names, strict=True)
        values = features(exact)
        return {
            "kind": DRAWS,
            "quantity": labels,
            "feature": shapes,
            "value": [exact.mean(row) for row in values],
            "error": [exact.mcse(row) for row in values],
            # The errors of the weights' heavier tail rest on fewer draws than the ESS suggests.
            "freedom": 100.0,
            "sound": self.fit.converged,
        }


class FirstRows(Reference):
    """For a `model` that has only the first rows of another's data, and so shares its work."""

    def __init__(self, whole: Reference, model: Model, rows: int) -> None:
        super().__init__(model, whole.fixed, whole.stream, whole.runner)
        self.whole, self.rows = whole, rows

    def answer(self, particles: int = LEAST_PARTICLES) -> Answer:
        return self.whole.answer(particles).head(self.rows)


_USUAL = {"feature": "mean", "row": -1, "scale": 1.0, "freedom": 100.0, "share": 1.0, "defined": True}


def _one_filter(model: Model, theta: np.ndarray | None, size: int, stream: tuple[int, int], index: int) -> Arrays:
    return run_cloud(Cloud(model, theta, size, generator(*stream, size, index)))
