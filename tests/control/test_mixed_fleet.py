"""Fleets in which boards hold different builds, since an update was missed or broken off. All on bare bundles."""

import asyncio
import gc
from collections import Counter
from contextlib import nullcontext, suppress
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import pytest
from harness.emulated_host import rehearse
from harness.old_firmware import boards_of_0_2

import hoplabel
from codec.mgmt_auth import UpdateKey
from hoplabel import Outage, Scenario
from hoplabel.controller.requests import Request
from hoplabel.controller.update import ALONE, CUT_OFF, DISCONNECTED, NO_LINK, NOT_FLASHED, UNPROVEN, Observers
from hoplabel.controller.update_steps import Plan

KEY = b"the owner's own key"
ENCRYPTED = {"key": "network.key", "encrypt": True}
NAMES = ["gateway", "a", "b", "c", "d"]
FAILING = b"def setup(node): 1 / 0"

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def street(names=NAMES, spacing=0.45, **options):
    points = [(spacing * place, 0) for place in range(len(names))]
    return hoplabel.build(hoplabel.Site.of(points, names), 1, **{"scheme": "zones"} | options)


def in_group(bundle, group):
    return replace(bundle, groups=[group] * len(bundle))


@pytest.fixture(autouse=True)
def _files(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    Path("owner.key").write_bytes(KEY)
    Path("network.key").write_text("0123456789abcdef")


@pytest.fixture(params=["0.2", "0.3"])
def release(request):
    """The test runs with boards of each release."""
    with boards_of_0_2() if request.param == "0.2" else nullcontext():
        yield request.param


def served(bundle, script, **options):
    return rehearse(bundle, script, **{"update_key": "owner.key", "radio": "espnow"} | options)


def update(host, new, **plan):
    return host.update(Plan(new, UpdateKey(KEY), **plan))


def update_without(host, name, new):
    host.power(name, on=False)
    outcome = update(host, new)
    host.power(name, on=True)
    host.wait(10)
    return outcome


def answering(host):
    return {name for name, result in host.ping().items() if result.confirmed}


class Reporting:
    """An application that sends confirmed reports, and notes what it acts on."""

    def __init__(self, period_ms=5000):
        self.period_ms, self.confirmed, self.acted, self.starts = period_ms, set(), [], Counter()

    def __call__(self, node):
        def report():
            reading = node.name, b"%d %d" % (self.starts[node.name], node.now())
            node.send(node.contacts["gateway"], reading[1], done=lambda ok: ok and self.confirmed.add(reading))

        self.starts[node.name] += 1
        if node.name != "gateway":
            node.on_packet = lambda sender, payload, reply: self.acted.append((node.name, payload))
            node.every(self.period_ms, report)

    def missed_by(self, host):
        due = set(self.confirmed)
        host.listen(5)
        return due - {(arrival.node, arrival.payload) for arrival in host.arrivals}


class TestStragglers:
    @pytest.mark.parametrize("cause", ["a board was away", "the application failed"])
    def test_every_confirmed_report_reaches_the_host(self, release, cause):
        app = Reporting()

        def script(host):
            if cause == "a board was away":
                update_without(host, "d", street(spacing=0.9))
            else:
                assert "failed its test boot" in update(host, street(spacing=0.9), app=FAILING).stopped
            app.confirmed.clear()
            host.listen(60)
            assert (app.missed_by(host), {name for name, _ in app.confirmed}) == (set(), set(NAMES[1:]))
            host.wait(30)  # these wait on the gateway, in the build that the next update drops
            update(host, street(spacing=0.3))
            assert app.missed_by(host) == set()

        served(street(), script, app=app)

    def test_a_message_and_a_ping_reach_one(self, release):
        app, old = Reporting(), street()

        def script(host):
            update_without(host, "d", street(spacing=0.9))
            assert host.send(b"on", ["d"])["d"].confirmed
            status = host.ping(["d"])["d"].status
            assert (status.build, status.firmware, app.acted) == (old.build_id, release, [("d", b"on")])

        served(old, script, app=app)

    def test_a_group_message_reaches_one_once(self):
        app = Reporting()

        def script(host):
            update_without(host, "d", street(spacing=0.9))
            assert all(result.confirmed for result in host.flood(None, b"on").values())
            assert sorted(app.acted) == [(name, b"on") for name in NAMES[1:]]

        served(street(), script, app=app)

    @pytest.mark.parametrize("is_recorded", [True, False])
    def test_one_that_sleeps_is_woken_although_no_later_build_has_a_leaf(self, is_recorded):
        builds = street(leaves=["d"]), street(spacing=0.9), street(spacing=0.3)

        async def last_update(controller):
            if is_recorded:
                controller.records.note("d", build=builds[0].digest)  # as a ledger says
            return await controller.update(Plan(builds[2], UpdateKey(KEY)))

        def script(host):
            update_without(host, "d", builds[1])
            update_without(host, "d", builds[2])
            host.wait(60)
            assert host.operate(last_update).missing == {}

        served(builds[0], script)

    def test_a_leaf_that_was_removed_can_return_as_a_relay(self):
        def script(host):
            for spacing in 0.9, 0.3:
                assert update(host, street(NAMES[:-1], spacing)).missing == {}
            host.wait(60)
            assert update(host, street()).missing == {}
            assert answering(host) == set(NAMES[1:])

        served(street(leaves=["d"]), script)

    def test_a_board_that_was_once_a_leaf_is_not_waited_for_if_it_answers(self):
        stages = set()

        def script(host):
            host.known.append(street(leaves=["d"]))
            observers = Observers(lambda stage, *done: stages.add(stage))
            assert host.update(Plan(street(spacing=0.9), UpdateKey(KEY)), observers).missing == {}
            assert "Staging" in stages
            assert "Waiting for leaves" not in stages

        served(street(), script)

    def test_a_sender_whose_bundle_the_host_lacks_gets_a_name_and_a_warning(self):
        old, new = street(), street(spacing=0.9)

        def script(host):
            update_without(host, "d", new)
            host.known = [new]
            assert f"unknown-{old.digest[:8]}-{old.id_of('d')}" in dict(host.listen(20))
            assert sum("lacks the bundle" in line for line in host.log) == 1

        served(old, script, app=Reporting())


class TestBrokenUpdates:
    def test_the_gateway_does_not_switch_alone(self, release):
        def script(host):
            outcome = update_without(host, "a", street(spacing=0.9, scheme="portal"))
            assert (outcome.stopped, outcome.gateway_has_switched) == (ALONE, False)
            assert answering(host) == set(NAMES[1:])

        served(street(spacing=0.9), script)

    def test_a_second_update_that_stops_leaves_the_boards_that_the_first_switched_in_the_mesh(self, release):
        app, first = Reporting(), street(spacing=0.9)
        unfit = street(["gateway", "d", "b", "c", "a"], 0.9, scheme="interval")

        def script(host):
            assert "test boot" in update(host, street(spacing=0.9, scheme="portal"), app=FAILING).stopped
            assert "does not fit the air" in update(host, unfit).stopped
            assert answering(host) == {name for name, _ in host.listen(30)} == set(NAMES[1:])

        served(first, script, app=app)

    def test_a_leaf_beside_the_wrong_relay_is_not_committed(self, release):
        names, points = ["gateway", "a", "b", "leaf"], [(0, 0), (0.9, 0), (1.8, 0)]
        old, new = (hoplabel.build(hoplabel.Site.of([*points, (x, 0)], names), 1, leaves=["leaf"]) for x in (-0.9, 2.7))

        def script(host):
            assert update(host, new).missing["leaf"] == UNPROVEN
            assert "leaf" in answering(host)

        served(old, script)

    def test_an_unfit_build_is_noticed_on_the_nrf24_too(self):
        unfit = street(["gateway", "d", "b", "c", "a"], 0.9)

        def script(host):
            assert "does not fit the air" in update(host, unfit).stopped
            assert answering(host) == set(NAMES[1:])

        served(street(spacing=0.9), script, radio="nrf24")

    def test_each_board_that_is_left_gets_its_true_reason(self):
        points = [(0, 0), (0.9, 0), (1.8, 0), (2.7, 0), (9, 0)]
        new = hoplabel.build(hoplabel.Site.of(points, ["gateway", "a", "new", "c", "far"]), 1, scheme="zones")

        def script(host):
            assert update(host, new).missing == {"new": NOT_FLASHED, "c": CUT_OFF, "far": NO_LINK}

        served(street(NAMES[:4], 0.9), script)

    def test_a_build_with_a_gap_is_named_as_the_cause(self):
        new = hoplabel.build(hoplabel.Site.of([(0, 0), (0.9, 0), (5, 0), (5.9, 0)], NAMES[:4]), 1, scheme="zones")

        def script(host):
            assert update(host, new).missing == dict.fromkeys("bc", DISCONNECTED)

        served(street(NAMES[:4], 0.9), script)


class TestBuildsWithOneId:
    def test_no_board_acts_for_another(self, release):
        app = Reporting()
        old, new = street(["gateway", "a", "b"], scheme="portal"), street(["gateway", "b", "a"], scheme="portal")
        assert old.build_id == new.build_id

        def script(host):
            assert list(update_without(host, "b", new).missing) == ["b"]
            assert all(host.send(name.encode(), [name])[name].confirmed for name in "ab")
            assert app.acted == [("a", b"a"), ("b", b"b")]

        served(old, script, app=app)

    def test_a_message_is_not_acted_on_twice_across_a_change_of_groups(self, release):
        old, acted = street(NAMES[:3], 0.9), []

        def setup(node):
            if node.name == "b":
                node.on_packet = lambda sender, payload, reply: acted.append(payload)
            if node.name == "gateway" and not acted:
                node.timer(10_000, lambda: node.send(node.contacts["b"], "toggle", done=id))

        def script(host):
            host.wait(9.9)
            hear, host.mesh.hear = host.mesh.hear, lambda to, by, *frame: by == old.id_of("b") or hear(to, by, *frame)
            host.wait(0.3)  # in which the confirmation is lost
            host.mesh.hear = hear
            assert update(host, in_group(old, "park")).missing == {}
            host.wait(60)

        served(old, script, app=setup, contacts=["b"])
        assert acted == [b"toggle"]

    def test_a_change_of_groups_shuts_no_encrypted_board_out_and_restarts_none(self, release):
        app, old = Reporting(), street()

        def script(host):
            update_without(host, "d", in_group(old, "park"))
            assert "d" in dict(host.listen(20))
            assert update(host, in_group(old, "park")).labels == 1  # it keeps the id that it chose
            assert {result.confirmed for result in host.flood("park", b"on").values()} == {True}

        results = served(old, script, app=app, **ENCRYPTED)[1]
        assert ("bad_tag" in results.drops, app.starts) == (False, Counter([*NAMES, "d"]))


class TestReturningBuilds:
    builds = (street(), street(spacing=0.9), street(spacing=0.3), street())

    def test_a_recorded_message_is_refused_and_a_new_one_is_taken(self):
        app, frames = Reporting(), []

        def script(host):
            hear, target = host.mesh.hear, self.builds[0].id_of("a")
            host.mesh.hear = lambda *heard: (frames.append(heard), hear(*heard))
            host.send(b"open", ["a"])
            host.mesh.hear = hear
            for new in self.builds[1:]:
                assert update(host, new).missing == {}
            host.power("a", on=False), host.power("a", on=True), host.wait(5)
            for to, by, frame, addressee in frames:
                if to == addressee == target:
                    hear(to, by, frame, -1)
            assert (host.send(b"shut", ["a"])["a"].confirmed, app.acted) == (True, [("a", b"open"), ("a", b"shut")])
            assert {name for name, _ in host.listen(30)} == set(NAMES[1:])

        served(self.builds[0], script, app=app, **ENCRYPTED)

    def test_boards_of_0_2_earn_a_warning(self, release):
        warnings = []

        def script(host):
            for place, new in enumerate(self.builds[1:], 1):
                replaced = [each.digest for each in self.builds[:place]]
                host.update(Plan(new, UpdateKey(KEY), replaced=replaced), Observers(warn=warnings.append))

        served(self.builds[0], script)
        assert ["have run this build before" in text for text in warnings] == ([True] if release == "0.2" else [])


class TestIdsOnTheNrf24:
    old = street(NAMES[:3], 0.4)
    new = hoplabel.build(hoplabel.Site.of([(0.8, 0), (0.4, 0), (0, 0)], NAMES[:3]), 1, scheme="zones")

    def test_a_change_of_ids_is_refused_for_boards_of_0_2_alone(self):
        assert self.old.id_of("b") != self.new.id_of("b")

        def script(host):
            with pytest.raises(hoplabel.CheckError, match=r"nothing was changed.*cable first: b$"):
                update(host, self.new)
            assert update(host, in_group(self.old, "park")).missing == {}

        with boards_of_0_2(lambda name: name == "b"):
            served(self.old, script, radio="nrf24")
        assert served(self.old, lambda host: update(host, self.new).missing, radio="nrf24")[0] == {}


class TestUnderLoad:
    def test_an_update_gets_through_a_lora_mesh_whose_airtime_is_used_up(self):
        old, new = (street(NAMES[:4], 0.9, scheme=scheme) for scheme in ("zones", "interval"))

        def seconds(period_ms):
            def setup(node):
                if node.name != "gateway":
                    node.timer(
                        7000 * node.id, lambda: node.every(period_ms, lambda: node.send(gateway(node), bytes(8)))
                    )

            def gateway(node):
                return node.contacts["gateway"]

            options = {"radio": "lora", "app": setup, "gateway": "gateway", "packets": 0, "duration": 7200}
            results = hoplabel.emulate(old, update=new, **options)
            assert (results.not_updated, results.duty_cycle_max <= 0.01) == ([], True)
            return results.update_seconds

        assert seconds(20_000) < 3 * seconds(7_200_000)

    def test_an_update_gets_through_a_serial_line_that_is_used_up(self, release):
        old, new = (street(NAMES[:3], 0.4, scheme=scheme) for scheme in ("zones", "interval"))
        options = {"radio": "espnow", "gateway": "gateway", "payload": 200, "duration": 120}
        quiet, busy = (hoplabel.emulate(old, update=new, rate=rate, **options) for rate in (0.1, 50))
        assert (busy.not_updated, busy.drops["host_away"] > 0) == ([], True)
        assert busy.update_seconds < 3 * quiet.update_seconds

    def test_an_update_drops_no_arrival(self, release):
        sent = []

        def setup(node):
            def report():
                sent.append((b"%d" % len(sent)).ljust(100))
                node.send(node.contacts["gateway"], sent[-1])

            if node.name != "gateway":
                node.every(150, report)

        def script(host):
            host.listen(20)
            update(host, street(NAMES[:4], 0.9))
            due = set(sent)
            host.listen(5)
            assert Counter(arrival.payload for arrival in host.arrivals if arrival.payload in due) == Counter(due)

        assert "host_away" not in served(street(NAMES[:4]), script, app=setup)[1].drops


class TestArrivals:
    def test_each_keeps_the_time_at_which_it_reached_the_gateway(self):
        def script(host):
            host.wait(600_000)  # past the clock's wrap
            host.listen(1)
            return [arrival.time for arrival in host.arrivals]

        def setup(node):
            if node.name == "a":
                node.every(100_000_000, lambda: node.send(node.contacts["gateway"], "on"))

        times = served(street(NAMES[:2]), script, app=setup)[0]
        assert [later - earlier for earlier, later in pairwise([0, *times])] == pytest.approx([100_000] * 6, abs=0.1)

    def test_they_outlast_a_restart_that_the_gateway_chooses_and_a_repeat_has_the_same_id(self):
        app = Reporting(1000)

        async def update_without_listening(controller):
            return await controller.update(Plan(host_bundle, UpdateKey(KEY), b"def setup(node): pass"))

        def script(host):
            host.wait(5)
            with pytest.raises(ZeroDivisionError):
                host.operate(fail_at_an_arrival, listen=True)
            first = host.arrivals[-1]
            assert host.operate(update_without_listening).missing == {}
            assert (app.missed_by(host), len(app.confirmed) > 4) == (set(), True)
            repeats = [arrival for arrival in host.arrivals if arrival.id == first.id]
            assert [arrival[:2] for arrival in repeats] == [first[:2]] * 2

        async def fail_at_an_arrival(controller):
            keep = controller.records.keep
            controller.records.keep = lambda arrivals: (keep(arrivals), 1 / 0)
            await controller.fail_with_polling()

        served(host_bundle := street(NAMES[:2]), script, app=app)

    def test_a_ping_shows_why_an_application_was_rolled_back(self, capsys):
        def script(host):
            update(host, street(NAMES[:2]), app=b"def setup(node): import ina219")
            return host.ping(["a"])["a"].status.last_error

        assert "ina219" in served(street(NAMES[:2]), script)[0]
        assert "node a fails its test boot with this error" in capsys.readouterr().err


@pytest.mark.parametrize("delay", [0.5, 10, 40])
@pytest.mark.parametrize("dark_lamps", [70, 200])
def test_commands_for_dead_lamps_delay_none_for_a_live_one(dark_lamps, delay):
    """The live lamp has never been heard, so the host cannot tell it from the others."""
    dark = [f"dark{number}" for number in range(dark_lamps)]
    points = [(0, 0), (30, 0), *((40 + number % 10 * 8, 40 + number // 10 * 8) for number in range(dark_lamps))]
    bundle = hoplabel.build(hoplabel.Site.of(points, ["gateway", "live", *dark]), 100, scheme="zones")

    async def command(controller):
        doomed = asyncio.ensure_future(controller.send(dark, b"on"))
        await asyncio.sleep(delay)
        started = controller.now()
        assert (await controller.send(["live"], b"on"))["live"].confirmed
        seconds = controller.now() - started
        assert {result.outcome for result in (await doomed).values()} == {"no_answer"}
        return seconds

    plan = Scenario(outages=[Outage(name) for name in dark])
    assert served(bundle, lambda host: host.operate(command), scenario=plan)[0] < 3


def test_requests_that_nobody_waits_for_take_no_memory_while_the_gateway_is_away():
    async def command(controller):
        await controller.stop_polling()
        for _ in range(20):
            with suppress(TimeoutError):
                await asyncio.wait_for(controller.messenger.send("a", b"on"), 1)
        gc.collect()
        return sum(isinstance(each, Request) and each.body.endswith(b"on") for each in gc.get_objects())

    assert served(street(NAMES[:2]), lambda host: host.operate(command))[0] <= 1
