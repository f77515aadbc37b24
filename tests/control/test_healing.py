"""Healing, with the real controller and firmware in emulated time. What the boards hold is read from the boards."""

import json
import re
import shutil
from itertools import permutations
from pathlib import Path

import pytest
from harness.broker import Broker, payloads
from harness.emulated_folder import (
    FOUND,
    GATEWAY,
    HOUR,
    LAMPS,
    MINUTE,
    emulated,
    init,
    ladder,
    mended,
    proposed,
    served,
    without,
    write_site,
)
from harness.old_firmware import boards_of_0_2
from harness.support import free_tcp_port, read_rows

import hoplabel
from emulator.scenario import Flow, Outage, Scenario
from hoplabel.controller import patience
from hoplabel.controller.patience import Patience, WriteBudget
from hoplabel.controller.update import NOT_FLASHED

GRID = {GATEWAY: (0, 0)} | {
    f"{row}{n}": (75 * n, y) for row, y in zip("abc", (60, -15, -90), strict=True) for n in range(1, 6)
}


@pytest.fixture
def net(cli):
    return init(cli, LAMPS)


def assert_led_round(host, *absent):
    """Check the boards' own tables, and that the folder agrees with them."""
    present = [name for name in host.network.bundle.names if name not in absent]
    assert host.left_out() == set(absent), host.log
    ways = [host.way(*pair) for pair in permutations(present, 2)]
    assert all(way and set(way).isdisjoint(absent) for way in ways)
    assert host.rises(absent) == []
    held = host.network.state.held_bundle
    assert [host.label(name) for name in present] == [held.labels[held.id_of(name)] for name in present]


def watch_for_loops(host):
    found = []
    host.on_write = lambda name, is_done: found.extend(host.loops())
    return found


