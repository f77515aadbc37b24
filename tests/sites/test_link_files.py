"""Measured links: reading them, labels by ETX, leaves, and bundles that hold those."""

import gzip
import json
import subprocess
import sys
from dataclasses import replace
from itertools import permutations
from pathlib import Path

import numpy as np
import pytest
from harness.support import ROOT, SHARED, patchy_air, read_rows, shared, write_survey
from hypothesis import given, strategies as st
from scipy.sparse.csgraph import floyd_warshall

import hoplabel
from codec.bundle import decode_bundle
from codec.bundle_file import encode_bundle
from codec.label import decode_label, encode_label
from codec.options import SCHEMES
from emulator.record.layout import map_points
from emulator.verify import verifier
from host_preprocess.sites import read_links
from node_runtime import ARRIVED, NO_ROUTE, Router

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
FILES = ROOT / "tests/data/surveys"
YARD = FILES / "yard.csv"
CHAIN = {("barn", "gate"), ("barn", "pump"), ("pump", "silo"), ("silo", "tank")}
THREE = {("a", "b"): 0.9, ("b", "a"): 0.8, ("b", "c"): 1, ("c", "b"): 0.5}


def named_links(bundle):
    return {tuple(sorted(bundle.names[end] for end in link)) for link in bundle.links}


@pytest.fixture
def read(tmp_path):
    def pdrs(text, names=()):
        (tmp_path / "links").write_bytes(text if isinstance(text, bytes) else text.encode())
        pdrs.found = found = read_links(tmp_path / "links", names)
        return {
            (found.names[a], found.names[b]): pdr
            for (a, b), pdr in zip(found.survey.pairs, found.survey.pdr, strict=True)
        }

    return pdrs


@pytest.mark.parametrize(
    ("site", "links", "expected", "says"),
    [
        (YARD, "poor_link.csv", CHAIN, "left out 1 of the 5 links for a PDR below 0.7 (--min-pdr): gate and pump"),
        (YARD, "one_way_link.csv", CHAIN, "one-way: nothing goes from gate to pump, pump to tank"),
        (YARD, "self_and_unknown.csv", CHAIN, "line 3: 'barn' is linked to itself, line 5: 'laptop' is not a node"),
        (YARD, "pdr_matrix.csv", CHAIN, "gate and pump"),
        (FILES / "trace_nodes.csv", "trace.k7", {("0", "1"), ("1", "2"), ("2", "3")}, "0 and 2"),
        (FILES / "directed_graph.csc", None, {("1", "2"), ("2", "3"), ("3", "4")}, ""),
    ],
)
def test_unusable_links_are_left_out_and_named(cli, site, links, expected, says):
    survey = ["--links", FILES / links] if links else []
    commands = [[site, "--range", 100, *survey], [site, *survey]]
    if links != "self_and_unknown.csv":  # without a site, no name is unknown
        commands.append(survey or ["--links", site])
    for words in commands:
        done = cli("build", *words, "-o", "net.hop")
        assert (done.status, named_links(hoplabel.load("net.hop")), says in done.err) == (0, expected, True)


@pytest.mark.parametrize("names", [(), ("a", "b", "c")])
@pytest.mark.parametrize(
    "text",
    [
        "src,dst,pdr\na,b,0.9\nb,a,0.8\nb,c,1\nc,b,0.5\na,c,0\n",
        "Survey of May\n\nPRR (%);RSSI;To;From\n90;-60;b;a\n80;-70;a;b\n100;-50;c;b\n50,0;-90;b;c\n",
        "tx_id\trx_id\tdelivery ratio\na\tb\t90\nb\ta\t80\nb\tc\t100\nc\tb\t50\n",
        "# src dst pdr\na b 90%\nb a 80%\nb c 100%\nc b 50%\n",
        "a,b,0.9\nb,a,0.8\nb,c,1\nc,b,0.5\n",
        "src,dst,pdr\na,b,0.8\nb,a,0.8\nb,c,1\nsrc,dst,pdr\nc,b,0.5\na,b,1\n",
        "src,,dst,pdr\n,,,share\na,,b,0.9\nb,,a,0.8\nb,,c,1\nc,,b,0.5\na,,c,NaN\nTotal,,,3.2\n",
        "PDRs in May\nA,B,,C,node,remark\n,0.9,,0,a,new\n0.8,,,1,b,\n0,0.5,,,c,old\n",
        ",a,b,c\na,,0.9,0\nb,0.8,,1\nc,0,0.5,\nTotal,0.8,1.4,1\n",
        ",a,b,c\na,,0.9,0\nb,0.8,,1\nc,0,0.5,\n",
        "from\\to;c;b;a\na;0;90;-\nb;100;-;80\nc;-;50;0\n",
        '"a" "b" "c"\n"a" 1 0.9 NA\n"b" 0.8 1 1\n"c" NA 0.5 1\n',
        gzip.compress(
            b"{}\nsrc,dst,channel,pdr\na,b,,0.9\nb,a,11,0.7\nb,a,11,0.9\nb,a,12,0.8\nb,c,,1\nc,b,12,1\n,b,11,1\n",
            mtime=0,
        ),
    ],
)
def test_one_survey_in_many_shapes(read, text, names):
    assert read(text, names) == THREE


