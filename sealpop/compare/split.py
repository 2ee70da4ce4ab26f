"""The filter's error in its two parts, and those in words.

The limit is what the filter would give with infinitely many particles. So the limit minus the exact
posterior is the smoothing bias, and the filter minus its limit is the cost of too few particles.
"""

from typing import Any

import numpy as np
import pandas as pd

from sealpop.data.counts import counted
from sealpop.engines import engine_name
from sealpop.results import Fit
from sealpop.results.discrepancy import Discrepancy, Gap, MeanAndSD, discrepancy, shared_labels
from sealpop.results.tables import trusted
from sealpop.results.wording import distance, error_text, plain_name, plus_minus, rounded

# Each part has the columns PART_sd, PART_mcse, PART_sd_ratio and PART_sd_ratio_mcse.
PARTS = {"limit": "smoothing bias", "too_few": "too few particles"}


def smoothing_bias(limit: Fit, labels: list[str], moments: MeanAndSD, truth: MeanAndSD) -> Discrepancy:
    """From the limit's own pairs, if it was found by pairing. Otherwise its `moments` are held against the truth."""
    if "smoothing" not in limit.diagnostics.get("tables", {}):
        return discrepancy(moments, truth)
    rows = pd.DataFrame(limit.diagnostics["tables"]["smoothing"]).set_index("quantity").reindex(labels)
    shift, mcse, ratio, ratio_mcse = rows[["bias_sd", "mcse", "sd_ratio", "sd_ratio_mcse"]].to_numpy(float).T
    return Discrepancy(Gap(shift, mcse, 0.0), Gap(np.log(ratio), ratio_mcse / ratio, 0.0))


def split_columns(truth: MeanAndSD, bias: Discrepancy | None, finite: MeanAndSD | None) -> dict[str, Any]:
    """In SDs of the truth, so the two shifts add up to the filter's, and the two ratios multiply."""
    columns, limit = {}, truth
    if bias is not None:
        columns, (shift, stretch) = bias.columns("sd", "limit_"), bias
        # An independent sample of the limit has only its own error. A paired one has the truth's too.
        mcse, sd_mcse = (
            np.sqrt(gap.own_error**2 + (error**2 - gap.reference_error**2).clip(0))
            for gap, error in ((shift, truth.mcse / truth.sd), (stretch, truth.sd_mcse))
        )
        limit = MeanAndSD(truth.mean + shift.size * truth.sd, mcse * truth.sd, truth.sd * np.exp(stretch.size), sd_mcse)
    return columns | (discrepancy(finite, limit, truth.sd).columns("sd", "too_few_") if finite else {})


def split_table(reference: Fit, limit: Fit, finite: Fit | None) -> pd.DataFrame:
    labels = shared_labels(limit.posterior, reference.posterior)
    truth, in_limit = (MeanAndSD.of(fit.posterior, labels) for fit in (reference, limit))
    bias = None if limit is reference else smoothing_bias(limit, labels, in_limit, truth)
    columns = split_columns(truth, bias, MeanAndSD.of(finite.posterior, labels) if finite else None)
    return pd.DataFrame({"quantity": labels} | columns if columns else {})


def trusted_split(table: pd.DataFrame, reference: Fit, limit: Fit, finite: Fit | None) -> dict[str, pd.DataFrame]:
    """Each part that the table has, as it is shown: with errors only if those of both its sides hold."""
    holds = {"limit": reference.errors_hold, "too_few": finite is not None and finite.errors_hold}
    return {
        part: trusted(part_of(table, part), holds[part] and limit.errors_hold)
        for part in PARTS
        if f"{part}_sd" in table
    }


def part_of(table: pd.DataFrame, part: str) -> pd.DataFrame:
    """One part under the names that bias.csv gives the whole."""
    names = {f"{part}_{name}": name for name in ("mcse", "sd_ratio", "sd_ratio_mcse")} | {f"{part}_sd": "bias_sd"}
    return table[["quantity", *names]].rename(columns=names)


def _in_words(label: str, model: Any) -> str:
    """In mid-sentence, a region reads better in brackets than after a comma."""
    words, region = plain_name(label, model), label.removesuffix("]").partition("[")[2]
    return f"{words.removesuffix(f', {region}')} ({region})" if words.endswith(f", {region}") else words


def largest_shift(rows: pd.DataFrame, model: Any) -> str:
    """Such as "the mean of adult survival is 0.45 ± 0.04 SD too low"."""
    worst = rows.iloc[np.argmax(rows["bias_sd"].abs())]
    amount = distance(worst["bias_sd"], worst["mcse"])
    side = "high" if worst["bias_sd"] > 0 else "low"
    return f"the mean of {_in_words(worst['quantity'], model)} is {amount} SD too {side}"