class TestNodes:
    @pytest.mark.parametrize("radio", ["espnow", "802.15.4", "nrf24"])
    def test_a_death_on_a_quiet_mesh_is_mended_and_so_is_the_return(self, cli, radio):
        init(cli, LAMPS, "--radio", radio)

        def script(host):
            loops = watch_for_loops(host)
            host.wait(5 * MINUTE)  # the first round of checks is then over
            host.kill("b2")
            mended(host)
            assert_led_round(host, "b2")
            assert host.logged("gone:") == ["gone: b2 (a neighbour reported it silent)"]
            assert host.logged("mended")[0].endswith("(1 gone)")
            assert [each for each in host.availability if not each[1]] == [("b2", False)]
            assert {"a5", "b5"}.isdisjoint(host.writes)
            host.revive("b2")
            mended(host)
            assert_led_round(host)
            assert (host.logged("back:")[0].startswith("back: b2 ("), host.logged("mended")[1][-8:]) == (
                True,
                "(1 back)",
            )
            assert (host.way("b3", GATEWAY), loops) == (["b3", "b2", "b1", GATEWAY], [])
            assert [online for name, online in host.availability if name == "b2"][-2:] == [False, True]
            assert host.answering() == set(LAMPS) - {GATEWAY}
            assert host.firmware("b2").node.forwarder.services[0].searches.is_fit

        served(script)

    def test_on_lora_too(self, cli):
        init(cli, ladder(3), "--radio", "lora")

        def script(host):
            host.max_pause_seconds = 60
            host.wait(HOUR)
            host.kill("b2")
            assert host.answering() == set(ladder(3)) - {GATEWAY, "b2"}
            host.until(lambda: host.logged("mended"), 24 * HOUR, step=MINUTE)
            assert_led_round(host, "b2")

        served(script)

    def test_with_nobody_dead_nothing_is_written_or_logged_and_all_are_seen(self, net):
        def script(host):
            host.wait(1.1 * HOUR)
            assert (host.writes, host.log) == ({}, [])
            assert {node.online for node in host.status().nodes.values()} == {True}

        served(script)

    def test_a_restart_changes_no_label(self, net):
        def script(host):
            host.kill("b2")
            host.do(host.controller.ping(["b5"]))  # which finds b2 absent
            host.wait(15)
            host.revive("b2")
            host.wait(FOUND)
            assert (host.writes, host.left_out()) == ({}, set())
            assert host.log == ["leaving the labels as they are, since these have answered after all: b2"]

        served(script)

    def test_a_ping_without_an_answer_is_a_hint(self, net):
        def script(host):
            host.controller.on_notice = lambda *notice: None
            host.kill("b2")
            assert not host.do(host.controller.ping(["b2"]))["b2"].confirmed
            mended(host, 2 * MINUTE)
            assert host.logged("gone:") == ["gone: b2 (a message or a ping got no answer)"]

        served(script)

    def test_routine_checks_find_a_death_and_a_return_that_no_notice_tells_of(self, net):
        def script(host):
            host.controller.on_notice = lambda *notice: None
            host.kill("b5")
            host.until_logged("gone: b5 (found by a routine check)", 1.5 * HOUR)
            host.revive("b5")
            host.until_logged("back: b5 (found by a routine check)", 1.5 * HOUR)

        served(script)

    def test_a_restarted_node_beside_a_revised_one_is_told_that_it_is_fit(self, net):
        def script(host):
            host.kill("b2")
            mended(host)
            host.kill("b4")
            host.revive("b4")
            host.wait(5)
            searches = host.firmware("b4").node.forwarder.services[0].searches
            assert not searches.is_fit
            host.until(lambda: searches.is_fit, 3 * MINUTE)

        served(script)

    def test_a_district_goes_in_one_mending_and_returns_in_one(self, cli):
        init(cli, GRID)
        district = "a2", "a3", "a4", "b2", "b3", "b4"

        def script(host):
            loops = watch_for_loops(host)
            host.kill(*district)
            mended(host, 15 * MINUTE)
            assert_led_round(host, *district)
            host.revive(*district)
            host.wait(5)
            assert host.loops() == []
            mended(host)
            assert_led_round(host)
            assert [line.partition("(")[2] for line in host.logged("mended")] == ["6 gone)", "6 back)"]
            assert (loops, host.answering()) == ([], set(GRID) - {GATEWAY})

        served(script)

    def test_nodes_that_are_cut_off_count_as_absent_and_return_with_their_way(self, net):
        def script(host):
            host.kill("a3", "b3")
            mended(host, 15 * MINUTE)
            behind = "a3", "b3", "a4", "b4", "a5", "b5"
            assert_led_round(host, *behind)
            assert {name for name, online in dict(host.availability).items() if not online} == set(behind)
            host.revive("a3")
            host.until(lambda: host.left_out() == {"b3"}, FOUND, step=20)
            host.wait(20)
            assert_led_round(host, "b3")

        served(script)

    def test_a_board_that_dies_during_a_mending_is_led_round_too(self, cli):
        init(cli, GRID)

        def script(host):
            rises = []

            def on_write(name, is_done):
                rises.extend(host.rises())
                if name == GATEWAY and "a3" in host.living():  # its mark is the first write
                    host.kill("a3", "b3")

            host.on_write = on_write
            host.kill("b2")
            host.until(lambda: host.left_out() == {"b2", "a3", "b3"}, 20 * MINUTE, step=20)
            host.wait(3 * MINUTE)
            assert_led_round(host, "b2", "a3", "b3")
            assert rises == []

        served(script)

    def test_a_new_node_is_mended_in_once_it_is_flashed(self, net):
        write_site("net/site.csv", LAMPS | {"middle": (200, 0)})

        def script(host):
            host.kill("middle")
            assert host.start().apply().missing == {"middle": NOT_FLASHED}
            host.wait(FOUND)
            assert_led_round(host, "middle")
            host.revive("middle")
            host.until(lambda: host.status().nodes["middle"].up_to_date and not host.left_out(), FOUND, step=10)
            host.wait(20)
            assert_led_round(host)
            assert ("middle" in host.answering(), host.way("a2", "b3")) == (True, ["a2", "middle", "b3"])

        emulated(script, world=proposed().bundle)

    def test_a_dead_leaf_goes_offline_and_changes_no_label(self, cli):
        init(cli, LAMPS, leaves=["a4"])

        def script(host):
            host.kill("a4")
            host.until_logged("gone: a4", HOUR)
            assert host.log == ["gone: a4 (a neighbour reported it silent). It is a leaf, so no label changes"]
            assert (host.availability[-1], host.writes, host.left_out()) == (("a4", False), {}, set())
            host.revive("a4")
            host.until(lambda: ("a4", True) in host.availability[-3:], FOUND)

        served(script)

    def test_a_leaf_whose_relay_dies_gets_another(self, cli):
        init(cli, LAMPS, leaves=["a4"])

        def script(host):
            assert host.way("a4", GATEWAY)[1] == "a3"
            host.kill("a3")
            host.until(lambda: host.writes["a4"], 20 * MINUTE)  # once it has woken
            host.wait(MINUTE)
            assert_led_round(host, "a3")
            assert (host.way("a4", GATEWAY)[1], "a4" in host.answering()) == ("b4", True)

        served(script)

    def test_an_apply_keeps_leading_round_the_dead(self, net):
        def script(host):
            host.kill("b2")
            mended(host)
            write_site("net/site.csv", LAMPS | {"a5": (400, 30)}, groups={"b1": "park"})
            assert set(host.apply().missing) == {"b2"}
            assert_led_round(host, "b2")
            host.revive("b2")
            host.until(lambda: not host.left_out(), FOUND, step=10)
            host.wait(20)
            assert_led_round(host)

        served(script)


