"""A network folder's boards on real MicroPython, joined by the `udp` radio: the unix port, or QEMU's Cortex-M3."""

import os
import pty
import subprocess
import tty
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

import hoplabel
from harness.firmware import FAULTS, changed_firmware
from harness.qemu import Mcu
from harness.serial_board import Board, free_udp_ports, lines_printed
from hoplabel.api.build import id_space
from hoplabel.folder.status import installed_firmware

STREET = "name,x,y\ngateway,0,0\na,60,0\nb,120,0\nc,60,60\n"


def init_for_udp(cli, *words):
    """Make the folder net from site.csv. Return the port of the id 0."""
    base_port = free_udp_ports(id_space(4, spare=True))
    udp = "--radio", "udp", "--set", f"base_port={base_port}"
    made = cli("init", "net", "site.csv", "--range", 100, "--gateway", "gateway", *udp, *words)
    assert made.status == 0, made.err
    return base_port


@contextmanager
def gateway_board(micropython):
    """Run the board in boards/gateway, and yield the name of its serial port."""
    board_end, host_end = pty.openpty()
    tty.setraw(host_end)
    with subprocess.Popen([micropython, "main.py"], cwd="boards/gateway", stdin=board_end, stdout=board_end) as gateway:
        try:
            yield os.ttyname(host_end)
        finally:
            gateway.kill()
    os.close(board_end), os.close(host_end)


@contextmanager
def on_unix(cli, micropython):
    """Flash and run every board of the folder, and yield the gateway's port. Each prints into its file `printed`."""
    assert cli("flash", "net", "--all", "--dir", "boards").status == 0
    with ExitStack() as stack:
        for name in set(hoplabel.load("net").names) - {"gateway"}:
            with open(f"boards/{name}/printed", "w") as printed:
                board = subprocess.Popen([micropython, "main.py"], cwd=f"boards/{name}", stdout=printed)
            stack.enter_context(board)
            stack.callback(board.kill)
        yield stack.enter_context(gateway_board(micropython))


@contextmanager
def on_cortex_m3(cli):
    with ExitStack() as stack:
        boards = {name: stack.enter_context(closing(Mcu())) for name in hoplabel.load("net").names}
        for name, board in boards.items():
            flashed = cli("flash", "net", "--node", name, "--port", board.port)
            assert flashed.status == 0, flashed.err
        assert all(board.has_started() for board in boards.values())
        yield boards["gateway"].port


def try_faulty_firmware(network, fault):
    """Check that every board is back after this fault. Return those that tried it, and what `apply` said."""
    *change, cause = FAULTS[fault]
    before = network.ping()
    changed_firmware(*change)
    applied = network.apply(firmware="changed")
    assert "the firmware failed on" in applied.stopped
    after = network.ping()
    assert {name: each.status.firmware for name, each in after.items()} == {
        name: each.status.firmware for name, each in before.items()
    }
    tried = [name for name in before if after[name].status.restarts > before[name].status.restarts]
    assert tried, applied
    assert all("went back" in applied.outcomes[name] and cause in applied.outcomes[name] for name in tried), applied
    return tried, applied


def starts_after_power_cuts(cli, micropython, updates, stride=1):
    """Update a board on littlefs several times, and start it as it was during and after each write.

    Yield the number of the firmware that starts, where 0 is the one that was flashed. While the board only fills or
    empties a firmware's folder, one write in `stride` is tried.
    """
    Path("site.csv").write_text("name,x,y\ngateway,0,0\nfar,60,0\n")
    init_for_udp(cli)
    far = Board(micropython, Path("far.img").absolute(), "01").plug_in()
    assert cli("flash", "net", "--node", "far", "--port", far.port).status == 0
    far.unplug()
    assert cli("flash", "net", "--node", "gateway", "--dir", "boards/gateway").status == 0
    image, _ = bytearray(far.image.read_bytes()), list(far.take_writes())
    (home,) = (path.removesuffix("/node.json") for path in far.files() if path.endswith("/node.json"))
    firmwares, running = {"": installed_firmware()}, far.start()
    try:
        with gateway_board(micropython) as port:
            for number in range(1, updates + 1):
                new = changed_firmware("relay.py", new=f"\nprint({number})\n")
                firmwares[new.id] = new
                applied = cli("apply", "net", "--firmware", "changed", "--port", port, "--yes")
                assert applied.status == 0, applied.err
    finally:
        lines_printed(running, 0)

    cut, last = Board(micropython, Path("cut.img").absolute(), "01"), None
    for count, (offset, data) in enumerate(far.take_writes()):
        for written in (len(data) // 2, len(data)):
            image[offset : offset + written] = data[:written]
            cut.image.write_bytes(image)
            choice = [cut.read(f"{home}/firmware/{name}") for name in ("test", "running")]
            if count % stride == 0 or choice != last:
                files, chosen, last = cut.files(), (choice[0] or choice[1] or b"")[:6].decode(), choice
                folder = f"{home}/firmware/{chosen}/" if chosen else f"{home}/"
                wrong = [
                    path for path, data in firmwares[chosen].on_board().items() if files.get(folder + path) != data
                ]
                assert not wrong, (count, choice, wrong)
                number = list(firmwares).index(chosen)
                *marks, line = lines_printed(cut.start(), 2 if chosen else 1)
                assert (marks, line.startswith("hoplabel: forwarding")) == ([str(number)] * bool(chosen), True), line
                yield number
