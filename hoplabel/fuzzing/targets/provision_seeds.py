"""The scripts that the `provision` target starts from."""

from codec import mgmt, mgmt_auth
from codec.mgmt import FrameKind, KeyStep, Opcode
from hoplabel.fuzzing import samples
from hoplabel.fuzzing.samples import TIME_OF_DAY
from hoplabel.fuzzing.targets.provision import APP, FLASHED, NEIGHBOUR, Action, firmware_of, flashed

Step = tuple[int, bytes]

# Waits, as the exponents that a step holds
_PROMPTLY, _RESTART, _TEST_BOOT = 6, 9, 14
_POLL = bytes([FrameKind.TIME_POLL]) + NEIGHBOUR + b"nonce." + b"\xff\xff"


def _step(action: Action, data: bytes = b"", wait: int = 0) -> Step:
    return wait * len(Action) + action, data


def _request(opcode: Opcode, body: bytes = b"", wait: int = 0, action: Action = Action.REQUEST) -> Step:
    return _step(action, bytes([opcode]) + body, wait)


def _keys() -> list[list[Step]]:
    def change(step: int, key: bytes = b"a new key") -> Step:
        return _request(Opcode.CHANGE_KEY, bytes([step]) + (2).to_bytes(4) + key, action=Action.SEALED_REQUEST)

    def envelope(generation: int, key: bytes) -> Step:
        return _step(Action.ENVELOPE, generation.to_bytes(4) + key)

    old, status = _step(Action.FIRST_KEY_FRAME, _POLL[:-1]), _request(Opcode.CONFIG_STATUS)
    forged = bytes([Opcode.CHANGE_KEY, KeyStep.DROP_OTHERS]) + (2).to_bytes(4) + b"forged"
    return [
        [change(KeyStep.ACCEPT), change(KeyStep.SEND), old, change(KeyStep.DROP_OTHERS), old, _step(Action.POWER_CUT)],
        [*(change(KeyStep.ACCEPT, bytes([n])) for n in range(4)), change(len(KeyStep)), _step(Action.POWER_CUT)],
        [_step(Action.FORGED_REQUEST, bytes([choice]) + forged) for choice in (0, 1, 40)],
        [envelope(3, b"raw key"), envelope(2, b"earlier"), envelope(3, b"c0ffee"), status],
        [
            _step(Action.FORGED_ENVELOPE, b"\0" + (3).to_bytes(4) + b"forged"),
            _step(Action.BARE_FRAME, mgmt_auth.envelope(NEIGHBOUR, 3, b"another board's")),
        ],
        [_request(Opcode.CONFIGURE, b"\2one,ab12"), _step(Action.BARE_FRAME, _POLL, _PROMPTLY)],
    ]


def _settings() -> list[list[Step]]:
    settings = _request(Opcode.CONFIGURE, b"\0level,50,caf\xe9,on", action=Action.SEALED_REQUEST)
    return [
        [settings, _request(Opcode.CONFIGURE, b"\1a,b"), _step(Action.REPLAY, wait=_RESTART)],
        [_request(Opcode.SEALED, bytes(12)), _step(Action.STATUS, bytes(39)), _step(Action.STATUS, bytes(28))],
    ]


def _files() -> list[list[Step]]:
    text, own = b"M\6new", mgmt.address_of(flashed()["name"])
    new = bytes.fromhex(firmware_of(text).id)
    fragment, damaged = _step(Action.FRAGMENT), _step(Action.FRAGMENT, b"\0\0\1")
    status, keep = _request(Opcode.FIRMWARE_STATUS, new, _PROMPTLY), _request(Opcode.KEEP_FIRMWARE, new)
    test = _request(Opcode.TEST_FIRMWARE, new + (60).to_bytes(3), _PROMPTLY)

    def begin(source: int) -> list[Step]:
        return [_step(Action.NEW_FIRMWARE, bytes([source]) + text), fragment]

    def fetch(kind: FrameKind, file: bytes) -> Step:
        return _step(Action.FRAME, bytes([kind]) + NEIGHBOUR + own + file + bytes(2))

    last = _step(Action.FRAGMENT, wait=_PROMPTLY + 1)
    late_keep = _request(Opcode.KEEP_FIRMWARE, new, _TEST_BOOT)
    kinds = FrameKind.FETCH, FrameKind.ENCRYPTED_FETCH, FrameKind.FETCH
    sources = b"", NEIGHBOUR + mgmt.ENCRYPTED
    return [
        [*begin(2), last, test, _step(Action.REPLAY, wait=_RESTART), keep, late_keep],
        [*begin(1), last, test, _step(Action.POWER_CUT, wait=_RESTART), status],
        [*begin(0), last, damaged, status, test, fragment, status],
        [status, *(fetch(kind, file) for kind, file in zip(kinds, FLASHED.by_id, strict=True))],
        [_request(Opcode.FETCH_FIRMWARE, firmware_of(text).description[:-3] + b"\xff" * 3)],
        *([_request(Opcode.FETCH, mgmt.describe_app(APP) + source), fragment, fragment] for source in sources),
        [_request(Opcode.FETCH, mgmt.describe_app(APP) + NEIGHBOUR), fragment, damaged],
    ]


def _time_and_reports() -> list[list[Step]]:
    answer, report = _step(Action.TIME_ANSWER, bytes(2) + TIME_OF_DAY, _PROMPTLY), _step(Action.REPORT, b"21.5")
    poll, moment = _step(Action.FRAME, _POLL), _step(Action.FRAME, wait=_PROMPTLY)
    guess = _step(Action.FRAME, bytes([FrameKind.TIME_ANSWER]) + NEIGHBOUR + b"guess." + bytes(2) + TIME_OF_DAY)
    gateway = _request(Opcode.CONFIGURE, b"\5a")
    return [
        [report, *[guess, answer] * 3, poll, moment],
        [poll, *[answer] * 3, report, moment],
        [poll, _step(Action.TIME_ANSWER, answer[1], _RESTART - 1)],
        [gateway, _step(Action.SET_TIME, bytes(4) + TIME_OF_DAY, _RESTART), *[poll] * 6, moment],
        [report, report, _request(Opcode.CONFIGURE, b"\0a,b"), _step(Action.REPORT, b"", _RESTART), moment],
    ]


def seeds() -> list[bytes]:
    return [samples.join_steps(script) for script in (*_keys(), *_settings(), *_files(), *_time_and_reports())]
