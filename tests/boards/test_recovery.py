"""A board never stays down: its whole firmware on real MicroPython, with models of its chips and a faster clock."""

import json
from pathlib import Path

import pytest
from harness.chip_bench import KINDS

import hoplabel
from codec.frame import FrameType, encode_frame
from codec.radio.drivers import driver_options
from node_runtime.board.storage import Store
from node_runtime.boot import BootLog
from node_runtime.mgmt.banks import NO_TEST, BankStore

WATCHDOG = 3  # a cause of resets
GREETING_S = 330  # after which it says hello only when asked


class Desk:
    """Node 0 runs the firmware. Node 1 is only a radio, which the test works."""

    def __init__(self, bench, cli, kind, app, *words):
        self.bench, (radio, settings) = bench, KINDS[kind]
        self.bundle = hoplabel.build([(0, 0), (1, 0)], 1)
        self.bundle.save("net.hop")
        Path("app.py").write_text(f"import time\ndef setup(node):\n    {app}\n")
        words = [*words, *(f"--set={name}={value}" for name, value in settings.items())]
        done = cli("flash", "net.hop", "--node", 0, "--radio", radio, "--app", "app.py", "--dir", "out", *words)
        assert done.status == 0, done.err
        options = json.loads(Path("out/node.json").read_text())["options"]
        self.neighbour, _ = bench.radio(radio, 1, options)
        self.chip = bench.wire_for(radio, options)
        bench.set("home", str(Path("out").absolute()))

    def answers(self):
        """Say whether the board says hello when it is asked for."""
        while self.neighbour.receive():
            pass
        header = {"version": 1, "id_bytes": 1, "build": int(self.bundle.build_id, 16), "body": {}}
        self.neighbour.send(encode_frame(header | {"type": FrameType.WHO_HAS, "sender": 1, "subject": 0}), 0)
        self.bench.run_for(4)
        heard = self.neighbour.receive()
        return bool(heard) and heard[0] == encode_frame(header | {"type": FrameType.HELLO, "sender": 0, "subject": 0})

    def give_the_driver_a_stream(self):
        """Have the shell wait for ESP-NOW with `poll`, as it does for any driver that has a stream."""
        self.bench.run_for(1)
        driver = "sys.modules['node_runtime.drivers.espnow'].Radio"
        self.bench.evaluate(f"setattr({driver}, 'stream', property(lambda self: self._link))")
        self.chip.is_hung = True  # so that the shell builds the driver anew
        self.answers()

    def longest_wait_of_a_frame_ms(self):
        waits = []
        for _ in range(10):
            self.bench.run_for(0.023)
            self.neighbour.send(b"frame", 0)
            self.bench.run_for(0.03)
            waits.append(self.chip.read_after_us.value / 1000)
        return max(waits)

    @property
    def boot_log(self):
        return BootLog(Store("out"))

    @property
    def resets(self):
        return self.bench.machine.resets.value


@pytest.fixture(params=KINDS)
def kind(request):
    return request.param


@pytest.fixture
def desk(bench, cli, kind):
    return lambda app="pass", *words: Desk(bench, cli, kind, app, *words)


on_one_radio = pytest.mark.parametrize("kind", ["espnow"])


@on_one_radio
def test_the_main_loop_tells_the_core_what_the_radio_said(desk, bench):
    """Two packets in a row: the second leaves only once the first is reported as acknowledged."""
    board = desk("[node.send(node.contacts['1'], word) for word in ('one', 'two')]", "--contact", 1)
    bench.run_for(0.01)
    board.answers()
    assert [frame[-3:] for frame in board.chip.sent.value if frame[0] & 7 == FrameType.DATA] == [b"one", b"two"]


@pytest.mark.parametrize("kind", KINDS)
def test_a_minimal_board_resets_when_its_radio_hangs(desk, bench, kind):
    board = desk("node.every(10_000, lambda: node.send(node.contacts['1'], b''))", "--minimal", "--contact", 1)
    bench.run_for(1)
    assert Path("out/node_runtime/net/duty_cycle.mpy").exists() == kind.startswith("sx")
    assert (board.answers(), board.resets) == (True, [])
    board.chip.is_hung = True
    bench.run_for(120)
    assert board.resets


