"""The network folder without a gateway: `init`, its files, its database, `flash`, and `emulate`."""

import asyncio
import json
import shutil
import sqlite3
import stat
from contextlib import closing
from pathlib import Path
from unittest import mock

import pytest
import release
from harness.support import ROOT, read_rows, unpack

import hoplabel
from hoplabel.folder import building, database
from hoplabel.folder.config import read_config
from hoplabel.folder.folder import Folder

SITE = "name,x,y,group\ngateway,0,0,\na,60,0,park\nb,120,0,park\n=c,180,0,\n"
REPORTING = """
def setup(node):
    if node.name != "gateway":
        node.every(10_000, lambda: node.send(node.contacts["gateway"], "on"))
"""


@pytest.fixture
def net(cli):
    Path("site.csv").write_text(SITE)
    Path("first.py").write_text(REPORTING)
    done = cli("init", "net", "site.csv", "--range", 100, "--gateway", "gateway", "--app", "first.py")
    assert done.status == 0, done.err
    return Path("net")


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_a_folder_on_a_channel_that_no_board_takes_says_what_to_change(cli, net):
    edit(net / "network.toml", "[settings]\n", "[settings]\nchannel = 13\n")
    line = (net / "network.toml").read_text().splitlines().index("channel = 13") + 1
    for words in ("status", "apply", "emulate", "flash --status"):
        done = cli(*words.split(), net)
        assert done.refused(f"network.toml, line {line}: the setting channel must be from 1 to 11"), words
        assert "flash" in done.err


class TestInit:
    def test_it_makes_keys_for_the_owner_alone_and_prints_none(self, cli, net):
        modes = {name: stat.S_IMODE((net / name).stat().st_mode) for name in ("keys", "keys/update.key", "state")}
        assert modes == {"keys": 0o700, "keys/update.key": 0o600, "state": 0o700}
        keys = [path.read_text() for path in (net / "keys").iterdir()]
        assert (len(set(keys)), read_config(net / "network.toml").encrypt) == (2, True)
        for words in (
            "status",
            "status --json",
            "apply",
            "inspect",
            "emulate --json --report r.html",
            "flash --status",
        ):
            command, *flags = words.split()
            done = cli(command, net, *flags)
            assert (done.status, any(key in done.out + done.err for key in keys)) == (0, False), words
        assert not any(key in Path("r.html").read_text() for key in keys)

    def test_it_builds_what_build_would(self, net):
        assert hoplabel.load(net).digest == hoplabel.build("site.csv", 100, spare=True).digest
        assert [row["name"] for row in read_rows(net / "site.csv")] == ["gateway", "a", "b", "'=c"]

    def test_a_site_in_degrees_keeps_them(self, cli):
        Path("site.csv").write_text("id;lon;lat;role\ngw;-2,536;51,49;\nx;-2,5361;51,4906;battery\n")
        assert cli("init", "net", "site.csv", "--range", 100, "--gateway", "gw").status == 0
        assert read_rows("net/site.csv")[1] == {
            "name": "x",
            "latitude": "51.4906",
            "longitude": "-2.5361",
            "group": "",
            "role": "leaf",
        }
        assert len(hoplabel.load("net").leaves) == 1

    def test_a_deleted_row_renames_no_board(self, cli):
        Path("site.csv").write_text("x,y\n0,0\n40,0\n40,40\n0,40\n")
        assert cli("init", "net", "site.csv", "--range", 100, "--gateway", 0).status == 0
        edit(Path("net/site.csv"), "2,40,40,,\n", "")
        assert "Gone" in cli("apply", "net").out
        assert sorted(hoplabel.load("net").names) == ["0", "1", "3"]

    def test_it_finds_the_column_that_names_the_gateway(self, cli):
        Path("site.csv").write_text("CODIGO,x,y\nP-7,0,0\nP-9,400,0\n")
        assert cli("init", "net", "site.csv", "--range", 500, "--gateway", "P-9").status == 0
        assert sorted(hoplabel.load("net").names) == ["P-7", "P-9"]

    def test_links_alone_will_do(self, cli):
        Path("air.csv").write_text("src,dst,pdr\ngw,-a,0.9\n-a,gw,0.8\n-a,b,1\nb,-a,1\n")
        assert cli("init", "net", "--links", "air.csv", "--gateway", "gw").status == 0
        assert hoplabel.load("net").digest == hoplabel.build(links="air.csv", spare=True).digest

    @pytest.mark.parametrize(("words", "key", "encrypt"), [("--radio nrf24", False, False), ("--board t3", True, True)])
    def test_it_chooses_what_a_frame_has_room_for(self, cli, words, key, encrypt):
        done = cli("init", "town", "--gateway", "gateway", *words.split())
        config = read_config(Path("town/network.toml"))
        assert (config.key, config.encrypt, "anyone can send" in done.err) == (key, encrypt, not key)
        assert cli("flash", "town", "--node", "gateway", "--dir", "out").status == 0

    def test_mistakes_leave_nothing_behind(self, cli, net):
        Path("bad.py").write_text("def setup(")
        before = contents(net)
        for words, cause in {
            "net site.csv --range 100 --gateway gateway": "a network folder already",
            ". site.csv --range 100 --gateway gateway": "not empty",
            "new site.csv --gateway gateway": "--range",
            "new site.csv --range 100 --gateway nobody": "no node is named 'nobody'",
            "new site.csv --range 100 --gateway a --gateway a": "each once",
            "new site.csv --range 100 --gateway a --set sf=9": "no setting 'sf'",
            "new site.csv --range 100 --gateway a --app bad.py": "not valid Python",
            "new site.csv --range 100 --gateway a --encrypt": "are for --adopt",
            "new site.csv --gateway a --adopt x.hop": "give no SITE",
        }.items():
            assert cli("init", *words.split()).refused(cause), words
        assert (Path("new").exists(), contents(net)) == (False, before)


