"""What an application gets. The same files run in both engines, and on a board: MicroPython's unix port."""

import os
import random
import subprocess
import threading
from pathlib import Path

import numpy as np
import pytest
from harness.serial_board import free_udp_ports, lines_printed
from harness.support import HANG_SECONDS

import hoplabel
from emulator.engines.engine import ENGINES
from emulator.engines.stand_ins import Random
from emulator.scenario import read_scenario
from hoplabel import Flow, Outage, Scenario, Sensor
from node_runtime.node import Node
from node_runtime.timers import CLOCK_MASK

DAY_MS = 86_400_000


@pytest.fixture(scope="module")
def pair():
    return hoplabel.build(hoplabel.Site.of([(0, 0), (1, 0)], ["a", "bé"]), 1)


@pytest.fixture(params=ENGINES)
def emulated(request, pair, micropython, tmp_path):
    """Run an application's source on the pair, and return what it passed to `say`."""

    def run(source, **options):
        said = tmp_path / "said"
        said.write_text("")
        say = f"def say(*words):\n    with open({str(said)!r}, 'a') as file:\n        print(*words, file=file)\n"
        (tmp_path / "app.py").write_text(source + "\n" + say)
        hoplabel.emulate(pair, app=tmp_path / "app.py", **{"engine": request.param, "contacts": ["a"]} | options)
        return said.read_text().splitlines()

    return run


@pytest.fixture
def board(cli, pair, micropython):
    """Write node bé's files for the unix port. Returns a function that powers it up."""

    def flash(source, *words):
        pair.save("net.hop")
        Path("app.py").write_text(source + "\nsay = print\n")
        udp = "--radio", "udp", "--set", f"base_port={free_udp_ports(2)}"
        done = cli(
            "flash", "net.hop", "--node", "bé", "--dir", "out", "--app", "app.py", "--contact", "a", *udp, *words
        )
        assert done.status == 0, done.err
        return lambda: subprocess.Popen([micropython, "main.py"], cwd="out", stdout=subprocess.PIPE, text=True)

    return flash


EVERYTHING = """
def setup(node):
    if node.name == "a":
        return
    say(node.name, node.now(), node.distance_bound(node.contacts["a"]), node.sense("heat", lambda: "real"))
    beats = []

    def beat():
        beats.append(1)
        say("beat", len(beats))
        if len(beats) == 3:
            series.cancel()

    series = node.every(400, beat)
    node.timer(600, lambda: say("timer"))
    node.timer(600, lambda: say("its twin"))
    node.timer(200, lambda: say("cancelled")).cancel()
    node.after(200, lambda: say("replaced"))
    node.after(1000, lambda: say("after"))
    node.timer(4 * 86_400_000, lambda: say("four days"))
    node.timer(1800, lambda: say("end", node.now() >= 1800))
"""
EVERYTHING_SAYS = ["bé 0 None real", "beat 1", "timer", "its twin", "beat 2", "after", "beat 3", "end True"]


def test_names_clocks_and_timers_in_the_emulator(emulated):
    assert emulated(EVERYTHING) == EVERYTHING_SAYS


def test_names_clocks_and_timers_on_a_board(board):
    assert lines_printed(board(EVERYTHING)(), 1 + len(EVERYTHING_SAYS))[1:] == EVERYTHING_SAYS


def test_a_year_passes_to_the_millisecond(emulated):
    source = """
def setup(node):
    if node.name == "a":
        node.after(365 * 86_400_000 + 1, lambda: say("year", node.now()))
        node.every(100 * 86_400_000 + 7, lambda: say("again", node.now()))
"""
    turns = [f"again {turn * (100 * DAY_MS + 7)}" for turn in (1, 2, 3)]
    assert emulated(source, duration=366 * 86_400) == [*turns, f"year {365 * DAY_MS + 1}"]