@pytest.mark.parametrize("kind", ["sx1276", "sx1262", "nrf24"])
def test_a_start_that_fails_is_tried_again_until_the_radio_is_there(desk, bench):
    board = desk()
    wiring = bench.machine.Wiring.latest
    names, wiring.names = wiring.names.value, {}
    bench.run_for(200)
    assert bench.printed.count("hoplabel: cannot start, and will try again:") > 7
    assert board.resets == [0]  # in case that helps; and the watchdog was fed throughout
    wiring.names = names
    bench.run_for(200)
    assert board.answers()
    assert b"Error" in board.boot_log.error


@on_one_radio
def test_a_gateway_whose_console_fails_to_load_says_so_and_backs_off(desk, bench):
    board = desk("pass", "--gateway", 0)
    all_but_the_first = "lambda self, stream, events, calls=[]: stream.inbox if calls else calls.append(1)"
    bench.evaluate(f"setattr(__import__('select').poll, 'register', {all_but_the_first})")
    bench.run_for(60)
    assert (board.resets, bench.printed.count("hoplabel: cannot start, and will try again:")) == ([], 6)
    assert board.boot_log.error.startswith(b"AttributeError")


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["sx1262", "nrf24"])
def test_timers_are_on_time_though_asking_the_radio_takes_time(desk, bench):
    desk("node.every(10_000, lambda: print('at', node.now()))")
    bench.machine.WDT.max_ms = 1 << 29
    bench.run_for(GREETING_S + 25)
    lateness = [int(line[3:]) % 10_000 for line in bench.printed if line.startswith("at ")]
    assert max(lateness[-2:]) < 5


@pytest.mark.slow
def test_a_hung_radio_is_rebuilt(desk, bench, kind):
    board = desk()
    bench.run_for(GREETING_S)
    board.chip.is_hung = True
    assert not board.answers()
    if kind == "nrf24":  # it has no reset pin
        board.chip.is_hung = False
    bench.run_for(10)
    assert board.answers()
    assert "hoplabel: node 0 rebuilds its radio after this error:" in bench.printed
    assert board.resets == []


@pytest.mark.parametrize("kind", ["nrf24"])
def test_a_radio_that_rebuilding_does_not_mend_restarts_the_board(desk, bench):
    board = desk("node.every(1000, lambda: node.send(node.contacts['1'], 'hi'))", "--contact", 1)
    bench.run_for(1)
    board.chip.is_hung = True
    bench.run_for(60)
    assert board.resets
    assert WATCHDOG not in board.resets
    assert board.boot_log.error == b"OSError: timed out"


@pytest.mark.parametrize("kind", ["espnow", "sx1276", "sx1262"])
def test_a_deaf_radio_is_rebuilt_within_ten_minutes(desk, bench):
    board = desk()
    bench.run_for(GREETING_S)
    board.chip.is_deaf = True
    assert not board.answers()
    bench.run_for(600)
    assert board.answers()
    assert board.resets == []


@pytest.mark.parametrize("kind", ["sx1276"])
def test_a_frame_that_outlasts_the_watchdog_does_not_wake_it(desk, bench):
    app = "node.send(node.contacts['1'], bytes(230))"
    board = desk(app, "--contact", 1, "--set", "sf=12", "--set", "duty_cycle=100")
    bench.run_for(3)
    board.answers()
    bench.run_for(60)
    assert max(map(len, board.chip.sent.value)) > 230  # over 8.4 s
    assert board.resets == []


@on_one_radio
def test_an_application_that_keeps_hanging_is_left_out(desk, bench):
    board = desk("while True: time.sleep_ms(100)")
    bench.run_for(60)
    assert board.resets == [WATCHDOG] * 3
    assert board.answers()
    assert (board.boot_log.starts, board.boot_log.error) == (4, b"it kept hanging, so it runs without its application")


