"""A folder's service with its clients, on an emulated gateway and a real mosquitto, and on real MicroPython."""

import asyncio
import json
import re
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import release
from harness.broker import Broker, payloads
from harness.emulated_folder import edit
from harness.folder_boards import gateway_board, init_for_udp
from harness.support import HANG_SECONDS, ROOT, eventually, free_tcp_port, read_rows, unpack

import hoplabel
from codec.frame import FrameType, decode_frame
from codec.mgmt import is_management
from hoplabel.folder.folder import Folder
from node_runtime import Router

SITE = "name,x,y,group\ngateway,0,0,\na,60,0,park\nb,120,0,park\nc,60,60,\n"
APP = """
def setup(node):
    numbers = iter(range(10_000))

    def report():
        text = "%s %d" % (VERSION, next(numbers))
        node.send(node.contacts["gateway"], text, done=lambda ok: ok and print("confirmed", node.name, text))

    if node.name != "gateway":
        node.every(2000, report)
        node.on_packet = lambda sender, payload, reply: print("acted", node.name, payload.decode())

VERSION = "first"
"""


class Site:
    """A network folder, its emulated mesh, and its service."""

    def __init__(self, cli, background):
        self._background, self.port = background, free_tcp_port()
        self.url = f"socket://127.0.0.1:{self.port}"
        Path("site.csv").write_text(SITE)
        Path("first.py").write_text(APP)
        assert cli("init", "net", "site.csv", "--range", 100, "--gateway", "gateway", "--app", "first.py").status == 0

    def emulate(self, *words, folder="net"):
        command = ["hoplabel", "emulate", folder, "--serve", self.port, "--speed", 10, *words]
        self.mesh = self._background(command).wait_for("Serving")
        return self

    def serve(self, *words):
        self.service = self._background(["hoplabel", "gateway", "net", "--port", self.url, *words])
        return self.service


@pytest.fixture
def site(cli, background):
    return Site(cli, background)


def test_it_waits_for_a_late_port_logs_with_times_and_runs_once(site, cli):
    service = site.serve().wait_for("still trying")
    assert cli("gateway", "net", "--port", site.url).refused("another hoplabel is running")
    site.emulate()
    service.wait_for('"node": "b"')
    assert cli("status", "net", "--json").json["running"] is True
    assert service.stop() == 0
    assert all(re.match(r"\d{4}-\d\d-\d\dT[\d:+-]+ (note|warning): ", line) for line in service.err.splitlines())
    status = cli("status", "net", "--json").json
    assert (status["running"], status["nodes"]["b"]["online"], status["nodes"]["b"]["up_to_date"]) == (
        False,
        True,
        True,
    )


def test_only_a_holder_of_the_token_can_command_it(site):
    site.emulate().serve().wait_for("connected to node")
    file = Path("net/state/service.json")
    assert file.stat().st_mode & 0o777 == 0o600
    with socket.create_connection(("127.0.0.1", json.loads(file.read_text())["port"])) as stranger:
        stranger.sendall(bytes(32) + b'{"type": "Send", "payload": "b24=", "names": ["a"]}\n')
        with pytest.raises((ConnectionResetError, IndexError)):
            stranger.recv(1)[0]
    with hoplabel.connect("net") as network:
        assert network.send("off", ["a"])["a"].confirmed
    assert re.findall("acted.*", site.mesh.wait_for("acted").err) == ["acted a off"]


@pytest.mark.parametrize("has_service", [True, False])
def test_a_notebook_gets_the_same_verbs(site, has_service):
    site.emulate()
    if has_service:
        site.serve().wait_for("connected to node")

    async def cell():
        with hoplabel.connect("net", None if has_service else site.url) as network:
            assert [result.status.firmware for result in network.ping().values()] == [
                f"0.3+{network.status().firmware}"
            ] * 3
            assert list(network.send(b"on", group="park")) == ["a", "b"]
            assert len(network.survey(2).links) > 4
            edit("net/site.csv", "park", "square")
            applied = network.apply()
            assert (applied.reached, applied.missing, applied.labels) == (3, [], 2)
            assert all(result.confirmed for result in network.send("off", group="square").values())
            assert all(node.up_to_date for node in network.status().nodes.values())
            with pytest.raises(hoplabel.InputError, match="no node is named"):
                network.ping("nobody")

    asyncio.run(cell())


