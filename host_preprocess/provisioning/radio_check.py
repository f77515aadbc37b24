"""Checking whether two flashed boards hear each other, and advising what to try if they do not."""

from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from threading import Event
from typing import Any

from codec.radio.drivers import ON_AIR_SETTINGS, library_for, pins_in
from codec.radio.modems import TCXO, is_sx126x
from codec.radio.profiles import LoraTiming
from codec.radio.regions import DutyLimits
from codec.support.errors import CheckError
from host_preprocess.provisioning import remote
from host_preprocess.provisioning.boards import mpremote_command
from host_preprocess.provisioning.fleet import home_in
from host_preprocess.provisioning.remote import BoardError

_PROGRAM = remote.program("on_board_radio.py")
_FRAMES = 10
_FRAME_BYTES = 10
_MIN_GAP_MS = 200
_GAP_FRAMES = 2  # on LoRa
_MARGIN_MS = 3000  # since the two do not start at the same instant
_GOOD_SHARE = 0.5
_WEAK_DBM = -80  # on a desk


@dataclass
class Side:
    port: str
    node: str
    sent: int
    heard: int  # of the other's frames
    garbled: int
    unacknowledged: int
    rssi: int | None
    error: str | None


@dataclass
class Verdict:
    ok: bool
    hear_each_other: bool
    boards: list[Side]
    advice: list[str]


@dataclass
class Flashed:
    port: str
    home: str
    name: str
    config: Mapping[str, Any]
    build: str
    platform: str | None = None

    @property
    def settings(self) -> dict[str, Any]:
        return dict(self.config["options"] | self.config["options"].get("lora_cfg", {}))


def check(ports: Sequence[str], stop: Event) -> Verdict:
    """Have the two boards exchange frames, and restart them afterwards."""
    for port in ports:
        remote.check_port(port)
    with ThreadPoolExecutor(len(ports)) as pool:
        try:
            pair = list(pool.map(lambda port: _meet(port, stop), ports))
            sides = list(pool.map(partial(_converse, stop), pair, pair[::-1], *timetable(pair)))
        finally:
            list(pool.map(remote.restart, ports))
    hear = all(side.heard for side in sides)
    mismatches = list(_mismatches(*pair))
    faults = [
        tip for board, side in zip(pair, sides, strict=True) if side.error for tip in _on_error(board, side.error)
    ]
    advice = mismatches + faults
    if not faults and (hear or not mismatches):  # otherwise the cause is known already
        advice += _on_air(pair, sides)
    return Verdict(not advice, hear, sides, advice)


def _run_on_board(port: str, stop: Event, call: str) -> Any:
    return remote.mpremote(port, stop, ["exec", _PROGRAM], ["exec", call])


def _meet(port: str, stop: Event) -> Flashed:
    try:
        probe = remote.probe(port, stop, "")
        home = home_in(probe.main or b"")
        if not (probe.holds and home):
            raise BoardError("hoplabel has not flashed this board")
        config, build = _run_on_board(port, stop, f"describe({home!r})")
        return Flashed(port, home, probe.holds, config, build, probe.platform)
    except BoardError as error:
        raise CheckError(f"{port}: {error}") from None


