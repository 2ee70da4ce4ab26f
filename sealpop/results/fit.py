"""One engine's answer for one model, with everything needed to judge and repeat it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from sealpop.data.counts import TOTAL
from sealpop.data.times import Time
from sealpop.models import Model
from sealpop.models.probing import rehearse
from sealpop.results.checks import (
    COLUMNS,
    conflicts,
    power_scaling,
    predictive_checks,
    prior_overlaps,
    residuals,
    split_half,
)
from sealpop.results.posterior import Posterior
from sealpop.results.tables import Shown, trusted

# A second opinion with a smaller ESS than this rests on a draw or two.
LEAST_SECOND_OPINION = 3.0


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit(Shown):
    """`problems` says, in words, why the fit should not be trusted and what to change.

    `errors_hold` is False when even its Monte Carlo errors cannot be trusted. `model` is None for
    draws made elsewhere, and for a reopened fit whose model was built in Python, which has that model's main
    quantity in `leads_with`.
    """

    engine: str
    posterior: Posterior
    model: Model | None = None
    seed: int | None = None
    settings: dict[str, Any] = field(default_factory=dict)
    diagnostics: dict[str, Any] = field(default_factory=dict)
    problems: tuple[str, ...] = ()
    errors_hold: bool = True
    log_evidence: float | None = None
    log_evidence_mcse: float | None = None
    timings: dict[str, float] = field(default_factory=dict)
    leads_with: str | None = None

    @property
    def converged(self) -> bool:
        return not self.problems

    @property
    def paths_follow_likelihood(self) -> bool:
        """Checks of the model need that. Some draws have no paths, and an approximate engine's miss by themselves."""
        # Fits saved by earlier versions do not say whether they are approximate.
        return bool(self.posterior.population) and not self.diagnostics.get("approximate", self.engine == "abc")

    @property
    def quantities(self) -> list[str]:
        """The names of what the model reports of its state, whether or not the draws have paths."""
        return list(self.posterior.population) or (rehearse(self.model).quantities if self.model else [])

    @property
    def main_quantity(self) -> str:
        """The model's choice, or else the counted one. If the choice is unknown, the first that no stream counts."""
        if self.model is not None:
            return self.model.main_quantity or self.quantities[0]
        uncounted = (name for name in self.quantities if name.partition("_")[0] not in ("pups", "signal"))
        return self.leads_with or next(uncounted, self.quantities[0])

    @cached_property
    def separate_series(self) -> dict[str, Time]:
        """The model's. With no model to ask, regions are separate series unless they hold seals."""
        posterior = self.posterior
        if len(posterior.regions) < 2 or not posterior.population:
            return {}
        if self.model is not None:
            return self.model.separate_series
        return {} if "pups" in posterior.population else dict.fromkeys(posterior.regions, posterior.years[0])

    @cached_property
    def headline(self) -> list[str]:
        """`overall`, with each separate series in its first and last years placed before the totals."""
        parameters = self.posterior.labels
        each = [
            f"{self.main_quantity}_{year}[{series}]"
            for series, start in self.separate_series.items()
            for year in sorted({start, self.posterior.years[-1]})
        ]
        return [*parameters, *each, *self.overall[len(parameters) :]]

    @cached_property
    def overall(self) -> list[str]:
        """The parameters, and the total over the regions in its first, surveyed and last years."""
        posterior = self.posterior
        if not posterior.population:
            return list(posterior.parameters)
        surveyed = [survey.year for survey in (self.model.surveys if self.model else ())]
        years = sorted({max(self.separate_series.values(), default=posterior.years[0]), *surveyed, posterior.years[-1]})
        return [*posterior.labels, *(f"{self.main_quantity}_{year}" for year in years)]

    @cached_property
    def summary(self) -> pd.DataFrame:
        """The table in summary.csv."""
        table = self.posterior.table(self.headline)
        draws = zip(self.headline, map(self.posterior.best_for, self.headline), strict=True)
        table["split_half"] = [split_half(best, best[label]) for label, best in draws]
        if self.model is not None:
            table["prior_overlap"] = table["quantity"].map(prior_overlaps(self.model, self.posterior.all_draws))
        return table

    @cached_property
    def tables(self) -> dict[str, pd.DataFrame]:
        """Every table that a saved fit has as a CSV file, by the file's name."""
        tables = {"summary": self.summary, "population": self.population}
        tables |= {name: pd.DataFrame(columns) for name, columns in self.diagnostics.get("tables", {}).items()}
        if self.model is not None and self.posterior.population:
            tables["residuals"] = residuals(self.model, self.posterior)
            if self.posterior.labels:
                tables["sensitivity"] = power_scaling(self.model, self.posterior, self.headline)
            tables |= {"checks": self.checks} | self.model.tables(self.posterior)
        return tables

    @cached_property
    def checks(self) -> pd.DataFrame:
        """The posterior predictive checks. Unconverged paths miss the counts by themselves."""
        if self.model is None or not self.paths_follow_likelihood or not self.converged:
            return pd.DataFrame(columns=COLUMNS)
        return predictive_checks(self.model, self.posterior)

    @property
    def notes(self) -> list[str]:
        """The engine's own, and one for each check that was skipped."""
        notes = list(self.diagnostics.get("notes", ()))
        if self.diagnostics.get("second_opinion_ess", np.inf) < LEAST_SECOND_OPINION:
            notes.append(
                "The check for missed modes was skipped or could show nothing: its particle "
                "filters are too noisy on these data."
            )
        if self.model is not None and not (self.paths_follow_likelihood and self.converged):
            reason = "the draws have no exact paths" if self.converged else "the fit has not converged"
            notes.append(f"The posterior predictive checks were skipped, since {reason}.")
        return notes

    @cached_property
    def _failures(self) -> list[tuple[str, str]]:
        """Each failed check's pattern and what may help, the worst first."""
        failed = [row for row in self.checks.sort_values("p_value", kind="stable").itertuples() if not row.passed]
        return [(row.where, self.model.remedy(row.check, row.year)) for row in failed if self.model]

    @property
    def misfit_patterns(self) -> list[str]:
        """What the failed checks found in the data, the worst first."""
        return [pattern for pattern, _ in self._failures]

    @property
    def verdict(self) -> str:
        """What must be said first if the model does not describe its data; otherwise nothing."""
        for pattern, remedy in self._failures[:1]:
            return f"The model does not describe these data: {pattern}. {remedy}".strip()
        return ""

    @property
    def misfits(self) -> list[str]:
        """The verdict, and then the other checks that failed."""
        others = [f"Also, {pattern}. {remedy}".strip() for pattern, remedy in self._failures[1:]]
        return [self.verdict, *others] if self._failures else []

    @cached_property
    def cautions(self) -> list[str]:
        """Signs that the model or its priors do not suit the data, converged or not."""
        model = self.model
        return [*self.misfits, *model.warnings(), *conflicts(model, self.posterior)] if model else []

    @cached_property
    def population(self) -> pd.DataFrame:
        """The table in population.csv. A series has no rows before it starts, nor the total before all have."""
        table, starts = self.posterior.population_table(), self.separate_series
        if not starts:
            return table
        started = table["year"] >= table["region"].map(starts | {TOTAL: max(starts.values())})
        return table[started].reset_index(drop=True)

    def to_arviz(self) -> Any:
        """The `xarray.DataTree` that a saved fit has in posterior.nc."""
        import xarray as xr

        from sealpop.results.groups import groups_of

        return xr.DataTree.from_dict(groups_of(self))

    def shown_as(self) -> tuple[list[str], pd.DataFrame, Any, Sequence[str], Sequence[str]]:
        said = [*self.misfits, f"Engine: {self.engine}.", *(f"Not converged: {text}" for text in self.problems)]
        others = [caution for caution in self.cautions if caution not in self.misfits]
        return said, trusted(self.summary.iloc[:, :6], self.errors_hold), self.model, self.notes, others
