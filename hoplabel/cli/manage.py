"""`survey` and `update`: the commands that measure and change a mesh over the air."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import asdict
from pathlib import Path
from threading import Event
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Exit, Option

import hoplabel
from codec.support.errors import InputError, listing
from codec.support.files import check_outputs, csv_rows
from codec.support.shell import quote
from hoplabel.cli import options as opt
from hoplabel.cli.gateway import connection, show_missing
from hoplabel.cli.output import Output, complain, progress_bar, say, show_json, show_table

if TYPE_CHECKING:
    from hoplabel.controller.survey import Differences, Findings


def survey(
    net: opt.Net,
    port: opt.FolderPort = None,
    output: Annotated[
        Path | None,
        Option("--output", "-o", metavar="LINKS.csv", help="Where to write the links.", show_default="a folder's own"),
    ] = None,
    beacons: Annotated[int, Option(help="How many each board sends. More take longer, and measure better.")] = 64,
    as_json: opt.Json = False,
) -> None:
    """Have every board measure whom it hears, and write a links file."""
    from hoplabel.controller import survey as surveying

    if not (output or net.is_dir()):
        raise InputError("name the file for the links with --output")
    check_outputs([output], [net])
    with ExitStack() as cleanup:
        write_row = cleanup.enter_context(csv_rows(output, surveying.Link._fields)) if output else lambda link: None
        network = cleanup.enter_context(connection(net, port, cleanup.enter_context(Output())))
        findings, bundle = network.survey(beacons), network.bundle
        for link in findings.links:
            write_row(link)
        output, advice = (output, "") if output else _keep_in_folder(net, findings, network.is_rehearsal)
    differences = surveying.Differences.of(bundle, findings)
    for name in findings.twins:
        complain("error", f"two boards are node {name!r}: switch one off, or flash it as another node")
    if findings.crowded:
        complain(
            "warning", f"{len(findings.crowded):,} boards heard more others than they can count; links are missing"
        )
    if as_json:
        facts = {"links": len(findings.links), "twins": findings.twins, "strangers": findings.strangers}
        show_json(_counts(len(bundle), findings.gateway, findings.missing) | facts | asdict(differences))
    else:
        _show_survey(bundle, findings, differences, output)
        if advice:
            say(advice)
    raise Exit(1 if findings.missing or findings.twins else 0)


def _keep_in_folder(path: Path, findings: "Findings", is_rehearsal: bool) -> tuple[Path, str]:
    """Write the links to a folder's own file. Return that, and what to do next."""
    from hoplabel.folder.config import FILE
    from hoplabel.folder.folder import EMULATED_STATE, LINKS, Folder
    from hoplabel.folder.tables import merge_survey, write_links

    if is_rehearsal:
        write_links(path / EMULATED_STATE, {(link.src, link.dst): link.pdr for link in findings.links})
        return path / EMULATED_STATE / LINKS, "The gateway is emulated, so the links of your real boards are kept."
    with Folder(path) as folder:
        merge_survey(path, folder.config, findings, folder.state.bundle.names)
        first = "" if folder.config.links == LINKS else f'set links = "{LINKS}" in {path / FILE}, and '
    return path / LINKS, f"To route by these links, {first}run `hoplabel apply`."


def _show_survey(bundle: "hoplabel.Bundle", findings: "Findings", differences: "Differences", output: Path) -> None:
    def some(items: Sequence[str], what: str) -> str:
        return f"{what}: {len(items):,} ({listing(items)})" if items else f"{what}: 0"

    _show_counts("Reported by", len(bundle), findings.gateway, findings.missing)
    rows = [
        ("Heard", f"{len(findings.links):,} directions, written to {output}"),
        ("Usable", f"{differences.usable:,} links, with a PDR of {bundle.min_pdr:g} or more both ways"),
        ("Lost", some([" to ".join(pair) for pair in differences.lost], "links of the bundle that are not usable")),
        ("Gained", some([" to ".join(pair) for pair in differences.gained], "usable links that the bundle lacks")),
    ]
    if differences.lonely:
        rows.append(("Lonely", some(differences.lonely, "boards with no usable link")))
    if findings.strangers:
        rows.append(("Strangers", some(findings.strangers, "boards that the bundle does not name")))
    show_table(rows)


