"""A column of dates in any usual spelling. Whether days or months come first is settled for all of them together."""

import datetime
import re
from collections.abc import Sequence

import numpy as np
from dateutil import parser

from sealpop.data.cells import Cell
from sealpop.errors import InputError

ORDERS = ("dmy", "mdy", "ymd")
CLOCK = re.compile(r"([T ,]+|(?<=\d)T)\d{1,2}:\d{2}(:\d{2}(\.\d+)?)? ?([ap]m)? ?(Z|UTC|GMT|[+-]\d{2}:?\d{2})?$", re.I)
NUMERIC = re.compile(r"(\d{1,4}) ?[-/. 年] ?(\d{1,2}) ?[-/. 月] ?(\d{1,4})[.日]?|(\d{4})(\d{2})(\d{2})", re.ASCII)
SPREADSHEET_EPOCH = datetime.date(1899, 12, 30)
ADVICE = "is not a date. Write one such as 2018-11-02, 02/11/2018 or 2 Nov 2018"


def read_dates(cells: Sequence[Cell], notes: list[str], order: str | None = None) -> list[datetime.date]:
    """`order` is one of `ORDERS`, for dates whose own digits do not settle it."""
    if order not in (None, *ORDERS):
        raise InputError(f"The date order must be one of {', '.join(ORDERS)}, not {order!r}.")
    readings = [_readings(cell, order, notes) for cell in cells]
    possible, witness = {order} if order else set(ORDERS), None
    for cell, own in zip(cells, readings, strict=True):
        if not own:
            raise cell.error(ADVICE)
        if not possible & own.keys():
            against = f"row {witness.row}, {witness.text!r}" if witness else f"--date-order {order}"
            raise cell.error(f"has its day and month in another order than {against}. Write all dates one way")
        if possible - own.keys():
            possible, witness = possible & own.keys(), cell
    for cell, own in zip(cells, readings, strict=True):
        if len(dates := sorted({own[name] for name in possible})) > 1:
            raise cell.error(
                f"may be {dates[0]:%d %B %Y} or {dates[1]:%d %B %Y}, and no other date settles it. "
                "Give --date-order dmy if the day is first, or mdy if the month is"
            )
    chosen = min(possible, key=ORDERS.index)
    if witness:
        notes.append(f"Dates are {'month' if chosen == 'mdy' else 'day'} first, as row {witness.row} shows.")
    return [own[chosen] for own in readings]


def season_years(dates: Sequence[datetime.date]) -> list[int]:
    """Seasons start after the longest stretch of the calendar without a date, and take the year they start in."""
    days = [(date.month - 1) * 31 + date.day for date in dates]
    used = np.unique(days)
    start = used[np.diff(used, prepend=used[-1] - 12 * 31).argmax()]
    return [date.year - int(day < start) for date, day in zip(dates, days, strict=True)]


def _readings(cell: Cell, order: str | None, notes: list[str]) -> dict[str, datetime.date]:
    """What the cell means under each order that makes it a date."""
    text = CLOCK.sub("", cell.plain)
    if serial := re.fullmatch(r"([1-6]\d{4})([.,]\d+)?", text):
        notes.append("Dates such as 43406 were read as a spreadsheet's days from 1900.")
        return dict.fromkeys(ORDERS, SPREADSHEET_EPOCH + datetime.timedelta(int(serial[1])))
    if found := NUMERIC.fullmatch(text):
        parts = [part for part in found.groups() if part]
        if len(parts[0]) == 4:
            return dict.fromkeys(ORDERS, date) if (date := _date(*parts)) else {}
        # A short year comes last unless the user says otherwise.
        names = ORDERS if order == "ymd" else ORDERS[:2]
        dates = {name: _date(*(parts[name.index(field)] for field in "ymd")) for name in names}
        return {name: date for name, date in dates.items() if date}
    try:
        # A missing day or year would be filled from the default, so two defaults expose it.
        one, other = (parser.parse(text, default=datetime.datetime(n, 1, n % 9), ignoretz=True) for n in (1901, 1902))
    except (ValueError, OverflowError, ArithmeticError):
        return {}
    named = one == other and re.search(r"[a-z]{3}", text, re.I)
    return dict.fromkeys(ORDERS, one.date()) if named and 1800 < one.year < 2200 else {}


def _date(year: str, month: str, day: str) -> datetime.date | None:
    try:
        date = datetime.datetime.strptime(f"{year} {month} {day}", "%y %m %d" if len(year) == 2 else "%Y %m %d").date()
    except ValueError:
        return None
    return date if 1800 < date.year < 2200 else None
