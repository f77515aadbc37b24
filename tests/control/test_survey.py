"""Surveys over the air, against the air that the emulator was given."""

import random
from pathlib import Path

import numpy as np
import pytest
from harness.emulated_host import rehearse
from harness.support import free_tcp_port, patchy_air, read_rows, write_survey
from hypothesis import given, settings, strategies as st

import hoplabel
from codec.mgmt import FrameKind, address_of
from codec.node_config import Provision, bank_for, flashed_for
from emulator import choices
from emulator.engines.disk import Disk
from hoplabel.controller.survey import Differences
from node_runtime.boot import BootLog, Firmware
from node_runtime.mgmt.banks import BankStore
from node_runtime.node import Node

NAMES = ["gateway", "a", "b", "c", "d", "e"]


def street(names=NAMES, **options):
    return hoplabel.build(hoplabel.Site.of([(0.45 * n, 0) for n in range(len(names))], names), 1, **options)


def surveyed(bundle, beacons=16, **options):
    def script(host):
        return host.operate(lambda controller: controller.survey(bundle, beacons))

    return rehearse(bundle, script, **{"radio": "espnow"} | options)


def test_a_wrong_drawing_is_measured_while_traffic_goes_on(tmp_path):
    points, pdr = patchy_air(40)
    drawn = hoplabel.build(points, 1.6, scheme="zones")
    air = write_survey(tmp_path / "air.csv", pdr)
    found, results = surveyed(drawn, 64, air=air, radio="802.15.4", packets=30, rate=0.3)
    measured = np.zeros_like(pdr)
    for link in found.links:
        measured[int(link.src), int(link.dst)] = link.pdr
    assert (found.missing, found.twins, found.strangers, {link.rssi for link in found.links}) == ({}, [], [], {None})
    assert not measured[pdr == 0].any()
    assert np.abs(measured - pdr)[pdr > 0].mean() < 0.04
    assert results.delivered >= 0.9 * results.sent > 20

    differences = Differences.of(drawn, found)
    worse = np.minimum(pdr, pdr.T)
    lost = {(int(a), int(b)) for a, b in differences.lost}
    truth = {tuple(map(int, sorted(drawn.names[n] for n in link))) for link in drawn.links}
    assert {link for link in truth if worse[link] < 0.5} <= lost <= {link for link in truth if worse[link] < 0.9}
    assert len(lost) > 50


def test_links_that_the_bundle_lacks_lead_to_boards_that_it_has_cut_off(tmp_path):
    apart = hoplabel.build(hoplabel.Site.of([(0, 0), (0.5, 0), (5, 0), (9, 0)]), 1)
    air = write_survey(tmp_path / "air.csv", np.eye(4, k=1) + np.eye(4, k=-1))
    found, _ = surveyed(apart, air=air)
    assert (found.missing, Differences.of(apart, found).gained) == ({}, [("1", "2"), ("2", "3")])


@pytest.mark.parametrize("options", [{"radio": "lora"}, {"radio": "nrf24"}, {"engine": "micropython"}], ids=str)
def test_signals_fall_with_distance(micropython, options):
    found, results = surveyed(street(scheme="zones"), **options)
    links = {(link.src, link.dst): link for link in found.links}
    assert (found.missing, len(links)) == ({}, 18)
    assert -95 <= links["a", "c"].rssi < links["a", "b"].rssi < -80
    assert min(link.pdr for link in found.links) > 0.8
    assert results.duty_cycle_max < 0.01


def test_leaves_are_woken_and_the_dead_are_named():
    dead = hoplabel.Scenario(outages=[hoplabel.Outage("b", 0)])
    found, results = surveyed(street(leaves=["e"]), scenario=dead, warm_up=100, battery=2000)
    assert found.missing == {"b": "no answer"}
    assert {link.src for link in found.links if link.dst == "e" and link.pdr > 0.8} == {"c", "d"}
    assert {link.dst for link in found.links if link.src == "e" and link.pdr > 0.8} == {"c", "d"}
    assert results.battery_days["e"] > results.battery_days["d"]


