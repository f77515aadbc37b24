"""The radio channel: who hears whom, how well, and who interferes. The medium makes the random draws."""

import math
from collections.abc import Collection, Sequence
from typing import Protocol

from codec.bundle import Bundle
from codec.graph.links import RANGE_TOLERANCE, SHORTEST_LINK
from codec.support.arrays import Ints

_SENSITIVITY_DBM = -95  # for every radio
_STRONG_DB = 30  # above the weakest signal that can be received


class Channel(Protocol):
    @property
    def is_lossless(self) -> bool:
        """Whether any two nodes hear each other's every undisturbed frame, or else none."""

    @property
    def links(self) -> Ints:
        """The pairs between which a packet should get through, either way."""

    def hearers(self, sender: int) -> Collection[int]: ...

    def loss(self, sender: int, receiver: int) -> float:
        """Return the chance that an undisturbed frame is missed."""

    def strength(self, sender: int, receiver: int) -> float:
        """Return the signal as a hearer measures it, from 0 for the weakest to 1."""

    def rssi(self, sender: int, receiver: int) -> int | None:
        """Return the signal's strength in dBm, or None if the model has no signal levels."""

    def drowns(self, rivals: Sequence[int], sender: int, receiver: int) -> bool:
        """Return whether the sender's frame is lost at the receiver while the rivals transmit."""

    def may_clash(self, sender: int, other: int) -> bool:
        """Return False only if neither node disturbs any hearer of the other."""


def strength_of(margin_db: float) -> float:
    return min(max(margin_db / _STRONG_DB, 0), 1)


def rssi_of(margin_db: float) -> int:
    return min(round(_SENSITIVITY_DBM + margin_db), -1)


class Disk:
    """A unit disk channel, after Cooja's unit disk graph medium.

    A linked node at d ranges misses a frame with probability d^2 (1 - edge_success). A transmission disturbs everyone
    within `interference` ranges, linked or not.
    """

    def __init__(self, bundle: Bundle, edge_success: float, interference: float, exponent: float = 3) -> None:
        self.links = bundle.links
        self.is_lossless = edge_success == 1
        self._exponent = exponent
        self._hearers = [bundle.neighbours(node) for node in range(len(bundle))]
        self._points = (bundle.points / bundle.settings.radio_range).tolist()
        self._edge_loss = 1 - edge_success
        self._interference = interference * RANGE_TOLERANCE

    def hearers(self, sender: int) -> Sequence[int]:
        return self._hearers[sender]

    def loss(self, sender: int, receiver: int) -> float:
        if receiver not in self._hearers[sender]:
            return 1.0
        return math.dist(self._points[sender], self._points[receiver]) ** 2 * self._edge_loss

    def strength(self, sender: int, receiver: int) -> float:
        return strength_of(self._margin_db(sender, receiver))

    def rssi(self, sender: int, receiver: int) -> int | None:
        return rssi_of(self._margin_db(sender, receiver))

    def _margin_db(self, sender: int, receiver: int) -> float:
        ranges = max(math.dist(self._points[sender], self._points[receiver]), SHORTEST_LINK)
        return -10 * self._exponent * math.log10(ranges)

    def drowns(self, rivals: Sequence[int], sender: int, receiver: int) -> bool:
        return any(math.dist(self._points[rival], self._points[receiver]) <= self._interference for rival in rivals)

    def may_clash(self, sender: int, other: int) -> bool:
        return math.dist(self._points[sender], self._points[other]) <= self._interference + RANGE_TOLERANCE
