"""`emulate` and `install-micropython`."""

import sys
from contextlib import redirect_stdout
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

from typer import Option

import hoplabel
from codec.support.files import check_outputs
from hoplabel.cli import options as opt
from hoplabel.cli.output import complain, progress_bar, say, show_json
from hoplabel.cli.reports import show_results


def emulate(
    net: opt.Net,
    radio: Annotated[str | None, Option(help="ideal, 802.15.4, espnow, lora or nrf24.", show_default="ideal")] = None,
    engine: Annotated[str, Option(help="cpython, or micropython for real MicroPython processes.")] = "cpython",
    packets: Annotated[int | None, Option(help="Random packets: 1,000, or none beside flows or an app.")] = None,
    seed: opt.Seed = 0,
    rate: Annotated[float | None, Option(help="Random packets a second; the default suits the radio.")] = None,
    payload: Annotated[int, Option(help="Bytes of payload in a random packet.")] = 8,
    gateway: Annotated[str | None, Option(help="Everyone sends to this node, in turn.")] = None,
    scenario: Annotated[Path | None, Option(help="A TOML file of flows, outages and sensor values.")] = None,
    app: opt.App = None,
    contacts: opt.Contacts = None,
    duration: Annotated[float | None, Option(help="Stop after this many emulated seconds.")] = None,
    dead: Annotated[float, Option(metavar="FRACTION", help="The share of nodes that die at the start.")] = 0.0,
    rescue: Annotated[bool, Option(help="Take detours round dead nodes.")] = True,
    cache: Annotated[int, Option(help="How many neighbours a node remembers.")] = 64,
    key: opt.Key = None,
    edge_success: Annotated[float, Option(help="The chance to receive a frame at the edge of the range.")] = 1.0,
    interference: Annotated[float, Option(help="The interference range, in ranges.")] = 2.0,
    csv: Annotated[Path | None, Option(help="Write one row for each packet.")] = None,
    pcap: Annotated[Path | None, Option(help="Write every frame, for Wireshark.")] = None,
    report: Annotated[Path | None, Option(metavar="FILE.html", help="Write a page with a map.")] = None,
    as_json: opt.Json = False,
) -> None:
    """Run the firmware of every node on an emulated radio."""
    check_outputs([csv, pcap, report], [net, scenario, app, key])
    bundle = hoplabel.load(net)
    if radio is None and bundle.settings.radio not in ("", "ideal"):
        complain("note", f"emulating the ideal radio; add --radio {bundle.settings.radio} for the build's own")
    with progress_bar() as progress, redirect_stdout(sys.stderr):  # applications print
        results = hoplabel.emulate(
            bundle,
            radio=radio or "ideal",
            engine=engine,
            seed=seed,
            packets=packets,
            rate=rate,
            payload=payload,
            gateway=gateway,
            scenario=scenario,
            app=app,
            contacts=contacts or (),
            duration=duration,
            dead=dead,
            rescue=rescue,
            cache=cache,
            key=key,
            edge_success=edge_success,
            interference=interference,
            csv=csv,
            pcap=pcap,
            report=report,
            progress=progress,
        )
    if as_json:
        show_json(asdict(results))
    else:
        show_results(results)


def install_micropython(as_json: opt.Json = False) -> None:
    """Get conda-forge's MicroPython, for `--engine micropython` and `fuzz`."""
    from emulator.engines import worker

    program = worker.install_micropython()
    if as_json:
        show_json({"micropython": program})
    else:
        say(program)