class TestLinks:
    def test_a_lasting_loss_is_mended_and_so_is_its_end(self, net):
        def script(host):
            host.set_link("b2", "b3", 0)
            mended(host, 20 * MINUTE)
            assert host.logged("link") == ["link lost: b2 to b3 (one end reported the other silent)", host.log[-1]]
            assert (host.status().lost_links, host.logged("gone")) == ([("b2", "b3")], [])
            assert_led_round(host)
            ways = [host.way(*pair) for pair in permutations(LAMPS, 2)]
            assert not any({"b2", "b3"} == set(way[at : at + 2]) for way in ways for at in range(len(way)))
            host.set_link("b2", "b3", 1)
            mended(host, 1.5 * HOUR)
            assert host.logged("link working again: b2 to b3")
            assert (host.status().lost_links, host.way("b3", GATEWAY)[1]) == ([], "b2")
            assert_led_round(host)

        served(script)

    def test_a_district_that_was_cut_off_returns_without_a_restart(self, net):
        def script(host):
            loops = watch_for_loops(host)
            for row in "ab":
                host.set_link(f"{row}3", f"{row}4", 0)
            host.until(lambda: host.left_out() == {"a4", "b4", "a5", "b5"}, FOUND, step=20)
            host.kill("b3")
            host.until(lambda: "b3" in host.left_out(), FOUND, step=20)
            host.set_link("a3", "a4", 1)
            host.until(lambda: host.left_out() == {"b3"}, FOUND, step=20)
            host.wait(20)
            assert_led_round(host, "b3")
            assert loops == []

        served(script)

    def test_a_link_that_fails_one_way_is_lost(self, net):
        def script(host):
            host.mesh.medium.channel.begin(net.id_of("b3"), net.id_of("b2"), 0)
            mended(host, 20 * MINUTE)
            assert (host.status().lost_links, host.way("b3", GATEWAY)[1]) == ([("b2", "b3")], "a3")
            assert_led_round(host)

        served(script)

    def test_a_link_that_fades_for_two_minutes_changes_nothing(self, net):
        def script(host):
            host.set_link("b2", "b3", 0)
            assert "b5" in host.answering()
            host.wait(2 * MINUTE)
            host.set_link("b2", "b3", 1)
            host.wait(20 * MINUTE)
            assert (host.writes, host.log) == ({}, [])

        served(script)

    def test_lossy_air_changes_nothing(self, net):
        def script(host):
            for a, b in net.links.tolist():
                host.set_link(net.names[a], net.names[b], 0.75)
            host.wait(HOUR)
            assert (host.writes, host.logged("gone"), host.logged("lost")) == ({}, [], [])

        served(script)


