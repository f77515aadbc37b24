"""Bringing a firmware to the boards. All fetch it, and then try it in growing waves, so that few try a bad one."""

from collections import Counter
from collections.abc import Collection
from typing import Any

from codec import mgmt
from codec.firmware import Firmware
from codec.mgmt import FIRMWARE_STATUS, Installation, Opcode
from hoplabel.controller.config_steps import ConfigSteps
from hoplabel.controller.jobs import LEAF_CHANCES, NO_ANSWER, Failures, JobRunner
from hoplabel.controller.source_route import RefusedError, SourceRoute, UnreachableError
from hoplabel.controller.update_steps import MAX_TEST_BOOT_WAITS, TRIES, slots_for_test_boot

WENT_BACK = "the firmware failed its test boot, so the board went back"

_DEAF_GATEWAY = f"{WENT_BACK}: its radio reached no neighbour"
_MAX_SOURCES = 3  # and then the host sends the files itself
_PUSHED_BYTES = 512
_FRAGMENT_SLOTS = 2
_FIRST_POLL_SLOTS = 8
_LONGEST_POLL_SLOTS = 1024
_GROWTH = 4  # of a wave, if every board of the last one has passed
MAX_WAVE = 64
_MIN_FAILURES = 2  # that stop the update, if they are also this share of the boards that have tried
_FAILED_SHARE = 0.1
_TEST_SLOTS = 16384  # within which the host must reach a board in its test boot: two minutes on ESP-NOW
_TEST_SECONDS = 60, 129_600  # at least and at most
_DUTY_FACTOR = 100  # under a duty cycle, a test boot lasts twice as long for this much
_WITNESSES = 4


