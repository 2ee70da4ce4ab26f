"""A fit's answer and diagnostics, and a comparison's one screen, in words for the terminal and the report alike."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from sealpop.compare import Comparison
from sealpop.compare.split import largest_shift, trusted_split
from sealpop.engines import ENGINES, engine_label, engine_name
from sealpop.report.posteriors import about_scale
from sealpop.results import Fit
from sealpop.results.checks import MOSTLY
from sealpop.results.tables import trusted
from sealpop.results.wording import (
    NOTHING,
    capitalised,
    distance,
    error_text,
    many,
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
    measured = fit.diagnostics.get("relaxation")
    if measured is None:
        return []
    share = measured["ess_share"]
    kept = f"Re-weighting {engine_name(fit.engine)}'s draws to the exact model keeps {share:.0%} of their ESS"
    if not measured["reliable"]:
        return [
            f"{kept} (Pareto k {rounded(measured['pareto_k'])}), so it cannot measure the relaxation's error. Small "
            "populations do this, and they are where the relaxation is worst."
        ]
    worst = max(measured["errors"], key=lambda row: abs(row["difference_sd"] or 0))
    size, where = (
        plus_minus(abs(worst["difference_sd"] or 0), worst["mcse"] if fit.errors_hold else None),
        named(worst["quantity"], fit.model),
    )
    return [f"{kept}, and puts the relaxation's own error in means at no more than {size} SD, on {where}."]


def diagnosis(fit: Fit) -> str:
    """An engine may word its own diagnostics, as `diagnostics["summary"]`."""
    if "design" in fit.diagnostics:
        return f"These draws were made elsewhere. Their Monte Carlo errors {ASSUMED[fit.diagnostics['design']]}."
    summary = fit.diagnostics.get("summary")
    forms = ENGINES[fit.engine].diagnosis if fit.engine in ENGINES else ()
    sentences = [summary] if summary else [text for form in forms if (text := _filled(form, fit))]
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


# A comparison on one screen: the question and its answer, the population, a row for each method, and the findings.

FILTER, LIMIT = "liu-west", "limit"


def question_and_answer(comparison: Comparison) -> list[str]:
    model, names = comparison.model, comparison.names
    title = model.title.replace("The", "the", 1) if model else "this model"
    if FILTER not in names and LIMIT not in names:
        by_verdict: dict[str, list[str]] = {}
        for name in names:
            by_verdict.setdefault(verdict(comparison, name), []).append(engine_name(name))
        said = [f"{capitalised(' and '.join(alike))}: {word}." for word, alike in by_verdict.items()]
        return [f"Do these methods agree with {engine_name(comparison.reference.engine)} on {title}?", *said]
    return [f"How wrong is the Liu-West particle filter on {title}?", *_bias(comparison), *_particles(comparison)]


def smoothing(comparison: Comparison) -> pd.DataFrame:
    """The limit's bias in the main quantities. It is empty if that is not known."""
    fits, split = comparison.fits, comparison.split
    if "limit_sd" not in split or not (comparison.reference.converged and fits[LIMIT].errors_hold):
        return pd.DataFrame()
    main = split[split["quantity"].isin(comparison.reference.headline)]
    return trusted_split(main if len(main) else split, comparison.reference, fits[LIMIT], None)["limit"]


def _bias(comparison: Comparison) -> list[str]:
    if (rows := smoothing(comparison)).empty:
        return comparison.findings[:1]
    settings = comparison.fits[LIMIT].settings
    cause = f"Its kernel smoothing, at a discount of {settings['discount']:.10g},"
    if settings.get("drop_weights") or not settings.get("correct_tempering", True):
        cause = "Its wrong weights, with any smoothing,"
    size = {"agrees": "only a small", "differs": "a clear"}.get(comparison.verdict(LIMIT), "an uncertain")
    verb = "cause" if cause.startswith("Its wrong") else "causes"
    return [f"{cause} {verb} {size} bias: at worst, {largest_shift(rows, comparison.model)}."]


