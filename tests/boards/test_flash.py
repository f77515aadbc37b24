"""Flashing, with real mpremote against real MicroPython on littlefs images."""

import json
import os
import signal
import socket
import subprocess
import sys
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import pytest
from filelock import FileLock
from harness.serial_board import Board, free_udp_ports, lines_printed
from harness.support import HANG_SECONDS, ROOT, eventually

import hoplabel
from host_preprocess.provisioning import batch, fleet, remote
from host_preprocess.provisioning.boards import BOARDS
from host_preprocess.provisioning.ledger import Ledger

NODES = 10


@pytest.fixture
def flash(cli, monkeypatch):
    """`hoplabel flash` for a street of ten poles, each in range of two on either side."""
    monkeypatch.setattr(batch, "_RETRY_SECONDS", 0)
    Path("site.csv").write_text("name,x,y\n" + "".join(f"pole-{n},{45 * n},0\n" for n in range(NODES)))
    assert cli("build", "site.csv", "--range", 100, "-o", "net.hop").status == 0
    udp = ("--radio", "udp", "--set", f"base_port={free_udp_ports(NODES)}")
    return lambda *words: cli("flash", "net.hop", *udp, *words)


@pytest.fixture
def board(micropython, tmp_path):
    boards = []

    def plugged_in(**files):
        image, unique_id = tmp_path / f"board-{len(boards)}.img", f"240ac40000{len(boards):02x}"
        boards.append(Board(micropython, image, unique_id, {f"{name}.py": data for name, data in files.items()}))
        return boards[-1].plug_in()

    yield plugged_in
    for each in boards:
        each.unplug()


@pytest.fixture
def dead_port():
    with socket.socket() as bound:  # ours, and not listening
        bound.bind(("127.0.0.1", 0))
        yield f"socket://127.0.0.1:{bound.getsockname()[1]}"


def ports(*boards):
    return [word for each in boards for word in ("--port", getattr(each, "port", each))]


def label_on(each):
    (label,) = (data for path, data in each.files().items() if path.endswith("/label.bin"))
    return label


def label_of(name):
    bundle = hoplabel.load("net.hop")
    return bundle.labels[bundle.id_of(name)]


def test_one_board(flash, board):
    first = board(boot=b"# mine", notes=b"keep me")
    done = flash("--node", "pole-3", *ports(first))
    assert done.status == 0, done.err
    files = first.files()
    assert label_on(first) == label_of("pole-3")
    assert (files["/boot.py"], files["/notes.py"]) == (b"# mine", b"keep me")
    modules = {path.partition("/node_runtime/")[2] for path in files if "/node_runtime/" in path}
    assert {"board/main.mpy", "drivers/udp.mpy", "names.txt"} < modules
    assert modules.isdisjoint({"node.mpy", "drivers/lora.mpy", "mgmt/update.mpy", "gateway/dispatcher.mpy"})
    assert "forwarding as node" in lines_printed(first.start(), 1)[0]

    files = first.files()  # now with its boot log
    refusal = flash("--node", "pole-4", *ports(first))
    assert (refusal.status, first.files()) == (1, files)
    assert "already node 'pole-3'" in refusal.err
    assert flash("--node", "pole-4", "--force", *ports(first)).status == 0
    assert label_on(first) == label_of("pole-4")
    assert flash("--status", "--json").json["flashed"] == ["pole-4"]


def test_a_foreign_main_is_kept_and_other_bytecode_gets_source(flash, board, monkeypatch):
    used = board(main=b"print('blink')")
    assert "did not write" in flash(*ports(used)).err
    assert used.files() == {"/main.py": b"print('blink')"}
    monkeypatch.setattr("codec.firmware.Firmware.bytecode", 5)
    assert flash("--force", *ports(used)).status == 0
    assert not any(path.endswith(".mpy") for path in used.files())
    assert "forwarding as node" in lines_printed(used.start(), 1)[0]


