"""Mutating by structure. Checksums are then repaired, so that a mutant reaches the decoder behind them."""

from collections import defaultdict
from contextlib import suppress
from functools import lru_cache
from random import Random

from bitarray import bitarray
from bitarray.util import int2ba

from codec.bits import MAX_BITS, BitStream, Field
from codec.bundle_file import DIGEST_BYTES, with_digest
from codec.frame import FRAME
from codec.label import ADDRESS, CRC_BYTES, LABEL, with_crc
from codec.pdu import PDU
from codec.support.errors import FormatError
from hoplabel.fuzzing.samples import IN_STEPS, join_steps, split_steps

_LAYOUTS = {"label": LABEL, "address": ADDRESS, "packet": FRAME, "pdu": PDU}
MAX_BYTES = 4096


def unsealed(target: str, data: bytes) -> bytes:
    if target == "label":
        return data[:-CRC_BYTES]
    if target == "bundle":
        return data[:-DIGEST_BYTES]
    return data


def sealed(target: str, body: bytes) -> bytes:
    if target == "label":
        return with_crc(body)
    if target == "bundle":
        return with_digest(body)
    return body


def mutate(target: str, data: bytes, rng: Random) -> bytes:
    if rng.random() < 0.03:  # the checksum is under test too
        return _mutate_bytes(data, rng)
    body = unsealed(target, data)
    if target in IN_STEPS:
        body = _mutate_steps(IN_STEPS[target], body, rng)
    elif target not in _LAYOUTS or rng.random() < 0.2:
        body = _mutate_bytes(body, rng)
    else:
        body = _mutate_fields(target, body, rng)
    return sealed(target, body[:MAX_BYTES])


def _mutate_bytes(data: bytes, rng: Random) -> bytes:
    at = rng.randrange(len(data) + 1)
    head, tail = data[:at], data[at + 1 :]
    byte = data[at] if at < len(data) else 0
    flipped = head + bytes((byte ^ 1 << rng.randrange(8),)) + tail
    off_by_one = head + bytes((byte + rng.choice((1, -1)) & 255,)) + tail
    run = rng.choice((b"\0", b"\xff")) * rng.choice((1, 2, 4, 8))
    overwritten = head + run + tail[len(run) - 1 :]
    replaced = head + rng.randbytes(rng.randrange(4)) + tail
    extended = data + bytes(rng.randint(1, 2))
    return rng.choice((flipped, off_by_one, overwritten, replaced, head, extended))


@lru_cache(maxsize=512)
def _fields(target: str, data: bytes) -> tuple[tuple[Field, ...], bitarray]:
    """Return the fields as far as they parse, and the bits after them."""
    stream = BitStream(data)
    with suppress(FormatError):
        _LAYOUTS[target].parse_stream(stream)
    return tuple(stream.fields), stream.bits[sum(field.bits for field in stream.fields) :]


def _mutate_fields(target: str, data: bytes, rng: Random) -> bytes:
    parsed, rest = _fields(target, data)
    fields = list(parsed)
    for _ in range(rng.choice((1, 1, 1, 2, 3))):
        if not fields:
            return _mutate_bytes(data, rng)
        at = _pick(fields, rng)
        roll = rng.random()
        if roll < 0.8:
            fields[at] = fields[at]._replace(value=_other_value(fields[at], rng))
            _resize_governed(fields, at)
        else:
            span = slice(at, at + rng.randint(1, 4))
            fields[span] = fields[span] * 2 if roll < 0.9 else []
    return (_written(fields) + rest).tobytes()


def _pick(fields: list[Field], rng: Random) -> int:
    """Pick a kind of field, so that rare ones get their turn, and then often its last field, where the sums end."""
    places = defaultdict(list)
    for place, field in enumerate(fields):
        places[field.path.rpartition(" ")[2]].append(place)
    alike = rng.choice(list(places.values()))
    return rng.choice((alike[-1], rng.choice(alike)))


def _other_value(field: Field, rng: Random) -> int:
    width = field.bits if field.order is None else rng.choice((2, 4, 8, 24, 28, 29, 30))
    power = 1 << rng.randint(0, width)
    if rng.random() < 0.2 and width:  # too narrow an integer reads this as the old value
        return field.value ^ 1 << rng.randrange(field.bits if field.order is None else MAX_BITS - 1)
    value = rng.choice(
        (field.value + 1, field.value - 1, 0, power, power - 1, (1 << width) - 1, rng.getrandbits(width))
    )
    return value % (1 << field.bits) if field.order is None else max(value - rng.choice((0, 1 << field.order)), 0)


def _resize_governed(fields: list[Field], at: int) -> None:
    """After a width changes, rewrite the fields that have it, so that what follows still parses."""
    scope, _, name = fields[at].path.rpartition(" -> ")
    governed = {"slot_bits": " slot", "depth_bits": " depth", "number_bits": " first"}.get(name)
    if governed is None:
        return
    for place, field in enumerate(fields):
        if field.path.startswith(scope) and field.path.endswith(governed):
            fields[place] = field._replace(bits=fields[at].value, value=field.value % (1 << fields[at].value))


def _written(fields: list[Field]) -> bitarray:
    bits = bitarray(endian="big")
    for field in fields:
        code, width = field.value, field.bits
        if field.order is not None:
            code += 1 << field.order
            width = 2 * code.bit_length() - field.order - 1
        elif field.path.endswith("padding"):
            width = -len(bits) % 8
        if width:
            bits += int2ba(code % (1 << width), width, "big")
    return bits


def _mutate_steps(step_target: str, data: bytes, rng: Random) -> bytes:
    steps = list(split_steps(data)) or [(0, b"")]
    for _ in range(rng.randint(1, 3)):
        at = rng.randrange(len(steps))
        roll = rng.random()
        delay, frame = steps[at]
        if roll < 0.5:
            steps[at] = delay, mutate(step_target, frame, rng)
        elif roll < 0.7:
            steps[at] = rng.randrange(256), frame
        else:
            steps.insert(rng.randrange(len(steps) + 1), (delay, frame if roll < 0.9 else b""))
    return join_steps(steps)
