"""The models of flooding and RPL."""

import subprocess
import sys
from collections import Counter

import numpy as np
import pytest
from harness.support import ROOT, read_rows, shared
from scipy.sparse.csgraph import dijkstra

import hoplabel
from hoplabel import Flow, LinkChange, Outage, Scenario

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def line(nodes, **options):
    return hoplabel.build([(x, 0) for x in range(nodes)], 1, **options)


@pytest.fixture(scope="module")
def small():
    return hoplabel.build(hoplabel.generate("uniform", 30), 1, scheme="zones")


@pytest.mark.parametrize("radio", ["ideal", "802.15.4", "espnow", "nrf24", "lora"])
def test_all_protocols_get_the_same_packets_and_deaths_and_deliver_most(small, radio, tmp_path):
    seen = set()
    for protocol in ("hoplabel", "flooding", "rpl"):
        options = {"packets": 60, "rate": 0.005 if radio == "lora" else 0.5, "csv": tmp_path / "packets.csv"}
        results = hoplabel.emulate(small, radio=radio, protocol=protocol, **options)
        least = {"hoplabel": 60, "rpl": 57, "flooding": 36}[protocol]  # a flood has no retries beyond its first hop
        assert (results.delivered >= least, results.delivered_twice) == (True, 0), protocol
        if radio == "lora":
            assert results.duty_cycle_max <= 0.01
        results = hoplabel.emulate(small, radio=radio, protocol=protocol, dead=0.2, **options)
        assert results.sent == results.delivered + sum(results.lost.values())
        seen.add(frozenset((row["source"], row["target"], row["sent_s"]) for row in read_rows(options["csv"])))
    assert len(seen) == 1


@pytest.mark.parametrize(("settings", "farthest"), [({}, 8), ({"hop_limit": 3}, 4), ({"hop_limit": 20}, 11)])
def test_a_flood_goes_one_hop_beyond_its_limit(tmp_path, settings, farthest):
    plan = Scenario([Flow("0", "*", interval=100)])
    hoplabel.emulate(line(12), protocol="flooding", scenario=plan, settings=settings, csv=tmp_path / "packets.csv")
    arrived = {int(row["target"]): row["hops"] for row in read_rows(tmp_path / "packets.csv") if row["hops"]}
    assert arrived == {node: str(node) for node in range(1, farthest + 1)}


def test_a_client_that_hears_a_copy_stays_quiet_and_a_router_does_not():
    crowd = hoplabel.build([(0, 0), *((0.9, y) for y in np.linspace(-0.2, 0.2, 10)), (1.8, 0), (9, 9)], 1)
    options = {"radio": "espnow", "protocol": "flooding", "scenario": Scenario([Flow("0", "12", 20, interval=10)])}
    client, router = (hoplabel.emulate(crowd, settings={"role": role}, **options) for role in ("client", "router"))
    assert (client.frames["data"] / 20 < 5, router.frames["data"] / 20 >= 11) == (True, True)


def test_a_source_that_hears_no_repeat_tries_three_times():
    results = hoplabel.emulate(line(2), protocol="flooding", scenario=Scenario([Flow("0", "1")], [Outage("1")]))
    assert results.frames == {"data": 3, "ack": 0}


def test_rpl_finds_shortest_routes_up_and_down_and_goes_sideways_through_its_root(small, tmp_path):
    plan = Scenario([Flow("*", "0"), Flow("0", "*"), Flow("7", "*")])
    hoplabel.emulate(small, protocol="rpl", scenario=plan, csv=tmp_path / "packets.csv")
    taken = {(row["source"], row["target"]): int(row["hops"]) for row in read_rows(tmp_path / "packets.csv")}
    depth = dict(zip(small.names, dijkstra(small.costs, indices=small.id_of("0"), unweighted=True), strict=True))
    others = set(small.names) - {"0"}
    assert all(taken[name, "0"] == taken["0", name] == depth[name] for name in others)
    sideways = Counter(taken["7", name] - depth["7"] - depth[name] for name in others - {"7"})
    assert sideways[0] >= len(others) - depth["7"]


