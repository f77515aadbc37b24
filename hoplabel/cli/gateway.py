"""`send`, `ping` and `gateway`: the commands that talk to a mesh through its gateway board."""

import os
from collections import defaultdict
from collections.abc import Mapping
from contextlib import closing
from dataclasses import asdict
from datetime import timedelta
from pathlib import Path
from threading import Event
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Exit, Option

from codec.support.errors import InputError
from codec.support.files import check_outputs
from codec.support.progress import interruption
from hoplabel.cli import options as opt
from hoplabel.cli.output import Output, complain, log_with_time, say, show_json, show_table

if TYPE_CHECKING:
    from hoplabel.controller.operation import Results
    from hoplabel.service.connection import Approve, Connection

Timeout = Annotated[
    float | None,
    Option(metavar="SECONDS", help="Count as missing whoever has not answered by then.", show_default="all retries"),
]

_REASONS = {
    "no_answer": "No answer",
    "timed_out": "No answer in time",
    "unsure": "Restarted or failed meanwhile, and may have had it",
    "gateway_restarted": "Unknown, since the gateway restarted",
}


def send(
    net: opt.Net,
    text: Annotated[str, Argument(help="The message, of up to 4,096 bytes.", show_default=False)],
    port: opt.FolderPort = None,
    to: Annotated[list[str] | None, Option(metavar="NAME", help="A node to send to. Repeatable.")] = None,
    group: Annotated[str | None, Option(help="Send to the nodes with this value in the site's group column.")] = None,
    everyone: Annotated[bool, Option("--all", help="Send to every node.")] = False,
    in_hex: Annotated[bool, Option("--hex", help="TEXT gives the bytes in hexadecimal.")] = False,
    timeout: Timeout = None,
    as_json: opt.Json = False,
) -> None:
    """Send a message through the gateway, and wait for each node to confirm it."""
    if [bool(to), group is not None, everyone].count(True) != 1:
        raise InputError("choose one of --to, --group and --all")
    try:
        payload = bytes.fromhex(text) if in_hex else os.fsencode(text)
    except ValueError:
        raise InputError("with --hex, TEXT must be pairs of hexadecimal digits") from None
    with Output() as output, connection(net, port, output) as network, interruption(network.stop.set) as stop:
        results = network.send(payload, to or None, group=group, everyone=everyone, timeout=timeout)
    _show(results, network.gateway, "Confirmed by", {} if as_json else None)
    raise Exit(_exit_status(results, stop))


def ping(
    net: opt.Net,
    port: opt.FolderPort = None,
    names: Annotated[list[str] | None, Argument(metavar="[NAME ...]", help="Without any, every node.")] = None,
    plot: Annotated[Path | None, Option(metavar="FILE.png", help="Draw who answered, and who is missing.")] = None,
    timeout: Timeout = None,
    as_json: opt.Json = False,
) -> None:
    """Ask nodes for their round trip, build, uptime, drops and errors, and name those that are missing."""
    check_outputs([plot], [net])
    if plot:
        from hoplabel.cli import plots

        plots.check_format(plot)
    with Output() as output, connection(net, port, output) as network, interruption(network.stop.set) as stop:
        results, bundle = network.ping(names or None, timeout=timeout), network.bundle
    nodes = {name: result.status for name, result in results.items() if result.status}
    if plot:
        round_trips = {name: nodes[name].round_trip_ms if name in nodes else None for name in results}
        plots.plot_pings(bundle, network.gateway, round_trips, plot)
    if nodes and not as_json:
        rows = [
            (
                name,
                f"{status.round_trip_ms:,} ms",
                status.build if status.same_bundle else f"{status.build}, other names or groups",
                timedelta(seconds=status.uptime_seconds),
                f"{status.restarts:,}",
                ", ".join(f"{reason} {count:,}" for reason, count in status.drops.items()),
                status.firmware or "",
                status.application or "",
                status.last_error or "",
                ", ".join(status.via),
            )
            for name, status in nodes.items()
        ]
        error_title = "last error" if any(row[-2] for row in rows) else ""
        via_title = "asked again, via" if any(row[-1] for row in rows) else ""
        app_title = "application" if any(row[-3] for row in rows) else ""
        titles = "node", "round trip", "build", "uptime", "restarts", "drops", "firmware"
        show_table(rows, (*titles, app_title, error_title, via_title))
    details = {"nodes": {name: asdict(status) for name, status in nodes.items()}}
    _show(results, network.gateway, "Answered by", details if as_json else None)
    raise Exit(_exit_status(results, stop))


def _exit_status(results: "Results", stop: Event) -> int:
    if stop.is_set():
        return 130
    return 0 if all(result.confirmed for result in results.values()) else 1


def _show(results: "Results", gateway: str, verb: str, details: Mapping[str, object] | None) -> None:
    """Print who confirmed and who is missing. If there are `details`, print JSON that includes them."""
    others = {name: result for name, result in results.items() if name != gateway}
    missing = {name: result for name, result in others.items() if not result.confirmed}
    if details is not None:
        outcomes = {name: result.outcome for name, result in missing.items()}
        show_json({"reached": len(others) - len(missing), "missing": list(missing), "outcomes": outcomes, **details})
    else:
        counted = others or results
        reasons = {
            name: _REASONS.get(result.outcome, f"The gateway refused ({result.reason})")
            for name, result in missing.items()
        }
        show_missing(f"{verb} {sum(result.confirmed for result in counted.values()):,} of {len(counted):,}.", reasons)


def show_missing(headline: str, reasons: Mapping[str, str]) -> None:
    say(headline)
    by_reason = defaultdict(list)
    for name, reason in reasons.items():
        by_reason[reason].append(name)
    for reason, names in by_reason.items():
        say(f"{reason[:1].upper()}{reason[1:]}: {', '.join(names)}")


def connection(net: Path, port: list[str] | None, output: Output, approve: "Approve | None" = None) -> "Connection":
    from hoplabel.service.connection import Connection

    return Connection(net, port, output.progress, complain, approve)


def gateway(
    net: opt.Net,
    port: opt.FolderPort = None,
    mqtt: Annotated[
        str | None, Option(metavar="URL", help="A broker, such as mqtt://HOST:1883, or mqtts://USER@HOST/PREFIX.")
    ] = None,
    password_file: Annotated[
        Path | None, Option(help="A file with the user's password.", show_default="$HOPLABEL_MQTT_PASSWORD")
    ] = None,
    ca_file: Annotated[
        Path | None, Option(help="The certificates to trust for mqtts://.", show_default="the system's")
    ] = None,
    expiry: Annotated[
        float | None,
        Option(
            metavar="SECONDS", help="Drop a command that has not left by then.", show_default="never, or a folder's"
        ),
    ] = None,
    heal: opt.Heal = True,
) -> None:
    """Join the mesh to an MQTT broker, or print what arrives as JSON lines, until interrupted."""
    import asyncio

    from hoplabel.service.main import Service
    from hoplabel.service.network import open_network

    async def serve(service: Service) -> None:
        stop, loop = asyncio.Event(), asyncio.get_running_loop()
        with interruption(lambda: loop.call_soon_threadsafe(stop.set)):
            await service.run(stop)

    with closing(open_network(net)) as network:
        asyncio.run(serve(Service.of(network, port, mqtt, password_file, ca_file, expiry, log_with_time, heals=heal)))
