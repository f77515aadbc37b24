"""hoplabel, RPL and flooding on the same air, traffic and deaths. Prints Markdown tables, and draws the first."""

import argparse
import math
import re
import tempfile
import warnings
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from itertools import product
from pathlib import Path
from random import Random
from statistics import fmean, median
from typing import Any, NamedTuple
from unittest import mock

from matplotlib.figure import Figure
from scipy.sparse.csgraph import dijkstra

import hoplabel
from emulator.cluster import run_all
from hoplabel import Bundle, Flow, Results, Scenario
from hoplabel.api.emulated_host import EmulatedHost
from hoplabel.cli.options import EXAMPLE_SITE
from hoplabel.controller.controller import Controller
from hoplabel.controller.emulated import EmulatedPort
from hoplabel.folder.config import Config
from hoplabel.folder.init import adopt

PROTOCOLS = {"healing": "hoplabel", "hoplabel": "hoplabel, no host", "rpl": "RPL", "flooding": "flooding"}
RIVALS = ("rpl", "flooding")
STYLES = {"healing": "C0o-", "hoplabel": "C7x--", "rpl": "C1s-", "flooding": "C2^-"}
DIRECTIONS = ("up", "down", "node to node")
DEAD = (0, 0.05, 0.2)
PACKETS, INTERVAL_S = 300, 2
DEATHS_S, REPAIR_S = 2400, 1200  # RPL refreshes its routes every half hour, and deaths just then would flatter it
FIRST_PAIRS, FIRST_INTERVAL_S, FIRST_TRIES = 9, 5, {"hoplabel": 12, "rpl": 300, "flooding": 12}
BEACONS = 64
DRAWN_RANGE = 10  # of the labels with which a measured site is first flashed

Cell = tuple[str, str, str, float]  # a site, a direction, a protocol, and the share that dies


class Place(NamedTuple):
    bundle: Bundle
    mendable: Bundle  # the same nodes in the same order, with room to mend
    options: dict[str, Any]
    settings: dict[str, dict[str, object]]  # each rival's best here


class Setup(NamedTuple):
    """A survey, and the update to the labels that are built from it."""

    bundle: Bundle
    airtime_s: float
    seconds: float


class Run(NamedTuple):
    delivered: int
    reachable: int
    latency_ms: float
    airtime_s: float
    firsts_s: list[float]
    mended_s: float  # from the deaths until the last mending that sent a label, or 0 if none did


class Figures(NamedTuple):
    delivery: float
    latency_ms: float
    airtime_s: float
    first_s: float

    @classmethod
    def of(cls, runs: list[Run]) -> "Figures":
        return cls(
            100 * sum(run.delivered for run in runs) / sum(run.reachable for run in runs),
            median(run.latency_ms for run in runs),
            fmean(run.airtime_s for run in runs),
            median(first for run in runs for first in run.firsts_s),
        )


TITLES = ("Delivered, %", "Median latency, ms", "Airtime, s", "First packet, s")


def town() -> Place:
    site = EXAMPLE_SITE
    bundle, mendable = (hoplabel.build(site, 100, scheme="zones", cost="hops", spare=spare) for spare in (False, True))
    assert bundle.names == mendable.names  # a seed picks the dead by their places in this order
    options = {"radio": "802.15.4", "gateway": "gateway", "packets": 0, "edge_success": 0.8}
    return Place(bundle, mendable, options, {"flooding": {"role": "router", "hop_limit": 64}, "rpl": {"dao_s": 30}})


def testbed(folder: Path) -> Place:
    """Return a site whose air is measured. Its bundle is drawn from the positions, and knows nothing of that air."""
    truth = hoplabel.build(links=folder / "links.csv")
    survey = truth.survey
    air = [(truth.names[a], truth.names[b], pdr) for (a, b), pdr in zip(survey.pairs, survey.pdr, strict=True)]
    gateway = truth.names[dijkstra(truth.costs).sum(axis=0).argmin()]
    options = {"radio": "802.15.4", "gateway": gateway, "packets": 0, "air": air}
    drawn = hoplabel.build(folder / "nodes.csv", DRAWN_RANGE, scheme="zones")
    return Place(drawn, drawn, options, {"flooding": {"slot_ms": 1}})


