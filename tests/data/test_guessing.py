"""Tables of counts with two readings: the right one is taken, or the user is asked."""

import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

from sealpop import Counts, InputError, read_pups
from sealpop.data.covariates import read_covariates, read_harvest


@pytest.fixture
def file(tmp_path):
    def write(text):
        (tmp_path / "t.csv").write_text(text.replace("|", "\n") + "\n")
        return tmp_path / "t.csv"

    return write


def series(counts):
    return {name: x[~np.isnan(x)].tolist() for name, x in zip(counts.regions, counts.values.T, strict=True)}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("year,adult_peak,pup_peak,dead_pups|2011,410,120,9", {"pup_peak": [120]}),
        ("year,cows,Total pups,rainfall|2011,410,120,9", {"All": [120]}),
        ("year,Orkney,Bull Rock,Orkney adults,SST,flights|2011,1,2,3,4,5", {"Orkney": [1], "Bull Rock": [2]}),
        ("year,A pups,A adults,B pups,B adults|2011,1,2,3,4", {"A": [1], "B": [3]}),
        ("year,A,,B,|,pups,adults,pups,adults|2011,1,2,3,4", {"A": [1], "B": [3]}),
        ("year,Upper Bay,Lower Bay,May|2011,1,2,3", {"Upper Bay": [1], "Lower Bay": [2], "May": [3]}),
        ("year,Firth_N,Firth_S,Firth_SE|2011,1,2,3", {"Firth_N": [1], "Firth_S": [2], "Firth_SE": [3]}),
        ("year,A total,B total|2011,10,20", {"A total": [10], "B total": [20]}),
        ("year,A,B,Sum Island|2011,10,20,5", {"A": [10], "B": [20], "Sum Island": [5]}),
        ("year,A,B,UK total|2011,10,20,35", {"A": [10], "B": [20]}),
        ("year,population,pups|2011,900,120|2012,950,130", {"All": [120, 130]}),
        ("year,observer,pups|2011,Ann,120|2012,Bob,130", {"All": [120, 130]}),
        ("year,site,pups|2011,1,5|2011,2,6|2012,1,7|2012,2,8", {"1": [5, 7], "2": [6, 8]}),
        ("year,region,site,pups|2011,W,A,5|2012,W,B,60", {"A": [5], "B": [60]}),
        ("year,site,n,pup_peak|2011,A,3,50", {"A": [50]}),
        ("year,name,value|2011,pups,5|2011,adults,9|2012,pups,6|2012,adults,8", {"pups": [5, 6]}),
        ("Site,Region,2001,2002|A,West,1,2|B,West,3,4|C,East,5,6", {"A": [1, 2], "B": [3, 4], "C": [5, 6]}),
        ("2001;2002;2003|1200;NA;1350", {"All": [1200, 1350]}),
        ("site,X2001,X2002|A,1,2", {"A": [1, 2]}),
        (",2001,2002|adults,8,9|pups,1,2", {"All": [1, 2]}),
        ('"year" "A"|"2" 2001 5|"7" 2002 6', {"A": [5, 6]}),
        ("site,year,pups|#1,2001,5|#2,2001,6", {"#1": [5], "#2": [6]}),
        ("#,year,pups|1,2001,5|2,2002,6", {"All": [5, 6]}),
    ],
)
def test_only_pups_become_regions(file, text, expected):
    assert series(read_pups(file(text))) == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("year,date,pups|2011,03-Dec-11,95|2011,10-Dec-11,150|2012,02-Dec-12,101|2012,09-Dec-12,163", "'date' tells"),
        ("year,when,pups|2011,Nov,95|2011,Dec,150|2012,Nov,101|2012,Dec,163", "'when' tells"),
        ("year,observer,pups|2011,Ann,95|2011,Bob,99|2012,Ann,101|2012,Bob,103", "'observer' tells"),
        ("year,name,pups|2011,Ann,120|2012,Bob,130", "those who counted"),
        ("year,3 Dec,10 Dec|2011,95,150", "are dates"),
        ("year,count1,count2|2011,95,150", "--region"),
        ("year,males,females|2011,95,150", "--region"),
        ("year,live_pups,total_pups|2011,95,150", "may each be"),
        ("year,Orkney_pups,grebes|2011,95,150", "'grebes' does not"),
        ("year,Orkney,Bull Run|2011,95,150", "'Bull Run' may be"),
        ("year,Orkney min,Orkney max|2011,95,150", "limit"),
        ("year,Orkney,chla|2011,95,1.5", "'chla'"),
        ("year,A,B,C,Coast total|2011,10,20,900,35", "may be a region, or a total"),
        ("site,year,pups|1,2001,5|#2,2001,6|3,2001,7", "row 3.*commented out"),
        ("year,pups|'29,5|'30,6", "1929 or 2029"),
    ],
)
def test_two_readings_are_a_question(file, text, message):
    with pytest.raises(InputError, match=message):
        read_pups(file(text))


