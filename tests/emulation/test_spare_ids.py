"""Bundles with room to mend, in which a node's id in frames is not its index."""

import json
import struct
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from harness.support import ROOT, captured, read_rows, shared, tool, walk

import hoplabel
from codec.budget import FrameBudget
from codec.frame import FrameType, decode_frame
from codec.mgmt import is_management
from codec.pdu import PduKind
from emulator.stacks.managed import ManagedStack
from emulator.stacks.pings import PingFinder
from emulator.verify import verifier
from emulator.verify.compiled_router import twin
from emulator.verify.next_hops import RouterHops
from hoplabel import Flow, Outage, Scenario, Site
from host_preprocess.mending.revisions import present_part
from node_runtime import Router

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def site_of(points):
    return Site.of(points, [f"n{row}" for row in range(len(points))])


def mended(points, **options):
    """Build without the last node, and mend for a site that has it and lacks n3."""
    old = hoplabel.build(site_of(points[:-1]), 1, spare=True, **options)
    new = hoplabel.build(site_of(points), mend=old, without=["n3"])
    assert new.digest == old.digest
    assert new.ids[-1] > len(new)
    return new


def street(nodes=5, **options):
    return hoplabel.build(site_of([(0.9 * place, 0) for place in range(nodes)]), 1, spare=True, **options)


def id_of(bundle, name):
    return int(bundle.ids[bundle.id_of(name)])


@pytest.fixture(scope="module")
def bundles():
    small = hoplabel.generate("uniform", 40)
    made = {
        "small": mended(small),
        "wide": mended(hoplabel.generate("uniform", 200, seed=1)),
        "islands": mended(np.vstack([small[:1] + 99, small + 50, small])),
        "leaves": mended(small, leaves=["n5", "n8"]),
    }
    assert made["wide"].id_space > 256
    assert hoplabel.inspect(made["islands"])["islands"] >= 3
    return made


@pytest.fixture(params=["small", "wide", "islands", "leaves"])
def bundle(request, bundles):
    return bundles[request.param]


# The emulator


def test_every_reachable_packet_arrives_and_the_records_give_the_ids_in_frames(bundle, tmp_path):
    results = hoplabel.emulate(bundle, packets=40, pcap=tmp_path / "air.pcap", report=tmp_path / "report.html")
    assert results.delivered == results.reachable > 10
    assert [node["id"] for node in results.nodes] == bundle.ids[bundle.site_order].tolist()
    frames = [decode_frame(each) for each in captured(tmp_path / "air.pcap") if not is_management(each)]
    seen = {(each.body.source, each.body.target, each.body.sequence) for each in frames if each.type == FrameType.DATA}
    for packet in results.packets:
        ends = id_of(bundle, packet["source"]), id_of(bundle, packet["target"])
        assert (packet["source_id"], packet["target_id"]) == ends
        if packet["outcome"] == "delivered":
            assert (*ends, packet["sequence"]) in seen
            assert packet["last_node"] == packet["target"]
            assert packet["hops"] > 0


def test_events_name_the_nodes_that_a_packet_waits_and_searches_for():
    scenario = Scenario(flows=[Flow("n0", "n4", start=1, count=1)], outages=[Outage("n2", 0)])
    events = list(hoplabel.emulate(street(), scenario=scenario, events=True).events)
    assert {each["peer"] for each in events if each["event"] == "wait" and each["node"] == "n1"} == {"n2"}
    assert {each["peer"] for each in events if each["event"] == "search"} == {"n4"}


def test_both_engines_give_one_trace(bundles, micropython):
    options = {"packets": 20, "dead": 0.1, "events": True}
    ours, theirs = (hoplabel.emulate(bundles["small"], engine=each, **options) for each in ("cpython", "micropython"))
    assert (ours.trace_sha256, list(ours.events)) == (theirs.trace_sha256, list(theirs.events))


@pytest.mark.parametrize("protocol", ["flooding", "rpl"])
def test_a_rival_carries_generated_traffic(protocol):
    results = hoplabel.emulate(street(), protocol=protocol, packets=20, rate=0.5)
    assert results.delivered == results.reachable == 20


