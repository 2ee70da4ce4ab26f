import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from support import shared

from sealpop import InputError
from sealpop.field.resightings.histories import read_histories

LONG = "animal,year,pupped,postpartum_mass,weaning_mass,brand,tag\na,2001,1,180,120,B7,1\na,2003,0,,,,1\n"
reusing_files = settings(suppress_health_check=[HealthCheck.function_scoped_fixture])


@pytest.fixture
def read(tmp_path):
    def read(text, name="seals.csv", **options):
        (tmp_path / name).write_text(text)
        return read_histories(tmp_path / name, **options)

    return read


@reusing_files
@given(st.lists(st.lists(st.sampled_from([0, 0, 1, 2]), min_size=4, max_size=4).filter(any), max_size=6))
def test_every_layout_gives_the_same_histories(read, rows):
    rows = [[1, 2, 1, 2], *rows]
    joined = ["".join(map(str, row)) for row in rows]
    sightings = [
        f"s{i},{2001 + t},{'yes' if x == 1 else 'no'}" for i, row in enumerate(rows) for t, x in enumerate(row) if x
    ]
    files = {
        "long.csv": ["ID,Season,Pupped", *sightings],
        "wide.csv": ["id,2001,2002,2003,2004", *(f"s{i},{','.join(text)}" for i, text in enumerate(joined))],
        "stems.csv": ["y1\ty2\ty3\ty4\tsex", *("\t".join(text) + "\tF" for text in joined)],
        "bare.csv": [";".join(text) for text in joined],
        "strings.csv": ["ch,sex", *(f"{text},F" for text in joined)],
        "mark.inp": ["/* Seals;\n two groups */", *(f"/* s */ {text} 0 1 93.5;" for text in joined)],
    }
    for name, lines in files.items():
        assert read("\n".join(lines), name).state.tolist() == np.array([-2, 1, 0])[rows].tolist(), name


@reusing_files
@given(
    st.text('012,;\n"ax-.', max_size=40),
    st.sampled_from(["", "id,year,state\n", "ch,freq\n", "y1,y2,y3\n"]),
    st.booleans(),
)
def test_anything_else_is_read_or_refused_plainly(read, text, heading, inp):
    try:
        assert read(heading + text, "x.inp" if inp else "x.csv").seen.any(axis=1).all()
    except InputError as error:
        assert "x." in str(error)


def test_frequencies_groups_and_losses_on_capture(read):
    histories = read("110 2;\n011 -1;\n1.1 1;", "a.inp")
    assert histories.removed.tolist() == [False, False, True, False] and histories.state[3, 1] == -3
    with pytest.raises(InputError, match="--groups"):
        read("110 2 5;\n011 1 3;", "b.inp")
    assert len(read("110 2 5;\n011 1 3;", "b.inp", groups=2).animals) == 11


def test_masses_by_year_in_one_row(read):
    histories = read(
        "id,mark,y2001,y2002,weaning_mass_2001,weaning_mass_2002\na,brand + tag,1,1,120,\nb,pelage,0,1,,99\n"
    )
    assert np.nan_to_num(histories.weaning).tolist() == [[120, 0], [0, 99]] and histories.pelage[1, 1] == 1


def test_a_brand_may_vanish_and_return_and_rows_that_agree_are_merged(read):
    histories = read(LONG + "a,2004,1,,,0,0\na,2005,1,170,,B7,0\na,2005,1,,110,,\n")
    assert histories.state.tolist() == [[1, -3, 0, 1, 1]] and histories.weaning[0, -1] == 110


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("a,2004,1,-5,,,", "row 4.*animal 'a'.*above zero"),
        ("a,2004,1,heavy,,,", "row 4.*animal 'a'.*above zero"),
        ("a,2003,1,,,,", "row 4.*animal 'a'.*contradicts row 3"),
        ("a,2001,1,181,,,", "row 4.*animal 'a'.*contradicts row 2"),
        ("a,2004,1,175,,,\na,2005,1,1750,,,", "row 5.*animal 'a'.*units"),
        ("b,2001,1,,,,1\nb,2003,1,,,,0", "row 5.*animal 'b'.*no mark"),
        ("a,204,1,,,,", "row 4.*animal 'a'.*typo"),
    ],
)
def test_an_impossible_record_names_the_animal_and_row(read, rows, message):
    with pytest.raises(InputError, match=message):
        read(LONG + rows)


def test_the_covariate_needs_one_value_for_every_year(read):
    with pytest.raises(InputError, match="no covariate for 2002"):
        read("id,year,nao\na,2001,1\na,2003,2\n")
    with pytest.raises(InputError, match=r"row 4.*differs from row 3"):
        read("id,year,nao\na,2001,1\na,2002,2\nb,2002,3\n")


def test_unknown_events_are_reported():
    histories = read_histories(shared("data/fur-seal-resightings.csv"))
    assert len(histories.animals) == 1244 and sum("miscoded" in doubt for doubt in histories.doubts) == 4
    assert any("animal '771'" in doubt for doubt in histories.doubts)


