"""The event log."""

import json
import subprocess
import tracemalloc
from collections import Counter, defaultdict
from itertools import pairwise

import numpy as np
import pytest
from harness.support import ROOT, read_rows, tool

import hoplabel
from hoplabel import Flow, LinkChange, Outage, Scenario

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def line(names="abc", **options):
    return hoplabel.build([(name, 0.9 * x, 0) for x, name in enumerate(names)], 1, scheme="zones", **options)


def ring(nodes):
    angles = np.arange(nodes) * 2 * np.pi / nodes
    return hoplabel.build(0.45 / np.sin(np.pi / nodes) * np.c_[np.cos(angles), np.sin(angles)], 1, scheme="zones")


def told(results, packet=0, *kinds):
    """Return a packet's events without their repeats, each as its kind, node, peer and reason."""
    events = [each for each in results.events if each["packet"] == packet and each["event"] in (kinds or each["event"])]
    return list(dict.fromkeys((each["event"], each["node"], each["peer"], each["reason"]) for each in events))


@pytest.fixture(scope="module")
def streets():
    return hoplabel.build(hoplabel.generate("streets", 60, seed=2), 1, scheme="zones", cost="hops")


ROUGH = {"packets": 60, "dead": 0.15, "seed": 2, "scenario": Scenario(outages=[Outage("7", 3, 5), Outage("9", 4)])}


@pytest.mark.parametrize("protocol", ["hoplabel", "rpl", "flooding", ROOT / "examples/greedy.py"])
@pytest.mark.parametrize("radio", ["ideal", "802.15.4", "lora"])
def test_the_log_changes_nothing_and_agrees_with_the_results(streets, radio, protocol):
    options = ROUGH | {"radio": radio, "protocol": protocol, "edge_success": 1 if radio == "ideal" else 0.7}
    plain, results = (hoplabel.emulate(streets, events=events, **options) for events in (False, True))
    assert (results.trace_sha256, results.packets) == (plain.trace_sha256, plain.packets)

    events = list(results.events)
    counts = Counter(event["event"] for event in events)
    assert [event["time"] for event in events] == sorted(event["time"] for event in events)
    assert (counts["sent"], counts["hop"]) == (results.sent, results.hops)
    assert counts["transmit"] + counts["retry"] == results.frames["data"]
    assert counts["delivered"] == results.delivered + results.delivered_twice
    assert sorted({event["node"] for event in events if event["event"] == "died"}) == results.dead_nodes

    by_packet = defaultdict(list)
    for event in events:
        by_packet[event["packet"]].append(event)
    for packet in results.packets:
        first, *later = by_packet[packet["packet"]]
        start = "sent", packet["source"], packet["target"], packet["sent_s"]
        assert (first["event"], first["node"], first["peer"], first["time"]) == start
        if packet["outcome"] == "delivered":
            arrival = next(event for event in later if event["event"] == "delivered")
            assert arrival["time"] == pytest.approx(packet["sent_s"] + packet["latency_ms"] / 1000)
        elif packet["outcome"] not in ("unreachable", "died_out"):
            assert (packet["last_node"], packet["outcome"]) in [(event["node"], event["reason"]) for event in later]


def test_a_detour_that_is_found_and_one_that_is_not():
    plan = Scenario([Flow("0", "3")], [Outage("2")])
    near, far = (hoplabel.emulate(ring(nodes), radio="espnow", scenario=plan, events=True) for nodes in (8, 40))
    start = [("miss", "1", "2", "dead"), ("search", "1", "3", None)]
    assert told(near, 0, "miss", "search", "detour", "drop") == [*start, ("detour", "1", "0", None)]
    assert told(far, 0, "miss", "search", "detour", "drop") == [*start, ("drop", "1", None, "no_route")]
    assert [event["radius"] for event in far.events if event["event"] == "search"] == [1, 2, 4, 8, 1, 2, 8]
    assert told(far, 0, "wait") == [("wait", "1", "2", "backoff"), ("wait", "1", "2", "absent")]
    attempts = [event["attempt"] for event in far.events if event["node"] == "1" and event["attempt"]]
    assert attempts == list(range(1, far.frames["data"]))


