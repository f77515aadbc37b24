"""The time of day, with the real controller and firmware in emulated time."""

from datetime import UTC, datetime, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

import pytest
from harness.drift import clock_errors, drifting
from harness.emulated_folder import GATEWAY, HOUR, LAMPS, FolderHost, edit, emulated, init, ladder, served

import hoplabel
from codec.mgmt import FrameKind
from emulator.engines.engine import ENGINES
from hoplabel.controller.time_of_day import time_of_day
from node_runtime.net.clock import Clock
from node_runtime.net.link import Link
from node_runtime.timers import Timers

SPRING = datetime(2027, 3, 28, 1, tzinfo=UTC).timestamp()  # when London's clocks go forward
TIME_FRAMES = FrameKind.TIME_POLL, FrameKind.TIME_ANSWER


@pytest.fixture(autouse=True)
def _a_day_in_spring(monkeypatch, cli):
    monkeypatch.setattr(FolderHost, "start_utc", SPRING - 2 * HOUR)
    Path("app.py").write_text("def setup(node):\n    node.time()\n")


def worst(host):
    return max(map(abs, clock_errors(host).values()))


@pytest.mark.parametrize("radio", ["espnow", "nrf24", "lora"])
def test_every_clock_stays_within_a_second_while_the_crystals_drift(cli, radio):
    init(cli, LAMPS, "--app", "app.py", "--radio", radio, leaves=["b5"])

    def script(host):
        host.until(lambda: all(clock_errors(host).values()), HOUR, 10)
        errors = []
        for _ in range(20):
            host.wait(HOUR / 2)
            errors.append(worst(host))
        return max(errors)

    with drifting(40):
        assert 0.05 < served(script) < 1  # left alone, they would be 1.4 s off


def test_a_restarted_node_learns_it_from_a_neighbour_without_the_host(cli):
    init(cli, LAMPS, "--app", "app.py", leaves=["b5"])

    def script(host):
        host.stop()
        host.kill(GATEWAY, "a4", "b5")
        host.wait(100)
        host.revive("a4", "b5")
        host.wait(3)
        return worst(host)

    assert served(script) < 0.1


def test_nodes_that_have_waited_for_hours_get_it_soon_after_the_host_comes(cli):
    init(cli, ladder(12), "--app", "app.py")

    def script(host):
        host.wait(3 * HOUR)
        assert set(clock_errors(host).values()) == {None}
        assert sum(frame[0] in TIME_FRAMES for time, _, frame in host.aired if time > 2 * HOUR) < 8 * len(ladder(12))
        host.start()
        return host.until(lambda: all(clock_errors(host).values()), 30)

    emulated(script)


def test_an_application_that_does_not_ask_costs_no_frame_and_no_memory(cli):
    Path("app.py").write_text("def setup(node):\n    node.timer(1, print)\n")
    init(cli, LAMPS, "--app", "app.py")

    def script(host):
        host.wait(2 * HOUR)
        assert not any(frame[0] in TIME_FRAMES for _, _, frame in host.aired)
        return [name for name in LAMPS if host.node(name).clock or host.node(name).reports]

    assert served(script) == [GATEWAY]


def test_no_recording_and_no_forgery_sets_a_clock(cli):
    init(cli, LAMPS, "--app", "app.py")

    def script(host):
        recorded = [frame for _, _, frame in host.aired if frame[0] in TIME_FRAMES]
        host.wait(600)
        host.stop()
        host.kill(*LAMPS)
        host.revive("a1")  # alone, and so without the time
        for _ in range(20):
            host.wait(0.1)
            polls = [frame for time, _, frame in host.aired if frame[0] == FrameKind.TIME_POLL and time > 620]
            answers = [frame for frame in recorded if frame[0] == FrameKind.TIME_ANSWER]
            forged = [answers[0][:5] + poll[5:11] + answers[0][11:] for poll in polls]
            for frame in recorded + forged:
                host.mesh.hear(host.bundle.id_of("a1"), host.bundle.id_of("a2"), frame, -1)
        assert polls
        return clock_errors(host)

    assert served(script) == {"a1": None}


def test_an_answer_that_is_held_back_sets_no_clock():
    def clock(now):
        link = Link((250, 8, True), Timers(now), 1, None, None)
        return Clock(link, "name", b"%d" % now), link

    def wait(link, milliseconds):
        link.timers.now += milliseconds
        link.timers.tick()

    for delay_ms, is_taken in (150, True), (200, False):
        (asker, asking), (teller, telling) = clock(0), clock(1)
        teller.set(time_of_day(SPRING, UTC), 0)
        asker.start()
        wait(asking, 256)
        teller.hear(asking.outbox[0][0])
        wait(telling, 64)
        asking.timers.now += delay_ms
        asker.hear(next(frame for frame, _ in telling.outbox if frame[0] == FrameKind.TIME_ANSWER))
        assert (asker.milliseconds() is not None) == is_taken


def test_the_offset_changes_on_time_though_the_host_is_away(cli):
    init(cli, LAMPS, "--app", "app.py")
    edit("net/network.toml", 'timezone = "UTC"', 'timezone = "Europe/London"')

    def script(host):
        assert host.apply().missing == {}
        host.wait(SPRING - host.utc() - 1800)
        host.stop()
        offsets = []
        for seconds in (1798, 4):
            host.wait(seconds)
            clock_errors(host)
            offsets.append({host.node(name).utc_offset for name in LAMPS})
        return offsets

    assert served(script) == [{0}, {3600}]


@pytest.mark.parametrize("name", ["UTC", "Europe/London", "America/St_Johns", "Asia/Kathmandu", "Australia/Lord_Howe"])
def test_a_board_knows_the_offset_until_the_next_change_but_one(name):
    zone, link = ZoneInfo(name), Link((250, 8, True), Timers(0), 1, None, None)
    clock = Clock(link, "name", b"")
    for day in range(0, 365, 37):
        told = SPRING + 86_400 * day
        for later in range(0, 120 * 86_400, 43_201):
            clock.set(time_of_day(told, zone), 1000 * later)
            assert timedelta(seconds=clock.utc_offset()) == datetime.fromtimestamp(told + later, zone).utcoffset()


def test_a_mistyped_zone_is_named_with_its_line(cli):
    init(cli, LAMPS)
    edit("net/network.toml", '"UTC"', '"Europe/Londn"')
    assert cli("apply", "net").refused("unknown timezone 'Europe/Londn'; write it as in 'Europe/London'")


@pytest.mark.parametrize("engine", ENGINES)
def test_both_engines_have_it_with_a_folder_and_without_a_host(cli, engine, micropython, capfd):
    Path("app.py").write_text("def setup(node):\n    node.timer(20_500, lambda: print(node.time(), node.utc_offset))\n")
    bundle = init(cli, ladder(2), "--app", "app.py")
    edit("net/network.toml", '"UTC"', '"Asia/Tokyo"')
    for net, options, offset in (
        ("net", {}, 32_400),
        (bundle, {"app": "app.py", "contacts": ["gw"], "gateway": "gw"}, 0),
    ):
        capfd.readouterr()
        hoplabel.emulate(net, engine=engine, duration=21, packets=0, **options)
        assert "".join(capfd.readouterr()).splitlines() == [f"1767225620 {offset}"] * 5
