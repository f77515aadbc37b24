"""Mending on the host: how many labels change, how large they grow, and how often a board would have to write one."""

import argparse
import time
import warnings
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from itertools import count, pairwise
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
from management import changed_site
from scipy.spatial import KDTree

import hoplabel
from codec.graph.links import islands_of
from hoplabel import Bundle, Site
from hoplabel.cli.options import EXAMPLE_SITE
from host_preprocess.mending.revisions import mended, present_part
from host_preprocess.mending.rollout import rollout

RANGE = 100
CITY_SEEDS = 21
CHAINS, MENDINGS = 3, 200
DISTRICTS, LAMPS, DAYS = 20, 60, 30


def read_site(path: Path) -> Site:
    """Read a site in plane coordinates, as `changed_site` returns one."""
    site = hoplabel.read_site(path)
    return Site.of(site.points, site.names)


def largest(bundle: Bundle) -> int:
    return max(map(len, bundle.labels))


def timed_build(site: Site, **options: Any) -> tuple[Bundle, float]:
    started = time.process_time()
    return hoplabel.build(site, RANGE, scheme="zones", **options), time.process_time() - started


def city(path: Path) -> None:
    site = read_site(path)
    old = timed_build(site, spare=True)[0]
    timed_build(site, mend=old)  # which loads numba's functions
    print(f"{path.name}: the largest label has {largest(old)} B, and {largest(timed_build(site)[0])} B without room")
    for change in {"dead": 1}, {"moved": 4, "added": 4}:
        counts, sizes, seconds, ratios, fresh = [], [], [], [], 0
        for seed in range(CITY_SEEDS):
            after = changed_site(site, RANGE, seed, **change)
            new, mending_s = timed_build(after, mend=old)
            counts.append(len(new.changed_since(old)))
            sizes.append(largest(new))
            seconds.append(mending_s)
            ratios.append(mending_s / timed_build(after)[1])
            fresh += new.digest != old.digest
        print(
            f"{change}: a median of {median(counts)} labels change, and at most {max(counts)}; {fresh} fresh builds;",
            f"largest label {max(sizes)} B; {median(seconds):.2f} s,",
            f"which is {median(ratios):.2f} of a fresh build's time, and at most {max(ratios):.2f}",
            flush=True,
        )


def largest_island(site: Site) -> Site:
    islands = islands_of(len(site.names), KDTree(site.points).query_pairs(RANGE, output_type="ndarray"))
    kept = np.flatnonzero(islands == np.bincount(islands).argmax())
    return Site.of(site.points[kept], [site.names[node] for node in kept])


def next_site(site: Site, seeds: Iterator[int], cut_off: str) -> Site:
    """Change the site. Nodes that this cuts off are `kept` or `removed`, or are `avoided` by drawing again."""
    while True:
        after = changed_site(site, RANGE, next(seeds), dead=2, moved=2, added=2)
        if cut_off == "kept":
            return after
        joined = largest_island(after)
        if cut_off == "removed" or len(joined.names) == len(after.names):
            return joined


def chain(number: int, cut_off: str) -> None:
    site, seeds = read_site(EXAMPLE_SITE), count(number, CHAINS)
    bundle = hoplabel.build(site, RANGE, spare=True)
    sizes, counts, causes = [largest(bundle)], [], []
    for step in range(MENDINGS):
        site = next_site(site, seeds, cut_off)
        with warnings.catch_warnings(record=True, action="always") as caught:
            old, bundle = bundle, hoplabel.build(site, mend=bundle)
        if bundle.digest != old.digest:
            causes.append(f"at step {step + 1}, {str(caught[-1].message).partition('since ')[2]}")
        sizes.append(largest(bundle))
        counts.append(len(bundle.changed_since(old)))
    print(
        f"town, chain {number}, cut-off nodes {cut_off}: {len(bundle)} nodes at the end;",
        f"largest label {sizes[0]} B at first, {sizes[-1]} B at the end and {max(sizes)} B at most;",
        f"a median of {median(counts)} labels change; fresh builds: {causes}",
        flush=True,
    )


def district(bundle: Bundle, seed: int) -> list[str]:
    """Return the lamps that are nearest to a random one."""
    lamps = [node for node in bundle.site_order if bundle.names[node] != "gateway"]
    points = bundle.points[lamps]
    distances = np.hypot(*(points - np.random.default_rng(seed).choice(points)).T)
    return [bundle.names[lamps[place]] for place in distances.argsort()[:LAMPS]]


def planned_writes(bundle: Bundle, dark: list[str], days: int) -> list[int]:
    """Plan a mending for each dusk and each dawn. Return the most writes of any board for each two in a row."""
    held, writes = dict(zip(bundle.names, bundle.labels, strict=True)), []
    for absent in [dark, []] * days:
        wanted = mended(present_part(replace(bundle, labels=list(held.values())), ["gateway"], absent))
        others = [label for name, label in held.items() if name not in wanted]
        waves = rollout([held[name] for name in wanted.names], wanted.labels, others)
        writes.append(Counter(wanted.names[row] for wave in waves for row in wave))
        held.update(zip(wanted.names, wanted.labels, strict=True))
    return [max((first + second).values(), default=0) for first, second in pairwise(writes)]


def districts(cost: str) -> None:
    bundle = hoplabel.build(EXAMPLE_SITE, RANGE, cost=cost, spare=True)
    months = [planned_writes(bundle, district(bundle, seed), DAYS) for seed in range(DISTRICTS)]
    print(f"town by {cost}, most writes in 24 hours for each district: {[max(month) for month in months]}")
    print(f"  after the first day: {[max(month[2:]) for month in months]}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--city", type=Path, help="a site, for a range of 100")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    if arguments.city:
        city(arguments.city)
    for cut_off in "kept", "removed", "avoided":
        for number in range(CHAINS):
            chain(number, cut_off)
    for cost in "distance", "hops":
        districts(cost)


if __name__ == "__main__":
    main()
