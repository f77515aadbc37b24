"""Random numbers for the generators. They cover a whole range, and favour its ends and the powers of two."""

from collections.abc import Mapping
from itertools import pairwise
from random import Random

from codec.bits import MAX_BITS

# The chances of a range's least and of its greatest value. One input keeps to one pair, since some limits are reached
# only if many fields in a row are extreme.
_BIASES = (*[(0.1, 0.2)] * 8, (0.01, 0.97), (0.7, 0.1))
_LONGEST_LISTS = (*[1] * 5, *[4] * 6, *[9] * 8, *[17] * 6, *[33] * 4, 65, 65, 129)  # long lists are slow to decode
_FAVOURED_ITEMS = 8  # of a rising list; the others are spread evenly


def golomb_limit(order: int) -> int:
    """Return the greatest value that a Golomb code of this order holds."""
    return (1 << MAX_BITS) - 1 - (1 << order)


class Sampler:
    """The source of all choices for one input."""

    def __init__(self, rng: Random, wanted: Mapping[str, int] | None = None, longest: int | None = None) -> None:
        """Take the `wanted` values of some counts and widths, by name. No other list gets over `longest` items."""
        self.rng = rng
        self.wanted = dict(wanted or {})  # each is removed once it is used
        self._longest = longest or rng.choice(_LONGEST_LISTS)
        self._least_chance, self._most_chance = rng.choice(_BIASES)

    def number(self, least: int, most: int) -> int:
        """Return a number from `least` to `most`, both included."""
        rng = self.rng
        roll = rng.random()
        if roll < self._least_chance:
            return least
        if roll > 1 - self._most_chance:
            return most
        power = 1 << rng.randint(0, most.bit_length())
        value = rng.choice((power - 1, power, power + 1, rng.randrange(power), rng.randrange(power), most - 1))
        return value if least <= value <= most else rng.randint(least, most)

    def bits(self, width: int) -> int:
        return self.number(0, (1 << width) - 1)

    def start(self, width: int) -> int:
        """Return where a range begins. Either that or the room after it is favoured, so both can be the greatest."""
        return self.bits(width) ^ self.rng.choice((0, (1 << width) - 1))

    def golomb(self, order: int, most: int = 1 << MAX_BITS) -> int:
        return self.number(0, min(most, golomb_limit(order)))

    def flag(self) -> int:
        return self.rng.getrandbits(1)

    def width(self, name: str, least: int, most: int) -> int:
        return self.wanted.pop(name) if name in self.wanted else self.number(least, most)

    def count(self, name: str, least: int = 0, most: int = 1 << MAX_BITS, *, among: int = 1) -> int:
        """Return the length of a list. The format allows `least` to `most`, and the input has `among` such lists."""
        if least <= self.wanted.get(name, -1) <= most:
            return self.wanted.pop(name)
        return self.number(least, min(most, max(least, self._longest // among)))

    def gaps(self, name: str, room: int, order: int, *, among: int = 1) -> list[int]:
        """Return a list of Golomb-coded gaps. Each takes its value plus 1 of the `room`."""
        room = min(room, golomb_limit(order) + 1)
        count = self.count(name, 0, room, among=among)
        places = {self.number(0, room - 1) for _ in range(min(count, _FAVOURED_ITEMS))}
        others = [place for place in self.rng.sample(range(room), count) if place not in places]
        rising = sorted([*places, *others][:count])
        return [place - previous - 1 for previous, place in pairwise([-1, *rising])]
