"""The runtime on real MicroPython, 64-bit and 32-bit."""

import ast
import json
import random
import shutil
import subprocess
from pathlib import Path

import pytest
from harness.support import CASES, HANG_SECONDS, ROOT, broadcast_of, run_micropython, shared, tool
from platformdirs import user_cache_path

import hoplabel
from codec.frame import FrameType, encode_frame, id_bytes, link_header_bytes
from codec.label import Kind, decode_address, decode_label, encode_address, encode_label
from codec.mgmt_auth import UpdateKey
from codec.node_config import Provision, services_for
from codec.radio.drivers import DRIVERS
from host_preprocess.provisioning.firmware import read_firmware
from host_preprocess.provisioning.fleet import Fleet
from host_preprocess.provisioning.modules import source_of, with_imports
from node_runtime import Router

RUNTIME = ROOT / "node_runtime"
WEBASSEMBLY_BUILD, WEBASSEMBLY_VERSION = "@micropython/micropython-webassembly-pyscript", "1.27.0"


def with_highest_ids(bundle):
    """Labels and addresses whose ids are moved up to the end of a network of 1,000,000 nodes."""
    shift = 1_000_000 - len(bundle)

    def moved(address):
        address.id_bits, address.node = 20, address.node + shift
        for entry in address.entries or ():
            entry.lights = entry.lights and [node + shift for node in entry.lights]
        return address

    def label(data):
        fields = decode_label(data)
        for neighbour in fields.table.neighbours[:1]:
            neighbour.gap += shift
        if moved(fields.address).kind in (Kind.INTERVAL, Kind.ZONES):
            fields.table.first += shift
        return encode_label(fields)

    addresses = [encode_address(moved(decode_address(bundle.address(node)))).hex() for node in range(len(bundle))]
    for node in range(0, len(bundle), 5):
        neighbours = [other + shift for other in bundle.neighbours(node)]
        yield {"label": label(bundle.labels[node]).hex(), "neighbours": neighbours, "addresses": addresses}


def widest_fields():
    """Make a job whose slot, depth and potential are as large as the format allows."""
    top = (1 << 29) - 1
    address = {"version": 1, "kind": 0, "build": 0xFFFF, "id_bits": 24, "slot_bits": 29, "depth_bits": 29}
    tree = {"gap": 0, "depth": top, "parent": 0, "inner": 0, "subtree": None}
    table = {
        "neighbours": [{"gap": 2**24 - 2}],
        "unit": 1600,
        "groups": [{"number_bits": 29, "depth_bits": 29, "trees": [tree]}],
    }
    label = encode_label({"address": address | {"node": 5, "entries": []}, "table": table})
    target = encode_address(address | {"node": 2**24 - 1, "entries": [{"slot": top, "depth": top, "lights": None}]})
    return {"label": label.hex(), "neighbours": [2**24 - 2], "addresses": [target.hex()]}


@pytest.fixture(scope="module")
def decisions(every_scheme, tmp_path_factory):
    """A file of jobs for decide.py, and CPython's answers."""
    jobs = [widest_fields()]
    for bundle in every_scheme.values():
        addresses = [bundle.address(node).hex() for node in range(len(bundle))] + [bundle.labels[9].hex()]
        jobs += [
            {"label": label.hex(), "neighbours": bundle.neighbours(node), "addresses": addresses}
            for node, label in enumerate(bundle.labels)
        ]
    for scheme in ("portal", "additive", "interval", "zones"):
        jobs += with_highest_ids(hoplabel.build(CASES["comb"], 1, scheme=scheme, epsilon=0.01))
    path = tmp_path_factory.mktemp("jobs") / "jobs.json"
    path.write_text(json.dumps(jobs))
    answers = []
    for job in jobs:
        router, broadcast = Router(bytes.fromhex(job["label"])), {node: node + 7 for node in job["neighbours"]}.get
        answers.append([router.next_port(bytes.fromhex(address), broadcast) for address in job["addresses"]])
    assert min(map(min, answers)) >= 0  # every job has a route, so the answers mean something
    return path, answers


