"""`init`, `apply`, `revoke` and `status`: the commands of a network folder."""

import sys
import time
from collections.abc import Callable
from dataclasses import asdict
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from rich.prompt import Confirm
from typer import Argument, Exit, Option

from codec.support.errors import InputError, listing
from codec.support.shell import quote
from hoplabel.cli import options as opt
from hoplabel.cli.gateway import connection, show_missing
from hoplabel.cli.output import Output, complain, say, show_json, show_table
from hoplabel.cli.reports import show_summary

if TYPE_CHECKING:
    from hoplabel.folder.proposal import Proposal
    from hoplabel.folder.status import NetworkStatus, NodeStatus
    from hoplabel.service.connection import Applied, Connection
    from host_preprocess.sites.records import Hints
    from host_preprocess.sites.site import Site

Folder = Annotated[Path, Argument(metavar="FOLDER", help="A network folder.", show_default=False)]
Yes = Annotated[bool, Option("--yes", "-y", help="Do not ask before sending.")]
DryRun = Annotated[bool, Option("--dry-run", help="Only show the difference.")]

_ADOPTING = "Taking over a running fleet"
_MAX_ROWS = 50
_NO_ROOM_ADOPTED = "this build has no room to mend, so it cannot heal: `hoplabel apply --rebuild` makes one that has"


def init(
    folder: Annotated[Path, Argument(metavar="FOLDER", help="The folder to make.", show_default=False)],
    gateways: Annotated[
        list[str],
        Option(
            "--gateway", metavar="NAME", help="A node that the host is plugged into. Repeatable.", show_default=False
        ),
    ],
    site: Annotated[Path | None, Argument(help=f"{opt.SITE_HELP} Without one, an example town.")] = None,
    radio_range: opt.Range = None,
    links: Annotated[Path | None, Option(help="Measured links, in place of the range.")] = None,
    cost: Annotated[
        str | None, Option(help="What a route's length counts: distance, hops or etx.", show_default="distance, or etx")
    ] = None,
    radio: Annotated[str | None, Option(help="espnow, lora, nrf24 or udp.", show_default="espnow")] = None,
    board: opt.Board = None,
    settings: opt.Settings = None,
    app: opt.App = None,
    adopt: Annotated[
        Path | None, Option(metavar="NET.hop", help="The bundle that the boards run.", rich_help_panel=_ADOPTING)
    ] = None,
    key: Annotated[
        Path | None, Option(help="The network key that `flash` was given.", rich_help_panel=_ADOPTING)
    ] = None,
    update_key: Annotated[
        Path | None, Option(help="The update key that `flash` was given.", rich_help_panel=_ADOPTING)
    ] = None,
    encrypt: Annotated[bool, Option("--encrypt", help="If `flash` was given that.", rich_help_panel=_ADOPTING)] = False,
    x: opt.X = None,
    y: opt.Y = None,
    name: opt.Id = None,
    crs: opt.Crs = None,
    layer: opt.Layer = None,
    as_json: opt.Json = False,
) -> None:
    """Make a network folder: its settings, its nodes, its keys and a first build."""
    import hoplabel
    from codec.radio.settings import parse_settings
    from codec.support.inputs import check_encryption
    from hoplabel.api.inspect import summary
    from hoplabel.folder import init as making
    from hoplabel.folder.config import Config
    from host_preprocess.provisioning.boards import board_named
    from host_preprocess.provisioning.planning import default_radio
    from host_preprocess.sites.records import Hints

    if adopt and (site or links or radio_range is not None):
        raise InputError("--adopt takes the nodes and their links from the bundle: give no SITE, --range or --links")
    if not adopt and (key or update_key or encrypt):
        raise InputError("--key, --update-key and --encrypt are for --adopt; a new network gets keys of its own")
    check_encryption(encrypt, key)
    if not (site or links or adopt):
        site, radio_range = opt.EXAMPLE_SITE, radio_range or opt.EXAMPLE_RANGE
    built_for = hoplabel.load(adopt).settings.radio if adopt else ""
    radio = radio or default_radio(built_for, board_named(board) if board else None)
    config = Config(
        gateways,
        radio_range,
        cost=cost,
        radio=radio,
        board=board,
        encrypt=encrypt,
        settings=parse_settings(settings or []),
    )
    output = Output()
    if adopt:
        bundle, config = making.adopt(folder, adopt, config, app, key, update_key, output.warn)
        notes = []
    else:
        nodes = _named_site(site, Hints(x, y, name, crs, layer, reads_settings=True), gateways) if site else None
        with output:
            bundle, config = making.from_site(folder, nodes, links, config, app, output.progress, output.warn)
        notes = list(nodes.notes if nodes else ())
    if not bundle.lineage:
        output.warn(
            _NO_ROOM_ADOPTED
            if adopt
            else f"this network cannot heal, since a frame on {config.radio} has no room for spare ids"
        )
    facts = summary(bundle) | {"notes": notes, "warnings": output.warnings, "encrypt": config.encrypt}
    if as_json:
        show_json(facts)
        return
    show_summary(facts)
    place = quote(folder)
    if adopt:
        say(f"Made {folder}. Start its service with `hoplabel gateway {place} --port PORT`.")
    else:
        say(f"Made {folder}. Try it with `hoplabel emulate {place}`, or use `hoplabel flash {place} --port PORT`.")


