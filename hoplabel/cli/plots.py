"""Pictures, with matplotlib."""

import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from statistics import fmean
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import FixedLocator, LogLocator, NullLocator

from codec.bundle import Bundle
from codec.support.errors import check_choice
from codec.support.files import atomic_write, printable
from emulator.record.layout import map_points
from hoplabel.api.inspect import Route
from hoplabel.comparison.baselines import Row

_FORMATS = (".png", ".svg", ".pdf")
_MAX_NAMES = 60  # on a map
_STRETCH_TICKS = (1, 1.5, 2, 3, 5, 10, 20, 50, 100, 300, 1000)


def check_format(path: Path) -> None:
    check_choice("picture format", path.suffix.lower(), _FORMATS)


def _save(figure: Figure, path: Path) -> None:
    check_format(path)
    with atomic_write(path) as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # a name in a script that the font lacks is drawn as boxes
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=110)


def _map(bundle: Bundle) -> tuple[Figure, Axes, np.ndarray]:
    """Draw every node and link in grey. Return the figure, its axes and the nodes' places."""
    points = map_points(bundle) * bundle.settings.radio_range
    figure = Figure(figsize=(9, 6), layout="constrained")
    axes = figure.subplots()
    axes.add_collection(LineCollection(list(points[bundle.links]), colors="#dde2e8", linewidths=0.6, zorder=0))
    axes.scatter(points[:, 0], points[:, 1], s=5, color="#9aa5b1", linewidths=0)
    axes.set_aspect("equal")
    if not bundle.has_positions:
        axes.set(xticks=[], yticks=[], xlabel="a layout of the links; the build has no positions")
    return figure, axes, points


def plot_route(bundle: Bundle, route: Route, target: str, path: Path) -> None:
    figure, axes, points = _map(bundle)

    def places(names: Sequence[str]) -> np.ndarray:
        return points.take([bundle.id_of(name) for name in names], axis=0).T

    taken = places([hop.node for hop in route.hops])
    portals = places([hop.portal for hop in route.hops if hop.portal])
    axes.plot(*places(route.shortest_path), color="#2f81f7", linewidth=5, alpha=0.45, label="shortest path")
    axes.plot(*taken, "o-", color="#d9480f", markersize=3, linewidth=1.4, label="route")
    if portals.size:
        axes.scatter(portals[0], portals[1], marker="*", s=140, color="#6f2dbd", zorder=3, label="portals steered by")
    for name in (route.hops[0].node, target):
        box = {"facecolor": "white", "edgecolor": "#57606a", "boxstyle": "round"}
        axes.annotate(
            printable(name), tuple(places([name])[:, 0]), (8, 8), textcoords="offset points", bbox=box, parse_math=False
        )

    shown = np.hstack([taken, portals, places([target, *route.shortest_path])])
    margin = 0.15 * np.ptp(shown, axis=1).max() + bundle.settings.radio_range
    centre = (shown.min(axis=1) + shown.max(axis=1)) / 2
    half = np.ptp(shown, axis=1) / 2 + margin
    half = np.maximum(half, half[::-1] * (1.5, 1 / 1.5))
    axes.set(xlim=(centre[0] - half[0], centre[0] + half[0]), ylim=(centre[1] - half[1], centre[1] + half[1]))
    axes.set_title(f"{len(route.hops) - 1} hops, stretch {route.stretch:.3f}" if route.delivered else "No route")
    axes.legend(loc="best")
    _save(figure, path)


