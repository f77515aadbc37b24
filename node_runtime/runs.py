"""The table of the `interval` scheme: runs of consecutive target ids that share a next hop."""

from array import array

from node_runtime.bits import Reader, require


class Runs:
    def __init__(self, id_bits: int) -> None:
        self.id_bits = id_bits
        # Ids below ends[0] and from ends[-1] on belong to other islands.
        self.ends = array("i")
        self.hops = array("i", [-1])
        self.hop = self.potential = -1

    def load(self, reader: Reader, neighbours: "list[int]") -> int:
        """Read the table; return 0 units per range, since it holds no distances."""
        end = reader.take(self.id_bits)
        self.ends.append(end)
        for _ in range(reader.golomb(5)):
            self.hops.append(reader.pick(neighbours))
            end += reader.golomb(3) + 1
            require(end <= 1 << self.id_bits, "id")
            self.ends.append(end)
        self.hops.append(-1)
        return 0

    def plan(self, reader: Reader, target: int) -> None:
        """Leave the `hop` towards `target` (-1 for none)."""
        low = 0
        high = len(self.ends)
        while low < high:
            middle = low + high >> 1
            if self.ends[middle] > target:
                high = middle
            else:
                low = middle + 1
        self.hop = self.hops[low]
