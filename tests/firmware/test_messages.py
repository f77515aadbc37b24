"""Confirmed messages, groups and pings, on the emulator's air."""

from collections import Counter
from functools import partial
from pathlib import Path
from random import Random

import numpy as np
import pytest
from harness.emulated_host import rehearse
from harness.support import ROOT, Air, captured
from hypothesis import given, strategies as st
from scipy.sparse.csgraph import connected_components

import hoplabel
from hoplabel import LinkChange, Outage, Scenario
from hoplabel.controller.operation import members
from node_runtime.node import Node
from node_runtime.timers import Timers
from node_runtime.transport import replay

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
STREET = hoplabel.Site.of([(0.8 * n, 0) for n in range(5)], ["gateway", *"abcd"])


@pytest.fixture(scope="module", params=["zones", "portal"])
def street(request):
    return hoplabel.build(STREET, 1, scheme=request.param)


@pytest.fixture(scope="module")
def town():
    return hoplabel.build(ROOT / "hoplabel/example_town.csv", 100, scheme="zones")


class Log:
    """An application. `script` runs on each node, and may `send` to the gateway."""

    def __init__(self, script=lambda node, send: None):
        self.got, self.outcomes, self.script = [], [], script

    def __call__(self, node):
        def send(payload, **options):
            done = lambda confirmed: self.outcomes.append((payload, confirmed))  # noqa: E731
            return node.send(node.contacts["gateway"], payload, done=done, **options)

        node.on_packet = lambda sender, payload, reply: self.got.append((node.name, payload, sender, reply))
        self.script(node, send)

    def payloads(self):
        return [payload for _, payload, *_ in self.got]


def sending(name, *payloads):
    return Log(lambda node, send: node.name == name and node.timer(8000, lambda: [send(each) for each in payloads]))


def run(bundle, app, *, duration=900, **options):
    return hoplabel.emulate(bundle, app=app, contacts=["gateway"], duration=duration, **options)


@pytest.mark.parametrize("radio", ["ideal", "espnow", "802.15.4"])
def test_messages_of_any_length_arrive_whole_in_order_and_are_confirmed(street, radio):
    payloads = [Random(size).randbytes(size) for size in (0, 1, 60, 230, 231, 232, 233, 500, 4096)]
    run(street, log := sending("d", *payloads), radio=radio, edge_success=1 if radio == "ideal" else 0.6)
    assert (log.payloads(), log.outcomes) == (payloads, [(payload, True) for payload in payloads])
    assert {(sender, reply) for *_, sender, reply in log.got} == {(street.id_of("d"), None)}


@pytest.mark.parametrize("radio", ["nrf24", "lora"])
def test_on_the_smallest_frames_and_under_a_duty_cycle(radio):
    run(hoplabel.build(STREET, 1, scheme="zones"), log := sending("d", bytes(range(250))), radio=radio, duration=9000)
    assert (log.payloads(), log.outcomes) == ([bytes(range(250))], [(bytes(range(250)), True)])


def test_a_reply_address_and_a_message_to_oneself(street):
    run(street, log := Log(lambda node, send: node.name in ("gateway", "b") and send(b"hello", reply=True)))
    assert {reply for *_, reply in log.got} == {street.address(street.id_of(name)) for name in ("gateway", "b")}
    assert log.outcomes == [(b"hello", True)] * 2


def test_failure_is_reported_once(street):
    run(street, log := sending("d", b"one", b"two"), scenario=Scenario(outages=[Outage("b")]))
    assert (log.got, log.outcomes) == ([], [(b"one", False), (b"two", False)])


def test_a_message_outwaits_an_outage_that_loses_plain_packets(street):
    plan = Scenario(outages=[Outage("b", 1, 100)])
    run(street, log := sending("d", b"one"), scenario=plan, radio="espnow")
    assert (log.payloads(), log.outcomes) == ([b"one"], [(b"one", True)])


def test_what_cannot_be_sent_is_refused_at_once(street):
    node = Air(street).nodes["a"]
    with pytest.raises(ValueError, match="too long by 1 B"):
        node.send(node.address, bytes(4097), done=print)
    with pytest.raises(TypeError, match="needs a function"):
        node.send(node.address, b"", done=True)
    assert [node.send(node.address, bytes(4096), done=print) for _ in range(3)] == [True, True, False]
    assert sum(node.send(node.address, b"", done=print) for _ in range(100)) == 62


