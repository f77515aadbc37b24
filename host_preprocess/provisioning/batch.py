"""Flashing boards: find out what each is, decide which node it becomes, write them all, and keep the ledger."""

import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from dataclasses import dataclass
from functools import partial
from threading import Event
from typing import TypeVar

from codec.mgmt import describe_app
from codec.support.errors import InputError
from codec.support.progress import Progress, silent
from host_preprocess.provisioning import remote
from host_preprocess.provisioning.assignment import choose_node, claim, twin_warnings
from host_preprocess.provisioning.boards import mpremote_command
from host_preprocess.provisioning.fleet import Fleet
from host_preprocess.provisioning.ledger import NO_APP, Entry, Ledger
from host_preprocess.provisioning.remote import BoardError, Probe, StoppedError

_ATTEMPTS = 3
_RETRY_SECONDS = 0.5
_PORTS_AT_ONCE = 16

Result = TypeVar("Result")


@dataclass
class Outcome:
    port: str
    node: str | None = None
    board: str = ""
    error: str | None = None
    warning: str | None = None


def flash(
    fleet: Fleet,
    ports: Sequence[str],
    ledger: Ledger,
    stop: Event,
    *,
    node: str | None = None,
    force: bool = False,
    source: bool = False,
    progress: Progress = silent,
) -> list[Outcome]:
    """Flash the boards on these ports. One that fails does not stop the others, and a `stop` leaves the ledger true."""
    outcomes = [Outcome(port) for port in dict.fromkeys(ports)]
    for outcome in outcomes:
        remote.check_port(outcome.port)
    app = describe_app(fleet.app.encode())[:4].hex() if fleet.app else NO_APP
    installs = {}
    with ThreadPoolExecutor(_PORTS_AT_ONCE) as pool:
        probes = [
            pool.submit(_with_retries, partial(remote.probe, outcome.port, stop, fleet.library.name))
            for outcome in outcomes
        ]
        answered = []
        for outcome, pending in zip(outcomes, probes, strict=True):
            try:
                answered.append((outcome, pending.result()))
            except BoardError as error:
                outcome.error = str(error)

        # Boards that already are a node go first, or a blank one could be given that node.
        for outcome, board in sorted(answered, key=lambda pair: claim(fleet.bundle, ledger, pair[1]) is None):
            outcome.board = board.id
            try:
                name = choose_node(fleet.bundle, ledger, board, node, force=force)
                if name in (other.node for other in outcomes):
                    raise BoardError(f"another port of this batch is already node {name!r}")
                compiled = not source and board.mpy == fleet.firmware.bytecode
                board_files = fleet.board_files(fleet.bundle.id_of(name), board.platform, compiled=compiled)
                doubts = _check_fit(fleet, board, outcome.port, force=force)
            except (BoardError, InputError) as error:
                outcome.error = str(error)
                if board.holds:
                    pool.submit(remote.restart, outcome.port)
                continue
            outcome.node = name
            outcome.warning = "; ".join([*twin_warnings(ledger, board, name), *doubts]) or None
            ledger.reserve(name, board.id, outcome.port)
            install = pool.submit(_with_retries, partial(remote.install, outcome.port, stop, board_files))
            installs[install] = name, board, outcome

        for count, done in enumerate(as_completed(installs), 1):
            name, board, outcome = installs[done]
            try:
                done.result()
                entry = Entry(board.id, outcome.port, ledger.build, *fleet.air_digests(), app)
                ledger.record(name, entry, board.holds)
            except BoardError as error:
                outcome.error = str(error)
            progress("Flashing", count, len(installs))
    return outcomes


def _check_fit(fleet: Fleet, board: Probe, port: str, *, force: bool) -> list[str]:
    """Refuse a board that could not run this firmware, and return the warnings about one that can."""
    if fleet.radio == "lora" and fleet.board and fleet.board.lora and fleet.board.platform != board.platform:
        raise BoardError(f"--board names an {fleet.board.platform} board, and this one is {board.platform!r}")
    if fleet.variant == "frozen" and not board.has_frozen_firmware:
        raise BoardError("its MicroPython has no firmware frozen in: install such a build, or leave out --frozen")
    doubts, library = [], fleet.library
    if not board.has_library:
        remedy = (
            f"run `{mpremote_command(port, board.platform, library.install)}`"
            if library.install
            else "upgrade MicroPython"
        )
        doubts.append(f"the board lacks its radio's library, {library.name}: {remedy}")
        if not force:
            raise BoardError(doubts[0])
    if board.has_app and not fleet.app:
        doubts.append("its application is removed, since there is no --app")
    return doubts


def _with_retries(action: Callable[[], Result]) -> Result:
    for _ in range(_ATTEMPTS - 1):
        try:
            return action()
        except StoppedError:
            raise
        except BoardError:
            time.sleep(_RETRY_SECONDS)
    return action()
