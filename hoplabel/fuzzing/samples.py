"""Small networks of every scheme, and the valid inputs that mutation starts from."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache
from random import Random
from typing import Any

import numpy as np

from codec import mgmt
from codec.bundle import Bundle
from codec.bundle_file import encode_bundle
from codec.frame import COMPACT, VERSION, FrameType, Topic, encode_frame, id_bytes, link_header_bytes
from codec.graph.survey import Survey
from codec.label import CRC_BYTES, decode_address, with_crc
from codec.options import SCHEMES, Options
from codec.pdu import HAS_REPORTS, PduKind, encode_pdu
from codec.serial import (
    APP_ID,
    ARRIVAL,
    BUILDS,
    FIRMWARE,
    FIRMWARE_ID,
    FLOOD,
    IDENTITY,
    NOTICE,
    REPORTS,
    RESULT,
    SEGMENT,
    STATUS,
    Command,
    Event,
    News,
    Record,
    SegmentKind,
    encode_batch,
    encode_line,
)
from hoplabel.fuzzing import rules
from hoplabel.fuzzing.generators import decoded, router_of
from host_preprocess.build import build
from host_preprocess.graph.linking import link
from host_preprocess.mending.revisions import mended, present_part
from host_preprocess.sites.layouts import generate
from host_preprocess.sites.site import Site

LISTENER = 3  # the node that is fed frames
KEY = b"a key for the fuzzer alone"
# The targets whose input is a script of steps, and what each step holds.
IN_STEPS = {
    "node": "packet",
    "letter": "pdu",
    "line": "segment",
    "upkeep": "management frame",
    "watch": "frame or request",
    "provision": "action",
}
TIME_OF_DAY: bytes = mgmt.TIME_OF_DAY.build(
    {"milliseconds": 1_800_000_000_000, "zone": {"offset": 132, "next_offset": 136, "change": 40_000}}
)
_OTHER_BUILD_SAMPLING = 8


@cache
def networks() -> list[Bundle]:
    def built(layout: str, nodes: int, options: Options) -> Bundle:
        return build(link(Site.of(generate(layout, nodes)), 1.0), options)

    grid = link(Site.of(generate("grid", 16)), 1.0, leaves=["0", "5", "10"])
    survey = Survey.perfect(grid.links)
    surveyed = replace(grid, disk_graph=False, survey=replace(survey, pdr=np.linspace(0.7, 1, len(survey.pdr))))
    places: dict[str, Any] = {"unplaced": np.array([3]), "degrees": surveyed.site.points}
    return [
        *(built("ring", 14, Options(scheme, epsilon=1)) for scheme in SCHEMES),
        built("uniform", 40, Options("portal")),
        built("uniform", 40, Options("tree")),
        built("grid", 6, Options("portal", epsilon=0.001, prune=False)),  # wide fields
        built("grid", 270, Options("interval", epsilon=1)),  # ids of two bytes
        built("holes", 270, Options("zones")),
        replace(build(surveyed, Options("zones", cost="etx")), groups=["", "north"] * 8, **places),
    ]


@cache
def revisions() -> list[Bundle]:
    """Return a bundle with room to mend for each kind of zones label. Each has retired ids."""
    site = Site.of(generate("grid", 9))
    wholes = [build(link(site, 1.0, leaves=leaves), Options("zones", spare=True)) for leaves in ([], ["2"])]
    return [mended(present_part(whole, ["0"], ["4", "8"])) for whole in wholes]


def network_with(build_id: bytes) -> Bundle | None:
    return next((bundle for bundle in networks() if bundle.labels[0][1:3] == build_id), None)


def reader_of(address: bytes) -> bytes:
    """Return the label of the router that is given this address."""
    if bundle := network_with(address[1:3]):
        return bundle.labels[sum(address) % len(bundle)]
    return rules.hearer_of(address) if address[1:3] == rules.BUILD.to_bytes(2) else _generated_router(address)


def hearer_of(frame: bytes) -> bytes:
    """Return the label of the node that is given this frame."""
    if bundle := network_with(frame[1:3]):
        return bundle.labels[LISTENER]
    return rules.HEARERS[frame[0] >> 5 & 1] if frame[1:3] == rules.BUILD.to_bytes(2) else _generated_router(frame)


def _generated_router(data: bytes) -> bytes:
    """Return the label for the input's build id. For a fixed share of the inputs, one bit of that id is changed."""
    build_id = int.from_bytes(data[1:3])
    label = router_of(build_id)
    bit, remainder = divmod(sum(data), _OTHER_BUILD_SAMPLING)
    if remainder:
        return label
    return with_crc(label[:1] + (build_id ^ 1 << bit % 16).to_bytes(2) + label[3:-CRC_BYTES])


