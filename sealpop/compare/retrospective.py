"""A retrospective: how the estimate of each year's size changed as later data came in (Mohn 1999)."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sealpop.results import Fit
from sealpop.results.posterior import over_regions
from sealpop.results.wording import plus_minus

ESTIMATES = ["mean", "lower", "upper", "mcse"]
COLUMNS = ["model", "origin", "year", *ESTIMATES, "full_mean", "converged"]
RHO_COLUMNS = ["model", "quantity", "refits", "rho", "mcse", "converged"]


@dataclass(eq=False)
class Retrospective:
    """One model's. `full` is its fit to all the data, and each refit is added as it is made."""

    name: str
    full: Fit
    rows: list[dict[str, Any]] = field(default_factory=list)
    # For each refit: its row for its own last year, and the full fit's draws of the same size.
    ends: list[tuple[dict[str, Any], np.ndarray]] = field(default_factory=list)

    def add(self, fit: Fit) -> None:
        """Sizes are of the regions that this fit has. It may lack some that had not yet been counted."""
        own, full, quantity = fit.posterior, self.full.posterior, self.full.main_quantity
        regions = [full.regions.index(region) for region in own.regions]
        for t, year in enumerate(own.years):
            estimate = own.estimate(over_regions(quantity, own.population[quantity][t]))
            later = over_regions(quantity, full.population[quantity][t, regions])
            row = {"model": self.name, "origin": own.years[-1], "year": year, "full_mean": full.mean(later)}
            self.rows.append(row | {name: estimate[name] for name in ESTIMATES} | {"converged": fit.converged})
        if fit is not self.full:
            self.ends.append((self.rows[-1], later))

    def rho(self) -> Iterator[dict[str, Any]]:
        """Mohn's: the mean relative difference in the refits' last years. It needs a size that is positive."""
        if not self.ends or any(draws.min() < 0 or not draws.any() for _, draws in self.ends):
            return
        then, errors, now = np.transpose([(row["mean"], row["mcse"], row["full_mean"]) for row, _ in self.ends])
        # The full fit's errors in different years go together, so they are summed within each of its draws.
        from_full = self.full.posterior.mcse((then / now**2) @ np.array([draws for _, draws in self.ends]))
        yield {
            "model": self.name,
            "quantity": self.full.main_quantity,
            "refits": len(now),
            "rho": np.mean(then / now - 1),
            "mcse": np.hypot(from_full, np.linalg.norm(errors / now)) / len(now),
            "converged": self.full.converged and all(row["converged"] for row, _ in self.ends),
        }


def about_rho(row: Any, plain_name: str) -> str:
    if not row.converged:
        return f"Mohn's rho for {row.model} is not reliable, since some of its fits have not converged."
    return (
        f"Mohn's rho for {row.model} is {plus_minus(row.rho, row.mcse)}: on average, a refit's latest estimate "
        f"of the {plain_name} was {abs(row.rho):.1%} {'above' if row.rho > 0 else 'below'} what all the data now give."
    )
