"""Reads a column of times in any usual spelling: dates, with or without a clock, months, quarters and numbers.

pandas parses the dates and clocks. Whether days or months come first is settled for the whole column, or asked.
"""

import datetime
import re
from collections.abc import Sequence
from functools import cache
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from sealpop.data.cells import Cell, Numbers, spelt
from sealpop.data.times import EPOCH, Times, Unit, tidied, to_the_millisecond
from sealpop.errors import InputError

MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
# The formats that each order allows, for a date's fields with one space between them.
ANY_ORDER = ("%Y %m %d", "%d %b %Y", "%b %d %Y", "%Y %b %d", "%b %d %y", "%G w %V %u")
ORDERS = {
    "dmy": (*ANY_ORDER, "%d %m %Y", "%d %m %y", "%d %b %y"),
    "mdy": (*ANY_ORDER, "%m %d %Y", "%m %d %y", "%d %b %y"),
    "ymd": (*ANY_ORDER, "%y %m %d", "%y %b %d"),
}
# Finds the time of day and its zone, so that the date's own fields can be told from them.
CLOCK = re.compile(
    r"(^|[ ,_]+(at |- )?|(?<=\d)T|(?<=\d)(?=Z$|[+-]\d\d:\d\d$))(?P<clock>"
    r"\d\d?[:h]\d\d(:\d\d([.,]\d+)?)?( ?[ap]\.?m\.?)?|\d\d?(\.\d\d)? ?[ap]\.?m\.?|(?<=T)\d{2,6}"
    r"|(?<=\d{4} )\d\d?\.\d\d(\.\d\d)?(?![.\d])|(?=Z$|UTC$|GMT$|[+-]\d\d:\d\d$))( ?hrs?)?"
    r"(\s?\(?(?P<zone>(?-i:Z|UTC?|[A-Z]{1,3}[SDEM]T|[A-Z][a-z]+/[A-Za-z_]+))(?![a-z])\)?)?"
    r"(\s?(?P<offset>[+-]\d\d?(:?\d\d)?)(?!\d))?(\s\(.*\))?",
    re.I,
)
SPREADSHEET_DAYS, SPREADSHEET_EPOCH = re.compile(r"[1-6]\d{4}([.,]\d+)?"), pd.Timestamp("1899-12-30")
FIRST_DAY, DAY = pd.Timestamp(EPOCH, 1, 1), pd.Timedelta(days=1)
ADVICE = "is not a date. Write one such as 2018-11-02, 02/11/2018 or 2 Nov 2018"
# Two-digit years below these are of this century, and above them of the last. The bounds are fixed, so that a
# file means the same whenever it is read; and none of the first kind was in the future when they were set.
UNCLEAR_YEARS = range(27, 40)

_YEAR, _NAME = r"(?P<year>(1[5-9]|2[01])\d\d)", r"(?P<part>[a-z]{3,9})\.?"
# Each unit that is a part of a year: how many make one, and its spellings.
PARTS: dict[Unit, tuple[int, list[str]]] = {
    "quarter": (4, [rf"{_YEAR}[ _/:.-]*q(?P<part>\d)", rf"q(?P<part>\d)[ _/:.,-]*{_YEAR}"]),
    "month": (
        12,
        [
            rf"{_YEAR}[/m-](?P<part>\d\d?)",
            rf"{_YEAR}(?P<part>0\d|1[012])",
            rf"(?P<part>\d\d?)[/-]{_YEAR}",
            rf"(?P<part>0[1-9]|1[012])\.{_YEAR}",
            rf"{_NAME}[ ,/-]*{_YEAR}",
            rf"{_YEAR}[ ,/-]*{_NAME}",
        ],
    ),
}
COMPACT_DATE = re.compile(rf"{_YEAR}(0[1-9]|1[012])[0-3]\d")


def unit_of(cells: Sequence[Cell]) -> Unit | None:
    """What most of the first cells are, if they are times at all. A plain number could always be one."""
    cells = cells[:200]
    numbers = np.mean([cell.numeric for cell in cells]) > 0.5
    # Some numbers look like months or dates by chance, so all must.
    least = 0.999 if numbers else 0.5
    for unit in PARTS:
        if np.mean([_part_of_year(cell, unit) is not None for cell in cells]) > least:
            return unit
    if np.mean([_is_whole_date(cell) for cell in cells]) > least:
        return "day"
    return "number" if numbers else None