def is_of_build(address: Any, bundle: Bundle) -> bool:
    return shares_build(address, bundle.labels[0])


def shares_build(address: Any, label: bytes) -> bool:
    own = decoded(label).address
    return all(address[name] == own[name] for name in ("kind", "build", "id_bits"))


def pdu_network(choice: int) -> tuple[Bundle, bool]:
    """Return a network with one or the other version of the frame, and whether it encrypts."""
    return networks()[list(SCHEMES).index("portal" if choice & 1 else "zones")], bool(choice & 2)


def peer_in(bundle: Bundle) -> int:
    return bundle.neighbours(LISTENER)[0]


def pdu_frame(bundle: Bundle, sequence: int, payload: bytes, *, is_flood: bool) -> bytes:
    """Return a frame that carries a PDU from the listener's peer."""
    peer = peer_in(bundle)
    target = peer if is_flood else LISTENER
    packet: dict[str, Any] = {"source": peer, "sequence": sequence | 1 << 22, "target": target, "reply": None}
    if not bundle.compact:
        addresses = {"target": decode_address(bundle.address(target)), "reply": decode_address(bundle.address(peer))}
        packet = {"source": peer ^ 1, "sequence": sequence, **addresses}
    body = packet = packet | {"has_reply": 1, "payload": payload}
    if is_flood:
        body = {"topic": Topic.FLOOD, "hops": 0, "packet": packet} | dict.fromkeys(
            ("serial", "origin", "potential", "target")
        )
    kind = FrameType.SEARCH if is_flood else FrameType.DATA
    return encode_frame(_header(bundle) | {"type": kind, "sender": peer, "subject": LISTENER, "body": body})


def _header(bundle: Bundle) -> dict[str, object]:
    version = COMPACT if bundle.compact else VERSION
    return {"version": version, "id_bytes": id_bytes(len(bundle)), "build": int(bundle.build_id, 16)}


def _reports() -> bytes:
    """Return a report with an age, and one with a time of day."""
    times = [{"is_age": True, "centiseconds": 90}, {"is_age": False, "centiseconds": 180_000_000_000}]
    return bytes(REPORTS.build([{"number": n, "made": made, "payload": b"21.5"} for n, made in enumerate(times)]))


def pdus(bundle: Bundle) -> list[bytes]:
    """Return a PDU of every kind. The answers suit the listener's own message, the first of epoch 2."""

    def pdu(kind: PduKind, count: int, fragment: tuple[int, int] | None = None, **body: object) -> bytes:
        head = {
            "reserved": body.pop("reserved", 0),
            "is_piece": int(bool(fragment)),
            "wants_reply": int(count == 3),
            "epoch": 2,
            "count": count,
        }
        body["piece"] = {"offset": fragment[0], "total": fragment[1]} if fragment else None
        return encode_pdu(head | {"kind": kind, "body": body})

    def via(ahead: int, inner: bytes) -> bytes:
        addresses = [decode_address(bundle.address(node)) for node in (0, 5)]
        route = {"kind": PduKind.VIA, "ahead": ahead, "count": len(addresses), "addresses": addresses}
        return encode_pdu(route | {"letter": inner})

    message = pdu(PduKind.MESSAGE, 3, data=b"dim 50")
    ping = pdu(PduKind.PING, 7)
    return [
        pdu(PduKind.PLAIN, 2, data=b"21.5"),
        message,
        pdu(PduKind.MESSAGE, 4, (0, 6), data=b"abc"),
        pdu(PduKind.MESSAGE, 4, (3, 6), data=b"def"),
        pdu(PduKind.GROUP, 5, group=0, spread_slots=9, data=b"off"),
        pdu(PduKind.GROUP, 6, (0, 4096), group=0, spread_slots=9, data=b"long"),
        ping,
        via(0, message),
        via(2, ping),
        pdu(PduKind.MORE, 1, have=300),
        pdu(PduKind.STALE, 1, highest_epoch=2, certain_ms=9999),
        pdu(PduKind.DONE, 1, data=b""),
        pdu(PduKind.MESSAGE, 8, reserved=HAS_REPORTS, data=_reports()),
        pdu(PduKind.MESSAGE, 9, (0, len(_reports())), reserved=HAS_REPORTS, data=_reports()[:9]),
        pdu(PduKind.MESSAGE, 9, (9, len(_reports())), reserved=HAS_REPORTS, data=_reports()[9:]),
    ]


