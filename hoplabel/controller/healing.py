"""Healing: mending the labels when nodes or links are gone, and again when they are back.

It changes labels only, and only in place. Where that cannot serve, it leaves a note for `status`.
"""

import secrets
from collections import Counter
from collections.abc import Callable
from typing import NoReturn, Protocol

from codec.bundle import Bundle
from codec.mgmt_auth import UpdateKey
from codec.support.errors import CheckError, InputError, listing
from hoplabel.controller.concurrency import first_of, task_group
from hoplabel.controller.controller import Controller, Log
from hoplabel.controller.detection import Detector
from hoplabel.controller.holdings import Holdings
from hoplabel.controller.jobs import NO_ANSWER, Failures
from hoplabel.controller.leaf_healing import LeafHealer
from hoplabel.controller.patience import Patience, WriteBudget
from hoplabel.controller.revision import NeedsWholeBuildError, Reviser
from hoplabel.controller.revision_plan import Rollout
from hoplabel.controller.revision_steps import OTHER_BUILD
from hoplabel.controller.rounds import Rounds

_LOOK_SLOTS = 512
_MAX_DELAY_WAITS = 6  # for which a mending waits for further findings
_FIRST_RETRY_WAITS = 4  # after a mending has failed. They double with each failure
_MAX_RETRY_WAITS = 2048
_VERDICTS_AT_ONCE = 32
_LINKS_PER_CHECK = 2  # that are tried before a board counts as silent. The next check tries others


class Healed(Protocol):
    """What the healer needs to know of its network. An `apply` may change each."""

    @property
    def bundle(self) -> Bundle:
        """The build that the boards should run."""

    @property
    def healed_at(self) -> str: ...
    @property
    def update_key(self) -> UpdateKey: ...


