"""Updates over the air, with the real firmware in the emulator. What the boards run is read from the boards."""

import json
import random
from collections import Counter
from contextlib import suppress
from dataclasses import replace
from itertools import count
from pathlib import Path

import numpy as np
import pytest
from harness.emulated_host import rehearse
from harness.support import captured, patchy_air, write_survey

import hoplabel
from codec import mgmt, mgmt_auth
from codec.mgmt import FRAME, Flag, FrameKind, Opcode
from codec.mgmt_auth import UpdateKey
from codec.serial import Command
from codec.support.progress import silent
from emulator.air.ideal import IdealMedium
from emulator.air.medium import call_later
from emulator.engines import cpython, worker
from hoplabel.controller import update_steps
from hoplabel.controller.jobs import JobRunner
from hoplabel.controller.serial import SerialClient
from hoplabel.controller.source_route import SourceRoutes
from hoplabel.controller.topology import Topology
from hoplabel.controller.update import NO_ANSWER, STOPPED, UNPROVEN
from hoplabel.controller.update_steps import ROLLED_BACK, WRONG_KEY, Plan
from node_runtime.relay import Restart

KEY = b"the owner's own key"
APP = b"def setup(node):\n    pass\n" + b"".join(b"# line %d\n" % n for n in range(400))


def street(*names, spacing=0.45, **options):
    points = [(spacing * place, 0) for place in range(len(names))]
    return hoplabel.build(hoplabel.Site.of(points, names), 1, **{"scheme": "zones"} | options)


@pytest.fixture(scope="module")
def streets():
    """Three builds of a street in which each pole hears two on either side."""
    names = ["gateway", "a", "b", "c", "d"]
    return street(*names), street(*names, scheme="portal"), street(*names, spacing=0.4, cost="hops")


@pytest.fixture(scope="module")
def fields():
    """Thirty nodes; and the same with one moved, one gone and one added."""
    points, names = hoplabel.generate("uniform", 30, 1), [str(n) for n in range(30)]
    changed = np.r_[points[:-1], [points[9] + 0.3]]
    changed[5] += 0.2
    sites = hoplabel.Site.of(points, names), hoplabel.Site.of(changed, [*names[:-1], "added"])
    return [hoplabel.build(site, 1, scheme="zones") for site in sites]


