"""The formats of management: the frames, requests and commands of surveys and updates. They belong to no build."""

import hashlib
import json
from collections.abc import Iterable, Mapping
from enum import IntEnum, IntFlag
from typing import Any

from construct import (
    Array,
    BitsInteger,
    BitStruct,
    Bytes,
    BytesInteger,
    Flag as BitFlag,
    GreedyBytes,
    GreedyRange,
    If,
    Int8ub,
    Int16ub,
    Int24ub,
    Int32ub,
    OffsettedEnd,
    OneOf,
    Padding,
    Prefixed,
    Struct,
    Switch,
    Terminated,
)

ADDRESS_BYTES = 4
HEAD_BYTES = 13  # of a frame on a source route
ROUTES = 16
MAX_NEW_HOPS = 15  # that one frame can add to a source route
MAX_HOPS = 4095
MAX_REQUEST_BYTES = (1 << 14) - 1
MAX_APP_BYTES = 65_535
MAX_BEACONS = 255
MAX_HEARD = 255
CHUNK_BYTES = 2048
GAP = 0xFFFF  # in place of a length: a fragment is missing
WANTS_ACK = 0x20
ENCRYPTED = b"\1"  # after the address of the neighbour to fetch from
STATUS_TAG_BYTES = 8


class FrameKind(IntEnum):
    DOWN = 0
    UP = 1
    ACK = 2
    ANNOUNCE = 3
    LEAF_POLL = 4
    FETCH = 5
    FRAGMENT = 6
    DOWN_WANTS_ACK = DOWN | WANTS_ACK
    UP_WANTS_ACK = UP | WANTS_ACK
    BEACON = 0x23
    ENCRYPTED_FETCH = 0x25
    ENCRYPTED_FRAGMENT = 0x26
    TIME_POLL = 0x40
    TIME_ANSWER = 0x41
    ENVELOPE = 0x42
    HEX_ENVELOPE = 0x43


class Delivery(IntEnum):
    """What became of a request on its source route."""

    ANSWERED = 0
    SILENT = 1
    UNKNOWN_ROUTE = 2


class FragmentKind(IntEnum):
    """Whether more of a request follows, or this ends it, or the host asks for more of the answer."""

    MORE = 0
    LAST = 1
    READ = 2


class Opcode(IntEnum):
    """The kinds of request. STAGE to MARK and CONFIGURE to KEEP_FIRMWARE are commands, which need a tag."""

    START_SURVEY = 0
    LINK_REPORT = 1
    STATUS = 2
    CONTACTS = 3
    FRAGMENT = 4
    STAGE = 5
    FETCH = 6
    COMMIT = 7
    REVISE = 8  # a board of release 0.2 answers this and the rest with its status, and does nothing
    MARK = 9
    CHECK = 10
    READ = 11
    SEALED = 12
    CONFIG_STATUS = 13
    CONFIGURE = 14
    CHANGE_KEY = 15
    FETCH_FIRMWARE = 16
    TEST_FIRMWARE = 17
    KEEP_FIRMWARE = 18
    FIRMWARE_FRAGMENT = 19
    FIRMWARE_STATUS = 20


class KeyStep(IntEnum):
    """The steps by which a board takes up a new network key."""

    ACCEPT = 0
    SEND = 1
    DROP_OTHERS = 2


class Installation(IntEnum):
    """How far a board is with a new firmware."""

    WAITING = 0  # for the host, since no neighbour gives it what it lacks
    AT_WORK = 1
    READY = 2
    TESTING = 3
    TESTED = 4  # for long enough to be kept


class Flag(IntFlag):
    SERVES_OTHER = 1
    UNSETTLED = 2  # a restart or a test boot is still to come, or under way
    ROLLED_BACK = 4
    AFTER_0_2 = 8  # the firmware is of a later release than 0.2


_ADDRESS = Bytes(ADDRESS_BYTES)
_REQUEST_ID = "request_id" / Int16ub  # its first four bits are the route's number

