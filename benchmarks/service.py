"""A folder's service, between `emulate --serve` and a real mosquitto. It reads /proc, so it needs Linux."""

import argparse
import getpass
import json
import re
import shutil
import socket
import subprocess
import tempfile
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack, chdir
from pathlib import Path

from common import HOPLABEL, ask, running, serving

from hoplabel.folder.folder import Folder

Process = AbstractContextManager[subprocess.Popen[bytes]]

REPORTING = """
import random

def setup(node):
    numbers = iter(range(1000))
    def report():
        text = f"{node.name} {VERSION} {next(numbers)}"
        node.send(node.contacts["gateway"], text, done=lambda ok: print("confirmed" if ok else "unconfirmed", text))
    def begin():
        report()
        node.every(60_000, report)

    if node.name != "gateway":
        node.timer(8000 + random.randrange(60_000), begin)

VERSION = "first"
"""
STREAMING = """
def setup(node):
    if node.name != "gateway":
        node.every(200, lambda: node.send(node.contacts["gateway"], f"{node.name} {node.now()}"))
"""


class Mosquitto:
    def __init__(self) -> None:
        with socket.create_server(("127.0.0.1", 0)) as probe:
            self.port = str(probe.getsockname()[1])
        settings = [f"listener {self.port} 127.0.0.1", "allow_anonymous true", "max_queued_messages 999999"]
        settings += [f"user {getpass.getuser()}", "persistence true", f"persistence_location {Path.cwd()}/"]
        Path("broker.conf").write_text("\n".join([*settings, ""]))
        self._address = ["-h", "127.0.0.1", "-p", self.port, "-q", "1"]

    def run(self) -> Process:
        return running([shutil.which("mosquitto") or "/usr/sbin/mosquitto", "-c", "broker.conf"], "broker", "running")

    def watch(self, topic: str) -> Process:
        """Write the topic's payloads to watcher.out, in a session that outlasts the broker's restart."""
        return running(["mosquitto_sub", *self._address, "-c", "-i", "watcher", "-t", topic], "watcher", "")

    def publish(self, topic: str, payload: str) -> None:
        subprocess.run(["mosquitto_pub", *self._address, "-t", topic, "-m", payload], check=True)

    def serve(self, port: list[str]) -> Process:
        command = [*HOPLABEL, "gateway", "net", *port[:2], "--mqtt", f"mqtt://127.0.0.1:{self.port}"]
        return running(command, "service", "connected to node")


def watched() -> list[str]:
    return Path("watcher.out").read_text().splitlines()


def wait_until(is_so: Callable[[], object], pause: float = 0.01) -> None:
    while not is_so():
        time.sleep(pause)


def init(rows: list[str] | None = None, app: str = "") -> None:
    """Make the folder, of these rows of name, x and y, or else of the example town."""
    Path("site.csv").write_text("\n".join(["name,x,y", *(rows or [])]))
    Path("app.py").write_text(app)
    site = ["site.csv", "--range", "100"] if rows else []
    ask("init", "net", *site, "--gateway", "gateway", *(["--app", "app.py"] if app else []), "--json")


def readings() -> None:
    """The example town reports once a minute, through all that an operator does and suffers."""
    broker = Mosquitto()
    init(app=REPORTING)
    with ExitStack() as stack:
        first_broker = stack.enter_context(broker.run())
        stack.enter_context(broker.watch("hoplabel/+/json"))
        port = stack.enter_context(serving("net", "--edge-success", 0.8, "--speed", 4))
        service = stack.enter_context(broker.serve(port))
        time.sleep(20)
        print("ping reaches", ask("ping", "net", "--json")["reached"], flush=True)
        print("survey reaches", ask("survey", "net", "--json")["reached"], flush=True)
        site, app = Path("net/site.csv"), Path("net/app.py")
        site.write_text(site.read_text().removesuffix(",\n") + "park,\n")
        app.write_text(app.read_text().replace("first", "second"))
        applied = ask("apply", "net", "--yes", "--json")
        print(f"apply reaches {applied['reached']}, with {applied['labels']} labels", flush=True)
        first_broker.terminate()
        time.sleep(15)
        service.kill()
        time.sleep(15)
        stack.enter_context(broker.serve(port))
        time.sleep(5)
        stack.enter_context(broker.run())
        time.sleep(30)
        told = Path("mesh.err").read_text()
        time.sleep(15)
    confirmed, arrivals = set(re.findall("^confirmed (.*)\n", told, re.M)), [json.loads(line) for line in watched()]
    texts = {each["text"] for each in arrivals}
    print(
        f"{len(confirmed):,} readings were confirmed, and {len(confirmed - texts)} of them are missing;",
        f"{told.count('unconfirmed ')} were not confirmed; {len(arrivals) - len(texts)} came twice,",
        f"{len({each['id'] for each in arrivals}) - len(texts)} of those with another id",
    )


