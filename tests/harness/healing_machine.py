"""The state machine of state_machine.py, for a folder that is updated in place and heals itself.

Its networks are larger, and have more ways round. Whole districts go dark and return with old tables, and single links
fail. Invariants 1, 2 and 4 stay as they are, and these hold too:

3. Healing ends: in a bounded time the host has found out who is there, and packets reach each of those boards.
5. After every write to a board's flash, no tables lead in a circle. Heights fall at every relay that is not absent.
6. No packet comes back to a node that has passed it on, unless a table changed while it was on its way.

    PYTHONPATH=tests python -m harness.healing_machine FIRST_SEED COUNT
"""

import asyncio
from functools import cache, partial
from itertools import pairwise, product
from unittest import mock

import numpy as np

from codec.mgmt import describe_app
from codec.node_config import bank_for, role_for
from codec.pdu import group_tag
from emulator import choices
from harness import state_machine
from harness.state_machine import GATEWAY, TRIES, BrokenError, Machine
from harness.tables import entries, loops, rises
from hoplabel.controller.healing import Healer
from node_runtime.mgmt.banks import BankStore
from node_runtime.net.forwarder import Forwarder

SETTLING_SLOTS = 4_000_000  # nine hours on ESP-NOW. A node that has come and gone often is left waiting for long
DETOUR_SLOTS = 1200  # for which a detour outlasts the tables that it was found by

cached_entries = cache(entries)


