"""A host at the gateway: one that `--serve` waits for, or one that the run brings along."""

from collections.abc import Callable
from dataclasses import dataclass, field

from codec.bundle import Bundle

Advance = Callable[[int], bool]  # emulates so many microseconds, and says whether the run goes on
Serial = Callable[[bytes], bytes]


@dataclass(frozen=True)
class Hosting:
    gateway: str
    flashed: Bundle  # what boards start with. A node that it lacks was flashed with the experiment's bundle
    update_key: bytes | None = field(repr=False)
    app: bytes | None = None  # that an update brings
    host: Callable[[Advance, Serial, int], object] | None = None  # it is given the run's seed too