def dead_lamps() -> None:
    """A command for a live lamp follows commands for 70 dead ones, in real time."""
    broker, dead = Mosquitto(), [f"dead{number}" for number in range(70)]
    init(["gateway,0,0", "live,30,0", *(f"{name},{40 + n % 10 * 8},{40 + n // 10 * 8}" for n, name in enumerate(dead))])
    Path("plan.toml").write_text("".join(f'[[outage]]\nnode = "{name}"\n' for name in dead))
    watching = broker.watch("hoplabel/live/result")
    with broker.run(), watching, serving("net", "--scenario", "plan.toml") as port, broker.serve(port):
        time.sleep(10)
        for name in dead:
            broker.publish(f"hoplabel/{name}/down", "on")
        for count in range(5):
            started = time.monotonic()
            broker.publish("hoplabel/live/down", "on")
            wait_until(lambda count=count: len(watched()) > count)
            print(f"{json.loads(watched()[-1])['outcome']} after {time.monotonic() - started:.2f} s", flush=True)
            time.sleep(10)


def resident_mib(process: subprocess.Popen[bytes]) -> float:
    return int(re.findall(r"VmRSS:\s*(\d+)", Path(f"/proc/{process.pid}/status").read_text())[0]) / 1024


def memory() -> None:
    """The service publishes 100,000 readings."""
    broker = Mosquitto()
    init(["gateway,0,0", *(f"lamp{number},{10 * number},10" for number in range(8))], STREAMING)
    watching = broker.watch("hoplabel/+/up")
    with broker.run(), watching, serving("net", "--speed", 15) as port, broker.serve(port) as service:
        for count in (1000, 10_000, 50_000, 100_000):
            wait_until(lambda count=count: len(watched()) >= count, 0.5)
            disk = sum(path.stat().st_size for path in Path("net/state").glob("state.sqlite*")) / 2**20
            print(f"after {count:,} readings: {resident_mib(service):.1f} MiB resident, {disk:.1f} MiB on disk")


def start() -> None:
    """The service starts with a record of every board. The baseline is a network of 50."""
    for nodes in (50, 50_000):
        shutil.rmtree("net", ignore_errors=True)
        Path("mosquitto.db").unlink(missing_ok=True)
        broker = Mosquitto()
        names = ["gateway", *(f"lamp{number}" for number in range(1, nodes))]
        init([f"{name},{n % 224 * 60},{n // 224 * 60}" for n, name in enumerate(names)])
        with Folder("net") as folder, folder.state.store.together():
            folder.state.set_facts(is_emulated=True)
            for name in names:
                folder.state.store.note(name, build=folder.state.target.digest, online=True, last_seen=time.time())
        still_mesh = serving("net", "--radio", "ideal", "--speed", 0.001)  # collisions among so many take too long
        with broker.run(), broker.watch("hoplabel/+/availability"), still_mesh as port:
            started = time.monotonic()
            with broker.serve(port) as service:
                connected = time.monotonic() - started
                wait_until(lambda nodes=nodes: len(watched()) >= nodes, 0.1)
                print(
                    f"{nodes:,} nodes: connected after {connected:.1f} s, every availability published after",
                    f"{time.monotonic() - started:.1f} s, {resident_mib(service):.0f} MiB resident",
                )


def main() -> None:
    experiments = {each.__name__: each for each in (readings, dead_lamps, memory, start)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=experiments)
    only = parser.parse_args().only
    for name in [only] if only else experiments:
        with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
            experiments[name]()


if __name__ == "__main__":
    main()
