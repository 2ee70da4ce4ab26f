"""A fit carried on into years without data, under each catch option, and what that says for management."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Protocol, Self, runtime_checkable

import numpy as np
import pandas as pd

from sealpop.data.counts import TOTAL, size_label
from sealpop.models import Model
from sealpop.models.arrays import Params, stack
from sealpop.montecarlo.readings import Random
from sealpop.options import Source
from sealpop.results import Fit, Posterior
from sealpop.results.posterior import INTERVAL, weighted_quantiles
from sealpop.results.tables import Shown, trusted
from sealpop.results.wording import (
    error_text,
    plain_name,
    probability,
    rounded,
    rounded_interval,
    with_error,
    with_interval,
)

# Catch options: their names, and what each does to a population at the end and on the way.

# A draw falls short if over the years this share of the removals asked for was not there to take.
SHORT = 0.001

# A yearly number of all ages, or a harvest table.
type Catch = float | Source
type CatchOptions = Catch | Sequence[Catch] | Mapping[str, Catch]


def named_options(removals: CatchOptions | None) -> dict[str, Catch]:
    if removals is None:
        return {}
    if isinstance(removals, Mapping):
        return dict(removals)
    options: dict[str, Catch] = {}
    for place, catch in enumerate(removals if isinstance(removals, list) else [removals], 1):
        if isinstance(catch, str | Path):
            name = Path(catch).stem
        elif isinstance(catch, int | float):
            name = f"{catch:,.10g} a year"
        else:
            name = f"option {place}"
        options[distinct(name, options)] = catch
    return options


def distinct(name: str, taken: Collection[str]) -> str:
    numbered = (f"{name} ({number})" for number in range(2, len(taken) + 2))
    return next(candidate for candidate in (name, *numbered) if candidate not in taken)


def quantile(posterior: Posterior, values: np.ndarray, share: float) -> tuple[float, float]:
    """With its Monte Carlo error: that of the share below it, read back through the quantile function."""
    weights = posterior.weights.normalised
    value = weighted_quantiles(values, weights, share)
    reach = np.nan_to_num(posterior.mcse(1.0 * (values <= value)), nan=share)
    return float(value), float(np.ptp(weighted_quantiles(values, weights, [share - reach, share + reach])) / 2)


@dataclass(frozen=True, eq=False)
class Scenario:
    """`row` is its line in scenarios.csv, and `path` has each year's median and 95% interval.

    Sizes are medians, since the mean of a population that nearly always dies out is that of the few draws that live.
    """

    row: dict[str, float]
    path: pd.DataFrame
    name: str = ""

    @classmethod
    def of(cls, posterior: Posterior, quantity: str, start: int, can_die_out: bool, below: float | None) -> Self:
        """`start` is the last fitted year."""
        years = [year for year in posterior.years if year >= start]
        sizes = np.array([posterior[f"{quantity}_{year}"] for year in years])
        limits = [weighted_quantiles(size, posterior.weights.normalised, [0.5, *INTERVAL]) for size in sizes]
        path = pd.DataFrame(limits, columns=["median", "lower", "upper"])
        row = path.iloc[-1].to_dict() | {"mcse": quantile(posterior, sizes[-1], 0.5)[1]}
        events = {"of_decline": sizes[-1] < sizes[0]}
        events |= {"below": sizes[1:].min(axis=0) < below} if below is not None else {}
        events |= {"of_extinction": sizes[-1] == 0} if can_die_out else {}
        for name, happens in events.items():
            row[f"probability_{name}"], row[f"probability_{name}_mcse"] = posterior.chance(happens)
        return cls(row, path.assign(year=years))

    def with_removals(self, name: str, posterior: Posterior, asked: float, taken: np.ndarray) -> Self:
        """`asked` and `taken` are yearly means, and `taken` has one for each draw."""
        short = taken < (1 - SHORT) * asked
        removals = {"removals": asked, "taken": posterior.mean(taken)}
        removals["taken_mcse"] = posterior.mcse(taken) if short.any() else 0.0
        risk = dict(
            zip(("probability_of_shortfall", "probability_of_shortfall_mcse"), posterior.chance(short), strict=True)
        )
        return replace(self, row=removals | self.row | risk, name=name)


# A fit carried on into years without data, and what that says about decline and safe removals.

# Wade (1998): the minimum population is the 20th percentile of its estimate.
MINIMUM = 0.2
# A smaller chance of extinction, or of removals that cannot be taken, is left to the table.
WORTH_SAYING = 0.001


@runtime_checkable
class Harvested(Protocol):
    """A model from which animals can be taken. It reports their `total`, and so has a removal limit."""

    def removals(self, given: float | Source | None, span: range, sizes: dict[str, float]) -> list[list[Any]]: ...

    def removing(self, rows: list[list[Any]]) -> Any: ...

    def taken(self, population: dict[str, np.ndarray], t: int) -> np.ndarray: ...


@dataclass(frozen=True, eq=False, repr=False)
class Forecast(Shown):
    """`posterior` runs through the fitted years and on. `removed` is the mean number asked for each year.

    `levels` are all the catch options that were projected, this one first. `below` is a size not to fall below.
    `known_catches` is how many the model's own harvest table takes in the forecast. Every option includes them.
    """

    fit: Fit
    posterior: Posterior
    removed: float
    max_growth: float
    recovery: float
    levels: tuple[Scenario, ...]
    below: float | None = None
    known_catches: float = 0.0

    @property
    def has_limit(self) -> bool:
        return isinstance(self.fit.model, Harvested)

    @property
    def quantity(self) -> str:
        """The one whose decline is judged."""
        return _judged(self.fit)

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
        return f"Do not rely on this forecast: {self.doubt}." if self.doubt else ""

    @cached_property
    def population(self) -> pd.DataFrame:
        """The table in population.csv."""
        return self.posterior.population_table()

    @cached_property
    def outlook(self) -> pd.DataFrame:
        """The table in outlook.csv: by region, the chances of decline and extinction, and any removal limit."""
        posterior, start, rows = self.posterior, self.fit.posterior.years[-1], []
        for region in (*posterior.regions, TOTAL):
            now, then = (posterior[size_label(self.quantity, year, region)] for year in (start, posterior.years[-1]))
            row: dict[str, Any] = {"region": region}
            row["probability_of_decline"], row["mcse"] = posterior.chance(then < now)
            row |= self._limit(now) if self.has_limit else {}
            if _can_die_out(self.fit):
                row["probability_of_extinction"], row["probability_of_extinction_mcse"] = posterior.chance(then == 0)
            rows.append(row)
        return pd.DataFrame(rows)

    def _limit(self, now: np.ndarray) -> dict[str, Any]:
        (least, error), share = quantile(self.posterior, now, MINIMUM), 0.5 * self.max_growth * self.recovery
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
    def brief(self) -> pd.DataFrame:
        """The columns to show. A ± beside the limit would be read as its uncertainty, and is only Monte Carlo error."""
        return self.table.drop(columns="pbr_mcse", errors="ignore")

    @cached_property
    def scenarios(self) -> pd.DataFrame:
        """The table in scenarios.csv: the whole population under each catch option, and without any."""
        table = pd.DataFrame([level.row for level in self.levels])
        if not self.has_limit:
            return table
        table["option"] = [level.name for level in self.levels]
        return table.sort_values("removals", kind="stable", ignore_index=True)

    @property
    def _models(self) -> list[Any]:
        return [self.fit.model]

    @property
    def shown_scenarios(self) -> pd.DataFrame:
        table = self.scenarios.set_index("option").reset_index() if self.has_limit else self.scenarios
        return trusted(table, self.fit.errors_hold)

    @property
    def findings(self) -> list[str]:
        outcome = [self._size(), self._risks(), self._shortfall(), *self._about_catches()]
        return [sentence for sentence in (self.verdict, *outcome, *self._about_limit(), self._scope()) if sentence]

    def _about_catches(self) -> Iterator[str]:
        if len(self.levels) > 1:
            yield f"That is under the catch option “{self.levels[0].name}”."
        if self.known_catches:
            yield (
                f"The removals include the known catches in the model's harvest table, {self.known_catches:,.0f} in "
                "all. Any catch option comes on top of them."
            )

    def _scope(self) -> str:
        partial = self.fit.model is not None and self.fit.model.monitored_share(self.posterior.years[-1])
        return "These figures are for the monitored colonies only." if partial else ""

    def _chance(self, name: str) -> str:
        row, column = self.levels[0].row, f"probability_{name}"
        return probability(row[column], row[f"{column}_mcse"] if self.fit.errors_hold else None)

    def _size(self) -> str:
        label, row = f"{self.quantity}_{self.posterior.years[-1]}", self.levels[0].row
        size, name = self.posterior.estimate(self.posterior[label]), plain_name(label, self.fit.model)
        asked = " asked for" if self._shortfall() else ""
        taking = (
            f"With {_number(self.removed)} removals a year{asked} on average" if self.removed else "With no removals"
        )
        opening = f"{taking}, the" if self.has_limit else "The"
        if _can_die_out(self.fit) and size["upper"] == 0:
            return f"{opening} population all but certainly dies out by {self.posterior.years[-1]}."
        centre, error = size["mean"], size["mcse"]
        if row.get("probability_of_extinction", 0) >= WORTH_SAYING or not size["lower"] <= centre <= size["upper"]:
            opening, centre, error = f"{opening} median", row["median"], row["mcse"]
        interval = with_interval(centre, size["lower"], size["upper"])
        return f"{opening} forecast of {name} is {interval}{with_error(error, self.fit.errors_hold)}."

    def _risks(self) -> str:
        risks = [f"The chance of a decline by then is {self._chance('of_decline')}."]
        if self.below is not None:
            risks.append(f"The chance of being below {_number(self.below)} in any year is {self._chance('below')}.")
        if self.levels[0].row.get("probability_of_extinction", 0) >= WORTH_SAYING:
            risks.append(f"The chance of extinction is {self._chance('of_extinction')}.")
        return " ".join(risks)

    def _shortfall(self) -> str:
        row = self.levels[0].row
        return (
            f"The chance that there are too few animals for those removals is {self._chance('of_shortfall')}. On "
            f"average {rounded(row['taken'])} a year can be taken"
            f"{with_error(row['taken_mcse'], self.fit.errors_hold)}."
            if row.get("probability_of_shortfall", 0) >= WORTH_SAYING
            else ""
        )

    def _about_limit(self) -> Iterator[str]:
        if not self.has_limit:
            return
        start, total = self.fit.posterior.years[-1], self.outlook.iloc[-1]
        now = self.posterior.estimate(self.posterior[f"{self.quantity}_{start}"])
        _, lower, upper = rounded_interval(now["mean"], now["lower"], now["upper"])
        flaw = f", but that figure is unsound, since {self.doubt}" if self.doubt else ""
        noise = f" Another run of the fit would move the limit by about {error_text(total['pbr_mcse'])}."
        yield (
            f"The Potential Biological Removal in {start} is {rounded(total['pbr'])} a year{flaw}. It is a limit set "
            f"by a rule, and has no interval: half of Rmax = {self.max_growth:g}, times a recovery factor of "
            f"{self.recovery:g}, times Nmin = {rounded(total['n_min'])}. Nmin allows for the uncertainty in the "
            f"number of all ages (95% interval {lower} to {upper}) by being its 20th percentile."
            + (noise if self.fit.errors_hold else "")
        )
        if self.scenarios["probability_of_decline"].iloc[0] > 0.5:
            doubt = "may decline under the known catches" if self.known_catches else "may not"
            yield f"That formula assumes a population that grows when left alone, and this one {doubt}."

    @property
    def problems(self) -> list[str]:
        unconverged = f"The fit has not converged. {' '.join(self.fit.problems)}"
        return ([unconverged] if not self.fit.converged else []) + self.fit.cautions

    def _shown(self) -> tuple[list[str], pd.DataFrame]:
        return self.findings, self.shown_scenarios if len(self.levels) > 1 else self.brief


def _judged(fit: Fit) -> str:
    return "total" if isinstance(fit.model, Harvested) else fit.main_quantity


def _can_die_out(fit: Fit) -> bool:
    return fit.model is not None and fit.model.whole_numbers


def _number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def summarise(fit: Fit, model: Model, projected: Posterior, name: str, asked: float, below: float | None) -> Scenario:
    """What became of `fit` when `model` carried it on. `asked` is the mean of that model's yearly removals."""
    scenario = Scenario.of(projected, _judged(fit), fit.posterior.years[-1], _can_die_out(fit), below)
    if not isinstance(model, Harvested):
        return scenario
    years = range(len(fit.posterior.years) - 1, len(projected.years) - 1)
    taken = np.mean([model.taken(projected.population, t) for t in years], 0)
    return scenario.with_removals(name, projected, asked, taken)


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
    path = [year.astype(model.path_type) for year in futures(model, params, fitted.extras["last_state"], years, rng)]
    later = model.quantities(np.stack(path), params)
    population = {
        name: np.concatenate([x, later[name]], dtype=model.path_type) for name, x in fitted.population.items()
    }
    return replace(fitted, population=population, years=model.counts.shown, extras={})
