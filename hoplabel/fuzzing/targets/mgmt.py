"""The `upkeep` target: management frames from someone who lacks the board's key."""

from collections.abc import Callable
from functools import cache
from typing import Any

from codec import mgmt, mgmt_auth
from codec.mgmt import FragmentKind, FrameKind, Opcode
from codec.node_config import Provision, bank_for, flashed_for, image_for
from hoplabel.fuzzing import samples
from hoplabel.fuzzing.samples import KEY, LISTENER
from hoplabel.fuzzing.targets.violation import require

_APP = "def setup(node): pass\n" * 20
_FRAME_BYTES = 100


@cache
def _board() -> tuple[Any, str]:
    bundle = samples.revisions()[0]
    bank = bank_for(bundle, LISTENER, [], healed_at=bundle.names[0])
    return flashed_for(bundle, LISTENER, bank, _APP, "udp", Provision()), bundle.labels[LISTENER].hex()


def check(ask_node: Callable[..., Any], data: bytes) -> str:
    script = [(delay, frame.hex()) for delay, frame in samples.split_steps(data)]
    sent, drops, stored = ask_node(
        "run_management", *_board(), _APP, (_FRAME_BYTES, 4, len(data) % 2 == 0), KEY.hex(), script
    )
    require(set(stored) <= {"logbook", "muster"}, "the board stores what its owner has not commanded")
    frames = [frame for frame in map(bytes.fromhex, set(sent)) if mgmt.is_management(frame)]
    require(
        all(len(frame) <= _FRAME_BYTES for frame in frames), "the node sends a frame that is too long for its radio"
    )
    # What comes up a source route is passed on unread.
    own = [frame for frame in frames if frame[0] & ~mgmt.WANTS_ACK != FrameKind.UP or frame[9:] not in data]
    return f"{sorted({mgmt.FRAME.parse(frame).kind for frame in own})} {drops}"


def seeds() -> list[bytes]:
    config, _ = _board()
    own, near, far = mgmt.address_of(config["name"]), b"near", b"far."
    app = bytes.fromhex(config["app"])

    def down(request_id: int, fragment: bytes, known: int = 0, ahead: bytes = b"") -> bytes:
        route = request_id.to_bytes(2) + (16 * known + len(ahead) // mgmt.ADDRESS_BYTES).to_bytes(2) + ahead
        return bytes([FrameKind.DOWN_WANTS_ACK]) + near + own + route + fragment

    def fragment(kind: FragmentKind, data: bytes, offset: int = 0) -> bytes:
        return bytes(mgmt.REQUEST_FRAGMENT.build({"head": {"kind": kind, "offset": offset}, "data": data}))

    parameters = mgmt.SURVEY_PARAMETERS.build({"slots": 8, "rounds": 9, "first": 1, "beacons": 4})
    image = image_for(samples.revisions()[0], LISTENER, samples.revisions()[0].names[0])
    bodies = {
        Opcode.START_SURVEY: parameters,
        Opcode.FRAGMENT: app[:4] + bytes(9),
        Opcode.FETCH: app + far + bytes(12),
        Opcode.COMMIT: bytes(24),
        Opcode.REVISE: mgmt.order(image, image[:1] + b"park" + image[5:]) + bytes(12),
        Opcode.MARK: bytes(mgmt.MARK_BYTES + 12),
        Opcode.CHECK: mgmt.image_hash(image) + bytes(4),
        Opcode.READ: b"\1" + bytes(4),
        Opcode.SEALED: mgmt_auth.seal(near, bytes([Opcode.SEALED]), bytes([Opcode.STATUS]))[1:],
        Opcode.CONFIGURE: b'{"settings":{"a":"b"}}' + bytes(12),
        Opcode.CHANGE_KEY: bytes(5) + b"key" + bytes(12),
        Opcode.FETCH_FIRMWARE: bytes(18) + b"\6" + bytes(3) + far + bytes(12),
        Opcode.TEST_FIRMWARE: bytes(6 + 12),
        Opcode.KEEP_FIRMWARE: bytes(3 + 12),
        Opcode.FIRMWARE_FRAGMENT: bytes(12),
        Opcode.FIRMWARE_STATUS: bytes(7),
    }
    requests = [
        down(opcode, fragment(FragmentKind.LAST, bytes([opcode]) + bodies.get(opcode, b""))) for opcode in Opcode
    ]
    in_fragments = [
        down(120, fragment(FragmentKind.MORE, b"\2ab")),
        down(121, fragment(FragmentKind.LAST, b"cd", 3)),
        down(122, fragment(FragmentKind.READ, b"", 9)),
    ]
    answer = bytes([FrameKind.UP]) + far + own + b"\x10\1\0\0\1\0"
    ack = bytes([FrameKind.ACK]) + far + own + b"\x10\1\0"
    source_route = [down(0x1001, b"fragment", ahead=far + near), ack, answer, down(0x1002, b"", known=1), b"", b""]
    announcements = [
        bytes([kind]) + near + bytes(4) + b"\0\1" + parameters for kind in (FrameKind.ANNOUNCE, FrameKind.BEACON)
    ]
    survey = [*announcements, bytes([FrameKind.LEAF_POLL]) + far, requests[Opcode.LINK_REPORT]]
    transfers = FrameKind.FETCH, FrameKind.FRAGMENT, FrameKind.ENCRYPTED_FETCH, FrameKind.ENCRYPTED_FRAGMENT
    fetching = [bytes([kind]) + near + own + app[:4] + bytes(2) for kind in transfers]
    unasked = [bytes([FrameKind.DOWN]) + requests[Opcode.STATUS][1:], bytes([FrameKind.UP_WANTS_ACK]) + answer[1:]]
    keyless = [mgmt_auth.envelope(near, 1, key) for key in (b"raw", b"c0ffee")]
    keyless += [bytes([FrameKind.TIME_POLL]) + near + bytes(8), bytes([FrameKind.TIME_ANSWER]) + near + bytes(18)]
    scripts = [*([request] for request in requests), in_fragments, source_route, survey, fetching, unasked, keyless]
    return [samples.join_steps([(40, frame) for frame in script]) for script in scripts]
