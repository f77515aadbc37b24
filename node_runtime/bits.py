"""Reading bit fields in place, without allocating."""


class LabelError(ValueError):
    """A label or address that is malformed or belongs to another build."""


def require(holds: object, field: str) -> None:
    if not holds:
        raise LabelError("bad " + field)


class Reader:
    """A cursor over bytes. Reading past the end raises IndexError."""

    def __init__(self, data: bytes) -> None:
        self.data = data
        self.at = 0

    def take(self, width: int) -> int:
        if not width:
            return 0
        data = self.data
        at = self.at
        self.at = at + width
        index = at >> 3
        value = data[index] & 255 >> (at & 7)
        width -= 8 - (at & 7)
        if width <= 0:
            return value >> -width
        while width > 8:
            index += 1
            value = value << 8 | data[index]
            width -= 8
        # Only the wanted bits of the last byte come in, so the value never outgrows its field.
        return value << width | data[index + 1] >> 8 - width

    def golomb(self, order: int) -> int:
        width = order
        while not self.take(1):
            width += 1
            require(width < 29, "number")
        return self.take(width) + (1 << width) - (1 << order)

    def width(self) -> int:
        width = self.take(5)
        require(width < 30, "width")
        return width

    def pick(self, neighbours: "list[int]") -> int:
        width = 0
        while 1 << width < len(neighbours):
            width += 1
        return neighbours[self.take(width)]

    def align(self) -> None:
        require(not self.take(-self.at & 7), "padding")