@pytest.mark.slow
def test_a_batch_carries_on_past_a_dead_port_and_resumes(flash, board, dead_port, cli):
    first, second, third = board(), board(), board()
    done = flash(*ports(first, dead_port, second), "--json")
    assert done.status == 1
    assert [(each["node"], bool(each["error"])) for each in done.json["boards"]] == [
        ("pole-0", False),
        (None, True),
        ("pole-1", False),
    ]

    resumed = flash(*ports(third, second), "--json")
    assert (resumed.status, [each["node"] for each in resumed.json["boards"]]) == (0, ["pole-2", "pole-1"])
    assert json.loads(Path("net.hop.ledger.json").read_text())["nodes"]["pole-2"]["board"] == third.unique_id

    cli("build", "site.csv", "--range", 100, "--without", "pole-2", "-o", "net.hop")
    status = flash(*ports(second), "--json").json
    assert (status["flashed"], status["old_build"], status["retired"]) == (["pole-1"], ["pole-0"], ["pole-2"])
    assert (len(status["missing"]), label_on(second)) == (7, label_of("pole-1"))


def test_a_missing_library_is_named_before_anything_is_written(flash, board, cli):
    bare = board()
    pins = [f"--set={name}={pin}" for pin, name in enumerate(("spi", "sck", "mosi", "miso", "cs", "ce"))]
    words = ("flash", "net.hop", "--radio", "nrf24", *pins, *ports(bare))
    refusal = cli(*words)
    assert (refusal.status, bare.files(), "mip install nrf24l01" in refusal.err) == (1, {}, True)
    assert cli(*words[:-2], *ports(board(nrf24l01=b"NRF24L01 = None"))).status == 0


@pytest.mark.slow
def test_an_application_that_goes_is_reported(flash, board):
    Path("app.py").write_text("def setup(node): pass")
    first, second = board(), board()
    flash(*ports(first, second), "--app", "app.py")
    done = flash(*ports(first), "--json")
    assert "application" in done.json["boards"][0]["warning"]
    assert flash("--status", "--json").json["without_app"] == ["pole-0"]


def test_ctrl_c_stops_at_once_and_the_ledger_agrees_with_the_board(flash, board, background):
    plugged = board()
    blank = plugged.image.read_bytes()
    running = background(["hoplabel", "flash", "net.hop", "--radio", "udp", *ports(plugged)], start_new_session=True)
    eventually(lambda: plugged.image.read_bytes() != blank)
    os.killpg(running.process.pid, signal.SIGINT)
    assert running.process.wait(HANG_SECONDS) == 130
    assert ("/main.py" in plugged.files(), flash("--status", "--json").json["flashed"]) == (False, [])
    assert flash(*ports(plugged), "--json").json["flashed"] == ["pole-0"]


def test_boards_are_matched_by_mac(flash, board, cli):
    known, stranger = board(), board()
    Path("site.csv").write_text("name,MAC,x,y\na,11-22-33-44-55-66,0,0\nb,24:0A:C4:00:00:00,90,0\n")
    cli("build", "site.csv", "--range", 100, "-o", "net.hop")
    done = flash(*ports(stranger, known), "--json")
    assert (done.status, done.json["flashed"], stranger.files()) == (1, ["b"], {})
    assert "not in the site file" in done.err
    assert "gives node 'a' to board 112233445566" in flash("--node", "a", *ports(stranger)).err


