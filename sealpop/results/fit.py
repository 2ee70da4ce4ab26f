"""One engine's answer for one model, with everything needed to judge and repeat it."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import pandas as pd

from sealpop.models import Model
from sealpop.models.seals.demography import demography, growth_rates
from sealpop.models.seals.model import SealModel
from sealpop.results.cautions import cautions
from sealpop.results.checks import prior_overlaps, residuals, split_half
from sealpop.results.posterior import Posterior
from sealpop.results.sensitivity import power_scaling
from sealpop.results.shown import Shown


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit(Shown):
    """`problems` says, in words, why the fit should not be trusted and what to change.

    `errors_hold` is False when even its Monte Carlo errors cannot be trusted. `model` is None for
    draws made elsewhere, and for a reopened fit whose model was built in Python.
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

    @property
    def converged(self) -> bool:
        return not self.problems

    @cached_property
    def headline(self) -> list[str]:
        """The parameters, and the population's size in its first, surveyed and last years."""
        posterior = self.posterior
        if not posterior.population:
            return list(posterior.parameters)
        name = "adults" if "adults" in posterior.population else next(iter(posterior.population))
        surveyed = [survey.year for survey in (self.model.surveys if self.model else ())]
        years = sorted({posterior.years[0], *surveyed, posterior.years[-1]})
        return [*posterior.parameters, *(f"{name}_{year}" for year in years)]

    @cached_property
    def summary(self) -> pd.DataFrame:
        """The table in summary.csv."""
        table = self.posterior.table(self.headline)
        table["split_half"] = [split_half(self.posterior, self.posterior[label]) for label in self.headline]
        if self.model is not None:
            table["prior_overlap"] = table["quantity"].map(prior_overlaps(self.model, self.posterior))
        return table

    @cached_property
    def tables(self) -> dict[str, pd.DataFrame]:
        """Every table that a saved fit has as a CSV file, by the file's name."""
        tables = {"summary": self.summary, "population": self.population}
        tables |= {name: pd.DataFrame(columns) for name, columns in self.diagnostics.get("tables", {}).items()}
        if self.model is not None:
            tables["residuals"] = residuals(self.model, self.posterior)
            tables["sensitivity"] = power_scaling(self.model, self.posterior, self.headline)
        if isinstance(self.model, SealModel):
            tables |= {"growth": growth_rates(self.posterior), "demography": demography(self.model, self.posterior)}
        return tables

    @cached_property
    def cautions(self) -> list[str]:
        """Signs that the model or its priors do not suit the data, converged or not."""
        return [] if self.model is None else cautions(self.model, self.posterior, self.tables["residuals"])

    @cached_property
    def population(self) -> pd.DataFrame:
        """The table in population.csv."""
        return self.posterior.population_table()

    def _shown(self) -> tuple[list[str], pd.DataFrame]:
        return [f"Fit by {self.engine}.", *(f"Not converged: {problem}" for problem in self.problems)], self.summary
