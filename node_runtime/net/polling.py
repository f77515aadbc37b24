"""How often a leaf polls its relays, and how often a watched relay says hello. All who wait for them must agree."""

from node_runtime.portable import const

LISTEN_SLOTS = const(12)  # a leaf listens for so long after each frame that it sends
_MIN_POLL_MS = const(300_000)
_POLL_SLOTS = const(1024)
_WATCH_SLOTS = const(16384)
_MIN_WATCH_MS = const(120_000)
_MAX_WATCH_MS = const(86_400_000)


def poll_interval_ms(slot_ms: int) -> int:
    """Return the longest time that a leaf sleeps. On a slow radio it listens for longer, so it wakes less often."""
    return max(_MIN_POLL_MS, _POLL_SLOTS * slot_ms)


def watch_period_ms(slot_ms: int) -> int:
    return min(max(_MIN_WATCH_MS, _WATCH_SLOTS * slot_ms), _MAX_WATCH_MS)
