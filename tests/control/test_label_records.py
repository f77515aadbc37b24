"""The host's records of the boards' labels stay true, and no change in place cuts off a board that works."""

import asyncio
import re
import shutil
from pathlib import Path

import pytest
from harness.emulated_folder import (
    GATEWAY,
    HOUR,
    LAMPS,
    MINUTE,
    Boards,
    built,
    emulated,
    init,
    mended,
    without,
    write_site,
)
from harness.emulated_host import job_runner
from harness.old_firmware import boards_of_0_2

import hoplabel
from codec.mgmt_auth import UpdateKey
from hoplabel.controller import patience
from hoplabel.controller.concurrency import first_of
from hoplabel.controller.update import Observers
from hoplabel.controller.update_steps import WRONG_KEY, Plan
from hoplabel.folder.folder import Folder

REPORTING = "def setup(node):\n    node.every(30_000, lambda: node.send(node.contacts['gw'], b'x'))\n"


def not_as_recorded(host):
    held = host.network.state.held_bundle
    return [name for name in host.living() if name in held and host.label(name) != held.labels[held.id_of(name)]]


def is_routed_through(host, name):
    others = [each for each in host.living() if each != name]
    return any(name in (host.way(a, b) or []) for a in others for b in others if a != b)


def lose_record(host, name):
    """Restart a board with the label and the mark that it was flashed with."""
    store = host.firmware(name)._banks.store
    host.kill(name)
    del store["builds"]
    host.revive(name)
    host.wait(10)


class TestRecords:
    def test_a_gateway_as_it_was_flashed_does_not_make_the_host_forget_its_mendings(self, cli):
        init(cli, LAMPS)

        def script(host):
            host.start().wait(20)
            host.kill("b2")
            mended(host, 20 * MINUTE)
            host.revive("b2")
            mended(host, 20 * MINUTE)
            assert len(host.network.state.holdings().differing) > 1
            host.stop()
            lose_record(host, GATEWAY)
            host.start().wait(MINUTE)
            assert (not_as_recorded(host), host.left_out(), host.rises()) == ([], set(), [])

        emulated(script)

    def test_a_leaf_that_is_added_again_is_checked(self, cli):
        lamps, leaves = LAMPS | {"a5": (380, 20)}, ["a5", "b5"]
        init(cli, lamps, leaves=leaves)

        def script(host):
            host.start(heals=False)
            write_site("net/site.csv", without("a5"), leaves=leaves)
            assert host.apply().missing == {}
            host.kill("a4")
            write_site("net/site.csv", without("a4") | {"a5": lamps["a5"]}, leaves=leaves)
            assert (host.apply().missing, not_as_recorded(host)) == ({}, [])
            assert host.way("a5", GATEWAY)[1] == "b4"

        emulated(script)

    def test_a_restored_backup_checks_the_leaves_too(self, cli):
        init(cli, LAMPS, leaves=["a4"])

        def script(host):
            host.start(heals=False).apply()
            host.stop()
            shutil.copytree("net", "backup")
            write_site("net/site.csv", without("a3"), leaves=["a4"])
            before = host.label("a4")
            host.start(heals=False).apply()
            assert host.label("a4") != before
            host.stop()
            assert (host.start("backup", heals=False).apply().missing, host.label("a4")) == ({}, before)

        emulated(script)

    def test_a_second_apply_finds_a_board_that_has_lost_its_label(self, cli):
        init(cli, LAMPS)

        def script(host):
            write_site("net/site.csv", without("b2"))
            host.start(heals=False).apply()
            lose_record(host, "b3")
            assert not_as_recorded(host) == ["b3"]
            assert (host.apply().missing, not_as_recorded(host)) == ({}, [])

        emulated(script)

    def test_the_first_apply_has_an_adopted_fleet_watch_itself(self, cli):
        write_site("site.csv", LAMPS)
        Path("owner.key").write_text("ab" * 32)
        cli("build", "site.csv", "--range", 100, "--spare", "-o", "net.hop")
        cli("init", "net", "--adopt", "net.hop", "--gateway", GATEWAY, "--update-key", "owner.key")

        def script(host):
            assert host.start(heals=False).apply().missing == {}
            assert all(host.firmware(name).node.builds[0].role.get("reports_to") for name in LAMPS)

        emulated(script, hoplabel.load("net.hop"), update_key="owner.key", gateway=GATEWAY)

    def test_a_removed_board_that_still_sends_is_named_once_and_gets_no_record(self, cli):
        Path("app.py").write_text(REPORTING)
        init(cli, LAMPS, "--app", "app.py")

        def script(host):
            write_site("net/site.csv", without("b1"))
            host.start(heals=False).apply()
            host.wait(5 * MINUTE)
            assert (len(host.logged("b1 has been removed")), "b1" in host.network.store.boards) == (1, False)

        emulated(script)


