"""Which parts of the firmware each label needs. Boards and emulated nodes get the same."""

from typing import NamedTuple

from codec.bundle import Bundle
from codec.label import Kind


class Modules(NamedTuple):
    table: str
    frames: str
    detours: str | None


MODULES = {
    Kind.FULL: Modules("trees", "frames", "rescue"),
    Kind.LIGHT: Modules("trees", "frames", "rescue"),
    Kind.INTERVAL: Modules("runs", "frames", None),  # these labels hold nothing to tell a lower node by
    Kind.ZONES: Modules("zones", "compact", "detour"),
    Kind.LISTED: Modules("listed", "compact", "detour"),
}


def services_for(kind: Kind, *, rescue: bool = True) -> list[str]:
    detours = MODULES[kind].detours
    return [detours] if detours and rescue else []


def sleep_services(bundle: Bundle, node: int) -> list[str]:
    if bundle.is_leaf[node]:
        return ["leaf"]
    return ["mailbox"] if len(bundle.leaves) and bundle.is_leaf[bundle.neighbours(node)].any() else []
