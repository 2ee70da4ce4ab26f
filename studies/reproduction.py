"""Writes docs/reproduction.md: `uv run python studies/reproduction.py`.

The fits are kept in sealpop-results/reproduction, so an interrupted run resumes.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from tables import markdown

import sealpop
from sealpop.report.posteriors import trajectory
from sealpop.report.style import legend
from sealpop.results.tables import cell_text
from sealpop.results.words import diagnosis

HERE = Path(__file__).parent
DOCS = HERE.parent / "docs"
RUNS, PARTICLES = 40, 250_000
ATLANTIC = ("SEs trebled", "SEs trebled, power 0.5", "True SEs")
UNCORRECTED = {"engine": "liu-west", "correct_tempering": False, "runs": RUNS, "particles": PARTICLES}
ONE_REGION = {"regions": ["Outer Hebrides"]}
FITS = {
    "Exact": {"ess": 10_000},
    "Power 0.25": {"ess": 10_000, "likelihood_power": 0.25},
    "Uncorrected filter": UNCORRECTED,
    "One region": ONE_REGION,
    "One region, power 0.25": ONE_REGION | {"likelihood_power": 0.25},
    "One region, uncorrected filter": ONE_REGION | UNCORRECTED,
    "No survey": {"ess": 10_000, "survey": False},
    "SEs trebled": {"model": "atlantic", "se_scale": 3},
    "SEs trebled, power 0.5": {"model": "atlantic", "se_scale": 3, "likelihood_power": 0.5},
    "True SEs": {"model": "atlantic"},
}
BESIDE = ("Exact", "Power 0.25")
# The published figures for these have one significant digit in the SD, too few to compare.
COARSE = ["phi_a", "phi_pmax", "alpha", "omega"]


def published(name: str) -> pd.DataFrame:
    return pd.read_csv(HERE / "published" / f"{name}.csv", comment="#")


def one_digit(value: float) -> str:
    return f"{float(f'{value:.1g}'):,.8f}".rstrip("0").rstrip(".")


def estimates(table: pd.DataFrame) -> list[str]:
    return [f"{cell_text(row.mean)} ± {one_digit(row.mcse)} ({cell_text(row.sd)})" for row in table.itertuples()]


def intervals(table: pd.DataFrame, unit: float, digits: int) -> list[str]:
    return [
        "{:.{d}f} ({:.{d}f}–{:.{d}f})".format(*row / unit, d=digits)
        for row in table[["mean", "lower", "upper"]].to_numpy()
    ]


def health(fit: sealpop.Fit) -> str:
    verdict = "passes" if fit.converged else "does not pass"
    return f"has an ancestral ESS of {fit.diagnostics['ancestral_ess']:,.0f}, and {verdict} its checks"


def table_1(fits: dict) -> str:
    paper = published("2019-table-1").set_index("quantity")
    ours = {name: fits[name].summary.set_index("quantity").loc[paper.index] for name in (*BESIDE, "Uncorrected filter")}
    values = {"": paper.index, "Published": [f"{row.mean:,g} ({row.sd:,g})" for row in paper.itertuples()]}
    overlaps = {"": paper.index, "Published": paper["overlap"].map("{:.0%}".format)}
    overlaps |= {name: ours[name]["prior_overlap"].map("{:.0%}".format) for name in BESIDE}

    fine, distances = paper.drop(COARSE), []
    for name, table in ours.items():
        gaps, ratios = ((table["mean"] - fine["mean"]) / fine["sd"]).dropna(), (table["sd"] / fine["sd"]).dropna()
        worst = gaps.abs().idxmax()
        noise = table["mcse"][worst] / fine["sd"][worst]
        distances.append(
            [name, f"{gaps[worst]:+.2f} ± {noise:.2f} ({worst})", f"{ratios.min():.2f} to {ratios.max():.2f}"]
        )
    headings = ["", "Largest gap in means, in published SDs", "SD over the published SD"]
    return f"""## Table 1

Mean ± Monte Carlo error (SD), with the 2008 survey.

{markdown(values | {name: estimates(table) for name, table in ours.items()})}

How far each is from the published column, over ρ, ψ and the four χ, which are printed with enough digits to tell:

{markdown(dict(zip(headings, zip(*distances, strict=True), strict=True)))}

The uncorrected filter {health(fits["Uncorrected filter"])}.

Overlap of prior and posterior. Ours is with the prior as truncated to populations that can grow.

{markdown(overlaps)}"""


def one_region(fits: dict) -> str:
    own = dict(zip((*BESIDE, "Uncorrected filter"), (fits[n] for n in FITS if n.startswith("One")), strict=True))
    columns = {"": own["Exact"].summary["quantity"]} | {name: estimates(fit.summary) for name, fit in own.items()}
    return f"""## The uncorrected filter on the Outer Hebrides alone

Mean ± Monte Carlo error (SD). Here the filter {health(own["Uncorrected filter"])}.

