"""The bytes of a `.hop` file, and the checks that it must pass. docs/format.md describes them."""

import hashlib
import io
import math
import re
from collections.abc import Mapping as MappingType, Sequence
from dataclasses import asdict, dataclass, field, fields
from itertools import pairwise
from typing import Any

import numpy as np
from construct import (
    Bytes,
    Const,
    ConstructError,
    Float64l,
    GreedyBytes,
    If,
    Int8ul,
    Int16ul,
    Int32ul,
    Int64ul,
    Mapping,
    OneOf,
    PascalString,
    Prefixed,
    Struct,
    Terminated,
)

from codec.graph.links import COSTS
from codec.graph.survey import LOWEST_MIN_PDR, Survey, pair_keys
from codec.label import CRC_BYTES, MAX_ID_BITS, NODE_ID_OFFSET, ZONE_KINDS, id_bits_in, kind_in, with_crc
from codec.support.arrays import Floats, Ints, offsets
from codec.support.errors import FormatError

MAGIC = b"HOPLABEL"
VERSION = 4  # a bundle is written in the first version that can hold it
MAX_BYTES = 1 << 33
PROMISES = ("stretch", "detour", "delivery")
DIGEST_BYTES = 32

_TEXT = PascalString(Int8ul, "utf8")
_BOOLEAN = Mapping(Int8ul, {False: 0, True: 1})
_BLOCK = Prefixed(Int64ul, GreedyBytes)
_STRINGS = Struct("lengths" / _BLOCK, "data" / _BLOCK)
_LINEAGE = Struct("digest" / Bytes(8), "max_label_bytes" / Int32ul, "retired_ids" / _BLOCK, "retired_names" / _STRINGS)

SETTINGS = Struct(
    "scheme" / _TEXT,
    "promise" / Mapping(Int8ul, {name: code for code, name in enumerate(PROMISES)}),
    "cost" / Mapping(Int8ul, {name: code for code, name in enumerate(COSTS)}),
    "epsilon" / Float64l,
    "radio_range" / Float64l,
    "pruned" / _BOOLEAN,
    "disk_graph" / _BOOLEAN,
    "radio" / _TEXT,
)

BUNDLE = Struct(
    "magic" / Const(MAGIC),
    "version" / OneOf(Int16ul, range(1, VERSION + 1)),
    "settings" / SETTINGS,
    "nodes" / Int32ul,
    "names" / _STRINGS,
    "macs" / _STRINGS,
    "labels" / _STRINGS,
    "address_bytes" / _BLOCK,
    "rows" / _BLOCK,
    "points" / _BLOCK,
    "links" / _BLOCK,
    "leaves" / If(lambda this: this.version > 1, _BLOCK),
    "survey" / If(lambda this: this.version > 1, Struct("min_pdr" / Float64l, "pairs" / _BLOCK, "pdr" / _BLOCK)),
    "groups" / If(lambda this: this.version > 1, _STRINGS),
    "unplaced" / If(lambda this: this.version > 2, _BLOCK),
    "degrees" / If(lambda this: this.version > 2, _BLOCK),
    "lineage" / If(lambda this: this.version > 3, _LINEAGE),
    "end" / Terminated,
)


@dataclass(frozen=True)
class Settings:
    scheme: str
    promise: str
    cost: str
    epsilon: float
    radio_range: float
    pruned: bool
    disk_graph: bool
    radio: str  # empty if the build named none


@dataclass(frozen=True)
class Lineage:
    """What a build with room to mend hands on to its revisions."""

    digest: str  # of the first build
    max_label_bytes: int  # a label that mending makes longer than this is computed afresh
    retired: MappingType[int, str]  # the ids that nodes have given up, with their names. No other node may get them


