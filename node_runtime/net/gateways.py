"""Choosing among the gateways, by the label alone."""

if False:  # for the type checker alone; this compiles to nothing
    from typing import Any


def nearest_gateways(relay: "Any") -> "list[bytes]":
    """Return the gateways' addresses, the nearest first."""
    router, found = relay.forwarder.framer.router, []
    for name in relay.config.get("gateways", ()):
        if name in relay.addresses:  # a board's spare bank may be from before that node was a gateway
            step = router.plan(address := bytes.fromhex(relay.addresses[name]))
            found.append((step.target != router.id, step.potential < 0, step.potential, address))
    return [each[-1] for each in sorted(found)]
