"""A report as a list of blocks, rendered to one HTML file that needs no network."""

import base64
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path
from typing import Any

import pandas as pd

from sealpop.report.chart import Chart, Pen, svg, swatch
from sealpop.results.tables import Shown, readable, write_tables
from sealpop.runs.folder import write_bytes

# An option, or anything in backticks.
CODE = re.compile(r"(--[a-z][a-z-]*|`[^`]+`)")
PARTICULARS = re.compile(r"'[^' ]*'|\d[\d,]*")
FEWEST_FOLDED = 3
# A table with more letters across than fit on a phone has its rows stacked there, unless that would be very long.
PHONE_LETTERS, MOST_STACKED = 48, 40
# A heading is bold, and a column has margins.
BOLD, MARGINS = 1.15, 1.3
WIDE_INCHES = 4.5
# A wide figure scrolls, sooner than shrink past reading.
LEAST_DPI = 70


class Page:
    """All text is escaped when the page is rendered. `first` are warnings that come before even the answers."""

    def __init__(
        self, title: str, answers: Iterable[str], problems: Iterable[str] = (), first: Iterable[str] = ()
    ) -> None:
        self.title, first = title, [text for text in first if text]
        # The tables that are saved beside it, by the names of their files.
        self.files: dict[str, pd.DataFrame] = {}
        self.blocks: list[tuple[str, Any]] = [("warning", [text]) for text in first]
        self.blocks += [("answer", answer) for answer in answers if answer not in first]
        self.warn(*problems)

    def warn(self, *warnings: str) -> None:
        """Each is said once. Where several differ only in their particulars, the later ones are folded away."""
        alike: dict[str, list[str]] = {}
        for text in dict.fromkeys(warnings):
            if ("warning", [text]) not in self.blocks:
                alike.setdefault(PARTICULARS.sub("", text), []).append(text)
        for texts in alike.values():
            groups = [texts] if len(texts) >= FEWEST_FOLDED else [[text] for text in texts]
            self.blocks += [("warning", group) for group in groups]

    def section(self, heading: str, *paragraphs: str) -> None:
        self.blocks.append(("heading", heading))
        self.text(*paragraphs)

    def assumptions(self, notes: Sequence[str]) -> None:
        if notes:
            self.section("What was assumed", *notes)

    def text(self, *paragraphs: str) -> None:
        self.blocks += [("plain", paragraph) for paragraph in paragraphs if paragraph]

    @contextmanager
    def folded(self, summary: str) -> Iterator[None]:
        """What is added meanwhile is hidden behind this line, until the reader opens it."""
        self.blocks.append(("fold", summary))
        yield
        self.blocks.append(("end", ""))

    def code(self, text: str) -> None:
        self.blocks.append(("code", text))

    def caption(self, text: str) -> None:
        """For the table that follows."""
        self.blocks.append(("caption", text))

    def table(self, table: pd.DataFrame, model: Any = None, remarks: Iterable[str] = ()) -> None:
        """`model` gives the quantities their plain names. A row's remark goes on a line below it."""
        shown = readable(table, model)
        content = {"names": list(shown.columns), "rows": shown.to_numpy().tolist(), "text": shown.attrs["is_text"]}
        stacked = len(shown) <= MOST_STACKED and _letters_across(shown) > PHONE_LETTERS
        self.blocks.append(("table", content | {"remarks": list(remarks), "stacked": stacked}))

    def grid(self, cells: pd.DataFrame, corner: str) -> None:
        """A table of text that is ready to show, such as estimates with their intervals, headed by its index."""
        self.blocks.append(("grid", {"names": [corner, *cells.columns], "rows": list(cells.itertuples(name=None))}))

    def figures(self, figures: Iterable[tuple[str, Chart]]) -> None:
        """Panels under one legend. They share rows as far as the screen allows."""
        keys: dict[tuple[str, str], Pen] = {}
        panels = []
        for caption, chart in figures:
            keys |= {(label, pen.colour): pen for label, pen in chart.keys.items()}
            least_pixels = round(LEAST_DPI * chart.width) if chart.width > WIDE_INCHES else 0
            panels.append((caption, _address(svg(chart)), least_pixels))
        legend = [(label, _address(swatch(pen))) for (label, _), pen in keys.items() if len(keys) > 1]
        if panels:
            self.blocks.append(("figures", {"legend": legend, "panels": panels}))

    def write(self, folder: Path, as_read: str = "") -> None:
        import jinja2

        write_tables(folder, self.files)
        if as_read:
            self.section("What was read", as_read)
        source = Path(__file__).with_name("page.html").read_text(encoding="utf-8")
        template = jinja2.Template(source, autoescape=True, trim_blocks=True)
        html = template.render(title=self.title, blocks=self.blocks, split=CODE.split, version=version("sealpop"))
        write_bytes(folder / "report.html", html.encode())


def published[Result: Shown](result: Result, folder: str | Path | None, page: Callable[[Result], Page]) -> Result:
    """The result, once its report and tables are in the folder, if there is one."""
    if folder is not None:
        page(result).write(Path(folder), result.as_read)
    return result


def first_few(most: int, size: int, things: str) -> str:
    """A sentence to append, if not all are shown."""
    return f" These are the first {most} of {size} {things}." if size > most else ""


def _letters_across(shown: pd.DataFrame) -> float:
    """With headings and words wrapped. A name and its symbol go above their row, and so take no room."""
    columns = list(zip(shown.columns, shown.to_numpy().T, shown.attrs["is_text"], strict=True))
    total = 0.0
    for name, cells, is_text in columns[2:] if "Symbol" in shown.columns[1:2] else columns:
        pieces = " ".join(cells).split() if is_text else cells
        total += MARGINS + max([0, *(BOLD * len(word) for word in name.split()), *map(len, pieces)])
    return total


def _address(image: str) -> str:
    return "data:image/svg+xml;base64," + base64.b64encode(image.encode(errors="replace")).decode()
