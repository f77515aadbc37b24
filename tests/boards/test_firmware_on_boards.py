"""New firmware and keys on real MicroPython. benchmarks/rollback.py tries every fault, and every write."""

import subprocess
from itertools import groupby
from pathlib import Path

import pytest
from harness.firmware import changed_firmware
from harness.folder_boards import STREET, init_for_udp, on_unix, starts_after_power_cuts, try_faulty_firmware

import hoplabel

pytestmark = pytest.mark.slow


def test_a_board_starts_one_firmware_whole_wherever_its_power_is_cut(cli, micropython):
    started = list(starts_after_power_cuts(cli, micropython, updates=1, stride=61))
    assert [each for each, _ in groupby(started)] == [0, 1, 0, 1]  # a test boot is not repeated
    assert len(started) > 20


def test_boards_go_back_from_a_bad_firmware_and_take_a_good_one(cli, micropython):
    Path("site.csv").write_text(STREET)
    init_for_udp(cli)
    with on_unix(cli, micropython) as port, hoplabel.connect("net", port) as network:
        assert len(try_faulty_firmware(network, "raises while it loads")[0]) == 2
        new = changed_firmware()
        assert network.apply(firmware="changed").missing == []
        assert {each.status.firmware for each in network.ping().values()} == {f"0.3+{new.id}"}


@pytest.mark.parametrize("lacks", ["nothing", "board/tracebacks.mpy"])
def test_the_loader_notes_the_cause_and_goes_back_whatever_the_old_firmware_has(cli, micropython, lacks):
    Path("site.csv").write_text(STREET)
    init_for_udp(cli)
    assert cli("flash", "net", "--node", "gateway", "--dir", "board").status == 0
    Path("board/node_runtime", lacks).unlink(missing_ok=True)
    new = changed_firmware("relay.py", "", "\nTimers(0).since_when\n")
    for name, data in (new.on_board() | {"../test": f"{new.id} 60".encode()}).items():
        Path("board/firmware", new.id, name).parent.mkdir(parents=True, exist_ok=True)
        Path("board/firmware", new.id, name).write_bytes(data)
    options = {"cwd": "board", "stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([micropython, "main.py"], **options) as board:
        try:
            assert any("forwarding as" in line for line in board.stdout)
        finally:
            board.kill()
    cause = Path("board/firmware", new.id, "error").read_text()
    assert cause == "AttributeError: 'Timers' object has no attribute 'since_when'"
