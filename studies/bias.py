"""The tables and figure of the smoothing bias. Name any of `PARTS` to make only those; the last runs only if named.

The fits are kept in sealpop-results/studies/bias, so an interrupted run resumes.
"""

import sys

import numpy as np
from matplotlib.figure import Figure
from tables import ROOT, markdown, publish

import sealpop
from sealpop.compare.bias import BiasStudy
from sealpop.report.chart import COLOURS, DASHES, GREY
from sealpop.results.wording import capitalised, plain_name

FOLDER = ROOT / "sealpop-results/studies/bias"
DRAWN = ("adults_2010", "phi_a", "rho", "psi", "chi[Inner Hebrides]", "chi[Orkney]")


def studied(name: str, model: str, discounts: list[float], **options: object) -> BiasStudy:
    options = {"engines": ["limit"]} | options
    study = sealpop.measure_bias(model, discounts=discounts, out=FOLDER / name, progress=True, **options)
    print(name, *study.findings, *study.problems, sep="\n", flush=True)
    return study


def shift(row: object, part: str = "", digits: int = 2) -> str:
    size, error = (row[f"{part}_sd"], row[f"{part}_mcse"]) if part else (row["bias_sd"], row["mcse"])
    return f"{size:+z.{digits}f} ± {error:.{digits}f}".replace("-", "−")


def ratio(row: object, part: str = "") -> str:
    return f"{row[f'{part}sd_ratio']:.2f} ± {row[f'{part}sd_ratio_mcse']:.2f}"


def four_regions() -> None:
    study = studied("british", "british", [0.99997, 0.9997, 0.997])
    labels = list(DRAWN)
    columns = {"": [capitalised(plain_name(label, study.model)) for label in labels]}
    for discount, rows in study.table.groupby("discount", sort=False):
        rows = rows.set_index("quantity").loc[labels]
        columns[f"Bias at {discount:.10g}"] = [shift(row, digits=2 + (discount > 0.9999)) for _, row in rows.iterrows()]
        columns[f"SD ratio at {discount:.10g}"] = [ratio(row) for _, row in rows.iterrows()]
    publish("four-regions", "\n\n".join([markdown(columns), *study.problems]))
    weak = study.headline.query("discount > 0.9999")
    worst, adults = weak.iloc[weak["bias_sd"].abs().argmax()], weak.query("quantity == 'adults_2010'").iloc[0]
    publish(
        "weak-smoothing",
        f"At the published discount of 0.99997, the largest bias among the main quantities is {shift(worst, digits=3)} "
        f"SD, in `{worst['quantity']}`. That in the adults of 2010 is {shift(adults, digits=3)} SD.",
    )
    draw(study).savefig(ROOT / "docs/figures/bias.png", dpi=150)


def draw(study: BiasStudy) -> Figure:
    figure = Figure(figsize=(8.4, 3.9), layout="constrained")
    figure.get_layout_engine().set(wspace=0.06, w_pad=0.08)
    discounts = list(study.settings["discount"])
    panels = {
        "Bias in the mean (posterior SDs)": ("bias_sd", "mcse", 0, (-0.2, 0.2)),
        "SD over the true SD": ("sd_ratio", "sd_ratio_mcse", 1, (1 / 1.2, 1.2)),
    }
    for axes, (title, (value, error, ideal, margin)) in zip(figure.subplots(1, 2), panels.items(), strict=True):
        axes.axhspan(*margin, color=GREY, alpha=0.12, lw=0)
        axes.axhline(ideal, color=GREY, lw=0.8)
        for index, label in enumerate(DRAWN):
            rows, places = (
                study.table[study.table["quantity"] == label],
                np.arange(len(discounts)) + 0.025 * (index - 2.5),
            )
            look = {"color": COLOURS[index], "ls": DASHES[index % 4], "marker": "osD^vP"[index], "ms": 4, "lw": 1.3}
            name = capitalised(plain_name(label, study.model))
            axes.errorbar(places, rows[value], 2 * rows[error], elinewidth=0.8, label=name, **look)
        axes.set_xticks(range(len(discounts)), [f"{discount:.10g}" for discount in discounts])
        axes.set(xlabel="Discount (lower smooths more)", ylabel=title)
        axes.spines[["top", "right"]].set_visible(False)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False, fontsize=9)
    figure.suptitle("The filter with infinitely many particles, on the four British regions", fontsize=11)
    return figure