@dataclass(frozen=True, eq=False)
class Contents:
    """What the file holds. The nodes are in the order of their ids, which have gaps only if there is a lineage."""

    settings: Settings
    names: Sequence[str] = field(repr=False)
    macs: Sequence[str] = field(repr=False)  # lower-case hex; empty where the site file had none
    labels: Sequence[bytes] = field(repr=False)
    address_bytes: Ints = field(repr=False)
    rows: Ints = field(repr=False)  # each node's place in the site file's order
    points: Floats = field(repr=False)  # all 0 if the build had no positions
    links: Ints = field(repr=False)
    leaves: Ints = field(repr=False, default_factory=lambda: np.empty(0, np.int64))
    survey: Survey | None = field(repr=False, default=None)
    groups: Sequence[str] = field(repr=False, default=())  # none at all, or "" for each node that is in none
    unplaced: Ints = field(repr=False, default_factory=lambda: np.empty(0, np.int64))  # in a partly placed site
    degrees: Floats = field(repr=False, default_factory=lambda: np.empty((0, 2)))  # WGS 84; none for a planar site
    lineage: Lineage | None = field(repr=False, default=None)  # only if the build has room to mend

    def __len__(self) -> int:
        return len(self.names)

    @property
    def version(self) -> int:
        if self.lineage:
            return 4
        if len(self.unplaced) or len(self.degrees):
            return 3
        return 2 if self.survey or len(self.leaves) or self.groups else 1


def node_ids(labels: Sequence[bytes]) -> Ints:
    """Return the id in each of these labels, which are of one build."""
    heads = np.frombuffer(b"".join(label[:8].ljust(8, b"\0") for label in labels), ">u8")
    return np.asarray(heads << NODE_ID_OFFSET >> 64 - id_bits_in(labels[0]), np.int64)


def with_digest(body: bytes) -> bytes:
    return body + hashlib.sha256(body).digest()


def encode_bundle(bundle: Contents) -> bytes:
    def strings(items: Sequence[bytes]) -> dict[str, bytes]:
        return {"lengths": np.array([len(item) for item in items], "<u4").tobytes(), "data": b"".join(items)}

    survey = bundle.survey or Survey(np.empty((0, 2), np.int64), np.empty(0), 0)
    content = {
        "version": bundle.version,
        "settings": asdict(bundle.settings),
        "nodes": len(bundle),
        "names": strings([name.encode() for name in bundle.names]),
        "macs": strings([bytes.fromhex(mac) for mac in bundle.macs]),
        "labels": strings(bundle.labels),
        "address_bytes": bundle.address_bytes.astype("<u4").tobytes(),
        "rows": bundle.rows.astype("<u4").tobytes(),
        "points": bundle.points.astype("<f8").tobytes(),
        "links": bundle.links.astype("<u4").tobytes(),
        "leaves": bundle.leaves.astype("<u4").tobytes(),
        "survey": {
            "min_pdr": survey.min_pdr,
            "pairs": survey.pairs.astype("<u4").tobytes(),
            "pdr": survey.pdr.astype("<f8").tobytes(),
        },
        "groups": strings([group.encode() for group in bundle.groups]),
        "unplaced": bundle.unplaced.astype("<u4").tobytes(),
        "degrees": bundle.degrees.astype("<f8").tobytes(),
        "lineage": None,
    }
    if lineage := bundle.lineage:
        retired = sorted(lineage.retired)
        content["lineage"] = {
            "digest": bytes.fromhex(lineage.digest),
            "max_label_bytes": lineage.max_label_bytes,
            "retired_ids": np.array(retired, "<u4").tobytes(),
            "retired_names": strings([lineage.retired[each].encode() for each in retired]),
        }
    return with_digest(BUNDLE.build(content))


def decode_contents(data: bytes) -> Contents:
    """Decode a file's bytes, or raise `FormatError`.

    Sizes are only ever compared with the data, so a huge claim costs no memory.
    """
    if not data.startswith(MAGIC):
        raise FormatError("magic", 0, "this is not a hoplabel bundle")
    body = data[:-DIGEST_BYTES]
    if hashlib.sha256(body).digest() != data[-DIGEST_BYTES:]:
        raise FormatError("sha256", 8 * len(body), "the checksum does not match: the file is damaged or cut short")
    stream = io.BytesIO(body)
    try:
        content = BUNDLE.parse_stream(stream)
    except (ConstructError, UnicodeDecodeError) as error:
        name = ".".join(re.findall(r"-> (\w+)", getattr(error, "path", None) or "")) or "settings"
        problem = "it needs a newer hoplabel" if name == "version" else "it is malformed or longer than the file"
        raise FormatError(name, 8 * stream.tell(), problem) from None
    return _Checker(content).checked()


