"""The serial protocol, and the commands that use it: on the emulator's socket, and on real MicroPython."""

import asyncio
import json
import re
import socket
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path
from random import Random

import pytest
from harness.emulated_host import rehearse
from harness.serial_board import RunningBoard, free_udp_ports
from harness.support import HANG_SECONDS, eventually, free_tcp_port

import hoplabel
from codec.pdu import DROPS
from codec.serial import SEGMENT_DATA_BYTES, Segment, encode_segment
from hoplabel import Flow, Outage, Scenario
from node_runtime.boot import BootLog
from node_runtime.gateway.commands import Gateway
from node_runtime.gateway.serial import SerialProtocol
from node_runtime.transport import endpoint

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
SITE = "name,x,y,group\ngateway,0,0,\na,0.8,0,north\nb,1.6,0,north\nc/+ü,2.4,0,\n"
NAMES = ["a", "b", "c/+ü"]
ECHO = """
def setup(node):
    def hear(sender, payload, reply):
        print("#hl no segment, and no line end", end="")
        if node.name != "gateway":
            node.send(reply, b"got " + payload, done=id)

    node.on_packet = hear
"""


@pytest.fixture
def net(tmp_path):
    (tmp_path / "site.csv").write_text(SITE, "utf-8")
    (tmp_path / "app.py").write_text(ECHO)
    (tmp_path / "key").write_text("a key of sixteen bytes")
    bundle = hoplabel.build(hoplabel.read_site(tmp_path / "site.csv", crs="planar"), 1, scheme="zones")
    bundle.save(tmp_path / "net.hop")
    return bundle


def test_a_line_fits_a_boards_buffer_and_holds_nothing_that_a_repl_runs():
    line = b"\n" + encode_segment(Segment(1, b"\3\4\1\2", 3, bytes(range(SEGMENT_DATA_BYTES)))) + b"\r\n"
    assert re.fullmatch(rb"\n#[!-~]+\r\n", line)
    assert len(line) <= 256


def test_host_and_node_agree_on_the_drop_counters():
    assert tuple(endpoint.DROPS.split()) == DROPS


@pytest.mark.parametrize("seed", range(6))
def test_noise_loses_and_doubles_nothing(seed):
    rng = Random(seed)
    bundle = hoplabel.build(hoplabel.Site.of([(0, 0), (1, 0)], ["gateway", "a"]), 1)
    payloads = [rng.randbytes(rng.choice((0, 5, 200, 4096))) for _ in range(4)]

    def noise(data):
        at = rng.randrange(len(data) + 1)
        spoilt = [b"", data[:at], data[:at] + rng.randbytes(3) + data[at + 1 :], rng.randbytes(300) + data, data * 2]
        return rng.choice([data] * 8 + spoilt)

    def setup(node):
        if node.name == "a":
            node.on_packet = lambda sender, payload, reply: node.send(reply, payload, done=id)

    async def send_all(controller):
        for payload in payloads:
            assert (await controller.send(["a"], payload))["a"].confirmed
        await asyncio.sleep(15)

    def script(host):
        host.noise = noise
        host.operate(send_all, listen=True)
        return [arrival.payload for arrival in host.arrivals]

    assert rehearse(bundle, script, app=setup)[0] == payloads


def test_what_arrives_waits_for_a_host_that_listens(net):
    def script(host):
        host.wait(5)
        assert host.ping()["a"].confirmed
        return host.listen(1), host.listen(1)

    (first, second), _ = rehearse(net, script, scenario=Scenario([Flow("b", "gateway", count=3)]))
    assert ([name for name, _ in first], second) == (["b"] * 3, [])


def test_a_full_gateway_counts_plain_packets_and_confirms_no_message_until_it_has_room(net):
    def setup(node):
        if node.name == "a":
            node.every(10, lambda: node.now() <= 1000 and node.send(node.contacts["gateway"], bytes(200)))
            node.timer(2000, lambda: node.send(node.contacts["gateway"], bytes(300), done=outcomes.append))

    def script(host):
        host.wait(60)
        drops = host.ping(["gateway"])["gateway"].status.drops
        assert outcomes == []
        return drops["host_away"], [len(payload) for _, payload in host.listen(20)]

    outcomes = []
    (dropped, sizes), _ = rehearse(net, script, app=setup)
    assert (sizes, outcomes, dropped > 0) == ([200] * (100 - dropped) + [300], [True], True)


