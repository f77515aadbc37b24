"""`flash`."""

from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Annotated

from typer import Exit, Option

import hoplabel
import node_runtime
from codec.support.errors import InputError
from codec.support.files import check_outputs
from hoplabel.cli import options as opt
from hoplabel.cli.output import complain, progress_bar, say, show_json, show_table


def flash(
    net: opt.Net,
    node: Annotated[str | None, Option(help="The node to write. Without it, each board's node is picked.")] = None,
    ports: Annotated[list[str] | None, Option("--port", help="A board's port. Repeat it for a batch.")] = None,
    folder: Annotated[Path | None, Option("--dir", help="Write the node's files here, for mip.")] = None,
    image: Annotated[Path | None, Option(help="Write the node's files as a littlefs image.")] = None,
    board: Annotated[str | None, Option(help="For --image and --dir: esp32, pico, pico-w or pico2-w.")] = None,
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
        str | None, Option(metavar="NAME", help="The node that a host is plugged into. It is everyone's contact.")
    ] = None,
    source: Annotated[bool, Option("--source", help="Write the firmware as source, not as .mpy.")] = False,
    force: Annotated[bool, Option("--force", help="Replace another node's identity or a foreign main.py.")] = False,
    ledger: opt.Ledger = None,
    as_json: opt.Json = False,
) -> None:
    """Put labels and firmware on boards, in a folder or in an image."""
    from host_preprocess.provisioning import batch
    from host_preprocess.provisioning.ledger import Ledger, ledger_of, locked_ledger
    from host_preprocess.provisioning.offline import write_offline
    from host_preprocess.provisioning.planning import plan_fleet

    if sum(map(bool, (ports, folder, image, status))) != 1:
        raise InputError("choose one of --port, --dir, --image and --status")
    if node is not None and ports and len(ports) > 1:
        raise InputError("one node goes on one board: give --node one --port, or leave --node out for a batch")
    check_outputs([image], [net, app, key, update_key])
    bundle = hoplabel.load(net)
    ledger = ledger or ledger_of(net)
    if status:
        (show_json if as_json else _show_status)(Ledger(ledger, bundle).status())
        return
    node_id = None if node is None else bundle.id_of(node)
    fleet = plan_fleet(
        bundle,
        Path(node_runtime.__file__).parent,
        radio=radio,
        settings=settings or [],
        contacts=contacts or [],
        app=app,
        key=key,
        encrypt=encrypt,
        gateway=gateway,
        update_key=update_key,
        warn=partial(complain, "warning"),
    )
    if not ports:
        if node_id is None:
            raise InputError("--dir and --image hold one node's files: name it with --node")
        written = write_offline(fleet, node_id, folder, image, board, source=source, force=force)
        if as_json:
            show_json({"node": node, **written})
        else:
            where = f", for flash address {written['address']}" if image else ""
            say(f"Wrote node {node} to {folder or image}{where}. To use it:")
            say(written["command"])
        return

    with locked_ledger(ledger, bundle) as book, progress_bar() as progress:
        outcomes = batch.flash(fleet, ports, book, node=node, force=force, source=source, progress=progress)
    if as_json:
        show_json({"boards": [asdict(outcome) for outcome in outcomes], **book.status()})
    else:
        rows = [
            (done.port, done.board, done.node, "FAILED" if done.error else "flashed and verified") for done in outcomes
        ]
        show_table(rows, ("port", "board", "node", "result"))
        _show_status(book.status())
    for outcome in outcomes:
        if outcome.error or outcome.warning:
            complain("error" if outcome.error else "warning", f"{outcome.port}: {outcome.error or outcome.warning}")
    raise Exit(int(any(outcome.error for outcome in outcomes)))


def _show_status(status: dict[str, list[str]]) -> None:
    from host_preprocess.sites.text import listing

    groups = [(group, names) for group, names in status.items() if names or group != "retired"]
    show_table((group.replace("_", " ").capitalize(), f"{len(names):,}", listing(names)) for group, names in groups)
