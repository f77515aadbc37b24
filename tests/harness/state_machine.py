"""A seeded state machine for a network folder, in the manner of FoundationDB's and TigerBeetle's simulations.

A seed chooses a radio and a small network. Under traffic, it then edits the folder and applies it, while boards die,
lose power or are cut off, and the host is killed. The controller, the store and the firmware are the real ones. The
invariants are judged by what the boards hold, which the controller never sees:

1. A report that was confirmed to its sender reaches the host's store, unless the gateway lost power while it held it.
2. A message is acted on at most once, and only by a board that was named.
3. Wherever a change is broken off, the host can send to every living, connected board, and hear from it. For a board
   that shares no build with its neighbours, management frames are enough.
4. Once the faults stop, `apply` ends with every board up to date. Its report is always true.

    PYTHONPATH=tests python -m harness.state_machine FIRST_SEED COUNT
"""

import asyncio
import contextlib
import io
import json
import sys
import tempfile
import traceback
import warnings
from collections import Counter
from dataclasses import replace
from itertools import combinations, count, pairwise
from pathlib import Path
from random import Random
from string import ascii_lowercase
from types import SimpleNamespace
from unittest import mock

import numpy as np

import hoplabel
from codec.mgmt import Opcode, describe_app
from codec.support.progress import silent
from harness.emulated_host import rehearse
from hoplabel.controller.concurrency import for_ever
from hoplabel.controller.controller import Controller
from hoplabel.controller.jobs import JobRunner
from hoplabel.controller.source_route import SourceRoutes
from hoplabel.controller.topology import Topology, Waypoints
from hoplabel.controller.update import Observers
from hoplabel.folder import building, init, tables
from hoplabel.folder.apply import apply
from hoplabel.folder.config import FILE, Config, config_text
from hoplabel.folder.extras import Wishes
from hoplabel.folder.folder import APP, Folder
from hoplabel.folder.proposal import propose
from hoplabel.service import stragglers
from hoplabel.service.connection import save
from hoplabel.service.network import FolderNetwork

RADIOS = ("espnow", "802.15.4", "lora", "nrf24", "ideal")
GATEWAY = "gw"
STEPS = 5
TRIES = 3  # for a check of invariant 3, since the air loses frames and a board may be restarting
PHASES = ("Checking", "Catching up", "Staging the gateway", "Staging", "Proving", "Committing", "Confirming")
APPLICATION = """
import probe

def setup(node):
    def report():
        text = probe.new_report(node.name)
        node.send(node.contacts["gw"], text, done=lambda ok: ok and probe.confirmed.add(text))

    def hear(sender, payload, reply):
        if node.name == "gw":
            probe.at_gateway.add(payload)
        elif payload != b"got":
            probe.acted[payload, node.name] += 1
            node.send(node.contacts["gw"], b"got " + payload + node.name.encode())

    node.on_packet = hear
    if node.name != "gw":
        node.every(probe.period_ms(), report)
    {last_line}
"""


class BrokenError(AssertionError):
    def __init__(self, invariant, text):
        super().__init__(f"invariant {invariant}: {text}")
        self.invariant = invariant


class Cable:
    """One life of the host's port. Once the host is killed, nothing more gets through."""

    def __init__(self, port, slot_ms):
        self._port, self.is_cut = port, False
        self.max_pause_seconds = min(slot_ms, 8)  # these networks are quiet, and polling is most of the work

    def __getattr__(self, name):
        return getattr(self._port, name)

    async def ask(self, segment):
        answer = None if self.is_cut else await self._port.ask(segment)
        return await for_ever() if self.is_cut else answer


