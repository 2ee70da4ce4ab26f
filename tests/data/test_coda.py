"""Which CODA files in a folder belong to one run."""

import pytest

from sealpop import InputError
from sealpop.data.draws import read_draw_table


def write(folder, **lengths):
    for name, n in lengths.items():
        lines = [f"sigma 1 {n}"] if "index" in name else [f"{k} {k / 10}" for k in range(n)]
        (folder / f"CODA{name}.txt").write_text("\n".join(lines))


@pytest.mark.parametrize(
    ("files", "draws"),
    [
        ({"index": 20, "chain1": 20, "index_trial": 5, "chain_trial": 5}, {"index": 20, "index_trial": 5}),
        ({"index": 9, "chain1": 9, "index_b": 9, "chain1_b": 9, "chain2_b": 9}, {"index": 9, "index_b": 18}),
        ({"index": 9, "chain1": 9, "index2": 9, "chain2": 9}, {"index": 9, "index2": 9}),
        ({"index": 9, "chain1": 9, "chain2": 9, "chain1 - Copy": 9}, {"index": 18}),
        ({"index": 9, "chainA": 9, "chainB": 9}, {"index": 18}),
    ],
)
def test_only_a_runs_own_chains_are_read(tmp_path, files, draws):
    write(tmp_path, **files)
    assert {name: len(read_draw_table(tmp_path / f"CODA{name}.txt").frame) for name in draws} == draws


def test_a_file_left_out_is_named_and_one_of_another_length_is_refused(tmp_path):
    write(tmp_path, index=9, chain1=9, chain1_old=9)
    assert "CODAchain1_old.txt" in read_draw_table(tmp_path / "CODAindex.txt").notes[0]
    for length in (5, 12):
        write(tmp_path, chain2=length)
        with pytest.raises(InputError, match=f"CODAchain2.txt has {length} lines, and CODAindex.txt describes 9"):
            read_draw_table(tmp_path / "CODAindex.txt")
