"""The compact frame of `zones` networks: a target is its bare id, and the source's id is the reply address."""

from node_runtime.bits import require
from node_runtime.frames import OFFER, RESCUE, Framer as FullFramer, Packet

if False:  # for the type checker alone; this compiles to nothing
    from node_runtime.router import Router, Step


class Framer(FullFramer):
    version = 0

    def __init__(self, router: "Router", frame_bytes: int, sequence: int) -> None:
        super().__init__(router, frame_bytes, sequence)
        del self.body_sizes[RESCUE], self.body_sizes[OFFER]

    def plan(self, data: bytes) -> "Step":
        require(len(data) >= self.id_bytes, "length")
        step = self.router.plan_id(int.from_bytes(data[: self.id_bytes], "big"))
        step.length = self.id_bytes
        return step

    def addresses(self, target: bytes, reply: bool) -> bytes:
        return self.pack_id(self.router.plan(target).target)

    def check_reply(self, packet: Packet) -> None:
        require(int.from_bytes(packet.name[: self.id_bytes], "big") >> self.router.id_bits == 0, "id")

    def split_reply(self, source: int, rest: bytes) -> "tuple[int, bytes, bytes]":
        return source, rest, self.router.address_of(source)
