"""Experiments, from the outside."""

import gc
import json
import os
import re
import shlex
import subprocess
from collections import Counter
from pathlib import Path

import psutil
import pytest
import simpy
from harness.support import CASES, ROOT, read_rows, reference_bundle, tool

import hoplabel
from emulator import loop
from emulator.record.tracker import Flight
from hoplabel import Flow, Outage, Scenario

REASONS = {"no_route", "no_ack", "queue_full", "node_died", "unreachable", "unfinished"}


def test_packets_take_the_routers_routes(every_scheme, tmp_path):
    for bundle in every_scheme.values():
        results = hoplabel.emulate(bundle, packets=60, csv=tmp_path / "packets.csv")
        assert results.delivered == results.reachable == 60
        for row in read_rows(tmp_path / "packets.csv"):
            route = hoplabel.route(bundle, row["source"], row["target"])
            assert (int(row["hops"]), float(row["stretch"])) == (len(route.hops) - 1, pytest.approx(route.stretch))


def test_steady_traffic_asks_nothing(field):
    assert hoplabel.emulate(field, packets=500).frames["who_has"] == len(field)  # each node's one hello


@pytest.mark.parametrize("cache", [1, 4])
def test_more_neighbours_than_the_cache_holds(field, cache):
    results = hoplabel.emulate(field, packets=200, cache=cache, rate=10)
    assert (results.delivered, results.stretch_max) == (200, hoplabel.emulate(field, packets=200).stretch_max)


def test_an_overflowed_cache_still_settles_for_a_steady_flow(field):
    def questions(count):
        flow = Flow(field.names[0], field.names[120], count=count, interval=0.005, start=0)
        return hoplabel.emulate(field, cache=4, scenario=Scenario([flow])).frames["who_has"]

    assert questions(1) == questions(15) > len(field)


@pytest.mark.slow
@pytest.mark.parametrize(
    "trouble",
    [
        {"radio": "ideal", "rate": 1e6, "gateway": "0", "packets": 1500},
        {"radio": "802.15.4", "rate": 2000},
        {"radio": "802.15.4", "edge_success": 0, "dead": 0.2},
        {"radio": "espnow", "rate": 3000, "gateway": "0", "edge_success": 0.1},
        {"radio": "lora", "rate": 5, "edge_success": 0.2},
        {"radio": "802.15.4", "rate": 500, "duration": 0.5},
    ],
    ids=str,
)
def test_every_packet_is_accounted_for_and_none_arrives_twice(field, trouble, monkeypatch, tmp_path):
    monkeypatch.setattr(loop, "_OPEN_PACKETS", 20)
    got = Counter()

    def setup(node):
        node.on_packet = lambda sender, payload, reply: got.update([payload])

    outages = [Outage(name, start=0.01 * place, end=0.02 * place) for place, name in enumerate(field.names[::10])]
    options = {"packets": 600, "duration": 5000, "scenario": Scenario(outages=outages), "csv": tmp_path / "p.csv"}
    results = hoplabel.emulate(field, app=setup, **options | trouble)
    assert results.sent == results.delivered + sum(results.lost.values())
    assert set() < results.lost.keys() <= REASONS
    assert (len(got), max(got.values()), results.delivered_twice) == (results.delivered, 1, 0)
    rows = read_rows(tmp_path / "p.csv")
    assert Counter(row["outcome"] for row in rows) == {"delivered": results.delivered, **results.lost}


def test_the_seed_decides_everything(field):
    traces = [
        hoplabel.emulate(field, radio="espnow", packets=50, dead=0.05, seed=seed).trace_sha256 for seed in (1, 1, 2)
    ]
    assert traces[0] == traces[1] != traces[2]


def test_a_seed_means_the_same_packets_on_every_radio(field, tmp_path):
    pairs = []
    for radio in ("ideal", "802.15.4"):
        plan = Scenario([Flow("0", "1", count=9, interval=0.1)])
        hoplabel.emulate(field, radio=radio, packets=30, scenario=plan, csv=tmp_path / "p.csv")
        pairs.append(Counter((row["source"], row["target"]) for row in read_rows(tmp_path / "p.csv")))
    assert pairs[0] == pairs[1]


