"""How often NUTS passes its checks on the British data at the first try."""

import numpy as np
from tables import markdown

import sealpop
from sealpop.pymc.nuts import FIRST_ACCEPTANCE

SEEDS = range(1, 11)


def row(survey: bool) -> dict:
    fits = [sealpop.fit(engine="nuts", survey=survey, seed=seed) for seed in SEEDS]
    found = [fit.diagnostics for fit in fits if fit.converged]
    first = [one for one in found if (one["target_accept"], one["thin"], one["chains"]) == (FIRST_ACCEPTANCE, 1, 4)]
    ess = [one["min_bulk_ess"] for one in first] or [np.nan]
    return {
        "Survey": "with" if survey else "without",
        "Seeds": len(SEEDS),
        "Passed": len(found),
        "In one round, with no restart": len(first),
        "Least bulk ESS in that round's 3,000 draws": f"{min(ess):,.0f} to {max(ess):,.0f}",
    }


if __name__ == "__main__":
    print(markdown([row(True), row(False)]))
