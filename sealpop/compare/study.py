"""The findings of a bias study, and the recommendation that they support."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtr, stdtrit

from sealpop.results import Fit
from sealpop.results.posterior import freedom_among
from sealpop.results.shown import Shown

SETTING = ["discount", "particles"]
# A bias or a lead counts as shown at this many Monte Carlo errors. Several quantities are looked at.
CLEAR = 3.5
LEAD = 2.0


@dataclass(frozen=True, eq=False, repr=False)
class BiasStudy(Shown):
    """`table`, `correlations` and `settings` are bias.csv, correlations.csv and discounts.csv."""

    table: pd.DataFrame
    correlations: pd.DataFrame
    settings: pd.DataFrame
    reference: Fit
    jitter: str
    replicates: int

    @property
    def headline(self) -> pd.DataFrame:
        return self.table[self.table["quantity"].isin(self.reference.headline)]

    @property
    def problems(self) -> list[str]:
        problems = [f"The reference has not converged. {problem}" for problem in self.reference.problems]
        doubtful = self.settings[self.settings["errors_hold"] < 1]
        if len(doubtful):
            problems.append(
                f"At discount {_listed(doubtful)} the filter is short of ancestors or runs, so its errors are mostly "
                "those of too few particles, and their Monte Carlo errors are unreliable. Raise --particles and "
                "--runs, or study one --region."
            )
        return problems

    @property
    def findings(self) -> list[str]:
        """One sentence for each discount, at the most particles studied."""
        rows, sentences = self.headline[self.headline["particles"] == self.settings["particles"].max()], []
        for discount, own in rows.groupby("discount", sort=False):
            setting = self.settings[self.settings["discount"] == discount].iloc[-1]
            clear = own[own["bias_sd"].abs() > self._clear_at(setting["effective_runs"]) * own["mcse"]]
            shown = clear if len(clear) else own
            worst = shown.loc[shown["bias_sd"].abs().idxmax()]
            sound = setting["errors_hold"] == 1
            verdict = "clear bias" if len(clear) else "no bias shown" if sound else "too noisy to tell bias from error"
            sentences.append(
                f"Discount {discount:.10g}: {verdict}; the largest is "
                f"{worst['bias_sd']:+.2f} ± {worst['mcse']:.2f} SD, on {worst['quantity']}."
            )
        return sentences

    def _clear_at(self, runs: float) -> float:
        """Errors that come from few runs or data sets are uncertain too, so Student's t raises the bar."""
        return float(stdtrit(freedom_among(self.replicates if self.replicates > 1 else runs), ndtr(CLEAR)))

    @property
    def recommendation(self) -> str:
        """The discount with the least total error at the most particles studied, if it can be told."""
        rows = self.settings[self.settings["particles"] == self.settings["particles"].max()]
        best = rows.loc[rows["total_error"].idxmin()]
        budget = f"{best['runs']:.0f} runs of {best['particles']:,.0f} particles"
        least = f"{best['total_error']:.2f} ± {best['total_error_mcse']:.2f} SD"
        if best["errors_hold"] < 1:
            return (
                f"At {budget}, the budget cannot tell which discount is best: even at {best['discount']:.10g}, where "
                f"the total error is least ({least}), the filter has not converged."
            )
        if len(rows) == 1:
            return f"At {budget}, discount {_listed(rows)} has a total error of {least}. Study several to choose one."
        gap = (rows["total_error"] - best["total_error"]) / np.hypot(rows["total_error_mcse"], best["total_error_mcse"])
        tied, worse = rows[~(gap > LEAD)], rows[gap > LEAD]
        if len(tied) == 1:
            return f"At {budget}, use discount {_listed(tied)}: it has the least total error, {least}."
        avoid = f" Avoid {_listed(worse)}: the error there is clearly larger." if len(worse) else ""
        return (
            f"At {budget}, the budget cannot tell discounts {_listed(tied)} apart. The least total error is {least}, "
            f"at {best['discount']:.10g}.{avoid}"
        )

    def _shown(self) -> tuple[list[str], pd.DataFrame]:
        return [*self.findings, self.recommendation, *self.problems], self.settings


def _listed(rows: pd.DataFrame) -> str:
    return ", ".join(f"{discount:.10g}" for discount in rows["discount"].unique())
