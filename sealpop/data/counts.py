"""A year-by-region table of counts, as every model takes it."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from sealpop.data.layouts import region_of
from sealpop.data.table import name_key, suggestion
from sealpop.errors import InputError

TOTAL = "Total"
SPELLINGS = {
    spelling: key
    for key, spellings in {
        "northsea": "ns nsea thenorthsea",
        "innerhebrides": "ih ihebrides innerheb innerhebs inner",
        "outerhebrides": "oh ohebrides outerheb outerhebs outer westernisles",
        "orkney": "ork orkneys orkneyislands orkneyisles",
        "sableisland": "sable",
        "gulf": "gulfofstlawrence",
        "coastalnovascotia": "cns",
    }.items()
    for spelling in spellings.split()
}


def pick_regions(wanted: Sequence[str], regions: Sequence[str], source: str) -> list[int]:
    """Where the wanted regions are, in the table's order, however they are spelt."""
    keys, found = [region_key(region) for region in regions], set()
    for name in [wanted] if isinstance(wanted, str) else wanted:
        if region_key(name) not in keys:
            listed = ", ".join(regions[:30])
            raise InputError(f"{source} has no region {name!r}; it has {listed}.{suggestion(name, regions)}")
        found.add(regions.index(name) if name in regions else keys.index(region_key(name)))
    return sorted(found)


def region_key(name: str) -> str:
    """The same for every usual spelling of a region's name."""
    key = name_key(region_of(name) or name)
    return SPELLINGS.get(key, key)


@dataclass(frozen=True, eq=False)
class Counts:
    """Counts for consecutive years. `values` and `se` are (year, region), NaN where missing."""

    first_year: int
    regions: tuple[str, ...]
    values: np.ndarray
    se: np.ndarray | None = None
    source: str = "the counts"
    notes: tuple[str, ...] = ()

    @property
    def years(self) -> np.ndarray:
        return self.first_year + np.arange(len(self.values))

    @property
    def seen(self) -> np.ndarray:
        return ~np.isnan(self.values)

    def select(self, names: Sequence[str]) -> "Counts":
        """The named regions only, in the table's order."""
        keep = pick_regions(names, self.regions, self.source)
        return replace(
            self,
            regions=tuple(self.regions[i] for i in keep),
            values=self.values[:, keep],
            se=None if self.se is None else self.se[:, keep],
        )

    def head(self, years: int) -> "Counts":
        """The first few years."""
        return replace(self, values=self.values[:years], se=None if self.se is None else self.se[:years])

    def from_first_count(self) -> "Counts":
        """Without the leading years in which nothing was counted."""
        skip = int(self.seen.any(axis=1).argmax())
        if skip == 0:
            return self
        start = self.first_year + skip
        return replace(
            self,
            first_year=start,
            values=self.values[skip:],
            se=None if self.se is None else self.se[skip:],
            notes=(*self.notes, f"The model starts in {start}, the first year with a count."),
        )

    def to_frame(self) -> pd.DataFrame:
        """The observed cells, one to a row: year, region, pups, se."""
        year, region = np.nonzero(self.seen)
        return pd.DataFrame(
            {
                "year": self.years[year],
                "region": np.array(self.regions, dtype=object)[region],
                "pups": self.values[year, region],
                "se": np.nan if self.se is None else self.se[year, region],
            }
        )

    def digest(self) -> str:
        """A hash of the numbers and names, whatever file they came from."""
        se = None if self.se is None else self.se.tolist()
        text = repr((self.first_year, self.regions, self.values.tolist(), se))
        return hashlib.sha256(text.encode()).hexdigest()
