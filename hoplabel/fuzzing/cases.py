"""Which valid inputs are generated, and in what order: lists of the lengths that matter, among random inputs."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import count
from random import Random
from typing import NamedTuple

from codec.label import MAX_ID_BITS, Kind
from hoplabel.fuzzing import generators
from hoplabel.fuzzing.generators import ADDRESS_LISTS, TABLE_LISTS
from hoplabel.fuzzing.sampler import Sampler

GENERATORS = {"label": generators.label, "address": generators.address, "packet": generators.frame}

_SHORT_POWERS, _LONG_POWERS = range(9), range(9, 17)  # the longest lists overflow a count of 16 bits
_OTHER_LIST_ITEMS = 4
_NAMING_ITEMS = 64  # enough that some item names the last neighbour
# A long list takes seconds, so for this many of its items one random input follows. Neighbours are the quickest.
_NEIGHBOURS_PER_INPUT, _ITEMS_PER_INPUT = 256, 16


class Case(NamedTuple):
    """A kind of label, and the values that some of the input's counts and widths must have."""

    kind: Kind
    wanted: Mapping[str, int]

    def make(self, target: str, rng: Random) -> bytes:
        longest = _OTHER_LIST_ITEMS if self.wanted else None
        attempts = (GENERATORS[target](Sampler(rng, self.wanted, longest), self.kind) for _ in count())
        return next(filter(None, attempts))


def _lists(target: str) -> list[tuple[Kind, str]]:
    if target == "packet":
        return [(Kind.FULL, "payload"), (Kind.ZONES, "payload")]  # one for each version of the frame
    tables = TABLE_LISTS if target == "label" else {}
    return [(kind, name) for kind in Kind for name in (*ADDRESS_LISTS.get(kind, ()), *tables.get(kind, ()))]


def boundary_cases(target: str) -> list[Case]:
    """Return cases with each width of ids, and with each list as long as a small power of two, and one item longer."""
    lengths = sorted({(1 << power) + more for power in _SHORT_POWERS for more in (0, 1)})
    widths = range(1, MAX_ID_BITS + 1) if target == "label" else ()
    return [
        *(Case(kind, {"id_bits": width}) for width in widths for kind in Kind),
        *(Case(kind, {name: length}) for length in lengths for kind, name in _lists(target)),
    ]


def _labels_with_long_lists(rng: Random, kinds: Callable[[], Sequence[Kind]]) -> Iterator[tuple[Case, int]]:
    """Yield each case, and how many random inputs follow it.

    At first each label is less than twice as long as the last. So a decoder with a limit can skip one that is only
    somewhat too long, before any comes that it could not even read.
    """
    lengths = [(1 << power) + 1 for power in _LONG_POWERS]
    for length in lengths:
        kind = rng.choice(kinds())
        wanted = {"id_bits": MAX_ID_BITS, "neighbours": length, TABLE_LISTS[kind][-1]: _NAMING_ITEMS}
        yield Case(kind, wanted), length // _NEIGHBOURS_PER_INPUT
    for length in lengths:
        for kind, name in _lists("label"):
            yield Case(kind, {name: length}), length // _ITEMS_PER_INPUT


def valid_inputs(target: str, rng: Random, kinds: Callable[[], Sequence[Kind]]) -> Iterator[bytes]:
    """Yield inputs without end. `kinds` gives the kinds of label that are still worth making."""

    def at_random() -> bytes:
        return Case(rng.choice(kinds()), {}).make(target, rng)

    for case in boundary_cases(target):
        if case.kind in kinds():
            yield case.make(target, rng)
            yield at_random()
    for case, pause in _labels_with_long_lists(rng, kinds) if target == "label" else ():
        if case.kind in kinds():
            yield case.make(target, rng)
            yield from (at_random() for _ in range(pause))
    while True:
        yield at_random()
