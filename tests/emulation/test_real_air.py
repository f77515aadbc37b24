"""Whole networks on air that differs from their labels."""

import json
import random
import struct
from collections import Counter, defaultdict
from itertools import pairwise
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from harness.support import Air, patchy_air, read_rows, reference_bundle, write_survey
from scipy.stats import binomtest, t

import hoplabel
from emulator.record.spread import Spread
from hoplabel import Flow, Scenario

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
TRIANGLE = hoplabel.Site.of([(0, 0), (0.45, 0.4), (0.9, 0)], ["a", "relay", "b"])
LINE = hoplabel.Site.of([(0, 0), (1, 0), (2, 0)], "abc")


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["zones", "portal"])
@pytest.mark.parametrize("radio", ["ideal", "802.15.4", "espnow", "nrf24", "lora"])
@pytest.mark.parametrize(("there", "back"), [(0, 1), (1, 0), (0, 0), (0.05, 0.05)])
def test_a_poor_direct_link_beside_a_sound_route_loses_nothing(tmp_path, scheme, radio, there, back):
    survey = tmp_path / "links.csv"
    survey.write_text(f"src,dst,pdr\na,b,{there}\nb,a,{back}\na,relay,1\nrelay,a,1\nb,relay,1\nrelay,b,1\n")
    options = {"radio": radio, "scenario": Scenario([Flow("a", "b", count=20, interval=60 if radio == "lora" else 1)])}
    drawn = hoplabel.emulate(hoplabel.build(TRIANGLE, 1, scheme=scheme), air=survey, **options)
    surveyed = hoplabel.emulate(hoplabel.build(TRIANGLE, links=survey, scheme=scheme), **options)
    assert [(run.delivered, run.delivered_twice) for run in (drawn, surveyed)] == [(20, 0)] * 2
    if scheme == "zones":
        assert (surveyed.frames["data"], surveyed.hops) == (40, 40)  # it never tries the poor link


@pytest.mark.slow
def test_with_30_percent_of_the_links_gone(tmp_path):
    bundle = reference_bundle("generated", scheme="zones")
    kept = random.Random(0).sample(bundle.links.tolist(), round(0.7 * len(bundle.links)))
    (tmp_path / "air.csv").write_text("".join(f"{bundle.names[a]},{bundle.names[b]}\n" for a, b in kept))
    results = hoplabel.emulate(bundle, air=tmp_path / "air.csv", packets=400)
    assert (results.delivered >= 0.99 * results.reachable > 350, results.frames["search"] > 400) == (True, True)


def test_the_air_is_the_bundles_survey_and_one_reaches_all(tmp_path):
    bundle = hoplabel.build(links=write_survey(tmp_path / "links.csv", patchy_air(100)[1]))
    plan = Scenario([Flow("0", "*", count=10, interval=25)])
    results = hoplabel.emulate(bundle, radio="802.15.4", scenario=plan, csv=tmp_path / "packets.csv")
    rows = read_rows(tmp_path / "packets.csv")
    assert (results.delivered, results.delivered_twice, results.drops["duplicate"] > 0) == (990, 0, True)
    assert Counter(row["target"] for row in rows) == dict.fromkeys(set(bundle.names) - {"0"}, 10)
    assert np.histogram([float(row["sent_s"]) for row in rows], 20)[0].min() > 30  # spread over the interval
    same = hoplabel.emulate(bundle, radio="802.15.4", scenario=plan, air=tmp_path / "links.csv")
    assert same.trace_sha256 == results.trace_sha256


@pytest.mark.parametrize(("dead", "relayed"), [("m", 1), ("mx", 0)])
def test_a_detour_keeps_to_listed_links_while_it_can(tmp_path, dead, relayed):
    """s hears t, but the survey found that link poor."""
    (tmp_path / "links.csv").write_text("src,dst,pdr\ns,m,1\nm,t,1\ns,x,1\nx,y,1\ny,t,1\ns,t,0.3\n")
    air = Air(hoplabel.build(links=tmp_path / "links.csv"))
    seen = []
    air.also_hear = {"s": ["t"], "t": ["s"]}
    air.cut = {(a, b) for a in air.nodes for b in air.nodes if a in dead or b in dead}
    air.nodes["y"].link.on_send = seen.append
    air.nodes["s"].send(air.nodes["t"].address, b"round")
    air.run(1500)
    assert (air.got, sum(frame.endswith(b"round") for frame in seen)) == ([b"round"], relayed)


@pytest.mark.parametrize("both", [True, False])
def test_a_link_is_cut_for_a_time(cli, both):
    hoplabel.build(LINE, 1).save("net.hop")
    Path("plan.toml").write_text(
        '[[flow]]\nsource = "a"\ntarget = "c"\ncount = 6\ninterval = 10\n'
        f'[[link]]\nsource = "b"\ntarget = "c"\nboth = {json.dumps(both)}\nstart = 15\nend = 39\n'
    )
    assert cli("emulate", "net.hop", "--scenario", "plan.toml", "--csv", "packets.csv").status == 0
    outcomes = [row["outcome"] for row in sorted(read_rows("packets.csv"), key=lambda row: row["packet"])]
    assert outcomes == ["delivered"] * 2 + ["unreachable"] * 2 + ["delivered"] * 2


