"""Firmware, keys, clocks and reports in the example town, on the emulated ESP-NOW radio with a key and encryption."""

import argparse
import shutil
import sys
import tempfile
import warnings
from collections import Counter
from collections.abc import Collection
from contextlib import chdir
from pathlib import Path
from random import Random
from statistics import median
from types import ModuleType
from typing import Any

from common import command

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from harness.drift import clock_errors, drifting
from harness.emulated_folder import HOUR, MINUTE, served
from harness.firmware import changed_firmware

import hoplabel
from hoplabel.folder.extras import Wishes
from hoplabel.folder.folder import Folder
from hoplabel.folder.proposal import propose
from hoplabel.folder.status import RUNTIME
from host_preprocess.mending.revisions import present_part
from host_preprocess.provisioning.firmware import read_firmware

AIR = {"edge_success": 0.8}
AWAY_SHARE, AWAY_SECONDS = 0.05, 5 * MINUTE
CLOCK_PPM, CLOCK_HOURS, RESTARTS = 40, 12, 40
NEW_KEY = b"0123456789abcdef" * 2
# Each node sends once a minute, and tells this program what it sent and when.
APP = """
import random, probe

def setup(node):
    def send():
        text = "%s %d." % (node.name, len(probe.made))
        probe.made[text] = probe.now()
        {sending}

    node.timer(random.randrange(60_000), lambda: node.every(60_000, send))
"""
REPORTING = APP.format(sending="node.report(text)")
PLAIN = APP.format(sending='node.name == "gateway" or node.send(node.contacts["gateway"], text)')


def run(script: Any, seed: int, app: str = "", *words: object) -> None:
    """Make the town's folder, and run `script(host, made)` beside its service."""
    probe: Any = ModuleType("probe")
    probe.made, probe.now, sys.modules["probe"] = {}, lambda: None, probe

    def start(host: Any) -> None:
        origin = host.utc() - host.mesh.now_us / 1e6
        probe.now = lambda: origin + host.mesh.now_us / 1e6
        script(host, probe.made)

    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        Path("app.py").write_text(app)
        command("init", "net", "--gateway", "gateway", *(["--app", "app.py"] if app else []), *words)
        served(start, seed=seed, **AIR)


def forecast_seconds(wishes: Wishes) -> float:
    with Folder("net") as folder:
        return propose(folder, folder.state, lambda *_: None, print, False, wishes).forecast_seconds


def update_firmware(host: Any, firmware: Any, what: str) -> None:
    had = read_firmware(RUNTIME).by_id
    size, forecast = (
        sum(len(data) for file, data in firmware.by_id.items() if file not in had),
        forecast_seconds(Wishes(firmware)),
    )
    began: dict[str, float] = {}
    outcome = host.apply(firmware=firmware, progress=lambda stage, *_: began.setdefault(stage, host.now()))
    kept = sum(host.kept_firmware(name) == firmware.id for name in host.living())
    print(
        f"{what}, {size:,} B: {kept} of {len(host.bundle)} boards have kept it after {outcome.seconds:.0f} s,",
        f"of which the test boots took {host.now() - began['Trying the firmware']:.0f} s; forecast {forecast:.0f} s",
    )


def one_module(seed: int) -> None:
    run(lambda host, _: update_firmware(host, changed_firmware("net/link.py"), "one module"), seed)


def whole_firmware(seed: int) -> None:
    def script(host: Any, _: object) -> None:
        for path in Path(shutil.copytree(RUNTIME, "changed")).rglob("*.py"):
            path.write_text(path.read_text() + "\nCHANGED = 1\n")
        update_firmware(host, read_firmware(Path("changed"), read_firmware(RUNTIME)), "every module")

    run(script, seed)


