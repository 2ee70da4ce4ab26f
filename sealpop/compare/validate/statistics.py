"""What is tested of a run: its evidence, its means and SDs by row, and bounded functions of its draws."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations, pairwise
from typing import Any, NamedTuple

import numpy as np

from sealpop.engines.algorithm import Output
from sealpop.results.posterior import Posterior, weighted_quantiles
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
class Features:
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
    def of(cls, exact: Posterior, labels: Sequence[str]) -> "Features":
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


class Series(NamedTuple):
    """One column of an output that has a value for each row."""

    kind: str
    name: str
    column: int


@dataclass(frozen=True, eq=False)
class Layout:
    """What an algorithm returns. The draws of a `chain` are in order, and begin with a warm-up."""

    evidence: bool = False
    series: Sequence[Series] = ()
    features: Features | None = None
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
    for own in (chain == number for number in np.unique(chain)):
        places[own] = np.arange(1, own.sum() + 1) / own.sum()
    return places
