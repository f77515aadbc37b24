"""The `letter` target: transport PDUs, plain or encrypted, for a node that has a message of its own under way."""

from collections.abc import Callable, Iterator
from typing import Any

from codec.bundle import Bundle
from codec.frame import FrameType, Topic, decode_frame, link_header_bytes, packet_id_bytes, tag
from codec.node_config import bank_for
from codec.pdu import MAX_MESSAGE_BYTES, PduKind, author_of, decode_pdu, seal, unseal
from codec.serial import ARRIVAL, Event, decode_batch
from codec.support.errors import FormatError
from hoplabel.fuzzing import samples
from hoplabel.fuzzing.samples import KEY, LISTENER
from hoplabel.fuzzing.targets.violation import refusal, require

_RADIO = (400, 4, True)
_MAX_HELD = [8, 8192, 2]  # half-arrived messages, their bytes, and floods


def check(ask_node: Callable[..., Any], data: bytes) -> str:
    """Feed a node every PDU twice. The first step's delay chooses the network and the node's role."""
    steps = list(samples.split_steps(data))
    bundle, encrypt = samples.pdu_network(data[0] if data else 0)
    pdus = [pdu for _, pdu in steps] * 2
    frames = [_aired(bundle, encrypt, number, pdu) for number, pdu in enumerate(pdus)]
    script = [(delay, frame.hex()) for (delay, _), frame in zip(steps * 2, frames, strict=True)]
    role = bank_for(bundle, LISTENER, [])["role"] | {"encrypt": encrypt, "gateway": bool(data and data[0] & 4)}
    peer = bundle.address(samples.peer_in(bundle))
    sent, got, refused, outcomes, most, batch = ask_node(
        "run_pdus", bundle.labels[LISTENER].hex(), _RADIO, KEY.hex(), role, peer.hex(), script
    )
    readings = [_reading(bundle, pdu) for pdu in pdus]
    for reading, was_refused in zip(readings, refused, strict=True):
        require(isinstance(reading, str) == was_refused, f"the decoders disagree on accepting a PDU ({reading})")
    accepted = [reading for reading in readings if isinstance(reading, dict)]
    _check_deliveries(accepted, got)
    records = [each for each in decode_batch(bytes.fromhex(batch)) if each.kind == Event.REPORTS]
    for record in records:
        payload = ARRIVAL.parse(record.body).payload
        is_sent = _is_sent([pdu for pdu in accepted if pdu["reserved"]], record.request_id, payload)
        require(is_sent, "the host gets reports that nobody sent")
    require(len(outcomes) <= 1, "a message ends twice")
    require(all(held <= limit for held, limit in zip(most, _MAX_HELD, strict=True)), "the node outgrows its bounds")
    kinds = sorted({pdu.kind for pdu in _pdus_in(bundle, encrypt, map(bytes.fromhex, sent))})
    refusals = sorted({reading for reading in readings if isinstance(reading, str)})
    return f"{refusals} {kinds} {len(got)} {outcomes} {len(records)} with reports"


def _aired(bundle: Bundle, encrypt: bool, sequence: int, pdu: bytes) -> bytes:
    is_flood = bool(pdu) and pdu[0] & 7 == PduKind.GROUP
    frame = samples.pdu_frame(bundle, sequence, b"", is_flood=is_flood)
    header = frame[link_header_bytes(len(bundle)) :]
    if is_flood:
        header = header[1:]  # the topic comes before the packet
    frame += seal(KEY, bundle.digest, header, packet_id_bytes(len(bundle)), 1, pdu) if encrypt else pdu
    return frame + tag(KEY, frame)


def _reading(bundle: Bundle, data: bytes) -> Any:
    """Return the PDU for the listener, or why it is refused, or None if it is only passed on."""
    try:
        pdu = decode_pdu(data)
        source = samples.peer_in(bundle)
        if pdu.kind == PduKind.VIA:
            if not all(samples.is_of_build(address, bundle) for address in pdu.addresses):
                return "another build"
            if pdu.ahead:
                return None
            source = pdu.addresses[0].node
            pdu = decode_pdu(pdu.letter)
    except FormatError as error:
        return refusal(error)
    return "a wrapper in a wrapper" if pdu.kind == PduKind.VIA else pdu | {"source": source}


def _check_deliveries(pdus: list[Any], got: list[Any]) -> None:
    messages = [pdu for pdu in pdus if pdu["kind"] <= PduKind.GROUP and not pdu["reserved"]]
    sequence_numbers = {
        (each["source"], each["kind"] == PduKind.PLAIN, each["epoch"], each["count"]) for each in messages
    }
    require(len(got) <= len(sequence_numbers), "the application gets a message twice")
    for source, payload in got:
        require(_is_sent(messages, source, bytes.fromhex(payload)), "the application gets what nobody sent")


def _is_sent(messages: list[Any], source: int, payload: bytes) -> bool:
    """Say whether the source sent this payload whole, or a fragment of a message that is as long."""
    bodies = [each["body"] for each in messages if each["source"] == source]
    totals = {body.piece.total for body in bodies if body.get("piece")}
    return len(payload) <= MAX_MESSAGE_BYTES and (
        len(payload) in totals or any(body.data == payload for body in bodies)
    )


def _pdus_in(bundle: Bundle, encrypt: bool, frames: Iterator[bytes]) -> Iterator[Any]:
    """Yield the PDUs that the node wrote. Each must decrypt, and be well formed but for what it only passes on."""
    for data in frames:
        frame = decode_frame(data, KEY)
        require(len(data) <= _RADIO[0], "the node sends a frame that is too long for its radio")
        if frame.type == FrameType.DATA:
            require(author_of(frame.body, frame.version) == LISTENER, "the node's PDU is not marked as its own")
            pdu = frame.body.payload
            header = data[link_header_bytes(len(bundle)) : -len(pdu + tag(KEY, b""))]
            if encrypt:
                pdu = unseal(KEY, bundle.digest, header, packet_id_bytes(len(bundle)), pdu)
            yield decode_pdu(pdu)
        elif frame.type == FrameType.SEARCH:
            require(frame.body.topic == Topic.FLOOD, "a node without detours searches")
