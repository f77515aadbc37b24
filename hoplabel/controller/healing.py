"""Healing: mending the labels when nodes or links are gone, and again when they are back.

It changes labels only, and only in place. Where that cannot serve, it leaves a note for `status`.
"""

import secrets
from collections import Counter
from collections.abc import Callable
from typing import NoReturn

from codec.bundle import Bundle
from codec.serial import News
from codec.support.errors import CheckError, InputError, listing
from hoplabel.controller.concurrency import first_of, task_group
from hoplabel.controller.controller import Controller, Log
from hoplabel.controller.detection import Detector
from hoplabel.controller.holdings import Holdings
from hoplabel.controller.patience import Patience, WriteBudget
from hoplabel.controller.revision import Failures, NeedsWholeBuildError, Reviser
from hoplabel.controller.revision_plan import Rollout
from hoplabel.controller.rounds import Rounds

_LOOK_SLOTS = 512
_MAX_DELAY_WAITS = 6  # for which a mending waits for further findings
_RETRY_WAITS = 100  # after a mending has failed
_WORDS_AT_ONCE = 32
_LINKS_PER_CHECK = 2  # that are tried before a board counts as silent. The next check tries others


class Healer:
    def __init__(
        self,
        controller: Controller,
        target: Callable[[], Bundle],
        key: bytes,
        log: Log,
        nonces: Callable[[int], bytes] = secrets.token_bytes,
    ) -> None:
        """`target` returns the build that the boards should run, and `key` is the owner's update key."""
        self._controller, self._session, self._records = controller, controller.session, controller.records
        self._target, self._key, self._nonces, self._log = target, key, nonces, log
        self._patience = Patience(self._now_ms, lambda: self._session.timing.slot_ms)
        self._budget = WriteBudget(self._now_ms)
        self._detector = Detector(self._patience, self._now_ms, self._note)
        self._rounds = Rounds(self._session, self._detector)
        self._reviser: Reviser | None = None
        self._updates = -1  # the controller's count of them, when the healer last looked
        self._mend_since_ms: float | None = None  # since when a mending is needed
        self._not_before_ms = 0.0
        self._silent_leaves: dict[str, set[str]] = {}  # each with the relays that have reported it
        self._pinging: set[str] = set()
        self._gone_leaves: set[str] = set()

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
                if controller.managing.locked() or session.served[0].digest != self._target().digest:
                    continue
                self._read_records()
                for name in sorted(self._silent_leaves.keys() - self._pinging):
                    tasks.create_task(self._ping_leaf(name))
                if self._has_work():
                    async with controller.managing:  # a survey or an apply takes precedence
                        await first_of(self._work(), session.until(lambda: controller.managing.waiting))
        raise AssertionError

    # Hints

    def _on_notice(self, reporter: str, news: int, name: str) -> None:
        bundle = self._target()
        if name not in bundle:
            return
        if not bundle.is_leaf[bundle.id_of(name)]:
            self._detector.on_notice(reporter, news, name, is_absent=self._records.boards[name].is_absent)
        elif news != News.SILENT:
            self._records.note(name, online=True)
        else:
            self._silent_leaves.setdefault(name, set()).add(reporter)

    def _read_records(self) -> None:
        """Take hints from what messages, pings and reports have shown."""
        relays = self._reviser.holdings.relays if self._reviser else ()
        for name, board in self._records.boards.items():
            if board.online is False and not board.is_absent and name in relays:
                self._detector.suspect(name, "a message or a ping got no answer")
            elif board.online and board.is_absent and name in relays and not self._is_joining(name):
                self._detector.hear(name, "the host has heard from it")
            elif board.online and name in self._gone_leaves:
                self._gone_leaves.remove(name)
                self._note(f"back: {name} (it has been heard again)")

    def _is_joining(self, name: str) -> bool:
        return bool(self._reviser and name in self._reviser.joining)

    async def _ping_leaf(self, name: str) -> None:
        """Check a leaf by a ping, which waits for it to wake. If that fails, only a link to it may be lost."""
        self._pinging.add(name)
        since = self._controller.now()
        is_confirmed = (await self._controller.messenger.ping(name)).confirmed
        self._pinging.remove(name)
        reporters = self._silent_leaves.pop(name)
        if is_confirmed:
            return
        was_online = self._records.boards[name].online is not False
        self._controller.messenger.on_silence(name, since)
        if was_online and self._records.boards[name].online is False:
            self._gone_leaves.add(name)
            self._note(f"gone: {name} (a neighbour reported it silent). It is a leaf, so no label changes")
        if was_online or self._records.boards[name].online:
            lost_links = [link for link in self._records.healing.lost_links if name in link]
            for link in [*lost_links, *((name, reporter) for reporter in sorted(reporters))]:
                self._detector.doubt_link(*link, "a relay reported a leaf silent")

    # Work

    def _has_work(self) -> bool:
        detector, is_stale = self._detector, self._updates != self._controller.updates
        return (
            is_stale
            or detector.has_work
            or bool(detector.waiting_for_word)
            or self._rounds.is_due
            or self._is_time_to_mend()
        )

    def _is_time_to_mend(self) -> bool:
        if self._detector.findings and self._mend_since_ms is None:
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
            elif words := sorted(self._detector.waiting_for_word)[:_WORDS_AT_ONCE]:
                await self._detector.give_word(reviser, words)
            elif self._rounds.is_due:
                await self._rounds.check_one(reviser, self._controller.now())
            await self._tidy(reviser)
        except NeedsWholeBuildError as error:
            self._end_mending(str(error))
        except (CheckError, InputError) as error:
            self._log("warning", f"cannot mend the labels: {error}")
            self._not_before_ms = self._now_ms() + _RETRY_WAITS * self._patience.usual_ms

    async def _current_reviser(self) -> Reviser:
        """Return the reviser. After an update, or at the start, the labels may be unfinished or not as recorded."""
        controller, target = self._controller, self._target()
        if self._reviser and self._updates == controller.updates and self._reviser.holdings.target is target:
            return self._reviser
        holdings = Holdings(self._records, target, controller.gateway, heals=True)
        self._reviser, self._updates = await self._new_reviser(holdings), controller.updates
        if self._can_mend(target) and not (await self._reviser.read_gateway() and holdings.is_as_targeted):
            self._mend_since_ms = self._now_ms()
        return self._reviser

    async def _new_reviser(self, holdings: Holdings) -> Reviser:
        reviser = await self._controller.reviser(holdings, self._key, self._nonces)
        reviser.runner.topology.max_failures = _LINKS_PER_CHECK
        return reviser

    def _can_mend(self, target: Bundle) -> bool:
        return bool(target.lineage) and self._session.release != "0.2"

    async def _tidy(self, reviser: Reviser) -> None:
        self._note_passed(reviser)
        await reviser.release_leaves()
        if reviser is self._reviser and reviser.steps.surprises and self._mend_since_ms is None:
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
        try:
            await reviser.read_gateway()
            rollout = await reviser.revise(failures, from_target=False, approve=self._approve)
            if not rollout:
                return
            self._note_left_out(holdings, rollout, absent_before, failures)
            boards = self._records.boards
            leaves = {name: image for name, image in rollout.leaves.items() if not boards[name].is_straggler}
            for name in await reviser.send_to_leaves(leaves):
                self._records.note(name, is_straggler=True)
        finally:
            self._controller.labels_sent += len(revised)
            self._controller.builds.add(holdings.bundle())
        cause = ", ".join(f"{count:,} {what}" for what, count in detector.findings.items())
        if revised:
            labels = f"{len(revised):,} {'label' if len(revised) == 1 else 'labels'}"
            cause = cause or "the boards did not hold the labels that they should"
            self._note(f"mended {labels} in {(self._now_ms() - start_ms) / 1000:,.1f} s ({cause})")
        elif cause:
            self._note(f"no label had to change ({cause})")
        self._end_mending("")
        self._reviser = await self._new_reviser(holdings)

    def _note_left_out(self, holdings: Holdings, rollout: Rollout, absent_before: set[str], failures: Failures) -> None:
        left_out = [name for name in holdings.reachable if name not in rollout.wanted and name not in absent_before]
        reasons = dict.fromkeys(left_out, "it is cut off")
        reasons |= {
            name: refusal or "it did not answer when its label had to change" for name, refusal in failures.items()
        }
        with self._records.together():
            for name in reasons:
                if not failures.get(name):
                    self._records.note(name, online=False)
        self._detector.note_gone({name: reason for name, reason in reasons.items() if name in holdings.relays})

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
        if trouble:
            self._log("warning", f"cannot mend this network, since {trouble}: run `hoplabel status`")
        if trouble != self._records.healing.trouble:
            self._records.note_healing(trouble=trouble)
        self._detector.findings.clear()
        if self._reviser:
            self._reviser.steps.surprises = 0
        self._mend_since_ms = None
