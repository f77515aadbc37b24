"""Changing the network key while the mesh works: all boards accept the new key, then send under it, then drop the old.

The key travels encrypted under each board's own. For a board that is away, its neighbours keep an envelope.
"""

import math
from collections import defaultdict
from collections.abc import Collection
from functools import partial
from typing import Any

from codec import mgmt, mgmt_auth
from codec.mgmt import KeyStep, Opcode
from codec.node_config import Provision
from codec.support.errors import listing
from hoplabel.controller.config_steps import NEEDS_CABLE, ConfigSteps
from hoplabel.controller.jobs import NO_ANSWER, Failures, JobRunner
from hoplabel.controller.records import Part, Records
from hoplabel.controller.source_route import RefusedError, SourceRoute
from hoplabel.controller.update_steps import Plan, slots_for_test_boot

WOULD_LOCK_OUT = "the key is unchanged, since it would lock out these boards of release 0.2"

_LATER_KEY = (
    "it has had a later key than the folder's, as after a restored backup. Revoke again each node that has been "
    "revoked since then. Only if there is none, run `hoplabel apply --new-key`"
)
_HOLDERS = 3  # of each envelope
_MAX_ENVELOPES = 8  # on one board. A leaf hears no more in one wake
_DRAINING_SLOTS = 1024  # for packets that were encrypted under the old key


class KeyChange:
    def __init__(
        self, plan: Plan, provision: Provision, runner: JobRunner, steps: ConfigSteps, records: Records
    ) -> None:
        assert provision.key
        self._plan, self._runner, self._steps, self._records = plan, runner, steps, records
        self._key, self._generation = provision.key, provision.key_generation
        self._check = mgmt_auth.key_check(provision.key)
        self.failures: Failures = {}

    async def run(self, names: list[str]) -> str | None:
        """Give these boards the key. Return why the change has stopped, if it has."""
        present = await self._visit("Sending the key", names, KeyStep.ACCEPT)
        old_boards = [name for name, reason in self.failures.items() if reason == NEEDS_CABLE]
        old_boards = [name for name in old_boards if self._records.boards[name].firmware == "0.2"]  # by a tagged status
        if self._runner.topology.gateway in self.failures:
            return f"the gateway cannot take the key: {self.failures[self._runner.topology.gateway]}"
        if not set(self._plan.may_lock_out).issuperset(old_boards):
            return f"{WOULD_LOCK_OUT}: {listing(old_boards)}"
        if self._lacking(present):
            envelopes = self._envelopes(present)

            async def switch(route: SourceRoute, name: str) -> None:
                await self._deposit(envelopes, route, name)  # first, in case the host stops in between
                await self._take(KeyStep.SEND, route, name)

            self.failures |= await self._runner.failures_of("Switching to the key", present, switch)
            await self._runner.rest(_DRAINING_SLOTS, "Waiting for packets under the old key")
            await self._visit("Dropping the old key", self._lacking(present), KeyStep.DROP_OTHERS)
        await self._hand_over(names)
        return None

    def _lacking(self, names: Collection[str]) -> list[str]:
        return [name for name in names if self._records.boards[name].lacks & Part.KEY]

    async def _visit(self, stage: str, names: list[str], step: KeyStep, *, patient: bool = True) -> list[str]:
        failures = await self._runner.failures_of(stage, names, partial(self._take, step), patient=patient)
        self.failures = {name: reason for name, reason in self.failures.items() if name not in names} | failures
        return [name for name in names if name not in failures]

    async def _take(self, step: KeyStep, route: SourceRoute, name: str) -> None:
        def is_done(status: Any) -> bool:
            checks = list(status.key_checks)
            if status.key_generation > self._generation and checks != [self._check]:
                raise RefusedError(_LATER_KEY)
            return [self._check in checks, checks[:1] == [self._check], checks == [self._check]][step]

        body = bytes([step]) + self._generation.to_bytes(4) + self._key
        await self._steps.change(route, name, Opcode.CHANGE_KEY, body, is_done)

    # For the boards that are away

    async def _hand_over(self, names: list[str]) -> None:
        """Leave envelopes beside the boards that lack the key. Each board that takes one may lead on to others."""
        boards, topology = self._records.boards, self._runner.topology
        unreachable: set[str] = set()
        while True:
            envelopes = self._envelopes((), unreachable)
            hashes = {name: mgmt.list_hash(frames) for name, frames in envelopes.items()}
            holders = [name for name in self._plan.new.names if hashes.get(name, b"") != boards[name].envelopes]
            holders = [name for name in holders if name not in unreachable and not self._lacking([name])]
            if not holders:
                return
            failures = await self._runner.failures_of("Leaving the key", holders, partial(self._deposit, envelopes))
            unreachable.update(failures)
            offered = {other for name in holders if name in envelopes for other in topology.neighbours(name)}
            if away := [name for name in names if name in offered and self.failures.get(name) == NO_ANSWER]:
                await self._runner.rest(slots_for_test_boot(self._runner.routes.timing) / 2, "Waiting for restarts")
                topology.clear_failures(())
                await self._visit("Checking", away, KeyStep.DROP_OTHERS, patient=False)

    def _envelopes(self, present: Collection[str], unreachable: Collection[str] = ()) -> dict[str, list[str]]:
        """Return the envelopes that each board should keep, in hex. The `present` boards are about to have the key."""
        boards, bundle, topology = self._records.boards, self._plan.new, self._runner.topology
        away = set(self._lacking(bundle.names)).difference(present)
        envelopes: dict[str, list[str]] = defaultdict(list)

        def can_keep(name: str) -> bool:
            if name not in bundle or name in away or name in unreachable or name in topology.leaves:
                return False
            return len(envelopes.get(name, ())) < _MAX_ENVELOPES

        for name in sorted(name for name in away if boards[name].firmware != "0.2"):
            frame = mgmt_auth.envelope(self._plan.key.of(name), self._generation, self._key).hex()
            place = bundle.points[bundle.id_of(name)]
            neighbours = [bundle.names[node] for node in bundle.neighbours(bundle.id_of(name))]
            likeliest = sorted(
                neighbours,
                key=lambda other: (boards[other].is_absent, math.dist(bundle.points[bundle.id_of(other)], place)),
            )
            for holder in list(filter(can_keep, likeliest))[:_HOLDERS]:
                envelopes[holder].append(frame)
        return dict(envelopes)

    async def _deposit(self, envelopes: dict[str, list[str]], route: SourceRoute, name: str) -> None:
        frames = envelopes.get(name, [])
        await self._steps.configure(
            route, name, {"envelopes": frames}, lambda status: status.envelopes == mgmt.list_hash(frames)
        )
