"""Count the instructions of a flashed Cortex-M3 board's own main loop, from the end of one wait to the next.

It prints JSON. Only the driver and `select` are stand-ins, and they do no work.
"""

import gc
import json
import os
import sys
import time

from job import HOME, JOB, cases, hellos, sealed


class Radio:
    profile, rssi, stream = (250, 8, True), None, True

    def __init__(self, node, **options):
        self.heard = self.sent = None
        Poller.radio = self

    def receive(self):
        heard, self.heard = self.heard, None
        return heard

    def send(self, frame, port):
        if port:
            self.sent = frame, port
        return True

    def close(self):
        pass


class Poller:
    def register(self, stream, events):
        self.is_radio = stream is True

    def poll(self, milliseconds):
        if self.is_radio:
            script.send(time.ticks_cpu())

    def ipoll(self, milliseconds):
        return ()


class Select:
    POLLIN, poll = 1, Poller


def hear(frame, port):
    gc.collect()
    Poller.radio.heard = seal(frame), port
    started = time.ticks_cpu()
    return time.ticks_diff((yield), started)


def play():
    yield
    found = {"hear": [], "forward": []}
    for hello, port in hellos():
        found["hear"].append((yield from hear(hello, port)))
    for hop, _, heard, onward in cases():
        found["forward"].append((yield from hear(heard, JOB["neighbours"][0] + 1)))
        assert Poller.radio.sent == (seal(onward), hop + 1)
    print(json.dumps(found))
    raise KeyboardInterrupt


seal = sealed if "key.bin" in os.listdir(HOME) else bytes
sys.modules["select"], sys.modules["node_runtime.drivers.udp"] = Select, __import__("__main__")
script = play()
next(script)
try:  # noqa: SIM105  MicroPython has no contextlib
    __import__("node_runtime.board.main", None, None, ("run",)).run(HOME)
except KeyboardInterrupt:
    pass
