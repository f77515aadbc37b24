"""Flashing boards: find out what each is, decide which node it becomes, write them all, and keep the ledger."""

import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

from codec.errors import InputError
from codec.progress import Progress, silent
from host_preprocess.provisioning import remote
from host_preprocess.provisioning.kit import Fleet, identity, mpy_version
from host_preprocess.provisioning.ledger import Entry, Ledger
from host_preprocess.provisioning.remote import BoardError, Probe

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


def flash(
    fleet: Fleet,
    ports: Sequence[str],
    ledger: Ledger,
    *,
    node: str | None = None,
    force: bool = False,
    source: bool = False,
    progress: Progress = silent,
) -> list[Outcome]:
    """One outcome for each port. A board that fails does not stop the others."""
    outcomes = [Outcome(port) for port in dict.fromkeys(ports)]
    for outcome in outcomes:
        remote.check_port(outcome.port)
    installs = {}
    with ThreadPoolExecutor(_PORTS_AT_ONCE) as pool:
        probes = [pool.submit(_with_retries, partial(remote.probe, outcome.port)) for outcome in outcomes]
        for outcome, pending in zip(outcomes, probes, strict=True):
            try:
                board = pending.result()
                outcome.board = board.identities[0] if board.identities else ""
                name = _choose_node(fleet, ledger, board, outcome.board, node, force)
                if name in (other.node for other in outcomes):
                    raise BoardError(f"another port of this batch is already node {name!r}")
                compiled = not source and board.mpy == mpy_version(fleet.runtime)
                kit = fleet.kit(fleet.bundle.id_of(name), board.platform, compiled=compiled)
            except (BoardError, InputError) as error:
                outcome.error = str(error)
                continue
            outcome.node = name
            if name not in ledger.entries:  # reserved first, so that a crash cannot give the node out twice
                ledger.record(name, Entry(outcome.board, outcome.port, build=""))
            installs[pool.submit(_with_retries, partial(remote.install, outcome.port, kit))] = name, outcome

        for count, done in enumerate(as_completed(installs), 1):
            name, outcome = installs[done]
            try:
                done.result()
                ledger.record(name, Entry(outcome.board, outcome.port, ledger.build))
            except BoardError as error:
                outcome.error = str(error)
            progress("Flashing", count, len(installs))
    return outcomes


def _with_retries(action: Callable[[], Result]) -> Result:
    for _ in range(_ATTEMPTS - 1):
        try:
            return action()
        except BoardError:
            time.sleep(_RETRY_SECONDS)
    return action()


def _choose_node(fleet: Fleet, ledger: Ledger, board: Probe, board_id: str, wanted: str | None, force: bool) -> str:
    bundle = fleet.bundle
    holds = identity(board.main) if board.main else None
    surveyed = next(
        (name for name, mac in zip(bundle.names, bundle.macs, strict=True) if mac in board.identities), None
    )
    recorded = next((name for name, entry in ledger.entries.items() if board_id and entry.board == board_id), None)

    def belongs_elsewhere(name: str) -> str | None:
        mac, entry = bundle.macs[bundle.id_of(name)], ledger.entries.get(name)
        if mac:
            return None if mac in board.identities else f"the site file gives node {name!r} to board {mac}"
        if entry and entry.build and entry.board != board_id:
            return f"the ledger gives node {name!r} to board {entry.board}"
        return None

    own = (name for name in (recorded, holds) if name in bundle.names and name and not belongs_elsewhere(name))
    free = (
        bundle.names[n] for n in bundle.rows.argsort() if not bundle.macs[n] and bundle.names[n] not in ledger.entries
    )
    name = wanted or surveyed or next(own, None) or next(free, None)
    if name is None:
        reason = "is not in the site file" if any(bundle.macs) else "is not needed: every node has a board"
        raise BoardError(f"board {board_id} {reason}")

    if board.main and holds is None:
        objection: str | None = "the board has a main.py that hoplabel did not write"
    elif holds not in (None, name):
        objection = f"the board is already node {holds!r}"
    else:
        objection = belongs_elsewhere(name)
    if objection and not force:
        raise BoardError(f"{objection}; --force flashes it as {name!r} all the same")
    return name
