"""Prints ABC at its defaults against the exact engine.

uv run python studies/abc_accuracy.py
"""

from dataclasses import replace

import numpy as np
from tables import markdown

import sealpop
from sealpop.models import Model


def shuffled() -> Model:
    """The British counts, with each region's errors about the exact fit dealt out to other years."""
    fit, rng = sealpop.fit(), np.random.default_rng(0)
    counts, fitted = fit.model.counts, fit.posterior.population["pups"] @ fit.posterior.weights.normalised
    ratios = counts.values / fitted
    for own in ratios.T:
        later = np.flatnonzero(np.isfinite(own))[1:]
        own[later] = own[rng.permutation(later)]
    return sealpop.load_model(pups=replace(counts, values=np.rint(fitted * ratios)))


CASES = {
    "`british`, simulated": lambda: sealpop.simulate("british", seed=2).model,
    "`atlantic`, simulated": lambda: sealpop.simulate("atlantic", seed=4).model,
    "`atlantic`, simulated, two modes": lambda: sealpop.simulate("atlantic", seed=2).model,
    "`ricker`, its own chaotic series": lambda: sealpop.load_model("ricker"),
    "`ricker`, simulated, 22 zeros in a row": lambda: sealpop.simulate("ricker", seed=2).model,
    "`british`, real": lambda: sealpop.load_model("british"),
    "`british`, errors shuffled": shuffled,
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


def row(abc, exact):
    posterior, found = exact.posterior, {}
    groups = {
        "Parameters": list(posterior.parameters),
        "Sizes in `summary.csv`": [label for label in exact.headline if label not in posterior.parameters],
    }
    for name, labels in groups.items():
        shift, mcse, _ = errors(abc.posterior, posterior, labels)
        worst = np.abs(shift).argmax()
        found[name] = f"{shift[worst]:+.2f} ± {mcse[worst]:.2f} (`{labels[worst]}`)".replace("-", "−")
    ratio = errors(abc.posterior, posterior, exact.headline)[2]
    found["Their SD ratios"] = f"{ratio.min():.2f} to {ratio.max():.2f}"
    shift, _, ratio = errors(abc.posterior, posterior, [x for x in posterior.cells if np.ptp(posterior[x]) > 0])
    close = (np.abs(shift) <= 0.3) & (np.abs(np.log(ratio)) <= np.log(1.4))
    furthest = f"{np.abs(shift).max():.2f}" if np.abs(shift).max() < 100 else "over 100"
    return found | {"All sizes: close": f"{close.mean():.0%}", "Furthest": furthest}


if __name__ == "__main__":
    table = []
    for case, make in CASES.items():
        model = make()
        abc = sealpop.fit(model, engine="abc", progress=True)
        exact = sealpop.fit(model, ess=1500)
        name = case + " (failed its checks)" * (not (abc.converged and exact.converged))
        table.append({"Data": name} | row(abc, exact) | {"Processor seconds": f"{abc.timings['cpu']:.0f}"})
        print(*table[-1].values(), *abc.problems, *exact.problems, sep="\n", flush=True)
    print(markdown(table))
