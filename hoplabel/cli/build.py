"""The commands `run`, `build` and `generate`."""

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Context, Exit, Option

from codec.support.errors import InputError
from codec.support.files import check_outputs
from hoplabel.cli import options as opt
from hoplabel.cli.output import Output, complain, progress_bar, say, show_json
from hoplabel.cli.reports import show_results, show_summary, show_verdict

if TYPE_CHECKING:
    from codec.bundle import Bundle
    from codec.options import Options
    from hoplabel.api.build import Fit
    from host_preprocess.graph.linking import Linked

_FRAME, _LINKS, _MENDING = "Fitting a radio", "Links", "Mending"


def _options(scheme: str | None, epsilon: float, cost: str | None, prune: bool, spare: bool = False) -> "Options":
    from codec.options import USUAL_COST, USUAL_SCHEME, Options

    scheme, cost = USUAL_SCHEME if scheme is None else scheme, USUAL_COST if cost is None else cost
    return Options(scheme, epsilon, cost, prune, spare)


def _unless_typed(context: Context, name: str) -> float:
    """Return an option's number, marked as a mere default unless the user has typed it."""
    from codec.options import UsualNumber

    source, value = context.get_parameter_source(name), float(context.params[name])
    return UsualNumber(value) if source and source.name == "DEFAULT" else value


def _label(
    linked: "Linked", options: "Options", fit: "Fit", old: "Bundle | None" = None
) -> tuple["Bundle", dict[str, Any]]:
    from hoplabel.api.build import build_linked
    from hoplabel.api.inspect import summary

    with Output() as output:
        bundle = build_linked(linked, options, fit, output.progress, output.warn, old)
    facts: dict[str, Any] = summary(bundle) | {"notes": linked.site.notes, "warnings": output.warnings}
    if old:
        facts["labels_changed"] = len(bundle.changed_since(old))
    frame = fit.frame(bundle.id_space, bundle.settings.scheme)
    if frame and frame.radio != "ideal":
        facts["payload_bytes_left"] = frame.payload_left(int(bundle.address_bytes.max()))
    return bundle, facts


def build(
    context: Context,
    output: Annotated[Path, Option("--output", "-o", metavar="NET.hop", help="The bundle to write.")],
    site: Annotated[Path | None, Argument(help=f"{opt.SITE_HELP} Optional with --links.", show_default=False)] = None,
    radio_range: opt.Range = None,
    epsilon: opt.Epsilon = 0.25,
    scheme: opt.Scheme = None,
    cost: opt.Cost = None,
    prune: opt.Prune = True,
    radio: Annotated[str | None, Option(help="802.15.4, espnow, lora or nrf24.", rich_help_panel=_FRAME)] = None,
    payload: Annotated[int, Option(help="Bytes of each frame to keep for the payload.", rich_help_panel=_FRAME)] = 8,
    reply: Annotated[bool, Option("--reply", help="Keep room for a reply address.", rich_help_panel=_FRAME)] = False,
    keyed: Annotated[bool, Option("--keyed", help="Keep room for the key's tag.", rich_help_panel=_FRAME)] = False,
    max_address: Annotated[int | None, Option(help="The longest address, in bytes.", rich_help_panel=_FRAME)] = None,
    links: Annotated[
        Path | None, Option(help="Surveyed links, in place of the disk rule.", rich_help_panel=_LINKS)
    ] = None,
    min_pdr: Annotated[
        float, Option(help="The PDR that a link must reach both ways to be used.", rich_help_panel=_LINKS)
    ] = 0.7,
    block: Annotated[Path | None, Option(help="Links to remove.", rich_help_panel=_LINKS)] = None,
    without: Annotated[list[str] | None, Option(help="Nodes to leave out: a,b,c.", rich_help_panel=_LINKS)] = None,
    leaves: Annotated[
        list[str] | None, Option(help="Battery nodes, which sleep and never relay: a,b,c.", rich_help_panel=_LINKS)
    ] = None,
    spare: Annotated[
        bool, Option("--spare", help="Leave room to mend the labels later. For zones.", rich_help_panel=_MENDING)
    ] = False,
    mend: Annotated[
        Path | None,
        Option(
            metavar="OLD.hop",
            help="Keep this bundle's ids and settings, and change few labels.",
            rich_help_panel=_MENDING,
        ),
    ] = None,
    x: opt.X = None,
    y: opt.Y = None,
    name: opt.Id = None,
    crs: opt.Crs = None,
    layer: opt.Layer = None,
    as_json: opt.Json = False,
) -> None:
    """Turn positions or measured links into one label per node."""
    from codec.bundle import load
    from hoplabel.api.build import Fit, link_like
    from host_preprocess.provisioning.ledger import keep_if_in_use
    from host_preprocess.sites import read_site

    epsilon, min_pdr = _unless_typed(context, "epsilon"), _unless_typed(context, "min_pdr")
    options, fit = _options(scheme, epsilon, cost, prune, spare), Fit(radio, payload, reply, keyed, max_address)
    check_outputs([output], [site, links, block])
    nodes = read_site(site, x=x, y=y, name=name, crs=crs, layer=layer) if site else None
    if mend and mend.is_dir():
        raise InputError(f"--mend takes a bundle, and {mend} is a folder: `hoplabel apply` mends a network folder")
    old = load(mend) if mend else None
    linked = link_like(old, nodes, radio_range, min_pdr, leaves or (), survey=links, block=block, without=without or ())
    bundle, facts = _label(linked, options, fit, old)
    if kept := keep_if_in_use(output, bundle):
        complain("note", f"boards run the last {output}, so it is kept as {kept}, for `hoplabel update`")
    bundle.save(output)
    if as_json:
        show_json(facts)
    else:
        show_summary(facts)
        say(f"Wrote {output}. Put it on boards with `hoplabel flash`, or on a running mesh with `hoplabel update`.")