def revoke(seed: int) -> None:
    def script(host: Any, made: dict[str, float]) -> None:
        bundle, rng = host.bundle, Random(seed)
        others = [name for name in bundle.names if name != "gateway"]
        stolen = rng.choice([name for name in others if len(present_part(bundle, ["gateway"], [name])) == len(others)])
        away = rng.sample([name for name in others if name != stolen], round(AWAY_SHARE * len(bundle)))
        host.kill(*away)
        host.wait(20 * MINUTE)  # in which the service leads the routes round them
        joined = set(present_part(bundle, ["gateway"], [*away, stolen]).names) - {"gateway"}
        start, forecast = host.utc(), forecast_seconds(Wishes(key=NEW_KEY, revoked=stolen))
        outcome = host.apply(key=NEW_KEY, revoked=stolen)
        end, heard = host.utc(), len(host.stored())
        host.wait(AWAY_SECONDS)
        back = host.utc()
        host.revive(*away)
        seconds = host.until(
            lambda: all(host.node(name).keys == [NEW_KEY] for name in bundle.names if name != stolen), 6 * HOUR
        )
        host.wait(20 * MINUTE)
        lines = host.stored()
        arrived = {line["text"] for line in lines}

        def share(names: set[str], first: float, last: float) -> str:
            due = [text for text, time in made.items() if text.split()[0] in names and first <= (time or 0) < last]
            return f"{len(arrived.intersection(due)):,} of {len(due):,}"

        print(
            f"revoke took {outcome.seconds:.0f} s (forecast {forecast:.0f} s), with {len(away)} boards away",
            f"and {len(others) - 1 - len(away) - len(joined)} cut off by them. Plain packets of the others:",
            f"{share(joined, start, end)} meanwhile, and {share(joined, end, host.utc() - MINUTE)} afterwards.",
            f"All had the key {seconds:.0f} s after the return; packets of the returned:",
            f"{share(set(away), back, host.utc() - MINUTE)}.",
            f"The stolen board has the key: {NEW_KEY in host.node(stolen).keys}. It made",
            f"{sum(text.split()[0] == stolen and (time or 0) > end for text, time in made.items())} more packets,",
            f"and {sum(line['node'] == stolen for line in lines[heard:])} arrived",
        )

    run(script, seed, PLAIN)


def clocks(seed: int) -> None:
    def script(host: Any, _: object) -> None:
        first = 20 + host.until(lambda: None not in clock_errors(host).values(), HOUR)
        worst = 0.0
        for _ in range(6 * CLOCK_HOURS):
            host.wait(10 * MINUTE)
            worst = max(worst, *map(abs, clock_errors(host).values()))
        waits = []
        for name in Random(seed).sample(host.bundle.names, RESTARTS):
            old = host.node(name)
            host.kill(name)
            host.revive(name)
            host.until(lambda name=name, old=old: host.node(name) is not old, HOUR, 0.01)
            waits.append(host.until(lambda name=name: host.node(name).time() is not None, HOUR, 0.05))
        print(
            f"clocks: all were set within {first:.0f} s of the host's start, and off by at most {worst:.2f} s",
            f"in {CLOCK_HOURS} hours; after a restart, known in {median(waits):.1f} s, and at most {max(waits):.1f} s",
        )

    with drifting(CLOCK_PPM):
        run(script, seed, "def setup(node):\n    node.time()\n")


def count_reports(host: Any, made: dict[str, float], what: str, held: Collection[str] = ()) -> None:
    due = {text: time for text, time in made.items() if time}
    waited = 0
    while waited < HOUR and not {line["text"] for line in host.stored()}.union(held).issuperset(due):
        host.wait(MINUTE)
        waited += MINUTE
    lines = [line for line in host.stored() if line["text"] in due]
    counts = Counter(line["text"] for line in lines)
    print(
        f"{what}: of {len(due):,} reports, {len(due) - len(counts)} are missing {waited // MINUTE} minutes later,",
        f"of which {len(due.keys() - counts.keys() - set(held))} were not held by a gateway that died;",
        f"{len(lines) - len(counts)} came twice;",
        f"their times were off by at most {max(abs(line['time'] - due[line['text']]) for line in lines):.2f} s",
    )


def dead_gateway(seed: int) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        command("init", Path(scratch, "net"), "--gateway", "gateway")
        town = hoplabel.load(Path(scratch, "net"))
    second = town.names[
        ((town.points - town.points[town.id_of("gateway")]) ** 2).sum(axis=1).argsort()[-len(town) // 4]
    ]

    def script(host: Any, made: dict[str, float]) -> None:
        victim = ["gateway", second][seed % 2]
        host.wait(5 * MINUTE + Random(seed).random())
        served_by = Counter(host.gateways_used().values())
        kept = host.held_by(victim)
        held = [text for text in made if any(text.encode() in arrival for arrival in kept)]
        host.kill(victim)
        host.wait(10 * MINUTE)
        living = {text: time for text, time in made.items() if text.split()[0] != victim}
        what = f"{victim}, the gateway of {served_by[victim]} nodes, died with {len(held)} reports 10 minutes ago"
        count_reports(host, living, what, held)

    run(script, seed, REPORTING, "--gateway", second)


def absent_host(seed: int) -> None:
    def script(host: Any, made: dict[str, float]) -> None:
        host.wait(3 * MINUTE)
        host.stop()
        host.wait(30 * MINUTE)
        host.start()
        count_reports(host, made, "the host is away for 30 minutes")

    run(script, seed, REPORTING)


def main() -> None:
    parts = {each.__name__: each for each in (one_module, whole_firmware, revoke, clocks, dead_gateway, absent_host)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1])
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    for name in arguments.parts:
        for seed in arguments.seeds:
            parts[name](seed)
            sys.stdout.flush()


if __name__ == "__main__":
    main()
