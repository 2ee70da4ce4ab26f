"""Tables whose times are dates, months, quarters or decimals."""

import numpy as np
import pandas as pd
import pytest

import sealpop
from sealpop import InputError
from sealpop.models.defining import as_counts

MONTHS, QUARTERS = ["2020-11", "2020-12", "2021-01"], ["2020Q3", "2020Q4", "2021Q1"]
DAYS = ["2020-11-13", "2020-11-20", "2020-12-02"]


@pytest.fixture
def read(tmp_path):
    def table(text, real=True):
        (tmp_path / "table.csv").write_text(text.replace("|", "\n"))
        return sealpop.read_pups(tmp_path / "table.csv", real=real)

    return table


@pytest.mark.parametrize(
    ("heading", "cells", "shown"),
    [
        ("date", DAYS, DAYS),
        ("sampled", ["13/11/2020", "20/11/2020", "02/12/2020"], DAYS),
        ("date", ["Nov 13 2020", "Nov 20 2020", "Dec 2 2020"], DAYS),
        ("date", ["20201113", "20201120", "20201202"], DAYS),
        ("date", ["44148", "44155", "44167"], DAYS),
        ("year,month,day", ["2020,11,13", "2020,11,20", "2020,12,2"], DAYS),
        ("month", MONTHS, MONTHS),
        ("month", ["Nov 2020", "Dec 2020", "Jan 2021"], MONTHS),
        ("time", ["202011", "202012", "202101"], MONTHS),
        ("year,month", ["2020,November", "2020,December", "2021,January"], MONTHS),
        ("year,quarter", ["2020,3", "2020,Q4", "2021,1"], QUARTERS),
        ("period", ["Q3 2020", "2020-Q4", "2021q1"], QUARTERS),
        ("year", ["2020.5", "2020.75", "2021"], [2020.5, 2020.75, 2021]),
        ("t", ["-1", "0.5", "7"], [-1, 0.5, 7]),
        (
            "date,time",
            ["13/11/2020,6:30 am", "13/11/2020,12:00 pm", "13/11/2020,1:15 pm"],
            ["2020-11-13T06:30", "2020-11-13T12:00", "2020-11-13T13:15"],
        ),
    ],
)
@pytest.mark.parametrize("order", [1, -1])
def test_times_are_read_in_their_usual_spellings_and_any_order(read, heading, cells, shown, order):
    rows = [f"{cell},{value}" for cell, value in zip(cells, (2005, 1990, 2001), strict=True)]
    counts = read("|".join([f"{heading},flow", *rows[::order]]))
    assert (list(counts.shown), counts.regions) == (shown, ("flow",))
    assert counts.values.ravel().tolist() == [2005, 1990, 2001]
    again = read(counts.to_frame().to_csv(index=False))
    assert again.digest() == counts.digest()


@pytest.mark.parametrize(
    "text",
    [
        "year,date,n|2001,2001-11-03,5|2002,2002-11-09,6",
        "year,site,month,count|2001,A,Nov,5|2001,B,Dec,6|2002,A,Nov,7",
        "season,n|2001-02,5|2002-03,6",
    ],
)
def test_a_table_with_one_row_a_year_keeps_its_years(read, text):
    counts = read(text)
    assert counts.times is None
    assert counts.shown == (2001, 2002)


def test_series_in_a_long_table_share_their_times(read):
    counts = read("site,date,count|A,2020-11-13,1|B,2020-11-20,2|A,2020-12-02,3|B,2020-11-13,4")
    assert list(counts.shown) == DAYS
    assert np.array_equal(counts.values, [[1, 4], [np.nan, 2], [3, np.nan]], equal_nan=True)


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2020-01-31", periods=16, freq="ME"),
        pd.date_range("2020-10-01", periods=16, freq="MS"),
        pd.date_range("2020-01-05", periods=16, freq="W"),
        pd.date_range("2020-03-01 20:00", periods=16, freq="h"),
        pd.period_range("2020-07", periods=16, freq="M"),
        pd.period_range("2020Q2", periods=16, freq="Q"),
        pd.Index(np.arange(16) / 10),
    ],
)
def test_a_missing_row_is_a_gap_and_later_rows_keep_the_rhythm(index):
    whole = pd.Series(np.arange(16.0), index)
    counts = as_counts(whole.iloc[:12].drop(index[4]))
    assert np.flatnonzero(~counts.seen).tolist() == [4]
    assert counts.padded(0, 4).shown == as_counts(whole.to_frame("x")).shown


@pytest.mark.parametrize("times", [{"t": range(1, 7)}, {"date": pd.date_range("2020-01-01", periods=6)}])
def test_the_index_of_a_sliced_frame_is_not_a_series(times):
    assert as_counts(pd.DataFrame(times | {"y": np.arange(6) / 7})[2:]).regions == ("y",)


def test_weekends_and_holidays_are_not_gaps():
    days = pd.bdate_range("2020-12-14", "2021-01-08").drop("2020-12-25")
    counts = as_counts(pd.Series(1.0, days))
    assert counts.seen.all()
    assert counts.padded(0, 1).shown[-1] == "2021-01-11"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("date,x|2020-11-13,1|2020-11-31,2|2020-12-01,3", "row 3.*not a date"),
        ("date,x|2020-11-13,1|,2|2020-12-01,3", "row 3.*should hold a time"),
        ("date,x|2020-11-13,1|2020-11-13,2", "row 3.*appears twice"),
        ("date,x|01/02/2020,1|01/03/2020,2", "may be .* Write dates as 2021-03-01"),
        ("month,x|2020-11,1|2020-13,2|2021-01,3", "row 3.*not a month"),
        ("year,quarter,x|2020,4,1|2020,5,2", "row 3.*not a quarter"),
        ("time,x|2020.11,1|2020.12,2|2021.01,3", "a year and a month, or a decimal"),
        ("year,x|2001,1|2002.5,2|2003,3|2004,4", "row 3.*is not a year"),
    ],
)
def test_a_doubtful_time_is_refused(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_seal_models_and_trends_refuse_such_times(read, tmp_path):
    counts = read("date,pups|2020-11-13,100|2020-11-20,200")
    for refused in (
        lambda: sealpop.load_model(pups=counts),
        lambda: sealpop.load_model(pups=tmp_path / "table.csv"),
        lambda: sealpop.trends(tmp_path / "table.csv"),
        lambda: read("year,quarter,sales|2020,3,5|2020,4,6", real=False),
    ):
        with pytest.raises(InputError, match="one count for each year"):
            refused()
