"""The tables and figures of docs/measurements.md. Name `britain` or `atlantic` to make only that part.

The fits are kept in sealpop-results/studies/reproduction, so an interrupted run resumes.
"""

import re
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
from tables import ROOT, markdown, publish

import sealpop
from sealpop.models.loading import preset_text
from sealpop.report.chart import BLACK
from sealpop.report.drawing import figure
from sealpop.report.posteriors import trajectory
from sealpop.results.wording import capitalised, plain_name, plus_minus, rounded, rounded_interval

FOLDER = ROOT / "sealpop-results/studies/reproduction"
LIMIT = {"engine": "limit", "ess": 300}
READINGS = {"Corrected": {}, "Uncorrected": {"correct_tempering": False}, "Dropped": {"drop_weights": True}}
# The published figures for these have one significant digit in the SD, too few to compare.
COARSE = ["phi_a", "phi_pmax", "alpha", "omega"]
FIRST_YEAR = {"first_year_se_scale": 1, "first_pups": '"after_harvest"'}


def published(name: str) -> pd.DataFrame:
    return pd.read_csv(ROOT / "studies/published" / f"{name}.csv", comment="#")


def fitted(name: str, model: object, **options: object) -> sealpop.Fit:
    fit = sealpop.fit(model, **options, out=FOLDER / re.sub(r"\W+", "-", name.lower()), progress=True)
    print(name, *fit.problems, flush=True)
    return fit


def marked(name: str, fit: sealpop.Fit) -> str:
    return name + " (failed its checks)" * (not fit.converged)


def mean_and_sd(mean: float, sd: float) -> str:
    return f"{rounded(mean, sd)} ({rounded(sd, sd)})"


def interval(row: object, unit: float = 1.0) -> str:
    return "{} ({}–{})".format(*rounded_interval(*(row[end] / unit for end in ("mean", "lower", "upper"))))


def estimate(fit: sealpop.Fit, label: str) -> dict[str, float]:
    return fit.posterior.estimate(fit.posterior[label])


def with_survey(fit: sealpop.Fit, model: object) -> sealpop.Fit:
    """The paper's last step: weigh each draw by the 2008 estimate. One fit then serves with it and without."""
    [survey], posterior = model.surveys, fit.posterior
    log_weight = posterior.log_weight + survey.estimate.log_density(posterior[f"adults_{survey.year}"])
    return replace(fit, model=model, posterior=replace(posterior, log_weight=log_weight))


def britain() -> None:
    model, paper = sealpop.load_model(), published("2019-table-1").set_index("quantity")
    options = {"Exact": {"ess": 10_000}, "Power 0.25": {"ess": 10_000, "likelihood_power": 0.25}}
    options |= {name: LIMIT | own for name, own in READINGS.items()}
    without = {name: fitted(name, "british", survey=False, **own) for name, own in options.items()}
    fits = {marked(name, fit): with_survey(fit, model) for name, fit in without.items()}
    tables = {name: fit.posterior.table(list(paper.index)).set_index("quantity") for name, fit in fits.items()}

    columns = {"": [capitalised(plain_name(label, model)) for label in paper.index]}
    columns["Published"] = [f"{row.mean:,g} ({row.sd:,g})" for row in paper.itertuples()]
    columns |= {name: list(map(mean_and_sd, table["mean"], table["sd"])) for name, table in tables.items()}
    worst = max((table["mcse"] / table["sd"]).max() for table in tables.values())
    publish("table-1", f"{markdown(columns)}\n\nMonte Carlo errors of the means are at most {worst:.2f} SD.")

    fine, rows = paper.drop([*COARSE, "chi[North Sea]"]), []
    totals = published("2019-table-s2").query("column == 'Total'").set_index("year")
    for (name, table), fit, plain in zip(tables.items(), fits.values(), without.values(), strict=True):
        gaps, ratios = ((table["mean"] - fine["mean"]) / fine["sd"]).dropna(), (table["sd"] / fine["sd"]).dropna()
        at = gaps.abs().idxmax()
        rows.append(
            {
                "": name,
                "Largest gap in means": f"{gaps[at]:+.2f} ± {table['mcse'][at] / fine['sd'][at]:.2f} (`{at}`)",
                "SDs over the published": f"{ratios.min():.2f} to {ratios.max():.2f}",
                "Adults in 1984": interval(estimate(fit, "adults_1984"), 1000),
                "Adults in 2010": interval(estimate(fit, "adults_2010"), 1000),
                "In 2008, without the survey": interval(estimate(plain, "adults_2008"), 1000),
            }
        )
    given = ["{mean} ({lower}–{upper})".format(**totals.loc[year]) for year in (1984, 2010)]
    theirs = dict(zip(rows[0], ["Published", "", "", *given, "124.5 (92.6–162.2)"], strict=True))
    publish("distances", markdown([theirs, *rows]))

    exact = fitted("With the survey", "british", ess=10_000)
    demography, s3 = exact.tables["demography"].set_index("quantity"), published("2019-table-s3").set_index("quantity")
    ours, overlaps = demography["at_posterior_mean"], exact.summary.set_index("quantity")["prior_overlap"]
    shares = (ours[s3.index] - s3["value"]).filter(like="share").abs().max()
    pair = [exact.posterior["phi_a"], exact.posterior["phi_pmax"]]
    covariance = np.cov(pair, aweights=exact.posterior.weights.normalised)
    others = [
        ("Intrinsic growth rate", s3["value"]["intrinsic_growth"], f"{ours['intrinsic_growth']:.3f}"),
        (
            "Pup survival at capacity",
            s3["value"]["pup_survival_at_capacity"],
            f"{ours['pup_survival_at_capacity']:.2f}",
        ),
        ("Shares of the age classes (Table S3)", "", f"within {shares:.3f} of the published"),
        ("Correlation of φa and φpmax", -0.85, f"{covariance[0, 1] / np.sqrt(np.prod(np.diag(covariance))):.2f}"),
        *(
            (f"Overlap of `{k}` with its prior", f"{paper['overlap'][k]:.0%}", f"{overlaps[k]:.0%}")
            for k in ("rho", "psi")
        ),
        (
            "Adults in all colonies in 2010, thousands",
            "116.1 (98.4–138.6)",
            interval(demography.loc["adults_2010_all_colonies"], 1000),
        ),
    ]
    print(markdown([dict(zip(("", "Published", "Exact"), row, strict=True)) for row in others]))
    shown = [replace(exact, engine="with the survey"), replace(without["Exact"], engine="without")]
    figure(trajectory(shown, model, "adults", "Total")).savefig(ROOT / "docs/figures/survey.png", dpi=150)


