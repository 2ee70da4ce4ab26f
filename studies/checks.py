"""Rewrites the table of docs/measurements.md: `uv run python studies/checks.py`."""

from collections import Counter

from tables import markdown, publish

import sealpop

# Each model, its regions, and how many data sets to simulate from it.
CASES = [("british", ["Orkney", "North Sea"], 40), ("drifting", ["Orkney"], 20)]


def row(name: str, regions: list[str], size: int) -> dict[str, object]:
    model, failed, alarms = sealpop.load_model(name, regions=regions), Counter[str](), 0
    for seed in range(size):
        checks = sealpop.fit(sealpop.simulate(model, seed=seed).model, ess=100, workers=1).checks
        failed.update(checks["check"][~checks["passed"]])
        alarms += not checks["passed"].all()
        print(f"{name}: {alarms} alarms in {seed + 1} of {size}", flush=True)
    return {
        "Simulated from": f"`{name}`, {' and '.join(regions)}",
        "Data sets": size,
        "With any alarm": alarms,
        "By check": ", ".join(f"{check} {count}" for check, count in failed.items()) or "none",
    }


if __name__ == "__main__":
    publish("false-alarms", markdown([row(*case) for case in CASES]))