@pytest.mark.slow
def test_every_confirmed_reading_reaches_the_broker_whatever_happens(site, cli, background, tmp_path):
    broker = Broker(background, tmp_path).start()
    watcher = broker.subscribe()
    service = site.emulate().serve("--mqtt", broker.url).wait_for("connected to node")
    assert cli("ping", "net", "--json").json["reached"] == 3
    assert cli("survey", "net", "--beacons", 4).status == 0
    edit("net/network.toml", '# links = "links.csv"', 'links = "links.csv"\nmin_pdr = 0.2')
    edit("net/network.toml", "min_pdr = 0.7", "")
    edit("net/app.py", "first", "second")
    assert cli("apply", "net", "--yes", "--json").json["reached"] == 3
    broker.program.stop()
    eventually(lambda: cli("status", "net", "--json").json["unpublished"] > 10)
    service.process.kill()
    service.process.wait()
    site.serve("--mqtt", broker.url).wait_for("connected to node")
    broker.start()

    confirmed = set(re.findall("^confirmed (\\w+) (.*)\n", site.mesh.err, re.M))

    def published():
        lines = [json.loads(line) for name in "abc" for line in payloads(watcher, f"hoplabel/{name}/json")]
        assert len({line["id"] for line in lines}) == len({(line["node"], line["text"]) for line in lines})
        return {(line["node"], line["text"]) for line in lines}

    eventually(lambda: confirmed <= published())
    assert {text.split()[0] for _, text in confirmed} == {"first", "second"}


@pytest.mark.slow
def test_groups_availability_and_expiry(site, background, tmp_path):
    broker = Broker(background, tmp_path).start()
    watcher = broker.subscribe()
    Path("plan.toml").write_text('[[outage]]\nnode = "c"\n')
    edit("net/network.toml", "# url = ", f'url = "{broker.url}/north"\n# ')
    edit("net/network.toml", "expiry = 300", "expiry = 2")
    watcher.process.kill()
    watcher = broker.subscribe("north/#")
    site.emulate("--scenario", "plan.toml", "--speed", 30).serve()
    watcher.wait_for("north/a/availability online")
    for topic, payload in ("group/park", "dim"), ("group/none", "x"), ("c", "one"), ("c", "two"):
        broker.publish(f"north/{topic}/down", payload)
    watcher.wait_for("group/park/result")
    broker.publish("north/down", "off")
    watcher.wait_for("/result", 5).wait_for("north/c/availability offline")

    def outcomes(topic):
        return {each["text"]: each for each in map(json.loads, payloads(watcher, f"north/{topic}result"))}

    assert [outcomes("group/park/")["dim"][key] for key in ("confirmed", "reached")] == [True, 2]
    assert [outcomes("")["off"][key] for key in ("outcome", "missing")] == ["incomplete", ["c"]]
    assert outcomes("group/none/")["x"]["outcome"] == "unknown_group"
    assert {text: each["outcome"] for text, each in outcomes("c/").items()} == {"one": "no_answer", "two": "expired"}


