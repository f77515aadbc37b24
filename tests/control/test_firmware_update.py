"""Firmware over the air, with the real controller in emulated time. tests/boards has it on real MicroPython."""

import json
import shutil
from collections import Counter
from pathlib import Path

import pytest
from harness.emulated_folder import (
    GATEWAY,
    HOUR,
    LAMPS,
    MINUTE,
    built,
    edit,
    emulated,
    init,
    ladder,
    served,
    write_site,
)
from harness.firmware import changed_firmware
from harness.old_firmware import boards_of_0_2

from codec import mgmt_auth
from codec.mgmt import FIRMWARE_STATUS, FrameKind, Opcode
from codec.mgmt_auth import UpdateKey
from emulator.engines import disk
from emulator.engines.hosting import HostedNode
from hoplabel.controller.config_steps import NEEDS_CABLE
from hoplabel.controller.firmware_update import WENT_BACK
from hoplabel.controller.source_route import SourceRoute
from hoplabel.folder import status
from hoplabel.folder.apply import what_is_left
from hoplabel.folder.folder import Folder
from hoplabel.folder.status import installed_firmware
from host_preprocess.provisioning.firmware import read_firmware
from node_runtime.timers import Timer


@pytest.fixture
def new(cli):
    return changed_firmware()


def running(host, firmware):
    """Return the boards that have kept this firmware, and check that each has all of its files."""
    names = {name for name in host.bundle.names if host.kept_firmware(name) == firmware.id}
    for name in names:
        files = host.firmware(name)._disk
        assert {
            path: files.read(f"firmware/{firmware.id}/{path}") for path in firmware.on_board()
        } == firmware.on_board()
        assert files.names("firmware/") == [firmware.id, "running"]
    return names


