"""A protocol of the user's own, and applications over every protocol."""

import copy
import dataclasses
import gc
import runpy
import time
from pathlib import Path

import numpy as np
import pytest
from harness.support import ROOT

import hoplabel
from hoplabel import CheckError, Flow, InputError, Outage, Protocol, Scenario

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

GREEDY = ROOT / "examples/greedy.py"
A_TO_D = Scenario([Flow("a", "d")])


def line(scheme="zones", **options):
    return hoplabel.build([(name, 0.9 * x, 0) for x, name in enumerate("abcd")], 1, scheme=scheme, **options)


class Rightwards(Protocol):
    def route(self, packet):
        self.unicast(self.neighbour(+1), packet)

    def receive(self, frame):
        (self.deliver if frame.packet.target == self.id else self.route)(frame.packet)

    def neighbour(self, step):
        return self.bundle.id_of(chr(ord(self.bundle.names[self.id]) + step))


def test_the_example_delivers_just_the_packets_that_geometry_allows():
    bundle = hoplabel.build(hoplabel.generate("holes", 100, seed=1), 1, scheme="zones")

    def greedy(node, target):
        distances, hops = np.linalg.norm(bundle.points - bundle.points[target], axis=1), 0
        while node != target:
            best = min(bundle.neighbours(node), key=distances.__getitem__, default=node)
            if distances[best] >= distances[node]:
                return "dead_end", bundle.names[node], None
            node, hops = best, hops + 1
        return "delivered", bundle.names[node], hops

    results = hoplabel.emulate(bundle, protocol=runpy.run_path(str(GREEDY))["Greedy"], packets=400)
    assert (results.protocol, results.frames["hello"], results.lost["dead_end"] > 0) == ("Greedy", 300, True)
    for packet in filter(lambda packet: packet["reachable"], results.packets):
        fate = packet["outcome"], packet["last_node"], packet["hops"]
        assert fate == greedy(packet["source_id"], packet["target_id"])


def test_the_command_takes_a_file_and_its_settings_for_every_seed(cli):
    line().save("net.hop")
    words = "emulate", "net.hop", "--protocol", GREEDY, "--set", "hellos=5", "--packets", 9, "--json"
    runs = cli(*words, "--seeds", 2).json["runs"]
    assert [(run["protocol"], run["frames"]["hello"], run["delivered"]) for run in runs] == [("Greedy", 20, 9)] * 2
    assert runs[1]["trace_sha256"] == cli(*words, "--seed", 1).json["trace_sha256"]


@pytest.mark.parametrize("radio", ["ideal", "802.15.4", "espnow", "nrf24", "lora"])
def test_a_neighbour_need_not_have_been_heard_and_a_retry_is_not_passed_up(radio):
    plan = Scenario([Flow("a", "d", count=30, interval=100)])
    lossy = {} if radio == "ideal" else {"edge_success": 0.7}
    results = hoplabel.emulate(line(), radio=radio, protocol=Rightwards, scenario=plan, settings={"tries": 50}, **lossy)
    assert (results.delivered, results.delivered_twice) == (30, 0)
    assert results.frames["data"] > 90 or radio == "ideal"


def test_done_is_told_the_outcome_and_the_tries_and_bodies_arrive():
    log = []

    class Asking(Rightwards):
        frame_kinds = ("question", "shout")

        def route(self, packet):
            self.unicast(self.neighbour(+1), packet, body=b"rank", done=lambda *outcome: log.append(outcome))
            for _ in range(2):  # equal frames are no retries
                self.unicast(self.neighbour(+1), body=b"?")
            self.broadcast(kind="shout")
            self.unicast(self.neighbour(+2), done=lambda *outcome: log.append(outcome))

        def receive(self, frame):
            log.append((frame.kind, frame.body, frame.is_broadcast, frame.packet and frame.packet.hops))

    results = hoplabel.emulate(line(), protocol=Asking, scenario=A_TO_D, settings={"tries": 3}, duration=1)
    question = "question", b"?", False, None
    assert log == [("data", b"rank", False, 1), (True, 1), ("shout", b"", True, None), question, question, (False, 3)]
    assert (results.frames, results.lost) == ({"data": 1, "ack": 0, "question": 5, "shout": 1}, {"died_out": 1})


