"""Whether an engine's posterior agrees with a reference, quantity by quantity.

The test is one of equivalence. `agrees` needs the differences in mean and in SD to be shown to lie
inside the margin, and `differs` needs one of them to be shown to lie outside it. Otherwise it is
`inconclusive`, however close the estimates happen to be. It is made twice:

- `verdict` is about the method: what more runs would give. Both fits' errors count.
- `as_run` is about these very draws. Only the reference's error counts.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from sealpop.arguments import check_fields
from sealpop.compare.gaps import gaps, shared_labels
from sealpop.compare.split import split_findings, split_table
from sealpop.compare.study import BiasStudy
from sealpop.engines import engine_name
from sealpop.errors import InputError
from sealpop.external.draws import coverage, relabelled
from sealpop.models import Model
from sealpop.results import Fit
from sealpop.results.density import overlap
from sealpop.results.posterior import weighted_quantiles
from sealpop.results.shown import Shown
from sealpop.results.wording import capitalised, named, plus_minus, rounded

AGREE_CONFIDENCE = 0.95
# Stricter, because one `differs` among hundreds of quantities decides the overall verdict.
DIFFER_CONFIDENCE = 0.999
# An error taken from fewer runs than this is too rough to say how many more are needed.
FEWEST_TO_EXTRAPOLATE = 5
LEVELS = (np.arange(1000) + 0.5) / 1000
SHOWN = ["engine", "quantity", "difference_sd", "mcse", "sd_ratio", "verdict", "as_run"]


@dataclass(frozen=True)
class Margin:
    """Means agree within `mean` reference SDs, and SDs within a factor of `sd_factor`."""

    mean: float = 0.2
    sd_factor: float = 1.2

    def __post_init__(self) -> None:
        check_fields(self)
        if not 0 < self.mean < np.inf:
            raise InputError(f"The margin must be above zero, not {self.mean}.")
        if not 1 < self.sd_factor < np.inf:
            raise InputError(f"The margin's sd_factor must be above 1, not {self.sd_factor}.")

    def __str__(self) -> str:
        return f"means within {self.mean:g} SD and SDs within a factor of {self.sd_factor:g}"


def _judged(tests: list[tuple[float, float, float]], freedom: float) -> str:
    """Each test is a difference, its error and its margin."""
    inside, outside = stdtrit(freedom, [AGREE_CONFIDENCE, DIFFER_CONFIDENCE])
    if any(abs(size) - outside * error > limit for size, error, limit in tests):
        return "differs"
    return "agrees" if all(abs(size) + inside * error < limit for size, error, limit in tests) else "inconclusive"


def _can_extrapolate(fit: Fit) -> bool:
    return fit.errors_hold and fit.posterior.degrees_of_freedom >= FEWEST_TO_EXTRAPOLATE - 1


def _row(label: str, fit: Fit, reference: Fit, margin: Margin) -> dict[str, Any]:
    mean, spread = gaps(label, fit.posterior, reference.posterior)
    tests = ((mean, margin.mean), (spread, float(np.log(margin.sd_factor))))
    verdict, as_run, freedom = "inconclusive", "inconclusive", reference.posterior.degrees_of_freedom
    if reference.converged:
        as_run = _judged([(gap.size, gap.reference_error, limit) for gap, limit in tests], freedom)
    if reference.converged and fit.errors_hold:
        freedom = min(freedom, fit.posterior.degrees_of_freedom)
        verdict = _judged([(gap.size, gap.error, limit) for gap, limit in tests], freedom)
    effort = reference_effort = np.nan
    if verdict == "inconclusive" and _can_extrapolate(fit):
        effort, reference_effort = np.max([gap.shortfalls(limit) for gap, limit in tests], axis=0)
    own, other = ((side.posterior[label], side.posterior.weights.normalised) for side in (fit, reference))
    distance = np.abs(weighted_quantiles(*own, LEVELS) - weighted_quantiles(*other, LEVELS)).mean()
    return {
        "quantity": label,
        "engine": fit.engine,
        "reference": reference.engine,
        "difference_sd": mean.size,
        "mcse": mean.error,
        "sd_ratio": np.exp(spread.size),
        "overlap": overlap(own, other),
        "verdict": verdict,
        "sd_ratio_mcse": np.exp(spread.size) * spread.error,
        "wasserstein_sd": distance / reference.posterior.sd(other[0]),
        "more_runs": np.ceil(fit.posterior.runs * (np.maximum(effort, 2) - 1)),
        "reference_effort": reference_effort,
        "as_run": as_run,
    }


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Shown):
    """Other fits beside a reference fit. `notes` say what was meant to be run, and could not be."""

    reference: Fit
    others: tuple[Fit, ...]
    margin: Margin = field(default_factory=Margin)
    bias: BiasStudy | None = None
    notes: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "others", tuple(relabelled(fit, self.reference) for fit in self.others))
        for fit in self.others:
            if not shared_labels(fit.posterior, self.reference.posterior):
                raise InputError(f"{fit.engine} has none of the quantities that {self.reference.engine} estimates.")

    @property
    def model(self) -> Model | None:
        return self.reference.model

    @property
    def fits(self) -> dict[str, Fit]:
        return {fit.engine: fit for fit in (self.reference, *self.others)}

    @cached_property
    def table(self) -> pd.DataFrame:
        """The table in agreement.csv."""
        rows = [
            _row(label, fit, self.reference, self.margin)
            for fit in self.others
            for label in shared_labels(fit.posterior, self.reference.posterior)
        ]
        return pd.DataFrame(rows)

    @property
    def headline(self) -> pd.DataFrame:
        return self.table[self.table["quantity"].isin(self.reference.headline)]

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
        verdict = "inconclusive" if self.reference.engine == "limit" else self.verdict("limit")
        return split_findings(
            self.split, self.reference, fits["limit"], fits.get("liu-west"), verdict, self.margin.mean
        )

    def verdict(self, engine: str) -> str:
        """`differs` if any quantity does, `agrees` only if all do."""
        return self._overall(engine, "verdict")

    def as_run(self, engine: str) -> str:
        """The same for these very draws, whatever more runs would give."""
        return self._overall(engine, "as_run")

    def _overall(self, engine: str, column: str) -> str:
        verdicts = set(self.table[column][self.table["engine"] == engine])
        if not verdicts:
            raise InputError(f"{engine!r} was not judged here, but {', '.join(fit.engine for fit in self.others)}.")
        return next(word for word in ("differs", "inconclusive", "agrees") if word in verdicts)

    def sentence(self, engine: str) -> str:
        """The verdict in words, what it leaves out, and what would settle it if it is open."""
        verdict, fit = self.verdict(engine), self.fits[engine]
        rows, left_out = self.table[self.table["engine"] == engine], coverage(fit, self.reference)
        name, against = engine_name(engine), engine_name(self.reference.engine)
        name, checked = capitalised(name) if fit.model else name, " checked" * bool(left_out)
        judged, wrong = rows[rows["verdict"] == verdict], rows[rows["as_run"] == "differs"]
        total = f"{len(rows)} quantit{'ies' if len(rows) > 1 else 'y'}{checked}"
        if verdict == "agrees":
            said = [f"{name} agrees with {against} on {'the' if left_out else 'all'} {total}: {self.margin}."]
        elif verdict == "differs":
            said = [f"{name} differs from {against} on {len(judged)} of {total}, {self._worst(judged, True)}."]
        elif len(wrong):
            said = [
                f"As run, the draws of {engine_name(engine)} are wrong on {len(wrong)} of {total}, "
                f"{self._worst(wrong, False)}. Whether more of them would be right is inconclusive.",
                self._advice(fit, judged),
            ]
        else:
            close = ", though these very draws are within the margin" * (self.as_run(engine) == "agrees")
            said = [f"{name} against {against} is inconclusive on {len(judged)} of {total}{close}."]
            said.append(self._advice(fit, judged))
        return " ".join(filter(None, [*said, *(fit.problems if fit.model is None else ()), left_out]))

    def _worst(self, rows: pd.DataFrame, with_error: bool) -> str:
        worst = rows.iloc[np.argmax(rows["difference_sd"].abs() + np.abs(np.log(rows["sd_ratio"])))]
        size = abs(worst["difference_sd"])
        return (
            f"most on {named(worst['quantity'], self.model)}: its mean is "
            f"{plus_minus(size, worst['mcse']) if with_error else rounded(size, max(size, 0.1))} SD too "
            f"{'high' if worst['difference_sd'] > 0 else 'low'}, and its SD is {worst['sd_ratio']:.2f} times the "
            "reference's"
        )

    def _advice(self, fit: Fit, rows: pd.DataFrame) -> str:
        if not self.reference.converged:
            return "The reference failed its own diagnostics, so nothing can be judged against it."
        if rows["mcse"].isna().all():
            return "Its Monte Carlo error is unknown: it needs several independent runs."
        if not fit.errors_hold:
            return "It failed its checks, so its Monte Carlo errors cannot say what would settle it."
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
        return [*self.findings, *(self.sentence(fit.engine) for fit in self.others), *self.notes], self.headline[SHOWN]