@pytest.fixture
def faulty(monkeypatch):
    """Make boards fail in a firmware's test boot, and count those that have had one."""
    tried, real = Counter(), HostedNode.__init__

    def plant(fault, names=LAMPS):
        def start(hosted, shared, node_config, *rest):
            real(hosted, shared, node_config, *rest)
            if hosted._disk.in_test_boot and hosted._disk.running != installed_firmware().id:
                tried[node_config.config["name"]] += 1
                if node_config.config["name"] in names and fault == "deaf":
                    hosted.node.receive = lambda frame, port, now: None
                elif node_config.config["name"] in names:
                    Timer(hosted.node.timers, lambda: 1 // 0).start(5000)

        monkeypatch.setattr(HostedNode, "__init__", start)
        return tried

    return plant


@pytest.mark.parametrize("radio", ["espnow", "nrf24", pytest.param("lora", marks=pytest.mark.slow)])
def test_only_the_changed_files_travel_and_each_crosses_each_link_once(cli, new, radio):
    init(cli, LAMPS, "--radio", radio, leaves=["b5"])

    def script(host):
        outcome = host.apply(firmware=new)
        assert (outcome.missing, outcome.stopped, outcome.labels, running(host, new)) == ({}, None, 0, set(LAMPS))
        assert set(host.restarts().values()) == {1}
        fragments = {frame for _, _, frame in host.aired if frame[0] == FrameKind.ENCRYPTED_FRAGMENT}
        size = len(new.manifest) + len(new.files["net/link.mpy"]) + len(new.files["source.sha256"])
        assert sum(len(frame) - 23 for frame in fragments) == size * (len(LAMPS) - 1)
        assert host.answering() == set(LAMPS) - {GATEWAY}
        return {(node.firmware, node.up_to_date) for node in host.status().nodes.values()}

    assert served(script) == {(f"0.3+{new.id}", True)}
    assert cli("flash", "net", "--node", "a1", "--dir", "a1").status == 0
    assert Path("a1/node_runtime/net/link.mpy").read_bytes() == new.files["net/link.mpy"]


def test_a_board_that_was_away_gets_it_from_a_neighbour_later(cli, new):
    init(cli, LAMPS)

    def script(host):
        host.kill("a2")
        assert host.apply(firmware=new).missing == {"a2": "no answer"}
        host.kill("a1")  # so it has forgotten all but its files
        host.revive("a1", "a2")
        since = host.now()
        host.until(lambda: host.status().nodes["a2"].up_to_date, HOUR, 10)
        assert any(time > since and frame[0] == FrameKind.ENCRYPTED_FRAGMENT for time, _, frame in host.aired)
        return running(host, new)

    assert served(script) == set(LAMPS)


@pytest.mark.parametrize(
    ("fault", "cause"), [("raises", "ZeroDivisionError"), ("deaf", "the host did not reach it in time")]
)
def test_a_bad_one_is_tried_by_two_boards_and_the_folder_keeps_the_old(cli, new, faulty, fault, cause):
    init(cli, LAMPS)
    tried = faulty(fault)

    def script(host):
        outcome = host.apply(firmware=new)
        assert outcome.stopped.startswith("the firmware failed on 2 of the 2 boards that tried it")
        assert all(WENT_BACK in outcome.missing[name] and cause in outcome.missing[name] for name in tried)
        assert host.answering() == set(LAMPS) - {GATEWAY}
        host.wait(HOUR)
        found = host.status()
        return running(host, new), found.firmware, all(node.up_to_date for node in found.nodes.values())

    assert served(script) == (set(), installed_firmware().id, True)
    assert list(tried.values()) == [1, 1]


def test_those_that_passed_before_it_failed_on_others_go_back(cli, new, faulty):
    init(cli, LAMPS)
    faulty("raises", [name for name in LAMPS if name[1] in "123"])

    def script(host):
        outcome = host.apply(firmware=new)
        assert ("the firmware failed on" in outcome.stopped, set(outcome.missing)) == (True, set(LAMPS))
        passed = running(host, new)
        assert host.answering() == set(LAMPS) - {GATEWAY}
        host.until(lambda: all(node.up_to_date for node in host.status().nodes.values()), HOUR, 10)
        return passed == running(host, installed_firmware()) != set()

    assert served(script)


def test_a_bad_one_does_not_hold_up_a_new_key(cli, new, faulty):
    init(cli, LAMPS)
    faulty("raises")

    def script(host):
        assert "the firmware failed on" in host.apply(firmware=new, key=b"0123456789abcdef").stopped
        host.wait(HOUR)
        return {tuple(host.node(name).keys) for name in LAMPS}, all(n.up_to_date for n in host.status().nodes.values())

    assert served(script) == ({(b"0123456789abcdef",)}, True)


def test_a_leaf_that_missed_the_one_before_a_bad_one_still_gets_that(cli, new, faulty):
    init(cli, LAMPS, leaves=["b5"])

    def script(host):
        host.apply()
        host.kill("b5")
        assert list(host.apply(firmware=new).missing) == ["b5"]
        faulty("raises", ["a4", "a5", "b4"])
        assert host.apply(firmware=changed_firmware(new="\nBAD = 1\n")).has_bad_firmware
        host.revive("b5")
        assert host.apply().missing == {}
        return {host.kept_firmware(name) for name in LAMPS}

    assert served(script) == {new.id}


def test_its_failure_on_the_gateway_keeps_no_straggler_from_the_rest_of_the_change(cli, new, faulty):
    init(cli, LAMPS)
    faulty("raises", [GATEWAY])

    def script(host):
        edit("net/network.toml", "# contacts = [", 'contacts = ["a1"]\n# [')
        host.kill("b5")
        assert set(host.apply(firmware=new).missing) == {GATEWAY, "b5"}
        host.revive("b5")
        host.until(lambda: host.status().nodes["b5"].up_to_date, HOUR, 10)
        return "a1" in host.node("b5").addresses

    assert served(script)


def test_a_folder_with_no_firmware_to_go_back_to_names_the_boards_that_kept_a_bad_one(cli, new, faulty):
    built(LAMPS).save("old.hop")
    assert cli("init", "net", "--adopt", "old.hop", "--gateway", GATEWAY).status == 0

    class AllButTheFirstToTry:
        def __contains__(self, name):
            return name != next(iter(tried))

    tried = faulty("raises", AllButTheFirstToTry())
    outcome, passed = served(lambda host: (host.apply(firmware=new), running(host, new)))
    with Folder("net") as folder:
        (warning,) = what_is_left(folder.state, outcome, new.id)
    assert warning.startswith("these boards have kept the new firmware: ")
    assert set(warning.partition(": ")[2].partition(";")[0].split(", ")) == passed


def test_one_board_on_which_it_fails_holds_up_no_later_change(cli, new, faulty):
    init(cli, LAMPS)
    tried = faulty("raises", ["a1"])

    def script(host):
        assert list(host.apply(firmware=new).missing) == ["a1"]
        outcome = host.apply(key=b"0123456789abcdef")
        assert ({tuple(host.node(name).keys) for name in LAMPS}, tried["a1"]) == ({(b"0123456789abcdef",)}, 1)
        write_site("net/site.csv", LAMPS, watts={"b2": "60"})
        outcome = host.apply()
        return outcome.stopped, list(outcome.missing), host.node("b2").settings, running(host, new)

    assert served(script) == (None, ["a1"], {"watts": "60"}, set(LAMPS) - {"a1"})


def test_a_bad_one_is_taken_back_though_the_apply_that_brought_it_was_broken_off(cli, new, faulty):
    init(cli, LAMPS)
    faulty("raises")

    def script(host):
        with pytest.raises(ZeroDivisionError):
            host.apply(firmware=new, progress=lambda stage, *_: 1 / (stage != "Trying the firmware"))
        assert "the firmware failed on" in host.apply().stopped
        return host.status().firmware, host.apply().missing

    assert served(script) == (installed_firmware().id, {})


def test_a_gateway_keeps_none_on_which_its_radio_is_deaf(cli, new, faulty):
    init(cli, LAMPS)
    faulty("deaf", [GATEWAY])

    def script(host):
        assert list(host.apply(firmware=new).missing) == [GATEWAY]
        return running(host, new), host.answering()

    assert served(script) == (set(LAMPS) - {GATEWAY},) * 2


@pytest.mark.parametrize(
    ("name", "value", "cause"),
    [
        ("free_bytes", lambda self: 100_000, "its file system lacks"),
        ("bytecode", 7, "bytecode of version 7, and not 6"),
    ],
)
def test_room_and_bytecode_are_checked_before_anything_is_written(cli, new, monkeypatch, name, value, cause):
    init(cli, ladder(2))
    monkeypatch.setattr(disk.Disk, name, value)

    def script(host):
        missing = host.apply(firmware=new).missing
        assert [cause in reason for reason in missing.values()] == [True] * 5
        return [host.firmware(name)._disk.names("firmware/") for name in missing]

    assert served(script) == [[]] * 5


def test_only_the_owner_can_send_one_and_no_recording_sends_it_again(cli, new, monkeypatch):
    init(cli, ladder(1))
    recorded, real = [], SourceRoute.ask

    def ask(route, name, request):
        if name == "a1" and Opcode.FETCH_FIRMWARE <= request[0] <= Opcode.KEEP_FIRMWARE:
            recorded.append(request)
        return real(route, name, request)

    async def send(host, requests):
        async with host.controller.managing:  # or the service's own checks would use the same route
            runner = await host.controller._runner(host.bundle, lambda *progress: None, [])
            for request in requests:
                status = FIRMWARE_STATUS.parse(await real(runner.routes.all[0], "a1", request))
                assert (status.firmware.hex(), status.state) == (installed_firmware().id, 0)
                await host.controller.session.sleep(500)

    def script(host):
        monkeypatch.setattr(SourceRoute, "ask", ask)
        host.apply(firmware=new)
        monkeypatch.setattr(SourceRoute, "ask", real)
        host.apply(firmware=installed_firmware())
        host.do(send(host, recorded))
        counter = host.firmware("a1")._firmware._agent._updater._counter()
        thieves = [host.key, host.firmware("b1")._firmware.update_key, UpdateKey(host.key).of("a1")]
        host.do(
            send(host, [mgmt_auth.command(key, counter, Opcode.FETCH_FIRMWARE, new.description) for key in thieves])
        )
        return len(recorded), host.node("a1").drops["bad_tag"]

    assert served(script) == (3, 6)


def test_a_neighbour_cannot_slip_other_files_in(cli, new, monkeypatch):
    init(cli, ladder(2))

    def script(host):
        files = host.firmware("a1")._disk
        updater = host.firmware("a1")._firmware._get_agent()._get_updater()
        updater.transfer._read = lambda wanted, offset, size: bytes(len(new.by_id[wanted][offset:][:size]))
        assert (host.apply(firmware=new).missing, files.names("firmware/")) == ({}, [new.id, "running"])
        return running(host, new)

    assert served(script) == set(ladder(2))


@pytest.mark.parametrize("stage", ["Waiting for the firmware", "Trying the firmware"])
def test_power_cuts_and_a_killed_host_only_delay_it(cli, new, monkeypatch, stage):
    init(cli, LAMPS)

    class KilledError(Exception):
        pass

    def kill(name, done, total):
        if name == stage and done:
            raise KilledError

    def script(host):
        with pytest.raises(KilledError):
            host.apply(firmware=new, progress=kill)
        host.stop()
        host.kill("a2", "b4")
        host.revive("a2", "b4")
        host.wait(MINUTE)
        assert host.start().apply().missing == {}
        return running(host, new)

    assert served(script) == set(LAMPS)


def test_boards_of_release_0_2_are_named_and_those_behind_them_still_get_it(cli, new):
    init(cli, ladder(3))

    def script(host):
        assert host.apply(firmware=new).missing == dict.fromkeys(["a2", "b2"], NEEDS_CABLE)
        return {name: node.firmware for name, node in host.status().nodes.items() if name[1] in "23"}

    with boards_of_0_2(lambda name: name in ("a2", "b2")):
        assert emulated(lambda host: script(host.start(heals=False))) == {
            "a2": "0.2",
            "a3": f"0.3+{new.id}",
            "b2": "0.2",
            "b3": f"0.3+{new.id}",
        }


def test_upgrading_hoplabel_changes_no_board_until_the_owner_asks(cli, new, monkeypatch):
    init(cli, LAMPS)
    old = installed_firmware()
    monkeypatch.setattr(status, "RUNTIME", Path("changed").absolute())
    monkeypatch.setattr("hoplabel.service.connection.RUNTIME", status.RUNTIME)
    assert "nothing has changed" in cli("apply", "net").out
    assert cli("flash", "net", "--node", "a1", "--dir", "a1").status == 0
    assert json.loads(Path("a1/node.json").read_text())["firmware"] == old.id
    assert f"{old.id} becomes {new.id}, with 1 of" in cli("apply", "net", "--firmware", "installed").out
    assert cli("status", "net", "--json").json["firmware"] == new.id


class TestFolderOfFirmware:
    def test_a_copy_as_an_editor_leaves_it_is_the_same_firmware(self, cli):
        changed_firmware(new="")
        link = Path("changed/net/link.py")
        link.write_bytes(b"\xef\xbb\xbf" + link.read_bytes().replace(b"\n", b"\r\n"))
        for litter in ("net/link copy.py", "net/.#link.py", "net/link.py~", "README.md"):
            Path("changed", litter).write_text("(")
        Path("project").mkdir()
        shutil.move("changed", "project/node_runtime")
        assert read_firmware(Path("project")).id == installed_firmware().id

    def test_mistakes_are_named(self, cli):
        init(cli, LAMPS)
        assert cli("apply", "net", "--firmware", "net").refused("net is no copy of node_runtime")
        assert cli("apply", "net", "--firmware", "chnged").refused("there is no folder chnged")
        changed_firmware()
        Path("changed/net/link.py").write_text("def (")
        assert cli("apply", "net", "--firmware", "changed").refused("cannot compile changed/net/link.py")
        Path("changed/net/link.py").write_text(f"DATA = {bytes(70_000)!r}")
        assert cli("apply", "net", "--firmware", "changed").refused("the limit is 65,535")
        shutil.rmtree("net/state/firmware")
        assert cli("apply", "net").refused("apply --firmware installed")
        assert cli("apply", "net", "--firmware", "installed").status == 0
