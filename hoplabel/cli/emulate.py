"""The `emulate` and `install-micropython` commands."""

import sys
from contextlib import nullcontext, redirect_stdout
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

from typer import Exit, Option

import hoplabel
from codec.support.errors import InputError
from codec.support.files import check_outputs
from codec.support.progress import silent
from hoplabel.cli import options as opt
from hoplabel.cli.output import complain, progress_bar, say, show_json, warnings_shown
from hoplabel.cli.reports import show_results, show_spread


def emulate(
    net: opt.Net,
    radio: Annotated[
        str | None, Option(help="ideal, 802.15.4, espnow, lora or nrf24.", show_default="ideal, or a folder's")
    ] = None,
    engine: Annotated[str, Option(help="cpython, or micropython for real MicroPython processes.")] = "cpython",
    packets: Annotated[int | None, Option(help="Random packets: 1,000, or none beside flows or an app.")] = None,
    seed: opt.Seed = 0,
    rate: Annotated[float | None, Option(help="Random packets a second; the default suits the radio.")] = None,
    payload: Annotated[int, Option(help="Bytes of payload in a random packet.")] = 8,
    gateway: Annotated[
        str | None, Option(help="Everyone sends to this node, in turn; with --serve, the host's node.")
    ] = None,
    scenario: Annotated[
        Path | None, Option(help="A TOML file of flows, outages, link changes and sensor values.")
    ] = None,
    app: opt.App = None,
    contacts: opt.Contacts = None,
    duration: Annotated[float | None, Option(help="Stop after this many emulated seconds.")] = None,
    dead: Annotated[float, Option(metavar="FRACTION", help="The share of nodes that die at the start.")] = 0.0,
    rescue: Annotated[bool, Option(help="Take detours round dead nodes.")] = True,
    cache: Annotated[int, Option(help="How many neighbours a node remembers.")] = 64,
    key: opt.Key = None,
    encrypt: opt.Encrypt = False,
    serve: Annotated[
        int | None, Option(metavar="TCP_PORT", help="Offer the gateway's serial port on loopback, until interrupted.")
    ] = None,
    speed: Annotated[
        float | None, Option(help="With --serve: emulated seconds a second, at most.", show_default="1")
    ] = None,
    update: Annotated[
        Path | None, Option(metavar="NEW.hop", help="Rehearse an update to this bundle, on its positions and links.")
    ] = None,
    apply: Annotated[bool, Option("--apply", help="For a folder: rehearse what `apply` would do now.")] = False,
    heal: opt.Heal = True,
    update_key: opt.UpdateKey = None,
    update_app: Annotated[Path | None, Option(help="With --update: a new application for every node.")] = None,
    edge_success: Annotated[float, Option(help="The chance to receive a frame at the edge of the range.")] = 1.0,
    interference: Annotated[float, Option(help="The interference range, in ranges.")] = 2.0,
    air: Annotated[
        Path | None, Option(help="A links file that says who really hears whom.", show_default="the build's links")
    ] = None,
    shadowing: Annotated[
        float | None, Option(metavar="DB", help="Log-distance air, with shadowing of this standard deviation.")
    ] = None,
    settings: opt.Settings = None,
    battery: Annotated[float | None, Option(metavar="MAH", help="Give each node's days on this battery.")] = None,
    protocol: Annotated[
        str, Option(help="hoplabel; a model of a rival, flooding or rpl; or a .py file of yours.")
    ] = "hoplabel",
    warm_up: Annotated[
        float | None,
        Option(help="Seconds from power-on until the traffic starts.", show_default="what the protocol needs"),
    ] = None,
    seeds: Annotated[int | None, Option(help="Run so many seeds, from --seed on, on all cores.")] = None,
    scheduler: Annotated[str | None, Option(metavar="ADDRESS", help="Run those seeds on this Dask cluster.")] = None,
    events: Annotated[Path | None, Option(help="Write what happens to each packet, as JSON lines.")] = None,
    csv: Annotated[Path | None, Option(help="Write one row for each packet.")] = None,
    pcap: Annotated[Path | None, Option(help="Write every frame, for Wireshark.")] = None,
    report: Annotated[Path | None, Option(metavar="FILE.html", help="Write a page with a map.")] = None,
    as_json: opt.Json = False,
) -> None:
    """Run the firmware of every node on an emulated radio."""
    arguments = dict(locals())
    from codec.radio.settings import parse_settings
    from hoplabel.public.emulate import USUAL_RADIO, emulate_any

    check_outputs([csv, pcap, report, events], [net])
    if apply and not net.is_dir():
        raise InputError("--apply is for a network folder; for a bundle, there is --update")
    del arguments["net"], arguments["apply"], arguments["as_json"]  # the others are those of `hoplabel.emulate`
    arguments |= {"radio": radio or USUAL_RADIO, "contacts": contacts or (), "settings": parse_settings(settings or [])}
    bundle = None if net.is_dir() else hoplabel.load(net)
    if bundle and radio is None and bundle.settings.radio not in ("", "ideal"):
        complain("note", f"emulating the ideal radio; add --radio {bundle.settings.radio} for the build's own")
    with (
        progress_bar() if serve is None else nullcontext(silent) as progress,
        warnings_shown(),
        redirect_stdout(sys.stderr),  # applications print
    ):
        results: Any = emulate_any(bundle or net, arguments, progress, apply=apply)
    if as_json:
        show_json(asdict(results))
    elif seeds is None:
        show_results(results)
    else:
        show_spread(results)
    if apply and any(run.gateway in run.not_updated for run in ([results] if seeds is None else results.runs)):
        # The gateway changes last, so the update has failed as a whole.
        raise Exit(1)


def install_micropython(as_json: opt.Json = False) -> None:
    """Get conda-forge's MicroPython, for `--engine micropython` and `fuzz`."""
    from emulator.engines import worker

    program = worker.install_micropython()
    if as_json:
        show_json({"micropython": program})
    else:
        say(program)
