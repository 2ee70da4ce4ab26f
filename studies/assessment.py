"""Simulates the tables in examples/assessment, measures the manual's worked assessment, and fits the harp seals."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from tables import ROOT, markdown, publish

import sealpop
from sealpop.results.wording import plus_minus, rounded_interval

EXAMPLE, HARP = ROOT / "examples/assessment", ROOT.parent / "shared/data"
TRUTH = {"extra_cv": 0.08, "phi_a": 0.93, "phi_pmax": 0.65, "alpha": 0.82, "chi": 90_000}
PUBLISHED_HARP_TOTAL = 426_800
# These priors were set before any fit, from the biology of seals, and were not changed afterwards.
HARP_MODEL = f"""
pups = "{HARP.as_posix()}/harp-pups.dat"
pregnancy = "{HARP.as_posix()}/harp-pregnancy.dat"
harvest = "{HARP.as_posix()}/harp-catches.dat"
start = 1946
observation = "se"
must_grow = false
{{keys}}
[priors]
phi_a = {{{{ normal = [0.92, 0.03] }}}}
phi_pmax = {{{{ beta = [8, 4] }}}}
alpha = {{{{ beta = [8, 2] }}}}
chi = {{{{ lognormal = [12, 0.7] }}}}
rho = 1
omega = 2
{{priors}}
"""
EXTRA = "extra_cv = { half_normal = 0.15 }"
HARP_VARIANTS = {
    "The stated standard errors": ("", ""),
    "With `extra_cv`": ("", EXTRA),
    "With `extra_cv`, and fecundity that drifts": ('drift.alpha = "ar1"', EXTRA),
}


def simulate_tables():
    """The first tables only say which years are surveyed, and how well."""
    rng, years = np.random.default_rng(1), np.arange(1985, 2025)
    surveyed, sampled = np.r_[years[:-1:3], 2024], years[3::4]
    pups = pd.DataFrame({"year": surveyed, "pups": 30_000, "se": np.linspace(1800, 4200, len(surveyed)).round(-1)})
    rates = pd.DataFrame({"year": sampled, "rate": 0.8, "se": 0.04})
    catches = {"pups": rng.gamma(8, 500, len(years)).round(-1), "adults": rng.gamma(8, 120, len(years)).round(-1)}
    tables = {"pups": pups, "pregnancy": rates, "catches": pd.DataFrame({"year": years, **catches}).astype(int)}
    tables["pups-only"] = pd.DataFrame({"year": range(2025, 2035), "pups": 15_000})

    def write():
        for name, table in tables.items():
            table.to_csv(EXAMPLE / f"{name}.csv", index=False, float_format="%g")

    write()
    simulation = sealpop.simulate(EXAMPLE / "stock.toml", parameters=TRUTH, seed=1)
    values = simulation.model.observed.counts.values
    pups["pups"], rates["rate"] = values[surveyed - 1985, 0].round(-1), values[sampled - 1985, 1].round(2)
    write()
    return simulation.truth


def shown(row):
    _, lower, upper = rounded_interval(row["mean"], row["lower"], row["upper"])
    return plus_minus(row["mean"], row["mcse"]), f"{lower} to {upper}"


def worked(truth):
    fit = sealpop.fit(EXAMPLE / "stock.toml")
    rows = []
    for label in ("extra_cv", "phi_a", "alpha", "pups_2024", "total_2024"):
        digits = 0 if label[-1].isdigit() else 3
        mean, interval = shown(fit.posterior.estimate(fit.posterior[label]))
        rows.append(
            {
                "Quantity": f"`{label}`",
                "True": f"{truth[label].item():,.{digits}f}",
                "Mean": mean,
                "95% interval": interval,
            }
        )
    publish("assessment", markdown(rows))

    options = {"8,000 of all ages": 8000, "16,000 of all ages": 16_000, "15,000 pups": EXAMPLE / "pups-only.csv"}
    scenarios = sealpop.forecast(fit, years=10, removals=options).scenarios
    table = {
        "Catch option": scenarios["option"],
        "Seals in 2034": map(plus_minus, scenarios["median"], scenarios["mcse"]),
        "Probability of a decline": map(plus_minus, *scenarios.filter(like="probability_of_decline").to_numpy().T),
    }
    publish("catch-options", markdown(table))

    past = sealpop.hindcast(EXAMPLE / "stock.toml", from_year=2009, years=3, every=3, ess=1000)
    publish("retrospective", f"> {past.findings[-1]}")
    past.plot("retrospective").savefig(ROOT / "docs/figures/retrospective.png", dpi=110)


def harp():
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for name, (keys, priors) in HARP_VARIANTS.items():
            (file := Path(folder) / "harp.toml").write_text(HARP_MODEL.format(keys=keys, priors=priors), "utf-8")
            fit = sealpop.fit(file, ess=1000)
            ahead = sealpop.forecast(fit, years=1).posterior
            mean, interval = shown(ahead.estimate(ahead["total_2019"]) | ({} if fit.converged else {"mcse": None}))
            failed = fit.checks["check"][~fit.checks["passed"]] if fit.converged else ["the fit did not converge"]
            rows.append({"Errors and rates": name, "Seals in 2019": mean, "95% interval": interval})
            rows[-1]["Checks failed"] = ", ".join(failed) or "none"
    published = dict.fromkeys(rows[0], "") | {
        "Errors and rates": "Published",
        "Seals in 2019": f"{PUBLISHED_HARP_TOTAL:,}",
    }
    publish("harp", markdown([published, *rows]))


if __name__ == "__main__":
    worked(simulate_tables())
    if HARP.is_dir():
        harp()
