"""Encryption from end to end.

The nonce is an epoch and the packet's id. No nonce is used twice: the id's sequence number cannot wrap within one
epoch, no epoch is begun twice, and each bundle has a key of its own.
"""

from node_runtime.net.auth import Key
from node_runtime.portable import const
from node_runtime.transport.ccm import NONCE_BYTES, Ccm
from node_runtime.transport.replay import EPOCH_BYTES, SequenceCounter

if False:  # for the type checker alone; this compiles to nothing
    from typing import Any

_KEY_BYTES = const(16)
_TAG_BYTES = const(4)  # the frame's own tag has 8 more
_SEALED = const(0x80)  # in the first byte, so that a node without the cipher refuses the PDU


class Cipher:
    overhead_bytes = EPOCH_BYTES + _TAG_BYTES

    def __init__(
        self, aes: "Any", keys: "list[bytes]", bundle: bytes, packet_id_bytes: int, store: "Any", seed: int
    ) -> None:
        self._aes, self._bundle = aes, bundle
        self.use_keys(keys)
        self._name_bytes = packet_id_bytes
        self._counter = SequenceCounter(store, "nonce-epoch", seed)

    def use_keys(self, keys: "list[bytes]") -> None:
        """Seal under the first of these network keys, and open under any."""
        derived = (Key(key).tag(b"hoplabel cipher" + self._bundle, _KEY_BYTES) for key in keys)
        self._ccms = [Ccm(self._aes, key, _TAG_BYTES) for key in derived]

    def seal(self, header: bytes, pdu: bytes) -> bytes:
        sequence_number = self._counter.next()
        epoch = bytes((sequence_number[0] | _SEALED,)) + sequence_number[1:EPOCH_BYTES]
        return epoch + self._ccms[0].seal(self._nonce(header, epoch), header, pdu)

    def open(self, header: bytes, sealed: bytes) -> "bytes | None":
        for ccm in self._ccms:
            text = ccm.open(self._nonce(header, sealed[:EPOCH_BYTES]), header, sealed[EPOCH_BYTES:])
            if text is not None:
                return text
        return None

    def _nonce(self, header: bytes, epoch: bytes) -> bytes:
        return (epoch + header[: self._name_bytes] + bytes(NONCE_BYTES))[:NONCE_BYTES]
