"""A column of dates in any usual spelling. Whether days or months come first is settled for all of them together."""

import datetime
import re
from collections.abc import Sequence

import numpy as np

from sealpop.data.cells import Cell
from sealpop.errors import InputError

ORDERS = ("dmy", "mdy", "ymd")
MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
# A date is kept as it is written, whatever the time and zone beside it.
ZONE = r"(\s?\(?(?-i:Z|UTC?|[A-Z]{1,3}[SDEM]T|[A-Z]+/[A-Za-z_]+)(?![a-z])\)?)?(\s?[+-]\d\d?(:?\d\d)?(?!\d))?(\s\(.*\))?"
CLOCK = re.compile(
    rf"(^|[ ,_]+(at |- )?|(?<=\d)T)(\d\d?[:h]\d\d(:\d\d([.,]\d+)?)?( ?[ap]\.?m\.?| ?hrs?)?|\d\d?(\.\d\d)? ?[ap]\.?m\.?"
    rf"|(?<=T)\d{{4,6}}|(?<=\d{{4}} )\d\d?\.\d\d(\.\d\d)?(?={ZONE}$)){ZONE}"
    r"|(?<=\d)(Z| UTC| GMT|[+-]\d\d:\d\d)$",
    re.I,
)
NUMERIC = re.compile(r"(\d{1,4}) ?[-/. 年] ?(\d{1,2}) ?[-/. 月] ?(\d{1,4})[.日]?|(\d{4})(\d{2})(\d{2})", re.ASCII)
SPREADSHEET_EPOCH = datetime.date(1899, 12, 30)
ADVICE = "is not a date. Write one such as 2018-11-02, 02/11/2018 or 2 Nov 2018"
# Two-digit years below these are of this century, and above them of the last. The bounds are fixed, so that a
# file means the same whenever it is read; and none of the first kind was in the future when they were set.
UNCLEAR_YEARS = range(27, 40)


def read_dates(cells: Sequence[Cell], notes: list[str], order: str | None = None) -> list[datetime.date]:
    """`order` is one of `ORDERS`, for dates whose own digits and weekdays do not settle it."""
    if order not in (None, *ORDERS):
        raise InputError(f"The date order must be one of {', '.join(ORDERS)}, not {order!r}.")
    readings = [_readings(cell, notes) for cell in cells]
    possible, witness = {order} if order else _usual_orders(cells, readings), None
    for cell, own in zip(cells, readings, strict=True):
        if not possible & own.keys():
            if not (witness or order):
                raise cell.error(f"{ADVICE}, or give --date-order ymd")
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
    dates = [own[chosen] for own in readings]
    short = [(cell, date) for cell, date in zip(cells, dates, strict=True) if not re.search(r"\d{4}", _bare(cell))]
    for cell, date in short:
        _require_century(cell, date.year % 100)
    notes += [f"Two-digit years were filled out: {cell.text!r} is in {date.year}." for cell, date in short[:1]]
    return dates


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
    found = {cell.text: re.fullmatch(r"['’]?(\d\d?)([/–-]\d\d)?", cell.plain) for cell in cells}
    short = {text: int(match[1]) for text, match in found.items() if match}
    years = sorted(set(short.values()))
    if not (years and are_years) or any((cell.year or 0) > 99 for cell in cells):
        return list(cells)
    marked = any(not text.isdigit() or re.match(r"0\d", text) for text in short)
    if not (marked or years[0] >= UNCLEAR_YEARS.stop or np.diff(years).max(initial=0) > 40):
        return list(cells)
    first = next(cell for cell in cells if cell.text in short)
    for cell in cells:
        _require_century(cell, short.get(cell.text, 0))
    notes.append(f"Two-digit years were filled out: {first.text!r} is {_full_year(short[first.text])}.")
    return [cell._replace(text=str(_full_year(short[cell.text]))) if cell.text in short else cell for cell in cells]


