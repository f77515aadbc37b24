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


def boot(index: int, label: str, seed: int, now: int) -> "Any":
    node = _nodes[index] = Node(
        bytes.fromhex(label), _shared["radio"], seed, now, _shared["key"], _shared["rescue"], _shared["cache"]
    )
    node.contacts.update(_shared["contacts"])
    node.observer = lambda event, packet: _events.append((event, packet.hex()))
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
    return [packet.hex() for packet, _ in _nodes[index]._queue]


def _outcome(node: Node, result: object) -> "Any":
    outcome = result, [(frame.hex(), port) for frame, port in node.outbox], node.retimed, _events[:]
    node.outbox.clear()
    _events.clear()
    return outcome