class TestLedger:
    """Who becomes which node, on boards that exist only as their main.py."""

    @pytest.fixture(autouse=True)
    def _boards(self, monkeypatch):
        self.mains, self.broken, self.restarted = {}, set(), []

        def install(port, stop, board_files):
            if port in self.broken:
                raise remote.BoardError("no answer")
            self.mains[port] = board_files.main

        monkeypatch.setattr(remote, "probe", lambda port, *_: remote.Probe([port], "esp32", 6, self.mains.get(port)))
        monkeypatch.setattr(remote, "install", install)
        monkeypatch.setattr(remote, "restart", self.restarted.append)

    def nodes(self):
        return {port: fleet.identity(main) for port, main in self.mains.items()}

    def test_a_blank_board_does_not_take_the_node_of_one_beside_it(self, flash):
        flash(*ports("aa"))
        Path("net.hop.ledger.json").unlink()
        assert flash(*ports("bb", "aa")).status == 0
        assert self.nodes() == {"aa": "pole-0", "bb": "pole-1"}

    def test_a_failed_renaming_does_not_free_the_old_node(self, flash):
        flash(*ports("aa"))
        self.broken.add("aa")
        assert flash("--node", "pole-1", "--force", *ports("aa")).status == 1
        flash(*ports("bb"))
        assert self.nodes() == {"aa": "pole-0", "bb": "pole-2"}

    def test_two_boards_with_one_identity_are_noticed(self, flash, cli):
        flash(*ports("aa"))
        self.mains["bb"] = self.mains["aa"]  # from one image
        assert "two boards are node 'pole-0'" in flash(*ports("bb")).err
        assert "board aa is node 'pole-0' too" in flash("--node", "pole-0", "--force", *ports("cc")).err
        cli("build", "site.csv", "--range", 100, "--scheme", "zones", "-o", "new.hop")
        done = cli("flash", "new.hop", "--node", "pole-0", *ports("dd"), "--json")
        assert "by net.hop.ledger.json, board cc is node 'pole-0' too" in done.json["boards"][0]["warning"]

    def test_a_blank_board_with_the_id_of_a_flashed_one_is_warned_of(self, flash):
        assert flash(*ports("aa"), "--json").json["boards"][0]["warning"] is None
        assert flash(*ports("aa"), "--json").json["boards"][0]["warning"] is None
        del self.mains["aa"]  # it was erased, or this is another board with the same id
        (board,) = flash(*ports("aa"), "--json").json["boards"]
        assert board["node"] == "pole-0"
        assert "board aa holds node 'pole-0', but this board is blank" in board["warning"]

    def test_boards_that_share_an_id_keep_their_nodes_in_the_ledger(self, flash):
        flash(*ports("aa"))
        del self.mains["aa"]
        assert "this board is blank" in flash("--node", "pole-1", *ports("aa")).err
        flash(*ports("aa"))
        assert flash(*ports("bb"), "--json").json["flashed"] == ["pole-0", "pole-1", "pole-2"]

    def test_a_broken_board_can_be_replaced(self, flash):
        self.broken.add("00")
        flash(*ports(*(f"0{n}" for n in range(NODES))))
        assert "('pole-0') are reserved" in flash(*ports("aa")).err
        assert flash("--node", "pole-0", *ports("aa"), "--json").json["missing"] == []

    def test_a_working_board_that_is_refused_goes_back_on_the_air(self, flash):
        flash(*ports("aa"))
        assert (flash("--node", "pole-1", *ports("aa")).status, self.restarted) == (1, ["aa"])

    def test_a_blank_board_replaces_one_that_worked(self, flash):
        flash(*ports("aa"))
        assert flash("--node", "pole-0", *ports("bb")).status == 0
        assert json.loads(Path("net.hop.ledger.json").read_text())["nodes"]["pole-0"]["board"] == "bb"

    def test_after_mending_only_boards_whose_labels_differ_are_on_an_old_build(self, flash, cli):
        cli("build", "site.csv", "--range", 100, "--spare", "-o", "net.hop")
        flash(*ports(*(f"0{n}" for n in range(NODES))))
        old = hoplabel.load("net.hop")
        cli("build", "site.csv", "--mend", "net.hop", "--without", "pole-2", "-o", "net.hop")
        changed = hoplabel.load("net.hop").changed_since(old)
        assert 1 < len(changed) < NODES - 1
        assert flash("--status", "--json").json["old_build"] == changed
        status = flash(*ports("0" + changed[0][-1]), "--json").json
        assert (status["old_build"], len(status["flashed"])) == (changed[1:], NODES - len(changed))
        entries = json.loads(Path("net.hop.ledger.json").read_text())["nodes"].values()
        assert len({(entry["air"], entry["link"]) for entry in entries}) == 1

    def test_a_new_group_outdates_a_board_until_an_update_is_recorded(self, flash, cli):
        cli("build", "site.csv", "--range", 100, "--spare", "-o", "net.hop")
        flash(*ports("aa", "bb"))
        old = hoplabel.load("net.hop")
        new = replace(old, groups=["west" * (name == "pole-1") for name in old.names])
        ledger = Ledger(Path("new.hop.ledger.json"), new)
        ledger.inherit(Ledger(Path("net.hop.ledger.json"), new))
        assert (ledger.status()["flashed"], ledger.status()["old_build"]) == (["pole-0"], ["pole-1"])
        ledger.record_updates({"pole-1": ""}, new.digest, {})
        assert Ledger(ledger.path, new).status()["flashed"] == ["pole-0", "pole-1"]

    def test_each_revision_that_is_replaced_is_kept(self, flash, cli):
        cli("build", "site.csv", "--range", 100, "--spare", "-o", "net.hop")
        flash(*ports("aa"))
        assert "kept" not in cli("build", "site.csv", "--mend", "net.hop", "-o", "net.hop").err
        for gone in ("pole-9", "pole-5"):
            before, name = Path("net.hop").read_bytes(), f"net.{hoplabel.load('net.hop').revision[:8]}.hop"
            assert name in cli("build", "site.csv", "--mend", "net.hop", "--without", gone, "-o", "net.hop").err
            assert Path(name).read_bytes() == before
        assert len(list(Path().glob("net.*.hop"))) == 2

    def test_two_poles_that_swap_places_are_on_an_old_build(self, flash, cli):
        flash(*ports("aa"))
        swapped = Path("site.csv").read_text().replace("pole-0", "spare").replace("pole-9", "pole-0")
        Path("site.csv").write_text(swapped.replace("spare", "pole-9"))
        cli("build", "site.csv", "--range", 100, "-o", "net.hop")
        assert flash("--status", "--json").json["old_build"] == ["pole-0"]

    def test_a_bundle_that_boards_run_is_not_lost_to_a_new_build(self, flash, cli):
        flash(*ports("aa"))
        running = Path("net.hop").read_bytes()
        assert "it is kept as net." in cli("build", "site.csv", "--range", 60, "-o", "net.hop").err
        assert "kept" not in cli("build", "site.csv", "--range", 140, "-o", "net.hop").err
        assert [path.read_bytes() for path in Path().glob("net.*.hop")] == [running]

    def test_another_key_is_an_old_build(self, flash):
        Path("key").write_text("0123456789abcdef")
        flash(*ports("aa", "bb"))
        status = flash(*ports("aa"), "--key", "key", "--json").json
        assert (status["flashed"], status["old_build"]) == (["pole-0"], ["pole-1"])


