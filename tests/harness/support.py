"""Layouts and helpers that several test files use."""

import csv
import io
import os
import shutil
import socket
import struct
import subprocess
import tarfile
import time
from collections import Counter
from pathlib import Path

import numpy as np
import pyproj
import pytest
from hypothesis import given, strategies as st
from scipy.sparse.csgraph import shortest_path

import hoplabel
from codec.node_config import services_for
from codec.options import Options
from host_preprocess.build import make_network
from host_preprocess.graph.linking import link
from node_runtime import ARRIVED, NO_ROUTE, Router
from node_runtime.node import Node

ROOT = Path(__file__).parents[2]
SHARED = ROOT.parent / "shared"
# The one time limit of the tests. It only ends a hang, so it is far longer than any step takes on a busy machine.
HANG_SECONDS = 600

CASES = {
    path.stem: np.loadtxt(path, delimiter=",", skiprows=1)[:, 1:]
    for path in sorted(ROOT.glob("tests/data/cases/*.csv"))
}
CASES |= {
    "one_node": np.array([[3.0, 4.0]]),
    "two_nodes": np.array([[0, 0], [1.0, 0]]),
    "two_strangers": np.array([[0, 0], [5.0, 0]]),
    "clique": np.random.default_rng(0).random((25, 2)) / 2,
    "one_spot": np.zeros((5, 2)),
}