class TestSchedule:
    """Time is fed by hand, and starts just before the core's clock wraps."""

    @pytest.fixture(autouse=True)
    def _node(self, pair):
        self.now = CLOCK_MASK - 50
        self.node = Node(pair.labels[0], (100, 1, False), 1, self.now)
        self.node.start(lambda node: None)

    def wait(self, milliseconds):
        """Let time pass, as a shell does that sleeps for as long as it may."""
        end = self.now + milliseconds
        while self.now < end:
            self.now += min(self.node.tick(self.now & CLOCK_MASK), end - self.now)
        self.node.tick(self.now & CLOCK_MASK)

    def test_many_timers_ring_in_order_unless_cancelled(self):
        rng, rung = random.Random(0), []
        delays = [rng.randrange(1, 10 ** rng.randint(1, 10)) for _ in range(500)]
        alarms = [self.node.timer(delay, lambda: rung.append(self.node.now())) for delay in delays]
        for alarm in alarms[::3] * 2:
            alarm.cancel()
        self.wait(10**10)
        assert rung == sorted(delay for place, delay in enumerate(delays) if place % 3)

    def test_a_late_shell_neither_shifts_a_series_nor_makes_up_its_missed_turns(self):
        rung = []
        self.node.every(100, lambda: rung.append(self.node.now()))
        for late in (130, 0, 1000):
            self.now += late
            self.wait(80)
        assert rung == [130, 200, 1290]

    def test_an_error_ends_no_series_and_holds_up_the_next_timer_for_a_millisecond(self):
        rung = []
        self.node.every(10, lambda: 1 / 0)
        self.node.timer(10, lambda: rung.append(self.node.now()))
        for _ in range(2):
            with pytest.raises(ZeroDivisionError):
                self.wait(15)
        assert (rung, self.node.now()) == ([11], 20)

    def test_a_period_of_nothing_and_a_name_for_an_address_are_refused(self):
        with pytest.raises(ValueError, match="at least 1 ms"):
            self.node.every(0, print)
        with pytest.raises(ValueError, match="a name is no address"):
            self.node.send("b", "x")

    def test_what_cannot_be_kept_is_refused_and_replaces_nothing(self):
        rung = []
        self.node.after(5, lambda: rung.append("kept"))
        with pytest.raises(ValueError, match="366 days"):
            self.node.after(366 * DAY_MS + 1, print)
        with pytest.raises(TypeError, match="function"):
            self.node.after(5, None)
        self.wait(5)
        assert rung == ["kept"]


def test_the_time_module_shows_emulated_time(emulated):
    source = """
import time
from utime import ticks_diff, ticks_ms

def setup(node):
    start, ticks = time.time(), ticks_ms()

    def later():
        say(time.time() - start, ticks_diff(ticks_ms(), ticks), time.localtime()[3:6])
        time.sleep(3600)
        say(time.time())
        before = time.ticks_us()
        while time.ticks_diff(time.ticks_us(), before) < 500:
            pass

    if node.name == "a":
        node.after(30_000, later)
"""
    assert emulated(source) == ["30 30000 (0, 0, 30)", "3630"]


DICE = """
import os
from random import *
import random

def setup(node):
    node.after(random.getrandbits(10), lambda: say(node.now(), randint(1, 6), choice("abc"), os.urandom(4).hex()))
    say(int(uniform(5, 6) * 1e6), randrange(10, 0, -3), random.random() < 1)
"""


def test_the_seed_decides_an_applications_dice_alike_in_both_engines(emulated):
    first = emulated(DICE, seed=1)
    assert first == emulated(DICE, seed=1, engine="cpython") != emulated(DICE, seed=2)
    assert len(set(first)) == 4  # each node has its own


def test_the_dice_are_fair_and_keep_their_bounds():
    dice = Random(1)
    values, counts = np.unique([dice.randrange(10, 0, -3) for _ in range(4000)], return_counts=True)
    assert (values.tolist(), counts.min() > 900) == ([1, 4, 7, 10], True)
    assert {dice.getrandbits(3) for _ in range(200)} == set(range(8))
    assert {dice.randint(-1, 1) for _ in range(200)} == {-1, 0, 1}


def test_the_seed_covers_a_functions_dice_and_leaves_the_callers_alone(pair):
    drawn, before = [], random.getstate()
    for seed in (1, 1, 2):
        hoplabel.emulate(pair, app=lambda node: drawn.append(random.random()), seed=seed)
    assert drawn[:2] == drawn[2:4] != drawn[4:]
    assert random.getstate() == before


def test_there_is_no_hardware(emulated):
    source = "try:\n import machine\nexcept ImportError:\n machine = None\ndef setup(node):\n say(machine)"
    assert emulated(source) == ["None", "None"]
    with pytest.raises(hoplabel.CheckError, match=r"machine.*line 2 of the application.*\[\[sensor\]\]"):
        emulated("def setup(node):\n    from machine import ADC")


def test_sensors_follow_the_scenarios_time_through_a_restart(emulated, tmp_path):
    (tmp_path / "plan.toml").write_text("""
        sensor = [
            {name = "heat", values = [1.5, 2, "hot"], start = 5, interval = 10},
            {name = "heat", node = "a", values = [true]},
        ]
        outage = [{node = "bé", start = 12, end = 14}]
    """)
    source = "def setup(node):\n node.every(10_000, lambda: say(node.name, node.sense('heat', None)))"
    said = emulated(source, scenario=tmp_path / "plan.toml", duration=45)
    assert [line[3:] for line in said if line.startswith("bé")] == ["1.5", "2", "hot", "hot"]  # at 10, 24, 34, 44 s
    assert {line for line in said if line.startswith("a")} == {"a True"}


