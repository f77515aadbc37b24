"""Surveys and updates: of the example town, of 30 LoRa nodes, and of the measured site and the city that you name."""

import argparse
import asyncio
import csv
import os
import sys
import tempfile
from collections import Counter
from contextlib import chdir
from pathlib import Path
from random import Random
from typing import Any
from unittest import mock

import numpy as np
from common import ask, serving
from scipy.sparse.csgraph import connected_components

import hoplabel
from hoplabel import Bundle, Site
from hoplabel.api.emulated_host import EmulatedHost
from hoplabel.cli.options import EXAMPLE_SITE
from hoplabel.controller.controller import Controller
from hoplabel.controller.emulated import EmulatedPort
from hoplabel.controller.update_steps import Plan

KEY = b"the benchmark's update key"
APP = (b"def setup(node):\n    pass\n# " + Random(0).randbytes(2048).hex().encode())[:4096]
SEEDS = 3
AWAY_SECONDS = 1500


def changed_site(site: Site, radio_range: float, seed: int, *, dead: int = 0, moved: int = 0, added: int = 0) -> Site:
    """Remove nodes, move others by a quarter of the range, and add some as far from others. The first node stays."""
    rng = np.random.default_rng(seed)
    points = site.points.copy()
    picks = 1 + rng.choice(len(points) - 1, moved + added + dead, replace=False)
    angles = rng.uniform(0, 2 * np.pi, len(picks))
    shifted = points[picks] + radio_range / 4 * np.c_[np.cos(angles), np.sin(angles)]
    points[picks[:moved]] = shifted[:moved]
    points = np.r_[points, shifted[moved : moved + added]]
    names = [*site.names, *(f"added-{seed}-{n}" for n in range(added))]
    kept = np.setdiff1d(np.arange(len(names)), picks[moved + added :])
    return Site.of(points[kept], [names[node] for node in kept])


def changed(site: Site, radio_range: float, seed: int, count: int = 4) -> tuple[Bundle, Bundle]:
    """Build the site twice: as it is, and with `count` nodes moved and as many added."""
    after = changed_site(site, radio_range, seed, moved=count, added=count)
    old, new = (hoplabel.build(each, radio_range, scheme="zones") for each in (site, after))
    return old, new


def emulate_update(title: str, builds: tuple[Bundle, Bundle], away: float = 0, seed: int = 0, **options: Any) -> None:
    """Run `emulate --update`. If a share `away` is dead at first, update again when those nodes are back."""
    old, new = builds
    runs = []
    gateway = old.names[int(old.rows.argmin())]
    absent = Random(seed).sample(sorted(set(old.names) - {gateway}), round(away * len(old)))

    def update(host: EmulatedHost, port: EmulatedPort, controller: Controller, plan: Plan) -> None:
        for start in [0, AWAY_SECONDS] if away else [0]:
            port.run(asyncio.sleep(start - port.now()))
            run = port.run(controller.update(plan))
            runs.append(f"{len(new) - len(run.missing)} in {run.seconds:.0f} s (forecast {run.forecast_seconds:.0f})")

    outages = hoplabel.Scenario(outages=[hoplabel.Outage(name, end=AWAY_SECONDS) for name in absent])
    with mock.patch.object(EmulatedHost, "_update", update):
        results = hoplabel.emulate(old, update=new, scenario=outages, seed=seed, csv="packets.csv", **options)
    with open("packets.csv", newline="") as file:  # without the proof's pings, and without those of the absent
        outcomes = Counter(
            row["outcome"] for row in csv.DictReader(file) if gateway not in (row["source"], row["target"])
        )
    del outcomes["unreachable"]
    print(
        f"{title}, seed {seed}: {', then '.join(runs)}; {results.updated} of {len(new)} run it;",
        f"{outcomes['delivered']} of {outcomes.total()} packets; duty cycle {results.duty_cycle_max:.3%}",
        flush=True,
    )


def town() -> None:
    site = hoplabel.read_site(EXAMPLE_SITE)
    for seed in range(SEEDS):
        builds = changed(site, 100, seed)
        options = {"radio": "espnow", "edge_success": 0.8, "rate": 2, "seed": seed}
        emulate_update("town", builds, **options)
        emulate_update("town, 4 kB application, 5% away", builds, away=0.05, update_app="app.py", **options)