class TestPatience:
    @pytest.mark.slow
    def test_a_node_that_comes_and_goes_is_waited_for_ever_longer(self, cli):
        init(cli, ladder(3))

        def script(host):
            for _ in range(6):
                host.kill("b2")
                host.wait(8 * MINUTE)
                host.revive("b2")
                host.wait(4 * MINUTE)
            assert host.logged("waiting longer for these, since they have come and gone before: b2")
            assert 2 <= len(host.logged("mended")) <= 6
            host.wait(1.2 * HOUR)
            assert_led_round(host)

        served(script)

    def test_a_mending_waits_for_a_board_whose_writes_are_spent(self, cli, monkeypatch):
        init(cli, ladder(3))
        monkeypatch.setattr(patience, "_BURST_WRITES", 1)

        def script(host):
            host.kill("b2")
            mended(host)
            host.revive("b2")
            host.until_logged("to spare the flash of", FOUND)
            writes = host.writes.copy()
            host.wait(30 * MINUTE)
            assert (host.writes, host.loops(), len(host.logged("to spare"))) == (writes, [], 1)
            mended(host, 2 * HOUR)
            assert_led_round(host)

        served(script)

    def test_the_waits_grow_with_each_change_and_are_forgotten_after_a_day(self):
        now_ms = 0
        waits, found = Patience(lambda: now_ms, lambda: 1), []
        for _ in range(8):
            found.append(waits.wait_ms("a") / waits.usual_ms)
            waits.note_change("a")
        assert (found, waits.wait_ms("b")) == ([1, 1, 3, 9, 27, 81, 100, 100], waits.usual_ms)
        now_ms = 24 * HOUR * 1000
        assert waits.wait_ms("a") == waits.usual_ms

    def test_a_board_that_is_written_whenever_the_budget_allows_lasts_ten_years(self):
        now_ms, writes = 0, 0
        budget = WriteBudget(lambda: now_ms)
        while now_ms < 3653 * 24 * HOUR * 1000:
            now_ms += budget.waits_ms({"a": 9}).get("a", 0)
            assert budget.waits_ms({"a": 9, "b": 9}) == {}
            budget.spend({"a": 9})
            writes += 9
        assert 80_000 < writes < 100_000


class TestWhereItCannotMend:
    @staticmethod
    def assert_status_asks_for_apply(host, cli, cause):
        host.kill("b2")
        assert "b2" not in host.answering()
        host.until_logged("cannot mend this network", 20 * MINUTE)
        status = cli("status", "net", "--json").json
        assert (status["needs_apply"], cause in status["cannot_mend"], host.left_out()) == (True, True, set())
        assert (status["nodes"]["b2"]["online"], host.writes) == (False, {})
        assert "hoplabel apply net --rebuild" in " ".join(cli("status", "net").out.split())

    def test_a_build_without_room(self, cli):
        init(cli, LAMPS)
        config = Path("net/network.toml")
        config.write_text(config.read_text().replace('scheme = "zones"', 'scheme = "portal"'))
        assert (cli("apply", "net", "--yes").status, hoplabel.load("net").lineage) == (0, None)

        def script(host):
            self.assert_status_asks_for_apply(host, cli, "no room to mend")
            write_site("net/site.csv", without("b2"))
            assert host.apply(rebuild=True).missing == {}
            host.wait(MINUTE)
            assert (host.status().needs_apply, host.status().cannot_mend) == (False, None)

        served(script)

    @pytest.mark.parametrize("old", [GATEWAY, "b3"])
    def test_a_board_of_0_2(self, net, cli, old):
        with boards_of_0_2(lambda name: name == old):
            served(lambda host: self.assert_status_asks_for_apply(host, cli, "release 0.2"))

    def test_the_note_goes_when_the_node_is_back(self, net, cli):
        def script(host):
            self.assert_status_asks_for_apply(host, cli, "release 0.2")
            host.revive("b2")
            assert "b2" in host.answering()
            host.until(lambda: not host.status().needs_apply, FOUND, step=20)

        with boards_of_0_2(lambda name: name == "b3"):
            served(script)


