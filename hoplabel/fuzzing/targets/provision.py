"""The `provision` target: keys, settings, firmware, the time and reports, for a board in a network with a key.

Each step of a script is an action of the board's owner, of a neighbour or of a forger. The fuzzer adds the tags, the
seals and the nonces, which a mutation would hardly ever find. After each step it compares the board with a model.
"""

import hmac
import json
from collections.abc import Callable
from contextlib import suppress
from enum import IntEnum
from functools import cache
from itertools import zip_longest
from typing import Any

from codec import mgmt, mgmt_auth
from codec.firmware import FETCH, Firmware
from codec.frame import COMPACT, FrameType, decode_frame, encode_frame, id_bytes, tag
from codec.mgmt import CONFIG_STATUS, FIRMWARE_STATUS, Flag, FragmentKind, FrameKind, Installation, KeyStep, Opcode
from codec.node_config import Provision, bank_for, flashed_for
from codec.pdu import HAS_REPORTS, decode_pdu
from codec.serial import REPORTS, Command, Record, encode_batch, parse
from codec.support.errors import FormatError
from hoplabel.fuzzing import samples
from hoplabel.fuzzing.samples import KEY, LISTENER
from hoplabel.fuzzing.targets.violation import require


class Action(IntEnum):
    """The low four bits of a step's delay. If the high four are n, the step comes after 2^n - 1 milliseconds."""

    FRAME = 0  # a management frame, under the board's network key
    FIRST_KEY_FRAME = 1  # the same, under the key that the board was flashed with
    BARE_FRAME = 2  # the same, without a tag
    REQUEST = 3  # an opcode and a body, from the owner
    SEALED_REQUEST = 4
    FORGED_REQUEST = 5  # a byte that says what to spoil, and then the same
    REPLAY = 6  # the owner's last request again
    ENVELOPE = 7  # a generation and a key
    FORGED_ENVELOPE = 8  # a byte that says what to spoil, and then the same
    NEW_FIRMWARE = 9  # whom to fetch it from, and its files between commas
    FRAGMENT = 10  # the next one that the board wants, with these bytes added to it by exclusive or
    TIME_ANSWER = 11  # what follows the nonce of the board's last poll
    SET_TIME = 12  # the body of the serial command
    REPORT = 13  # the application's payload
    STATUS = 14  # an answer, for the host's parsers
    POWER_CUT = 15


OWN_KEY = b"the board's own key"
NEIGHBOUR = b"near"
APP = b"def setup(node): pass\n" * 12
FLASHED = Firmware({"__init__.mpy": b"M\6" + bytes(1100), "net/link.mpy": b"M\6link"}, {})

_FRAME_BYTES, _SLOT_MS = 255, 4
_TAG_BYTES = len(tag(KEY, b""))
_FRAGMENT_BYTES = 200
_MAX_STEPS = 64
_MAX_REPORT_BYTES = 100  # so that it fits one frame
_MAX_KEYS = 4
_MAX_HELD = [_MAX_KEYS, 4]  # keys, and polls to answer
_PROMPT_MS = 24 * _SLOT_MS
_CLOCK_MS = 1 << 29  # after which a board's clock wraps
_QUARTER_SECONDS = 900
_OPCODES = [Opcode.STATUS, Opcode.FRAGMENT, Opcode.FETCH, *(each for each in Opcode if each >= Opcode.SEALED)]
_COMMANDS = [Opcode.FETCH, *range(Opcode.CONFIGURE, Opcode.KEEP_FIRMWARE + 1)]
_OWN_FILES = {"logbook", "muster", "reports", "report-epoch", "message-epoch", "arrivals"}
_UPDATES = "home/firmware/"
_SOURCES = b"", NEIGHBOUR, NEIGHBOUR + mgmt.ENCRYPTED
_SOURCE_AT: dict[int, int] = {Opcode.FETCH: len(mgmt.describe_app(APP)), Opcode.FETCH_FIRMWARE: FETCH.sizeof()}
_FETCHES = {FrameKind.FETCH: FrameKind.FRAGMENT, FrameKind.ENCRYPTED_FETCH: FrameKind.ENCRYPTED_FRAGMENT}