def test_an_early_k7_trace_lists_the_channels_of_each_row(read):
    trace = '{}\nsrc,dst,channels,pdr\na,b,[11;12],0.9\na,b,[13],0.6\nb,a,"[11, 12]",0.75\nb,c,[],0.5\n'
    assert read(trace) == pytest.approx({("a", "b"): 0.8, ("b", "a"): 0.5, ("b", "c"): 0.5})
    assert "3 channel(s)" in read.found.notes[0]


def test_matrices_of_numbered_nodes(read):
    pdr = patchy_air(6)[1]
    expected = {(str(a), str(b)): pdr[a, b] for a, b in np.argwhere(pdr)}
    bare = "".join(",".join(map(str, row)) + "\n" for row in pdr)
    titled = ",0,1,2,3,4,5\n" + "".join(f"{node},{row}\n" for node, row in enumerate(bare.split()))
    assert read(bare) == read(titled) == read(titled[1:]) == read(bare, list("012345")) == expected
    assert read("0,1,2,3,4,5\n" + bare) == read("sender,receiver\n" + titled) == expected
    with pytest.raises(hoplabel.InputError, match="is no name"):
        read("a,b,c\n0,0.5,1\n")


@pytest.mark.parametrize(
    "text", ["link,From,To\n0,1,2\n", "one;other;rssi\n2;1;-70\n", "# measured\n1 2\n2 1\n", "1,2,0.3\n"]
)
def test_a_link_without_a_pdr_works_both_ways(read, text):
    assert (read(text, ["0", "1", "2"]), read.found.measured) == ({("1", "2"): 1, ("2", "1"): 1}, False)
    assert bool(read.found.warnings) == any(number in text for number in ("link", "-70", "0.3"))


def test_so_does_a_pdr_if_no_pair_is_listed_both_ways(read):
    assert read("from,to,pdr\na,b,0.9\n") == read(",a,b\na,0,0.9\nb,0,0\n") == {("a", "b"): 0.9, ("b", "a"): 0.9}
    assert "both directions" in read.found.notes[-1]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (",one,other\n0,a,c\n", "seems to number the links"),
        ("src,dst,pdr\na,b,1.1\nb,a,0.9\n", "line 2: a PDR is a number from 0 to 1, not '1.1'"),
        ("src,dst,pdr\na,b,101\n", "from 0 to 100"),
        ("src,dst,pdr\na,b,-0.5\n", "line 2: a PDR"),
        ("src,dst,pdr\na,b,good\n", "line 2: a PDR"),
        ("src,dst,pdr\na,b,0,9\n", "decimal comma"),
        ("src,dst,pdr\nx,y,1\n", "line 2: 'x' is not a node"),
        ("dst,pdr\na,1\n", "src and dst"),
        ("src,dst,pdr\n", "no links follow"),
        ("{}\nsrc,dst,pdr\na,b,1\n", "needs the column channel"),
        ("<simconf><simulation/></simconf>", "no edges"),
        (gzip.compress(b"a,b\n", mtime=0)[:-6], "archive is damaged"),
    ],
)
def test_doubtful_surveys_are_refused(read, text, cause):
    with pytest.raises(hoplabel.InputError, match=cause):
        read(text, ["a", "b", "c"])


@pytest.mark.parametrize("scheme", ["portal", "zones", "interval", "tree"])
def test_every_scheme_drops_unusable_links_and_advises_etx(cli, scheme):
    facts = cli("build", YARD, "--links", FILES / "poor_link.csv", "--scheme", scheme, "-o", "net.hop", "--json").json
    assert (facts["links"], facts["unusable_links"], "--cost etx" in facts["warnings"][-1]) == (4, 1, True)
    assert hoplabel.verify(hoplabel.load("net.hop")).ok