def read_times(cells: Sequence[Cell], unit: Unit, numbers: Numbers, notes: list[str]) -> np.ndarray:
    """Each cell's value, as `Times` counts it."""
    for cell in cells:
        if cell.missing:
            raise cell.error("should hold a time. Fill it in, or delete the row")
    if unit == "day":
        days = _days(cells, notes, None, "Write dates as 2021-03-01")
        return to_the_millisecond((days - FIRST_DAY).days.to_numpy() + _clocks(cells, notes))
    values = [numbers.read(cell) if unit == "number" else _part_of_year(cell, unit) for cell in cells]
    for cell, value in zip(cells, values, strict=True):
        if value is None:
            raise cell.error(f"is not a {unit}, as the other times are. Write them all one way")
    return tidied(np.array(values))


def given_times(given: Any, source: str, notes: list[str] | None = None) -> tuple[Unit, np.ndarray]:
    """The same from Python's numbers, dates, periods or text. A duration is a number of days."""
    if np.ndim(given) != 1 or not len(given):
        raise InputError(f"{source} must be a sequence of numbers or dates, not {repr(given)[:60]}.")
    times = [pd.Timedelta(x) / DAY if isinstance(x, datetime.timedelta | np.timedelta64) else x for x in given]
    cells = [Cell(spelt(time), source, row, typed=True) for row, time in enumerate(times, 1)]
    if (unit := "number" if all(isinstance(time, Real) for time in times) else unit_of(cells)) is None:
        raise cells[0].error("is not a time. Give numbers, or dates such as 2021-03-01")
    return unit, read_times(cells, unit, Numbers([], "", []), [] if notes is None else notes)


def as_times(given: Any, notes: list[str]) -> Times:
    unit, values = given_times(given, "times", notes)
    for row in np.flatnonzero(np.diff(values) <= 0)[:1]:
        earlier, later = (spelt(time) for time in list(given)[row : row + 2])
        raise InputError(f"times must increase, but {later} in row {row + 2} follows {earlier}.")
    return Times(unit, tuple(values.tolist()))


def read_dates(cells: Sequence[Cell], notes: list[str], order: str | None = None) -> list[datetime.date]:
    """Days as they are written, whatever the clock. `order` is for dates whose digits and weekdays do not settle it."""
    if order not in (None, *ORDERS):
        raise InputError(f"The date order must be one of {', '.join(ORDERS)}, not {order!r}.")
    return list(_days(cells, notes, order, "Give --date-order dmy, mdy or ymd").date)


def season_years(dates: Sequence[datetime.date], notes: list[str]) -> list[int]:
    """Seasons start after the longest stretch of the calendar without a date, and take the year they start in."""
    days = [(date.month - 1) * 31 + date.day for date in dates]
    used = np.unique(days)
    start = used[np.diff(used, prepend=used[-1] - 12 * 31).argmax()]
    if used[0] < start:
        first = dates[days.index(start)]
        notes.append(f"Seasons are taken to start by {first.day} {first:%B}, and are dated by the year they start in.")
    return [date.year - int(day < start) for date, day in zip(dates, days, strict=True)]


def full_years(cells: Sequence[Cell], notes: list[str], are_years: bool = True) -> list[Cell]:
    """A column of years, with 98, 99, 00 or 98/99 written out. One that counts 1, 2, 3... is left alone."""
    if not are_years or any((cell.year or 0) > 99 for cell in cells):
        return list(cells)
    matches = {cell.text: re.fullmatch(r"['’]?(\d\d?)([/–-]\d\d)?", cell.plain) for cell in cells}
    short = {text: int(match[1]) for text, match in matches.items() if match}
    years = sorted(set(short.values()))
    marked = any(not text.isdigit() or re.match(r"0\d", text) for text in short)
    if not (years and (marked or years[0] >= UNCLEAR_YEARS.stop or np.diff(years).max(initial=0) > 40)):
        return list(cells)
    return [
        cell._replace(text=str(_full_year(cell, short[cell.text], notes))) if cell.text in short else cell
        for cell in cells
    ]


def is_dated(cell: Cell) -> bool:
    """Whether it is a date, or a part of one such as 3 Dec, December or 10:30. A plain number is not."""
    if cell.numeric or not cell.text:
        return False
    text = _without_clock(cell)
    if words := [word for word in re.findall(r"[^\W\d_]+", text) if word not in ("early", "mid", "late")]:
        return all(month_number(word) or _weekday(word) is not None for word in words)
    return not text or bool(re.fullmatch(r"\d{1,4}( ?[-/. ] ?\d{1,4}){2}\.?|\d\d?/\d\d?|\d{4}-\d\d", text))