class Machine:
    has_room_to_mend = False  # so every change is a whole build. healing_machine.py has the changes in place
    application, phases = APPLICATION, PHASES

    def __init__(self, seed, path):
        self.seed, self.rng, self.path = seed, Random(seed), path
        self.history, self.counts = [], Counter()
        self.confirmed, self.at_gateway, self.acted = set(), set(), Counter()
        self.senders, self.named, self.lost_with_power = {}, {}, set()
        self.dead, self.cut, self.was_away = set(), set(), set()
        self.builds, self.tasks, self._numbers = {}, [], count()
        self.is_applying = False
        self._make_folder()

    # The world

    def draw_points(self):
        rng = self.rng
        points = [np.zeros(2)]
        for _ in range(rng.randint(3, 7)):
            angle, distance = rng.uniform(-1.6, 1.6), rng.uniform(0.5, 0.95)
            points.append(rng.choice(points[-2:]) + distance * np.array([np.cos(angle), np.sin(angle)]))
        return points

    def draw_gateways(self):
        return [GATEWAY]

    def _make_folder(self):
        rng, points = self.rng, self.draw_points()
        self.names = [GATEWAY, *ascii_lowercase[: len(points) - 1]]
        self.places = dict(zip(self.names, np.round(points, 3), strict=True))
        self.links = {
            frozenset((a, b)) for a, b in combinations(self.names, 2) if np.hypot(*self.places[a] - self.places[b]) <= 1
        }
        self.may_be_leaves = []
        for name in rng.sample(self.names[1:], 2) if rng.random() < 0.4 else ():
            if self.connected(without_relaying={*self.may_be_leaves, name}) == set(self.names):
                self.may_be_leaves.append(name)
        self.drawn, self.groups, self.leaves = dict(self.places), {}, set(self.may_be_leaves[:1])
        config = Config(self.draw_gateways(), 1, radio=RADIOS[self.seed % len(RADIOS)])
        app = self.path.with_name("first.py")
        app.write_text(self.application.format(last_line=""))
        self.world, config = init.from_site(self.path, self._site(), None, config, app, silent, lambda text: None)
        self.config = replace(config, encrypt=config.encrypt and rng.random() < 0.6)
        self.builds[self.world.digest] = self.world
        self._write_files()

    def _site(self):
        site = hoplabel.Site.of(list(self.drawn.values()), list(self.drawn))
        return replace(site, groups=self.groups, leaves=sorted(self.leaves))

    def _write_files(self):
        tables.write_site(self.path, self._site())
        (self.path / FILE).write_text(config_text(self.config))

    def connected(self, without_relaying=(), links=None, roots=(GATEWAY,)):
        """Return the living boards that the air joins to the gateway, or to any of the `roots`."""
        reached, frontier = set(), [name for name in roots if name not in self.dead]
        while frontier:
            name = frontier.pop()
            reached.add(name)
            if name not in without_relaying:
                neighbours = (
                    other for other in self.names if frozenset((name, other)) in (links or self.links) - self.cut
                )
                frontier += [other for other in neighbours if other not in reached | self.dead]
        return reached

    def _firmware(self, name):
        return self.host.mesh.stack._engine._nodes[self.world.id_of(name)]

    def served(self, name):
        """Return the digests of the builds that a board forwards for, the one that it runs first."""
        return [build.role["bundle"] for build in self._firmware(name).node.builds]

    def sleeps(self, name):
        return self._firmware(name).node.builds[0].role.get("is_leaf")

    # For the application

    def new_report(self, name):
        text = b"%d" % next(self._numbers)
        self.senders[text] = name
        return text

    def period_ms(self):
        slot_ms = self.config.tuned_radio.slot_ms
        return max(3000 * slot_ms, 200_000 if self.may_be_leaves else 0) * self.rng.uniform(0.8, 1.2)

    # The host

    async def start_host(self):
        self.cables = [Cable(port, self.config.tuned_radio.slot_ms) for port in self.host.ports]
        self.network, self.cable = FolderNetwork(self.path), self.cables[0]
        store = self.network.store
        store.database.run("PRAGMA synchronous = OFF")  # no power is really cut
        store.is_listening = True
        self.controller = Controller(
            self.cables, self.network.builds(), store, check=self.network.check, now=self.host.now
        )
        self.spawn(self.controller.session.run())
        self.controller._polling = self.tasks[-1]
        self.spawn(stragglers.watch(self.controller, self.network, lambda kind, text: None))

    async def kill_host(self, check=True):
        """End the host as `kill -9` would: it says nothing more to the gateway, and stores nothing more."""
        for cable in self.cables:
            cable.is_cut = True
        if check:
            self._raise_errors()
        self.network.close()
        for task in self.tasks:
            task.cancel()
        await asyncio.gather(*self.tasks, return_exceptions=True)
        self.tasks = []

    def spawn(self, work):
        self.tasks.append(asyncio.ensure_future(work))
        return self.tasks[-1]

    def _raise_errors(self):
        for task in self.tasks:
            if task.done():
                with contextlib.suppress(hoplabel.CheckError):  # the gateway was away for too long
                    task.result()

    async def sleep(self, slots):
        await asyncio.sleep(slots * self.config.tuned_radio.slot_ms / 1000)

    # Steps

    def note(self, *words):
        self.counts[words[0]] += 1
        self.history.append(f"{self.host.now():9.1f} s  {' '.join(map(str, words))}")

    def edit(self):
        rng, others = self.rng, [name for name in self.drawn if name != GATEWAY]
        name, kind = (
            rng.choice(others),
            rng.choice(["group", "group", "move", "swap", "member", "role", "app", "bad app", "cost"]),
        )
        if kind == "group":
            self.groups[name] = rng.choice(["", "park", "square"])
        elif kind == "move":
            self.drawn[name] = self.places[name] + rng.choice([0, 0.3]) * np.array(
                [rng.uniform(-1, 1), rng.uniform(-1, 1)]
            )
        elif kind == "swap":
            other = rng.choice(others)
            self.drawn[name], self.drawn[other] = self.drawn[other], self.drawn[name]
        elif kind == "member" and (name := rng.choice(self.names[1:])) not in self.drawn:
            self.drawn[name] = self.places[name]
        elif kind == "member" and len(others) > 2:
            del self.drawn[name]
        elif kind == "role" and self.may_be_leaves:
            self.leaves ^= {name := rng.choice(self.may_be_leaves)}
        elif kind in ("app", "bad app"):
            last_line = (
                f"# {next(self._numbers)}" if kind == "app" else rng.choice(["1 / 0", f"assert node.name != {name!r}"])
            )
            (self.path / APP).write_text(self.application.format(last_line=last_line))
        elif kind == "cost":
            self.config = replace(
                self.config, cost=rng.choice(["distance", "hops"]), epsilon=rng.choice([0.1, 0.25, 1])
            )
        self.note("edit", kind, name)
        self._write_files()

    def set_power(self, name, *, on):
        traffic, node = self.host.mesh.stack.on_restart.__self__, self.world.id_of(name)
        if on:
            self.dead.remove(name)
            traffic.launch(traffic._revival(node, 0))
        else:
            self.dead.add(name)
            traffic.kill(node)
            if name == GATEWAY:
                self.lost_with_power |= self.at_gateway - set(self.stored())
        self._note_who_is_away()

    def set_cut(self, links):
        channel = self.host.mesh.medium.channel
        for link in sorted(map(sorted, self.cut ^ links)):
            a, b = map(self.world.id_of, link)
            for ends in ((a, b), (b, a)):
                (channel.begin if frozenset(link) in links else channel.end)(*ends, 0)
        self.cut = links
        self.host.mesh.forget_reach()
        self._note_who_is_away()

    def _note_who_is_away(self):
        """Note the boards that an update under way cannot reach, by the links that the host knows."""
        if self.is_applying:
            self.was_away |= set(self.names) - self._known_to_be_connected(self.applied).intersection(
                self.applied.names
            )

    def _known_to_be_connected(self, bundle):
        builds = [bundle, *(self.builds[digest] for digest in self.served(GATEWAY))]
        drawn = {frozenset(each.names[node] for node in link) for each in builds for link in each.links.tolist()}
        return self.connected({name for name in self.names if self.sleeps(name)}, self.links & drawn | {frozenset()})

    async def fault(self, kinds=("death", "return", "power cut", "partition", "host kill")):
        rng = self.rng
        kind, name = rng.choice(kinds), rng.choice(self.names)
        self.note(kind, name)
        if kind == "death" and name not in {GATEWAY, *self.dead}:
            self.set_power(name, on=False)
        elif kind == "return":
            self.end_faults()
        elif kind == "power cut" and name not in self.dead:
            self.set_power(name, on=False)
            await self.sleep(rng.choice([10, 300, 2000]))
            self.set_power(name, on=True)
        elif kind == "partition":
            side = set(self.names[: rng.randrange(1, len(self.names))])
            self.set_cut({link for link in self.links if len(link & side) == 1})
        elif kind == "host kill":
            await self.kill_host()
            await self.sleep(rng.choice([0, 300, 3000]))
            await self.start_host()

    def end_faults(self):
        for name in sorted(self.dead):
            self.set_power(name, on=True)
        self.set_cut(set())

    def message(self, name):
        payload = b"%d" % next(self._numbers)
        self.named[payload] = {name}
        return payload, self.controller.send([name], payload)

    def members_of(self, bundle, group):
        return {name for node, name in enumerate(bundle.names) if not group or bundle.groups[node] == group}

    async def command(self):
        """Send to a node or a group, without waiting for the end."""
        await self.controller.session.identified()
        bundle, payload = self.controller.bundle, b"%d" % next(self._numbers)
        group = self.rng.choice([None, *sorted(set(bundle.groups) - {""})])
        if self.rng.random() < 0.5:
            self.named[payload] = self.members_of(bundle, group)
            await self.controller.flood(group, payload)
        else:
            await self.message(self.rng.choice(self.names[1:]))[1]

    def take_wishes(self):
        return Wishes()

    async def apply(self, on_phase=silent):
        wishes = self.take_wishes()
        with Folder(self.path) as folder:
            proposal = propose(folder, folder.state, silent, lambda text: None, False, wishes)
        save(self.network, proposal, wishes)
        self.builds[proposal.bundle.digest] = self.applied = proposal.bundle
        self.note("apply", proposal.bundle.digest[:4], *proposal.bundle.names)
        self.is_applying = True
        self._note_who_is_away()
        try:
            outcome = await apply(
                self.controller, folder, self.network.state, proposal.target, proposal.extras, Observers(on_phase)
            )
        finally:
            self.is_applying = False
        self.note("stopped" if outcome.stopped else "applied", outcome.stopped or "", outcome.missing)
        for name in set(proposal.bundle.names) - outcome.missing.keys():
            if not self.is_up_to_date(name, proposal):
                raise BrokenError(4, f"{name} is reported as updated, and is not")
        return outcome

    def is_up_to_date(self, name, proposal):
        banks = self._firmware(name)._banks  # what it has stored, should it be restarting
        return (banks.all[0]["role"]["bundle"], banks.apps[0]) == (
            proposal.bundle.digest,
            describe_app(proposal.target.app).hex(),
        )

    async def apply_with_faults(self):
        """Apply, with a fault at a random moment of some phase."""
        phase, has_begun = self.rng.choice(self.phases), asyncio.Event()
        applying = self.spawn(self.apply(lambda stage, *done: stage == phase and has_begun.set()))
        beginning = self.spawn(has_begun.wait())
        await asyncio.wait([applying, beginning], return_when=asyncio.FIRST_COMPLETED)
        if not applying.done() and self.rng.random() < 0.8:
            await self.sleep(self.rng.choice([0, 3, 30]) * self.rng.random())
            self.note("during", phase)
            self.spawn(self.command())
            await self.fault(("death", "power cut", "partition", "host kill", "host kill"))
        await asyncio.wait([applying])

    async def step(self):
        self.spawn(self.command())
        if self.rng.random() < 0.7:
            for _ in range(self.rng.randint(0, 3)):
                self.edit()
            await self.apply_with_faults()
        if self.rng.random() < 0.6:
            await self.fault(("death", "return", "return", "return", "power cut", "partition", "host kill"))

    # Invariants

    def stored(self):
        with Folder(self.path) as folder:
            lines = [json.loads(each.json) for each in folder.state.store.unpublished(1 << 30)]
        lines = [line for line in lines if not line["text"].startswith("got")]  # a plain packet may come twice
        if len({line["hex"] for line in lines}) < len(lines):
            raise BrokenError(2, "a report is in the store twice")
        return {bytes.fromhex(line["hex"]): line["node"] for line in lines}

    async def check_reports(self):
        due = self.confirmed - self.lost_with_power
        await self.controller.session.identified()
        await asyncio.sleep(10)
        stored = self.stored()
        if lost := [(self.senders[text], text) for text in due if stored.get(text) != self.senders[text]]:
            raise BrokenError(1, f"these confirmed reports are not in the store: {sorted(lost)}")

    def check_messages(self):
        for (payload, name), times in self.acted.items():
            if times > 1 or name not in self.named[payload]:
                raise BrokenError(2, f"{name} acted {times} times on {payload}, for {self.named[payload]}")

    def must_carry_packets(self, name):
        """Say whether packets must get to a board and back. Raise if an update has taken a build from its route."""
        digest = self.served(name)[0]
        bundle = self.builds[digest]
        tables = Waypoints(bundle, bundle.id_of(GATEWAY))
        for source, target in ((GATEWAY, name), (name, GATEWAY)):
            route = [bundle.names[node] for node in tables.route(bundle.id_of(source), bundle.id_of(target))]
            is_sound = route[-1] == target and all(frozenset(link) in self.links - self.cut for link in pairwise(route))
            if not is_sound or self.dead.intersection(route) or any(map(self.sleeps, route[1:-1])):
                return self.is_calm()  # only a detour can help, and no update is to blame
            for other in route:
                if digest not in self.served(other):
                    if self.config.radio == "nrf24" or not self.was_away.isdisjoint((name, other)):
                        return False
                    raise BrokenError(3, f"{name} was never away, and {other} has dropped its build")
        return True

    def is_calm(self):
        """Say whether all boards are there and run one build. It has then passed its proof, with or without detours."""
        return not (self.dead or self.cut or self.was_away) and len({self.served(name)[0] for name in self.names}) == 1

    async def check_reach(self):
        await self.controller.session.identified()
        await self.sleep(1500)
        self.was_away = {name for name in self.was_away if self.served(name) != self.served(GATEWAY)}
        target = self.network.bundle
        names = [name for name in self.names[1:] if name in self._known_to_be_connected(target) and name in target]
        by_packets = [name for name in names if self.must_carry_packets(name)]
        self.counts["checked by packets"] += len(by_packets)
        self.counts["checked by management"] += len(names) - len(by_packets)
        for result in await asyncio.gather(*map(self.check_packets, by_packets), return_exceptions=True):
            if result:
                raise result
        await self.check_management([name for name in names if name not in by_packets])

    async def check_packets(self, name):
        for _ in range(TRIES):
            payload, sending = self.message(name)
            result = (await sending)[name]
            for _ in range(20 if result.confirmed else 0):
                await self.sleep(250)
                query = "SELECT count(*) FROM outbox WHERE name = ? AND payload = ?"
                if self.network.store.database.value(query, name, b"got " + payload + name.encode()):
                    return
        if self.must_carry_packets(name):
            raise BrokenError(3, f"{name} is not {'heard' if result.confirmed else 'reached'}: {result}")

    async def check_management(self, names):
        if not names:
            return
        topology = Topology(GATEWAY)
        for bundle in (self.network.bundle, *self.controller.messenger.served()):
            topology.add_bundle(bundle)
        topology.leaves = {name for name in names if self.sleeps(name)}
        runner = JobRunner(SourceRoutes(self.controller.session, topology), silent)
        async with self.controller.managing:
            await runner.wake_leaves()
            outcomes = await runner.visit("", names, lambda route, name: route.ask(name, bytes([Opcode.STATUS])))
            await runner.release_leaves()
        if missing := [name for name in names if name not in outcomes]:
            raise BrokenError(3, f"no management frame reaches {missing}")

    async def check(self):
        self._raise_errors()
        await self.check_reach()
        await self.check_reports()
        self.check_messages()

    async def check_the_end(self):
        self.note("the faults stop")
        self.end_faults()
        self.drawn = {name: self.places[name] for name in self.names}
        self._write_files()
        (self.path / APP).write_text(self.application.format(last_line="# the last"))
        await self.sleep(1500)
        outcome = await self.last_apply()
        if outcome.missing or outcome.stopped:
            raise BrokenError(4, f"the last apply has not ended well: {outcome}")

    async def last_apply(self):
        return await self.apply()

    async def play(self):
        await self.start_host()
        try:
            for _ in range(STEPS):
                await self.step()
                await self.check()
            await self.check_the_end()
            await self.check()
        except BaseException:
            self.history += [f"{name} serves {[each[:4] for each in self.served(name)]}" for name in self.names]
            raise
        finally:
            await self.kill_host(check=not sys.exception())

    def emulate(self, script, air):
        with Folder(self.path) as folder:
            flags = folder.flags() | {"app": self.path.with_name("first.py")}
        rehearse(self.world, script, gateway=GATEWAY, **flags, **air)

    def run(self):
        def script(host):
            self.host = host
            host.run(self.play())

        never = hoplabel.Scenario(links=[hoplabel.LinkChange(GATEWAY, "a", start=1e9)])  # so that links can be cut
        edge = 1 if self.config.radio == "ideal" else self.rng.choice([1, 0.9])
        air = {"radio": self.config.radio, "edge_success": edge, "scenario": never, "seed": self.seed}
        probe = SimpleNamespace(
            **{name: getattr(self, name) for name in ("new_report", "period_ms", "confirmed", "at_gateway", "acted")}
        )
        with (
            mock.patch.dict(sys.modules, probe=probe),
            contextlib.redirect_stderr(io.StringIO()),
            warnings.catch_warnings(),
        ):
            warnings.simplefilter("ignore")
            self.emulate(script, air)
        self.counts.update({"confirmed reports": len(self.confirmed), "messages acted on": len(self.acted)})
        self.counts.update(
            {self.config.radio: 1, "encrypted": self.config.encrypt, "with leaves": bool(self.may_be_leaves)}
        )