def test_a_command_that_has_not_left_outlasts_a_kill_and_one_that_has_is_not_sent_again(
    site, cli, background, tmp_path
):
    broker = Broker(background, tmp_path).start()
    watcher = broker.subscribe()
    Path("plan.toml").write_text('[[outage]]\nnode = "c"\n')
    service = site.emulate("--scenario", "plan.toml", "--speed", 1).serve("--mqtt", broker.url)
    watcher.wait_for("hoplabel/status online")
    for name, payload in ("c", "first"), ("c", "second"), ("a", "third"):
        broker.publish(f"hoplabel/{name}/down", payload)
    watcher.wait_for("hoplabel/a/result")
    service.process.kill()
    service.process.wait()
    site.mesh.stop()
    site.emulate().serve("--mqtt", broker.url)
    results = map(json.loads, payloads(watcher.wait_for("c/result", 2), "hoplabel/c/result"))
    assert [(each["text"], each["outcome"]) for each in results] == [
        ("first", "gateway_stopped"),
        ("second", "confirmed"),
    ]
    assert re.findall("acted.*", site.mesh.err) == ["acted c second"]


@pytest.mark.slow
def test_a_straggler_is_brought_up_to_date_when_it_is_back(site, cli):
    Path("plan.toml").write_text('[[outage]]\nnode = "c"\nend = 300\n')
    edit("net/app.py", "2000", "20_000")
    service = site.emulate("--scenario", "plan.toml", "--speed", 30).serve().wait_for("connected to node")
    edit("net/site.csv", "park", "square")
    cli("apply", "net", "--yes", "--json")
    eventually(lambda: cli("status", "net", "--json").json["nodes"]["c"]["up_to_date"])
    assert cli("ping", "net", "c", "--json").json["nodes"]["c"]["build"] == hoplabel.load("net").build_id
    assert service.stop() == 0


def test_apply_asks_first_and_takes_an_unfit_build_back(site, cli, monkeypatch):
    shutil.rmtree("net")
    assert cli("init", "net", "site.csv", "--range", 100, "--gateway", "gateway", "--radio", "nrf24").status == 0
    site.emulate("--speed", 50)
    first, port = hoplabel.load("net").revision, ("--port", site.url)
    edit("net/site.csv", "b,120,0", "b,-80,0")
    monkeypatch.setattr("builtins.input", lambda *prompt: "n")
    declined = cli("apply", "net", *port)
    assert (declined.status, "Moved" in declined.out, "Nothing was changed" in declined.out) == (1, True, True)
    monkeypatch.setattr("builtins.input", lambda *prompt: "y")
    done = cli("apply", "net", *port, "--json")
    assert (done.status, done.json["stopped"] is None, hoplabel.load("net").revision) == (1, False, first)
    assert cli("ping", "net", *port, "--json").json["reached"] == 3


def test_an_emulated_run_leaves_the_records_of_real_boards_alone(site, cli):
    release.command("flash net --node a --port 0a")
    before = cli("status", "net", "--json").json
    service = site.emulate("--speed", 30).serve().wait_for('"node": "b"')
    edit("net/site.csv", "park", "square")
    assert cli("apply", "net", "--yes", "--json").json["reached"] == 3
    assert cli("send", "net", "on", "--group", "square", "--json").json["reached"] == 2
    assert "links of your real boards are kept" in cli("survey", "net", "--beacons", 2).out
    assert service.stop() == 0
    assert (cli("status", "net", "--json").json, Path("net/links.csv").exists()) == (
        before | {"needs_apply": True},
        False,
    )


def test_a_board_is_not_flashed_beside_an_emulated_run_whose_readings_are_then_forgotten(site, cli):
    service = site.emulate().serve("--mqtt", f"mqtt://127.0.0.1:{free_tcp_port()}")
    eventually(lambda: cli("status", "net", "--json").json["unpublished"])
    assert cli("flash", "net", "--port", "absent").refused("stop it before you flash")
    assert service.stop() == 0
    release.command("flash net --node a --port 0a")
    status = cli("status", "net", "--json").json
    assert (status["unpublished"], status["emulated"], status["nodes"]["b"]["last_seen"]) == (0, False, None)


def test_a_command_that_waited_for_an_emulated_gateway_never_reaches_a_real_board(site, cli, background, tmp_path):
    release.command("flash net --node a --port 0a")
    broker = Broker(background, tmp_path).start()
    watcher = broker.subscribe()
    service = site.serve("--mqtt", broker.url)
    watcher.wait_for("hoplabel/claim")
    broker.publish("hoplabel/a/down", "off")
    eventually(lambda: cli("status", "net", "--json").json["commands"])
    site.emulate()
    watcher.wait_for("gateway_stopped")
    assert (service.stop(), cli("status", "net", "--json").json["commands"]) == (0, 0)


