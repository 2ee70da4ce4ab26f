"""The report of a capture-recapture fit."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from sealpop.field.resightings import mass
from sealpop.field.resightings.condition import Mass
from sealpop.field.resightings.result import Resightings
from sealpop.report.page import Page
from sealpop.report.posteriors import marginal
from sealpop.report.style import COLOURS, GREY, band, legend, panel
from sealpop.results.posterior import INTERVAL
from sealpop.results.words import diagnosis

ANIMALS_SHOWN = 6


def resightings_page(result: Resightings) -> Page:
    page, tables = Page("Survival and fecundity of marked animals", result.findings, result.problems), result.tables
    marks = result.model.status.marks
    whose = ["of a breeder"] * result.model.has_breeding + [f"whose best mark is a {marks[0]}"] * (len(marks) > 1)
    page.section("Estimates", *[f"Unless its name says otherwise, resighting is {' '.join(whose)}."] * bool(whose))
    page.table(result.table)
    main = [name for name in ("survival", "resighting", "fecundity") if name in result.fit.posterior]
    page.figures((name, marginal([result.fit], None, name)) for name in main)
    if isinstance(result.model.condition, Mass):
        page.section("Pupping against mass", "The band is a 95% interval for the curve.")
        page.figures([("The chance of a pup next year", pupping_figure(result))])
        if "scenarios" in tables:
            page.text("The chance of a pup for a mother at the skipping mass, from which a poor year leaves it even:")
            page.table(tables["scenarios"].drop(columns=["sd", "ess"]).round(6))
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
        figure, axes = panel("Year", "Relative number")
        band(axes, tables["projection"]["year"], tables["projection"])
        page.figures([("Projected breeders", figure)])
        page.text(
            "The Bayesian p-value is how often the same females, simulated afresh from their first sightings, have a "
            "higher fecundity than that inferred. Near 0 or 1, the model does not fit."
        )
    page.section("Priors for a population model", "priors.toml is a model file for sealpop fit. It holds:")
    page.text(*result.priors_toml.splitlines()[2:])
    page.section("Diagnostics", diagnosis(result.fit))
    if result.notes:
        page.section("What was assumed", *result.notes)
    return page


def pupping_figure(result: Resightings) -> Figure:
    weaning = result.histories["weaning_mass"][result.histories["seen"] == 1]
    masses = np.linspace(0.8 * weaning.min(), weaning.max(), 60)
    chances = mass.pupping(result.params, result.params["gain"] * masses[:, None])
    lower, upper = np.quantile(chances, INTERVAL, axis=1)
    figure, axes = panel("Mass at weaning, before an average year", "Chance of pupping")
    band(axes, masses, pd.DataFrame({"mean": chances.mean(axis=1), "lower": lower, "upper": upper}))
    axes.axhline(0.5, color=GREY, linewidth=0.8)
    axes.set_ylim(0, 1.02)
    return figure


def mass_histories(result: Resightings) -> Iterator[tuple[str, Figure]]:
    h = result.model.histories
    weighings = h.weighed.sum(axis=1)
    for index in np.argsort(-weighings * (h.last - h.first + 2 - weighings), kind="stable")[
        : min(ANIMALS_SHOWN, (weighings > 0).sum())
    ]:
        yield f"Female {h.animals[index]}", mass_history(result, h.animals[index])


def mass_history(result: Resightings, animal: str) -> Figure:
    h = result.model.histories
    index = h.animals.index(animal)
    rows = result.histories[(result.histories["animal"] == animal) & (result.histories["alive"] > 0.5)]
    rows = rows[rows["weaning_mass_sd"] > 0]
    figure, axes = panel("Year", "Mass")
    axes.plot(h.years, h.postpartum[index], "^", ms=4, color=COLOURS[1], label="postpartum")
    axes.plot(h.years, h.weaning[index], "o", ms=4, color=COLOURS[0], label="weaning")
    axes.errorbar(
        rows["year"],
        rows["weaning_mass"],
        2 * rows["weaning_mass_sd"],
        fmt="x",
        ms=4,
        color=GREY,
        lw=1,
        label="imputed",
    )
    axes.set_ylim(top=1.15 * axes.get_ylim()[1])
    legend(axes, columns=3)
    return figure
