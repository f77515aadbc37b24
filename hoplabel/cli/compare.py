"""The `compare` command."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypeVar

from typer import Argument, Option

import hoplabel
from codec.support.errors import InputError
from codec.support.files import check_outputs, csv_rows
from hoplabel.cli import options as opt
from hoplabel.cli.output import progress_bar, say, show_json, show_table, warnings_shown

if TYPE_CHECKING:
    from hoplabel.comparison.baselines import Row

Value = TypeVar("Value")


def _values(flag: str, given: list[str] | None, convert: Callable[[str], Value]) -> list[Value]:
    if not given:
        return []
    try:
        return [convert(word) for word in opt.split_commas(given) or [""]]
    except ValueError:
        raise InputError(f"{flag} takes numbers with commas between them, not {','.join(given)!r}") from None


def compare(
    site: Annotated[Path | None, Argument(help="A site to compare on, in place of generated layouts.")] = None,
    radio_range: opt.Range = None,
    layouts: Annotated[list[str] | None, Option(help="Layouts to generate.", show_default="uniform,streets")] = None,
    sizes: Annotated[list[str] | None, Option(help="Numbers of nodes.", show_default="200,400")] = None,
    epsilons: Annotated[list[str] | None, Option(help="Epsilons.", show_default="0.25,1")] = None,
    seeds: Annotated[list[str] | None, Option(help="Seeds of the layouts.", show_default="0")] = None,
    schemes: Annotated[list[str] | None, Option(help="Schemes, table and greedy.", show_default="all")] = None,
    prune: opt.Prune = True,
    targets: Annotated[int, Option(min=1, help="Route from every node to at most this many targets.")] = 100,
    memory_gb: Annotated[float | None, Option(min=1e-6, max=1e6, help="Refuse builds that need more.")] = None,
    scheduler: Annotated[str | None, Option(metavar="ADDRESS", help="Run on this Dask cluster.")] = None,
    output: Annotated[Path | None, Option("--output", "-o", metavar="ROWS.csv", help="Write the raw rows.")] = None,
    plot: Annotated[Path | None, Option(help="Draw label size against stretch and against nodes.")] = None,
    x: opt.X = None,
    y: opt.Y = None,
    name: opt.Id = None,
    crs: opt.Crs = None,
    layer: opt.Layer = None,
    as_json: opt.Json = False,
) -> None:
    """Measure every scheme, a plain table and greedy forwarding on the same networks. Lists take commas."""
    from hoplabel.cli import plots
    from hoplabel.comparison.baselines import Row

    check_outputs([output, plot], [site])
    if plot:
        plots.check_format(plot)
    lists = {
        "layouts": _values("--layouts", layouts, str),
        "sizes": _values("--sizes", sizes, int),
        "epsilons": _values("--epsilons", epsilons, float),
        "seeds": _values("--seeds", seeds, int),
        "schemes": _values("--schemes", schemes, str),
    }
    given: dict[str, Any] = {name: values for name, values in lists.items() if values}
    with progress_bar() as progress, warnings_shown():
        rows = hoplabel.compare(
            site and hoplabel.read_site(site, x=x, y=y, name=name, crs=crs, layer=layer),
            radio_range,
            **given,
            prune=prune,
            targets=targets,
            memory_gb=memory_gb,
            scheduler=scheduler,
            progress=progress,
        )
    if site:
        rows = [row | {"layout": site.name} for row in rows]
    if output:
        with csv_rows(output, list(Row.__annotations__)) as write:
            for row in rows:
                write(row.values())
    if plot:
        plots.plot_comparison(rows, plot)
    if as_json:
        show_json({"rows": rows})
    else:
        _show(rows)


def _show(rows: "list[Row]") -> None:
    def pair(mean: float | None, worst: float | None) -> str:
        return "" if mean is None else f"{mean:.2f}/{worst:.2f}"

    header = ("scheme", "eps", "arrive", "stretch", "in hops", "address", "label", "load", "build")
    for layout, nodes, seed in dict.fromkeys((row["layout"], row["nodes"], row["seed"]) for row in rows):
        say("")
        say(f"{layout}, {nodes:,} nodes, seed {seed} (stretch is mean/worst; sizes are the largest, in bytes)")
        here = [row for row in rows if (row["layout"], row["nodes"], row["seed"]) == (layout, nodes, seed)]
        cells = [
            (
                row["scheme"],
                row["epsilon"],
                f"{row['delivery']:.1%}",
                pair(row["stretch_mean"], row["stretch_max"]),
                pair(row["hop_stretch_mean"], row["hop_stretch_max"]),
                row["address_bytes_max"],
                row["label_bytes_max"],
                f"{row['busiest_load'] or 0:.0%}",
                f"{row['build_seconds']:.2f} s",
            )
            for row in here
            if row["status"] == "ok"
        ]
        show_table(cells, header)
        for row in here:
            if row["status"] != "ok":
                say(f"{row['scheme']} {row['status']}")
