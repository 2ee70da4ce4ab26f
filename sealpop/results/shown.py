"""How every result shows itself: as sentences in a terminal, as a table in a notebook, and as a figure."""

from html import escape
from typing import TYPE_CHECKING, Any

import pandas as pd

from sealpop import plotting
from sealpop.models import Model
from sealpop.results.readable import plain_text, readable

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Shown:
    """A result with `findings`, `problems` and a `table`."""

    def plot(self, *which: Any, **options: Any) -> "Figure":
        """This result's main figure. docs/api.md lists what each kind of result can draw."""
        return plotting.draw(self, *which, **options)

    @property
    def _names_from(self) -> Any:
        return getattr(self, "model", None)

    @property
    def as_read(self) -> str:
        """One line on the data as they were read, if this result is of a model's."""
        lines = (model.observed.counts.as_read for model in self._models if isinstance(model, Model))
        return " ".join(dict.fromkeys(lines))

    @property
    def _models(self) -> list[Any]:
        return [self._names_from]

    def _shown(self: Any) -> tuple[list[str], pd.DataFrame]:
        return [*self.findings, *(f"Warning: {problem}" for problem in self.problems)], self.table

    def __repr__(self) -> str:
        sentences, table = self._shown()
        return "\n".join([plain_text(table, self._names_from, max_rows=40), *filter(None, [*sentences, self.as_read])])

    def _repr_html_(self) -> str:
        sentences, table = self._shown()
        paragraphs = "".join(f"<p>{escape(sentence)}</p>" for sentence in [*sentences, self.as_read] if sentence)
        return paragraphs + readable(table, self._names_from).to_html(index=False, max_rows=40, border=0)
