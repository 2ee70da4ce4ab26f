import datetime

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sealpop import InputError
from sealpop.data.cells import Cell
from sealpop.data.dates import read_dates
from sealpop.field.flights import read_flights

SPELLINGS = [
    "%Y-%m-%d",
    "%d/%m/%Y",
    "%m/%d/%Y",
    "%d.%m.%y",
    "%d %b %Y",
    "%B %d, %Y",
    "%d-%b-%y",
    "%Y%m%d",
    "%a %d %B %Y",
]
SPELLINGS += ["%Y-%m-%dT10:30:00Z", "%d/%m/%Y 09:15", "%Y/%m/%d", "%a %d/%m/%Y", "%A, %m/%d/%Y %I:%M %p"]
SPELLINGS += ["%d/%m/%Y 23:30 BST", "%d.%m.%Y 10.30 CET", "09:15 %d/%m/%Y", "%d/%m/%Y (%a)", "%a %b %d 10:30:00 UTC %Y"]
SPELLINGS += ["%Y-%m-%d 23:59:00-05", "%d/%m/%Y at 2pm", "%dth of %B %Y", "%d%b%Y", "%Y%m%dT1030", "%d/%m/%Y 10h30"]


def cells(*texts):
    return [Cell(text, "f", row) for row, text in enumerate(texts, 2)]


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "flights.csv").write_text(text)
        return read_flights(tmp_path / "flights.csv", **options)[0]

    return read


@given(st.lists(st.dates(datetime.date(1940, 1, 1), datetime.date(2026, 12, 31))), st.sampled_from(SPELLINGS))
def test_any_usual_spelling(dates, spelling):
    dates = [*dates, datetime.date(2018, 11, 28)]
    order = "dmy" if "%y" in spelling else None  # Several such dates may look as if their years came first.
    assert read_dates(cells(*(date.strftime(spelling) for date in dates)), [], order) == dates


@pytest.mark.parametrize(
    ("texts", "message"),
    [
        (["Wed 14/10/2018"], "wrong weekday.*Sunday"),
        (["2 Oct 31"], "1931 or 2031"),
        (["18/10/02", "18/10/14", "18/10/26"], "year first or last"),
        (["02/10/2018 10:30 CET"], "--date-order"),
    ],
)
def test_a_date_with_two_readings_is_a_question(texts, message):
    with pytest.raises(InputError, match=message):
        read_dates(cells(*texts), [])


def test_no_flight_is_lost(read):
    rows = ["Mean Rock,2 Oct 75,NA,NA", "Mean Rock,14 Oct 75,300,", "Mean Rock,26 Oct 75,500,120", "Total,,800,120"]
    [season] = read("\n".join(["colony,date,whitecoats,moulted", *rows]))
    assert season.year == 1975 and str(season.counts.tolist()) == "[[300.0, nan], [500.0, 120.0]]"


@given(st.text("0123456789/-. :TNovZ+", min_size=1, max_size=14))
def test_anything_else_is_a_date_or_refused_plainly(text):
    try:
        assert 1800 < read_dates(cells(text), [])[0].year < 2200
    except InputError as error:
        assert "row 2" in str(error)


def test_an_ambiguous_day_and_month_needs_an_option():
    with pytest.raises(InputError, match=r"row 2.*--date-order"):
        read_dates(cells("02/11/2018", "01/12/2018"), [])
    assert read_dates(cells("02/11/2018", "43406"), [], "mdy") == [
        datetime.date(2018, 2, 11),
        datetime.date(2018, 11, 2),
    ]


@pytest.mark.parametrize("years", [(2018, 2018, 2018, 2019), (2018, 2018, 2019, 2019), ("2018/19",) * 3 + ("2019/20",)])
def test_seasons_cross_new_year(read, years):
    dates = ("2018-12-20", "2018-11-02", "2019-01-04", "2019-11-03")
    one, two = read("Year,Date,White,Moulted\n" + "".join(f"{y},{d},5,1\n" for y, d in zip(years, dates, strict=True)))
    assert (one.year, two.year) == (2018, 2019) and one.days.tolist() == [32, 80, 95]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("2018,A,18/11/2018,3,1", "row 3.*twice for A"),
        ("2018,A,11/19/2018,3,1", "row 3.*another order"),
        ("2018,A,31/11/2018,3,1", "row 3.*not a date"),
        ("2018,A,Nov 2018,3,1", "row 3.*not a date"),
        ("2018,A,19/11/2008,3,1", "row 3.*does not suit"),
        ("2018,A,19/11/2018,-3,1", "row 3.*negative"),
    ],
)
def test_a_fault_names_its_row(read, row, message):
    with pytest.raises(InputError, match=message):
        read(f"year,colony,date,whitecoats,moulted\n2018,A,18/11/2018,9,2\n{row}\n")
