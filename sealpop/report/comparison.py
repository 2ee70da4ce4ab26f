"""The report of a comparison between engines."""

import textwrap
from collections.abc import Iterator

import numpy as np
import pandas as pd

from sealpop.compare import Comparison
from sealpop.compare.agreement import SHOWN
from sealpop.compare.split import PARTS, trusted_split
from sealpop.engines import ENGINES, engine_label, engine_name
from sealpop.report import words
from sealpop.report.chart import COLOURS, MARKERS, Chart
from sealpop.report.filter import add_bias_panel, add_budget_panel
from sealpop.report.fit import add_diagnostics, add_prior_checks, add_trajectories, ancestors, model_title
from sealpop.report.page import Page
from sealpop.report.posteriors import leading, priors_and_posteriors, trajectories
from sealpop.report.words import answer, unconverged
from sealpop.results.wording import plain_name
from sealpop.smc.budget.result import Budget

MOST_ROWS = 30
# A longer label is wrapped, so that it need not shrink.
LABEL_LETTERS = 22


def comparison_page(comparison: Comparison) -> Page:
    reference, fits = comparison.reference, list(comparison.fits.values())
    about = [comparison.model.about] if comparison.model else []
    about.append(
        "Several methods can fit such a model. Here they are all held against "
        f"{engine_name(reference.engine)}, and their differences are measured in SDs of its posterior."
    )
    answers = [" ".join(about), " ".join(words.question_and_answer(comparison))]
    page = Page(f"{model_title(reference)}: how far the methods agree", answers, words.warnings(comparison))
    tables = {"agreement": comparison.table, "split": comparison.split}
    tables |= {name: one.table for name in ("budget", "control") if (one := getattr(comparison, name))}
    page.files = {name: table for name, table in tables.items() if len(table)}
    add_trajectories(page, [reference] if reference.posterior.population else fits)
    page.text(answer(reference), *reference.misfits)
    _add_agreement(page, comparison)
    if not comparison.split.empty:
        _add_bias(page, comparison)
    if comparison.budget:
        _add_particles(page, comparison, comparison.budget)
    page.section("Checks and diagnostics", *comparison.notes)
    with page.folded("The priors"):
        add_prior_checks(page, reference)
    with page.folded("Each method's diagnostics"):
        page.warn(*(unconverged(fit) for fit in fits if fit.model and fit.problems))
        add_diagnostics(page, fits)
    return page


def _add_agreement(page: Page, comparison: Comparison) -> None:
    reference, fits = comparison.reference, list(comparison.fits.values())
    page.section(
        "Do the methods agree?",
        f"A method agrees only if it is shown to have {comparison.margin}, and its shapes, tails and correlations show "
        "no material difference. One that is wrong as run gave wrong draws, though more effort might mend them.",
    )
    page.table(words.methods(comparison))
    page.text(*(comparison.sentence(name) for name in comparison.names if name not in ENGINES))
    page.text("Each panel below has every method's posterior for one parameter. Curves that agree lie on each other.")
    page.figures(priors_and_posteriors(fits, comparison.model))
    by_engine = {str(engine): rows for engine, rows in comparison.shown.groupby("engine", sort=False)}
    with page.folded("Each method's differences, in full"):
        page.text(
            "The verdict is on the method, and allows for its Monte Carlo error, which is shown only where it holds; "
            "“these draws” is on this very sample. The file agreement.csv has every time and region."
        )
        series = {engine_label(k): rows.rename(columns={"difference_sd": "bias_sd"}) for k, rows in by_engine.items()}
        # An evidence is not measured in SDs.
        series = {k: kept for k, rows in series.items() if len(kept := rows[rows["quantity"] != "log_evidence"])}
        page.figures(gap_charts(series, comparison))
        for engine, rows in by_engine.items():
            page.text(comparison.sentence(engine) if engine in ENGINES else f"{engine}:")
            page.table(rows[SHOWN].drop(columns="engine"), comparison.model)
    if reference.posterior.population:
        with page.folded("Each method's estimates over time"):
            page.figures(trajectories(fits, comparison.model, leading(reference)))


