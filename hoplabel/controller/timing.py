"""The pace of a network's radio, and what follows from it for management."""

from typing import NamedTuple

from codec.mgmt import ROUTES
from node_runtime.net.polling import poll_interval_ms

_POLL_MARGIN = 1.3  # a leaf asks at most four times in a poll interval whether to stay awake
_HOPS_PER_REQUEST = 3


class Timing(NamedTuple):
    slot_ms: int
    room: int  # in a frame, for a fragment of a management request
    duty_factor: int

    @property
    def poll_slots(self) -> float:
        """The time until every leaf has heard an announcement."""
        return _POLL_MARGIN * poll_interval_ms(self.slot_ms) / self.slot_ms

    def window(self, hops: int) -> int:
        """Return how many requests may be under way on paths of this length. More would get in each other's way."""
        return 2 if self.duty_factor else min(ROUTES, 2 + hops // _HOPS_PER_REQUEST)