def test_rpl_repairs_itself_in_time():
    grid = hoplabel.build(hoplabel.generate("grid", 16), 1)
    hub, far = grid.names[0], grid.names[int(dijkstra(grid.costs, indices=0).argmax())]
    for dead in (grid.names[node] for node in grid.neighbours(0)):
        plan = Scenario([Flow("*", hub, start=1500), Flow(hub, far, start=1500)], [Outage(dead)])
        assert hoplabel.emulate(grid, radio="802.15.4", protocol="rpl", scenario=plan).lost == {"unreachable": 1}


def test_from_power_on_rpl_needs_time_and_the_others_do_not():
    plan = Scenario([Flow("5", "0", count=100, interval=3)])
    options = {"radio": "802.15.4", "scenario": plan, "gateway": "0", "packets": 0, "warm_up": 0}
    ours, flooding, rpl = (
        hoplabel.emulate(line(6), protocol=each, **options).delivered for each in ("hoplabel", "flooding", "rpl")
    )
    assert (ours, flooding >= 99, 50 < rpl < 90) == (100, True, True)
    assert hoplabel.emulate(line(6), protocol="rpl", settings={"dao_s": 30}, **options).delivered < rpl - 20


@pytest.mark.parametrize("protocol", ["flooding", "rpl"])
def test_leaves_do_not_relay_for_rivals_either(protocol, tmp_path):
    (tmp_path / "air.csv").write_text("0,1\n1,2\n")
    options = {"protocol": protocol, "air": tmp_path / "air.csv", "scenario": Scenario([Flow("0", "*")])}
    assert hoplabel.emulate(line(3, leaves=["1"]), **options).lost == {"unreachable": 1}


@pytest.mark.parametrize(("settings", "frames"), [({}, 8), ({"tries": 64}, 64), ({"tries": 1}, 1)])
def test_rpl_tries_a_dead_link_as_often_as_it_is_told(settings, frames):
    cut = Scenario([Flow("1", "0", start=1.01)], links=[LinkChange("0", "1", 0, start=1)])
    options = {"gateway": "0", "packets": 0, "warm_up": 100, "scenario": cut, "settings": settings}
    results = hoplabel.emulate(line(2), radio="802.15.4", protocol="rpl", **options)
    assert (results.frames["data"], results.lost) == (frames, {"unreachable": 1})


@pytest.mark.parametrize(("settings", "backoff_ms"), [({}, 42), ({"backoff_ms": 0}, 0)])
def test_rpl_backs_off_before_every_try(settings, backoff_ms):
    plan = Scenario([Flow("5", "0", count=200)])
    options = {"gateway": "0", "packets": 0, "scenario": plan, "settings": settings}
    packets = hoplabel.emulate(line(6), protocol="rpl", **options).packets
    each_hop_ms = np.mean([packet["latency_ms"] for packet in packets]) / 5
    assert each_hop_ms == pytest.approx(backoff_ms / 2, abs=1.5)


@pytest.mark.slow
def test_rpl_is_near_the_real_stack_in_the_town():
    """The figures are those of Contiki-NG in docs/rivals.md, for the way up with DAO timers of 30 s and nobody dead."""
    script = "from rpl_model import measure; print(*measure({'dao_s': 30}, 'up', 0, 0))"
    output = subprocess.check_output([sys.executable, "-c", script], cwd=ROOT / "benchmarks", text=True)
    delivered, reachable, latency_ms, _, joined_s = map(float, output.split())
    assert 100 * delivered / reachable == pytest.approx(99.9, abs=1)
    assert (latency_ms, joined_s) == pytest.approx((359, 785), rel=0.2)


@pytest.mark.slow
def test_rpl_delivers_95_percent_on_grenoble():
    bundle = hoplabel.build(links=shared("links/grenoble/links.csv"))
    assert hoplabel.emulate(bundle, radio="802.15.4", protocol="rpl", packets=300).delivered >= 0.95 * 300
