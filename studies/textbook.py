"""Prints the textbook presets' likelihoods beside independent ones, and their calibration. Name one to run it alone."""

import sys

from tables import ROOT, markdown

import sealpop
from sealpop.results.wording import plus_minus

sys.path.insert(0, str(ROOT / "tests"))
from likelihoods import gompertz_as_one_normal, growth_on_a_grid, kalman, ricker_on_a_grid

CASES = {
    "local-level": ({"sigma": 38.3, "tau": 122.9}, "statsmodels' Kalman filter", lambda y, **sds: kalman(y)(**sds)),
    "gompertz": ({"r": 0.2, "K": 100, "sigma": 0.1, "tau": 0.1}, "A multivariate normal", gompertz_as_one_normal),
    "ricker": ({"log_r": 3.8, "sigma": 0.3, "phi": 10}, "A filter on a grid", ricker_on_a_grid),
    "growth": ({"sigma": 3.16, "tau": 1}, "A filter on a grid", growth_on_a_grid),
}


def likelihoods() -> None:
    rows = []
    for name, (parameters, method, reference) in CASES.items():
        found = sealpop.likelihood(name, parameters=parameters)
        rows.append(
            {
                "Preset": f"`{name}`",
                "At": ", ".join(f"{key} = {value:g}" for key, value in parameters.items()),
                "sealpop": plus_minus(found.log_likelihood, found.mcse),
                "Independently": f"{reference(found.model.counts.values[:, 0], **parameters):.3f}",
                "By": method,
            }
        )
    print(markdown(rows))


def calibration() -> None:
    rows = []
    for name in CASES:
        out = ROOT / "sealpop-results/studies/textbook" / name
        found = sealpop.calibrate(name, out=out, progress=True)
        table = found.table
        rows.append(
            {
                "Preset": f"`{name}`",
                "Data sets": table["replicates"][0],
                "Verdict": found.verdict,
                "95% intervals cover": f"{table['coverage_95'].min():.0%} to {table['coverage_95'].max():.0%}",
                "Least p of even ranks": f"{table['uniformity_p'].min():.3f} of {len(table)}",
                "Fits that failed their checks": found.unconverged,
            }
        )
    print(markdown(rows))


if __name__ == "__main__":
    for table in (likelihoods, calibration):
        if sys.argv[1:] in ([], [table.__name__]):
            table()
