"""Changing the network key, and revoking a board, with the real controller and firmware in emulated time."""

import io
import json
import shutil
from pathlib import Path

import pytest
from harness.emulated_folder import (
    GATEWAY,
    HOUR,
    LAMPS,
    MINUTE,
    BrokenOffError,
    breaking_off,
    edit,
    init,
    ladder,
    served,
    without,
    write_site,
)
from harness.old_firmware import boards_of_0_2
from harness.support import free_tcp_port, read_rows

import hoplabel
from codec import mgmt, mgmt_auth
from codec.frame import tag
from codec.mgmt import FrameKind, Opcode
from codec.serial import parse
from codec.support.progress import silent
from hoplabel.controller.config_steps import NEEDS_CABLE
from hoplabel.controller.key_change import WOULD_LOCK_OUT
from hoplabel.controller.source_route import RefusedError, SourceRoute
from hoplabel.folder import tables
from hoplabel.folder.folder import Folder
from node_runtime.mgmt import sealing
from node_runtime.net.auth import Key

NEW, NEWER = b"0123456789abcdef" * 2, b"fedcba9876543210" * 2
ENVELOPES = FrameKind.ENVELOPE, FrameKind.HEX_ENVELOPE
CHATTER = """
def setup(node):
    def send():
        node.send(node.contacts["gw"], "%d" % node.now())

    if node.name != "gw":
        node.timer(node.id * 97 % 3000, lambda: node.every(3000, send))
"""


def holders(host, key):
    return {name for name in host.bundle.names if host.node(name).keys == [key]}


def envelopes(host):
    return {name for name in host.bundle.names if host.node(name).config.get("envelopes")}


def test_the_host_and_a_board_seal_alike_and_any_changed_byte_is_refused():
    for length in (1, 31, 32, 33, 600):
        text = bytes(range(256)) * 3
        sealed = mgmt_auth.seal(b"key", b"head", text[:length])
        assert sealing.unseal(Key(b"key"), b"head", sealed[4:]) == text[:length]
    sealed = mgmt_auth.seal(b"key", b"head", b"text")
    for at in range(len(sealed)):
        changed = sealed[:at] + bytes([sealed[at] ^ 1]) + sealed[at + 1 :]
        assert sealing.unseal(Key(b"key"), changed[:4], changed[4:]) == b""
        assert sealing.unseal(Key(b"key"), b"head", sealed[4:at]) == b""


def test_no_packet_is_lost_and_the_key_is_never_on_the_air(cli):
    Path("app.py").write_text(CHATTER)
    init(cli, LAMPS, "--app", "app.py")

    def script(host):
        Path("net/keys/network.key").write_text("any text of the owner's\n")
        assert host.status().needs_apply
        outcome, key = host.apply(), b"any text of the owner's"
        assert (outcome.missing, outcome.key_trouble, holders(host, key)) == ({}, None, set(LAMPS))
        host.kill("a3")
        host.revive("a3")
        host.wait(10)
        assert holders(host, key) == set(LAMPS)
        assert not any(key[:8] in frame for _, _, frame in host.aired)
        assert sum(host.restarts().values()) == 1
        assert not any(host.node(name).drops.get("bad_tag") for name in LAMPS)
        times = [int(line["text"]) for line in host.stored() if line["node"] == "b5"]
        assert times == list(range(times[0], times[-1] + 1, 3000))
        return all(node.up_to_date for node in host.status().nodes.values()), host.status().needs_apply

    assert served(script) == (True, False)


