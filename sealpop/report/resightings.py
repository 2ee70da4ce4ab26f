"""The report of a capture-recapture fit."""

from collections.abc import Iterator

import numpy as np

from sealpop.field.resightings import mass
from sealpop.field.resightings.condition import Mass
from sealpop.field.resightings.result import Resightings
from sealpop.report.chart import COLOURS, GREY, Chart
from sealpop.report.page import Page
from sealpop.report.posteriors import marginal, over_time, spread_of
from sealpop.report.words import diagnosis
from sealpop.results.readable import heading, trusted

ANIMALS_SHOWN = 6
DIAGNOSTICS = ["ess", "r_hat"]


def resightings_page(result: Resightings) -> Page:
    page, tables = Page("Survival and fecundity of marked animals", result.findings, result.problems), result.tables
    marks = result.model.status.marks
    whose = ["of a breeder"] * result.model.has_breeding + [f"whose best mark is a {marks[0]}"] * (len(marks) > 1)
    page.section("Estimates", *[f"Unless its name says otherwise, resighting is {' '.join(whose)}."] * bool(whose))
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
            f"Breeding females relative to the first year, with no crowding or immigration, if they first breed at "
            f"{result.breeding_age}, {result.pup_survival:.0%} of pups survive, and transients are lost as recruits.",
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
    if result.notes:
        page.section("What was assumed", *result.notes)
    return page


def pupping_figure(result: Resightings) -> Chart:
    weaning = result.histories["weaning_mass"][result.histories["seen"] == 1]
    masses = np.linspace(0.8 * weaning.min(), weaning.max(), 60)
    chart = Chart("Mass at weaning, before an average year", "Chance of pupping", y_limits=(0, 1))
    chart.level(0.5)
    chart.band(masses, spread_of(mass.pupping(result.params, result.params["gain"] * masses[:, None])))
    return chart


def gain_figure(result: Resightings) -> Chart:
    """The first entry of the histories' covariate is its mean, from which the model measures it."""
    centre, *yearly = np.asarray(result.model.histories.covariate)
    x = np.linspace(min(yearly), max(yearly), 40)
    chart = Chart("Covariate", "Mass gain, as a multiplier")
    chart.band(x, spread_of(mass.gain(result.params, x[:, None] - centre)), label="estimate")
    chart.points(yearly, mass.gain(result.params, np.c_[yearly] - centre).mean(axis=1), label="years of the study")
    return chart


def mass_histories(result: Resightings) -> Iterator[tuple[str, Chart]]:
    h = result.model.histories
    weighings = h.weighed.sum(axis=1)
    for index in np.argsort(-weighings * (h.last - h.first + 2 - weighings), kind="stable")[
        : min(ANIMALS_SHOWN, (weighings > 0).sum())
    ]:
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