{markdown(columns)}"""


def table_s2(fits: dict) -> str:
    paper, parts = published("2019-table-s2"), []
    for column in ("Total", "Growth rate", *fits["Exact"].posterior.regions):
        rows, growth = paper[paper["column"] == column], column == "Growth rate"
        columns = {"Year": rows["year"], "Published": intervals(rows, 1, 2 if growth else 1)}
        for name in BESIDE:
            table = fits[name].tables["growth"] if growth else fits[name].population.query("quantity == 'adults'")
            table = table if growth else table[table["region"] == column]
            columns[name] = intervals(table, *((1, 3) if growth else (1000, 1)))
        parts.append(f"### {column}\n\n{markdown(columns)}")
    worst = max((fits[name].population["mcse"] / fits[name].population["sd"]).max() for name in BESIDE)
    opening = f"Thousands of seals aged 1 and over, with 95% intervals. Monte Carlo errors are at most {worst:.3f} SD."
    return "\n\n".join(["## Table S2 of the 2019 paper", opening, *parts])


def table_s3(fits: dict) -> str:
    paper = published("2019-table-s3").set_index("quantity")["value"]
    tables = {name: fits[name].tables["demography"].set_index("quantity") for name in BESIDE}
    columns = {name: table["at_posterior_mean"][paper.index].map("{:.3f}".format) for name, table in tables.items()}
    worst = max(table["mcse"][paper.index].max() for table in tables.values())
    scaled = {name: intervals(table.loc[["adults_2010_all_colonies"]], 1000, 1) for name, table in tables.items()}
    return f"""## Table S3 and the eigenanalysis

At the posterior mean, as published. Monte Carlo errors are at most {worst:.4f}.

{markdown({"": paper.index, "Published": paper} | columns)}

## All British colonies

Thousands of seals aged 1 and over in 2010, scaled up by the 89.53% of pups born in monitored colonies.

{markdown({"Published": ["116.1 (98.4–138.6)"]} | scaled)}"""


def survey(fits: dict) -> str:
    labelled = {"with the survey": fits["Exact"], "without": fits["No survey"]}
    shown = [replace(fit, engine=name) for name, fit in labelled.items()]
    trajectory(shown, shown[0].model, "adults", "Total").savefig(DOCS / "figures/survey.png", dpi=150)
    labels = ["phi_a", "phi_pmax", "alpha", "adults_1984", "adults_2008", "adults_2010"]
    columns = {"": [*labels, "log evidence"]}
    for name, fit in labelled.items():
        evidence = f"{fit.log_evidence:.2f} ± {fit.log_evidence_mcse:.2f}"
        columns[name.capitalize()] = [*estimates(fit.posterior.table(labels)), evidence]
    posterior = fits["Exact"].posterior
    covariance = np.cov([posterior["phi_a"], posterior["phi_pmax"]], aweights=posterior.weights.normalised)
    correlation = covariance[0, 1] / np.sqrt(np.prod(np.diag(covariance)))
    return f"""## With and without the survey

![Adults over time, with and without the 2008 survey](figures/survey.png)

{markdown(columns)}

With the survey, φa and φpmax have a correlation of {f"{correlation:.2f}".replace("-", "−")}; the paper has −0.85."""


def atlantic(fits: dict) -> str:
    paper, labels = published("2011-tables-a3-a5"), [*fits["True SEs"].posterior.parameters, "total_2010"]
    parameters = {"": labels} | {name: estimates(fits[name].posterior.table(labels)) for name in ATLANTIC}
    checks = "\n".join(f"- **{name}.** {diagnosis(replace(fits[name], timings={}))}" for name in ATLANTIC)
    figure = trajectory([replace(fits[name], engine=name) for name in ATLANTIC[::2]], None, "total", "Total")
    total = paper.query("quantity == 'total' and region == 'Total'")
    for column in ("lower", "mean", "upper"):
        label = "published" if column == "mean" else None
        figure.axes[0].plot(total["year"], 1000 * total[column], "k-" if label else "k:", lw=0.8, label=label)
    legend(figure.axes[0])
    figure.savefig(DOCS / "figures/atlantic.png", dpi=150)
    parts = ["## The Northwest Atlantic", "![All seals, 1977 to 2010](figures/atlantic.png)", checks]
    parts += ["Mean ± Monte Carlo error (SD).", markdown(parameters)]
    titles = {"pups": "Table A3: pups", "total": "Table A4: all seals", "females": "Table A5: females aged 1 and over"}
    for quantity, title in titles.items():
        rows = paper.query("quantity == @quantity and (year in (1977, 1990, 2000, 2010))")
        columns = {"Year": rows["year"], "Region": rows["region"], "Published": intervals(rows, 1, 1)}
        # There are as many males as females.
        own, unit = ("adults", 2000) if quantity == "females" else (quantity, 1000)
        for name in ATLANTIC:
            table = rows[["year", "region"]].merge(fits[name].population.query(f"quantity == {own!r}"))
            columns[name] = intervals(table, unit, 1)
        parts += [f"### {title}", "Thousands, with 95% intervals.", markdown(columns)]
    return "\n\n".join(parts)


def main() -> None:
    folder = HERE.parent / "sealpop-results/reproduction"
    fits = {
        name: sealpop.fit(**options, out=folder / name.replace(",", "").replace(" ", "-"), progress=True)
        for name, options in FITS.items()
    }
    opening = (HERE / "reproduction-opening.md").read_text(encoding="utf-8").format(runs=RUNS, particles=PARTICLES)
    sections = [
        opening.strip(),
        *(section(fits) for section in (table_1, one_region, survey, table_s3, atlantic, table_s2)),
    ]
    (DOCS / "reproduction.md").write_text("\n\n".join(sections) + "\n", encoding="utf-8")


if __name__ == "__main__":
    main()
