"""Tables are kept in arrays of small integers. MicroPython has no `bisect`."""

from array import array


def compact(values: "list[int] | array[int]") -> "array[int]":
    return array("H" if max(values) < 1 << 16 else "i", values)


def rank(rising: "array[int]", value: int, low: int, high: int) -> int:
    """How many items are at most `value`, given that the answer lies from `low` to `high`."""
    while low < high:
        middle = (low + high) >> 1
        if rising[middle] > value:
            high = middle
        else:
            low = middle + 1
    return low
