"""Forecasts made as if in past years, scored against a random walk; and how the estimates were later revised."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from sealpop.data import Counts
from sealpop.data.times import Time
from sealpop.errors import AlgorithmError, FitError, InputError
from sealpop.models import Model
from sealpop.montecarlo.readings import generator
from sealpop.results import Fit
from sealpop.results.checks import batchable
from sealpop.results.forecast import futures
from sealpop.results.posterior import INTERVAL, over_regions
from sealpop.results.tables import Shown, trusted
from sealpop.results.wording import error_text, plus_minus

ESTIMATES = ["mean", "lower", "upper", "mcse"]
PAST_COLUMNS = ["model", "origin", "year", *ESTIMATES, "full_mean", "converged"]
RHO_COLUMNS = ["model", "quantity", "refits", "rho", "mcse", "converged"]


@dataclass(eq=False)
class Retrospective:
    """One model's. `full` is its fit to all the data, and each refit is added as it is made."""

    name: str
    full: Fit
    rows: list[dict[str, Any]] = field(default_factory=list)
    # For each refit: its row for its own last year, and the full fit's draws of the same size.
    ends: list[tuple[dict[str, Any], np.ndarray]] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.add(self.full)

    def add(self, fit: Fit) -> None:
        """Sizes are of the regions that this fit has. It may lack some that had not yet been counted."""
        refit, full, quantity = fit.posterior, self.full.posterior, self.full.main_quantity
        regions = [full.regions.index(region) for region in refit.regions]
        for t, year in enumerate(refit.years):
            estimate = refit.estimate(over_regions(quantity, refit.population[quantity][t]))
            later = over_regions(quantity, full.population[quantity][t, regions])
            row = {"model": self.name, "origin": refit.years[-1], "year": year, "full_mean": full.mean(later)}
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


# The forecast to beat: a random walk with drift, fitted to one series.

# Two steps give a drift and a variance.
FEWEST_COUNTS = 3
# Steps that vary by less than this share of the series' size differ only by the rounding of floats.
ROUNDING = 1e-12


def walk_forecast(years: np.ndarray, values: np.ndarray, year: int, value: float, support: str) -> dict[str, float]:
    """The 95% interval for `year`, and the log score of its `value`; NaN if the series gives no variance.

    The prediction is Student's, as flat priors on the drift and the log variance give. "real" values walk as they
    are, "positive" ones in their logarithm, and a "share" is cut to 0..1, where either end may be observed. For
    "whole" values the walk is in the logarithm of a number whose whole part is the count, so that zeros have a place,
    and the score is a log probability.
    """
    from scipy import stats

    no_forecast = dict.fromkeys(("lower", "upper", "log_score"), np.nan)
    if len(values) < FEWEST_COUNTS:
        return no_forecast
    level, gaps, ahead = values, np.diff(years), year - years[-1]
    if support == "whole":
        # A normal error can take a simulated count below zero.
        level, value = np.log(values.clip(0) + 0.5), max(value, 0)
    elif support == "positive":
        level = np.log(values)
    drift = (level[-1] - level[0]) / gaps.sum()
    variance = (np.square(np.diff(level) - drift * gaps) / gaps).sum() / (len(gaps) - 1)
    if support == "whole":
        # Equal counts show only that the steps were smaller than rounding.
        variance = max(variance, np.exp(-2 * level[-1]) / 12)
    elif np.sqrt(variance * gaps.mean()) <= ROUNDING * np.abs(level).max():
        return no_forecast
    spread = np.sqrt(variance * (ahead + ahead**2 / gaps.sum()))
    predicted = stats.t(len(gaps) - 1, level[-1] + drift * ahead, spread)
    interval = predicted.ppf(INTERVAL)
    with np.errstate(all="ignore"):
        if support == "whole":
            ends = np.log([value, value + 1])
            chance = np.diff(predicted.cdf(ends)) if ends[0] < predicted.median() else -np.diff(predicted.sf(ends))
            interval, score = np.floor(np.exp(interval)), np.log(chance.item())
        elif support == "positive":
            interval, score = np.exp(interval), predicted.logpdf(np.log(value)) - np.log(value)
        elif support == "share":
            below, inside = predicted.cdf(0), predicted.cdf(1) - predicted.cdf(0)
            interval = predicted.ppf(below + inside * np.array(INTERVAL))
            score = predicted.logpdf(value) - np.log(inside)
        else:
            score = predicted.logpdf(value)
    return {"lower": interval[0], "upper": interval[1], "log_score": score}


