"""Which parts of the firmware each node needs, and what it is told. Boards and emulated nodes get the same."""

import hashlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, NotRequired, TypedDict

from codec.bundle import Bundle
from codec.firmware import Firmware
from codec.label import Kind
from codec.mgmt import IMAGE, MARK_BYTES, describe_app
from codec.mgmt_auth import key_check
from codec.pdu import group_tag
from codec.support.errors import InputError

MAX_GATEWAYS = 8  # every board holds their names and addresses


class Modules(NamedTuple):
    """What the firmware loads for one kind of label."""

    table: str
    frames: str
    detours: str | None  # the name of a service


MODULES = {
    Kind.FULL: Modules("routing.trees", "net.frames", "rescue"),
    Kind.LIGHT: Modules("routing.trees", "net.frames", "rescue"),
    Kind.INTERVAL: Modules("routing.intervals", "net.frames", None),  # these labels cannot say which node is nearer
    Kind.ZONES: Modules("routing.zones", "net.compact", "detour"),
    Kind.LISTED: Modules("routing.listed", "net.compact", "detour"),
}


def services_for(kind: Kind, *, rescue: bool = True) -> list[str]:
    detours = MODULES[kind].detours
    return [detours] if detours and rescue else []


def sleep_services(bundle: Bundle, node: int) -> list[str]:
    if bundle.is_leaf[node]:
        return ["leaf"]
    return ["mailbox"] if len(bundle.leaves) and bundle.is_leaf[bundle.neighbours(node)].any() else []


class Role(TypedDict):
    bundle: str  # its digest
    group: str  # its tag, in hex; or empty
    is_leaf: bool
    has_leaves: bool  # then an answer may take a leaf's poll interval
    encrypt: bool
    gateway: bool  # whether a host is plugged into this node
    revision: NotRequired[str]  # in a build with room to mend: the mark of the revision that it came with, in hex
    reports_to: NotRequired[str]  # if a host heals the network: the id of its gateway, in hex


def final_mark(bundle: Bundle) -> bytes:
    """Return what a gateway notes once all boards hold exactly this revision."""
    return bytes.fromhex(bundle.revision[:8]).ljust(MARK_BYTES, b"\0")


def role_for(bundle: Bundle, node: int, *, healed_at: str | None = None) -> Role:
    """Return a board's role. `healed_at` is the gateway of a host that heals the network."""
    group = bundle.groups[node] if bundle.groups else ""
    role = Role(
        bundle=bundle.digest,
        group=group_tag(group).hex() if group else "",
        is_leaf=bool(bundle.is_leaf[node]),
        has_leaves=bool(len(bundle.leaves)),
        encrypt=False,  # these two are no part of a build
        gateway=False,
    )
    if bundle.lineage:
        role["revision"] = final_mark(bundle).hex()
        if healed_at is not None:
            role["reports_to"] = f"{bundle.ids[bundle.id_of(healed_at)]:06x}"
    return role


def image_for(bundle: Bundle, node: int, healed_at: str | None) -> bytes:
    """Return what a revision can change of a board: its label, its group and a few settings."""
    role = role_for(bundle, node, healed_at=healed_at)
    fields = {
        "flags": {"reports": "reports_to" in role, "has_leaves": role["has_leaves"]},
        "group": bytes.fromhex(role["group"]) or bytes(4),
        "gateway": int(role.get("reports_to", "0"), 16),
        "label": bundle.labels[node],
    }
    return bytes(IMAGE.build(fields))


class Bank(TypedDict):
    """What an update replaces, besides the label."""

    role: Role
    services: list[str]
    contacts: dict[str, str]  # addresses in hex


def bank_for(
    bundle: Bundle, node: int, contacts: Iterable[str], *, rescue: bool = True, healed_at: str | None = None
) -> Bank:
    return Bank(
        role=role_for(bundle, node, healed_at=healed_at),
        services=services_for(bundle.kind, rescue=rescue) + sleep_services(bundle, node),
        contacts={name: bundle.address(bundle.id_of(name)).hex() for name in contacts},
    )


class Flashed(Bank):
    """The part of node.json that a board's `BankStore` reads."""

    name: str
    app: str  # its description in hex; or empty
    one_build: bool  # its radio is addressed by the node's id, so it cannot be in two builds at once
    gateways: list[str]
    settings: dict[str, str]  # for its application
    firmware: str  # its id, if it can be updated
    key_check: str | None  # of the network key, in hex
    key_generation: str  # in hex. A board takes only a key of a later one
    origin: str  # a digest of the rest and the label. An update holds only for what it was made on


@dataclass(frozen=True)
class Provision:
    """What boards are given besides a build and an application."""

    gateways: Sequence[str] = ()
    settings: Mapping[str, Mapping[str, str]] = field(default_factory=dict, repr=False)  # by the node's name
    firmware: Firmware | None = None
    key: bytes | None = field(default=None, repr=False)  # of the network
    key_generation: int = 0


def flashed_for(
    bundle: Bundle, node: int, bank: Bank, app: str | None, radio: str, provision: Provision, *, encrypt: bool = False
) -> Flashed:
    name = bundle.names[node]
    flashed = Flashed(
        role=bank["role"] | {"encrypt": encrypt, "gateway": name in provision.gateways},
        services=bank["services"],
        contacts=bank["contacts"],
        name=name,
        app=describe_app(app.encode()).hex() if app else "",
        one_build=radio == "nrf24",
        gateways=list(provision.gateways),
        settings=dict(provision.settings.get(name, {})),
        firmware=provision.firmware.id if provision.firmware else "",
        key_check=key_check(provision.key).hex() if provision.key else None,
        key_generation=f"{provision.key_generation:08x}",
        origin="",
    )
    flashed["origin"] = hashlib.sha256(repr(flashed).encode() + bundle.labels[node]).hexdigest()[:8]
    return flashed


def check_gateways(bundle: Bundle, names: Sequence[str]) -> None:
    if len(names) > MAX_GATEWAYS:
        raise InputError(f"a network has at most {MAX_GATEWAYS} gateways")
    for name in names:
        if bundle.is_leaf[bundle.id_of(name)]:
            raise InputError(
                f"{name!r} is a leaf, and deaf to its serial port while it sleeps: the gateway must be a relay"
            )
