"""`flash --dir`, for one node and for all."""

import json
import subprocess
import sys
from pathlib import Path

import pytest
from harness.serial_board import free_udp_ports, lines_printed

import hoplabel
from host_preprocess.provisioning import fleet

KEY = b"0123456789abcdef"
KILLED_AT_A_FILE = """
import itertools, os
from hoplabel.cli import main
files = itertools.count(1)
os.fsync = lambda _: next(files) == {} and os.kill(os.getpid(), 9)
main()
"""


def content(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


@pytest.mark.slow
@pytest.mark.parametrize("place", [1, 2, -3, -2, -1, 0])
def test_a_kill_leaves_the_old_folder_whole_and_the_next_run_no_key(cli, place):
    hoplabel.build([(0, 0), (1, 0)], 1).save("net.hop")
    Path("key").write_bytes(KEY)
    words = ["flash", "net.hop", "--node", "0", "--source", "--dir"]
    cli(*words, "out/keyed", "--key", "key")
    writes = len(content("out/keyed")) + 1  # main.py twice
    cli(*words, "out/0")
    before = content("out/0")
    script = KILLED_AT_A_FILE.format(place if place > 0 else writes + place)
    assert subprocess.run([sys.executable, "-c", script, *words, "out/0", "--key", "key"]).returncode == -9
    assert content("out/0") == before
    assert cli(*words, "out/0").status == 0
    assert [path for path, data in content("out").items() if KEY in data] == [Path("out/keyed/key.bin")]


def test_all_nodes_get_a_folder_whatever_their_names(cli, micropython):
    names = ["gateway", "../up", "a/b", "Pole", "pole", "-rf", "NUL", "é" * 200]
    hoplabel.build(hoplabel.Site.of([(n / 2, 0) for n in range(len(names))], names), 1).save("net.hop")
    Path("out/retired").mkdir(parents=True)
    Path("out/retired/main.py").write_bytes(fleet.signed("retired", ""))
    udp = ("--radio", "udp", "--set", f"base_port={free_udp_ports(len(names))}")
    written = cli("flash", "net.hop", "--all", "--dir", "out", *udp, "--json").json
    assert (sorted(written["folders"]), written["others"]) == (sorted(names), ["retired"])
    assert len({path.name.casefold() for path in Path("out").iterdir()}) == len(names) + 1
    for name, folder in written["folders"].items():
        folder = Path("out", Path(folder).name)
        assert fleet.identity((folder / "main.py").read_bytes()) == name
        process = subprocess.Popen([micropython, "main.py"], cwd=folder, stdout=subprocess.PIPE, text=True)
        assert "forwarding as node" in lines_printed(process, 1)[0]
    assert cli("flash", "net.hop", "--all", "--node", "pole", "--dir", "out").refused("in place of --node")


def test_a_board_gets_the_ids_in_frames_if_they_have_gaps(cli):
    bundle = hoplabel.build([(0.9 * n, 0) for n in range(3)], 1, spare=True)
    bundle.save("net.hop")
    first, middle, last = (int(bundle.ids[bundle.id_of(name)]) for name in "012")
    words = ("flash", "net.hop", "--node", "1", "--source", "--dir", "out", "--radio", "udp", "--set")
    assert cli(*words, f"base_port={65535 - max(first, middle, last)}").status == 0
    config = json.loads(Path("out/node.json").read_text())
    assert (config["id"], config["options"]["in_range"]) == (middle, sorted([first, last]))
    assert cli(*words, f"base_port={65536 - max(first, middle, last)}").refused("set base_port")


def test_spare_ids_that_take_a_byte_more_leave_less_room_in_a_frame(cli):
    Path("key").write_bytes(KEY)
    pins = [f"--set={name}={pin}" for pin, name in enumerate(("spi", "sck", "mosi", "miso", "cs", "ce"))]
    words = ("--node", "0", "--source", "--dir", "out", "--radio", "nrf24", *pins, "--key", "key", "--gateway", "0")
    for spare in (False, True):
        hoplabel.build([(0.9 * n, 0) for n in range(130)], 1, scheme="zones", spare=spare).save("net.hop")
        assert ("too few" in cli("flash", "net.hop", *words).err) == spare


def test_a_frozen_board_gets_no_firmware_and_keeps_none_from_before(cli, monkeypatch):
    hoplabel.build([(0, 0), (1, 0)], 1).save(net := Path("pair.hop").absolute())
    assert cli("flash", net, "--node", 0, "--dir", "out").status == 0
    monkeypatch.chdir("out")  # so that it is written in place
    assert cli("flash", net, "--node", 0, "--dir", ".", "--frozen").status == 0
    assert sorted(path.name for path in Path().iterdir()) == ["label.bin", "main.py", "node.json", "package.json"]
