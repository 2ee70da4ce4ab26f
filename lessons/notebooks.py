"""Opens the course as Jupyter notebooks: `uv run --with jupyterlab lessons/notebooks.py`.

The notebooks go in the folder `notebooks`. One that is already there is left as it is, with your work in it.
Any arguments are passed on to JupyterLab.
"""

import subprocess
import sys
from pathlib import Path

import jupytext

LESSONS = sorted(Path(__file__).parent.glob("[0-9]*.py"))


def with_solutions(lesson):
    """One notebook of the lesson and then its solutions, and how many of its cells are the lesson's."""
    notebook, solutions = jupytext.read(lesson), jupytext.read(lesson.parent / "solutions" / lesson.name)
    size = len(notebook.cells)
    # The tagged cell only runs the lesson again, for a reader who opens the solutions alone.
    notebook.cells += [cell for cell in solutions.cells if "lesson" not in cell.metadata.get("tags", ())]
    del notebook.metadata["jupytext"]
    return notebook, size


def write_notebooks(folder):
    (folder / "solutions").mkdir(parents=True, exist_ok=True)
    for lesson in LESSONS:
        notebook, size = with_solutions(lesson)
        for place, cells in ((folder / "solutions", notebook.cells), (folder, notebook.cells[:size])):
            if not (path := place / f"{lesson.stem}.ipynb").exists():
                notebook.cells = cells
                jupytext.write(notebook, path)


if __name__ == "__main__":
    write_notebooks(Path("notebooks"))
    sys.exit(subprocess.call([sys.executable, "-m", "jupyterlab", "notebooks", *sys.argv[1:]]))