def conversations(bundle: Bundle) -> list[list[bytes]]:
    """Return conversations of segments without their checksums: a host's, and then those of boards."""

    def talk(opening: bytes, batches: list[list[Record]]) -> list[bytes]:
        parts = [(SegmentKind.OPEN, opening)]
        for batch in map(encode_batch, batches):
            parts += [(SegmentKind.PART, batch[:4]), (SegmentKind.LAST, batch[4:])]
        fields = [{"kind": kind, "session": b"abcd", "number": n, "data": data} for n, (kind, data) in enumerate(parts)]
        return list(map(SEGMENT.build, fields))

    own, far = b"\1" + bundle.address(LISTENER), b"\2" + bundle.address(0) + bundle.address(9)
    flood = FLOOD.build({"group": bytes(4), "members": 1, "payload": b"off"})
    commands = [
        (Command.SEND, own + b"dim"),
        (Command.PING, own),
        (Command.FLOOD, flood),
        (Command.FOLLOW_UP, far),
        (Command.SEND, far),
        (Command.SELECT, bytes.fromhex(bundle.digest)),
        (Command.CLOCK, b""),
        (Command.SET_TIME, bytes(4) + TIME_OF_DAY),
        (Command.MANAGE, b"\0\1\0\0\x40\0" + bytes([mgmt.Opcode.LINK_REPORT])),
    ]
    identity: dict[str, Any] = {
        "node": LISTENER,
        "build": bytes.fromhex(bundle.build_id),
        "bundle": bytes.fromhex(bundle.digest),
    }
    result = RESULT.build({"milliseconds": 7, "answer": bytes(10)})
    builds = BUILDS.build({"release": 3, "is_emulated": False, "current": identity, "spare": None})
    arrival = ARRIVAL.build({"age_ms": 9, "bundle": identity["bundle"][:4], "id": bytes(6), "payload": b"21.5"})
    events = [Record(Event.UP, 1, b"21.5"), Record(Event.BUILDS, 0, builds), Record(Event.ARRIVAL, 1, arrival)]
    items = [{"news": news, "node": node} for news, node in zip(News, (0, 9, len(bundle)), strict=True)]
    events.append(Record(Event.NOTICE, 1, NOTICE.build({"bundle": identity["bundle"][:4], "items": items})))
    events.append(Record(Event.HEARD, 1, bytes(3)))
    events += [
        Record(outcome, request_id, result)
        for request_id, outcome in enumerate((Event.SILENT, Event.CONFIRMED, Event.BUSY), 1)
    ]
    counters = [{"place": place, "count": 0x060000} for place in (APP_ID, FIRMWARE_ID, FIRMWARE)]
    status = STATUS.build({"uptime_seconds": 5, "bundle": identity["bundle"][:2], "counters": counters, "error": b"x"})
    reports = ARRIVAL.build({"age_ms": 9, "bundle": identity["bundle"][:4], "id": bytes(6), "payload": _reports()})
    others = [
        Record(Event.REPORTS, 1, reports),
        Record(Event.MANAGED, 0, bytes(5)),
        Record(Event.TIME, 0, mgmt.TIME.build({"now_ms": 9, "slot_ms": 1, "room": 87, "duty_factor": 0})),
        *(Record(Event.CONFIRMED, request_id, bytes(4) + status) for request_id in (1, 2, 3)),
        Record(Event.UNSURE, 4, result),
        Record(Event.REFUSED, 5, result),
    ]
    requests = [[Record(kind, request_id, body)] for request_id, (kind, body) in enumerate(commands)]
    return [
        talk(b"\1", [*requests, [Record(Command.CANCEL, 4, b"\0")], []]),
        talk(IDENTITY.build(identity), [[record] for record in events]),
        talk(IDENTITY.build(identity), [[record] for record in others]),
    ]