def test_a_plain_packet_costs_what_it_did(street, tmp_path):
    def setup(node):
        if node.name == "a":
            node.timer(8000, lambda: node.send(node.contacts["gateway"], b"12345678"))

    run(street, setup, duration=60, radio="espnow", pcap=tmp_path / "air.pcap")
    address_bytes = 1 if street.compact else len(street.address(street.id_of("gateway")))
    assert [len(frame) for frame in captured(tmp_path / "air.pcap") if not frame[0] & 7] == [9 + address_bytes + 8]


@pytest.mark.slow
@pytest.mark.parametrize("encrypt", [False, True])
@given(seed=st.integers(0, 10_000))
def test_none_arrives_twice_and_none_is_confirmed_falsely_while_nodes_restart(street, encrypt, seed, tmp_path_factory):
    rng, key = Random(seed), tmp_path_factory.getbasetemp() / "key"
    key.write_text("a key of sixteen bytes")
    payloads = [b"%d " % number * rng.choice((1, 1, 150)) for number in range(40)]
    times = [rng.uniform(0, 120) for _ in range(8)]

    def script(node, send):
        for number in range(node.name == "c", 40, 2) if node.name in "cd" else ():
            node.timer(2000 * number, partial(send, payloads[number]))

    outages = [Outage(rng.choice(["gateway", "gateway", "a"]), at, at + rng.choice((0.01, 5))) for at in times]
    deaf = [LinkChange("gateway", "a", both=False, start=at - 3, end=at + 1) for at in times if at > 3]
    options = {"scenario": Scenario(outages=outages, links=deaf), "encrypt": encrypt, "key": key, "seed": seed}
    run(street, log := Log(script), radio="espnow", edge_success=0.6, duration=3000, **options)
    assert max(Counter(log.payloads()).values()) == 1
    assert len(log.outcomes) == len(dict(log.outcomes)) == 40
    assert {payload for payload, confirmed in log.outcomes if confirmed} <= set(log.payloads())
    assert sum(confirmed for _, confirmed in log.outcomes) >= 20


def test_a_target_that_restarted_earlier_costs_no_message(street):
    """Twenty messages use up its exact writes, so it has to write off their epoch."""
    log = Log(lambda node, send: node.name == "d" and node.every(1000, lambda: send(b"%d" % node.now())))
    run(street, log, scenario=Scenario(outages=[Outage("gateway", 20.4, 20.6)]), duration=40.5)
    assert (len(log.got), {confirmed for _, confirmed in log.outcomes}) == (40, {True})


def test_a_blank_board_in_place_of_another_is_heard():
    air, outcomes = Air(hoplabel.build(STREET, 1, scheme="zones")), []
    for number in range(12):
        air.nodes["d"] = air.boot("d")  # with an empty store, and so at a random epoch
        air.nodes["d"].send(air.nodes["gateway"].address, b"%d" % number, done=outcomes.append)
        air.run(Random(number).randrange(400, 900))
        air.now = Random(number).randrange(1 << 22)
    assert (len(air.got), outcomes) == (12, [True] * 12)


def test_many_long_messages_at_once_share_the_targets_memory():
    bundle = hoplabel.build(hoplabel.Site.of(hoplabel.generate("uniform", 12), ["gateway", *"abcdefghijk"]), 1)
    run(bundle, log := Log(lambda node, send: send(node.name[0].encode() * 3000)), radio="espnow")
    assert (len(set(log.payloads())), Counter(dict(log.outcomes).values())) == (11, {True: 11})


@pytest.mark.slow
def test_everyone_reports_in_the_same_instant():
    town = hoplabel.build(hoplabel.Site.of(hoplabel.generate("streets", 200), ["gateway", *range(199)]), 1)
    log = Log(lambda node, send: node.timer(8000, lambda: send(node.name)))
    run(town, log, radio="espnow", edge_success=0.7)
    assert sorted(log.payloads()) == sorted(name.encode() for name in town.names)
    assert Counter(confirmed for _, confirmed in log.outcomes) == {True: 200}


APP = """
def setup(node):
    if node.name == "d":
        node.every(3000, lambda: node.send(node.contacts["gateway"], b"x" * 300, done=id))
        node.every(2000, lambda: node.send(node.contacts["gateway"], b"y"))
"""