def test_names_that_differ_only_in_case_are_pointed_out(tmp_path):
    (tmp_path / "links").write_text("gate,barn\nBarn,pump\n")
    with pytest.warns(UserWarning, match="'barn' and 'Barn'"):
        hoplabel.build(links=tmp_path / "links")


def test_defaults_give_way_and_choices_do_not(cli):
    def built(*words):
        done = cli("build", *words, "-o", "net.hop", "--json")
        return done.err if done.status else (done.json["scheme"], done.json["cost"], Path("net.hop").read_bytes()[8])

    measured, plain = ("--links", FILES / "poor_link.csv"), ("--links", FILES / "self_and_unknown.csv")
    assert built(YARD, *plain) == ("portal", "distance", 1)
    assert built(YARD, *measured) == ("portal", "distance", 2)
    assert built(YARD, *measured, "--cost", "etx") == built(*measured) == ("zones", "etx", 2)
    assert built(*plain) == ("zones", "hops", 1)
    assert built(*plain, "--scheme", "portal") == ("portal", "hops", 1)
    assert built(YARD, "--range", 60, "--leaves", "gate,tank") == ("zones", "distance", 2)
    assert "every node's position" in built(*measured, "--cost", "distance")
    assert "needs measured links" in built(YARD, "--range", 60, "--cost", "etx")
    assert "or --links" in built()
    assert "from 0.01 to 1" in built(*measured, "--min-pdr", 70)
    assert "--leaves names 'pond'" in built(*measured, "--leaves", "pond")
    for scheme in set(SCHEMES) - {"zones"}:
        assert "needs --scheme zones" in built(*measured, "--cost", "etx", "--scheme", scheme)
        assert "needs --scheme zones" in built(YARD, "--range", 60, "--leaves", "gate", "--scheme", scheme)


def test_a_role_column_marks_leaves(cli):
    Path("site.csv").write_text("name,Role,x,y\na,gateway,0,0\nb,Leaf,1,0\nc,,0,1\nd,lamp,1,1\n")
    facts = cli("build", "site.csv", "--range", 1, "-o", "net.hop", "--json").json
    assert (facts["scheme"], facts["leaves"], "'lamp' as relay" in facts["warnings"][0]) == ("zones", ["b"], True)
    facts = cli("build", "site.csv", "--range", 1, "--scheme", "portal", "-o", "net.hop", "--json").json
    assert (facts["leaves"], "every node relays" in facts["warnings"][1]) == ([], True)


def test_a_leaf_joins_no_islands_and_is_no_way_round_a_weak_spot():
    with pytest.warns(UserWarning, match="lie between islands.*: 3"):
        line = hoplabel.build([(x, 0) for x in range(6)], 1, leaves=["3"])
    assert [sorted(island["nodes"]) for island in hoplabel.inspect(line)["cut_off"]] == [["4", "5"]]
    square = hoplabel.build([(0, 0), (1, 0), (1, 1), (0, 1)], 1, leaves=["3"])
    assert hoplabel.inspect(square)["cut_nodes"] == {"1": 1}
    assert [hop.node for hop in hoplabel.route(square, "0", "2").hops] == hoplabel.route(square, "0", "2").shortest_path


@given(seed=st.integers(0, 999), min_pdr=st.sampled_from([0.1, 0.7]), leaves=st.sampled_from([0, 8]))
def test_routes_keep_the_promise_in_etx_whoever_answers_and_pass_no_leaf(tmp_path_factory, seed, min_pdr, leaves):
    nodes, pdr = 40, patchy_air(40, seed)[1]
    survey = write_survey(tmp_path_factory.mktemp("survey") / "links.csv", pdr)
    options = {"cost": "etx", "min_pdr": min_pdr, "epsilon": 0.1, "leaves": range(leaves)}
    bundle = hoplabel.build(np.zeros((nodes, 2)), links=survey, **options)
    ids = [bundle.id_of(row) for row in range(nodes)]
    with np.errstate(divide="ignore"):
        etx = np.where(np.minimum(pdr, pdr.T) >= min_pdr, 1 / (pdr * pdr.T), np.inf)
    etx[:leaves, :leaves] = np.inf
    shortest = etx.copy()
    for relay in range(leaves, nodes):
        shortest = np.minimum(shortest, shortest[:, [relay]] + shortest[relay])
    one_island = np.isfinite(shortest[leaves:, leaves:]).all()

    routers = [Router(bundle.labels[node]) for node in ids]
    answers = [{ids[other]: other + 1 for other in np.flatnonzero(heard)}.get for heard in pdr + pdr.T]
    for source, target in permutations(range(nodes), 2):
        node, cost = source, 0
        while (port := routers[node].next_port(bundle.address(ids[target]), answers[node])) > 0:
            assert node == source or node >= leaves
            node, cost = port - 1, cost + etx[node, port - 1]
        if port == ARRIVED:
            assert cost <= 1.1 * shortest[source, target] + 1e-9 < np.inf
        elif one_island or min(source, target) >= leaves:
            assert (port, shortest[source, target]) == (NO_ROUTE, np.inf)
    assert hoplabel.verify(bundle).ok


