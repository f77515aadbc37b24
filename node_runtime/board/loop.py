"""One turn of a board's main loop."""

import time

from node_runtime.timers import CLOCK_MASK

if False:  # for the type checker alone; this compiles to nothing
    from typing import Any


def now() -> int:
    # Every port's ticks wrap at a larger power of two.
    return time.ticks_ms() & CLOCK_MASK  # type: ignore[operator]


def step(node: "Any", radio: "Any") -> "int | None":
    """Listen once, do what is due, and transmit. Return the milliseconds until the next timer, or None.

    An application that raises at every turn keeps none of the three from its own.
    """
    try:
        if heard := radio.receive():
            node.rssi = radio.rssi
            node.receive(heard[0], heard[1], now())
    finally:
        try:
            wait_ms: int | None = node.tick(ticked := now())
        finally:
            _transmit(node, radio)
    if node.timers.retimed:
        return 0
    return wait_ms and max(0, wait_ms - ((now() - ticked) & CLOCK_MASK))  # a LoRa frame takes long to send


def _transmit(node: "Any", radio: "Any") -> None:
    while node.outbox:
        frame, port = node.outbox.pop(0)
        acknowledged = radio.send(frame, port)
        if port:
            node.sent(acknowledged, now())
    if node.link.awaiting_status:  # still owed only if an error cut the last step short
        node.sent(False, now())
        node.timers.retimed = True  # so that the next step comes at once