def month_number(text: str) -> int | None:
    """From 3, 03, Mar or March."""
    if text.isdecimal():
        return int(text)
    word = text.casefold().rstrip(".")
    return next((k for k, month in enumerate(MONTHS, 1) if len(word) > 2 and month.startswith(word)), None)


def _weekday(word: str) -> int | None:
    word = word.replace("weds", "wed")
    return next((k for k, day in enumerate(WEEKDAYS) if len(word) > 1 and day.startswith(word)), None)


def _is_whole_date(cell: Cell) -> bool:
    """A date with its year, unlike the 98/99 of a season."""
    if COMPACT_DATE.fullmatch(_without_clock(cell)) or re.match(r"\d{4}-(\d\d-|W)\d\d", cell.plain):
        return True
    return len(_fields(cell)[0].split()) > 2 and is_dated(cell)


def _part_of_year(cell: Cell, unit: Unit) -> int | None:
    parts, spellings = PARTS[unit]
    for spelling in spellings:
        if match := re.fullmatch(spelling, cell.plain, re.I):
            part = month_number(match["part"]) or 0
            return (int(match["year"]) - EPOCH) * parts + part - 1 if 1 <= part <= parts else None
    return None


def _full_year(cell: Cell, short: int, notes: list[str]) -> int:
    if short in UNCLEAR_YEARS:
        raise cell.error(f"may be in {1900 + short} or {2000 + short}. Write years with four digits")
    note = f"Two-digit years were filled out: those up to {UNCLEAR_YEARS.start - 1} are of this century."
    if note not in notes:
        notes.append(note)
    return short + (2000 if short < UNCLEAR_YEARS.start else 1900)


def _without_clock(cell: Cell) -> str:
    """In small letters, and without the endings of 1st and 2nd. A week spelt first/last is dated by its first day."""
    text = CLOCK.sub(" ", re.sub(r"/\d{4}-\d\d-\d\d$", "", cell.plain)).casefold()
    return re.sub(r"(?<=\d)(st|nd|rd|th)\b|\bof\b|[年月日]", " ", text).strip(" ,")


def _fields(cell: Cell) -> tuple[str, int]:
    """A date's fields with one space between them, and the weekday that it names, or −1."""
    text = re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1 \2 \3", _without_clock(cell))
    fields, weekday = [], -1
    for field in re.findall(r"\d+|[^\W\d_]+", re.sub(r"(w\d\d)$", r"\1 1", text)):
        if (day := _weekday(field)) is not None:
            weekday = day
        else:
            fields.append(field[:3] if field.isalpha() and month_number(field) else field)
    return " ".join(fields), weekday


def _readings(cells: Sequence[Cell], notes: list[str]) -> pd.DataFrame:
    """Each cell's day under each order that makes it a date, and puts it on the weekday that it names."""
    texts, weekdays = (pd.Series(column) for column in zip(*map(_fields, cells), strict=True))
    readings = pd.DataFrame(pd.NaT, texts.index, list(ORDERS), dtype="M8[us]")
    for order, spellings in ORDERS.items():
        for spelling in spellings:
            if not len(unread := texts[readings[order].isna()]):
                break
            days = pd.to_datetime(unread, format=spelling, errors="coerce").dropna()
            if "%y" in spelling:  # pandas turns the century at 69.
                days = days.mask(days.dt.year >= 2000 + UNCLEAR_YEARS.stop, days - pd.DateOffset(years=100))
            readings.loc[days.index, order] = days
    for row, cell in enumerate(cells):
        if SPREADSHEET_DAYS.fullmatch(cell.plain):
            readings.loc[row] = _numbered_day(cell, notes)
    for row in np.flatnonzero(readings.isna().all(axis=1))[:1]:
        raise cells[row].error(ADVICE)
    suited = readings.apply(lambda days: days.where((weekdays < 0) | (days.dt.day_of_week == weekdays)))
    for row in np.flatnonzero(suited.isna().all(axis=1))[:1]:
        day = readings.loc[row].dropna().iloc[0]
        raise cells[row].error(f"names the wrong weekday: {day:%d %B %Y} is a {day:%A}. Correct the date or the day")
    return suited