@cache
def flashed() -> Any:
    bundle = samples.pdu_network(0)[0]
    gateways = [bundle.names[samples.peer_in(bundle)]]
    provision = Provision(gateways, firmware=FLASHED, key=KEY, key_generation=1)
    return flashed_for(bundle, LISTENER, bank_for(bundle, LISTENER, gateways), None, "udp", provision)


def firmware_of(text: bytes) -> Firmware:
    """Return the flashed firmware with more files, whose contents lie between the commas of the text."""
    return Firmware({**FLASHED.files, **{f"new/{n}.mpy": part for n, part in enumerate(text.split(b",", 3))}}, {})


@cache
def _hello() -> bytes:
    bundle = samples.pdu_network(0)[0]
    head = {"version": COMPACT, "id_bytes": id_bytes(len(bundle)), "build": int(bundle.build_id, 16)}
    peer = samples.peer_in(bundle)
    return encode_frame(head | {"type": FrameType.HELLO, "sender": peer, "subject": peer, "body": {}})


def _changes(body: bytes) -> dict[str, Any]:
    """Turn any bytes into the changes of a CONFIGURE. A board trusts its owner to give each entry the right type."""
    choice, parts = int.from_bytes(body[:1]), body[1:].split(b",")[:8]
    texts = [part.decode("latin-1") for part in parts]
    changes: list[dict[str, Any]] = [
        {"settings": dict(zip(texts[::2], texts[1::2], strict=False))},
        {"gateways": texts, "is_gateway": bool(choice & 4)},
        {"envelopes": [mgmt_auth.envelope(NEIGHBOUR, 9, part[:64]).hex() for part in parts if part]},
        {},
    ]
    return changes[choice & 3]


def _spoilt(data: bytes, choice: int) -> bytes:
    """Change one bit, at a place that is counted from the end."""
    at = len(data) - 1 - choice % len(data)
    return data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :]


def _crypt(network_key: bytes, position: bytes, data: bytes) -> bytes:
    return mgmt_auth.crypt(hmac.digest(network_key, b"hoplabel transfer", "sha256"), position, data)


