"""Arrays of small integers, in which the tables are kept. MicroPython has no `bisect`."""

from array import array


def compact(values: "list[int] | array[int]") -> "array[int]":
    """Return the values in the narrowest array that holds them. None may be below -1."""
    largest = max(values) if values else 0
    if largest < 1 << 7:
        return array("b", values)
    return array("h" if largest < 1 << 15 else "i", values)


class SortedArray:
    """Numbers in rising order, with an index that narrows each search to one bucket of about two numbers."""

    def __init__(self, values: "list[int]") -> None:
        self.values = compact(values)
        self._shift = 0  # a number's bucket is the number shifted right by this
        while values and values[-1] >> self._shift > len(values) // 2:
            self._shift += 1
        index: list[int] = []
        for place, value in enumerate(values):
            while len(index) <= value >> self._shift:
                index.append(place)
        self._index, self._buckets = compact(index + [len(values)]), len(index)

    def rank(self, value: int) -> int:
        """Count the numbers that are at most `value`."""
        bucket = value >> self._shift
        if bucket >= self._buckets:
            return self._index[-1]
        low, high = self._index[bucket], self._index[bucket + 1]
        while low < high:
            middle = (low + high) >> 1
            if self.values[middle] > value:
                high = middle
            else:
                low = middle + 1
        return low
