"""Reports and several gateways, with the real controller and firmware in emulated time."""

import json
import shutil
import sys
from collections import Counter
from pathlib import Path
from types import SimpleNamespace

import pytest
from harness.emulated_folder import (
    FOUND,
    GATEWAY,
    HOUR,
    LAMPS,
    MINUTE,
    FolderHost,
    edit,
    emulated,
    init,
    ladder,
    mended,
    served,
    write_site,
)
from harness.support import ROOT, eventually, free_tcp_port

import hoplabel
from emulator.engines.engine import ENGINES
from hoplabel.folder.database import Database
from hoplabel.folder.store import Store

APP = """
import probe

def setup(node):
    def report():
        text = "%s %d" % (node.name, len(probe.made))
        if node.report(text + probe.padding, lambda ok: probe.confirmed.append(text)):
            probe.made[text] = probe.utc()

    node.on_packet = lambda sender, payload, reply: probe.acted.update([(node.name, payload)])
    node.timer(node.id * 997 % 60_000, lambda: node.every(60_000, report))
"""
STREET = ladder(6)  # with a second gateway at the far end
BOTH = ("--app", "app.py", "--gateway", "a6")


@pytest.fixture(autouse=True)
def probe(monkeypatch, cli):
    """What the application tells the test."""
    probe = SimpleNamespace(made={}, confirmed=[], acted=Counter(), padding="")
    real = FolderHost.__init__

    def init(host, *arguments):
        real(host, *arguments)
        start = host.start_utc - host.mesh.now_us / 1e6
        probe.utc = lambda: start + host.mesh.now_us / 1e6

    monkeypatch.setattr(FolderHost, "__init__", init)
    monkeypatch.setattr(FolderHost, "start_utc", 1_800_000_000)
    monkeypatch.setitem(sys.modules, "probe", probe)
    Path("app.py").write_text(APP)
    return probe


ONE_RETRY = 4.1  # seconds at most


def assert_each_came_once(host, probe, within=1, but_for=(), slow=()):
    """Check all reports that have been made so far, after time enough for them to arrive.

    A report from a node without a clock is late by its time on the way. For those that are `slow`, that may be a retry.
    """
    due = {text: time for text, time in probe.made.items() if text.split()[0] not in but_for}
    host.wait(20 * MINUTE)
    lines = [line for line in host.stored() if line["text"].removesuffix(probe.padding) in due]
    assert sorted(line["text"].removesuffix(probe.padding) for line in lines) == sorted(due)
    for line in lines:
        assert line["text"].startswith(line["node"] + " ")
        text = line["text"].removesuffix(probe.padding)
        assert -within <= line["time"] - due[text] <= within + (ONE_RETRY if text in slow else 0)
    assert len({line["id"] for line in lines}) == len(lines) > 0


def unplug(port):
    """Pull a gateway's cable, and return a function that plugs it in again."""
    board, port.board = port.board, lambda data: b""
    return lambda: setattr(port, "board", board)


