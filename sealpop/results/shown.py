"""How every result shows itself: as sentences in a terminal, as a table in a notebook, and as a figure."""

from html import escape
from importlib import import_module
from typing import TYPE_CHECKING, Any

import pandas as pd

from sealpop.results.tables import table_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Shown:
    """A result with `findings`, `problems` and a `table`."""

    def plot(self, *which: Any, **options: Any) -> "Figure":
        """This result's main figure. docs/api.md lists what each kind of result can draw."""
        # Looked up when called, so that results depend on neither the reports nor matplotlib.
        return import_module("sealpop.report.plots").plot(self, *which, **options)

    def _shown(self: Any) -> tuple[list[str], pd.DataFrame]:
        return [*self.findings, *(f"Warning: {problem}" for problem in self.problems)], self.table

    def __repr__(self) -> str:
        sentences, table = self._shown()
        return "\n".join([table_text(table).to_string(index=False, max_rows=40), *sentences])

    def _repr_html_(self) -> str:
        sentences, table = self._shown()
        paragraphs = "".join(f"<p>{escape(sentence)}</p>" for sentence in sentences)
        return paragraphs + table_text(table).to_html(index=False, max_rows=40, border=0)