@pytest.mark.parametrize("encrypt", [False, True])
def test_both_engines_agree(street, encrypt, micropython, tmp_path):
    (tmp_path / "app.py").write_text(APP)
    (tmp_path / "key").write_text("a key of sixteen bytes")
    options = {"radio": "espnow", "encrypt": encrypt, "key": tmp_path / "key", "duration": 60, "edge_success": 0.7}
    options["scenario"] = Scenario(outages=[Outage("gateway", 40, 41)])
    first, second = (run(street, tmp_path / "app.py", engine=each, **options) for each in ("cpython", "micropython"))
    assert (first.trace_sha256, first.delivered > 50) == (second.trace_sha256, True)


# Sequence numbers


@given(st.lists(st.one_of(st.integers(1, 60), st.sampled_from(["restart", "rest"])), max_size=200))
def test_no_sequence_number_is_accepted_twice(events):
    store, timers, taken = {}, Timers(0), []
    window = replay.ReplayWindow(store, "", timers, 0)
    for event in events:
        if event == "restart":
            window = replay.ReplayWindow(store, "", timers, timers.now)
        elif event == "rest":
            timers.now += 600_000
        elif window.check(7, sequence := bytes((0, 0, event // 20, 0, event % 20 + 1))) == replay.NEW:
            window.add(7, sequence)
            taken.append(sequence)
    assert len(taken) == len(set(taken)) >= any(isinstance(event, int) for event in events)


def test_a_receiver_keeps_a_bounded_number_of_sources_and_still_refuses_the_others():
    window, sequence = replay.ReplayWindow({}, "", Timers(0), 0), b"\0\0\1\0\1"
    for source in range(3000):
        window.add(source, sequence)
    states = Counter(window.check(source, sequence) for source in range(3000))
    assert states[replay.SEEN] <= 1024
    assert states[replay.NEW] == 0


# From a host


def island(bundle, seed, share):
    """Have scipy find the living nodes that links join to the gateway."""
    mortal = [node for node, name in enumerate(bundle.names) if name != "gateway"]
    living = np.setdiff1d(range(len(bundle)), Random(f"deaths {seed}").sample(mortal, round(share * len(bundle))))
    islands = dict(zip(living, connected_components(bundle.costs[living][:, living])[1], strict=True))
    return {bundle.names[node] for node in living if islands[node] == islands[bundle.id_of("gateway")]} - {"gateway"}


def confirmed(results):
    return {name for name, result in results.items() if result.confirmed}


@pytest.mark.slow
@pytest.mark.parametrize("dead", [0, 0.05])
def test_a_town_confirms_a_flood_within_thirty_seconds(town, dead):
    def script(host):
        host.wait(8)
        return host.flood(None, b"dim 50", seconds=30)

    results, run = rehearse(town, script, radio="espnow", edge_success=0.7, dead=dead, app=(log := Log()))
    assert confirmed(results) == island(town, 0, dead)
    assert sorted(name for name, *_ in log.got) == sorted(confirmed(results))
    assert run.frames["flood"] <= len(town)


@pytest.mark.slow
def test_ping_names_exactly_the_dead_and_the_cut_off_even_where_detours_fail(town):
    results, _ = rehearse(town, lambda host: host.ping(), dead=0.05, seed=6)
    assert confirmed(results) == island(town, 6, 0.05)
    assert sum(bool(results[name].status.via) for name in confirmed(results)) > 100


def test_a_pings_answer(street):
    def script(host):
        for _ in range(14):  # past the clock's wrap
            host.wait(43_200)
            result = host.ping(["c"])["c"]
        return result.status

    def setup(node):
        node.drops.update(no_route=3, malformed=1 << 28)

    status, _ = rehearse(street, script, app=setup, scenario=Scenario(outages=[Outage("c", 5, 100)]))
    assert status.uptime_seconds == pytest.approx(14 * 43_200 - 100, abs=2)
    assert (status.build, status.same_bundle) == (street.build_id, True)
    assert (status.drops, status.round_trip_ms) == ({"no_route": 3, "malformed": 0xFFFFFF}, pytest.approx(2, abs=1))


@pytest.fixture
def districts(tmp_path):
    rows = [("gateway", "north", ""), ("a", "north", ""), ("b", "süd/#", ""), ("c", "", ""), ("d", "north", "leaf")]
    lines = [f"{name},{0.8 * place},0,{group},{role}\n" for place, (name, group, role) in enumerate(rows)]
    Path(tmp_path, "site.csv").write_text("name,x,y,Group,role\n" + "".join(lines), "utf-8")
    hoplabel.build(tmp_path / "site.csv", 1).save(tmp_path / "net.hop")
    return hoplabel.load(tmp_path / "net.hop")


@pytest.mark.slow
@pytest.mark.parametrize(("radio", "size"), [("espnow", 3), ("espnow", 700), ("nrf24", 3), ("nrf24", 20)])
@pytest.mark.parametrize(("group", "names"), [("north", "ad"), ("süd/#", "b"), (None, "abcd")])
def test_a_group_is_reached_once_its_sleeping_leaves_too(districts, group, names, size, radio):
    def script(host):
        host.wait(20)
        return host.flood(group, bytes(size))

    results, _ = rehearse(districts, script, radio=radio, app=(log := Log()))
    assert confirmed(results) == set(results) == set(names)
    assert sorted(entry[:2] for entry in log.got) == [(name, bytes(size)) for name in names]


def test_groups_are_listed_and_an_unknown_one_is_refused(districts, street):
    assert hoplabel.inspect(districts)["groups"] == {"north": 3, "süd/#": 1}
    with pytest.raises(hoplabel.InputError, match="there are 'north', 'süd/#'"):
        members(districts, "west")
    with pytest.raises(hoplabel.InputError, match="had no `group` column"):
        members(street, "")


def test_a_node_whose_confirmation_is_lost_does_not_act_twice_even_if_it_restarts(street):
    def script(host):
        host.wait(8)
        return host.flood(None, b"toggle")

    mute = LinkChange("d", "c", both=False, start=8, end=11)
    plan = Scenario(outages=[Outage("d", 9.5, 9.6)], links=[mute])
    results, _ = rehearse(street, script, radio="espnow", scenario=plan, app=(log := Log()))
    assert (sorted(name for name, *_ in log.got), results["d"].outcome) == (list("abcd"), "unsure")


def test_a_follow_up_under_a_new_sequence_number_is_not_asked_again(street):
    """The node is busy and restarts, so it refuses the flood. It falls mute once it has acted on the follow-up."""

    def setup(node):
        def act(sender, payload, reply):
            if node.name == "d" and payload == b"toggle":
                acts.append(payload)
                node.link.send = lambda *frame: None

        node.on_packet = act

    def script(host):
        for _ in range(12):
            host.send(b"busy", ["d"])
        host.wait(30 - host.seconds)
        return host.flood(None, b"toggle")

    acts = []
    results, _ = rehearse(street, script, radio="espnow", scenario=Scenario(outages=[Outage("d", 20, 21)]), app=setup)
    assert (acts, results["d"].outcome) == ([b"toggle"], "unsure")


def test_a_blank_board_is_not_taken_for_one_that_restarted_often():
    air, outcomes, store = Air(hoplabel.build(STREET, 1, scheme="zones")), [], {}
    label = air.bundle.labels[air.bundle.id_of("d")]
    for start in range(13):
        seed, store = (9_000 + 99 * start, store) if start < 12 else (5, {})
        air.nodes["d"] = Node(label, (100, 1, False), seed, air.now, store=store)
        for target in "ab" if start > 2 and start != 11 else "b":
            air.nodes["d"].send(air.nodes[target].address, b"%d %s" % (start, target.encode()), done=outcomes.append)
        air.run(400)
    assert ({*outcomes}, len(air.got), sorted(air.got[-2:])) == ({True}, len(outcomes), [b"12 a", b"12 b"])


def test_a_message_whose_hand_over_raises_is_neither_confirmed_nor_repeated(street):
    def fail(sender, payload, reply):
        air.got.append(payload)
        raise MemoryError

    air, outcomes = Air(street), []
    air.nodes["a"].on_packet = fail
    air.nodes["b"].send(air.nodes["a"].address, b"one", done=outcomes.append)
    with pytest.raises(MemoryError):
        air.run(50)
    air.run(2000)
    assert (air.got, outcomes) == ([b"one"], [False])


def test_a_long_message_reaches_a_distant_leaf_within_one_of_its_sleeps():
    site = hoplabel.Site.of([(0.9 * n, 0) for n in range(41)], ["gateway", *range(40)])

    def script(host):
        host.wait(20)
        return host.send(bytes(4096), ["39"])["39"]

    result, _ = rehearse(hoplabel.build(site, 1, leaves=["39"]), script, radio="espnow", app=(log := Log()))
    assert (result.confirmed, result.milliseconds < 330_000, log.payloads()) == (True, True, [bytes(4096)])
