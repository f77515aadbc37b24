"""Healing and updates in place, on the emulated 802.15.4 radio: in the example town, and in the city that you name."""

import argparse
import asyncio
import math
import re
import tempfile
import warnings
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from random import Random
from statistics import fmean, median
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
from common import command
from management import changed_site
from mending import RANGE, district, planned_writes, read_site
from rivals import DEATHS_S, mended_s, town, traffic
from scipy.sparse.csgraph import dijkstra

import hoplabel
from emulator.traffic import Traffic
from hoplabel import Bundle, Outage, Results, Scenario
from hoplabel.api.emulated_host import EmulatedHost
from host_preprocess.mending.revisions import present_part
from node_runtime.mgmt.banks import BankStore

AIR: dict[str, Any] = {"edge_success": 0.8, "packets": 0}
SEEDS = 3
CITY_SEEDS, CITY_RATE = 5, 20
VICTIMS_OF_A_KIND, QUIET_S, WAIT_S = 4, 600, 900
DAY_S = 86_400


class Write(NamedTuple):
    name: str
    seconds: float  # from the start of the scenario
    changes_label: bool


@contextmanager
def watching_writes() -> Iterator[list[Write]]:
    """Yield a list that grows whenever an emulated board writes its file `builds`."""
    writes, save = [], BankStore.save

    def counted_save(store: BankStore, banks: list[Any], *rest: Any) -> None:
        mesh = made.call_args.args[0]
        seconds = (mesh.now_us - mesh.recorder.tracker.start_us) / 1e6
        writes.append(Write(store.config["name"], seconds, banks[0]["label"] != store.all[0]["label"]))
        save(store, banks, *rest)

    with (
        mock.patch("emulator.experiment.Traffic", wraps=Traffic) as made,
        mock.patch.object(BankStore, "save", counted_save),
    ):
        yield writes


def arrivals(run: Results, start_s: float = 0, end_s: float = math.inf) -> str:
    """Count the reachable packets that were sent in this span, by their outcomes."""
    packets = [packet for packet in run.packets if packet["reachable"] and start_s <= packet["sent_s"] < end_s]
    return str(dict(Counter(packet["outcome"] for packet in packets)))


def city(path: Path, seed: int) -> None:
    """Update in place: when quiet, and under traffic. Then run as long with that traffic, but send no labels."""
    site = read_site(path)
    old = hoplabel.build(site, RANGE, spare=True)
    new = hoplabel.build(changed_site(site, RANGE, seed, moved=4, added=4), mend=old)
    options: dict[str, Any] = {"update": new, "radio": "802.15.4", "seed": seed}
    quiet = hoplabel.emulate(old, packets=0, **options)
    with watching_writes() as writes:
        busy = hoplabel.emulate(old, rate=CITY_RATE, **options)
    first_s = min(write.seconds for write in writes if write.changes_label)
    with mock.patch.object(
        EmulatedHost, "_update", lambda _, port, *rest: port.run(asyncio.sleep(busy.update_seconds))
    ):
        idle = hoplabel.emulate(old, rate=CITY_RATE, **options)
    print(
        f"{path.name}, seed {seed}: {len(new.changed_since(old))} labels differ;",
        *(
            f"{run.labels_sent} sent in {run.update_seconds:.0f} s, {len(run.not_updated)} left;"
            for run in (quiet, busy)
        ),
        f"packets before the first label, at {first_s:.0f} s: {arrivals(busy, end_s=first_s)};",
        f"after it: {arrivals(busy, first_s)}; with no update: {arrivals(idle)}",
        flush=True,
    )


def victims(bundle: Bundle) -> dict[str, list[str]]:
    """Return different nodes of each kind."""
    hops = dijkstra(bundle.costs, indices=bundle.id_of("gateway"), unweighted=True)
    degrees = np.bincount(bundle.links.ravel())
    rankings = {
        "cuts off the most": np.array([len(present_part(bundle, ["gateway"], [name])) for name in bundle.names]),
        "beside the gateway": hops,
        "farthest": -hops,
        "fewest neighbours": degrees,
        "most neighbours": -degrees,
        "random": np.random.default_rng(0).random(len(bundle)),
    }
    kinds, taken = {}, {"gateway"}
    for kind, ranks in rankings.items():
        names = [bundle.names[node] for node in ranks.argsort(kind="stable")]
        kinds[kind] = [name for name in names if name not in taken][:VICTIMS_OF_A_KIND]
        taken.update(kinds[kind])
    return kinds


