"""Processor time, which unlike wall time does not depend on the number of workers or on what else is running."""

import os
import socket
import time
from contextlib import suppress
from dataclasses import dataclass, field

import psutil

# Windows does not add a program's time to its parent's, so there `watch` reads it while the program runs.
COUNTS_CHILDREN = os.name != "nt"
_watched: dict[psutil.Process, float] = {}


def processor_seconds() -> float:
    """Of this process so far: all its threads, and any programs that it has run to their end."""
    times = os.times()
    return time.process_time() + times.children_user + times.children_system + sum(_watched.copy().values())


def watch(pid: int) -> None:
    """Counts the time so far of a running program and its descendants, if the system will not."""
    if COUNTS_CHILDREN:
        return
    with suppress(psutil.Error):
        program = psutil.Process(pid)
        for process in (program, *program.children(recursive=True)):
            with suppress(psutil.Error):
                times = process.cpu_times()
                _watched[process] = times.user + times.system


def process_name() -> str:
    return f"{socket.gethostname()}:{os.getpid()}"


@dataclass(frozen=True)
class Span:
    """A process's clock before and after a task."""

    process: str
    start: float
    end: float


@dataclass
class Clocks:
    """Each worker's clock from its first task's start to its last one's end, so tasks that overlap count once."""

    spans: dict[str, Span] = field(default_factory=dict)

    def record(self, span: Span) -> None:
        # A cluster's workers may be threads of this very process.
        if span.process != process_name():
            known = self.spans.get(span.process, span)
            self.spans[span.process] = Span(span.process, min(known.start, span.start), max(known.end, span.end))

    def read(self) -> dict[str, float]:
        workers = {f"cpu_worker_{number}": span.end - span.start for number, span in enumerate(self.spans.values(), 1)}
        return {"cpu_main": processor_seconds()} | workers

    def since(self, earlier: dict[str, float]) -> dict[str, float]:
        """Each process's seconds since an earlier `read`, and as "cpu" their sum."""
        spent = {name: seconds - earlier.get(name, 0.0) for name, seconds in self.read().items()}
        return {"cpu": sum(spent.values())} | spent
