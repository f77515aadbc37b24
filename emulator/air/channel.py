"""The facts of the air: who hears whom, how well, and who gets in whose way. The medium throws the dice."""

import math
from collections.abc import Sequence
from typing import Protocol

from scipy.sparse import csr_array

from codec.bundle import Bundle
from codec.links import RANGE_TOLERANCE


class Channel(Protocol):
    @property
    def links(self) -> csr_array:
        """The pairs between which a packet should get through."""

    def hearers(self, sender: int) -> Sequence[int]: ...

    def loss(self, sender: int, receiver: int) -> float:
        """The chance that an undisturbed frame is missed."""

    def disturbs(self, sender: int, receiver: int) -> bool: ...

    def may_clash(self, sender: int, other: int) -> bool:
        """False only if neither disturbs any hearer of the other."""


class Disk:
    """After Cooja's unit disk graph medium.

    A linked node at d ranges misses a frame with probability d^2 (1 - edge_success). A transmission disturbs everyone
    within `interference` ranges, linked or not.
    """

    def __init__(self, bundle: Bundle, edge_success: float, interference: float) -> None:
        self.links = bundle.costs
        self._hearers = [bundle.neighbours(node) for node in range(len(bundle))]
        self._points = (bundle.points / bundle.settings.radio_range).tolist()
        self._edge_loss, self._interference = 1 - edge_success, interference * RANGE_TOLERANCE

    def hearers(self, sender: int) -> Sequence[int]:
        return self._hearers[sender]

    def loss(self, sender: int, receiver: int) -> float:
        if receiver not in self._hearers[sender]:
            return 1.0
        return math.dist(self._points[sender], self._points[receiver]) ** 2 * self._edge_loss

    def disturbs(self, sender: int, receiver: int) -> bool:
        return math.dist(self._points[sender], self._points[receiver]) <= self._interference

    def may_clash(self, sender: int, other: int) -> bool:
        return math.dist(self._points[sender], self._points[other]) <= self._interference + RANGE_TOLERANCE
