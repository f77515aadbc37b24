# The loader, which is a board's main.py. It starts the firmware, and no update changes it.
#
# Firmware that came over the air lies in HOME/firmware/ID, and the file `running` there names it. The file `test` names
# a new one, which gets one start. Unless it has written `running` by its deadline, the next start is the old one's.
import gc
import os
import sys
import time

gc.threshold(2048)  # collecting often keeps the heap in one piece while the code loads
home = "HOME"
try:
    os.stat(home)
except OSError:  # not installed: run from the files beside this one
    home = "."
updates = home + "/firmware/"
sys.path[:0] = [home, home]  # for the firmware, and for the application


def read(name: str) -> str:
    try:
        with open(updates + name) as file:
            return file.read()
    except OSError:
        return ""


def load(firmware: str, module: str) -> "object":
    for name in list(sys.modules):  # the unix port has no reset. Its watchdog outlasts one, as a chip's does
        if name.startswith("node_runtime") and not name.endswith("unix_watchdog"):
            del sys.modules[name]
    sys.path[0] = updates + firmware if firmware else home
    return __import__("node_runtime." + module, None, None, ("__name__",))


def note(firmware: str, cause: str) -> None:
    with open(updates + firmware + "/error", "w") as file:
        file.write(cause)


def test(firmware: str, seconds: str) -> None:
    os.remove(updates + "test")
    chip = load(read("running"), "drivers.chip")  # of the firmware that is known to work
    chip.watchdog.arm(30_000)
    deadline = time.ticks_add(time.ticks_ms(), 1000 * int(seconds))

    def check_deadline() -> None:
        if time.ticks_diff(deadline, time.ticks_ms()) < 0:
            raise OSError("the host did not reach it in time")

    try:
        note(firmware, "it hung, or lost power")
        load(firmware, "board.main").run(home, firmware, check_deadline)
    except BaseException as error:
        if isinstance(error, KeyboardInterrupt) and not chip.watchdog.is_firing():  # from mpremote
            raise
        print("hoplabel: the new firmware has failed:")
        sys.print_exception(error)
        if not isinstance(error, KeyboardInterrupt):
            try:  # noqa: SIM105  MicroPython has no contextlib
                note(firmware, f"{type(error).__name__}: {error}")
            except (OSError, MemoryError):
                pass
    chip.reset()


while True:
    if read("test"):
        test(*read("test").split())
    elif not load(read("running"), "board.main").run(home, read("running")):
        break
