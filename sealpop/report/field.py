"""The reports of birth curves, of trends and of resightings."""

from collections.abc import Iterator
from dataclasses import asdict

import numpy as np

from sealpop.field.births import advice, born_by
from sealpop.field.production import Production
from sealpop.field.resightings.processes import Mass, gain, pupping
from sealpop.field.resightings.result import Resightings
from sealpop.field.trends import Trends
from sealpop.report.chart import COLOURS, GREY, Chart
from sealpop.report.page import Page
from sealpop.report.posteriors import marginal, over_time, spread_of
from sealpop.report.words import diagnosis
from sealpop.results.tables import heading, trusted
from sealpop.results.wording import capitalised

MOST_FIGURES = 36
MOST_ROWS = 200
# The later findings of a trend analysis are of one series each.
HEADLINES = 2


def births_page(result: Production) -> Page:
    table = result.table
    flags = [flag for flag in table["flag"] if flag]
    flagged = [f"The table flags {len(flags):,} of the {len(table):,} seasons, and says why."] if flags else []
    problems = " ".join([*flagged, *advice(flags, result.constants)])
    page = Page("Pup production from aerial counts", result.findings, filter(None, [problems]))
    page.files = {"production": table, "regions": result.regions}
    # Flagged seasons first, and then the latest.
    order = table.assign(sound=table["flag"] == "").sort_values(["sound", "year"], ascending=[True, False]).index
    shown = [index for index in sorted(order[:MOST_FIGURES]) if result.seasons[index].dates]
    some = (
        f" These are {len(shown)} of the {len(table):,} seasons: flagged ones, then the latest."
        if len(table) > MOST_FIGURES
        else ""
    )
    page.section("Production", "Intervals are from the likelihood ratio. production.csv has every season and column.")
    rows = table.loc[sorted(order[:MOST_ROWS])]
    page.table(rows[["colony", "year", "production", "cv", "lower", "upper"]], remarks=map(capitalised, rows["flag"]))
    page.section("Timing of births", "The SD is in days.")
    page.table(rows[["colony", "year", "mean_birth_date", "birth_sd", "flights"]])
    page.section(
        "Counts over the fitted curves",
        f"Points are counts, lines are what the fit expects, and the grey hill is the fitted birth curve.{some}",
    )
    page.figures((f"{table['colony'][i]}, {table['year'][i]}", birth_curve(result, i)) for i in shown)
    page.section("Regions", "This is regions.csv, which sealpop fit --pups takes as it is.")
    page.table(result.regions.head(MOST_ROWS))
    constants = ", ".join(f"{name.replace('_', ' ')} {value:g}" for name, value in asdict(result.constants).items())
    page.assumptions(
        [f"These are taken as known, and the intervals leave out their errors: {constants}.", *result.notes]
    )
    return page


def birth_curve(result: Production, index: int) -> Chart:
    season, estimate = result.seasons[index], result.estimates[index]
    fitted = np.isfinite(estimate.birth_mean)
    chart = Chart(f"Days from 1 October {season.origin.year}", "Pups", y_limits=(0, None))
    days, expected = result.curves(index) if fitted else (np.empty(0), np.empty((0, 2)))
    if fitted:
        fine = np.linspace(days[0], days[-1], 120)
        by = born_by(
            fine + np.array([[-3.5], [3.5]]), *np.array([estimate.birth_mean, estimate.birth_sd, estimate.shape])
        )
        chart.area(fine, 0, estimate.production * (by[1] - by[0]), GREY, 0.25, "births a week")
    for kind, (name, marker) in enumerate((("whitecoats", "o"), ("moulted", "s"))):
        chart.line(days, expected[:, kind], kind)
        chart.points(season.days, season.counts[:, kind], COLOURS[kind], f"{name} counted", marker=marker, size=4.5)
    return chart


def trends_page(result: Trends) -> Page:
    page = Page("Trends in pup production", result.findings[:HEADLINES], result.problems)
    page.files = {"trends": result.table, "fitted": result.fitted}
    page.files |= {"steps": result.steps} if result.method_changes else {}
    page.text(*result.findings[HEADLINES:])
    page.section(
        "Percent change a year",
        "The rate is always that of the exponential model. Where a smooth model is chosen, the rate was not steady: "
        "--from and --to give it for a shorter period.",
    )
    page.table(result.brief.filter(regex="^(?!peak|recent_)").head(MOST_ROWS))
    if len(peaked := result.table.dropna(subset="peak")):
        page.section("Peak and recent rate", "For the series whose rate was not steady.")
        page.table(peaked.filter(regex="^(series|peak|recent_)").head(MOST_ROWS))
    if len(result.steps):
        page.section("Changes of method", "The ratio is of the counts from that year on to the earlier ones.")
        page.table(result.steps.head(MOST_ROWS))
    page.section("The chosen models", "Bands are 95% confidence intervals for the mean.")
    shown = [name for name, trend in result.series.items() if len(trend.years)][-2 * MOST_FIGURES :]
    page.figures((f"{name}: {result.series[name].model}", trend_figure(result, name)) for name in shown)
    page.section("Choosing between them", "The least AICc is chosen. A smooth that is a straight line has none.")
    page.table(result.table.filter(regex="^(series|aicc_|edf|theta)").head(MOST_ROWS))
    page.assumptions(result.notes)
    return page


