"""A revision in place: only the boards whose labels change are visited, in an order that keeps heights falling.

Nothing is assumed of a board that is to change. It is checked first, and the order of sending is worked out from what
the boards hold. So a revision may be broken off anywhere, and the next one begins from there.

The gateway bears a *mark*, which changes before any label does. If the host finds a mark that it did not set, somebody
else has changed labels, and every board is checked.
"""

from collections.abc import Awaitable, Callable, Collection
from functools import partial
from typing import Any

from codec.bundle import Bundle
from codec.mgmt import MARK_BYTES
from codec.mgmt_auth import UpdateKey
from codec.node_config import final_mark
from codec.support.errors import CheckError, listing
from hoplabel.controller.holdings import Holdings
from hoplabel.controller.jobs import NO_ANSWER, Failures, Job, JobRunner
from hoplabel.controller.revision_plan import Planner, Rollout
from hoplabel.controller.revision_steps import RevisionSteps
from hoplabel.controller.source_route import SourceRoute

Compute = Callable[[Callable[[], Any]], Awaitable[Any]]  # runs a slow function, while the gateway is still polled

_MAX_MARKS = 8
_REVISION_BYTES = 4  # at the start of a mark. The rest is 0 only once all boards hold that revision


class NeedsWholeBuildError(Exception):
    """The boards cannot be changed in place. The message says why."""


