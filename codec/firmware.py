"""Which parts of the firmware each kind of label needs. Boards and emulated nodes get the same."""

from codec.label import Kind

TABLE_MODULES = {Kind.FULL: "trees", Kind.LIGHT: "trees", Kind.INTERVAL: "runs", Kind.ZONES: "zones"}
FRAME_MODULES = {Kind.FULL: "frames", Kind.LIGHT: "frames", Kind.INTERVAL: "frames", Kind.ZONES: "compact"}

# `interval` labels hold nothing to tell a lower node by.
_DETOUR_SERVICES = {Kind.FULL: ["rescue"], Kind.LIGHT: ["rescue"], Kind.INTERVAL: [], Kind.ZONES: ["detour"]}


def services_for(kind: Kind, *, rescue: bool = True) -> list[str]:
    return list(_DETOUR_SERVICES[kind]) if rescue else []