def set_up(place: Place, seed: int) -> Setup:
    """Survey the air through the place's bundle, build from what was heard, and send those labels to the nodes."""
    links = []

    def survey(host: EmulatedHost, port: EmulatedPort, controller: Controller, plan: object) -> None:
        links.extend(link[:3] for link in port.run(controller.survey(place.bundle, BEACONS)).links)

    with warnings.catch_warnings(action="ignore", category=UserWarning):
        with mock.patch.object(EmulatedHost, "_update", survey):
            surveying = hoplabel.emulate(place.bundle, update=place.bundle, seed=seed, **place.options)
        site = hoplabel.Site.of(place.bundle.points, place.bundle.names)
        bundle = hoplabel.build(site, links=links, cost="etx", spare=True)
        updating = hoplabel.emulate(place.bundle, update=bundle, seed=seed, **place.options)
    runs = surveying, updating
    return Setup(bundle, sum(run.airtime_seconds for run in runs), sum(run.update_seconds for run in runs))


@contextmanager
def keyless_folder(place: Place) -> Iterator[Path]:
    """Yield a network folder for the place. It has no network key, since the rivals have none."""
    with tempfile.TemporaryDirectory() as scratch:
        folder, net = Path(scratch, "network"), Path(scratch, "net.hop")
        place.mendable.save(net)
        config = Config([place.options["gateway"]], radio=place.options["radio"])
        adopt(folder, net, config, app=None, key=None, update_key=None, warn=lambda text: None)
        yield folder


def mended_s(run: Results) -> float:
    return max([0, *(each["time"] for each in run.healing if re.match(r"mended [1-9]", each["text"]))])


def pairs(place: Place, direction: str, count: int, seed: int) -> list[tuple[str, str]]:
    rng, gateway = Random(seed), place.options["gateway"]
    others = [name for name in place.bundle.names if name != gateway]
    drawn = [rng.sample(others, 2) for _ in range(count)]
    return [{"up": (a, gateway), "down": (gateway, b)}.get(direction, (a, b)) for a, b in drawn]


def traffic(place: Place, direction: str, seed: int) -> Scenario:
    ends = pairs(place, direction, PACKETS, seed)
    return Scenario([Flow(*pair, start=REPAIR_S + INTERVAL_S * number) for number, pair in enumerate(ends)])


def first_packets(place: Place, net: Bundle | Path, direction: str, options: dict[str, Any]) -> list[float]:
    """Return, for each connected pair, the seconds from power-on until one of its packets has arrived."""
    tries = FIRST_TRIES[options["protocol"]]
    flows = [
        Flow(*pair, count=tries, start=FIRST_INTERVAL_S * number / FIRST_PAIRS, interval=FIRST_INTERVAL_S)
        for number, pair in enumerate(pairs(place, direction, FIRST_PAIRS, options["seed"]))
    ]
    arrivals = defaultdict(list)
    for packet in hoplabel.emulate(net, scenario=Scenario(flows), warm_up=0, **options).packets:
        if packet["reachable"]:
            latency_ms = math.inf if packet["latency_ms"] is None else packet["latency_ms"]
            arrivals[packet["source"], packet["target"]].append(packet["sent_s"] + latency_ms / 1000)
    return [min(times) for times in arrivals.values()]


def measure(place: Place, setup_s: float, direction: str, protocol: str, dead: float, seed: int) -> Run:
    """Run one cell with one seed. hoplabel is charged `setup_s` of airtime for what it knows of the links."""
    options = place.options | {
        "protocol": protocol if protocol in RIVALS else "hoplabel",
        "settings": place.settings.get(protocol),
        "dead": dead,
        "seed": seed,
    }
    with (
        warnings.catch_warnings(action="ignore", category=UserWarning),
        keyless_folder(place) if protocol == "healing" else nullcontext(place.bundle) as net,
    ):
        run = hoplabel.emulate(net, scenario=traffic(place, direction, seed), warm_up=DEATHS_S, **options)
        firsts_s = first_packets(place, net, direction, options)
    airtime_s = run.airtime_seconds + (0 if protocol in RIVALS else setup_s)
    return Run(run.delivered, run.reachable, run.latency_ms["p50"] or math.inf, airtime_s, firsts_s, mended_s(run))


