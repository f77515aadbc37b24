"""What a release offered and what its users stored. With that release installed, this records both:

python tests/release.py tests/released/VERSION
"""

import contextlib
import inspect
import json
import os
import pty
import re
import shutil
import subprocess
import sys
import tarfile
import tempfile
import tty
from pathlib import Path
from unittest import mock

from harness.serial_board import free_udp_ports
from typer.main import get_command
from typer.testing import CliRunner

import hoplabel
import node_runtime
from codec.options import SCHEMES
from emulator.engines.worker import install_micropython
from hoplabel.cli import app
from host_preprocess.provisioning import radio_check, remote
from host_preprocess.provisioning.radio_check import Side, Verdict
from node_runtime.node import Node
from node_runtime.relay import Relay

LINE = "abcd"  # each hears only the next
KEY = "an example key, known to all"
KNOCK = """
def setup(node):
    def knock():
        node.send(node.contacts["d"], b"knock", reply=True)
        node.after(300, knock)

    def hear(sender, payload, reply_address):
        if reply_address:
            node.send(reply_address, payload + b" knock")
        else:
            print(payload.decode())

    node.on_packet = hear
    if node.address == node.contacts["a"]:
        node.after(300, knock)
"""
COMMANDS = {
    "generate": "generate holes -n 40 -o site.csv",
    "build": "build site.csv --range 0.7 --radio lora -o net.hop",
    "run": "run site.csv --range 1 --packets 5",
    "inspect": "inspect net.hop",
    "inspect a label": "inspect net.hop --node 1",
    "verify": "verify net.hop",
    "emulate": "emulate net.hop --radio espnow --packets 20 --csv packets.csv",
    "route": "route line.hop a d",
    "export": "export net.hop -o nodes.csv",
    "compare": "compare site.csv --range 1 --epsilons 0.5 -o comparison.csv",
    "flash boards": "flash line.hop --port 0a",
    "flash a folder": "flash line.hop --node a --dir a",
    "flash all folders": "flash line.hop --all --dir all",
    "flash an image": "flash line.hop --node a --board esp32 --image a.bin",
    "radio-check": "radio-check --port 0a --port 0b",
    "fuzz": "fuzz --executions 20 --no-atheris",
    "init": "init net site.csv --range 1 --gateway 0",
    "apply": "apply net --dry-run",
    "status": "status net",
    "emulate a folder": "emulate net --scenario outage.toml --duration 90",
    "build with room": "build site.csv --range 1 --spare -o spare.hop",
    "mend": "build site.csv --mend spare.hop --without 1 -o mended.hop",
    "inspect a revision": "inspect mended.hop",
}
OUTAGE = '[[outage]]\nnode = "1"\n[[flow]]\nsource = "*"\ntarget = "1"\n'  # which a folder's controller finds
HOST_COMMANDS = {
    "send": "send line.hop on --all",
    "ping": "ping line.hop b",
    "survey": "survey line.hop -o air.csv --beacons 4",
    "update": "update line.hop line.hop --update-key owner.key",
}
STREET = ("gateway", "near", "far")  # each hears only the next
STREET_FILES = {
    "street.csv": (
        "name,latitude,longitude,group\ngateway,51.49,-2.536,\nnear,51.4907,-2.536,park\nfar,51.4914,-2.536,park\n"
    ),
    "yard.csv": "name,x,y,role,group\ngateway,0,0,,\nnear,80,0,,park\nfar,160,0,leaf,park\n",
    "half-placed.csv": "name,x,y\ngateway,0,0\nnear,80,0\n",
    "links.csv": "src,dst,pdr\ngateway,near,0.9\nnear,gateway,0.8\nnear,far,1\nfar,near,0.95\ngateway,far,0.1\n",
    "network.key": KEY,
    "owner.key": KEY[::-1],
}
# What `build` was given for each stored bundle.
RECIPES = {scheme: f"site.csv --range 1 --scheme {scheme}" for scheme in SCHEMES} | {
    "in-degrees": "street.csv --range 100 --scheme zones",
    "with-a-leaf": "yard.csv --range 100 --scheme zones",
    "measured": "--links links.csv --cost etx",
    "unplaced": "half-placed.csv --links links.csv --cost etx",
}
LISTENER = """
def setup(node):
    def hear(sender, payload, reply_address):
        with open("heard", "ab") as file:
            file.write(b"{version} " + payload + b"\\n")

    node.on_packet = hear
"""
KEYED_BY_DATA = {"groups", "cut_nodes", "lost", "drops", "folders"}