def test_a_restart_of_the_gateway_repeats_pings_but_no_message(net):
    plan = Scenario(outages=[Outage("b", 0, 4), Outage("gateway", 2, 3)])
    pings, _ = rehearse(net, lambda host: host.ping(), scenario=plan)
    assert all(result.confirmed for result in pings.values())
    sent, _ = rehearse(net, lambda host: host.send(b"on"), scenario=plan)
    assert [result.outcome for result in sent.values()] == ["confirmed", "gateway_restarted", "gateway_restarted"]


def test_an_error_on_the_board_ends_a_ping_and_repeats_no_arrival(net, monkeypatch):
    def fail(*request):
        raise MemoryError

    def surviving(protocol, data, feed=SerialProtocol.feed):
        """Go on after the error, as the board's main loop does."""
        with suppress(MemoryError):
            return feed(protocol, data)
        return b""

    monkeypatch.setattr(Gateway, "handle", fail)
    monkeypatch.setattr(SerialProtocol, "feed", surviving)

    def script(host):
        host.wait(2)
        outcome = host.operate(listen_and_ping, listen=True)["a"].outcome
        return outcome, [arrival.node for arrival in host.arrivals]

    async def listen_and_ping(controller):
        await asyncio.sleep(0.1)
        return await controller.ping(["a"])

    assert rehearse(net, script, scenario=Scenario([Flow("b", "gateway")]))[0] == ("gateway_restarted", ["b"])


def test_addresses_that_leave_no_room_are_refused(net, cli):
    hoplabel.build(hoplabel.generate("uniform", 60), 1).save("wide.hop")
    for words in ("emulate wide.hop --serve 0", "flash wide.hop --node 0 --dir 0"):
        assert cli(*words.split(), "--radio", "nrf24", "--gateway", "0").refused("build with --radio nrf24")


# Through --serve


@pytest.fixture
def serve(net, background):
    def start(*words, port=0):
        server = background(["hoplabel", "emulate", "net.hop", "--serve", port, "--json", *words]).wait_for("Serving")
        server.port = "--port", re.search(r"socket://[\d.:]+\d", server.err)[0]
        return server

    return start


@pytest.mark.slow
@pytest.mark.parametrize("words", ["--radio ideal", "--radio espnow --engine micropython --key key --encrypt"])
def test_one_client_after_another(serve, cli, background, words):
    server = serve("--app", "app.py", "--speed", 5, *words.split())
    assert cli("send", "net.hop", "one", "--to", "c/+ü", *server.port).out == "Confirmed by 1 of 1.\n"
    assert cli("send", "net.hop", "ff00", "--hex", "--group", "north", *server.port, "--json").json["reached"] == 2
    done = cli("send", "net.hop", "x" * 4000, "--all", *server.port, "--json")
    assert (done.status, done.json["reached"], done.json["missing"]) == (0, 3, [])
    assert list(cli("ping", "net.hop", *server.port, "--json").json["nodes"]) == NAMES
    listener = background(["hoplabel", "gateway", "net.hop", *server.port]).wait_for("\n", 7)
    assert listener.stop() == 0
    lines = [json.loads(line) for line in listener.out.splitlines()]
    expected = [("c/+ü", "got one"), ("a", None), ("b", None)] + [(name, "got " + "x" * 4000) for name in NAMES]
    assert sorted(((line["node"], line["text"]) for line in lines), key=str) == sorted(expected, key=str)
    assert {line["hex"] for line in lines if line["text"] is None} == {b"got \xff\0".hex()}
    assert (server.stop(), json.loads(server.out)["delivered_twice"]) == (0, 0)


TYPO = """
def setup(node):
    def hear(sender, payload, reply):
        while payload == b"hang":
            pass
        int(payload.decode())

    node.on_packet = hear
    if node.name == "b":
        node.every(500, lambda: 1 / 0)
"""


