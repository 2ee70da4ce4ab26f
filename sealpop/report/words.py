"""A fit's answer and diagnostics in plain words, for the terminal and the report alike."""

from collections.abc import Mapping

import pandas as pd

from sealpop.engines import ENGINES, engine_name
from sealpop.report.posteriors import about_scale
from sealpop.results.fit import Fit
from sealpop.results.sensitivity import MOSTLY
from sealpop.results.tables import trusted
from sealpop.results.wording import (
    capitalised,
    error_text,
    named,
    plain_name,
    plus_minus,
    rounded,
    rounded_interval,
)

# The columns of a summary that are its answer. The rest are diagnostics.
ESTIMATES = ["quantity", "mean", "sd", "lower", "upper", "mcse"]
# More would not be read.
SERIES_IN_A_SENTENCE = 4
ASSUMED = {
    "runs": "come from the differences between their runs",
    "chains": "come from the autocorrelation of their chains",
    "independent": "assume that distinct draws are independent. A particle filter's are not: give it a run column",
}


def answer(fit: Fit) -> str:
    """The latest value of the model's main quantity: in each series, if they are separate."""
    latest, series = fit.headline[-1], list(fit.separate_series)
    summary, said = fit.summary.set_index("quantity"), []
    whose = "the monitored colonies' " if (whole := _all_colonies(fit)) else ""
    for label in [f"{latest}[{name}]" for name in series[:SERIES_IN_A_SENTENCE]] or [latest]:
        said.append(f"{whose}{plain_name(label, fit.model)} at {_estimate(summary.loc[label], fit.errors_hold)}")
    scale = f" {about_scale(fit)}".rstrip()
    rest = " The summary has the other series." if len(series) > SERIES_IN_A_SENTENCE else ""
    caveat = "" if fit.converged else " The fit has not converged: do not rely on this."
    return f"{capitalised(engine_name(fit.engine))} puts {', and '.join(said)}.{whole}{scale}{rest}{caveat}"


def _estimate(row: Mapping[str, float], errors_hold: bool) -> str:
    mean, lower, upper = rounded_interval(row["mean"], row["lower"], row["upper"], row["mcse"])
    error = f"; Monte Carlo error {error_text(row['mcse'])}" if errors_hold else ""
    return f"{mean} (95% interval {lower} to {upper}{error})"


def _all_colonies(fit: Fit) -> str:
    """The answer scaled up, if the model's regions are only the monitored colonies; otherwise nothing."""
    posterior = fit.posterior
    if fit.model is None or not posterior.population or not (known := fit.model.monitored_share(posterior.years[-1])):
        return ""
    year, share = known
    whole = _estimate(posterior.estimate(posterior[fit.headline[-1]] / share), fit.errors_hold)
    return (
        f" For all colonies that is {whole}, taking the monitored share to be exactly {share:.1%}, as it was of the "
        f"pups in {year}."
    )


def unconverged(fit: Fit) -> str:
    """One warning, with all the reasons."""
    return f"{capitalised(engine_name(fit.engine))} has not converged. {' '.join(fit.problems)}"


def estimates(fit: Fit) -> pd.DataFrame:
    return trusted(fit.summary[ESTIMATES], fit.errors_hold)


def leaning(fit: Fit) -> str:
    """A sentence if it is the priors that set the answer; otherwise nothing."""
    if not fit.paths_follow_likelihood or not fit.converged or "sensitivity" not in fit.tables:
        return ""
    row = fit.tables["sensitivity"].iloc[-1]
    if not row["prior_share"] >= MOSTLY:
        return ""
    return (
        f"The priors, more than the data, set {plain_name(row['quantity'], fit.model)}: they account for "
        f"{row['prior_share']:.0%} of its variance, led by the prior on {named(row['strongest_prior'], fit.model)}."
    )


def relaxation(fit: Fit) -> list[str]:
    """A sentence on the error of the continuous relaxation; none for an engine that has none."""
    found = fit.diagnostics.get("relaxation")
    if found is None:
        return []
    kept = (
        f"Re-weighting {engine_name(fit.engine)}'s draws to the exact model keeps {found['ess_share']:.0%} of their ESS"
    )
    if not found["reliable"]:
        return [
            f"{kept} (Pareto k {rounded(found['pareto_k'])}), so it cannot measure the relaxation's error. Small "
            "populations do this, and they are where the relaxation is worst."
        ]
    worst = max(found["errors"], key=lambda row: abs(row["difference_sd"] or 0))
    size, where = (
        plus_minus(abs(worst["difference_sd"] or 0), worst["mcse"] if fit.errors_hold else None),
        named(worst["quantity"], fit.model),
    )
    return [f"{kept}, and puts the relaxation's own error in means at no more than {size} SD, on {where}."]


def diagnosis(fit: Fit) -> str:
    """An engine may word its own diagnostics, as `diagnostics["summary"]`."""
    if "design" in fit.diagnostics:
        return f"These draws were made elsewhere. Their Monte Carlo errors {ASSUMED[fit.diagnostics['design']]}."
    own = fit.diagnostics.get("summary")
    forms = ENGINES[fit.engine].diagnosis if fit.engine in ENGINES else ()
    sentences = [own] if own else [text for form in forms if (text := _filled(form, fit))]
    if fit.log_evidence is not None:
        error = fit.log_evidence_mcse if fit.errors_hold else None
        value = plus_minus(fit.log_evidence, error) if error and error > 0 else f"{fit.log_evidence:.2f}"
        sentences.append(f"The log evidence is {value}.")
        if not fit.errors_hold:
            sentences.append("From a fit in this state, that is usually too low, by an unknown amount.")
    if not fit.converged:
        sentences.append("It did not pass its checks.")
    else:
        sentences.append("It converged." if fit.verdict else "It passed its checks.")
    if "total" in fit.timings:
        saved = ", with saved runs" if fit.diagnostics.get("resumed_runs") else ""
        sentences.append(f"It took {max(fit.timings['total'], 1):,.0f} s{saved}.")
    return " ".join(sentences)


def _filled(form: str, fit: Fit) -> str:
    try:
        return form.format(**fit.diagnostics)
    except (KeyError, TypeError):
        return ""
