"""A validation's verdict, in a word, in sentences and in tables."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from sealpop.compare.validate.reference import DRAWS, EVIDENCE, FILTERING, PAIRED
from sealpop.compare.validate.sequential import SLOW, USEFUL, Trial
from sealpop.compare.validate.stress import first_bad_mean
from sealpop.models import Model
from sealpop.results.tables import Shown
from sealpop.results.wording import NOTHING, capitalised, error_text, plus_minus

PASSES, FAILS, INCONCLUSIVE = "passes", "fails", "inconclusive"
TESTED = {EVIDENCE: "evidence", FILTERING: "filtering means", DRAWS: "draws"}
UNITS = {EVIDENCE: "in the log evidence", FILTERING: "SD in any filtering mean", DRAWS: "SD in the posterior"}
DIRECTIONS = {"mean": ("too low", "too high"), "spread": ("too narrow", "too wide")}


@dataclass(frozen=True, eq=False, repr=False)
class Validation(Shown):
    """What `validate` returns. The first of its `trials` is on the user's data, unless that one met a fault.

    `verdict` is "passes", "fails" or "inconclusive". `first_bad_time` is the first time in the user's data at which
    a failure shows, or None. `findings` say the same in sentences, and `statistics` has every bias with its error.
    """

    algorithm: str
    model: Model
    parameters: dict[str, float]
    trials: list[Trial]
    faults: list[str]
    first_bad_row: int | None
    cause: str
    notes: list[str]

    @cached_property
    def verdict(self) -> str:
        if self.faults or any(trial.failed for trial in self.trials):
            return FAILS
        return INCONCLUSIVE if self._doubts else PASSES

    @property
    def first_bad_time(self) -> Any:
        return None if self.first_bad_row is None else self.model.counts.shown[self.first_bad_row]

    def __bool__(self) -> bool:
        return self.verdict == PASSES

    def assert_passes(self) -> None:
        """For a test suite: raises an `AssertionError` with the findings, unless the algorithm passes."""
        __tracebackhide__ = True
        if self.verdict != PASSES:
            raise AssertionError("\n".join([*self.findings, *self.notes]))

    @cached_property
    def findings(self) -> list[str]:
        if self.verdict == INCONCLUSIVE:
            first, *rest = self._doubts
            return [f"The test of {self.algorithm} is inconclusive: {first}", *map(capitalised, rest), *self._caught()]
        if self.verdict == PASSES:
            yours, others = self.trials[0], len({trial.reference for trial in self.trials}) - 1
            tested = _listed([TESTED[kind] for kind in yours.table["kind"].unique()])
            where = f" and on {others} made to reach the usual bugs" * bool(others)
            where = where.replace(" made", " data sets made" if others > 1 else " data set made")
            return [
                f"{self.algorithm} passes: no bias was found in its {tested}, on your data{where}.",
                *self._caught(),
            ]
        failures = [*self.faults, *(sentence for trial in self.trials for sentence in _failures(trial, self.trials[0]))]
        when = "" if self.first_bad_time is None else f", first at time {self.first_bad_time}"
        full = [trial for trial in self.trials if not (trial.brief or trial.small or self.faults)]
        passed = [trial.words for trial in full if _verdict(trial) == PASSES]
        rest = [self.cause, *failures[1:], f"Nothing failed on {_listed(passed, '; ')}." * bool(passed), self._free]
        return [f"{self.algorithm} fails{when}. {failures[0]}", *filter(None, rest)]

    @property
    def problems(self) -> list[str]:
        return []

    @cached_property
    def table(self) -> pd.DataFrame:
        """For each data set and kind of output, the bias that is the most errors from zero."""
        rows = []
        for trial in self.trials:
            for kind, table in _reported(trial).groupby("kind", sort=False):
                if trial.brief and not table["fails"].any():
                    continue
                worst = _worst(table)
                names = ["data", "kind", "particles", "runs", "quantity", "time", "bias", "mcse"]
                caught = table["detectable"][trial.needed].max()
                time = NOTHING if worst["time"] is None else str(worst["time"])
                rows.append({**worst[names], "time": time, "detectable": caught, "verdict": _verdict(trial, str(kind))})
        return pd.DataFrame(rows)

    @cached_property
    def statistics(self) -> pd.DataFrame:
        """Every statistic at its last stage. Biases are in SDs of the exact distribution, or in log evidence."""
        names = "data kind quantity feature time particles runs exact scale bias mcse detectable fails"
        tables = [_reported(trial)[names.split()] for trial in self.trials]
        return pd.concat(tables, ignore_index=True) if tables else pd.DataFrame(columns=names.split())

    @property
    def stress_data(self) -> pd.DataFrame:
        """The data that were made, so that a failure on them can be repeated."""
        rows = [
            (trial.name, time, column, value)
            for trial in self.trials[1:]
            for counts in [trial.reference.model.observed.counts]
            for time, values in zip(counts.shown, counts.values, strict=True)
            for column, value in zip(counts.regions, values, strict=True)
        ]
        return pd.DataFrame(rows, columns=["data", "time", "column", "value"])

    @property
    def method(self) -> str:
        """Where the exact answer on the user's data came from."""
        yours = self.trials[0]
        layout, fixed = yours.layout, yours.reference.theta is not None
        filters = bool(layout.series or (fixed and layout.evidence))
        methods = [yours.reference.answer(yours.reference_size).method] if filters else []
        return _listed(methods + ["the exact engine"] * bool(layout.features or (layout.evidence and not fixed)))

    @property
    def _free(self) -> str:
        if (
            not self.trials
            or not self.trials[0].wrong.any()
            or (reference := self.trials[0].reference).theta is not None
        ):
            return ""
        return f"The exact answer averages over what was not fixed: {', '.join(reference.held.priors.labels)}."

    @cached_property
    def _doubts(self) -> list[str]:
        """Why this is no pass. Stress data that were merely too hard are no reason."""
        yours, doubts = self.trials[0], []
        table = yours.table[yours.needed]
        if len(unsound := table[~table["sound"]]):
            doubts.append(f"the reference failed its own checks. {_unsound(yours, unsound)}")
        elif (loose := table[~(table["detectable"] <= table["kind"].map(USEFUL))]).size:
            kinds, batch = _listed([TESTED[kind] for kind in loose["kind"].unique()]), yours.batches[-1]
            doubts.append(
                f"{batch.runs} runs of {batch.particles:,} particles scatter too much to judge its {kinds} on your "
                f"data. Use fewer rows or likelier parameters, raise --seconds, or try {_larger(yours)}."
            )
        for trial in self.trials:
            if trial.table["significant"].any():
                bias = _bias(trial, _worst(_reported(trial).query("significant")))
                doubts.append(f"on {trial.words}, {bias}, but that may fade with more particles. Try {_larger(trial)}.")
            elif trial.rate[0] - trial.rate[1] > SLOW:
                doubts.append(f"on {trial.words}, {_rate(trial)}. Raise --seconds, or try {_larger(trial)}.")
        return doubts

    def _caught(self) -> Iterator[str]:
        yours = self.trials[0]
        table = yours.table[yours.needed]
        sizes = table.groupby("kind", sort=False)["detectable"].max()
        if caught := [f"{error_text(size)} {UNITS[str(kind)]}" for kind, size in sizes.items() if np.isfinite(size)]:
            yield f"On your data, it would have been caught with a bias of {_listed(caught, last='or')}."
        if len(left := yours.table.drop(table.index)):
            time, why = (
                self.model.counts.shown[left["row"].min()],
                "the reference cannot follow free parameters further",
            )
            why = why if left["defined"].all() else "a filter may weigh the survey then or later"
            yield f"Its filtering means from time {time} on were not tested, since {why}."
        if hard := [trial.words for trial in self.trials[1:] if _verdict(trial) == INCONCLUSIVE and not trial.small]:
            yield f"Its runs or the reference were too noisy for a full test on {_listed(hard, '; ')}."