def test_idle_timers_do_not_lengthen_a_run(field):
    whole, holed = (hoplabel.emulate(field, radio="802.15.4", packets=40, dead=dead) for dead in (0, 0.1))
    assert holed.frames["search"]
    assert holed.emulated_seconds < 1.3 * whole.emulated_seconds


def test_natural_arguments(field, tmp_path):
    def setup(node):
        def poll():
            node.after(0.0, poll)

        poll()
        node.send(node.contacts["12"], "text")

    results = hoplabel.emulate(field, app=setup, contacts="12", dead=0.99, duration=0.05)
    assert (results.dead, results.delivered > 0) == (198, True)  # the contact was spared
    assert hoplabel.emulate(field, scenario=Scenario([Flow(1, 30, start=2)]), csv=tmp_path / "p.csv").delivered == 1
    assert read_rows(tmp_path / "p.csv")[0]["sent_s"] == "2.0"
    assert hoplabel.emulate(field, scenario=Scenario(outages=[Outage("1")])).sent == 1000
    for key in (b"0123456789abcdef", "0123456789abcdef"):
        with pytest.raises(hoplabel.InputError, match=r"^the key must be given as the path of a file that exists$"):
            hoplabel.emulate(field, key=key)


def test_a_forgotten_contact_is_explained(field, tmp_path):
    (tmp_path / "app.py").write_text("def setup(node):\n    node.contacts['12']\n")
    with pytest.raises(hoplabel.CheckError, match=r"line 2 of the application.*--contact 12"):
        hoplabel.emulate(field, app=tmp_path / "app.py")


def test_finished_packets_are_forgotten(every_scheme, monkeypatch):
    monkeypatch.setattr(loop, "_OPEN_PACKETS", 100)
    remembered = []

    def count(stage, done, total):
        if done > 5000:
            remembered.append(sum(type(thing) is Flight for thing in gc.get_objects()))

    gc.collect()
    assert hoplabel.emulate(every_scheme["interval"], packets=8000, progress=count).delivered == 8000
    assert max(remembered) < 1000


def test_a_path_is_that_of_the_copy_that_met_the_outcome():
    loop_and_stray_copy, later_copy = [0, 1, 1, 2, 1, 4, 2, 1, 1, 3], [4, 3]
    flight = Flight(0, 0, 3, 0, True, [*loop_and_stray_copy, *later_copy], last_node=3)
    flight.ends_by_outcome = len(loop_and_stray_copy)
    assert flight.path() == [0, 1, 2, 1, 3]


def test_a_long_timer_does_not_fill_the_event_queue(field):
    waiting = []

    def count(stage, done, total):
        if done == total == 3000:
            waiting.append(sum(type(thing) is simpy.Timeout for thing in gc.get_objects()))

    gc.collect()
    options = {"radio": "lora", "packets": 3000, "progress": count}
    hoplabel.emulate(
        hoplabel.build(CASES["three_points"], 1), app=lambda node: node.after(2 * 86_400_000, print), rate=1, **options
    )
    assert max(waiting) < 50


def test_what_a_full_queue_refuses_was_not_sent(tmp_path):
    bundle = hoplabel.build(CASES["three_points"], 1)
    taken = []

    def setup(node):
        if node.name == "0":
            taken.extend(node.send(node.contacts["2"], b"") for _ in range(20))

    results = hoplabel.emulate(bundle, app=setup, contacts=["2"], csv=tmp_path / "p.csv")
    assert (results.sent, results.reachable, results.delivered, results.lost) == (sum(taken), 16, 16, {})
    assert (results.refused, len(read_rows(tmp_path / "p.csv"))) == (4, 16)
    flow = hoplabel.emulate(bundle, scenario=Scenario([Flow("0", "2", count=20, interval=0)]))
    assert (flow.sent, flow.refused, flow.lost) == (20, 0, {"queue_full": 4})  # nobody could try these again


