"""Count the instructions of a flashed Cortex-M3 board's own main loop, from the end of one wait to the next.

It reads the files that count.py does, and prints JSON. Only the driver and `select` are stand-ins, and they do no work.
"""

import gc
import json
import os
import sys
import time
from hashlib import sha256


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
    Poller.radio.heard = seal(bytes.fromhex(frame)), port
    started = time.ticks_cpu()
    return time.ticks_diff((yield), started)


def play():
    yield
    found = {"hear": [], "forward": []}
    for neighbour, hello in zip(job["neighbours"], job["hellos"]):  # noqa: B905
        found["hear"].append((yield from hear(hello, neighbour + 1)))
    with open("/cases") as lines:
        for line in lines:
            hop, _, heard, onward = line.split()
            found["forward"].append((yield from hear(heard, job["neighbours"][0] + 1)))
            assert Poller.radio.sent == (seal(bytes.fromhex(onward)), int(hop) + 1)
    print(json.dumps(found))
    raise KeyboardInterrupt


def seal(frame):
    return frame + sha256(outer + sha256(inner + frame).digest()).digest()[:8] if key else frame


with open("/job.json") as file:
    job = json.load(file)
(home,) = ["/hoplabel/" + name for name in os.listdir("/hoplabel") if name != "state"]
key = b"0123456789abcdef" if "key.bin" in os.listdir(home) else b""
inner, outer = (bytes(byte ^ pad for byte in key + bytes(64 - len(key))) for pad in (0x36, 0x5C))
sys.path.insert(0, home)
sys.modules["select"], sys.modules["node_runtime.drivers.udp"] = Select, __import__("__main__")
script = play()
next(script)
try:  # noqa: SIM105  MicroPython has no contextlib
    __import__("node_runtime.board.main", None, None, ("run",)).run(home)
except KeyboardInterrupt:
    pass