def run(
    site: Annotated[Path | None, Argument(help=f"{opt.SITE_HELP} Without one, an example town.")] = None,
    radio_range: opt.Range = None,
    epsilon: opt.Epsilon = 0.25,
    scheme: opt.Scheme = None,
    cost: opt.Cost = None,
    prune: opt.Prune = True,
    packets: Annotated[int, Option(min=0, help="How many packets to emulate.")] = 1000,
    seed: opt.Seed = 0,
    output: Annotated[Path | None, Option("--output", "-o", metavar="NET.hop", help="Keep the bundle.")] = None,
    x: opt.X = None,
    y: opt.Y = None,
    name: opt.Id = None,
    crs: opt.Crs = None,
    layer: opt.Layer = None,
    as_json: opt.Json = False,
) -> None:
    """Build, verify and emulate in one go."""
    from emulator.verify.verifier import verify
    from hoplabel.api.build import Fit
    from hoplabel.public.emulate import emulate
    from host_preprocess.graph.linking import link
    from host_preprocess.sites import read_site

    options = _options(scheme, epsilon, cost, prune)
    check_outputs([output], [site])
    if site is None:
        site = opt.EXAMPLE_SITE
        if radio_range is None:
            radio_range = opt.EXAMPLE_RANGE
    nodes = read_site(site, x=x, y=y, name=name, crs=crs, layer=layer)
    bundle, facts = _label(link(nodes, radio_range), options, Fit())
    if output:
        bundle.save(output)
    if not as_json:
        show_summary(facts)
    with progress_bar() as progress:
        verdict = verify(bundle, progress=progress)
        results = emulate(bundle, packets=packets, seed=seed, progress=progress)
    if as_json:
        show_json({"build": facts, "verify": asdict(verdict), "emulate": asdict(results)})
    else:
        say("")
        show_verdict(verdict)
        say("")
        show_results(results)
    raise Exit(0 if verdict.ok and results.delivered == results.reachable else 1)


def generate(
    layout: Annotated[str, Argument(help="uniform, grid, holes, streets or ring.", show_default=False)],
    output: Annotated[Path, Option("--output", "-o", metavar="SITE.csv", help="The table to write.")],
    nodes: Annotated[int, Option("--nodes", "-n", help="How many nodes.")] = 1000,
    radio_range: Annotated[float, Option("--range", help="The range that the layout is scaled for.")] = 1.0,
    seed: opt.Seed = 0,
    as_json: opt.Json = False,
) -> None:
    """Write a seeded layout of nodes."""
    from codec.options import check_range
    from codec.support.files import csv_rows
    from host_preprocess.sites import layouts

    check_range(radio_range)
    points = layouts.generate(layout, nodes, seed) * radio_range
    with csv_rows(output, ("id", "x", "y")) as write:
        for node, (x, y) in enumerate(points.tolist()):
            write((node, float(f"{x:.12g}"), float(f"{y:.12g}")))
    if as_json:
        show_json({"nodes": nodes, "layout": layout, "range": radio_range, "seed": seed})
    else:
        say(f"Wrote {nodes:,} nodes to {output}, for --range {radio_range:g}.")
