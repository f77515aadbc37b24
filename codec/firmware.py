"""Which parts of the firmware each kind of label needs. Boards and emulated nodes get the same."""

from codec.label import Kind

TABLE_MODULES = {Kind.FULL: "trees", Kind.LIGHT: "trees", Kind.INTERVAL: "runs", Kind.ZONES: "zones"}


def services_for(kind: Kind, *, rescue: bool = True) -> list[str]:
    has_potentials = kind != Kind.INTERVAL
    return ["rescue"] if rescue and has_potentials else []
