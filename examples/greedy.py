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
        if not self.bundle.has_positions:
            raise hoplabel.InputError("greedy forwarding needs the nodes' positions")
        self.position = tuple(self.bundle.points[self.id])
        self.neighbours = {}  # by id, each one's x, y and whether it is a leaf
        for _ in range(self.settings["hellos"]):
            self.timer(self.random.uniform(0, 8000 * self.pace), self.say_hello)

    def say_hello(self):
        self.broadcast(body=struct.pack("dd?", *self.position, self.is_leaf))

    def receive(self, frame):
        if frame.kind == "hello":
            self.neighbours[frame.sender] = struct.unpack("dd?", frame.body)
        elif frame.packet.target == self.id:
            self.deliver(frame.packet)
        else:
            self.route(frame.packet)

    def route(self, packet):
        goal = self.bundle.points[packet.target]  # as if the address held the position
        distances = {node: math.dist((x, y), goal) for node, (x, y, is_leaf) in self.neighbours.items() if not is_leaf}
        distances = {self.id: math.dist(self.position, goal)} | distances
        best = packet.target if packet.target in self.neighbours else min(distances, key=distances.get)
        if best == self.id:
            self.drop(packet, "dead_end")
            return

        def done(acknowledged, tries):
            if not acknowledged:  # forget that neighbour, and try the next best
                self.neighbours.pop(best, None)
                self.route(packet)

        self.unicast(best, packet, done=done)