def largest_stretch(rows: pd.DataFrame, model: Any) -> str:
    """The SD that is most clearly wrong."""
    sure = np.abs(np.log(rows["sd_ratio"])) - 2 * (rows["sd_ratio_mcse"] / rows["sd_ratio"]).fillna(0)
    worst = rows.iloc[np.argmax(sure)]
    ratio = plus_minus(worst["sd_ratio"], worst["sd_ratio_mcse"])
    return f"the SD of {_in_words(worst['quantity'], model)} is {ratio} times the true one"


def split_findings(
    table: pd.DataFrame, reference: Fit, limit: Fit, finite: Fit | None, verdict: str, margin: float
) -> list[str]:
    """A sentence for each part, and one to weigh them. `verdict` is the limit's against the reference."""
    main = table[table["quantity"].isin(reference.headline)]
    parts = trusted_split(main if len(main) else table, reference, limit, finite)
    said = []
    if "limit" in parts:
        # The main estimates speak for the rest, unless a bias shows only elsewhere.
        rows = parts["limit"]
        rows = part_of(table, "limit") if verdict == "differs" and max(_extent(rows)) < margin else rows
        said.append(_smoothing(rows, reference, limit, verdict))
    if finite is not None:
        said.append(_too_few(parts["too_few"], reference, finite))
    if len(parts) == 2 and reference.converged and limit.errors_hold:
        said.append(_balance(_typical(parts["limit"]), _typical(parts["too_few"]), verdict, margin))
    return said


def _smoothing(rows: pd.DataFrame, reference: Fit, limit: Fit, verdict: str) -> str:
    settings, model = limit.settings, reference.model
    discount = settings.get("discount", 1)
    causes = [f"smoothing at discount {discount:.10g}"] if discount < 1 else []
    if settings.get("drop_weights"):
        causes.append("dropping the weights")
    if not settings.get("correct_tempering", True):
        causes.append("leaving the tempering uncorrected")
    cause = ", with ".join(causes) + ("," if causes[1:] else "") or "the filter's method, which smooths nothing,"
    if failed := [fit for fit, sound in ((reference, reference.converged), (limit, limit.errors_hold)) if not sound]:
        return f"The bias from {cause} is not known, since {engine_name(failed[0].engine)} failed its checks."
    if verdict == "differs":
        return (
            f"There is a clear bias from {cause.rstrip(',')}: even with infinitely many particles, "
            f"{largest_shift(rows, model)}, and {largest_stretch(rows, model)}."
        )
    shift, stretch = _extent(rows)
    size = "small" if verdict == "agrees" or shift < 0.2 > stretch else "not clear"
    return (
        f"The bias from {cause} is {size}: with infinitely many particles, the filter's main estimates are within "
        f"{rounded(shift, shift)} SD of the true means and {rounded(100 * stretch, 100 * stretch)}% of the true SDs "
        f"(Monte Carlo error about {error_text(rows['mcse'].median())} SD)."
    )


def _too_few(rows: pd.DataFrame, reference: Fit, finite: Fit) -> str:
    runs, particles = finite.posterior.runs, finite.settings.get("particles")
    budget = counted(runs, "run") + (f" of {particles:,} particles" if particles else "")
    shift, ratio = largest_shift(rows, reference.model), rows["sd_ratio"].median()
    return f"Against that limit, with {budget}, {shift}, and the SDs are typically {ratio:.2f} times as large."


def _extent(rows: pd.DataFrame) -> tuple[float, float]:
    """The largest shift in a mean, in SDs, and the largest relative change in an SD."""
    return rows["bias_sd"].abs().max(), np.exp(np.abs(np.log(rows["sd_ratio"])).max()) - 1


def _typical(rows: pd.DataFrame) -> float:
    """The root mean square error of the means and SDs, in posterior SDs."""
    return float(np.sqrt(np.nanmean(np.square([rows["bias_sd"], rows["sd_ratio"] - 1]))))


def _balance(smoothing: float, too_few: float, verdict: str, margin: float) -> str:
    if verdict != "differs" and max(smoothing, too_few) < margin / 2:
        return "So neither smoothing nor too few particles does much harm here."
    if too_few > 2 * smoothing:
        return "So the filter's error comes mostly from too few particles, not from smoothing."
    if smoothing > 2 * too_few:
        return "So the filter's error is mostly bias, which more particles would not mend."
    return "So bias and too few particles each cause a good part of the filter's error."