def coded(histories):
    return " ".join("".join(".0?nb"[state + 3] for state in row) for row in histories.state)


@pytest.mark.parametrize(
    ("name", "text", "expected"),
    [
        ("a.csv", "animal,date,pupped|A,2010-11-02,yes|A,2011-11-18,no|B,2011-11-20,yes", "bn 0b"),
        ("a.csv", "animal,date|Z,2 Nov 2010|A,18 Nov 2010|A,20 Nov 2011", "?0 ??"),
        ("a.csv", "animal,year|#1,2001|#1,2002|#2,2002", "?? 0?"),
        ("a.csv", "id,y99,y00,y01|a,1,0,1|b,0,1,1", "?0? 0??"),
        ("a.csv", "id,season,event|1,2001,1|1,2002,2|1,2003,5|2,2001,4|3,2001,1", "0bn b00"),
        ("a.csv", "id,year,seen,state|a,2001,1,1|a,2002,0,0|a,2003,1,2|b,2002,1,1", "b0n 0b0"),
        ("a.csv", "y1,y2,y3|1,,1|1,1,", "?0? ??0"),
        ("a.csv", "y1,y2,y3|1,NA,1|1,1,0", "?.? ??0"),
        ("a.csv", "ch,freq|-,-|011,2E+00|Total,2", ".?? .??"),
        ("a.txt", "BNB|B0B|BBN", "bnb b0b bbn"),
        ("a.txt", "ch|0BB|BNB", "0bb bnb"),
        ("a.txt", "011 Female|110 Male", "0?? ??0"),
        ("a.txt", "011 2|110 1", "0?? 0?? ??0"),
        ("a.txt", "Amber 011|Blue 110", "0?? ??0"),
        ("a.txt", "H: S: $COV:sex|110 2 male|011 1 female", "??0 ??0 0??"),
        ("a.txt", "H:1 H:2 H:3 S:|1 1 0 2|0 1 1 1", "??0 ??0 0??"),
        ("a.txt", "/* seals */|110 2;|011 1;", "??0 ??0 0??"),
        ("a.inp", "ch\tfreq\tage|110\t2\tAdult|011\t1\tYoung", "??0 ??0 0??"),
        ("a.inp", "glabel(1)=Females;|comment tag #3,|two lines;|110| 2;|011 1;", "??0 ??0 0??"),
        ("a.inp", "glabel(1)=F; glabel(2)=M;|111 1 2;", "??? ??? ???"),
        ("a.inp", "time interval 1 2;|111 1;", "??.?"),
        ("a.inp", "1.1 1;|111 1;", "?.? ???"),
        ("a.inp", "110 1|011 1", "??0 0??"),
    ],
)
def test_each_row_and_code_is_read_as_it_is_meant(read, name, text, expected):
    assert coded(read(text.replace("|", "\n") + "\n", name)) == expected


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.csv", "id,year,event|1,2001,2|1,2002,2|2,2001,3", "number those in different ways"),
        ("a.csv", "id,year,state|1,2001,1|1,2002,0|1,2003,2", "row 3.*not seen, or seen without"),
        ("a.csv", "id,year,state|1,2001,B|1,2002,B|1,2003,dead", "row 4.*death"),
        ("a.csv", "y1,y2,y3|1,,1|1,1,0", "row 2.*not looked for"),
        ("a.csv", "y1,y2,y3|1,NA,1|1,1,NA", "row 2.*not looked for"),
        ("a.csv", "id,year|Amber,2001|AMBER,2002", "row 3.*may be the animal 'Amber'"),
        ("a.csv", "ch,n|110,5|011,2", "'freq'"),
        ("a.inp", "1101 2 35;|0110 0 41;|1111 3 38;", "--groups"),
        ("a.inp", "10100100 3;|11000000 2;|00101010 4;|10001000 5;", "LDLD"),
        ("a.inp", "/* live and dead */ 1011 3;", "LDLD"),
        ("a.inp", "recovery matrix group=1;|7 4 1;|8 5;", "summary of deaths"),
        ("a.inp", "111 1;|/* never closed|110 2;", "row 2.*never closed"),
        ("a.inp", "comment seals|110 2;|111 1;", "row 1.*runs into"),
        ("a.inp", "time interval 1 0.5;|111 1;", "whole numbers of years"),
    ],
)
def test_two_readings_are_a_question(read, name, text, message):
    with pytest.raises(InputError, match=message):
        read(text.replace("|", "\n") + "\n", name)


def test_what_cannot_be_told_is_said(read):
    assert "LDLD" in read("1010 3;\n1100 2;", "a.inp").doubts[0] and not read("1010 3;\n0110 2;", "a.inp").doubts
    assert coded(read("id,year,state\n1,1,1\n1,2,0\n1,3,2\n2,2,1", breeder=["1"], non_breeder=["2"])) == "b0n 0b0"