def test_what_could_not_start_is_not_flashed(flash, cli):
    def to_folder(*words):
        return cli("flash", "net.hop", "--node", "pole-1", "--dir", "out", *words)

    Path("app.py").write_text("def setup(node):\n    match node:\n        case _: pass\n")
    Path("key").write_text("0123456789abcdef")
    assert to_folder("--app", "app.py").refused("MicroPython cannot compile")
    assert to_folder("--radio", "lora", "--set", "modem=sx1262").refused("unknown modem")
    assert to_folder("--radio", "lora", "--set", "sf=99").refused("from 7 to 12")
    assert "room for only" in to_folder("--radio", "nrf24", "--key", "key").err
    assert (to_folder().status, Path("out/key.bin").exists()) == (0, False)


@pytest.mark.slow
def test_a_bad_copy_is_noticed_before_it_counts_and_tried_again(flash, board, monkeypatch):
    real, spoilt = remote.mpremote, []

    def flaky(port, stop, *commands):
        for command in commands:
            if command[0] == "run" and "label.bin" in (script := Path(command[1]).read_text()) and len(spoilt) < 4:
                spoilt.append(
                    Path(command[1]).write_text(script.replace("label.bin', False, b'", "label.bin', False, b'AAAA"))
                )
        return real(port, stop, *commands)

    monkeypatch.setattr(remote, "mpremote", flaky)
    unlucky = board()
    assert "label.bin read back differently" in flash(*ports(unlucky)).err
    assert "/main.py" not in unlucky.files()
    assert flash(*ports(unlucky), "--json").json["flashed"] == ["pole-0"]


