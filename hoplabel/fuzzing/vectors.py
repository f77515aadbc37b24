"""Test vectors for someone who writes a decoder in another language. docs/manual/fuzzing.md describes each key."""

import json
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from random import Random
from typing import Any

from codec.bundle import Bundle
from codec.frame import decode_frame, tag
from codec.label import VERSION, Kind, decode_address, decode_label, encode_address
from codec.pdu import decode_pdu, seal
from codec.support.errors import FormatError
from codec.support.files import write_file
from hoplabel.fuzzing import generators, rules, samples
from hoplabel.fuzzing.cases import Case, boundary_cases
from hoplabel.fuzzing.rules import HEARERS, Rule
from hoplabel.fuzzing.targets import reference

Vector = dict[str, Any]

_KEYS = (b"0123456789abcdef", bytes(range(64)), bytes(range(65)))  # HMAC hashes a key of over 64 bytes
_DIGEST = "0123456789abcdef"
_PACKET_ID_BYTES = 4
_RANDOM_INPUTS_PER_KIND = 20
_ROUTES_PER_LABEL = 2
_BUNDLE_LABELS = 100
_TAG, _SEAL = "The tag is that of the frame, under the key", "The PDU was sealed with this key, bundle and header"


def plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: plain(item) for name, item in value.items() if not name.startswith("_") and item is not None}
    if isinstance(value, list):
        return [plain(item) for item in value]
    return value.hex() if isinstance(value, bytes) else value


def _validity(rule: str, *, is_valid: bool) -> Vector:
    return {"valid": True} if is_valid else {"valid": False, "rule": rule}


def _cases(table: Iterable[Rule]) -> list[tuple[bytes, Vector]]:
    found = {data: _validity(rule.name, is_valid=is_valid) for rule in table for data, is_valid in rule.inputs()}
    return list(found.items())


def _decoded(table: Iterable[Rule], sound: list[bytes], decode: Callable[[bytes], Any]) -> Iterator[Vector]:
    """Yield a vector for each input. Its validity comes from its rule, so the tests can hold the codec to it."""
    for data, validity in [(data, {"valid": True}) for data in sound] + _cases(table):
        try:
            reading = {"fields": plain(decode(data))}
        except FormatError as error:
            reading = {"error": {"field": error.field, "bit_offset": error.bit_offset, "problem": error.problem}}
        yield {"hex": data.hex(), **validity, **reading}


def _generated(target: str, rng: Random) -> list[bytes]:
    cases = [*boundary_cases(target), *(Case(kind, {}) for kind in Kind for _ in range(_RANDOM_INPUTS_PER_KIND))]
    return [case.make(target, rng) for case in cases]


def _step(label: bytes, address: Any) -> Vector:
    hop, potential = reference.expected_step(generators.decoded(label), address)
    unknown = reference.NO_POTENTIAL if address.kind in generators.TREE_KINDS else -1
    return {
        "label": label.hex(),
        "address": encode_address(address).hex(),
        "hop": hop,
        "potential": None if potential == unknown else potential,
    }


def _steps(labels: list[bytes], rng: Random) -> Iterator[Vector]:
    for bundle in samples.networks():
        for _ in range(20):
            node, target = rng.sample(range(len(bundle)), 2)
            yield _step(bundle.labels[node], decode_address(bundle.address(target)))
    for label in labels:
        own, *others = generators.targets(generators.decoded(label), rng, _ROUTES_PER_LABEL)
        yield from (_step(label, address) for address in others if address.node != own.node)


def _routes() -> Iterator[Vector]:
    well_ended = [rule for rule in rules.ADDRESSES if rule.name != "left_over"]  # a router ignores what follows
    malformed = [(address, validity) for address, validity in _cases(well_ended) if not validity["valid"]]
    for address, validity in _cases(rules.OTHER_BUILD_ADDRESSES) + malformed:
        yield {"label": rules.hearer_of(address).hex(), "address": address.hex(), **validity}


def _heard() -> Iterator[Vector]:
    for frame, validity in _cases((*rules.FRAMES, *rules.OTHER_BUILD_FRAMES)):
        yield {"label": HEARERS[frame[0] >> 5 & 1].hex(), "hex": frame.hex(), **validity}


def _spoilt(data: bytes, *places: int) -> Iterator[tuple[bytes, bool]]:
    yield data, True
    for place in places:
        yield data[:place] + bytes([data[place] ^ 1]) + data[place:][1:], False


def _tags() -> Iterator[Vector]:
    frame = rules.frame(0, rules.packet() + b"21.5")
    for key in _KEYS:
        for data, is_valid in [*_spoilt(frame + tag(key, frame), -9, -8, -1), (frame, False), (frame[:5], False)]:
            yield {"key": key.hex(), "hex": data.hex(), **_validity("tag", is_valid=is_valid)}


def _encryption() -> Iterator[Vector]:
    header = rules.packet(reply=b"", marked=True)
    key = _KEYS[0]
    for length in (0, 10, 11, 60):  # with a PDU's header, a block and a byte more
        pdu = rules.pdu(1, bytes(range(length)))
        packet = header + seal(key, _DIGEST, header, _PACKET_ID_BYTES, 2, pdu)
        changed = _spoilt(packet, 3, len(header) - 1, len(header) + 2, -5, -4, -1)
        for data, is_valid in [*changed, (packet[: len(header) + 3], False)]:
            parts = {
                "header": data[: len(header)].hex(),
                "name_bytes": _PACKET_ID_BYTES,
                "hex": data[len(header) :].hex(),
            }
            validity = _validity("seal", is_valid=is_valid) | ({"letter": pdu.hex()} if is_valid else {})
            yield {"key": key.hex(), "bundle": _DIGEST, **parts, **validity}


def write_vectors(path: Path, seed: int, bundle: Bundle | None = None) -> int:
    """Write the vectors, with the largest labels of any `bundle` among them, and return their number."""
    rng = Random(seed)
    labels, addresses, frames = (_generated(target, rng) for target in ("label", "address", "packet"))
    if bundle:
        labels += sorted(bundle.labels, key=len)[-_BUNDLE_LABELS:]
    groups = {
        "labels": list(_decoded(rules.LABELS, samples.seeds("label") + labels, decode_label)),
        "addresses": list(_decoded(rules.ADDRESSES, samples.seeds("address") + addresses, decode_address)),
        "frames": list(_decoded(rules.FRAMES, samples.seeds("packet") + frames, decode_frame)),
        "letters": list(_decoded(rules.PDUS, [], decode_pdu)),
        "steps": list(_steps(labels, rng)),
        "routes": list(_routes()),
        "heard": list(_heard()),
        "tags": list(_tags()),
        "encryption": list(_encryption()),
    }
    tables = (
        rules.LABELS,
        rules.ADDRESSES,
        rules.OTHER_BUILD_ADDRESSES,
        rules.FRAMES,
        rules.OTHER_BUILD_FRAMES,
        rules.PDUS,
    )
    texts = {rule.name: rule.text for table in tables for rule in table} | {"tag": _TAG, "seal": _SEAL}
    write_file(path, json.dumps({"format_version": VERSION, "rules": texts, **groups}, indent=1).encode())
    return sum(map(len, groups.values()))