def test_searches_are_read_from_keyed_frames_with_full_addresses(tmp_path):
    (tmp_path / "key").write_bytes(b"sixteen byte key")
    bundle = hoplabel.build(ring(12).points, 1, scheme="portal")
    plan = Scenario([Flow(bundle.names[0], name, start=40 * n) for n, name in enumerate(bundle.names)], [Outage("5")])
    results = hoplabel.emulate(bundle, radio="espnow", scenario=plan, key=tmp_path / "key", events=True)
    targets = {packet["packet"]: packet["target"] for packet in results.packets}
    searches = [event for event in results.events if event["event"] == "search"]
    assert searches
    assert all(event["peer"] == targets[event["packet"]] for event in searches)


@pytest.mark.parametrize("radio", ["ideal", "802.15.4"])
def test_a_frame_that_is_lost_is_told_from_an_acknowledgement_that_is(radio):
    for change, reason in (
        (LinkChange("a", "b", both=False), "no_link"),
        (LinkChange("b", "a", both=False), "ack_lost"),
    ):
        plan = Scenario([Flow("a", "b", start=1)], links=[change])
        assert told(hoplabel.emulate(line("ab"), radio=radio, scenario=plan, events=True), 0, "miss") == [
            ("miss", "a", "b", reason)
        ]


def test_a_lossy_link_has_a_weak_signal():
    plan = Scenario([Flow("a", "b", count=20, start=1)], links=[LinkChange("a", "b", pdr=0.5, both=False)])
    assert {each["reason"] for each in hoplabel.emulate(line("ab"), scenario=plan, events=True).events} >= {
        "weak_signal"
    }


def test_a_packet_takes_the_step_that_its_detour_names(streets):
    events = hoplabel.emulate(streets, radio="espnow", **ROUGH | {"packets": 300, "rate": 2}, events=True).events
    steps = [(first, second) for first, second in pairwise(events) if first["event"] == "detour"]
    assert len(steps) > 20
    for first, second in steps:
        assert second["attempt"]
        assert [first[key] for key in ("node", "peer", "packet")] == [second[key] for key in ("node", "peer", "packet")]


def test_hidden_terminals_collide():
    plan = Scenario([Flow("a", "b"), Flow("c", "b")])
    assert ("miss", "a", "b", "collision") in told(hoplabel.emulate(line(), radio="lora", scenario=plan, events=True))


@pytest.mark.parametrize("protocol", ["hoplabel", "rpl"])
def test_waits_for_the_queue_and_the_duty_cycle(protocol):
    plan = Scenario([Flow("a", "b", count=12, interval=0.001, payload=200)])
    options = {"radio": "lora", "settings": {"duty_cycle": 0.1}, "protocol": protocol}
    results = hoplabel.emulate(line("ab"), scenario=plan, events=True, **options)
    assert {"queue", "duty_cycle"} <= {event["reason"] for event in results.events if event["event"] == "wait"}


def test_a_packet_waits_for_a_sleeping_leaf():
    results = hoplabel.emulate(line(leaves=["c"]), radio="espnow", scenario=Scenario([Flow("a", "c")]), events=True)
    assert told(results, 0, "wait", "delivered") == [("wait", "b", "c", "asleep"), ("delivered", "c", None, None)]


def test_deaths_and_restarts_are_on_the_scenarios_clock():
    plan = Scenario([Flow("a", "c", start=2), Flow("b", "c", start=2.5)], [Outage("c", 1, 60), Outage("b", 2.2)])
    results = hoplabel.emulate(line(), radio="espnow", scenario=plan, events=True)
    lives = [(event["time"], event["event"], event["node"]) for event in results.events if event["packet"] is None]
    assert lives == [(1, "died", "c"), (2.2, "died", "b"), (60, "restarted", "c")]
    assert told(results, 0, "drop") == told(results, 1, "drop") == [("drop", "b", None, "node_died")]
    assert results.dead_nodes == ["b", "c"]


