"""What explains the data's distance from an estimate: their own standard errors, and any change of method."""

import numpy as np

from sealpop.data import Counts
from sealpop.models import Model
from sealpop.report.chart import BLACK, GREY, Chart
from sealpop.results import Fit
from sealpop.results.posterior import INTERVAL, over_regions
from sealpop.results.wording import with_interval

DRAWS = 1000


def add_error_bars(chart: Chart, counts: Counts, column: int) -> None:
    """Two of the table's standard errors each way, if it has any."""
    if counts.se is not None:
        values, reach = counts.values[:, column], 2 * counts.se[:, column]
        low = (values - reach).clip(0) if (values[counts.seen[:, column]] >= 0).all() else values - reach
        times = counts.as_numbers
        chart.bars((times, times), (low, values + reach), GREY, 0.7, "two standard errors each way")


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
