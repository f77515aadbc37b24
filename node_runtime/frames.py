"""The bytes of frames and packets, version 1. docs/format.md describes them."""

from node_runtime.portable import const

if False:  # for the type checker alone; this compiles to nothing
    from node_runtime.router import Router

DATA = const(0)
ACK = const(1)
HELLO = const(2)
WHO_HAS = const(3)
RESCUE = const(4)
OFFER = const(5)
POTENTIAL_BYTES = const(4)

_VERSION = const(1)
_SENDER_AT = const(3)  # after the lead byte and the build
_SEQUENCE_BYTES = const(3)  # with the reply flag on top
_SEQUENCE_MASK = const(0x7FFFFF)
_HAS_REPLY = const(0x80)


class Packet:
    """A packet's bytes, and what this node's table says of its target."""

    def __init__(self, data: bytes, name_bytes: int, router: "Router") -> None:
        """Raises `LabelError` if an address in it is malformed."""
        self.data = data
        self.name = data[:name_bytes]  # its source and sequence number, which tell it from all others
        step = router.plan(data[name_bytes:])
        self.target = step.target
        self.hop = step.hop
        self.potential = step.potential
        self._reply_at = self._payload_at = name_bytes + step.length
        if data[name_bytes - _SEQUENCE_BYTES] & _HAS_REPLY:
            self._payload_at += router.plan(data[self._reply_at :]).length

    def address(self) -> bytes:
        return self.data[len(self.name) : self._reply_at]

    def open(self) -> "tuple[int, bytes, bytes | None]":
        """The source, the payload and the reply address."""
        source = int.from_bytes(self.name[:-_SEQUENCE_BYTES], "big")
        return source, self.data[self._payload_at :], self.data[self._reply_at : self._payload_at] or None


class Framer:
    """The frames of one build. `parse` leaves a frame's fields in `kind`, `sender`, `subject` and `body`."""

    def __init__(self, router: "Router", frame_bytes: int, sequence: int) -> None:
        self._router = router
        self._id_bytes = id_bytes = (router.id_bits + 7) // 8
        self._lead = (_VERSION << 5) | (id_bytes << 3)
        self._own_id = router.id.to_bytes(id_bytes, "big")
        self._sequence = sequence
        self._body_at = _SENDER_AT + 2 * id_bytes
        self.build = router.address[1:3]
        self.body_bytes = frame_bytes - self._body_at  # the most that a frame holds
        self.name_bytes = id_bytes + _SEQUENCE_BYTES
        self._fixed_bytes = {ACK: self.name_bytes, HELLO: 0, WHO_HAS: 0, OFFER: POTENTIAL_BYTES}
        self.kind = self.sender = self.subject = -1
        self.body = b""

    def parse(self, frame: bytes) -> bool:
        """False if the frame is malformed."""
        self.kind = frame[0] ^ self._lead  # another version or width of ids gives no valid kind
        if not self._body_fits(len(frame) - self._body_at):
            return False
        subject_at = _SENDER_AT + self._id_bytes
        self.sender = int.from_bytes(frame[_SENDER_AT:subject_at], "big")
        self.subject = int.from_bytes(frame[subject_at : self._body_at], "big")
        self.body = frame[self._body_at :]
        return True

    def _body_fits(self, size: int) -> bool:
        if self.kind == DATA:
            return self.name_bytes < size <= self.body_bytes
        if self.kind == RESCUE:
            return size > POTENTIAL_BYTES
        return size == self._fixed_bytes.get(self.kind)

    def emit(self, kind: int, subject: int, body: bytes = b"") -> bytes:
        return bytes((self._lead | kind,)) + self.build + self._own_id + subject.to_bytes(self._id_bytes, "big") + body

    def read_packet(self, data: bytes) -> Packet:
        return Packet(data, self.name_bytes, self._router)

    def new_packet(self, address: bytes, payload: bytes, reply: bool) -> Packet:
        router = self._router
        content = address[: router.plan(address).length] + (router.address if reply else b"") + payload
        excess = self.name_bytes + len(content) - self.body_bytes
        if excess > 0:
            raise ValueError(f"packet too long by {excess} B")
        self._sequence = (self._sequence + 1) & _SEQUENCE_MASK
        number = self._sequence | (_HAS_REPLY << 16 if reply else 0)
        return self.read_packet(self._own_id + number.to_bytes(_SEQUENCE_BYTES, "big") + content)
