import logging

import course
import jupytext
import nbclient
import pytest

FIRST = course.LESSONS[0]


@pytest.mark.slow
@pytest.mark.parametrize("lesson", course.LESSONS, ids=lambda p: p.stem)
def test_a_lesson_and_its_solutions_run_as_a_notebook_and_show_tables_and_figures(lesson):
    outputs = [output for cell in course.run(lesson).cells for output in cell.get("outputs", ())]
    assert {"text/html", "image/png"} <= {kind for output in outputs for kind in output.get("data", ())}


@pytest.mark.slow
def test_solutions_that_are_opened_alone_run_their_lesson_first():
    path = FIRST.parent / "solutions" / FIRST.name
    notebook = nbclient.execute(jupytext.read(path), cwd=path.parent, timeout=course.LONGEST_CELL_SECONDS)
    assert "image/png" in notebook.cells[-1].outputs[0].data


def test_notebooks_are_written_once_and_keep_a_students_work(tmp_path):
    import notebooks

    notebooks.write_notebooks(tmp_path)
    mine, solved = (tmp_path / place / f"{FIRST.stem}.ipynb" for place in ("", "solutions"))
    assert len(list(tmp_path.glob("*.ipynb"))) == 8 and len(jupytext.read(mine).cells) < len(
        jupytext.read(solved).cells
    )
    mine.write_text("my work")
    notebooks.write_notebooks(tmp_path)
    assert mine.read_text() == "my work"


def test_the_manual_never_shows_the_outputs_of_other_code(caplog):
    notebook, _ = course.with_solutions(FIRST)
    notebook.cells[0].source += " The prose may change."
    assert any(course.kept_outputs(FIRST, notebook)) and not caplog.records
    course.code_cells(notebook)[0].source += "\ncounts = 2 * counts"
    assert not any(course.kept_outputs(FIRST, notebook)) and caplog.records[0].levelno == logging.WARNING
