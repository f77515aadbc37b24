"""Running one job at many boards, several at a time, and keeping the leaves awake for it."""

import asyncio
import math
from collections.abc import Callable, Collection, Coroutine, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, Generic, TypeVar

from codec.mgmt import SURVEY_PARAMETERS, Opcode
from codec.support.errors import CheckError, FormatError
from codec.support.progress import Progress
from hoplabel.controller.concurrency import task_group
from hoplabel.controller.source_route import RefusedError, SourceRoute, SourceRoutes, UnreachableError
from hoplabel.controller.topology import Topology

T = TypeVar("T")
Job = Callable[[SourceRoute, str], Coroutine[Any, Any, T]]
Failures = dict[str, str]  # by board: why it refused, or else `NO_ANSWER`

NO_ANSWER = "no answer"
LEAD_IN_ROUNDS = 3  # in which a survey's announcement spreads
_MAX_ROUNDS = 0xFFFF
_WAKE_ROUND_SLOTS = 512
LEAF_CHANCES = 3
_RETRY_SLOTS = 512
_RESTART_MS = 4000  # a second try waits at least as long as a board takes to restart


class Outcomes(Generic[T]):
    def __init__(self) -> None:
        self.done: dict[str, T] = {}
        self.refusals: dict[str, str] = {}

    def __contains__(self, name: str) -> bool:
        return name in self.done or name in self.refusals

    def __len__(self) -> int:
        return len(self.done) + len(self.refusals)