def command(words):
    """Run a command in the current folder, on boards that take whatever they are given."""
    boards = {"probe": lambda port, *_: remote.Probe([port], "esp32", 6, None), "install": lambda *_: None}
    verdict = Verdict(True, True, [Side("0a", "a", 10, 10, 0, 0, None, None)], [])
    with mock.patch.multiple(remote, **boards), mock.patch.object(radio_check, "check", return_value=verdict):
        done = CliRunner().invoke(app, [*words.split(), "--json"], catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return json.loads(done.stdout)


def build_line():
    hoplabel.build(hoplabel.Site.of([(place, 0) for place in range(len(LINE))], list(LINE)), 1).save("line.hop")


def write_board(node):
    Path("key").write_text(KEY)
    Path("app.py").write_text(KNOCK)
    command(
        f"flash line.hop --node {node} --dir {node} --radio udp --source --key key --app app.py --contact a --contact d"
    )


def write_street_board(name, folder):
    Path("app.py").write_text(LISTENER.format(version="flashed"))
    command(
        f"flash in-degrees.hop --node {name} --dir {folder} --radio udp --source --app app.py --gateway gateway "
        "--key network.key --encrypt --update-key owner.key"
    )


def use_free_udp_ports(folders):
    base_port = free_udp_ports(len(folders))
    for path in (Path(folder, "node.json") for folder in folders):
        config = json.loads(path.read_text())
        config["options"]["base_port"] = base_port
        path.write_text(json.dumps(config))


@contextlib.contextmanager
def running_street(micropython):
    """Run the boards in the folder `street`. Yields a function that runs a command through their gateway."""
    folders = [Path("street", name) for name in STREET]
    use_free_udp_ports(folders)
    with contextlib.ExitStack() as stack:
        board_end, host_end = pty.openpty()
        tty.setraw(host_end)
        stack.callback(os.close, board_end)
        stack.callback(os.close, host_end)
        for folder in folders:
            console = board_end if folder.name == "gateway" else subprocess.DEVNULL
            board = subprocess.Popen([micropython, "main.py"], cwd=folder, stdin=console, stdout=console)
            stack.enter_context(board)
            stack.callback(board.kill)
        yield lambda words: command(f"{words} --port {os.ttyname(host_end)}")


def operate_street():
    """Make the street's boards store state of every kind: they take messages, a survey and an update."""
    for name in STREET:
        write_street_board(name, f"street/{name}")
    Path("app.py").write_text(LISTENER.format(version="updated"))
    with running_street(install_micropython()) as through_gateway:
        through_gateway("send in-degrees.hop one --all")
        through_gateway("survey in-degrees.hop -o air.csv --beacons 2")
        through_gateway("update in-degrees.hop measured.hop --update-key owner.key --app app.py")
        through_gateway("send measured.hop two --all")


def json_keys(value, path=""):
    if isinstance(value, list):
        for item in value:
            yield from json_keys(item, path)
    elif isinstance(value, dict):
        for key, item in value.items():
            yield f"{path}.{key}"
            if key not in KEYED_BY_DATA:
                yield from json_keys(item, f"{path}.{key}")


def flags():
    for name, each in get_command(app).commands.items():
        for option in each.params:
            for flag in option.opts + option.secondary_opts:
                yield f"flag {name} {flag}"


@contextlib.contextmanager
def served(words):
    """Run `emulate --serve` with these words, and yield the URL of its gateway."""
    words = [sys.executable, "-m", "hoplabel", "emulate", *words.split(), "--serve", "0", "--speed", "50"]
    with subprocess.Popen(words, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True) as server:
        try:
            yield re.search(r"socket://[\d.:]+\d", server.stderr.readline())[0]
        finally:
            server.kill()


def outputs():
    build_line()
    Path("outage.toml").write_text(OUTAGE)
    for title, words in COMMANDS.items():
        yield from json_keys(command(words), f"json {title}: ")
    Path("owner.key").write_text(KEY[::-1])
    with served("line.hop --gateway a --update-key owner.key") as port:
        for title, words in HOST_COMMANDS.items():
            yield from json_keys(command(f"{words} --port {port}"), f"json {title}: ")
    for table in ("site.csv", "packets.csv", "air.csv", "nodes.csv", "comparison.csv"):
        for place, column in enumerate(Path(table).read_text().partition("\n")[0].split(",")):
            yield f"column {table} {place} {column}"


def parameters(name, function):
    yield f"python {name}"
    for place, each in enumerate(inspect.signature(function).parameters.values()):
        yield f"python {name}({each.name})"
        if each.kind is each.POSITIONAL_OR_KEYWORD:
            yield f"python {name}({each.name}) at {place}"
        if isinstance(each.default, str | int | float | tuple | None):
            yield f"python {name}({each.name}) = {each.default!r}"


def a_protocol(bundle):
    started = []
    methods = {"start": lambda self: started.append(self), "route": id, "receive": id}
    hoplabel.emulate(bundle, packets=0, protocol=type("Idle", (hoplabel.Protocol,), methods))
    return started[0]


def python_names():
    for name in hoplabel.__all__:
        thing = getattr(hoplabel, name)
        yield from (
            [f"python {name} < {base.__name__}" for base in thing.__mro__]
            if "Error" in name
            else parameters(name, thing)
        )
    bundle = hoplabel.load("line.hop")
    scheme = mock.Mock(side_effect=lambda network: hoplabel.Forest.grow(network.weights, range(len(network))))
    hoplabel.build(bundle.points, 1, scheme=scheme)
    with hoplabel.connect("net") as connection:
        pass
    documented = {
        "connection": (connection, "send ping survey apply status close"),
        "Bundle": (bundle, "names labels points links build_id digest has_positions address neighbours id_of save"),
        "Site": (hoplabel.read_site("site.csv"), "of names points notes warnings"),
        "Network": (scheme.call_args.args[0], "points epsilon weights unit slack"),
        "Forest": (hoplabel.Forest, "grow join"),
        "node_runtime": (node_runtime, "Router LabelError ARRIVED NO_ROUTE"),
        "Router": (node_runtime.Router(bundle.labels[0]), "next_port distance_bound id address units_per_range"),
        "node": (
            Node(bundle.labels[0], (100, 1, False), 0, 0),
            "id name address contacts drops send on_packet now timer every after sense distance_bound held_back",
        ),
        "Results": (hoplabel.emulate(bundle, packets=1, events=True), "packets nodes events"),
        "Protocol": (
            a_protocol(bundle),
            "id is_leaf settings random gateway radio pace bundle defaults frame_kinds warm_up_seconds start unicast "
            "broadcast deliver drop note timer now channel_is_busy held_back strength pdr",
        ),
        "Relay": (
            Relay(bundle.labels[0], (100, 1, False), 0, 0),
            "__init__ receive sent tick outbox timers link drops",
        ),
    }
    for result in (hoplabel.verify(bundle), hoplabel.route(bundle, "a", "d"), hoplabel.emulate(bundle, packets=1)):
        yield from (f"python {type(result).__name__}.{name}" for name in vars(result))
    for table in ("packets", "nodes", "events"):
        yield from (f"record {table}.{key}" for key in getattr(documented["Results"][0], table)[0])
    for owner, (thing, names) in documented.items():
        for name in (name for name in names.split() if hasattr(thing, name)):
            member = getattr(thing, name)
            yield from parameters(f"{owner}.{name}", member) if inspect.ismethod(member) else [f"python {owner}.{name}"]


def surface():
    """List each thing that a program can rely on. This writes files in the current folder."""
    return {*flags(), *outputs(), *python_names()}


def _without_owner_or_date(entry):
    entry.mtime = entry.uid = entry.gid = 0
    entry.uname = entry.gname = ""
    return entry


def record(folder):
    folder.mkdir(parents=True)
    (folder / "surface.txt").write_text("".join(f"{line}\n" for line in sorted(surface())))
    for name, text in STREET_FILES.items():
        Path(name).write_text(text)
    Path("recipes.json").write_text(json.dumps(RECIPES))
    for name, recipe in RECIPES.items():
        command(f"build {recipe} -o {name}.hop")
        command(f"export {name}.hop -o {name}.csv")
    shutil.rmtree("a")
    for node in LINE:
        write_board(node)
    operate_street()
    stored = ["site.csv", "recipes.json", "line.hop", "line.hop.ledger.json", *LINE, "street", *STREET_FILES]
    with tarfile.open(folder / "stored.tar.xz", "w:xz") as archive:
        for name in stored + [f"{name}.{suffix}" for name in RECIPES for suffix in ("hop", "csv")]:
            archive.add(name, filter=_without_owner_or_date)


if __name__ == "__main__":
    target = Path(sys.argv[1]).absolute()
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        record(target)
