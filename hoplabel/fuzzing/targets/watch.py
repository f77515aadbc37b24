"""The `watch` target: hellos and notices for a board of a healed network, among its owner's requests.

The requests are tagged with the board's key, so that they reach the code which carries them out.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

from codec import mgmt, mgmt_auth
from codec.bundle import Bundle
from codec.frame import COMPACT, FrameType, decode_frame, encode_frame, id_bytes
from codec.label import CRC_BYTES, decode_label, with_crc
from codec.mgmt import IMAGE_SETTINGS_BYTES, LABEL_REPORT, LABEL_STATUS, FragmentKind, FrameKind, Opcode
from codec.node_config import Provision, bank_for, final_mark, flashed_for, image_for
from codec.pdu import PduKind, author_of, decode_pdu
from codec.serial import NOTICE, Event, News, decode_batch
from codec.support.errors import FormatError
from hoplabel.fuzzing import samples
from hoplabel.fuzzing.samples import KEY, LISTENER
from hoplabel.fuzzing.targets.violation import require

# In a step's delay. The delay is also the seconds before the step
_IS_REQUEST, _IS_REPAIRED = 1, 2

_RADIO = (255, 4, True)
_MAX_STEPS = 256
_MAX_REQUEST_BYTES = 160  # so that it fits one frame, and so does its answer
_SETTLING_MS = 4500  # in which a board restarts, if an order asks for that
_MAX_WATCHED = 128 + 16  # and the news for the next notice
_MAX_NOTICES = 32
_OPCODES = Opcode.REVISE, Opcode.MARK, Opcode.CHECK, Opcode.READ
_NOTICE_HEAD = bytes([PduKind.DONE]) + bytes(5)
_NOTICE_ITEM_BYTES = 4
_HASH_BYTES, _ORDER_HEAD_BYTES = 4, 6
_HOST_SIDE = b"near"


@cache
def _board(has_leaves: bool, is_gateway: bool) -> tuple[Bundle, str, Any]:
    bundle = samples.revisions()[has_leaves]
    gateway = bundle.names[LISTENER if is_gateway else 0]
    bank = bank_for(bundle, LISTENER, [], healed_at=gateway)
    return bundle, gateway, flashed_for(bundle, LISTENER, bank, None, "udp", Provision([gateway]))


class _Owner:
    """Makes the requests, and knows what the board must hold after each."""

    def __init__(self, bundle: Bundle, gateway: str) -> None:
        self.image, self._mark = image_for(bundle, LISTENER, gateway), final_mark(bundle)
        self._bundle, self._writes = bundle, 0
        self.expected: list[tuple[bytes, dict[str, bytes]]] = []  # each request, and the fields of its answer

    def frame(self, step: bytes, *, repair: bool) -> bytes:
        opcode, body = _OPCODES[step[0] % len(_OPCODES) if step else 0], step[1:_MAX_REQUEST_BYTES]
        if opcode == Opcode.MARK:
            body = body[: mgmt.MARK_BYTES].ljust(mgmt.MARK_BYTES, b"\0")
        elif opcode == Opcode.REVISE and repair:
            body = self._repaired(body)
        request = bytes([opcode]) + body
        if opcode in (Opcode.REVISE, Opcode.MARK):
            request = mgmt_auth.command(KEY, self._counter(), opcode, body)
            self._carry_out(opcode, body)
        fields = {"counter": self._counter(), "image_hash": mgmt.image_hash(self.image)}
        if opcode == Opcode.READ:
            fields |= {"mark": self._mark, "image": self.image}
        self.expected.append((request, fields))
        fragment = mgmt.REQUEST_FRAGMENT.build({"head": {"kind": FragmentKind.LAST, "offset": 0}, "data": request})
        head = bytes([FrameKind.DOWN]) + _HOST_SIDE + mgmt.address_of(self._bundle.names[LISTENER])
        return bytes(head + len(self.expected).to_bytes(2) + bytes(2) + fragment)

    def _counter(self) -> bytes:
        return (1).to_bytes(3) + self._writes.to_bytes(3)

    def _ordered(self, order: bytes) -> bytes:
        return self.image[: int.from_bytes(order[_HASH_BYTES:_ORDER_HEAD_BYTES])] + order[_ORDER_HEAD_BYTES:]

    def _repaired(self, order: bytes) -> bytes:
        """Give an order the hash and the checksum that it needs, which a mutation would hardly ever find."""
        image = self._ordered(order)[:_MAX_REQUEST_BYTES]
        return mgmt.order(self.image, image[:IMAGE_SETTINGS_BYTES] + with_crc(image[IMAGE_SETTINGS_BYTES:-CRC_BYTES]))

    def _carry_out(self, opcode: Opcode, body: bytes) -> None:
        if opcode == Opcode.MARK:
            self._mark, self._writes = body, self._writes + 1
        elif body[:_HASH_BYTES] == mgmt.image_hash(self.image) and (image := self._accepted(self._ordered(body))):
            self.image, self._writes = image, self._writes + 1

    def _accepted(self, image: bytes) -> bytes | None:
        """Return an image as the board would store it, which is without what it ignores; or None if it must refuse."""
        try:
            address = decode_label(image[IMAGE_SETTINGS_BYTES:]).address
        except FormatError:
            return None
        fields = mgmt.IMAGE.parse(image)
        fields.gateway *= fields.flags.reports
        is_sound = samples.is_of_build(address, self._bundle) and fields.gateway < self._bundle.id_space
        return bytes(mgmt.IMAGE.build(fields)) if is_sound else None


def check(ask_node: Callable[..., Any], data: bytes) -> str:
    """Run a script. Its first step only chooses the board: whether its network has leaves, and if it is the gateway."""
    choice = data[0] if data else 0
    bundle, gateway, config = _board(bool(choice & 1), bool(choice & 2))
    owner, script = _Owner(bundle, gateway), []
    for delay, step in list(samples.split_steps(data))[1:_MAX_STEPS]:
        if not delay & _IS_REQUEST:  # the `upkeep` target has the management frames
            script.append((1000 * delay, "" if step and mgmt.is_management(step) else step.hex()))
        elif not decode_label(owner.image[IMAGE_SETTINGS_BYTES:]).table.get("is_leaf"):  # which would sleep through it
            script += [(1000 * delay, owner.frame(step, repair=bool(delay & _IS_REPAIRED)).hex()), (_SETTLING_MS, "")]
    sent, events, most, last_id = ask_node(
        "run_watching", config, bundle.labels[LISTENER].hex(), _RADIO, KEY.hex(), [*script, (0, "")]
    )
    frames = list(map(bytes.fromhex, dict.fromkeys(sent)))
    require(all(len(frame) <= _RADIO[0] for frame in frames), "the node sends a frame that is too long for its radio")
    require(most <= _MAX_WATCHED, "the node outgrows its bounds")
    refusals = _check_answers(owner, [mgmt.FRAME.parse(frame) for frame in frames if mgmt.is_management(frame)])
    own_id = decode_label(owner.image[IMAGE_SETTINGS_BYTES:]).address.node
    require(last_id == own_id, "the board starts with another label than it was given last")
    notices = [each for each in decode_batch(bytes.fromhex("".join(events))) if each.kind == Event.NOTICE]
    require(len(notices) <= _MAX_NOTICES, "the gateway outgrows its bounds")
    require(
        all(NOTICE.parse(each.body).bundle.hex() == bundle.digest[:8] for each in notices),
        "the gateway gives a notice to another build",
    )
    heard = {frame[-_NOTICE_ITEM_BYTES:] for _, frame in samples.split_steps(data)}
    own = [frame for frame in frames if not mgmt.is_management(frame) and frame[-_NOTICE_ITEM_BYTES:] not in heard]
    news = sorted({news for frame in own for news in _news_in(decode_frame(frame))})
    return f"{refusals} {news} {bool(notices)} {owner.image[0]} {own_id == bundle.ids[LISTENER]} {most.bit_length()}"


def _check_answers(owner: _Owner, frames: list[Any]) -> list[str]:
    """Check that each answer is genuine and tells what the board must hold. Return the reasons of its refusals."""
    ups = [frame.body for frame in frames if frame.kind & ~mgmt.WANTS_ACK == FrameKind.UP]
    answers = {up.request_id: mgmt.ANSWER_FRAGMENT.parse(up.fragment).data for up in ups}
    refusals = set()
    for number, (request, fields) in enumerate(owner.expected, 1):
        require(number in answers, "the board does not answer a request")
        is_refused, answer = answers[number][0], answers[number][1:]
        if is_refused:
            require(request[0] == Opcode.REVISE, "the board refuses a request that is always valid")
            refusals.add(answer.decode())
            continue
        require(mgmt_auth.is_genuine(KEY, request, answer), "the board's answer has a wrong tag")
        status = (LABEL_REPORT if request[0] == Opcode.READ else LABEL_STATUS).parse(answer)
        require(all(status[name] == value for name, value in fields.items()), "the board holds what was not ordered")
    return sorted(refusals)


def _news_in(frame: Any) -> bytes:
    """Return what a frame's notice tells, if the node has made one."""
    if frame.type != FrameType.DATA or author_of(frame.body, frame.version) != frame.sender:
        return b""
    if not frame.body.payload.startswith(_NOTICE_HEAD):
        return b""
    items: bytes = decode_pdu(frame.body.payload).body.data
    news = items[::_NOTICE_ITEM_BYTES]
    require(news and not len(items) % _NOTICE_ITEM_BYTES and max(news) <= max(News), "the node's notice is malformed")
    return news