class TestReports:
    @pytest.mark.parametrize("radio", ["espnow", "nrf24"])
    def test_none_is_lost_while_the_host_is_away_and_each_keeps_its_time(self, cli, probe, radio):
        init(cli, LAMPS, "--app", "app.py", "--radio", radio, leaves=["b5"])

        def script(host):
            host.wait(3 * MINUTE)
            host.stop()
            host.wait(30 * MINUTE)
            assert len(probe.made) - len(probe.confirmed) > 25 * len(LAMPS)
            host.start()
            leafs_first = next(text for text in probe.made if text.startswith("b5 "))
            assert_each_came_once(host, probe, slow=[leafs_first] if radio == "nrf24" else ())
            assert len(set(probe.confirmed)) == len(probe.confirmed)

        served(script, edge_success=0.8)

    def test_one_that_was_made_before_any_clock_was_set_has_its_time_too(self, cli, probe):
        init(cli, LAMPS, "--app", "app.py")

        def script(host):
            host.wait(10 * MINUTE)
            host.start()
            assert_each_came_once(host, probe)

        emulated(script)

    def test_long_ones_go_in_fragments_and_a_full_backlog_refuses_more(self, cli, probe):
        probe.padding = "." * 1000
        init(cli, ladder(2), "--app", "app.py")

        def script(host):
            host.wait(HOUR)
            assert Counter(text.split()[0] for text in probe.made) == dict.fromkeys(ladder(2), 7)
            with pytest.raises(ValueError, match="too long by 1 B"):
                host.node("a1").report(bytes(4085))
            host.start()
            assert_each_came_once(host, probe)

        emulated(script)

    def test_the_backlog_outlasts_a_restart_that_the_board_chooses(self, cli, probe):
        init(cli, LAMPS, "--app", "app.py")

        def script(host):
            host.network.store.is_listening = False
            host.wait(5 * MINUTE)
            write_site("net/site.csv", LAMPS, watts={"a3": "60"})
            assert host.apply().missing == {}
            assert host.restarts()["a3"] == 1
            host.network.store.is_listening = True
            assert_each_came_once(host, probe, within=3)  # the restart's own time is not counted

        served(script)

    def test_the_store_knows_a_repeat_in_any_order_with_few_rows(self):
        store = Store(Database(None), 1 << 20)
        numbers = [5, 6, 9, 7, 6, 9, 8, 5, 1 << 39, 4, 8, *range(10, 500)]
        seen = set()
        for number in numbers:
            assert store.is_new_report("a", number) == (number not in seen)
            seen.add(number)
        assert store.is_new_report("b", 5)
        assert store.database.value("SELECT count(*) FROM reports") == 5

    @pytest.mark.parametrize("engine", ENGINES)
    def test_a_run_without_a_host_confirms_them_at_its_gateway(self, engine, micropython, capfd):
        Path("app.py").write_text("def setup(node):\n    node.report('hi', lambda ok: print(node.name, ok))\n")
        bundle = hoplabel.build(hoplabel.Site.of([(0, 0), (1, 0), (2, 0)], ["gateway", "a", "b"]), 1)
        hoplabel.emulate(bundle, app="app.py", contacts=["gateway"], engine=engine)
        assert sorted("".join(capfd.readouterr()).splitlines()) == ["a True", "b True", "gateway True"]


