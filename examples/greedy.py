"""Greedy geographic forwarding: each node passes a packet to the neighbour that is nearest to its target.

hoplabel emulate town.hop --radio 802.15.4 --protocol examples/greedy.py --set hellos=5
"""

import math
import struct

import hoplabel


class Greedy(hoplabel.Protocol):
    frame_kinds = ("hello",)
    defaults = {"hellos": 3}  # noqa: RUF012

    def start(self):
        self.position = tuple(self.bundle.points[self.id])
        self.neighbours = {}  # their positions, by id
        for _ in range(self.settings["hellos"]):
            self.timer(self.random.uniform(0, 8000 * self.pace), self.say_hello)

    def say_hello(self):
        self.broadcast(body=struct.pack("dd", *self.position))

    def receive(self, frame):
        if frame.kind == "hello":
            self.neighbours[frame.sender] = struct.unpack("dd", frame.body)
        elif frame.packet.target == self.id:
            self.deliver(frame.packet)
        else:
            self.route(frame.packet)

    def route(self, packet):
        goal = self.bundle.points[packet.target]  # as if the address held the position
        distances = {node: math.dist(position, goal) for node, position in self.neighbours.items()}
        best = packet.target if packet.target in distances else min(distances, key=distances.get, default=None)
        if best is None or (best != packet.target and distances[best] >= math.dist(self.position, goal)):
            self.drop(packet, "dead_end")
            return

        def done(acknowledged, tries):
            if not acknowledged:  # forget that neighbour, and try the next best
                self.neighbours.pop(best, None)
                self.route(packet)

        self.unicast(best, packet, done=done)
