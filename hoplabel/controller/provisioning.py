"""A folder's update: the labels and the application, and round them all else that boards lack.

The firmware and the settings come first, since a new application may need them. The network key comes once the labels
lead round a revoked node, which would otherwise swallow packets, and it comes even if the rest was stopped. But a key
that the gateway has already comes first of all, since a board without it hears nothing else. The list of gateways comes
after their addresses.
"""

from collections.abc import Awaitable, Callable, Iterable
from dataclasses import replace
from typing import Any

from codec import mgmt, mgmt_auth
from codec.node_config import Provision
from hoplabel.controller.config_steps import ConfigSteps
from hoplabel.controller.firmware_update import FirmwareUpdate
from hoplabel.controller.gateways import Gateways
from hoplabel.controller.jobs import Failures, JobRunner
from hoplabel.controller.key_change import KeyChange
from hoplabel.controller.records import Part, Records
from hoplabel.controller.source_route import SourceRoute
from hoplabel.controller.update import STOPPED, Observers, Outcome
from hoplabel.controller.update_steps import Plan, slots_for_test_boot

_NO_NEW_GATEWAY = "it keeps the old gateways until a new one has answered"
_POSTPONED = "it still lacks the firmware: apply again"
_FOUND_LATE = "it has turned out to lack more than was known: apply again"
_AWAKE_SLOTS = 4096, 256  # for which leaves stay awake at most: in any case, and for each board


def changed_parts(before: Provision, after: Provision, name: str) -> Part:
    """Return the parts in which two provisions differ for one node."""
    differs = {
        Part.FIRMWARE: bool(after.firmware)
        and (before.firmware and before.firmware.id) != (after.firmware and after.firmware.id),
        Part.SETTINGS: before.settings.get(name, {}) != after.settings.get(name, {}),
        Part.GATEWAYS: list(before.gateways) != list(after.gateways),
        Part.KEY: before.key_generation != after.key_generation,
    }
    return Part(sum(part for part, is_changed in differs.items() if is_changed))


def note_changes(records: Records, names: Iterable[str], before: Provision, after: Provision) -> None:
    with records.together():
        for name in names:
            if parts := changed_parts(before, after, name):
                records.note_lack(name, parts)