class TestGateways:
    def test_reports_take_the_nearest(self, cli, probe):
        init(cli, STREET, *BOTH)

        def script(host):
            host.wait(3 * MINUTE)
            assert_each_came_once(host, probe)
            return {name: host.gateways_used()[name] for name in ("a1", "b1", "a5", "b6", "a6")}

        assert served(script) == {"a1": GATEWAY, "b1": GATEWAY, "a5": "a6", "b6": "a6", "a6": "a6"}

    @pytest.mark.parametrize("victim", [GATEWAY, "a6"])
    def test_one_dies_and_the_other_does_all_the_work_until_it_is_back(self, cli, probe, victim):
        init(cli, STREET, *BOTH)

        def script(host):
            host.wait(3 * MINUTE)
            host.kill(victim)
            host.until_logged("(1 gone)", FOUND)
            assert (host.left_out(), host.controller.gateways) == ({victim}, [{GATEWAY: "a6", "a6": GATEWAY}[victim]])
            assert_each_came_once(host, probe, but_for=[victim])
            others = [name for name in STREET if name != victim]
            assert all(each.confirmed for each in host.do(host.controller.send(others, b"on")).values())
            write_site("net/site.csv", STREET, groups={"b3": "park"})
            assert list(host.apply().missing) == [victim]
            host.revive(victim)
            host.until(lambda: all(node.up_to_date and node.online for node in host.status().nodes.values()), HOUR, 30)
            host.until(lambda: not host.left_out(), HOUR, 30)
            assert host.rises() == []
            assert_each_came_once(host, probe, but_for=[victim])

        served(script)
        assert set(probe.acted.values()) == {1}

    def test_a_report_whose_confirmation_is_lost_arrives_once(self, cli, probe):
        init(cli, STREET, *BOTH)

        def script(host):
            real = host.controller.on_received
            repeats = Counter()
            host.controller.on_received = lambda session, received: (
                repeats.update(each.payload[:5] + bytes([each.source]) for each in received),
                real(session, received),
            )
            for neighbour in ("a1", "b1"):  # the gateway hears, and is not heard
                host.mesh.medium.channel.begin(host.bundle.id_of(GATEWAY), host.bundle.id_of(neighbour), 0.05)
            host.wait(10 * MINUTE)
            assert_each_came_once(host, probe)
            return max(repeats.values())

        assert emulated(lambda host: script(host.start(heals=False)), radio="802.15.4") > 1

    def test_one_whose_cable_is_pulled_refuses_reports_and_later_gives_up_what_it_held(self, cli, probe):
        init(cli, STREET, *BOTH)

        def script(host):
            plug_in = unplug(host.ports[1])
            host.wait(10 * MINUTE)
            latest = {line["node"]: line["time"] for line in host.stored()}
            assert min(latest[name] for name in STREET) > host.utc() - 2 * MINUTE
            assert host.do(host.controller.send(["a6"], b"on"))["a6"].confirmed
            plug_in()
            assert_each_came_once(host, probe)

        served(script)

    def test_commands_and_management_take_the_one_that_reaches_the_node(self, cli, probe):
        init(cli, STREET, *BOTH)

        def script(host):
            host.kill("a2", "b2")  # which leaves a3 and b3 to the far gateway, though the near one is no farther
            others = [name for name in STREET if name not in ("a2", "b2")]
            assert all(each.confirmed for each in host.do(host.controller.send(others, b"on")).values())
            write_site("net/site.csv", STREET, watts=dict.fromkeys(others, "60"))
            assert host.apply().missing == {}
            return {host.node(name).settings["watts"] for name in others}

        assert emulated(lambda host: script(host.start(heals=False))) == {"60"}
        assert set(probe.acted.values()) == {1}

    def test_a_flood_does_not_come_back_through_the_other(self, cli, probe):
        init(cli, STREET, *BOTH)

        def script(host):
            results = host.do(host.controller.flood(None, b"on"))
            host.wait(10)
            return sum(each.confirmed for each in results.values()), [
                each for each in host.stored() if each["text"] == "on"
            ]

        assert served(script) == (len(STREET) - 1, [])

    def test_two_villages_out_of_each_others_range_are_one_network(self, cli, probe):
        places = ladder(3) | {f"far-{name}": (x, y + 1000) for name, (x, y) in ladder(3).items()}
        init(cli, places, "--app", "app.py", "--gateway", "far-gw")

        def script(host):
            results = host.do(host.controller.flood(None, b"on"))
            assert sum(each.confirmed for each in results.values()) == len(places) - 2
            assert host.do(host.controller.survey(host.bundle, 4)).missing == {}
            host.kill("far-a1")
            mended(host)
            assert host.way("far-a2", "far-gw") == ["far-a2", "far-b2", "far-b1", "far-gw"]
            host.revive("far-a1")
            for options in {}, {"rebuild": True}:
                write_site("net/site.csv", places, groups={"far-b3": f"park {len(options)}", "b3": "square"})
                outcome = host.apply(**options)
                assert (outcome.missing, outcome.stopped) == ({}, None)
            assert_each_came_once(host, probe, within=3, but_for=["far-a1"])

        served(script)

    @pytest.mark.parametrize("scheme", ["zones", "portal"])
    def test_a_board_becomes_one_and_stops_being_one_through_apply(self, cli, probe, scheme):
        init(cli, STREET, "--app", "app.py")
        edit("net/network.toml", 'scheme = "zones"', f'scheme = "{scheme}"')
        assert cli("apply", "net").status == 0
        edit("net/network.toml", '["gw"]', '["gw", "a6"]')

        def script(host):
            assert host.controller.gateways == [GATEWAY]
            assert host.apply().missing == {}
            host.wait(MINUTE)
            assert host.controller.gateways == [GATEWAY, "a6"]
            edit("net/network.toml", '["gw", "a6"]', '["a6"]')
            assert host.apply().missing == {}
            host.wait(MINUTE)
            assert (host.controller.gateways, host.firmware(GATEWAY)._firmware.host) == (["a6"], None)
            write_site("net/site.csv", {name: place for name, place in STREET.items() if name != GATEWAY})
            outcome = host.apply()
            assert (outcome.missing, outcome.stopped, host.node("b3").config["gateways"]) == ({}, None, ["a6"])
            assert_each_came_once(host, probe, within=3, but_for=[GATEWAY])

        with pytest.warns(UserWarning, match="the files have changed"):
            served(script)

    def test_the_only_one_stays_until_its_successor_has_answered(self, cli):
        init(cli, STREET)
        edit("net/network.toml", '["gw"]', '["a6"]')

        def script(host):
            host.kill("a6")
            outcome = host.apply()
            return outcome.missing["a6"], outcome.missing[GATEWAY], bool(host.firmware(GATEWAY)._firmware.host)

        with pytest.warns(UserWarning, match="the files have changed"):
            assert served(script) == ("no answer", "it keeps the old gateways until a new one has answered", True)