def _named_site(path: Path, hints: "Hints", gateways: list[str]) -> "Site":
    """Read the site. If it seems to have no names, take the column that holds the gateway's name."""
    from host_preprocess.sites import read_with_hints

    site = read_with_hints(path, hints)
    if hints.name is None and site.suggested_id and not set(gateways) <= set(site.names):
        return read_with_hints(path, hints._replace(name=site.suggested_id))
    return site


def apply(
    folder: Folder,
    port: opt.FolderPort = None,
    yes: Yes = False,
    dry_run: DryRun = False,
    rebuild: Annotated[bool, Option("--rebuild", help="Build anew, even if no file has changed.")] = False,
    firmware: Annotated[
        str | None, Option(metavar="DIR", help="New firmware: a changed copy of node_runtime, or the word installed.")
    ] = None,
    new_key: Annotated[bool, Option("--new-key", help="Replace the network key.")] = False,
    force: opt.Force = False,
    as_json: opt.Json = False,
) -> None:
    """Show how the folder's files differ from the boards, and send the difference."""
    options = {"rebuild": rebuild, "force": force, "new_key": new_key, "dry_run": dry_run}
    _change(
        folder,
        port,
        lambda network: network.apply(firmware=firmware, **options),
        yes=yes,
        dry_run=dry_run,
        as_json=as_json,
    )


def revoke(
    folder: Folder,
    name: Annotated[str, Argument(help="The node whose board is in the wrong hands.", show_default=False)],
    port: opt.FolderPort = None,
    yes: Yes = False,
    dry_run: DryRun = False,
    as_json: opt.Json = False,
) -> None:
    """Shut a stolen board out: take its node out of the site, and give all others a new network key."""
    _change(
        folder, port, lambda network: network.revoke(name, dry_run=dry_run), yes=yes, dry_run=dry_run, as_json=as_json
    )


def _change(
    folder: Path,
    port: list[str] | None,
    change: Callable[["Connection"], "Applied"],
    *,
    yes: bool,
    dry_run: bool,
    as_json: bool,
) -> None:
    from hoplabel.folder.apply import WORTH_ANOTHER_TRY
    from hoplabel.service.verbs import duration

    def approve(proposal: "Proposal", will_send: bool) -> bool:
        rows = proposal.changes or [("Files", "nothing has changed")]
        if will_send or dry_run:
            behind = f"{len(proposal.behind):,} to bring up to date, of {len(proposal.bundle):,} with the gateway"
            rows = [*rows, ("Boards", behind), ("Forecast", f"about {duration(proposal.forecast_seconds)} at most")]
        with output.paused():
            show_table(rows, file=sys.stderr if as_json else None)
            if yes or dry_run or not (will_send and proposal.is_new):
                return True
            try:
                return Confirm.ask("Send it?", console=output.console, default=False)
            except EOFError:
                raise InputError("nothing was sent, since there is nobody to ask: add --yes") from None

    with Output() as output, connection(folder, port, output, approve) as network:
        try:
            applied = change(network)
        except KeyboardInterrupt:
            complain("note", "the mesh works as it is. Run the same command again to finish")
            raise
    if applied.stopped:
        complain("error", applied.stopped)
    if as_json:
        show_json(asdict(applied))
    elif applied.action == "sent":
        count = applied.reached + len(applied.missing)
        show_missing(f"Up to date: {applied.reached:,} of {count:,}, not counting the gateway.", applied.outcomes)
        if any(reason in WORTH_ANOTHER_TRY for reason in applied.outcomes.values()) and not applied.stopped:
            say("The folder's service brings a silent board up to date when it is back.")
    elif applied.action == "built":
        say("Built. No board is on record and there is no gateway, so nothing was sent.")
    else:
        say("Nothing was changed.")
    raise Exit(1 if applied.outcomes or applied.stopped or applied.action == "declined" else 0)


