"""Figures of one or more fits of the same model, beside their data."""

from collections.abc import Iterator, Sequence
from itertools import filterfalse

import numpy as np
import pandas as pd

from sealpop.data.counts import is_rate
from sealpop.data.times import Time, is_calendar, on_axis
from sealpop.engines import ENGINES, engine_label
from sealpop.models import Model
from sealpop.report.chart import BLACK, COLOURS, GREY, Chart
from sealpop.results import Fit
from sealpop.results.checks import density, prior_draws, span
from sealpop.results.posterior import INTERVAL, TOTAL, over_regions
from sealpop.results.wording import capitalised, named, plain_name, with_interval

DRAWS = 1000
FEWEST_TICKS = 3
MAX_REGIONS_SHOWN, MAX_MARGINALS = 12, 24
ANYWHERE = (-np.inf, np.inf)


def mark_method_changes(chart: Chart, fit: Fit, name: str, columns: tuple[int, ...]) -> None:
    """On a chart of the counted quantity in these regions: each change, and what the other methods' counts measure."""
    model = fit.model
    if model is None or not model.method_changes or name != next(iter(fit.posterior.population), None):
        return
    drawn, years = fit.posterior.take(fit.posterior.evenly(DRAWS)), model.counts.years
    measured = model.measured(slice(None), drawn.population[name].astype(float), model.params(drawn.theta))
    measured = over_regions(name, measured[:, list(columns)].swapaxes(0, 1))
    methods = np.searchsorted(sorted(model.method_changes), years, side="right")
    for method in set(methods) - {methods[years == _scale_year(model)].item()}:
        rows = np.flatnonzero(methods == method)
        # A method that was used only once is widened, so that its band shows.
        rows, x = (rows, years[rows]) if len(rows) > 1 else (rows[[0, 0]], years[rows] + np.array([-0.4, 0.4]))
        lower, upper = np.quantile(measured[rows], INTERVAL, axis=-1)
        chart.area(x, lower, upper, GREY, 0.3)
        chart.line(x, measured[rows].mean(axis=-1), label="what the counts measure", colour=BLACK, size=1.0)
    for year in model.method_changes:
        chart.line(year - 0.5, [-np.inf, np.inf], label="change of method", colour=GREY, size=1.2, dash=":")


def about_method_changes(fit: Fit) -> list[str]:
    """A paragraph on them, if there are any."""
    if fit.model is None or not fit.model.method_changes:
        return []
    sentences = []
    for year in fit.model.method_changes:
        sentences.append(f"The way of counting changed in {year}.")
        if (label := f"count_ratio[{year}]") in fit.posterior:
            ratio = fit.posterior.estimate(fit.posterior[label])
            size = with_interval(ratio["mean"], ratio["lower"], ratio["upper"])
            sentences.append(f"The new method gives {size} times what the one before would.")
    sentences.append(
        f"{about_scale(fit)} Counts by another method belong on the black line and its grey band, not on the estimate."
    )
    return [" ".join(sentences)]


def about_scale(fit: Fit) -> str:
    """Which method the estimates follow, if there was more than one."""
    if fit.model is None or not fit.model.method_changes:
        return ""
    return f"Estimates follow the way of counting that was used in {_scale_year(fit.model)}."


def _scale_year(model: Model) -> int:
    return int(np.clip(model.sizes_follow or model.counts.first_year, *model.counts.years[[0, -1]]))


def axis_label(name: str, model: Model | None) -> str:
    """A symbol keeps its case."""
    words = plain_name(name, model)
    return capitalised(words) if words != name else name


def column_caption(column: str, model: Model) -> str:
    """For a column of `model.observed`. With several streams, it starts with its stream's name."""
    stream, comma, region = column.partition(", ")
    return axis_label(stream, model) + comma + region if model.other_streams else column


def caption(label: str, model: Model | None) -> str:
    words = named(label, model)
    return capitalised(words) if words != label else label


def over_time(times: Sequence[Time], y_label: str, height: float = 2.7) -> Chart:
    """Times that span too few whole numbers for those to serve as ticks are their own."""
    chart, places = Chart("Year" if is_calendar(times[0]) else "Time", y_label, height), on_axis(times)
    if np.ptp(places) < FEWEST_TICKS and (isinstance(times[0], str) or (places % 1).any()):
        # Evenly along the axis, and in from its ends, where a long label would be cut off.
        shares = (np.arange(FEWEST_TICKS) + 0.5) / FEWEST_TICKS
        rows = [np.abs(places - places[0] - share * np.ptp(places)).argmin() for share in shares]
        labels = [times[row].replace("T", " ") if isinstance(times[row], str) else f"{times[row]:.7g}" for row in rows]
        chart.x_label, chart.x_ticks = "Time", dict(zip(places[rows], labels, strict=True))
    return chart


def rows_of(fit: Fit, name: str, region: str) -> pd.DataFrame:
    table = fit.population
    return table[(table["quantity"] == name) & (table["region"] == region)]


def spread_of(draws: np.ndarray) -> dict[str, np.ndarray]:
    """A band, from equally weighted draws along the last axis."""
    lower, upper = np.quantile(draws, INTERVAL, axis=-1)
    return {"mean": draws.mean(axis=-1), "lower": lower, "upper": upper}


def signals(fit: Fit) -> list[str]:
    """The quantities that the data measure."""
    return list(fit.posterior.population)[: len(fit.model.streams) if fit.model else 1]


