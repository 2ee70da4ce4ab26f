"""Stops code that hangs, in the process where it runs."""

import ctypes
import faulthandler
import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from typing import Any

# Seconds between interruptions, in case the code catches one.
AGAIN = 0.5
# Compiled code cannot be interrupted. It gets its time again, and at least these seconds, before the process ends.
GRACE = 30.0


class TimedOut(BaseException):
    """Not an `Exception`, so that `except Exception` lets it through."""


def time_limit(seconds: float) -> AbstractContextManager[None]:
    """Raises `TimedOut` within the block."""
    has_alarm = hasattr(signal, "setitimer") and threading.current_thread() is threading.main_thread()
    return _by_alarm(seconds) if has_alarm else _by_thread(seconds)


@contextmanager
def _by_alarm(seconds: float) -> Iterator[None]:
    """A signal also ends a sleep or a wait."""

    def interrupt(*_: Any) -> None:
        raise TimedOut

    with suppress(OSError, ValueError, RuntimeError):  # There may be no standard error to say where it hung.
        faulthandler.dump_traceback_later(seconds + max(seconds, GRACE), file=sys.__stderr__ or 2, exit=True)
    handler, started = signal.signal(signal.SIGALRM, interrupt), time.monotonic()
    earlier, interval = signal.setitimer(signal.ITIMER_REAL, seconds, AGAIN)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, signal.SIG_DFL if handler is None else handler)
        faulthandler.cancel_dump_traceback_later()
        if earlier:
            signal.setitimer(signal.ITIMER_REAL, max(earlier - (time.monotonic() - started), 1e-6), interval)


@contextmanager
def _by_thread(seconds: float) -> Iterator[None]:
    """For Windows, and the threads of a Dask worker. It takes effect when Python code next runs."""
    target, done, lock = ctypes.c_ulong(threading.get_ident()), threading.Event(), threading.Lock()

    def watch() -> None:
        wait = seconds
        while not done.wait(wait):
            with lock:
                if not done.is_set():
                    ctypes.pythonapi.PyThreadState_SetAsyncExc(target, ctypes.py_object(TimedOut))
            wait = AGAIN

    threading.Thread(target=watch, daemon=True).start()
    try:
        yield
    finally:
        with lock:
            done.set()
