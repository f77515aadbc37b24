"""Reading bit fields in place, without allocating."""


class LabelError(ValueError):
    """A label or address that is malformed or belongs to another build."""


def const(value: int) -> int:
    """MicroPython's compiler folds these calls away; CPython runs them."""
    return value


def require(holds: object, field: str) -> None:
    if not holds:
        raise LabelError("bad " + field)


class Reader:
    """A cursor over bytes, for fields from the third byte on. Reading past the end raises IndexError."""

    def __init__(self, data: bytes) -> None:
        self.data = data
        self.at = 0

    def take(self, width: int) -> int:
        if width > 17:
            return self.take(width - 17) << 17 | self.take(17)
        data = self.data
        self.at = end = self.at + width
        # The three bytes that end with the field: a fourth would overflow a small integer.
        last = end - 1 >> 3
        return (data[last - 2] << 16 | data[last - 1] << 8 | data[last]) >> (-end & 7) & (1 << width) - 1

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