def test_the_air_may_have_links_that_the_labels_lack(tmp_path):
    air = tmp_path / "air.csv"
    air.write_text("a,c\nb,pond\n")
    with pytest.warns(UserWarning, match="'pond' is not a node"):
        results = hoplabel.emulate(hoplabel.build(LINE, 1), air=air, scenario=Scenario([Flow("a", "*")]))
    assert (results.delivered, results.lost, results.stretch_max) == (1, {"unreachable": 1}, 1)


def test_shadowing_is_seeded_and_most_packets_get_round_it(field):
    runs = [hoplabel.emulate(field, radio="espnow", shadowing=4, packets=200, seed=seed) for seed in (0, 0, 1)]
    assert runs[0].trace_sha256 == runs[1].trace_sha256 != runs[2].trace_sha256
    assert all(run.delivered >= 0.95 * run.reachable > 150 for run in runs)


def test_a_capture_numbers_each_senders_frames_and_keeps_the_number_on_a_retry(tmp_path):
    options = {"radio": "802.15.4", "edge_success": 0.7, "packets": 50, "pcap": tmp_path / "air.pcap"}
    hoplabel.emulate(hoplabel.build(LINE, 1), **options)
    data = options["pcap"].read_bytes()
    at = 24  # past the file's header
    frames = defaultdict(list)
    while at < len(data):
        (length,) = struct.unpack_from("<I", data, at + 8)
        frame = data[at + 16 : at + 16 + length]
        at += 16 + length
        frames[frame[7:9]].append(frame)
    steps = {((b[2] - a[2]) % 256, a == b) for own in frames.values() for a, b in pairwise(own)}
    assert steps == {(1, False), (0, True)}


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("--air nowhere.csv", "cannot read"),
        ("--air links.csv --shadowing 3", "choose one"),
        ("--shadowing 3", "needs positions"),
        ("--shadowing -1", "from 0 to 20"),
        ("--radio lora --edge-success 0.5", "needs positions"),
        ("--air links.csv --csv links.csv", "also uses that file"),
        ("--battery 1000", "draws no current"),
        ("--radio lora --battery 0", "capacity"),
        ("--seeds 0", "seeds must be"),
        ("--protocol babel", "unknown protocol"),
        ("--protocol rpl --engine micropython", "a model, not firmware"),
        ("--protocol flooding --set hop_limit=many", "hop_limit must be"),
        ("--set sf=9", "no setting 'sf'"),
        ("--radio lora --set hop_limit=3", "no setting 'hop_limit'"),
        ("--radio lora --set sf", "NAME=VALUE"),
    ],
)
def test_bad_options_name_their_cause(cli, words, cause):
    Path("links.csv").write_text("a,b\nb,c\n")
    hoplabel.build(links="links.csv").save("net.hop")
    assert cli("emulate", "net.hop", *words.split()).refused(cause)


@pytest.mark.slow
def test_each_seed_is_the_run_that_it_would_be_alone(cli, field):
    field.save("net.hop")
    words = ("emulate", "net.hop", "--packets", 50, "--dead", 0.2, "--no-rescue", "--json", "--seed")
    spread = cli(*words, 5, "--seeds", 3, "--report", "report.html").json
    assert [run["trace_sha256"] for run in spread["runs"]] == [cli(*words, n).json["trace_sha256"] for n in (5, 6, 7)]
    assert 0 <= spread["delivery"]["low"] < spread["delivery"]["mean"] < spread["delivery"]["high"] <= 1
    assert "95% interval" in cli(*words[:-2], "--seeds", 1).out


def test_the_interval_is_students_or_the_binomial_one():
    def interval(*delivered):
        runs = [SimpleNamespace(delivered=count, reachable=1000) for count in delivered]
        return tuple(Spread.of(runs).delivery.values())[1:]

    shares = np.array([0.5, 0.6, 0.55, 0.7])
    assert interval(500, 600, 550, 700) == pytest.approx(t.interval(0.95, 3, shares.mean(), shares.std(ddof=1) / 2))
    assert interval(1000, 1000) == pytest.approx(tuple(binomtest(2000, 2000).proportion_ci()))
    assert interval(900) == pytest.approx(tuple(binomtest(900, 1000).proportion_ci()))


def test_a_battery_life_comes_with_the_sleep_current_that_it_assumes(cli):
    hoplabel.build([(0, 0), (1, 0)], 1).save("net.hop")
    assert "0.8 mA" in cli("emulate", "net.hop", "--radio", "lora", "--packets", 1, "--battery", 1000).out
