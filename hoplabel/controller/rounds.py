"""The slow round of checks, which finds what no hint points to. It keeps within a budget of airtime."""

import math

from hoplabel.controller.clock import Clock
from hoplabel.controller.detection import Detector, Link
from hoplabel.controller.revision import Reviser
from node_runtime.mgmt import watch

_SLOTS_PER_HOP = 192  # of rest for each hop that a check has made. On 802.15.4 that allows 8 s of airtime in an hour
_PERIODS_PER_ROUND = 28  # of the boards' hellos: about an hour on ESP-NOW. Nothing is checked more often
_ROUNDS_PER_LEAF_TEST = 24  # a test of a leaf's lost link wakes all leaves
_DUTY_FACTOR = 25  # under a duty cycle, the rest doubles for this much
_REASON = "found by a routine check"


class Rounds:
    def __init__(self, session: Clock, detector: Detector) -> None:
        self._session, self._detector = session, detector
        self._due_ms: float | None = None
        self._tried_ms: dict[str | Link, float] = {}

    @property
    def _period_ms(self) -> int:
        return watch.period_ms(self._session.timing.slot_ms)

    @property
    def is_due(self) -> bool:
        if self._due_ms is None:  # boards that have just started are busy with their hellos
            self._due_ms = self._session.now_ms + self._period_ms / 2
        return self._session.now_ms >= self._due_ms

    async def check_one(self, reviser: Reviser, now: float) -> None:
        """Check what has gone unchecked for longest. `now` is in seconds since 1970, as the records are."""
        session, routes, subject = self._session, reviser.runner.routes, self._next(reviser, now)
        if subject is None:
            self._due_ms = session.now_ms + self._period_ms
            return
        self._tried_ms[subject], hops_before = session.now_ms, routes.hops
        if not isinstance(subject, str):
            self._detector.doubt_link(*subject, _REASON)
        elif subject in reviser.holdings.absent:
            if await reviser.probe([subject]):
                self._detector.hear(subject, _REASON)
        else:
            self._detector.suspect(subject, _REASON)
        await self._detector.look(reviser)
        slots = _SLOTS_PER_HOP * (1 + routes.hops - hops_before) * (1 + session.timing.duty_factor / _DUTY_FACTOR)
        self._due_ms = session.now_ms + min(slots * session.timing.slot_ms, _PERIODS_PER_ROUND * self._period_ms / 8)

    def _next(self, reviser: Reviser, now: float) -> str | Link | None:
        holdings, topology = reviser.holdings, reviser.runner.topology
        round_ms, boards, absent = _PERIODS_PER_ROUND * self._period_ms, holdings.records.boards, holdings.absent

        def is_due(name: str) -> bool:
            if name in absent:
                return name not in topology.leaves and topology.path(name) is not None
            last_seen = boards[name].last_seen if boards[name].build else None  # not every answer tells the build
            return name not in holdings.roots and 1000 * (now - (last_seen or -math.inf)) > round_ms

        def is_link_due(link: Link) -> bool:
            if holdings.relays.issuperset(link):
                return True
            now_ms = self._session.now_ms
            return now_ms - self._tried_ms.setdefault(link, now_ms) > _ROUNDS_PER_LEAF_TEST * round_ms

        # A check shows that the boards on its way are alive too, so the far end of each path goes first.
        subjects: list[str | Link] = [
            *filter(is_link_due, holdings.records.healing.lost_links),
            *filter(is_due, topology.in_order(sorted(holdings.relays))[::-1]),
        ]
        subject = min(subjects, key=lambda each: self._tried_ms.get(each, -math.inf), default=None)
        if subject is None or self._session.now_ms - self._tried_ms.get(subject, -math.inf) < round_ms:
            return None
        return subject
