"""Runs in MicroPython: one worker's nodes. Bytes travel as hex."""

from node_runtime.node import Node

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

_shared: "dict[str, Any]" = {}
_nodes: "dict[int, Node]" = {}
_events: "list[tuple[str, str]]" = []


def configure(settings: "dict[str, Any]") -> None:
    _shared.update(settings)
    _shared["key"] = settings["key"] and bytes.fromhex(settings["key"])
    _shared["contacts"] = {name: bytes.fromhex(address) for name, address in settings["contacts"].items()}


def _observe(event: str, packet: bytes) -> None:
    _events.append((event, packet.hex()))


def boot(index: int, label: str, seed: int, now: int) -> "Any":
    node = _nodes[index] = Node(
        bytes.fromhex(label),
        _shared["radio"],
        seed,
        now,
        _shared["key"],
        _shared["services"],
        _shared["cache"],
        _observe,
    )
    node.contacts.update(_shared["contacts"])
    return _outcome(node, None)


def start_application(index: int, now: int) -> "Any":
    node = _nodes[index]
    node.tick(now)
    namespace: dict[str, Any] = {"__name__": "app"}
    exec(_shared["app"], namespace)
    namespace["setup"](node)
    return _outcome(node, None)


def call(index: int, method: str, *arguments: "Any") -> "Any":
    node = _nodes[index]
    result = getattr(node, method)(*[bytes.fromhex(value) if isinstance(value, str) else value for value in arguments])
    return _outcome(node, result)


def held(index: int) -> "list[str]":
    return [packet.data.hex() for packet in _nodes[index].forwarder.queue]


def _outcome(node: Node, result: object) -> "Any":
    outcome = result, [(frame.hex(), port) for frame, port in node.outbox], node.timers.retimed, _events[:]
    node.outbox.clear()
    _events.clear()
    return outcome
