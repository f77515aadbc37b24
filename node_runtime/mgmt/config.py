"""What the host changes on a board apart from its build: its settings, its gateways and its network key."""

import json
from hashlib import sha256

from node_runtime.routing.bits import require

if False:  # for the type checker alone; this compiles to nothing
    from node_runtime.mgmt.banks import BankStore
    from node_runtime.net.auth import Key
    from node_runtime.relay import Relay

_ENTRIES = {"settings": dict, "gateways": list, "is_gateway": bool, "envelopes": list}


def configure(banks: "BankStore", body: bytes) -> bool:
    """Take some entries of node.json. Return True if the board must restart for them."""
    before = banks.config["settings"], banks.is_gateway
    changes = json.loads(body)
    for name, value in changes.items():
        require(type(value) is _ENTRIES.get(name), "config")
    banks.configure(changes)
    return before != (banks.config["settings"], banks.is_gateway)


def _hash(parts: "list[str]") -> bytes:
    digest: bytes = sha256("\0".join(parts).encode()).digest()
    return digest[:4]


def status(relay: "Relay", banks: "BankStore", own_key: "Key") -> bytes:
    config = banks.config
    settings = [part for name in sorted(config["settings"]) for part in (name, config["settings"][name])]
    hashes = own_key.tag(b"settings" + "\0".join(settings).encode(), 4)
    hashes += _hash(config["gateways"]) + _hash(config.get("envelopes", []))
    checks = b"".join(sha256(key).digest()[:4] for key in relay.keys)
    return (
        bytes.fromhex((config["firmware"] or "000000") + config["key_generation"])
        + bytes((banks.is_gateway,))
        + hashes
        + checks
    )