def test_a_file_is_renamed_only_from_a_folder_of_its_own_and_a_right_one_is_not_rewritten(flash, board, monkeypatch):
    real, plugged, drafts = remote.mpremote, board(), []

    def watched(port, stop, *commands):
        if "commit(" in commands[0][1]:
            drafts.append([path for path in plugged.files() if "/drafts/" in path])
        return real(port, stop, *commands)

    monkeypatch.setattr(remote, "mpremote", watched)
    for written in (True, False):
        assert flash(*ports(plugged)).status == 0
        assert any(b"hoplabel: forwarding" in data for _, data in list(plugged.take_writes())) == written
    assert drafts == 2 * [["/hoplabel/drafts/main.py"]]


REQUEST_AND_REPLY = """
def setup(node):
    def ask():
        node.send(node.contacts["pole-9"], b"ping", reply=True)
        node.after(500, ask)

    def hear(sender, payload, reply_address):
        if reply_address:
            node.send(reply_address, payload + b" pong")
        else:
            print("reply", sender, payload.decode())

    node.on_packet = hear
    if node.address == node.contacts["pole-0"]:
        node.after(500, ask)
"""


@pytest.mark.slow
def test_ten_boards_carry_a_request_and_its_reply(flash, board):
    Path("app.py").write_text(REQUEST_AND_REPLY)
    Path("key").write_text("0123456789abcdef0123456789abcdef\n")
    boards, bundle = [board() for _ in range(NODES)], hoplabel.load("net.hop")
    done = flash(*ports(*boards), "--app", "app.py", "--contact", "pole-0", "--contact", "pole-9", "--key", "key")
    assert done.status == 0
    assert "0123456789abcdef" not in done.out + done.err + Path("net.hop.ledger.json").read_text()
    assert len(hoplabel.route(bundle, "pole-0", "pole-9").hops) > 4

    with ExitStack() as stack:
        for relay in boards[1:]:
            stack.callback(lines_printed, relay.start(), 0)
        assert lines_printed(boards[0].start(), 2)[1] == f"reply {bundle.id_of('pole-9')} ping pong"


def test_zones_boards_take_a_detour_past_one_that_is_off(flash, cli, micropython):
    assert cli("build", "site.csv", "--range", 100, "--scheme", "zones", "-o", "net.hop").status == 0
    Path("app.py").write_text(REQUEST_AND_REPLY)
    bundle = hoplabel.load("net.hop")
    off = hoplabel.route(bundle, "pole-0", "pole-9").hops[2].node
    with ExitStack() as stack:
        for name in (f"pole-{n}" for n in reversed(range(NODES)) if f"pole-{n}" != off):
            done = flash("--node", name, "--dir", name, "--app", "app.py", "--contact", "pole-0", "--contact", "pole-9")
            assert done.status == 0
            process = subprocess.Popen([micropython, "main.py"], cwd=name, stdout=subprocess.PIPE, text=True)
            stack.enter_context(process)
            stack.callback(process.kill)
        assert lines_printed(process, 2)[1] == f"reply {bundle.id_of('pole-9')} ping pong"