class TestTheFolder:
    @pytest.mark.parametrize("writes", [1, 2, 5, 7])
    def test_a_service_that_is_killed_midway_finishes_the_mending_after_its_restart(self, net, writes):
        def script(host):
            rises = []

            def on_write(name, is_done):
                rises.extend(host.rises())
                if is_done and host.writes.total() == writes:
                    host.noise = lambda data: b""  # nothing more crosses the serial line

            host.on_write = on_write
            host.kill("b2")
            host.until(lambda: host.writes.total() >= writes, FOUND)
            assert not host.logged("mended")
            host.stop()
            host.noise = lambda data: data
            host.start().wait(2 * MINUTE)
            assert_led_round(host, "b2")
            assert rises == []

        emulated(lambda host: script(host.start()))

    def test_a_node_that_returned_while_the_service_was_down_is_mended_in(self, net):
        def script(host):
            host.kill("b2")
            mended(host)
            host.stop()
            host.revive("b2")
            host.wait(HOUR)
            host.start()
            host.until(lambda: not host.left_out(), 20 * MINUTE, step=20)
            host.wait(20)
            assert_led_round(host)

        served(script)

    def test_a_restored_backup_finds_out_what_healing_has_done_since(self, net):
        shutil.copytree("net", "backup")

        def script(host):
            host.kill("b2")
            mended(host)
            host.stop()
            host.revive("b2")
            host.kill("a4")
            loops = watch_for_loops(host)
            host.start("backup").wait(FOUND)
            assert_led_round(host, "a4")
            assert (loops, host.answering()) == ([], set(LAMPS) - {GATEWAY, "a4"})

        served(script)

    @pytest.mark.parametrize("name", ["b3", GATEWAY])
    def test_a_board_that_has_lost_its_mended_label_gets_it_again(self, net, name):
        def script(host):
            host.kill("b1", "b2")
            mended(host)
            assert host.label(name) != net.labels[net.id_of(name)]
            host.kill(name)
            host.mesh.stack._engine._stores[net.id_of(name)].clear()  # so it is as it was flashed
            host.revive(name)
            host.wait(FOUND)
            assert_led_round(host, "b1", "b2")

        served(script)

    def test_the_gateway_may_lose_power_during_a_mending(self, net):
        def script(host):
            host.kill("b2")
            host.until(lambda: host.writes.total() >= 2, FOUND, step=0.02)
            host.kill(GATEWAY)
            host.wait(5 * MINUTE)
            host.revive(GATEWAY)
            host.wait(FOUND)
            assert_led_round(host, "b2")
            assert [line.split()[1] for line in host.logged("gone:")] == ["b2"]

        served(script)

    def test_a_node_that_was_away_for_a_whole_build_is_brought_to_it_and_mended_in(self, net):
        def script(host):
            host.kill("b2")
            mended(host)
            config = Path("net/network.toml")
            config.write_text(re.sub("(?m)^(# )?cost = .*", 'cost = "hops"', config.read_text()))
            assert set(host.apply().missing) == {"b2"}
            assert host.network.bundle.digest != net.digest
            host.wait(FOUND)
            assert_led_round(host, "b2")
            host.revive("b2")
            host.until(lambda: host.status().nodes["b2"].up_to_date and not host.left_out(), 1.5 * HOUR, step=MINUTE)
            host.wait(20)
            assert_led_round(host)
            assert host.answering() == set(LAMPS) - {GATEWAY}

        served(script)

    def test_a_node_that_was_away_for_a_new_application_and_group_gets_both(self, net):
        def script(host):
            host.kill("b2")
            mended(host)
            Path("net/app.py").write_text(app := "def setup(node): node.on_packet = lambda *packet: None\n")
            write_site("net/site.csv", LAMPS, groups={"b2": "park"})
            assert set(host.apply().missing) == {"b2"}
            host.revive("b2")
            host.until(lambda: host.status().nodes["b2"].up_to_date and not host.left_out(), FOUND, step=20)
            host.wait(MINUTE)
            assert_led_round(host)
            assert host.firmware("b2").updated_app() == app
            assert host.do(host.controller.flood("park", b"on"))["b2"].confirmed

        served(script)

    def test_export_verify_route_and_flash_give_the_labels_that_the_boards_hold(self, net, cli):
        def script(host):
            host.kill("b2")
            mended(host)
            return host.labels(), host.way("b3", GATEWAY)

        labels, way = served(script)
        exported = cli("export", "net", "-o", "nodes.csv")
        assert (exported.status, "left out: b2" in exported.err) == (0, True)
        assert {row["name"]: bytes.fromhex(row["label"]) for row in read_rows("nodes.csv")} == labels
        assert cli("verify", "net").status == 0
        assert [hop["node"] for hop in cli("route", "net", "b3", GATEWAY, "--json").json["hops"]] == way
        assert cli("route", "net", "b2", GATEWAY).refused("b2")
        assert re.search("Left out .* b2\n", cli("status", "net").out)
        assert cli("flash", "net", "--node", "b3", "--dir", "board").status == 0
        assert labels["b3"] in [path.read_bytes() for path in Path("board").rglob("*") if path.is_file()]


