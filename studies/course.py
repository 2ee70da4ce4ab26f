"""Runs the lessons and keeps what they show: `uv run python studies/course.py [NUMBER ...]`.

This file is also a hook of MkDocs, which makes each lesson's page and notebook from its text and those kept outputs.
So building the manual runs no lesson, and a change to a lesson's prose needs no new run.
"""

import base64
import hashlib
import io
import json
import logging
import re
import sys
import tempfile
from datetime import datetime
from html import escape
from pathlib import Path

import jupytext

ROOT = Path(__file__).parents[1]
sys.path.append(str(ROOT / "lessons"))
from notebooks import LESSONS, with_solutions  # noqa: E402

KEPT = ROOT / "docs/lessons"
EQUATION = re.compile(r"\$\$(.+?)\$\$", re.S)
LONGEST_CELL_SECONDS = 900
# A cell that takes longer than this should say so.
SLOW_SECONDS = 10


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def digest(notebook):
    return hashlib.sha256(json.dumps([cell.source for cell in code_cells(notebook)]).encode()).hexdigest()


def run(lesson):
    import nbclient

    with tempfile.TemporaryDirectory() as folder:
        return nbclient.execute(with_solutions(lesson)[0], cwd=folder, timeout=LONGEST_CELL_SECONDS)


def keep(lesson, notebook):
    """Figures go in files of their own, and the rest in one file, as HTML."""
    for stale in KEPT.glob(f"{lesson.stem}-*.png"):
        stale.unlink()
    cells = []
    for number, cell in enumerate(code_cells(notebook), 1):
        cells.append([_html(output, f"{lesson.stem}-{number}-{k}.png") for k, output in enumerate(cell.outputs, 1)])
    text = json.dumps({"code": digest(notebook), "cells": cells}, indent=1, ensure_ascii=False)
    (KEPT / f"{lesson.stem}.json").write_text(text + "\n", "utf-8")


def report_times(lesson, notebook):
    size, seconds = with_solutions(lesson)[1], []
    for cell in notebook.cells:
        times = [datetime.fromisoformat(time) for time in cell.metadata.get("execution", {}).values()]
        seconds.append((max(times) - min(times)).total_seconds() if times else 0)
        if seconds[-1] > SLOW_SECONDS and "# Slow" not in cell.source:
            print(f"This cell took {seconds[-1]:.0f} s, and does not say that it is slow: {cell.source[:70]!r}")
    print(f"{lesson.name} took {sum(seconds[:size]):.0f} s, and its solutions {sum(seconds[size:]):.0f} s.", flush=True)


def _html(output, figure_name):
    if output.get("name") == "stderr":
        print(output.text, file=sys.stderr)  # Logs and warnings name the paths of whoever ran the lesson.
        return ""
    data = output.get("data", {"text/plain": output.get("text", "")})
    if "image/png" in data:
        (KEPT / figure_name).write_bytes(base64.b64decode(data["image/png"]))
        return f'<img src="{figure_name}" alt="The figure that the code above draws">'
    if "text/html" in data:
        return re.sub(r"<style.*?</style>|\n *| border=\"1\"", "", data["text/html"], flags=re.S)
    return f"<pre>{escape(data['text/plain'].rstrip())}</pre>"


def on_files(files, config):
    """Adds two pages and two notebooks for each lesson: itself, and its solutions."""
    from mkdocs.structure.files import File

    for lesson in LESSONS:
        (notebook, size), name = with_solutions(lesson), lesson.stem
        outputs, both = iter(kept_outputs(lesson, notebook)), notebook.cells
        parts = {
            name: (both[:size], both[:size], f"[Solutions]({name}_solutions.md)"),
            f"{name}_solutions": (both[size:], both, f"[The lesson]({name}.md)"),
        }
        for stem, (shown, offered, other) in parts.items():
            title, rest = "\n\n".join(_markdown(cell, outputs) for cell in shown).split("\n", 1)
            page = f"{title}\n\n[Download as a notebook]({stem}.ipynb) · {other}\n{rest}"
            notebook.cells = offered
            files.append(File.generated(config, f"lessons/{stem}.md", content=page))
            files.append(File.generated(config, f"lessons/{stem}.ipynb", content=jupytext.writes(notebook, "ipynb")))
    return files


def kept_outputs(lesson, notebook):
    """Each code cell's outputs. If they are of other code, a strict build fails."""
    path = KEPT / f"{lesson.stem}.json"
    kept = json.loads(path.read_text("utf-8")) if path.exists() else {}
    if kept.get("code") == digest(notebook):
        return kept["cells"]
    logging.getLogger("mkdocs.hooks.course").warning(
        f"The code of {lesson.name} has changed since it was run. Run: python studies/course.py {lesson.name[0]}"
    )
    return [[]] * len(code_cells(notebook))


def _markdown(cell, outputs):
    if cell.cell_type == "markdown":
        return EQUATION.sub(lambda match: _equation(match[1]), cell.source)
    shown = "".join(next(outputs))
    return f"```python\n{cell.source}\n```" + f'\n\n<div class="output">{shown}</div>' * bool(shown)


def _equation(tex):
    """As a picture, so that the site needs no script from elsewhere."""
    from matplotlib import rc_context
    from matplotlib.font_manager import FontProperties
    from matplotlib.mathtext import math_to_image

    image, tex = io.BytesIO(), " ".join(tex.split())
    with rc_context({"savefig.transparent": True, "savefig.bbox": "tight", "savefig.pad_inches": 0.03}):
        math_to_image(f"${tex}$", image, FontProperties(size=14, math_fontfamily="cm"), format="svg")
    address = "data:image/svg+xml;base64," + base64.b64encode(image.getvalue()).decode()
    return f'<div class="equation"><img src="{address}" alt="{escape(tex)}"></div>'


if __name__ == "__main__":
    for lesson in LESSONS:
        if lesson.name[0] in sys.argv[1:] or not sys.argv[1:]:
            print(f"Running {lesson.name}", flush=True)
            keep(lesson, notebook := run(lesson))
            report_times(lesson, notebook)