@on_one_radio
@pytest.mark.parametrize(("max_ms", "armed_ms"), [(8388, 8000), (16_777, 16_000), (1 << 29, 30_000)])
def test_the_watchdog_gets_the_longest_limit_that_the_port_takes(desk, bench, max_ms, armed_ms):
    """An RP2350 takes 16,777 ms from MicroPython 1.29 on, and before that an RP2040's 8,388."""
    desk()
    bench.machine.WDT.max_ms = max_ms
    bench.run_for(1)
    assert bench.machine.WDT.latest.timeout.value == armed_ms


@on_one_radio
def test_an_applications_error_is_kept_and_costs_no_restart(desk, bench):
    board = desk("node.every(1000, lambda: 1 // 0)")
    bench.run_for(700)
    assert board.answers()
    assert (board.boot_log.starts, board.boot_log.error) == (1, b"ZeroDivisionError: divide by zero")


def test_ctrl_c_turns_the_radio_off_and_gives_the_repl_an_hour(desk, bench):
    board = desk()
    bench.machine.WDT.max_ms = 1 << 29  # an ESP32's
    bench.run_for(5)
    assert board.chip.is_listening()
    bench.set("is_interrupted", True)
    bench.run_for(3500)
    assert (bench.printed[-1], board.chip.is_listening(), board.resets) == (">>>", False, [])
    bench.run_for(200)
    assert board.answers()
    assert board.boot_log.error == b""  # that was no hang


@on_one_radio
def test_a_damaged_label_leaves_the_radio_off(desk, bench):
    board = desk()
    Path("out/label.bin").write_bytes(b"damaged" * 3)
    bench.run_for(60)
    assert (bench.printed[-1], board.chip.is_listening()) == (">>>", False)


@on_one_radio
def test_an_idle_esp32_reads_a_frame_within_a_millisecond_where_poll_would_wait_for_its_tick(desk):
    board = desk()
    assert board.longest_wait_of_a_frame_ms() < 1.2
    board.give_the_driver_a_stream()
    assert 7 < board.longest_wait_of_a_frame_ms() < 10.2


@pytest.mark.parametrize("kind", ["espnow", "sx1276", "sx1262"])
def test_a_gateway_looks_at_its_serial_port_more_often_than_an_esp32_ticks(desk, bench):
    desk("pass", "--gateway", 0)
    bench.run_for(5)
    select = bench.make("__import__('select')")
    select.looks_at_stdin = 0
    bench.run_for(1)
    assert select.looks_at_stdin.value > 1000 / 6  # it waits 4 ms, and asking a LoRa modem takes over 1


@on_one_radio
def test_an_idle_board_with_a_stream_sleeps_until_a_frame_or_its_watchdog_needs_it(desk, bench):
    board = desk()
    board.give_the_driver_a_stream()
    bench.run_for(60)
    bench.clock.naps = 0
    bench.run_for(400)
    assert bench.clock.naps.value <= 400 / 4 + 1
    assert board.answers()


def test_a_neighbour_on_a_new_board_is_reached_while_the_old_one_still_acknowledges(bench, cli):
    board = Desk(bench, cli, "espnow", "node.every(3000, lambda: node.send(node.contacts['1'], 'hi'))", "--contact", 1)
    bench.run_for(1)
    board.answers()
    wiring = bench.make("machine.Wiring.latest")
    board.neighbour, _ = bench.radio("espnow", 1, driver_options("espnow", "esp32", {}))
    bench.machine.Wiring.latest = wiring
    board.answers()
    bench.run_for(4)
    assert any(frame.endswith(b"hi") for frame, _ in iter(board.neighbour.receive, None))


@pytest.mark.parametrize("kind", ["nrf24"])
def test_an_nrf24_listens_on_the_id_that_an_update_has_given_it(desk, bench):
    board = desk()
    config, label = json.loads(Path("out/node.json").read_text()), board.bundle.labels[0]
    moved = hoplabel.build([(0, 0), (1, 0), (2, 0)], 1).labels[2]
    banks = BankStore(config, label, Store("out"), bytes, 0)
    banks.save([banks.all[0] | {"label": moved.hex()}, banks.all[0]], banks.apps, NO_TEST)
    bench.run_for(1)
    assert [board.neighbour.send(b"frame", node + 1) for node in (0, 2)] == [False, True]