def test_an_unfit_change_is_taken_back_although_its_first_apply_was_broken_off(site, cli):
    service = site.emulate("--speed", 30).serve().wait_for("connected to node")
    first = hoplabel.load("net").revision
    edit("net/site.csv", "park", "square")
    Path("net/app.py").write_text("def setup(node): 1 / 0")

    def interrupt(stage, done, total):
        if stage.startswith(("Staging", "Proving", "Committing", "Confirming")):
            raise InterruptedError

    with hoplabel.connect("net", progress=interrupt) as network, pytest.raises(InterruptedError):
        network.apply()
    assert hoplabel.load("net").revision != first
    assert "test boot" in cli("apply", "net", "--yes", "--json").json["stopped"]
    assert (hoplabel.load("net").revision, cli("status", "net", "--json").json["needs_apply"]) == (first, True)
    assert service.stop() == 0


@pytest.mark.slow
def test_a_removed_node_is_not_left_online(site, cli, background, tmp_path):
    broker = Broker(background, tmp_path).start()
    watcher = broker.subscribe()
    edit("net/app.py", "node.every(2000, report)", "pass")
    site.emulate().serve("--mqtt", broker.url).wait_for("connected to node")
    assert cli("ping", "net", "c").status == 0
    watcher.wait_for("c/availability online")
    edit("net/site.csv", "c,60,60,,\n", "")
    assert cli("apply", "net", "--yes").status == 0
    watcher.wait_for("c/availability (null)")


@pytest.mark.slow
def test_a_lost_gateway_is_not_left_online_and_its_command_gets_a_result(site, background, tmp_path):
    broker = Broker(background, tmp_path).start()
    watcher = broker.subscribe()
    Path("plan.toml").write_text('[[outage]]\nnode = "b"\n')
    site.emulate("--scenario", "plan.toml", "--speed", 0.1).serve("--mqtt", broker.url, "--expiry", 5)
    watcher.wait_for("gateway/availability online")
    broker.publish("hoplabel/b/down", "on")
    with Folder("net") as folder:
        eventually(lambda: any(command.has_started for command in folder.state.store.commands()))
    site.mesh.process.kill()
    watcher.wait_for("gateway/availability offline").wait_for("timed_out")


@pytest.mark.slow
def test_it_outlasts_a_database_that_it_cannot_write_to(site, cli):
    service = site.emulate("--speed", 1).serve().wait_for('"node": "b"')
    with Folder("net") as folder, folder.state.store.together():
        service.wait_for("cannot write to the database (database is locked)")
    service.wait_for("connected to node", 2)
    confirmed = set(re.findall("^confirmed (\\w+) (.*)\n", site.mesh.err, re.M))
    eventually(lambda: confirmed <= set(re.findall('"node": "(\\w+)", "text": "(.*?)"', service.out)))
    assert service.stop() == 0


def test_a_reader_that_has_stalled_does_not_hang_it(site, cli):
    edit("net/app.py", '"first"', '"x" * 3000')
    site.emulate("--speed", 30)
    command = [sys.executable, "-m", "hoplabel", "gateway", "net", "--port", site.url]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as service:
        try:
            eventually(lambda: cli("status", "net", "--json").json["unpublished"] > 20)
            assert cli("ping", "net", "a").status == 0
        finally:
            service.terminate()
        assert service.wait(HANG_SECONDS) == 0


def test_a_connection_outlasts_the_services_restart(site):
    service = site.emulate().serve().wait_for("connected to node")
    with hoplabel.connect("net") as network:
        assert network.ping(["a"])["a"].confirmed
        service.stop()
        site.serve().wait_for("connected to node")
        assert network.ping(["a"])["a"].confirmed