def quiet_deaths(folder: Path) -> None:
    def until_gone_s(name: str) -> float:
        rng = Random(name)
        warm_up, scenario = QUIET_S * (1 + rng.random()), Scenario(outages=[Outage(name)])
        run = hoplabel.emulate(
            folder, scenario=scenario, warm_up=warm_up, duration=WAIT_S, seed=rng.randrange(1000), **AIR
        )
        gone = (each["time"] for each in run.healing if re.match(rf"gone:.* {re.escape(name)}[ ,]", each["text"]))
        return round(min(gone, default=math.inf), 0)

    times = []
    for kind, names in victims(hoplabel.load(folder)).items():
        times += map(until_gone_s, names)
        print(f"one death, {kind}: gone after {times[-len(names) :]} s", flush=True)
    print(f"one death: gone after a median of {median(times):.0f} s, and at most {max(times):.0f} s")


def keyed_airtime(folder: Path) -> None:
    """Run the way up of rivals.py, with the key and the encryption that a folder has by default."""
    for dead in 0, 0.2:
        runs = [
            hoplabel.emulate(
                folder, scenario=traffic(town(), "up", seed), warm_up=DEATHS_S, dead=dead, seed=seed, **AIR
            )
            for seed in range(SEEDS)
        ]
        print(
            f"with key and encryption, {dead:.0%} dead: {fmean(run.airtime_seconds for run in runs):.0f} s of airtime;",
            f"{sum(run.delivered for run in runs)} of {sum(run.reachable for run in runs)} packets;",
            f"mended after {[round(mended_s(run)) for run in runs]} s",
            flush=True,
        )


def most_in_24_hours(writes: list[Write]) -> int:
    times = defaultdict(list)
    for write in writes:
        times[write.name].append(write.seconds)
    return max((sum(0 <= time - write.seconds < DAY_S for time in times[write.name]) for write in writes), default=0)


def dark_district(folder: Path, seed: int, days: int) -> None:
    bundle = hoplabel.load(folder)
    dark = district(bundle, seed)
    outages = [Outage(name, day * DAY_S, (day + 0.5) * DAY_S) for day in range(days) for name in dark]
    with watching_writes() as writes:
        run = hoplabel.emulate(folder, scenario=Scenario(outages=outages), duration=days * DAY_S, seed=seed, **AIR)
    marks = [write for write in writes if write.name == "gateway" and not write.changes_label]
    labels = [write for write in writes if write not in marks]
    by_day = [most_in_24_hours([write for write in labels if write.seconds // DAY_S == day]) for day in range(days)]
    print(
        f"district {seed}: a board writes at most {most_in_24_hours(labels)} times in 24 hours, and {by_day} by day",
        f"(planned: {planned_writes(bundle, dark, days)[::2]}); {len(labels)} writes in all;",
        f"at most {most_in_24_hours(marks)} marks in 24 hours; {run.airtime_seconds / days:.0f} s of airtime a day",
        flush=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--city", type=Path, help="a site, for a range of 100")
    parser.add_argument("--districts", type=int, nargs="*", default=[0, 4], help="their numbers in mending.py")
    parser.add_argument("--days", type=int, default=2, help="for which each district is emulated")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    for seed in range(CITY_SEEDS if arguments.city else 0):
        city(arguments.city, seed)
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch, "town")
        command("init", folder, "--gateway", "gateway", "--radio", "802.15.4", "--cost", "hops")
        quiet_deaths(folder)
        keyed_airtime(folder)
        for seed in arguments.districts:
            dark_district(folder, seed, arguments.days)


if __name__ == "__main__":
    main()