def run(seed, machine_type=Machine):
    """Play one seed, and return the counts of what it did. An error gets its history as a note."""
    room = mock.patch.object(building, "_has_room_to_mend", return_value=machine_type.has_room_to_mend)
    with tempfile.TemporaryDirectory() as scratch, room:
        machine = machine_type(seed, Path(scratch, "network"))
        try:
            machine.run()
        except Exception as error:
            links = " ".join(sorted("-".join(sorted(link)) for link in machine.links))
            error.add_note("\n".join([f"seed {seed}, {machine.config.radio}: {links}", *machine.history]))
            raise
        return machine.counts


def _run_and_tell(play, seed):
    try:
        return play(seed)
    except Exception as error:
        print("".join(traceback.format_exception(error, limit=0 if isinstance(error, BrokenError) else -6)), flush=True)
        return Counter({"FAILED": 1})


def main(play):
    import joblib

    first, seeds = map(int, sys.argv[1:])
    runs = joblib.Parallel(n_jobs=-1)(joblib.delayed(_run_and_tell)(play, seed) for seed in range(first, first + seeds))
    totals = sum(runs, Counter())
    print(f"{seeds} seeds, {totals.pop('FAILED', 0)} failed:", dict(sorted(totals.items())))
    sys.exit(any("FAILED" in each for each in runs))


if __name__ == "__main__":
    main(run)