class TestApply:
    def test_it_stops_if_working_boards_would_depend_on_one_that_is_not_flashed(self, cli):
        line = {GATEWAY: (0, 0), "old": (80, 0), "n2": (160, 0), "n3": (240, 0)}
        init(cli, line)

        def script(host):
            write_site("net/site.csv", {name.replace("old", "new"): place for name, place in line.items()})
            outcome = host.start().apply()
            assert ("n2, n3" in outcome.stopped, host.writes, "old" in host.network.bundle) == (True, {}, True)
            host.kill("old")
            assert host.apply().stopped is None

        emulated(script)

    @pytest.mark.parametrize("is_killed", [False, True], ids=["ctrl-c", "killed"])
    def test_a_revision_whose_proof_was_broken_off_is_taken_back(self, cli, is_killed):
        init(cli, LAMPS)

        def script(host):
            host.start().wait(20)
            write_site("net/site.csv", LAMPS | {"a5": (60, 120), "b5": (140, 130)})
            stages = []

            async def interruption():
                while "Proving" not in stages:
                    await asyncio.sleep(0.01)
                if is_killed:
                    shutil.copytree("net", "as-killed")

            host.do(first_of(host.applying(progress=lambda stage, *counts: stages.append(stage)), interruption()))
            if is_killed:
                host.stop()
                host.start("as-killed")
            host.wait(10 * MINUTE)
            assert (host.writes, host.left_out(), host.status().needs_apply) == ({}, set(), True)

        emulated(script)

    def test_a_leaf_cannot_vouch_for_a_misplaced_relay(self, cli):
        square = {GATEWAY: (0, 0), "n1": (80, 0), "n2": (160, 0), "leaf": (80, 80), "far": (160, 80), "m": (0, -80)}
        init(cli, square, leaves=["leaf"])

        async def keep_leaves_awake(controller):
            await job_runner(controller, controller.bundle).wake_leaves()
            await asyncio.sleep(7 * MINUTE)

        def script(host):
            write_site("net/site.csv", square | {"far": (0, 90)}, leaves=["leaf"])
            host.start(heals=False).do(keep_leaves_awake(host.controller))
            assert "far" in host.apply().stopped

        emulated(script)

    def test_the_boards_that_tried_a_build_which_was_taken_back_return_by_themselves(self, cli):
        init(cli, LAMPS)

        def script(host):
            host.start().apply()
            before, config = host.labels(), Path("net/network.toml")
            config.write_text(config.read_text().replace("epsilon = 0.25", "epsilon = 1"))
            Path("net/app.py").write_text("def setup(node):\n    1 / 0\n")
            assert (bool(host.apply().stopped), host.labels() == before) == (True, False)
            host.until(lambda: host.labels() == before, 2 * MINUTE)

        emulated(script)

    def test_a_stopped_one_leaves_the_absent_absent(self, cli):
        init(cli, LAMPS)

        def script(host):
            host.start().kill("a4")
            mended(host, 20 * MINUTE)
            write_site("net/site.csv", LAMPS | {"a4": (9000, 0), "b5": (140, 130)})
            assert (bool(host.apply().stopped), host.left_out()) == (True, {"a4"})

        emulated(script)

    def test_new_contacts_do_not_put_a_relay_to_sleep_while_routes_lead_through_it(self, cli):
        init(cli, LAMPS, leaves=["b5"])

        def script(host):
            config, too_early = Path("net/network.toml"), []
            config.write_text(re.sub(r"(?m)^#? ?contacts = .*$", 'contacts = ["a1"]', config.read_text()))
            write_site("net/site.csv", LAMPS, leaves=["a3", "b5"])

            def is_leaf():
                return bool(host.firmware("a3")._banks.all[0]["role"].get("is_leaf"))

            def on_write(name, is_done):
                too_early.append(is_leaf() and is_routed_through(host, "a3"))

            host.start(heals=False).on_write = on_write
            assert host.apply().missing == {}
            assert (is_leaf(), set(too_early)) == (True, {False})

        emulated(script)

    def test_it_uses_a_lost_link_again_that_works(self, cli):
        init(cli, LAMPS)

        def script(host):
            host.start().wait(20)
            host.set_link("a2", "a3", 0)
            mended(host, 20 * MINUTE)
            assert (host.apply().missing, host.status().lost_links) == ({}, [("a2", "a3")])
            host.set_link("a2", "a3", 1)
            assert (host.apply().missing, host.status().lost_links, host.way("a4", "a1")[1:3]) == ({}, [], ["a3", "a2"])

        emulated(script)


