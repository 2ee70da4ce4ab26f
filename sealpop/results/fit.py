"""One engine's answer for one model, with everything needed to judge and repeat it."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import pandas as pd

from sealpop.models import Model
from sealpop.results.posterior import Posterior


@dataclass(frozen=True, eq=False, kw_only=True)
class Fit:
    """`problems` says, in words, why the fit should not be trusted and what to change.

    `errors_hold` is False when even its Monte Carlo errors cannot be trusted. `model` is None for
    draws made elsewhere.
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
        surveyed = [survey.year for survey in getattr(self.model, "surveys", ())]
        years = sorted({posterior.years[0], *surveyed, posterior.years[-1]})
        return [*posterior.parameters, *(f"{name}_{year}" for year in years)]

    @cached_property
    def summary(self) -> pd.DataFrame:
        """The table in summary.csv."""
        return self.posterior.table(self.headline)

    @cached_property
    def population(self) -> pd.DataFrame:
        """The table in population.csv."""
        return self.posterior.population_table()

    def __repr__(self) -> str:
        lines = [f"Fit by {self.engine}", self.summary.to_string(index=False, float_format="{:.4g}".format)]
        return "\n".join(lines + [f"Not converged: {problem}" for problem in self.problems])
