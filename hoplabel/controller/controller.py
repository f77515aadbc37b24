"""The controller owns a gateway's port, and sends, pings, surveys and updates through it, all at the same time."""

import asyncio
import hashlib
import secrets
import time
from collections.abc import Awaitable, Callable, Coroutine, Iterable, Sequence
from dataclasses import replace
from functools import cache
from typing import Any, NoReturn, Self, TypeVar

from codec.bundle import Bundle
from codec.mgmt import LINK_REPORT, Opcode, address_of
from codec.node_config import check_gateway
from codec.serial import parse
from codec.support.errors import CheckError, InputError
from codec.support.progress import Progress, silent
from hoplabel.controller.builds import Builds
from hoplabel.controller.concurrency import Turn, first_of, for_ever
from hoplabel.controller.holdings import Holdings
from hoplabel.controller.in_place import InPlace
from hoplabel.controller.jobs import JobRunner
from hoplabel.controller.messenger import Messenger
from hoplabel.controller.operation import Operation, Results, members
from hoplabel.controller.records import Arrival, Records
from hoplabel.controller.revision import NeedsWholeBuildError, Reviser
from hoplabel.controller.revision_plan import Rollout
from hoplabel.controller.serial import Port
from hoplabel.controller.session import Received, Session
from hoplabel.controller.source_route import SourceRoutes
from hoplabel.controller.survey import Findings, Survey
from hoplabel.controller.topology import Topology
from hoplabel.controller.update import Observers, Outcome, Update
from hoplabel.controller.update_steps import Plan

T = TypeVar("T")
Log = Callable[[str, str], object]  # a kind, and a text
Until = Callable[[], Awaitable[object]]  # returns when an operation should end with what it has

_CLOSING_SECONDS = 2
_OLD_LINK_SURCHARGE = 4
_FOLLOW_UP_SLOTS = 1024  # that a flood keeps for its follow-ups when another flood waits


