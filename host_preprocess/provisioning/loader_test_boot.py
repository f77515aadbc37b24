# The part of the loader that gives a new firmware its test boot. It is a file of its own to spare the heap.
import os
import sys
import time

import machine

if False:  # for the type checker alone
    from collections.abc import Callable
    from typing import Any


def test_boot(home: str, read: "Callable[[str], str]", load: "Callable[[str, str], Any]") -> None:
    firmware, seconds = read("test").split()
    folder = home + "/firmware/" + firmware
    os.remove(home + "/firmware/test")
    load(read("running"), "drivers.chip").watchdog.arm(30_000)  # by the firmware that is known to work
    deadline = time.ticks_add(time.ticks_ms(), 1000 * int(seconds))

    def check_deadline() -> None:
        if time.ticks_diff(deadline, time.ticks_ms()) < 0:
            raise OSError("the host did not reach it in time")

    def note(cause: str) -> None:
        with open(folder + "/error", "w") as file:
            file.write(cause)

    try:
        note("it hung, or lost power")
        load(firmware, "board.main").run(home, firmware, check_deadline)
    except BaseException as error:
        unix_watchdog = sys.modules.get("node_runtime.drivers.unix_watchdog")
        is_interrupt = isinstance(error, KeyboardInterrupt)
        if is_interrupt and not (unix_watchdog and unix_watchdog.WDT.is_firing):  # from mpremote
            raise
        print("hoplabel: the new firmware has failed:")
        try:
            cause = _describe(error, folder, lambda: load(read("running"), "board.tracebacks"))
            if not is_interrupt:
                note(cause)
        except (OSError, MemoryError):
            pass
    if hasattr(machine, "reset"):
        machine.reset()


def _describe(error: BaseException, folder: str, load_tracebacks: "Callable[[], Any]") -> str:
    try:
        return str(load_tracebacks().report_error(error, folder))
    except Exception:  # the heap is still full, or the firmware that works lacks that module
        sys.print_exception(error)
        return f"{type(error).__name__}: {error}"
