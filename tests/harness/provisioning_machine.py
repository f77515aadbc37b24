"""The state machine of healing_machine.py, with new firmware, keys, settings, a stolen board and a second gateway.

The nodes send with `node.report`. Invariants 1 to 6 stay, and "up to date" now covers all that a board was given.
These hold too:

7. A board keeps only a firmware that works on it, and holds every file of the one that it keeps.
8. A revoked board never gets a later key. Once every other board has one, none accepts a frame under an old key,
   and nothing more of its reaches the store.
9. A clock is unset, or within a second of the host's.

    PYTHONPATH=tests python -m harness.provisioning_machine FIRST_SEED COUNT
"""

from dataclasses import replace
from functools import partial
from itertools import product
from unittest import mock

from codec.firmware import Firmware
from codec.frame import tag
from emulator.engines.hosting import HostedNode
from harness import state_machine
from harness.emulated_host import Host, rehearse
from harness.healing_machine import HealingMachine
from harness.state_machine import APPLICATION, GATEWAY, BrokenError
from hoplabel.folder.extras import Wishes
from hoplabel.folder.status import installed_firmware
from node_runtime.net.link import LEAF_POLL, MANAGEMENT
from node_runtime.timers import Timer

_POLL = LEAF_POLL + bytes(4)
_CONFIRMED = "lambda ok: ok and probe.confirmed.add(text)"