class Controller:
    """Use it in `async with`, which polls the gateway. An error of that polling ends every operation."""

    def __init__(
        self,
        port: Port,
        builds: Builds,
        records: Records,
        log: Log = lambda kind, text: None,
        check: Callable[["Controller"], object] = lambda controller: None,
        now: Callable[[], float] = time.time,
    ) -> None:
        """`check` may refuse a gateway, before any arrival is taken from it. `now` gives the seconds since 1970."""
        self.builds, self.records, self.now = builds, records, now
        self._log, self._check = log, check
        self.session = Session(port, self)
        self.messenger = Messenger(self.session, builds, records, now)
        self.on_change: Callable[[], object] = lambda: None  # of `session.is_online`
        self.on_notice: Callable[[str, int, str], object] = lambda reporter, news, name: None
        self._compute = port.compute
        self.revised: Bundle | None = None  # what the latest revision in place has aimed for
        self.disruptions = 0  # the updates and the gateway's restarts, after which any label may be another
        self._warned_of: set[str] = set()
        self.labels_sent = 0
        self._flooding = Turn()
        self.managing = Turn()  # a survey and an update each announce themselves, and would end each other

    async def __aenter__(self) -> Self:
        self._polling = asyncio.create_task(self.session.run())
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.stop_polling()

    async def stop_polling(self) -> None:
        """End the session in good order, so that the gateway gives the next host nothing twice."""
        self.session.close()
        await asyncio.wait([self._polling], timeout=_CLOSING_SECONDS)
        self._polling.cancel()
        await asyncio.gather(self._polling, return_exceptions=True)

    async def fail_with_polling(self) -> NoReturn:
        await asyncio.wait([self._polling])
        if not self._polling.cancelled():
            self._polling.result()
        while True:  # it was stopped on purpose
            await for_ever()

    async def _guarded(self, work: Awaitable[T]) -> T:
        """Do some work, and give up if the gateway stays silent."""
        return await first_of(work, self.fail_with_polling(), self.session.fail_when_lost())

    async def connect(self) -> None:
        await self._guarded(self.session.identified())

    @property
    def bundle(self) -> Bundle:
        """The bundle that the gateway runs."""
        if not (bundle := self.messenger.current()):
            raise CheckError(f"the gateway runs build {self.session.served[0].build_id}, which this host does not have")
        return bundle

    @property
    def gateway(self) -> str:
        return str(self.bundle.name_with(self.session.served[0].node))

    # Messages and pings

    async def send(
        self, names: Sequence[str], payload: bytes, progress: Progress = silent, until: Until | None = None
    ) -> Results:
        await self.connect()
        operation = self._operation(names, progress)
        return await self._finish(operation, operation.send(payload), until)

    async def ping(self, names: Sequence[str], progress: Progress = silent, until: Until | None = None) -> Results:
        await self.connect()
        operation = self._operation(names, progress)
        return await self._finish(operation, operation.ping(), until)

    async def flood(
        self,
        group: str | None,
        payload: bytes,
        progress: Progress = silent,
        until: Until | None = None,
        on_start: Callable[[], object] = lambda: None,
    ) -> Results:
        """Send to a group, or to all. The gateway remembers one flood, so the next one cuts its follow-ups short."""
        await self.connect()
        operation = self._operation([name for name in members(self.bundle, group) if name != self.gateway], progress)

        async def until_another_waits() -> None:
            await self.session.sleep(_FOLLOW_UP_SLOTS)
            await self.session.until(lambda: self._flooding.waiting)

        async def flood_and_follow_up() -> None:
            async with self._flooding:
                if await operation.flood(group, payload, on_start):
                    await first_of(operation.follow_up(payload), until_another_waits())

        return await self._finish(operation, flood_and_follow_up(), until)

    def _operation(self, names: Sequence[str], progress: Progress) -> Operation:
        return Operation(self.messenger, self.bundle, self.gateway, names, progress)

    async def _finish(self, operation: Operation, work: Coroutine[Any, Any, None], until: Until | None) -> Results:
        await self._guarded(first_of(work, until()) if until else work)
        return operation.results

    # Management

    async def survey(
        self,
        bundle: Bundle,
        beacons: int,
        progress: Progress = silent,
        on_forecast: Callable[[float], object] = lambda seconds: None,
    ) -> Findings:
        async with self.managing:
            await self.connect()
            runner = await self._runner(bundle, progress, self.messenger.served())
            return await self._guarded(Survey(bundle, runner, beacons).run(on_forecast))

    async def update(self, plan: Plan, observers: Observers | None = None) -> Outcome:
        """Update the boards, in place if that can be. The caller must hold `managing`."""
        observers = observers or Observers()
        await self.connect()
        try:
            if plan.new.lineage and plan.new.digest == self.session.served[0].digest:
                try:
                    return await self._update_in_place(plan, observers)
                except NeedsWholeBuildError as error:
                    if plan.only is not None:
                        raise CheckError(str(error)) from None
                    observers.warn(f"every board gets a whole new build, since {error}")
                    plan = replace(plan, new=plan.new.apart_from([plan.new.build_id, *plan.taken_ids]))
            return await self._update_whole(plan, observers)
        finally:
            self.disruptions += 1

    async def _update_in_place(self, plan: Plan, observers: Observers) -> Outcome:
        if self.gateway not in plan.new:
            raise InputError(f"the new bundle has no node {self.gateway!r}, which is the gateway")
        check_gateway(plan.new, self.gateway)
        holdings = Holdings(self.records, plan.new, self.gateway, heals=plan.healed_at is not None)
        if plan.old and plan.old.digest == plan.new.digest and not plan.has_records:
            Holdings(self.records, plan.old, self.gateway, heals=plan.healed_at is not None).retarget(holdings)
        runner = await self._runner(plan.new, observers.progress, self._other_builds(plan))
        reviser = self._reviser(holdings, runner, plan.key, plan.nonces)
        self.builds.add(holdings.bundle())
        quiet = replace(observers, on_forecast=lambda seconds: None, on_build=lambda bundle: None)
        try:
            return await self._guarded(
                InPlace(plan, reviser, observers, lambda rest: self._update_whole(rest, quiet)).run()
            )
        finally:
            self.labels_sent += len(reviser.steps.revised)
            self.builds.add(holdings.bundle())

    async def reviser(self, holdings: Holdings, key: bytes, nonces: Callable[[int], bytes]) -> Reviser:
        """Return a reviser that keeps to the target's links, since only those can carry a board's packets."""
        return self._reviser(holdings, await self._runner(holdings.target, silent, []), key, nonces)

    def _reviser(self, holdings: Holdings, runner: JobRunner, key: bytes, nonces: Callable[[int], bytes]) -> Reviser:
        def on_rollout(rollout: Rollout) -> None:
            self.revised = rollout.wanted

        return Reviser(holdings, runner, key, nonces, self._compute, on_rollout)

    async def _update_whole(self, plan: Plan, observers: Observers) -> Outcome:
        def on_build(bundle: Bundle, tell: Callable[[Bundle], object] = observers.on_build) -> None:
            self.builds.add(bundle)
            tell(bundle)

        runner = await self._runner(plan.new, observers.progress, self._other_builds(plan))
        update = Update(plan, runner, self.messenger, self.records, replace(observers, on_build=on_build))
        try:
            return await self._guarded(update.run())
        finally:
            self.labels_sent += update.labels_sent

    def _other_builds(self, plan: Plan) -> list[Bundle]:
        return [*self.messenger.served(), *filter(None, [plan.old])]

    async def _runner(self, bundle: Bundle, progress: Progress, others: list[Bundle]) -> JobRunner:
        """Prepare to visit this bundle's boards, over its links and if need be over those of the other builds."""
        topology = Topology(self.gateway if self.messenger.current() else await self._guarded(self._ask_name(bundle)))
        topology.add_bundle(bundle)
        for other in others:
            topology.add_bundle(other, _OLD_LINK_SURCHARGE)
        boards = self.records.boards  # a straggler may sleep, although no build of the gateway's says so
        topology.leaves |= self.builds.leaves_among({name: each.build for name, each in boards.items() if each.build})
        topology.leaves &= set(bundle.names)
        leaves_of_any = cache(self.builds.leaves_of_any)

        def may_sleep(name: str) -> bool:
            return not (name in boards and boards[name].build) and name in leaves_of_any()

        return JobRunner(SourceRoutes(self.session, topology), progress, self._on_management_answer, may_sleep)

    async def _ask_name(self, bundle: Bundle) -> str:
        """Find out which of the bundle's nodes the gateway is, although it runs a build that the host lacks."""
        runner = JobRunner(SourceRoutes(self.session, Topology("")), silent)
        asked = await runner.visit("", [""], lambda route, name: route.ask(name, bytes([Opcode.LINK_REPORT])))
        address = parse(LINK_REPORT, asked.done[""]).address if asked.done else None
        for name in bundle.names:
            if address_of(name) == address:
                return name
        raise CheckError("the gateway is no node of this network")

    def _on_management_answer(self, name: str) -> None:
        self.records.note(name, online=True, last_seen=round(self.now(), 3))

    # For the session

    def wants_arrivals(self) -> bool:
        return self.records.wants_arrivals()

    def known_digests(self) -> Iterable[str]:
        return self.builds.digests()

    def on_identified(self) -> None:
        self._check(self)
        if self.messenger.current():
            self.records.note(self.gateway, build=self.bundle.digest, firmware=self.session.release)
            self._on_management_answer(self.gateway)

    def on_online(self) -> None:
        if self.session.served and self.messenger.current():
            self.records.note(self.gateway, online=self.session.is_online)
        self.on_change()

    def on_restart(self) -> None:
        self.disruptions += 1
        self._log("note" if self.session.is_updating else "warning", "the gateway board has restarted")

    def on_noticed(self, source: int, notice: Any) -> None:
        bundle = self.messenger.current()
        if bundle and bundle.digest.startswith(notice.bundle.hex()) and (reporter := bundle.name_with(source)):
            for item in notice["items"]:
                if name := bundle.name_with(item.node):
                    self.on_notice(reporter, item.news, name)

    def on_received(self, received: list[Received]) -> None:
        with self.records.together():
            self.records.keep([self._arrival(each) for each in received])

    def _warn_once(self, subject: str, text: str) -> None:
        if subject not in self._warned_of:
            self._warned_of.add(subject)
            self._log("warning", text)

    def _arrival(self, received: Received) -> Arrival:
        build_id = next((each.build_id for each in self.session.served if each.digest.startswith(received.digest)), "")
        bundle = self.builds.find(received.digest, build_id)
        arrived = round(self.now() - received.age_ms / 1000, 3)
        if bundle and (name := bundle.name_with(received.source)):
            if name in bundle:
                self.messenger.on_arrival(name, bundle, arrived)
            else:
                self._warn_once(
                    name, f"{name} has been removed from the site, but its board still sends: switch it off"
                )
        else:
            name = f"unknown-{received.digest}-{received.source}"
            self._warn_once(
                received.digest, f"the host lacks the bundle that a sender runs, so it calls that node {name}"
            )
        facts = received.id + name.encode() + received.payload
        identity = hashlib.sha256(facts).hexdigest()[:16] if received.id else secrets.token_hex(8)
        return Arrival(name, received.payload, arrived, identity)