def _add_bias(page: Page, comparison: Comparison) -> None:
    page.section(
        "The bias of kernel smoothing",
        "The filter keeps its particles diverse by jittering their parameters. A discount of 1 is no jitter, and a "
        "lower one is more. That causes a bias, which would remain with infinitely many particles: it is the "
        "difference between the filter's limit and the true posterior.",
        comparison.findings[0],
    )
    rows, limit = words.smoothing(comparison), comparison.fits["limit"]
    if len(rows) and "smoothing" in limit.diagnostics["tables"]:
        page.figures([("Bias against the discount", _against_discount(rows, limit.settings["discount"], comparison))])
        page.text(
            "The points are measured, with two Monte Carlo errors each way, for the three quantities that move most. "
            "Weak smoothing biases in proportion to 1 − discount, so the lines run through them to 0. "
            "`sealpop bias` measures other discounts."
        )
    main = comparison.split[comparison.split["quantity"].isin(comparison.reference.headline)]
    parts = trusted_split(main, comparison.reference, limit, comparison.fits.get("liu-west"))
    with page.folded("The filter's error in its two parts"):
        page.text(
            *comparison.findings[1:],
            "Too few particles is the filter minus its limit. Bars are two Monte Carlo errors each way, where those "
            "can be trusted, and the grey band is the margin. The file split.csv has every time and region.",
        )
        page.figures(gap_charts({PARTS[part]: rows for part, rows in parts.items()}, comparison))
        if len(rows):
            page.table(rows, comparison.model)
    if comparison.has_bias_panel and comparison.bias:
        add_bias_panel(page, comparison.bias)


def _against_discount(rows: pd.DataFrame, discount: float, comparison: Comparison) -> Chart:
    """Out to twice the smoothing that was measured."""
    chart = Chart("Discount", "Bias in the mean (posterior SDs)", width=4.4)
    chart.x_ticks = {place: f"{1 - place * (1 - discount):.10g}" for place in range(3)}
    chart.level(0.0)
    for index, row in enumerate(rows.loc[rows["bias_sd"].abs().nlargest(3).index].itertuples()):
        chart.line([0, 2], [0, 2 * row.bias_sd], index, plain_name(row.quantity, comparison.model), size=1.0)
        chart.estimates(1 + 0.04 * (index - 1), row.bias_sd, row.mcse, index)
    return chart


def _add_particles(page: Page, comparison: Comparison, budget: Budget) -> None:
    fit, control = comparison.fits["liu-west"], comparison.control
    page.section(
        "The particles that the filter needs",
        "At each step the filter copies the particles that explain the data, and drops the rest. So fewer and fewer of "
        "its first particles have descendants. It works only if many of those ancestors are left at the end.",
        " ".join(comparison.needs),
    )
    figures = list(ancestors(fit, "All the regions together" if control else "Ancestors in an average run"))
    if control:
        region, alone = control.reference.posterior.regions[0], control.fits["liu-west"]
        page.text(
            "A particle must explain every region at once, so the chances of doing so multiply. As a control, the same "
            f"filter was run on {region} alone, in {alone.diagnostics['runs']} runs of {alone.settings['particles']:,} "
            f"particles. Its ancestors are then worth {alone.diagnostics['ancestral_ess']:,.0f} independent draws, "
            f"against {fit.diagnostics['ancestral_ess']:,.1f} on all the regions.",
            control.sentence("liu-west"),
        )
        figures += ancestors(alone, f"{region} alone")
    page.figures(figures)
    with page.folded("Where the filter's noise comes from"):
        add_budget_panel(page, budget)


def gap_charts(series: dict[str, pd.DataFrame], comparison: Comparison) -> Iterator[tuple[str, Chart]]:
    """A row for each quantity, and in it a point for each series: one panel for the means, and one for the SDs."""
    labels, margin = list(dict.fromkeys(x for rows in series.values() for x in rows["quantity"])), comparison.margin
    places = {label: -float(row) for row, label in enumerate(labels[-MOST_ROWS:])}
    names = {y: textwrap.fill(plain_name(label, comparison.model), LABEL_LETTERS) for label, y in places.items()}
    lines = max((name.count("\n") + 1 for name in names.values()), default=1)
    panels = {
        "Error in the mean": ("bias_sd", "mcse", "Posterior SDs", -margin.mean, margin.mean),
        "Error in the spread": ("sd_ratio", "sd_ratio_mcse", "Ratio of SDs", 1 / margin.sd_factor, margin.sd_factor),
    }
    for caption, (value, error, x_label, low, high) in panels.items() if places else ():
        chart = Chart(x_label, "", height=0.7 + (0.08 + 0.13 * lines) * len(places), width=4.6, y_ticks=names)
        chart.y_limits = (0.4 - len(places), 0.6)
        chart.x_within = (0.0 if value == "sd_ratio" else -np.inf, np.inf)
        chart.area([low, high], -np.inf, np.inf)
        for index, (name, rows) in enumerate(series.items()):
            rows, colour = rows[rows["quantity"].isin(places)], COLOURS[index % len(COLOURS)]
            x, y = rows[value], rows["quantity"].map(places) - 0.6 * ((index + 0.5) / len(series) - 0.5)
            if rows[error].notna().any():
                chart.bars((x - 2 * rows[error], x + 2 * rows[error]), (y, y), colour)
            chart.points(x, y, colour, name, size=4.5, marker=MARKERS[index % len(MARKERS)])
        yield caption, chart
