"""How much of a radio's frame is left for addresses."""

from dataclasses import dataclass, replace
from typing import Any

from codec.frame import data_overhead_bytes
from codec.radios import RADIOS, radio_named
from codec.support.checks import check_number, make_plain


@dataclass(frozen=True)
class FrameBudget:
    radio: str
    nodes: int
    payload: int = 8
    reply: bool = False
    keyed: bool = False

    def __post_init__(self) -> None:
        make_plain(self)
        check_number("payload", self.payload, whole=True)

    @property
    def room(self) -> int:
        """For addresses and payload together."""
        return radio_named(self.radio).frame_bytes - data_overhead_bytes(self.nodes, keyed=self.keyed)

    @property
    def address_bytes(self) -> int:
        return (self.room - self.payload) // (1 + self.reply)

    def payload_left(self, address_bytes: int) -> int:
        return self.room - address_bytes * (1 + self.reply)

    def remedies(self, address_bytes: int) -> list[str]:
        """The changes, each enough alone, that make room for addresses this long."""
        changes: dict[str, Any] = {
            f"--payload {self.payload_left(address_bytes)}": {"payload": max(self.payload_left(address_bytes), 0)},
            "no --reply": {"reply": False},
            "no --keyed": {"keyed": False},
        } | {f"--radio {name}": {"radio": name} for name in RADIOS if name != "ideal"}
        return [flag for flag, change in changes.items() if replace(self, **change).address_bytes >= address_bytes]
