"""The bench: answers each line of its input with the value of that expression. One board can run its firmware."""

import os
import sys

import clock

sys.modules["time"] = sys.modules["utime"] = clock

import machine  # noqa: E402
from axp import Axp192, Axp2101  # noqa: E402, F401
from espnow import Wifi  # noqa: E402, F401
from nrf24 import Nrf24  # noqa: E402, F401
from sx126x import Sx126x  # noqa: E402, F401
from sx127x import Sx127x  # noqa: E402, F401

things = []  # that the tests refer to by place
home = pause_at_us = None
is_interrupted = False


def keep(thing):
    things.append(thing)
    return len(things) - 1


def driver(name, node, options):
    return __import__("node_runtime.drivers." + name, None, None, ["Radio"]).Radio(node, **options)


def run_for(milliseconds):
    """The answer comes at once; the next one comes when the time has passed."""
    global pause_at_us
    pause_at_us = clock.now_us + 1000 * milliseconds


def serve():
    global pause_at_us
    pause_at_us = None
    while pause_at_us is None:
        line = sys.stdin.readline() or sys.exit()
        try:
            print("=", repr((None, eval(line))))
        except Exception as error:
            print("=", repr((repr(error), None)))


def on_time_passed():
    global is_interrupted
    if pause_at_us is None:  # the tests' own radios are at work
        return
    if machine.WDT.latest and clock.now_us > machine.WDT.latest.bites_at_us:
        machine.reset(machine.WDT_RESET)
    if clock.now_us >= pause_at_us:
        serve()
    if is_interrupted:
        is_interrupted = False
        raise KeyboardInterrupt


def power_up():
    """It never returns, so a reset leaves the life before it on the stack."""
    for name in [name for name in sys.modules if name.startswith("node_runtime")]:
        del sys.modules[name]
    sys.path.append(home)
    try:
        shell = "minimal" if "minimal.mpy" in os.listdir(home + "/node_runtime/board") else "main"
        __import__("node_runtime.board." + shell, None, None, ["run"]).run(home)
    except KeyboardInterrupt:
        pass
    print(">>>")
    while True:
        clock.sleep_ms(1000)


machine.on_reset = power_up
clock.watchers.append(on_time_passed)
serve()
power_up()
