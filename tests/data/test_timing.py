"""The rule for a table's time: the column that is named, or the only one that can be, or else the rows' order."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sealpop
from sealpop import InputError
from sealpop.data import dates
from sealpop.models import HalfNormal, NormalErrors, state_space
from sealpop.models.defining import as_counts

Y = [1.0, 2, 3.5, 2.5]
DATES = pd.date_range("2021-01-01", periods=4)


def walk(data, **changes):
    parts = {"priors": {"s": HalfNormal(1)}, "first": 0.0, "step": lambda x, p, draw: draw.normal(x, p.s)}
    return state_space(data, errors=NormalErrors(0.1), **parts | changes)


def steps_and_values(counts, name="y"):
    """All that a model which does not read the time can see of a series."""
    values = counts.values[:, counts.regions.index(name)]
    return [(int(row), float(values[row])) for row in np.flatnonzero(~np.isnan(values))]


@pytest.fixture
def read(tmp_path):
    def table(text, **options):
        (tmp_path / "t.csv").write_text(text.replace("|", "\n") + "\n")
        return as_counts(tmp_path / "t.csv", **options)

    return table


@pytest.mark.parametrize(
    ("table", "shown", "series"),
    [
        ({"t": [1, 2, 3, 4], "y": [1805, 1811, 1809, 1820]}, [1, 2, 3, 4], ["y"]),
        ({"year": range(2001, 2005), "t": range(4), "y": Y}, [2001, 2002, 2003, 2004], ["y"]),
        ({"year": range(2001, 2005), "T": [14, 12, 13, 11], "y": Y}, [2001, 2002, 2003, 2004], ["T", "y"]),
        ({"year": range(2001, 2005), "time": Y}, [2001, 2002, 2003, 2004], ["time"]),
        ({"day": [1, 2, 3, 4], "T": [14, 12, 13, 11], "y": Y}, [1, 2, 3, 4], ["T", "y"]),
        ({"Jahr": range(2001, 2005), "T": [14, 12, 13, 11], "y": Y}, [2001, 2002, 2003, 2004], ["T", "y"]),
        ({"t": [1, 2, 3, 4], "y": [1805, 1811, 1819, 1820]}, [1, 2, 3, 4], ["y"]),
        ({"date": DATES, "T": [14, 12, 13, 11], "y": Y}, list(DATES.strftime("%F")), ["T", "y"]),
        ({"date": DATES, "T": [11, 12, 13, 14]}, list(DATES.strftime("%F")), ["T"]),
        ({"date": DATES, "hour": [6, 18, 2, 12], "y": Y}, list(DATES.strftime("%F")), ["y"]),
        ({"date": DATES, "index": Y, "catch": [3, 4, 5, 9]}, list(DATES.strftime("%F")), ["index", "catch"]),
        ({"date": DATES[:2], "time": ["0600", "1830"], "y": Y[:2]}, ["2021-01-01T06:00", "2021-01-02T18:30"], ["y"]),
        ({"date": DATES[[0, 0]], "hour": [6, 18], "y": Y[:2]}, ["2021-01-01T06:00", "2021-01-01T18:00"], ["y"]),
        ({"y": [11, 7, 13, 9], "seatbelt": [0, 0, 1, 1]}, [1, 2, 3, 4], ["y", "seatbelt"]),
        ({"y": [np.nan, 1805, 1811, np.nan]}, [1, 2, 3, 4], ["y"]),
    ],
)
def test_the_only_column_that_can_be_the_time_is_the_time_and_is_not_data(table, shown, series):
    counts = as_counts(pd.DataFrame(table))
    assert (list(counts.shown), list(counts.regions)) == (shown, series)
    assert np.array_equal(counts.values, pd.DataFrame(table)[series], equal_nan=True)


@pytest.mark.parametrize(
    ("table", "named"),
    [
        ({"day": [1, 2, 3, 4], "T": [14, 13, 12, 11]}, "'T' and 'day'"),
        ({"T": [14, 12, 13, 11]}, "'T'"),
        ({"month": [11, 12, 1, 2]}, "'month'"),
        ({"t": [1, 2, 3, 4], "flow": [1805, 1811, 1819, 1820]}, "'flow' and 't'"),
        ({"day": [0, 7, 14, 21], "week": [0, 1, 2, 3]}, "'day' and 'week'"),
        ({"t": [1, 2, 4, 5], "date": DATES}, "'t' and 'date'"),
        ({"set": DATES, "hauled": DATES[[1, 0, 2, 3]]}, "'set' and 'hauled'"),
        ({"seconds": [0.5, 1, 4, 9]}, "'seconds'"),
        ({"flow": [1805, 1811, 1809, 1820]}, "'flow'"),
    ],
)
def test_a_doubt_is_a_question_which_time_answers(table, named):
    frame = pd.DataFrame(table | {"y": Y})
    with pytest.raises(InputError, match=f"{named}.*--time"):
        as_counts(frame)
    first = next(iter(table))
    counts = as_counts(frame, time=first)
    assert first not in counts.regions and counts.timed_by == (first,)
    assert [y for _, y in steps_and_values(counts)] == frame.sort_values(first)["y"].tolist()
    assert steps_and_values(as_counts(frame, time="none")) == list(enumerate(Y))


def test_the_time_is_named_on_the_command_line_and_in_a_model_file(command, tmp_path):
    (tmp_path / "t.csv").write_text("day,T,y\n1,14,1\n2,13,2\n4,12,3\n")
    code, _, errors = command("check", "t.csv", "--real")
    assert code == 2 and "'T' and 'day'" in errors
    code, _, errors = command("check", "t.csv", "--real", "--time", "day", "--region", "y")
    assert code == 0 and "3 rows, timed by 'day', from 1 to 4; 1 to 2 steps apart; 1 series (y); 1 gap." in errors
    (tmp_path / "m.toml").write_text('model = "local-level"\ndata = "t.csv"\ntime = "day"\n')
    assert sealpop.load_model(tmp_path / "m.toml").counts.shown == (1, 2, 3, 4)
    assert "no column 'dya'" in command("check", "t.csv", "--real", "--time", "dya")[2]
    assert "both as the time and as data" in command("check", "t.csv", "--real", "--time", "y", "--region", "y")[2]


def test_covariates_are_timed_by_the_same_column_as_the_data():
    covariates = pd.DataFrame({"T": [4, 3, 2, 1], "day": [1, 2, 3, 4], "z": [10, 20, 30, 40]})
    model = walk(pd.DataFrame({"day": [1, 2, 3, 4], "y": Y}), covariates=covariates, observe=lambda x, p: x + p.z * p.T)
    assert [model.covariate_values[name].ravel().tolist() for name in "zT"] == [[10, 20, 30, 40], [4, 3, 2, 1]]


@pytest.mark.parametrize("heading", ["week", "visit"])
def test_a_column_that_holds_the_given_times_is_not_a_series(heading):
    frame = pd.DataFrame({heading: [1, 2, 4, 7], "y": Y})
    for data in (frame, frame["y"], frame.set_index(heading)):
        counts = walk(data, times=frame[heading].to_numpy()).counts
        assert (counts.regions, counts.shown) == (("y",), (1, 2, 4, 7))


def test_weekly_data_timed_in_days_say_how_many_steps_they_take():
    days = [0, 7, 14, 21]
    column, given = walk(pd.DataFrame({"day": days, "y": Y})).counts, walk(Y, times=days).counts
    assert "7 steps apart" in column.notes[0] and "7 steps apart" in column.as_read
    assert "one step across each gap" in given.notes[0] and "1 step apart" in given.as_read


@pytest.mark.parametrize(
    ("cells", "shown"),
    [
        (["14/03/2021 6 am", "15/03/2021 6.30 pm"], ["2021-03-14T06:00", "2021-03-15T18:30"]),
        (["14/03/2021 06h30", "15/03/2021 18h30"], ["2021-03-14T06:30", "2021-03-15T18:30"]),
        (["14.03.2021 06.30", "15.03.2021 18.30.10"], ["2021-03-14T06:30:00", "2021-03-15T18:30:10"]),
        (["28/03/2021 00:30 +00:00", "28/03/2021 02:30 +01:00"], ["2021-03-28T00:30", "2021-03-28T01:30"]),
        (["2021-03-28T00:30Z", "28 Mar 2021 02:30 UTC+1"], ["2021-03-28T00:30", "2021-03-28T01:30"]),
        (["2021-03-28 00:00+00:00", "2021-03-29 00:00+01:00"], ["2021-03-28", "2021-03-29"]),
        (["2021-03-14 06:30:00", "2021-03-14 06:30:01.5"], ["2021-03-14T06:30:00.000", "2021-03-14T06:30:01.500"]),
        (["2021-W01", "2021-W02"], ["2021-01-04", "2021-01-11"]),
        (["1659-01-15", "1659-02-15"], ["1659-01-15", "1659-02-15"]),
    ],
)
def test_clocks_zones_and_fractions_of_a_second_are_kept(read, cells, shown):
    assert list(read("|".join(["date,y", *(f"{cell},1" for cell in cells)])).shown) == shown


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("date,y|18628,1|18635,2", "spreadsheet's 31 December 1950 or R's 01 January 2021"),
        ("date,y|Jan-21,1|Feb-21,2", "row 2.*is not a time"),
        ("date,y|28/03/2021 00:30 GMT,1|28/03/2021 02:30 BST,2", "row 3.*several zones"),
        ("date,y|2021-03-28 10:30,1|2021-03-28 25:30,2", "row 3.*no such time of day"),
        ("date,y|2021-03-28 10:30,1|2021-03-28 noon,2", "row 3.*not a date"),
        ("site,y|A,1|B,2|A,3", "needs a time"),
        ("a,b|3,1||1,2|2,1", "row 3 is empty"),
    ],
)
def test_what_cannot_be_read_is_never_passed_over(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_limits_are_held_before_any_date_is_parsed(tmp_path, monkeypatch):
    with pytest.raises(InputError, match="101 series"):
        as_counts(pd.DataFrame(np.random.default_rng(0).random((5, 101))).add_prefix("s").assign(year=range(5)))
    monkeypatch.setattr(dates, "_readings", None)
    rows = [f"{time},1.5" for time in pd.date_range("1990-01-01", periods=21_000, freq="h")]
    (tmp_path / "long.csv").write_text("\n".join(["date,y", *rows, "a last row, which is, never read"]))
    with pytest.raises(InputError, match="up to 20,000"):
        as_counts(tmp_path / "long.csv")


def test_every_output_says_what_was_read(command, tmp_path):
    (tmp_path / "t.csv").write_text("week,y\n1,3\n2,3.4\n4,2.8\n5,3.1\n")
    line = "Data: 4 rows, timed by 'week', from 1 to 5; 1 to 2 steps apart; 1 series (y); 1 gap."
    assert line in command("fit", "local-level", "--data", "t.csv", "--ess", 100, "--workers", 1, "--out", "fit")[1]
    assert line in command("forecast", "fit", "--out", "ahead")[1]
    assert line in repr(sealpop.load_fit(tmp_path / "fit")) and line in (tmp_path / "fit/run.json").read_text()
    for folder in ("fit", "ahead"):
        assert line.replace("'", "&#39;") in (tmp_path / folder / "report.html").read_text("utf-8")


# Properties: a change that leaves the times as they were leaves the answer too, or is asked about, or is said.

GAPS = st.lists(st.sampled_from([1, 1, 1, 2, 7]), min_size=3, max_size=8)
HEADINGS = ["year", "day", "week", "t", "time", "step", "month", "hour", "index", "visit", "x", "T", "Période"]


def series_at(gaps):
    times = 2000 + np.cumsum(gaps)
    return times, np.random.default_rng(len(gaps)).normal(size=len(gaps)).round(3)


def same_or_asked(frame, expected, **options):
    try:
        counts = as_counts(frame, **options)
    except InputError as error:
        assert "--time" in str(error)
        return None
    assert steps_and_values(counts) == steps_and_values(expected)
    return counts


@given(GAPS, st.sampled_from(HEADINGS), st.sampled_from([0, 2000]), st.booleans())
def test_renaming_the_time_or_moving_its_column_changes_nothing(gaps, heading, origin, swapped):
    times, y = series_at(gaps)
    frame = pd.DataFrame({heading: times - origin, "y": y})
    frame, expected = frame.iloc[:, ::-1] if swapped else frame, as_counts(pd.DataFrame({"year": times, "y": y}))
    counts = same_or_asked(frame, expected)
    assert counts is None or counts.regions == ("y",)
    assert steps_and_values(as_counts(frame, time=heading)) == steps_and_values(expected)


@given(GAPS, st.sampled_from(["year", "day", "t", "date"]), st.sampled_from(HEADINGS), st.data())
def test_reordering_the_rows_or_adding_an_unused_column_changes_nothing(gaps, heading, extra, data):
    times, y = series_at(gaps)
    frame = pd.DataFrame({heading: pd.to_datetime(times, unit="D") if heading == "date" else times, "y": y})
    expected, size = as_counts(frame), len(frame)
    # A column of years is the time by its heading, so one that is added is not unused.
    if extra not in (heading, "year"):
        kinds = st.integers(1, 12), st.integers(1800, 2100), st.floats(-5, 5), st.sampled_from("abc")
        values = data.draw(st.one_of(st.lists(kind, min_size=size, max_size=size) for kind in kinds))
        frame.insert(data.draw(st.integers(0, 2)), extra, values)
    frame = frame.iloc[data.draw(st.permutations(range(size)))]
    same_or_asked(frame, expected, regions=["y"])
    assert steps_and_values(as_counts(frame, regions=["y"], time=heading)) == steps_and_values(expected)


@given(GAPS, st.sampled_from([1, 7]))
def test_the_same_times_in_another_form_take_the_same_steps_or_say_which(gaps, unit):
    times, y = series_at(gaps)
    days, dated = unit * times, pd.to_datetime(unit * times, unit="D")
    forms = [{"data": pd.DataFrame({"day": days, "y": y})}, {"data": pd.DataFrame({"date": dated, "y": y})}]
    forms += [{"data": pd.Series(y, index, name="y")} for index in (days, dated)]
    forms += [{"data": pd.DataFrame({"y": y}), "times": index} for index in (days, dated)]
    for form in forms:
        counts = walk(**form).counts
        assert [value for _, value in steps_and_values(counts)] == y.tolist()
        # One step from row to row needs no note, if the rows are evenly spaced.
        plain = steps_and_values(counts) == list(enumerate(y)) and len(set(gaps[1:])) == 1
        assert plain or any("step" in note or "as gaps" in note for note in counts.notes)
