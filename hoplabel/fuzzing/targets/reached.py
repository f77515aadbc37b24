"""How far into the formats a run got."""

from dataclasses import dataclass, field
from typing import Any


@dataclass
class Reached:
    """The kinds and the greatest sizes among the valid inputs that a decoder was checked on."""

    kinds: list[int] = field(default_factory=list)
    frame_types: list[int] = field(default_factory=list)
    label_bytes: int = 0
    address_bytes: int = 0
    frame_bytes: int = 0
    id_bits: int = 0
    neighbours: int = 0
    zones: int = 0
    runs: int = 0
    trees: int = 0

    def _keep_greatest(self, **sizes: int) -> None:
        vars(self).update({name: max(size, getattr(self, name)) for name, size in sizes.items()})

    def add_label(self, label: Any, size: int) -> None:
        table = label.table
        self.kinds = sorted({*self.kinds, label.address.kind})
        self._keep_greatest(
            label_bytes=size,
            id_bits=label.address.id_bits,
            trees=sum(len(group.trees) for group in table.get("groups", ())),
            **{name: len(table.get(name, ())) for name in ("neighbours", "zones", "runs")},
        )

    def add_address(self, address: Any, size: int) -> None:
        self.kinds = sorted({*self.kinds, address.kind})
        self._keep_greatest(address_bytes=size, id_bits=address.id_bits)

    def add_frame(self, frame: Any, size: int) -> None:
        self.frame_types = sorted({*self.frame_types, frame.type})
        self._keep_greatest(frame_bytes=size)