class Reviser:
    def __init__(
        self,
        holdings: Holdings,
        runner: JobRunner,
        key: UpdateKey,
        nonces: Callable[[int], bytes],
        compute: Compute,
        on_rollout: Callable[[Rollout], object],
    ) -> None:
        """`on_rollout` is told of each rollout just before it is sent."""
        self.holdings, self.runner, self._nonces, self._compute = holdings, runner, nonces, compute
        self._records, self._gateway = holdings.records, holdings.gateway
        self.steps = RevisionSteps(holdings, runner.routes, key, nonces)
        self.joining: set[str] = set()  # absent boards that have answered, and are to be mended in
        self.refusals: Failures = {}  # of absent boards
        self.mark = b""  # the gateway's, once it is read
        self._has_marked = False
        self._on_rollout = on_rollout
        runner.topology.leaves = holdings.sleepers
        for name in holdings.absent | runner.topology.leaves:
            runner.topology.make_dead_end(name, None)
        for link in self._records.healing.lost_links:
            runner.topology.penalise(*link)
        self.join(holdings.absent.intersection(holdings.roots))  # they answer on their serial ports

    async def visit(self, stage: str, names: Collection[str], job: Job[None], *, patient: bool = True) -> Failures:
        return await self.runner.failures_of(stage, names, job, patient=patient)

    async def _visit_gateway(self, job: Job[None]) -> None:
        if failures := await self.visit("Checking the gateway", [self._gateway], job):
            raise CheckError(f"the gateway cannot be updated: {failures[self._gateway]}")

    async def read_gateway(self) -> bool:
        """Return whether the gateway's mark is one that the records expect. If not, put the records in doubt."""

        async def read(route: SourceRoute, name: str) -> None:
            if report := await self.steps.read(route, name):
                self.mark = report.mark

        await self._visit_gateway(read)
        self._refuse_old_boards([self._gateway])
        holdings = self.holdings
        if self.mark.hex() in holdings.marks():
            return True
        # With the target's last mark, another host may have finished that, or the gateway may be as it was flashed.
        is_final = self.mark == final_mark(holdings.target)
        is_expected = not is_final and self.mark == final_mark(holdings.bundle())
        with self._records.together():
            if not is_expected:
                holdings.doubt(holdings.differing if is_final else holdings.reachable)
            self._records.note_healing(marks=[self.mark.hex()])
        return is_expected

    def has_mark_of(self, bundle: Bundle) -> bool:
        """Say whether the last change to the labels was meant to lead to this revision."""
        return self.mark[:_REVISION_BYTES] == final_mark(bundle)[:_REVISION_BYTES]

    def _refuse_old_boards(self, names: Collection[str]) -> None:
        if old_boards := [name for name in names if name in self.steps.of_release_0_2]:
            raise NeedsWholeBuildError(f"boards of release 0.2 cannot change a label in place: {listing(old_boards)}")

    async def probe(self, names: Collection[str], through: Collection[str] = ()) -> set[str]:
        """Check absent boards, and return those that answer. Each that does may open the way to others.

        The way may also lead `through` some absent boards that have answered before.
        """
        topology, left = self.runner.topology, set(names)
        answered: set[str] = set()
        opened = self.holdings.absent.intersection(through) - self.joining if left else set()
        try:
            for name in opened:
                topology.reopen(name)
            topology.clear_failures(self.holdings.absent - opened - left)
            while batch := [name for name in sorted(left) if topology.path(name) is not None]:
                failures = await self.visit("Checking", batch, self.steps.check, patient=False)
                self.refusals |= failures
                for name in batch:
                    if failures.get(name) == NO_ANSWER and self._records.boards[name].online:
                        self._records.note(name, online=False)
                left.difference_update(batch)
                for name in [name for name in batch if name not in failures]:
                    answered.add(name)
                    topology.reopen(name)
                    left.update(other for other in topology.neighbours(name) if other in names)  # by a new way
                left -= answered
        finally:
            for name in (opened | answered) - self.joining:
                topology.make_dead_end(name, None)
        return answered

    async def test_link(self, a: str, b: str) -> bool | None:
        """Say whether a request and its answer cross a link. Return None if that cannot be told from a silent end."""
        topology = self.runner.topology
        for near, far in ((a, b), (b, a)):
            if far in topology.gateways:
                continue
            topology.make_dead_end(far, near)
            try:
                topology.clear_failures(self.holdings.absent)
                if topology.path(far) is None:
                    continue
                failures = await self.visit("", [far], self.steps.check, patient=False)
            finally:
                topology.reopen(far)
                if far in topology.leaves:
                    topology.make_dead_end(far, None)
            if failures.get(far) != NO_ANSWER:
                return True
            silent_ends = await self.visit("", [a, b], self.steps.check, patient=False)
            return None if NO_ANSWER in silent_ends.values() else False
        return None

    async def test_lost_links(self) -> None:
        """Use the lost links again that work now."""
        for link in self._records.healing.lost_links:
            if await self.test_link(*link):
                self.holdings.note_link(link, is_lost=False)

    def join(self, names: Collection[str]) -> None:
        """Have the next revision take these absent boards in again."""
        self.joining.update(names)
        for name in names:
            self.runner.topology.reopen(name)

    def admit(self, names: Collection[str]) -> None:
        """Note that the labels suit these boards again."""
        with self._records.together():
            for name in sorted(names):
                self._records.note(name, is_absent=False)
        self.joining.clear()

    def leave_out(self, names: Collection[str]) -> None:
        """Count these boards as absent. Their lost links are forgotten, since nothing can test those now."""
        with self._records.together():
            self._forget_lost_links(names)
            for name in names:
                self._records.note(name, is_absent=True)
                self.joining.discard(name)
                self.steps.statuses.pop(name, None)
                self.runner.topology.make_dead_end(name, None)

    def _forget_lost_links(self, names: Collection[str]) -> bool:
        """Forget the lost links of these boards, and say whether there were any."""
        lost_links = self._records.healing.lost_links
        if (kept := [(a, b) for a, b in lost_links if a not in names and b not in names]) != lost_links:
            self._records.note_healing(lost_links=kept)
        return kept != lost_links

    async def revise(
        self, failures: Failures, *, from_target: bool, approve: Callable[[Rollout], bool] = lambda rollout: True
    ) -> Rollout | None:
        """Bring the relays to labels that suit those that are there. Return None if a rollout is not approved.

        A board that fails is added to `failures` and left out, and then the labels are mended again.
        """
        while True:
            rollout, failed = await self._prepare(from_target)
            if not (failed or approve(rollout)):
                return None
            if not (failed := failed or await self._send(rollout)):
                return rollout
            for name in failed.keys() & self.holdings.roots:
                raise CheckError(f"the gateway {name} cannot be updated: {failed[name]}")
            failures |= failed
            self.leave_out(failed)

    async def _prepare(self, from_target: bool) -> tuple[Rollout, Failures]:
        """Mend the labels, and check the relays that must change. The rollout holds only if none of them fails."""
        relays = self.holdings.relays
        while True:
            planner = Planner(self.holdings, self.joining, from_target=from_target)
            rollout: Rollout = await self._compute(planner.rollout)
            if self._forget_lost_links(set(self.holdings.reachable).difference(relays, rollout.wanted.names)):
                continue  # a leaf with no other link has nothing to lose by trying a lost one again
            doubtful = {*rollout.relays, *self.joining} - self.steps.statuses.keys() | (self.holdings.doubted & relays)
            doubtful -= self.steps.of_release_0_2
            unchecked = [name for name in self.holdings.reachable if name in doubtful and name in rollout.wanted]
            mismatches = self.steps.mismatches
            failures = await self.visit("Checking", unchecked, self.steps.check)
            if failures or mismatches == self.steps.mismatches:
                self._refuse_old_boards(rollout.relays)
                return rollout, failures

    async def _send(self, rollout: Rollout) -> Failures:
        """Change the relays, wave by wave. If one fails, stop: the labels must then be mended again."""
        self._on_rollout(rollout)
        self.holdings.commit()
        self.leave_out(sorted(self.holdings.relays.difference(self.holdings.absent, rollout.wanted.names)))
        if (rollout.waves or rollout.leaves) and not self._has_marked:
            await self._set_mark(final_mark(self.holdings.target)[:_REVISION_BYTES] + self._unfinished())
        for done, wave in enumerate(rollout.waves):
            self.runner.progress("Mending", done, len(rollout.waves))
            if failures := await self.visit("", wave, partial(self._revise, wave)):
                return failures
        self.admit(self.joining.intersection(rollout.wanted.names))
        self.runner.topology.leaves = self.holdings.sleepers
        unfit = (self.steps.told_unfit & self.holdings.relays) - self.holdings.absent
        await self.visit("", sorted(unfit), self.steps.check)
        return {}

    async def send_to_leaves(self, images: dict[str, bytes], *, patient: bool = True) -> Failures:
        """Wake the leaves, and change those that need it. One that fails holds up no other."""

        async def check_and_revise(route: SourceRoute, name: str) -> None:
            await self.steps.check(route, name)
            if name not in self.steps.of_release_0_2:
                await self._revise(images, route, name)

        failures = await self.visit("Mending leaves", images, check_and_revise, patient=patient)
        self._refuse_old_boards([name for name, image in images.items() if image != self.holdings.image(name)])
        return failures

    async def release_leaves(self) -> None:
        if self.runner.has_woken:
            await self.runner.release_leaves()

    async def finish(self) -> None:
        """Tell the gateway if all boards hold the target, so that another host can trust that."""
        if self.holdings.is_as_targeted and self.mark != final_mark(self.holdings.target):
            await self._set_mark(final_mark(self.holdings.target))

    async def _revise(self, images: dict[str, bytes], route: SourceRoute, name: str) -> None:
        await self.steps.revise(route, name, images[name])

    def _unfinished(self) -> bytes:
        """Return a random end for a mark, which is not all zeros."""
        size = MARK_BYTES - _REVISION_BYTES
        return (int.from_bytes(self._nonces(size)) or 1).to_bytes(size)

    async def _set_mark(self, mark: bytes) -> None:
        self._records.note_healing(marks=[*self.holdings.marks(), mark.hex()][-_MAX_MARKS:])
        await self._visit_gateway(lambda route, name: self.steps.mark(route, name, mark))
        self._records.note_healing(marks=[mark.hex()])
        self.mark, self._has_marked = mark, mark != final_mark(self.holdings.target)