def test_a_packet_may_be_kept_anywhere_and_dies_with_its_node():
    class Slow(Rightwards):
        def route(self, packet):
            self.timer(100_000, lambda: Rightwards.route(self, packet))

    assert hoplabel.emulate(line(), protocol=Slow, scenario=A_TO_D).latency_ms["p50"] == 300_000
    plan = Scenario(A_TO_D.flows, [Outage("b", 150)])
    (packet,) = hoplabel.emulate(line(), radio="espnow", protocol=Slow, scenario=plan).packets
    assert (packet["outcome"], packet["last_node"]) == ("node_died", "b")


def test_runs_end_whatever_a_protocol_does_with_its_packets():
    class Hoarding(Rightwards):
        def route(self, packet):
            self.kept = packet

    class Littering(Rightwards):
        def route(self, packet):
            cycle = [packet]
            cycle.append(cycle)

    class Looping(Rightwards):
        def receive(self, frame):
            self.unicast(frame.sender, frame.packet)

    class Stubborn(Rightwards):
        def route(self, packet):
            self.unicast(self.neighbour(+2), packet, done=lambda *_: self.timer(9000, lambda: self.route(packet)))

    class Remembering(Rightwards):
        def route(self, packet):
            self.kept = packet
            self.drop(packet, "no_way")

    class Copying(Rightwards):
        def route(self, packet):
            other = copy.deepcopy(dataclasses.replace(packet))
            self.timer(2000, lambda: Rightwards.route(self, other))

    lost = [hoplabel.emulate(line(), protocol=each, scenario=A_TO_D).lost for each in (Stubborn, Remembering, Copying)]
    assert lost == [{"unfinished": 1}, {"no_way": 1}, {}]
    gc.disable()
    try:
        lost = [
            hoplabel.emulate(line(), protocol=each, scenario=A_TO_D).lost for each in (Hoarding, Littering, Looping)
        ]
    finally:
        gc.enable()
    assert lost == [{"unfinished": 1}, {"died_out": 1}, {"hop_limit": 1}]


def test_a_packet_that_finds_the_queue_full_later_is_lost_and_not_refused():
    class Late(Rightwards):
        def route(self, packet):
            self.timer(10, lambda: [Rightwards.route(self, packet) for _ in range(2)])

    plan = Scenario([Flow("a", "b", count=100, interval=0)])
    results = hoplabel.emulate(line(), protocol=Late, scenario=plan)
    assert (results.refused, results.delivered, results.lost) == (0, 32, {"queue_full": 68})
    assert sorted(packet["packet"] for packet in results.packets) == list(range(100))


def test_equal_frames_to_many_neighbours_all_arrive_and_a_dead_one_holds_up_no_other():
    heard = []

    class Pinging(Rightwards):
        def start(self):
            for turn in range(5) if self.id == 0 else ():
                self.timer(1 + 100 * turn, lambda: [self.unicast(other, body=b"ping") for other in range(1, 9)])

        def receive(self, frame):
            heard.append(self.now())

    crowd = hoplabel.build([(x / 10, 0) for x in range(9)], 1)
    plan = Scenario(outages=[Outage(crowd.names[1])])
    hoplabel.emulate(crowd, protocol=Pinging, scenario=plan, packets=0, warm_up=0, duration=9, settings={"tries": 200})
    assert (len(heard), max(heard) < 450) == (5 * 7, True)


def test_a_protocol_adds_its_own_events():
    class Telling(Rightwards):
        def route(self, packet):
            self.note(packet, "no route yet")

    events = hoplabel.emulate(line(), protocol=Telling, scenario=A_TO_D, events=True).events
    assert [(event["event"], event["reason"]) for event in events] == [("sent", None), ("note", "no route yet")]