def _pace(board: Flashed) -> tuple[int, int]:
    """Return how many frames to send, and the milliseconds between them.

    They use at most half of the duty cycle's budget, which is what a board assumes to be spent when it restarts.
    """
    if board.config["radio"] != "lora":
        return _FRAMES, _MIN_GAP_MS
    settings = board.settings
    airtime_us = LoraTiming.of(settings["sf"], settings["bw"], settings["coding_rate"], settings["preamble_len"])
    airtime_ms = airtime_us(_FRAME_BYTES) // 1000
    frames = _FRAMES
    if board.config.get("duty"):
        limits = DutyLimits(*board.config["duty"])
        frames = min(frames, limits.budget_ms // 2 // (limits.duty_factor * airtime_ms))
    return max(1, frames), max(_MIN_GAP_MS, _GAP_FRAMES * airtime_ms)


def timetable(pair: Sequence[Flashed]) -> tuple[list[list[int]], list[int]]:
    """Return when each board sends, and when each stops listening. LoRa frames are so long that they take turns."""
    frames, gap_ms = min(_pace(board) for board in pair)
    turn_ms = frames * gap_ms + _MARGIN_MS
    starts = [_MARGIN_MS, _MARGIN_MS + (turn_ms if pair[0].config["radio"] == "lora" else gap_ms // 2)]
    return [[start + gap_ms * number for number in range(frames)] for start in starts], [starts[1] + turn_ms] * 2


def _converse(stop: Event, board: Flashed, peer: Flashed, times: list[int], end_ms: int) -> Side:
    call = f"converse({board.home!r}, {peer.config['id']:d}, {times}, {end_ms})"
    try:
        return Side(board.port, board.name, len(times), **_run_on_board(board.port, stop, call))
    except BoardError as error:
        return Side(board.port, board.name, 0, 0, 0, 0, None, f"it stopped answering: {error}")


def _mismatches(a: Flashed, b: Flashed) -> Iterator[str]:
    if a.name == b.name:
        yield f"Both are node {a.name!r}. Flash one as another node."
    if a.config["radio"] != b.config["radio"]:
        yield f"One uses {a.config['radio']}, and the other {b.config['radio']}. Flash both with the same --radio."
        return
    for name in ON_AIR_SETTINGS:
        if a.settings.get(name) != b.settings.get(name):
            yield f"Their {name} is {a.settings.get(name)} and {b.settings.get(name)}. Flash both with the same --set."
    if a.config.get("key_check") != b.config.get("key_check"):
        yield "Their keys differ, so each drops the other's frames. Flash both with the same --key."
    if a.config.get("role", {}).get("encrypt") != b.config.get("role", {}).get("encrypt"):
        yield "Only one encrypts. Flash both with --encrypt, or neither."
    if a.build != b.build:
        yield f"They run builds {a.build} and {b.build}. Flash both from one bundle, or update the older."


def _on_error(board: Flashed, error: str) -> Iterator[str]:
    radio, settings = board.config["radio"], board.settings
    yield f"The radio of {board.name} failed with {error}."
    library, pins = library_for(radio, settings), pins_in(board.config["options"])
    if error.startswith(("ImportError", "AttributeError")) and library.install:
        yield f"Install its library: {mpremote_command(board.port, board.platform, library.install)}"
    elif "stopped answering" in error:
        yield "A board that resets as it transmits lacks power: try another cable, or a powered hub."
    elif pins:
        wiring = ", ".join(f"{name}={pin}" for name, pin in pins.items())
        yield f"Check its power and its wiring against {wiring}, or flash with the right --board."
        if "invalid pin" in error and board.platform == "esp32":
            yield "MicroPython's SPIRAM_OCT build for an ESP32-S3 lacks pins 33 to 37: on a T3-S3, use the plain build."
        if radio == "lora":
            yield f"Check that the chip is an {settings['modem']}: SX126x and SX127x need different drivers."
        if radio == "lora" and is_sx126x(settings["modem"]):
            yield f"With a TCXO it needs --set {TCXO}=1800, and without one 0. It has {settings.get(TCXO, 0)}."


_REMEDIES = {
    "espnow": "Check the antennas, and try another --set channel.",
    "lora": "Check that the antennas are on and made for this band. Put the boards two metres apart. "
    "On an SX127x, try the other --set tx_ant: PA_BOOST or RFO.",
    "nrf24": "Put 10 µF across each module's power pins, check the ce wire, and try another --set channel.",
    "udp": "On udp, only nodes that are neighbours in the bundle hear each other.",
}


def _on_air(pair: list[Flashed], sides: list[Side]) -> Iterator[str]:
    doubts = []
    for side, other in (sides, sides[::-1]):
        if side.heard < _GOOD_SHARE * other.sent:
            doubts.append(f"{side.node} heard {side.heard} of the {other.sent} frames of {other.node}.")
        elif side.rssi is not None and side.rssi < _WEAK_DBM:
            doubts.append(f"{side.node} hears {other.node} at {side.rssi} dBm, which is weak for a desk.")
        if side.garbled:
            doubts.append(f"{side.node} got garbled frames: shorten the wires to its radio.")
        if side.unacknowledged > _GOOD_SHARE * side.sent:
            doubts.append(f"{other.node} does not acknowledge the frames of {side.node}.")
    yield from doubts
    if doubts:
        yield _REMEDIES[pair[0].config["radio"]]
