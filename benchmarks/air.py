"""hoplabel on air that differs from its labels, under the duty cycle, and on batteries."""

import argparse
import math
import tempfile
import warnings
from pathlib import Path
from random import Random
from statistics import median

import numpy as np

import hoplabel
from hoplabel import Bundle, Flow, LinkChange, Outage, Scenario
from hoplabel.cli.options import EXAMPLE_SITE

SEEDS = 5


def one_to_all(links: Path) -> None:
    bundle = hoplabel.build(links=links)
    others = len(bundle) - 1
    for seed, source in enumerate(np.array(bundle.names)[bundle.rows.argsort()][:: len(bundle) // 3][:3].tolist()):
        plan = Scenario([Flow(source, "*", count=math.ceil(100_000 / others), interval=others / 4)])
        run = hoplabel.emulate(bundle, radio="802.15.4", scenario=plan, seed=seed)
        print(f"from {source} to all: {run.sent:,} sent, lost {run.lost}, {run.delivered_twice} twice", flush=True)


def links_gone(field: Path, scratch: Path) -> None:
    for scheme in ("zones", "portal"):
        bundle = hoplabel.build(field, 1, scheme=scheme)
        runs = []
        for seed in range(SEEDS):
            kept = Random(seed).sample(bundle.links.tolist(), round(0.7 * len(bundle.links)))
            (scratch / "air.csv").write_text(
                "from,to\n" + "".join(f"{bundle.names[a]},{bundle.names[b]}\n" for a, b in kept)
            )
            runs.append(hoplabel.emulate(bundle, air=scratch / "air.csv", seed=seed))
        share = sum(run.delivered for run in runs) / sum(run.reachable for run in runs)
        print(f"30% of the links gone, {scheme}: {share:.2%} of reachable", flush=True)


def poor_direct_link() -> None:
    site = hoplabel.Site.of([(0, 0), (0.45, 0.4), (0.9, 0)], ["a", "relay", "b"])
    faults = [LinkChange("a", "b", pdr, both) for pdr in (0, 0.05) for both in (True, False)]
    faults.append(LinkChange("b", "a", both=False))
    for scheme in ("zones", "portal"):
        bundle = hoplabel.build(site, 1, scheme=scheme)
        for radio, interval in (("ideal", 1), ("802.15.4", 1), ("espnow", 1), ("nrf24", 1), ("lora", 120)):
            plans = [Scenario([Flow("a", "b", count=20, interval=interval)], links=[fault]) for fault in faults]
            runs = [
                hoplabel.emulate(bundle, radio=radio, scenario=plan, seed=seed)
                for plan in plans
                for seed in range(SEEDS)
            ]
            print(
                f"a poor direct link, {scheme}, {radio}: at least {min(run.delivered for run in runs)} of 20",
                flush=True,
            )


def overload(town: Bundle) -> None:
    plan = Scenario([Flow("*", "gateway", count=180, interval=60)], [Outage("gateway")])
    for settings in ({}, {"sf": 12}, {"duty_cycle": 100}):
        run = hoplabel.emulate(town, radio="lora", scenario=plan, settings=settings, duration=3 * 3600)
        print(f"LoRa overloaded, gateway down, {settings}: {run.duty_cycle_max:.3%} of the busiest hour", flush=True)


def batteries(town: Bundle) -> None:
    leaves = [name for name in Random(0).sample(list(town.names), 10) if name != "gateway"]
    bundle = hoplabel.build(EXAMPLE_SITE, 100, leaves=leaves)
    flows = [Flow(leaf, "gateway", count=96, interval=900, start=80 * place) for place, leaf in enumerate(leaves)]
    flows += [Flow("gateway", leaf, count=10, interval=7777, start=300 * place) for place, leaf in enumerate(leaves)]
    run = hoplabel.emulate(bundle, radio="lora", scenario=Scenario(flows), battery=2500)
    relays = [days for name, days in run.battery_days.items() if name not in leaves]
    worst_leaf = min(run.battery_days[leaf] for leaf in leaves)
    print(
        f"LoRa on 2,500 mAh: a relay lasts {median(relays)} days, a leaf at least {worst_leaf};",
        f"{run.delivered} of {run.sent} arrived, the slowest in {run.latency_ms['p100'] / 1000:.0f} s",
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("links", type=Path, help="a survey")
    parser.add_argument("field", type=Path, help="a site for a range of 1")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    town = hoplabel.build(EXAMPLE_SITE, 100, scheme="zones")
    poor_direct_link()
    with tempfile.TemporaryDirectory() as scratch:
        links_gone(arguments.field, Path(scratch))
    batteries(town)
    overload(town)
    one_to_all(arguments.links)


if __name__ == "__main__":
    main()
