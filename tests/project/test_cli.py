"""The command line: its contract, and how it fails."""

import csv
import errno
import os
import re
import signal
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import pytest
from typer.main import get_command

import hoplabel
from hoplabel.cli import app
from host_preprocess.sites.layouts import LAYOUTS

HOPLABEL = [sys.executable, "-m", "hoplabel"]


@pytest.fixture
def net(cli):
    cli("generate", "streets", "-n", 80, "-o", "site.csv")
    assert cli("build", "site.csv", "--range", 1, "-o", "net.hop").status == 0
    return "net.hop"


def test_json_has_the_promised_keys(cli, net):
    built = cli("build", "site.csv", "--range", 1, "-o", net, "--radio", "802.15.4", "--json").json
    assert built.keys() >= {"nodes", "links", "islands", "address_bytes_max", "label_bytes_max"}
    assert built["payload_bytes_left"] == 116 - 9 - built["address_bytes_max"]
    assert cli("verify", net, "--json").json.keys() >= {"pairs", "delivered", "stretch_max", "stretch_mean"}
    emulated = cli("emulate", net, "--packets", 20, "--json").json
    assert emulated.keys() >= {"sent", "reachable", "delivered", "hops", "lost", "wall_seconds", "trace_sha256"}
    assert cli("run", "site.csv", "--range", 1, "--json").json["verify"]["delivered"] == 80 * 79
    assert cli("route", net, 0, 79, "--json").json["hops"][-1] == {"node": "79", "portal": None, "potential": 0}


def test_an_applications_prints_stay_out_of_the_json(cli, net):
    Path("app.py").write_text("def setup(node):\n    print('hello')\n")
    done = cli("emulate", net, "--app", "app.py", "--json")
    assert (done.json["sent"], done.err.count("hello")) == (0, 80)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_generate_is_seeded(cli, layout):
    for name, seed in (("a", 1), ("b", 1), ("c", 2)):
        cli("generate", layout, "-n", 77, "--seed", seed, "-o", name)
    a, b, c = (Path(name).read_text() for name in "abc")
    assert (a, len(a.splitlines()), a == c) == (b, 78, layout == "grid")


def test_the_summary_names_who_is_cut_off(cli):
    Path("site.csv").write_text("name,x,y\na,0,0\nb,80,0\nc,160,0\nfar,160,123.4\nnowhere,,\n")
    done = cli("build", "site.csv", "--range", 100, "-o", "net.hop")
    assert "far (range 123.4 would connect)" in done.out
    assert "'nowhere' (line 6)" in done.err
    assert "b (cuts off 1)" in cli("inspect", "net.hop").out
    stranded = cli("route", "net.hop", "a", "far", "--plot", "route.svg")
    assert (stranded.status, "different islands" in stranded.out) == (1, True)


def test_a_routes_potential_falls_and_its_portals_are_roots(cli, net):
    hops = cli("route", net, 0, 79, "--json", "--plot", "route.png").json["hops"]
    potentials = [hop["potential"] for hop in hops[:-2]]
    assert potentials == sorted(set(potentials), reverse=True)
    for portal in {hop["portal"] for hop in hops[:-2]}:
        fields = cli("inspect", net, "--node", portal, "--json").json["fields"]
        assert any(
            field["field"].startswith("table") and field["field"].endswith(".depth") and not field["value"]
            for field in fields
        )
    assert Path("route.png").read_bytes().startswith(b"\x89PNG")


def test_inspect_accounts_for_every_bit_of_a_label(cli, net):
    Path("label.bin").write_bytes(label := hoplabel.load(net).labels[3])
    assert sum(field["bits"] for field in cli("inspect", "label.bin", "--json").json["fields"]) == 8 * len(label)


def test_names_stay_text(cli):
    names = ["=cmd|' /C calc'!A0", "[bold red]x[/]", "\x1b[2Jgone", "$\\frac$", "-5", "@sum"]
    hoplabel.build(hoplabel.Site.of([(0.9 * n, 0) for n in range(6)], names), 1).save("net.hop")
    shown = cli("route", "net.hop", names[0], names[3], "--plot", "route.png").out + cli("inspect", "net.hop").out
    assert "\x1b" not in shown
    assert shown.count("[bold red]x[/]") >= 2
    cli("export", "net.hop", "-o", "nodes.csv")
    cli("emulate", "net.hop", "--packets", 50, "--csv", "packets.csv")
    expected = ["'" + names[0], *names[1:5], "'@sum"]
    with open("nodes.csv", newline="") as nodes, open("packets.csv", newline="") as packets:
        assert [row["name"] for row in csv.DictReader(nodes)] == expected
        assert {row["source"] for row in csv.DictReader(packets)} == set(expected)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("build missing.csv --range 1", "cannot read missing.csv"),
        ("build site.csv", "--range"),
        *((f"build site.csv --range {bad}", "range must be a positive") for bad in ("0", "-1", "nan", "inf")),
        *((f"build site.csv --range 1 --epsilon {bad}", "epsilon") for bad in ("0", "-1", "nan", "inf")),
        ("build site.csv --range 1 --scheme fast", "unknown scheme"),
        ("build site.csv --range 1 --radio wifi", "unknown radio"),
        ("build site.csv --range 1 --reply", "--radio"),
        ("build site.csv --range 1 --without 3,ghost", "'ghost'"),
        ("build site.csv --range 1 --crs mars", "unknown coordinate system"),
        ("build net.hop --range 1", "is a bundle"),
        ("export damaged.hop", "damaged or cut short"),
        ("export site.csv", "not a hoplabel bundle"),
        ("generate spiral", "unknown layout"),
    ],
)
def test_bad_input_gets_one_message_and_leaves_the_output_whole(cli, net, words, cause):
    Path("damaged.hop").write_bytes(Path(net).read_bytes()[:-1])
    Path("precious").write_text("whole")
    assert cli(*words.split(), "-o", "precious").refused(cause)
    assert Path("precious").read_text() == "whole"


