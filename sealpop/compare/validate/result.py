"""A validation's verdict, in a word, in sentences and in tables."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from sealpop.compare.validate.reference import DRAWS, EVIDENCE, FILTERING, PAIRED
from sealpop.compare.validate.sequential import SLOW, USEFUL, Trial, first_bad_mean
from sealpop.compare.validate.stress import PLANS
from sealpop.models import Model
from sealpop.results.tables import Shown
from sealpop.results.wording import NOTHING, capitalised, error_text, listed, plus_minus, rounded

PASSES, FAILS, INCONCLUSIVE = "passes", "fails", "inconclusive"
YOURS = "data"
TESTED = {EVIDENCE: "evidence", FILTERING: "filtering means", "filtering_sd": "filtering SDs"}
TESTED |= {"smoothing": "smoothed means", "smoothing_sd": "smoothed SDs", DRAWS: "draws"}
UNITS = {kind: f"SD in any {words[:-1]}" for kind, words in TESTED.items()}
UNITS |= {EVIDENCE: "in the log evidence", DRAWS: "SD in the posterior"}
DIRECTIONS = {"mean": ("too low", "too high"), "spread": ("too narrow", "too wide"), "SD": ("too small", "too large")}


@dataclass(frozen=True, eq=False)
class Fault:
    """A run that went wrong. If that was on other than the user's data, it has their trial and its particles."""

    message: str
    data: Trial | None = None
    particles: int = 0

    def __str__(self) -> str:
        if self.data is None:
            return self.message
        values, name = self.data.reference.model.observed.counts.values, self.data.name
        shown = ", ".join(f"{value:.6g}" for value in values[:, 0])
        shown += " in the first column" if values.shape[1] > 1 else ""
        skipped = "tiny" if self.data.small else name if name in PLANS else "gaps"
        return (
            f"On {self.data.words} ({shown}), with {self.particles:,} particles: {self.message} "
            f"To leave those data out, give --skip {skipped}."
        )


