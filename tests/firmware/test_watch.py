"""A folder's boards watch their neighbours, and keep out of searches until their labels are known to be fit.

The host here only listens. It does not heal, so whatever happens is the firmware's doing.
"""

from collections import Counter
from itertools import pairwise

import pytest
from harness.emulated_folder import GATEWAY, Boards, built, emulated, init, ladder, without, write_site

import hoplabel
from codec.frame import COMPACT, FrameType, Topic, encode_frame, id_bytes, tag
from codec.mgmt import Opcode, image_hash
from codec.serial import News
from node_runtime.mgmt import watch

PERIOD = watch.period_ms(1) / 1000  # on each of the quick radios
LAMPS = ladder(4)


def watching(script, **options):
    return emulated(lambda host: script(host.start(heals=False)), **options)


def id_of(host, name):
    return int(host.bundle.ids[host.bundle.id_of(name)])


def period_of(host):
    return watch.period_ms(host.controller.session.timing.slot_ms) / 1000


def said_of(host, news):
    """Return who has told this news of whom."""
    return {(reporter, name) for reporter, told, name in host.notices if told == news}


def hear(host, name, kind, sender, subject, **body):
    """Give a board a frame of the test's making."""
    head = {"version": COMPACT, "id_bytes": id_bytes(host.bundle.id_space), "build": int(host.bundle.build_id, 16)}
    frame = encode_frame(head | {"type": kind, "sender": sender, "subject": subject, "body": body})
    host.mesh.hear(host.bundle.id_of(name), host.bundle.id_of(GATEWAY), frame + tag(host.key, frame), -1)


class TestHellos:
    def test_each_names_the_next_hop_to_the_gateway_once_in_a_period(self, cli):
        init(cli, LAMPS)

        def script(host):
            period = period_of(host)
            host.wait(8 * period)
            frames = list(host.frames(2 * period, host.key))
            assert {frame.type for _, _, frame in frames} == {FrameType.HELLO}
            for name in LAMPS:
                own = [(time, frame.subject) for time, sender, frame in frames if sender == name]
                watcher = GATEWAY if name == GATEWAY else host.way(name, GATEWAY)[1]
                assert {subject for _, subject in own} == {id_of(host, watcher)}
                assert [b - a for (a, _), (b, _) in pairwise(own)] == pytest.approx([period] * 5, rel=0.01)
            assert host.notices == []

        watching(script)

    def test_they_name_the_new_watcher_after_a_revision(self, cli):
        init(cli, LAMPS)

        def script(host):
            assert host.way("a3", GATEWAY)[1] == "a2"
            write_site("net/site.csv", without("a2", places=LAMPS))
            assert host.apply().missing == {}
            since = host.now()
            host.wait(1.1 * period_of(host))
            hellos = [frame for _, sender, frame in host.frames(since, host.key) if sender == "a3"]
            assert {frame.subject for frame in hellos if frame.type == FrameType.HELLO} == {id_of(host, "b3")}

        watching(script)

    @pytest.mark.parametrize("spare", [False, True])
    def test_boards_without_a_folder_fall_silent(self, spare):
        bundle = built(LAMPS, spare=spare)

        def script(host):
            host.kill("a2", "b4")
            host.revive("a2")
            host.wait(10 * PERIOD)
            assert 0 < max(time for time, _, _ in host.aired) < 10

        emulated(script, bundle, host_type=Boards, gateway=GATEWAY, radio="espnow")