def leading(fit: Fit) -> list[str]:
    return list(dict.fromkeys([*signals(fit), fit.main_quantity]))


def trajectories(fits: Sequence[Fit], model: Model | None, names: Sequence[str]) -> Iterator[tuple[str, Chart]]:
    """Each quantity, for each region and their total."""
    regions = fits[0].posterior.regions
    for name in names:
        total = f"{'mean' if is_rate(name) else 'sum'} of the series" if fits[0].separate_series else "all regions"
        for region in regions[:MAX_REGIONS_SHOWN] + (TOTAL,) * (len(regions) > 1):
            where = total if region == TOTAL else region
            yield f"{axis_label(name, model)}: {where}", trajectory(fits, model, name, region)


def trajectory(fits: Sequence[Fit], model: Model | None, name: str, region: str) -> Chart:
    first = fits[0].posterior
    chart = over_time(first.years, axis_label(name, model))
    for index, fit in enumerate(fits):
        if name in fit.posterior.population:
            rows = rows_of(fit, name, region)
            alone = len(fits) == 1 and fit.engine in ENGINES
            chart.band(rows["year"], rows, index, "estimate" if alone else engine_label(fit.engine))
    add_data(chart, fits, model, name, region)
    chart.y_within = natural_range(np.concatenate([mark.y[np.isfinite(mark.y)] for mark in chart.marks]))
    return chart


def add_data(chart: Chart, fits: Sequence[Fit], model: Model | None, name: str, region: str) -> None:
    """Whatever measures this quantity in this region: counts with any standard errors, and surveys."""
    if model is None:
        return
    regions, times = model.counts.regions, model.counts.as_numbers
    shown = tuple(range(len(regions))) if region == TOTAL else (regions.index(region),)
    for fit in [fit for fit in fits if fit.model and fit.model.method_changes][:1]:
        mark_method_changes(chart, fit, name, shown)
    for stream, signal in zip(model.streams, fits[0].posterior.population, strict=False):
        if name != signal:
            continue
        values = over_regions(name, stream.counts.values[:, shown].T)
        if stream.counts.se is not None and len(shown) == 1:
            reach = 2 * stream.counts.se[:, shown[0]]
            low = values - reach if (values < 0).any() else (values - reach).clip(0)
            chart.bars((times, times), (low, values + reach), GREY, 0.7, "two standard errors each way")
        chart.points(times, values, label="data")
    for one in model.survey_streams if name == fits[0].main_quantity else ():
        if set((survey := one.survey).regions) == set(shown):
            draws = one.observation.draws
            chart.bars((survey.year, survey.year), np.quantile(draws, INTERVAL).tolist())
            chart.points(survey.year, draws.mean(), label="survey", marker="s", size=4)


def log_trajectories(fit: Fit) -> Iterator[tuple[str, Chart]]:
    """Regions side by side, a few to a panel. On this scale steady growth is a straight line."""
    regions = fit.posterior.regions[: len(COLOURS)]
    for name in filterfalse(is_rate, leading(fit)):
        chart = over_time(fit.posterior.years, f"{axis_label(name, fit.model)} (log scale)")
        chart.log_y = True
        for index, region in enumerate(regions):
            rows = rows_of(fit, name, region)
            chart.area(rows["year"], rows["lower"], rows["upper"], COLOURS[index])
            chart.line(rows["year"], rows["mean"], index, region)
        yield axis_label(name, fit.model), chart


def priors_and_posteriors(fits: Sequence[Fit], model: Model | None) -> Iterator[tuple[str, Chart]]:
    for label in fits[0].posterior.labels[:MAX_MARGINALS]:
        yield caption(label, model), marginal(fits, model, label)


def marginal(fits: Sequence[Fit], model: Model | None, label: str) -> Chart:
    priors = {} if model is None else prior_draws(model)
    samples = {
        index: (best[label], best.weights.normalised)
        for index, fit in enumerate(fits)
        if label in (best := fit.posterior.best_for(label))
    }
    low, high = span(*samples.values(), tail=0.002)
    least, most = _support(model, label) if model and label in priors else natural_range(np.array([low, high]))
    limits = max(low - (high - low) / 3, least), min(high + (high - low) / 3, most)
    chart = Chart(label, "Density", height=2.2, x_limits=limits, y_ticks={})
    if label in priors:
        # Estimated over its own range, so that it ends where the prior does.
        grid, height = density(priors[label], span(priors[label]))
        chart.area(grid, 0, height, GREY, 0.3, "prior")
    peaks = []
    for index, sample in samples.items():
        grid, height = density(sample, span(sample), bins=128)
        chart.line(grid, height, index, engine_label(fits[index].engine) if len(fits) > 1 else "posterior")
        peaks.append(height.max())
    # A collapsed filter is a spike, which would flatten everything else.
    chart.y_limits = (0, 1.1 * min(max(peaks), 2.5 * peaks[0]))
    return chart


def natural_range(values: np.ndarray) -> tuple[float, float]:
    """What is never negative gets no negative axis, and what lies between 0 and 1 none above 1."""
    if (values < 0).any():
        return ANYWHERE
    return 0.0, np.inf if (values > 1).any() else 1.0


def _support(model: Model, label: str) -> tuple[float, float]:
    with np.errstate(all="ignore"):
        least, most = model.priors.distributions[model.priors.labels.index(label)].bound(np.array(ANYWHERE))
    return least, most