def test_a_new_node_on_measured_links_is_surveyed_when_it_appears(site, cli):
    Path("air.csv").write_text("src,dst,pdr\ngateway,a,1\na,b,1\n")
    assert cli("init", "measured", "site.csv", "--links", "air.csv", "--gateway", "gateway").status == 0
    Path("truth.csv").write_text("src,dst,pdr\ngateway,a,1\na,b,1\nb,c,1\n")
    site.emulate("--air", "truth.csv", "--speed", 50, folder="measured")
    done = cli("apply", "measured", "--port", site.url, "--yes", "--json")
    assert (done.json["reached"], "surveying" in done.err) == (3, True)
    assert [(row["src"], row["dst"]) for row in read_rows("measured/links.csv")][4:] == [("c", "b"), ("b", "c")]


def test_a_restored_backup_takes_the_network_back(site, cli, tmp_path):
    shutil.copytree("net", "backup")
    site.emulate("--speed", 50)
    for group in ("square", "yard"):
        Path("net/site.csv").write_text(SITE.replace("park", group))
        assert cli("apply", "net", "--port", site.url, "--yes").status == 0
    assert cli("apply", "backup", "--port", site.url, "--yes", "--json").json["reached"] == 3
    assert cli("send", "backup", "on", "--group", "park", "--port", site.url, "--json").json["reached"] == 2


# On real MicroPython


def flash_for_udp(cli):
    """Make a folder of site.csv and first.py, and write its boards to boards/. Return the port of the id 0."""
    base_port = init_for_udp(cli, "--app", "first.py")
    assert cli("flash", "net", "--all", "--dir", "boards").status == 0
    return base_port


@pytest.mark.slow
def test_boards_on_the_udp_radio(cli, micropython, background, tmp_path):
    Path("site.csv").write_text(SITE)
    Path("first.py").write_text(APP)
    flash_for_udp(cli)
    boards = {name: background([micropython, "main.py"], cwd=f"boards/{name}") for name in "abc"}
    broker = Broker(background, tmp_path).start()
    watcher = broker.subscribe()
    with gateway_board(micropython) as port:
        service = background(["hoplabel", "gateway", "net", "--port", port, "--mqtt", broker.url])
        watcher.wait_for("hoplabel/b/up first")
        assert cli("ping", "net", "--json").json["reached"] == 3
        assert cli("survey", "net", "--beacons", 2, "--json").json["reached"] == 3
        boards["c"].process.kill()
        edit("net/site.csv", "park", "square")
        edit("net/app.py", "first", "second")
        assert cli("apply", "net", "--yes", "--json").json["missing"] == ["c"]
        broker.publish("hoplabel/group/square/down", "dim")
        boards["b"].wait_for("acted b dim")
        background([micropython, "main.py"], cwd="boards/c")
        service.wait_for("brought up to date: c")
        watcher.wait_for("hoplabel/c/up second")
        status = cli("status", "net", "--json").json
        assert (status["emulated"], {node["up_to_date"] for node in status["nodes"].values()}) == (False, {True})
        for name, board in boards.items():
            confirmed = set(re.findall(f"^confirmed {name} (.*)\n", board.out, re.M))
            eventually(lambda name=name, due=confirmed: due <= set(payloads(watcher, f"hoplabel/{name}/up")))
        assert service.stop() == 0


DIAMOND = "name,x,y\ngateway,0,0\nnear,70,10\naside,70,-70\nfar,140,0\n"  # far's best way is through near
# The service, with a shorter wait before it believes in a death or a return
HASTY_SERVICE = """
from hoplabel.cli import main
from hoplabel.controller.patience import Patience

assert Patience.usual_ms
Patience.usual_ms = 3000
main()
"""


def stored_hop(name, address):
    """Return the next hop by the label in a board's files."""
    record = Path("boards", name, "state/builds").read_bytes()
    return Router(bytes.fromhex(json.loads(record[4:])[0][0]["label"])).plan(address).hop


