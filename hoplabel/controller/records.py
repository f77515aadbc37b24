"""What the controller has learnt of each board, and what has arrived for the host."""

import json
from collections import defaultdict
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from enum import IntFlag
from typing import Any, NamedTuple


def payload_fields(payload: bytes) -> dict[str, str | None]:
    """Return a payload's fields for JSON: as text where it is UTF-8, and always in hex."""
    try:
        return {"text": payload.decode(), "hex": payload.hex()}
    except UnicodeDecodeError:
        return {"text": None, "hex": payload.hex()}


class Arrival(NamedTuple):
    node: str
    payload: bytes
    time: float  # when a report was made, or else when it reached the gateway
    id: str  # which a repeat shares

    def json(self) -> str:
        return json.dumps({"node": self.node, **payload_fields(self.payload), "time": self.time, "id": self.id})


class Part(IntFlag):
    """The parts of what a board is given besides its label and its application."""

    FIRMWARE = 1
    SETTINGS = 2
    GATEWAYS = 4
    KEY = 8
    CONTACTS = 16  # which travel with the label


@dataclass(slots=True)
class Board:
    build: str = ""  # the digest of the bundle that it runs; empty if that is not known
    app: str = ""  # the id of its application; empty if that is not known
    firmware: str | None = None  # its release, and after a + its id if that is known
    online: bool | None = None
    last_seen: float | None = None
    is_straggler: bool = False  # it has missed an update, or seems to have
    # These three are for a build that is revised in place; see holdings.py.
    image: bytes = b""  # what it holds, unless that is the target's
    ordered: bytes = b""  # an image that it may hold instead. It is to be checked before its record is trusted
    is_absent: bool = False
    lacks: int = 0  # each `Part` that it is not known to have
    envelopes: bytes = b""  # the hash of those that it keeps for its neighbours, if there are any

    @property
    def firmware_id(self) -> str:
        return (self.firmware or "").partition("+")[2]

    def runs_other_than(self, firmware_id: str) -> bool:
        """Say whether its firmware is known to differ from this one. With no id, any will do."""
        return bool(firmware_id) and self.firmware_id not in ("", firmware_id)


@dataclass(frozen=True)
class Healing:
    """What the controller has learnt of the whole network, in a build that is revised in place."""

    marks: list[str] = field(default_factory=list)  # that the gateway may bear, in hex
    lost_links: list[tuple[str, str]] = field(default_factory=list)
    trouble: str = ""  # why the labels cannot be mended


class Records:
    """These records are in memory, and take no arrivals. Subclasses store both."""

    def __init__(self) -> None:
        self.boards: dict[str, Board] = defaultdict(Board)
        self.healing = Healing()
        self._reports: set[tuple[str, int]] = set()

    def wants_arrivals(self) -> bool:
        """Say whether arrivals can be kept now. If not, they wait on the gateway."""
        return False

    def keep(self, arrivals: Sequence[Arrival]) -> None:
        """Take arrivals. The gateway forgets them once this has returned."""

    def is_new_report(self, name: str, number: int) -> bool:
        """Say whether a node's report with this number comes for the first time, and note that it has come."""
        is_new = (name, number) not in self._reports
        self._reports.add((name, number))
        return is_new

    def together(self) -> AbstractContextManager[object]:
        """Return a context in which all changes are stored at once."""
        return nullcontext()

    def note(self, name: str, **facts: Any) -> None:
        """Set some fields of a `Board`."""
        for fact, value in facts.items():
            setattr(self.boards[name], fact, value)

    def note_lack(self, name: str, parts: Part) -> None:
        self.note(name, lacks=int(self.boards[name].lacks | parts))

    def note_healing(self, **facts: Any) -> None:
        self.healing = replace(self.healing, **facts)


class Listening(Records):
    """These records take arrivals off the gateway, and forget them."""

    def wants_arrivals(self) -> bool:
        return True