def test_an_input_is_never_overwritten(cli, net):
    assert cli("build", "site.csv", "--range", 1, "-o", "./site.csv").refused("also uses that file")
    assert cli("emulate", net, "--csv", "x", "--pcap", "x").refused("also uses that file")


def test_a_failed_check_exits_with_1(cli, net):
    assert cli("build", "site.csv", "--range", 1, "--max-address", 3, "-o", net).refused("8 bytes would work", status=1)
    bundle = hoplabel.load(net)
    replace(bundle, settings=replace(bundle.settings, epsilon=0.001)).save(net)
    assert (done := cli("verify", net)).status == 1
    assert "BROKEN" in done.out


def test_a_full_disk_leaves_the_old_file(cli, net, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    before = {path: path.read_bytes() for path in Path().iterdir()}
    monkeypatch.setattr(os, "fsync", full)
    assert cli("build", "site.csv", "--range", 2, "-o", net).refused("No space left")
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.mark.slow
@pytest.mark.parametrize("flags", [[], ["--json"]])
def test_a_closed_pipe_or_a_full_device_leaves_no_traceback(net, flags):
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "w") as closed, open("/dev/full" if os.path.exists("/dev/full") else writer, "w") as full:
        for stream, expected in ((closed, ""), (full, "error: [Errno 28] No space left on device\n")):
            done = subprocess.run([*HOPLABEL, "inspect", net, *flags], stdout=stream, stderr=subprocess.PIPE, text=True)
            assert (done.returncode > 0, done.stderr) == (True, expected)


@pytest.mark.slow
@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_an_interruption_leaves_no_traceback_and_no_draft(net, stop):
    before = set(Path().iterdir())
    command = [*HOPLABEL, "emulate", net, "--packets", "10000000", "--pcap", "air.pcap"]
    with subprocess.Popen(
        command, stderr=subprocess.PIPE, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)
    ) as run:
        while run.poll() is None and not any(path.stat().st_size for path in set(Path().iterdir()) - before):
            time.sleep(0.05)
        run.send_signal(stop)
        assert (run.wait(), b"Traceback" in run.stderr.read()) == (130, False)
    assert set(Path().iterdir()) == before


@pytest.mark.slow
@pytest.mark.parametrize("words", ["--help", "inspect net.hop", "flash net.hop --node 1 --dir out"])
def test_light_commands_load_neither_numba_nor_matplotlib(net, words):
    done = subprocess.run(
        [sys.executable, "-X", "importtime", *HOPLABEL[1:], *words.split()], capture_output=True, text=True
    )
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert (done.returncode, loaded & {"numba", "matplotlib", "typer"}) == (0, {"typer"})


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["emulator.py", "codec.py", "codec/__init__.py", "host_preprocess.py", "node_runtime.py"]
)
def test_a_users_file_with_one_of_our_names_is_named_or_passed_over(net, name):
    Path(name).parent.mkdir(exist_ok=True)
    Path(name).touch()
    program = "import hoplabel; hoplabel.emulate, hoplabel.inspect"
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert f"{Path(name).absolute()} hides hoplabel's own package" in done.stderr.splitlines()[-1]
    subprocess.run([*HOPLABEL, "route", net, "0", "1"], check=True)


@pytest.mark.parametrize("command", get_command(app).commands)
def test_every_command_has_its_help(cli, command):
    assert "--help" in cli(command, "--help").out


@pytest.mark.parametrize("words", [[], *([name] for name in get_command(app).commands)], ids=" ".join)
def test_help_shows_no_value_after_a_switch(cli, words):
    shown = re.sub(r"\x1b\[[\d;]*m", "", cli(*words, "--help").out)
    assert re.search(r"--help +Show", shown)
    assert not re.search(r"<bool|BOOL", shown)


def test_help_still_shows_the_value_that_an_option_takes(cli):
    assert re.search(r"--range .*float", cli("build", "--help").out, re.I)
