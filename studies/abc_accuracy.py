"""Regenerates the table in docs/abc.md: ABC at its defaults against the exact engine.

uv run python studies/abc_accuracy.py
"""

import numpy as np
from tables import markdown, publish

import sealpop

CASES = {
    "`british`, simulated": lambda: sealpop.simulate("british", seed=2).model,
    "`atlantic`, simulated": lambda: sealpop.simulate("atlantic", seed=2).model,
    "`ricker`, simulated": lambda: sealpop.load_model("ricker"),
    "`british`, real": lambda: sealpop.load_model("british"),
}


def errors(abc, exact, labels):
    """For each label: the difference in means and its Monte Carlo error, in exact SDs; and the ratio of SDs."""
    rows = []
    for label in labels:
        ours, theirs = abc[label], exact[label]
        sd = exact.sd(theirs)
        mcse = np.hypot(abc.mcse(ours), exact.mcse(theirs))
        rows.append(((abc.mean(ours) - exact.mean(theirs)) / sd, mcse / sd, abc.sd(ours) / sd))
    return np.array(rows).T


def rows(case, abc, exact):
    posterior = exact.posterior
    sizes = [label for label in exact.headline if label not in posterior.parameters]
    groups = {
        "Parameters": list(posterior.parameters),
        "Sizes in `summary.csv`": sizes,
        "All sizes": [label for label in posterior.cells if np.ptp(posterior[label]) > 0],
    }
    for name, labels in groups.items():
        shift, mcse, ratio = errors(abc.posterior, posterior, labels)
        worst = np.abs(shift).argmax()
        yield {
            "Data": case,
            "Quantities": name,
            "Worst mean": f"{shift[worst]:+.2f} ± {mcse[worst]:.2f} (`{labels[worst]}`)",
            "SD ratios": f"{ratio.min():.2f} to {ratio.max():.2f}",
            "Close": f"{((np.abs(shift) <= 0.3) & (np.abs(np.log(ratio)) <= np.log(1.4))).mean():.0%}",
        }


if __name__ == "__main__":
    table = []
    for case, make in CASES.items():
        model = make()
        abc, exact = sealpop.fit(model, engine="abc", progress=True), sealpop.fit(model, ess=1500)
        print(case, *abc.problems, *exact.problems, sep="\n")
        table += rows(case, abc, exact)
    publish("abc.md", "abc-accuracy", markdown(table))