class TestConfig:
    @pytest.mark.parametrize(
        ("old", "new", "cause"),
        [
            ("range = 100.0", "range = 100 m", "Expected newline"),
            ("range = 100.0", "rnage = 100", "did you mean range?"),
            ("range = 100.0", 'range = "far"', "range must be a number"),
            ("range = 100.0", "range = -1", "must be a positive number"),
            ("epsilon = 0.25", "epsilon = 0,25", "Expected newline"),
            ('radio = "espnow"', "radio = \u201cespnow\u201d", "straight quotes"),
            ('radio = "espnow"', 'radio = "wifi"', "unknown radio 'wifi'"),
            ("encrypt = true", 'encrypt = "yes"', "true or false"),
            ('["gateway"]', '["gatway"]', "the nearest names are 'gateway'"),
            ("[settings]\n", "[settings]\nchannel = 99", "channel must be"),
            ("encrypt = true", "encrypt = True", "lower case"),
            ("expiry = 300", "range = 50", "belongs at the top"),
            ("expiry = 300", "expiry = 0", "expiry must be"),
        ],
    )
    def test_a_mistake_gets_its_line_and_its_cause(self, cli, net, old, new, cause):
        edit(net / "network.toml", old, new)
        text = (net / "network.toml").read_text()
        line = text[: text.index(new) + len(new)].count("\n") + 1
        done = cli("apply", net)
        assert (done.refused(cause), f"network.toml, line {line}: " in done.err) == (True, True), done.err

    @pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
    def test_it_reads_the_same_from_any_editor(self, net, encoding):
        path = net / "network.toml"
        before = read_config(path)
        path.write_bytes((path.read_text() + "# caf\u00e9\n").replace("\n", "\r\n").encode(encoding))
        assert read_config(path) == before


class TestDatabase:
    def test_a_later_script_migrates_it_and_a_failing_one_changes_nothing(self, net, monkeypatch, tmp_path):
        scripts = shutil.copytree(database.MIGRATIONS, tmp_path / "scripts")
        version, digest = len(list(scripts.iterdir())), hoplabel.load(net).digest
        monkeypatch.setattr(database, "MIGRATIONS", scripts)
        (scripts / "999.sql").write_text("ALTER TABLE boards ADD extra; DROP TABLE absent")
        with pytest.raises(hoplabel.InputError, match="no such table"):
            Folder(net)
        (scripts / "999.sql").write_text("ALTER TABLE boards ADD extra")
        with Folder(net) as folder:
            assert (folder.state.store.database.value("PRAGMA user_version"), folder.state.bundle.digest) == (
                version + 1,
                digest,
            )
        monkeypatch.undo()
        with pytest.raises(hoplabel.InputError, match="needs a newer hoplabel"):
            Folder(tmp_path / net)

    def test_the_first_version_opens_whole(self, cli, tmp_path):
        unpack((ROOT / "tests/data/golden/folder_v1.tar.xz").read_bytes(), tmp_path)
        status = cli("status", "net", "--json").json
        assert (status["unpublished"], status["commands"], status["needs_apply"]) == (1, 1, False)
        stored = {"online": True, "last_seen": 1e9, "firmware": "0.3", "up_to_date": True}
        assert status["nodes"]["a"] == stored | {"left_out": False, "application": None}
        assert cli("flash", "net", "--status", "--json").json["flashed"] == ["a", "b"]

    def test_a_damaged_one_is_named(self, cli, net):
        (net / "state/state.sqlite").write_bytes(bytes(range(256)) * 20)
        assert cli("status", net).refused("restore the folder's backup")
        assert cli("ping", ".").refused("no network folder")


