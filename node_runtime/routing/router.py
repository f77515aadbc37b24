"""The routing rule.

If the target answers the broadcast, deliver, unless the label lists its neighbours. Otherwise go to the one next hop
that this node's table names.

Each table ranks nodes by something that falls at every hop, so no packet loops. If the next hop is silent the
answer is NO_ROUTE: a second choice could lead back here.
"""

from binascii import crc32

from node_runtime.portable import const, load
from node_runtime.routing.bits import LabelError, Reader, require

if False:  # for the type checker alone; this compiles to nothing
    from collections.abc import Callable
    from typing import Protocol

    class Table(Protocol):
        """What each module in TABLES offers, built from the label's kind and the width of its ids."""

        def load(self, reader: Reader, neighbours: "list[int]") -> int:
            """Read the table. Returns the units per range, or 0 if it holds no distances."""

        def plan(self, reader: Reader, step: "Step") -> None:
            """Read what follows the target's id in an address, and set the step's hop and potential."""


ARRIVED = 0
NO_ROUTE = -1
TABLES = ("trees", "trees", "intervals", "zones", "listed")  # the module for each kind of label
FRAMINGS = ("frames", "frames", "frames", "compact", "compact")  # and the module in `net` for its frames

_VERSION = const(1)
_LISTED = const(4)
_MAX_ID_BITS = const(24)
TARGET_AT = const(29)  # in bits: after the version, the kind, the build and the width of ids
_CRC_BYTES = const(4)
_CRC_RESIDUE = const(0x2144DF1C)  # the CRC-32 of any bytes followed by their CRC-32


class Step:
    """A table's answer for one address."""

    def __init__(self) -> None:
        self.target = -1
        self.length = 0  # of the address, in bytes
        self.hop = -1  # none
        self.potential = -1  # falls at every hop; -1 in a table that holds none
        self.slot = -1  # in the tree that was chosen, if any


class Router:
    """One node's routing function. `id` and `address` are its own."""

    def __init__(self, label: bytes) -> None:
        require(crc32(label) == _CRC_RESIDUE, "checksum")  # which no fewer than four bytes can have
        self.kind = kind = label[0] & 0xF
        require(label[0] >> 4 == _VERSION and kind < len(TABLES), "version")
        self.takes_shortcuts = kind != _LISTED  # to a target that merely answers
        self.id_bits = label[3] >> 3
        require(0 < self.id_bits <= _MAX_ID_BITS, "width")
        self.table: Table = load("routing." + TABLES[kind]).Table(kind, self.id_bits)
        self._reader = reader = Reader(label)
        self._step = Step()

        self.address = label
        own = self.plan(label)
        self.id = own.target
        self.address = bytes(label[: own.length])
        try:
            self.units_per_range: int = self.table.load(reader, self._read_neighbours())
            reader.align()
        except IndexError:
            raise LabelError("bad table") from None
        require(reader.at >> 3 == len(label) - _CRC_BYTES, "length")
        reader.data = b""  # the label can now be freed

    def _read_neighbours(self) -> "list[int]":
        neighbours = []
        node = -1
        for _ in range(self._reader.golomb(4)):
            node += self._reader.golomb(1) + 1
            require(node < 1 << self.id_bits, "id")
            neighbours.append(node)
        return neighbours

    def plan(self, address: bytes) -> Step:
        """Check an address and look it up. So that nothing is allocated, the next call reuses the step."""
        own = self.address
        step = self._step
        reader = self._reader
        reader.data = address
        reader.at = TARGET_AT
        try:
            if address[0] != own[0] or address[1] != own[1] or address[2] != own[2] or address[3] >> 3 != self.id_bits:
                raise LabelError("another build")
            step.target = reader.take(self.id_bits)
            self.table.plan(reader, step)
            reader.align()
        except IndexError:
            raise LabelError("bad length") from None
        step.length = reader.at >> 3
        return step

    def next_port(self, target: bytes, broadcast: "Callable[[int], int | None]") -> int:
        """Return the port towards `target`, or ARRIVED, or NO_ROUTE. `target` is an address or a whole label."""
        step = self.plan(target)
        if step.target == self.id:
            return ARRIVED
        hop = step.hop
        port = broadcast(step.target) if self.takes_shortcuts else None
        if not port and hop >= 0:
            port = broadcast(hop)
        return port or NO_ROUTE

    def distance_bound(self, target: bytes, broadcast: "Callable[[int], int | None]") -> "int | None":
        """Return an upper bound on the route's length, in 1 / `units_per_range` of a range.

        Return None if there is no route, and for `interval` labels, which hold no distances.
        """
        step = self.plan(target)
        hop, potential = step.hop, step.potential
        if not self.units_per_range:
            return None
        if step.target == self.id:
            return 0
        if self.takes_shortcuts and broadcast(step.target):
            return self.units_per_range
        return potential if hop >= 0 and broadcast(hop) else None