def seeds() -> list[bytes]:
    return [
        samples.join_steps([(choice, b""), *script])
        for choice in range(4)
        for script in _scripts(*_board(bool(choice & 1), bool(choice & 2))[:2])
    ]


def _scripts(bundle: Bundle, gateway: str) -> list[list[tuple[int, bytes]]]:
    ids, image = bundle.ids.tolist(), image_for(bundle, LISTENER, gateway)
    own, near = ids[LISTENER], ids[samples.peer_in(bundle)]
    question, objection = bundle.id_space - 2, bundle.id_space - 1

    def frame(kind: FrameType, sender: int, subject: int, **body: object) -> bytes:
        head = {"version": COMPACT, "id_bytes": id_bytes(bundle.id_space), "build": int(bundle.build_id, 16)}
        return encode_frame(head | {"type": kind, "sender": sender, "subject": subject, "body": body})

    def hello(delay: int, subject: int, sender: int = near) -> tuple[int, bytes]:
        return delay, frame(FrameType.HELLO, sender, subject)

    def packet(sequence: int, target: int, payload: bytes, *, is_pdu: bool) -> tuple[int, bytes]:
        key = {"source": near, "has_reply": int(is_pdu), "sequence": sequence | is_pdu << 22}
        return 0, frame(FrameType.DATA, near, own, **key, target=target, reply=None, payload=payload)

    def request(opcode: Opcode, body: bytes, delay: int = _IS_REQUEST) -> tuple[int, bytes]:
        return delay, bytes([_OPCODES.index(opcode)]) + body

    def revision(new: bytes, delay: int = _IS_REQUEST | _IS_REPAIRED) -> tuple[int, bytes]:
        return request(Opcode.REVISE, bytes(mgmt.ORDER.build({"replaces": bytes(4), "kept": 0, "rest": new})), delay)

    items = b"".join(bytes([news]) + node.to_bytes(3) for news, node in zip(News, ids, strict=False))
    read, period = request(Opcode.READ, bytes(5)), (130, b"")
    everyone = [hello(0, node, node) for node in ids if node != own]  # so that a notice finds its next hop
    grouped = image[:1] + b"park" + image[5:]
    order = request(Opcode.REVISE, mgmt.order(image, grouped))
    waiting = packet(1, ids[-1], b"21.5", is_pdu=False)
    others = [image_for(bundle, node, gateway) for node in (0, *bundle.leaves.tolist())]
    return [
        [*everyone, hello(0, own), *[period] * 5, hello(0, own), period],
        [
            *everyone,
            hello(0, objection),
            hello(0, question),
            period,
            request(Opcode.CHECK, mgmt.image_hash(image)),
            period,
        ],
        [hello(0, own, sender) for sender in range(200)] + [period] * 4,
        [packet(number, own, _NOTICE_HEAD + items, is_pdu=True) for number in range(40)],
        [waiting, order, hello(0, question), order, request(Opcode.MARK, b"a mark"), read],
        [revision(image, _IS_REQUEST), revision(image[:-3]), revision(bytes(1) + image[1:]), read, period],
        [revision(image[:5] + bundle.id_space.to_bytes(3) + image[8:]), revision(image[:5] + b"far" + image[8:]), read],
        [revision(image_for(samples.revisions()[not len(bundle.leaves)], LISTENER, None)), read],
        *([waiting, revision(other), read, period] for other in others),
    ]