def test_naming_a_series_answers_the_question(file):
    assert series(read_pups(file("year,males,females|2011,95,150"), regions="females")) == {"females": [150]}
    assert series(read_pups(file("year,adults,pups|2011,95,150"), regions="adults")) == {"adults": [95]}


def test_errors_belong_to_their_own_counts(file):
    counts = read_pups(file("Year,Firth_N,Firth_se,Sound_N,Sound_se|2001,1200,110,540,60"))
    assert series(counts) == {"Firth": [1200], "Sound": [540]} and counts.se.tolist() == [[110, 60]]
    assert read_pups(file("colony,year,production,cv,birth_sd|A,2001,1000,0.05,9")).se.item() == 50
    assert read_pups(file("site,year,pups,SE of estimate|A,2001,1000,50")).se.item() == 50
    assert read_pups(file("year,A,A CV|,,%|2001,1000,1.5|2002,1000,1")).se[0, 0] == 15


@pytest.mark.parametrize(("years", "first"), [("98|99|00", 1998), ("99|0|1", 1999), ("74/75|75/76", 1974), ("1|2", 1)])
def test_two_digit_years_keep_their_order(file, years, first):
    rows = [f"{year},{count}" for count, year in enumerate(years.split("|"), 1)]
    counts = read_pups(file("|".join(["year,pups", *rows])))
    assert counts.first_year == first and counts.values.ravel().tolist() == list(range(1, len(rows) + 1))


@pytest.fixture
def book(tmp_path):
    book = openpyxl.Workbook()
    for row in [("year", "A", "A CV %", "B"), (2001, 1000, 0.05, 30), (2002, 1100, 0.1, 40)]:
        book.active.append(row)
    for row in (2, 3):
        book.active.cell(row, 3).number_format = "0%"
    book.read = lambda **options: (book.save(tmp_path / "b.xlsx"), read_pups(tmp_path / "b.xlsx", **options))[1]
    return book


def test_a_workbook_is_read_as_it_looks(book):
    assert book.read().se[:, 0].tolist() == [50, 110]
    book.active.column_dimensions["D"].hidden = True
    old = book.create_sheet("Old", 0)
    old.sheet_state, book.active = "hidden", 1
    for row in [("year", "site", "pups"), (2001, "X", 7), (2002, None, 8)]:
        old.append(row)
    old.merge_cells("B2:B3")
    assert series(found := book.read()) == {"A": [1000, 1100]} and sum("idden" in note for note in found.notes) == 2
    assert series(book.read(sheet="old")) == {"X": [7, 8]}
    book.active.row_dimensions[3].hidden = True
    with pytest.raises(InputError, match="row 3 is hidden"):
        book.read()


def test_formulas_that_were_never_calculated_are_refused_even_if_stored_as_zero(book, tmp_path):
    book.active["D2"], book.active["D3"] = "=B2+1", "=B3+1"
    with pytest.raises(InputError, match=r"row 2.*never calculated"):
        book.read()
    with zipfile.ZipFile(tmp_path / "b.xlsx") as old, zipfile.ZipFile(tmp_path / "zero.xlsx", "w") as new:
        for name in old.namelist():
            new.writestr(name, re.sub(rb"</f><v ?(/>|></v>)", b"</f><v>0</v>", old.read(name)))
    assert openpyxl.load_workbook(tmp_path / "zero.xlsx", data_only=True).active["D2"].value == 0
    with pytest.raises(InputError, match=r"row 2.*never calculated"):
        read_pups(tmp_path / "zero.xlsx")


@pytest.mark.parametrize("text", ["t,y|1,-1|2,0|3,NA|4,1.234", "flow|-1|0|NA|1.234", "-1|0|NA|1.234"])
def test_any_real_values_at_steps(file, text):
    counts = read_pups(file(text), real=True)
    assert counts.first_year == 1 and counts.values.ravel() == pytest.approx([-1, 0, np.nan, 1.234], nan_ok=True)


def test_covariates_by_year_and_region(file):
    found = read_covariates(file("year,region,nao,ice|1990,Orkney,-1,5%|2040,orkney,2,NA|1990,NS,4,1%"))
    expected = np.array([[-1, 4], [2, np.nan]])
    assert found.values("NAO", [1990, 2040], ["Orkney", "North Sea"]) == pytest.approx(expected, nan_ok=True)
    with pytest.raises(InputError, match="no nao for 2040 in North Sea"):
        found.required("nao", [1990, 2040], ["Orkney", "North Sea"])
    assert read_covariates(file("year,ice|1990,5%")).values("ice", [1990], ["A", "B"]).tolist() == [[0.05, 0.05]]