@dataclass(frozen=True, eq=False, repr=False)
class Validation(Shown):
    """What `validate` returns. The first of its `trials` is on the user's data, if that one was made.

    `verdict` is "passes", "fails" or "inconclusive". `first_bad_time` is the first time in the user's data at which
    a failure shows, or None. `findings` say the same in sentences, and `statistics` has every bias with its error.
    `test` is the smallest failing case, as code for pytest.
    """

    algorithm: str
    model: Model
    parameters: dict[str, float]
    trials: list[Trial]
    faults: list[Fault]
    first_bad_row: int | None
    cause: str
    notes: list[str]
    settings: dict[str, Any]

    @cached_property
    def verdict(self) -> str:
        if self.faults or any(trial.failed for trial in self.trials):
            return FAILS
        return INCONCLUSIVE if self._doubts else PASSES

    @property
    def first_bad_time(self) -> Any:
        return None if self.first_bad_row is None else self.model.counts.shown[self.first_bad_row]

    @property
    def yours(self) -> Trial | None:
        return next((trial for trial in self.trials if trial.name == YOURS), None)

    def __bool__(self) -> bool:
        return self.verdict == PASSES

    def __repr__(self) -> str:
        return "\n".join(filter(None, [super().__repr__(), self.test]))

    def assert_passes(self) -> None:
        """For a test suite: raises an `AssertionError` with the findings, unless the algorithm passes."""
        __tracebackhide__ = True
        if self.verdict != PASSES:
            raise AssertionError("\n".join([*self.findings, *self.notes]))

    @cached_property
    def findings(self) -> list[str]:
        if self.verdict == FAILS:
            return list(filter(None, self._failing()))
        if self.verdict == INCONCLUSIVE:
            first, *rest = self._doubts
            return [f"The test of {self.algorithm} is inconclusive: {first}", *map(capitalised, rest), *self._caught()]
        tested = listed([TESTED[kind] for kind in self.trials[0].table["kind"].unique()])
        where = "on your data"
        if others := len({trial.reference for trial in self.trials if not _is_yours(trial)}):
            where += f" and on {others} data {'sets' if others > 1 else 'set'} made to reach the usual bugs"
        return [f"{self.algorithm} passes: no bias was found in its {tested}, {where}.", *self._caught()]

    def _failing(self) -> Iterator[str]:
        """The user's own data come first, and extreme data last."""
        failed = [trial for trial in self.trials if trial.failed]
        failures: list[tuple[Trial | None, str]] = [(fault.data, str(fault)) for fault in self.faults]
        failures += [(trial, _failure(trial)) for trial in failed]
        failures.sort(
            key=lambda one: (0, 0) if one[0] is None else (one[0].brief + 2 - _is_yours(one[0]), one[0].small)
        )
        worst = failures[0][0]
        if worst is None or _is_yours(worst) or self.first_bad_time is not None:
            how = "" if self.first_bad_time is None else f", first at time {self.first_bad_time}"
        else:
            how = (
                ", but only on extreme data, so it is fragile"
                if worst.brief
                else ", on data made to reach the usual bugs"
            )
        yield f"{self.algorithm} fails{how}. {failures[0][1]}"
        if (yours := self.yours) and not yours.failed and worst is not None:
            row = _worst(_reported(yours))
            if _verdict(yours) == PASSES:
                caught = _detectable(yours.table[yours.needed])
                yield f"With {_size(yours)} on all your data, it passed a test that would catch a bias of {caught}."
            else:
                yield f"On your own data {_bias(yours, row)}, but its runs scatter too much to be sure of that."
        yield self.cause
        yield self._smallest
        yield from (sentence for _, sentence in failures[1:])
        passed = [one.words for one in self.trials[1:] if not (one.brief or one.small) and _verdict(one) == PASSES]
        if passed and worst is not None:
            yield f"Nothing failed on {listed(passed, '; ')}."
        if failed and failed[0].wrong.any() and (reference := failed[0].reference).theta is None:
            yield f"The exact answer averages over what was not fixed: {', '.join(reference.held.priors.labels)}."

    @cached_property
    def _case(self) -> tuple[Trial, pd.Series, int] | None:
        """The failure that needs the fewest rows: its trial, its statistic and those rows."""
        cases = []
        for trial in self.trials:
            if len(wrong := _reported(trial).query("fails")):
                rows = np.where(wrong["kind"].str.startswith(FILTERING), wrong["row"] + 1, trial.reference.rows)
                cases.append((trial, _worst(wrong[rows == rows.min()]), int(rows.min())))
        return min(cases, key=lambda case: (case[0].brief, case[2], case[0].batches[-1].particles), default=None)

    @property
    def _smallest(self) -> str:
        if self._case is None:
            return ""
        trial, row, rows = self._case
        batch, exact, unit = trial.batches[-1], row["exact"], row["scale"]
        if row["kind"] == DRAWS and row["feature"] == "mean" and (features := trial.layout.features):
            place = features.subjects.index(row["quantity"])
            exact, unit = features.centres[place] + exact * features.sds[place], features.sds[place]
        error = row["mcse"] * unit if row["mcse"] > 1e-9 else None
        got = plus_minus(exact + row["bias"] * unit, error) if row["bias"] > -1e8 else "a vastly lower one"
        shown = rounded(exact, error or unit * min(abs(row["bias"]), 1))
        return (
            f"The smallest failing case has {rows} {'rows' if rows > 1 else 'row'} and {_size(trial)}. The exact "
            f"{_statistic(row)} is {shown}, and its {batch.runs:,} runs "
            f"gave {got}. The first of them had task.seed = {batch.arrays['seeds'][0]}."
        )

    @property
    def test(self) -> str:
        """Empty unless there is a failing case."""
        if self._case is not None:
            trial, _, rows = self._case
        elif data := [fault.data for fault in self.faults if fault.data]:
            trial, rows = data[0], data[0].reference.rows
        else:
            return ""
        # Whatever else it returns is tested too, and needs a row of data.
        model = trial.reference.model
        rows = max(rows, int(model.observed.informed.argmax()) + 1)
        small = (
            "model" if rows == len(self.model.counts.years) else f"model.with_tables(lambda table: table.head({rows}))"
        )
        if not _is_yours(trial) or trial.sudden or (model.surveys and small != "model"):
            values = repr(model.observed.counts.values[:rows].tolist()).replace("nan", "np.nan")
            small += f".with_values(np.array({values}))"
        options = {"parameters": {name: float(value) for name, value in self.parameters.items()}} | self.settings
        options["skip"] = [*PLANS] if trial.small else [*PLANS, "tiny"]
        name = re.sub(r"\W", "_", self.algorithm)
        return "\n".join(
            [
                f"def test_{name}():",
                "    # Needs numpy as np, sealpop, and the model that was validated.",
                f"    small = {small}",
                f"    options = { ({key: value for key, value in options.items() if value is not None})!r}",
                f"    result = sealpop.validate({name}, small, **options)",
                '    assert result.verdict != "fails", result.findings[0]',
            ]
        )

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
                # An exact method is off only by rounding, whose digits would look like a finding.
                shown = {**worst[names], "bias": round(worst["bias"], 10) + 0.0, "mcse": round(worst["mcse"], 10)}
                rows.append({**shown, "time": time, "detectable": caught, "verdict": _verdict(trial, str(kind))})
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
            for trial in [*self.trials, *(fault.data for fault in self.faults if fault.data)]
            for counts in ([trial.reference.model.observed.counts] if trial.name != YOURS else [])
            for time, values in zip(counts.shown, counts.values, strict=True)
            for column, value in zip(counts.regions, values, strict=True)
        ]
        return pd.DataFrame(rows, columns=["data", "time", "column", "value"])

    @property
    def method(self) -> str:
        """Where the exact answer on the first data set came from."""
        trial = self.trials[0]
        reference, table = trial.reference, trial.table
        by_filters = table["by_filters"] | ((table["kind"] != DRAWS) & (reference.kalman is not None))
        methods = [reference.answer(trial.reference_size).method] if by_filters.any() else []
        if not by_filters.all():
            methods.append("the exact engine" if reference.fit.engine == "exact" else reference.fit.engine)
        return listed(methods)

    @cached_property
    def _doubts(self) -> list[str]:
        """Why this is no pass. Stress data that were merely too hard are no reason.

        Tiny runs are the sharper test of a chain or kernel, so it can pass on them alone.
        """
        doubts, yours = [], self.yours
        if not any(trial.small and trial.layout.features and _verdict(trial) == PASSES for trial in self.trials):
            doubts += _too_loose(yours) if yours else ["there was no time to test it on your data. Raise --seconds."]
        for trial in self.trials:
            if trial.table["significant"].any():
                bias = _bias(trial, _worst(_reported(trial).query("significant")))
                doubts.append(f"on {trial.words}, {bias}, but that may fade with more {trial.grows}. {_advice(trial)}")
            elif trial.rate[0] - 2 * trial.rate[1] > SLOW:
                doubts.append(f"on {trial.words}, {_rate(trial)}. {_advice(trial)}")
        starts = [(batch.values, batch.arrays.get("starts")) for trial in self.trials for batch in trial.batches]
        if starts and all(start is not None and np.allclose(end, start) for end, start in starts):
            doubts.append("it never moved from task.start, which leaves any distribution as it was.")
        return doubts

    def _caught(self) -> Iterator[str]:
        if (yours := self.yours) is not None:
            table = yours.table[yours.needed]
            if caught := _detectable(table):
                yield f"On your data, these tests would have caught a bias of {caught}."
            if len(left := yours.table.drop(table.index)):
                why = "the reference cannot follow free parameters further"
                why = why if left["defined"].all() else "a filter may weigh the survey then or later"
                time = self.model.counts.shown[left["row"].min()]
                yield f"Its filtering means from time {time} on were not tested, since {why}."
        sharp = [trial for trial in self.trials if trial.small and _detectable(trial.table)]
        if best := min(sharp, key=lambda trial: trial.batches[-1].particles, default=None):
            yield (
                f"With only {best.batches[-1].particles} particles, on {best.words}, it would have been caught with a "
                f"bias of {_detectable(best.table)}."
            )
        hard = [trial for trial in self.trials if _verdict(trial) == INCONCLUSIVE]
        if hard := [trial for trial in hard if trial is not yours or self.verdict == PASSES]:
            where = [f"{trial.words}, with {_size(trial)}" for trial in hard]
            yield f"Its runs or the reference were too noisy for a full test on {listed(where, '; ')}."


