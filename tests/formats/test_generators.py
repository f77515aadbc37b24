"""The fuzzer's generators make valid inputs, which reach both ends of every field in the codec's definitions."""

import re
from collections import defaultdict
from itertools import islice
from random import Random

import pytest
from construct import Construct, Renamed

from codec import bits
from codec.frame import FRAME
from codec.label import ADDRESS, LABEL, Kind
from hoplabel.fuzzing.cases import Case, boundary_cases, valid_inputs
from hoplabel.fuzzing.mutation import unsealed

LAYOUTS = {"label": LABEL, "address": ADDRESS, "packet": FRAME}
IDS, CODES = 2**24, 2**29
ADDRESS_RANGES = {
    "version": (1, 1),
    "kind": (0, 4),
    "build": (0, 2**16 - 1),
    "id_bits": (1, 24),
    "node": (0, IDS - 1),
    "slot_bits": (1, 29),
    "depth_bits": (0, 29),
    "entries.slot": (0, CODES - 1),
    "entries.depth": (0, CODES - 1),
    "entries.lights": (0, IDS - 1),
}
# The least and the greatest value of each field by docs/format.md, under the end of its path.
RANGES = {
    "address": ADDRESS_RANGES,
    "label": ADDRESS_RANGES
    | {
        "neighbours.gap": (0, IDS - 1),
        "unit": (0, CODES - 1 - 64),
        "number_bits": (0, 29),
        "trees.gap": (0, CODES - 2),
        "trees.depth": (0, CODES - 1),
        "inner": (0, 1),
        "subtree.first": (0, CODES - 1),
        "own": (0, CODES - 1 - 2),
        "level": (0, CODES - 2),
        "children.extra": (0, CODES - 1 - 2),
        "table.first": (0, IDS - 1),
        "runs.extra": (0, IDS - 1),
        "table.extra": (0, IDS - 1),
        "halvings": (0, 24),
        "change": (0, CODES - 1 - 4),
        "is_leaf": (0, 1),
        "has_leaves": (0, 1),
        "leaves": (0, 1),
    },
    "packet": {name: ends for name, ends in ADDRESS_RANGES.items() if name != "version"}
    | dict.fromkeys(("sender", "subject", "source", "origin", "target"), (0, IDS - 1))
    | {
        "version": (0, 1),
        "kind": (0, 2),  # the addresses of kinds 3 and 4 travel as bare ids
        "id_bytes": (1, 3),
        "type": (0, 7),
        "has_reply": (0, 1),
        "sequence": (0, 2**23 - 1),
        "potential": (0, 2**30 - 1),
        "topic": (0, 4),
        "hops": (0, 7),
        "serial": (0, 255),
    },
}
BY_THE_LISTS = {"count", "via", "parent"}  # the lengths of the lists bound these


def fields_of(target, data):
    stream = bits.BitStream(unsealed(target, data))
    bits.parse(LAYOUTS[target], stream)
    return [(re.sub(r"\[\d+\]", "", field.name), field.value) for field in stream.fields]


def defined_fields(part, name=None):
    """Yield the name of each number in a definition."""
    if isinstance(part, bits.Bits | bits.Golomb):
        yield name
    elif isinstance(part, Construct):
        yield from defined_fields(vars(part), part.name if isinstance(part, Renamed) else name)
    elif isinstance(part, dict | list):
        for each in part.values() if isinstance(part, dict) else part:
            yield from defined_fields(each, name)


@pytest.mark.slow
@pytest.mark.parametrize("target", LAYOUTS)
def test_every_field_reaches_both_ends_of_its_range(target):
    assert set(defined_fields(LAYOUTS[target])) - BY_THE_LISTS == {name.split(".")[-1] for name in RANGES[target]}
    values = defaultdict(set)
    rng = Random(0)
    for _ in range(5000):
        for path, value in fields_of(target, Case(rng.choice(list(Kind)), {}).make(target, rng)):
            values[path].add(value)
    reached = {}
    for name in RANGES[target]:
        seen = set().union(*(each for path, each in values.items() if f".{path}".endswith(f".{name}")))
        reached[name] = min(seen), max(seen)
    assert reached == RANGES[target]


@pytest.mark.parametrize("target", ["label", "address"])
def test_each_list_gets_a_length_of_a_power_of_two_and_of_one_more(target):
    rng = Random(0)
    lengths = defaultdict(set)
    for case in boundary_cases(target):
        fields = fields_of(target, case.make(target, rng))
        lengths[case.kind, "zones"].add(sum(path.endswith("halvings") for path, _ in fields))
        for path, value in fields:
            if path.endswith(".count"):
                lengths[case.kind, path.split(".")[-2]].add(value)
    lists = [seen for seen in lengths.values() if seen != {0}]
    assert len(lists) == {"label": 17, "address": 3}[target]
    assert all(seen >= {2**power + more for power in range(9) for more in (0, 1)} for seen in lists)


@pytest.mark.parametrize("target", ["label", "address"])
def test_only_the_kinds_asked_for_are_made_and_a_seed_repeats_them(target):
    first, second = (list(islice(valid_inputs(target, Random(1), lambda: [Kind.LISTED]), 100)) for _ in range(2))
    assert first == second
    assert {data[0] & 0xF for data in first} == {Kind.LISTED}
