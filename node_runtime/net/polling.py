"""How often a leaf wakes to poll its relays, and for how long. The leaf and all who wait for it must agree on this."""

from node_runtime.portable import const

LISTEN_SLOTS = const(12)  # a leaf listens for so long after each frame that it sends
_MIN_POLL_MS = const(300_000)
_POLL_SLOTS = const(1024)


def poll_interval_ms(slot_ms: int) -> int:
    """Return the longest time that a leaf sleeps. On a slow radio it listens for longer, so it wakes less often."""
    return max(_MIN_POLL_MS, _POLL_SLOTS * slot_ms)
