"""Reading bit fields in place, without allocating."""

from node_runtime.portable import const

_MAX_BITS = const(29)  # two such values add up to a small integer
_WINDOW_BITS = const(17)  # any field this wide lies within three bytes; four would overflow a small integer


class LabelError(ValueError):
    """A label or address that is malformed or belongs to another build."""


def require(holds: object, field: str) -> None:
    if not holds:
        raise LabelError("bad " + field)


class Reader:
    """A cursor over bytes, for fields from the third byte on. Reading past the end raises IndexError."""

    def __init__(self, data: bytes) -> None:
        self.data = data
        self.at = 0  # in bits

    def take(self, width: int) -> int:
        if width > _WINDOW_BITS:
            high = self.take(width - _WINDOW_BITS)
            return (high << _WINDOW_BITS) | self.take(_WINDOW_BITS)
        data = self.data
        self.at = end = self.at + width
        last = (end - 1) >> 3
        window = (data[last - 2] << 16) | (data[last - 1] << 8) | data[last]
        bits_after = -end & 7
        return (window >> bits_after) & ((1 << width) - 1)

    def golomb(self, order: int) -> int:
        width = order
        while not self.take(1):
            width += 1
            require(width < _MAX_BITS, "number")
        return self.take(width) + (1 << width) - (1 << order)

    def width(self) -> int:
        """A field that gives the width of later ones."""
        width = self.take(5)
        require(width <= _MAX_BITS, "width")
        return width

    def pick(self, neighbours: "list[int]") -> int:
        """A neighbour's id, stored as its place in the list."""
        width = 0
        while (1 << width) < len(neighbours):
            width += 1
        return neighbours[self.take(width)]

    def align(self) -> None:
        padding = self.take(-self.at & 7)
        require(padding == 0, "padding")
