"""The compact frame of `zones` networks: a target is its bare id, and the source's id is the reply address."""

from node_runtime.net.frames import OFFER, RESCUE, Framer as FullFramer
from node_runtime.routing.bits import Reader, require
from node_runtime.routing.router import Step

if False:  # for the type checker alone; this compiles to nothing
    from node_runtime.routing.router import Router


class Framer(FullFramer):
    version = 0

    def __init__(self, router: "Router", frame_bytes: int, sequence: int) -> None:
        super().__init__(router, frame_bytes, sequence)
        self._step, self._nothing_more = Step(), Reader(b"")
        self._step.length = self.id_bytes
        del self.body_sizes[RESCUE], self.body_sizes[OFFER]

    def plan(self, data: bytes) -> Step:
        require(len(data) >= self.id_bytes, "length")
        step = self._step
        step.target = int.from_bytes(data[: self.id_bytes], "big")
        self.router.table.plan(self._nothing_more, step)
        return step

    def check_reply(self, data: bytes, reply_at: int) -> None:
        require(self.is_id(data), "id")

    def is_id(self, data: bytes) -> bool:
        """Say whether the data begins with an id that this build could have."""
        return not data[0] >> (self.router.id_bits - 8 * (self.id_bytes - 1))