def test_what_arrives_was_reachable(tmp_path):
    blink = Scenario([Flow("0", "2", count=10, interval=0.02)], [Outage("1", 0, 0.09)])
    results = hoplabel.emulate(
        hoplabel.build(CASES["three_points"], 1), radio="espnow", scenario=blink, csv=tmp_path / "p.csv"
    )
    assert results.delivered == results.reachable == 10
    assert {row["reachable"] for row in read_rows(tmp_path / "p.csv")} == {"1"}


def test_no_file_is_used_for_two_purposes(field, tmp_path):
    (tmp_path / "plan.toml").write_text("# mine")
    (tmp_path / "link").symlink_to(tmp_path / "out")
    for first, second in [("csv", "pcap"), ("pcap", "report")]:
        with pytest.raises(hoplabel.InputError, match="also uses that file"):
            hoplabel.emulate(field, **{first: tmp_path / "out", second: str(tmp_path / "link")})
    with pytest.raises(hoplabel.InputError, match="also uses that file"):
        hoplabel.emulate(field, scenario=tmp_path / "plan.toml", csv=tmp_path / "plan.toml")
    assert hoplabel.emulate(field, packets=1, csv=os.devnull, pcap=os.devnull).sent == 1


@pytest.mark.parametrize("error", [RuntimeError("mine"), FileNotFoundError(2, "mine"), SystemExit(3)], ids=repr)
@pytest.mark.parametrize("failing_stage", ["Starting nodes", "Emulating"])
def test_the_callers_own_error_comes_back_as_it_is(field, tmp_path, error, failing_stage):
    def progress(stage, done, total):
        if stage == failing_stage:
            raise error

    with pytest.raises(type(error)) as raised:
        hoplabel.emulate(field, packets=5, progress=progress, csv=tmp_path / "p.csv")
    assert (raised.value, os.listdir(tmp_path)) == (error, [])


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="this system has no /dev/full")
def test_a_full_disk_names_the_file_that_is_on_it(field, tmp_path):
    with pytest.raises(hoplabel.InputError, match=r"^cannot write /dev/full: No space"):
        hoplabel.emulate(field, pcap="/dev/full", csv=tmp_path / "p.csv")


def test_the_report_holds_all_that_repeats_the_run(cli, field):
    field.save("NET.hop")
    Path("key").write_text("0123456789abcdef")
    Path("app.py").write_text("def setup(node): node.send(node.contacts['3'], node.sense('s', None))")
    Path("plan.toml").write_text("outage = [{node = 5, start = 1}]\nsensor = [{name = 's', values = ['warm']}]")
    flags = "--radio espnow --edge-success 0.625 --interference 1.75 --cache 37 --no-rescue --rate 3.25 --payload 13"
    flags += " --packets 9 --gateway 7 --dead 0.1 --seed 4 --duration 3 --key key --app app.py --contact 3"
    first = cli("emulate", "NET.hop", *flags.split(), "--scenario", "plan.toml", "--report", "r.html", "--json").json
    page = Path("r.html").read_text()
    data = json.loads(re.search('type="application/json">(.*?)</script>', page)[1])
    assert (data["build"]["scheme"], data["build"]["id"]) == ("portal", field.build_id)
    assert "0123456789abcdef" not in page
    Path("scenario.toml").write_text(data["scenario"])
    again = cli(*shlex.split(data["command"].replace("\\\n", ""))[1:], "--json").json
    assert again["trace_sha256"] == first["trace_sha256"]