@pytest.mark.parametrize(("back_at", "missing"), [(20, []), (60, ["c"])])
def test_a_board_that_restarts_is_judged_by_the_rounds_that_it_was_there_for(back_at, missing):
    found, _ = surveyed(street(), 64, scenario=hoplabel.Scenario(outages=[hoplabel.Outage("c", back_at - 5, back_at)]))
    assert list(found.missing) == missing
    assert min(link.pdr for link in found.links if link.src != "c" or not missing) > 0.8


def test_twins_and_strangers_are_noticed(monkeypatch):
    def renamed(*board, **options):
        config = flashed_for(*board, **options)
        return config | {"name": {"e": "a", "d": "somebody"}.get(config["name"], config["name"])}

    monkeypatch.setattr(choices, "flashed_for", renamed)
    found, _ = surveyed(street())
    assert (found.twins, found.strangers, list(found.missing)) == (["a"], [address_of("somebody").hex()], ["d", "e"])


def test_the_whole_loop_on_the_command_line(cli, background):
    names = ["gateway", "=1+1", "-north", 'a, "b"', "é"]
    port = free_tcp_port()
    street(names).save("net.hop")
    Path("owner.key").write_text("the owner's own key")
    Path("other.key").write_text("another owner's key")
    background(["hoplabel", "emulate", "net.hop", "--serve", port, "--speed", 20, "--update-key", "owner.key"])
    connection = ("--port", f"socket://127.0.0.1:{port}", "--json")

    found = cli("survey", "net.hop", "-o", "links.csv", "--beacons", 8, *connection)
    assert (found.status, found.json["reached"], found.json["missing"], found.json["usable"]) == (0, 4, [], 7)
    assert read_rows("links.csv")[0] == {"src": "'=1+1", "dst": "gateway", "pdr": "1.0", "rssi": "-85"}
    assert cli("build", "--links", "links.csv", "-o", "new.hop").status == 0
    assert sorted(hoplabel.load("new.hop").names) == sorted(names)

    refused = cli("update", "net.hop", "new.hop", "--update-key", "other.key", *connection)
    assert (refused.status, refused.json["reached"], "another update key" in refused.err) == (1, 0, True)
    done = cli("update", "net.hop", "new.hop", "--update-key", "owner.key", *connection)
    assert (done.status, done.json["reached"], done.json["missing"], "will take about" in done.err) == (0, 4, [], True)
    assert sorted(cli("flash", "new.hop", "--status", "--json").json["flashed"]) == sorted(names)
    assert cli("ping", "new.hop", *connection).json["reached"] == 4
    assert cli("ping", "net.hop", *connection).refused("wrong bundle", 1)


@given(st.integers(0, 2**32))
@settings(max_examples=10)
def test_no_management_frame_raises_an_error(seed):
    rng = random.Random(seed)
    bundle = street()
    config = flashed_for(bundle, 0, bank_for(bundle, 0, ()), "x = 1", "espnow", Provision())
    banks = BankStore(config, bundle.labels[0], {}, lambda: b"x = 1", 1)
    radio = (100, 8, rng.random() < 0.5)
    now = 0
    node = Firmware(Node, banks, BootLog({}), b"key", b"", lambda: Disk({}, {}), radio=radio, seed=1, now=now).node
    for _ in range(2000):
        body = bytes(rng.choice([0, 0, 1, 2, 5, 0x40, rng.randrange(256)]) for _ in range(rng.randrange(20)))
        frame = bytes([rng.choice([*FrameKind, 7, 0x22])]) + b"peer" + banks.address + body
        node.receive(frame[: rng.choice([None, None, None, rng.randrange(10)])], rng.randrange(2), now)
        now += rng.randrange(100)
        node.tick(now)
        node.sent(rng.random() < 0.5, now)
        assert all(len(frame) <= 100 for frame, _ in node.outbox)
        node.outbox.clear()
    assert (banks.counter[1], node.drops["malformed"] > 100) == (0, True)