# Forecasts made as if in past years, and scored against the counts that followed.

WALK = "random walk"
WALK_NEEDS = "the random walk needs three earlier values, with steps that vary"
# Each refit's draws are carried on this many times in all, in batches that give the Monte Carlo errors.
FUTURES = 20_000
BATCHES = 10
TARGET = ["origin", "year", "region"]
COLUMNS = [*TARGET, "count", "mean", "lower", "upper", "log_score", "model", "horizon", "mcse", "log_score_mcse"]


def origins_of(counts: Counts, start: Time | None, years: int, every: int) -> list[int]:
    """The years from `start` on that have a count to predict. By default, the later half of the counted years."""
    counted = counts.years[counts.seen.any(axis=1)]
    if len(counted) < 2:
        raise InputError(f"A hindcast needs counts at two times or more, and {counts.source} has {len(counted)}.")
    given = start
    start = int(counted[(len(counted) - 1) // 2]) if start is None else counts.year_of(start)
    if not counted[0] <= start < counted[-1]:
        raise InputError(
            f"A hindcast from {given} needs counts up to that time and after it. Those of {counts.source} run from "
            f"{counts.time_of(counted[0])} to {counts.time_of(counted[-1])}."
        )
    origins = [year for year in range(start, counted[-1], every) if _targets(counts, year, years).any()]
    if not origins:
        raise InputError(f"No count falls within {years} years of any origin. Raise --years, or lower --every.")
    return origins


def _targets(counts: Counts, origin: int, years: int) -> np.ndarray:
    """The (year, region) counts that an origin predicts: none in a region that had not yet been counted."""
    ahead = counts.years - origin
    return counts.seen & ((ahead > 0) & (ahead <= years))[:, None] & counts.seen[ahead <= 0].any(axis=0)


def attempted(fitting: Callable[[], Fit], title: str, loss: str, problems: list[str]) -> Fit | None:
    """A fit that fails or does not converge adds to the `problems`. A fault in a user's algorithm stops the job."""
    try:
        fit = fitting()
    except AlgorithmError:
        raise
    except FitError as error:
        problems.append(f"{title} failed, {loss}. {error}")
        return None
    problems += [f"{title} has not converged. {text}" for text in fit.problems[:1]]
    return fit


def predictions(
    model: Model, origins: Sequence[int], years: int, refit: Callable[[Model], Fit], seed: int, problems: list[str]
) -> Iterator[tuple[Fit, list[dict[str, Any]]]]:
    """Each refit, and its rows of hindcast.csv. Origins with the same data share one, and a failure loses no other."""
    counts = model.observed.counts
    informed = np.array([*counts.years[counts.seen.any(axis=1)], *(survey.year for survey in model.surveys)])
    latest = {origin: int(informed[informed <= origin].max()) for origin in origins}
    for last in dict.fromkeys(latest.values()):
        known, sharing = model.known_in(last), [origin for origin in origins if latest[origin] == last]
        earlier = known.with_tables(partial(Counts.head, years=last - counts.first_year + 1))
        title = f"The refit of {model.name} to {counts.time_of(last)}"
        if (fit := attempted(partial(refit, earlier), title, "and is left out", problems)) is None:
            continue
        # A refit may leave out regions, which also changes how its columns are labelled.
        columns = np.flatnonzero(np.tile(np.isin(model.counts.regions, known.counts.regions), len(model.streams)))
        rng = generator(seed, last - counts.first_year)
        predicted, rows = _predicted(known, fit, counts, columns, sharing[-1] + years, rng), []
        for origin in sharing:
            for t, r in np.argwhere(_targets(counts, origin, years)):
                if r in columns:
                    row = {"origin": counts.time_of(origin), "year": counts.shown[t], "region": counts.regions[r]}
                    row |= {"count": counts.values[t, r], "horizon": int(counts.years[t]) - origin}
                    rows.append(row | predicted[t, counts.regions[r]] | {"converged": fit.converged})
        yield fit, rows


def _baseline(model: Model, row: dict[str, Any]) -> dict[str, Any]:
    """The stream of a prediction, and the random walk's prediction of the same value."""
    counts, times = model.observed.counts, model.counts.as_numbers
    t, column = counts.shown.index(row["year"]), counts.regions.index(row["region"])
    stream, values = column // len(model.counts.regions), counts.values[:, column]
    past = np.flatnonzero(counts.seen[: t - row["horizon"] + 1, column])
    walk = walk_forecast(times[past], values[past], times[t], values[t], model.stream_support(stream))
    return {"stream": list(model.observed.streams)[stream]} | {f"walk_{name}": x for name, x in walk.items()}


def _predicted(
    model: Model, fit: Fit, truth: Counts, columns: np.ndarray, through: int, rng: np.random.Generator
) -> dict[tuple[int, str], dict[str, float]]:
    """For each later count, by its place in time and its region. Only the score looks at these `columns` of `truth`."""
    posterior, observed, predictions = fit.posterior, model.observed, {}
    picks, values = batchable(posterior, FUTURES), truth.values[:, columns]
    params = model.params(posterior.theta[:, picks])
    years = range(len(posterior.years), min(through - truth.first_year + 1, len(values)))
    later = futures(model, params, posterior.extras["last_state"][..., picks], years, rng)
    for t, tracked in zip(years, later, strict=True):
        with np.errstate(all="ignore"):
            drawn = observed.sample_counts(t, observed.signals(tracked), params, rng)
            densities = observed.count_log_density(t, values[t][:, None], observed.signals(tracked), params)
        for r in np.flatnonzero(~np.isnan(values[t])):
            scores = logsumexp(densities[r].reshape(BATCHES, -1), axis=1) - np.log(FUTURES / BATCHES)
            score = logsumexp(scores) - np.log(BATCHES)
            lower, upper = np.quantile(drawn[r], INTERVAL, method="inverted_cdf")
            predictions[t, truth.regions[columns[r]]] = {
                "mean": drawn[r].mean(),
                "lower": lower,
                "upper": upper,
                "log_score": score,
                "mcse": drawn[r].reshape(BATCHES, -1).mean(axis=1).std(ddof=1) / np.sqrt(BATCHES),
                "log_score_mcse": np.exp(scores - score).std(ddof=1) / np.sqrt(BATCHES) if score > -np.inf else np.nan,
            }
    return predictions


@dataclass(frozen=True, eq=False, repr=False)
class Hindcast(Shown):
    """`predictions` is the table in hindcast.csv: a row for each model, origin and later count.

    `retrospective` has each refit's sizes by year, beside the full fit's. `mohns_rho` sums them up for each model.
    """

    models: dict[str, Model]
    predictions: pd.DataFrame
    problems: tuple[str, ...] = ()
    retrospective: pd.DataFrame = field(default_factory=pd.DataFrame)
    mohns_rho: pd.DataFrame = field(default_factory=pd.DataFrame)

    @classmethod
    def of(
        cls,
        models: dict[str, Model],
        rows: list[dict[str, Any]],
        problems: list[str],
        past: Sequence[Retrospective] = (),
    ) -> "Hindcast":
        if not rows:
            raise FitError(" ".join(problems[:1]) + " No refit succeeded.")
        columns = [*COLUMNS, "converged", "walk_lower", "walk_upper", "walk_log_score", "stream"]
        # One baseline serves all the models, so that their gains can be compared.
        first = next(iter(models.values()))
        return cls(
            models,
            pd.DataFrame([row | _baseline(first, row) for row in rows], columns=columns),
            tuple(problems),
            pd.DataFrame([row for one in past for row in one.rows], columns=PAST_COLUMNS),
            pd.DataFrame([row for one in past for row in one.rho()], columns=RHO_COLUMNS),
        )

    @cached_property
    def _common(self) -> pd.DataFrame:
        """The predictions that every model made, with the random walk's as another model's."""
        table = self.predictions
        table = table[table.groupby(TARGET)["model"].transform("size") == table["model"].nunique()]
        walked = table["walk_log_score"].notna()
        walk = table[walked].drop_duplicates(TARGET)
        of_walk = {name: walk[f"walk_{name}"] for name in ("lower", "upper", "log_score")}
        # A stream that the walk never predicts is scored without it.
        scored = table[walked | ~table["stream"].isin(walk["stream"])]
        return pd.concat([scored, walk.assign(model=WALK, log_score_mcse=0.0, walk_log_score=np.nan, **of_walk)])

    @cached_property
    def scores(self) -> pd.DataFrame:
        """The table in scores.csv: each model's record in each stream, at each horizon and at all together."""
        rows = [
            {"model": name, "horizon": horizon} | _record(part) | {"stream": stream}
            for stream in self.streams
            for name, scores in self._common[self._common["stream"] == stream].groupby("model", sort=False)
            for horizon, part in [*scores.groupby("horizon"), ("all", scores)]
        ]
        return pd.DataFrame(rows)

    @property
    def _models(self) -> list[Any]:
        return list(self.models.values())

    @property
    def streams(self) -> list[str]:
        """The first model's, scored or not. Their units differ, so their scores are never pooled."""
        if not self.models:
            return list(self.predictions["stream"].unique())
        return list(next(iter(self.models.values())).observed.streams)

    @property
    def table(self) -> pd.DataFrame:
        """The scores as they are shown: a model with an unconverged refit has no Monte Carlo error."""
        unsound = self.predictions["model"][~self.predictions["converged"]]
        table = trusted(self.scores, ~self.scores["model"].isin(unsound))
        table = table.set_index("stream").reset_index(drop=len(self.streams) == 1)
        timed = any(model.counts.times for model in self.models.values())
        return table.rename(columns={"horizon": "rows_ahead"}) if timed else table

    @property
    def findings(self) -> list[str]:
        return [sentence for stream in self.streams for sentence in self._about(stream)] + [
            about_rho(row, self.models[row.model].plain_name(row.quantity)) for row in self.mohns_rho.itertuples()
        ]

    def _about(self, stream: str) -> Iterator[str]:
        overall = self.scores[(self.scores["horizon"] == "all") & (self.scores["stream"] == stream)]
        if overall.empty:
            yield f"No value of {stream} is scored: each needs an earlier one, and an origin close enough before it."
            return
        values = "counts" if len(self.streams) == 1 else f"values of {stream}"
        for row in overall.sort_values("log_score", ascending=False).itertuples():
            name, against = f"the {WALK}" if row.model == WALK else row.model, ""
            if np.isfinite(row.gain):
                better = "better" if row.gain > 0 else "worse"
                against = f", which is {abs(row.gain):.2f} {better} than the random walk's"
                if row.gain_se > 0:
                    against += f" (standard error {error_text(row.gain_se)})"
            yield (
                f"The 95% intervals of {name} held {row.coverage_95:.0%} of {row.predictions} predicted {values}. "
                f"Its mean log score is {row.log_score:.2f}{against}."
            )
        if WALK not in set(overall["model"]):
            yield f"Those {values} have no baseline: {WALK_NEEDS}."

    @property
    def notes(self) -> list[str]:
        notes = list(dict.fromkeys(note for model in self.models.values() for note in model.counts.notes))
        if left := len(self.predictions) - int((self._common["model"] != WALK).sum()):
            why = f"{WALK_NEEDS}, and every model must have predicted them"
            notes.append(f"{left} predictions are in hindcast.csv but not in the scores: {why}.")
        if lacking := sorted({*self.retrospective.get("model", ())} - {*self.mohns_rho.get("model", ())}):
            notes.append(f"There is no Mohn's rho for {' or '.join(lacking)}: it needs refits of a positive size.")
        if any(model.surveys for model in self.models.values()):
            notes.append("Surveys are not scored. A refit uses those up to its origin.")
        return notes


def _record(rows: pd.DataFrame) -> dict[str, float]:
    gain = rows["log_score"] - rows["walk_log_score"]
    # Predictions of one year's counts go wrong together, and those of one refit share their draws.
    by_year = (gain - gain.mean()).groupby(rows["year"].to_numpy()).sum(min_count=1)
    by_origin = rows["log_score_mcse"].groupby(rows["origin"].to_numpy()).sum()
    return {
        "predictions": len(rows),
        "coverage_95": rows["count"].between(rows["lower"], rows["upper"]).mean(),
        "log_score": rows["log_score"].mean(),
        "mcse": np.sqrt((by_origin**2).sum()) / len(rows),
        "gain": gain.mean(),
        "gain_se": by_year.std() * np.sqrt(len(by_year)) / len(rows),
    }
