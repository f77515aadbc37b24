# The loader, which is a board's main.py. It starts the firmware, and no update changes it.
#
# Firmware that came over the air lies in HOME/firmware/ID, and the file `running` there names it. The file `test` names
# a new one, which gets one start. Unless it has written `running` by its deadline, the next start is the old one's.
import gc
import os
import sys

gc.threshold(512)  # collecting often keeps the heap in one piece while the code loads
home = "HOME"
try:
    os.stat(home)
except OSError:  # not installed: run from the files beside this one
    home = "."
sys.path[:0] = [home, home]  # for the firmware, and for the application


def read(name: str) -> str:
    try:
        with open(home + "/firmware/" + name) as file:
            return file.read()
    except OSError:
        return ""


def load(firmware: str, module: str) -> "object":
    for name in list(sys.modules):  # the unix port has no reset. Its watchdog outlasts one, as a chip's does
        if name == "app" or (name.startswith("node_runtime") and not name.endswith("unix_watchdog")):
            del sys.modules[name]
    sys.path[0] = home + "/firmware/" + firmware if firmware else home
    return __import__("node_runtime." + module, None, None, ("__name__",))


while True:
    if read("test"):
        __import__("test_boot").test_boot(home, read, load)
    elif not load(read("running"), "board.main").run(home, read("running")):
        break