class _Run:
    """One board, and what it must hold."""

    def __init__(self, ask_node: Callable[..., Any]) -> None:
        self._ask_node, self._address = ask_node, mgmt.address_of(flashed()["name"])
        self.outcomes: set[str] = set()
        self._keys, self._generation = [KEY], 1
        self._config: dict[str, Any] = {
            "settings": {},
            "gateways": flashed()["gateways"],
            "is_gateway": False,
            "envelopes": [],
        }
        self._envelopes: set[str] = set()  # all that it was ever given
        self._firmwares = {FLASHED.id: FLASHED}
        self._files = FLASHED.by_id | {mgmt.describe_app(APP)[:4]: APP}
        self._ordered: dict[int, list[str]] = {opcode: [""] for opcode in _COMMANDS}  # the ids that commands have named
        self._reports: set[bytes] = set()
        self._time: tuple[int, Any] | None = None  # the time of day when the board's clock read 0, and the zone
        self._poll: tuple[int, Any] | None = None  # when it was sent, and its body
        self._wanted: tuple[int, bytes] | None = None  # the kind of frame or request to answer with, and the position
        self._last_request, self._request_id = b"", 0
        self._senders = {KEY}  # the keys under which it may have sent since the last check
        label, files = samples.pdu_network(0)[0].labels[LISTENER], FLASHED.on_board()
        radio, hex_files = (_FRAME_BYTES, _SLOT_MS, True), {path: data.hex() for path, data in files.items()}
        self._board = ask_node("flash_board", flashed(), label.hex(), radio, KEY.hex(), OWN_KEY.hex(), hex_files)
        self._counter = self._board["counter"]

    def step(self, delay: int, data: bytes) -> None:
        exponent, action = divmod(delay, len(Action))
        if exponent:
            self._do("wait", (1 << exponent) - 1)
            self._check_board()
        getattr(self, f"_{Action(action).name.lower()}")(data)
        self._check_board()

    def _do(self, verb: str, argument: object = None) -> list[Any]:
        """Have the board do something, check what it sends, and return its management frames."""
        starts = self._board["starts"]
        self._board = self._ask_node("drive_board", verb, argument)
        self._senders |= set(self._keys[:1]) | {bytes.fromhex(self._board["keys"][0])}
        frames = [self._read_frame(time, bytes.fromhex(frame)) for time, frame in self._board["sent"]]
        if self._board["starts"] != starts:
            self._time = self._poll = None
            self.outcomes.add("restart")
        return [frame for frame in frames if frame]

    # Frames

    def _frame(self, frame: bytes, key: bytes | None = None) -> None:
        if not (frame and mgmt.is_management(frame)) or frame[0] & ~mgmt.WANTS_ACK <= FrameKind.ACK:
            return  # other targets have the packets and the source routes
        key, poll = self._keys[0] if key is None else key, self._poll
        malformed, clock = self._board["malformed"], self._board["clock"]
        answers = self._do("hear", (frame + tag(key, frame) if key else frame).hex())
        if key not in self._keys:
            require(not answers and self._board["malformed"] == malformed, "the board reads a frame without its tag")
        elif frame[0] in (FrameKind.TIME_POLL, FrameKind.TIME_ANSWER):
            fields = None
            with suppress(FormatError):
                fields = parse(mgmt.FRAME, frame)
            require((fields is None) == (self._board["malformed"] > malformed), "the decoders disagree on a time frame")
            is_prompt = poll and self._board["now"] - poll[0] < _PROMPT_MS
            is_answer = fields and poll and fields.kind == FrameKind.TIME_ANSWER and fields.body.nonce == poll[1].nonce
            if fields and is_answer and is_prompt and self._board["clock"] != clock:
                self._set_clock(fields.body.time, _SLOT_MS // 4)

    def _first_key_frame(self, frame: bytes) -> None:
        self._frame(frame, KEY)

    def _bare_frame(self, frame: bytes) -> None:
        self._frame(frame, b"")

    def _read_frame(self, time: int, data: bytes) -> Any:
        require(len(data) <= _FRAME_BYTES, "the node sends a frame that is too long for its radio")
        if data.hex() in self._envelopes:
            self.outcomes.add("offers an envelope")
            return None
        frame = data[:-_TAG_BYTES]
        key = next((each for each in self._senders if tag(each, frame) == data[-_TAG_BYTES:]), b"")
        require(key, "the board sends under a key that it should not use")
        if not mgmt.is_management(frame):
            self._check_reports(frame)
            return None
        fields = mgmt.FRAME.parse(frame)
        self.outcomes.add(FrameKind(fields.kind).name)
        if fields.kind == FrameKind.TIME_POLL:
            self._poll = time, fields.body
        elif fields.kind == FrameKind.TIME_ANSWER:
            told = fields.body.time.milliseconds - time, fields.body.time.zone
            require(told == self._time, "the board tells another time than it was given")
        elif fields.kind in _FETCHES:
            self._wanted = _FETCHES[fields.kind], fields.body.app + fields.body.offset.to_bytes(2)
        elif fields.kind in _FETCHES.values():
            body, position = fields.body, fields.body.app + fields.body.offset.to_bytes(2)
            text = body.data if fields.kind == FrameKind.FRAGMENT else _crypt(key, position, body.data)
            is_true = self._files.get(body.app, b"")[body.offset :].startswith(text)
            require(is_true, "the board gives a neighbour what is not in the file")
        return fields

    # Requests

    def _ask(self, request: bytes) -> bytes:
        """Send a request in fragments, and return the answer with its first byte."""
        for offset in range(0, len(request), _FRAGMENT_BYTES):
            kind = FragmentKind.LAST if offset + _FRAGMENT_BYTES >= len(request) else FragmentKind.MORE
            fragment = {"head": {"kind": kind, "offset": offset}, "data": request[offset:][:_FRAGMENT_BYTES]}
            self._request_id += 1
            frame = bytes([FrameKind.DOWN]) + NEIGHBOUR + self._address + self._request_id.to_bytes(2) + bytes(2)
            frame += mgmt.REQUEST_FRAGMENT.build(fragment)
            sent = self._do("hear", (frame + tag(self._keys[0], frame)).hex())
            ups = [each.body for each in sent if each.kind == FrameKind.UP]
            require(ups, "the board does not answer a request")
        return bytes(mgmt.ANSWER_FRAGMENT.parse(ups[0].fragment).data)

    def _encoded(self, data: bytes) -> tuple[int, bytes, bytes]:
        """Return a step's opcode, its body, and the request with any tag that it needs."""
        opcode, body = int.from_bytes(data[:1]), data[1:]
        if opcode not in _OPCODES:
            opcode = _OPCODES[opcode % len(_OPCODES)]
        if opcode == Opcode.CONFIGURE:
            body = json.dumps(_changes(body), ensure_ascii=False).encode()
        elif opcode in _SOURCE_AT:  # a board trusts its owner to give whole fields here
            source_bytes = mgmt.ADDRESS_BYTES if len(body) > _SOURCE_AT[opcode] else 0
            body = body.ljust(_SOURCE_AT[opcode] + source_bytes, b"\0")
        if opcode not in _COMMANDS:
            return opcode, body, bytes([opcode]) + body
        counter = b"".join(part.to_bytes(3) for part in self._counter)
        return opcode, body, mgmt_auth.command(OWN_KEY, counter, Opcode(opcode), body)

    def _request(self, data: bytes, *, is_sealed: bool = False) -> None:
        opcode, body, request = self._encoded(data)
        sent = mgmt_auth.seal(OWN_KEY, bytes([Opcode.SEALED]), request) if is_sealed else request
        answer = self._ask(sent)
        is_taken = self._board["counter"] != self._counter
        if opcode in _COMMANDS and is_taken:
            self._counter, self._last_request = self._board["counter"], sent
            self._carry_out(opcode, body, is_refused=bool(answer[0]))
        if answer[0]:
            may_refuse = opcode in (Opcode.CHANGE_KEY, Opcode.FETCH_FIRMWARE, Opcode.TEST_FIRMWARE)
            require(may_refuse, "the board refuses a request that is always valid")
            self.outcomes.add(f"refuses {Opcode(opcode).name}")
            return
        require(mgmt_auth.is_genuine(OWN_KEY, request, answer[1:]), "the board's answer has a wrong tag")
        is_unsettled = mgmt.STATUS_HEAD.parse(answer[1:]).flags & Flag.UNSETTLED
        require(is_taken or is_unsettled or opcode not in _COMMANDS, "the board ignores its owner's command")
        if opcode >= Opcode.FETCH_FIRMWARE:
            self._check_firmware_status(FIRMWARE_STATUS.parse(answer[1:]), body[:3].hex())
        elif opcode >= Opcode.CONFIG_STATUS:
            self._check_config_status(CONFIG_STATUS.parse(answer[1:]))
        elif (status := mgmt.STATUS.parse(answer[1:])).spare_app in self._files:
            self._wanted = self._wanted or (Opcode.FRAGMENT, status.spare_app + status.spare_bytes.to_bytes(2))

    def _sealed_request(self, data: bytes) -> None:
        self._request(data, is_sealed=True)

    def _forged_request(self, data: bytes) -> None:
        """Send a command with a wrong tag, or any request with a wrong seal."""
        choice, is_sealed = divmod(int.from_bytes(data[:1]), 2)
        opcode, _, request = self._encoded(data[1:])
        if is_sealed:
            sealed = mgmt_auth.seal(OWN_KEY, bytes([Opcode.SEALED]), request)
            forged = sealed[:1] + _spoilt(sealed[1:], choice)
            answer = self._ask(forged)
            require(mgmt_auth.is_genuine(OWN_KEY, forged, answer[1:]), "the board opens a request with a wrong seal")
        elif opcode in _COMMANDS:
            self._ask(request[:1] + _spoilt(request[1:], choice))

    def _replay(self, _: bytes) -> None:
        if self._last_request:
            self._ask(self._last_request)

    def _carry_out(self, opcode: int, body: bytes, *, is_refused: bool) -> None:
        if opcode == Opcode.CONFIGURE:
            self._config |= json.loads(body)
            self._envelopes.update(self._config["envelopes"])
        elif opcode == Opcode.CHANGE_KEY:
            require(len(body) > 5 and body[0] <= max(KeyStep), "the board takes a malformed key")
            key, self._generation = body[5:], int.from_bytes(body[1:5])
            first = {KeyStep.ACCEPT: [self._keys[0], key]}.get(KeyStep(body[0]), [key])
            others = [] if body[0] == KeyStep.DROP_OTHERS else self._keys
            self._keys = list(dict.fromkeys(first + others))[:_MAX_KEYS]
        elif opcode == Opcode.FETCH:
            self._ordered[opcode].append(body[:4].hex())
            self._wanted = None
        elif not is_refused:
            self._ordered[opcode].append(body[:3].hex())

    def _check_config_status(self, status: Any) -> None:
        expected = {
            "firmware": bytes.fromhex(self._board["running"] or FLASHED.id),
            "key_generation": self._generation,
            "is_gateway": self._config["is_gateway"],
            "settings": mgmt_auth.settings_hash(OWN_KEY, self._config["settings"]),
            "gateways": mgmt.list_hash(self._config["gateways"]),
            "envelopes": mgmt.list_hash(self._config["envelopes"]),
            "key_checks": list(map(mgmt_auth.key_check, self._keys)),
        }
        require(all(status[name] == value for name, value in expected.items()), "the board's status is untrue")

    def _check_firmware_status(self, status: Any, firmware: str) -> None:
        self.outcomes.add(Installation(status.state).name)
        require(status.firmware.hex() == (self._board["running"] or FLASHED.id), "the board's status is untrue")
        if status.state == Installation.READY:
            self._require_whole(firmware)
        elif status.state == Installation.WAITING and status.file in self._files:
            self._wanted = Opcode.FIRMWARE_FRAGMENT, status.file + status.offset.to_bytes(2)

    def _status(self, data: bytes) -> None:
        for layout in (CONFIG_STATUS, FIRMWARE_STATUS):
            with suppress(FormatError):
                require(parse(layout, data).tag == data[-_TAG_BYTES:], "the host takes other bytes for a status's tag")

    # Keys

    def _envelope(self, data: bytes) -> None:
        generation, key = int.from_bytes(data[:4]), data[4:]
        self._do("hear", mgmt_auth.envelope(OWN_KEY, generation, key).hex())
        if key and generation >= self._generation and self._keys != [key]:
            self._keys, self._generation, self._counter = [key], generation, self._board["counter"]
            self.outcomes.add("opens an envelope")

    def _forged_envelope(self, data: bytes) -> None:
        envelope = mgmt_auth.envelope(OWN_KEY, int.from_bytes(data[1:5]), data[5:])
        self._do("hear", _spoilt(envelope, int.from_bytes(data[:1])).hex())

    # Files

    def _new_firmware(self, data: bytes) -> None:
        firmware = firmware_of(data[1:])
        self._firmwares[firmware.id] = firmware
        self._files |= firmware.by_id
        source = _SOURCES[int.from_bytes(data[:1]) % len(_SOURCES)]
        self._request(bytes([Opcode.FETCH_FIRMWARE]) + firmware.description + source)

    def _fragment(self, damage: bytes) -> None:
        firmware = bytes.fromhex(self._ordered[Opcode.FETCH_FIRMWARE][-1])
        if not self._wanted:  # the host asks, as it would before it sends a file itself
            return self._request(bytes([Opcode.FIRMWARE_STATUS]) + firmware)
        (kind, position), self._wanted = self._wanted, None
        data = self._files.get(position[:4], b"")[int.from_bytes(position[4:]) :][:_FRAGMENT_BYTES]
        data = bytes(a ^ b for a, b in zip_longest(data, damage, fillvalue=0))
        if kind == Opcode.FRAGMENT:
            return self._sealed_request(bytes([kind]) + position + data)
        if kind == Opcode.FIRMWARE_FRAGMENT:
            return self._sealed_request(bytes([kind]) + firmware + position + data)
        if kind == FrameKind.ENCRYPTED_FRAGMENT:
            data = _crypt(self._keys[0], position, data)
        return self._frame(bytes([kind]) + NEIGHBOUR + self._address + position + data)

    def _require_whole(self, firmware: str) -> None:
        files = self._firmwares[firmware].on_board() if firmware in self._firmwares else {}
        held = {path: self._board["files"].get(f"{_UPDATES}{firmware}/{path}") for path in files}
        is_whole = files and held == {path: data.hex() for path, data in files.items()}
        require(is_whole, "the board would run other files than the manifest lists")

    def _check_files(self) -> None:
        ordered, running = self._ordered, self._board["running"]
        for name, content in self._board["files"].items():
            folder, _, path = name.removeprefix(_UPDATES).partition("/")
            if name.startswith("app-"):
                is_true = name == f"app-{ordered[Opcode.FETCH][-1]}-0" and content == APP.hex()
                require(is_true, "the board stores another application than was ordered")
                self.outcomes.add("has the application")
            elif not name.startswith(_UPDATES):
                require(name in _OWN_FILES, "the board stores what its owner has not commanded")
            elif path:
                require(folder in ordered[Opcode.FETCH_FIRMWARE], "the board stores what its owner has not commanded")
            else:
                named = bytes.fromhex(content).decode().split()[0]
                is_ordered = named in ordered[Opcode.TEST_FIRMWARE if folder == "test" else Opcode.KEEP_FIRMWARE]
                require(is_ordered, "the board changes its firmware without a command")
                self._require_whole(named)
                self.outcomes.add(f"names the firmware in {folder}")
        if running:
            self._require_whole(running)

    # The time and reports

    def _time_answer(self, data: bytes) -> None:
        if self._poll:
            self._frame(bytes([FrameKind.TIME_ANSWER]) + NEIGHBOUR + self._poll[1].nonce + data)

    def _set_time(self, body: bytes) -> None:
        if self._board["has_host"]:
            self._do("command", encode_batch([Record(Command.SET_TIME, 0, body)]).hex())
            if len(body) == 4 + mgmt.TIME_OF_DAY.sizeof():
                late_ms = (self._board["now"] - int.from_bytes(body[:4])) % _CLOCK_MS
                self._set_clock(mgmt.TIME_OF_DAY.parse(body[4:]), late_ms)

    def _set_clock(self, time: Any, late_ms: int) -> None:
        if time.milliseconds >= 1 << 42:  # a board ignores a time after the year 2109
            return
        self._time, self._poll = (time.milliseconds + late_ms - self._board["now"], time.zone), None
        self.outcomes.add("has the time")

    def _expected_clock(self) -> list[int] | None:
        if not self._time:
            return None
        now, zone = self._time[0] + self._board["now"], self._time[1]
        has_changed = (now // (1000 * _QUARTER_SECONDS) - zone.change) % 0x10000 < 0x8000
        return [now, ((zone.next_offset if has_changed else zone.offset) - 128) * _QUARTER_SECONDS]

    def _report(self, payload: bytes) -> None:
        self._reports.add(payload[:_MAX_REPORT_BYTES])
        self._do("hear", (_hello() + tag(self._keys[0], _hello())).hex())
        self._do("report", payload[:_MAX_REPORT_BYTES].hex())

    def _check_reports(self, frame: bytes) -> None:
        if frame[0] & 7 != FrameType.DATA:
            return
        pdu = decode_pdu(decode_frame(frame).body.payload)
        reports = REPORTS.parse(pdu.body.data)
        is_whole = pdu.reserved == HAS_REPORTS and reports and REPORTS.build(reports) == pdu.body.data
        require(is_whole and all(each.payload in self._reports for each in reports), "the node's reports are malformed")
        self.outcomes.update("reports an age" if each.made.is_age else "reports a time" for each in reports)

    def _power_cut(self, _: bytes) -> None:
        self._do("start")

    def _check_board(self) -> None:
        board = self._board
        require(board["counter"] == self._counter, "the board obeys a command that is forged or replayed")
        keys = [bytes.fromhex(key) for key in board["keys"]], int(board["generation"], 16)
        require(keys == (self._keys, self._generation), "the board has other keys than it was given")
        require(board["config"] == self._config, "the board has other settings than it was given")
        require(board["clock"] == self._expected_clock(), "the board has another time than it was given")
        is_bounded = all(held <= limit for held, limit in zip(board["held"], _MAX_HELD, strict=True))
        require(is_bounded, "the node outgrows its bounds")
        self._check_files()
        self._senders = {self._keys[0]}


def check(ask_node: Callable[..., Any], data: bytes) -> str:
    run = _Run(ask_node)
    for delay, step in list(samples.split_steps(data))[:_MAX_STEPS]:
        run.step(delay, step)
    return ", ".join(sorted(run.outcomes)) or "nothing"