@pytest.fixture(autouse=True)
def _files(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    Path("owner.key").write_bytes(KEY)
    Path("network.key").write_text("0123456789abcdef")
    Path("app.py").write_bytes(APP)


@pytest.fixture
def disks(monkeypatch):
    """Each board's files, in the order of their ids. `on_write` is called before and after each change."""

    class Disks(list):
        on_write = staticmethod(lambda disk: None)

    class Files(dict):
        def __init__(self):
            made.append(self)

        def __setitem__(self, name, data):
            made.on_write(self)
            super().__setitem__(name, data)
            made.on_write(self)

        def __delitem__(self, name):
            made.on_write(self)
            super().__delitem__(name)
            made.on_write(self)

    made = Disks()
    monkeypatch.setattr(cpython, "Files", Files)
    return made


def served(bundle, script, **options):
    return rehearse(bundle, script, **{"update_key": "owner.key", "radio": "espnow"} | options)[0]


def update(host, new, key=KEY, **plan):
    return host.update(Plan(new, UpdateKey(key), **plan))


def running(host):
    """Return each board's bundle and application."""
    states = {name: host.mesh.stack.state(node) for node, name in enumerate(host.bundle.names)}
    return {name: (state.bundle, state.app) for name, state in states.items()}


def all_run(host, bundle, app=None):
    return set(running(host).values()) == {(bundle.digest, mgmt.describe_app(app).hex() if app else "")}


def answering(host, bundle):
    """Return the boards that answer a ping, and say that they run this bundle."""
    results = host.ping(bundle.names)
    return {name for name, result in results.items() if result.confirmed and result.status.build == bundle.build_id}


class TestEmulatedUpdate:
    @pytest.mark.parametrize(
        "options",
        [
            {"radio": "espnow", "edge_success": 0.8, "rate": 2},
            {"radio": "802.15.4", "key": "network.key", "encrypt": True, "rate": 2},
            {"engine": "micropython", "rate": 2},
        ],
        ids=lambda options: "-".join(map(str, options.values())),
    )
    def test_nodes_move_come_and_go_under_traffic(self, fields, micropython, options):
        results = hoplabel.emulate(fields[0], update=fields[1], **options)
        assert (results.updated, results.not_updated, results.dead) == (30, [], 0)
        assert (results.delivered, results.delivered_twice) == (results.sent, 0)
        assert results.sent > 2 * 28 + results.update_seconds  # more than the proof's pings

    def test_a_seed_decides_everything(self, streets):
        traces = [hoplabel.emulate(streets[0], update=streets[1], seed=seed).trace_sha256 for seed in (1, 1, 2)]
        assert traces[0] == traces[1] != traces[2]

    def test_the_gateway_may_be_given_as_the_number_0(self):
        old, new = (street("2", "1", "0", spacing=gap) for gap in (0.9, 0.8))
        by_name, by_number = (hoplabel.emulate(old, update=new, gateway=name, packets=0) for name in ("0", 0))
        assert by_number.trace_sha256 == by_name.trace_sha256

    def test_the_command_names_the_dead(self, cli, fields):
        fields[0].save("old.hop")
        fields[1].save("new.hop")
        found = cli("emulate", "old.hop", "--update", "new.hop", "--dead", 0.1, "--packets", 0, "--json").json
        assert (found["updated"], len(found["not_updated"]), found["update_seconds"] > 0) == (27, 3, True)
        assert "29 of 29 in" in cli("emulate", "old.hop", "--update", "new.hop", "--packets", 5).out
        assert cli("emulate", "old.hop", "--update-app", "app.py").refused("is for --update")
        assert cli("emulate", "old.hop", "--update", "new.hop", "--protocol", "rpl").refused("model")
        keys = ("--key", "owner.key", "--update-key", "owner.key")
        assert cli("emulate", "old.hop", "--update", "new.hop", *keys).refused("must differ from the network key")

    def test_an_application_crosses_each_link_once(self, fields):
        options = {"radio": "espnow", "packets": 0, "pcap": "air.pcap", "update_app": "app.py"}
        assert hoplabel.emulate(fields[0], update=fields[1], **options).updated == 30
        frames = [FRAME.parse(frame) for frame in captured(Path("air.pcap")) if mgmt.is_management(frame)]
        fragments = {
            (f.sender, f.addressee, f.body.offset): f.body.data for f in frames if f.kind == FrameKind.FRAGMENT
        }
        received = Counter()
        for (_, addressee, offset), data in fragments.items():
            assert APP[offset:].startswith(data)
            received[addressee] += len(data)
        assert list(received.values()) == 29 * [len(APP)]
        assert not any(b"# line" in f.body.fragment for f in frames if f.kind & ~mgmt.WANTS_ACK == FrameKind.DOWN)

    def test_lora_keeps_its_duty_cycle(self, streets):
        results = hoplabel.emulate(streets[0], update=streets[2], update_app="app.py", radio="lora", packets=0)
        assert (results.updated, results.update_seconds > 1000) == (5, True)
        assert 0.005 < results.duty_cycle_max <= 0.01

    def test_the_smallest_frames_will_do(self, streets):
        Path("app.py").write_bytes(APP[:200])
        options = {"radio": "nrf24", "key": "network.key", "packets": 0, "update_app": "app.py"}
        assert hoplabel.emulate(streets[0], update=streets[2], **options).updated == 5

    def test_leaves_are_reached_and_sleep_again(self):
        names = ["gateway", "stays", "relay", "wakes", "sleeps"]
        old, new = street(*names, leaves=["stays", "wakes"]), street(*names, leaves=["stays", "sleeps"])

        def script(host):
            host.wait(100)
            outcome = update(host, new)
            host.wait(60)
            asleep = {name for name in names if not host.mesh.listening[old.id_of(name)]}
            return outcome.missing, all_run(host, new), asleep, answering(host, new)

        assert served(old, script) == ({}, True, {"stays", "sleeps"}, set(names))

    def test_a_path_longer_than_a_frame_can_name(self):
        old, new = (street("gateway", *map(str, range(39)), spacing=gap) for gap in (0.9, 0.8))
        new = replace(new, groups=["all"] * 40)
        assert hoplabel.emulate(old, update=new, packets=0).updated == 40


class TestResuming:
    def test_nothing_is_done_twice_and_going_back_sends_no_label(self, streets, disks, monkeypatch):
        first, second, _ = streets
        commands = []
        real = mgmt_auth.command

        def command(key, counter, opcode, body):
            commands.append(opcode)
            return real(key, counter, opcode, body)

        monkeypatch.setattr(mgmt_auth, "command", command)

        def script(host):
            for new, expected in [
                (second, {Opcode.STAGE: 5, Opcode.COMMIT: 5}),
                (second, {}),
                (first, {Opcode.COMMIT: 5}),
            ]:
                commands.clear()
                assert update(host, new).missing == {}
                assert (Counter(commands), all_run(host, new), len(answering(host, new))) == (expected, True, 5)

        served(first, script)

    @pytest.mark.parametrize("missed", [1, 2])
    def test_a_board_that_was_away_catches_up(self, streets, missed):
        def script(host):
            host.power("c", on=False)
            for new in streets[1 : 1 + missed]:
                app = APP + f"#{new.labels[0].hex()}\n".encode()  # another one for each build
                assert update(host, new, app=app).missing == {"c": "no answer"}
            host.power("c", on=True)
            assert update(host, new, app=app).missing == {}
            assert (all_run(host, new, app), len(answering(host, new))) == (True, 5)

        served(streets[0], script)

    def finishes(self, host, old, new, app):
        """Check that after a fault each board has one whole build, and that the next run ends the update."""
        host.wait(20)
        assert {bundle for bundle, _ in running(host).values()} <= {old.digest, new.digest}
        assert {each for _, each in running(host).values()} <= {"", mgmt.describe_app(app or b"").hex()}
        assert update(host, new, app=app).missing == {}
        assert (all_run(host, new, app), len(answering(host, new))) == (True, len(new))

    @pytest.mark.slow
    @pytest.mark.parametrize("victim", ["gateway", "a"])
    def test_the_power_is_cut_at_every_write(self, disks, victim):
        old, new = (street("gateway", "a", "b", spacing=0.9, scheme=scheme) for scheme in ("portal", "zones"))
        for cut_at in count():
            disks.clear()
            writes = count()

            def on_write(disk, writes=writes, cut_at=cut_at):
                if len(disks) == 3 and disk is disks[old.id_of(victim)] and next(writes) == cut_at:
                    raise Restart

            def script(host):
                update(host, new, app=APP[:2100])
                disks.on_write = lambda disk: None
                self.finishes(host, old, new, APP[:2100])

            disks.on_write = on_write
            served(old, script)
            if next(writes) <= cut_at:
                break
        assert cut_at >= 16

    @pytest.mark.slow
    @pytest.mark.parametrize("fault", ["host", "gateway"])
    def test_the_host_is_killed_or_the_gateway_restarts_at_every_step(self, monkeypatch, fault):
        old, new = (street("gateway", "a", "b", spacing=0.9, scheme=scheme) for scheme in ("zones", "portal"))
        real = SerialClient.exchange
        fault_hooks = []

        def exchange(client, records, take):
            if records[0].kind != Command.CLOCK and fault_hooks:
                fault_hooks[0]()
            return real(client, records, take)

        monkeypatch.setattr(SerialClient, "exchange", exchange)
        for fault_at in count():
            steps = count()

            def script(host, steps=steps, fault_at=fault_at):
                def maybe():
                    if next(steps) == fault_at:
                        if fault == "host":
                            raise SystemError
                        host.mesh.stack.on_restart(old.id_of("gateway"))

                fault_hooks.append(maybe)
                with suppress(SystemError):
                    missing = update(host, new, app=APP[:100]).missing
                    assert missing in ({}, {"gateway": ROLLED_BACK})  # the latter if it restarts during its test boot
                fault_hooks.clear()
                self.finishes(host, old, new, APP[:100])

            served(old, script)
            if next(steps) <= fault_at:
                break
        assert fault_at > 20

    @pytest.mark.parametrize("seed", range(3))
    def test_frames_are_lost_repeated_and_reordered(self, streets, monkeypatch, seed):
        real = IdealMedium.send
        rng = random.Random(seed)

        def send(medium, sender, frame, addressee):
            if not mgmt.is_management(frame):
                return real(medium, sender, frame, addressee)

            def arrive(event):
                for receiver in medium.channel.hearers(sender):
                    if medium.stations.listening[receiver]:
                        medium.stations.hear(receiver, sender, frame, -1)

            for _ in range(rng.choice([0, 1, 1, 1, 2, 3])):
                call_later(medium.env, round(rng.expovariate(1 / 10_000)), arrive)
            if addressee >= 0:  # a transmit status that says nothing true
                real(medium, sender, b"\x02", addressee)

        def script(host):
            with monkeypatch.context() as patch:
                patch.setattr(IdealMedium, "send", send)
                update(host, streets[1], app=APP)
            self.finishes(host, streets[0], streets[1], APP)

        served(streets[0], script, radio="ideal", seed=seed)


class TestJudgement:
    def test_a_build_that_does_not_fit_the_air_is_not_committed(self):
        names = ["gateway", *map(str, range(24))]
        old = street(*names, spacing=0.9)
        new = street("gateway", *random.Random(0).sample(names[1:], 24), spacing=0.9, scheme="interval")

        def script(host):
            outcome = update(host, new)
            assert "does not fit the air" in outcome.stopped
            assert (UNPROVEN in outcome.missing.values(), all_run(host, old)) == (True, True)
            assert (update(host, new, force=True).missing, all_run(host, new)) == ({}, True)
            assert (update(host, old).missing, len(answering(host, old))) == ({}, 25)

        served(old, script, radio="ideal")

    @pytest.mark.filterwarnings("ignore:left out")
    def test_labels_from_a_wrong_drawing_are_replaced(self, tmp_path):
        points, pdr = patchy_air(40)
        links = write_survey(tmp_path / "air.csv", pdr)
        drawn, measured = hoplabel.build(points, 1.8, scheme="zones"), hoplabel.build(links=links, cost="etx")
        assert hoplabel.emulate(drawn, update=measured, radio="802.15.4", packets=0).updated == 40

    @pytest.mark.slow
    @pytest.mark.parametrize("engine", ["cpython", "micropython"])
    @pytest.mark.parametrize(
        "fault", ["1 / 0", "node.timer(3000, lambda: 1 / 0)", "while True: pass", "import nothing"]
    )
    def test_an_application_that_fails_at_its_start_is_rolled_back(
        self, streets, monkeypatch, micropython, fault, engine
    ):
        if "while" in fault:
            monkeypatch.setattr(worker, "TIMEOUT_SECONDS", 3)
        bad = f"def setup(node):\n    if node.name == 'a':\n        {fault}\n".encode()

        def script(host):
            assert update(host, streets[1], app=bad).missing == {"a": ROLLED_BACK}
            assert running(host)["a"] == (streets[1].digest, mgmt.describe_app(APP).hex())
            assert len(answering(host, streets[1])) == 5

        served(streets[0], script, app="app.py", engine=engine)

    def test_an_application_that_always_fails_stops_at_three_boards(self, streets):
        def script(host):
            outcome = update(host, streets[1], app=b"def setup(node): 1 / 0")
            assert Counter(outcome.missing.values()) == {ROLLED_BACK: 3, STOPPED: 2}
            assert (update(host, streets[1]).missing, all_run(host, streets[1])) == ({}, True)

        served(streets[0], script)

    def test_an_application_that_makes_boards_deaf_stops_at_three_and_they_come_back(self, streets):
        def script(host):
            outcome = update(host, streets[1], app=b"def setup(node): node.receive = lambda *frame: None")
            assert Counter(outcome.missing.values()) == {NO_ANSWER: 3, STOPPED: 2}
            assert outcome.gateway_has_switched is False
            host.wait(3600)
            assert (update(host, streets[1]).missing, all_run(host, streets[1])) == ({}, True)

        served(streets[0], script)

    def test_boards_that_roll_an_application_back_count_as_switched(self, streets):
        def script(host):
            async def update_and_tell(controller):
                return await controller.update(Plan(streets[1], UpdateKey(KEY), bad)), controller.records.boards

            bad = b"def setup(node): assert node.name != 'gateway'"
            outcome, boards = host.operate(update_and_tell)
            switched = {name: board.app for name, board in boards.items() if board.build == streets[1].digest}
            assert (outcome.missing, outcome.gateway_has_switched) == ({"gateway": ROLLED_BACK}, True)
            assert switched == dict.fromkeys("abcd", mgmt.describe_app(bad)[:4].hex()) | {"gateway": "00000000"}

        served(streets[0], script)

    def test_an_application_runs_on_with_the_address_that_it_kept(self, streets):
        starts = Counter()

        def setup(node):
            starts[node.name] += 1
            kept, numbers = node.contacts["gateway"], count()
            if node.name == "d":
                node.every(500, lambda: node.send(kept, str(next(numbers))))

        def script(host):
            for new in streets[1:]:
                assert update(host, new).missing == {}
            host.listen(3)
            return [(arrival.node, arrival.payload) for arrival in host.arrivals]

        names, numbers = zip(*served(streets[0], script, app=setup), strict=True)
        assert (set(names), set(starts.values())) == ({"d"}, {1})
        assert sorted(map(int, numbers)) == list(range(len(numbers)))
        assert len(numbers) > 40

    def test_contacts_are_kept_by_name_or_replaced(self, streets, disks):
        def contacts(name):
            return json.loads(disks[streets[0].id_of(name)]["builds"][4:])[0][0]["contacts"]

        def script(host):
            update(host, streets[1])
            assert contacts("a") == {
                name: streets[1].address(streets[1].id_of(name)).hex() for name in ("d", "gateway")
            }
            without = street("gateway", "a", "b", "c")
            assert "its contact 'd' is not in the new bundle" in update(host, without).stopped
            assert update(host, without, contacts=["b"]).missing == {}
            assert (set(contacts("a")), running(host)["d"][0]) == ({"b", "gateway"}, streets[1].digest)

        served(streets[0], script, contacts=["d"])

    def test_a_full_disk_is_reported(self, streets, disks):
        def on_write(disk):
            if disk is disks[streets[0].id_of("b")] and "serial" in disk:
                raise OSError(28, "No space left on device")

        def script(host):
            disks.on_write = on_write
            disks[streets[0].id_of("b")].update(serial=b"12")
            assert "No space left" in update(host, streets[1]).missing["b"]

        served(streets[0], script)

    def test_damage_on_a_board_is_mended_and_old_files_go(self, streets, disks):
        def script(host):
            for number, new in enumerate([*streets[1:], streets[0]]):
                app = APP + b"#%d" % number
                update(host, new, app=app)
            disk = disks[streets[0].id_of("b")]
            assert len([name for name in disk if name.startswith("app-")]) == 2 * 3
            dict.__setitem__(disk, "builds", disk["builds"][:-9] + b"9" + disk["builds"][-8:])
            host.power("b", on=False)
            host.power("b", on=True)
            assert running(host)["b"] == (streets[0].digest, "")
            assert (update(host, streets[0], app=app).missing, all_run(host, streets[0], app)) == ({}, True)

        served(streets[0], script)


def test_the_host_asks_more_at_once_while_all_goes_well_and_half_as_much_after_each_jam(streets):
    async def windows(controller):
        routes = SourceRoutes(controller.session, Topology("gateway"))
        for _ in range(5000):
            routes.on_success("gateway", ["a"])
        seen = [routes.window]
        for _ in range(2):
            routes.on_congestion()
            routes.on_congestion()  # the same jam
            seen.append(routes.window)
            await controller.session.sleep(5000)
        return seen

    assert rehearse(streets[0], lambda host: host.operate(windows), gateway="gateway")[0] == [16, 8, 4]


class TestTrust:
    @staticmethod
    def ask(host, name, request):
        """Send one request straight from the gateway, and return the board's status."""
        topology = Topology("gateway")
        topology.add_bundle(host.bundle)

        def visit(controller):
            runner = JobRunner(SourceRoutes(controller.session, topology), silent)
            return runner.visit("", [name], lambda route, name: route.ask(name, request))

        return mgmt.STATUS.parse(host.operate(visit).done[name])

    def refuses(self, host, name, requests):
        before = self.ask(host, name, bytes([Opcode.STATUS]))
        for request in requests:
            assert mgmt.STATUS.build(self.ask(host, name, request) | {"tag": before.tag}) == mgmt.STATUS.build(before)
        return len(requests)

    @pytest.fixture
    def commands(self, monkeypatch):
        """The commands that the owner has sent, by board."""
        given = {}
        real = update_steps.UpdateSteps._ask

        def ask(self, route, name, request, **options):
            if request[0] >= Opcode.STAGE:
                given.setdefault(name, []).append(request)
            return real(self, route, name, request, **options)

        monkeypatch.setattr(update_steps.UpdateSteps, "_ask", ask)
        return given

    def test_a_wrong_key_and_none(self, streets):
        def script(host, key):
            outcome = update(host, streets[1], key)
            assert all_run(host, streets[0])
            return outcome.stopped

        assert WRONG_KEY in served(streets[0], lambda host: script(host, b"the key of another owner"))
        assert "without an update key" in served(streets[0], lambda host: script(host, KEY), update_key=None)

    def test_an_older_update_is_replayed(self, streets, commands, disks):
        def script(host):
            update(host, streets[1], app=APP)
            recorded = commands["b"][:]
            update(host, streets[0])
            assert self.refuses(host, "b", recorded) == 3
            host.power("b", on=False)
            host.power("b", on=True)
            self.refuses(host, "b", recorded)
            host.power("b", on=False)
            disks[streets[0].id_of("b")].clear()
            host.power("b", on=True)
            self.refuses(host, "b", recorded)  # nor does a blank board in its place take them

        served(streets[0], script)

    def test_a_command_for_another_board_or_with_one_bit_changed(self, streets):
        def script(host):
            counter = self.ask(host, "b", bytes([Opcode.STATUS])).counter
            config_image = Plan(streets[1], UpdateKey(KEY)).config_image("b", [])
            for_a, for_b = (
                mgmt_auth.command(UpdateKey(KEY).of(name), counter, Opcode.STAGE, config_image) for name in "ab"
            )
            flipped = [for_b[:at] + bytes([for_b[at] ^ 2]) + for_b[at + 1 :] for at in range(0, len(for_b), 7)]
            self.refuses(host, "b", [for_a, for_b[:-1], for_b[:13], for_b[:1], *flipped])
            assert self.ask(host, "b", for_b).flags == Flag.SERVES_OTHER | Flag.AFTER_0_2

        served(streets[0], script)

    def test_a_command_forged_with_all_that_another_board_holds(self, streets, disks, cli):
        streets[0].save("net.hop")
        flags = ("--key", "network.key", "--update-key", "owner.key", "--gateway", "gateway")
        assert cli("flash", "net.hop", "--node", "a", "--dir", "stolen", *flags).status == 0
        stolen = [path.read_bytes() for path in Path("stolen").rglob("*") if path.is_file()]
        assert not any(KEY in data or UpdateKey(KEY).of("b") in data for data in stolen)
        assert UpdateKey(KEY).of("a") in stolen

        def script(host):
            update(host, streets[0], app=APP)
            secrets = [data for data in [*stolen, *disks[streets[0].id_of("a")].values()] if len(data) < 500]
            counter = self.ask(host, "b", bytes([Opcode.STATUS])).counter
            config_image = Plan(streets[1], UpdateKey(KEY)).config_image("b", [])
            keys = [key for secret in secrets for key in (secret, UpdateKey(secret).of("b"))]
            assert (
                self.refuses(host, "b", [mgmt_auth.command(key, counter, Opcode.STAGE, config_image) for key in keys])
                > 8
            )

        served(streets[0], script, key="network.key")

    def test_fragments_of_another_application_are_not_run(self, streets):
        def script(host):
            key = UpdateKey(KEY).of("b")
            description = mgmt.describe_app(APP[:100])
            status = self.ask(host, "b", bytes([Opcode.STATUS]))
            self.ask(host, "b", mgmt_auth.command(key, status.counter, Opcode.FETCH, description))
            forged = mgmt.APP_FRAGMENT.build({"app": description[:4], "offset": 0, "data": b"#" * 100})
            status = self.ask(host, "b", bytes([Opcode.FRAGMENT]) + forged)
            assert (status.spare_app, status.spare_bytes) == (description[:4], 0)

        served(streets[0], script)