class HealingMachine(Machine):
    has_room_to_mend = True

    def __init__(self, seed, path):
        super().__init__(seed, path)
        self.broken, self.trails, self.changed_at = None, {}, -np.inf
        self.never_restarted = set()  # the boards that a cut has kept away

    def draw_points(self):
        """Return the corners of a ragged grid, whose diagonals are sometimes links."""
        rng = self.rng
        cells = list(product(range(rng.randint(3, 5)), range(rng.randint(3, 4))))
        holes = rng.sample([(1, 1), (2, 1), (1, 2), (3, 2)], rng.randint(0, 1))
        shaken = (
            0.78 * np.array(cell) + [rng.uniform(-0.09, 0.09) for _ in cell] for cell in cells if cell not in holes
        )
        return list(shaken)

    def period_ms(self):
        """Report less often on LoRa, where one relay's duty cycle cannot carry the reports of so many nodes."""
        return super().period_ms() * (3 if self.config.radio == "lora" else 1)

    async def start_host(self):
        await super().start_host()
        network = self.network
        log = lambda kind, text: self.note("healer", text)  # noqa: E731
        nonces = self.rng.randbytes
        self.spawn(Healer(self.controller, network, log, nonces).run())

    # Steps

    async def apply(self, *arguments):
        try:
            return await super().apply(*arguments)
        finally:
            self._note_builds()

    def _note_builds(self):
        """Learn the builds that an update has given another id, and the revisions that have taken effect."""
        found = filter(None, map(self.controller.builds.find, self.served(GATEWAY)))
        self.builds |= {each.digest: each for each in found}

    def _known_to_be_connected(self, bundle):
        if not self.cable.is_cut:
            self._note_builds()
        return super()._known_to_be_connected(bundle)

    def is_up_to_date(self, name, proposal):
        banks, bundle = self._firmware(name)._banks, self.network.bundle
        if name not in bundle:  # the target was taken back
            bundle = proposal.bundle
        bank, role = banks.all[0], role_for(proposal.bundle, proposal.bundle.id_of(name))
        has_its_role = all((bank["role"].get(key) or None) == (role[key] or None) for key in ("group", "is_leaf"))
        has_its_id = cached_entries(bytes.fromhex(bank["label"]))[0] == proposal.bundle.ids[proposal.bundle.id_of(name)]
        has_the_app = banks.apps[0] == describe_app(proposal.target.app).hex()
        return bank["role"]["bundle"] == bundle.digest and has_its_role and has_its_id and has_the_app

    def set_cut(self, links):
        super().set_cut(links)
        self.never_restarted |= set(self.names) - self.connected() - self.dead

    def members_of(self, bundle, group):
        """Add the boards that share the build, and have not been told that they have left the group or the network."""
        tag = group_tag(group).hex() if group else None
        untold = {name for name in self.names if tag in (None, self._firmware(name)._banks.all[0]["role"].get("group"))}
        return super().members_of(bundle, group) | untold

    def chatter(self, packets):
        """Send plain packets between random boards, so that detours are searched for everywhere."""
        for _ in range(packets):
            source, target = map(self.world.id_of, self.rng.sample(self.names, 2))
            self.host.mesh.send(source, target, b"got", reply=False)

    async def return_of_a_district(self):
        """Let the host mend round a dark district. Then light it, just as a node beside it dies."""
        rng, others = self.rng, self.names[1:]
        centre = self.places[rng.choice(others)]
        by_distance = sorted(others, key=lambda name: np.hypot(*self.places[name] - centre))
        district = [name for name in by_distance[: rng.randint(1, 4)] if name not in self.dead]
        self.note("district", *district)
        for name in district:
            self.set_power(name, on=False)
        await self.settle()
        traps = self._traps(district)
        victim, *ends = rng.choice(traps or [(name,) for name in by_distance[:8] if name not in self.dead] or [(None,)])
        self.counts["traps"] += bool(traps)
        self.note("its return, and the death of", victim)
        for name in district:
            self.set_power(name, on=True)
        if victim:
            self.set_power(victim, on=False)
        for _ in range(0 if self.config.radio == "lora" else 12):
            await self.sleep(200)
            self.chatter(5)
            if ends:
                self.host.mesh.send(*map(self.world.id_of, ends), b"got", reply=False)

    def _traps(self, district):
        """List the deaths after which a board of the district could lead a detour back, each with a packet's ends."""
        tables = {
            name: cached_entries(bytes.fromhex(self._firmware(name)._banks.all[0]["label"])) for name in self.names
        }
        names = {node: name for name, (node, _, _) in tables.items()}
        living, traps = [name for name in self.names if name not in self.dead], []
        if len({self.served(name)[0] for name in self.names}) > 1:
            return []
        for stale, target in product(district, living):
            node, route = tables[target][0], [stale]
            while (hop := names.get(tables[route[-1]][1][node])) and len(route) < len(self.names):
                route.append(hop)
            traps += [
                (victim, origin, target)
                for origin, victim in pairwise(route[1:])
                if origin in living
                and victim not in (GATEWAY, target)
                and victim in living
                and tables[stale][2][node] < tables[origin][2][node]
            ]
        return traps

    async def step(self):
        if self.rng.random() < 0.5:
            await super().step()
        elif self.rng.random() < 0.7:
            await self.return_of_a_district()
        else:
            link = frozenset(self.rng.choice(sorted(map(sorted, self.links))))
            self.note("link cut", *sorted(link))
            self.set_cut(self.cut | {link})
        if self.rng.random() < 0.5:
            await self.fault_while_mending()

    async def fault_while_mending(self):
        """Wait for a board to be written to, and then cause a fault."""
        before = self.changed_at
        for _ in range(300):
            await self.sleep(30)
            if self.changed_at != before:
                self.note("during a mending")
                await self.fault(("death", "power cut", "power cut", "partition", "host kill", "host kill"))
                return

    # Invariants

    def _break(self, invariant, text):
        """Note a broken invariant. Raising it here would only restart the board that is at work."""
        if not self.broken:
            self.broken = BrokenError(invariant, text)
            self.note("broken", text)

    def _raise_errors(self):
        super()._raise_errors()
        if self.broken:
            raise self.broken

    def on_save(self, real, banks, new_banks, *rest):
        is_change = banks.all[0]["label"] != new_banks[0]["label"]
        real(banks, new_banks, *rest)
        if is_change:
            self.changed_at = self.host.now()
            self.check_tables(new_banks[0]["role"]["bundle"])

    def check_tables(self, digest):
        banks = {name: self._firmware(name)._banks.all[0] for name in self.names}
        banks = {name: bank for name, bank in banks.items() if bank["role"]["bundle"] == digest}
        tables = {name: cached_entries(bytes.fromhex(bank["label"])) for name, bank in banks.items()}
        self.counts["states checked"] += 1
        if looping := loops(tables.values()):
            self._break(5, f"the tables lead in a circle for the ids {looping}")
        if not self.cable.is_cut and self.network.bundle.digest == digest:  # a killed host has no records to read
            holdings = self.network.state.holdings()
            members = [
                name for name in holdings.relays - holdings.absent if name in banks and holdings.has_its_id(name)
            ]
            if faults := rises(tables[name] for name in members if not banks[name]["role"].get("is_leaf")):
                self._break(5, f"heights do not fall: {faults}")

    def on_forward(self, real, forwarder, packet, neighbour, origin=-1):
        started, trail = getattr(packet, "trail", (self.host.now(), ()))
        trail = (*trail, forwarder.id) if packet.origin < 0 else trail  # a detour may pass where the packet has been
        which = forwarder.framer.build, forwarder.framer.id_of(packet)
        self.trails[*which, neighbour, origin >= 0, origin if origin >= 0 else forwarder.id] = started, trail
        real(forwarder, packet, neighbour, origin)

    def on_accept(self, real, forwarder, packet, sender, *rest):
        which = forwarder.framer.build, forwarder.framer.id_of(packet)
        if sender >= 0 and (known := self.trails.get((*which, forwarder.id, packet.origin >= 0, sender))):
            packet.trail = started, trail = known
            is_steady = self.changed_at < started - DETOUR_SLOTS * self.config.tuned_radio.slot_ms / 1000
            self.counts["detours"] += packet.origin >= 0
            if packet.origin < 0 and forwarder.id in trail and is_steady and not self._is_excused(trail):
                self._break(6, f"a packet for {packet.target} has come back to {forwarder.id} by way of {trail}")
        return real(forwarder, packet, sender, *rest)

    def _is_excused(self, trail):
        """Say whether a packet has passed a board that should be switched off, or that cannot know that it was away."""
        bundle = self.network.bundle
        holdings = self.network.state.holdings()
        names = {bundle.name_with(node) for node in trail}
        is_excused = not names <= set(holdings.reachable) or bool(names & self.never_restarted & holdings.absent)
        self.counts["loops that are excused"] += is_excused
        return is_excused

    def _there(self):
        """Return the living boards that are joined to their island's gateway by links of both target and air."""
        bundle = self.network.bundle
        drawn = {frozenset(bundle.names[node] for node in link) for link in bundle.links.tolist()}
        sleepers = {bundle.names[node] for node in bundle.leaves} | {name for name in self.names if self.sleeps(name)}
        return self.connected(sleepers, self.links & drawn | {frozenset()}, self.network.state.holdings().roots)

    def _is_healing(self):
        return self.served(GATEWAY)[0] == self.network.bundle.digest

    def _unsettled(self):
        holdings, there = self.network.state.holdings(), self._there()
        strays = {name for name in there if self.served(name)[0] != holdings.target.digest}
        if strays and not self.network.state.target.is_applied:  # only `apply` brings those back
            return []
        return sorted(strays | (holdings.absent ^ (holdings.relays - there)))

    async def settle(self):
        """Wait until the host knows who is there. It is left to find that out by itself."""
        waited, slots = 0, 2000
        while self._is_healing() and (self._unsettled() or self.controller.managing.locked()):
            if waited > SETTLING_SLOTS:
                raise BrokenError(3, f"healing has not ended for {self._unsettled()}")
            await self.sleep(slots)
            self._raise_errors()
            waited, slots = waited + slots, min(2 * slots, 32_000)

    async def check_reach(self):
        await self.controller.session.identified()
        await self.settle()
        has_strays = any(self.served(name)[0] != self.network.bundle.digest for name in self._there())
        if has_strays:  # a whole build was broken off, and only `apply` goes on with that
            await self.check_management(
                sorted(self._known_to_be_connected(self.network.bundle) & set(self.network.bundle.names) - {GATEWAY})
            )
            return
        names = sorted(self._there() - {GATEWAY})
        self.counts["checked by packets"] += len(names)
        for slots in (0, 70_000, 500_000, 1_000_000):  # a lost link may show only now, and must last before it counts
            await self.sleep(slots)
            results = await asyncio.gather(*map(self._is_reached, names))
            if not (names := [name for name, is_reached in zip(names, results, strict=True) if not is_reached]):
                return
        raise BrokenError(3, f"no message reaches {names}")

    async def _is_reached(self, name):
        for _ in range(TRIES):
            if (await self.message(name)[1])[name].confirmed:
                return True
        return False

    def run(self):
        def hook(method):
            return lambda real: lambda *arguments: method(real, *arguments)

        with (
            mock.patch.object(
                choices, "bank_for", lambda *words, **named: bank_for(*words, **named | {"healed_at": GATEWAY})
            ),
            mock.patch.object(BankStore, "save", hook(self.on_save)(BankStore.save)),
            mock.patch("node_runtime.net.fast_path.fast_path", lambda forwarder: forwarder.hear),  # it skips both hooks
            mock.patch.object(Forwarder, "forward", hook(self.on_forward)(Forwarder.forward)),
            mock.patch.object(Forwarder, "accept", hook(self.on_accept)(Forwarder.accept)),
        ):
            super().run()


class DistrictMachine(HealingMachine):
    """This plays only the returns of districts, and so comes to a rare loop sooner."""

    async def play(self):
        await self.start_host()
        try:
            for _ in range(3):
                await self.return_of_a_district()
                self._raise_errors()
                self.end_faults()
                await self.settle()
        finally:
            await self.kill_host(check=False)


run = partial(state_machine.run, machine_type=HealingMachine)

if __name__ == "__main__":
    from harness import healing_machine  # so that the workers can import the class

    state_machine.main(healing_machine.run)