def frames(bundle: Bundle) -> list[bytes]:
    """Return frames of every type, as the listener might hear them."""
    neighbours = bundle.neighbours(LISTENER)
    far = (LISTENER + len(bundle) // 2) % len(bundle)

    def address(node: int) -> Any:
        return node if bundle.compact else decode_address(bundle.address(node))

    def frame(kind: FrameType, subject: int, sender: int = neighbours[0], **body: object) -> bytes:
        return encode_frame(_header(bundle) | {"type": kind, "sender": sender, "subject": subject, "body": body})

    def data(target: int, sequence: int, reply: Any, kind: FrameType = FrameType.DATA) -> bytes:
        key = {"source": far, "has_reply": int(reply is not None), "sequence": sequence}
        return frame(kind, LISTENER, **key, target=address(target), reply=reply, payload=b"21.5")

    def search(topic: Topic, sender: int, origin: int, hops: int, potential: int | None = None) -> bytes:
        fields = {"topic": topic, "hops": hops, "serial": 7, "origin": origin, "potential": potential, "packet": None}
        return frame(FrameType.SEARCH, LISTENER, sender, **fields, target=far if potential is None else address(far))

    rescues = [
        (FrameType.RESCUE, {"potential": 1 << 20, "target": address(far)}),
        (FrameType.OFFER, {"potential": 1}),
    ]

    return [
        data(LISTENER, 1, None),
        data(LISTENER, 2, address(far)),
        data(far, 3, None),
        data(neighbours[-1], 4, address(far)),
        frame(FrameType.ACK, LISTENER, source=far, has_reply=0, sequence=3),
        frame(FrameType.WHO_HAS, LISTENER),
        frame(FrameType.WHO_HAS, neighbours[0]),
        # In this order, the next three make the listener a relay on a detour.
        search(Topic.QUESTION, neighbours[0], neighbours[0], 3, potential=0),
        search(Topic.ANSWER, neighbours[-1], neighbours[0], 1),
        data(far, 5, None, FrameType.DETOUR),
        search(Topic.QUESTION, neighbours[-1], far, 0, potential=1 << 20),
        search(Topic.OPEN_QUESTION, far, far, 1, potential=0),
        search(Topic.ANSWER, neighbours[-1], LISTENER, 0),
        search(Topic.LOST, neighbours[-1], neighbours[0], 0),
        *(frame(kind, far, neighbours[0], **body) for kind, body in rescues if not bundle.compact),
        *(frame(FrameType.HELLO, LISTENER, neighbour) for neighbour in neighbours),
        pdu_frame(bundle, 1, pdus(bundle)[1], is_flood=False),
        pdu_frame(bundle, 2, pdus(bundle)[4], is_flood=True),
    ]


def join_steps(steps: Sequence[tuple[int, bytes]]) -> bytes:
    """Encode a script. Each step is a delay, a length, and that many bytes."""
    return b"".join(bytes((delay, len(frame[:255]))) + frame[:255] for delay, frame in steps)


def split_steps(data: bytes) -> Iterator[tuple[int, bytes]]:
    while len(data) >= 2:
        yield data[0], data[2 : 2 + data[1]]
        data = data[2 + data[1] :]


def seeds(target: str) -> list[bytes]:
    rng = Random(0)
    found = []
    if target == "letter":
        for choice in range(4):
            known = pdus(pdu_network(choice)[0])
            scripts = [known, *([pdu] for pdu in known), known[2:4]]
            found += [join_steps([(choice + 40, pdu) for pdu in script]) for script in scripts]
            found += [join_steps([(choice + 44, pdu) for pdu in script]) for script in (known, known[-3:])]  # a gateway
        return found
    if target == "line":
        talks = conversations(pdu_network(0)[0])
        encoded = [(1, b"printed " + encode_line(segment) + b"\r") for segment in talks[0][:3]]
        return [join_steps(encoded), *(join_steps([(40, segment) for segment in talk]) for talk in talks)]
    for bundle in networks():
        nodes = rng.sample(range(len(bundle)), 6)
        if target == "label":
            found += [bundle.labels[node] for node in nodes]
        elif target == "address":
            found += [bundle.address(node) for node in nodes]
        elif target == "packet":
            found += frames(bundle)
        elif target == "node":
            heard = frames(bundle)
            steps = [[(rng.choice((0, 1, 8, 255)), rng.choice([*heard, b""])) for _ in range(6)] for _ in nodes]
            found += [join_steps([(0, heard[2]), *script]) for script in steps]
            found.append(join_steps([(8, frame) for frame in heard]))
            sequence_at = link_header_bytes(len(bundle)) + id_bytes(len(bundle)) + 1
            flood = [heard[2][:sequence_at] + bytes((n,)) + heard[2][sequence_at + 1 :] for n in range(90)]
            found.append(join_steps([(0, frame) for frame in flood] + [(255, b"")] * 3))
        elif len(bundle) < 20:
            found.append(encode_bundle(bundle))
    if target == "bundle":
        found += map(encode_bundle, revisions())
    return found