def test_the_router_gives_cpythons_answers_without_allocating(micropython, decisions):
    path, answers = decisions
    assert json.loads(run_micropython(micropython, "decide.py", path, heap="64M"))["answers"] == answers


def test_the_same_on_32_bit_micropython(decisions):
    (path, answers), npm, scripts = decisions, tool("npm"), ROOT / "tests/harness/on_micropython"
    prefix = user_cache_path("hoplabel") / f"webassembly-{WEBASSEMBLY_VERSION}"
    package = prefix / "node_modules" / WEBASSEMBLY_BUILD
    if not (package / "micropython.wasm").exists():
        subprocess.run(
            [npm, "install", "--ignore-scripts", "--prefix", prefix, f"{WEBASSEMBLY_BUILD}@{WEBASSEMBLY_VERSION}"],
            check=True,
        )
    command = [tool("node"), scripts / "run_32_bit.mjs", package, RUNTIME, scripts / "decide.py", path]
    done = subprocess.run(command, capture_output=True, text=True, timeout=HANG_SECONDS)
    assert done.returncode == 0, done.stderr[-1000:]
    assert json.loads(done.stdout) == {"answers": answers, "small_int_bits": 30}


@pytest.mark.parametrize("scheme", ["portal", "zones"])
def test_the_size_of_all_that_is_flashed(every_scheme, scheme):
    def size(radio, **options):
        options.setdefault("provision", Provision(key=b"key"))
        board_files = Fleet(every_scheme[scheme], RUNTIME, radio, **options).board_files(0, "esp32", compiled=True)
        return sum(map(len, board_files.on_board().values()))

    for radio in DRIVERS:
        assert size(radio, variant="minimal") <= 22_000
        assert size(radio) <= 66_000
    whole = Provision(key=b"key", firmware=read_firmware(RUNTIME))
    assert size("espnow", provision=whole, update_key=UpdateKey(b"the owner's own key")) <= 108_000


def modules_loaded_by(micropython, code):
    printed = subprocess.check_output([micropython, "-c", f"import sys; {code}; print(*sys.modules)"], cwd=ROOT)
    names = {name.removeprefix("node_runtime.") for name in printed.decode().split()}
    return {name for name in names if source_of(RUNTIME, name).exists()}


@pytest.mark.parametrize(("scheme", "table"), [("portal", "trees"), ("interval", "intervals"), ("zones", "zones")])
def test_the_router_loads_only_its_own_kind(micropython, every_scheme, scheme, table):
    code = f"from node_runtime import Router; Router({every_scheme[scheme].labels[0]!r})"
    expected = {"portable", "routing.bits", "routing.arrays", "routing.router", f"routing.{table}"}
    assert modules_loaded_by(micropython, code) == expected


def test_the_router_leaves_a_users_garbage_collector_alone(micropython, every_scheme):
    code = f"import gc, node_runtime; node_runtime.Router({every_scheme['zones'].labels[0]!r}); print(gc.threshold())"
    assert subprocess.check_output([micropython, "-c", code], cwd=ROOT) == b"-1\n"


@pytest.mark.parametrize("services", [[], ["detour"], ["rescue"]])
@pytest.mark.parametrize("key", [None, b"key"])
def test_a_relay_loads_only_what_it_uses(micropython, every_scheme, services, key):
    node = f"Node({every_scheme['portal'].labels[0]!r}, (99, 1, True), 0, 0, {key}, {services})"
    loaded = modules_loaded_by(micropython, f"from node_runtime.node import Node; {node}.tick(999)")
    used = ["node", "routing.trees", *(f"net.{service}" for service in services), *(["net.auth"] if key else [])]
    assert loaded == with_imports(RUNTIME, used) - {"__init__"}
    assert {name.partition(".")[0] for name in loaded}.isdisjoint({"transport", "gateway", "mgmt", "drivers", "board"})


