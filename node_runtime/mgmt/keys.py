"""Changing the network key. Every board first accepts the new key, then sends under it, and at last drops the others.

A board that was away gets it in an *envelope*: a frame that the host has sealed under that board's own key. Its
neighbours keep the envelope, and broadcast it when they hear a frame under another key than their own. An envelope has
no network key's tag, so the old key opens nothing once it is dropped.
"""

from node_runtime.mgmt.sealing import unseal
from node_runtime.net.auth import Key
from node_runtime.portable import const
from node_runtime.relay import Restart
from node_runtime.routing.bits import require
from node_runtime.timers import Timer

if False:  # for the type checker alone; this compiles to nothing
    from node_runtime.mgmt.banks import BankStore
    from node_runtime.relay import Relay

_ENVELOPE = const(0x42)  # and the next, for a key that is written in hex

# The steps of a change
_ACCEPT = const(0)
_SEND = const(1)
_DROP_OTHERS = const(2)

_KEY_AT = const(5)  # after a step or a frame's kind, and the key's generation
_MAX_KEYS = const(4)  # there are more than two only if one change has overtaken another
_FIRST_SLOTS = const(4)  # a leaf listens for 12
_REST_SLOTS = const(256)


class Keys:
    def __init__(self, relay: "Relay", banks: "BankStore", own_key: bytes) -> None:
        self._relay, self._link, self._banks, self._own_key = relay, relay.link, banks, Key(own_key)
        self._others = [Key(key) for key in relay.keys[1:]]
        self._sent = 0  # envelopes
        self._timer, self._rest = Timer(relay.timers, self._send_envelope), Timer(relay.timers, lambda: None)

    def take_step(self, body: bytes) -> None:
        require(self._relay.keys and len(body) > _KEY_AT and body[0] <= _DROP_OTHERS, "key")
        key = body[_KEY_AT:]
        others = [each for each in self._relay.keys if each != key]
        if body[0] == _DROP_OTHERS:
            keys = [key]
        elif body[0] == _SEND or self._relay.keys[0] == key:
            keys = [key] + others[: _MAX_KEYS - 1]
        else:
            keys = others[:1] + [key] + others[1 : _MAX_KEYS - 1]
        self._use(keys, body[1:_KEY_AT].hex())

    def _use(self, keys: "list[bytes]", generation: str) -> None:
        opening = [Key(key) for key in keys]
        self._banks.configure({"keys": [key.hex() for key in keys], "key_generation": generation})
        self._relay.keys, self._link.key, self._others = keys, opening[0], opening[1:]
        for build in self._relay.builds:
            if cipher := build.endpoint().transport.cipher:
                cipher.use_keys(keys)

    def on_bad_tag(self, frame: bytes) -> bytes:
        """Return a frame without its tag if another of this board's keys opens it, or else no bytes."""
        if frame and frame[0] & ~1 == _ENVELOPE:
            self._open_envelope(frame)
            return b""
        self.offer_envelopes()
        for key in self._others:
            if opened := key.open(frame):
                return opened
        return b""

    def _open_envelope(self, frame: bytes) -> None:
        generation = frame[1:_KEY_AT].hex()
        if generation < self._banks.config["key_generation"]:
            return
        key = unseal(self._own_key, frame[:_KEY_AT], frame[_KEY_AT:])
        keys = [key.hex().encode() if frame[0] & 1 else key]
        if key and keys != self._relay.keys:
            self._use(keys, generation)
            raise Restart  # its neighbours have not heard it start

    def offer_envelopes(self) -> None:
        if self._banks.config.get("envelopes") and not (self._timer.running or self._rest.running):
            self._timer.start(self._link.backoff_ms(0, _FIRST_SLOTS))

    def _send_envelope(self) -> None:
        link, envelopes = self._link, self._banks.config["envelopes"]
        self._sent += 1
        if self._sent < len(envelopes):
            self._timer.start(link.slot_ms)
        else:
            self._sent = 0
            self._rest.start((_REST_SLOTS + 8 * link.duty_factor) * link.slot_ms)
        if envelopes and not link.wait_ms(link.frame_bytes):
            key, link.key = link.key, None
            try:
                link.send(bytes.fromhex(envelopes[self._sent % len(envelopes)]))
            finally:
                link.key = key
