"""The `fuzz` command."""

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Exit, Option

from codec.support.shell import quote
from hoplabel.cli import options as opt
from hoplabel.cli.output import progress_bar, say, show_json, show_table

if TYPE_CHECKING:
    from hoplabel.fuzzing.campaign import Totals
    from hoplabel.fuzzing.targets.reached import Reached

_TARGETS_HELP = (
    "label, address, packet, node, letter, line, upkeep, watch, provision or bundle; the first three with --decoder."
)


def fuzz(
    seconds: Annotated[float | None, Option(help="How long to run.", show_default="30")] = None,
    executions: Annotated[int | None, Option(min=0, help="Stop after this many inputs.")] = None,
    seed: opt.Seed = 0,
    targets: Annotated[list[str] | None, Option("--target", help=_TARGETS_HELP, show_default="all")] = None,
    decoder: Annotated[str | None, Option(metavar="COMMAND", help="Check this decoder of yours against ours.")] = None,
    bundle: Annotated[
        Path | None, Option(metavar="NET", help="Also check the labels of this bundle or network folder.")
    ] = None,
    atheris: Annotated[bool, Option(help="Give Atheris half of the run, where it is installed.")] = True,
    corpus: Annotated[Path, Option(help="Where interesting inputs and findings are kept.")] = Path("fuzz-corpus"),
    replay: Annotated[Path | None, Option(help="Run one saved finding again.")] = None,
    vectors: Annotated[Path | None, Option(metavar="FILE.json", help="Write test vectors, and do not fuzz.")] = None,
    as_json: opt.Json = False,
) -> None:
    """Fuzz the codec and the node's decoders against each other, or your own decoder against ours."""
    from hoplabel.folder.folder import load
    from hoplabel.fuzzing import campaign
    from hoplabel.fuzzing.vectors import write_vectors

    network = load(bundle) if bundle else None
    if vectors:
        count = write_vectors(vectors, seed, network)
        if as_json:
            show_json({"executions": 0, "findings": 0, "vectors": count})
        else:
            say(f"Wrote {count:,} test vectors to {vectors}.")
        return
    with progress_bar() as progress:
        if replay:
            totals = campaign.replay(replay, decoder)
        else:
            limit = campaign.Limit(30.0 if seconds is None and executions is None else seconds, executions)
            chosen = opt.split_commas(targets or [])
            totals = campaign.fuzz(corpus, chosen, limit, seed, atheris, decoder, network, progress)
    if as_json:
        show_json(asdict(totals) | {"findings": len(totals.details)})
    else:
        _show(totals, seed, [] if decoder is None else ["--decoder", decoder])
    totals.require_checks()
    raise Exit(1 if totals.details else 0)


def _show(totals: "Totals", seed: int, words: list[str]) -> None:
    shares = ", ".join(f"{count:,} {target}" for target, count in totals.by_target.items())
    rows = [("Executions", f"{totals.executions:,} with seed {seed}" + (f": {shares}" if shares else ""))]
    if totals.decoder:
        rows.append(("Questions", ", ".join(f"{count:,} {fate}" for fate, count in totals.decoder.items())))
        rows.append(("Answers", _percentages(totals.answers or {})))
        rows.append(("Not asked", _grouped(totals.not_asked)))
    else:
        rows.append(("Atheris", f"{totals.atheris_executions:,} of them" if totals.atheris_executions else "not used"))
        rows.append(
            ("MicroPython", "checked too" if totals.micropython else "not found: see `hoplabel install-micropython`")
        )
    if totals.bundle:
        rows.append(("Bundle", "{checked:,} of its {labels:,} labels checked".format(**totals.bundle)))
    rows += _reached_rows(totals.reached)
    show_table([*(row for row in rows if row[1]), ("Findings", len(totals.details))])
    for finding in totals.details:
        again = " ".join(map(quote, [*words, "--replay", finding.file]))
        say(f"{finding.problem}; again with: hoplabel fuzz {again}")
        for line in finding.detail.splitlines():
            say(f"  {line}")


def _percentages(counts: dict[str, int]) -> str:
    return ", ".join(f"{count / sum(counts.values()):.1%} {name}" for name, count in counts.items() if count)


def _grouped(classes: list[str]) -> str:
    """Join names, and say only once what they share: "label of kind 0" and "label of kind 1" end in "0, 1"."""
    endings: dict[str, list[str]] = {}
    for name in classes:
        start, _, last = name.rpartition(" ")
        endings.setdefault(start, []).append(last)
    return "; ".join(f"{start} {', '.join(lasts)}" for start, lasts in endings.items())


def _reached_rows(reached: "Reached") -> list[tuple[str, str]]:
    sizes = {"label": reached.label_bytes, "address": reached.address_bytes, "frame": reached.frame_bytes}
    counts = {"neighbours": reached.neighbours, "zones": reached.zones, "runs": reached.runs, "trees": reached.trees}
    return [
        ("Label kinds", ", ".join(map(str, reached.kinds))),
        ("Frame types", ", ".join(map(str, reached.frame_types))),
        ("Largest", ", ".join(f"{name} of {size:,} bytes" for name, size in sizes.items() if size)),
        ("Widest id", f"{reached.id_bits} bits" if reached.id_bits else ""),
        ("Most in a label", ", ".join(f"{count:,} {name}" for name, count in counts.items() if count)),
    ]