@pytest.mark.parametrize(("protocol", "name"), [("hoplabel", "wide"), ("flooding", "wide"), ("rpl", "small")])
def test_an_application_sees_ids_and_can_reply_and_confirm(bundles, protocol, name):
    bundle, heard, confirmed = bundles[name], [], []

    def setup(node):
        def on_packet(sender, payload, reply):
            heard.append((node.name, sender))
            if reply:
                node.send(reply, b"answer")

        node.on_packet = on_packet
        if node.name == "n20":
            node.after(60_000, lambda: node.send(node.contacts["n1"], b"question", reply=True, done=confirmed.append))

    hoplabel.emulate(bundle, protocol=protocol, app=setup, contacts=["n1"], duration=90)
    assert (heard, confirmed) == ([("n1", id_of(bundle, "n20")), ("n20", id_of(bundle, "n1"))], [True])


@pytest.mark.parametrize("protocol", ["hoplabel", "flooding", "rpl"])
def test_a_packet_for_a_retired_id_is_unreachable(protocol):
    site = site_of([(0.4 * place, 0) for place in range(5)])
    old = hoplabel.build(site, 1, spare=True)
    new = hoplabel.build(site, mend=old, without=["n2"])

    def setup(node):
        if node.name == "n0":
            node.after(30_000, lambda: node.send(old.address(old.id_of("n2")), b"anyone?"))

    results = hoplabel.emulate(new, protocol=protocol, app=setup, duration=60, events=True)
    assert [packet["outcome"] for packet in results.packets] == ["unreachable"]


def test_the_frame_budget_counts_the_wider_ids(bundles):
    wide = bundles["wide"]
    room = FrameBudget("nrf24", wide.id_space, compact=True).room
    assert hoplabel.emulate(wide, radio="nrf24", payload=room, packets=1).delivered == 1
    with pytest.raises(hoplabel.InputError, match="too few"):
        hoplabel.emulate(wide, radio="nrf24", payload=room + 1)


def test_a_capture_has_the_ids_as_mac_addresses(tmp_path):
    bundle = street()
    hoplabel.emulate(bundle, radio="802.15.4", packets=5, pcap=tmp_path / "air.pcap")
    frames = list(captured(tmp_path / "air.pcap"))
    assert {struct.unpack_from("<H", frame, 5)[0] for frame in frames} <= {0xFFFF, *bundle.ids.tolist()}
    assert all(struct.unpack_from("<H", frame, 7)[0] == decode_frame(frame[9:]).sender for frame in frames)


def test_a_hosts_pings_are_told_from_other_packets_when_ids_are_wide(bundles):
    bundle = bundles["wide"]
    head = id_of(bundle, "n1").to_bytes(2) + b"\xc0\0\0" + id_of(bundle, "n2").to_bytes(2)
    finder, build = PingFinder([bundle], ()), bytes.fromhex(bundle.build_id)
    done = head + bytes([PduKind.DONE, 0, 0, 1, 0, 0])
    assert finder.is_ping_or_answer(build, done + b"a notice")
    assert not finder.is_ping_or_answer(build, done)


def test_a_managed_stack_knows_a_node_by_its_id_in_either_revision():
    old = street(12)
    new = hoplabel.build(site_of([(0.9 * place, 0) for place in range(12)]), mend=old, without=["n9"])
    assert id_of(old, "n11") != id_of(new, "n11")
    observers, targets = {}, []

    def boot(node, seed, now_ms, observer):
        observers[new.names[node]] = observer
        return SimpleNamespace(outbox=[], timers=None, link=None)

    stack = ManagedStack(new, SimpleNamespace(boot=boot), [old, new], keyed=False, pings=None)
    for node, name in enumerate(new.names):
        stack.boot(node, 0, 0, lambda event, packet_id, target: targets.append(target))
        observers[name]("runs", old.address(old.id_of(name)))
    source, target = new.id_of("n10"), new.id_of("n11")
    assert stack.address(source, target) == old.address(old.id_of("n11"))
    observers["n11"]("runs", new.address(target))
    assert stack.address(source, target) == new.address(target)
    for target_id in (id_of(old, "n11"), id_of(new, "n11"), id_of(old, "n9")):
        observers["n10"]("sent", bytes.fromhex(new.build_id) + bytes([id_of(old, "n10"), 0, 0, 0, target_id]))
    assert targets == [target, target, len(new)]


