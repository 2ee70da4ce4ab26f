import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import shared

from sealpop import InputError, load_model, read_pups
from sealpop.results.tables import csv_text

EXPECTED = [(1990, "Île A", 1200), (1990, "B", 40), (1991, "B", 45), (1993, "Île A", 1500), (1993, "B", 61)]
WIDE = "year,Île A,B\n1990,1200,40\n1991,NA,45\n1993,1500,61\n"


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "pups.csv"

    def read_text(text, **options):
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return read_pups(path, **options)

    return read_text


def rows(counts):
    return [tuple(row) for row in counts.to_frame()[["year", "region", "pups"]].itertuples(index=False)]


def test_the_bundled_table_has_the_published_totals():
    counts = load_model().counts
    assert counts.years[[0, -1]].tolist() == [1984, 2010] and (~counts.seen).sum() == 1
    assert counts.values.sum(axis=1)[[0, 14, 24, 26]].tolist() == [14992, 36135, 39910, 41640]


SPELLINGS = {
    "BOM and CRLF": WIDE.replace("\n", "\r\n").encode("utf-8-sig"),
    "UTF-16 with tabs": WIDE.replace(",", "\t").encode("utf-16"),
    "UTF-16 without a mark": WIDE.encode("utf-16-le"),
    "Windows-1252, CR": WIDE.replace("\n", "\r").encode("cp1252"),
    "semicolons": "Year;Île A;B\n1990;1.200;40,0\n1991;-;45\n1993;1.500,0;61\n",
    "thousands": 'YEAR ,Île A,B\n1990,"1,200",40\n1991,--,45\n1993,1 500,61\n',
    "aligned": "Pups by year\n\nyear   Île A   B\n1990   1200    40\n1991   -1      45\n1993   1500    61\n",
    "spaces": '# Counts by year and site\n# year "Île A" B\n1990 1200 40\n1991 NA 45\n1993 1500 61\n'.replace(
        '"Île A"', "Île\u00a0A"
    ),
    "titles": 'Pups,,\nYear,2024,\n,,\n# a note, with a "quote\n' + WIDE + "Source: a survey,,\n",
    "header in a comment": "# " + WIDE,
    "unsorted seasons": "season,Île A,B\n1993/94,1500,61\n1990-1991,1200,40\n1991/92,,45\n",
    "totals": "year,Île A,B,TOTAL,notes\n1990,1200,40,1240,\n1991,,45,,fog\n1993,1500,61,1561,\nTotal,2700,146,,\n",
    "row numbers": ',year,Île A,B\n"1",1990,1200,40\n"2",1991,NA,45\n"3",1993,1500,61\n',
    "years as an index": WIDE.removeprefix("year"),
    "another language": WIDE.replace("year", "Année"),
    "long": "count,Colony,Year\n1200,Île A,1990\n40,B,1990\n45,b,1991\n1500,île a,1993\n61,B,1993\n1561,Total,1993\n",
    "long, oddly headed": "year,who,seals\n1990,Île A,1200\n1990,B,40\n1991,B,45\n1993,Île A,1500\n1993,B,61\n",
    "across": "Region,1990,1991,1993,Total\nÎle A,1200,,1500,2700\nB,40,45,61,146\nTotal,1240,45,1561,\n",
    "across, no corner": ",1990/91,1991/92,1993/94\nÎle A,1200,,1500\nB,40,45,61\n",
    "pups in the names": WIDE.replace("A,B", "A_pups,B (count)"),
}


@pytest.mark.parametrize("text", SPELLINGS.values(), ids=SPELLINGS)
def test_one_table_however_it_is_saved(read, text):
    assert rows(read(text)) == EXPECTED


def test_workbooks_and_frames(read, tmp_path):
    frame = pd.DataFrame({"year": [1990, 1991, 1993], "Île A": [1200, None, 1500], "B": [40, 45, 61]})
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        pd.DataFrame({"About": ["Seals"]}).to_excel(book, sheet_name="Read me", index=False)
        frame.to_excel(book, sheet_name="Pups", index=False, startrow=2, startcol=1)
        frame.assign(B=1.234).to_excel(book, sheet_name="Other", index=False)
    for source in (tmp_path / "book.xlsx", frame, frame.set_index("year"), frame.set_index("year").T):
        assert rows(read_pups(source)) == EXPECTED
    assert "--sheet" in read_pups(tmp_path / "book.xlsx").notes[0]
    assert read_pups(tmp_path / "book.xlsx", sheet="other").values[0, 1] == 1.234

    book = openpyxl.load_workbook(tmp_path / "book.xlsx")
    book["Pups"]["D5"] = "=D4+5"
    book.save(tmp_path / "formula.xlsx")
    with pytest.raises(InputError, match=r"sheet 'Pups', row 5, column 'B': '=D4\+5'"):
        read_pups(tmp_path / "formula.xlsx")
    with pytest.raises(InputError, match="damaged"):
        read((tmp_path / "book.xlsx").read_bytes()[:900])


@pytest.mark.parametrize(
    "text", ["1990,2000\n1991,2010\n", "year,pups\n1990,2000\n1991,2010", "1990 2000\n1991 2010\n"]
)
def test_one_unnamed_series(read, text):
    assert rows(read(text)) == [(1990, "All", 2000), (1991, "All", 2010)]


