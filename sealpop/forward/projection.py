"""A fit carried on into years without data, and what that says about decline and safe removals."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from sealpop.kernels.readings import Random
from sealpop.models.arrays import stack
from sealpop.models.seals.harvest import Harvest
from sealpop.models.seals.model import SealModel
from sealpop.results import Fit, Posterior
from sealpop.results.posterior import TOTAL, weighted_quantiles
from sealpop.results.shown import Shown
from sealpop.results.tables import cell_text

# Wade (1998): the minimum population is the 20th percentile of its estimate.
MINIMUM = 0.2


@dataclass(frozen=True, eq=False, repr=False)
class Forecast(Shown):
    """`posterior` runs through the fitted years and on. `removed` is the mean number asked for each year."""

    fit: Fit
    posterior: Posterior
    removed: float
    max_growth: float
    recovery: float

    @cached_property
    def population(self) -> pd.DataFrame:
        """The table in population.csv."""
        return self.posterior.population_table()

    @cached_property
    def outlook(self) -> pd.DataFrame:
        """The table in outlook.csv: by region, the chance of decline, and the Potential Biological Removal."""
        posterior, start, rows = self.posterior, self.fit.posterior.years[-1], []
        for region in (*posterior.regions, TOTAL):
            where = "" if region == TOTAL else f"[{region}]"
            now, then = (posterior[f"total_{year}{where}"] for year in (start, posterior.years[-1]))
            falls, weights = 1.0 * (then < now), posterior.weights.normalised
            least = weighted_quantiles(now, weights, MINIMUM)
            # The quantile's error is that of the share below it, read back through the quantile function.
            reach = np.nan_to_num(posterior.mcse(1.0 * (now <= least)), nan=MINIMUM)
            error = np.ptp(weighted_quantiles(now, weights, [MINIMUM - reach, MINIMUM + reach])) / 2
            share = 0.5 * self.max_growth * self.recovery
            rows.append(
                {
                    "region": region,
                    "probability_of_decline": posterior.mean(falls),
                    "mcse": posterior.mcse(falls) if np.ptp(falls) else 1 / posterior.weights.ess,
                    "n_min": least,
                    "r_max": self.max_growth,
                    "recovery_factor": self.recovery,
                    "pbr": share * least,
                    "pbr_mcse": share * error,
                }
            )
        return pd.DataFrame(rows)

    @property
    def findings(self) -> list[str]:
        start, end, total = self.fit.posterior.years[-1], self.posterior.years[-1], self.outlook.iloc[-1]
        size = {name: cell_text(x) for name, x in self.posterior.estimate(self.posterior[f"total_{end}"]).items()}
        taking = f"With {self.removed:,.0f} removals a year on average" if self.removed else "With no removals"
        return [
            f"{taking}, there are {size['mean']} seals of all ages in {end} (95% interval {size['lower']} to "
            f"{size['upper']}; Monte Carlo error {size['mcse']}). The chance that they are fewer than in {start} is "
            f"{total['probability_of_decline']:.3f} ± {total['mcse']:.3f}.",
            f"The Potential Biological Removal in {start} is {total['pbr']:,.0f} ± {total['pbr_mcse']:,.0f} a "
            f"year: half of Rmax = {self.max_growth:g}, times a recovery factor of {self.recovery:g}, times "
            f"Nmin = {total['n_min']:,.0f}, the 20th percentile of all ages.",
        ]

    @property
    def problems(self) -> list[str]:
        return [f"The fit has not converged. {problem}" for problem in self.fit.problems] + self.fit.cautions

    def _shown(self) -> tuple[list[str], pd.DataFrame]:
        return [*self.findings, *self.problems], self.outlook


def project(
    model: SealModel, fitted: Posterior, years: int, removals: Sequence[Sequence[Any]], rng: np.random.Generator
) -> Posterior:
    """Each draw runs on from its own last state. `removals` are rows as `Harvest.of` takes them."""
    span = fitted.years[0] + np.arange(len(fitted.years) + years)
    processes = [process for process in model.processes if not isinstance(process, Harvest)]
    model = replace(model, processes=(Harvest.of(removals, span, len(fitted.regions)), *processes))
    params, draw = model.params(fitted.theta), Random(rng, len(fitted.run))
    # NUTS's animals are not whole.
    state, path = list(np.rint(fitted.extras["last_state"].astype(float))), []
    for t in range(len(fitted.years), len(span)):
        state = model.next_state(state, params, draw, t)
        path.append(stack(model.track(state)).astype(np.float32))
    later = model.quantities(np.stack(path), params)
    population = {name: np.concatenate([x, later[name]], dtype=np.float32) for name, x in fitted.population.items()}
    return replace(fitted, population=population, years=tuple(span.tolist()), extras={})
