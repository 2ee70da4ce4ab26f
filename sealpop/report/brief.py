"""A comparison on one screen: the question and its answer, the population, a row for each method, and the findings."""

import numpy as np
import pandas as pd

from sealpop.compare import Comparison
from sealpop.compare.split import largest_shift, trusted_split
from sealpop.engines import ENGINES, engine_label, engine_name
from sealpop.report import words
from sealpop.results import Fit
from sealpop.results.wording import NOTHING, capitalised, many, plus_minus, rounded

FILTER, LIMIT = "liu-west", "limit"


def answer(comparison: Comparison) -> list[str]:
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


def population(comparison: Comparison) -> str:
    return words.answer(comparison.reference)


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
    size = abs(worst["difference_sd"])
    amount = plus_minus(size, worst["mcse"]) if worst["mcse"] > 0 else rounded(size, max(size, 0.1))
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
    failed = [words.unconverged(fit) for fit in fits if fit.problems and not _expected_to_fail(comparison, fit)]
    return [*failed, *(text for text in reference.cautions if text not in reference.misfits)]