@pytest.mark.parametrize("engine", ["cpython", "micropython"])
def test_a_served_mesh_outlives_its_applications_errors_as_boards_do(net, tmp_path, capsys, micropython, engine):
    (tmp_path / "app.py").write_text(TYPO)

    def script(host):
        outcomes = [host.send(text, [name])[name].outcome for text, name in [(b"fifty", "a"), (b"50", "c/+ü")]]
        return outcomes, {name: result.status for name, result in host.ping(["a", "b"]).items()}

    (outcomes, status), _ = rehearse(net, script, app=tmp_path / "app.py", radio="espnow", engine=engine)
    assert outcomes == ["unsure", "confirmed"]
    assert [(each.last_error.partition(":")[0], each.restarts) for each in status.values()] == [
        ("ValueError", 0),
        ("ZeroDivisionError", 0),
    ]
    told = re.findall(r"node '(.)' goes on after this error: (\w+).*line (\d+)", capsys.readouterr().err)
    assert sorted(told) == [("a", "ValueError", "6"), ("b", "ZeroDivisionError", "10")]


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["cpython", "micropython"])
def test_a_served_node_that_hangs_restarts(net, tmp_path, monkeypatch, micropython, engine):
    monkeypatch.setattr("emulator.engines.worker.TIMEOUT_SECONDS", 3)
    (tmp_path / "app.py").write_text(TYPO)

    def script(host):
        return host.send(b"hang", ["a"])["a"].confirmed, host.ping(["a"])["a"].status.restarts

    assert rehearse(net, script, app=tmp_path / "app.py", radio="espnow", engine=engine)[0] == (False, 1)


def test_the_missing_are_named_and_drawn(serve, cli):
    Path("plan.toml").write_text('[[outage]]\nnode = "b"\n')
    port = serve("--scenario", "plan.toml", "--speed", 50).port
    done = cli("ping", "net.hop", *port, "--plot", "map.svg")
    assert (done.status, done.out.splitlines()[-2:]) == (1, ["Answered by 1 of 3.", "No answer: b, c/+ü"])
    assert "missing: 2" in Path("map.svg").read_text()
    done = cli("send", "net.hop", "on", "--all", *port, "--json")
    assert (done.status, done.json["reached"], done.json["missing"]) == (1, 1, ["b", "c/+ü"])
    assert cli("send", "net.hop", "on", "--to", "b", *port, "--timeout", 0, "--json").json["outcomes"] == {
        "b": "timed_out"
    }


def test_ctrl_c_shows_what_is_known(serve, background, tmp_path):
    (tmp_path / "plan.toml").write_text('[[outage]]\nnode = "b"\n')
    server = serve("--scenario", "plan.toml", "--app", "app.py", "--radio", "espnow")
    sender = background(["hoplabel", "send", "net.hop", "on", "--to", "a", "--to", "b", "--json", *server.port])
    server.wait_for("no line end")
    assert (sender.stop(), json.loads(sender.out)["outcomes"]["b"]) == (130, "timed_out")


def test_the_wrong_bundle_is_noticed(serve, cli):
    port = serve().port
    for site, cause in (
        (SITE.replace("2.4", "1.7"), "runs build"),
        (SITE.replace("north", "west"), "other names, groups"),
    ):
        Path("other.csv").write_text(site, "utf-8")
        assert (
            cli("build", "other.csv", "--crs", "planar", "--range", 1, "--scheme", "zones", "-o", "other.hop").status
            == 0
        )
        assert cli("ping", "other.hop", *port).refused(cause, status=1)
        assert cli("gateway", "other.hop", *port).refused("wrong bundle", status=1)


@pytest.mark.slow
def test_the_gateway_outlasts_an_unplugged_cable(serve, background, tmp_path):
    (tmp_path / "plan.toml").write_text('[[flow]]\nsource = "a"\ntarget = "gateway"\ncount = 2\ninterval = 0.1\n')
    number = free_tcp_port()
    first = serve("--scenario", "plan.toml", port=number)
    listener = background(["hoplabel", "gateway", "net.hop", *first.port]).wait_for('"node"', 2)
    first.stop()
    listener.wait_for("still trying")
    serve("--scenario", "plan.toml", port=number)
    assert listener.wait_for('"node"', 4).wait_for("has restarted").stop() == 0


def test_emulated_time_keeps_to_its_speed(serve):
    started = time.monotonic()
    server = serve("--speed", 20, "--duration", 30)
    assert (server.process.wait(HANG_SECONDS), json.loads(server.out)["sent"]) == (0, 0)
    assert time.monotonic() - started > 30 / 20