def atlantic_model(se_scale: float = 3, **keys: object) -> object:
    """The preset, with these keys at the top of its file."""
    path = FOLDER / f"atlantic-{'-'.join(keys)}.toml"
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("".join(f"{key} = {value}\n" for key, value in keys.items()) + preset_text("atlantic"), "utf-8")
    return sealpop.load_model(path, se_scale=se_scale)


def atlantic() -> None:
    exact, paper = {"ess": 1000}, published("2011-tables-a3-a5")
    fits = {
        "Exact": (atlantic_model(), exact),
        "Exact, true SEs": (atlantic_model(1), exact),
        "Exact, true first SEs": (atlantic_model(first_year_se_scale=1), exact),
        "Exact, first pups after the cull": (atlantic_model(first_pups='"after_harvest"'), exact),
        "Exact, both first-year readings": (atlantic_model(**FIRST_YEAR), exact),
        **{name: (atlantic_model(), LIMIT | {"ess": 100} | own) for name, own in READINGS.items()},
    }
    fits = {name: fitted(f"Atlantic {name}", model, **options) for name, (model, options) in fits.items()}

    def theirs(quantity: str, year: int, region: str) -> pd.Series:
        return paper.set_index(["quantity", "year", "region"]).loc[quantity, year, region]

    cells = {
        "Coastal pups, 1977": ("pups", 1977, "Coastal Nova Scotia"),
        "Sable pups, 2000": ("pups", 2000, "Sable Island"),
        "Sable pups, 2010": ("pups", 2010, "Sable Island"),
        "All seals, 2010": ("total", 2010, "Total"),
    }
    given = {name: "{mean:g} ({lower:g}–{upper:g})".format(**theirs(*cell)) for name, cell in cells.items()}
    values, widths = [{"": "Published", "γ": "1.46", **given}], []
    for name, fit in fits.items():
        ours, gamma = fit.population.set_index(["quantity", "year", "region"]), estimate(fit, "gamma")
        found = {heading: interval(ours.loc[cell], 1000) for heading, cell in cells.items()}
        values.append({"": marked(name, fit), "γ": plus_minus(gamma["mean"], gamma["mcse"]), **found})
        both = paper.query("quantity == 'total'").merge(fit.population, on=["quantity", "year", "region"])
        span = 1000 * (both["upper_x"] - both["lower_x"])
        both["ratio"], both["gap"] = (
            (both["upper_y"] - both["lower_y"]) / span,
            (both["mean_y"] - 1000 * both["mean_x"]),
        )
        regional = both["region"] != "Total"
        summed = (both["ratio"] * span)[regional].groupby(both["year"]).sum().to_numpy() / span[~regional]
        ratios = both[regional].groupby("region", sort=False)["ratio"].median().to_dict()
        ratios |= {"Total": both["ratio"][~regional].median(), "Total, limits summed": summed.median()}
        gap = np.sqrt(np.mean(np.square(3.92 * both["gap"] / span)[regional]))
        widths.append({"": name, "Gap in means": f"{gap:.2f}", **{key: f"{x:.2f}" for key, x in ratios.items()}})
    publish("atlantic", markdown(values))
    publish("atlantic-widths", markdown(widths))

    shown = [replace(fits["Exact"], engine="SEs trebled"), replace(fits["Exact, true SEs"], engine="true SEs")]
    chart, total = (
        trajectory(shown, shown[0].model, "total", "Total"),
        paper.query("quantity == 'total' and region == 'Total'"),
    )
    for end in ("mean", "lower", "upper"):
        look = {"label": "published"} if end == "mean" else {"dash": ":"}
        chart.line(total["year"], 1000 * total[end], colour=BLACK, size=0.8, **look)
    figure(chart).savefig(ROOT / "docs/figures/atlantic.png", dpi=150)


if __name__ == "__main__":
    for part in (britain, atlantic):
        if part.__name__ in (sys.argv[1:] or [part.__name__]):
            part()