class JobRunner:
    def __init__(
        self,
        routes: SourceRoutes,
        progress: Progress,
        on_answer: Callable[[str], object] = lambda name: None,
        may_sleep: Callable[[str], bool] = lambda name: False,
    ) -> None:
        """`may_sleep` says whether a board could be a leaf, although the topology does not have it as one."""
        self._on_answer, self._may_sleep = on_answer, may_sleep
        self.routes, self._session, self.progress = routes, routes.session, progress
        self.stay_awake_ms = 0.0  # how long leaves should stay awake, once they are woken
        self.has_woken = False  # the leaves, and not released them since
        self.least_window = 0  # for boards that are likely to be silent, since waiting for those leaves the air free
        self.leaves_are_awake: Callable[[], bool] = lambda: True  # False only while they are waking
        self._away: set[str] = set()

    @property
    def topology(self) -> Topology:
        return self.routes.topology

    @property
    def poll_slots(self) -> float:
        return self.routes.timing.poll_slots if self.topology.leaves else 0

    @contextmanager
    def keeping_to(self, links: Topology) -> Iterator[None]:
        """Visit boards over these links alone."""
        usual, self.routes.topology = self.topology, links
        links.leaves = usual.leaves
        try:
            yield
        finally:
            self.routes.topology = usual

    def _has_room_for(self, name: str, free: list[SourceRoute]) -> bool:
        window = min(self.routes.window, self.routes.timing.window(len(self.topology.path(name) or ())))
        return bool(free) and self.routes.under_way + 1 <= max(window, self.least_window)

    async def _wait(self, condition: Callable[[], bool], stage: str, slots: float) -> None:
        start_ms = self._session.now_ms
        total_ms = round(slots * self.routes.timing.slot_ms)

        def report_and_check() -> bool:
            self.progress(stage, min(self._session.now_ms - start_ms, total_ms) // 1000, total_ms // 1000)
            return condition()

        await self._session.until(report_and_check)

    async def rest(self, slots: float, stage: str) -> None:
        await self._wait(self._session.after(slots), stage, slots)

    async def start_survey(self, slots: int, rounds: float, first: int = 0, beacons: int = 0) -> set[bytes]:
        """Announce a survey on each island, and return their numbers. One without beacons only keeps leaves awake."""
        timing = {"slots": slots, "rounds": min(math.ceil(rounds), _MAX_ROUNDS), "first": first, "beacons": beacons}
        outcomes: Outcomes[bytes] = Outcomes()
        request = bytes([Opcode.START_SURVEY]) + SURVEY_PARAMETERS.build(timing)
        await self._round(self.topology.one_root_an_island(), lambda route, name: route.ask(name, request), outcomes)
        if self.topology.gateway not in outcomes.done:
            cause = outcomes.refusals.get(self.topology.gateway, NO_ANSWER)
            raise CheckError(f"the gateway cannot announce to the boards: {cause}")
        return set(outcomes.done.values())

    def add_possible_leaves(self, names: Collection[str]) -> None:
        self.topology.leaves.update(filter(self._may_sleep, names))

    async def wake_leaves(self) -> None:
        if self.topology.leaves:
            slots = self.stay_awake_ms / self.routes.timing.slot_ms + (LEAF_CHANCES + 1) * self.poll_slots
            await self.start_survey(_WAKE_ROUND_SLOTS, slots / _WAKE_ROUND_SLOTS)
            self.leaves_are_awake, self.has_woken = self._session.after(self.poll_slots), True

    async def release_leaves(self) -> None:
        if self.topology.leaves or self.has_woken:
            self.has_woken = False
            await self.start_survey(_WAKE_ROUND_SLOTS // 4, LEAD_IN_ROUNDS)

    async def visit(
        self,
        stage: str,
        names: Collection[str],
        job: Job[T],
        *,
        backwards: bool = False,
        wake: bool = True,
        patient: bool = True,
    ) -> Outcomes[T]:
        """Run the job at each board. Boards that do not answer get no outcome.

        `backwards` takes the far end of each path first. Unless it is `patient`, each board gets only one try.
        """
        outcomes: Outcomes[T] = Outcomes()

        def report() -> None:
            if stage:
                self.progress(stage, len(outcomes), len(everyone))

        async def visit_in_rounds(names: Collection[str]) -> None:
            """Go on until a second try for everyone has gained nothing."""
            for tries in range(_MAX_ROUNDS):
                before = len(outcomes)
                left = [name for name in names if name not in outcomes]
                self.topology.clear_failures(self._away - set(left))
                if left and tries:
                    await self._session.sleep(max(_RETRY_SLOTS, _RESTART_MS / self._session.timing.slot_ms))
                order = self.topology.in_order(left)
                if backwards:
                    order.reverse()
                await self._round(order, job, outcomes, report)
                if not (left and patient) or (tries and len(outcomes) == before):
                    return

        everyone = list(names)
        if not self.leaves_are_awake():
            await visit_in_rounds([name for name in everyone if name not in self.topology.leaves])
        for chance in range(LEAF_CHANCES if wake and patient else 1):
            waiting = [name for name in everyone if name not in outcomes]
            if chance:
                self.add_possible_leaves(waiting)
            if not self.topology.leaves.isdisjoint(waiting):
                if chance:
                    await self.wake_leaves()
                await self._wait(self.leaves_are_awake, "Waiting for leaves", self.poll_slots)
            elif chance:
                break
            await visit_in_rounds(everyone)
        self._away = self._away - set(everyone) | {name for name in everyone if name not in outcomes}
        return outcomes

    async def failures_of(self, stage: str, names: Collection[str], job: Job[Any], **options: bool) -> Failures:
        """Run the job at each board, and return those at which it was not done. Leaves are woken if need be."""
        if not (self.has_woken or self.topology.leaves.isdisjoint(names)):
            await self.wake_leaves()
        outcomes = await self.visit(stage, names, job, **options)
        return {name: outcomes.refusals.get(name, NO_ANSWER) for name in names if name not in outcomes.done}

    async def _round(
        self, names: list[str], job: Job[T], outcomes: Outcomes[T], report: Callable[[], object] = lambda: None
    ) -> None:
        free = self.routes.all[::-1]

        async def run(route: SourceRoute, name: str) -> None:
            try:
                outcomes.done[name] = await job(route, name)
            except (RefusedError, FormatError) as refusal:  # any holder of the network key can garble an answer
                outcomes.refusals[name] = str(refusal)
            except UnreachableError:
                pass
            if name in outcomes:
                self._on_answer(name)
            free.append(route)  # it is used next, since it lies nearest to the next board
            report()

        async with task_group() as tasks:
            for name in names:
                await self._session.until(partial(self._has_room_for, name, free))
                tasks.create_task(run(free.pop(), name))
                await asyncio.sleep(0)  # so that its request counts as under way