def test_an_update_in_place_brings_back_a_board_that_runs_another_build(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("owner.key").write_bytes(key := b"the owner's own key")
    flashed, whole = built(LAMPS, spare=False), built(LAMPS)
    smaller = built(without("b2"), mend=whole)

    def script(host):
        assert host.update(Plan(smaller, UpdateKey(key))).missing == {}
        outcome = host.update(Plan(whole, UpdateKey(key), old=smaller), Observers(warn=host.log.append))
        assert (outcome.missing, host.labels()) == ({}, dict(zip(whole.names, whole.labels, strict=True)))
        assert not any("run again" in line for line in host.log)

    emulated(script, flashed, host_type=Boards, update_key="owner.key", radio="espnow", gateway=GATEWAY)


class TestHealing:
    def test_a_leaf_tries_its_lost_link_again_when_its_other_relay_dies(self, cli):
        init(cli, LAMPS, leaves=["a5"])

        def script(host):
            host.start().wait(20)
            host.set_link("a4", "a5", 0)
            host.until_logged("these leaves: a5", 2 * HOUR)
            host.set_link("a4", "a5", 1)
            host.kill("b5")
            host.until_logged("these leaves: a5", HOUR, times=2)
            assert (host.way("a5", GATEWAY)[1], "a5" in host.answering()) == ("a4", True)

        emulated(script)

    def test_it_does_not_wait_for_a_dead_leaf_and_names_one_that_is_cut_off(self, cli):
        init(cli, LAMPS | {"bin": (240, 120)}, leaves=["a4", "bin"])

        def script(host):
            host.start().wait(20)
            host.kill("a3", "a4")
            mended(host, 10 * MINUTE)
            assert host.logged("gone: bin (cut off")
            host.revive("a3")
            assert host.until_logged("back: a3", HOUR) < 3 * MINUTE

        emulated(script)

    def test_a_broken_off_mending_is_finished_although_a_survey_interrupts_the_first_look(self, cli):
        init(cli, LAMPS)

        def script(host):
            def deafen_host(name, is_done):
                if is_done and host.writes.total() == 2:
                    host.noise = lambda data: b""

            async def interrupt():
                while not host.controller.managing.locked():
                    await asyncio.sleep(0.001)
                async with host.controller.managing:
                    await asyncio.sleep(1)

            host.start().on_write = deafen_host
            host.kill("b2")
            host.until(lambda: host.writes.total() >= 2, 15 * MINUTE)
            host.stop()
            host.noise = lambda data: data
            assert is_routed_through(host, "b2")
            host.start().do(interrupt())
            mended(host, MINUTE)
            assert not is_routed_through(host, "b2")

        emulated(script)

    def test_a_board_that_cannot_write_costs_its_neighbours_no_further_writes(self, cli):
        init(cli, LAMPS)

        def script(host):
            def full_flash(name, is_done):
                if name == "b3":
                    raise OSError(28)

            host.start().on_write = full_flash
            host.kill("b2")
            mended(host, 20 * MINUTE)
            writes = host.writes.total()
            host.wait(HOUR)
            assert (host.writes.total(), host.left_out()) == (writes, {"b2", "b3"})

        emulated(script)

    def test_a_node_that_dies_while_its_mending_waits_stays_out(self, cli, monkeypatch):
        monkeypatch.setattr(patience, "_BURST_WRITES", 1)
        init(cli, LAMPS)

        def script(host):
            host.start().wait(20)
            host.kill("a3", "b3")
            mended(host, 20 * MINUTE)
            host.revive("a3", "b3")
            host.until_logged("to spare the flash", 15 * MINUTE)
            host.wait(5 * MINUTE)
            host.kill("a5")
            mended(host, 2 * HOUR)
            assert host.left_out() == {"a5"}

        emulated(script)

    def test_status_says_why_a_mending_has_failed(self, cli):
        init(cli, LAMPS)

        def script(host):
            with Folder("net") as folder:
                folder.update_key_file.write_text("cd" * 32)
            host.start().kill("b2")
            host.wait(HOUR)
            assert (WRONG_KEY in host.status().cannot_mend, host.left_out()) == (True, set())
            assert len(host.logged("cannot mend")) == 2  # at the start, and for b2

        emulated(script)

    def test_it_tries_again_once_a_board_of_0_2_is_flashed_anew(self, cli):
        init(cli, LAMPS)
        old = {"b3"}

        def script(host):
            host.start().kill("b2")
            host.until_logged("cannot mend", 20 * MINUTE)
            old.clear()
            host.kill("b3")
            host.revive("b3")
            mended(host, 20 * MINUTE)
            assert (host.status().cannot_mend, is_routed_through(host, "b2")) == (None, False)

        with boards_of_0_2(old.__contains__):
            emulated(script)