def _verdict(trial: Trial, kind: str | None = None) -> str:
    chosen = (trial.table["kind"] == kind).to_numpy() | (kind is None)
    if trial.wrong[chosen].any() or trial.stalled:
        return FAILS
    loose = trial.short_of(USEFUL) & (not trial.brief)
    return INCONCLUSIVE if (loose | trial.table["significant"])[chosen].any() else PASSES


def _reported(trial: Trial) -> pd.DataFrame:
    table, batch, times = trial.table, trial.batches[-1], trial.reference.model.counts.shown
    return table.assign(
        data=trial.name,
        particles=batch.particles,
        runs=batch.runs,
        time=pd.Series([times[row] if row >= 0 else None for row in table["row"]], dtype=object),
        exact=table["value"],
        fails=trial.wrong,
    )


def _worst(table: pd.DataFrame) -> pd.Series:
    """Among those that fail, or else those that were tested. A shift is named before the changes that come with it."""
    for kept in (table["fails"], np.isfinite(table["allowance"]), table["fails"] & (table["feature"] == "mean")):
        table = table[kept[table.index]] if kept[table.index].any() else table
    return table.iloc[int(np.argmax((table["bias"].abs() / (table["mcse"] + 1e-9)).fillna(0)))]


def _failures(trial: Trial, yours: Trial) -> Iterator[str]:
    wrong, parts = _reported(trial).query("fails"), []
    for kind, table in wrong.groupby("kind", sort=False):
        parts.append(_bias(trial, _worst(table)))
        row = first_bad_mean(trial) if kind == FILTERING and trial is not yours else None
        if row is not None and row != _worst(table)["row"]:
            parts[-1] += f", having first gone wrong at time {trial.reference.model.counts.shown[row]}"
    if parts:
        yield f"On {trial.words}, {'; and '.join(parts)}."
    elif trial.stalled:
        yield f"On {trial.words}, {_rate(trial)}. Check that it uses task.particles, and that each has its own noise."


