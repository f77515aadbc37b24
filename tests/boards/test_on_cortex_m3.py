"""The firmware on a 32-bit microcontroller, flashed by real mpremote."""

import ast
import statistics
import threading
from contextlib import ExitStack, closing
from pathlib import Path

import pytest
from harness.qemu import TOOLS, Mcu, NoSourceError, firmware
from harness.qemu_relay import SEARCHES, Relay
from harness.qemu_updates import update_from_a_folder
from harness.serial_board import free_udp_ports
from harness.support import eventually, missing_tool, reference_bundle, tool

import hoplabel
from codec.mgmt import FrameKind, address_of
from codec.radio.profiles import IDEAL, RADIOS
from emulator.air.processors import Work, microseconds_for
from node_runtime.net.neighbours import ANSWER_SLOTS

# The gateway and the far pole are joined by either of the others.
PLACES = {"gateway": (0, 0), "north": (70, 30), "south": (70, -45), "far": (140, 0)}
APP = """
def setup(node):
    print("version {version}")
    node.on_packet = lambda sender, payload, reply: node.timer(1, lambda: eval(payload))
"""


@pytest.fixture
def mcu(tmp_path, monkeypatch):
    """A function that makes an emulated microcontroller."""
    for name in TOOLS:
        tool(name)
    try:
        firmware()
    except NoSourceError as error:
        missing_tool(str(error))
    monkeypatch.chdir(tmp_path)
    with ExitStack() as stack:
        yield lambda **options: stack.enter_context(closing(Mcu(**options)))


@pytest.mark.slow
def test_a_mesh_takes_a_detour_outlives_a_hang_and_is_updated_across_a_reset(mcu, cli):
    boards, site = {name: mcu() for name in PLACES}, hoplabel.Site.of(list(PLACES.values()), list(PLACES))
    hoplabel.build(site, 100, scheme="zones", epsilon=0.01).save("old.hop")
    hoplabel.build(site, 100, scheme="portal").save("new.hop")
    Path("app.py").write_text(APP.format(version=1))
    Path("owner.key").write_text("the owner's own key")
    Path("network.key").write_text("0123456789abcdef")
    words = ["--radio", "udp", "--set", f"base_port={free_udp_ports(len(PLACES))}", "--gateway", "gateway"]
    words += ["--key", "network.key", "--encrypt", "--update-key", "owner.key", "--app", "app.py"]
    flashed = cli("flash", "old.hop", *words, *(f"--port={board.port}" for board in boards.values()))
    assert flashed.status == 0, flashed.err
    assert all(board.has_started() for board in boards.values())

    def through_gateway(*words):
        return cli(*words, "--port", boards["gateway"].port, "--json")

    def ping(net, name):
        return through_gateway("ping", net, name).json["nodes"][name]

    assert [hop.node for hop in hoplabel.route(hoplabel.load("old.hop"), "gateway", "far").hops][1] == "north"
    boards["north"].is_on_air = False
    assert through_gateway("send", "old.hop", "1 // 0", "--to", "far").status == 0
    assert ping("old.hop", "far")["last_error"] == "ZeroDivisionError: divide by zero"
    boards["north"].is_on_air = True

    Path("app.py").write_text(APP.format(version=2) + "# a line\n" * 400)
    far = boards["far"]
    fragments = []

    def reset_within_the_application(frame):
        if frame[0] == FrameKind.ENCRYPTED_FRAGMENT and frame[5:9] == address_of("far"):
            fragments.append(frame)
            if len(fragments) == 6:
                far.reset()

    far.on_reception = reset_within_the_application
    updated = through_gateway("update", "old.hop", "new.hop", "--update-key", "owner.key", "--app", "app.py")
    assert (updated.status, updated.json["reached"]) == (0, 3), (updated.json, updated.err)
    assert len(fragments) > 6
    assert far.printed.index(b"version 1") < far.printed.index(b"version 2")
    assert ping("new.hop", "far")["restarts"] == 2

    through_gateway("send", "new.hop", "any(False for _ in range(1 << 29))", "--to", "south", "--timeout", 5)
    eventually(lambda: boards["south"].printed.count(b"version 2") == 2)
    assert "watchdog" in ping("new.hop", "south")["last_error"]


@pytest.mark.slow
def test_radio_check_says_whether_two_boards_hear_each_other(mcu, cli, monkeypatch):
    parse = ast.parse

    def parse_in_the_main_thread(*arguments, **options):
        assert threading.current_thread() is threading.main_thread(), "ast.parse is not thread-safe"
        return parse(*arguments, **options)

    monkeypatch.setattr(ast, "parse", parse_in_the_main_thread)
    first, second, base_port = mcu(), mcu(), free_udp_ports(2)
    hoplabel.build([(0, 0), (1, 0)], 1).save("net.hop")
    ports = ("--port", first.port, "--port", second.port)
    assert cli("flash", "net.hop", "--radio", "udp", "--set", f"base_port={base_port}", *ports).status == 0
    heard = cli("radio-check", *ports, "--json")
    assert (heard.status, heard.json["hear_each_other"], heard.json["advice"]) == (0, True, [])
    second.is_on_air = False
    unheard = cli("radio-check", *ports, "--json")
    assert (unheard.status, unheard.json["advice"][0]) == (1, "0 heard 0 of the 10 frames of 1.")
    first.printed = b""
    assert cli("radio-check", "--port", first.port, "--port", mcu().port).refused("has not flashed this board", 1)
    assert first.has_started()


