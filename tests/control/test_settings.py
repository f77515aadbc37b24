"""A node's settings: the further columns of site.csv."""

from pathlib import Path

import pytest
from harness.emulated_folder import (
    GATEWAY,
    HOUR,
    LAMPS,
    BrokenOffError,
    breaking_off,
    edit,
    init,
    proposed,
    served,
    write_site,
)
from harness.old_firmware import boards_of_0_2
from harness.support import read_rows

import hoplabel
from emulator.engines.engine import ENGINES
from hoplabel.controller.config_steps import NEEDS_CABLE
from hoplabel.controller.source_route import SourceRoute

ODD = {"a1": '=é "x", y', "a2": "007"}


@pytest.mark.parametrize("engine", ENGINES)
def test_they_reach_the_application_as_the_text_that_was_typed(cli, engine, micropython, capfd):
    Path("app.py").write_text("def setup(node):\n    for item in node.settings.items(): print(node.name, *item)\n")
    init(cli, LAMPS, "--app", "app.py", **{"Pole height (m)": ODD})
    assert read_rows("net/site.csv")[1]["Pole height (m)"] == "'" + ODD["a1"]  # which a spreadsheet will not run
    capfd.readouterr()
    hoplabel.emulate("net", engine=engine, duration=1)
    assert sorted("".join(capfd.readouterr()).splitlines()) == [f"{name} Pole height (m) {ODD[name]}" for name in ODD]


def test_a_change_visits_that_node_alone_and_outlasts_a_power_cut(cli, monkeypatch):
    init(cli, LAMPS, watts={"a3": "40", "b2": "40"}, leaves=["b5"])
    asked, real = set(), SourceRoute.ask
    monkeypatch.setattr(SourceRoute, "ask", lambda route, name, request: asked.add(name) or real(route, name, request))

    def script(host):
        write_site("net/site.csv", LAMPS, watts={"a3": ODD["a1"][1:], "b2": "40"}, leaves=["b5"])
        assert "Other settings  1: a3" in cli("apply", "net", "--dry-run").out
        asked.clear()
        outcome = host.apply()
        assert (outcome.missing, outcome.labels, asked, set(host.writes)) == ({}, 0, {"a3"}, {"a3"})
        assert {name for name, count in host.restarts().items() if count} == {"a3"}
        host.kill("a3")
        host.revive("a3")
        host.wait(1)
        return host.node("a3").settings, host.node("a4").settings, host.status().needs_apply

    assert served(script) == ({"watts": ODD["a1"][1:]}, {}, False)


def test_a_leaf_and_a_board_that_was_away_get_theirs_too_and_nobody_can_read_them(cli):
    init(cli, LAMPS, leaves=["b5"])

    def script(host):
        host.kill("a4")
        write_site("net/site.csv", LAMPS, code=dict.fromkeys(["a4", "b5", GATEWAY], "a secret"), leaves=["b5"])
        assert host.apply().missing == {"a4": "no answer"}
        assert not host.status().nodes["a4"].up_to_date
        host.revive("a4")
        host.until(lambda: host.status().nodes["a4"].up_to_date, HOUR, 10)
        assert not any(b"secret" in frame for _, _, frame in host.aired)
        return [name for name in LAMPS if host.node(name).settings == {"code": "a secret"}]

    assert served(script) == [GATEWAY, "a4", "b5"]


@pytest.mark.parametrize("cause", ["rolled back", "away"])
def test_a_change_does_not_pass_off_a_board_that_missed_an_earlier_one_as_up_to_date(cli, cause):
    init(cli, LAMPS)

    def script(host):
        Path("net/app.py").write_text(f"def setup(node):\n    assert node.name != 'a5' or {cause == 'away'}\n")
        if cause == "away":
            host.kill("a5")
        missing = host.apply().missing
        write_site("net/site.csv", LAMPS, watts={"a3": "40"})
        return list(missing), proposed().behind, host.apply().missing == missing

    assert served(script) == (["a5"], ["a3", "a5"], True)