class TestNotices:
    @pytest.mark.parametrize("radio", ["espnow", "802.15.4", "nrf24"])
    def test_a_silent_child_is_reported_once_probes_fail_and_again_when_it_is_back(self, cli, radio):
        init(cli, LAMPS, "--radio", radio)

        def script(host):
            period = period_of(host)
            host.wait(2 * period)
            host.kill("a4")
            died = host.now()
            seconds = host.until(lambda: ("a3", "a4") in said_of(host, News.SILENT), 3.1 * period)
            assert seconds > period
            probes = [each for _, sender, each in host.frames(died, host.key) if sender == "a3"]
            assert [each.subject for each in probes if each.type == FrameType.WHO_HAS] == [id_of(host, "a4")] * 4
            host.wait(period)
            assert {name for _, _, name in host.notices} == {"a4"}
            host.revive("a4")
            host.until(lambda: ("a3", "a4") in said_of(host, News.HEARD), 15)

        watching(script)

    def test_a_silent_hop_is_reported_by_a_node_that_it_does_not_name(self, cli):
        init(cli, LAMPS)

        def script(host):
            hop = host.way("a3", "b1")[1]
            host.wait(2 * period_of(host))
            host.kill(hop)
            host.wait(3.5 * period_of(host))
            assert host.way(hop, GATEWAY)[1] != "a3"
            assert ("a3", hop) in said_of(host, News.SILENT)
            assert {name for _, _, name in host.notices} == {hop}

        watching(script)

    def test_a_packet_that_finds_its_hop_absent_has_it_reported_within_seconds(self, cli):
        init(cli, LAMPS)

        def script(host):
            host.wait(10)
            host.kill("a2")
            assert host.do(host.controller.ping(["a4"]))["a4"].confirmed  # by a detour
            host.until(lambda: ("a1", "a2") in said_of(host, News.SILENT), 10)

        watching(script)

    def test_a_dead_node_is_reported_only_a_few_times(self, cli):
        init(cli, ladder(1))

        def script(host):
            host.wait(2 * period_of(host))
            host.kill("a1")
            host.wait(70 * period_of(host))
            told, frames = Counter(host.notices), len(host.aired)
            assert 1 <= told[GATEWAY, News.SILENT, "a1"] == max(told.values()) <= 4
            host.wait(10 * period_of(host))
            assert (Counter(host.notices), len(host.aired) - frames) == (told, 2 * 10)

        watching(script)

    def test_a_sleeping_leaf_is_not_reported_and_a_dead_one_is(self, cli):
        init(cli, LAMPS, leaves=["a4"])

        def script(host):
            host.wait(12 * period_of(host))
            assert host.notices == []
            host.kill("a4")
            host.until(lambda: said_of(host, News.SILENT), 8 * period_of(host))
            host.wait(4 * period_of(host))
            assert {name for _, _, name in host.notices} == {"a4"}
            host.revive("a4")
            host.until(lambda: said_of(host, News.HEARD), period_of(host))
            assert {name for _, _, name in host.notices} == {"a4"}

        watching(script)

    def test_a_node_that_loses_many_hellos_answers_a_probe_and_is_not_reported(self, cli):
        init(cli, ladder(2))

        def script(host):
            host.wait(10)
            for other in "a1", "b2":
                host.set_link("a2", other, 0.85)
            host.wait(100 * period_of(host))
            probes = [each for _, _, each in host.frames(10, host.key) if each.type == FrameType.WHO_HAS]
            assert (len(probes) > 3, said_of(host, News.SILENT)) == (True, set())

        watching(script)

    @pytest.mark.slow
    def test_a_crowd_of_strangers_does_not_fill_the_heap_and_is_forgotten(self, cli):
        init(cli, {GATEWAY: (0, 0), "a": (80, 0)} | {f"far{n}": (1000 + n, 0) for n in range(150)})
        assert hoplabel.load("net").id_space > 400

        def script(host):
            host.kill(*(name for name in host.bundle.names if name.startswith("far")))
            host.wait(5 * period_of(host))
            watcher = watch.watch_of(host.firmware("a").node)

            def held():
                return sum(len(each) for each in vars(watcher).values() if isinstance(each, dict | list | set))

            usual, most = held(), 0
            for stranger in set(range(400)) - {id_of(host, "a"), id_of(host, GATEWAY)}:
                hear(host, "a", FrameType.HELLO, stranger, id_of(host, "a"))
                most = max(most, held())
            for _ in range(100):
                host.wait(period_of(host) / 10)
                most = max(most, held())
            assert (100 < most <= 128 + 16, held()) == (True, usual)

        watching(script)


