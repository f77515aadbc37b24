# The part of the loader that gives a new firmware its test boot. It is a file of its own to spare the heap.
import os
import time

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
    except BaseException as error:  # if this raises too, the watchdog resets the board
        is_interrupt = isinstance(error, KeyboardInterrupt)
        if is_interrupt and not load(read("running"), "drivers.chip").watchdog.is_firing():  # from mpremote
            raise
        print("hoplabel: the new firmware has failed:")
        cause = load(read("running"), "board.tracebacks").report_error(error, folder)
        if not is_interrupt:
            note(cause)
    load(read("running"), "drivers.chip").reset()
