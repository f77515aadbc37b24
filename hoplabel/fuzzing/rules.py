"""The rules of docs/format.md, each with inputs that lie just inside it and just outside.

They are written bit by bit, without the codec. A broken input differs from its sound twin in one value alone.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from codec.label import with_crc

BUILD = 0x1234
OWN, PEER = 1, 2  # the node that hears each frame, and the one that sends it


class Rule(NamedTuple):
    name: str
    text: str
    make: Callable[[Any], bytes]
    sound: Sequence[Any]
    broken: Sequence[Any]

    def inputs(self) -> Iterator[tuple[bytes, bool]]:
        for value in (*self.sound, *self.broken):
            yield self.make(value), value in self.sound


def u(width: int, value: int) -> str:
    """Return the bits of an unsigned integer, as text."""
    assert 0 <= value < 1 << width
    return f"{value:0{width}b}" if width else ""


def g(order: int, value: int) -> str:
    """Return the bits of a Golomb code, as text."""
    code = f"{value + (1 << order):b}"
    return "0" * (len(code) - order - 1) + code


def packed(bits: str, last_bit: int = 0) -> bytes:
    """Pad the bits to whole bytes. `last_bit` is the value of the last bit of padding."""
    assert len(bits) % 8 or not last_bit
    bits += "0" * (-len(bits) % 8)
    return (int(bits, 2) | last_bit).to_bytes(len(bits) // 8)


def _resized(data: bytes, change: int) -> bytes:
    return data[:change] if change < 0 else data + bytes(change)


def _flipped(data: bytes, place: int | None) -> bytes:
    changed = bytearray(data)
    if place is not None:
        changed[place] ^= 1
    return bytes(changed)


# Addresses


def head(kind: int = 3, *, version: int = 1, build: int = BUILD, id_bits: int = 4, node: int = OWN) -> str:
    return u(4, version) + u(4, kind) + u(16, build) + u(5, id_bits) + u(id_bits, node % (1 << id_bits))


def tree_address(node: int = OWN, *, slot_bits: int = 2, depth_bits: int = 3, kind: int = 0, **others: int) -> str:
    entry = u(slot_bits, 0) + u(depth_bits, 0)
    if kind == 1:  # its list of light nodes is empty
        entry += g(0, 0)
    return head(kind, node=node, **others) + u(5, slot_bits) + u(5, depth_bits) + g(3, 1) + entry


ADDRESSES = (
    Rule("version", "The version is 1", lambda n: packed(head(version=n)), [1], [0, 2, 9]),
    Rule("kind", "The kind is at most 4", lambda n: packed(head(n)), [2, 3, 4], [5, 11]),
    Rule("id_bits", "Ids have 1 to 24 bits", lambda n: packed(head(id_bits=n)), [1, 24], [0, 25]),
    Rule("slot_bits", "Slots have 1 to 29 bits", lambda n: packed(tree_address(slot_bits=n)), [1, 29], [0, 30]),
    Rule("depth_bits", "Depths have at most 29 bits", lambda n: packed(tree_address(depth_bits=n)), [0, 29], [30]),
    Rule("padding", "Padding is zero", lambda n: packed(head(), n), [0], [1]),
    Rule("ends_early", "Every field is whole", lambda n: _resized(packed(head()), n), [0], [-1, -2]),
    Rule("ends_early", "Every field is whole", lambda n: _resized(packed(tree_address()), n), [0], [-1]),
    Rule("left_over", "No byte is left over", lambda n: _resized(packed(head()), n), [0], [1]),
)


# Labels


def label(address: str, table: str) -> bytes:
    return with_crc(packed(address) + packed(table))


def _neighbours(*gaps: int) -> str:
    return g(4, len(gaps)) + "".join(g(1, gap) for gap in gaps)


def zone(halvings: int = 0, change: int = 1, via: str = "") -> str:
    return g(0, halvings) + g(2, change) + via


def zones(*listed: str, first: int = 0, extra: int = 0, id_bits: int = 4, neighbours: str = _neighbours()) -> str:
    return neighbours + g(0, first) + u(id_bits, extra) + "".join(listed or [zone()])


def trees(*held: str, unit: int = 1, number_bits: int = 2, depth_bits: int = 3) -> str:
    group = u(5, number_bits) + u(5, depth_bits) + g(3, len(held)) + "".join(held)
    return _neighbours(PEER, 0, 0) + g(6, unit) + g(3, 1) + group


def _root(subtree: str) -> str:
    return g(0, 0) + u(3, 0) + "1" + subtree


def _of_zones(*listed: str, **options: Any) -> bytes:
    return label(head(), zones(*listed, **options))


def _of_trees(*held: str, kind: int = 0, **options: int) -> bytes:
    return label(tree_address(kind=kind), trees(*held, **options))


def _of_runs(via: int = 0, extra: int = 0) -> bytes:
    return label(head(2), _neighbours(0, 0, 0) + u(4, 10) + g(5, 1) + u(2, via) + g(3, extra))


def _halved(halvings: int, id_bits: int, ids: int) -> bytes:
    """Return a label whose first zone is halved so often. The upper halves follow it."""
    table = zones(zone(halvings), *[zone(0, 0)] * halvings, extra=ids - 1, id_bits=id_bits)
    return label(head(id_bits=id_bits), table)


def _climbing(last_step: int) -> bytes:
    """Return a label whose zones climb to a height of 2^29 - 4, and then by `last_step`."""
    steps = [*[(1 << 27) - 1] * 4, last_step]
    listed = [zone(halvings, 2 * step - 1) for halvings, step in zip((2, 0, 1, 1, 0), steps, strict=True)]
    return _of_zones(*listed, extra=4, neighbours=_neighbours(0))


def _wrapped(rule: Rule) -> Rule:
    """Turn a rule of addresses into one of labels, by adding a table and a CRC."""

    def make(value: int) -> bytes:
        address = rule.make(value)
        kind, id_bits = address[0] & 0xF, address[3] >> 3
        tables = {0: trees(), 2: _neighbours() + u(id_bits, 0) + g(5, 0), 4: zones(neighbours=_neighbours() + "00")}
        return with_crc(address + packed(tables.get(kind) or zones(id_bits=id_bits)))

    return rule._replace(make=make)


_THREE = _neighbours(0, 0, 0)
_INDEX, _NUMBERS = "An index is less than the count of neighbours", "A tree's numbers end within its block"
_HALVINGS, _HEIGHT = "A single id is not halved", "A height is from 1 to 2^29"
_GOLOMB = "A Golomb code's value has at most 29 bits"
LABELS = (
    Rule("crc", "The CRC-32 is that of the rest", lambda at: _flipped(_of_zones(), at), [None], [1, -4, -1]),
    *map(_wrapped, ADDRESSES[:6]),
    Rule("padding", "Padding is zero", lambda n: with_crc(packed(head()) + packed(zones(), n)), [0], [1]),
    Rule("ends_early", "Every field is whole", lambda n: with_crc(_resized(_of_runs()[:-4], n)), [0], [-1, -4, -8]),
    Rule("left_over", "No byte is left over", lambda n: with_crc(_resized(_of_zones()[:-4], n)), [0], [1, 4]),
    Rule("golomb", _GOLOMB, lambda n: _of_trees(unit=n - 64), [2**29 - 1], [2**29]),
    Rule("golomb", _GOLOMB, lambda n: _of_zones(zone(0, n - 4), neighbours=_neighbours(0)), [2**29 - 1], [2**29 + 1]),
    Rule("neighbour", "A neighbour's id fits id_bits", lambda n: _of_zones(neighbours=_neighbours(7, n)), [7], [8]),
    Rule("number_bits", "Numbers have at most 29 bits", lambda n: _of_trees(number_bits=n), [0, 29], [30]),
    Rule("depth_bits", "Depths have at most 29 bits", lambda n: _of_trees(depth_bits=n), [0, 29], [30]),
    Rule("slots", "Blocks end by slot 2^29", lambda n: _of_trees(g(0, n) + "0000", number_bits=27), [3], [4]),
    Rule("index", _INDEX, lambda n: _of_trees(g(0, 0) + u(3, 1) + u(2, n) + "0"), [2], [3]),
    Rule("index", _INDEX, lambda n: _of_trees(_root("000" + g(0, 1) + u(2, n) + g(1, 0))), [2], [3]),
    Rule("index", _INDEX, lambda n: _of_runs(via=n), [2], [3]),
    Rule("index", _INDEX, lambda n: _of_zones(zone(0, 3, u(2, n)), neighbours=_THREE), [2], [3]),
    Rule("index", _INDEX, lambda n: _of_zones(zone(0, 3), neighbours=_neighbours(*[0] * n)), [1], [0]),
    Rule("numbers", _NUMBERS, lambda n: _of_trees(_root(u(2, 1) + g(1, n) + "11"), kind=1), [3], [4]),
    Rule("numbers", _NUMBERS, lambda n: _of_trees(_root("011" + g(0, 1) + "00" + g(1, n))), [1], [2]),
    Rule("runs", "A run's ids fit id_bits", lambda n: _of_runs(extra=n), [5], [6]),
    Rule("island", "The island's ids fit id_bits", lambda n: _of_zones(first=10, extra=n), [5], [6]),
    Rule("halvings", _HALVINGS, lambda n: _halved(n, 4, 1), [0], [1]),
    Rule("halvings", _HALVINGS, lambda n: _halved(n, 4, 2), [0, 1], [2]),
    Rule("halvings", _HALVINGS, lambda n: _halved(n, 24, 2**24), [24], [25]),
    Rule("height", _HEIGHT, lambda n: _of_zones(zone(0, n)), [1], [0, 2]),
    Rule("height", _HEIGHT, _climbing, [4], [5]),
)


# Frames

HEARERS = (_of_zones(extra=15), _of_trees())  # the label of node OWN, for each version of the frame


def hearer_of(address: bytes) -> bytes:
    """Return the label that reads this address: the one with trees for kind 0, or else the one with zones."""
    return HEARERS[1] if address[0] & 0xF == 0 else HEARERS[0]


def frame(kind: int, body: bytes = b"", version: int = 0, id_bytes: int = 1) -> bytes:
    ids = u(8 * id_bytes, PEER) + u(8 * id_bytes, OWN) if id_bytes else ""
    return packed(u(3, version) + u(2, id_bytes) + u(3, kind) + u(16, BUILD) + ids) + body


def packet(
    source: int = PEER, *, reply: bytes | None = None, target: bytes = bytes([OWN]), marked: bool = False
) -> bytes:
    return packed(u(8, source) + u(1, reply is not None) + u(1, marked) + u(22, 7)) + target + (reply or b"")


def _search(topic: int, rest: bytes, version: int = 0, hops: int = 0) -> bytes:
    return frame(7, bytes([topic << 3 | hops]) + rest, version)


def _question(potential: int = 5, target: bytes = b"\3", version: int = 0) -> bytes:
    return _search(0, bytes([9, PEER]) + potential.to_bytes(4) + target, version)


def _sized(data: bytes, *changes: int) -> Iterator[Rule]:
    for change in changes:
        name, text = ("ends_early", "Every field is whole") if change < 0 else ("left_over", "No byte is left over")
        yield Rule(name, text, lambda n: _resized(data, n), [0], [change])


def _far(last_bit: int = 0) -> bytes:
    return packed(tree_address(3), last_bit)


_POTENTIAL = "potential", "A potential is below 2^30"
_BOUNDARY = [2**30 - 1], [2**30]
FRAMES = (
    Rule("frame_version", "The version is 0 or 1", lambda n: frame(2, version=n), [0, 1], [2, 4]),
    Rule("id_bytes", "Ids have 1 to 3 bytes", lambda n: frame(2, id_bytes=n), [1], [0]),
    Rule("type", "Types 4 and 5 are only in version 1", lambda n: frame(4, bytes(4) + _far(), n), [1], [0]),
    Rule("type", "Types 4 and 5 are only in version 1", lambda n: frame(5, bytes(4), n), [1], [0]),
    Rule("topic", "The topic is at most 4", lambda n: _search(n, bytes([9, PEER, 3])), [1, 2], [5, 31]),
    Rule("flood_hops", "A flood's hops are 0", lambda n: _search(4, packet(), hops=n), [0], [1]),
    Rule(*_POTENTIAL, _question, *_BOUNDARY),
    Rule(*_POTENTIAL, lambda n: frame(4, n.to_bytes(4) + _far(), 1), *_BOUNDARY),
    Rule(*_POTENTIAL, lambda n: frame(5, n.to_bytes(4), 1), *_BOUNDARY),
    Rule("padding", "Padding is zero", lambda n: frame(0, packet(target=_far(n)), 1), [0], [1]),
    Rule("padding", "Padding is zero", lambda n: frame(0, packet(target=_far(), reply=_far(n)), 1), [0], [1]),
    *_sized(frame(0, packet()), -1, -4),
    *_sized(frame(0, packet(target=_far()), 1), -1),
    *_sized(_search(4, packet()), -1),
    *_sized(frame(1, packet()[:4]), -1, 1),
    *_sized(frame(2), -1, 1),
    *_sized(frame(3), 1),
    *_sized(frame(4, bytes(4) + _far(), 1), -1, 1),
    *_sized(frame(5, bytes(4), 1), -1, 1),
    *_sized(_question(), -1, 1),
    *_sized(_question(target=_far(), version=1), 1),
    *_sized(_search(1, bytes([9, PEER, 3])), -1, -3, 1),
)

# What is well formed, and not for this node's build. For an address, the node is that of HEARERS[0].
_OURS = "build", "An address has the kind, the build and the id_bits of the label"
OTHER_BUILD_ADDRESSES = (
    Rule(*_OURS, lambda n: packed(head(n)), [3], [2, 4]),
    Rule(*_OURS, lambda n: packed(head(build=n)), [BUILD], [BUILD ^ 0x100, BUILD ^ 1]),
    Rule(*_OURS, lambda n: packed(head(id_bits=n)), [4], [5]),
)
OTHER_BUILD_FRAMES = (
    Rule(*_OURS, lambda n: frame(0, packet(target=packed(tree_address(build=n))), 1), [BUILD], [0]),
    Rule("frame_build", "A frame has the build of the label", lambda at: _flipped(frame(2), at), [None], [1, 2]),
    Rule("frame_ids", "A frame has the fewest id_bytes that hold an id", lambda n: frame(2, id_bytes=n), [1], [2]),
    Rule(
        "source", "A source that is to be answered fits id_bits", lambda n: frame(0, packet(n, reply=b"")), [15], [16]
    ),
)


# Transport PDUs, for the node of HEARERS[0]


def pdu(lead: int, body: bytes = b"") -> bytes:
    return bytes([lead]) + (2).to_bytes(3) + (1).to_bytes(2) + body


def _fragment(offset: int, total: int, data: bytes) -> bytes:
    return pdu(0x11, offset.to_bytes(2) + total.to_bytes(2) + data)


def _via(ahead: int, count: int, inner: bytes = pdu(3)) -> bytes:
    return bytes([7, ahead, count]) + packed(head(node=3)) * count + inner


_FRAGMENT = "piece", "A piece is not empty, and lies within its total"
PDUS = (
    Rule("reserved", "The reserved bits are 0 or 2", lambda n: pdu(n << 5 | 1), [0, 2], [1, 3, 4, 6]),
    Rule("reports", "Only a message holds reports", lambda n: pdu(0x40 | n, bytes(6)), [1], [0, 2, 4, 6]),
    Rule("flags", "Only kinds 1 and 2 have pieces, and only 0 to 2 want a reply", pdu, [0x08, 0x09], [0x10, 0x0B]),
    Rule("letter_kind", "Only a wrapper has kind 7, and it has no flags", lambda n: pdu(n), [0x03], [0x0F]),
    Rule(*_FRAGMENT, lambda n: _fragment(4, 6, bytes(n)), [1, 2], [0, 3]),
    Rule("total", "A message has at most 4,096 bytes", lambda n: _fragment(0, n, b"a"), [4096], [4097]),
    Rule("waypoints", "A wrapper has an address", lambda n: _via(0, n), [1], [0]),
    Rule("ahead", "No more waypoints lie ahead than are listed", lambda n: _via(n, 1), [0, 1], [2]),
    *_sized(pdu(1), -1),
    *_sized(pdu(2, bytes(6)), -1),
    *_sized(pdu(3), 1),
    *_sized(pdu(5, bytes(2)), -1, 1),
    *_sized(pdu(6, bytes(6)), -1, 1),
    *_sized(_via(1, 1, b""), -7),
)


def inputs(target: str) -> list[bytes]:
    """Return the rules' inputs for one target of the fuzzer."""
    table = {"label": LABELS, "address": ADDRESSES + OTHER_BUILD_ADDRESSES, "packet": FRAMES}.get(target, ())
    return [data for rule in table for data, _ in rule.inputs()]