class TestWithoutAGateway:
    def test_apply_only_builds_and_a_dry_run_changes_nothing(self, cli, net):
        first = hoplabel.load(net)
        edit(net / "site.csv", "'=c,180,0,,", "pump,180,0,,\nd,240,0,,")
        assert cli("status", net, "--json").json["needs_apply"] is True
        before = contents(net)
        shown = cli("apply", net, "--dry-run")
        assert ("pump, d" in shown.out, "'pump' needs a cable" in shown.err, contents(net)) == (True, True, before)
        assert cli("apply", net, "--json").json["action"] == "built"
        assert (len(hoplabel.load(net)), len(list(net.glob("state/builds/*")))) == (5, 2)
        assert (hoplabel.load(net).digest, hoplabel.load(net).revision != first.revision) == (first.digest, True)

    @pytest.mark.parametrize(
        ("file", "old", "new", "warning"),
        [
            ("network.toml", "[settings]", "[settings]\nchannel = 6", "no update can change settings"),
            ("site.csv", "group", "gruop", "no node has a group any more"),
        ],
    )
    def test_a_change_that_will_not_do_what_it_seems_to_earns_a_warning(self, cli, net, file, old, new, warning):
        edit(net / file, old, new)
        assert cli("status", net, "--json").json["needs_apply"] is True
        assert warning in cli("apply", net).err

    def test_an_application_may_have_a_byte_order_mark(self, cli, net):
        (net / "app.py").write_text(REPORTING, "utf-8-sig")
        assert cli("apply", net).out.startswith("Files  nothing has changed")
        assert cli("flash", net, "--node", "a", "--dir", "out").status == 0
        assert Path("out/app.py").read_bytes() == REPORTING.encode()
        (net / "app.py").write_text(REPORTING, "utf-16")
        assert cli("apply", net).refused("save it as UTF-8")

    def test_a_scripts_mistakes_are_named(self, net):
        with hoplabel.connect(net) as network, pytest.raises(hoplabel.InputError, match="text or bytes"):
            network.send(30, ["a"])
        with pytest.raises(hoplabel.InputError, match="closed"):
            network.ping()

    def test_a_renamed_column_gets_advice_that_fits_a_folder(self, cli, net):
        edit(net / "site.csv", "name,", "lamp,")
        assert cli("apply", net).refused("its columns must be called name, and x and y")

    def test_apply_warns_of_nodes_that_it_would_cut_off(self, cli, net):
        edit(net / "site.csv", "a,60,0", "a,-60,0")
        assert "nothing reaches them: b, =c;" in cli("apply", net, "--dry-run").err

    def test_without_room_to_mend_a_change_of_groups_gets_another_build_id_and_going_back_the_first(self, cli, net):
        edit(net / "network.toml", '"zones"', '"interval"')
        assert cli("apply", net).status == 0
        ids = [hoplabel.load(net).build_id]
        for old, new in (("park", "square"), ("square", "yard"), ("yard", "park")):
            edit(net / "site.csv", old, new)
            assert cli("apply", net).status == 0
            ids.append(hoplabel.load(net).build_id)
        assert (len(set(ids)), ids[-1]) == (3, ids[0])

    def test_the_builds_that_are_kept_are_bounded(self, cli, net):
        release.command("flash net --node a --port 0a")
        flashed = hoplabel.load(net).digest
        with closing(sqlite3.connect(net / "state/state.sqlite")) as db, db:
            db.execute("DELETE FROM ledger")  # so that `apply` needs no gateway
        for number in range(12):
            (net / "site.csv").write_text(SITE.replace("park", f"park {number}"))
            assert cli("apply", net, "--rebuild").status == 0
        kept = [path.name for path in net.glob("state/builds/*")]
        assert (len(kept), any(flashed in name for name in kept)) == (9, True)

    def test_flash_takes_its_flags_from_the_folder_and_keeps_the_ledger_there(self, cli, net):
        assert cli("flash", net, "--node", "a", "--dir", "out").status == 0
        config = json.loads(Path("out/node.json").read_text())
        assert (config["role"]["encrypt"], list(config["contacts"])) == (True, ["gateway"])
        assert Path("out/app.py").read_text() == REPORTING
        assert Path("out/key.bin").read_bytes() == (net / "keys/network.key").read_bytes()
        assert release.command("flash net --port 0a --port 0b")["flashed"] == ["gateway", "a"]
        assert release.command("flash net --port 0c")["boards"][0]["node"] == "b"
        assert cli("status", net, "--json").json["nodes"]["a"]["up_to_date"] is True
        assert cli("apply", net).refused("needs their gateway")
        assert cli("flash", net, "--status", "--key", "k").refused("takes no --key")

        edit(net / "network.toml", "[settings]", "[settings]\nchannel = 6")
        assert "needs a cable: gateway, a, b" in cli("apply", net, "--dry-run").err
        assert cli("status", net, "--json").json["nodes"]["a"]["up_to_date"] is False

    def test_a_folder_stands_for_a_bundle(self, cli, net):
        for words in ("verify net", "inspect net", "inspect net --node a", "route net a b", "export net -o x.csv"):
            assert cli(*words.split()).status == 0, words
        assert cli("update", "net", "net", "--port", "x", "--update-key", "k").refused("hoplabel apply")
        assert cli("ping", "net").refused("no service runs net")


