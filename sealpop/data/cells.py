"""What one cell says: a number, a year, or nothing. Every complaint names the cell."""

import datetime
import math
import numbers
import re
import unicodedata
from collections.abc import Iterable
from typing import Any, NamedTuple

import pandas as pd

from sealpop.errors import InputError

MISSING = frozenset({"", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", ".", "-", "--", "---", "–", "—"})
FLAGS = dict.fromkeys(("1", "1.0", "1,0", "y", "yes", "t", "true"), True)
FLAGS |= dict.fromkeys(("0", "0.0", "0,0", "n", "no", "f", "false"), False)
# By decimal mark. Groups of digits are split by the other mark, a space or an apostrophe.
NUMBER = {
    mark: re.compile(
        rf"[+-]?((\d+([{mark}]\d*)?|[{mark}]\d+)([eE][+-]?\d{{1,3}})?"
        rf"|[1-9]\d{{0,2}}([{other} '’]\d{{3}})+([{mark}]\d*)?)",
        re.ASCII,
    )
    for mark, other in (".,", ",.")
}
SEASON = re.compile(r"(\d{4}) ?[/–_-] ?(\d{2}|\d{4})", re.ASCII)


class Cell(NamedTuple):
    """`typed` cells were stored as numbers or dates, so their spelling is ours and cannot be ambiguous."""

    text: str
    source: str
    row: int
    column: str = ""
    typed: bool = False
    # The row's number, if the cell is a time other than a whole year. It then stands in for the year.
    number: int | None = None

    @property
    def plain(self) -> str:
        """With full-width digits, odd spaces and minus signs made ordinary. A superscript stays a footnote."""
        if self.text.isascii():
            return self.text
        letters = (c if unicodedata.category(c) == "No" else unicodedata.normalize("NFKC", c) for c in self.text)
        return "".join(letters).replace("−", "-")

    @property
    def without_percent(self) -> "Cell":
        return self._replace(text=self.text.rstrip("% ")) if self.text.endswith("%") else self

    @property
    def missing(self) -> bool:
        return self.text.casefold() in MISSING

    @property
    def numeric(self) -> bool:
        return any(pattern.fullmatch(self.plain) for pattern in NUMBER.values())

    @property
    def year(self) -> int | None:
        """A year, or the first year of a season such as 1958/59."""
        if self.number is not None:
            return self.number
        if season := SEASON.fullmatch(self.plain):
            first, second = int(season[1]), int(season[2])
            return first if second in (first + 1, (first + 1) % 100) else None
        match = re.fullmatch(r"(\d{1,5})([.,]0{1,2}|\.0+)?|(\d)[, ](\d{3})", self.plain, re.ASCII)
        return None if match is None else int(match[1] or match[3] + match[4])

    def required_year(self) -> int:
        if self.year is None:
            raise self.error("is not a year. Write one such as 1984, or a season such as 1984/85")
        return self.year

    def flag(self) -> bool | None:
        """Yes or no, in any usual spelling; None if the cell is marked as missing."""
        if not self.missing and self.text.casefold() not in FLAGS:
            raise self.error("is neither yes nor no. Write 1, 0 or NA")
        return FLAGS.get(self.text.casefold())

    @property
    def where(self) -> str:
        return f"{self.source}, row {self.row}" + (f", column {self.column!r}" if self.column else "")

    @property
    def uncalculated(self) -> bool:
        return self.typed and self.text.startswith("=")

    def error(self, complaint: str) -> InputError:
        if self.uncalculated:
            complaint = "is a formula that was never calculated. Open the workbook in a spreadsheet, and save it"
        shown = repr(self.text[:60]) if self.text else "an empty cell"
        return InputError(f"{self.where}: {shown} {complaint}.")


class Numbers:
    """Reads a table's numbers under one decimal mark, which is worked out from all of them together.

    1,234 could be a thousand and more, or one and a bit. If no other cell settles it, the file's
    delimiter does, unless that would leave `whole` things, such as pups, in fractions.
    """

    def __init__(
        self, cells: Iterable[Cell], delimiter: str, notes: list[str], mark: str | None = None, whole: bool = False
    ) -> None:
        proofs: dict[str, Cell] = {}
        unclear: dict[str, Cell] = {}
        for cell in cells:
            if not cell.typed and ("," in cell.text or "." in cell.text):
                fits = [decimal for decimal, pattern in NUMBER.items() if pattern.fullmatch(cell.without_percent.plain)]
                if len(fits) == 1:
                    proofs.setdefault(fits[0], cell)
                elif fits:
                    unclear.setdefault("," if "," in cell.text else ".", cell)
        if mark not in (None, *NUMBER):
            raise InputError(f"The decimal mark must be '.' or ',', not {mark!r}.")
        if mark is None and len(proofs) == 2:
            other = proofs["."]
            raise proofs[","].error(f"has a decimal comma, but row {other.row} has {other.text!r}. Use one mark")
        self.mark = mark or next(iter(proofs), "," if delimiter == ";" else ".")
        if mark is None and not proofs and whole and self.mark in unclear:
            other_mark = "," if self.mark == "." else "."
            raise unclear[self.mark].error(
                f"may be in thousands or have three decimals. Give --decimal '{other_mark}' for thousands, "
                f"or --decimal '{self.mark}' for decimals"
            )
        for example in [*unclear.values(), *([proofs[","]] if "," in proofs and not unclear else [])]:
            notes.append(
                f"Numbers such as {example.text!r} (row {example.row}) were read as {self.fraction(example):.10g}."
            )

    def __call__(self, cell: Cell) -> float:
        """NaN if the cell is marked as missing."""
        if cell.missing:
            return math.nan
        if (value := self.read(cell)) is None:
            marked = re.fullmatch(r"([\d.,]+) ?[^\d\s%−-]{1,2}", cell.text, re.ASCII)
            way_out = f"If it is {marked[1]} with a footnote, remove the mark" if marked else "Correct it"
            raise cell.error(f"is not a number. {way_out}; if it is missing, write NA")
        if abs(value) > 1e12:
            raise cell.error("is too large. Correct it, or write NA")
        return value

    def read(self, cell: Cell) -> float | None:
        """None if it is not a number."""
        mark, text = "." if cell.typed else self.mark, cell.plain
        return float(re.sub(rf"[^\d{mark}eE+-]", "", text).replace(",", ".")) if NUMBER[mark].fullmatch(text) else None

    def fraction(self, cell: Cell) -> float:
        """A number, where 5% is 0.05."""
        return self(cell.without_percent) / (100 if cell.text.endswith("%") else 1)

    def count(self, cell: Cell) -> float:
        """A number from zero up. −1 is a common code for missing."""
        value = self(cell)
        if value < 0 and value != -1:
            raise cell.error("is negative. Correct it; if it is missing, write NA or -1")
        return math.nan if value == -1 else value


def tidy(text: str) -> str:
    """Single spaces, and without the apostrophe that keeps a spreadsheet from taking text for a formula."""
    text = " ".join(text.replace("\u200b", "").split())
    return text[1:] if text.startswith(("'=", "'+", "'-", "'@")) else text


def spelt(value: Any) -> str:
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return ""
    if (isinstance(value, datetime.datetime) and value.time() != datetime.time()) or getattr(value, "tzinfo", None):
        return value.isoformat()
    if isinstance(value, datetime.date):
        return value.isoformat()[:10]
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        return repr(float(value)).removesuffix(".0")
    return tidy(str(value))