def test_mistakes(net, cli, monkeypatch):
    monkeypatch.setattr("hoplabel.controller.port._STARTING_SECONDS", 0)
    monkeypatch.setattr("hoplabel.controller.session.SILENT_SECONDS", 0.5)
    with socket.create_server(("127.0.0.1", 0)) as mute, socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        mute_port, closed_port = (f"socket://127.0.0.1:{each.getsockname()[1]}" for each in (mute, closed))
        assert cli("ping", "net.hop", "--port", mute_port).refused("flashed with --gateway", status=1)
        assert cli("emulate", "net.hop", "--serve", mute.getsockname()[1]).refused("already in use")
        for words, cause in {
            f"ping net.hop --port {closed_port}": "Connection refused",
            "ping net.hop --port no-such-device": "No such file",
            "ping net.hop --port 7000": "is at socket://",
            "ping net.hop --port nonsense://x": "is not a port",
            "ping net.hop z --port none": "no node is named 'z'",
            "ping net.hop --port none --plot map.gif": "picture format",
            "send net.hop on --port none": "choose one of",
            "send net.hop on --all --to a --port none": "choose one of",
            "send net.hop on --group west --port none": "there are 'north'",
            "send net.hop on --hex --all --port none": "hexadecimal",
            f"send net.hop {'x' * 4097} --all --port none": "at most 4,096 bytes",
            "gateway net.hop --port none --ca-file key": "name it with --mqtt",
            "emulate net.hop --speed 2": "is for --serve",
            "emulate net.hop --serve 0 --seeds 2": "no --seeds",
            "emulate net.hop --serve 0 --protocol rpl": "is a model",
            "emulate net.hop --serve 70000": "port to serve on",
            "flash net.hop --node a --dir a --gateway z": "no node is named 'z'",
        }.items():
            assert cli(*words.split()).refused(cause), words
    hoplabel.build(hoplabel.read_site("site.csv", crs="planar"), 1, leaves=["c/+ü"]).save("net.hop")
    for words in ("emulate net.hop --serve 0", "flash net.hop --node a --dir a"):
        assert cli(*words.split(), "--gateway", "c/+ü").refused("must be a relay")


# On real MicroPython


@pytest.mark.slow
def test_boards_on_the_udp_radio(net, cli, micropython, background, tmp_path):
    words = ["--radio", "udp", "--set", f"base_port={free_udp_ports(4)}", "--app", "app.py", "--gateway", "gateway"]
    words += ["--key", "key", "--encrypt"]
    for place, name in enumerate(NAMES):
        assert cli("flash", "net.hop", "--node", name, "--dir", place, *words).status == 0
        background([micropython, "main.py"], cwd=str(place)).wait_for("forwarding")
    assert cli("flash", "net.hop", "--node", "gateway", "--image", "gateway.img", "--board", "pico", *words).status == 0
    board = RunningBoard(micropython, tmp_path / "gateway.img", "01").plug_in()
    port = "--port", board.port
    try:
        assert cli("ping", "net.hop", *port, "--json").json["reached"] == 3
        assert cli("send", "net.hop", "x" * 2000, "--to", "c/+ü", *port).status == 0
        assert cli("send", "net.hop", "off", "--group", "north", *port, "--json").json["reached"] == 2

        listener = background(["hoplabel", "gateway", "net.hop", *port]).wait_for('"node"', 3)
        texts = sorted(json.loads(line)["text"] for line in listener.out.splitlines())
        assert texts == ["got off", "got off", "got " + "x" * 2000]
        board.reset()
        assert listener.wait_for("has restarted").wait_for("board: hoplabel: forwarding").stop() == 0

        command = [sys.executable, "-m", "mpremote", "connect", board.port, "ls", "/hoplabel/state"]
        assert "nonce-epoch" in eventually(lambda: subprocess.run(command, capture_output=True, text=True).stdout)
        assert cli("send", "net.hop", "on", "--all", *port, "--json").json["reached"] == 3  # from the REPL
    finally:
        board.unplug()


@pytest.mark.parametrize("words", ["ping net.hop 1", "send net.hop on --all"])
def test_ping_and_send_load_nothing_heavy(background, tmp_path, words):
    hoplabel.build([(0, 0), (1, 0)], 1).save(tmp_path / "net.hop")
    port = free_tcp_port()
    background(["hoplabel", "emulate", "net.hop", "--gateway", 0, "--serve", port]).wait_for("Serving")
    command = [
        sys.executable,
        "-X",
        "importtime",
        "-m",
        "hoplabel",
        *words.split(),
        f"--port=socket://127.0.0.1:{port}",
    ]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert (done.returncode, loaded & {"numba", "matplotlib", "scipy", "simpy", "pyproj", "serialx"}) == (
        0,
        {"serialx"},
    )


def test_a_ping_tells_how_much_of_an_esp32s_memory_is_left(net, monkeypatch):
    def free_bytes():
        return rehearse(net, lambda host: host.ping(["a"])["a"].status.system_free_bytes, radio="espnow")[0]

    assert free_bytes() is None
    monkeypatch.setattr("emulator.engines.hosting.BootLog", lambda store: BootLog(store, lambda: 41_000))
    assert free_bytes() == 41_000