@dataclass
class _Checker:
    """Turns parsed blocks into arrays, and refuses any that contradict each other."""

    content: Any

    def require(self, holds: object, name: str, problem: str) -> None:
        if not holds:
            earlier = BUNDLE.subcons[: [part.name for part in BUNDLE.subcons].index(name)]
            raise FormatError(name, 8 * len(Struct(*earlier).build(self.content)), problem)

    def per_node(self, name: str, block: bytes, dtype: str, width: int = 1) -> Any:
        expected = self.content.nodes * width * np.dtype(dtype).itemsize
        self.require(len(block) == expected, name, f"{len(block)} bytes do not suit {self.content.nodes} nodes")
        return np.frombuffer(block, dtype)

    def strings(self, name: str) -> list[bytes]:
        lengths, data = self.content[name].lengths, self.content[name].data
        starts = offsets(self.per_node(name, lengths, "<u4")).tolist()
        self.require(starts[-1] == len(data), name, "the lengths do not add up")
        return [data[start:end] for start, end in pairwise(starts)]

    def texts(self, name: str) -> list[str]:
        encoded = self.strings(name)
        texts = [text.decode(errors="replace") for text in encoded]
        self.require([text.encode() for text in texts] == encoded, name, "a name is not UTF-8")
        return texts

    def groups(self) -> list[str]:
        stored = self.content.groups
        groups = self.texts("groups") if stored and (stored.lengths or stored.data) else []
        self.require(any(groups) or not groups, "groups", "no node is in any")
        return groups

    def names(self) -> list[str]:
        names = self.texts("names")
        self.require(len(set(names)) == len(names), "names", "two nodes share a name")
        return names

    def ids(self, name: str, block: bytes, width: int) -> Ints:
        """Decode rows of `width` node ids, which must be in rising order."""
        self.require(len(block) % (4 * width) == 0, name, "an id is cut short")
        ids = np.frombuffer(block, "<u4").reshape(-1, width).astype(np.int64)
        self.require((ids < self.content.nodes).all(), name, "an id is not that of a node")
        self.require((np.diff(pair_keys(ids[:, [0, -1]])) > 0).all(), name, "they are out of order")
        return ids

    def links(self) -> Ints:
        links = self.ids("links", self.content.links, 2)
        self.require((links[:, 0] < links[:, 1]).all(), "links", "a link does not join two nodes")
        return links

    def leaves(self) -> Ints:
        return self.ids("leaves", self.content.leaves or b"", 1).ravel()

    def unplaced(self, settings: Settings) -> Ints:
        ids = self.ids("unplaced", self.content.unplaced or b"", 1).ravel()
        needs_all = settings.disk_graph or settings.cost == "distance"
        self.require(not (len(ids) and needs_all), "unplaced", "these settings need every position")
        return ids

    def degrees(self) -> Floats:
        block = self.content.degrees
        degrees: Floats = (self.per_node("degrees", block, "<f8", 2) if block else np.empty(0)).reshape(-1, 2)
        self.require((np.abs(degrees) <= (180, 90)).all(), "degrees", "a position is not on the globe")
        return degrees

    def survey(self) -> Survey | None:
        stored = self.content.survey
        if not stored or (repr(stored.min_pdr), stored.pairs, stored.pdr) == ("0.0", b"", b""):
            return None
        self.require(LOWEST_MIN_PDR <= stored.min_pdr <= 1, "survey", "the least usable PDR is out of range")
        pairs = self.ids("survey", stored.pairs, 2)
        self.require((pairs[:, 0] != pairs[:, 1]).all(), "survey", "a node hears itself")
        self.require(len(stored.pdr) == 8 * len(pairs), "survey", "there is not one PDR for each pair")
        pdr = np.frombuffer(stored.pdr, "<f8")
        self.require(((pdr > 0) & (pdr <= 1)).all(), "survey", "a PDR is out of range")
        return Survey(pairs, pdr, stored.min_pdr)

    def lineage(self, labels: list[bytes]) -> Lineage | None:
        stored = self.content.lineage
        if not stored:
            return None
        heads = {(label[:3], id_bits_in(label)) for label in labels}
        self.require(len(heads) == 1 and kind_in(labels[0]) in ZONE_KINDS, "labels", "these cannot be mended")
        bits = id_bits_in(labels[0])
        self.require(0 < bits <= MAX_ID_BITS, "labels", "their ids are too wide, or have no width")
        ids = node_ids(labels)
        self.require((np.diff(ids) > 0).all(), "labels", "their ids are out of order")
        lengths, data = stored.retired_names.lengths, stored.retired_names.data
        is_whole = len(lengths) == len(stored.retired_ids) and len(lengths) % 4 == 0
        self.require(is_whole, "lineage", "there is not one name for each retired id")
        retired, starts = (
            np.frombuffer(stored.retired_ids, "<u4").astype(np.int64),
            offsets(np.frombuffer(lengths, "<u4")),
        )
        is_apart = (np.diff(retired) > 0).all() and not np.isin(retired, ids).any()
        self.require(is_apart, "lineage", "a retired id is out of order, or in use")
        self.require((retired < 1 << bits).all(), "lineage", "a retired id is wider than the labels' ids")
        names = [data[start:end].decode(errors="replace") for start, end in pairwise(starts.tolist())]
        is_text = [len(name.encode()) for name in names] == np.diff(starts).tolist() and "".join(names).encode() == data
        self.require(is_text, "lineage", "a retired name is cut short, or not UTF-8")
        return Lineage(stored.digest.hex(), stored.max_label_bytes, dict(zip(retired.tolist(), names, strict=True)))

    def checked(self) -> Contents:
        content = self.content
        settings = Settings(**{part.name: content.settings[part.name] for part in fields(Settings)})
        self.require(0 < settings.radio_range < math.inf, "settings", "the range is not a positive number")
        self.require(0 <= settings.epsilon < math.inf, "settings", "epsilon is negative or not a number")
        self.require(content.nodes, "nodes", "there are none")

        names = self.names()
        macs = [mac.hex() for mac in self.strings("macs")]
        labels = self.strings("labels")
        self.require(all(with_crc(label[:-CRC_BYTES]) == label for label in labels), "labels", "a label is damaged")
        address_bytes = self.per_node("address_bytes", content.address_bytes, "<u4").astype(np.int64)
        fits = (address_bytes > 3) & (address_bytes + CRC_BYTES < [len(label) for label in labels])
        self.require(fits.all(), "address_bytes", "an address does not fit its label")
        rows = self.per_node("rows", content.rows, "<u4").astype(np.int64)
        self.require((np.sort(rows) == np.arange(content.nodes)).all(), "rows", "this is no order of the nodes")
        points = self.per_node("points", content.points, "<f8", 2).reshape(-1, 2)
        self.require(np.isfinite(points).all(), "points", "a coordinate is not finite")
        links, leaves, survey, groups = self.links(), self.leaves(), self.survey(), self.groups()
        self.require(survey or settings.cost != "etx", "settings", "there is no survey to take the ETX from")
        self.require(not survey or (survey.worse_pdr(links) >= survey.min_pdr).all(), "links", "a link is not usable")
        unplaced, degrees = self.unplaced(settings), self.degrees()
        nodes = names, macs, labels, address_bytes, rows, points
        bundle = Contents(settings, *nodes, links, leaves, survey, groups, unplaced, degrees, self.lineage(labels))
        self.require(content.version == bundle.version, "leaves", f"version {bundle.version} would do")
        return bundle
