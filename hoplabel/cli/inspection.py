"""`verify`, `inspect`, `route` and `export`: the commands that look into a bundle."""

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Exit, Option

import hoplabel
from codec.support.errors import FormatError, InputError
from codec.support.files import check_outputs, read_file
from hoplabel.cli import options as opt
from hoplabel.cli.output import progress_bar, say, show_json, show_table, warnings_shown
from hoplabel.cli.reports import show_summary, show_verdict

if TYPE_CHECKING:
    from codec.bundle import Bundle


def verify(
    net: opt.Net,
    targets: Annotated[int | None, Option(help="Check a sample of this many targets, from every source.")] = None,
    as_json: opt.Json = False,
) -> None:
    """Check delivery and stretch for every ordered pair, from the encoded labels."""
    with progress_bar() as progress:
        verdict = hoplabel.verify(_load(net), targets=targets, progress=progress)
    if as_json:
        show_json(asdict(verdict))
    else:
        show_verdict(verdict)
    raise Exit(0 if verdict.ok else 1)


def inspect(
    file: Annotated[Path, Argument(help="A network folder, a bundle, or a board's label.bin.", show_default=False)],
    node: Annotated[str | None, Option(help="Show this node's label field by field.")] = None,
    as_json: opt.Json = False,
) -> None:
    """Describe a bundle and its weak spots, or one label field by field."""
    from codec.bundle import decode_bundle
    from codec.bundle_file import MAGIC, MAX_BYTES
    from codec.label import label_fields

    data = MAGIC if file.is_dir() else read_file(file, MAX_BYTES)
    try:
        if data.startswith(MAGIC):
            bundle = _load(file) if file.is_dir() else decode_bundle(data)
            if node is None:
                show = show_json if as_json else show_summary
                show(hoplabel.inspect(bundle))
                return
            data = bundle.labels[bundle.id_of(node)]
        fields = label_fields(data)
    except FormatError as error:
        raise InputError(f"{file} is not a usable bundle or label: {error}") from None
    rows = [(field.name, field.bit_offset, field.bits, field.value) for field in fields]
    header = ("field", "bit_offset", "bits", "value")
    if as_json:
        show_json({"label": data.hex(), "fields": [dict(zip(header, row, strict=True)) for row in rows]})
    else:
        show_table(rows, header)


def route(
    net: opt.Net,
    source: Annotated[str, Argument(metavar="FROM", help="The source's name.", show_default=False)],
    target: Annotated[str, Argument(metavar="TO", help="The target's name.", show_default=False)],
    plot: Annotated[Path | None, Option(help="Draw the route against the shortest path: .png, .svg or .pdf.")] = None,
    as_json: opt.Json = False,
) -> None:
    """Follow one packet, with each hop's portal and potential."""
    check_outputs([plot], [net])
    bundle = _load(net)
    found = hoplabel.route(bundle, source, target)
    if plot:
        from hoplabel.cli.plots import plot_route

        plot_route(bundle, found, target, plot)
    if as_json:
        show_json(asdict(found))
    else:
        potentials = [None if hop.potential is None else f"{hop.potential:,.5g}" for hop in found.hops]
        rows = [(number, hop.node, hop.portal, potentials[number]) for number, hop in enumerate(found.hops)]
        show_table(rows, ("hop", "node", "portal", "potential"))
        if found.delivered:
            cost = {"distance": "Length", "hops": "Hops", "etx": "ETX"}[bundle.settings.cost]
            say(f"{cost} {found.length:,.6g}, shortest {found.shortest_length:,.6g}, stretch {found.stretch:.4f}.")
        else:
            say("No route." if found.shortest_path else "No route: the two are on different islands.")
    raise Exit(0 if found.delivered else 1)


def export(
    net: opt.Net,
    output: Annotated[
        Path,
        Option("--output", "-o", metavar="PATH", help="NODES.csv, MAP.geojson, LABEL.h, or a folder for micropython."),
    ],
    form: Annotated[
        str | None, Option("--format", help="csv, geojson, c or micropython.", show_default="by the suffix")
    ] = None,
    node: Annotated[str | None, Option(help="The node whose label is written, for c and micropython.")] = None,
    as_json: opt.Json = False,
) -> None:
    """Write the nodes as CSV, a map as GeoJSON, one label as a C array, or one node's router for MicroPython."""
    from host_preprocess.provisioning.router_folder import router_bytes

    if form != "micropython":
        check_outputs([output], [net])
    bundle = _load(net)
    with warnings_shown():
        hoplabel.export(bundle, output, format=form, node=node)
    if as_json:
        show_json({"nodes": len(bundle) if node is None else 1})
    elif form == "micropython":
        say(f"Wrote the router and the label to {output}: {router_bytes(output):,} bytes.")
    elif output.is_file():  # else the table itself may be on standard output
        say(f"Wrote {f'{len(bundle):,} nodes' if node is None else 'the label'} to {output}.")


def _load(net: Path) -> "Bundle":
    with warnings_shown():  # of the nodes that a folder's healing has left out
        return hoplabel.load(net)
