"""Whether each engine's posterior agrees with a reference, as tables and in words. `verdicts` has the rules."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from sealpop.compare.bias import BiasStudy
from sealpop.compare.split import largest_shift, largest_stretch, split_findings, split_table
from sealpop.compare.supplied import Check
from sealpop.compare.verdicts import Margin, has_errors, judge, worst
from sealpop.data.counts import counted
from sealpop.engines import engine_name
from sealpop.errors import InputError
from sealpop.models import Model
from sealpop.results import Fit
from sealpop.results.discrepancy import shared_labels
from sealpop.results.outside import coverage, relabelled
from sealpop.results.tables import Shown, trusted
from sealpop.results.wording import capitalised, distance, named, plus_minus
from sealpop.smc.budget.result import Budget

SHOWN = ["engine", "quantity", "difference_sd", "mcse", "sd_ratio", "verdict", "as_run"]


class _OnDemand:
    """A field that may be given a function, which is called when the field is first read."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __set__(self, instance: Any, value: BiasStudy | Callable[[], BiasStudy] | None) -> None:
        vars(instance)[self.name] = value

    def __get__(self, instance: Any, owner: type | None = None) -> BiasStudy | None:
        if instance is None:
            return None  # The field's default.
        if callable(value := vars(instance)[self.name]):
            vars(instance)[self.name] = value()
        return vars(instance)[self.name]


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Shown):
    """Other fits beside a reference fit. `notes` say what was meant to be run, and could not be.

    `bias` is a short bias study of one region. Unless `bias_panel` asked for it, it is run when it is first read.
    `budget` is the particles that the filter needs, if it is among the fits. `checks` judge any filtering draws and
    evidences that were supplied. `control` compares the same filter on one region.
    """

    reference: Fit
    others: tuple[Fit, ...]
    margin: Margin = field(default_factory=Margin)
    bias: _OnDemand = _OnDemand()
    notes: tuple[str, ...] = ()
    budget: Budget | None = None
    checks: tuple[Check, ...] = ()
    control: "Comparison | None" = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "others", tuple(relabelled(fit, self.reference) for fit in self.others))
        for fit in self.others:
            if not shared_labels(fit.posterior, self.reference.posterior):
                raise InputError(
                    f"{fit.engine} has none of the quantities that {self.reference.engine} estimates. To test a "
                    "filter with every parameter fixed, use `validate`."
                )

    @property
    def model(self) -> Model | None:
        return self.reference.model

    @property
    def fits(self) -> dict[str, Fit]:
        return {fit.engine: fit for fit in (self.reference, *self.others)}

    @property
    def names(self) -> list[str]:
        """Of all that were judged."""
        return list(dict.fromkeys([*self._judged, *(check.engine for check in self.checks)]))

    @property
    def has_bias_panel(self) -> bool:
        """Whether `bias` has been run."""
        return isinstance(vars(self)["bias"], BiasStudy)

    @cached_property
    def _judged(self) -> dict[str, tuple[pd.DataFrame, pd.DataFrame]]:
        return {fit.engine: judge(fit, self.reference, self.margin) for fit in self.others}

    @cached_property
    def table(self) -> pd.DataFrame:
        """The table in agreement.csv."""
        tables = [*(rows for rows, _ in self._judged.values()), *(check.table for check in self.checks)]
        table = pd.concat(tables, ignore_index=True)
        return table.reindex(columns=[*table, *(name for name in ("sd_ratio", "sd_ratio_mcse") if name not in table)])

    @property
    def headline(self) -> pd.DataFrame:
        table, summing_up = self.table, [(check.engine, check.shown) for check in self.checks]
        chosen = pd.MultiIndex.from_frame(table[["engine", "quantity"]]).isin(summing_up) if summing_up else False
        return table[table["quantity"].isin(self.reference.headline) | chosen]

    @property
    def shown(self) -> pd.DataFrame:
        """The headline rows as they are printed, with no error that does not hold."""
        return trusted(self.headline, self.headline["errors_hold"])

    @cached_property
    def split(self) -> pd.DataFrame:
        """The table in split.csv: the filter's error in its two parts. It is empty unless the limit was run."""
        fits = self.fits
        return split_table(self.reference, fits["limit"], fits.get("liu-west")) if "limit" in fits else pd.DataFrame()

    @property
    def findings(self) -> list[str]:
        """The split in words."""
        if self.split.empty:
            return []
        fits = self.fits
        limit, finite = fits["limit"], fits.get("liu-west")
        if limit is self.reference:
            return split_findings(self.split, limit, limit, finite, "inconclusive", self.margin.mean)
        verdict = self._overall("limit", "mean_and_sd")
        smoothing, *rest = split_findings(self.split, self.reference, limit, finite, verdict, self.margin.mean)
        more = self._certain("limit") if verdict != "differs" else []
        return [" ".join([smoothing, *more]), *rest]

    @property
    def needs(self) -> list[str]:
        """What the filter needs, how far it falls short as run, and what that does to its evidence."""
        if self.budget is None:
            return []
        said = [self.budget.need, self.budget.as_set]
        finite, truth = self.fits["liu-west"], self.reference
        if finite.log_evidence is not None and truth.log_evidence is not None:
            ours, true = (_evidence(fit) for fit in (finite, truth))
            said.append(f"Its log evidence is {ours}, where {engine_name(truth.engine)} gives {true}.")
        return [*said, *self.budget.problems]

    def verdict(self, engine: str) -> str:
        """`differs` if any quantity does, `agrees` only if all do."""
        return self._overall(engine, "verdict")

    def as_run(self, engine: str) -> str:
        """The same for these very draws, whatever more runs would give."""
        return self._overall(engine, "as_run")

    def _overall(self, engine: str, column: str) -> str:
        verdicts = set(self.table[column][self.table["engine"] == engine])
        if not verdicts:
            raise InputError(f"{engine!r} was not judged here, but {', '.join(self.names)}.")
        return worst(verdicts)

    def sentence(self, engine: str) -> str:
        """The verdict in words, what it leaves out, and what would settle it if it is open."""
        self.verdict(engine)  # Refuses a name that was not judged.
        said = [self._on_posterior(engine)] if engine in self._judged else []
        return " ".join([*said, *(check.sentence for check in self.checks if check.engine == engine)])

    def _on_posterior(self, engine: str) -> str:
        rows, fit = self._judged[engine][0], self.fits[engine]
        verdict, left_out = worst(rows["verdict"]), coverage(fit, self.reference)
        name, against = engine_name(engine), engine_name(self.reference.engine)
        name, checked = capitalised(name) if fit.model else name, (" checked" if left_out else "")
        judged, wrong = rows[rows["verdict"] == verdict], rows[rows["as_run"] == "differs"]
        total = counted(len(rows), "quantity", "quantities") + checked
        if verdict == "agrees":
            said = [
                f"{name} agrees with {against} on {'the' if left_out else 'all'} {total}: {self.margin}, and no "
                "material difference in shape, tails or correlations."
            ]
        elif verdict == "differs":
            said = [f"{name} differs from {against} on {len(judged)} of {total}, {self._worst(engine, judged, True)}."]
        elif len(wrong):
            said = [
                f"As run, the draws of {engine_name(engine)} are wrong on {len(wrong)} of {total}, "
                f"{self._worst(engine, wrong, False)}. These runs cannot tell whether the method is biased or only "
                "short of effort.",
                self._advice(fit, judged),
            ]
        else:
            close = ", though these very draws are within the margin" if worst(rows["as_run"]) == "agrees" else ""
            said = [f"{name} against {against} is inconclusive on {len(judged)} of {total}{close}."]
            said.append(self._advice(fit, judged))
        if verdict != "differs":
            said[1:1] = self._certain(engine)
        if fit.model is None and self._looks_filtered(rows):
            said.append("Only earlier states have wrong means, so if these are filtering draws, give --filtering.")
        return " ".join(filter(None, [*said, *(fit.problems if fit.model is None else ()), left_out]))

    def _looks_filtered(self, rows: pd.DataFrame) -> bool:
        """Filtering and smoothing distributions are the same at the last time."""
        exact = self.reference.posterior
        wrong = rows["quantity"][(rows["difference_sd"].abs() > self.margin.mean) & (rows["as_run"] == "differs")]
        return len(wrong) > 0 and all(x in exact.cells and exact.cells[x][1] != exact.years[-1] for x in wrong)

    def _worst(self, engine: str, rows: pd.DataFrame, with_error: bool) -> str:
        """The worst mean or SD, unless those are inside the margin and the fault lies elsewhere."""
        stretch = np.abs(np.log(rows["sd_ratio"]))
        outside = (rows["difference_sd"].abs() > self.margin.mean) | (stretch > np.log(self.margin.sd_factor))
        if not outside.any():
            return f"most in {self._flaw(engine)}"
        row = rows.iloc[np.argmax(rows["difference_sd"].abs() + stretch)]
        amount = distance(row["difference_sd"], row["mcse"] if with_error and row["errors_hold"] else None)
        return (
            f"most on {named(row['quantity'], self.model)}: its mean is {amount} SD too "
            f"{'high' if row['difference_sd'] > 0 else 'low'}, and its SD is {row['sd_ratio']:.2f} times the "
            "reference's"
        )

    def _flaw(self, engine: str) -> str:
        """The worst fault in a shape, tail or correlation."""
        flaw = self._judged[engine][1].iloc[0]
        name, values = named(flaw["quantity"], self.model), flaw[["value", "true_value"]].to_numpy(float)
        if flaw["aspect"] == "correlation":
            other = named(flaw["at"], self.model)
            return f"the correlation of {name} with {other}, which is {values[0]:z.2f} and should be {values[1]:z.2f}"
        side, (share, true_share) = ("below", values) if flaw["at"] < 0.5 else ("above", 1 - values)
        return (
            f"the {flaw['aspect']} of {name}: with its mean and SD put right, {share:.1%} of it lies {side} a point "
            f"that should have {true_share:.1%} {side} it"
        )

    def _certain(self, engine: str) -> list[str]:
        """Differences that are beyond doubt, whether or not they are beyond the margin."""
        rows, flaws = self._judged[engine]
        rows = rows.rename(columns={"difference_sd": "bias_sd"})
        shifted, stretched = rows[rows["mean_biased"]], rows[rows["sd_biased"]]
        biases = [largest_shift(shifted, self.model)] if len(shifted) else []
        biases += [largest_stretch(stretched, self.model)] if len(stretched) else []
        inside = (pd.concat([shifted, stretched])["mean_and_sd"] == "agrees").all()
        size = "though it is inside the margin" if inside else "and it may be beyond the margin"
        said = [f"A bias is certain, {size}: {', and '.join(biases)}."] if biases else []
        if len(flaws) and has_errors(self.fits[engine]):
            said.append(f"There is a clear difference in {self._flaw(engine)}.")
        return said

    def _advice(self, fit: Fit, rows: pd.DataFrame) -> str:
        if not self.reference.converged:
            return "The reference failed its own diagnostics, so nothing can be judged against it."
        if rows["mcse"].isna().all():
            return "Its Monte Carlo error is unknown: it needs several independent runs."
        if not fit.errors_hold:
            return "It failed its checks, so its Monte Carlo errors cannot say what would settle it."
        if (rows["mean_and_sd"] == "agrees").all():
            return "More runs would show whether that is beyond the margin."
        if np.isnan(more := rows["more_runs"].max()):
            return f"Its {fit.posterior.runs} runs are too few to say how many more runs would settle it."
        advice = f"About {float(f'{more:.2g}'):,.0f} more runs like its {fit.posterior.runs} would settle it"
        if "ess" in fit.settings:
            ess = fit.settings["ess"] * (1 + more / fit.posterior.runs)
            advice += f" (--ess {float(f'{ess:.2g}'):.0f})"
        if (factor := rows["reference_effort"].max()) > 1:
            advice += f", with {np.ceil(factor):.0f} times the reference's ESS"
        return advice + "."

    def _shown(self) -> tuple[list[str], pd.DataFrame]:
        verdicts = map(self.sentence, self.names)
        return [*self.needs, *self.findings, *verdicts], self.shown[SHOWN]


def _evidence(fit: Fit) -> str:
    assert fit.log_evidence is not None
    return plus_minus(fit.log_evidence, fit.log_evidence_mcse) if fit.errors_hold else f"{fit.log_evidence:,.1f}"