@pytest.mark.parametrize("radio", ["espnow", "nrf24", "lora"])
def test_boards_that_were_away_get_it_when_they_return(cli, radio):
    places = ladder(4)
    init(cli, places, "--radio", radio, leaves=["b4"])
    away = ["a3", "b3", "a4", "b4"]  # the last two have no neighbour that was there

    def script(host):
        host.kill(*away)
        for key in NEW, NEWER:
            assert sorted(host.apply(key=key).missing) == sorted(away)
        assert envelopes(host) == {"a2", "b2"}
        host.revive(*away)
        host.until(lambda: {"a3", "b3"} <= holders(host, NEWER), 4000 if radio == "lora" else 10)
        host.until(lambda: holders(host, NEWER) == set(places), 48 * HOUR, MINUTE)
        host.wait(10 * MINUTE)
        assert "b4" in host.answering()  # the service does not look for a leaf that it has not heard
        host.until(lambda: all(node.up_to_date for node in host.status().nodes.values()), 48 * HOUR, MINUTE)
        assert envelopes(host) == set()

    served(script)


def test_a_neighbour_hands_it_over_without_the_host_also_to_a_leaf(cli):
    init(cli, LAMPS, leaves=["b5"])

    def script(host):
        host.kill("a3", "b5")
        host.apply(key=NEW)
        host.stop()
        host.wait(MINUTE)
        host.revive("a3", "b5")
        host.wait(5)
        return holders(host, NEW)

    assert served(script) == set(LAMPS)


def test_a_revoked_board_gets_nothing_and_nothing_of_its_is_accepted(cli):
    Path("app.py").write_text(CHATTER)
    init(cli, LAMPS, "--app", "app.py")

    def script(host):
        old_key, stolen = host.key, host.firmware("a2")._firmware.update_key
        host.kill("b5")
        assert revoke(host, "a2").missing == {"b5": "no answer"}
        host.wait(5)
        since, count = host.now(), len(host.stored())
        for _, _, frame in [each for each in host.aired if each[2][-8:] == tag(old_key, each[2][:-8])][::7]:
            before = host.node("a1").drops.get("bad_tag", 0)
            host.mesh.hear(host.bundle.id_of("a1"), host.bundle.id_of("a2"), frame, -1)
            assert host.node("a1").drops["bad_tag"] == before + 1
        host.revive("b5")
        host.wait(20 * MINUTE)
        assert holders(host, NEW) == set(LAMPS) - {"a2"}
        assert {line["node"] for line in host.stored()[count:]} == set(LAMPS) - {"a2", GATEWAY}
        assert any(time > since and sender == "a2" for time, sender, _ in host.aired)
        offered = [frame for _, _, frame in host.aired if frame[0] in ENVELOPES]
        assert offered
        assert not any(sealing.unseal(Key(key), each[:5], each[5:]) for each in offered for key in (stolen, old_key))
        return stolen

    stolen = served(script)
    write_site("net/site.csv", LAMPS)
    assert "were revoked, so each needs a board that is flashed anew: a2" in cli("apply", "net").err
    assert cli("flash", "net", "--node", "a2", "--dir", "spare").status == 0
    assert (Path("spare/key.bin").read_bytes(), Path("spare/update-key.bin").read_bytes() != stolen) == (NEW, True)


def test_an_earlier_envelope_cannot_be_replayed(cli):
    init(cli, LAMPS)

    def script(host):
        host.kill("a5")
        host.apply(key=NEW)
        host.revive("a5")
        host.until(lambda: host.status().nodes["a5"].up_to_date, HOUR, 10)
        recorded = [frame for _, _, frame in host.aired if frame[0] in ENVELOPES]
        host.apply(key=NEWER)
        host.mesh.hear(host.bundle.id_of("a5"), host.bundle.id_of("a4"), recorded[0], -1)
        host.wait(5)
        return holders(host, NEWER)

    assert served(script) == set(LAMPS)


@pytest.mark.parametrize("stage", ["Sending the key", "Switching to the key", "Dropping the old key"])
@pytest.mark.parametrize("last_key", [NEW, NEWER])
def test_the_mesh_works_wherever_the_change_is_broken_off(cli, stage, last_key):
    init(cli, LAMPS)

    class KilledError(Exception):
        pass

    def kill(name, done, total):
        if (name, done) == (stage, 5):
            raise KilledError

    def script(host):
        with pytest.raises(KilledError):
            host.apply(key=NEW, progress=kill)
        assert host.answering() == set(LAMPS) - {GATEWAY}
        assert host.apply(key=last_key, progress=silent).missing == {}
        return holders(host, last_key)

    assert served(script) == set(LAMPS)


