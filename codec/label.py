"""The label: an address, a table and a CRC-32. docs/format.md describes the same layout in prose."""

import zlib
from enum import IntEnum
from typing import Any

from construct import Array, Computed, If, IfThenElse, Struct, Switch

from codec import bits
from codec.bits import MAX_BITS, Bits, BitStream, Context, Counted, Field, Golomb, Padding, RunningTotal, Until, Valid
from codec.support.errors import FormatError

VERSION = 1
MAX_ID_BITS = 24
MAX_HEIGHT = 1 << MAX_BITS
WIDTH_BITS = 5
CRC_BYTES = 4
NODE_ID_OFFSET = 24 + WIDTH_BITS  # in bits: after the version, kind, build id and id_bits


class Kind(IntEnum):
    FULL = 0  # trees; a table lists every child that leads to a target
    LIGHT = 1  # trees; a table lists heavy children, an address the light nodes above it
    INTERVAL = 2  # runs of ids
    ZONES = 3  # halves of halves of the island's ids
    LISTED = 4  # zones, and a list of the only neighbours that a packet may go to


ZONE_KINDS = (Kind.ZONES, Kind.LISTED)


class Order(IntEnum):
    """The order of each Golomb code: about the bit length of its usual values."""

    ENTRIES = 3
    LIGHTS = 0
    UNIT = 6
    NEIGHBOURS = 4
    NEIGHBOUR_GAP = 1
    GROUPS = 3
    TREES = 3
    TREE_GAP = 0
    OWN = 1
    CHILDREN = 0
    CHILD_SIZE = 1
    RUNS = 5
    RUN_LENGTH = 3
    ISLAND = 0
    HALVINGS = 0
    HEIGHT_CHANGE = 2


def _header(context: Context) -> Context:
    """Return the innermost address that is being read, or else the label's."""
    while "id_bits" not in context and "address" not in context:
        context = context._
    return context if "id_bits" in context else context.address


def _neighbour_count(context: Context) -> int:
    while "neighbours" not in context:
        context = context._
    return len(context.neighbours)


def _id_limit(context: Context) -> int:
    return int(1 << _header(context).id_bits)


def _is_light(context: Context) -> bool:
    return bool(_header(context).kind == Kind.LIGHT)


def _has_trees(context: Context) -> bool:
    return bool(_header(context).kind in (Kind.FULL, Kind.LIGHT))


def _width(least: int, most: int = MAX_BITS) -> Valid:
    return Valid(Bits(WIDTH_BITS), lambda width, _: least <= width <= most, f"is not a width from {least} to {most}")


NODE_ID = Bits(lambda this: _header(this).id_bits)

ENTRY = Struct(
    "slot" / Bits(lambda this: this._.slot_bits),
    "depth" / Bits(lambda this: this._.depth_bits),
    "lights" / If(_is_light, Counted(Order.LIGHTS, NODE_ID)),
)

ADDRESS = Struct(
    "version"
    / Valid(Bits(4), lambda version, _: version == VERSION, "is not a format version that this release reads"),
    "kind" / Valid(Bits(4), lambda kind, _: kind <= max(Kind), "is not a label kind"),
    "build" / Bits(16),
    "id_bits" / _width(1, MAX_ID_BITS),
    "node" / NODE_ID,
    "slot_bits" / If(_has_trees, _width(1)),
    "depth_bits" / If(_has_trees, _width(0)),
    "entries" / If(_has_trees, Counted(Order.ENTRIES, ENTRY)),
    "padding" / Padding(),
)

NEIGHBOUR = Struct(
    "gap" / Golomb(Order.NEIGHBOUR_GAP),
    "end" / RunningTotal("neighbour ids", lambda end, this: end + this.gap + 1, _id_limit),
    "id" / Computed(lambda this: this.end - 1),
)

NEIGHBOUR_INDEX = Valid(
    Bits(lambda this: max(_neighbour_count(this) - 1, 0).bit_length()),
    lambda index, this: index < _neighbour_count(this),
    "is not an index into the neighbours",
)

CHILD = Struct(
    "via" / NEIGHBOUR_INDEX,
    "extra" / Golomb(Order.CHILD_SIZE),
    "end" / RunningTotal("numbers", lambda end, this: end + this.extra + 1, lambda this: 1 << this._._._.number_bits),
)

SUBTREE = Struct(
    "first" / Bits(lambda this: this._._.number_bits),
    "own" / IfThenElse(_is_light, Golomb(Order.OWN), Bits(1)),
    "own_end" / RunningTotal("numbers", lambda _, this: this.first + this.own, lambda this: 1 << this._._.number_bits),
    "level" / If(_is_light, Golomb(Order.LIGHTS)),
    "children" / Counted(Order.CHILDREN, CHILD),
)

TREE = Struct(
    "gap" / Golomb(Order.TREE_GAP),
    "end"
    / RunningTotal("slots", lambda end, this: end + (this.gap + 1 << this._.number_bits), lambda _: 1 << MAX_BITS),
    "base" / Computed(lambda this: this.end - (1 << this._.number_bits)),
    "depth" / Bits(lambda this: this._.depth_bits),
    "parent" / If(lambda this: this.depth > 0, NEIGHBOUR_INDEX),
    "inner" / Bits(1),
    "subtree" / If(lambda this: this.inner, SUBTREE),
)

GROUP = Struct(
    "number_bits" / _width(0),
    "depth_bits" / _width(0),
    "trees" / Counted(Order.TREES, TREE),
)