class TestFitness:
    """a1's group changes, so that it is revised, and no other board is."""

    @pytest.fixture(autouse=True)
    def _folder(self, cli):
        init(cli, LAMPS)

    @staticmethod
    def revise(host):
        host.wait(9 * period_of(host))  # after which no board counts as one that has just started
        write_site("net/site.csv", LAMPS, groups={"a1": "park"})
        assert (host.apply().missing, set(host.writes)) == ({}, {GATEWAY, "a1"})

    @staticmethod
    def restart(host, *names):
        host.kill(*names)
        host.wait(1)
        host.revive(*names)
        host.wait(10)

    @staticmethod
    def takes_part(host, name, target=GATEWAY):
        """Ask a board, as a stranger with a very high potential, and say whether it answers."""
        since, strangers = host.now(), sorted(set(range(host.bundle.id_space - 2)) - set(host.bundle.ids.tolist()))
        stranger = strangers[int(since) // 31 % len(strangers)]  # another each time, since none acknowledges an answer
        question = {"topic": Topic.OPEN_QUESTION, "hops": 0, "serial": int(since) % 256, "origin": stranger}
        question |= {"potential": 1 << 29, "target": id_of(host, target), "packet": None}
        hear(host, name, FrameType.SEARCH, stranger, stranger, **question)
        host.wait(1)
        frames = [frame for _, sender, frame in host.frames(since, host.key) if sender == name]
        host.wait(30)  # in which it forgets the search
        return any(frame.type == FrameType.SEARCH for frame in frames)

    @staticmethod
    def check(host, name, verdict=None):
        """Tell a board the hash of the image that the host takes to be fit."""

        async def visit():
            holdings = host.network.state.holdings()
            request = bytes([Opcode.CHECK]) + (verdict or image_hash(holdings.image(name))) + bytes(4)
            reviser = await host.controller.reviser(holdings, b"", bytes)
            return await reviser.visit("", [name], lambda route, name: route.ask(name, request))

        assert host.do(visit()) == {}

    def test_beside_no_revised_node_it_takes_part_after_its_asking(self):
        def script(host):
            self.revise(host)
            host.kill("a4")
            host.revive("a4")
            host.wait(0.01)
            assert not self.takes_part(host, "a4")
            assert self.takes_part(host, "a4")
            host.wait(2 * period_of(host))
            assert said_of(host, News.STARTED) == set()

        watching(script)

    def test_beside_a_revised_node_it_answers_only_for_itself_until_a_check(self):
        def script(host):
            self.revise(host)
            self.restart(host, "a2")
            assert (self.takes_part(host, "a2"), self.takes_part(host, "a2", target="a2")) == (False, True)
            assert host.answering() == set(LAMPS) - {GATEWAY}  # it forwards all the same
            host.until(lambda: said_of(host, News.STARTED) == {("a2", "a2")}, period_of(host))
            self.check(host, "a2", verdict=b"else")
            assert not self.takes_part(host, "a2")
            self.check(host, "a2")
            assert self.takes_part(host, "a2")

        watching(script)

    @pytest.mark.parametrize(("seed", "gap"), [(0, 0), (1, 0), (2, 20)])
    def test_a_whole_district_keeps_out_although_only_its_edge_has_a_revised_neighbour(self, seed, gap):
        district = ["a2", "a3", "a4", "b3", "b4"]

        def script(host):
            self.revise(host)
            host.kill(*district)
            for name in district:
                host.wait(gap)
                host.revive(name)
            host.wait(10)
            assert [name for name in [*district, "b2"] if self.takes_part(host, name)] == ["b2"]

        watching(script, seed=seed)

    def test_the_far_end_of_a_district_keeps_out_although_it_has_started_first(self):
        def script(host):
            self.revise(host)
            host.kill("a2", "a3", "a4", "b3", "b4")
            host.revive("a4", "a3")
            host.wait(5)
            host.revive("a2")
            host.wait(10)
            assert [name for name in ("a2", "a3", "a4") if self.takes_part(host, name)] == []

        watching(script)

    def test_without_a_host_it_takes_part_again_after_the_wait(self):
        def script(host):
            self.revise(host)
            period = period_of(host)
            host.stop()
            self.restart(host, "a2")
            host.wait(6.5 * period)
            assert not self.takes_part(host, "a2")
            host.wait(1.5 * period)
            assert self.takes_part(host, "a2")

        watching(script)

    def test_a_revised_node_still_objects_after_its_own_restart(self):
        def script(host):
            self.revise(host)
            self.restart(host, "a1")
            self.check(host, "a1")
            self.restart(host, "a2")
            assert (self.takes_part(host, "a1"), self.takes_part(host, "a2")) == (True, False)

        watching(script)