class Healer:
    def __init__(
        self, controller: Controller, network: Healed, log: Log, nonces: Callable[[int], bytes] = secrets.token_bytes
    ) -> None:
        self._controller, self._session, self._records = controller, controller.session, controller.records
        self._network, self._nonces, self._log = network, nonces, log
        self._patience = Patience(self._now_ms, lambda: self._session.timing.slot_ms)
        self._budget = WriteBudget(self._now_ms)
        self._detector = Detector(self._patience, self._now_ms, self._note)
        self._rounds = Rounds(self._session, self._detector)
        self._leaves = LeafHealer(controller, self._detector, self._note)
        self._reviser: Reviser | None = None
        self._disruptions = -1  # the controller's count of them, when the healer last looked
        self._mend_since_ms: float | None = None  # since when a mending is needed
        self._not_before_ms = 0.0
        self._retry_ms, self._retry_waits = 0.0, _FIRST_RETRY_WAITS

    def _now_ms(self) -> float:
        return self._session.now_ms

    def _note(self, text: str) -> None:
        self._log("note", text)

    async def run(self) -> NoReturn:
        controller, session = self._controller, self._session
        controller.on_notice = self._on_notice
        async with task_group() as tasks:
            while True:
                await session.identified()
                await session.sleep(_LOOK_SLOTS)
                if controller.managing.locked() or session.served[0].digest != self._network.bundle.digest:
                    continue
                self._read_records()
                for name in self._leaves.to_ping:
                    tasks.create_task(self._leaves.ping(name))
                if self._has_work():
                    async with controller.managing:  # a survey or an apply takes precedence
                        await first_of(self._work(), session.until(lambda: controller.managing.waiting))
        raise AssertionError

    # Hints

    def _on_notice(self, reporter: str, news: int, name: str) -> None:
        bundle = self._network.bundle
        if name not in bundle or reporter not in bundle:
            return
        boards = self._records.boards
        if bundle.is_leaf[bundle.id_of(name)]:
            self._leaves.on_notice(reporter, news, name)
        else:
            self._detector.on_notice(reporter, news, name, is_absent=boards[name].is_absent)
        if boards[reporter].is_absent and not self._is_joining(reporter):
            self._detector.hear(reporter, "it has sent a notice", is_fresh=True)

    def _read_records(self) -> None:
        """Take hints from what messages, pings and reports have shown."""
        relays = self._reviser.holdings.relays if self._reviser else ()
        for name, board in self._records.boards.items():
            if board.online is False and not board.is_absent and name in relays:
                self._detector.suspect(name, "a message or a ping got no answer")
            elif board.online and board.is_absent and name in relays and not self._is_joining(name):
                self._detector.hear(name, "the host has heard from it")
        self._leaves.note_returns()

    def _is_joining(self, name: str) -> bool:
        return bool(self._reviser and name in self._reviser.joining)

    # Work

    def _has_work(self) -> bool:
        if not self._reviser or self._disruptions != self._controller.disruptions:
            return True
        return (
            self._detector.has_work
            or bool(self._detector.waiting_for_verdict)
            or self._leaves.has_work(self._reviser)
            or self._rounds.is_due
            or self._is_time_to_mend()
        )

    def _is_time_to_mend(self) -> bool:
        is_retry = self._records.healing.trouble and self._now_ms() >= self._retry_ms
        if (self._detector.findings or is_retry) and self._mend_since_ms is None:
            self._mend_since_ms = self._now_ms()
        if self._mend_since_ms is None or self._now_ms() < self._not_before_ms:
            return False
        is_overdue = self._now_ms() - self._mend_since_ms > _MAX_DELAY_WAITS * self._patience.usual_ms
        return is_overdue or not self._detector.is_settling

    async def _work(self) -> None:
        try:
            reviser = await self._current_reviser()
            self._read_records()
            await self._detector.look(reviser)
            if self._is_time_to_mend():
                await self._mend(reviser)
            elif waiting := sorted(self._detector.waiting_for_verdict)[:_VERDICTS_AT_ONCE]:
                await self._detector.give_verdicts(reviser, waiting)
            elif self._leaves.has_work(reviser):
                await self._leaves.work(reviser)
            elif self._rounds.is_due:
                await self._rounds.check_one(reviser, self._controller.now())
            await self._tidy(reviser)
        except (NeedsWholeBuildError, CheckError, InputError) as error:
            self._end_mending(str(error))
        except MemoryError:
            self._end_mending("the host has too little memory")

    async def _current_reviser(self) -> Reviser:
        """Return the reviser. At the start, and after a disruption, the labels may be unfinished or not as recorded."""
        controller, target, disruptions = self._controller, self._network.bundle, self._controller.disruptions
        if self._reviser and self._disruptions == disruptions and self._reviser.holdings.target is target:
            return self._reviser
        holdings = Holdings(self._records, target, controller.gateways, self._network.healed_at)
        self._reviser, self._disruptions, self._retry_ms = await self._new_reviser(holdings), disruptions, 0
        self._leaves.plan({})
        if self._can_mend(target) and self._mend_since_ms is None:
            self._mend_since_ms = self._now_ms()  # which stands if the look at the gateway is broken off
            if await self._reviser.read_gateway() and holdings.is_as_targeted:
                self._mend_since_ms = None
        return self._reviser

    async def _new_reviser(self, holdings: Holdings) -> Reviser:
        reviser = await self._controller.reviser(holdings, self._network.update_key, self._nonces)
        reviser.runner.topology.max_failures = _LINKS_PER_CHECK
        return reviser

    def _can_mend(self, target: Bundle) -> bool:
        return bool(target.lineage) and self._session.release != "0.2"

    async def _tidy(self, reviser: Reviser) -> None:
        self._note_passed(reviser)
        if not self._leaves.images:
            await reviser.release_leaves()
        if reviser is self._reviser and reviser.steps.mismatches and self._mend_since_ms is None:
            self._mend_since_ms = self._now_ms()  # a board holds another label than was thought, as after a flashing
        if self._mend_since_ms is None and not (self._detector.has_open_cases or self._detector.findings):
            reviser.steps.statuses.clear()  # the next mending must check its boards anew

    def _note_passed(self, reviser: Reviser) -> None:
        """Note that the boards which have passed an answer on are alive."""
        passed = reviser.runner.routes.passed
        with self._records.together():
            for name in sorted(passed & reviser.holdings.relays):
                board = self._records.boards[name]
                if board.online is not False:
                    self._records.note(name, online=True)
                if board.online and board.build:  # or else it is still to be asked what it runs
                    self._records.note(name, last_seen=round(self._controller.now(), 3))
        passed.clear()

    async def _mend(self, reviser: Reviser) -> None:
        holdings, detector, start_ms = reviser.holdings, self._detector, self._now_ms()
        if not self._can_mend(holdings.target):
            reviser.admit(reviser.joining)
            cause = "its gateway is of release 0.2" if holdings.target.lineage else "its build has no room to mend"
            self._end_mending(cause if holdings.absent or self._records.healing.lost_links else "")
            return
        failures: Failures = {}
        absent_before, revised = holdings.absent - reviser.joining, reviser.steps.revised
        revised.clear()
        if self._not_before_ms:  # it has waited, and boards may have died since they were checked
            self._not_before_ms = 0
            reviser.steps.forget_checks()
        try:
            await reviser.read_gateway()
            rollout = await reviser.revise(failures, from_target=False, approve=self._approve)
            if not rollout:
                return
            self._note_left_out(holdings, rollout, absent_before, failures)
            self._leaves.plan(rollout.leaves)
        finally:
            self._controller.labels_sent += len(revised)
            self._controller.builds.add(holdings.bundle())
        cause = ", ".join(f"{count:,} {what}" for what, count in detector.findings.items())
        if revised:
            labels = f"{len(revised):,} {'label' if len(revised) == 1 else 'labels'}"
            cause = cause or "the boards did not hold the labels that they should"
            self._note(f"mended {labels} in {(self._now_ms() - start_ms) / 1000:,.1f} s ({cause})")
        elif cause:
            self._note(f"no {'relay' if self._leaves.images else 'label'} had to change ({cause})")
        self._end_mending("")
        self._reviser = await self._new_reviser(holdings)

    def _note_left_out(self, holdings: Holdings, rollout: Rollout, absent_before: set[str], failures: Failures) -> None:
        left_out = [name for name in holdings.reachable if name not in rollout.wanted and name not in absent_before]
        reasons = dict.fromkeys(left_out, "it is cut off")
        for name, refusal in failures.items():
            answer = "it was silent" if refusal == NO_ANSWER else f"it refused: {refusal}"
            reasons[name] = f"its label had to change, but {answer}"
        with self._records.together():
            for name in reasons:
                if failures.get(name, NO_ANSWER) == NO_ANSWER:
                    self._records.note(name, online=False)
        self._detector.note_gone({name: reason for name, reason in reasons.items() if name in holdings.relays})
        self._detector.note_refusing(
            name for name, refusal in failures.items() if refusal not in (NO_ANSWER, OTHER_BUILD)
        )
        self._leaves.note_cut_off(reasons.keys() - holdings.relays)

    def _approve(self, rollout: Rollout) -> bool:
        """Say whether the boards' flash can bear a rollout now, and if so count its writes."""
        writes = Counter(name for wave in [*rollout.waves, rollout.leaves] for name in wave)
        if writes:
            writes[self._controller.gateway] += 1  # for its mark
        if waits := self._budget.waits_ms(writes):
            self._not_before_ms = self._now_ms() + max(waits.values())
            minutes = max(waits.values()) / 60_000
            self._note(f"mending waits {minutes:,.0f} minutes, to spare the flash of {listing(sorted(waits))}")
            return False
        self._budget.spend(writes)
        return True

    def _end_mending(self, trouble: str) -> None:
        """End the need to mend. `trouble` says why the labels could not be mended, and is empty if they are."""
        is_news = trouble != self._records.healing.trouble
        if trouble and (is_news or self._detector.findings):
            self._log("warning", f"cannot mend this network, since {trouble}: run `hoplabel status`")
        if is_news:
            self._records.note_healing(trouble=trouble)
        self._retry_ms = self._now_ms() + self._retry_waits * self._patience.usual_ms
        self._retry_waits = min(2 * self._retry_waits, _MAX_RETRY_WAITS) if trouble else _FIRST_RETRY_WAITS
        self._detector.findings.clear()
        if trouble:
            self._leaves.plan({})
        if self._reviser:
            self._reviser.steps.forget_checks()
        self._mend_since_ms = None
