"""A fit carried on into years without data, and what that says about decline and safe removals."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol, runtime_checkable

import numpy as np
import pandas as pd

from sealpop.data.grids import Source
from sealpop.models import Model
from sealpop.models.arrays import Params, stack
from sealpop.montecarlo.readings import Random
from sealpop.results import Fit, Posterior
from sealpop.results.posterior import TOTAL, weighted_quantiles
from sealpop.results.readable import trusted
from sealpop.results.shown import Shown
from sealpop.results.wording import plain_name, plus_minus, probability, rounded, with_error, with_interval

# Wade (1998): the minimum population is the 20th percentile of its estimate.
MINIMUM = 0.2


@runtime_checkable
class Harvested(Protocol):
    """A model from which animals can be taken. It reports their `total`, and so has a removal limit."""

    def removals(self, given: float | Source | None, span: range, sizes: dict[str, float]) -> list[list[Any]]: ...

    def removing(self, rows: list[list[Any]]) -> Any: ...


@dataclass(frozen=True, eq=False, repr=False)
class Forecast(Shown):
    """`posterior` runs through the fitted years and on. `removed` is the mean number asked for each year."""

    fit: Fit
    posterior: Posterior
    removed: float
    max_growth: float
    recovery: float

    @property
    def has_limit(self) -> bool:
        return isinstance(self.fit.model, Harvested)

    @property
    def quantity(self) -> str:
        """The one whose decline is judged."""
        return "total" if self.has_limit else self.fit.main_quantity

    @property
    def doubt(self) -> str:
        """Why nothing should be decided from this forecast, if there is a reason."""
        if self.fit.misfits:
            return "the model does not describe its data"
        if not self.fit.converged:
            return "the fit has not converged"
        return "the model may not suit these data" if self.fit.model and self.fit.model.warnings() else ""

    @property
    def verdict(self) -> str:
        return f"Do not rely on this forecast: {self.doubt}." * bool(self.doubt)

    @cached_property
    def population(self) -> pd.DataFrame:
        """The table in population.csv."""
        return self.posterior.population_table()

    @cached_property
    def outlook(self) -> pd.DataFrame:
        """The table in outlook.csv: by region, the chance of decline, and any Potential Biological Removal."""
        posterior, start, rows = self.posterior, self.fit.posterior.years[-1], []
        for region in (*posterior.regions, TOTAL):
            where = "" if region == TOTAL else f"[{region}]"
            now, then = (posterior[f"{self.quantity}_{year}{where}"] for year in (start, posterior.years[-1]))
            falls = 1.0 * (then < now)
            error = posterior.mcse(falls) if np.ptp(falls) else 1 / posterior.weights.ess
            row = {"region": region, "probability_of_decline": posterior.mean(falls), "mcse": error}
            rows.append(row | (self._limit(now) if self.has_limit else {}))
        return pd.DataFrame(rows)

    def _limit(self, now: np.ndarray) -> dict[str, Any]:
        weights, share = self.posterior.weights.normalised, 0.5 * self.max_growth * self.recovery
        least = weighted_quantiles(now, weights, MINIMUM)
        # The quantile's error is that of the share below it, read back through the quantile function.
        reach = np.nan_to_num(self.posterior.mcse(1.0 * (now <= least)), nan=MINIMUM)
        error = np.ptp(weighted_quantiles(now, weights, [MINIMUM - reach, MINIMUM + reach])) / 2
        return {
            "n_min": least,
            "r_max": self.max_growth,
            "recovery_factor": self.recovery,
            "pbr": share * least,
            "pbr_mcse": share * error,
            "pbr_status": "unsound" if self.doubt else "no fault found",
        }

    @property
    def table(self) -> pd.DataFrame:
        """The outlook, without what is the same in every row."""
        rows = self.outlook if len(self.posterior.regions) > 1 else self.outlook.head(1)
        return trusted(rows.drop(columns=["r_max", "recovery_factor"], errors="ignore"), self.fit.errors_hold)

    @property
    def findings(self) -> list[str]:
        start, end = self.fit.posterior.years[-1], self.posterior.years[-1]
        total = trusted(self.outlook, self.fit.errors_hold).iloc[-1]
        size = self.posterior.estimate(self.posterior[f"{self.quantity}_{end}"])
        taking = f"With {self.removed:,.0f} removals a year on average" if self.removed else "With no removals"
        opening = f"{taking}, the" if self.has_limit else "The"
        sentences = [
            self.verdict,
            f"{opening} forecast of {plain_name(f'{self.quantity}_{end}', self.fit.model)} is "
            f"{with_interval(size['mean'], size['lower'], size['upper'])}"
            f"{with_error(size['mcse'], self.fit.errors_hold)}. The chance of a decline by then is "
            f"{probability(total['probability_of_decline'], total['mcse'])}.",
        ]
        if self.has_limit:
            flaw = f", but that figure is unsound, since {self.doubt}" * bool(self.doubt)
            sentences.append(
                f"The Potential Biological Removal in {start} is {plus_minus(total['pbr'], total['pbr_mcse'])} a year"
                f"{flaw}. It is half of Rmax = {self.max_growth:g}, times a recovery factor of {self.recovery:g}, "
                f"times Nmin = {rounded(total['n_min'])}, the 20th percentile of all ages."
            )
            if not self.removed and total["probability_of_decline"] > 0.5:
                sentences.append("That formula assumes a population that grows when left alone, and this one may not.")
        return [sentence for sentence in sentences if sentence]

    @property
    def problems(self) -> list[str]:
        return [f"The fit has not converged. {problem}" for problem in self.fit.problems] + self.fit.cautions

    def _shown(self) -> tuple[list[str], pd.DataFrame]:
        return [*self.findings, *self.problems], self.table


def futures(
    model: Model, params: Params, last_state: np.ndarray, years: range, rng: np.random.Generator
) -> Iterator[np.ndarray]:
    """What a path keeps of each of these years, as each draw runs on from its own state in the year before."""
    draw, state = Random(rng, last_state.shape[-1]), list(last_state.astype(float))
    if model.whole_numbers:
        # NUTS's animals are not whole.
        state = [x if index in model.real_classes else np.rint(x) for index, x in enumerate(state)]
    for t in years:
        state = model.next_state(state, params, draw, t)
        yield stack(model.track(state))


def project(model: Model, fitted: Posterior, rng: np.random.Generator) -> Posterior:
    """The fitted draws, carried on to the last year of `model`."""
    params, years = model.params(fitted.theta), range(len(fitted.years), len(model.counts.years))
    path = [year.astype(np.float32) for year in futures(model, params, fitted.extras["last_state"], years, rng)]
    later = model.quantities(np.stack(path), params)
    population = {name: np.concatenate([x, later[name]], dtype=np.float32) for name, x in fitted.population.items()}
    return replace(fitted, population=population, years=tuple(model.counts.years.tolist()), extras={})
