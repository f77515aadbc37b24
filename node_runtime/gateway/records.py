"""The records in which a gateway answers its host. docs/format.md describes them."""

from node_runtime.portable import const

REFUSED = const(3)


def record(kind: int, request_id: int, body: bytes = b"") -> bytes:
    return bytes((kind,)) + request_id.to_bytes(3, "big") + len(body).to_bytes(2, "big") + body


def result(outcome: int, request_id: int, elapsed_ms: int = 0, answer: bytes = b"") -> bytes:
    return record(outcome, request_id, elapsed_ms.to_bytes(4, "big") + answer)