DOWN = Struct(
    _REQUEST_ID,
    "hops" / BitStruct("known" / BitsInteger(12), "new" / BitsInteger(4)),
    "addresses" / Array(lambda this: this.hops.new, _ADDRESS),
    "fragment" / GreedyBytes,
)
UP = Struct(
    _REQUEST_ID,
    "delivery" / OneOf(Int8ub, list(Delivery)),
    "reporter" / If(lambda this: this.delivery != Delivery.ANSWERED, _ADDRESS),
    "silent" / If(lambda this: this.delivery == Delivery.SILENT, _ADDRESS),
    "fragment" / GreedyBytes,
)
REQUEST_FRAGMENT = Struct("head" / BitStruct("kind" / BitsInteger(2), "offset" / BitsInteger(14)), "data" / GreedyBytes)
ANSWER_FRAGMENT = Struct("length" / Int16ub, "data" / GreedyBytes)

SURVEY_PARAMETERS = Struct("slots" / Int16ub, "rounds" / Int16ub, "first" / Int16ub, "beacons" / Int16ub)
APP_FRAGMENT = Struct("app" / Bytes(4), "offset" / Int16ub, "data" / GreedyBytes)
_ANNOUNCEMENT = Struct("serial" / Bytes(2), "round" / Int16ub, "survey" / Bytes(2), "parameters" / SURVEY_PARAMETERS)
ZONE = Struct("offset" / Int8ub, "next_offset" / Int8ub, "change" / Int16ub)  # in quarters of an hour
TIME_OF_DAY = Struct("milliseconds" / BytesInteger(6), "zone" / ZONE)
_TIME_POLL = Struct("nonce" / Bytes(6), "age" / Int16ub)
_FETCH = Struct("app" / Bytes(4), "offset" / Int16ub)
_BODIES = {
    FrameKind.DOWN: DOWN,
    FrameKind.DOWN_WANTS_ACK: DOWN,
    FrameKind.UP: UP,
    FrameKind.UP_WANTS_ACK: UP,
    FrameKind.ACK: Struct(_REQUEST_ID, "of" / OneOf(Int8ub, [FrameKind.DOWN, FrameKind.UP])),
    FrameKind.ANNOUNCE: _ANNOUNCEMENT,
    FrameKind.BEACON: _ANNOUNCEMENT,
    FrameKind.LEAF_POLL: Struct(),
    FrameKind.FETCH: _FETCH,
    FrameKind.FRAGMENT: APP_FRAGMENT,
    FrameKind.ENCRYPTED_FETCH: _FETCH,
    FrameKind.ENCRYPTED_FRAGMENT: APP_FRAGMENT,
    FrameKind.TIME_POLL: _TIME_POLL,
    FrameKind.TIME_ANSWER: Struct(*_TIME_POLL.subcons, "time" / TIME_OF_DAY),
    FrameKind.ENVELOPE: GreedyBytes,
    FrameKind.HEX_ENVELOPE: GreedyBytes,
}
_FOR_EVERYONE = FrameKind.ANNOUNCE, FrameKind.BEACON, FrameKind.LEAF_POLL, *range(0x40, 0x44)
FRAME = Struct(
    "kind" / OneOf(Int8ub, list(FrameKind)),
    "sender" / _ADDRESS,  # in an envelope, the key's generation
    "addressee" / If(lambda this: this.kind not in _FOR_EVERYONE, _ADDRESS),
    "body" / Switch(lambda this: this.kind, _BODIES),
    Terminated,
)

TIME = Struct("now_ms" / Int32ub, "slot_ms" / Int16ub, "room" / Int16ub, "duty_factor" / Int16ub)
LINK_REPORT = Struct(
    "address" / _ADDRESS,
    "serial" / Bytes(2),
    "survey" / Bytes(2),
    "joined" / Int16ub,
    "round" / Int16ub,
    "sent" / Int16ub,
    "heard" / GreedyRange(Struct("address" / _ADDRESS, "serial" / Bytes(2), "count" / Int8ub, "signals" / Int16ub)),
    Terminated,
)
STATUS = Struct(
    "counter" / Bytes(6),
    "flags" / Int8ub,
    "current" / Bytes(8),
    "other" / Bytes(8),
    "app" / Bytes(4),
    "spare_app" / Bytes(4),
    "spare_bytes" / Int16ub,
    "tag" / Bytes(STATUS_TAG_BYTES),
    Terminated,
)
CONFIG_IMAGE = Struct("label" / Prefixed(Int16ub, GreedyBytes), "settings" / GreedyBytes)

