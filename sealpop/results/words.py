"""A fit's answer and diagnostics in plain words, for the terminal and the report alike."""

from sealpop.results.fit import Fit
from sealpop.results.tables import cell_text

DIAGNOSES = {
    "exact": (
        "{draws:,} independent weighted draws, with an ESS of at least {min_ess:,.0f} for each parameter. Pareto k "
        "is {pareto_k:.2f} (under 0.7 means that no few draws dominate)."
    ),
    "nuts": (
        "{chains} chains, with R-hat at most {max_rhat:.3f} (under 1.01 means they agree), a bulk ESS of at least "
        "{min_bulk_ess:,.0f} for each parameter, and {divergences} divergences."
    ),
    "abc": (
        "{runs} independent runs reached a tolerance of {tolerance_reached:.2g} in at most {stages} stages, accepting "
        "{acceptance:.1%} of their last moves. ABC matches only summaries of the data, so expect wider intervals."
    ),
    "liu-west": (
        "{runs} independent runs, which count as {effective_runs:.1f} once weighted by their evidence. Their final "
        "particles descend from {unique_ancestors:,} unique ancestors, with an ancestral ESS of {ancestral_ess:,.1f}. "
        "That, and not the weights' ESS of {weight_ess:,.0f}, is how many independent draws they amount to."
    ),
}
ASSUMED = {
    "runs": "come from the differences between their runs",
    "chains": "come from the autocorrelation of their chains",
    "independent": "assume that distinct draws are independent. A particle filter's are not: give it a run column",
}


def answer(fit: Fit) -> str:
    """The last headline quantity, which for seals is the latest number of adults."""
    row = fit.summary.iloc[-1]
    mean, lower, upper, mcse = (cell_text(row[name]) for name in ("mean", "lower", "upper", "mcse"))
    name, _, year = row["quantity"].rpartition("_")
    claim = f"{mean} seals aged 1 and over in {year}" if name == "adults" else f"{row['quantity']} = {mean}"
    caveat = "" if fit.converged else " The fit has not converged: do not rely on this."
    return f"The {fit.engine} fit gives {claim} (95% interval {lower} to {upper}; Monte Carlo error {mcse}).{caveat}"


def relaxation(fit: Fit) -> list[str]:
    """A sentence on the error of NUTS's continuous relaxation; none for other engines."""
    found = fit.diagnostics.get("relaxation")
    if found is None:
        return []
    kept = f"Re-weighting the NUTS draws to the exact model keeps {found['ess_share']:.0%} of their ESS"
    if not found["reliable"]:
        return [
            f"{kept} (Pareto k {cell_text(found['pareto_k'])}), so it cannot measure the relaxation's error. Small "
            "populations do this, and they are where the relaxation is worst: compare with the exact engine."
        ]
    worst = max(found["errors"], key=lambda row: abs(row["difference_sd"] or 0))
    size = f"{abs(worst['difference_sd']):.3f} ± {worst['mcse']:.3f} SD"
    return [f"{kept}, and puts the relaxation's own error at no more than {size} (on {worst['quantity']})."]


def diagnosis(fit: Fit) -> str:
    if "design" in fit.diagnostics:
        return f"These draws were made elsewhere. Their Monte Carlo errors {ASSUMED[fit.diagnostics['design']]}."
    sentences = [DIAGNOSES[fit.engine].format(**fit.diagnostics)] if fit.engine in DIAGNOSES else []
    if fit.log_evidence is not None:
        sentences.append(f"The log evidence is {fit.log_evidence:.2f} ± {cell_text(fit.log_evidence_mcse)}.")
        if not fit.errors_hold:
            sentences.append("From a fit in this state, that is usually too low by more than its error.")
    sentences.append("It passed its checks." if fit.converged else "It did not pass its checks.")
    if "total" in fit.timings:
        saved = ", with saved runs" if fit.diagnostics.get("resumed_runs") else ""
        sentences.append(f"It took {fit.timings['total']:,.0f} s{saved}.")
    return " ".join(sentences)
