from pathlib import Path

import jupytext
import nbclient
import pytest

LESSONS = sorted((Path(__file__).parents[2] / "lessons").glob("*.py"))


@pytest.mark.parametrize(
    "lesson", [LESSONS[0], *(pytest.param(one, marks=pytest.mark.slow) for one in LESSONS[1:])], ids=lambda p: p.stem
)
def test_a_lesson_runs_as_a_notebook_and_shows_tables_and_figures(lesson, tmp_path):
    notebook = nbclient.execute(jupytext.read(lesson), cwd=tmp_path, timeout=900)
    jupytext.write(notebook, tmp_path / "run.ipynb")
    shown = {kind for cell in notebook.cells for output in cell.get("outputs", ()) for kind in output.get("data", ())}
    assert {"text/html", "image/png"} <= shown