def test_a_scenario_is_written_as_it_is_read(tmp_path):
    odd = '"\\\n\x7fé😀'
    flows, outages = [Flow(odd, "b", reply=True)], [Outage("a"), Outage("b", 1, 2e6)]
    plan = Scenario(flows, outages, [Sensor(odd, np.arange(3) / 7)], [hoplabel.LinkChange("a", odd, 0.5, False, 1, 2)])
    (tmp_path / "plan.toml").write_text(plan.as_toml())
    assert read_scenario(tmp_path / "plan.toml") == plan


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ("1 / 0", "ZeroDivisionError"),
        ("open('no such file')", "(FileNotFound|OS)Error"),
        ("raise SystemExit(3)", "SystemExit: 3"),
        ("node.after(1e12, fail)", "ValueError: a timer can wait"),
        ("while True: node.held_back()", ".*Python hung for 2 s"),  # it allocates nothing: see `Worker._interrupt`
    ],
)
def test_a_failure_names_the_node_and_the_line(emulated, tmp_path, monkeypatch, fault, cause):
    if "while" in fault:
        monkeypatch.setattr("emulator.engines.worker.TIMEOUT_SECONDS", 2)
    source = f"def setup(node):\n def fail():\n  {fault}\n if node.name == 'bé':\n  node.after(5, fail)\n"
    with pytest.raises(hoplabel.CheckError, match=rf"^node 'bé' failed: {cause}.* \(line 3 of the application\)$"):
        emulated(source, pcap=tmp_path / "air.pcap")
    assert sorted(os.listdir(tmp_path)) == ["app.py", "said"]


def test_a_hang_in_a_locked_heap_is_still_called_a_hang(micropython, pair, tmp_path, monkeypatch):
    monkeypatch.setattr("emulator.engines.worker.TIMEOUT_SECONDS", 1)
    (tmp_path / "app.py").write_text("import micropython\ndef setup(node):\n micropython.heap_lock()\n while 1: 0")
    with pytest.raises(hoplabel.CheckError, match="MicroPython hung for 1 s"):
        hoplabel.emulate(pair, app=tmp_path / "app.py", engine="micropython")


def test_a_hang_at_import_that_catches_exceptions_is_ended(emulated, monkeypatch):
    monkeypatch.setattr("emulator.engines.worker.TIMEOUT_SECONDS", 1)
    with pytest.raises(hoplabel.CheckError, match=r"hung for 1 s \(line [2-4] of"):
        emulated("setup = None\nwhile True:\n try: setup = 1\n except Exception: pass")


@pytest.mark.slow
def test_a_hang_that_catches_everything_is_ended(emulated, monkeypatch):
    monkeypatch.setattr("emulator.engines.worker.TIMEOUT_SECONDS", 1)
    with pytest.raises(hoplabel.CheckError, match="hung for 1 s"):
        emulated("def setup(node):\n while True:\n  try: sum(range(100_000))\n  except: pass")


def test_a_function_that_hangs_is_named_off_the_main_thread_too(pair, monkeypatch):
    monkeypatch.setattr("emulator.engines.worker.TIMEOUT_SECONDS", 0.5)
    errors = []

    def setup(node):
        while node:
            pass

    def emulate():
        with pytest.raises(hoplabel.CheckError) as error:
            hoplabel.emulate(pair, app=setup)
        errors.append(str(error.value))

    thread = threading.Thread(target=emulate, daemon=True)
    thread.start()
    thread.join(HANG_SECONDS)
    assert errors[0].endswith(" of test_applications.py)")


def test_a_long_run_of_short_calls_is_no_hang(pair, monkeypatch):
    monkeypatch.setattr("emulator.engines.worker.TIMEOUT_SECONDS", 1)
    pause = threading.Event().wait
    assert hoplabel.emulate(pair, app=lambda node: node.every(1000, lambda: pause(0.05)), duration=20).sent == 0


@pytest.mark.parametrize("fault", ["1 / 0", "sys.exit()", "sys.exit(3)"])
def test_a_board_names_the_line_and_goes_on(board, fault):
    source = f"import sys\ndef setup(node):\n node.timer(50, lambda: say('alive'))\n {fault}"
    process = board(source)()
    printed = "\n".join(lines_printed(process, until="alive"))
    assert "hoplabel: node bé goes on after this error:" in printed
    assert 'app.py", line 4' in printed