def _is_yours(trial: Trial) -> bool:
    return trial.name.startswith((YOURS, "first-rows"))


def _too_loose(yours: Trial) -> list[str]:
    table = yours.table[yours.needed]
    if len(unsound := table[~table["sound"]]):
        return [f"the reference failed its own checks. {_unsound(yours, unsound)}"]
    if len(loose := table[~(table["detectable"] <= table["kind"].map(USEFUL))]):
        kinds = listed([TESTED[kind] for kind in loose["kind"].unique()])
        return [
            f"{yours.batches[-1].runs} runs of {_size(yours)} scatter too much to judge its {kinds} on your data, "
            f"where {_bias(yours, _worst(_reported(yours).loc[loose.index]))}. Use fewer rows or likelier parameters. "
            + _advice(yours)
        ]
    if len(yours.batches) < 2 and yours.grows != "runs" and table["doubted"].any():
        return [f"on your data {_bias(yours, _worst(_reported(yours)))}, and time ran out. {_advice(yours)}"]
    return []


def _detectable(table: pd.DataFrame) -> str:
    sizes = table.groupby("kind", sort=False)["detectable"].max()
    return listed([f"{error_text(x)} {UNITS[str(kind)]}" for kind, x in sizes.items() if np.isfinite(x)], last="or")


