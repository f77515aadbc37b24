"""Starting the firmware. This is the one place where a board's parts are joined, for its shell and for the emulator.

radio -> Relay -> Forwarder -> Endpoint -> the application, and on a gateway the host
           |
           +-> management frames -> Agent <- Dispatcher <- the gateway's serial port
"""

from node_runtime.net.link import LEAF_POLL, MANAGEMENT
from node_runtime.portable import const, load, load_briefly

if False:  # for the type checker alone; this compiles to nothing
    from collections.abc import Callable
    from typing import Any

    from node_runtime.gateway.dispatcher import Dispatcher
    from node_runtime.mgmt.agent import Agent
    from node_runtime.mgmt.banks import BankStore
    from node_runtime.mgmt.keys import Keys

_LOG_FILE = "logbook"
_ERROR_AT = const(5)
_ERROR_BYTES = const(64)
_MAX_STARTS = const(0xFFFFFF)

# Kinds of management frame that need no agent
_TIME_POLL = const(0x40)
_TIME_ANSWER = const(0x41)
_ENVELOPE = const(0x42)  # and the next, for a key that is written in hex


class Firmware:
    """A running `node`, with the management agent, which is loaded on first use, and on a gateway the serial port."""

    def __init__(
        self,
        node_type: "Any",
        banks: "BankStore",
        boot_log: "BootLog",
        update_key: "bytes | None",
        serial_number: bytes,
        get_disk: "Callable[[], Any]",
        **options: "Any",
    ) -> None:
        """`node_type` is `Relay` or `Node`, and gets the `options`. `serial_number` is empty if the chip has none.

        `get_disk` returns the `board.disk.Disk` that holds the firmware's files.
        """
        self.banks, self.update_key, self.get_disk, self._serial_number = banks, update_key, get_disk, serial_number
        self._agent: Agent | None = None
        self._keys: Keys | None = None

        bank, config = banks.all[0], banks.config
        config["app_id"] = banks.apps[0][:6]
        keys = [bytes.fromhex(key) for key in config.get("keys", ())]  # if they have changed since the flashing
        if keys:
            options["key"] = keys[0]
        role, services = banks.role(bank), bank["services"]
        self.node = node = node_type(
            bytes.fromhex(bank["label"]),
            services=services,
            role=role,
            store=banks.store,
            boot_log=boot_log,
            config=config,
            **options,
        )
        node.keys += keys[1:]
        if update_key:
            node.link.on_bad_tag = self._on_bad_tag
        self.host: Dispatcher | None = None  # on a gateway, the way to its host
        if role["gateway"]:
            self.host = load("gateway.dispatcher").Dispatcher(node, self._get_agent)
        node.introduce(config["name"], bank["contacts"])
        try:
            banks.serve_spare(node)
        except MemoryError:  # an update can do without it
            pass

        self._leaf = node.forwarder.services[services.index("leaf")] if role.get("is_leaf") else None
        if self._leaf:
            self._leaf.poll_frame = LEAF_POLL + banks.address
        node.link.attach(MANAGEMENT, self._on_management_frame)
        if role.get("reports_to"):
            load("mgmt.watch").start(node)
        if banks.in_test_boot:
            load("mgmt.test_boot").start(banks, node)
        boot_log.count_start()

    def shut_down(self) -> None:
        """Prepare for a restart that the board has chosen."""
        if reports := getattr(self.node, "reports", None):
            reports.save()
        if self.host:
            self.host.arrivals.save()

    def _on_management_frame(self, frame: bytes, port: "Any") -> None:
        if frame and frame[0] in (_TIME_POLL, _TIME_ANSWER):
            load("net.clock").clock_of(self.node).hear(frame)
        elif self._agent or frame[:1] != LEAF_POLL:  # or else no survey is running, so spare the heap
            self._get_agent().receive(frame, port)

    def _on_bad_tag(self, frame: bytes) -> bytes:
        is_envelope = frame and frame[0] & ~1 == _ENVELOPE
        return self.get_keys().on_bad_tag(frame) if is_envelope or self._is_changing_keys() else b""

    def get_keys(self) -> "Keys":
        if not self._keys:
            self._keys = load_briefly("mgmt.keys").Keys(self.node, self.banks, self.update_key)
        return self._keys

    def release_keys(self) -> None:
        """Free the code for changing the key, unless a change is under way."""
        if not self._is_changing_keys():
            self._keys = None

    def _is_changing_keys(self) -> bool:
        return len(self.node.keys) > 1 or bool(self.banks.config.get("envelopes"))

    def _get_agent(self) -> "Agent":
        if not self._agent:
            self._agent = load("mgmt.agent").Agent(self, self._leaf, self._serial_number)
        return self._agent


class BootLog:
    """How often a board has started since it was flashed, and what went wrong last. A ping brings both to the host."""

    def __init__(self, store: "Any", system_free_bytes: "Callable[[], int]" = lambda: 0) -> None:
        self._store, self.system_free_bytes = store, system_free_bytes
        try:
            self._saved: bytes = store.get(_LOG_FILE) or b""
        except OSError:
            self._saved = b""
        record = self._saved if len(self._saved) >= _ERROR_AT else bytes(_ERROR_AT)
        self.starts = int.from_bytes(record[:3], "big")
        self.hangs = record[3]  # in quick succession
        self.is_running = bool(record[4])  # if so at a start, the last life did not end by the board's own choice
        self.error = record[_ERROR_AT:]

    def note(self, error: "BaseException | str") -> None:
        """Remember an error, but do not store it yet: an application may raise at every turn."""
        try:
            text = error if isinstance(error, str) else f"{type(error).__name__}: {error}"
            self.error = text.encode()[:_ERROR_BYTES]
        except MemoryError:
            self.error = b"MemoryError"

    def count_start(self) -> None:
        self.starts, self.is_running = min(self.starts + 1, _MAX_STARTS), True
        self.save()

    def note_clean_stop(self) -> None:
        self.is_running = False
        self.save()

    def save(self) -> None:
        try:
            record = self.starts.to_bytes(3, "big") + bytes((min(self.hangs, 0xFF), self.is_running)) + self.error
            if record != self._saved:
                self._store[_LOG_FILE] = self._saved = record
        except (OSError, MemoryError):  # no reason to stop forwarding
            pass
