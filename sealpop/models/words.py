"""What a model tells reports: its names for things, its warnings, and any tables and figures of its own."""

import re
from typing import Any

import numpy as np
import pandas as pd

from sealpop.data import Counts
from sealpop.data.counts import is_rate
from sealpop.data.times import Time, is_calendar
from sealpop.models.arrays import Params
from sealpop.models.curves import Curves
from sealpop.models.priors import Priors

# What messages call a model that was given no name.
UNNAMED = "the model"


class Words:
    name: str
    counts: Counts
    priors: Priors
    # With a change of method, sizes are as they would be counted in this year. By default, in the first.
    sizes_follow: int | None = None

    @property
    def title(self) -> str:
        """What opens a sentence or a heading about the model."""
        return "The model" if self.name == UNNAMED else f"The “{self.name}” model"

    @property
    def method_changes(self) -> tuple[int, ...]:
        """The years from which the counts were made in a new way."""
        return ()

    def monitored_share(self, year: int) -> tuple[int, float] | None:
        """If the regions are only the monitored colonies: the nearest year in which their share is known, and it."""
        return None

    @property
    def main_quantity(self) -> str | None:
        """The quantity that summaries lead with, if the model has a preference."""
        return None

    @property
    def separate_series(self) -> dict[str, Time]:
        """Each series and the year it starts in, if there are several and they are not parts of one population."""
        return dict.fromkeys(self.counts.regions, self.counts.shown[0]) if len(self.counts.regions) > 1 else {}

    @property
    def plain_names(self) -> dict[str, str]:
        """What reports call parameters, by symbol, and quantities, where their own names will not do."""
        return {}

    def plain_name(self, label: str) -> str:
        """A parameter or quantity in words, from any label: phi_a, chi[Orkney], adults or adults_2010[Orkney]."""
        names = {p.symbol: p.name.replace("_", " ") if p.name != p.symbol else p.name for p in self.priors.parameters}
        names |= self.plain_names
        if label in names:
            return names[label]
        key, _, place = label.removesuffix("]").partition("[")
        stem, _, year = key.rpartition("_")
        dated = key not in names and bool(re.fullmatch(r"-?\d[\d.:TQe+-]*", year))
        when = _when(year, self.counts.shown[0])
        words = f"{names.get(stem, stem)} {when}" if dated else names.get(key, key)
        if dated and not place and self.separate_series and label not in self.priors.labels:
            place = f"{'averaged' if is_rate(stem) else 'summed'} over the series"
        return f"{words}, {place}" if place else words

    def warnings(self) -> list[str]:
        """What can be seen in the data, before any fit, that this model may not suit."""
        return []

    def remedy(self, check: str, year: int) -> str:
        """A sentence naming the option that may help when this predictive check fails, worst in `year`."""
        return ""

    def tables(self, posterior: Any) -> dict[str, pd.DataFrame]:
        """The model's own tables of a fit, by file name."""
        return {}

    def curves(self, params: Params, population: dict[str, np.ndarray]) -> list[Curves]:
        """Figures of the model's own for a fit's report, from equally weighted draws."""
        return []


def _when(time: str, first: Time) -> str:
    if re.match(r"\d{4}-\d\d-", time):
        return f"on {time.replace('T', ' at ')}"
    calendar = re.fullmatch(r"\d{4}(-\d\d|Q\d)?", time) and is_calendar(first)
    return f"in {time}" if calendar else f"at time {time}"
