"""The controller owns the gateways' ports, and sends, pings, surveys and updates through them, all at the same time."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Coroutine, Iterable, Sequence
from dataclasses import replace
from datetime import UTC, tzinfo
from functools import cache, partial
from typing import Any, NoReturn, Self, TypeVar

from codec.bundle import Bundle
from codec.mgmt import LINK_REPORT, Opcode, address_of
from codec.mgmt_auth import UpdateKey
from codec.node_config import check_gateways
from codec.serial import parse
from codec.support.errors import CheckError, InputError
from codec.support.progress import Progress, silent
from hoplabel.controller.arrivals import Arrivals
from hoplabel.controller.builds import Builds
from hoplabel.controller.changes import by_island
from hoplabel.controller.concurrency import Turn, first_of, for_ever, task_group
from hoplabel.controller.gateways import Gateways
from hoplabel.controller.holdings import Holdings
from hoplabel.controller.in_place import InPlace
from hoplabel.controller.jobs import JobRunner
from hoplabel.controller.messenger import Messenger
from hoplabel.controller.operation import Operation, Results, members
from hoplabel.controller.provisioning import Provisioner
from hoplabel.controller.records import Records
from hoplabel.controller.revision import NeedsWholeBuildError, Reviser
from hoplabel.controller.revision_plan import Rollout
from hoplabel.controller.serial import Port
from hoplabel.controller.session import Received, Session
from hoplabel.controller.source_route import SourceRoutes
from hoplabel.controller.survey import Findings, Survey
from hoplabel.controller.time_of_day import time_of_day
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
    """Use it in `async with`, which polls the gateways. An error of that polling ends every operation."""

    def __init__(
        self,
        ports: Sequence[Port],
        builds: Builds,
        records: Records,
        log: Log = lambda kind, text: None,
        check: Callable[["Controller"], object] = lambda controller: None,
        now: Callable[[], float] = time.time,
    ) -> None:
        """`check` may refuse a new lead, before any arrival is taken from it. `now` gives the seconds since 1970."""
        self.builds, self.records, self.now = builds, records, now
        self._log, self._check = log, check
        self.session = Gateways(ports, self)
        self.messenger = Messenger(self.session, builds, records, now)
        self._arrivals = Arrivals(self.messenger, records, partial(log, "warning"))
        self.zone: Callable[[], tzinfo] = lambda: UTC  # the site's
        self.wanted_digest: Callable[[], str] = lambda: ""  # a gateway that runs this build is the better lead
        self.on_change: Callable[[Session], object] = lambda session: None  # of its `is_online`
        self.on_notice: Callable[[str, int, str], object] = lambda reporter, news, name: None
        self._compute = ports[0].compute
        self.revised: Bundle | None = None  # what the latest revision in place has aimed for
        self.disruptions = 0  # updates, gateways' restarts and changes of the lead. Then any label may be another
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
        """Do some work, and give up if every gateway stays silent."""
        return await first_of(work, self.fail_with_polling(), self.session.fail_when_lost())

    async def _led(self, work: Awaitable[T]) -> T:
        """Do some work that depends on the lead."""
        return await self._guarded(first_of(work, self.session.fail_when_the_lead_passes()))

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

    @property
    def gateways(self) -> list[str]:
        """The names of the gateways that work, the lead first."""
        return [self.gateway, *(each.name for each in self.session.working[1:])]

    # Messages and pings

    async def send(
        self, names: Sequence[str], payload: bytes, progress: Progress = silent, until: Until | None = None
    ) -> Results:
        await self.connect()
        operation = self._operation(names, progress)
        return await self._finish([operation], operation.send(payload), until)

    async def ping(self, names: Sequence[str], progress: Progress = silent, until: Until | None = None) -> Results:
        await self.connect()
        operation = self._operation(names, progress)
        return await self._finish([operation], operation.ping(), until)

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
        islands = by_island(self.bundle, self.gateways) if self.gateways[1:] else {self.gateway: []}
        roots = {name: root for root, island in islands.items() for name in island}
        names = [name for name in members(self.bundle, group) if name not in islands]
        operations = [
            self._operation([name for name in names if roots.get(name, self.gateway) == root], progress, root)
            for root in islands
        ]

        async def until_another_waits() -> None:
            await self.session.sleep(_FOLLOW_UP_SLOTS)
            await self.session.until(lambda: self._flooding.waiting)

        async def flood_and_follow_up(operation: Operation) -> None:
            if await operation.flood(group, payload, on_start):
                await first_of(operation.follow_up(payload), until_another_waits())

        async def on_each_island() -> None:
            async with self._flooding, task_group() as tasks:
                for operation in operations:
                    tasks.create_task(flood_and_follow_up(operation))

        return await self._finish(operations, on_each_island(), until)

    def _operation(self, names: Sequence[str], progress: Progress, gateway: str = "") -> Operation:
        return Operation(self.messenger, self.bundle, self.session.named(gateway), names, progress)

    async def _finish(
        self, operations: list[Operation], work: Coroutine[Any, Any, None], until: Until | None
    ) -> Results:
        await self._guarded(first_of(work, until()) if until else work)
        return {name: result for operation in operations for name, result in operation.results.items()}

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
            return await self._led(Survey(bundle, runner, beacons).run(on_forecast))

    async def update(self, plan: Plan, observers: Observers | None = None) -> Outcome:
        """Update the boards, in place if that can be. The caller must hold `managing`."""
        observers = observers or Observers()
        await self.connect()
        try:
            if not plan.provision:
                return await self._led(self._update_labels(plan, observers))
            new_runner = partial(self._runner, plan.new, observers.progress, self._other_builds(plan))
            provisioner = Provisioner(plan, self.session, new_runner, self.records, observers)
            return await self._led(provisioner.run(partial(self._update_labels, plan, observers)))
        finally:
            self.disruptions += 1

    async def _update_labels(self, plan: Plan, observers: Observers) -> Outcome:
        if plan.new.lineage and plan.new.digest == self.session.served[0].digest:
            try:
                return await self._update_in_place(plan, observers)
            except NeedsWholeBuildError as error:
                if plan.only is not None:
                    raise CheckError(str(error)) from None
                observers.warn(f"every board gets a whole new build, since {error}")
                if plan.old and plan.old.digest == plan.new.digest:  # until then they keep the ids that it gave them
                    self.builds.add(Holdings(self.records, plan.old, self.gateways, plan.healed_at).bundle())
                plan = replace(plan, new=plan.new.apart_from([plan.new.build_id, *plan.taken_ids]))
        return await self._update_whole(plan, observers)

    async def _update_in_place(self, plan: Plan, observers: Observers) -> Outcome:
        if self.gateway not in plan.new:
            raise InputError(f"the new bundle has no node {self.gateway!r}, which is the gateway")
        check_gateways(plan.new, [self.gateway])
        holdings = Holdings(self.records, plan.new, self.gateways, plan.healed_at)
        if plan.old and plan.old.digest == plan.new.digest and not plan.has_records:
            Holdings(self.records, plan.old, self.gateways, plan.healed_at).retarget(holdings)
        runner = await self._runner(plan.new, observers.progress, self._other_builds(plan), holdings.roots)
        reviser = self._reviser(holdings, runner, plan.key, plan.nonces)
        self.builds.add(holdings.bundle())
        quiet = replace(observers, on_forecast=lambda seconds: None, on_build=lambda bundle: None)
        try:
            return await InPlace(plan, reviser, observers, lambda rest: self._update_whole(rest, quiet)).run()
        finally:
            self.labels_sent += len(reviser.steps.revised)
            self.builds.add(holdings.bundle())

    async def reviser(self, holdings: Holdings, key: UpdateKey, nonces: Callable[[int], bytes]) -> Reviser:
        """Return a reviser that keeps to the target's links, since only those can carry a board's packets."""
        return self._reviser(holdings, await self._runner(holdings.target, silent, [], holdings.roots), key, nonces)

    def _reviser(
        self, holdings: Holdings, runner: JobRunner, key: UpdateKey, nonces: Callable[[int], bytes]
    ) -> Reviser:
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
            return await update.run()
        finally:
            self.labels_sent += update.labels_sent

    def _other_builds(self, plan: Plan) -> list[Bundle]:
        return [*self.messenger.served(), *filter(None, [plan.old])]

    async def _runner(
        self, bundle: Bundle, progress: Progress, others: list[Bundle], roots: Sequence[str] = ()
    ) -> JobRunner:
        """Prepare to visit this bundle's boards, over its links and if need be over those of the other builds.

        Paths start at the `roots`, or else at any gateway.
        """
        if not self.messenger.current():
            self.session.lead.name = await self._guarded(self._ask_name(bundle))
        topology = Topology(*(roots or [each.name for each in self.session.working]))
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

    # For the sessions

    def wants_arrivals(self) -> bool:
        return self.records.wants_arrivals()

    def known_digests(self) -> Iterable[str]:
        return self.builds.digests()

    def is_updating(self) -> bool:
        return self.session.is_updating

    def time_of_day(self, seconds: float) -> bytes:
        return time_of_day(seconds, self.zone())

    def on_identified(self, session: Session) -> None:
        bundle = self.messenger.current(session)
        session.name = str(bundle.name_with(session.served[0].node)) if bundle else ""
        if not self._choose_lead() and session is self.session.lead:
            self._check(self)
        for other in self.session.all:
            if other is not session and other.is_online and other.is_emulated != session.is_emulated:
                raise InputError("one of these gateways is emulated, and another is a real board")
            if other is not session and other.is_online and other.name == session.name != "":
                self._log("warning", f"two ports lead to a board that is node {session.name}: switch one off")
        if bundle:
            self.records.note(session.name, build=bundle.digest)
            if not (self.records.boards[session.name].firmware or "").startswith(session.release):
                self.records.note(session.name, firmware=session.release)
            self._on_management_answer(session.name)

    def _choose_lead(self) -> bool:
        """Return True if another gateway has taken the lead. Only a lost one gives it up during an update."""

        def rank(session: Session) -> int:
            if self.managing.locked() or not session.name:
                return 0
            return 2 if session.served[0].digest == self.wanted_digest() else 1

        if has_passed := self.session.choose_lead(rank):
            self.disruptions += 1
            self._check(self)
        return has_passed

    def on_online(self, session: Session) -> None:
        self._choose_lead()
        if session.name:
            self.records.note(session.name, online=session.is_online)
        self.on_change(session)

    def on_lost(self, session: Session) -> None:
        self._choose_lead()

    def on_restart(self, session: Session) -> None:
        self.disruptions += 1
        board = f"the gateway board {session.name}" if self.session.all[1:] else "the gateway board"
        self._log("note" if self.session.is_updating else "warning", f"{board} has restarted")

    def on_noticed(self, source: int, notice: Any) -> None:
        bundle = self.messenger.current()
        if bundle and bundle.digest.startswith(notice.bundle.hex()) and (reporter := bundle.name_with(source)):
            for item in notice["items"]:
                if name := bundle.name_with(item.node):
                    self.on_notice(reporter, item.news, name)

    def on_received(self, session: Session, received: list[Received]) -> None:
        self._arrivals.keep(session, received)