def test_no_board_switches_before_it_keeps_the_envelopes_of_its_absent_neighbours(cli):
    init(cli, LAMPS)

    def script(host):
        def look(name, is_done):
            if name in ("a4", "b5") and host.node(name).keys[0] == NEW:
                seen.add((name, name in envelopes(host)))

        seen, host.on_write = set(), look
        host.kill("a5")
        host.apply(key=NEW)
        return seen

    assert served(script) == {("a4", True), ("b5", True)}


def test_a_restored_backup_does_not_bring_the_stolen_key_back(cli):
    init(cli, LAMPS)
    shutil.copytree("net", "backup")

    def script(host):
        host.apply(key=NEW)
        host.stop()
        shutil.rmtree("net")
        shutil.copytree("backup", "net")
        assert "later key than the folder's" in host.start().apply().key_trouble
        assert holders(host, NEW) == set(LAMPS)
        assert host.apply(key=NEWER).missing == {}
        return holders(host, NEWER)

    assert served(script) == set(LAMPS)


def revoke(host, name, key=NEW, **options):
    return host.apply(key=key, revoked=name, **options)


def test_a_key_that_was_replaced_is_never_taken_up_again(cli):
    init(cli, LAMPS)
    stolen = Path("net/keys/network.key").read_bytes()
    assert cli("apply", "net", "--new-key").status == 0
    Path("net/keys/network.key").write_bytes(stolen)
    assert cli("apply", "net").refused("has been replaced before")
    assert cli("apply", "net", "--new-key").status == 0


def test_a_node_that_has_left_the_site_can_still_be_revoked(cli):
    init(cli, LAMPS)

    def script(host):
        write_site("net/site.csv", without("a5"))
        host.apply()
        return host.firmware("a5")._firmware.update_key

    stolen = served(script)
    assert cli("revoke", "net", "a5").status == 0
    with Folder("net") as folder:
        assert folder.update_key(folder.state.extras).of("a5") != stolen


@pytest.mark.parametrize("is_broken_off", [False, True])
def test_report_numbers_that_the_thief_has_used_up_are_free_again(cli, is_broken_off):
    Path("app.py").write_text("def setup(node):\n    node.every(60_000, lambda: node.report('hi'))\n")
    init(cli, LAMPS, "--app", "app.py")

    def script(host):
        host.wait(MINUTE)
        store = host.network.store
        first = store.database.value("SELECT first FROM reports WHERE name = 'b5'")
        for number in range(first, first + 1000):
            store.is_new_report("b5", number)
        if is_broken_off:
            with pytest.raises(BrokenOffError):
                revoke(host, "a5", progress=breaking_off("Dropping the old key", 3))
            host.apply()
        else:
            revoke(host, "a5")
        count = len(host.stored())
        host.wait(MINUTE)
        return {line["node"] for line in host.stored()[count:]}

    assert served(script) == set(LAMPS) - {"a5"}


@pytest.mark.parametrize("forgery", ["refusal", "longer status", "garbled status"])
def test_the_thief_cannot_stop_the_change_by_answering_for_another_board(cli, monkeypatch, forgery):
    init(cli, LAMPS)
    real = SourceRoute.ask
    # With this after it, the status of a check reads as that of a board which has the new key.
    tail = bytes([Opcode.CHECK, 0, 0, 0]) + mgmt.list_hash([GATEWAY]) + mgmt.list_hash(()) + mgmt_auth.key_check(NEW)

    async def ask(route, name, request):
        if name != "b2":
            return await real(route, name, request)
        if forgery == "refusal":
            raise RefusedError(NEEDS_CABLE)
        if forgery == "garbled status":
            return parse(mgmt.CONFIG_STATUS, b"")
        answer = await real(route, name, tail + request)
        return answer[:-8] + tail + answer[-8:]

    def script(host):
        monkeypatch.setattr(SourceRoute, "ask", ask)
        outcome = revoke(host, "a5")
        host.wait(HOUR)
        return outcome.key_trouble, list(outcome.missing), holders(host, NEW)

    assert served(script) == (None, ["b2"], set(LAMPS) - {"a5"})