def test_the_runtime_imports_only_built_ins_and_its_radios():
    built_ins = {"array", "binascii", "gc", "hashlib", "json", "struct", "sys", "node_runtime"}
    for_io = {
        "board": {"io", "machine", "os", "select", "time"},
        "drivers": {"_thread", "errno", "espnow", "lora", "machine", "network", "nrf24l01", "os", "socket", "time"},
    }
    for path in RUNTIME.rglob("*.py"):
        tree = ast.parse(path.read_text())
        tree.body = [item for item in tree.body if not (isinstance(item, ast.If) and ast.unparse(item.test) == "False")]
        names = {alias.name for item in ast.walk(tree) if isinstance(item, ast.Import) for alias in item.names}
        names |= {item.module.split(".")[0] for item in ast.walk(tree) if isinstance(item, ast.ImportFrom)}
        assert names <= built_ins | for_io.get(path.parent.name, set()), path


def test_the_layers_need_no_init_file_on_a_board():
    for path in RUNTIME.glob("*/__init__.py"):
        assert [type(statement) for statement in ast.parse(path.read_text()).body] == [ast.Expr]


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["portal", "zones"])
@pytest.mark.parametrize("site", ["generated", "cambridge"])
def test_forwarding_fits_64_kb_and_does_not_grow(micropython, tmp_path, monkeypatch, site, scheme):
    if site == "cambridge":
        bundle = hoplabel.build(shared("sites/cambridge_streetlights.geojson"), 100, scheme=scheme)
    else:
        bundle = hoplabel.build(hoplabel.generate("streets", 1000), 1, scheme=scheme)
    node = max(range(len(bundle)), key=lambda node: len(bundle.labels[node]))
    label, neighbours = bundle.labels[node], bundle.neighbours(node)
    header = {"id_bytes": id_bytes(len(bundle)), "build": int(bundle.build_id, 16), "subject": node}
    header["version"] = 0 if bundle.compact else 1
    targets = [
        t for t in range(len(bundle)) if Router(label).next_port(bundle.address(t), broadcast_of(bundle, node)) > 0
    ]

    def data(target):
        packet = {"source": 1, "has_reply": 0, "sequence": 0, "reply": None, "payload": bytes(8)}
        packet["target"] = target if bundle.compact else decode_address(bundle.address(target))
        return encode_frame(header | {"type": FrameType.DATA, "sender": neighbours[0], "body": packet}).hex()

    lines = [label.hex(), *services_for(bundle.kind), link_header_bytes(len(bundle)) + id_bytes(len(bundle))]
    lines += [encode_frame(header | {"type": FrameType.HELLO, "sender": n, "body": {}}).hex() for n in neighbours]
    lines += [data(target) for target in random.Random(0).sample(targets, 25)]
    (tmp_path / "job").write_text("".join(f"{line}\n" for line in lines))
    monkeypatch.chdir(tmp_path)
    home = Path("hoplabel/0123456789ab")  # as long as a board's, since each module's path stays in the heap
    for name, content in Fleet(bundle, RUNTIME, "udp").board_files(node, "linux", compiled=True).files.items():
        (home / name).parent.mkdir(parents=True, exist_ok=True)
        (home / name).write_bytes(content)
    shutil.copy(ROOT / "tests/harness/on_micropython/forward.py", ".")  # or the checkout's path would be in the heap
    command = [micropython, "-X", "heapsize=64k", "forward.py", "job"]
    printed = subprocess.check_output(command, env={"MICROPYPATH": str(home)}, text=True)
    forwarded, *heap = map(int, printed.split())
    assert (forwarded, max(heap)) == (10_000, heap[0])
    (tmp_path / "label.bin").write_bytes(label)
    assert int(run_micropython(micropython, "router_ram.py", tmp_path / "label.bin")) <= 4 * len(label) + 1000
