"""Progress on standard error: a live bar on a terminal, and an occasional line anywhere else."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

SECONDS_BETWEEN_LINES = 10.0

type Advance = Callable[[float], None]


@contextmanager
def progress_bar(label: str, total: float | None, show: bool) -> Iterator[Advance]:
    """Yields a function that takes the amount done so far. A `total` of None means unknown."""
    if not show:
        yield lambda done: None
    elif sys.stderr.isatty():
        from rich import progress
        from rich.console import Console

        columns = (
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(),
            progress.TaskProgressColumn(),
            progress.TimeElapsedColumn(),
            progress.TimeRemainingColumn(),
        )
        with progress.Progress(*columns, console=Console(stderr=True), transient=True) as bar:
            task = bar.add_task(label, total=total)
            yield lambda done: bar.update(task, completed=done)
    else:
        print(f"{label} ...", file=sys.stderr, flush=True)
        last = time.monotonic()

        def advance(done: float) -> None:
            nonlocal last
            if total and time.monotonic() - last > SECONDS_BETWEEN_LINES:
                last = time.monotonic()
                print(f"{label}: {min(done / total, 1):.0%}", file=sys.stderr, flush=True)

        yield advance