def test_the_example_keeps_off_leaves_and_needs_positions():
    bundle = hoplabel.build(hoplabel.generate("uniform", 40), 1, leaves=list(map(str, range(10))))
    events = hoplabel.emulate(bundle, protocol=GREEDY, packets=200, events=True).events
    sources = {event["packet"]: event["node"] for event in events if event["event"] == "sent"}
    assert all(int(each["node"]) >= 10 or sources[each["packet"]] == each["node"] for each in events if each["attempt"])
    with pytest.raises(InputError, match="needs the nodes' positions"):
        hoplabel.emulate(hoplabel.build(links=[("a", "b")]), protocol=GREEDY)


STATEFUL = """
from __future__ import annotations
import dataclasses, hoplabel, beside

@dataclasses.dataclass
class Count:
    packets: int = 0

COUNT = Count()

class Mine(hoplabel.Protocol):
    receive = print
    def route(self, packet):
        COUNT.packets += beside.STEP
        self.drop(packet, str(COUNT.packets))
"""


def test_a_file_is_an_ordinary_module_and_starts_afresh_for_each_seed(tmp_path):
    (tmp_path / "mine.py").write_text(STATEFUL)
    (tmp_path / "beside.py").write_text("STEP = 1")
    spread = hoplabel.emulate(line(), protocol=tmp_path / "mine.py", packets=2, seeds=8)
    assert [run.lost for run in spread.runs] == [{"1": 1, "2": 1}] * 8


@pytest.mark.parametrize("method", ["start", "route"])
def test_a_protocol_that_hangs_is_stopped(monkeypatch, method):
    def hang(self, *_):
        while True:
            pass

    monkeypatch.setattr("emulator.engines.worker.TIMEOUT_SECONDS", 0.5)
    with pytest.raises(CheckError, match=r"hung for 0.5 s \(line \d+ of test_protocols.py"):
        hoplabel.emulate(line(), protocol=type("Hanging", (Rightwards,), {method: hang}), scenario=A_TO_D)


def test_the_watchdog_keeps_no_packet_alive(monkeypatch):
    class Forgetting(Rightwards):
        def route(self, packet):
            time.sleep(0 if self.now() > 500 else 1.1)  # so that the watchdog sees the first call

    monkeypatch.setattr("emulator.engines.watchdog._POLL_SECONDS", 1)
    plan = Scenario([Flow("a", "d", count=2, interval=1)])
    results = hoplabel.emulate(line(), protocol=Forgetting, scenario=plan, warm_up=0)
    assert [packet["packet"] for packet in results.packets] == [0, 1]  # in the order in which they were let go


def test_settings_have_the_kind_of_their_default():
    seen = []

    class Tuned(Rightwards):
        defaults = {"gain": 1, "eager": True, "mode": "a", "tries": 2}  # noqa: RUF012

        def start(self):
            seen.append(dict(self.settings))

    hoplabel.emulate(line(), radio="lora", protocol=Tuned, packets=0, settings={"gain": 0.5, "eager": False, "sf": 8})
    assert seen[0] == {"gain": 0.5, "eager": False, "mode": "a", "tries": 2, "backoff_ms": 0}
    for settings, cause in [
        ({"gain": "much"}, "gain must be a number"),
        ({"eager": "maybe"}, "true or false"),
        ({"tries": 0}, "tries must be a whole number from 1"),
        ({"gian": 1}, "^the settings of Tuned are tries, backoff_ms, gain.* has no setting 'gian'$"),
    ]:
        with pytest.raises(InputError, match=cause):
            hoplabel.emulate(line(), protocol=Tuned, settings=settings)


HEAD = "import hoplabel\nclass Mine(hoplabel.Protocol):\n    def receive(self, frame): pass\n"


