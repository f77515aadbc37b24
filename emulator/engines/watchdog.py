"""Ending a call into the firmware that does not return, in this process."""

import bdb
import ctypes
import sys
import threading
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

from emulator.engines import worker

_POLL_SECONDS = 0.1


class Hung(BaseException):
    """Not an `Exception`, which the application might catch."""

    def __str__(self) -> str:
        return f"hung for {worker.TIMEOUT_SECONDS:g} s"


@contextmanager
def watchdog() -> Iterator[None]:
    """A thread looks on, so the calls themselves cost no more, and the caller need not be the main thread."""
    done = threading.Event()
    watcher = threading.Thread(target=_watch, args=(threading.get_ident(), done), daemon=True)
    watcher.start()
    try:
        yield
    finally:
        done.set()
        watcher.join()


def _watch(thread: int, done: threading.Event) -> None:
    call, polls = None, 0  # counting polls, not seconds, forgives a laptop that slept
    while not done.wait(_POLL_SECONDS):
        latest = _call_into_firmware(thread)
        call, polls = latest, polls + 1 if latest and latest is call else 0
        if polls * _POLL_SECONDS >= worker.TIMEOUT_SECONDS:
            ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(thread), ctypes.py_object(Hung))


def _call_into_firmware(thread: int) -> FrameType | None:
    """The outermost frame of the firmware, unless a debugger holds it."""
    call = None
    for frame, _ in traceback.walk_stack(sys._current_frames()[thread]):
        module = frame.f_globals.get("__name__", "")
        if module == bdb.__name__ or "pydevd" in module:
            return None
        if module.startswith("node_runtime."):
            call = frame
    return call