def _numbered_day(cell: Cell, notes: list[str]) -> pd.Timestamp:
    """Spreadsheets count days from 1900, and R from 1970."""
    day, in_r = (epoch + pd.Timedelta(int(cell.plain[:5]), "D") for epoch in (SPREADSHEET_EPOCH, FIRST_DAY))
    if day < FIRST_DAY:
        raise cell.error(f"may be a spreadsheet's {day:%d %B %Y} or R's {in_r:%d %B %Y}. Write dates as 2021-03-01")
    notes.append("Dates such as 43406 were read as a spreadsheet's days from 1900.")
    return day


def _days(cells: Sequence[Cell], notes: list[str], order: str | None, way_out: str) -> pd.DatetimeIndex:
    """Under the one order that suits every cell. `way_out` is what the user can do if there are two."""
    readings = _readings(cells, notes)
    # A short year comes last, unless it is the first number that stays the same from date to date.
    years = readings.apply(lambda days: days.dt.year).nunique()
    if not order and readings["ymd"].notna().all() and years["dmy"] > 2 * years["ymd"]:
        raise cells[0].error(f"may have its year first or last. {way_out}")
    suiting = readings[[order] if order else ["dmy", "mdy"]].notna().cummin()
    witness = cells[suiting.all(axis=1).argmin()]
    for row in np.flatnonzero(~suiting.any(axis=1))[:1]:
        if not order and witness is cells[row]:
            raise witness.error(f"has its year first. {way_out}")
        against = f"--date-order {order}" if order else f"row {witness.row}, {witness.text!r}"
        raise cells[row].error(f"has its day and month in another order than {against}. Write all dates one way")
    possible = readings[suiting.columns[suiting.iloc[-1]]]
    days, others = possible.iloc[:, 0], possible.iloc[:, -1]
    for row in np.flatnonzero(days != others)[:1]:
        raise cells[row].error(
            f"may be {days[row]:%d %B %Y} or {others[row]:%d %B %Y}, and no other date settles it. {way_out}"
        )
    if possible.shape[1] < suiting.shape[1]:
        notes.append(f"Dates are {'month' if days.name == 'mdy' else 'day'} first, as row {witness.row} shows.")
    for cell, year in zip(cells, days.dt.year.tolist(), strict=True):
        if not re.search(r"\d{4}", _without_clock(cell)):
            _full_year(cell, year % 100, notes)
    return pd.DatetimeIndex(days)


def _clocks(cells: Sequence[Cell], notes: list[str]) -> np.ndarray:
    """The days since each cell's midnight. Times in several zones are put in UTC, unless all are at one local time."""
    local, zones = zip(*map(_clock, cells), strict=True)
    if len(set(zones)) == 1 or len(set(local)) == 1:
        if zones[0] and any(local):
            notes.append("The times are shown by the clock that they were written in, and not in UTC.")
        return np.array(local)
    for cell, zone in zip(cells, zones, strict=True):
        if isinstance(zone, str):
            raise cell.error("has no offset from UTC, and the times are in several zones. Write each as in +01:00")
    notes.append("The times are in several zones, and are shown in UTC.")
    return np.subtract(local, zones)


def _clock(cell: Cell) -> tuple[float, float | str]:
    """The time of day and its offset from UTC, in days. A zone that has only a name, or none, is given as text."""
    if (match := CLOCK.search(cell.plain)) is None:
        return 0.0, ""
    offset = match["offset"] or ("Z" if match["zone"] in ("Z", "UT", "UTC", "GMT") else "")
    try:
        time, ahead = _parsed_clock(re.sub(r"(?<![:\d])(\d\d?)[.h](\d\d)\.?", r"\1:\2:", match["clock"]), offset)
    except (ValueError, OverflowError):
        raise cell.error("has no such time of day. Write one such as 18:30") from None
    return time, ahead if offset else match["zone"] or ""


@cache
def _parsed_clock(clock: str, offset: str) -> tuple[float, float]:
    clock = re.sub(r":(?!\d)", "", clock.replace(",", ".")) or "00:00"
    moment = pd.Timestamp(f"{EPOCH}-01-01T{clock}{offset and ' '}{offset}")
    return (moment.tz_localize(None) - FIRST_DAY) / DAY, (moment.utcoffset() or datetime.timedelta()) / DAY
