"""The gateway's commands on the example town, through `emulate --serve`."""

import json
import re
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import chdir, contextmanager
from pathlib import Path
from random import Random
from typing import Any

import numpy as np
from common import ask, serving
from scipy.sparse.csgraph import connected_components

import hoplabel
from hoplabel import Bundle
from hoplabel.cli.options import EXAMPLE_SITE

AIR = ["--radio", "espnow", "--edge-success", "0.7"]
SEEDS = 5
HELLO_SECONDS = 8

ACTING = """
def setup(node):
    node.on_packet = lambda sender, payload, reply: print("acted", node.name)
"""


@contextmanager
def served(app: str, *words: object) -> Iterator[list[str]]:
    """Serve the town with this application, and yield the arguments that name its port."""
    Path("app.py").write_text(app)
    with serving("town.hop", "--app", "app.py", *AIR, *words) as port:
        yield port


def out_of_reach(town: Bundle, seed: int, share: float) -> set[str]:
    """Return the dead nodes, as the emulator draws them, and those that they cut off."""
    gateway = town.id_of("gateway")
    dead = Random(f"deaths {seed}").sample([n for n in range(len(town)) if n != gateway], round(share * len(town)))
    living = np.setdiff1d(range(len(town)), dead)
    islands = connected_components(town.costs[living][:, living])[1]
    return set(town.names) - {town.names[node] for node in living[islands == islands[living == gateway]]}


def to_all(town: Bundle, seed: int, dead: float) -> None:
    """Time `send --all`. Emulated time never runs ahead of real time, so the command's time is an upper bound."""
    with served(ACTING, "--seed", seed, "--dead", dead) as port:
        time.sleep(HELLO_SECONDS)
        started = time.monotonic()
        answer = ask("send", "town.hop", "dim 50", "--all", "--timeout", "30", *port)
        seconds = time.monotonic() - started
    acts = Counter(re.findall("^acted (.*)", Path("mesh.err").read_text(), re.MULTILINE))
    late = set(answer["missing"]) - out_of_reach(town, seed, dead)
    frames = json.loads(Path("mesh.out").read_text())["frames"]["flood"] / len(town)
    print(
        f"send --all, {dead:.0%} dead, seed {seed}: {answer['reached']} confirmed, {len(late)} not within 30 s;",
        f"it took {seconds:.0f} s; {sum(n > 1 for n in acts.values())} acted twice; {frames:.2f} frames a node",
        flush=True,
    )


def burst(town: Bundle, seed: int) -> None:
    got: list[tuple[bytes, int]] = []
    outcomes: list[bool] = []

    def setup(node: Any) -> None:
        node.on_packet = lambda sender, payload, reply: got.append((payload, node.now() // 1000 - HELLO_SECONDS))
        if node.name != "gateway":
            node.timer(
                1000 * HELLO_SECONDS, lambda: node.send(node.contacts["gateway"], node.name, done=outcomes.append)
            )

    hoplabel.emulate(town, radio="espnow", edge_success=0.7, seed=seed, app=setup, contacts=["gateway"], duration=600)
    print(
        f"all report at once, seed {seed}: {len(dict(got))} arrived, {len(got) - len(dict(got))} twice,",
        f"{sum(outcomes)} confirmed; the last arrived after {got[-1][1]} s",
        flush=True,
    )


def ping(town: Bundle, seed: int) -> None:
    with served(ACTING, "--seed", seed, "--dead", 0.05, "--speed", 10) as port:
        wrong = set(ask("ping", "town.hop", *port)["missing"]) ^ out_of_reach(town, seed, 0.05)
    seconds = json.loads(Path("mesh.out").read_text())["emulated_seconds"]
    print(f"ping, 5% dead, seed {seed}: {len(wrong)} named wrongly; {seconds:.0f} emulated seconds", flush=True)


def main() -> None:
    town = hoplabel.build(EXAMPLE_SITE, 100, scheme="zones")
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        town.save("town.hop")
        for seed in range(SEEDS):
            to_all(town, seed, 0)
            to_all(town, seed, 0.05)
            burst(town, seed)
            ping(town, seed)


if __name__ == "__main__":
    main()
