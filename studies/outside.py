"""The table of other people's models in docs/measurements.md: our answers against theirs."""

import re
import sys
import time
from functools import partial

import numpy as np
import outside_models as models
import pandas as pd
from tables import ROOT, kept, markdown, publish

import sealpop
from sealpop.results.forecast import quantile
from sealpop.results.wording import plus_minus

FOLDER = ROOT.parent / "shared/outside"
ESS = 4000
# A difference may be this many posterior SDs, or this many of the answer's own Monte Carlo errors.
SDS, ERRORS = 0.1, 3
# The error that a log likelihood is estimated to. Its answer is exact, to the digits given.
LIKELIHOOD_ERROR, LAST_DIGIT = 0.01, 0.001


def judged(quantity: str, ours: float, mcse: float, theirs: float, allowed: float) -> dict:
    return {"quantity": quantity, "ours": ours, "mcse": mcse, "theirs": theirs, "allowed": allowed}


def fitted(model):
    fit = sealpop.fit(model, ess=ESS, seed=1, workers=1)
    return fit.posterior, list(fit.problems)


def means(answer: str, model):
    (posterior, problems), rows = fitted(model), []
    for row in pd.read_csv(FOLDER / f"{answer}-answer.csv").itertuples():
        name = re.sub(r"[][]|^log_", "", row.quantity)
        # A row of transitions adds up to 1.
        values = posterior[name] if name in posterior else 1 - posterior[name[:-1] + "1"]
        values = np.log(values) if row.quantity.startswith("log_") else values
        allowed = max(SDS * row.sd, ERRORS * getattr(row, "mcse", 0))
        rows.append(judged(row.quantity, posterior.mean(values), posterior.mcse(values), row.mean, allowed))
    return rows, problems


def medians(answer: dict, model):
    posterior, problems = fitted(model)
    return [
        judged(
            f"median of {name}", *quantile(posterior, posterior[name], 0.5), theirs, SDS * posterior.sd(posterior[name])
        )
        for name, theirs in answer.items()
    ], problems


def likelihood(theirs: float, parameters: dict, model):
    ours = sealpop.likelihood(model, parameters=parameters, mcse=LIKELIHOOD_ERROR, seed=1)
    allowed = LAST_DIGIT + ERRORS * ours.mcse
    return [judged("log likelihood", ours.log_likelihood, ours.mcse, theirs, allowed)], list(ours.problems)


# Each one's source, table, model and answer.
CASES = {
    "Lynx and hare": ("posteriordb", "lynx-hare", models.lynx_hare, partial(means, "lynx-hare")),
    "AR(5)": ("posteriordb", "arK", models.autoregression, partial(means, "arK")),
    "GARCH(1, 1)": ("posteriordb", "garch11", models.garch, partial(means, "garch11")),
    "Hidden Markov": ("posteriordb", "hmm-example", models.hidden_markov, partial(means, "hmm-example")),
    "Harbour seals at four sites": (
        "MARSS",
        "harbour-seals",
        models.harbour_seals,
        partial(likelihood, 21.62931, {"u": 0.05537, "q": 0.00642, "x0": 6.22810}),
    ),
    "Ornstein-Uhlenbeck in two dimensions": (
        "pomp",
        "ou2",
        models.ornstein_uhlenbeck,
        partial(likelihood, -476.577, {"tau": 1}),
    ),
    "Ozone": ("bssm", "ozone", models.ozone, partial(means, "ozone-normal")),
    "Ozone and solar radiation": ("bssm", "ozone", models.ozone_and_solar, partial(means, "ozone-solar")),
    "Albacore": (
        "FIMS",
        "albacore",
        models.albacore,
        partial(medians, {"r": 0.293, "K": 265.9, "s2": 0.00266, "t2": 0.0108}),
    ),
}


def share_used(row: dict) -> float:
    return abs(row["ours"] - row["theirs"]) / row["allowed"]


def check(name: str) -> dict:
    (_, table, make, compare), started = CASES[name], time.process_time()
    rows, problems = compare(make(pd.read_csv(FOLDER / f"{table}.csv")))
    return {"worst": max(rows, key=share_used), "problems": problems, "seconds": time.process_time() - started}


if __name__ == "__main__":
    if not FOLDER.is_dir():
        sys.exit(f"The data are not in {FOLDER}.")
    lines = []
    for name, (source, *_) in CASES.items():
        result = kept("outside", name, partial(check, name))
        worst = result["worst"]
        lines.append(
            {
                "Model": name,
                "From": source,
                "Quantity": worst["quantity"],
                "Theirs": f"{worst['theirs']:g}",
                "Ours": plus_minus(worst["ours"], worst["mcse"]),
                "Share of what is allowed": f"{share_used(worst):.0%}",
                "Passes its checks": "no" if result["problems"] else "yes",
                "Processor seconds": f"{result['seconds']:.0f}",
            }
        )
    publish("outside", markdown(lines))
