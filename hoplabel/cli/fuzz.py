"""`fuzz`."""

import shlex
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

from typer import Exit, Option

from hoplabel.cli import options as opt
from hoplabel.cli.output import progress_bar, say, show_json, show_table


def fuzz(
    seconds: Annotated[float | None, Option(help="How long to run.", show_default="30")] = None,
    executions: Annotated[int | None, Option(min=0, help="Stop after this many inputs.")] = None,
    seed: opt.Seed = 0,
    targets: Annotated[
        list[str] | None, Option("--target", help="label, address, packet, node or bundle.", show_default="all")
    ] = None,
    atheris: Annotated[bool, Option(help="Give Atheris half of the run, where it is installed.")] = True,
    corpus: Annotated[Path, Option(help="Where interesting inputs and findings are kept.")] = Path("fuzz-corpus"),
    replay: Annotated[Path | None, Option(help="Run one saved finding again.")] = None,
    vectors: Annotated[Path | None, Option(metavar="FILE.json", help="Write test vectors, and do not fuzz.")] = None,
    as_json: opt.Json = False,
) -> None:
    """Fuzz the codec and the node's decoders against each other."""
    from hoplabel.fuzzing import campaign
    from hoplabel.fuzzing.vectors import write_vectors

    if vectors:
        count = write_vectors(vectors, seed)
        if as_json:
            show_json({"executions": 0, "findings": 0, "vectors": count})
        else:
            say(f"Wrote {count:,} test vectors to {vectors}.")
        return
    with progress_bar() as progress:
        if replay:
            tally = campaign.replay(replay)
        else:
            limit = campaign.Limit(30.0 if seconds is None and executions is None else seconds, executions)
            tally = campaign.fuzz(corpus, opt.split_commas(targets or []), limit, seed, atheris, progress)
    if as_json:
        show_json(asdict(tally) | {"findings": len(tally.details)})
    else:
        shares = ", ".join(f"{count:,} {target}" for target, count in tally.by_target.items())
        show_table(
            [
                ("Executions", f"{tally.executions:,} with seed {seed}: {shares}"),
                ("Atheris", f"{tally.atheris_executions:,} of them" if tally.atheris_executions else "not used"),
                (
                    "MicroPython",
                    "checked too" if tally.micropython else "not found: see `hoplabel install-micropython`",
                ),
                ("Findings", len(tally.details)),
            ]
        )
        for finding in tally.details:
            say(f"{finding.problem}; again with: hoplabel fuzz --replay {shlex.quote(finding.file)}")
    raise Exit(int(bool(tally.details)))