def update(
    net: Annotated[Path, Argument(metavar="NET.hop", help="The bundle that the gateway runs.", show_default=False)],
    new: Annotated[Path, Argument(metavar="NEW.hop", help="The bundle that all are to run.", show_default=False)],
    port: opt.Port,
    update_key: Annotated[Path, Option(help="The file that `flash` was given.", show_default=False)],
    app: Annotated[Path | None, Option(help="A new application.", show_default="each board keeps its own")] = None,
    contacts: Annotated[
        list[str] | None,
        Option("--contact", help="A node whose address all get. Repeatable.", show_default="each board keeps its own"),
    ] = None,
    force: opt.Force = False,
    ledger: Annotated[Path | None, Option(help="The record of boards.", show_default="that of each bundle")] = None,
    as_json: opt.Json = False,
) -> None:
    """Send new labels, and perhaps a new application, to every board. Run it again to resume."""
    from codec.mgmt_auth import UpdateKey
    from codec.support.inputs import read_key
    from hoplabel.controller.jobs import NO_ANSWER
    from hoplabel.controller.update import check_plan
    from hoplabel.controller.update_steps import Plan
    from hoplabel.service.client import Client
    from hoplabel.service.network import BareNetwork
    from hoplabel.service.update import Update, UpdateRecords, arrivals_file, both_ledgers
    from host_preprocess.provisioning.bytecode import checked_application
    from host_preprocess.provisioning.ledger import ledger_of

    if net.is_dir() or new.is_dir():
        raise InputError("`update` is for bundles: a network folder has `hoplabel apply`")
    with ExitStack() as cleanup:
        network = cleanup.enter_context(closing(BareNetwork(net)))
        network.update_to = bundle = hoplabel.load(new)
        plan = Plan(
            bundle,
            UpdateKey(read_key(update_key)),
            checked_application(app).encode() if app else None,
            contacts,
            force=force,
        )
        check_plan(plan)
        old_ledger = ledger or ledger_of(net)
        ledgers = cleanup.enter_context(both_ledgers(old_ledger, ledger or ledger_of(new), bundle))
        records = UpdateRecords(arrivals_file(new), ledgers)
        progress = cleanup.enter_context(progress_bar())
        client = cleanup.enter_context(closing(Client(network, [port], progress, complain, Event(), records)))
        try:
            outcome = client.call(Update(plan, records, old_ledger))
        except KeyboardInterrupt:
            complain("note", "the mesh works as it is. Run the same command again to finish the update")
            raise
    if records.arrivals:
        complain(
            "note",
            f"{records.arrivals:,} packets came for the host meanwhile. They are in {records.arrivals_file}, "
            f"which `hoplabel gateway {quote(new)}` will publish",
        )
    if outcome.stopped:
        complain("error", outcome.stopped)
    if as_json:
        facts = {
            "seconds": outcome.seconds,
            "forecast_seconds": round(outcome.forecast_seconds),
            "stopped": outcome.stopped,
            "labels": outcome.labels,
        }
        show_json(_counts(len(bundle), outcome.gateway, outcome.missing) | facts)
    else:
        _show_counts("Updated", len(bundle), outcome.gateway, outcome.missing)
        advice = ""
        if NO_ANSWER in outcome.missing.values():
            advice = " Run the same command again for those that did not answer."
        sent = f"Labels sent: {outcome.labels:,}. " if bundle.lineage else ""
        say(f"{sent}The gateway runs {new if outcome.gateway_has_switched else net}.{advice}")
    raise Exit(1 if outcome.missing else 0)


def _counts(nodes: int, gateway: str, missing: Mapping[str, str]) -> dict[str, object]:
    others = {name: reason for name, reason in missing.items() if name != gateway}
    return {"reached": nodes - 1 - len(others), "missing": list(others), "outcomes": dict(missing)}


def _show_counts(verb: str, nodes: int, gateway: str, missing: Mapping[str, str]) -> None:
    show_missing(f"{verb} {_counts(nodes, gateway, missing)['reached']:,} of {nodes - 1:,}.", missing)
