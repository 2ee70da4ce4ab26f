"""Whether a season's counts stray from its fitted curve. The fitted variance scale would absorb that in silence.

Real counts vary about ten times as much as the model's pups alone would, so straying must be large as well as certain.
"""

from collections.abc import Iterator

import numpy as np

from sealpop.field.births.counts import Constants

# In the model's own SDs, before they are scaled.
CERTAIN = 4.0
# By the paper's values, the share of moulted pups that are recognised differs by this factor at four SDs.
MOULTED_FACTOR = 1.5
# Of the most pups counted on one flight.
FAR = 0.2
# A relative error in the counts makes the variance scale grow with production. √(scale/production) is under 0.1 in
# the four seasons of 2018.
WIDE = 0.15
MANY = "more moulted pups than the curve allows"
FEW = "fewer moulted pups than the curve allows"
STRAY = "a stray count"


def misfit(places: np.ndarray, counts: np.ndarray, expected: np.ndarray, covariance: np.ndarray) -> str:
    """A flag, or nothing. `places` number the counts: whitecoats and then moulted, for each flight in turn."""
    flight, moulted, gap = places // 2, places % 2 == 1, counts - expected

    def worst(gaps: np.ndarray) -> str:
        at = gaps.argmax()
        kind = "moulted" if moulted[at] else "whitecoats"
        return f"flight {flight[at] + 1} counted {counts[at]:,.0f} {kind}, where the curve has {expected[at]:,.0f}"

    low, high = sorted([counts[moulted].sum(), expected[moulted].sum()])
    if high > MOULTED_FACTOR * low and high - low > CERTAIN * np.sqrt(moulted @ covariance @ moulted):
        sign = np.sign(gap[moulted].sum())
        return f"{MANY if sign > 0 else FEW}: {worst(sign * gap * moulted)}"
    far = np.abs(gap) > np.maximum(FAR * np.bincount(flight, counts).max(), CERTAIN * np.sqrt(np.diag(covariance)))
    return f"{STRAY}: {worst(np.abs(gap) * far)}" if far.any() else ""


def scatter(scale: float, production: float) -> str:
    """A flag, or nothing. The curve can bend towards a wrong count, and then only the variance scale shows it."""
    if scale <= max(CERTAIN**2, WIDE**2 * production):
        return ""
    return f"perhaps {STRAY}: the counts' variance about the curve is {scale:,.0f} times the model's"


def advice(flags: list[str], constants: Constants) -> Iterator[str]:
    """What to try, once for each kind of misfit among these flags."""
    for kind, share, age in ((MANY, "higher", "lower"), (FEW, "lower", "higher")):
        if any(kind in flag for flag in flags):
            yield (
                f"Where there are {kind}, production may be biased. If the counts are right, try a {share} "
                f"--moult-classification than {constants.moult_classification:g}, or else a {age} --moult-age than "
                f"{constants.moult_age:g}."
            )
    if any(STRAY in flag for flag in flags):
        yield (
            "Check the counts and dates of each season with a stray count. If they are right, try another "
            "--leaving-age or --moult-age."
        )