@pytest.mark.parametrize("cause", ["refused", "broken off"])
def test_contacts_that_a_board_has_missed_stay_on_record(cli, cause):
    init(cli, LAMPS)

    def refuse(name, is_done):
        if name == "b3":
            raise OSError(28, "ENOSPC")

    def script(host):
        host.apply()
        edit("net/network.toml", "# contacts = [", 'contacts = ["a1"]\n# [')
        if cause == "refused":
            host.on_write = refuse
            assert list(host.apply().missing) == ["b3"]
        else:
            with pytest.raises(BrokenOffError):
                host.apply(progress=breaking_off("Staging", 1))
        assert not host.status().nodes["b3"].up_to_date
        host.on_write = lambda name, is_done: None
        write_site("net/site.csv", LAMPS, watts={"a3": "40"})
        assert host.apply().missing == {}
        return "a1" in host.node("b3").addresses, all(node.up_to_date for node in host.status().nodes.values())

    assert served(script) == (True, True)


@pytest.mark.parametrize("fault", ["a wrong position", "a bad application"])
def test_contacts_that_were_taken_back_leave_no_board_out_of_date(cli, fault):
    init(cli, LAMPS)

    def script(host):
        host.apply()
        files = {path: path.read_bytes() for path in (Path("net/network.toml"), Path("net/site.csv"))}
        edit("net/network.toml", "# contacts = [", 'contacts = ["a1"]\n# [')
        if fault == "a wrong position":
            write_site("net/site.csv", LAMPS | {"a5": (0, 90)})
        else:
            Path("net/app.py").write_text("def setup(node):\n    1 // 0\n")
        assert host.apply().stopped
        Path("net/app.py").unlink(missing_ok=True)
        for path, content in files.items():
            path.write_bytes(content)
        host.wait(HOUR)
        return [name for name, node in host.status().nodes.items() if not node.up_to_date]

    assert served(script) == []


def test_the_service_does_not_give_up_a_straggler_whose_contacts_it_cannot_send_yet(cli):
    init(cli, LAMPS)

    def script(host):
        host.apply()
        edit("net/network.toml", "# contacts = [", 'contacts = ["a1"]\n# [')
        host.kill("b5")
        host.apply()
        write_site("net/site.csv", LAMPS, watts={"a3": "40"})
        with pytest.raises(BrokenOffError):
            host.apply(progress=breaking_off("Staging", 0))
        host.revive("b5")
        host.wait(HOUR)
        return host.logged("cannot bring"), host.controller.records.boards["b5"].is_straggler

    assert served(script) == ([], True)


def test_a_second_apply_finds_a_board_that_has_others_than_the_records_say(cli):
    init(cli, LAMPS, watts={"a3": "40"})

    def script(host):
        host.firmware("a3")._banks.configure({"settings": {"watts": "old"}})
        assert host.apply().missing == {}
        return host.node("a3").settings

    assert served(script) == {"watts": "40"}


def test_a_board_of_release_0_2_is_named_and_still_takes_its_label(cli):
    write_site("site.csv", LAMPS)
    cli("build", "site.csv", "--range", 100, "--scheme", "zones", "-o", "old.hop")
    assert cli("init", "net", "--adopt", "old.hop", "--gateway", GATEWAY).status == 0

    def script(host):
        assert host.apply().missing == {}
        write_site("net/site.csv", LAMPS, groups={"a2": "park"}, watts={"a2": "40", "a3": "40"})
        assert host.apply().missing == {"a2": NEEDS_CABLE}
        assert list(host.do(host.controller.flood("park", b"on"))) == ["a2"]
        assert host.answering() == set(LAMPS) - {GATEWAY}
        return host.status().needs_cable, host.node("a3").settings

    with boards_of_0_2(lambda name: name in ("a2", "b2")):
        assert served(script) == (["a2", "b2"], {"watts": "40"})
    assert "a2, b2" in cli("status", "net").out


def test_too_many_are_refused_by_apply_and_left_out_by_init(cli):
    write_site("site.csv", LAMPS, note={"a1": "x" * 997})
    assert (
        "left out the further columns: 'note'" in cli("init", "net", "site.csv", "--range", 100, "--gateway", "gw").err
    )
    write_site("net/site.csv", LAMPS, note={"a1": "x" * 996})
    assert cli("apply", "net").status == 0
    edit("net/site.csv", "xx\n", "xxx\n")
    assert cli("apply", "net").refused("give node 'a1' 1,001 bytes of settings")
