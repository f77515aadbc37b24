"""Five boards in a ring, that send through trouble while one allocation fails.

MicroPython runs this file, and fails each allocation in turn by leaving one block more of the heap free each time.
CPython imports it, and raises the error from a tracer.
"""

import gc
import json
import sys

from node_runtime.board import loop as main_loop
from node_runtime.node import Node

WORDS_PER_BLOCK = 4  # the heap's unit
LATER_PACKETS = 3


class Radio:
    rssi = None

    def __init__(self, mesh, index):
        self.mesh, self.index, self.heard, self.alive = mesh, index, [], True

    def send(self, frame, port):
        hearers = [other for other in self.mesh.links[self.index] if port in (0, other + 1)]
        hearers = [self.mesh.radios[other] for other in hearers if self.mesh.radios[other].alive]
        for radio in hearers:
            radio.heard.append((frame, self.index + 1))
        return bool(hearers)

    def receive(self):
        return self.heard.pop(0) if self.heard else None


class Mesh:
    def __init__(self, job, acknowledges, key=b"sixteen byte key"):
        self.now, self.links, self.errors, self.ballast, self.got = 0, job["links"], 0, [], []
        main_loop.time = self
        self.nodes = [
            Node(bytes.fromhex(label), (100, 1, acknowledges), seed, 0, key) for seed, label in enumerate(job["labels"])
        ]
        self.radios = [Radio(self, index) for index in range(len(self.nodes))]
        self.source, self.target = self.nodes[job["source"]], self.nodes[job["target"]]
        self.target.on_packet = lambda sender, payload, reply: self.got.append(payload)
        self.first_choice = self.radios[job["first_choice"]]

    def ticks_ms(self):
        return self.now

    def attempt(self, action, first, second):
        """Call `action` and survive a MemoryError, as the board's main loop does."""
        try:
            action(first, second)
        except MemoryError:
            self.errors += 1
            self.relieve()

    def relieve(self):
        self.ballast.clear()
        gc.enable()

    def run(self, turns):
        """Give each board so many turns. The harness itself allocates nothing."""
        for _ in range(turns):
            busy = False
            for index in range(len(self.nodes)):
                if self.radios[index].alive:
                    busy |= bool(self.radios[index].heard)
                    self.attempt(main_loop.step, self.nodes[index], self.radios[index])
            self.now += 0 if busy else 8

    def trouble(self, send):
        """Send a packet by the usual relay, kill that relay, and send another, which needs a detour."""
        self.attempt(send, self.target.address, b"one")
        self.run(16)
        self.first_choice.alive = False
        self.attempt(send, self.target.address, b"two")
        self.run(60)

    def recovered(self):
        """Count the packets that were lost. Return None if later ones do not arrive or any arrives twice."""
        self.first_choice.alive = True
        for number in range(LATER_PACKETS):
            self.source.send(self.target.address, str(number))
        self.run(60)
        later = [payload for payload in self.got if payload.isdigit()]
        if len(later) == LATER_PACKETS and len(set(self.got)) == len(self.got):
            return 2 + LATER_PACKETS - len(self.got)
        return None


def leave_free(blocks, ballast):
    """Fill the heap with `ballast`, but for one hole. Without the collector, allocations then use the hole up."""
    gc.collect()
    gc.disable()
    hole, size, place = [None] * (WORDS_PER_BLOCK * (1 + blocks)), 1 << 16, 0
    while size:
        try:
            ballast[place] = [None] * size if size > 1 else (place,)
            place += 1
        except MemoryError:
            size >>= 1
    hole.clear()  # gives back all but its first block


def main(job):
    lost = []
    for acknowledges in (False, True):
        for blocks in range(1, 10_000):
            mesh = Mesh(job, acknowledges, key=None)  # tags would make this sweep several times as long
            send = mesh.source.send
            mesh.ballast = [None] * 1000
            leave_free(blocks, mesh.ballast)
            mesh.trouble(send)
            mesh.relieve()
            if not mesh.errors:
                break
            lost.append(mesh.recovered())
    print(json.dumps(lost))


if __name__ == "__main__":
    with open(sys.argv[1]) as file:
        main(json.load(file))
