"""`export --format micropython`: the router alone, with a label."""

import errno
import itertools
import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
from harness.support import HANG_SECONDS, broadcast_of

import hoplabel
from codec.label import Kind
from codec.options import SCHEMES
from host_preprocess.provisioning.fleet import signed
from node_runtime import Router

# It prints the port for each address, and the files of the modules that it has loaded.
PROGRAM = """
import json, sys
from label import LABEL, SCHEME
from node_runtime import Router

router, (neighbours, addresses) = Router(LABEL), json.loads(sys.stdin.read())
broadcast = {node: node + 7 for node in neighbours}.get
ports = [router.next_port(bytes.fromhex(address), broadcast) for address in addresses]
files = [module.__file__ for name, module in sys.modules.items() if hasattr(module, "__file__")]
print(json.dumps([SCHEME, ports, sorted(files)]))
"""


def content(folder="."):
    return {
        path.relative_to(folder).as_posix(): path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()
    }


def export(cli, folder="out", node="7", net="zones.hop"):
    return cli("export", net, "--node", node, "--format", "micropython", "-o", folder)


def check_on_micropython(micropython, bundle, name, folder):
    """Check that the folder alone routes as the host does, and that the router loads every file in it."""
    node, addresses = bundle.id_of(name), [bundle.address(target) for target in range(len(bundle))]
    job = json.dumps([bundle.neighbours(node), [address.hex() for address in addresses]])
    options = {"cwd": folder, "env": {"MICROPYPATH": ".frozen"}, "text": True, "timeout": HANG_SECONDS}
    printed = subprocess.check_output([micropython, "-c", PROGRAM], input=job, **options)
    ports = [Router(bundle.labels[node]).next_port(address, broadcast_of(bundle, node)) for address in addresses]
    assert (min(ports), ports.count(0)) == (0, 1)  # every other node has a route, so the answers mean something
    assert json.loads(printed) == [bundle.settings.scheme, ports, sorted(content(folder))]


@pytest.fixture
def nets(cli, every_scheme):
    for scheme in ("zones", "portal"):
        every_scheme[scheme].save(f"{scheme}.hop")


@pytest.mark.parametrize("scheme", SCHEMES)
def test_the_folder_alone_routes_on_micropython_as_the_host_does(micropython, every_scheme, tmp_path, scheme):
    bundle = every_scheme[scheme]
    for name in bundle.names[::6]:
        hoplabel.export(bundle, tmp_path / name, format="micropython", node=name)
        check_on_micropython(micropython, bundle, name, tmp_path / name)


def test_the_same_for_a_label_that_lists_its_neighbours(micropython, tmp_path):
    bundle = hoplabel.build(hoplabel.generate("uniform", 60), 1, scheme="zones", leaves=["3"])
    assert bundle.kind == Kind.LISTED
    hoplabel.export(bundle, tmp_path / "out", format="micropython", node="7")
    check_on_micropython(micropython, bundle, "7", tmp_path / "out")


def test_the_command_reports_the_size(cli, nets):
    printed = export(cli, "new/out").out
    assert f": {sum(map(len, content('new/out').values())):,} bytes" in printed
    assert cli("export", "zones.hop", "--node", 7, "--format", "micropython", "-o", "x", "--json").json == {"nodes": 1}


@pytest.mark.parametrize(
    "name", ['"""\nraise SystemExit(3)\r#\\', "coding:utf-7 +AAo-1/0#", "coding=none", "../é\u2028"]
)
def test_names_stay_text(cli, micropython, name):
    bundle = hoplabel.build(hoplabel.Site.of([(0, 0), (1, 0), (2, 0)], [name, "b", "c"]), 1)
    for _ in range(2):  # the second export must read the name back
        hoplabel.export(bundle, "out", format="micropython", node=name)
    check_on_micropython(micropython, bundle, name, "out")
    program = "from label import LABEL; from node_runtime import Router; print(Router(LABEL).id)"
    assert int(subprocess.check_output([sys.executable, "-S", "-c", program], cwd="out")) == bundle.id_of(name)
    hoplabel.export(bundle, "out", format="micropython", node=name)  # CPython's caches are no obstacle