def test_a_timer_that_raises_at_every_turn_leaves_the_radio_working(board):
    source = """
import time
def setup(node):
    def fail():
        time.sleep_ms(5)
        say("waiting" if node.outbox else "sent" if node.now() > 100 else "early")
        raise OSError(110)
    node.every(1, fail)
    node.outbox.append((b"x", 0))
"""
    assert lines_printed(board(source)(), until="sent")


@pytest.mark.parametrize("damage", [b"", b"0123456789abcde", b"0123456789abcdeF", None])
def test_a_board_with_a_damaged_key_does_not_start(board, damage):
    Path("key").write_text("0123456789abcdef")
    power_up = board("def setup(node): say('started')", "--key", "key")
    assert lines_printed(power_up(), 2)[1] == "started"
    Path("out/key.bin").unlink() if damage is None else Path("out/key.bin").write_bytes(damage)
    assert power_up().communicate(timeout=HANG_SECONDS)[0].startswith("hoplabel: damaged key, not forwarding:")


COUNTS_ITS_STARTS = """
def setup(node):
    node.store[node.name] = node.store.get(node.name, b"") + b"|"
    say(node.name, len(node.store), node.store[node.name].decode())
"""
RESTART_OF_A = Scenario(outages=[Outage("a", 1, 2)])


def test_each_emulated_node_has_a_store_that_outlasts_a_power_cut(emulated):
    assert sorted(emulated(COUNTS_ITS_STARTS, scenario=RESTART_OF_A)) == ["a 1 |", "a 1 ||", "bé 1 |"]


def test_a_boards_store_outlasts_a_power_cut_and_new_files(board):
    start = board(COUNTS_ITS_STARTS)
    starts = [start, start, lambda: board(COUNTS_ITS_STARTS + "# another")()]
    assert [lines_printed(each(), 2)[1] for each in starts] == ["bé 1 |", "bé 1 ||", "bé 1 |||"]


STORE = """
def attempt(change):
    try:
        change()
    except (TypeError, ValueError, KeyError, OSError) as error:
        say(type(error).__name__)

def setup(node):
    if node.name == "a":
        return
    store = node.store
    store["é"], store["b"], store["gone"] = b"", bytearray(b"two"), b"soon"
    del store["gone"]
    say(store.items() == [("b", b"two"), ("é", b"")], "gone" in store, store.pop("gone", 7), store.pop("b") == b"two")
    attempt(lambda: store.__setitem__("text", "is no value"))
    attempt(lambda: store["missing"])
    attempt(lambda: store.__setitem__("big", bytes(3988)))
    store["big"] = bytes(3987)
    for count in range(100):
        store["big"] = bytes(3987)  # the same again costs no write
    for count in range(54):
        store["big"] = bytes([count])
    attempt(lambda: store.__setitem__("big", b"one too many"))
    say(store["big"][0])
"""
STORE_SAYS = ["True False 7 True", "TypeError", "KeyError", "ValueError", "OSError", "53"]


def test_the_store_is_a_dict_with_limits_in_the_emulator(emulated):
    later = "    node.timer(60_000, lambda: (store.pop('big'), say('a minute later')))\n"
    assert emulated(STORE + later, duration=61) == [*STORE_SAYS, "a minute later"]


def test_the_store_is_a_dict_with_limits_on_a_board(board):
    assert lines_printed(board(STORE)(), 1 + len(STORE_SAYS))[1:] == STORE_SAYS


def test_an_emulated_application_has_files_of_its_own(emulated, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("mine.txt").write_text("the user's")
    source = """
import io
import os

def setup(node):
    say(node.name, sorted(os.listdir()))
    if not os.listdir("/"):
        with open("mine.txt", "w") as file:
            file.write(node.name)
        os.rename("/mine.txt", "../../kept.txt")
        os.mkdir("/tmp")
        os.chdir("tmp")
        io.open("/tmp/deep", "w").close()
        assert (os.listdir(), os.getcwd()) == (["deep"], "/tmp")
        os.remove("deep")
        os.rmdir("/tmp")
    with open("/kept.txt") as file:
        assert file.read() == node.name
"""
    assert sorted(emulated(source, scenario=RESTART_OF_A)) == ["a ['kept.txt']", "a []", "bé []"]
    assert sorted(os.listdir()) == ["app.py", "mine.txt", "said"]
    assert Path("mine.txt").read_text() == "the user's"