def _particles(comparison: Comparison) -> list[str]:
    if (fit := comparison.fits.get(FILTER)) is None or fit is comparison.reference:
        return []
    used = f"{many(fit.diagnostics['runs'] * fit.settings['particles'])} particles"
    if fit.converged:
        return [f"With {used}, the filter itself {verdict(comparison, FILTER).replace('inconclusive', 'is in doubt')}."]
    if comparison.budget is None:
        return [f"With {used}, the filter itself has not converged."]
    return [
        f"With {used} the filter itself has too few: it needs about {many(comparison.budget.particles(1))} for each "
        "draw that is as good as an independent one."
    ]


def verdict(comparison: Comparison, name: str) -> str:
    """That on the method, unless it is open while these very draws are wrong."""
    on_method = comparison.verdict(name)
    return "is wrong as run" if on_method == "inconclusive" and comparison.as_run(name) == "differs" else on_method


def methods(comparison: Comparison) -> pd.DataFrame:
    """The worst difference is that in a main quantity's mean, in the reference's SDs."""
    reference = comparison.reference
    rows: list[tuple[str, ...]] = [(engine_label(reference.engine), "reference", NOTHING, NOTHING, _seconds(reference))]
    rows += [_row(comparison, name, engine_label(name)) for name in comparison.names]
    if control := comparison.control:
        rows.append(_row(control, FILTER, f"the same, {control.reference.posterior.regions[0]} alone"))
    return pd.DataFrame(rows, columns=["method", "verdict", "worst_mean", "in", "seconds"])


def _row(comparison: Comparison, name: str, label: str) -> tuple[str, ...]:
    rows = comparison.shown.query("engine == @name")
    rows = rows if len(rows) else comparison.table.query("engine == @name")
    worst = rows.iloc[int(np.argmax(rows["difference_sd"].abs().fillna(0)))]
    amount = distance(worst["difference_sd"], worst["mcse"])
    unit = "" if worst["quantity"] == "log_evidence" else " SD"
    word = verdict(comparison, name).removeprefix("is ")
    return label, word, f"{amount}{unit} off", worst["quantity"], _seconds(comparison.fits.get(name))


def _seconds(fit: Fit | None) -> str:
    return f"{max(fit.timings['total'], 1):,.0f}" if fit and "total" in fit.timings else NOTHING


def _expected_to_fail(comparison: Comparison, fit: Fit) -> bool:
    budget = comparison.budget
    return fit.engine == FILTER and budget is not None and budget.expected_ess < 1 and not fit.converged


def findings(comparison: Comparison) -> list[str]:
    """Each is about a line, but for the verdicts on a user's own draws and algorithms, which are given whole."""
    reference, said = comparison.reference, []
    for name in comparison.names:
        fit = comparison.fits.get(name)
        if name not in ENGINES or (verdict(comparison, name) != "agrees" and fit and fit.converged and name != LIMIT):
            said.append(comparison.sentence(name))
        elif fit and _expected_to_fail(comparison, fit):
            worth = fit.diagnostics["ancestral_ess"]
            said.append(f"As predicted, the filter has not converged: its particles are worth {worth:.1f} draws.")
    said += comparison.notes
    if reference.verdict:
        said.append(f"The model itself misfits: {reference.misfit_patterns[0]}.")
    if comparison.has_bias_panel and comparison.bias:
        said += comparison.bias.findings
    notes = [*(reference.model.counts.notes if reference.model else ())]
    notes += [note for fit in comparison.fits.values() if fit.converged for note in fit.notes]
    return [*said, *(f"Note: {note}" for note in dict.fromkeys(notes)), "--verbose prints every verdict and table."]


def warnings(comparison: Comparison) -> list[str]:
    """What was not to be expected."""
    fits, reference = comparison.fits.values(), comparison.reference
    failed = [unconverged(fit) for fit in fits if fit.problems and not _expected_to_fail(comparison, fit)]
    return [*failed, *(text for text in reference.cautions if text not in reference.misfits)]
