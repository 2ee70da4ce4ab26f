"""Regenerates the table of docs/measurements.md: what is recovered from the two simulated colonies."""

from tables import markdown, publish

import sealpop
from sealpop.results.wording import rounded

COLONIES = {"north-rona": "North Rona", "isle-of-may": "Isle of May"}
SHOWN = "survival resighting resighting_non_breeder transience tag_loss beta delta fecundity naive_fecundity"

if __name__ == "__main__":
    columns, checks = {"Quantity": [f"`{name}`" for name in SHOWN.split()]}, []
    for colony, title in COLONIES.items():
        sightings, truth = sealpop.simulate_resightings(colony)
        found = sealpop.resightings(sightings, progress=True)
        rows, histories = found.table.set_index("quantity").loc[SHOWN.split()], found.model.histories
        columns[f"{title}: truth"] = [f"{truth[name]:.3g}" if name in truth else "" for name in rows.index]
        columns[f"{len(histories.animals)} females, {len(histories.years)} years"] = [
            f"{rounded(row.mean, row.sd)} ({rounded(row.sd, row.sd)})" if row.sd > 0 else rounded(row.mean)
            for row in rows.itertuples()
        ]
        checks.append(((rows["mcse"] / rows["sd"]).max(), rows["r_hat"].max()))
    error, rhat = map(max, zip(*checks, strict=True))
    note = f"Monte Carlo errors are at most {error:.2f} SD, and R-hat at most {rhat:.3f}."
    publish("recovery", f"{markdown(columns)}\n\n{note}")