@pytest.mark.slow
def test_a_keyed_relay_with_a_full_queue_fits_its_heap_and_does_not_grow(mcu):
    relay = Relay(mcu(counting=True), hoplabel.build(hoplabel.generate("streets", 1000), 1, scheme="zones"), 25)
    relay.flash()
    relay.mcu.restart_with_heap(68)
    assert relay.takes_a_full_queue(), relay.mcu.printed.decode()
    forwarded, heap = relay.endure(10_000, 60)
    assert forwarded == 10_000
    assert min(heap[5:]) - min(heap[:5]) <= 32  # the least of each half, since stale words keep a few blocks at times


@pytest.mark.slow
@pytest.mark.parametrize(("flag", "kib", "searches"), [("--minimal", 44, 0), ("--frozen", 48, SEARCHES)])
def test_a_minimal_or_frozen_relay_fits_a_smaller_heap(mcu, flag, kib, searches):
    bundle = hoplabel.build(hoplabel.generate("streets", 1000), 1, scheme="zones")
    relay = Relay(mcu(counting=True, frozen=flag == "--frozen"), bundle, 25)
    relay.flash(flag)
    relay.mcu.restart_with_heap(kib)
    assert relay.takes_a_full_queue(searches), relay.mcu.printed.decode()


@pytest.mark.slow
def test_a_board_without_a_frozen_firmware_is_refused_one(mcu, cli):
    hoplabel.build([(0, 0), (1, 0)], 1).save("net.hop")
    refused = cli("flash", "net.hop", "--radio", "udp", "--frozen", "--port", mcu().port)
    assert (refused.status, "has no firmware frozen in" in refused.err) == (1, True)


@pytest.mark.slow
def test_every_kind_of_update_fits_the_heap_and_the_stack(mcu):
    assert 4000 < (update_from_a_folder(144) or 0) <= 6500


@pytest.mark.slow
@pytest.mark.parametrize("case", ["relay", "minimal", "failing"])
def test_stray_input_does_not_keep_a_board_from_being_flashed(mcu, cli, case):
    board = mcu()
    hoplabel.build([(0, 0), (1, 0)], 1).save("net.hop")
    words = ["flash", "net.hop", "--radio", "udp", "--set", f"base_port={free_udp_ports(2)}", "--port", board.port]
    assert cli(*words, *["--minimal"] * (case == "minimal")).status == 0
    if case == "failing":
        home = "'/hoplabel/' + min(os.listdir('/hoplabel')) + '/node_runtime/drivers/udp.mpy'"
        board.mpremote("exec", f"import os; os.remove({home})")
    board.reset()
    assert board.has_started() == (case != "failing")
    board.type(b"#hl" + b"A" * 1100 + b"\n")  # twice what its buffer holds
    assert cli(*words).status == 0


@pytest.mark.slow
def test_an_application_that_reads_the_serial_port_keeps_its_input(mcu, cli):
    board = mcu()
    hoplabel.build([(0, 0), (1, 0)], 1).save("net.hop")
    Path("app.py").write_text(
        "import sys\nprint('ready')\ndef setup(node): node.after(5000, lambda: print('read', sys.stdin.read(5)))"
    )
    words = ["--radio", "udp", "--set", f"base_port={free_udp_ports(2)}", "--app", "app.py", "--port", board.port]
    assert cli("flash", "net.hop", *words).status == 0
    board.reset()
    assert board.has_started()
    eventually(lambda: b"ready" in board.printed)
    board.type(b"typed")
    eventually(lambda: b"read typed" in board.printed)


@pytest.mark.slow
@pytest.mark.parametrize(("site", "scheme"), [("generated", "zones"), ("cambridge", "portal")])
def test_the_emulator_takes_the_time_that_is_counted_and_the_slots_cover_the_worst_frame(mcu, site, scheme):
    relay = Relay(mcu(counting=True), reference_bundle(site, scheme=scheme), 150)
    relay.flash()
    short, full, keyed_shell = relay.counts(), relay.counts(full=True), relay.shell_counts(full=True)
    relay.flash(keyed=False)
    shell = relay.shell_counts()
    assert short["calibration"] == [pytest.approx(1_000_000, rel=0.002)]

    plain, keyed = (Work.of_firmware(by_trees=scheme == "portal", keyed=each) for each in (False, True))
    counted = [shell["hear"], shell["forward"], keyed_shell["forward"]]
    modelled = [plain.hearing, plain.hearing + plain.sending, keyed.hearing + keyed.sending + 500 * keyed.each_byte]
    assert modelled == pytest.approx(list(map(statistics.mean, counted)), rel=0.2)

    # The firmware's shortest wait is for the answer to a question. That may come behind all of these.
    spent = [max(full["forward_keyed"]), max(full["collect"]), statistics.mean(keyed_shell["forward"])]
    for radio in (radio for radio in RADIOS.values() if radio is not IDEAL):
        on_air_us = sum(radio.power_up_us + radio.airtime_us(length) for length in (radio.frame_bytes, 15, 15))
        assert microseconds_for(sum(spent)) + on_air_us <= 1000 * ANSWER_SLOTS * radio.slot_ms
        assert microseconds_for(spent[0]) <= 1000 * radio.slot_ms or scheme == "portal"