def is_dated(cell: Cell) -> bool:
    """Whether it is a date, or a part of one such as 3 Dec, December or 10:30. A plain number is not."""
    if cell.numeric or not cell.text:
        return False
    text = _bare(cell)
    words = [word for word in re.findall(r"[^\W\d_]+", text) if word not in ("early", "mid", "late")]
    if words:
        return all(_index(word, MONTHS) is not None or _index(word, WEEKDAYS) is not None for word in words)
    return not text or bool(NUMERIC.fullmatch(text) or re.fullmatch(r"\d\d?/\d\d?|\d{4}-\d\d", text))


def _full_year(short: int) -> int:
    return short + (2000 if short < UNCLEAR_YEARS.stop else 1900)


def _require_century(cell: Cell, short: int) -> None:
    if short in UNCLEAR_YEARS:
        raise cell.error(f"may be in {1900 + short} or {2000 + short}. Write years with four digits")


def _usual_orders(cells: Sequence[Cell], readings: list[dict[str, datetime.date]]) -> set[str]:
    """A short year comes last, unless it is the first number that stays the same from date to date."""
    first, last = ({own[name].year for own in readings if name in own} for name in ("ymd", "dmy"))
    if all("ymd" in own for own in readings) and len(last) > 2 * len(first):
        raise cells[0].error("may have its year first or last. Give --date-order ymd, dmy or mdy")
    return set(ORDERS[:2])


def _index(word: str, names: Sequence[str]) -> int | None:
    shortest = 3 if names is MONTHS else 2
    matches = (i for i, name in enumerate(names) if name.startswith(word.replace("weds", "wed")))
    return next(matches, None) if len(word) >= shortest else None


def _bare(cell: Cell) -> str:
    """In small letters, without its time of day or the endings of 1st and 2nd."""
    return re.sub(r"(?<=\d)(st|nd|rd|th)\b|\bof\b", "", CLOCK.sub(" ", cell.plain).casefold()).strip(" ,")


def _readings(cell: Cell, notes: list[str]) -> dict[str, datetime.date]:
    """What the cell means under each order that makes it a date, and puts it on the weekday that it names."""
    text, weekday = _bare(cell), None
    for word in re.findall("[a-z]+", text):
        if (day := _index(word, WEEKDAYS)) is not None:
            text, weekday = re.sub(rf"\(?{word}\.?\)?", " ", text).strip(" ,-"), day
    if serial := re.fullmatch(r"([1-6]\d{4})([.,]\d+)?", text):
        notes.append("Dates such as 43406 were read as a spreadsheet's days from 1900.")
        return dict.fromkeys(ORDERS, SPREADSHEET_EPOCH + datetime.timedelta(int(serial[1])))
    dates = {name: date for name, fields in _fields(text).items() if (date := _date(*fields))}
    if not dates:
        raise cell.error(ADVICE)
    if not (suited := {name: date for name, date in dates.items() if weekday in (None, date.weekday())}):
        date = next(iter(dates.values()))
        raise cell.error(f"names the wrong weekday: {date:%d %B %Y} is a {date:%A}. Correct the date or the day")
    return suited


def _fields(text: str) -> dict[str, tuple[str, ...]]:
    """Year, month and day under each order."""
    if found := NUMERIC.fullmatch(text):
        a, b, c = (part for part in found.groups() if part)
        return (
            dict.fromkeys(ORDERS, (a, b, c)) if len(a) == 4 else {"dmy": (c, b, a), "mdy": (c, a, b), "ymd": (a, b, c)}
        )
    words, numbers = re.findall(r"[^\W\d_]+", text), re.findall("[0-9]+", text)
    if len(words) != 1 or len(numbers) != 2 or (index := _index(words[0], MONTHS)) is None:
        return {}
    (a, c), month = numbers, str(index + 1)
    if len(a) == 4:
        return dict.fromkeys(ORDERS, (a, month, c))
    either_way = len(c) <= 2 and text[0].isdigit()
    return dict.fromkeys(ORDERS, (c, month, a)) | ({"ymd": (a, month, c)} if either_way else {})


def _date(year: str, month: str, day: str) -> datetime.date | None:
    try:
        date = datetime.date(_full_year(int(year)) if len(year) == 2 else int(year), int(month), int(day))
    except (ValueError, OverflowError):
        return None
    return date if 1800 < date.year < 2200 else None