def test_boards_of_release_0_2_are_locked_out_only_once_they_have_been_named(cli):
    write_site("site.csv", LAMPS)
    Path("site.key").write_bytes(NEWER)
    cli("build", "site.csv", "--range", 100, "--scheme", "zones", "-o", "old.hop")
    assert cli("init", "net", "--adopt", "old.hop", "--gateway", GATEWAY, "--key", "site.key").status == 0

    def script(host):
        assert host.apply(key=NEW).key_trouble == f"{WOULD_LOCK_OUT}: a5"
        assert host.answering() == set(LAMPS) - {GATEWAY}
        assert "until they are flashed by cable: a5" in cli("apply", "net", "--dry-run").out
        assert list(host.apply().missing) == ["a5"]
        return host.answering()

    with boards_of_0_2(lambda name: name == "a5"):
        assert served(script) == set(LAMPS) - {GATEWAY, "a5"}


def test_a_rehearsal_changes_the_key_under_traffic(cli):
    init(cli, LAMPS)
    Path("net/keys/network.key").write_bytes(NEW)
    results = cli("emulate", "net", "--apply", "--json").json
    assert (results["delivered"], results["not_updated"], results["update_seconds"] > 8) == (results["sent"], [], True)


class TestCommand:
    def test_it_takes_the_node_out_and_changes_the_key(self, cli, background, monkeypatch):
        monkeypatch.setattr("sys.stdin", io.StringIO())
        init(cli, ladder(3))
        old_key, port = Path("net/keys/network.key").read_bytes(), free_tcp_port()
        background(["hoplabel", "emulate", "net", "--serve", port, "--speed", 50]).wait_for("Serving")
        words = "--port", f"socket://127.0.0.1:{port}"
        site = Path("net/site.csv").read_bytes()
        unasked = cli("revoke", "net", "a2", *words)
        assert ("nobody to ask" in unasked.err, "Revoked      a2" in unasked.out) == (True, True)
        assert "switch them off" not in unasked.err
        assert (Path("net/site.csv").read_bytes(), Path("net/keys/network.key").read_bytes()) == (site, old_key)
        done = cli("revoke", "net", "a2", *words, "--yes", "--json")
        assert (done.status, done.json["reached"], done.json["missing"]) == (0, 5, [])
        assert Path("net/site.csv").read_bytes() == b"".join(row for row in site.splitlines(True) if row[:3] != b"a2,")
        key = Path("net/keys/network.key")
        assert (key.read_bytes() != old_key, key.stat().st_mode & 0o777) == (True, 0o600)
        assert key.read_text() not in done.out + done.err
        assert cli("ping", "net", *words, "--json").json["reached"] == 5
        assert cli("status", "net", "--json").json["needs_apply"] is False

    def test_the_same_command_finishes_one_that_was_broken_off(self, cli, background):
        init(cli, ladder(3))
        port = free_tcp_port()
        background(["hoplabel", "emulate", "net", "--serve", port, "--speed", 50]).wait_for("Serving")
        url, progress = f"socket://127.0.0.1:{port}", breaking_off("Dropping the old key", 1)
        with pytest.raises(BrokenOffError), hoplabel.connect("net", url, progress=progress) as network:
            network.revoke("a2")
        again = cli("revoke", "net", "a2", "--port", url, "--yes", "--json")
        assert (again.status, again.json["reached"], again.json["missing"]) == (0, 5, [])

    def test_it_names_the_boards_that_it_cuts_off_and_the_gateway_that_would_reach_them(self, cli, background):
        init(cli, {GATEWAY: (0, 0), "a": (90, 0), "b": (180, 0), "depot": (270, 0)}, "--gateway", "depot")
        mesh = background(["hoplabel", "emulate", "net", "--serve", 0, "--speed", 100]).wait_for("Ctrl-C")
        port = next(word.rstrip(",.") for word in mesh.err.split() if word.startswith("socket://"))
        done = cli("revoke", "net", "a", "--port", port, "--yes")
        assert (done.status, "still trust the old: b, depot" in done.err) == (1, True)
        assert "check their ports: depot" in done.err

    def test_a_dry_run_shows_it_and_writes_nothing(self, cli):
        init(cli, LAMPS)
        files = {path: path.stat().st_mtime_ns for path in [Path("net/site.csv"), *Path("net/keys").iterdir()]}
        shown = cli("revoke", "net", "a2", "--dry-run")
        assert (shown.status, "Revoked      a2" in shown.out, "Forecast" in shown.out) == (0, True, True)
        assert {path: path.stat().st_mtime_ns for path in files} == files
        assert cli("status", "net", "--json").json["needs_apply"] is False

    def test_mistakes_change_nothing(self, cli):
        init(cli, LAMPS, "--radio", "nrf24")
        assert cli("revoke", "net", "a11").refused("no node is named 'a11'; the nearest names are 'a1'")
        assert cli("revoke", "net", GATEWAY).refused("first put another node in its place")
        Path("net/keys/network.key").write_text("a text that is too long for one frame")
        assert cli("apply", "net").refused("too long to be sent on nrf24")
        edit("net/network.toml", "key = true", "key = false")
        assert cli("revoke", "net", "a1").refused("has no key")
        assert len(read_rows("net/site.csv")) == len(LAMPS)

    def test_boards_that_are_flashed_later_get_the_new_key(self, cli):
        init(cli, LAMPS)
        assert cli("apply", "net", "--new-key").status == 0
        assert cli("flash", "net", "--node", "a1", "--dir", "a1").status == 0
        assert Path("a1/key.bin").read_bytes() == Path("net/keys/network.key").read_bytes()
        assert int(json.loads(Path("a1/node.json").read_text())["key_generation"], 16) > 0

    @pytest.mark.parametrize(
        ("name", "text", "encoding"),
        [
            ("1", "x;y;name\r\n1;1;gw\r\n1;2;11\r\n# 1\r\n@2;1;1\r\n", "utf-8"),
            ('é, "x"', 'name,x,y\ngw,0,0\n@"é, ""x""",1,1\né,2,2', "utf-16"),
            ("=c", "name,x,y\n@'=c,1,1\ngw,0,0\n", "utf-8-sig"),
        ],
    )
    def test_only_the_nodes_row_leaves_the_users_file(self, cli, name, text, encoding):
        init(cli, LAMPS)
        Path("net/site.csv").write_bytes(text.replace("@", "").encode(encoding))
        with Folder("net") as folder:
            rest = tables.without_node(folder.path, folder.config, name).decode("utf-8-sig")
        assert rest == "".join(line for line in text.splitlines(True) if not line.startswith("@"))


def test_an_application_travels_encrypted(cli):
    init(cli, LAMPS)

    def script(host):
        Path("net/app.py").write_text("def setup(node):\n    pass\n" + "# a secret\n" * 200)
        assert host.apply().missing == {}
        assert sum(frame[0] == FrameKind.ENCRYPTED_FRAGMENT for _, _, frame in host.aired) >= 100
        return any(b"secret" in frame for _, _, frame in host.aired)

    assert not served(script)
    assert (
        hoplabel.connect("net").status().nodes["a5"].application
        == mgmt.describe_app(Path("net/app.py").read_bytes())[:3].hex()
    )