def draw(figures: dict[Cell, Figures], sites: list[str], path: Path) -> None:
    figure = Figure(figsize=(13, 6.4), layout="constrained")
    for site, panels in zip(sites, figure.subplots(len(sites), len(TITLES), sharey="col", squeeze=False), strict=True):
        for column, axes in enumerate(panels):
            for (group, direction), protocol in product(enumerate(DIRECTIONS), PROTOCOLS):
                values = [figures[site, direction, protocol, dead][column] for dead in DEAD]
                title = f"{PROTOCOLS[protocol]} (model)" if protocol in RIVALS else PROTOCOLS[protocol]
                name = title if group == 0 else None  # the legend names each protocol once
                size, layer = (4, 3) if protocol == "healing" else (7, 2)  # so that a tie does not hide it
                places = [4 * group + step for step in range(3)]
                axes.plot(places, values, STYLES[protocol], label=name, markersize=size, zorder=layer)
            ticks = [4 * group + step for group in range(3) for step in range(3)]
            labels = [
                f"{100 * dead:g}\n{direction}" if dead == DEAD[1] else f"{100 * dead:g}"
                for direction, dead in product(DIRECTIONS, DEAD)
            ]
            axes.set_xticks(ticks, labels)
            axes.set(title=f"{site}: {TITLES[column].lower()}", yscale="log" if column else "linear")
            axes.yaxis.set_major_formatter("{x:g}")
            axes.grid(alpha=0.25)
    figure.supxlabel("% of nodes dead, for each direction")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=len(PROTOCOLS))
    figure.savefig(path, dpi=90)


def report(runs: dict[Cell, list[Run]], sites: list[str], picture: Path) -> None:
    figures = {cell: Figures.of(each) for cell, each in runs.items()}
    print("| Site | Direction | Protocol | " + " | ".join(TITLES) + " |\n|---|---|---|" + "---|" * len(TITLES))
    for row in product(sites, DIRECTIONS, PROTOCOLS):
        columns = zip(*(figures[*row, dead] for dead in DEAD), strict=True)
        cells = [" / ".join(f"{value:.{0 if value >= 100 else 1}f}" for value in column) for column in columns]
        print(f"| {row[0]} | {row[1]} | {PROTOCOLS[row[2]]} | " + " | ".join(cells) + " |")
    print("\n| Site | Dead | Until mended, s: least | Median | Most |\n|---|---:|---:|---:|---:|")
    for site, dead in product(sites, DEAD):
        times = [run.mended_s for direction in DIRECTIONS for run in runs[site, direction, "healing", dead]]
        print(f"| {site} | {dead:.0%} | {min(times):,.0f} | {median(times):,.0f} | {max(times):,.0f} |")
    draw(figures, sites, picture)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("measured", type=Path, help="a folder with nodes.csv and links.csv, such as Grenoble's")
    parser.add_argument("picture", type=Path)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--no-town", action="store_true", help="leave the example town out")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    seeds, measured = range(arguments.seeds), arguments.measured.resolve().name.capitalize()
    places = {measured: testbed(arguments.measured)} | ({} if arguments.no_town else {"Town": town()})

    keys = list(product(places, seeds))
    with run_all([partial(set_up, places[site], seed) for site, seed in keys], arguments.scheduler) as results:
        setups = dict(zip(keys, results, strict=True))
    for (site, seed), setup in setups.items():
        print(f"{site}, seed {seed}: set-up takes {setup.seconds:,.0f} s, and {setup.airtime_s:,.0f} s of airtime")

    def job(site: str, direction: str, protocol: str, dead: float, seed: int) -> partial[Run]:
        place, setup_s = places[site], 0.0
        if site == measured:  # the town's labels are built from its positions, and need no survey
            bundle, setup_s, _ = setups[site, seed]
            place = place._replace(bundle=bundle, mendable=bundle)
        return partial(measure, place, setup_s, direction, protocol, dead, seed)

    cells = list(product(places, DIRECTIONS, PROTOCOLS, DEAD))
    with run_all([job(*cell, seed) for cell in cells for seed in seeds], arguments.scheduler) as results:
        runs = {cell: [next(results) for _ in seeds] for cell in cells}
    report(runs, list(places), arguments.picture)


if __name__ == "__main__":
    main()
