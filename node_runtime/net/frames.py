"""The bytes of frames and packets. docs/format.md describes them."""

from node_runtime.portable import const

if False:  # for the type checker alone; this compiles to nothing
    from node_runtime.routing.router import Router, Step

DATA = const(0)
ACK = const(1)
HELLO = const(2)
WHO_HAS = const(3)
RESCUE = const(4)
OFFER = const(5)
DETOUR = const(6)
SEARCH = const(7)
FLOOD = const(32)  # a flood is a search frame whose body begins so
POTENTIAL_BYTES = const(4)

_SENDER_AT = const(3)  # after the lead byte and the build
SEQUENCE_BYTES = const(3)  # with the reply flag on top
HAS_REPLY = const(0x80)
HOLD_SLOTS = const(4096)


def _int_before(data: bytes, end: int) -> int:
    """Return the three bytes before `end` as a number. That allocates nothing, which `int.from_bytes` would."""
    return data[end - 3] << 16 | data[end - 2] << 8 | data[end - 1]


class Packet:
    """A packet's bytes, its target and next hop, and how it has fared here.

    Its data begins with its *id*: its source and sequence number, which tell it from all others.
    """

    # Most packets leave these as they are, and then they take no memory.
    hold_slots = HOLD_SLOTS  # it is dropped once it has waited for so long
    origin = -1  # if it is on another node's detour, that node
    mailbox_since = -1  # since when it has waited for a leaf. Such packets take no place from others
    has_copy = False  # whether another copy of it may exist, because an acknowledgement went missing
    target_queried = False  # whether a who-has was sent for its target
    stuck = False  # its next hop is absent
    is_void = False  # it has a copy, and its target has restarted since, so it must be dropped

    def __init__(self, data: bytes, target: int, hop: int) -> None:
        self.data = data
        self.target = target
        self.hop = hop
        self.accepted_at = 0


class Framer:
    """The frames of one build. `parse` leaves a frame's fields in `kind`, `sender`, `subject` and `body`."""

    version = 1

    def __init__(self, router: "Router", frame_bytes: int, sequence: int) -> None:
        self.router = router
        self.id_bytes = id_bytes = (router.id_bits + 7) // 8
        self.build = router.address[1:3]
        self.packet_id_bytes = id_bytes + SEQUENCE_BYTES
        self._lead = (self.version << 5) | (id_bytes << 3)
        self._id_mask = (1 << 8 * id_bytes) - 1
        self._own_id = self.pack_id(router.id)
        self.sequence = sequence  # of the last packet that this node made
        self._body_at = _SENDER_AT + 2 * id_bytes
        self.body_bytes = largest = frame_bytes - self._body_at
        packet_sizes = (self.packet_id_bytes + 1, largest)
        self.body_sizes = {  # the smallest and the largest
            DATA: packet_sizes,
            ACK: (self.packet_id_bytes, self.packet_id_bytes),
            HELLO: (0, 0),
            WHO_HAS: (0, 0),
            RESCUE: (POTENTIAL_BYTES + 1, largest),
            OFFER: (POTENTIAL_BYTES, POTENTIAL_BYTES),
            DETOUR: packet_sizes,
            SEARCH: (2 + 2 * id_bytes, largest),
        }
        self.kind = self.sender = self.subject = -1
        self.body = b""

    # Frames

    def parse(self, frame: bytes) -> bool:
        """Read a frame's fields into this object. Return False if the frame is malformed."""
        self.kind = frame[0] ^ self._lead  # another version or width of ids gives no valid kind
        sizes = self.body_sizes.get(self.kind)
        if not (sizes and sizes[0] <= len(frame) - self._body_at <= sizes[1]):
            return False
        self.sender = _int_before(frame, _SENDER_AT + self.id_bytes) & self._id_mask
        self.subject = _int_before(frame, self._body_at) & self._id_mask
        self.body = frame[self._body_at :]
        return True

    def emit(self, kind: int, subject: int, body: bytes = b"", sender: int = -1) -> bytes:
        """Build a frame. `sender` stands in for this node's id, as the origin does on a detour."""
        sender_id = self._own_id if sender < 0 else self.pack_id(sender)
        lead = (self._lead | kind).to_bytes(1, "big")
        return b"".join((lead, self.build, sender_id, subject.to_bytes(self.id_bytes, "big"), body))

    def pack_id(self, node: int) -> bytes:
        return node.to_bytes(self.id_bytes, "big")

    # Packets

    def read_packet(self, data: bytes) -> Packet:
        """Parse a packet and look its target up. Raise `LabelError` if an address in it is malformed."""
        step = self.step_for(data)
        packet = Packet(data, step.target, step.hop)
        if data[self.id_bytes] & HAS_REPLY:
            self.check_reply(data, self.packet_id_bytes + step.length)
        return packet

    def step_for(self, data: bytes) -> "Step":
        """Look a packet's target up. A packet keeps only the hop, since little else is ever needed again."""
        return self.plan(data[self.packet_id_bytes :])

    def id_of(self, packet: Packet) -> bytes:
        return packet.data[: self.packet_id_bytes]

    # Addresses, which the compact frame writes differently

    def plan(self, data: bytes) -> "Step":
        return self.router.plan(data)

    def check_reply(self, data: bytes, reply_at: int) -> None:
        self.router.plan(data[reply_at:])