def test_a_harvest_without_regions_is_the_one_series(file):
    assert read_harvest(file("# year pups adults|2002 30 12"), [], ["A"]) == [(2002, "A", 30, 12, 0)]
    with pytest.raises(InputError, match="'region'"):
        read_harvest(file("# year pups adults|2002 30 12"), [], ["A", "B"])


def test_counts_from_python_are_checked():
    assert series(read_pups(pd.Series([5, 6], index=[2001, 2002]))) == {"All": [5, 6]}
    assert Counts(np.int64(2001), ("A",), [5, 6]).values.shape == (2, 1)
    with pytest.raises(InputError, match="column for each"):
        Counts(2001, ("A", "B"), np.ones(3))


@pytest.mark.parametrize(
    ("text", "expected", "noted"),
    [
        ("Year,Median,Mean,SE|2011,405,410,30", {"Mean": [410]}, "not 'Median'"),
        ("year,mean,sd,n,2.5%,q975|2011,4,1,12,2,6", {"mean": [4]}, "not '2.5%' or 'q975' or 'n'"),
        ("year,A mean,A median,B_mean,B_median|2011,1,2,3,4", {"A mean": [1], "B_mean": [3]}, "not 'B_median'"),
        ("year,depth,depth smoothed|2011,1,2", {"depth": [1]}, "not 'depth smoothed'"),
        ("year,series,value|2011,mean,1|2011,median,2", {"mean": [1]}, "not 'median'"),
        ("year,Pond,Pond N,Mean depth|2011,1,2,3", {"Pond": [1], "Pond N": [2], "Mean depth": [3]}, ""),
        ("year,P01,P02|2011,1,2", {"P01": [1], "P02": [2]}, ""),
        ("year,A,B,Average|2011,1,2,1.5", {"A": [1], "B": [2]}, "'Average' is an average of the other series"),
        ("year,Upper pond,Lower pond,Upper pond SE|2011,7,8,1", {"Upper pond": [7], "Lower pond": [8]}, ""),
        ("year,low_marsh,mid_marsh,high_marsh|2011,1,2,3", {"low_marsh": [1], "mid_marsh": [2], "high_marsh": [3]}, ""),
        ("year,depth,lower depth,upper depth|2011,2,1,3", {"depth": [2]}, "not used: lower depth, upper depth"),
        ("year depth|2011 4|2012 5|Compiled by the Harbour Office, all rights reserved", {"depth": [4, 5]}, "row 4"),
        ("year,depth|2011,4|2012,5|Compiled by us, all rights reserved", {"depth": [4, 5]}, "row 4"),
        ("year a b|2011 4 1|2012 5 2|© 2020 Harbour Office|Source: our survey", {"a": [4, 5], "b": [1, 2]}, "row 4, 5"),
        ("site year count|A 2011 4|A 2012 5|Counted from the cliff top", {"A": [4, 5]}, "row 4"),
    ],
)
def test_what_is_a_series_of_real_values(file, text, expected, noted):
    counts = read_pups(file(text), real=True)
    assert series(counts) == expected and noted in " ".join(counts.notes)


def test_a_statistic_keeps_the_error_and_can_be_chosen(file):
    path = file("Year,Mean,Median,SE|2011,410,405,30")
    assert read_pups(path, real=True).se.tolist() == [[30]]
    assert series(read_pups(path, real=True, regions=["Median"])) == {"Median": [405]}
    assert read_pups(file("SE,Median,Mean,Year|30,405,410,2011"), real=True).se.tolist() == [[30]]
    assert series(read_pups(file("year,Orkney mean,Orkney median|2011,410,405"))) == {"Orkney mean": [410]}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("year,Jun,July,Sept,Annual|2019,4,5,7,9", "'Jun' to 'Sept' may be parts of each year"),
        ("year,Q1,Q2,Q3,Q4|2019,4,5,7,9", "parts of each year"),
        ("month,2019,2020|Jan,4,5|Feb,5,6|Mar,7,8", "parts of each year"),
        ("year,lower bound,upper bound|2019,4,5", "one limit of an interval"),
        ("site year count|A 2011 4|A 2012 5|Isle of May 2012 6", "row 4: 5 cells under 3 headings"),
        ("year,depth|2011,4|2012,5|last year,6", "is not a year"),
    ],
)
def test_real_values_with_two_readings_are_questioned(file, text, message):
    with pytest.raises(InputError, match=message):
        read_pups(file(text), real=True)


def test_months_that_are_named_are_separate_series(file):
    assert read_pups(file("year,Jan,Feb|2019,4,5"), real=True, regions=["Jan", "Feb"]).regions == ("Jan", "Feb")