def plot_pings(bundle: Bundle, gateway: str, round_trips: Mapping[str, int | None], path: Path) -> None:
    """Draw who answered a ping. A round trip is in milliseconds, and None for a node that is missing."""
    figure, axes, points = _map(bundle)
    axes.set_adjustable("datalim")  # or a straight street has no height
    answered = {bundle.id_of(name): value for name, value in round_trips.items() if value is not None}
    missing = [name for name, value in round_trips.items() if value is None]
    if answered:
        x, y = points[list(answered)].T
        times = np.maximum(list(answered.values()), 1)
        dots = axes.scatter(x, y, s=18, c=times, norm="log", label=f"answered: {len(answered):,}")
        ticks = LogLocator(subs=(1, 2, 5))
        figure.colorbar(dots, label="round trip, ms", format="{x:,g}", ticks=ticks).minorticks_off()
    lost = points[[bundle.id_of(name) for name in missing]]
    hub = points[bundle.id_of(gateway)]
    axes.scatter(lost[:, 0], lost[:, 1], marker="X", s=70, color="#d9480f", label=f"missing: {len(missing):,}")
    axes.scatter(hub[0], hub[1], marker="*", s=240, color="#000000", label="gateway")
    if len(missing) <= _MAX_NAMES:
        for name, point in zip(missing, lost, strict=True):
            axes.annotate(printable(name), point, (5, 5), textcoords="offset points", fontsize=7, parse_math=False)
    figure.legend(loc="outside upper center", ncols=3)
    _save(figure, path)


def plot_comparison(rows: Sequence[Row], path: Path) -> None:
    """Draw one row of panels for each layout, averaged over the seeds."""
    measured = [row for row in rows if row["status"] == "ok"]
    layouts = list(dict.fromkeys(row["layout"] for row in measured)) or ["nothing was measured"]
    figure = Figure(figsize=(11, 0.8 + 3.6 * len(layouts)), layout="constrained")
    for layout, (by_stretch, by_size) in zip(layouts, figure.subplots(len(layouts), 2, squeeze=False), strict=True):
        here = [row for row in measured if row["layout"] == layout]
        largest = max((row["nodes"] for row in here), default=0)
        tightest = min((row["epsilon"] for row in here if row["epsilon"] is not None), default=0)
        for style, scheme in enumerate(dict.fromkeys(row["scheme"] for row in measured)):
            mine = [row for row in here if row["scheme"] == scheme]
            worst = min(row["delivery"] or 0 for row in measured if row["scheme"] == scheme)
            name = scheme if worst == 1 else f"{scheme} (delivers as little as {worst:.0%})"
            of_largest = [row for row in mine if row["nodes"] == largest and row["stretch_max"]]
            _series(by_stretch, of_largest, "epsilon", "stretch_max", name, style)
            _series(by_size, [row for row in mine if row["epsilon"] in (tightest, None)], "nodes", "nodes", name, style)
        _label_axes(by_stretch, f"{layout}, {largest:,} nodes", "worst stretch of delivered packets", _STRETCH_TICKS)
        _label_axes(by_size, f"{layout}, epsilon {tightest:g}", "nodes", sorted({row["nodes"] for row in here}))
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    _save(figure, path)


def _series(axes: Axes, rows: Sequence[Mapping[str, Any]], swept: str, x: str, name: str, style: int) -> None:
    groups = [[row for row in rows if row[swept] == value] for value in {r[swept] for r in rows}]
    points = sorted((fmean(r[x] for r in g), fmean(r["label_bytes_max"] or 0 for r in g)) for g in groups)
    xs, ys = np.array(points).reshape(-1, 2).T
    axes.plot(xs, ys, marker="osD^vPXh"[style % 8], color=f"C{style}", label=name)


def _label_axes(axes: Axes, title: str, x_label: str, x_ticks: Sequence[float]) -> None:
    axes.set_title(printable(title), parse_math=False)
    axes.set(xlabel=x_label, ylabel="largest label, bytes", xscale="log", yscale="log")
    axes.grid(alpha=0.25)
    for axis, locator in ((axes.xaxis, FixedLocator(x_ticks)), (axes.yaxis, LogLocator(subs=(1, 3)))):
        axis.set(major_locator=locator, minor_locator=NullLocator(), major_formatter="{x:,g}")
