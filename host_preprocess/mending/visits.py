"""Grouping the changes of a rollout into few visits, since each visit writes to a board's flash.

A board is visited when all its pieces may change. But boards may wait for each other with different pieces, and then
one of them must be visited early, and again later. The choice falls on the one with the longest chain of changes
waiting for it, among those that have had the fewest visits.
"""

from typing import NamedTuple

import numpy as np

from codec.support.arrays import Flags, Floats, Ints, offsets
from codec.support.errors import InputError

_ATTEMPTS = 8
_FEW_VISITS = 2
_RELUCTANCE = 8  # a board's chain must be so many times longer to earn it one more visit


class Visit(NamedTuple):
    row: int
    wave: int
    pieces: list[int]  # that are new after it, those of earlier visits too


class Rules:
    """Which pieces must wait for which. A piece that needs no writing changes as soon as it may."""

    def __init__(self, rows: Ints, needs_writing: Flags, first: Ints, then: Ints) -> None:
        self.rows, self.needs_writing = rows.tolist(), needs_writing.tolist()
        self.to_write = np.bincount(rows[needs_writing]).tolist()  # by board
        self.waits = np.bincount(then, minlength=len(rows)).tolist()
        self._followers = then[np.argsort(first, kind="stable")].tolist()
        self._starts = offsets(np.bincount(first, minlength=len(rows))).tolist()
        self.chains = self._chains()

    def followers(self, piece: int) -> list[int]:
        followers: list[int] = self._followers[self._starts[piece] : self._starts[piece + 1]]
        return followers

    def _chains(self) -> list[int]:
        """Return, for each piece, the length of the longest chain of writes that starts with it."""
        waits = list(self.waits)
        order = [piece for piece, count in enumerate(waits) if not count]
        for piece in order:  # which grows meanwhile
            for follower in self.followers(piece):
                waits[follower] -= 1
                if not waits[follower]:
                    order.append(follower)
        if len(order) < len(waits):
            raise InputError("the heights of the new labels do not fall, so no order is safe: run `hoplabel verify`")
        chains = [0] * len(waits)
        for piece in reversed(order):
            chains[piece] = self.needs_writing[piece] + max((chains[each] for each in self.followers(piece)), default=0)
        return chains


def few_visits(rules: Rules) -> list[Visit]:
    """Return the best of a few schedules. Each attempt spares the boards that the last one visited most."""
    handicap, schedules = np.zeros(len(rules.to_write)), []
    for _ in range(_ATTEMPTS):
        visits = _Schedule(rules, handicap).visits()
        counts = np.bincount(np.array([visit.row for visit in visits], int), minlength=len(handicap))
        schedules.append((counts.max(initial=0), len(visits), visits))
        if counts.max(initial=0) <= _FEW_VISITS:
            break
        handicap += (counts == counts.max()) / 2
    return min(schedules, key=lambda each: each[:2])[2]


class _Schedule:
    def __init__(self, rules: Rules, handicap: Floats) -> None:
        self._rules, self._waits, self._left = rules, list(rules.waits), list(rules.to_write)
        self._earliest = [0] * len(rules.rows)  # the first wave in which each piece may change
        self._ready: list[list[int]] = [[] for _ in self._left]
        self._whole: list[int] = []  # the boards whose pieces are all ready
        self._chain = np.zeros(len(handicap))  # the longest that starts at one of each board's ready pieces
        self._eagerness = _RELUCTANCE**-handicap

    def visits(self) -> list[Visit]:
        visits: list[Visit] = []
        latest: dict[int, Visit] = {}
        self._offer([piece for piece, waits in enumerate(self._waits) if not waits])
        while self._whole or self._chain.any():
            row = self._whole.pop() if self._whole else int((self._chain * self._eagerness).argmax())
            pieces, self._ready[row] = self._ready[row], []
            before = latest.get(row, Visit(row, -1, []))
            wave = max(before.wave + 1, *(self._earliest[piece] for piece in pieces))
            latest[row] = Visit(row, wave, before.pieces + pieces)
            visits.append(latest[row])
            self._left[row] -= len(pieces)
            self._chain[row] = 0
            self._eagerness[row] /= _RELUCTANCE
            self._offer([follower for piece in pieces for follower in self._change(piece, wave + 1)])
        return visits

    def _change(self, piece: int, next_wave: int) -> list[int]:
        """Note that a piece has changed, and return those that had only that to wait for."""
        freed = []
        for follower in self._rules.followers(piece):
            self._earliest[follower] = max(self._earliest[follower], next_wave)
            self._waits[follower] -= 1
            if not self._waits[follower]:
                freed.append(follower)
        return freed

    def _offer(self, pieces: list[int]) -> None:
        """Take pieces that may change now."""
        while pieces:
            piece = pieces.pop()
            if not self._rules.needs_writing[piece]:
                pieces += self._change(piece, self._earliest[piece])
                continue
            row = self._rules.rows[piece]
            self._ready[row].append(piece)
            self._chain[row] = max(self._chain[row], self._rules.chains[piece])
            if len(self._ready[row]) == self._left[row]:
                self._whole.append(row)