# Verifying and tracing


def test_the_compiled_twin_agrees_with_the_router(bundle, monkeypatch):
    real = RouterHops(bundle)
    fast = twin(bundle, real.routers)
    for target in [*range(len(bundle)), *np.random.default_rng(0).permutation(len(bundle)).tolist()]:
        assert fast(target).tolist() == real(target).tolist()
    verdict = hoplabel.verify(bundle)
    monkeypatch.setattr(verifier, "MAX_NODES_BY_ROUTER", 10)
    monkeypatch.setattr(verifier, "_CROSS_CHECKED_DECISIONS", 100)
    compiled = hoplabel.verify(bundle)
    assert (compiled.ok, compiled.delivered) == (True, verdict.pairs)


def test_the_compiled_twin_finds_no_route_through_a_node_that_has_gone():
    part = present_part(hoplabel.build(site_of(hoplabel.generate("uniform", 40)), 1, spare=True), ["n0"], ["n3", "n7"])
    real = RouterHops(part)
    fast = twin(part, real.routers)
    assert all(np.array_equal(fast(target), real(target)) for target in range(len(part)))
    assert not hoplabel.verify(part).ok


def test_route_follows_the_routers(bundle):
    for source, target in np.random.default_rng(0).integers(len(bundle), size=(10, 2)).tolist():
        route, path = hoplabel.route(bundle, bundle.names[source], bundle.names[target]), walk(bundle, source, target)
        assert route.delivered == bool(path) == bool(route.shortest_path)
        assert not path or [hop.node for hop in route.hops] == [bundle.names[node] for node in path]


# Exports


def test_every_export_gives_the_id_in_the_label(bundle, tmp_path):
    ids = {name: Router(label).id for name, label in zip(bundle.names, bundle.labels, strict=True)}
    hoplabel.export(bundle, tmp_path / "nodes.csv")
    assert {row["name"]: int(row["id"]) for row in read_rows(tmp_path / "nodes.csv")} == ids
    hoplabel.export(bundle, tmp_path / "map.geojson")
    features = [each["properties"] for each in json.loads((tmp_path / "map.geojson").read_text())["features"]]
    assert {each["name"]: each["id"] for each in features if "id" in each} == ids
    name = bundle.names[-1]
    hoplabel.export(bundle, tmp_path / "label.h", node=name)
    hoplabel.export(bundle, tmp_path / "router", format="micropython", node=name)
    for file in ("label.h", "router/label.py"):
        assert f"has id {ids[name]} in" in (tmp_path / file).read_text()


@pytest.mark.parametrize("name", ["wide", "islands"])
def test_a_mended_bundle_passes_the_referee(bundles, name, tmp_path):
    hoplabel.export(bundles[name], tmp_path / "nodes.csv")
    verdict = json.loads(subprocess.check_output([sys.executable, shared("referee.py"), tmp_path / "nodes.csv"]))
    assert verdict["pairs"] > 1000


def test_wireshark_names_the_ends_of_each_packet(bundles, tmp_path):
    results = hoplabel.emulate(bundles["wide"], packets=10, pcap=tmp_path / "air.pcap")
    hoplabel.export(bundles["wide"], tmp_path / "nodes.csv")
    command = [tool("tshark"), f"-Xlua_script:{ROOT}/examples/hoplabel.lua", "-ohoplabel.names:nodes.csv", "-rair.pcap"]
    command += ["-Yhoplabel.type == 0", "-Tfields", "-ehoplabel.source_name", "-ehoplabel.target_name"]
    lines = subprocess.check_output(command, cwd=tmp_path, text=True).splitlines()
    assert set(lines) == {f"{packet['source']}\t{packet['target']}" for packet in results.packets}


def test_the_commands_that_look_into_a_bundle_work(bundles, cli):
    bundles["islands"].save("net.hop")
    assert cli("route", "net.hop", "n1", "n20", "--plot", "route.png").status == 0
    assert cli("route", "net.hop", "n0", "n20").status == 1
    assert cli("verify", "net.hop").status == cli("inspect", "net.hop").status == 0
    fields = cli("inspect", "net.hop", "--node", "n20", "--json").json["fields"]
    assert next(each["value"] for each in fields if each["field"].endswith("node")) == id_of(bundles["islands"], "n20")