def test_a_scenario_with_an_outage(tmp_path):
    (tmp_path / "plan.toml").write_text(
        '[[flow]]\nsource = 0\ntarget = "2"\ncount = 30\nstart = 0.5\n[[outage]]\nnode = "1"\nstart = 10\nend = 20\n'
    )
    results = hoplabel.emulate(hoplabel.build(CASES["three_points"], 1), scenario=tmp_path / "plan.toml")
    assert (results.delivered, results.lost, results.dead) == (24, {"unreachable": 6}, 1)  # the last 4 s were held


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("[[flow]]\nsource='0'", "flow 1: target is missing"),
        ("[[flow]]\nsource='0'\ntarget='1'\ncuont=2", "unknown key 'cuont'"),
        ("[[flow]]\nsource='0'\ntarget='x'", "no node is named 'x'"),
        ("[[flow]]\nsource='0'\ntarget='1'\ninterval=nan", "interval must be"),
        ("[[outage]]\nnode='0'\nstart=5\nend=1", "end must be"),
        ("[[sensor]]\nname='s'", "sensor 1: values is missing"),
        ("[[sensor]]\nname='s'\nvalues=[]", "at least one value"),
        ("[[sensor]]\nname='s'\nvalues=[nan]", "a finite number"),
        ("[[sensor]]\nname='s'\nvalues=[1]\nnode='x'", "no node is named 'x'"),
        ("[[sensor]]\nname='s'\nvalues=[1]\n" * 2, "twice"),
        ("[flow]", r"under \[\[flow"),
        ("flow = ", "Invalid value"),
    ],
)
def test_a_bad_scenario_is_explained(field, tmp_path, text, cause):
    (tmp_path / "plan.toml").write_text(text)
    with pytest.raises(hoplabel.InputError, match=cause):
        hoplabel.emulate(field, scenario=tmp_path / "plan.toml")


def test_addresses_that_do_not_fit_the_radio_are_refused(field):
    with pytest.raises(hoplabel.InputError, match="build with --radio nrf24 --payload 8"):
        hoplabel.emulate(field, radio="nrf24")


class TestMicroPythonEngine:
    @pytest.fixture(autouse=True)
    def _leaves_no_process(self, micropython):
        yield
        assert [child for child in psutil.Process().children() if child.name() == "micropython"] == []

    @pytest.mark.slow
    def test_both_engines_agree_on_a_thousand_nodes(self):
        bundle = reference_bundle("generated")
        runs = [
            hoplabel.emulate(bundle, radio="802.15.4", engine=engine, packets=200)
            for engine in ("cpython", "micropython")
        ]
        assert runs[0].trace_sha256 == runs[1].trace_sha256

    @pytest.mark.parametrize("radio", ["802.15.4", "lora"])
    def test_both_engines_agree_under_trouble(self, radio, tmp_path):
        bundle = hoplabel.build(hoplabel.Site.of(hoplabel.generate("uniform", 60), ["gateway", "é", *range(2, 60)]), 1)
        (tmp_path / "key").write_bytes(bytes(range(200, 232)))
        options = {
            "app": ROOT / "examples/sensor_app.py",
            "contacts": ["gateway", "é"],
            "key": tmp_path / "key",
            "cache": 6,
        }
        options |= {
            "radio": radio,
            "edge_success": 0.5,
            "dead": 0.05,
            "scenario": Scenario(outages=[Outage("é", 5, 9)]),
        }
        first, second = (hoplabel.emulate(bundle, engine=engine, **options) for engine in ("cpython", "micropython"))
        assert first.trace_sha256 == second.trace_sha256
        assert first.delivered == second.delivered > 0


def test_tshark_reads_the_capture(field, tmp_path):
    results = hoplabel.emulate(field, radio="802.15.4", packets=200, dead=0.05, pcap=tmp_path / "air.pcap")
    fields = ["-T", "fields", "-e", "frame.protocols", "-e", "_ws.malformed", "-e", "_ws.expert", "-e", "wpan.src16"]
    output = subprocess.run(
        [tool("tshark"), "-n", "-r", tmp_path / "air.pcap", *fields], capture_output=True, text=True
    )
    rows = [line.split("\t") for line in output.stdout.splitlines()]
    assert len(rows) == sum(results.frames.values())
    assert {tuple(row[:3]) for row in rows} == {("wpan:data", "", "")}
    assert {int(row[3], 16) for row in rows} == set(range(len(field)))
