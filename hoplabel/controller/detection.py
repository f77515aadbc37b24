"""Finding out which nodes and links are gone, and which are back. The host learns that only from frames.

A *hint* says where to look: a neighbour's notice, a message that got no answer, or a report from an absent node. The
host then checks the node itself, by a source route. It acts only if a second check, after a wait, has the same result.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass
from typing import TypeVar

from codec.serial import News
from codec.support.errors import listing
from hoplabel.controller.jobs import NO_ANSWER, Failures
from hoplabel.controller.patience import Patience
from hoplabel.controller.revision import Reviser
from hoplabel.controller.revision_steps import OTHER_BUILD

Link = tuple[str, str]  # with the names in order
Subject = TypeVar("Subject", str, Link)

_CHECKS_AT_ONCE = 6  # with more, they jam the air near the gateway
_LINK_WAITS = 8  # a link must fail for so many times longer than a node, since links fade and recover
_RETRY_WAITS = 8  # before an absent node that did not answer is checked again on a hint
# A board that has refused its label stays absent for so long, since each try costs its neighbours writes.
_REFUSAL_MS = 86_400_000


@dataclass
class _Case:
    """A node or a link that has been found in another state than the labels assume."""

    reason: str
    since_ms: float
    due_ms: float  # of its next check


class Detector:
    def __init__(self, patience: Patience, now_ms: Callable[[], float], log: Callable[[str], object]) -> None:
        self._patience, self._now_ms, self._log = patience, now_ms, log
        self.suspects: dict[str, str] = {}  # to be checked now, each with the reason
        self.heard: dict[str, str] = {}  # absent nodes that may be back
        self.doubtful_links: dict[Link, str] = {}
        self.waiting_for_verdict: set[str] = set()  # restarted nodes, to be told whether they are fit
        self._silent: dict[str, _Case] = {}
        self._back: dict[str, _Case] = {}
        self._links: dict[Link, _Case] = {}
        self._failed_ms: dict[str, float] = {}  # when each absent node was last checked in vain
        self._refused_ms: dict[str, float] = {}
        self.findings: Counter[str] = Counter()  # what the next mending is for

    # Hints

    def on_notice(self, reporter: str, news: int, name: str, *, is_absent: bool) -> None:
        if news == News.STARTED:
            self.waiting_for_verdict.add(name)
        if is_absent and news != News.SILENT:
            self.hear(name, "it has started" if news == News.STARTED else "a neighbour has heard it", is_fresh=True)
        elif news == News.SILENT and not is_absent:
            self.suspect(name, "a neighbour reported it silent")
            self.doubt_link(reporter, name, "one end reported the other silent")

    def suspect(self, name: str, reason: str) -> None:
        if name not in self._silent:
            self.suspects.setdefault(name, reason)

    def hear(self, name: str, reason: str, *, is_fresh: bool = False) -> None:
        """Take a hint that an absent node is back. Unless it `is_fresh`, a recent check that failed outweighs it."""
        since_failure_ms = self._now_ms() - self._failed_ms.get(name, -math.inf)
        if name not in self._back and (is_fresh or since_failure_ms > _RETRY_WAITS * self._patience.usual_ms):
            self.heard.setdefault(name, reason)

    def doubt_link(self, a: str, b: str, reason: str) -> None:
        if (link := (min(a, b), max(a, b))) not in self._links:
            self.doubtful_links.setdefault(link, reason)

    @property
    def has_work(self) -> bool:
        return bool(self.suspects or self.heard or self.doubtful_links) or self._is_due_within(0, self._links)

    @property
    def is_settling(self) -> bool:
        """Whether more findings are likely soon, which one mending could serve too."""
        return bool(self.suspects or self.heard) or self._is_due_within(self._patience.usual_ms, {})

    @property
    def has_open_cases(self) -> bool:
        return bool(self._silent or self._back)

    def _is_due_within(self, milliseconds: float, links: dict[Link, _Case]) -> bool:
        cases = [*self._silent.values(), *self._back.values(), *links.values()]
        return any(case.due_ms <= self._now_ms() + milliseconds for case in cases)

    def _due(self, cases: dict[Subject, _Case]) -> list[Subject]:
        return sorted(subject for subject, case in cases.items() if case.due_ms <= self._now_ms())

    def _open(self, cases: dict[Subject, _Case], subject: Subject, reason: str, waits: float = 1) -> None:
        cases.setdefault(subject, _Case(reason, self._now_ms(), self._now_ms() + waits * self._patience.usual_ms))

    def _close(self, cases: dict[Subject, _Case], confirmed: Iterable[Subject], waits: float = 1) -> dict[Subject, str]:
        """Close and return the confirmed cases that have lasted long enough. The others get one more check."""
        closed, postponed = {}, []
        for subject in confirmed:
            case = cases[subject]
            case.due_ms = case.since_ms + waits * self._patience.wait_ms(subject)
            if case.due_ms <= self._now_ms():
                closed[subject] = cases.pop(subject).reason
                self._patience.note_change(subject)
            else:
                postponed.append(_named(subject))
        if postponed:
            self._log(f"waiting longer for these, since they have come and gone before: {listing(postponed)}")
        return closed

    def _tell(self, what: str, reasons: dict[Subject, str]) -> None:
        by_reason = defaultdict(list)
        for subject, reason in reasons.items():
            by_reason[reason].append(_named(subject))
        for reason, names in by_reason.items():
            self._log(f"{what}: {listing(names)} ({reason})")
        if reasons:
            self.findings[what] += len(reasons)

    # Checks

    async def look(self, reviser: Reviser) -> None:
        """Follow up every hint, and repeat the checks that are due."""
        await self._find_silent(reviser)
        await self._confirm_silent(reviser)
        await self._find_returned(reviser)
        await self._confirm_returned(reviser)
        await self._test_links(reviser)

    async def give_verdicts(self, reviser: Reviser, names: list[str]) -> None:
        """Tell nodes that wait for it whether they are fit. One that is still absent must not stop waiting."""
        self.waiting_for_verdict.difference_update(names)
        holdings = reviser.holdings
        members = [
            name
            for name in names
            if name in holdings.relays and (name in reviser.joining or name not in holdings.absent)
        ]
        await reviser.visit("", members, reviser.steps.check, patient=False)
        await reviser.probe([name for name in names if name in self._back], through=self._back)

    async def _silent_among(self, reviser: Reviser, names: Collection[str]) -> Failures:
        """Return the boards that are of no use to the routes: the silent, and those that run another build."""
        runner = reviser.runner
        runner.topology.avoid([*self.suspects, *self._silent])
        runner.least_window = 0 if runner.routes.timing.duty_factor else _CHECKS_AT_ONCE
        try:
            failures = await reviser.visit("", names, reviser.steps.check, patient=False)
        finally:
            runner.least_window = 0
        return {name: refusal for name, refusal in failures.items() if refusal in (NO_ANSWER, OTHER_BUILD)}

    async def _find_silent(self, reviser: Reviser) -> None:
        """Check the suspects, and the neighbours of each that is silent, since nodes often lose power together."""
        holdings, topology = reviser.holdings, reviser.runner.topology
        unchecked = holdings.relays - holdings.absent - self._silent.keys() - set(holdings.roots)
        while batch := {name: reason for name, reason in self.suspects.items() if name in unchecked}:
            silent = await self._silent_among(reviser, batch)
            unchecked -= batch.keys()
            for name in silent:
                self._open(self._silent, name, batch[name] if silent[name] == NO_ANSWER else silent[name])
            self.suspects = {name: reason for name, reason in self.suspects.items() if name in unchecked}
            for name in [*topology.failing(), *(other for each in silent for other in topology.neighbours(each))]:
                if name in unchecked:
                    self.suspect(name, "it was silent when a node beside it or behind it was checked")
        self.suspects.clear()

    async def _confirm_silent(self, reviser: Reviser) -> None:
        records, due = reviser.holdings.records, self._due(self._silent)
        members = [name for name in due if name in reviser.holdings.relays and not records.boards[name].is_absent]
        silent = await self._silent_among(reviser, members)
        if answered := [name for name in members if name not in silent]:
            self._log(f"leaving the labels as they are, since these have answered after all: {listing(answered)}")
        for name in set(due).difference(silent):
            del self._silent[name]
        with records.together():
            for name in silent:
                records.note(name, online=silent[name] != NO_ANSWER)
        gone = self._close(self._silent, silent)
        reviser.leave_out(gone)
        self._tell("gone", gone)

    def note_gone(self, reasons: dict[str, str]) -> None:
        """Take note of nodes that a mending had to leave out."""
        for name in reasons:
            self._silent.pop(name, None)
            self._patience.note_change(name)
            self._failed_ms[name] = self._now_ms()
        self._tell("gone", reasons)

    def note_refusing(self, names: Iterable[str]) -> None:
        self._refused_ms |= dict.fromkeys(names, self._now_ms())

    async def _find_returned(self, reviser: Reviser) -> None:
        """Check the nodes that were heard, and the absent ones round them, which may have returned with them."""
        absent, heard = reviser.holdings.absent - reviser.joining, dict(self.heard)
        absent -= {name for name, time in self._refused_ms.items() if self._now_ms() - time < _REFUSAL_MS}
        district = [name for name in heard if name in absent]
        for name in district:  # which grows meanwhile
            absent.discard(name)
            others = [
                other for other in reviser.runner.topology.neighbours(name) if other in absent and other not in heard
            ]
            absent.difference_update(others)
            district += others
        answered = await reviser.probe([name for name in district if name not in self._back], through=self._back)
        for name in district:
            if name in answered:
                self._open(self._back, name, heard.get(name, "it answered when a node beside it was checked"))
            else:
                self._failed_ms[name] = self._now_ms()
        self.heard = {
            name: reason for name, reason in self.heard.items() if name not in heard and name not in self._back
        }

    async def _confirm_returned(self, reviser: Reviser) -> None:
        due = self._due(self._back)
        answered = await reviser.probe(reviser.holdings.absent.intersection(due), through=self._back)
        for name in set(due).difference(answered):
            del self._back[name]
        returned = self._close(self._back, sorted(answered))
        reviser.join(returned)
        self._tell("back", returned)

    async def _test_links(self, reviser: Reviser) -> None:
        """Test each doubtful link, and count it as lost, or as working again, if a later test agrees."""
        holdings = reviser.holdings
        for link in [*self.doubtful_links, *self._due(self._links)]:
            is_between_members = not any(name in self._silent or name in holdings.absent for name in link)
            works = await reviser.test_link(*link) if is_between_members and holdings.has_link(*link) else None
            reason = self.doubtful_links.pop(link, None)
            if works is None or works == (link not in holdings.records.healing.lost_links):
                self._links.pop(link, None)
            elif reason:
                self._open(self._links, link, reason, _LINK_WAITS)
            elif closed := self._close(self._links, [link], _LINK_WAITS):
                holdings.note_link(link, is_lost=not works)
                self._tell("link working again" if works else "link lost", closed)


def _named(subject: str | Link) -> str:
    return subject if isinstance(subject, str) else " to ".join(subject)
