"""Putting users' names in messages."""

from collections.abc import Sequence

_MAX_LISTED = 10


def listing(items: Sequence[str]) -> str:
    more = f" and {len(items) - _MAX_LISTED:,} more" if len(items) > _MAX_LISTED else ""
    return ", ".join(items[:_MAX_LISTED]) + more
