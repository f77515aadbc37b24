"""The model of RPL in the scene in which Contiki-NG's real stack was measured. Prints a Markdown table.

docs/rivals.md has the real stack's figures. The scene is the town of rivals.py, but with the deaths at 30 minutes.
"""

import argparse
import math
from functools import partial
from statistics import fmean, median
from typing import Any, NamedTuple

from rivals import town, traffic

import hoplabel
from emulator.cluster import run_all
from emulator.stacks.rpl import Rpl

DEATHS_S = 1800
JOINED_SHARE = 0.95
SETTINGS: list[dict[str, int]] = [
    {"dao_s": 30},
    {"dao_s": 30, "tries": 64},
    {"dao_s": 30, "tries": 64, "backoff_ms": 0},
    {},
    {"tries": 64},
]


class Figures(NamedTuple):
    delivered: int
    reachable: int
    latency_ms: float
    airtime_s: float
    joined_s: float


def measure(settings: dict[str, Any], direction: str, dead: float, seed: int) -> Figures:
    joined_ms: dict[int, int] = {}

    class Watched(Rpl):
        def receive(self, frame: hoplabel.Frame) -> None:
            super().receive(frame)
            if self.has_joined:
                joined_ms.setdefault(self.id, self.now())

    place = town()
    options = place.options | {"protocol": Watched, "settings": settings, "dead": dead, "seed": seed}
    run = hoplabel.emulate(place.bundle, scenario=traffic(place, direction, seed), warm_up=DEATHS_S, **options)
    times = [*sorted(joined_ms.values()), *[math.inf] * len(place.bundle)]
    joined_s = times[math.ceil(JOINED_SHARE * len(place.bundle)) - 1] / 1000
    return Figures(run.delivered, run.reachable, run.latency_ms["p50"] or math.inf, run.airtime_seconds, joined_s)


def row(runs: dict[tuple[str, float], list[Figures]]) -> list[str]:
    def delivery(direction: str, dead: float) -> float:
        return (
            100
            * sum(run.delivered for run in runs[direction, dead])
            / sum(run.reachable for run in runs[direction, dead])
        )

    ups = [runs["up", dead] for dead in (0, 0.2)]
    return [
        *(" / ".join(f"{delivery(direction, dead):.1f}" for dead in (0, 0.2)) for direction in ("up", "down")),
        " / ".join(f"{median(run.latency_ms for run in each):.0f}" for each in ups),
        " / ".join(f"{fmean(run.airtime_s for run in each):,.0f}" for each in ups),
        f"{median(run.joined_s for run in ups[0]):.0f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    cells, seeds = [(direction, dead) for direction in ("up", "down") for dead in (0, 0.2)], range(arguments.seeds)
    print("| Settings | Up, % | Down, % | Median, ms | Airtime, s | 95% joined, s |\n|---|---|---|---|---|---|")
    for settings in SETTINGS:
        name = ", ".join(f"{key}={value}" for key, value in settings.items()) or "defaults"
        jobs = [partial(measure, settings, *cell, seed) for cell in cells for seed in seeds]
        with run_all(jobs, None) as figures:
            print(f"| {name} | " + " | ".join(row({cell: [next(figures) for _ in seeds] for cell in cells})) + " |")


if __name__ == "__main__":
    main()