# Revisions in place
MARK_BYTES = 6
IMAGE = Struct(
    "flags" / BitStruct(Padding(6), "reports" / BitFlag, "has_leaves" / BitFlag),
    "group" / Bytes(4),
    "gateway" / Int24ub,
    "label" / GreedyBytes,
)
IMAGE_SETTINGS_BYTES = 8  # before its label
ORDER = Struct("replaces" / Bytes(4), "kept" / Int16ub, "rest" / GreedyBytes)
STATUS_HEAD = Struct("counter" / Bytes(6), "flags" / Int8ub)  # with which every kind of status begins
_LABEL_STATUS = *STATUS_HEAD.subcons, "bundle" / Bytes(4), "image_hash" / Bytes(4)
LABEL_STATUS = Struct(*_LABEL_STATUS, "tag" / Bytes(STATUS_TAG_BYTES), Terminated)
LABEL_REPORT = Struct(
    *_LABEL_STATUS,
    "mark" / Bytes(MARK_BYTES),
    "image" / OffsettedEnd(-STATUS_TAG_BYTES, GreedyBytes),
    "tag" / Bytes(STATUS_TAG_BYTES),
)

# Settings, keys and firmware
_HASH = Bytes(4)
CONFIG_STATUS = Struct(
    *STATUS_HEAD.subcons,
    "firmware" / Bytes(3),
    "key_generation" / Int32ub,
    "is_gateway" / BitFlag,
    "settings" / _HASH,
    "gateways" / _HASH,
    "envelopes" / _HASH,
    "key_checks" / OffsettedEnd(-STATUS_TAG_BYTES, GreedyRange(_HASH)),
    "tag" / Bytes(STATUS_TAG_BYTES),
)
FIRMWARE_STATUS = Struct(
    *STATUS_HEAD.subcons,
    "firmware" / Bytes(3),
    "state" / Int8ub,
    "lacking_bytes" / Int24ub,
    "file" / _HASH,
    "offset" / Int16ub,
    "error" / OffsettedEnd(-STATUS_TAG_BYTES, GreedyBytes),
    "tag" / Bytes(STATUS_TAG_BYTES),
)


def is_management(frame: bytes) -> bool:
    """Say whether a frame is a management frame. Any other gives a width for its ids."""
    return not frame[0] & 0x18


def address_of(name: str) -> bytes:
    return hashlib.sha256(name.encode()).digest()[:ADDRESS_BYTES]


def describe_app(source: bytes) -> bytes:
    """Return an application's SHA-256 and its size. The first four bytes are the application's id."""
    return hashlib.sha256(source).digest() + min(len(source), MAX_APP_BYTES).to_bytes(2)


def list_hash(parts: Iterable[str]) -> bytes:
    """Hash a board's gateways or its envelopes."""
    return hashlib.sha256("\0".join(parts).encode()).digest()[:4]


def contacts_hash(names: Iterable[str]) -> bytes:
    return hashlib.sha256("\n".join(sorted(names)).encode()).digest()[:4]


def config_image(label: bytes, bank: Mapping[str, Any]) -> bytes:
    """Encode a label and its settings for a board's spare bank. A board reads a missing part of its role as false."""
    settings = {**bank, "role": {name: value for name, value in bank["role"].items() if value}}
    text = json.dumps(settings, separators=(",", ":"), ensure_ascii=False)
    return bytes(CONFIG_IMAGE.build({"label": label, "settings": text.encode()}))


def image_hash(image: bytes) -> bytes:
    return hashlib.sha256(image).digest()[:4]


def order(old: bytes, new: bytes) -> bytes:
    """Encode the body of a REVISE, which turns one image into another. What both begin with is not sent."""
    kept = next((at for at, (a, b) in enumerate(zip(old, new, strict=False)) if a != b), min(len(old), len(new)))
    return bytes(ORDER.build({"replaces": image_hash(old), "kept": kept, "rest": new[kept:]}))