def next_frame_from(port, sender, key):
    """Listen on the port of a board that is off, and return the next frame in which `sender` passes a packet on."""
    with socket.socket(type=socket.SOCK_DGRAM) as ear:
        ear.bind(("127.0.0.1", port))
        ear.settimeout(HANG_SECONDS)
        while True:
            frame = None if is_management(data := ear.recv(256)) else decode_frame(data, key)
            if frame and frame.sender == sender and frame.type in (FrameType.DATA, FrameType.DETOUR):
                return frame


@pytest.mark.slow
def test_boards_on_the_udp_radio_are_mended_round_a_dead_relay_and_with_it_again(cli, micropython, background):
    Path("site.csv").write_text(DIAMOND)
    Path("first.py").write_text(APP.replace("2000", "1000"))
    base_port = flash_for_udp(cli)
    with Folder("net") as folder:
        bundle, key = folder.state.bundle, folder.key
    ids = dict(zip(bundle.names, bundle.ids.tolist(), strict=True))
    to_gateway, to_far = (bundle.address(bundle.id_of(name)) for name in ("gateway", "far"))
    assert Router(bundle.labels[bundle.id_of("far")]).plan(to_gateway).hop == ids["near"]

    boards = {name: background([micropython, "main.py"], cwd=f"boards/{name}") for name in ("near", "aside", "far")}
    with gateway_board(micropython) as port:
        service = background([sys.executable, "-c", HASTY_SERVICE, "gateway", "net", "--port", port])

        def hear_from_far():
            service.wait_for('"node": "far"', service.out.count('"node": "far"') + 2)

        hear_from_far()
        boards["near"].process.kill()
        boards["near"].process.wait()  # so that its port is free
        service.wait_for("gone: near").wait_for("(1 gone)")
        assert (stored_hop("far", to_gateway), stored_hop("gateway", to_far)) == (ids["aside"], ids["aside"])
        frame = next_frame_from(base_port + ids["near"], ids["far"], key)
        assert (frame.type, frame.subject) == (FrameType.DATA, ids["aside"])
        hear_from_far()
        nodes = cli("status", "net", "--json").json["nodes"]
        assert [name for name, node in nodes.items() if node["left_out"] or not node["online"]] == ["near"]

        background([micropython, "main.py"], cwd="boards/near")
        service.wait_for("back: near").wait_for("(1 back)")
        assert (stored_hop("far", to_gateway), stored_hop("gateway", to_far)) == (ids["near"], ids["near"])
        assert cli("ping", "net", "--json").json["reached"] == 3
        nodes = cli("status", "net", "--json").json["nodes"]
        assert {(node["online"], node["left_out"]) for node in nodes.values()} == {(True, False)}
        assert cli("verify", "net").status == 0
        confirmed = set(re.findall("^confirmed far (.*)\n", boards["far"].out, re.M))
        eventually(lambda: confirmed <= set(re.findall('"node": "far", "text": "(.*?)"', service.out)))
        assert service.stop() == 0


@pytest.mark.slow
def test_an_adopted_fleet_of_0_2_takes_an_apply(cli, micropython, tmp_path):
    unpack((ROOT / "tests/released/0.2/stored.tar.xz").read_bytes(), tmp_path)
    keys = "--key", "network.key", "--update-key", "owner.key", "--encrypt"
    assert cli("init", "net", "--adopt", "measured.hop", "--gateway", "gateway", "--radio", "udp", *keys).status == 0
    edit("net/site.csv", "far,,,", "far,,,yard")
    with release.running_street(micropython) as through_gateway:
        assert through_gateway("apply net --yes")["reached"] == 2
        assert through_gateway("send net three --group yard")["reached"] == 1
    assert Path("street/far/heard").read_text().splitlines()[-1] == "updated three"
    nodes = cli("status", "net", "--json").json["nodes"]
    assert {(node["firmware"], node["up_to_date"]) for node in nodes.values()} == {("0.2", True)}