@pytest.mark.parametrize(
    ("source", "cause", "status"),
    [
        ("x = 1", "must define one subclass of hoplabel.Protocol, and it has none", 2),
        ("class", "is not valid Python", 2),
        ("import nowhere", "cannot be loaded: ModuleNotFoundError", 2),
        (HEAD, "Mine must define route", 2),
        (HEAD + "class Other(hoplabel.Protocol): pass", "it has Mine, Other", 2),
        (HEAD + "    route = receive\n    def __init__(self): pass", "in start()", 2),
        (HEAD + "    route = receive\n    frame_kinds = 'hello'", "must be a list", 2),
        (HEAD + "    def route(self, packet): 1 / 0", "ZeroDivisionError: division by zero (line 4 of mine.py)", 1),
        (HEAD + "    route = receive\n    def start(self): self.nothing", "'nothing' (line 5 of mine.py)", 1),
        (HEAD + "    def route(self, packet): self.deliver(packet)", "can deliver this packet", 1),
        (HEAD + "    def route(self, packet): self.broadcast(b'hello')", "pass your own bytes as body=", 1),
        (HEAD + "    def route(self, packet): self.broadcast(kind='x')", "add 'x' to the protocol's frame_kinds", 1),
        (HEAD + "    def route(self, packet): self.unicast(99, packet)", "no node has the id 99", 1),
        (HEAD + "    def route(self, packet): self.unicast(packet, 1)", "takes a neighbour's id first", 1),
        (HEAD + "    def route(self, packet): self.broadcast(body=(1, 2))", "a body is bytes, not tuple", 1),
        (HEAD + "    def route(self, packet): self.deliver(None)", "expected a packet", 1),
        (HEAD + "    def route(self, packet): self.drop(packet, 'unreachable')", "cannot be the reason", 1),
        (HEAD + "    def route(self, packet): self.drop(packet, 'delivered')", "cannot be the reason", 1),
    ],
)
def test_mistakes_are_named(cli, source, cause, status):
    line().save("net.hop")
    Path("mine.py").write_text(source)
    assert cli("emulate", "net.hop", "--protocol", "mine.py", "--packets", 1).refused(cause, status)


@pytest.mark.parametrize("scheme", ["zones", "portal"])
@pytest.mark.parametrize("protocol", ["hoplabel", "rpl", "flooding", GREEDY])
def test_an_application_sees_the_same_over_every_protocol(protocol, scheme):
    bundle, log, long = line(scheme, leaves=["d"] if scheme == "zones" else []), [], bytes(range(250)) * 2

    def setup(node):
        def hear(sender, payload, reply_address):
            log.append((node.name, bundle.names[sender], payload))
            if reply_address:
                node.send(reply_address, b"thanks")

        node.on_packet = hear
        if node.name == "c":
            gateway = node.contacts["a"]
            node.timer(200_000, lambda: node.send(gateway, str(node.sense("light", None)), reply=True))
            node.timer(210_000, lambda: node.send(gateway, long, done=log.append))

    plan = Scenario(sensors=[hoplabel.Sensor("light", [7])])
    options = {"radio": "802.15.4", "contacts": ["a"], "scenario": plan, "duration": 400}
    results = hoplabel.emulate(bundle, protocol=protocol, app=setup, **options)
    assert log == [("a", "c", b"7"), ("c", "a", b"thanks"), ("a", "c", long), True]
    assert results.delivered >= 12  # the message takes five fragments, and each is answered
    assert ("hello" in results.frames, "dio" in results.frames) == (protocol in ("hoplabel", GREEDY), protocol == "rpl")


def test_an_applications_packet_costs_another_protocol_no_more_bytes_than_any():
    def setup(node):
        if node.name == "a":
            node.send(node.contacts["d"], bytes(8))

    options = {"radio": "espnow", "protocol": Rightwards}
    ours = hoplabel.emulate(line(), app=setup, contacts=["d"], duration=1, **options)
    assert ours.airtime_seconds == hoplabel.emulate(line(), scenario=A_TO_D, **options).airtime_seconds > 0


def test_an_application_over_another_protocol_is_refused_by_a_full_queue_and_blamed_for_its_errors():
    answers = []

    def setup(node):
        if node.name == "a":
            answers.extend(node.send(node.contacts["d"], b"x") for _ in range(70))

    results = hoplabel.emulate(line(), protocol=Rightwards, app=setup, contacts=["d"], duration=5)
    assert (answers.count(False), results.refused, results.delivered) == (6, 6, 64)
    with pytest.raises(CheckError, match=r"node 'a' failed: KeyError.*--contact d"):
        hoplabel.emulate(line(), protocol=Rightwards, app=setup)
