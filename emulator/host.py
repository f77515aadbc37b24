"""A host at the gateway: one that `--serve` waits for, or one that the run brings along."""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, field

from codec.bundle import Bundle

Advance = Callable[[int], bool]  # emulates so many microseconds, and says whether the run goes on
Serial = Callable[[bytes], bytes]


@dataclass
class Hosted:
    """What a host has done by the time that its update is over."""

    labels_sent: int = 0
    pass_time: Callable[[int], object] | None = None  # if it stays, so many microseconds must pass through this


Host = Callable[[Advance, Serial, int], AbstractContextManager[Hosted]]  # it is given the run's seed too


@dataclass(frozen=True)
class Hosting:
    gateway: str
    flashed: Bundle  # what boards start with. A node that it lacks was flashed with the experiment's bundle
    update_key: bytes | None = field(repr=False)
    app: bytes | None = None  # that an update brings
    host: Host | None = None
    renamed: Mapping[str, str] = field(default_factory=dict)  # the names that some nodes' boards were flashed with