def test_flash_takes_several_gateways(cli):
    write_site("site.csv", LAMPS)
    cli("build", "site.csv", "--range", 100, "-o", "net.hop")
    for name, is_gateway in ("gw", True), ("a5", True), ("a1", False):
        assert cli("flash", "net.hop", "--node", name, "--dir", name, "--gateway", "gw", "--gateway", "a5").status == 0
        config = json.loads(Path(name, "node.json").read_text())
        assert (config["role"]["gateway"], config["gateways"], list(config["contacts"])) == (
            is_gateway,
            ["gw", "a5"],
            ["gw", "a5"],
        )


def test_the_service_and_the_commands_take_a_port_for_each(cli, background):
    init(
        cli,
        ladder(3),
        "--gateway",
        "a3",
        "--app",
        ROOT / "examples/lamp_app.py",
        report_seconds=dict.fromkeys(ladder(3), "2"),
    )
    mesh = background(["hoplabel", "emulate", "net", "--serve", 0, "--speed", 5]).wait_for("Ctrl-C")
    ports = [f"--port={word.rstrip(',.')}" for word in mesh.err.split() if word.startswith("socket://")]
    dead = f"--port=socket://127.0.0.1:{free_tcp_port()}"
    assert cli("ping", "net", dead, ports[1], "--json").json["reached"] == 6
    service = (
        background(["hoplabel", "gateway", "net", *ports])
        .wait_for("connected to node gw")
        .wait_for("connected to node a3")
    )
    eventually(lambda: {json.loads(line)["node"] for line in service.out.splitlines()[:-1]} == set(ladder(3)))
    assert cli("status", "net", "--json").json["gateways"] == {"gw": True, "a3": True}
    assert service.stop() == 0
    background(["hoplabel", "gateway", "net", ports[0], dead]).wait_for("connected to node gw")
    assert "gw, a3 (not connected)" in cli("status", "net").out


class TestLamp:
    @pytest.fixture(autouse=True)
    def _lamps(self, cli):
        shutil.copy(ROOT / "examples/lamp_app.py", "app.py")
        init(cli, ladder(1), "--app", "app.py", watts={"a1": "100"}, report_seconds=dict.fromkeys(ladder(1), "600"))

    def latest(self, host, name):
        host.wait(601)
        return json.loads([line for line in host.stored() if line["node"] == name][-1]["text"])

    def test_it_dims_by_a_schedule_that_outlasts_a_power_cut_and_meters_its_energy(self, monkeypatch):
        monkeypatch.setattr(FolderHost, "start_utc", 1_800_000_000 // 86_400 * 86_400)  # midnight

        def script(host):
            def send(text):
                assert host.do(host.controller.send(["a1"], text))["a1"].confirmed

            send(b"schedule 23:00=80 01:00=20")
            host.wait(30 * MINUTE)
            host.kill("a1")
            host.revive("a1")
            assert self.latest(host, "a1")["level"] == 80
            send(b"dim 0")
            assert self.latest(host, "a1")["level"] == 0
            host.wait(HOUR - host.now())
            report = self.latest(host, "a1")
            assert report["level"] == 20
            assert 53 <= report["energy_wh"] <= 57  # 80 W for 40 minutes, and 20 W for up to 10
            for mistake in (b"schedule 25:00=1", b"schedule", b"schedule 1=2", b"dim x", b"\xff", b"schedule \xff"):
                send(mistake)
            host.wait(5)
            assert sum("error" in line["text"] for line in host.stored()) == 6
            assert (self.latest(host, "a1")["level"], self.latest(host, "b1")["level"]) == (20, 50)

        served(script)

    def test_it_runs_on_micropython(self, micropython):
        results = hoplabel.emulate("net", engine="micropython", duration=1300, packets=0)
        assert results.delivered == results.sent >= 6
