"""hoplabel from a notebook: records out, and paths, rows, data frames and graphs in."""

import copy
import dataclasses
import gc
import inspect
import io
import json
import pickle
import subprocess
import sys
import typing
from collections import namedtuple
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from harness.support import ROOT

import hoplabel
from hoplabel import InputError
from hoplabel.public.emulate import Options

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

POINTS = {"gate": (0, 0), "#7": (80, 0), "total": (160, 0), "12": (160, 80)}
LINKS = [("gate", "#7", 0.9), ("#7", "gate", 0.8), ("#7", "total", 1.0), ("total", "#7", 0.95)]


@pytest.fixture(scope="module")
def small():
    return hoplabel.build(hoplabel.generate("uniform", 30), 1, scheme="zones")


def test_pandas_reads_the_same_packets_from_the_results_as_from_the_csv(small, tmp_path):
    options = {"radio": "802.15.4", "edge_success": 0.5, "dead": 0.3, "packets": 2500, "rate": 100, "battery": 100}
    results = hoplabel.emulate(small, csv=tmp_path / "packets.csv", **options)
    packets, nodes = pd.DataFrame(results.packets), pd.DataFrame(results.nodes)
    kinds = {"source": str, "target": str, "last_node": str, "reachable": bool}
    pd.testing.assert_frame_equal(packets.drop(columns="seed"), pd.read_csv(tmp_path / "packets.csv", dtype=kinds))
    assert packets.outcome.value_counts().to_dict() == results.lost | {"delivered": results.delivered}

    assert list(nodes.node) == [str(row) for row in range(30)]
    assert sorted(nodes.node[nodes.died]) == results.dead_nodes
    assert nodes.set_index("node").sent[lambda sent: sent > 0].to_dict() == packets.source.value_counts().to_dict()
    totals = results.delivered, results.sent - results.delivered, results.frames["data"], results.airtime_seconds
    assert tuple(nodes[["delivered", "lost_here", "data_frames", "airtime_seconds"]].sum()) == pytest.approx(totals)
    assert (nodes.energy_mj.max(), nodes.duty_cycle.max()) == (results.energy_mj["max"], results.duty_cycle_max)
    assert nodes.battery_days.min() == pytest.approx(min(results.battery_days.values()), abs=0.01)


