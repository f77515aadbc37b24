"""What a board runs: what it was flashed with, or what updates have brought since.

All that can change is in one stored record. It holds two *banks*, each with a label, services, a role and contacts, and
it names two applications. The active ones come first. It also holds the changes to node.json, such as a new key.
Replacing the record is the only step that counts, so a power cut leaves the board as it was before a command, or as it
is after it.
"""

import json
from hashlib import sha256

from node_runtime.portable import const
from node_runtime.routing.router import Router

if False:  # for the type checker alone; this compiles to nothing
    from collections.abc import Callable
    from typing import Any

    from node_runtime.relay import Relay

ADDRESS_BYTES = const(4)  # of a board's permanent address, which management frames use
CHUNK_BYTES = const(2048)  # of an application, in one file

# The states of a new application's test boot
NO_TEST = const(0)
TEST_DUE = const(1)
TEST_BEGUN = const(2)
TEST_FAILED = const(3)

_RECORD = "builds"
_CHECK_BYTES = const(4)


def app_bytes(app: str) -> int:
    """Return an application's size. An application is described by its SHA-256 and its size, in hex."""
    return int(app[64:] or "0", 16)


def chunk_name(app: str, index: int) -> str:
    return f"app-{app[:8]}-{index}"


class BankStore:
    may_pass = False  # whether a test boot has lasted long enough

    def __init__(self, config: "Any", label: bytes, store: "Any", read_app: "Callable[[], bytes]", seed: int) -> None:
        """`config` is the content of node.json. With `label` and `read_app`, it gives what was flashed."""
        self.config, self.store, self._read_app = config, store, read_app
        for key, value in ("firmware", ""), ("settings", {}), ("gateways", []), ("key_generation", "0" * 8):
            config.setdefault(key, value)  # the node.json of release 0.2 lacks these
        self.address = sha256(config["name"].encode()).digest()[:ADDRESS_BYTES]
        flashed = {key: config[key] for key in ("role", "services", "contacts")}
        flashed["label"] = label.hex()
        self.all: list[Any] = [flashed]
        self.apps: list[str] = [config["app"], ""]
        self.test_state = NO_TEST
        self._changes: dict[str, Any] = {}
        self.counter = [seed, 0]  # of commands. The random part tells this board from one that it replaces
        self._origin = bytes.fromhex(config["origin"])
        try:
            self._read_record()
        except OSError:  # it runs what it has, and can be updated again
            pass

    def _read_record(self) -> None:
        stored = self.store.get(_RECORD)
        if stored and stored[:_CHECK_BYTES] != self._check(stored[_CHECK_BYTES:]):
            del self.store[_RECORD]  # damaged, or from before the last flashing
        elif stored:
            record = json.loads(stored[_CHECK_BYTES:]) + [{}]  # release 0.2 stored no changes
            self.all, apps, test_state, self.counter, self._changes = record[:5]
            self.config.update(self._changes)
            if test_state in (TEST_DUE, TEST_BEGUN):
                self.apps, self.test_state = apps[::-1], TEST_FAILED
            else:
                self.apps, self.test_state = apps, test_state
            if test_state == TEST_DUE:  # it gets one start, and only once that is on record
                self.save(self.all, apps, TEST_BEGUN)

    def _check(self, text: bytes) -> bytes:
        digest: bytes = sha256(self._origin + text).digest()
        return digest[:_CHECK_BYTES]

    def save(self, banks: "list[Any]", apps: "list[str]", test_state: int, changes: "Any" = None) -> None:
        """Replace the record, and move the counter on."""
        changes = changes or self._changes
        counter = [self.counter[0], self.counter[1] + 1]
        text = json.dumps([banks, apps, test_state, counter, changes]).encode()
        self.store[_RECORD] = self._check(text) + text
        self.all, self.apps, self.test_state, self.counter = banks, apps, test_state, counter
        self._changes = changes

    def configure(self, changes: "Any") -> None:
        """Change some entries of node.json. With none, this only moves the counter on."""
        self.save(self.all, self.apps, self.test_state, dict(self._changes, **changes))
        self.config.update(changes)

    @property
    def is_gateway(self) -> bool:
        return bool(self.config.get("is_gateway", self.config["role"]["gateway"]))

    @property
    def in_test_boot(self) -> bool:
        return self.test_state == TEST_BEGUN

    def serve_spare(self, relay: "Relay") -> None:
        """Have the relay forward for the spare bank's build too.

        It cannot if the board is a leaf there, or if the two builds' frames or radio addresses would be alike.
        """
        bank = self.all[-1]
        label = bytes.fromhex(bank["label"])
        if label[1:3] == relay.forwarder.framer.build or bank["role"].get("is_leaf") or self.config["one_build"]:
            return
        forwarder = relay.add_build(label, bank["services"], self.role(bank))
        relay.link.report("serves", forwarder.framer.router.address)

    def radio_id(self, flashed_id: int) -> int:
        """Return the id that the radio's driver needs. An nRF24 listens on its id in the active build."""
        return Router(bytes.fromhex(self.all[0]["label"])).id if self.config["one_build"] else flashed_id

    def role(self, bank: "Any") -> "Any":
        """Return the board's role in a bank. No bank decides whether it encrypts, or is a gateway."""
        return dict(bank["role"], encrypt=self.config["role"]["encrypt"], gateway=self.is_gateway)

    def chunk(self, app: str, index: int) -> bytes:
        """Return one chunk of an application, or empty bytes if the board lacks it."""
        if app == self.config["app"]:
            return self._read_app()[index * CHUNK_BYTES : (index + 1) * CHUNK_BYTES]
        return self.store.get(chunk_name(app, index)) or b""

    def read_active_app(self) -> bytes:
        """Return the active application's source. Raise ValueError if its hash is wrong."""
        app = self.apps[0]
        if app == self.config["app"]:
            return self._read_app()
        source = b"".join(self.chunk(app, at // CHUNK_BYTES) for at in range(0, app_bytes(app), CHUNK_BYTES))
        if sha256(source).digest().hex() != app[:64]:
            raise ValueError("the application is damaged")
        return source
