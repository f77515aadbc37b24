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

PROTOCOL_CALLER = "emulator.stacks.station"  # the module that calls a user's protocol

_POLL_SECONDS = 0.1

_last_calls: dict[tuple[int, threading.Event], FrameType | None] = {}  # by the watched thread and the watchdog
_looking = threading.Lock()


class Hung(BaseException):
    """A call into the firmware did not return. This is no `Exception`, which the application might catch."""

    def __init__(self) -> None:
        """Make the hanging thread, in which this runs, raise again at its next line if a bare `except` catches it."""
        sys.settrace(lambda frame, event, argument: None)
        for frame in _frames_in_firmware(threading.get_ident()):
            if frame.f_globals is not globals():
                frame.f_trace = _raise_at_next_line

    def __str__(self) -> str:
        return f"hung for {worker.TIMEOUT_SECONDS:g} s"


def _raise_at_next_line(frame: FrameType, event: str, argument: object) -> None:
    if event == "line":
        raise Hung


@contextmanager
def watchdog() -> Iterator[None]:
    """Raise `Hung` in this thread if a call into the firmware does not return.

    Another thread watches, so the calls themselves cost no more, and the caller need not be the main thread.
    """
    done = threading.Event()
    tracer = sys.gettrace()
    watcher = threading.Thread(target=_watch, args=(threading.get_ident(), done), daemon=True)
    watcher.start()
    try:
        yield
    finally:
        done.set()
        watcher.join()
        forget_calls()
        sys.settrace(tracer)


def forget_calls() -> None:
    """Let go of this thread's last call, whose frame keeps objects alive for a time that no seed decides."""
    with _looking:
        for key in [key for key in _last_calls if key[0] == threading.get_ident()]:
            del _last_calls[key]


def _is_in_the_same_call(thread: int, done: threading.Event) -> bool:
    before = _last_calls.get((thread, done))
    latest = _last_calls[thread, done] = next(reversed(_frames_in_firmware(thread)), None)
    return latest is not None and latest is before


def _watch(thread: int, done: threading.Event) -> None:
    polls = 0  # counting polls, not seconds, forgives a laptop that slept
    while not done.wait(_POLL_SECONDS):
        with _looking:
            polls = polls + 1 if _is_in_the_same_call(thread, done) else 0
        if polls * _POLL_SECONDS >= worker.TIMEOUT_SECONDS:
            ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(thread), ctypes.py_object(Hung))


def _frames_in_firmware(thread: int) -> list[FrameType]:
    """Return the stack frames from the innermost out to the call into the firmware, or none under a debugger."""
    frames = [frame for frame, _ in traceback.walk_stack(sys._current_frames()[thread])]
    count = 0
    for depth, frame in enumerate(frames, 1):
        module = frame.f_globals.get("__name__", "")
        if module == bdb.__name__ or "pydevd" in module:
            return []
        if module.startswith("node_runtime.") or module == PROTOCOL_CALLER:
            count = depth
    return frames[:count]