class TestEmulate:
    OUTAGE = Scenario([Flow("b5", GATEWAY, 60, interval=5)], [Outage("b2", 5, 100)])

    def test_the_log_has_each_decision_with_its_time_and_no_heal_has_none(self, net, cli):
        Path("plan.toml").write_text(self.OUTAGE.as_toml())
        files = {path: path.read_bytes() for path in Path("net").rglob("*") if path.is_file()}
        words = "emulate", "net", "--scenario", "plan.toml", "--json"
        healing, plain = cli(*words).json, cli(*words, "--no-heal").json
        times, texts = zip(*((each["time"], each["text"]) for each in healing["healing"]), strict=True)
        assert [text.split()[0] for text in texts] == ["gone:", "mended", "back:", "mended"]
        assert 5 + 20 < times[0] <= times[1] < 100 < times[2] <= times[3] < 300
        assert healing["labels_sent"] == sum(int(text.split()[1]) for text in texts[1::2])
        assert (plain["healing"], plain["labels_sent"], plain["frames"]["upkeep"]) == ([], 0, 0)
        assert healing["frames"]["search"] < plain["frames"]["search"]
        assert [(run["sent"], run["reachable"], run["delivered"]) for run in (healing, plain)] == [(60, 60, 60)] * 2
        assert {path: path.read_bytes() for path in files} == files
        assert cli(*words).json | {"wall_seconds": 0} == healing | {"wall_seconds": 0}  # a seed decides everything

    @pytest.mark.slow
    def test_the_controllers_traffic_counts_in_the_airtime_alone(self, cli):
        init(cli, LAMPS, leaves=["a4"])
        plan = Scenario(outages=[Outage("b2"), Outage("a4")])
        healing, plain = (
            hoplabel.emulate("net", scenario=plan, packets=0, duration=HOUR, heal=heal) for heal in (True, False)
        )
        assert {"b2", "a4"} <= {each["text"].split()[1] for each in healing.healing}
        assert [(run.sent, run.reachable, run.delivered, run.lost) for run in (healing, plain)] == [(0, 0, 0, {})] * 2
        assert (healing.airtime_seconds > plain.airtime_seconds, healing.frames["upkeep"] > 0) == (True, True)

    def test_it_does_not_prolong_a_run(self, net):
        plan = Scenario([Flow("b5", GATEWAY, 10)], [Outage("b2", 2)])
        healing, plain = (hoplabel.emulate("net", scenario=plan, heal=heal) for heal in (True, False))
        assert (healing.delivered, healing.healing) == (10, [])
        assert healing.emulated_seconds == pytest.approx(plain.emulated_seconds, abs=1)
        assert healing.emulated_seconds < healing.boot_seconds + 15

    @pytest.mark.slow
    def test_on_micropython(self, net, micropython):
        results = hoplabel.emulate("net", scenario=self.OUTAGE, engine="micropython")
        assert [each["text"].split()[0] for each in results.healing] == ["gone:", "mended", "back:", "mended"]
        assert results.delivered == 60


@pytest.mark.slow
class TestTheService:
    """The real service, on a served mesh in which b2 is dead, and each other lamp reports once a minute."""

    @pytest.fixture(autouse=True)
    def _mesh(self, cli, background):
        Path("app.py").write_text(
            'def setup(node):\n    node.every(60_000, lambda: node.send(node.contacts["gw"], "on"))\n'
        )
        init(cli, ladder(3), "--app", "app.py")
        Path("plan.toml").write_text(Scenario(outages=[Outage("b2")]).as_toml())
        port = free_tcp_port()
        self.emulate = ["hoplabel", "emulate", "net", "--serve", port, "--speed", 100, "--json"]
        self.gateway = ["hoplabel", "gateway", "net", "--port", f"socket://127.0.0.1:{port}"]
        self.mesh = background([*self.emulate, "--scenario", "plan.toml"])

    def test_availability_follows_on_a_real_broker(self, background, tmp_path):
        broker = Broker(background, tmp_path).start()
        watcher = broker.subscribe()
        service = background([*self.gateway, "--mqtt", broker.url]).wait_for("gone: b2 (").wait_for("(1 gone)")
        watcher.wait_for("b2/availability offline")
        self.mesh.stop()
        background(self.emulate)
        service.wait_for("back: b2 (").wait_for("(1 back)")
        watcher.wait_for("b2/availability online")
        assert (payloads(watcher, "hoplabel/b2/availability"), service.stop()) == (["offline", "online"], 0)

    def test_with_no_heal_it_sends_no_management_frame(self, background):
        service = background([*self.gateway, "--no-heal"]).wait_for('"node": "b3"')
        service.wait_for('"node": "b3"', service.out.count('"node": "b3"') + 4)
        self.mesh.stop()
        assert (json.loads(self.mesh.out)["frames"]["upkeep"], "b2" in service.err, service.stop()) == (0, False, 0)
