"""The node's side of each check. It runs in CPython and in MicroPython, so bytes travel as hex."""

from node_runtime import LabelError, Router
from node_runtime.node import Node

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

_ARRAYS = ("bases", "starts", "records", "ends", "hops", "heights", "neighbours", "leaves")
_routers: "dict[str, Router]" = {}


def read_label(label: str) -> "Any":
    """Everything that the router keeps of a label; None if it refuses."""
    try:
        router = Router(bytes.fromhex(label))
    except LabelError:
        return None
    arrays = [getattr(router.table, name) for name in _ARRAYS if hasattr(router.table, name)]
    if hasattr(router.table, "is_leaf"):
        arrays.append([int(router.table.is_leaf)])
    return [router.id, router.address.hex(), router.units_per_range, [list(array) for array in arrays]]


def read_address(label: str, address: str) -> "Any":
    """The target, hop, potential and length that this label's router reads; None if it refuses."""
    if label not in _routers:
        _routers[label] = Router(bytes.fromhex(label))
    try:
        step = _routers[label].plan(bytes.fromhex(address))
    except LabelError:
        return None
    return [step.target, step.hop, step.potential, step.length]


def run_node(label: str, service: str, radio: "Any", key: "str | None", steps: "list[tuple[int, str]]") -> "Any":
    """Feed a new node (delay, frame) steps. An empty frame is the radio's verdict on the last data frame.

    Returns the frames that it sent, what its application got, its drops, and the most that it ever held.
    """
    now = 0x1FFFFF00  # the clock wraps during the run
    node = Node(bytes.fromhex(label), radio, 1, now, bytes.fromhex(key) if key else None, [service], cache=3)
    node.outbox.clear()  # of its first hello
    forwarder: Any = node.forwarder
    detours = forwarder.services[0]
    notes = detours.searches.heard, detours.quests, detours.own_paths, detours.relayed_paths
    stores = [forwarder.queue, forwarder.neighbours.ports, forwarder.neighbours.silent] + [each.all for each in notes]
    frames: list[str] = []
    got: list[Any] = []
    node.on_packet = lambda source, payload, reply: got.append([source, payload.hex(), reply and reply.hex()])
    most = [0] * len(stores)
    for delay, frame in steps:
        now = now + delay & 0x1FFFFFFF
        if delay:
            node.tick(now)
        if frame:
            node.receive(bytes.fromhex(frame), 1 + len(frame) % 5, now)
        else:
            node.sent(bool(delay & 1), now)
        frames += [sent.hex() for sent, _ in node.outbox]
        node.outbox.clear()
        most = [max(most[place], len(store)) for place, store in enumerate(stores)]
    return [frames, got, sorted(node.drops), most]