def trend_figure(result: Trends, name: str) -> Chart:
    trend, rows = result.series[name], result.fitted[result.fitted["series"] == name]
    chart = Chart("Year", "Pups", y_limits=(0, None), y_within=(0, 2 * trend.counts.max() + 1))
    chart.band(rows["year"], rows.rename(columns={"fitted": "mean"}), label="fitted trend")
    chart.points(trend.years, trend.counts, label="counts")
    if len(trend.years) == 1:
        chart.x_limits = (trend.years[0] - 2, trend.years[0] + 2)
    return chart


# The report of a capture-recapture fit.

ANIMALS_SHOWN = 6
DIAGNOSTICS = ["ess", "r_hat"]


def resightings_page(result: Resightings) -> Page:
    page, tables = Page("Survival and fecundity of marked animals", result.findings, result.problems), result.tables
    marks = result.model.status.marks
    whose = (["of a breeder"] if result.model.has_breeding else []) + (
        [f"whose best mark is a {marks[0]}"] if len(marks) > 1 else []
    )
    page.section("Estimates", *([f"Unless its name says otherwise, resighting is {' '.join(whose)}."] if whose else []))
    page.table(result.shown.drop(columns=DIAGNOSTICS), result.model)
    main = [name for name in ("survival", "resighting", "long_run_fecundity") if name in result.fit.posterior]
    page.figures((heading(name), marginal([result.fit], None, name)) for name in main)
    if isinstance(result.model.condition, Mass):
        page.section("Pupping against mass", "The band is a 95% interval for the curve.")
        page.figures([("The chance of a pup next year", pupping_figure(result))])
        if "scenarios" in tables:
            page.text("The chance of a pup for a mother at the skipping mass, from which a poor year leaves it even:")
            page.table(trusted(tables["scenarios"].drop(columns=["sd", "ess"]).round(6), result.fit.errors_hold))
        if "gain_slope" in result.params:
            page.section("Mass gain against the covariate", "What foraging multiplies a female's mass by in a year.")
            page.figures([("Gain between seasons", gain_figure(result))])
        page.section(
            "Mass histories",
            "Weighed females with many gaps. Imputed masses are for the end of the season, with two SDs each way. "
            "histories.csv has every animal.",
        )
        page.figures(mass_histories(result))
    if "projection" in tables:
        page.section(
            "Leslie projection",
            f"Breeding females relative to the first year, at low density and with no immigration, if they first "
            f"breed at {result.breeding_age}, {result.pup_survival:.0%} of pups survive, and transients are lost as "
            "recruits.",
        )
        chart = over_time(result.model.histories.years.tolist(), "Relative number")
        chart.band(tables["projection"]["year"], tables["projection"])
        page.figures([("Projected breeders", chart)])
        page.text(
            "The Bayesian p-value is how often the same females, simulated afresh from their first sightings, have a "
            "higher fecundity than that inferred. Near 0 or 1, the model does not fit."
        )
    page.section("Priors for a population model", "priors.toml is a model file for sealpop fit. It holds:")
    page.code(result.priors_toml)
    page.section("Diagnostics", diagnosis(result.fit))
    page.table(result.shown[["quantity", *DIAGNOSTICS]].dropna(subset="ess"), result.model)
    page.assumptions(result.notes)
    return page


def pupping_figure(result: Resightings) -> Chart:
    weaning = result.histories["weaning_mass"][result.histories["seen"] == 1]
    masses = np.linspace(0.8 * weaning.min(), weaning.max(), 60)
    chart = Chart("Mass at weaning, before an average year", "Chance of pupping", y_limits=(0, 1))
    chart.level(0.5)
    chart.band(masses, spread_of(pupping(result.params, result.params["gain"] * masses[:, None])))
    return chart


def gain_figure(result: Resightings) -> Chart:
    """The first entry of the histories' covariate is its mean, from which the model measures it."""
    centre, *yearly = np.asarray(result.model.histories.covariate)
    x = np.linspace(min(yearly), max(yearly), 40)
    chart = Chart("Covariate", "Mass gain, as a multiplier")
    chart.band(x, spread_of(gain(result.params, x[:, None] - centre)), label="estimate")
    chart.points(yearly, gain(result.params, np.c_[yearly] - centre).mean(axis=1), label="years of the study")
    return chart


def mass_histories(result: Resightings) -> Iterator[tuple[str, Chart]]:
    h = result.model.histories
    weighings = h.weighed.sum(axis=1)
    order = np.argsort(-weighings * (h.last - h.first + 2 - weighings), kind="stable")
    for index in order[: min(ANIMALS_SHOWN, (weighings > 0).sum())]:
        yield f"Female {h.animals[index]}", mass_history(result, h.animals[index])


def mass_history(result: Resightings, animal: str) -> Chart:
    h = result.model.histories
    index = h.animals.index(animal)
    rows = result.histories[(result.histories["animal"] == animal) & (result.histories["alive"] > 0.5)]
    rows = rows[rows["weaning_mass_sd"] > 0]
    chart = over_time(h.years.tolist(), "Mass")
    chart.points(h.years, h.postpartum[index], COLOURS[1], "postpartum", marker="^", size=4)
    chart.points(h.years, h.weaning[index], COLOURS[0], "weaning", size=4.5)
    imputed, reach = rows["weaning_mass"], 2 * rows["weaning_mass_sd"]
    chart.bars((rows["year"], rows["year"]), (imputed - reach, imputed + reach), GREY)
    chart.points(rows["year"], imputed, GREY, "imputed", marker="D")
    return chart
