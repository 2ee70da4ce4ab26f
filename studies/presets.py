"""The seal presets' evidences. With the argument `agreement`, it also prints `nuts` beside `exact` for each."""

import sys

from tables import markdown, publish

import sealpop
from sealpop.results.tables import cell_text

FOLDER = "sealpop-results/studies/presets"


def agreement(name: str, exact: sealpop.Fit) -> dict[str, str]:
    nuts = sealpop.fit(exact.model, engine="nuts", out=f"{FOLDER}/nuts-{name.replace(' ', '')}", progress=True)
    rows, found = sealpop.Comparison(exact, (nuts,)).headline, nuts.diagnostics["relaxation"]
    worst = rows.loc[rows["difference_sd"].abs().idxmax()]
    error = max(abs(row["difference_sd"]) for row in found["errors"]) if found["reliable"] else None
    return {
        "Model": f"`{name}`",
        "Largest difference, SDs": f"{worst['difference_sd']:+.2f} ± {worst['mcse']:.2f} (`{worst['quantity']}`)",
        "SD ratios": f"{rows['sd_ratio'].min():.2f} to {rows['sd_ratio'].max():.2f}",
        "Relaxation's error, SDs": "cannot be measured" if error is None else f"{error:.3f}",
        "Failed checks": ", ".join(fit.engine for fit in (exact, nuts) if not fit.converged) or "none",
    }


def adults(fit: sealpop.Fit) -> str:
    return "{} ({}–{})".format(*(cell_text(fit.summary.iloc[-1][name] / 1000) for name in ("mean", "lower", "upper")))


if __name__ == "__main__":
    selection = sealpop.select(["dds", "edds", "ddf", "eddf"], out=f"{FOLDER}/select", progress=True)
    rows = [
        {
            "Model": f"`{row.model}`",
            "Log evidence, pups alone": f"{row.log_evidence_no_survey:.2f} ± {row.mcse_no_survey:.2f}",
            "With the survey": f"{row.log_evidence:.2f} ± {row.mcse:.2f}",
            "Adults in 2010, pups alone": adults(selection.without_survey[row.model]),
            "Adults, with the survey": adults(selection.fits[row.model]),
        }
        for row in selection.table.itertuples()
    ]
    publish("selection", markdown(rows))
    print(*selection.findings, *selection.problems, sep="\n", flush=True)
    if "agreement" not in sys.argv:
        sys.exit()
    fits = selection.fits | {
        "atlantic --se-scale 3": sealpop.fit("atlantic", se_scale=3, out=f"{FOLDER}/atlantic-trebled"),
        "atlantic": sealpop.fit("atlantic", out=f"{FOLDER}/atlantic"),
    }
    print(markdown([agreement(name, fit) for name, fit in fits.items()]))
