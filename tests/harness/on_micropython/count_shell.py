"""Count the instructions of a flashed Cortex-M3 board's own main loop, from the end of one wait to the next.

It prints the means as JSON. Only the driver and `select` are stand-ins, and they do next to nothing. The frames
come one after another, so the counts include the garbage collections that they cause.
"""

import gc
import json
import os
import sys
import time
from array import array
from hashlib import sha256

from job import HOME, JOB, cases, hellos, sealed

HELLOS = 20 * len(JOB["hellos"])


class Radio:
    profile, rssi, stream = (250, 8, True), None, True
    heard = sent = None

    def __init__(self, node, **options):
        pass

    def receive(self):
        heard, Radio.heard = Radio.heard, None
        return heard

    def send(self, frame, port):
        if port:
            Radio.sent = frame, port
        return True

    def close(self):
        pass


class Poller:
    def register(self, stream, events):
        pass

    def poll(self, milliseconds):
        script.send(time.ticks_cpu())

    def ipoll(self, milliseconds):
        return ()


class Select:
    POLLIN, poll = 1, Poller


def write_frames():
    """Put each frame in a file, after its length and port. Return a digest of what the board should pass on."""
    expected, seal = sha256(), sealed if "key.bin" in os.listdir(HOME) else bytes
    with open("/frames", "wb") as file:

        def write(frame, port):
            file.write(array("H", (len(frame), port)))
            file.write(frame)

        for hello, port in list(hellos()) * 20:
            write(seal(hello), port)
        for hop, _, heard, onward in cases():
            write(seal(heard), JOB["neighbours"][0] + 1)
            expected.update(seal(onward) + bytes((hop + 1 & 0xFF,)))
    return expected.digest()


def play(file, total, expected):
    head, port, passed_on, sums = array("H", (0, 0)), bytearray(1), sha256(), [0, 0]
    try:
        yield
        for place in range(total):
            file.readinto(head)
            Radio.heard, started = (file.read(head[0]), head[1]), time.ticks_cpu()
            spent = time.ticks_diff((yield), started)
            sums[place >= HELLOS] += spent
            if place >= HELLOS:
                port[0] = Radio.sent[1] & 0xFF
                passed_on.update(Radio.sent[0])
                passed_on.update(port)
        if passed_on.digest() == expected:
            print(json.dumps({"hear": [sums[0] // HELLOS], "forward": [sums[1] // (total - HELLOS)]}))
    finally:
        raise KeyboardInterrupt  # which alone ends the main loop


digest, total = write_frames(), HELLOS + sum(1 for _ in cases())
sys.modules["select"], sys.modules["node_runtime.drivers.udp"] = Select, __import__("__main__")
gc.collect()
gc.threshold(512)  # as main.py does
with open("/frames", "rb") as frames:
    script = play(frames, total, digest)
    next(script)
    try:  # noqa: SIM105  MicroPython has no contextlib
        __import__("node_runtime.board.main", None, None, ("run",)).run(HOME)
    except KeyboardInterrupt:
        pass
