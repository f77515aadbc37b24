"""A host at the gateways: one that `--serve` waits for, or one that the run brings along."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import TypedDict

from codec.bundle import Bundle
from codec.mgmt_auth import UpdateKey
from codec.node_config import Provision

Advance = Callable[[int], bool]  # emulates so many microseconds, and says whether the run goes on
Serial = Callable[[bytes], bytes]


class Decision(TypedDict):
    time: float  # in seconds from the start of the scenario
    text: str


@dataclass
class Hosted:
    """What a host has done. One that stays goes on adding to this until the run ends."""

    labels_sent: int = 0
    digest: str = ""  # of the build that it has sent, if it had to give the bundle another id
    labels: Mapping[str, bytes] = field(default_factory=dict)  # that it has chosen in place of the bundle's
    log: list[Decision] = field(default_factory=list)
    pass_time: Callable[[int], object] | None = None  # if it stays, so many microseconds must pass through this


# It is given the run's seed too, and the microseconds that have been emulated before it starts.
Host = Callable[[Advance, Sequence[Serial], int, int], AbstractContextManager[Hosted]]


@dataclass(frozen=True)
class Hosting:
    gateways: Sequence[str]  # the nodes to whose serial ports the host has a line
    flashed: Bundle  # what boards start with. A node that it lacks was flashed with the experiment's bundle
    provision: Provision  # likewise
    update_key: UpdateKey | None
    app: bytes | None = None  # that an update brings
    host: Host | None = None
    renamed: Mapping[str, str] = field(default_factory=dict)  # the names that some nodes' boards were flashed with
    heals: bool = False  # whether the boards are a folder's, and so watch their neighbours