@pytest.fixture
def surveyed(tmp_path):
    return hoplabel.build(links=write_survey(tmp_path / "links.csv", patchy_air(150)[1]), leaves=range(0, 150, 9))


def test_verify_gives_the_same_verdict_compiled_and_sees_a_route_through_a_leaf(surveyed, monkeypatch):
    slow = hoplabel.verify(surveyed)
    relay = surveyed.id_of(hoplabel.route(surveyed, "1", "100").hops[1].node)
    assert "through a leaf" in str(hoplabel.verify(replace(surveyed, leaves=np.array([relay]))).faults)
    monkeypatch.setattr(verifier, "MAX_NODES_BY_ROUTER", 10)
    monkeypatch.setattr(verifier, "_CROSS_CHECKED_DECISIONS", 2000)
    assert vars(hoplabel.verify(surveyed)) | {"method": slow.method} == vars(slow)
    assert (slow.ok, slow.promise) == (True, "stretch at most 1.25 in ETX")


def test_construct_writes_the_same_labels_and_a_bundle_keeps_its_survey(surveyed):
    labels = [decode_label(label) for label in surveyed.labels]
    assert [encode_label(label) for label in labels] == surveyed.labels
    assert [bool(label.table.is_leaf) for label in labels] == surveyed.is_leaf.tolist()
    again = decode_bundle(encode_bundle(surveyed))
    assert hoplabel.inspect(again) == hoplabel.inspect(surveyed)
    assert (again.costs != surveyed.costs).nnz == 0


def test_a_stored_survey_opens_and_a_rebuild_gives_its_bytes():
    built = hoplabel.build(links=FILES / "one_way_link.csv", leaves=["tank"])
    assert encode_bundle(built) == (ROOT / "tests/data/golden/surveyed.hop").read_bytes()
    route = hoplabel.route(hoplabel.load(ROOT / "tests/data/golden/surveyed.hop"), "gate", "pump")
    assert route.length == pytest.approx(1 / (0.98 * 0.97) + 1 / (0.99 * 0.96))
    assert route.hops[0].potential >= route.length


def test_without_positions_maps_use_a_layout_that_is_like_the_truth(cli, surveyed):
    truth, drawn = patchy_air(150)[0][list(map(int, surveyed.names))], map_points(surveyed)
    joined = np.isfinite(floyd_warshall(surveyed.costs)[surveyed.id_of("1")])
    gaps = [np.linalg.norm(points[joined, None] - points[joined], axis=2).ravel() for points in (truth, drawn)]
    assert np.corrcoef(*gaps)[0, 1] > 0.9
    surveyed.save("net.hop")
    assert "ETX" in cli("route", "net.hop", "1", "100", "--plot", "route.png").out
    assert "with no positions" in cli("inspect", "net.hop").out
    cli("export", "net.hop", "-o", "nodes.csv")
    assert {row["x"] for row in read_rows("nodes.csv")} == {""}


@pytest.mark.slow
def test_grenoble_passes_the_referee(tmp_path):
    links = shared("links/grenoble/links.csv")
    hoplabel.export(hoplabel.build(links=links), tmp_path / "nodes.csv")
    command = [sys.executable, SHARED / "referee.py", tmp_path / "nodes.csv", "--links", links, "--targets", "344"]
    verdict = json.loads(subprocess.check_output(command))
    assert (verdict["pairs"], verdict["label_bytes_max"] <= 256) == (344 * 343, True)


def test_one_slip_does_not_turn_a_survey_into_percent(tmp_path):
    (tmp_path / "links.csv").write_text("src,dst,pdr\na,b,0.9\nb,a,9.5\nb,c,0.95\nc,b,1\n")
    with pytest.raises(hoplabel.InputError, match=r"but not line 3 \(9.5\)"):
        hoplabel.build(links=tmp_path / "links.csv")
