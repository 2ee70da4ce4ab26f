"""Colonies added up to regions, as a table that `fit --pups` takes."""

import numpy as np
import pandas as pd

# A region's total is given only if colonies that had to be filled in make up no more than this share.
MOST_FILLED = 0.2
# The CV of a filled-in colony, for each year to its nearest estimate. It is an assumption.
FILLED_CV = 0.25
INDEPENDENT = (
    "A region's standard error assumes that the errors of its colonies are independent. An error in detection, or in "
    "the ages of moulting and leaving, is shared by them all and is left out, so it is a lower bound, and "
    "--se-scale 1 would trust these totals too much. Without --se-scale, a fit estimates their precision itself."
)


def regional_totals(production: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    """The table in regions.csv, and what was assumed."""
    rows, notes = [], [INDEPENDENT]
    for region, own in production.groupby("region", sort=False):
        pups, cv = (own.pivot(index="year", columns="colony", values=name) for name in ("production", "cv"))
        if len(never := pups.columns[pups.isna().all()]):
            notes.append(f"The totals of {region} leave out {', '.join(never)}, with no estimate in any year.")
        pups = pups.drop(columns=never)
        variance = (pups * cv[pups.columns].fillna(0)) ** 2
        for year in pups.index:
            filled = [_filled(pups, colony, year) for colony in pups.columns[pups.loc[year].isna()]]
            extra, extra_variance = np.sum(filled, axis=0) if filled else (0.0, 0.0)
            total, se = pups.loc[year].sum() + extra, np.sqrt(variance.loc[year].sum() + extra_variance)
            if len(filled) == pups.shape[1] or extra > MOST_FILLED * total:
                total = se = np.nan
            rows.append((year, region, np.rint(total), se, pups.shape[1] - len(filled), len(filled)))
    table = pd.DataFrame(rows, columns=["year", "region", "pups", "se", "colonies", "filled"])
    if patched := (table["pups"].notna() & (table["filled"] > 0)).sum():
        notes.append(f"In {patched} regional totals, a colony without an estimate was filled in from its nearest year.")
    if blank := table["pups"].isna().sum():
        notes.append(f"{blank} regional totals are blank, as over {MOST_FILLED:.0%} of their pups had no estimate.")
    return table, notes


def _filled(pups: pd.DataFrame, colony: str, year: int) -> tuple[float, float]:
    """The colony's nearest estimate, changed as the rest of the region has changed; and its variance."""
    known = pups[colony].dropna()
    nearest = known.index[np.abs(known.index - year).argmin()]
    now, then = pups.loc[[year, nearest]].dropna(axis=1).sum(axis=1)
    value = known[nearest] * (now / then if now and then else 1.0)
    return value, (FILLED_CV * value) ** 2 * abs(year - nearest)
