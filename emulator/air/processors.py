"""The time that the firmware takes. A node acts at once, but its frames leave only when its processor has caught up.

The instructions are those that benchmarks/cortex_m3.py counts for Cambridge's largest label, through the shell's loop.
"""

from typing import NamedTuple

CLOCK_MHZ = 125  # a Pico's
CYCLES_PER_INSTRUCTION = 2

_HEARING = 58_000
_SENDING_BY_ID = 31_000  # the rest of a forwarded frame, on the fast path
_SENDING_BY_TREES = 173_000
_TAG = 28_500
_TAGGED_BYTE = 100


def microseconds_for(instructions: float) -> int:
    return round(instructions * CYCLES_PER_INSTRUCTION / CLOCK_MHZ)


class Work(NamedTuple):
    """The instructions that a node spends on one frame."""

    hearing: int = 0
    sending: int = 0
    each_byte: int = 0

    @classmethod
    def of_firmware(cls, *, by_trees: bool, keyed: bool) -> "Work":
        sending = _SENDING_BY_TREES if by_trees else _SENDING_BY_ID
        if keyed:
            return cls(_HEARING + _TAG, sending + _TAG, _TAGGED_BYTE)
        return cls(_HEARING, sending)


class Processors:
    def __init__(self, nodes: int, work: Work) -> None:
        self._work = work
        self._free_at_us = [0.0] * nodes

    def hear(self, node: int, frame: bytes, now_us: float) -> None:
        self._spend(node, self._work.hearing, frame, now_us)

    def send(self, node: int, frame: bytes, now_us: float) -> float:
        """Account for sending a frame, and return the time at which the radio gets it."""
        return self._spend(node, self._work.sending, frame, now_us)

    def _spend(self, node: int, instructions: int, frame: bytes, now_us: float) -> float:
        spent_us = microseconds_for(instructions + self._work.each_byte * len(frame))
        self._free_at_us[node] = free_at_us = max(self._free_at_us[node], now_us) + spent_us
        return free_at_us
