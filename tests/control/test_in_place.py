"""Updates in place, with the real firmware in the emulator. What the boards hold is read from the boards."""

import asyncio
import shutil
from contextlib import suppress
from itertools import count, permutations
from pathlib import Path

import pytest
import release
from harness.emulated_folder import GATEWAY, LAMPS, Boards, built, emulated, init, ladder, proposed, without, write_site
from harness.emulated_host import job_runner
from harness.old_firmware import boards_of_0_2

import hoplabel
from codec import mgmt, mgmt_auth
from codec.mgmt import LABEL_REPORT, LABEL_STATUS, Opcode
from codec.mgmt_auth import UpdateKey
from codec.node_config import final_mark, image_for
from codec.support.progress import silent
from emulator.scenario import Flow, Scenario
from hoplabel.controller.concurrency import first_of
from hoplabel.controller.update import NO_ANSWER, NOT_FLASHED, Observers
from hoplabel.controller.update_steps import WRONG_KEY, Plan
from node_runtime.mgmt.update import Updater
from node_runtime.relay import Restart

KEY = b"the owner's own key"
WHOLE = "every board gets a whole new build"
HEARING = "def setup(node):\n    node.on_packet = lambda sender, payload, reply: None\n"


def labels_of(bundle):
    return dict(zip(bundle.names, bundle.labels, strict=True))


def differing(old, new):
    before = labels_of(old)
    return {name for name, label in labels_of(new).items() if before.get(name) != label}


def holds(host, bundle):
    return {name: host.label(name) for name in bundle.names} == labels_of(bundle)


