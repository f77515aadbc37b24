"""Changing the active bank in place. Its build stays the same, and so do its keys, its replay windows and its queue.

What a revision can change is the bank's *image*: its label, its group, and a few settings. docs/format.md has them.
"""

from hashlib import sha256

from node_runtime.portable import const
from node_runtime.routing.bits import require
from node_runtime.routing.router import Router

if False:  # for the type checker alone; this compiles to nothing
    from typing import Any

    from node_runtime.mgmt.banks import BankStore
    from node_runtime.net.detour import Service as Detours
    from node_runtime.net.forwarder import Forwarder
    from node_runtime.relay import Relay

HASH_BYTES = const(4)

# An image's flags
_HAS_LEAVES = const(1)
_REPORTS = const(2)

_GROUP_BYTES = const(4)
_GATEWAY_AT = const(5)  # after the flags and the group
_LABEL_AT = const(8)
_NO_GROUP = "00000000"
_NEEDS_RESTART = ("is_leaf", "has_leaves", "reports_to")


def image_of(bank: "Any") -> bytes:
    role = bank["role"]
    flags = (_HAS_LEAVES if role.get("has_leaves") else 0) | (_REPORTS if role.get("reports_to") else 0)
    settings = (role.get("group") or _NO_GROUP) + (role.get("reports_to") or "000000")
    return bytes((flags,)) + bytes.fromhex(settings + bank["label"])


def hash_of(image: bytes) -> bytes:
    digest: bytes = sha256(image).digest()
    return digest[:HASH_BYTES]


def set_role(banks: "BankStore", changes: "Any", **others: "Any") -> None:
    """Store the active bank with some of its role changed, and perhaps some other parts."""
    bank = dict(banks.all[0], **others)
    bank["role"] = dict(bank["role"], **changes)
    banks.save([bank] + banks.all[1:], banks.apps, banks.test_state)


def revise(relay: "Relay", banks: "BankStore", order: bytes) -> bool:
    """Carry out an order, if the board holds the image that it replaces. Return True if the board must restart."""
    bank, build = banks.all[0], relay.builds[0]
    old = image_of(bank)
    if order[:HASH_BYTES] != hash_of(old):
        return False
    image = old[: int.from_bytes(order[HASH_BYTES : HASH_BYTES + 2], "big")] + order[HASH_BYTES + 2 :]
    router, running = Router(image[_LABEL_AT:]), build.forwarder.framer.router
    require(router.address[:3] == running.address[:3] and router.id_bits == running.id_bits, "build")
    require(
        not (image[0] & _REPORTS and int.from_bytes(image[_GATEWAY_AT:_LABEL_AT], "big") >> router.id_bits), "gateway"
    )
    group = image[1:_GATEWAY_AT].hex()
    role: dict[str, Any] = {
        "group": "" if group == _NO_GROUP else group,
        "is_leaf": getattr(router.table, "is_leaf", False),
        "has_leaves": bool(image[0] & _HAS_LEAVES),
        "reports_to": image[_GATEWAY_AT:_LABEL_AT].hex() if image[0] & _REPORTS else "",
        "is_revised": True,
    }
    services = [name for name in bank["services"] if name != "leaf"]
    if role["is_leaf"]:
        services = [name for name in services if name != "mailbox"] + ["leaf"]
    elif len(getattr(router.table, "leaves", ())) and "mailbox" not in services:
        services.append("mailbox")
    is_alike = all((role[name] or None) == (bank["role"].get(name) or None) for name in _NEEDS_RESTART)
    set_role(banks, role, label=image[_LABEL_AT:].hex(), services=services)
    if router.id == running.id:
        _route_by(build.forwarder, router.table)
        build.role["is_revised"] = True
        if role["group"] != build.role.get("group", ""):
            build.role["group"] = role["group"]
            build.endpoint().groups = bytes(_GROUP_BYTES), bytes.fromhex(role["group"])
    return not (is_alike and router.id == running.id and services == bank["services"])


def _route_by(forwarder: "Forwarder", table: "Any") -> None:
    """Use another table from now on, for the packets that wait too."""
    framer = forwarder.framer
    framer.router.table = table
    for packet in forwarder.queue:
        packet.hop = framer.step_for(packet.data).hop
    services: list[Any] = forwarder.services
    for service in services:
        if hasattr(service, "searches"):
            _forget_detours(service, table)
        elif hasattr(service, "on_new_table"):
            service.on_new_table()
    forwarder.advance()


def _forget_detours(detours: "Detours", table: "Any") -> None:
    """Forget this node's own detours, which end below its old heights. Packets on other nodes' detours go on.

    This is here, and not with the detours, so that a board which is never revised need not hold it.
    """
    if detours.searches.listed_table:
        detours.searches.listed_table = table
    detours.own_paths.all.clear()
    while detours.discoveries.all:
        detours.discoveries.all.pop().stop()