@st.composite
def layouts(draw):
    """Scattered, snapped to a lattice (twins, lines, circles, links exactly at range), or strung along a walk."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    nodes, side = draw(st.integers(1, 70)), draw(st.sampled_from([0.5, 2, 4, 7]))
    points = rng.random((nodes, 2)) * (side, draw(st.sampled_from([side, 0.5, 1e-13])))
    shape = draw(st.sampled_from(["scattered", "lattice", "walk"]))
    if shape == "lattice":
        points = (points * 2).round() / 2
    if shape == "walk":
        points = np.cumsum(rng.uniform(-0.4, 0.7, (nodes, 2)), axis=0)
    return points + draw(st.sampled_from([0, 5e6]))


def on_every_layout(check):
    """Make a test that runs `check(points)` on each case and on generated layouts."""

    def test():
        for points in CASES.values():
            check(points)
        given(layouts())(check)()

    return test


def network_of(points, epsilon=0.25, cost="distance"):
    return make_network(link(hoplabel.Site.of(points), 1.0), Options(epsilon=epsilon, cost=cost))[0]


def walk(bundle, source, target, routers=None):
    """Return the nodes that a packet visits, or None if it finds no route."""
    path = [source]
    while len(path) <= len(bundle):
        router = routers[path[-1]] if routers else Router(bundle.labels[path[-1]])
        port = router.next_port(bundle.address(target), broadcast_of(bundle, path[-1]))
        if port in (ARRIVED, NO_ROUTE):
            return path if port == ARRIVED else None
        path.append(port - 7)
    raise AssertionError(f"a packet from {source} to {target} loops")


def broadcast_of(bundle, node):
    return {int(bundle.ids[neighbour]): neighbour + 7 for neighbour in bundle.neighbours(node)}.get


def true_distances(points, cost="distance"):
    """Compute the distances from the positions alone, for a range of 1."""
    gaps = np.linalg.norm(points[:, None] - points[None], axis=2)
    costs = np.maximum(gaps, 1e-7) if cost == "distance" else np.ones_like(gaps)
    return shortest_path(np.where(gaps <= 1 + 1e-9, costs, 0), directed=False)


def shared(relative):
    if not (SHARED / relative).exists():
        pytest.skip(f"the real data, shared/{relative}, is not beside this checkout")
    return SHARED / relative


def reference_bundle(site, **options):
    if site == "cambridge":
        return hoplabel.build(shared("sites/cambridge_streetlights.geojson"), 100, **options)
    return hoplabel.build(hoplabel.generate("uniform", 1000), 1, **options)


def tool(name):
    if path := shutil.which(name) or shutil.which(name, path="/usr/sbin"):
        return path
    missing_tool(f"{name} is not installed")


def missing_tool(why):
    assert not os.environ.get("HOPLABEL_REQUIRE_TOOLS"), why
    pytest.skip(why)


def unpack(tar_bytes, folder):
    with tarfile.open(fileobj=io.BytesIO(tar_bytes)) as archive:
        archive.extraction_filter = getattr(tarfile, "data_filter", None)  # new in Python 3.11.4
        archive.extractall(folder)


def free_tcp_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def eventually(check):
    """Call `check` until its result is true, and return that."""
    deadline = time.monotonic() + HANG_SECONDS
    while not (result := check()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.05)
    return result


class Background:
    """A program that runs beside the test, with its output in files."""

    def __init__(self, command, stem, **options):
        self._out, self._err = stem.with_suffix(".out"), stem.with_suffix(".err")
        with self._out.open("w") as out, self._err.open("w") as err:
            words = list(map(str, command))
            self.process = subprocess.Popen(words, stdin=subprocess.DEVNULL, stdout=out, stderr=err, **options)

    @property
    def out(self):
        return self._out.read_text()

    @property
    def err(self):
        return self._err.read_text()

    def wait_for(self, text, times=1):
        def is_there():
            has_ended, printed = self.process.poll() is not None, self.out + self.err
            found = printed and printed.count(text) >= times
            assert found or not has_ended, printed
            return found

        eventually(is_there)
        return self

    def stop(self):
        self.process.terminate()
        return self.process.wait(HANG_SECONDS)


def run_micropython(program, script, *arguments, heap="8M", path=ROOT):
    command = [program, "-X", f"heapsize={heap}", ROOT / "tests/harness/on_micropython" / script, *map(str, arguments)]
    done = subprocess.run(
        command, env={"MICROPYPATH": f"{path}:.frozen"}, capture_output=True, text=True, timeout=HANG_SECONDS
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def captured(path):
    """Yield the frames in a capture of a radio other than 802.15.4."""
    data, at = path.read_bytes(), 24
    while at < len(data):
        length = struct.unpack_from("<I", data, at + 8)[0]
        yield data[at + 16 : (at := at + 16 + length)]


def read_rows(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


class Air:
    """Nodes on a lossless radio without acknowledgements. `cut` holds the (sender, receiver) pairs that fail."""

    def __init__(self, bundle, **special):
        self.bundle, self.now, self.cut, self.got, self.sent = bundle, 0, set(), [], Counter()
        self.also_hear = {}  # by sender, besides its neighbours in the bundle
        self.nodes = {name: special.get(name) or self.boot(name) for name in bundle.names}
        self.run(1000)

    def boot(self, name):
        label = self.bundle.labels[self.bundle.id_of(name)]
        node = Node(label, (100, 1, False), label[-3] + self.now, self.now, None, services_for(self.bundle.kind))
        node.on_packet = lambda sender, payload, reply: self.got.append(payload)
        return node

    def run(self, milliseconds):
        for self.now in range(self.now + 1, self.now + 1 + milliseconds):  # noqa: B020
            for name, node in self.nodes.items():
                node.tick(self.now)
                while node.outbox:
                    frame, self.sent[name] = node.outbox.pop(0)[0], self.sent[name] + 1
                    neighbours = [self.bundle.names[n] for n in self.bundle.neighbours(self.bundle.id_of(name))]
                    for other in neighbours + self.also_hear.get(name, []):
                        if (name, other) not in self.cut:
                            self.nodes[other].receive(frame, 1, self.now)


def write_survey(path, pdr):
    """Write a link file from a matrix with a row for each sender. Nodes are named by their place in it."""
    path.write_text("src,dst,pdr\n" + "".join(f"{a},{b},{pdr[a, b]}\n" for a, b in np.argwhere(pdr)))
    return path


def patchy_air(nodes, seed=0):
    """Make positions, and PDRs that fall with distance, differ by direction and have gaps and flukes."""
    rng, points = np.random.default_rng(seed), hoplabel.generate("uniform", nodes, seed)
    gaps = np.linalg.norm(points[:, None] - points[None], axis=2)
    walls = rng.normal(0, 0.2, gaps.shape)
    pdr = np.clip(2.2 - 1.2 * gaps + walls + walls.T + rng.normal(0, 0.1, gaps.shape), 0, 1).round(2)
    return points, pdr * (1 - np.eye(nodes))


PLACES = [(-2.5366, 51.4905), (-2.5368, 51.4903), (-2.5363, 51.4902)]


def assert_true_to_the_globe(site, places=PLACES, within=0.02):
    globe = pyproj.Geod(ellps="WGS84")
    for other in (1, 2):
        bearing, _, metres = globe.inv(*places[0], *places[other])
        expected = metres * np.sin(np.radians(bearing)), metres * np.cos(np.radians(bearing))
        assert site.points[other] - site.points[0] == pytest.approx(expected, abs=within)
