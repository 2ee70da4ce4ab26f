"""Markdown tables for the docs."""

import pandas as pd


def markdown(table) -> str:
    """From a list of rows or a dictionary of columns."""
    frame = pd.DataFrame({name: list(own) for name, own in table.items()} if isinstance(table, dict) else table)
    rows = [frame.columns, ["---"] * frame.shape[1], *frame.itertuples(index=False)]
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in rows)