class FirmwareUpdate:
    def __init__(self, firmware: Firmware, runner: JobRunner, steps: ConfigSteps) -> None:
        self._firmware, self._runner, self._steps = firmware, runner, steps
        self._id, self._session = bytes.fromhex(firmware.id), runner.routes.session
        self._statuses: dict[str, Any] = {}
        self._coming: set[str] = set()  # the boards that have the firmware, or are about to
        self._finishing: dict[str, None] = {}  # in the order in which they began
        self.failures: Failures = {}

    async def run(self, names: list[str], *, may_stop: bool) -> str | None:
        """Update these boards. Return why the update has stopped, if it has."""
        topology = self._runner.topology
        gateways = [name for name in names if name in topology.gateways]
        self._coming.update(names)
        await self._visit("Sending the firmware to the gateway", gateways, self._finish)
        others = await self._visit(
            "Sending the firmware", [name for name in names if name not in gateways], self._start
        )
        await self._visit("Waiting for the firmware", others, self._finish)
        ready = [name for name in topology.in_order(names)[::-1] if name not in self.failures and not self._runs(name)]
        leaves = [name for name in ready if name in topology.leaves]
        relays = [name for name in ready if name not in topology.leaves and name not in gateways]
        # A relay that restarts forgets that the leaves are awake, so those go first.
        kinds = [leaves, relays, *([name] for name in gateways[::-1] if name in ready)]
        return await self._try_in_waves(kinds, may_stop)

    async def _visit(self, stage: str, names: Collection[str], job: Any, **options: bool) -> list[str]:
        failures = await self._runner.failures_of(stage, names, job, **options)
        self.failures |= failures
        return [name for name in names if name not in failures]

    # One board's status

    def _note(self, name: str, status: Any) -> Any:
        self._statuses[name] = status
        return status

    async def _status(self, route: SourceRoute, name: str) -> Any:
        request = bytes([Opcode.FIRMWARE_STATUS]) + self._id
        return self._note(name, await self._steps.settled(route, name, request, FIRMWARE_STATUS))

    async def _command(self, route: SourceRoute, name: str, opcode: Opcode, body: bytes) -> Any:
        return self._note(name, await self._steps.command(route, name, opcode, body, FIRMWARE_STATUS))

    def _has_it(self, name: str) -> bool:
        status = self._statuses.get(name)
        return bool(status and (status.firmware == self._id or status.state == Installation.READY))

    def _runs(self, name: str) -> bool:
        return bool(self._statuses[name].firmware == self._id and self._statuses[name].state < Installation.TESTING)

    # Fetching

    async def _start(self, route: SourceRoute, name: str) -> None:
        """Have a board begin to fetch from the one before it on its path, which may itself still be fetching."""
        try:
            await self._idle_status(route, name)
            parent = self._runner.topology.whole_path(name)[-2:][0]
            if not self._has_it(name) and (parent in self._coming or await self._can_give(route, parent)):
                await self._fetch(route, name, parent)
        except (RefusedError, UnreachableError):
            self._coming.discard(name)
            raise

    async def _idle_status(self, route: SourceRoute, name: str) -> Any:
        status = await self._status(route, name)
        if status.state >= Installation.TESTING and status.firmware != self._id:
            raise RefusedError("it is still in the test boot of another firmware: try again later")
        return status

    async def _can_give(self, route: SourceRoute, name: str) -> bool:
        if name not in self._statuses and name not in self.failures:
            try:
                await self._status(route, name)
            except (RefusedError, UnreachableError):
                return False
        return self._has_it(name)

    async def _fetch(self, route: SourceRoute, name: str, source: str | None) -> Any:
        address = mgmt.address_of(source) + mgmt.ENCRYPTED if source else b""
        return await self._command(route, name, Opcode.FETCH_FIRMWARE, self._firmware.description + address)

    async def _finish(self, route: SourceRoute, name: str) -> None:
        """Wait until a board has every file. Whenever it gets no further, name another neighbour, or send the file."""
        self._finishing[name] = None
        try:
            status, sources, is_pushing = await self._idle_status(route, name), None, False
            stalls: Counter[tuple[bytes, int]] = Counter()
            poll_slots = _FIRST_POLL_SLOTS
            while not self._has_it(name):
                if status.state == Installation.AT_WORK:
                    timing = self._runner.routes.timing
                    fetching = 0 if is_pushing else status.lacking_bytes / timing.room * _FRAGMENT_SLOTS
                    slots = min(max(poll_slots, fetching), _LONGEST_POLL_SLOTS)
                    await self._session.sleep(slots * (1 if is_pushing else 1 + timing.duty_factor / _FRAGMENT_SLOTS))
                    status, poll_slots = await self._status(route, name), min(2 * poll_slots, _LONGEST_POLL_SLOTS)
                    continue
                stalls[status.file, status.offset] += 1
                if stalls[status.file, status.offset] > _MAX_SOURCES + TRIES:
                    raise RefusedError("it does not take the firmware")
                poll_slots = _FIRST_POLL_SLOTS
                if is_pushing and status.file in self._firmware.by_id:
                    status = await self._push(route, name, status)
                else:
                    sources = await self._sources(route, name) if sources is None else sources[1:]
                    status, is_pushing = await self._fetch(route, name, sources[0] if sources else None), not sources
        finally:
            del self._finishing[name]

    async def _sources(self, route: SourceRoute, name: str) -> list[str]:
        topology = self._runner.topology
        path, earlier = topology.whole_path(name)[:-1], list(self._finishing)
        if path and path[-1] in earlier[: earlier.index(name)]:
            await self._session.until(lambda: path[-1] not in self._finishing)
        neighbours = [other for other in topology.neighbours(name) if other in self._statuses]
        likely = dict.fromkeys([*path[-1:], *(neighbours if path else ())])
        return [other for other in likely if await self._can_give(route, other)][:_MAX_SOURCES]

    async def _push(self, route: SourceRoute, name: str, status: Any) -> Any:
        data = self._firmware.by_id[status.file][status.offset :][:_PUSHED_BYTES]
        request = bytes([Opcode.FIRMWARE_FRAGMENT]) + self._id + status.file + status.offset.to_bytes(2) + data
        return self._note(name, await self._steps.ask(route, name, request, FIRMWARE_STATUS, is_secret=True))

    # Test boots

    async def _try_in_waves(self, kinds: list[list[str]], may_stop: bool) -> str | None:
        tried: list[str] = []
        failed: list[str] = []
        for names in kinds:
            size = 1
            while names:
                wave, names = names[:size], names[size:]
                self._runner.progress("Trying the firmware", len(tried), sum(map(len, kinds)))
                begun = await self._try(wave)
                tried += begun
                failed += [name for name in begun if name in self.failures]
                if may_stop and len(failed) >= max(_MIN_FAILURES, _FAILED_SHARE * len(tried)):
                    return self._why_stopped(failed, tried)
                size = min(_GROWTH * size, MAX_WAVE) if begun and self.failures.keys().isdisjoint(begun) else 1
        return self._why_stopped(failed, tried) if may_stop and failed and failed == tried else None

    def _why_stopped(self, failed: list[str], tried: list[str]) -> str:
        cause = self.failures[failed[0]].removeprefix(f"{WENT_BACK}: ")
        return (
            f"the firmware failed on {len(failed):,} of the {len(tried):,} boards that tried it ({failed[0]}: {cause})"
        )

    def _test_seconds(self, name: str) -> int:
        timing = self._runner.routes.timing
        slots = _TEST_SLOTS * (1 + timing.duty_factor / _DUTY_FACTOR)
        slots += LEAF_CHANCES * timing.poll_slots if name in self._runner.topology.leaves else 0
        return round(min(max(slots * timing.slot_ms / 1000, _TEST_SECONDS[0]), _TEST_SECONDS[1]))

    async def _try(self, wave: list[str]) -> list[str]:
        """Give these boards their test boot, and wait until each has passed or is back. Return those that began one."""
        runner, timing = self._runner, self._runner.routes.timing
        witnesses = await self._heard_by(wave[0]) if wave[0] in runner.topology.gateways else []
        begun = waiting = await self._visit("", wave, self._test, backwards=True)
        seconds = max(map(self._test_seconds, begun), default=0)
        is_over = self._session.after(1000 * seconds / timing.slot_ms + 2 * slots_for_test_boot(timing))
        while waiting:
            await self._session.sleep(slots_for_test_boot(timing))
            is_last = is_over()
            runner.topology.clear_failures(self.failures)
            if witnesses and not await self._heard_by(wave[0], witnesses):
                failures = dict.fromkeys(waiting, _DEAF_GATEWAY if is_last else NO_ANSWER)
            else:
                failures = await runner.failures_of("", waiting, self._keep)
            waiting = [name for name, reason in failures.items() if reason == NO_ANSWER and not is_last]
            self.failures |= {name: reason for name, reason in failures.items() if name not in waiting}
        return begun

    async def _heard_by(self, gateway: str, among: Collection[str] = ()) -> list[str]:
        """List some neighbours that answer through a gateway. That it answers on its port says nothing of its radio."""
        runner = self._runner
        likely = [name for name in runner.topology.neighbours(gateway) if name not in runner.topology.leaves]
        names = among or [name for name in likely if self.failures.get(name) != NO_ANSWER][:_WITNESSES]
        with runner.keeping_to(runner.topology.from_only(gateway)):
            outcomes = await runner.visit(
                "", names, lambda route, name: route.ask(name, bytes([Opcode.LINK_REPORT])), patient=False
            )
        return list(outcomes.done)

    async def _test(self, route: SourceRoute, name: str) -> None:
        for _ in range(TRIES):
            status = self._statuses[name]
            if status.firmware == self._id or status.flags & mgmt.Flag.UNSETTLED:
                return
            await self._finish(route, name)  # it has forgotten that it is ready if it has restarted since
            await self._command(route, name, Opcode.TEST_FIRMWARE, self._id + self._test_seconds(name).to_bytes(3))
        raise RefusedError("it does not try the firmware")

    async def _keep(self, route: SourceRoute, name: str) -> None:
        for _ in range(MAX_TEST_BOOT_WAITS):
            status = await self._status(route, name)
            if status.state == Installation.TESTED:
                status = await self._command(route, name, Opcode.KEEP_FIRMWARE, self._id)
            if status.firmware != self._id:
                raise RefusedError(f"{WENT_BACK}: {status.error.decode(errors='replace') or 'it lost power'}")
            if self._runs(name):
                return
            await self._session.sleep(slots_for_test_boot(self._runner.routes.timing) / 4)
        raise UnreachableError