@pytest.mark.parametrize("own_file", ["main.py", "lib/sensor.py"])  # with a subfolder, the export writes in place
def test_a_new_build_replaces_the_router_and_keeps_the_users_program(cli, nets, own_file):
    export(cli, "fresh")
    export(cli, net="portal.hop")
    Path("out", own_file).parent.mkdir(exist_ok=True)
    Path("out", own_file).write_bytes(b"mine")
    assert export(cli).status == 0
    assert content("out") == content("fresh") | {own_file: b"mine"}


def test_the_current_folder_will_do_if_it_is_empty(cli, nets, monkeypatch):
    export(cli, "fresh")
    Path("out").mkdir()
    monkeypatch.chdir("out")
    assert export(cli, ".", net="../zones.hop").status == 0
    assert content() == content("../fresh")


@pytest.mark.parametrize("name", ["label.py", "node_runtime/routing/zones.py", "node_runtime/mine.py"])
def test_a_file_that_the_user_edited_or_put_among_the_modules_is_not_lost(cli, nets, name):
    export(cli)
    with open(Path("out", name), "a") as file:
        file.write("MINE = 1\n")
    before = content()
    assert export(cli, net="portal.hop").refused(f"holds a {name} that was edited")
    assert content() == before


def test_any_other_place_is_refused_and_left_alone(cli, nets):
    export(cli, "other", node="8")
    cli("flash", "zones.hop", "--node", 7, "--source", "--dir", "flashed")
    Path("notes").mkdir()
    Path("notes/todo.txt").write_text("mine")
    before = content()
    assert export(cli, "other").refused("the router of node '8'")
    assert export(cli, "flashed").refused("not exported")
    assert export(cli, "notes").refused("holds other files")
    assert export(cli, "zones.hop").refused("cannot write to zones.hop")
    assert export(cli, node="ghost").refused("no node is named 'ghost'")
    assert cli("export", "zones.hop", "--format", "micropython", "-o", "out").refused("--node")
    assert (content(), Path("out").exists()) == (before, False)


def export_to_a_full_disk(cli, monkeypatch, files_that_fit):
    writes = itertools.count()

    def fsync(descriptor):
        if next(writes) == files_that_fit:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        assert export(cli).refused("No space left")


@pytest.mark.parametrize("exists", [False, True])
def test_a_full_disk_at_any_file_changes_nothing(cli, nets, monkeypatch, exists):
    export(cli, "fresh")
    if exists:
        export(cli, net="portal.hop")
    before = content()
    for files_that_fit in range(len(content("fresh"))):
        export_to_a_full_disk(cli, monkeypatch, files_that_fit)
        assert (content(), Path("out").exists()) == (before, exists)


@pytest.mark.parametrize("files_that_fit", [0, 1])  # the new table, and then the label
def test_a_full_disk_leaves_the_old_router_whole_when_it_is_written_in_place(cli, nets, monkeypatch, files_that_fit):
    export(cli, "fresh")
    export(cli, net="portal.hop")
    Path("out/lib").mkdir()
    before = content("out")
    export_to_a_full_disk(cli, monkeypatch, files_that_fit)
    assert content("out").items() >= before.items()
    assert (export(cli).status, content("out")) == (0, content("fresh"))


def test_modules_of_two_releases_never_load_together(cli, nets, monkeypatch):
    export(cli)
    fresh = content("out")
    Path("out/lib").mkdir()
    for module in ("bits", "router"):
        Path(f"out/node_runtime/routing/{module}.py").write_bytes(signed("7", "# of another release\n"))
    export_to_a_full_disk(cli, monkeypatch, 1)
    assert not Path("out/label.py").exists()
    assert (export(cli).status, content("out")) == (0, fresh)
