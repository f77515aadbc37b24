"""What `update`, `flash` and `gateway` keep track of for a user who has bundles, and no network folder."""

import json
from pathlib import Path

import pytest
from harness.broker import Broker, payloads
from harness.support import free_tcp_port

import hoplabel

SITE = "name,x,y,group\ngateway,0,0,\na,60,0,park\nb,120,0,park\nc,60,60,\n"
KEY = "--update-key", "owner.key"


@pytest.fixture
def build(cli):
    Path("owner.key").write_text("the owner's own key")

    def build(site, bundle):
        Path("site.csv").write_text(site)
        done = cli("build", "site.csv", "--range", 100, "--scheme", "zones", "-o", bundle)
        assert done.status == 0, done.err
        return done

    return build


@pytest.fixture
def serve(background):
    def serve(bundle, port=None):
        port = port or free_tcp_port()
        words = ["hoplabel", "emulate", bundle, *KEY, "--radio", "espnow", "--serve", port, "--speed", 100]
        background(words).wait_for("Serving")
        return "--port", f"socket://127.0.0.1:{port}"

    return serve


def test_a_bundle_that_went_to_folders_is_not_overwritten(cli, build):
    build(SITE, "net.hop")
    first = Path("net.hop").read_bytes()
    assert cli("flash", "net.hop", "--all", "--dir", "boards").status == 0
    build(SITE.replace("120", "130,0,\nd,190"), "net.hop")
    assert first in [path.read_bytes() for path in Path().glob("*.hop") if path.name != "net.hop"]


def test_the_update_key_moves_a_mesh_whose_bundle_is_lost(cli, build, serve):
    build(SITE, "net.hop")
    port = serve("net.hop")
    build(SITE.replace("120,0", "100,30"), "net.hop")
    assert cli("update", "net.hop", "net.hop", *port, *KEY).refused("if it is lost, add --force", status=1)
    assert cli("update", "net.hop", "net.hop", *port, *KEY, "--force", "--json").json["reached"] == 3
    assert cli("ping", "net.hop", *port, "--json").json["reached"] == 3


@pytest.mark.parametrize(
    ("old", "new", "warning"),
    [
        ("x,y\n0,0\n40,0\n40,40\n0,40\n", "x,y\n0,0\n40,40\n0,40\n", "the names are row numbers"),
        (SITE, SITE.replace("\nb,", "\npump,"), "'pump' needs a cable"),
    ],
)
def test_an_update_and_its_rehearsal_warn_of_boards_that_would_change_names(cli, build, serve, old, new, warning):
    build(old, "old.hop")
    build(new, "new.hop")
    assert warning in cli("emulate", "old.hop", "--update", "new.hop", "--packets", 0).err
    assert warning in cli("update", "old.hop", "new.hop", *serve("old.hop"), *KEY).err


def test_a_board_that_is_flashed_after_a_change_of_groups_gets_the_id_that_is_on_the_air(cli, build, serve):
    build(SITE, "old.hop")
    build(SITE.replace("park", "square"), "new.hop")
    port = serve("old.hop")
    assert "so this build gets" in cli("update", "old.hop", "new.hop", *port, *KEY).err
    on_air = cli("ping", "new.hop", "a", *port, "--json").json["nodes"]["a"]["build"]
    assert cli("flash", "new.hop", "--node", "a", "--dir", "out").status == 0
    assert Path("out/label.bin").read_bytes()[1:3].hex() == on_air != hoplabel.load("new.hop").build_id


def test_the_gateway_waits_for_its_port_and_commands_expire_meanwhile(build, serve, background, tmp_path):
    build(SITE, "net.hop")
    broker, port = Broker(background, tmp_path).start(), free_tcp_port()
    watcher = broker.subscribe()
    words = "--port", f"socket://127.0.0.1:{port}", "--mqtt", broker.url, "--expiry", 1
    background(["hoplabel", "gateway", "net.hop", *words])
    watcher.wait_for("hoplabel/claim")
    broker.publish("hoplabel/a/down", "early")
    result = json.loads(payloads(watcher.wait_for("a/result"), "hoplabel/a/result")[0])
    assert (result["outcome"], result["age_seconds"] >= 1) == ("expired", True)
    serve("net.hop", port)
    watcher.wait_for("hoplabel/status online")
