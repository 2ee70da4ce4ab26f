"""Markdown tables for the docs, and their place in a page."""

import json
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

ROOT = Path(__file__).resolve().parent.parent


def kept(study: str, name: str, make: Callable[[], Any]) -> Any:
    """What `make` gives, saved as JSON so that an interrupted study resumes."""
    path = ROOT / "sealpop-results/studies" / study / f"{re.sub(r'\W+', '-', name.lower())}.json"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(make()), encoding="utf-8")
    print(name, path.read_text(encoding="utf-8"), flush=True)
    return json.loads(path.read_text(encoding="utf-8"))


def markdown(table) -> str:
    """From a list of rows or a dictionary of columns."""
    frame = pd.DataFrame({name: list(own) for name, own in table.items()} if isinstance(table, dict) else table)
    rows = [frame.columns, ["---"] * frame.shape[1], *frame.itertuples(index=False)]
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in rows)


def publish(name: str, text: str) -> None:
    """Put `text` between `<!-- table: name -->` and `<!-- end -->`, on whichever page has them, and print it."""
    marked = re.compile(rf"(<!-- table: {re.escape(name)} -->).*?(<!-- end -->)", re.DOTALL)
    print(f"{name}:\n{text}\n", flush=True)
    pages = [page for page in (ROOT / "README.md", *ROOT.glob("docs/*.md")) if marked.search(page.read_text("utf-8"))]
    if len(pages) != 1:
        raise LookupError(f"{len(pages)} pages have a place for the table {name}.")
    pages[0].write_text(
        marked.sub(lambda match: f"{match[1]}\n\n{text}\n\n{match[2]}", pages[0].read_text("utf-8")), "utf-8"
    )
