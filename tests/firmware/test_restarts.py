"""Packets for a target that restarts: all are saved of which no other copy is known."""

import pytest
from harness.support import Air

import hoplabel
from hoplabel import Flow, Outage, Scenario
from node_runtime.net.packets import new_header
from node_runtime.node import Node

STREET = hoplabel.Site.of([(0, 0), (0.8, 0), (1.6, 0)], ["gateway", "relay", "meter"])


@pytest.fixture
def diamond(tmp_path):
    """The source s reaches the target t through a, or over worse links through b."""
    pairs = [("s", "a", 1), ("a", "t", 1), ("s", "b", 0.8), ("b", "t", 0.8)]
    rows = "".join(f"{a},{b},{pdr}\n{b},{a},{pdr}\n" for a, b, pdr in pairs)
    (tmp_path / "links.csv").write_text(f"src,dst,pdr\n{rows}")
    return Air(hoplabel.build(links=tmp_path / "links.csv", cost="etx"))


def restart(air, name):
    air.nodes[name] = air.boot(name)
    air.cut = {pair for pair in air.cut if name not in pair}
    air.run(2000)


def switch_off(air, name):
    air.cut |= {pair for other in air.nodes for pair in ((name, other), (other, name))}


@pytest.mark.parametrize("scheme", ["zones", "portal", "interval"])
@pytest.mark.parametrize("radio", ["espnow", "802.15.4", "nrf24"])
def test_only_the_packet_that_was_tried_is_lost_while_its_target_is_off(scheme, radio):
    plan = Scenario([Flow("meter", "gateway", count=30, payload=1)], [Outage("gateway", 10.1, 20.1)])
    results = hoplabel.emulate(
        hoplabel.build(STREET, 1, scheme=scheme, radio=radio, payload=3), radio=radio, scenario=plan
    )
    assert (results.delivered, results.delivered_twice, results.drops["no_ack"]) == (29, 0, 1)


def test_a_relay_does_not_repeat_a_packet_whose_acknowledgement_it_missed():
    air = Air(hoplabel.build(STREET, 1, scheme="zones"))
    air.cut = {("gateway", "relay")}
    for payload in (b"arrived", b"never tried"):
        air.nodes["meter"].send(air.nodes["gateway"].address, payload)
    air.run(500)
    restart(air, "gateway")
    assert air.got == [b"arrived", b"never tried"]


def test_a_copy_that_came_by_a_detour_is_not_given_to_the_restarted_target(diamond):
    """The first copy arrives, but the source misses its acknowledgement and sends another by the other relay."""
    air = diamond
    air.cut = {("a", "s")}
    air.nodes["s"].send(air.nodes["t"].address, b"once")
    air.run(5)
    switch_off(air, "t")
    air.nodes["b"].send(air.nodes["t"].address, b"tried in vain")  # so that the copy waits behind it, untried
    air.run(1000)
    assert len(air.nodes["b"].forwarder.queue) == 2
    restart(air, "t")
    assert air.got == [b"once"]


def test_a_packet_that_was_heard_twice_is_not_given_to_the_restarted_target(diamond):
    """The relay cannot reach the target and the source cannot hear the relay, so the source goes the other way."""
    air = diamond
    air.cut = {("a", "s"), ("a", "t")}
    air.nodes["a"].send(air.nodes["t"].address, b"tried in vain")
    air.nodes["s"].send(air.nodes["t"].address, b"once")
    air.run(12)
    assert air.nodes["a"].drops["duplicate"]
    air.cut.add(("s", "a"))  # so that the relay hears nothing of the search
    air.run(1000)
    assert (air.got, len(air.nodes["a"].forwarder.queue)) == ([b"once"], 2)
    restart(air, "t")
    assert air.got == [b"once"]


def test_a_build_that_is_served_again_repeats_no_packet_id():
    site = hoplabel.Site.of([(0, 0), (1, 0)], "ab")
    first, second = hoplabel.build(site, 1), hoplabel.build(site, 1, scheme="zones")
    node, ids = Node(first.labels[0], (250, 9, True), 1, 0), set()
    for now in range(0, 5000, 1000):
        node.tick(now)
        forwarder = node.add_build(second.labels[0], (), {})
        ids |= {new_header(forwarder.framer, second.labels[1], False, 0) for _ in range(20)}
        node.drop_other_build()
    assert len(ids) == 100