class TestEmulate:
    def test_it_runs_the_folders_application_and_changes_no_file(self, cli, net):
        before = contents(net)
        results = cli("emulate", net, "--duration", 65, "--json").json
        assert [results[key] for key in ("radio", "sent", "delivered", "labels_sent")] == ["espnow", 18, 18, 0]
        assert contents(net) == before

    def test_the_controller_takes_arrivals_and_does_not_prolong_a_run(self, cli, net):
        (net / "app.py").unlink()
        results = cli("emulate", net, "--gateway", "gateway", "--packets", 500, "--rate", 50, "--json").json
        assert (results["delivered"], results["drops"].get("host_away"), results["emulated_seconds"] < 25) == (
            500,
            None,
            True,
        )

    def test_apply_is_rehearsed_and_its_pings_do_not_count(self, cli, net):
        edit(net / "site.csv", "park", "square")
        before = contents(net)
        results = cli("emulate", net, "--apply", "--duration", 65, "--json").json
        assert [results[key] for key in ("updated", "labels_sent", "sent", "delivered")] == [4, 2, 18, 18]
        assert (results["frames"]["upkeep"] > 0, contents(net)) == (True, before)

    def test_a_rehearsal_fails_where_the_real_thing_would(self, cli, net):
        (net / "app.py").write_text("def setup(node):\n    import ina219\n")
        done = cli("emulate", net, "--apply", "--json")
        assert (done.json["updated"], "failed its test boot" in done.err, "ina219" in done.err) == (0, True, True)
        assert done.status == 1
        (net / "app.py").write_text(REPORTING)
        edit(net / "site.csv", "b,120", "pump,120")
        done = cli("emulate", net, "--apply", "--json")
        assert (done.json["not_updated"], "needs a cable" in done.err) == (["pump", "=c"], True)

    def test_an_update_can_be_rehearsed_in_a_notebook(self, net):
        async def cell():
            return hoplabel.emulate(hoplabel.load(net), update=hoplabel.build("site.csv", 130, scheme="zones"))

        assert asyncio.run(cell()).updated == 4


class TestAdopt:
    @pytest.mark.parametrize("name", ["in-degrees", "with-a-leaf", "measured", "unplaced"])
    def test_the_folder_builds_what_the_fleet_of_0_2_runs(self, cli, tmp_path, name):
        unpack((ROOT / "tests/released/0.2/stored.tar.xz").read_bytes(), tmp_path)
        words = "--gateway", "gateway", "--key", "network.key", "--update-key", "owner.key", "--encrypt"
        assert cli("init", "net", "--adopt", f"{name}.hop", *words).status == 0
        assert cli("apply", "net").out.startswith("Files  nothing has changed")
        with mock.patch.object(building, "_has_room_to_mend", return_value=False):
            assert cli("apply", "net", "--rebuild").out.startswith("Files  nothing has changed")
        assert hoplabel.load("net").digest == hoplabel.load(f"{name}.hop").digest
        assert (cli("apply", "net", "--rebuild").status, bool(hoplabel.load("net").lineage)) == (0, True)

    def test_it_takes_the_ledger(self, cli, tmp_path):
        unpack((ROOT / "tests/released/0.2/stored.tar.xz").read_bytes(), tmp_path)
        done = cli("init", "net", "--adopt", "line.hop", "--gateway", "a")
        assert "gets a new one" in done.err
        assert cli("flash", "net", "--status", "--json").json == cli("flash", "line.hop", "--status", "--json").json
        assert release.command("flash net --port 0a --force")["boards"][0]["node"] == "a"
