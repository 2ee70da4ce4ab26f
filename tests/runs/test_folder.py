from sealpop.runs.folder import claim, note_tables


def test_overwriting_removes_a_models_own_tables_and_not_the_users_files(tmp_path):
    claim(tmp_path, {"seed": 1})
    for name in ("own", "mine", "summary"):
        (tmp_path / f"{name}.csv").write_text("x")
    note_tables(tmp_path, ["own", "summary"])
    claim(tmp_path, {"seed": 1})
    claim(tmp_path, {"seed": 2}, overwrite=True)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["job.json", "mine.csv"]
