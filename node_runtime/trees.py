"""The table of the tree schemes.

Each tree owns a block of slots. An address entry names a slot, which gives both the tree and the
target's number in it. Each held tree has a record, and all records lie end to end in one array.
"""

from array import array

from node_runtime.bits import Reader, const, require

# A record, after this node's depth. Ids are stored plus 1, so that 0 means none.
_BLOCK = const(1)  # how many slots the tree has
_PARENT = const(2)
_FIRST = const(3)  # of the numbers at or below this node; with none, it is the block size and ends the record
_OWN_END = const(4)  # those before this lie under no listed child
_LEVEL = const(5)  # which of the target's light nodes is a child of this node
_CHILDREN = const(6)  # each child and the end of its numbers, then 0


def compact(values: "list[int]") -> "array[int]":
    return array("i" if max(values) >> 16 else "H", values)


class Trees:
    def __init__(self, id_bits: int, light: int) -> None:
        self.id_bits = id_bits
        self.light = light
        self.bases = self.starts = self.records = self.guide = compact([0])
        self.shift = 0
        self.hop = self.potential = self.slot = -1

    def load(self, reader: Reader, neighbours: "list[int]") -> int:
        """Read the table; return the units per range."""
        # Place 0 stands for the slots below the first held tree.
        bases = [0]
        starts = [0]
        records = [0]
        block_end = 0
        unit = reader.golomb(6)
        for _ in range(reader.golomb(3)):
            number_bits = reader.width()
            depth_bits = reader.width()
            block = 1 << number_bits
            for _ in range(reader.golomb(3)):
                gap = reader.golomb(0)
                require(gap < (1 << 29) - block_end >> number_bits, "slot")
                block_end += gap + 1 << number_bits
                bases.append(block_end - block)
                starts.append(len(records))
                depth = reader.take(depth_bits)
                records += (depth, block, depth and reader.pick(neighbours) + 1)
                if not reader.take(1):
                    records.append(block)
                    continue
                first = reader.take(number_bits)
                end = first + (reader.golomb(1) if self.light else reader.take(1))
                records += (first, end, self.light and reader.golomb(0))
                for _ in range(reader.golomb(0)):
                    require(end < block, "number")
                    child = reader.pick(neighbours)
                    end += reader.golomb(1) + 1
                    records += (child + 1, end)
                require(end <= block, "number")
                records.append(0)
        # To narrow the search for a slot: guide[k] counts the bases before the k-th bucket of slots.
        while block_end >> self.shift > len(bases) >> 1:
            self.shift += 1
        guide: list[int] = []
        for place, base in enumerate(bases):
            guide += [place] * ((base >> self.shift) + 1 - len(guide))
        guide += [len(bases)] * ((block_end >> self.shift) + 2 - len(guide))
        self.guide = compact(guide)
        self.bases = compact(bases)
        self.starts = compact(starts)
        self.records = compact(records)
        return unit

    def plan(self, reader: Reader, target: int) -> None:
        """Read an address's entries. Leave the least `potential`, its `slot` and its `hop` (-1 for none)."""
        bases = self.bases
        guide = self.guide
        records = self.records
        slot_bits = reader.take(5)
        depth_bits = reader.take(5)
        require(0 < slot_bits < 30 and depth_bits < 30, "width")
        self.hop = self.slot = -1
        self.potential = 0x3FFFFFFF
        for _ in range(reader.golomb(3)):
            slot = reader.take(slot_bits)
            at = 0
            bucket = slot >> self.shift
            if bucket + 1 < len(guide):
                low = guide[bucket] - 1
                high = guide[bucket + 1]
                while high - low > 1:
                    middle = (low + high) // 2
                    if bases[middle] > slot:
                        high = middle
                    else:
                        low = middle
                at = self.starts[low]
                number = slot - bases[low]
            level = -1  # set if this entry is the best so far and needs a light node
            if at and number < records[at + _BLOCK]:
                depth = records[at]  # counts against the potential if the target is below
                hop = records[at + _PARENT] - 1
                light_level = -1
                if number >= records[at + _FIRST]:
                    child = at + _CHILDREN
                    while records[child] and number >= records[child + 1]:
                        child += 2
                    if number < records[at + _OWN_END]:  # no listed child leads there; a light one may
                        depth = -depth
                        hop = -1
                        light_level = records[at + _LEVEL]
                    elif records[child]:
                        depth = -depth
                        hop = records[child] - 1
                potential = reader.take(depth_bits) + depth
                if potential < self.potential:
                    self.potential = potential
                    self.slot = slot
                    self.hop = hop
                    level = light_level
            else:
                reader.at += depth_bits
            if self.light:
                for index in range(reader.golomb(0)):
                    light = reader.take(self.id_bits)
                    if index == level:
                        self.hop = light
