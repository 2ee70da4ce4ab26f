"""A year-by-region table of counts, as every model takes it."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from sealpop.arguments import converted
from sealpop.data.dates import as_times, given_times
from sealpop.data.layouts import region_of
from sealpop.data.table import name_key, suggestion
from sealpop.data.times import Time, Times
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


def from_to(numbers: np.ndarray) -> str:
    return f"{numbers.min():g}" if numbers.min() == numbers.max() else f"{numbers.min():g} to {numbers.max():g}"


def counted(count: int, noun: str, plural: str = "") -> str:
    """Such as "1 run" or "2,000 runs"."""
    return f"{count:,} {noun if count == 1 else plural or f'{noun}s'}"


def is_rate(quantity: str) -> bool:
    """A rate's "Total" is its mean over the regions."""
    return quantity.endswith("_rate")


def size_label(quantity: str, time: Time, region: str) -> str:
    """Such as adults_2010 for the total, or pups_1984[Orkney]."""
    return f"{quantity}_{time}" + ("" if region == TOTAL else f"[{region}]")


def pick_regions(wanted: Sequence[str], regions: Sequence[str], source: str) -> list[int]:
    """Where the wanted regions are, in the table's order, however they are spelt."""
    keys, places = [region_key(region) for region in regions], set()
    for name in [wanted] if isinstance(wanted, str) else wanted:
        if region_key(name) not in keys:
            listed = ", ".join(regions[:30])
            raise InputError(f"{source} has no region {name!r}; it has {listed}.{suggestion(name, regions)}")
        places.add(regions.index(name) if name in regions else keys.index(region_key(name)))
    return sorted(places)


def region_key(name: str) -> str:
    """The same for every usual spelling of a region's name."""
    key = name_key(region_of(name) or name)
    return SPELLINGS.get(key, key)


@dataclass(frozen=True, eq=False)
class Counts:
    """Counts for consecutive years. `values` and `se` are (year, region), NaN where missing.

    With `times`, the "years" only number the rows, and `shown` has what outputs call them.
    """

    first_year: int
    regions: tuple[str, ...]
    values: np.ndarray
    se: np.ndarray | None = None
    source: str = "the counts"
    notes: tuple[str, ...] = ()
    times: Times | None = None
    # The headings of the columns that gave the time; none for the rows' order, and None if no table did.
    timed_by: tuple[str, ...] | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "first_year", converted("first_year", self.first_year, int))
        object.__setattr__(self, "regions", tuple(converted("regions", self.regions, Sequence[str])))
        if len(set(self.regions)) < len(self.regions):
            raise InputError(f"Each region needs a name of its own, not {', '.join(self.regions)}.")
        object.__setattr__(self, "values", self._table("values"))
        if self.se is not None:
            object.__setattr__(self, "se", self._table("se"))
            if self.se.shape != self.values.shape or (self.se < 0).any():
                raise InputError("se must have a number of zero or more, or NaN, for each of the values.")

    def _table(self, name: str) -> np.ndarray:
        given = getattr(self, name)
        try:
            table = given if isinstance(given, np.ndarray) and given.dtype.kind in "iuf" else np.array(given, float)
        except (TypeError, ValueError):
            raise InputError(f"{name} must be an array of numbers, with NaN where one is missing.") from None
        table = table[:, None] if table.ndim == 1 else table
        if table.shape[1:] != (len(self.regions),):
            raise InputError(
                f"{name} must have a row for each year and a column for each of the {len(self.regions)} regions, "
                f"not the shape {np.shape(given)}."
            )
        return table

    @property
    def years(self) -> np.ndarray:
        return self.first_year + np.arange(len(self.values))

    @cached_property
    def shown(self) -> tuple[Time, ...]:
        """Each row's time, as it was given."""
        return tuple(self.times.shown(self.years) if self.times else self.years.tolist())

    @cached_property
    def as_numbers(self) -> np.ndarray:
        """The same as numbers: dates, months and quarters in decimal years."""
        return self.times.as_numbers(self.years) if self.times else 1.0 * self.years

    def time_of(self, year: int) -> Time:
        """How one of `years` is shown."""
        return self.shown[year - self.first_year]

    def year_of(self, time: Time) -> int:
        """Which of `years` is at this time."""
        unit, [value] = given_times([time], "The time")
        if self.times is None and unit == "number" and value.is_integer():
            return int(value)
        if self.times is None or unit != self.times.unit or not (year := int(self.times.rows_of(value))):
            raise InputError(f"{time} is not a time of {self.source}, which runs {self.shown[0]} to {self.shown[-1]}.")
        return year

    def at(self, times: Any) -> "Counts":
        """The same rows at these times: increasing numbers, dates, months or quarters."""
        notes = list(self.notes)
        given = as_times(times, notes)
        if len(given.values) != len(self.values):
            raise InputError(f"There are {len(given.values):,} times for the {len(self.values):,} rows of the data.")
        if given.unit == "number" and given.values[0].is_integer() and (np.diff(given.values) == 1).all():
            return replace(self, first_year=int(given.values[0]), times=None, timed_by=None)
        return replace(self, first_year=1, times=given, timed_by=None, notes=tuple(notes))

    @property
    def as_read(self) -> str:
        """One line on what was read: the time, the rows, the steps between them, the series and the gaps."""
        rows = np.flatnonzero(self.seen.any(axis=1))
        columns = " and ".join(repr(name) if name else "their first column" for name in self.timed_by or ())
        timed = "as given" if self.timed_by is None else f"by {columns or 'their order'}"
        parts = [f"{counted(len(rows), 'row')}, timed {timed}, from {self.shown[0]} to {self.shown[-1]}"]
        if len(steps := np.diff(rows)):
            parts.append(f"{from_to(steps)} {'step' if steps.max() == 1 else 'steps'} apart")
        names = ", ".join(self.regions[:6]) + (", ..." if len(self.regions) > 6 else "")
        parts += [f"{len(self.regions)} series ({names})", counted(int((~self.seen).sum()), "gap")]
        return f"Data: {'; '.join(parts)}."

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

    def through(self, year: int) -> "Counts":
        """With every later value missing."""
        return replace(self, values=np.where(self.years[:, None] > year, np.nan, self.values))

    def padded(self, before: int, after: int) -> "Counts":
        """With so many empty rows added at each end."""

        def pad(table: np.ndarray) -> np.ndarray:
            return np.pad(table.astype(float), [(before, after), (0, 0)], constant_values=np.nan)

        se = None if self.se is None else pad(self.se)
        return replace(self, first_year=self.first_year - before, values=pad(self.values), se=se)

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
            notes=(*self.notes, f"The model starts in {self.shown[skip]}, the first year with a count."),
        )

    def to_frame(self) -> pd.DataFrame:
        """The observed cells, one to a row: year, region, pups, se."""
        year, region = np.nonzero(self.seen)
        return pd.DataFrame(
            {
                "year": np.array(self.shown)[year],
                "region": np.array(self.regions, dtype=object)[region],
                "pups": self.values[year, region],
                "se": np.nan if self.se is None else self.se[year, region],
            }
        )

    def digest(self) -> str:
        """A hash of the numbers and names, whatever file they came from."""
        se = None if self.se is None else self.se.tolist()
        text = repr((self.shown if self.times else self.first_year, self.regions, self.values.tolist(), se))
        return hashlib.sha256(text.encode()).hexdigest()