@pytest.mark.parametrize(
    "text",
    [
        "year,B SE,A,se_A,B,B upper\n1990,30,100,10,200,260\n",
        "year,A,CV,B,CV (%)\n1990,100,0.1,200,15\n",
        "year,A,,B,\n,Estimate,SE,Estimate,SE\n1990,100,10,200,30\n",
        "year,site,estimate,cv\n1990,A,100,10%\n1990,B,200,15%\n",
    ],
)
def test_errors_find_their_counts(read, text):
    counts = read(text)
    assert counts.regions == ("A", "B") and counts.values.tolist() == [[100, 200]] and counts.se.tolist() == [[10, 30]]


def test_south_east_is_a_region(read):
    assert read("year,NE,SE,SW\n1990,1,2,3\n").regions == ("NE", "SE", "SW")
    assert read("year,Wales,SE England\n1990,1,2\n").regions == ("Wales", "SE England")


def test_a_column_that_sums_others_is_a_total_whatever_its_name(read):
    text = "year,A,B,C,Coast\n" + "".join(
        f"{1990 + t},{100 + t},{7 * t + 50},{900 - t},{150 + 8 * t}\n" for t in range(6)
    )
    assert read(text).regions == ("A", "B", "C") and "Coast equals A + B" in read(text).notes[0]
    assert read(text, regions=["coast"]).regions == ("Coast",)


def test_options_settle_what_is_ambiguous(read):
    zero = "year,A\n1990,500\n1991,0\n1992,520\n"
    assert np.isnan(read(zero, zeros="missing").values[1, 0]) and read(zero, zeros="counts").values[1, 0] == 0
    assert "true counts" in read("year,A\n1990,5\n1991,0\n1992,6\n").notes[0]
    assert [read("year,A\n1990,1.325\n", decimal=mark).values.item() for mark in ".,"] == [1.325, 1325]
    assert read("year,Залив\n1990,5\n".encode("cp1251"), encoding="cp1251").regions == ("Залив",)


@given(
    st.dictionaries(st.integers(1950, 2020), st.tuples(st.integers(1, 10**6), st.integers(1, 10**6)), min_size=1),
    st.sampled_from([("\t", ","), (";", "."), (";", " "), (",", "'"), (" ", "")]),
)
def test_wide_and_long_tables_give_the_same_counts(read, table, marks):
    lines = [
        ["Year", "A", "B"],
        *([str(year), *(f"{n:,}".replace(",", marks[1]) for n in x)] for year, x in table.items()),
    ]
    wide = read("".join(marks[0].join(line) + "\n" for line in lines))
    assert {year: tuple(wide.values[year - wide.first_year]) for year in table} == table
    assert np.isnan(wide.values).all(axis=1).sum() == max(table) - min(table) + 1 - len(table)
    assert read(csv_text(wide.to_frame())).digest() == wide.digest()


@given(
    st.binary(max_size=60) | st.lists(st.sampled_from([*',,,;\n\n" #-./01', "year", "region", "pups", "se", "1990"]))
)
def test_anything_else_is_read_or_refused_plainly(read, text):
    try:
        assert read(text if isinstance(text, bytes) else "".join(text)).seen.any()
    except InputError as error:
        assert "pups.csv" in str(error)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("year,A\n1990,5\n1991,3824d\n", "row 3, column 'A': '3824d'.*If it is 3824"),
        ("year,A\n1990,5\n1991,38²\n", "row 3.*footnote"),
        ("year,A\n1990,5\n1990,6\n", "row 3.*'1990' appears twice.*row 2"),
        ("year,A\n1990,500\n1991,0\n", "row 3.*--zeros missing"),
        ("year,A\n1990,1.325\n", "row 2.*--decimal"),
        ("year\tA\n1990\t1,5\n1991\t2.5\n", "row 2.*decimal comma.*row 3"),
        ("year,A\n1990,-5\n", "row 2.*'-5' is negative"),
        ("year,A\n1990,5\n1991,1,325\n", "row 3: 3 cells"),
        ("year,A,B\n1990,5,6\n1991,7\n", "row 3: 2 cells"),
        ('year,A\n1990,"5\n1991,6\n1992,7\n', "row 2.*quotation"),
        ("year,A\n1990,5\n1991,6\n199,7\n", "row 4.*limit"),
        ("year,A\n1990/95,5\n", "row 2.*not a year"),
        ("year,A,a\n1990,5,6\n", "row 1.*already has a column"),
        ("year,A,sabel_se\n1990,5,6\n", "'sabel_se'"),
        ("year,A (thousands)\n1990,5.5\n", "in thousands"),
        ("1990,5,6\n1991,6,7\n", "no heading"),
        ("year,A\n", "no rows"),
        ("", "empty"),
        (b"year,A\n" + b"1990,5\n" * 3_000_000, "limit of 20 MB"),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_a_doubtful_table_is_refused_with_its_cell(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_real_files():
    canada = read_pups(shared("data/canada-pups-to-2021.csv"))
    assert canada.regions == ("sable", "CNS", "gulf") and canada.first_year == 1962
    assert canada.values[-1].tolist() == [76600, 4700, 16900] and canada.se[-1].tolist() == [2900, 550, 2400]
    for name, year, region, count in (
        ("us-colony-counts", "Year", "colony", "count"),
        ("fur-seal-pups", "season_year", "location", "count"),
    ):
        raw = pd.read_csv(shared(f"data/{name}.csv"), encoding="cp1252")
        expected = zip(raw[year] - (name == "fur-seal-pups"), raw[region], raw[count], strict=True)
        assert set(rows(read_pups(shared(f"data/{name}.csv")))) == set(expected)
    with pytest.raises(InputError, match="row 6, column 'Count': '3824d'"):
        read_pups(shared("data/fur-seal-pups-footnoted.csv"))