def status(folder: Folder, as_json: opt.Json = False) -> None:
    """Show what the folder knows of each board. This sends nothing."""
    with connection(folder, None, Output()) as network:
        found = network.status()
    if as_json:
        show_json(asdict(found))
        return
    nodes = found.nodes
    notable = [name for name, node in nodes.items() if not (node.online and node.up_to_date)]
    shown = list(nodes) if len(nodes) <= _MAX_ROWS else notable[:_MAX_ROWS]
    if shown:
        header = "node", "state", "last heard", "firmware", "application", "up to date"
        show_table([_row(name, nodes[name]) for name in shown], header)
        if len(shown) < len(nodes):
            say(f"Of {len(nodes):,} nodes, {len(notable):,} are not online or not up to date. --json lists all.")
        say("")
    show_table(_summary(found, quote(folder)))


def _row(name: str, node: "NodeStatus") -> tuple[str, ...]:
    state, age = "online" if node.online else "offline", ""
    if node.last_seen is not None:
        age = f"{timedelta(seconds=max(0, round(time.time() - node.last_seen)))} ago"
    elif not (node.online or node.left_out):
        state = "never heard"
    return name, state, age, node.firmware or "", node.application or "", "yes" if node.up_to_date else "no"


def _summary(found: "NetworkStatus", folder: str) -> list[tuple[str, str]]:
    nodes = found.nodes.values()
    behind = [name for name, node in found.nodes.items() if node.last_seen and not (node.up_to_date or node.left_out)]
    emulated = ", as an emulated gateway has told" if found.emulated else ""
    rows = [
        ("Service", "running" if found.running else f"not running; start it with `hoplabel gateway {folder}`"),
        ("Online", f"{sum(node.online for node in nodes):,} of {len(nodes):,}{emulated}"),
        ("Up to date", f"{sum(node.up_to_date for node in nodes):,} of {len(nodes):,}, on build {found.build}"),
        ("Waiting", f"{found.unpublished:,} to be published, {found.commands:,} to be sent"),
    ]
    if found.firmware:
        rows.insert(3, ("Firmware", found.firmware))
    gateways = (
        name if found.gateways[name] or not found.running else f"{name} (not connected)" for name in found.gateways
    )
    rows.insert(1, ("Gateways", ", ".join(gateways)))
    if found.needs_cable:
        rows.append(
            (
                "Need a cable",
                f"for new firmware, settings or a key, as they run release 0.2: {listing(found.needs_cable)}",
            )
        )
    if left_out := [name for name, node in found.nodes.items() if node.left_out]:
        rows.append(("Left out", f"routes go around {len(left_out):,}: {listing(left_out)}"))
    if found.lost_links:
        rows.append(("Lost links", listing([" to ".join(link) for link in found.lost_links])))
    if found.cannot_mend:
        rows.append(("Cannot mend", f"since {found.cannot_mend}"))
        rows.append(("Next", f"take dead nodes out of site.csv, and run `hoplabel apply {folder} --rebuild`"))
    elif found.needs_apply:
        rows.append(("Next", f"the files have changed: run `hoplabel apply {folder}`"))
    elif behind:
        rows.append(("Next", f"run `hoplabel apply {folder}` for {listing(behind)}"))
    elif unheard := [name for name in left_out if not found.nodes[name].last_seen]:
        rows.append(("Next", f"these have never answered, so check that they are flashed and on: {listing(unheard)}"))
    return rows