@pytest.fixture(autouse=True)
def _files(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    Path("owner.key").write_bytes(KEY)
    Path("network.key").write_text("0123456789abcdef")


@pytest.fixture(scope="module")
def old():
    return built(LAMPS)


@pytest.fixture(scope="module")
def new(old):
    """Without b2, the lamps behind it must cross the street."""
    return built(without("b2"), old)


@pytest.fixture
def asked(monkeypatch):
    """The boards' names, with each request that their updaters get."""
    requests, answer = [], Updater.answer

    def note(self, request):
        requests.append((self._banks.config["name"], request))
        return answer(self, request)

    monkeypatch.setattr(Updater, "answer", note)
    return requests


def served(bundle, script, **options):
    options = {"update_key": "owner.key", "radio": "espnow", "gateway": GATEWAY} | options
    return emulated(script, bundle, host_type=Boards, **options)


def update(host, old, new, progress=silent, key=KEY, **plan):
    """Do what `hoplabel update OLD NEW` does, with a host that knows nothing else."""
    host.known = [old]
    plan = Plan(new, UpdateKey(key), old=old, nonces=host.mesh._rng.randbytes, **plan)
    return host.update(plan, Observers(progress, warn=host.log.append))


def ask(host, name, request):
    async def work(controller):
        return await job_runner(controller, host.bundle).visit("", [name], lambda route, name: route.ask(name, request))

    outcomes = host.operate(work)
    return outcomes.done.get(name) or outcomes.refusals[name]


def report(host, name):
    return LABEL_REPORT.parse(ask(host, name, bytes([Opcode.READ, 0])))


def keep_heights_falling(host, *absent):
    """Check after each write that heights fall. `absent` boards are gone from the site, and may be left behind."""
    found = []
    host.on_write = lambda name, is_done: found.extend(host.rises(absent) + host.loops())
    return found


class TestOrders:
    @staticmethod
    def order(host, name, before, after, key=KEY, board=None):
        images = [image_for(each, each.id_of(name), None) for each in (before, after)]
        return mgmt_auth.command(
            UpdateKey(key).of(board or name), report(host, name).counter, Opcode.REVISE, mgmt.order(*images)
        )

    def test_one_is_carried_out_once_and_a_replay_does_nothing(self, old, new):
        def script(host):
            there = self.order(host, "b3", old, new)
            status = LABEL_STATUS.parse(ask(host, "b3", there))
            assert status.image_hash == mgmt.image_hash(image_for(new, new.id_of("b3"), None))
            assert (host.label("b3"), host.way("b3", GATEWAY)[1]) == (labels_of(new)["b3"], "a3")
            ask(host, "b3", there)
            ask(host, "b3", self.order(host, "b3", new, old))
            ask(host, "b3", there)  # the board holds the image that it replaces again
            assert (holds(host, old), host.writes) == (True, {"b3": 2})

        served(old, script)

    def test_a_forged_one_does_nothing(self, old, new):
        def script(host):
            genuine = self.order(host, "b3", old, new)
            forged = [genuine[:at] + bytes([genuine[at] ^ 1]) + genuine[at + 1 :] for at in range(len(genuine))]
            forged += [genuine[:-12], self.order(host, "b3", old, new, key=b"another owner's key")]
            forged += [self.order(host, "b3", old, new, board="a3"), bytes([Opcode.MARK]) + bytes(18)]
            for request in forged:
                ask(host, "b3", request)
            ask(host, "a3", genuine)
            assert (holds(host, old), host.writes) == (True, {})
            assert host.firmware("b3").node.drops["bad_tag"] == len(forged)

        served(old, script)

    def test_the_owners_own_does_nothing_if_it_replaces_another_image_or_brings_no_label_of_the_build(self, old, new):
        def script(host):
            ask(host, "b3", self.order(host, "b3", new, built(without("a2"), old)))
            assert "build" in ask(host, "b3", self.order(host, "b3", old, built(without("b2"))))
            image = image_for(old, old.id_of("b3"), None)
            for broken in image[:-1], image[:5], image[:-1] + bytes([image[-1] ^ 1]):
                key, counter = UpdateKey(KEY).of("b3"), report(host, "b3").counter
                assert isinstance(
                    ask(host, "b3", mgmt_auth.command(key, counter, Opcode.REVISE, mgmt.order(image, broken))), str
                )
            assert (holds(host, old), host.writes, host.ping(["b4"])["b4"].confirmed) == (True, {}, True)

        served(old, script)

    def test_an_update_with_another_key_changes_nothing(self, old, new):
        def script(host):
            with pytest.raises(hoplabel.CheckError, match=WRONG_KEY):
                update(host, old, new, key=b"another owner's key")
            assert host.writes == {}

        served(old, script)


class TestUpdate:
    @pytest.mark.parametrize(
        "options",
        [{}, {"radio": "nrf24"}, {"radio": "lora"}, {"radio": "802.15.4", "key": "network.key", "encrypt": True}],
        ids=["espnow", "nrf24", "lora", "encrypted"],
    )
    def test_only_the_boards_whose_labels_change_are_visited_and_none_restarts(self, old, new, asked, options):
        changed = differing(old, new)
        assert 2 < len(changed) < len(new) - 1

        def script(host):
            host.kill("b2")
            running, faults = {name: host.firmware(name) for name in new.names}, keep_heights_falling(host)
            outcome = update(host, old, new)
            assert (outcome.missing, outcome.stopped, outcome.labels, host.log) == ({}, None, len(changed), [])
            assert {name for name, _ in asked} == set(host.writes) == changed | {GATEWAY}
            assert (holds(host, new), faults, report(host, GATEWAY).mark) == (True, [], final_mark(new))
            assert running == {name: host.firmware(name) for name in new.names}
            assert all("b2" not in host.way(*pair) for pair in permutations(new.names, 2))
            assert all(result.confirmed for result in host.ping(sorted(set(new.names) - {GATEWAY})).values())

        served(old, script, **options)

    def test_a_second_run_writes_nothing_and_the_way_back_is_in_place_too(self, old, new):
        def script(host):
            update(host, old, new)
            host.writes.clear()
            assert (update(host, old, new).labels, host.writes) == (0, {})
            outcome = update(host, new, old)
            assert (outcome.missing, holds(host, old), host.log) == ({}, True, [])

        served(old, script)

    @pytest.mark.parametrize("is_done", [False, True], ids=["before", "after"])
    def test_a_power_cut_at_any_write_leaves_heights_falling(self, old, new, is_done):
        def script(host, moment):
            host.kill("b2")
            writes, faults = count(), []

            def cut(name, now_done):
                faults.extend(host.rises() + host.loops())
                if now_done == is_done and next(writes) == moment:
                    raise Restart

            host.on_write = cut
            first = update(host, old, new)
            host.wait(5)
            assert (first.missing, holds(host, new), faults, host.rises()) == ({}, True, [], []), moment
            return next(writes) > moment

        moment = 0
        while served(old, lambda host, moment=moment: script(host, moment)):
            moment += 1
        assert moment >= len(differing(old, new)) + 2

    @pytest.mark.slow
    def test_a_board_that_falls_silent_at_any_wave_is_led_round_and_a_second_run_takes_it_in(self, old, new):
        def script(host, wave=None, victim=None):
            host.kill("b2")
            waves, faults = [], []

            def progress(stage, done, total):
                if stage == "Mending":
                    waves.append([])
                    if len(waves) - 1 == wave:
                        host.kill(victim)

            def on_write(name, is_done):
                faults.extend(host.rises() + host.loops())
                if waves and is_done and name != GATEWAY:
                    waves[-1].append(name)

            host.on_write = on_write
            outcome = update(host, old, new, progress)
            assert faults == []
            if victim:
                assert outcome.missing[victim] == NO_ANSWER
                reached = [name for name in new.names if name not in outcome.missing]
                assert all({victim, "b2"}.isdisjoint(host.way(*pair)) for pair in permutations(reached, 2))
                host.revive(victim)
                host.wait(5)
                assert host.loops() == []
                host.on_write = lambda name, is_done: faults.extend(host.loops())
                assert (update(host, old, new).missing, faults) == ({}, [])
            assert holds(host, new)
            return waves

        waves = served(old, script)
        assert sum(map(bool, waves)) > 2
        for wave, names in enumerate(waves):
            for victim in names[:2]:
                served(old, lambda host, wave=wave, victim=victim: script(host, wave, victim))

    def test_boards_behind_a_silent_one_are_named_and_left_as_they_are(self, old, new):
        def script(host):
            host.kill("b2", "a2")
            outcome = update(host, old, new)
            assert set(outcome.missing) == {"a2", "b3", "a3", "b4", "a4", "b5", "a5"}
            assert outcome.missing["a2"] == NO_ANSWER
            assert set(host.writes) <= {GATEWAY, "b1", "a1"}
            host.revive("a2")
            assert (update(host, old, new).missing, holds(host, new)) == ({}, True)

        served(old, script)

    def test_it_resumes_wherever_the_host_was_killed(self, old, new):
        def script(host, writes):
            host.kill("b2")
            faults = []

            def on_write(name, is_done):
                faults.extend(host.rises() + host.loops())
                if host.writes.total() == writes:
                    host.noise = lambda data: b""  # nothing more crosses the serial line

            host.on_write = on_write
            with suppress(hoplabel.CheckError):
                update(host, old, new)
            was_killed, host.noise = not host.noise(b"?"), lambda data: data
            host.on_write = lambda name, is_done: faults.extend(host.rises() + host.loops())
            outcome = update(host, old, new)
            assert (outcome.missing, holds(host, new), faults) == ({}, True, []), writes
            assert (report(host, GATEWAY).mark, [text for text in host.log if WHOLE in text]) == (final_mark(new), [])
            return was_killed

        writes = 1
        while served(old, lambda host, writes=writes: script(host, writes)):
            writes += 1
        assert writes > len(differing(old, new))

    @pytest.mark.parametrize("writes", [3, None], ids=["broken off", "finished"])
    def test_two_mendings_of_one_bundle_do_not_mix(self, old, new, writes):
        rival = built(without("a3"), old)
        assert rival.digest == new.digest

        def script(host):
            def on_write(name, is_done):
                if host.writes.total() == writes:
                    host.noise = lambda data: b""

            host.on_write = on_write
            with suppress(hoplabel.CheckError):
                update(host, old, new)
            host.noise, host.on_write = lambda data: data, lambda name, is_done: None
            assert update(host, old, rival).missing == {}
            assert any(WHOLE in text and "neither of the two" in text for text in host.log)
            build_id = host.label(GATEWAY)[1:3].hex()
            assert (build_id != old.build_id, holds(host, rival.with_build_id(build_id))) == (True, True)

        served(old, script)

    def test_a_whole_update_to_another_revision_of_the_spare_build_goes_under_another_id(self, old, new):
        between = hoplabel.build(hoplabel.Site.of(list(LAMPS.values()), list(LAMPS)), 100, scheme="portal")

        def script(host):
            host.kill("b3")  # which then goes on running the old revision
            assert set(update(host, old, between).missing) == {"b3"}
            host.revive("b3")
            assert update(host, between, new).missing == {}
            build_id = host.label(GATEWAY)[1:3].hex()
            assert (build_id != old.build_id, holds(host, new.with_build_id(build_id))) == (True, True)

        served(old, script)

    def test_a_link_that_the_air_lacks_stops_it_before_any_write(self, old):
        wrong = built(LAMPS | {"b5": (80, 120)}, old)

        def script(host):
            outcome = update(host, old, wrong)
            assert ("b5" in outcome.stopped, host.writes, holds(host, old)) == (True, {}, True)
            assert set(outcome.missing) == set(wrong.names)

        served(old, script)

    @pytest.mark.slow
    def test_the_command_reports_its_labels_and_keeps_the_ledgers(self, cli, old):
        old.save("old.hop")
        write_site("site.csv", without("b2"))
        mended = cli("build", "site.csv", "--mend", "old.hop", "-o", "new.hop", "--json").json
        new = hoplabel.load("new.hop")
        changed = differing(old, new)
        assert 0 < mended["labels_changed"] == len(changed) < len(new) - 2
        for number, name in enumerate(old.names):
            release.command(f"flash old.hop --node {name} --port {number:02x} --update-key owner.key --gateway gw")

        def states(net, *words):
            found = cli("flash", net, "--status", "--json", *words).json
            return set(found["flashed"]), set(found["old_build"])

        assert states("new.hop", "--ledger", "old.hop.ledger.json") == (set(new.names) - changed, changed)
        with release.served("old.hop --gateway gw --update-key owner.key") as port:
            done = cli("update", "old.hop", "new.hop", "--update-key", "owner.key", "--port", port, "--json")
            assert (done.status, done.json["labels"], done.json["reached"]) == (0, len(changed), len(new) - 1)
            assert cli("ping", "new.hop", "--port", port, "--json").json["reached"] == len(new) - 1
        assert states("new.hop") == (set(new.names), set())
        assert states("old.hop") == (set(old.names) - changed, changed)


ISLAND = {"x": (560, 40), "y": (640, 40)}
BRIDGE = {"bridge": (480, 40)}


def add_contact(cli, name):
    config = Path("net/network.toml")
    config.write_text(f'contacts = ["{name}"]\n' + config.read_text())
    assert cli("apply", "net", "--yes").status == 0


class TestApply:
    def test_only_the_boards_whose_labels_change_are_visited(self, cli, asked):
        old = init(cli, LAMPS)

        def script(host):
            assert (host.start(heals=False).apply().labels, host.writes) == (0, {})
            asked.clear()
            write_site("net/site.csv", without("b2"))
            host.kill("b2")
            forecast, faults = proposed().labels, keep_heights_falling(host)
            outcome = host.apply()
            new = hoplabel.load("net")
            changed = differing(old, new)
            assert (outcome.missing, outcome.labels, forecast, faults) == ({}, len(changed), len(changed), [])
            assert {name for name, _ in asked} == set(host.writes) == changed | {GATEWAY}
            assert (new.digest, holds(host, new), host.answering()) == (old.digest, True, set(new.names) - {GATEWAY})
            status = host.status()
            assert (status.needs_apply, {node.up_to_date for node in status.nodes.values()}) == (False, {True})

        emulated(script)

    def test_it_resumes_wherever_the_service_was_killed(self, cli):
        init(cli, LAMPS)
        shutil.copytree("net", "fresh")

        def script(host, writes):
            host.start(heals=False).apply()
            write_site("net/site.csv", without("b2"))
            host.kill("b2")
            faults = keep_heights_falling(host)

            async def killed():
                while host.writes.total() < writes:
                    await asyncio.sleep(0.002)

            was_killed = host.do(first_of(host.applying(), killed())) is None
            host.stop()
            outcome = host.start(heals=False).apply()
            assert (outcome.missing, holds(host, hoplabel.load("net")), faults) == ({}, True, []), writes
            assert (host.logged(WHOLE), host.status().needs_apply) == ([], False)
            return was_killed

        for writes in 1, 2, 4, 7:
            shutil.rmtree("net")
            shutil.copytree("fresh", "net")
            assert emulated(lambda host, writes=writes: script(host, writes))

    @pytest.mark.parametrize("gone", [(), ("a3",)], ids=["as it was", "mended in another way"])
    def test_a_restored_backup_does_not_mix_with_what_came_after_it(self, cli, gone):
        init(cli, LAMPS)

        def script(host):
            host.start(heals=False).apply()
            host.stop()
            shutil.copytree("net", "backup")
            write_site("net/site.csv", without("b2"))
            assert host.start(heals=False).apply().missing == {}
            host.stop()
            write_site("backup/site.csv", without(*gone))
            faults = []
            host.on_write = lambda name, is_done: faults.extend(host.loops())
            assert host.start("backup", heals=False).apply().missing == {}
            restored = hoplabel.load("backup")
            assert (holds(host, restored), faults, host.rises(gone)) == (True, [], [])
            assert host.answering() == set(restored.names) - {GATEWAY}

        emulated(script)

    def test_a_restored_backup_gives_no_id_to_two_nodes(self, cli):
        """The folder has given a spare id to `first`. Its backup knows nothing of that, and adds `second` there."""
        init(cli, LAMPS)
        shutil.copytree("net", "backup")
        write_site("net/site.csv", LAMPS | {"first": (480, 40)})
        write_site("backup/site.csv", LAMPS | {"second": (470, 45), "first": (480, 40)})
        world = proposed().bundle

        def script(host):
            assert host.start(heals=False).apply().missing == {}
            host.stop()
            assert host.start("backup", heals=False).apply().missing == {"second": NOT_FLASHED}
            bundle = host.network.bundle
            assert host.label("first")[:5] == bundle.labels[bundle.id_of("first")][:5]
            assert host.answering() == set(world.names) - {GATEWAY}

        emulated(script, world=world)

    @pytest.mark.parametrize("radio", ["espnow", "nrf24"])
    def test_a_group_changes_without_a_restart(self, cli, radio):
        Path("hearing.py").write_text(HEARING)
        init(cli, LAMPS, "--app", "hearing.py", "--radio", radio, groups={"a3": "park", "b3": "park"})

        def script(host):
            host.start(heals=False).apply()
            running = host.firmware("a3")
            write_site("net/site.csv", LAMPS, groups={"a3": "square", "a4": "square"})
            assert (host.apply().labels, set(host.writes)) == (3, {GATEWAY, "a3", "b3", "a4"})
            heard = []
            for name in LAMPS:
                host.firmware(name).node.on_packet = lambda sender, payload, reply, name=name: heard.append(name)
            results = host.do(host.controller.flood("square", b"on"))
            assert (sorted(heard), {each.confirmed for each in results.values()}) == (["a3", "a4"], {True})
            assert host.firmware("a3") is running

        emulated(script)

    def test_a_leaf_gets_its_new_label_when_it_wakes(self, cli):
        old = init(cli, LAMPS, leaves=["a4"])

        def script(host):
            host.start(heals=False).apply()
            write_site("net/site.csv", without("a3"), leaves=["a4"])
            host.kill("a3")
            faults = keep_heights_falling(host, "a4")  # no route leads through a leaf
            assert host.apply().missing == {}
            new = hoplabel.load("net")
            assert ("a4" in differing(old, new), new.digest, holds(host, new), faults) == (True, old.digest, True, [])
            assert host.answering() == set(new.names) - {GATEWAY}

        emulated(script)

    @pytest.mark.parametrize("others", [[], ["b5"]], ids=["the only leaf", "beside another"])
    def test_a_relay_becomes_a_leaf_and_a_relay_again(self, cli, others):
        init(cli, LAMPS, leaves=others)

        def sleeps(host):
            return any(host.wait(1) or host.firmware("a3").node.link.asleep for _ in range(200))

        def script(host):
            host.start(heals=False).apply()
            for leaves in ["a3", *others], others:
                write_site("net/site.csv", LAMPS, leaves=leaves)
                outcome = host.apply()
                assert (outcome.missing, holds(host, hoplabel.load("net")), host.loops()) == ({}, True, []), host.log
                assert (sleeps(host), host.answering()) == ("a3" in leaves, set(LAMPS) - {GATEWAY})
                assert "a3" not in leaves or "a3" not in host.way("a4", GATEWAY)

        emulated(script)

    @pytest.mark.parametrize("radio", ["espnow", "nrf24", "802.15.4"])
    def test_islands_join_and_their_nodes_take_new_ids(self, cli, radio):
        old = init(cli, LAMPS | ISLAND, "--radio", radio)
        write_site("net/site.csv", LAMPS | ISLAND | BRIDGE)
        new = proposed().bundle
        assert (new.digest, new.address(new.id_of("x")) != old.address(old.id_of("x"))) == (old.digest, True)

        def script(host):
            faults = []
            host.on_write = lambda name, is_done: faults.extend(host.loops())
            outcome = host.start(heals=False).apply()
            assert (outcome.missing, holds(host, new), faults, host.rises()) == ({}, True, [], [])
            assert (host.logged(WHOLE), host.answering()) == ([], set(new.names) - {GATEWAY})

        emulated(script, world=new)

    def test_a_contact_whose_id_changes_needs_a_whole_build(self, cli):
        old = init(cli, LAMPS | ISLAND)
        add_contact(cli, "y")
        write_site("net/site.csv", LAMPS | ISLAND | BRIDGE)

        def script(host):
            assert host.start(heals=False).apply().missing == {}
            new = hoplabel.load("net")
            assert ("addresses of y" in host.logged(WHOLE)[0], new.digest != old.digest) == (True, True)
            assert {host.firmware(name).node.contacts["y"] for name in new.names} == {new.address(new.id_of("y"))}
            assert (holds(host, new), host.answering()) == (True, set(new.names) - {GATEWAY})

        emulated(script, world=proposed().bundle)

    def test_until_that_build_runs_the_host_keeps_to_the_old_ids(self, cli):
        old = init(cli, LAMPS | ISLAND)
        add_contact(cli, "y")
        write_site("net/site.csv", LAMPS | ISLAND | BRIDGE)

        def script(host):
            def look(stage, done, total):
                if stage == "Staging":
                    base = host.controller.messenger.current()  # to which boards of a third build are brought
                    seen.add(base.address(base.id_of("y")))

            seen = set()
            host.start(heals=False).apply(progress=look)
            assert seen == {old.address(old.id_of("y"))}

        emulated(script, world=proposed().bundle)

    def test_a_node_without_a_measured_link_takes_a_new_id_when_it_gets_one(self, cli):
        write_site("site.csv", {GATEWAY: (0, 0), "a": (80, 0), "b": (160, 0), "c": (240, 0)})
        Path("air.csv").write_text("src,dst,pdr\ngw,a,1\na,b,1\n")
        assert cli("init", "net", "site.csv", "--links", "air.csv", "--gateway", GATEWAY).status == 0
        old = hoplabel.load("net")
        Path("net/links.csv").write_text("src,dst,pdr\ngw,a,1\na,b,1\nb,c,1\n")
        new = proposed().bundle
        assert (new.digest, new.address(new.id_of("c")) != old.address(old.id_of("c"))) == (old.digest, True)

        def script(host):
            assert (host.start(heals=False).apply().missing, holds(host, new)) == ({}, True)
            assert (host.logged(WHOLE), host.answering()) == ([], {"a", "b", "c"})

        emulated(script, world=new)

    def test_no_route_leads_through_a_new_node_until_it_is_flashed(self, cli):
        init(cli, LAMPS)
        write_site("net/site.csv", LAMPS | {"middle": (200, 0)})
        world = proposed().bundle

        def script(host):
            host.kill("middle")
            assert host.start(heals=False).apply().missing == {"middle": NOT_FLASHED}
            assert all("middle" not in host.way(*pair) for pair in permutations(LAMPS, 2))
            host.revive("middle")
            assert (host.apply().missing, host.left_out(), host.rises()) == ({}, set(), [])
            assert host.answering() == set(world.names) - {GATEWAY}

        emulated(script, world=world)

    @pytest.mark.parametrize("of_0_2", [["a3"], [GATEWAY], list(LAMPS)], ids=["a board", "the gateway", "all"])
    def test_boards_of_0_2_get_a_whole_build(self, cli, of_0_2):
        old = init(cli, LAMPS)

        def script(host):
            write_site("net/site.csv", without("a2"))
            assert host.start(heals=False).apply().missing == {}
            new = hoplabel.load("net")
            assert ("release 0.2" in host.logged(WHOLE)[0], new.digest != old.digest) == (True, True)
            assert (holds(host, new), host.answering()) == (True, set(new.names) - {GATEWAY})
            assert not host.status().needs_apply

        with boards_of_0_2(lambda name: name in of_0_2):
            emulated(script)

    def test_a_board_of_0_2_whose_label_stays_is_no_hindrance(self, cli):
        old = init(cli, LAMPS)

        def script(host):
            write_site("net/site.csv", LAMPS, groups={"a2": "park"})
            outcome = host.start(heals=False).apply()
            assert (outcome.missing, outcome.labels, hoplabel.load("net").digest) == ({}, 1, old.digest)

        with boards_of_0_2(lambda name: name == "b4"):
            emulated(script)

    def test_a_new_application_and_new_labels_go_in_one_apply(self, cli):
        old = init(cli, LAMPS)

        def script(host):
            write_site("net/site.csv", without("a2"))
            Path("net/app.py").write_text(HEARING)
            host.kill("a2")
            assert host.start(heals=False).apply().missing == {}
            new = hoplabel.load("net")
            assert (new.digest, holds(host, new)) == (old.digest, True)
            assert {host.firmware(name).updated_app() for name in new.names} == {HEARING}

        emulated(script)


# Each change: the site before and after, as the arguments of `write_site`.
CHANGES = {
    "gone": ({"places": LAMPS}, {"places": without("a2")}),
    "moved and added": ({"places": LAMPS}, {"places": LAMPS | {"a5": (400, 0), "middle": (200, 0)}}),
    "group": ({"places": LAMPS}, {"places": LAMPS, "groups": {"a2": "park"}}),
    "a leaf's label": ({"places": LAMPS, "leaves": ["a4"]}, {"places": without("a3"), "leaves": ["a4"]}),
    "to a leaf": ({"places": LAMPS, "leaves": ["b5"]}, {"places": LAMPS, "leaves": ["a3", "b5"]}),
    "to a relay": ({"places": LAMPS, "leaves": ["a3", "b5"]}, {"places": LAMPS, "leaves": ["b5"]}),
    "the first leaf": ({"places": LAMPS}, {"places": LAMPS, "leaves": ["a3"]}),
    "islands join": ({"places": LAMPS | ISLAND}, {"places": LAMPS | ISLAND | BRIDGE}),
    "no spare id": ({"places": ladder(1)}, {"places": ladder(1) | {f"n{n}": (150 + 60 * n, 0) for n in range(70)}}),
}


class TestRehearsals:
    @staticmethod
    def rehearse(cli, how, change, *words, radio="espnow", contact=None):
        """Return the JSON of a rehearsal, its standard error, and the bundles before and after."""
        before, after = CHANGES[change]
        far = [name for name in LAMPS if name in before["places"]][-1]
        interval = 30 if radio == "lora" else 0.1
        flows = [Flow(GATEWAY, far, 20, interval=interval), Flow(far, "a1", 20, interval=interval)]
        Path("plan.toml").write_text(Scenario(flows).as_toml())
        words = "--json", "--scenario", "plan.toml", "--packets", 0, *words
        if how == "--apply":
            old = init(cli, before["places"], "--radio", radio, leaves=before.get("leaves", ()))
            if contact:
                add_contact(cli, contact)
            write_site("net/site.csv", **after)
            files = {path: path.read_bytes() for path in Path("net").rglob("*") if path.is_file()}
            done, new = cli("emulate", "net", "--apply", *words), proposed().bundle
            assert {path: path.read_bytes() for path in files} == files
        else:
            write_site("old.csv", **before), write_site("new.csv", **after)
            assert cli("build", "old.csv", "--range", 100, "--scheme", "zones", "--spare", "-o", "old.hop").status == 0
            assert cli("build", "new.csv", "--mend", "old.hop", "-o", "new.hop").status == 0
            words += ("--contact", contact) if contact else ()
            done = cli("emulate", "old.hop", "--update", "new.hop", "--radio", radio, *words)
            old, new = hoplabel.load("old.hop"), hoplabel.load("new.hop")
        assert done.status == 0, done.err
        assert (done.json["updated"], done.json["not_updated"]) == (len(new), []), done.err
        assert (done.json["delivered"] == done.json["sent"] >= 40, done.json["delivered_twice"]) == (True, 0)
        return done.json, done.err, old, new

    @pytest.mark.parametrize("how", ["--update", "--apply"])
    @pytest.mark.parametrize("change", CHANGES)
    def test_each_kind_of_change(self, cli, how, change):
        results, _, old, new = self.rehearse(cli, how, change)
        assert (old.digest == new.digest) == (change not in ("the first leaf", "no spare id"))
        assert results["labels_sent"] == len(differing(old, new).intersection(old.names)) + (change == "group")

    @pytest.mark.parametrize("how", ["--update", "--apply"])
    @pytest.mark.parametrize("radio", ["nrf24", "lora"])
    def test_on_other_radios(self, cli, how, radio):
        results, _, old, new = self.rehearse(cli, how, "gone", radio=radio)
        assert results["labels_sent"] == len(differing(old, new))

    @pytest.mark.parametrize("how", ["--update", "--apply"])
    @pytest.mark.parametrize("cause", ["release 0.2", "addresses of y"])
    def test_where_it_falls_back_to_a_whole_build(self, cli, how, cause):
        with boards_of_0_2(lambda name: cause == "release 0.2"):
            results, err, old, _ = self.rehearse(cli, how, "islands join", contact="y")
        assert (WHOLE in err, cause in err, results["labels_sent"] >= len(old)) == (True, True, True)

    def test_a_node_that_gets_its_first_measured_link(self, cli):
        write_site("site.csv", {GATEWAY: (0, 0), "a": (80, 0), "b": (160, 0)})
        Path("air.csv").write_text("src,dst,pdr\ngw,a,1\n")
        assert cli("init", "net", "site.csv", "--links", "air.csv", "--gateway", GATEWAY).status == 0
        Path("net/links.csv").write_text("src,dst,pdr\ngw,a,1\na,b,1\n")
        old, new = hoplabel.load("net"), proposed().bundle
        old.save("old.hop"), new.save("new.hop")
        for words in ("net", "--apply"), ("old.hop", "--update", "new.hop"):
            done = cli("emulate", *words, "--packets", 0, "--json")
            assert (done.json["updated"], done.json["labels_sent"]) == (3, len(differing(old, new)))
            assert WHOLE not in done.err

    @pytest.mark.parametrize(("how", "change"), [("--update", "islands join"), ("--apply", "to a leaf")])
    def test_on_micropython(self, cli, micropython, how, change):
        results, _, old, new = self.rehearse(cli, how, change, "--engine", "micropython")
        assert results["labels_sent"] == len(differing(old, new).intersection(old.names))
