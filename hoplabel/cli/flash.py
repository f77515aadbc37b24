"""`flash`, and `radio-check` for the first two boards."""

from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Exit, Option

import node_runtime
from codec.support.errors import InputError, listing
from codec.support.files import check_outputs
from codec.support.progress import interruption
from hoplabel.cli import options as opt
from hoplabel.cli.output import complain, progress_bar, say, show_json, show_table

if TYPE_CHECKING:
    from host_preprocess.provisioning.batch import Outcome


def flash(
    net: opt.Net,
    node: Annotated[str | None, Option(help="The node to write. Without it, each board's node is picked.")] = None,
    ports: Annotated[list[str] | None, Option("--port", help="A board's port. Repeat it for a batch.")] = None,
    folder: Annotated[Path | None, Option("--dir", help="Write the node's files here, for mip.")] = None,
    every: Annotated[bool, Option("--all", help="With --dir: a folder in it for each node.")] = False,
    image: Annotated[Path | None, Option(help="Write the node's files as a littlefs image.")] = None,
    board: opt.Board = None,
    status: Annotated[bool, Option("--status", help="Show who is flashed, missing or on an old build.")] = False,
    radio: Annotated[
        str | None, Option(help="espnow, lora, nrf24 or udp.", show_default="the build's, or espnow")
    ] = None,
    settings: opt.Settings = None,
    contacts: opt.Contacts = None,
    app: opt.App = None,
    key: opt.Key = None,
    encrypt: opt.Encrypt = False,
    update_key: opt.UpdateKey = None,
    gateway: Annotated[
        list[str] | None,
        Option(metavar="NAME", help="A node that a host is plugged into. It is everyone's contact. Repeatable."),
    ] = None,
    source: Annotated[bool, Option("--source", help="Write the firmware as source, not as .mpy.")] = False,
    minimal: Annotated[
        bool, Option("--minimal", help="Only forward, and send plain packets: no ping, detours, messages or updates.")
    ] = False,
    frozen: Annotated[
        bool, Option("--frozen", help="Leave the firmware out, for a MicroPython built with examples/manifest.py.")
    ] = False,
    force: Annotated[bool, Option("--force", help="Replace another node's identity or a foreign main.py.")] = False,
    ledger: opt.Ledger = None,
    as_json: opt.Json = False,
) -> None:
    """Put labels and firmware on boards, in a folder or in an image."""
    from hoplabel.folder.flashing import flashing
    from host_preprocess.provisioning import batch, offline
    from host_preprocess.provisioning.ledger import locked
    from host_preprocess.provisioning.planning import plan_fleet

    if len([given for given in (ports, folder, image, status) if given]) != 1:
        raise InputError("choose one of --port, --dir, --image and --status")
    if node is not None and ports and len(ports) > 1:
        raise InputError("one node goes on one board: give --node one --port, or leave --node out for a batch")
    if every and (node is not None or not folder):
        raise InputError("--all goes with --dir, and in place of --node")
    if (folder or image) and node is None and not every:
        raise InputError("--dir and --image hold one node's files: name it with --node, or give --dir with --all")
    if frozen and (minimal or source):
        raise InputError("--frozen writes no firmware, so it goes with neither --minimal nor --source")
    check_outputs([image], [net, app, key, update_key])
    flags: dict[str, Any] = {
        "radio": radio,
        "board": board,
        "settings": settings or [],
        "contacts": contacts or [],
        "app": app,
    }
    flags |= {"key": key, "encrypt": encrypt, "gateways": gateway or [], "update_key": update_key}
    warn = partial(complain, "warning")
    with flashing(net, ledger, flags, warn) as network:
        if status:
            show = show_json if as_json else _show_status
            show(network.ledger().status())
            return
        node_id = 0 if node is None else network.bundle.id_of(node)
        runtime = Path(node_runtime.__file__).parent
        fleet = plan_fleet(network.bundle, runtime, **network.flags(), warn=warn, minimal=minimal, frozen=frozen)
        if ports:
            with locked(network.ledger_path), progress_bar() as progress, interruption() as stop:
                record = network.ledger_to_write()
                outcomes = batch.flash(
                    fleet, ports, record, stop, node=node, force=force, source=source, progress=progress
                )
            _show_boards(outcomes, record.status(), as_json=as_json)
            if stop.is_set():
                raise Exit(130)
            raise Exit(1 if any(outcome.error for outcome in outcomes) else 0)
        network.note_handed_out()
    if image:
        written = {"node": node, **offline.to_image(fleet, node_id, image, source=source)}
    elif folder and every:
        with progress_bar() as progress:
            written = offline.to_folders(fleet, folder, progress, source=source, force=force)
    elif folder:
        written = {"node": node, **offline.to_folder(fleet, node_id, folder, source=source, force=force)}
    if as_json:
        show_json(written)
    else:
        _show_written(folder or image, written)


def radio_check(
    ports: Annotated[list[str], Option("--port", help="A flashed board's port. Give two.", show_default=False)],
    as_json: opt.Json = False,
) -> None:
    """Tell whether two flashed boards on your desk hear each other, and if not, what to try."""
    from host_preprocess.provisioning.radio_check import check

    if len(ports) != 2 or ports[0] == ports[1]:
        raise InputError("give --port twice, once for each of two boards")
    with interruption() as stop:
        verdict = check(ports, stop)
    if stop.is_set():
        raise Exit(130)
    if as_json:
        show_json(asdict(verdict))
    else:
        rows = [
            (side.port, side.node, f"{side.heard} of {other.sent}", side.rssi and f"{side.rssi} dBm")
            for side, other in (verdict.boards, verdict.boards[::-1])
        ]
        show_table(rows, ("port", "node", "heard", "signal"))
        say("They hear each other." if verdict.hear_each_other else "They do not hear each other.")
        for line in verdict.advice:
            say(line)
    raise Exit(0 if verdict.ok else 1)


def _show_written(place: Path | None, written: dict[str, Any]) -> None:
    if "folders" in written:
        say(f"Wrote {len(written['folders']):,} nodes to {place}, each in a folder of its name. To use the first:")
    else:
        address = f", for flash address {written['address']}" if "address" in written else ""
        say(f"Wrote node {written['node']} to {place}{address}. To use it:")
    say(written["command"])
    if written.get("others"):
        complain("warning", f"{place} also has folders that are no node of this bundle: {listing(written['others'])}")


def _show_boards(outcomes: "list[Outcome]", status: dict[str, list[str]], *, as_json: bool) -> None:
    if as_json:
        show_json({"boards": [asdict(outcome) for outcome in outcomes], **status})
    else:
        rows = [
            (done.port, done.board, done.node, "FAILED" if done.error else "flashed and verified") for done in outcomes
        ]
        show_table(rows, ("port", "board", "node", "result"))
        _show_status(status)
    for outcome in outcomes:
        if outcome.error or outcome.warning:
            complain("error" if outcome.error else "warning", f"{outcome.port}: {outcome.error or outcome.warning}")


def _show_status(status: dict[str, list[str]]) -> None:
    groups = [
        (group, names) for group, names in status.items() if names or group in ("flashed", "old_build", "missing")
    ]
    show_table((group.replace("_", " ").capitalize(), f"{len(names):,}", listing(names)) for group, names in groups)