class Provisioner:
    def __init__(
        self,
        plan: Plan,
        session: Gateways,
        new_runner: Callable[[], Awaitable[JobRunner]],
        records: Records,
        observers: Observers,
    ) -> None:
        assert plan.provision
        self._plan, self._provision, self._session, self._records = plan, plan.provision, session, records
        self._new_runner, self._observers = new_runner, observers
        names = (plan.new.names[node] for node in plan.new.site_order)
        self._names = [name for name in names if plan.only is None or name in plan.only]
        self._failures: Failures = {}
        self._runner: JobRunner | None = None
        self._key_trouble: str | None = None
        self._is_key_first = not records.boards[session.lead.name].lacks & Part.KEY

    async def run(self, update_labels: Callable[[], Awaitable[Outcome]]) -> Outcome:
        start_ms, was_updating = self._session.now_ms, self._session.is_updating
        try:
            stopped = await self._before_the_labels()
            await self._end_visits()
            gateway = self._session.lead.name
            if stopped:
                outcome = Outcome(gateway, False, {}, stopped, 0, 0, 0, has_bad_firmware=True)
            elif self._plan.is_only_provision:
                self._observers.on_build(self._plan.new)
                outcome = Outcome(gateway, True, {}, None, 0, 0, 0)
            else:
                outcome = await update_labels()
                self._note_contacts(outcome)
            await self._after_the_labels(outcome)
            outcome.key_trouble = self._key_trouble
        finally:
            self._session.is_updating = was_updating
        unvisited = STOPPED if outcome.stopped or outcome.key_trouble else _FOUND_LATE
        unfinished = self._names if outcome.has_bad_firmware else self._lacking(~Part(0))
        reasons = {name: self._failures.get(name, unvisited) for name in unfinished} | outcome.missing
        missing = {name: reasons[name] for name in dict.fromkeys([*self._names, *reasons]) if name in reasons}
        others = [name for name in missing if name not in outcome.missing]
        seconds = (self._session.now_ms - start_ms) / 1000
        return replace(outcome, missing=missing, lacking_only_provision=others, seconds=seconds)

    def _note_contacts(self, outcome: Outcome) -> None:
        with self._records.together():
            for name in self._lacking(Part.CONTACTS):
                if name not in outcome.missing:
                    self._records.note(name, lacks=int(self._records.boards[name].lacks & ~Part.CONTACTS))

    def _lacking(self, parts: Part) -> list[str]:
        return [name for name in self._names if self._records.boards[name].lacks & parts]

    async def _begin_visits(self) -> tuple[JobRunner, ConfigSteps]:
        if not self._runner:
            self._runner = runner = await self._new_runner()
            self._steps = ConfigSteps(self._plan, self._provision, runner.routes, self._records)
            for name in self._plan.key.revoked:
                if name not in self._plan.new:
                    runner.topology.remove(name)
            timing = runner.routes.timing
            slots = (_AWAKE_SLOTS[0] + _AWAKE_SLOTS[1] * len(self._names)) * (1 + timing.duty_factor)
            runner.stay_awake_ms, self._session.is_updating = slots * timing.slot_ms, True
        return self._runner, self._steps

    async def _end_visits(self) -> None:
        if self._runner and self._runner.has_woken:
            await self._runner.release_leaves()
        self._runner, self._session.is_updating = None, False

    async def _before_the_labels(self) -> str | None:
        if self._plan.checks_all:
            runner, steps = await self._begin_visits()
            relays = [name for name in self._names if name not in runner.topology.leaves]
            await runner.failures_of("Checking", relays, steps.check, patient=False)
        if self._is_key_first:
            await self._change_key()
        if self._plan.postpones_firmware:
            self._failures |= dict.fromkeys(self._lacking(Part.FIRMWARE), _POSTPONED)
        elif stopped := await self._send_firmware():
            return stopped
        await self._change("Sending settings", self._lacking(Part.SETTINGS), self._send_settings)
        return None

    async def _send_firmware(self) -> str | None:
        """A board that is asked to give the firmware may turn out to lack it, so this can take several rounds."""
        firmware, visited = self._provision.firmware, set[str]()
        while firmware and (names := [name for name in self._lacking(Part.FIRMWARE) if name not in visited]):
            visited.update(names)
            update = FirmwareUpdate(firmware, *await self._begin_visits())
            stopped = await update.run(names, may_stop=self._plan.is_firmware_on_trial)
            self._failures |= update.failures
            if stopped:
                return stopped
            await self._end_visits()
        return None

    async def _after_the_labels(self, outcome: Outcome) -> None:
        if not self._is_key_first:
            await self._change_key()
        if not outcome.stopped:
            await self._send_gateways()
        await self._end_visits()

    async def _change_key(self) -> None:
        boards = self._records.boards
        is_in_use = any(not boards[name].lacks & Part.KEY for name in self._plan.new.names)
        has_work = self._lacking(Part.KEY) or any(board.envelopes for board in boards.values())
        if self._provision.key and has_work and (is_in_use or self._plan.only is None):
            change = KeyChange(self._plan, self._provision, *await self._begin_visits(), self._records)
            self._key_trouble = await change.run(self._lacking(Part.KEY))
            self._failures |= change.failures

    async def _change(self, stage: str, names: list[str], job: Any, *, waits: bool = True) -> None:
        """Change something for which a board may restart. The far ones go first, since a restart cuts routes."""
        if names:
            runner, steps = await self._begin_visits()
            self._failures |= await runner.failures_of(stage, names, job, backwards=True)
            if waits and any(
                name in steps.statuses and steps.statuses[name].flags & mgmt.Flag.UNSETTLED for name in names
            ):
                await self._session.sleep(slots_for_test_boot(runner.routes.timing) / 2)

    async def _send_settings(self, route: SourceRoute, name: str) -> None:
        settings = dict(self._provision.settings.get(name, {}))
        wanted = mgmt_auth.settings_hash(self._plan.key.of(name), settings)
        await self._steps.configure(route, name, {"settings": settings}, lambda status: status.settings == wanted)

    async def _send_gateways(self) -> None:
        """Tell every board the gateways. One that the host is using gives up that role last, and only for another."""
        wanted, names = self._provision.gateways, self._lacking(Part.GATEWAYS)
        leaving = [each.name for each in self._session.working[::-1] if each.name in names and each.name not in wanted]
        await self._change("Sending the gateways", [name for name in names if name in wanted], self._send_list)
        if names and all(self._records.boards[name].lacks & Part.GATEWAYS for name in wanted):
            self._failures = dict.fromkeys(names, _NO_NEW_GATEWAY) | self._failures
            return
        await self._change(
            "Sending the gateways", [name for name in names if name not in (*wanted, *leaving)], self._send_list
        )
        await self._end_visits()
        for name in leaving:
            await self._change("", [name], self._send_list, waits=False)

    async def _send_list(self, route: SourceRoute, name: str) -> None:
        changes = {"gateways": list(self._provision.gateways), "is_gateway": name in self._provision.gateways}
        await self._steps.configure(
            route, name, changes, lambda status: not self._records.boards[name].lacks & Part.GATEWAYS
        )