def _verdict(trial: Trial, kind: str | None = None) -> str:
    chosen = (trial.table["kind"] == kind).to_numpy() | (kind is None)
    if trial.wrong[chosen].any() or trial.stalled:
        return FAILS
    loose = trial.short_of(USEFUL) & (not trial.brief)
    # A test stops at its first failure, which leaves any other doubt unsettled.
    unsettled = trial.table["significant"] | (trial.table["doubted"] & trial.failed)
    return INCONCLUSIVE if (loose | unsettled)[chosen].any() else PASSES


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
    shapes = (table["fails"] & (table["feature"] == feature) for feature in ("mean", "spread"))
    for kept in [table["fails"], np.isfinite(table["allowance"]), *shapes]:
        table = table[kept[table.index]] if kept[table.index].any() else table
    return table.iloc[int(np.argmax((table["bias"].abs() / (table["mcse"] + 1e-9)).fillna(0)))]


def _failure(trial: Trial) -> str:
    wrong, parts = _reported(trial).query("fails"), []
    for kind, table in wrong.groupby("kind", sort=False):
        parts.append(_bias(trial, _worst(table)))
        row = first_bad_mean(trial) if kind == FILTERING and trial.name != YOURS else None
        if row is not None and row != _worst(table)["row"]:
            parts[-1] += f", having first gone wrong at time {trial.reference.model.counts.shown[row]}"
    if not parts:
        return f"On {trial.words}, {_rate(trial)}. Check that it uses task.particles, and that each has its own noise."
    if trial.recedes.any():
        parts[0] += ", and falls as they are added"
    size = f" with {_size(trial)}," if trial.grows != "particles" and not trial.layout.evidence else ""
    return f"On {trial.words},{size} {'; and '.join(parts)}."


def _size(trial: Trial) -> str:
    batch = trial.batches[-1]
    return f"{batch.particles:,} particles" + (f" for {batch.draws:,.0f} iterations" if trial.layout.chain else "")


def _statistic(row: pd.Series) -> str:
    if row["kind"] == EVIDENCE:
        return "log evidence"
    if row["kind"] != DRAWS:
        smoothed = "" if row["kind"].startswith(FILTERING) else "smoothed "
        return f"{smoothed}{row['feature']} of {row['quantity']} at time {row['time']}"
    if row["feature"] == PAIRED:
        return f"rank correlation of {row['quantity']}"
    if row["feature"] == "mean":
        return f"posterior mean of {row['quantity']}"
    return f"score for the {row['feature']} of {row['quantity']}"


def _bias(trial: Trial, row: pd.Series) -> str:
    size = plus_minus(abs(row["bias"]), row["mcse"] if row["mcse"] > 1e-9 else None)
    way = DIRECTIONS.get(row["feature"], DIRECTIONS["mean"])[int(row["bias"] > 0)]
    if row["kind"] == EVIDENCE:
        size = "vastly" if row["bias"] < -1e8 else size
        return f"its log evidence is {size} {way} with {trial.batches[-1].particles:,} particles"
    if row["feature"] in ("spread", "skew", "tails"):
        shape = way if row["feature"] in DIRECTIONS else f"wrong in its {row['feature']}"
        return f"its posterior of {row['quantity']} is {shape} (by {size} SDs of that statistic)"
    return f"its {_statistic(row)} is {size} {'' if row['feature'] == PAIRED else 'SD '}{way}"


def _advice(trial: Trial) -> str:
    """Four times the particles would quarter a bias of order 1/N, and halve the scatter."""
    more = f", or try --particles {4 * trial.batches[-1].particles}" if trial.grows == "particles" else ""
    return f"Raise --seconds{more}."


def _rate(trial: Trial) -> str:
    return f"its error goes as the particles to the power {plus_minus(*trial.rate)}, where −0.5 is right"


def _unsound(trial: Trial, unsound: pd.DataFrame) -> str:
    if not unsound["by_filters"].all():
        return "The exact engine did not converge, even with more effort. Use fewer rows, or fix more parameters."
    answer = trial.reference.answer(trial.reference_size)
    time = trial.reference.model.counts.shown[answer.reach]
    return f"At time {time}, {answer.method} cannot follow the data. Use the rows before it, or other parameters."