@pytest.mark.slow
def test_power_lost_after_any_write_leaves_one_whole_build(flash, board, cli, micropython, tmp_path):
    def install(version):
        Path("app.py").write_text(f"def setup(node):\n    print('{version}', node.address.hex())\n")
        assert flash("--node", "pole-5", "--app", "app.py", *ports(updated)).status == 0
        bundle = hoplabel.load("net.hop")
        return f"{version} {bundle.address(bundle.id_of('pole-5')).hex()}"

    updated = board()
    old = install("old")
    image, _ = bytearray(updated.image.read_bytes()), list(updated.take_writes())
    cli("build", "site.csv", "--range", 100, "--scheme", "interval", "-o", "net.hop")
    new = install("new")

    started = []
    for offset, data in updated.take_writes():
        for written in (len(data) // 2, len(data)):  # cut during the write, and after it
            image[offset : offset + written] = data[:written]
            (tmp_path / "cut.img").write_bytes(image)
            started.append(lines_printed(Board(micropython, tmp_path / "cut.img", "00").start(), 2)[1])
    assert image == updated.image.read_bytes()
    switch = started.index(new)
    assert switch > 100
    assert started == [old] * switch + [new] * (len(started) - switch)


@pytest.mark.parametrize("name", [name for name, board in BOARDS.items() if not board.lora])
def test_an_image_mounts_with_its_boards_geometry(flash, micropython, name):
    geometry = {"esp32": (512, 32), "pico": (352, 256), "pico-w": (212, 256), "pico2-w": (640, 256)}
    address = {"esp32": "0x200000", "pico": "0x100a0000", "pico-w": "0x1012c000", "pico2-w": "0x10180000"}[name]
    assert address in flash("--node", "pole-1", "--board", name, "--image", "fs.bin").out.splitlines()[1]
    assert Path("fs.bin").stat().st_size == geometry[name][0] * 4096
    imaged = Board(micropython, Path("fs.bin").absolute(), "00", program_bytes=geometry[name][1])
    assert "forwarding as node" in lines_printed(imaged.start(), 1)[0]


def test_a_damaged_label_is_reported_and_not_used(flash, micropython):
    flash("--node", "pole-1", "--dir", "out")
    label = Path("out/label.bin")
    label.write_bytes(label.read_bytes()[:-1] + bytes([label.read_bytes()[-1] ^ 1]))
    done = subprocess.run([micropython, "main.py"], cwd="out", capture_output=True, text=True, timeout=HANG_SECONDS)
    assert done.stdout == "hoplabel: damaged label, not forwarding: bad checksum\n"


@pytest.mark.slow
def test_a_folder_installs_with_mip(flash, board, cli):
    command = cli("flash", "net.hop", "--node", "pole-1", "--dir", "out", "--json").json["command"]
    assert "micropython main.py" in flash("--node", "pole-1", "--dir", "out").out  # now for UDP, which can start here
    target = board()
    subprocess.run([sys.executable, "-m", *command.replace("PORT", target.port).split()], check=True)
    assert command.endswith(" + reset")
    assert fleet.identity(target.files()["/main.py"]) == "pole-1"
    assert "forwarding as node" in lines_printed(target.start(), 1)[0]
    assert flash("--node", "pole-2", "--dir", "out").refused("holds the files of node 'pole-1'")


def test_a_name_stays_text_in_main_py(cli, micropython):
    name = '"\nraise SystemExit(3) # ../é'
    hoplabel.build(hoplabel.Site.of([(0, 0)], [name]), 1).save("net.hop")
    assert cli("flash", "net.hop", "--node", name, "--dir", "out").status == 0
    main = Path("out/main.py").read_bytes()
    assert fleet.identity(main) == name
    assert main.splitlines()[1].startswith(b"# The loader")
    assert fleet.identity(main + b"print('edited')") is None


def test_bad_requests_touch_nothing(flash, cli, dead_port):
    assert flash("--port", "auto").refused("not a port")
    assert flash("--node", "pole-99", "--dir", "out").refused("no node is named 'pole-99'")
    assert flash("--node", "pole-1", "--image", "fs.bin").refused("--board")
    assert flash("--set", "chanel=3", *ports(dead_port)).refused("no setting 'chanel'")
    assert cli("flash", "net.hop", "--node", "pole-1", "--board", "pico", "--dir", "out").refused("needs an ESP board")
    with FileLock("net.hop.ledger.json.lock"):
        assert flash(*ports(dead_port)).refused("another hoplabel flash")
    Path("net.hop.ledger.json").write_text("{")
    assert flash(*ports(dead_port)).refused("damaged")
    assert Path("net.hop.ledger.json").read_text() == "{"


def test_a_version_1_ledger_still_opens(cli):
    golden = ROOT / "tests/data/golden"
    status = cli("flash", golden / "ring_v1.hop", "--status", "--ledger", golden / "ledger_v1.json", "--json").json
    assert (status["flashed"], status["old_build"], len(status["missing"])) == (["pole-0"], ["pole-1"], 22)