TREE_TABLE = Struct(
    "neighbours" / Counted(Order.NEIGHBOURS, NEIGHBOUR),
    "unit" / Golomb(Order.UNIT),
    "groups" / Counted(Order.GROUPS, GROUP),
    "padding" / Padding(),
)

RUN = Struct(
    "via" / NEIGHBOUR_INDEX,
    "extra" / Golomb(Order.RUN_LENGTH),
    "end" / RunningTotal("ids", lambda end, this: end + this.extra + 1, _id_limit),
)

RUN_TABLE = Struct(
    "neighbours" / Counted(Order.NEIGHBOURS, NEIGHBOUR),
    "first" / NODE_ID,
    RunningTotal("ids", lambda _, this: this.first, _id_limit),
    "runs" / Counted(Order.RUNS, RUN),
    "padding" / Padding(),
)


def _zone_ends(zone: Context) -> list[int]:
    """Return the ends of the island's zones that start where this one does, largest first."""
    first, end = zone._.first, zone._.end
    ends = []
    while end - first > 1:
        if first == zone.start:
            ends.append(end)
        middle = (first + end) // 2
        first, end = (first, middle) if zone.start < middle else (middle, end)
    return [*ends, end]


def _height(zone: Context, change: int) -> int:
    """Return the zone's height. An odd change raises the previous zone's height, and an even one lowers it."""
    return int(zone.previous + (change + 1) // 2 * (1 if change % 2 else -1))


ZONE = Struct(
    "start" / RunningTotal("ids", lambda end, _: end, _id_limit),
    "halvings"
    / Valid(Golomb(Order.HALVINGS), lambda count, this: count < len(_zone_ends(this)), "halvings leave no id"),
    "end" / RunningTotal("ids", lambda _, this: _zone_ends(this)[this.halvings], _id_limit),
    "previous" / RunningTotal("heights", lambda height, _: height, lambda _: MAX_HEIGHT),
    "change" / Valid(Golomb(Order.HEIGHT_CHANGE), lambda change, this: _height(this, change) > 0, "leaves no height"),
    "height" / RunningTotal("heights", lambda _, this: _height(this, this.change), lambda _: MAX_HEIGHT),
    "via" / If(lambda this: this.height > 1, NEIGHBOUR_INDEX),
)

_ZONES = (
    "first" / Golomb(Order.ISLAND),
    RunningTotal("ids", lambda _, this: this.first, _id_limit),
    "extra" / NODE_ID,
    "end" / RunningTotal("island's ids", lambda _, this: this.first + this.extra + 1, _id_limit),
    "zones" / Until(lambda zone, this: zone.end == this.end, ZONE),
    "padding" / Padding(),
)

ZONE_TABLE = Struct("neighbours" / Counted(Order.NEIGHBOURS, NEIGHBOUR), *_ZONES)

LISTED_TABLE = Struct(
    "neighbours" / Counted(Order.NEIGHBOURS, NEIGHBOUR),
    "is_leaf" / Bits(1),
    "has_leaves" / Bits(1),
    "leaves" / If(lambda this: this.has_leaves, Array(_neighbour_count, Bits(1))),
    *_ZONES,
)

_TABLES = {
    Kind.FULL: TREE_TABLE,
    Kind.LIGHT: TREE_TABLE,
    Kind.INTERVAL: RUN_TABLE,
    Kind.ZONES: ZONE_TABLE,
    Kind.LISTED: LISTED_TABLE,
}

LABEL = Struct(
    "address" / ADDRESS,
    "table" / Switch(lambda this: this.address.kind, _TABLES),
)


def with_crc(body: bytes) -> bytes:
    return body + zlib.crc32(body).to_bytes(CRC_BYTES, "little")


def _body(label: bytes) -> BitStream:
    body = label[:-CRC_BYTES]
    if with_crc(body) != label:
        raise FormatError("crc", 8 * len(body), "the checksum does not match: the label is damaged or cut short")
    return BitStream(body)


def encode_address(address: Any) -> bytes:
    return bits.build(ADDRESS, address)


def decode_address(data: bytes) -> Any:
    """Return the address's fields, by their names in docs/format.md, or raise `FormatError`."""
    return bits.parse(ADDRESS, BitStream(data))


def encode_label(label: Any) -> bytes:
    return with_crc(bits.build(LABEL, label))


def decode_label(data: bytes) -> Any:
    """Return the label's fields, by their names in docs/format.md, or raise `FormatError`."""
    return bits.parse(LABEL, _body(data))


def label_fields(data: bytes) -> list[Field]:
    """Return every field of a label with its place, in wire order."""
    stream = _body(data)
    bits.parse(LABEL, stream)
    stream.record(" -> crc", 8 * CRC_BYTES, int.from_bytes(data[-CRC_BYTES:], "little"))
    return stream.fields


def id_bits(nodes: int) -> int:
    return max(1, (nodes - 1).bit_length())


def id_bits_in(label: bytes) -> int:
    """Return the width of the ids in a label or an address, without parsing it."""
    return label[3] >> 3


def kind_in(label: bytes) -> int:
    return label[0] & 0xF


def address_bits(nodes: int, entries: int, entry_bits: int) -> int:
    """Return the length of a tree address before its padding."""
    count_bits = 2 * (entries + (1 << Order.ENTRIES)).bit_length() - Order.ENTRIES - 1
    return NODE_ID_OFFSET + id_bits(nodes) + 2 * WIDTH_BITS + count_bits + entries * entry_bits
