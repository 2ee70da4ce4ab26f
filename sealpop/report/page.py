"""A report as a list of blocks, rendered to one HTML file that needs no network."""

import base64
import io
import re
import warnings
from collections.abc import Iterable
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jinja2
import matplotlib as mpl
import pandas as pd
from matplotlib.figure import Figure

from sealpop.results.readable import readable
from sealpop.runs.files import write_bytes

OPTION = re.compile(r"(--[a-z][a-z-]*)")


class Page:
    """All text is escaped when the page is rendered."""

    def __init__(self, title: str, answers: Iterable[str], problems: Iterable[str] = ()) -> None:
        self.title = title
        self.blocks: list[tuple[str, Any]] = [("answer", answer) for answer in answers]
        self.blocks += [("warning", problem) for problem in problems]

    def section(self, heading: str, *paragraphs: str) -> None:
        self.blocks.append(("heading", heading))
        self.text(*paragraphs)

    def text(self, *paragraphs: str) -> None:
        self.blocks += [("plain", paragraph) for paragraph in paragraphs]

    def table(self, table: pd.DataFrame, model: Any = None) -> None:
        """`model` gives the quantities their plain names."""
        shown = readable(table, model)
        content = {"names": list(shown.columns), "rows": shown.to_numpy().tolist(), "text": shown.attrs["is_text"]}
        self.blocks.append(("table", content))

    def figures(self, figures: Iterable[tuple[str, Figure]]) -> None:
        """Small figures share a row where the screen allows; a wide one has its own."""
        drawn = [(caption, _image(figure), figure.get_figwidth() > 5) for caption, figure in figures]
        self.blocks.append(("figures", drawn))

    def write(self, folder: Path) -> None:
        source = Path(__file__).with_name("page.html").read_text(encoding="utf-8")
        template = jinja2.Template(source, autoescape=True, trim_blocks=True)
        html = template.render(title=self.title, blocks=self.blocks, split=OPTION.split, version=version("sealpop"))
        write_bytes(folder / "report.html", html.encode())


def _image(figure: Figure) -> str:
    buffer = io.BytesIO()
    with warnings.catch_warnings(), mpl.rc_context({"svg.fonttype": "none", "svg.hashsalt": "sealpop"}):
        # The browser draws the text, with fonts that matplotlib need not have.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(buffer, format="svg", metadata={"Date": None, "Creator": None})
    return "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()
