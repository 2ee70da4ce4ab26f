"""Rewrites the table of docs/measurements.md: `uv run python studies/hindcasts.py`. An interrupted run resumes.

It needs the real series in a folder `shared` beside the checkout.
"""

import pandas as pd
from tables import ROOT, markdown, publish

import sealpop

DATA = ROOT.parent / "shared" / "data"
# Each file, how to read it, and the first origin. With origins five years apart, each later count is predicted once.
SERIES = {
    "Britain, 4 regions": ("uk-pups-to-2016.csv", {}, 1995),
    "Cape Shirreff": ("fur-seal-pups.csv", {"regions": ["CS"]}, 1995),
    "Canada, 3 regions": ("canada-pups-to-2021.csv", {}, 1975),
    "United States, 10 colonies": ("us-colony-counts.csv", {"zeros": "counts"}, 2000),
}


def row(name: str, found: sealpop.Hindcast) -> dict[str, object]:
    own, walk = found.scores[found.scores["horizon"] == "all"].itertuples()
    return {
        "Series": name,
        "Counts": own.predictions,
        "Covered": f"{own.coverage_95:.0%}",
        "Log score": f"{own.log_score:.2f} ± {own.mcse:.2f}",
        "Walk: covered": f"{walk.coverage_95:.0%}",
        "Walk: log score": f"{walk.log_score:.2f}",
        "Gain (SE)": f"{own.gain:+.2f} ({own.gain_se:.2f})",
        "Refits unconverged": len(found.problems),
    }


if __name__ == "__main__":
    results = {}
    for name, (file, reading, start) in SERIES.items():
        out = f"sealpop-results/studies/hindcasts/{file.removesuffix('.csv')}"
        options = {"from_year": start, "every": 5, "ess": 100, "out": out, "overwrite": True, "progress": True}
        results[name] = sealpop.hindcast("drifting", pups=DATA / file, **reading, **options)
        print(name, results[name], sep="\n", flush=True)
    every = pd.concat([found.predictions for found in results.values()], ignore_index=True)
    results["All"] = sealpop.Hindcast({}, every, sum((found.problems for found in results.values()), ()))
    publish("hindcasts", markdown([row(name, found) for name, found in results.items()]))
