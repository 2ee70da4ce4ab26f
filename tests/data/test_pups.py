import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sealpop import InputError, load_model, read_pups
from sealpop.results.tables import csv_text


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "pups.csv"

    def read_text(text):
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return read_pups(path)

    return read_text


def test_the_bundled_table_has_the_published_totals():
    counts = load_model().counts
    assert counts.years[[0, -1]].tolist() == [1984, 2010] and (~counts.seen).sum() == 1
    assert counts.values.sum(axis=1)[[0, 14, 24, 26]].tolist() == [14992, 36135, 39910, 41640]


@given(st.dictionaries(st.integers(1950, 2020), st.tuples(st.integers(0, 10**6), st.integers(0, 10**6)), min_size=1))
def test_wide_and_long_tables_give_the_same_counts(read, rows):
    wide = read("Year,A,B\n" + "".join(f"{year},{a},{b}\n" for year, (a, b) in rows.items()))
    assert {year: tuple(wide.values[year - wide.first_year]) for year in rows} == rows
    assert np.isnan(wide.values).all(axis=1).sum() == max(rows) - min(rows) + 1 - len(rows)
    assert read(csv_text(wide.to_frame())).digest() == wide.digest()


@given(st.binary(max_size=60) | st.text('year,region;pups\n"019.-NA', max_size=60))
def test_anything_else_is_read_or_refused_plainly(read, text):
    try:
        assert read(text).values.ndim == 2
    except InputError as error:
        assert "pups.csv" in str(error)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("year,A\n1990,5\n1991,3824d\n", "row 3.*'3824d'"),
        ("year,A\n1990,5\n1990,6\n", "row 3.*1990"),
        ("year,A\n1990,-5\n", "row 2.*'-5'"),
        ("year,A\n1990,5,6\n", "row 2"),
        ("", "empty"),
    ],
)
def test_a_bad_table_is_refused_with_its_row(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)