def lora() -> None:
    for seed in range(SEEDS):
        builds = changed(Site.of(hoplabel.generate("uniform", 29, seed)), 1, seed, 1)
        emulate_update("LoRa", builds, radio="lora", packets=0, seed=seed)
        emulate_update("LoRa, 4 kB application", builds, radio="lora", packets=0, seed=seed, update_app="app.py")


def under_load() -> None:
    """Update a street of four whose applications use up the duty cycle, or the gateway's serial line."""
    site = Site.of([(0.9 * place, 0) for place in range(4)], ["gateway", *"abc"])
    old, new = (hoplabel.build(site, 1, scheme=scheme) for scheme in ("zones", "interval"))

    def seconds(radio: str, period_ms: int, size: int, seed: int) -> float:
        def setup(node: Any) -> None:
            def begin() -> None:
                node.every(period_ms, lambda: node.send(node.contacts["gateway"], bytes(size)))

            if node.name != "gateway":
                node.timer(period_ms * node.id // 3 % 20_000, begin)

        duration = 7200 if radio == "lora" else 120
        results = hoplabel.emulate(
            old, update=new, radio=radio, app=setup, gateway="gateway", packets=0, duration=duration, seed=seed
        )
        if results.not_updated or results.update_seconds is None:
            sys.exit(f"the update on {radio} has not ended")
        return results.update_seconds

    for radio, period_ms, size in ("lora", 20_000, 8), ("espnow", 60, 200):
        for seed in range(SEEDS):
            quiet, busy = (seconds(radio, period, size, seed) for period in (7_200_000, period_ms))
            print(
                f"{radio}, seed {seed}: {quiet:.1f} s when quiet, {busy:.1f} s when used up: {busy / quiet:.2f} times"
            )


def city(path: Path) -> None:
    old, new = changed(hoplabel.read_site(path), 100, 0)
    islands = connected_components(new.costs)[1]
    print(f"the gateway's island has {(islands == islands[new.rows.argmin()]).sum()} nodes")
    emulate_update(path.name, (old, new), radio="802.15.4", packets=0)


def pdrs(path: Path) -> dict[tuple[str, str], float]:
    with path.open(newline="") as file:
        return {(row["src"], row["dst"]): float(row["pdr"]) for row in csv.DictReader(file)}


def measured_site(folder: Path) -> None:
    """Run the whole loop of survey, build and update, with the real commands."""
    nodes, air = folder / "nodes.csv", folder / "links.csv"
    Path("owner.key").write_bytes(KEY)
    ask("build", nodes, "--range", 10, "--scheme", "zones", "-o", "drawn.hop", "--json")
    with serving("drawn.hop", "--air", air, "--radio", "802.15.4", "--update-key", "owner.key", "--speed", 50) as port:
        print("drawn labels: ping reaches", ask("ping", "drawn.hop", *port)["reached"], flush=True)
        found = ask("survey", "drawn.hop", "-o", "air.csv", *port)
        truth, measured = pdrs(air), pdrs(Path("air.csv"))
        error = np.mean([abs(truth.get(pair, 0) - measured.get(pair, 0)) for pair in truth.keys() | measured.keys()])
        print(f"survey: {found['reached']} report; mean error {error:.3f} over {len(truth):,} directions", flush=True)
        ask("build", nodes, "--links", "air.csv", "--cost", "etx", "-o", "measured.hop", "--json")
        done = ask("update", "drawn.hop", "measured.hop", "--update-key", "owner.key", *port)
        print(f"update: {done['reached']} in {done['seconds']:.0f} s (forecast {done['forecast_seconds']})")
        print("measured labels: ping reaches", ask("ping", "measured.hop", *port)["reached"], flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--measured", type=os.path.abspath, help="a folder with nodes.csv and links.csv")
    parser.add_argument("--city", type=os.path.abspath, help="a site, for a range of 100")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        Path("app.py").write_bytes(APP)
        town()
        lora()
        under_load()
        if arguments.measured:
            measured_site(Path(arguments.measured))
        if arguments.city:
            city(Path(arguments.city))


if __name__ == "__main__":
    main()
