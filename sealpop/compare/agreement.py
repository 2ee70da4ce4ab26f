"""Whether an engine's posterior agrees with a reference, quantity by quantity.

The test is one of equivalence. `agrees` needs the differences in mean and in SD to be shown to lie
inside the margin, and `differs` needs one of them to be shown to lie outside it. A fit too noisy to
show either is `inconclusive`, however close its estimates happen to be.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from sealpop.compare.study import BiasStudy
from sealpop.errors import InputError
from sealpop.results import Fit, Posterior
from sealpop.results.density import overlap
from sealpop.results.posterior import weighted_quantiles
from sealpop.results.shown import Shown

AGREE_CONFIDENCE = 0.95
# Stricter, because one `differs` among hundreds of quantities decides the overall verdict.
DIFFER_CONFIDENCE = 0.999
# Errors this many times smaller than the distance to the margin settle a verdict nine times in ten.
SETTLED = 3.3
LEVELS = (np.arange(1000) + 0.5) / 1000


@dataclass(frozen=True)
class Margin:
    """Means agree within `mean` reference SDs, and SDs within a factor of `sd_factor`."""

    mean: float = 0.2
    sd_factor: float = 1.2

    def __post_init__(self) -> None:
        if not (0 < self.mean < np.inf and 1 < self.sd_factor < np.inf):
            raise InputError(f"The margin must be above zero, not {self.mean}.")

    def __str__(self) -> str:
        return f"means within {self.mean:g} SD and SDs within a factor of {self.sd_factor:g}"


@dataclass(frozen=True)
class Gap:
    """A difference from the reference, with the Monte Carlo error that each side brings."""

    size: float
    own_error: float
    reference_error: float

    @property
    def error(self) -> float:
        return float(np.hypot(self.own_error, self.reference_error))

    def shortfalls(self, margin: float) -> tuple[float, float]:
        """By what factors the engine's effort, and the reference's, must grow to settle it."""
        clear = abs(self.size) > 2 * self.error
        room = max(abs(margin - abs(self.size)), margin / 4) if clear else margin
        allowed = (room / SETTLED) ** 2
        for_reference = min(self.reference_error**2, allowed / 2)
        return self.own_error**2 / (allowed - for_reference), self.reference_error**2 / (allowed / 2)


def gaps(label: str, posterior: Posterior, reference: Posterior) -> tuple[Gap, Gap]:
    """The difference in means in reference SDs, and the log ratio of the SDs."""
    own, other = posterior[label], reference[label]
    scale = reference.sd(other)
    mean = Gap(
        (posterior.mean(own) - reference.mean(other)) / scale,
        posterior.mcse(own) / scale,
        reference.mcse(other) / scale,
    )
    # With all the weight on one draw, the SD is next to nothing and its relative error too large to square.
    ratio = max(posterior.sd(own) / scale, 1e-12)
    errors = np.minimum([posterior.sd_mcse(own), reference.sd_mcse(other)], 1e12)
    return mean, Gap(float(np.log(ratio)), *errors.tolist())


def shared_labels(posterior: Posterior, reference: Posterior) -> list[str]:
    """What both hold and the reference is uncertain about."""
    labels = [*reference.parameters, *reference.cells]
    return [label for label in labels if label in posterior and np.ptp(reference[label]) > 0]


def _row(label: str, fit: Fit, reference: Fit, margin: Margin) -> dict[str, Any]:
    mean, spread = gaps(label, fit.posterior, reference.posterior)
    tests = ((mean, margin.mean), (spread, float(np.log(margin.sd_factor))))
    freedom = min(fit.posterior.degrees_of_freedom, reference.posterior.degrees_of_freedom)
    inside, outside = stdtrit(freedom, [AGREE_CONFIDENCE, DIFFER_CONFIDENCE])
    verdict = "inconclusive"
    if reference.converged and fit.errors_hold:
        if any(abs(gap.size) - outside * gap.error > limit for gap, limit in tests):
            verdict = "differs"
        elif all(abs(gap.size) + inside * gap.error < limit for gap, limit in tests):
            verdict = "agrees"
    own, other = ((side.posterior[label], side.posterior.weights.normalised) for side in (fit, reference))
    distance = np.abs(weighted_quantiles(*own, LEVELS) - weighted_quantiles(*other, LEVELS)).mean()
    effort, reference_effort = np.max([gap.shortfalls(limit) for gap, limit in tests], axis=0)
    if not fit.errors_hold:
        # The errors of a collapsed fit can be any size, but it holds at least one draw's worth.
        effort = np.minimum(effort, (SETTLED / margin.mean) ** 2 / fit.diagnostics.get("ancestral_ess", 1))
    undecided = verdict == "inconclusive"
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
        "more_runs": np.ceil(fit.posterior.runs * (np.maximum(effort, 2) - 1)) if undecided else np.nan,
        "reference_effort": reference_effort if undecided else np.nan,
    }


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Shown):
    """Other fits beside a reference fit."""

    reference: Fit
    others: tuple[Fit, ...]
    margin: Margin = field(default_factory=Margin)
    bias: BiasStudy | None = None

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

    def verdict(self, engine: str) -> str:
        """`differs` if any quantity does, `agrees` only if all do."""
        verdicts = set(self.table["verdict"][self.table["engine"] == engine])
        return next(word for word in ("differs", "inconclusive", "agrees") if word in verdicts)

    def sentence(self, engine: str) -> str:
        """The verdict in words, with what would settle it if it is open."""
        rows, against = self.table[self.table["engine"] == engine], self.reference.engine
        verdict = self.verdict(engine)
        if verdict == "agrees":
            return f"{engine} agrees with {against} on all {len(rows)} quantities: {self.margin}."
        rows = rows[rows["verdict"] == verdict]
        share = f"{len(rows)} of {(self.table['engine'] == engine).sum()} quantities"
        if verdict == "differs":
            worst = rows.loc[(rows["difference_sd"].abs() + np.abs(np.log(rows["sd_ratio"]))).idxmax()]
            return (
                f"{engine} differs from {against} on {share}, most on {worst['quantity']}: its mean is off by "
                f"{worst['difference_sd']:+.2f} ± {worst['mcse']:.2f} SD and its SD is {worst['sd_ratio']:.2f} "
                "times the reference's."
            )
        return f"{engine} against {against} is inconclusive on {share}. {self._advice(engine, rows)}"

    def _advice(self, engine: str, rows: pd.DataFrame) -> str:
        if not self.reference.converged:
            return "The reference failed its own diagnostics, so nothing can be judged against it."
        fit, more = self.fits[engine], rows["more_runs"].max()
        if np.isnan(more):
            return "Its Monte Carlo error is unknown: it needs several independent runs."
        amount = "About" if fit.errors_hold else "Its errors are themselves unreliable, but very roughly"
        advice = f"{amount} {float(f'{more:.2g}'):,.0f} more runs like its {fit.posterior.runs} would settle it"
        if "ess" in fit.settings:
            advice += f" (--ess {fit.settings['ess'] * (1 + more / fit.posterior.runs):.0f})"
        if (factor := rows["reference_effort"].max()) > 1:
            advice += f", with {np.ceil(factor):.0f} times the reference's ESS"
        return advice + "."

    def _shown(self) -> tuple[list[str], pd.DataFrame]:
        return [self.sentence(fit.engine) for fit in self.others], self.headline.iloc[:, :8]
