"""How long work reports its progress, and how Ctrl-C ends it at a safe point."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

Progress = Callable[[str, int, int], None]
"""Called with a stage's name, the steps done and the steps in all."""


def silent(stage: str, done: int, total: int) -> None:
    """Report nothing."""


@contextmanager
def interruption(on_stop: Callable[[], object] = lambda: None) -> Iterator[threading.Event]:
    """Yield an event that the first Ctrl-C or SIGTERM sets. A second signal has its usual effect."""
    stop = threading.Event()
    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    usual = {number: signal.getsignal(number) for number in numbers}

    def restore() -> None:
        for number, handler in usual.items():
            signal.signal(number, handler)

    def notice(*_: object) -> None:
        stop.set()
        on_stop()
        restore()

    for number in numbers:
        signal.signal(number, notice)
    try:
        yield stop
    finally:
        restore()