def one_region() -> None:
    options = {"regions": ["Outer Hebrides"], "particles": 100_000, "runs": 16}
    study = studied("hebrides", "british", [0.9997, 0.997, 0.99], engines=["limit", "liu-west"], **options)
    health = study.settings.set_index("discount")["ancestral_ess"]
    rows = [
        {
            "Discount": f"{row['discount']:.10g}",
            "Limit's bias": shift(row, "limit"),
            "Filter's bias": shift(row),
            "Limit's SD ratio": ratio(row, "limit_"),
            "Filter's SD ratio": ratio(row),
            "Ancestral ESS": f"{float(f'{health[row.discount]:.2g}'):,.0f}",
        }
        for _, row in study.table.query("quantity == 'chi[Outer Hebrides]'").iterrows()
    ]
    publish("one-region", "\n\n".join([markdown(rows), *study.problems]))


def worst_rows(name: str, study: BiasStudy) -> list[dict[str, str]]:
    """For each discount: the main mean and SD that are furthest off."""
    found = []
    for discount, rows in study.headline.groupby("discount", sort=False):
        moved, widened = (rows.iloc[np.argmax(np.abs(x))] for x in (rows["bias_sd"], np.log(rows["sd_ratio"])))
        failed = any(f"{discount:.10g} " in text or "reference" in text for text in study.problems)
        found.append(
            {
                "Preset": f"`{name}`",
                "Discount": f"{discount:.10g}" + " (failed its checks)" * failed,
                "Largest bias": f"{shift(moved)} (`{moved['quantity']}`)",
                "Furthest SD ratio": f"{ratio(widened)} (`{widened['quantity']}`)",
            }
        )
    return found


def other_presets() -> None:
    """The seal presets are at their own discounts."""
    rows = []
    for name, options in (("dds", {}), ("atlantic --se-scale 3", {"se_scale": 3})):
        preset = name.split()[0]
        discount = sealpop.load_model(preset).filter_defaults["discount"]
        rows += worst_rows(name, studied(name.replace(" ", ""), preset, [discount], ess=2000, limit_ess=100, **options))
    for name in ("local-level", "gompertz", "ricker", "growth"):
        rows += worst_rows(name, studied(name, name, [0.99, 0.95], ess=2000, limit_ess=100))
    publish("other-presets", markdown(rows))


def calibration() -> None:
    small = {"engine": "liu-west", "particles": 5000}
    cases = {
        "exact": {},
        "liu-west --discount 0.9": small | {"discount": 0.9},
        "liu-west --uncorrected-tempering": small | {"correct_tempering": False},
    }
    rows = []
    for index, (name, options) in enumerate(cases.items()):
        out = FOLDER / f"calibration-{index}"
        found = sealpop.calibrate(regions=["Outer Hebrides"], out=out, progress=True, **options)
        table, covered = found.table, found.table["coverage_95"]
        rows.append(
            {
                "`--engine`, and other options": f"`{name}`",
                "Verdict": found.verdict.capitalize(),
                "Fails on": ", ".join(f"`{label}`" for label in table["quantity"][table["verdict"] == "fails"]),
                "95% intervals cover": f"{covered.min():.1%} to {covered.max():.1%}",
            }
        )
        print(name, *found.findings, *found.problems, sep="\n")
    print(markdown(rows))


PARTS = {part.__name__: part for part in (four_regions, one_region, other_presets, calibration)}

if __name__ == "__main__":
    for name in sys.argv[1:] or list(PARTS)[:-1]:
        PARTS[name]()
