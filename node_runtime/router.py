"""The routing rule.

If the target answers the broadcast, deliver. Otherwise step once in the tree where the potential is
least, among the trees that are in both the target's address and this node's table.

The next node holds the same tree, at a potential lower by the link's weight. So the least potential
falls at every hop: no packet loops, and no route is longer than its first potential. If that tree's
next hop is silent the answer is NO_ROUTE; the second-best tree could lead back here.
"""

from binascii import crc32

from node_runtime.bits import LabelError, Reader, require

if False:  # for the type checker alone; this compiles to nothing
    from collections.abc import Callable

    from node_runtime.runs import Runs
    from node_runtime.trees import Trees

ARRIVED = 0
NO_ROUTE = -1


class Router:
    """One node's routing function. `id` and `address` are its own."""

    def __init__(self, label: bytes) -> None:
        # The CRC-32 of any bytes followed by their CRC-32 is this constant.
        require(len(label) > 8 and crc32(label) == 0x2144DF1C, "checksum")
        require(0x10 <= label[0] <= 0x12, "version")
        id_bits = label[3] >> 3
        require(0 < id_bits <= 24, "width")
        self.address = label
        self._reader = reader = Reader(label)
        self._table: Runs | Trees
        if label[0] == 0x12:
            from node_runtime import runs

            self._table = runs.Runs(id_bits)
        else:
            from node_runtime import trees

            self._table = trees.Trees(id_bits, label[0] & 1)
        self.id = self._read(label)
        self.address = bytes(label[: reader.at >> 3])
        try:
            neighbours = []
            node = -1
            for _ in range(reader.golomb(4)):
                node += reader.golomb(1) + 1
                require(not node >> id_bits, "id")
                neighbours.append(node)
            self.units_per_range = self._table.load(reader, neighbours)
            reader.align()
        except IndexError:
            raise LabelError("bad table") from None
        require(reader.at >> 3 == len(label) - 4, "length")
        reader.data = b""

    def _read(self, target: bytes) -> int:
        """Check an address and return its node id. The table is left with the step towards it."""
        reader = self._reader
        table = self._table
        own = self.address
        reader.data = target
        reader.at = 29
        try:
            if target[0] != own[0] or target[1] != own[1] or target[2] != own[2] or target[3] ^ own[3] > 7:
                raise LabelError("another build")
            node = reader.take(table.id_bits)
            table.plan(reader, node)
            reader.align()
        except IndexError:
            raise LabelError("bad length") from None
        return node

    def _plan(self, target: bytes) -> "tuple[int, int, int, int]":
        """For the firmware, whose broadcast takes time: the node, the hop, the potential and the address's length."""
        return self._read(target), self._table.hop, self._table.potential, self._reader.at >> 3

    def next_port(self, target: bytes, broadcast: "Callable[[int], int | None]") -> int:
        """The port towards `target`, an address or a whole label; or ARRIVED, or NO_ROUTE."""
        node = self._read(target)
        if node == self.id:
            return ARRIVED
        hop = self._table.hop
        return broadcast(node) or (hop >= 0 and broadcast(hop)) or NO_ROUTE

    def distance_bound(self, target: bytes, broadcast: "Callable[[int], int | None]") -> "int | None":
        """An upper bound on the route's length, in 1 / `units_per_range` of a range.

        None if there is no route, and for `interval` labels, which hold no distances.
        """
        node, hop, potential, _ = self._plan(target)
        if not self.units_per_range:
            return None
        if node == self.id:
            return 0
        if broadcast(node):
            return self.units_per_range
        return potential if hop >= 0 and broadcast(hop) else None