def test_records_behave_as_a_list_and_leave_no_file(small, tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    results = hoplabel.emulate(small, packets=2100)
    records, rows = results.packets, list(results.packets)
    assert (len(records), records[-1], records[1020:1030], records[::-700]) == (
        2100,
        rows[-1],
        rows[1020:1030],
        rows[::-700],
    )
    with pytest.raises(IndexError):
        records[2100]
    assert pickle.loads(pickle.dumps(results)).packets == copy.deepcopy(results).packets == rows
    assert 0 < sum(path.stat().st_size for path in tmp_path.iterdir()) < 3 * 60 * 2100
    del results, records
    gc.collect()
    assert list(tmp_path.iterdir()) == []


def test_results_still_turn_into_json_and_say_how_to_get_events(small):
    results = hoplabel.emulate(small, packets=0)
    assert json.dumps(vars(results)) == json.dumps(dataclasses.asdict(results))
    assert pd.DataFrame(results.packets).empty
    assert not hasattr(results, "events")
    with pytest.raises(InputError, match="pass events=True"):
        results.events  # noqa: B018


def test_every_seed_has_its_records(small):
    options = {"radio": "espnow", "packets": 20, "dead": 0.1, "events": True}
    spread = hoplabel.emulate(small, seed=5, seeds=3, **options)
    alone = [hoplabel.emulate(small, seed=seed, **options) for seed in (5, 6, 7)]
    for table in ("packets", "nodes", "events"):
        assert [getattr(run, table) for run in spread.runs] == [getattr(run, table) for run in alone]
        assert list(getattr(spread, table)) == [record for run in alone for record in getattr(run, table)]
    assert pd.DataFrame(spread.packets).groupby("seed").size().to_dict() == {5: 20, 6: 20, 7: 20}


def test_a_setup_function_sees_every_seed(small):
    heard = []

    def setup(node):
        node.on_packet = lambda sender, payload, reply: heard.append(sender)

    assert sum(run.delivered for run in hoplabel.emulate(small, app=setup, packets=9, seeds=3).runs) == len(heard) == 27


def test_stretch_is_at_least_one_over_links_that_the_labels_lack():
    old = hoplabel.build(links=[("a", "b", 1), ("b", "c", 1), ("a", "c", 1)])
    new = hoplabel.build(links=[("a", "b", 0.75), ("b", "c", 0.75), ("a", "c", 0.65)])
    packets = pd.DataFrame(hoplabel.emulate(old, update=new, radio="espnow").packets)
    shortcuts = packets[(packets.hops == 1) & (packets.source + packets.target).isin(["ac", "ca"])]
    assert (len(shortcuts) > 0, packets.stretch.min()) == (True, 1)


def test_a_path_stands_for_a_bundle(small, tmp_path):
    small.save(path := tmp_path / "net.hop")
    for given in (path, str(path)):
        assert hoplabel.verify(given).pairs == hoplabel.verify(small).pairs
        assert hoplabel.inspect(given) == hoplabel.inspect(small)
        assert hoplabel.route(given, "0", "9") == hoplabel.route(small, "0", "9")
        assert hoplabel.emulate(given, packets=5).packets == hoplabel.emulate(small, packets=5).packets
    hoplabel.export(path, tmp_path / "nodes.csv")
    assert len(pd.read_csv(tmp_path / "nodes.csv")) == 30
    for overwrite in (lambda: hoplabel.export(path, path), lambda: hoplabel.emulate(path, events=path)):
        with pytest.raises(InputError, match="also uses that file"):
            overwrite()


def test_a_folder_brings_its_own_radio_and_application(cli):
    Path("site.csv").write_text("name,x,y\na,0,0\nb,80,0\nc,160,0\n")
    Path("app.py").write_text("def setup(node):\n    node.timer(9000, lambda: node.send(node.contacts['a'], b''))\n")
    assert cli("init", "net", "site.csv", "--range", 100, "--gateway", "a", "--app", "app.py").status == 0
    results = hoplabel.emulate("net")
    assert (results.radio, results.trace_sha256) == ("espnow", cli("emulate", "net", "--json").json["trace_sha256"])
    assert hoplabel.emulate("net", radio="ideal").radio == "ideal"
    assert hoplabel.emulate("net", protocol=ROOT / "examples/greedy.py").sent == 1000
    assert hoplabel.emulate("net", protocol=ROOT / "examples/greedy.py", app="app.py").delivered == 3
    assert hoplabel.verify("net").ok


def geometric_graph():
    graph = nx.Graph()
    graph.add_nodes_from((name, {"pos": np.array(point), "name": "not this"}) for name, point in POINTS.items())
    return graph


ROWS = [(name, *point) for name, point in POINTS.items()]
TABLE = pd.DataFrame(ROWS, columns=["name", "x", "y"])
SITES = {
    "rows": lambda: ROWS,
    "a generator": lambda: iter(ROWS),
    "a dict": lambda: POINTS,
    "dicts": lambda: TABLE.to_dict("records"),
    "named tuples": lambda: [namedtuple("Lamp", "y x name")(*row[::-1]) for row in ROWS],
    "a frame": lambda: TABLE,
    "a shuffled frame": lambda: TABLE[["y", "name", "x"]].set_axis([9, 3, 5, 1]),
    "an indexed frame": lambda: TABLE.set_index("name"),
    "an unnamed index": lambda: TABLE.set_index("name").rename_axis(None),
    "nullable columns": lambda: TABLE.convert_dtypes().assign(note=pd.array([None] * 4, "Int64")),
    "a transposed frame": lambda: pd.DataFrame(POINTS).T,
    "a frame's tuples": lambda: TABLE.itertuples(),
    "a graph": geometric_graph,
}


@pytest.mark.parametrize("form", SITES)
def test_every_form_of_a_site_gives_the_same_bundle(form):
    expected = hoplabel.build(hoplabel.Site.of(list(POINTS.values()), list(POINTS)), 100)
    assert hoplabel.build(SITES[form](), 100).digest == expected.digest


@pytest.mark.parametrize("titles", [None, ["x", "y"], ["u", "v"]])
def test_a_frame_of_two_columns_is_still_pairs(titles):
    pairs = hoplabel.generate("uniform", 20)
    assert hoplabel.build(pd.DataFrame(pairs, columns=titles), 1).digest == hoplabel.build(pairs, 1).digest


def test_a_frame_in_degrees_is_read_as_its_file_would_be(tmp_path):
    lamps = pd.DataFrame({"id": [4, 9], "lat": [51.49, 51.4907], "lon": [-2.536, -2.536], "role": [None, "leaf"]})
    lamps.to_csv(tmp_path / "lamps.csv", index=False)
    built = [hoplabel.build(site, 100) for site in (lamps, tmp_path / "lamps.csv")]
    assert (built[0].digest, len(built[0].links), len(built[0].leaves)) == (built[1].digest, 1, 1)


def directed_graph():
    graph = nx.DiGraph()
    graph.add_weighted_edges_from(LINKS, weight="pdr")
    return graph


LINK_TABLE = pd.DataFrame(LINKS, columns=["src", "dst", "pdr"])
SURVEYS = {
    "rows": lambda: LINKS,
    "rows under a header": lambda: [("from", "to", "prr"), *LINKS],
    "an array": lambda: np.array(LINKS, object),
    "a dict": lambda: {(a, b): pdr for a, b, pdr in LINKS},
    "dicts": lambda: LINK_TABLE.to_dict("records"),
    "a frame": lambda: LINK_TABLE,
    "an untitled frame": lambda: pd.DataFrame(LINKS),
    "a grouped frame": lambda: LINK_TABLE.groupby(["src", "dst"], sort=False).mean(),
    "a matrix": lambda: nx.to_pandas_adjacency(directed_graph(), weight="pdr"),
    "an edge list": lambda: nx.to_pandas_edgelist(directed_graph()),
    "a graph": directed_graph,
    "a graph's edges": lambda: directed_graph().edges(data=True),
}


def pdrs(bundle):
    names = bundle.names
    return sorted((names[a], names[b], pdr) for (a, b), pdr in zip(bundle.survey.pairs, bundle.survey.pdr, strict=True))


@pytest.mark.parametrize("form", SURVEYS)
def test_every_form_of_links_gives_the_same_survey_and_the_same_air(form):
    assert pdrs(hoplabel.build(links=SURVEYS[form]())) == sorted(LINKS)
    bundle = hoplabel.build(ROWS, 100)
    traces = {hoplabel.emulate(bundle, air=air, packets=30).trace_sha256 for air in (LINKS, SURVEYS[form]())}
    assert len(traces) == 1
    assert hoplabel.emulate(bundle, packets=30).trace_sha256 not in traces


@pytest.mark.parametrize("nodes", [3, 5])
def test_a_square_of_shares_is_a_matrix(nodes):
    graph = nx.path_graph(nodes)
    for matrix in (nx.to_numpy_array(graph), nx.to_pandas_adjacency(graph, dtype=int)):
        assert pdrs(hoplabel.build(links=matrix)) == sorted((str(a), str(b), 1) for a, b in graph.to_directed().edges)


def test_nothing_in_a_table_or_a_graph_is_passed_over_in_silence():
    with pytest.warns(UserWarning, match="took a PDR that is not known as 0"):
        assert len(hoplabel.build(links=pd.DataFrame({"src": [1, 2], "dst": [2, 3], "pdr": [1, None]})).links) == 1
    assert len(hoplabel.build(nx.Graph([(1, 2, {"PRR": 0.3}), (2, 3, {"PRR": 0.9})])).links) == 1
    weighted = nx.Graph([(1, 2, {"weight": 0.3})])
    for links in (weighted, weighted.edges(data=True)):
        with pytest.warns(UserWarning, match="ignored 'weight'"):
            hoplabel.build(links=links)
    filtered = TABLE[["x", "y"]].drop(0)
    with pytest.warns(UserWarning, match="rename_axis"):
        hoplabel.build(filtered, 100)
    assert sorted(hoplabel.build(filtered.rename_axis("name"), 100).names) == ["1", "2", "3"]


def test_a_graph_is_a_site_with_its_links():
    graph = nx.grid_2d_graph(3, 3)
    graph.add_node("alone")
    bundle = hoplabel.build(graph)
    assert sorted(bundle.names) == sorted(map(str, graph))
    assert hoplabel.route(bundle, (0, 0), (2, 2)).length == nx.shortest_path_length(graph, (0, 0), (2, 2))
    graph = nx.random_geometric_graph(30, 0.35, seed=1)
    bundle = hoplabel.build(graph)
    assert (len(bundle.links), list(bundle.points[bundle.id_of(7)])) == (graph.size(), graph.nodes[7]["pos"])
    assert len(hoplabel.build(nx.DiGraph([(1, 2), (2, 1), (2, 3)])).links) == 1
    assert len(hoplabel.build(ROWS, 100, block=[("gate", "#7")]).links) == 2


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda net: hoplabel.verify(7), "expected a Bundle or the path of one, not int"),
        (lambda net: hoplabel.emulate("nowhere.hop"), "cannot read nowhere.hop"),
        (lambda net: hoplabel.emulate(net, csv=io.StringIO()), "path of a file, not StringIO"),
        (lambda net: hoplabel.emulate(net, events=io.StringIO()), "path of a file, not StringIO"),
        (lambda net: hoplabel.emulate(net, settings=["sf=9"]), "settings must be a dict"),
        (lambda net: hoplabel.emulate(net, protocol=dict), "subclass of hoplabel.Protocol"),
        (lambda net: hoplabel.emulate(net, air=[("0", "x", 1)]), "the list: row 0: 'x' is not a node"),
        (lambda net: hoplabel.emulate(net, scheduler="127.0.0.1:1"), "give their number with --seeds"),
        (lambda net: hoplabel.export(net, io.StringIO()), "path of a file, not StringIO"),
        (lambda net: net.save(io.BytesIO()), "path of a file, not BytesIO"),
        (lambda net: hoplabel.build(io.StringIO("0,0"), 1), "not the open file"),
        (lambda net: hoplabel.build([(0, 0, 5), (1, 1, 5)], 1), r"\(x, y\) pairs"),
        (lambda net: hoplabel.build([("a", 0, 0), ("b", 1)], 1), r"row 1 is no \(name, x, y\)"),
        (lambda net: hoplabel.build(pd.DataFrame({"name": ["a"]}), 1), "the DataFrame: "),
        (lambda net: hoplabel.build({"x": [0, 1], "y": [0, 0]}, 1), "look like the titles of columns"),
        (lambda net: hoplabel.build(pd.DataFrame({"src": [1, 2], "dst": [2, 3]}), 2), "a list of links goes"),
        (lambda net: hoplabel.build(nx.Graph()), "the Graph: there are no nodes"),
        (lambda net: hoplabel.build(ROWS, "100"), "range must be a positive number, not a str"),
        (lambda net: hoplabel.build(ROWS, 100, epsilon="0.1"), "epsilon must be a number"),
        (lambda net: hoplabel.build(links={"a": {"b": 0.9}}), "each key must be a pair"),
        (lambda net: hoplabel.emulate(net, scenario=[hoplabel.Flow("0", "1")]), "must be a Scenario"),
        (lambda net: hoplabel.Scenario([], [hoplabel.LinkChange("0", "1")]), "outages is a list of Outage"),
        (lambda net: hoplabel.build(links=7), "expected a path, rows"),
        (lambda net: hoplabel.build(links=[]), "there are no links"),
        (lambda net: hoplabel.build(links=["ab"]), r"row 0 is neither \(src, dst\)"),
        (lambda net: hoplabel.build(links=[("a", "b", -1)]), "row 0: a PDR is a number from 0 to 1"),
        (lambda net: hoplabel.compare(sizes=["many"]), "many"),
    ],
)
def test_what_cannot_be_used_is_named(small, call, cause):
    with pytest.raises(InputError, match=cause):
        call(small)