def test_a_refused_packet_leaves_no_events_under_the_number_of_another():
    def setup(node):
        if node.name == "a":
            node.every(1000, lambda: [node.send(node.contacts["c"], b"x") for _ in range(20)])

    results = hoplabel.emulate(line(), radio="espnow", app=setup, contacts=["c"], duration=2.5, events=True)
    assert results.refused == 8
    assert [event["packet"] for event in results.events if event["event"] == "sent"] == list(range(32))
    assert not [event for event in results.events if event["reason"] == "queue_full"]


def test_both_engines_log_the_same(streets, micropython):
    options = ROUGH | {"radio": "espnow", "edge_success": 0.7, "packets": 15, "events": True}
    first, second = (hoplabel.emulate(streets, engine=engine, **options) for engine in ("cpython", "micropython"))
    assert {"wait", "search"} <= {event["event"] for event in first.events}
    assert first.events == second.events


def test_events_keep_their_names_through_an_update_that_renumbers_the_nodes():
    old, new = line("abcd"), line("dcba")
    plan = Scenario([Flow("b", "d", count=40, interval=2)], [Outage("d", 3, 5), Outage("d", 70, 73)])
    results = hoplabel.emulate(old, update=new, gateway="a", radio="espnow", scenario=plan, packets=0, events=True)
    assert results.updated == 4
    ours = {packet["packet"] for packet in results.packets if (packet["source"], packet["target"]) == ("b", "d")}
    waits = [event for event in results.events if event["packet"] in ours and event["reason"] == "absent"]
    assert {(event["node"], event["peer"]) for event in waits} == {("c", "d")}
    assert waits[0]["time"] < results.update_seconds < waits[-1]["time"]


def test_the_log_the_csv_and_the_capture_share_names_and_a_clock(cli):
    names = ["=far", 'the "mid, dle"', "é"]
    hoplabel.build([(name, -0.9 * x, 0) for x, name in enumerate(names)], 1, scheme="zones").save("net.hop")
    cli("export", "net.hop", "-o", "nodes.csv")
    files = ("--events", "events.jsonl", "--csv", "packets.csv", "--pcap", "air.pcap")
    assert cli("emulate", "net.hop", "--radio", "802.15.4", "--packets", 20, "--edge-success", 0.6, *files).status == 0
    with open("events.jsonl") as file:
        events = list(map(json.loads, file))
    assert all({"time", "event", "node", "packet"} <= event.keys() for event in events)

    fields = "frame.number frame.time_relative hoplabel.source_name hoplabel.target_name"
    fields += " hoplabel.source hoplabel.target hoplabel.sequence"
    command = [tool("tshark"), f"-Xlua_script:{ROOT}/examples/hoplabel.lua", "-ohoplabel.names:nodes.csv", "-rair.pcap"]
    command += ["-Yhoplabel.type == 0", "-Tfields", *(f"-e{field}" for field in fields.split())]
    frames = [row.split("\t") for row in subprocess.check_output(command, text=True).splitlines()]
    rows = {int(row["packet"]): row for row in read_rows("packets.csv")}
    sent = {event["packet"]: event for event in events if event["event"] == "sent"}
    assert [float(rows[number]["sent_s"]) for number in sent] == [event["time"] for event in sent.values()]
    assert [[int(number), float(time), *rest] for number, time, *rest in frames] == [
        [
            event["frame"],
            event["time"],
            *(sent[event["packet"]][key] for key in ("node", "peer")),
            *(rows[event["packet"]][key] for key in ("source_id", "target_id", "sequence")),
        ]
        for event in events
        if "attempt" in event
    ]


@pytest.mark.slow
def test_memory_stays_flat(tmp_path):
    def peak(packets):
        tracemalloc.start()
        try:
            results = hoplabel.emulate(line(), packets=packets, events=tmp_path / "log", report=tmp_path / "report")
            assert len(results.events) > 4 * packets
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    peak(10)
    assert peak(30_000) < 1.2 * peak(10_000)