class ProvisioningMachine(HealingMachine):
    application = APPLICATION.replace(
        f'node.send(node.contacts["gw"], text, done={_CONFIRMED})', f"node.time(), node.report(text, {_CONFIRMED})"
    )
    phases = (
        *("Sending the firmware", "Waiting for the firmware", "Trying the firmware", "Sending settings"),
        *("Sending the key", "Switching to the key", "Dropping the old key", "Sending the gateways", "Committing"),
    )

    def __init__(self, seed, path):
        self.settings, self.wishes, self.stolen, self.shut_out_at = {}, Wishes(), None, None
        self.stolen_keys = set()  # all that the network had before the board was revoked
        self.firmwares, self.faults = {}, {}  # by the firmware's id; a fault is its kind, and the boards that have it
        super().__init__(seed, path)
        assert self.application != APPLICATION

    def draw_gateways(self):
        self.second = self.rng.choice([name for name in self.names[1:] if name not in self.may_be_leaves])
        return [GATEWAY, self.second]

    def _site(self):
        return replace(super()._site(), settings={name: self.settings.get(name, {}) for name in self.drawn})

    def emulate(self, script, air):
        real = HostedNode.__init__

        def start(hosted, shared, node_config, *rest):
            real(hosted, shared, node_config, *rest)
            kind, names = self.faults.get(hosted._disk.running, ("", ()))
            if node_config.config["name"] in names and kind == "deaf":
                hosted.node.receive = lambda frame, port, now: None
            elif node_config.config["name"] in names:
                Timer(hosted.node.timers, lambda: 1 // 0).start(5000)

        with mock.patch.object(HostedNode, "__init__", start):
            rehearse(self.path, script, partial(Host, self.world), **air)

    # Steps

    def edit(self):
        rng = self.rng
        kind = rng.choice(["firmware", "bad firmware", "key", "revoke", "settings", "gateway", "labels", "labels"])
        name = rng.choice(self.names[1:])
        if kind == "labels":
            super().edit()
        elif kind.endswith("firmware"):
            old = installed_firmware()
            new = Firmware({**old.files, "net/gateways.mpy": rng.randbytes(rng.choice([40, 400]))}, old.sources)
            self.firmwares[new.id], self.wishes = new, replace(self.wishes, firmware=new)
            if kind == "bad firmware":
                self.faults[new.id] = rng.choice(["raises", "deaf"]), rng.choice([[name], list(self.names)])
        elif kind == "key" and self.config.key:
            self.wishes = replace(self.wishes, key=rng.randbytes(16).hex().encode())
        elif kind == "revoke" and self.config.key and not self.stolen and self._can_do_without(name):
            self.stolen, self.wishes = name, replace(self.wishes, key=rng.randbytes(16).hex().encode(), revoked=name)
            self.names.remove(name)
            if name in self.dead:
                self.set_power(name, on=True)
            self.links = {link for link in self.links if name not in link}
            self.drawn.pop(name, None)
        elif kind == "settings":
            self.settings[name] = {"watts": str(rng.randrange(100))}
        elif kind == "gateway":
            self.config = replace(self.config, gateways=[GATEWAY, self.second][: 3 - len(self.config.gateways)])
        self.drawn.setdefault(self.second, self.places[self.second])
        self.note("edit", kind, name)
        self.counts[kind] += 1
        self._write_files()

    def _can_do_without(self, name):
        if name in (self.second, *self.may_be_leaves) or len(self.drawn) < 5:
            return False
        with mock.patch.multiple(self, dead={name}, cut=set()):
            return self.connected(self.may_be_leaves) == set(self.names) - {name}

    def take_wishes(self):
        wishes, self.wishes = self.wishes, Wishes()
        if wishes.revoked or not self.stolen:
            self.stolen_keys.add(self.network.folder.key)
        return wishes

    def members_of(self, bundle, group):
        return super().members_of(bundle, group) | {self.stolen}  # which hears floods for as long as it has the key

    def set_power(self, name, *, on):
        super().set_power(name, on=on)
        if name in (GATEWAY, self.second) and not on:
            self.lost_with_power |= set(self.senders) - set(self.stored())

    async def check_the_end(self):
        self.wishes = replace(self.wishes, firmware=installed_firmware())
        await super().check_the_end()

    async def last_apply(self):
        """A board that needs an envelope may get it only once the apply has passed it by. It then takes a second."""
        in_use = self._firmware(GATEWAY).node.keys[:1]
        deaf = {name for name in self.names for key in in_use if key not in self._firmware(name).node.keys}
        outcome = await self.apply()
        if outcome.missing and deaf.issuperset(outcome.missing):
            self.counts["second applies"] += 1
            return await self.apply()
        return outcome

    # Invariants

    def _unsettled(self):
        return [name for name in super()._unsettled() if name != self.stolen]  # it stays if its `revoke` is broken off

    def is_up_to_date(self, name, proposal):
        board, wanted = self._firmware(name), proposal.provision
        config = board._banks.config
        return (
            super().is_up_to_date(name, proposal)
            and (board._disk.read("firmware/running").decode() or installed_firmware().id) == wanted.firmware.id
            and board.node.keys == ([wanted.key] if wanted.key else [])
            and config["settings"] == wanted.settings.get(name, {})
            and (config["gateways"], board._banks.is_gateway) == (list(wanted.gateways), name in wanted.gateways)
        )

    def check_firmware(self):
        for name in self.names:
            disk = self._firmware(name)._disk
            kept = disk.read("firmware/running").decode()
            files = self.firmwares.get(kept, installed_firmware()).on_board() if kept else {}
            if name in self.faults.get(kept, ("", ()))[1]:
                raise BrokenError(7, f"{name} has kept a firmware on which it fails")
            if any(disk.read(f"firmware/{kept}/{path}") != data for path, data in files.items()):
                raise BrokenError(7, f"{name} lacks some of its firmware")
            self.counts["kept firmwares checked"] += bool(kept)

    def check_the_thief(self):
        if not self.stolen_keys.issuperset(self._firmware(self.stolen).node.keys):
            raise BrokenError(8, "the stolen board has a later key")
        heard = sum(name == self.stolen for name in self.stored().values())
        if self.shut_out_at not in (None, heard):
            raise BrokenError(8, "a report of the stolen board was accepted")
        if self.stolen_keys.isdisjoint(key for name in self.names for key in self._firmware(name).node.keys):
            self.shut_out_at = heard
            self.counts["shut out"] += 1
            for name, key in product(sorted(set(self.names) - self.dead), sorted(self.stolen_keys)):
                if self._accepts(name, _POLL + tag(key, _POLL)):
                    raise BrokenError(8, f"{name} accepts a frame under a stolen key")

    def _accepts(self, name, frame):
        """The stolen board soon forgets its neighbours and falls silent, so send what a thief would."""
        link, taken = self._firmware(name).node.link, []
        with mock.patch.dict(link._listeners, {MANAGEMENT: lambda *heard: taken.append(heard)}):
            self.host.mesh.hear(self.world.id_of(name), self.world.id_of(self.stolen), frame, -1)
        return bool(taken)

    def check_clocks(self):
        mesh = self.host.mesh
        for name in set(self.names) - self.dead:
            mesh._tick(self.world.id_of(name))
            clock = self._firmware(name).node.clock
            if (milliseconds := clock and clock.milliseconds()) and abs(milliseconds / 1000 - self.host.now()) > 1:
                raise BrokenError(9, f"the clock of {name} is off by {milliseconds / 1000 - self.host.now()} s")
            self.counts["clocks checked"] += bool(milliseconds)

    async def check(self):
        await super().check()
        self.check_firmware()
        self.check_clocks()
        if self.stolen and not self.wishes.revoked:
            self.check_the_thief()


run = partial(state_machine.run, machine_type=ProvisioningMachine)

if __name__ == "__main__":
    from harness import provisioning_machine  # so that the workers can import the class

    state_machine.main(provisioning_machine.run)