def test_compare_gives_the_commands_rows(cli):
    rows = hoplabel.compare(layouts="ring", sizes=np.array([30]), schemes=["zones", "greedy"], epsilons=0.5)
    printed = cli(
        "compare", "--layouts", "ring", "--sizes", 30, "--schemes", "zones,greedy", "--epsilons", 0.5, "--json"
    )
    ours, theirs = (pd.DataFrame(each).drop(columns="build_seconds") for each in (rows, printed.json["rows"]))
    pd.testing.assert_frame_equal(ours, theirs)
    assert [row["nodes"] for row in hoplabel.compare(TABLE, 100, schemes="table")] == [4]


def test_neither_pandas_nor_networkx_is_needed():
    script = "import sys; sys.modules.update(pandas=None, networkx=None); import hoplabel\n"
    script += "assert len(hoplabel.emulate(hoplabel.build(links=[(1, 2)]), packets=3).packets) == 3"
    subprocess.run([sys.executable, "-c", script], check=True)


def test_public_functions_declare_what_they_return():
    for name in hoplabel.__all__:
        if inspect.isfunction(function := getattr(hoplabel, name)):
            assert function.__annotations__["return"] is not typing.Any, name
    keywords = typing.get_type_hints(hoplabel.emulate)
    assert typing.get_type_hints(Options) == {
        k: v for k, v in keywords.items() if k not in ("bundle", "seeds", "return")
    }


def test_a_warning_points_at_the_callers_line(tmp_path):
    bundle = hoplabel.build(ROWS, 100)
    with pytest.warns(UserWarning, match="GeoJSON") as of_map:
        hoplabel.export(bundle, tmp_path / "map.geojson")
    with pytest.warns(UserWarning, match="C router") as of_label:
        hoplabel.export(bundle, tmp_path / "label.h", node="gate")
    assert [each.filename for each in (*of_map, *of_label)] == [__file__] * 2
