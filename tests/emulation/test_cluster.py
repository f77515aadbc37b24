"""Runs on a Dask cluster, which is started on loopback."""

import subprocess
import sys
from pathlib import Path

import pytest
from harness.support import ROOT, free_tcp_port

import hoplabel

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def cluster():
    """Its worker has several threads, and stays in this folder, where none of a test's files are."""
    distributed = pytest.importorskip("distributed")
    with distributed.LocalCluster(
        n_workers=1, threads_per_worker=3, host="127.0.0.1", dashboard_address=None
    ) as cluster:
        yield cluster


@pytest.fixture(scope="module")
def small():
    return hoplabel.build(hoplabel.generate("uniform", 30), 1, scheme="zones")


APP = """
import random

def setup(node):
    node.timer(9000 + random.randrange(9000), lambda: node.send(node.contacts["0"], b"x"))
"""


@pytest.mark.parametrize("flags", ["--protocol greedy.py --air air.csv", "--update net.hop"])
def test_seeds_give_the_same_results_and_need_no_shared_files(cluster, small, cli, flags):
    small.save("net.hop")
    Path("app.py").write_text(APP)
    Path("key").write_text("sixteen byte key")
    Path("greedy.py").write_text((ROOT / "examples/greedy.py").read_text())
    Path("air.csv").write_text(
        "src,dst,pdr\n" + "".join(f"{small.names[a]},{small.names[b]},0.8\n" for a, b in small.links)
    )
    words = f"emulate net.hop --radio espnow --app app.py --contact 0 --key key --seeds 4 --json {flags}".split()
    tasks = cluster.scheduler.n_tasks
    remote, local = cli(*words, "--scheduler", cluster.scheduler_address).json, cli(*words).json
    assert cluster.scheduler.n_tasks == tasks + 3
    for run in remote["runs"] + local["runs"]:
        assert run.pop("wall_seconds") and run["delivered"]  # noqa: PT018
    assert remote == local


def test_records_come_back_but_what_a_function_collects_does_not(cluster, small):
    def setup(node):
        node.every(5000 + 100 * node.id, lambda: node.send(node.contacts["0"], b"x"))

    options = {"app": setup, "contacts": ["0"], "duration": 60, "seeds": 4, "events": True}
    with pytest.warns(UserWarning, match="what they collect stays there"):
        remote = hoplabel.emulate(small, scheduler=cluster.scheduler_address, **options)
    local = hoplabel.emulate(small, **options)
    assert (remote.packets, remote.nodes, remote.events) == (local.packets, local.nodes, local.events)


def test_a_failure_on_the_cluster_is_told_as_any_other(cluster, small, cli):
    small.save("net.hop")
    Path("app.py").write_text("import os\ndef setup(node):\n    assert os.path.exists('app.py')\n")
    words = "emulate", "net.hop", "--app", "app.py", "--seeds", 2, "--csv", "packets.csv", "--scheduler"
    assert cli(*words, cluster.scheduler_address).refused("AssertionError:  (line 3 of the application)", 1)
    assert not Path("packets.csv").exists()


def test_a_scheduler_that_is_not_there(small, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr("emulator.cluster._CONNECT_SECONDS", 0.2)
    with pytest.raises(hoplabel.InputError, match="cannot reach the Dask scheduler"):
        hoplabel.emulate(small, seeds=2, scheduler=f"127.0.0.1:{free_tcp_port()}")


def test_the_comparison_with_the_rivals_gives_the_same_table(cluster, tmp_path):
    (tmp_path / "nodes.csv").write_text("name,x,y\na,0,0\nb,8,0\nc,4,6\nd,4,3\n")
    (tmp_path / "links.csv").write_text("src,dst,pdr\na,b,0.9\nb,c,0.9\na,c,0.8\na,d,1\nb,d,1\nc,d,1\n")
    command = [
        sys.executable,
        ROOT / "benchmarks/rivals.py",
        tmp_path,
        tmp_path / "rivals.png",
        "--no-town",
        "--seeds=1",
    ]
    tasks = cluster.scheduler.n_tasks
    remote = subprocess.check_output([*command, "--scheduler", cluster.scheduler_address], text=True)
    assert cluster.scheduler.n_tasks == tasks + 1 + 36
    assert remote == subprocess.check_output(command, text=True)
    assert remote.count("| RPL |") == 3