def _bias(trial: Trial, row: pd.Series) -> str:
    size = plus_minus(abs(row["bias"]), row["mcse"] if row["mcse"] > 1e-9 else None)
    way = DIRECTIONS.get(row["feature"], ("off", "off"))[int(row["bias"] > 0)]
    if row["kind"] == EVIDENCE:
        size = "infinitely" if row["bias"] < -1e8 else size
        return f"its log evidence is {size} {way} with {trial.batches[-1].particles:,} particles"
    if row["kind"] == FILTERING:
        return f"its mean of {row['quantity']} at time {row['time']} is {size} SD {way}"
    if row["feature"] == "mean":
        return f"its posterior mean of {row['quantity']} is {size} SD {way}"
    if row["feature"] == PAIRED:
        return f"its rank correlation of {row['quantity']} is {size} {DIRECTIONS['mean'][int(row['bias'] > 0)]}"
    shape = way if row["feature"] in DIRECTIONS else f"wrong in its {row['feature']}"
    return f"its posterior of {row['quantity']} is {shape} (by {size}, in SDs of that statistic)"


def _larger(trial: Trial) -> str:
    """Enough to quarter a bias of order 1/N, and to halve the scatter."""
    return f"--particles {4 * trial.batches[-1].particles}"


def _rate(trial: Trial) -> str:
    return f"its error goes as the particles to the power {plus_minus(*trial.rate)}, where −0.5 is right"


def _unsound(trial: Trial, unsound: pd.DataFrame) -> str:
    reference = trial.reference
    if (unsound["kind"] == DRAWS).any() or (reference.theta is None and (unsound["kind"] == EVIDENCE).any()):
        return f"The exact engine did not converge. {' '.join(reference.fit.problems)}"
    answer = reference.answer(trial.reference_size)
    time = reference.model.counts.shown[answer.reach]
    return f"At time {time}, {answer.method} cannot follow the data. Use the rows before it, or other parameters."


def _listed(items: list[str], comma: str = ", ", last: str = "and") -> str:
    joint = f"{comma}{last} " if comma != ", " and len(items) > 2 else f" {last} "
    return joint.join(filter(None, [comma.join(items[:-1]), *items[-1:]]))
