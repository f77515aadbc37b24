"""What a board's main.py and files do for a node, done for an emulated one. This runs on MicroPython and CPython."""

from hashlib import sha256

from emulator.engines.app_files import AppFiles
from emulator.engines.disk import Disk
from emulator.engines.stand_ins import importer
from emulator.engines.waits import waits_in
from node_runtime.boot import BootLog, Firmware
from node_runtime.mgmt.banks import BankStore
from node_runtime.net.clock import clock_of
from node_runtime.node import Node
from node_runtime.relay import Restart
from node_runtime.timers import CLOCK_MASK, Timer

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

    from codec.node_config import Flashed
    from emulator.engines.engine import Observer, SharedConfig, Trace
    from emulator.engines.waits import Wait

EVERY_NODE = "*"
START_SECONDS = 1_767_225_600  # every run begins at midnight on 1 January 2026, in UTC

_UTC = bytes((128, 128, 0, 0))
_SET_TIME_MS = 600_000


class _StandInHost:
    """In a run without a host, this gives one node the time of day, and takes the reports that reach it."""

    def __init__(self, node: Node, now_ms: int) -> None:
        self._node, self._origin_ms = node, 1000 * START_SECONDS + now_ms - node.timers.total_ms()
        node.uplink = lambda endpoint: self
        self._timer = Timer(node.timers, self._set_time)
        self._set_time()

    def _set_time(self) -> None:
        clock_of(self._node).set((self._origin_ms + self._node.timers.total_ms()).to_bytes(6, "big") + _UTC, 0)
        self._timer.start(_SET_TIME_MS)

    def has_room(self, payload_bytes: int) -> bool:
        return True

    def takes_reports(self, message_bytes: int) -> bool:
        return True

    def pass_up(self, source: int, payload: bytes, has_reports: bool = False) -> None:
        pass

    def on_answer(self, pdu: object) -> None:
        pass


class HostedNode:
    def __init__(
        self,
        shared: "SharedConfig",
        node_config: "tuple[Flashed, bytes, bytes | None]",
        seed: int,
        now_ms: int,
        observer: "Observer",
        store: "dict[str, bytes]",
        aes: "Any" = None,
        node_type: "type[Node]" = Node,
    ) -> None:
        config, label, update_key = node_config
        self._disk = disk = Disk(store, shared["firmware"])
        running = dict(config, is_emulated=True, firmware=disk.running or config["firmware"])
        self._banks = BankStore(running, label, store, shared["app"].encode, seed)
        self._boot_log = BootLog(store)
        self._firmware = Firmware(
            node_type,
            self._banks,
            self._boot_log,
            update_key,
            b"",
            lambda: disk,
            radio=shared["radio"],
            seed=seed,
            now=now_ms & CLOCK_MASK,
            key=shared["key"],
            cache=shared["cache"],
            observer=observer,
            duty=shared["duty"],
            aes=aes,
        )
        self.node: Node = self._firmware.node
        self._booted_ms, self._seed = now_ms, seed
        self._app_files = AppFiles(shared["scratch"] + "/" + sha256(config["name"].encode()).digest()[:16].hex())
        if disk.in_test_boot:
            Timer(self.node.timers, self._check_deadline).start(1000 * disk.test_seconds)
        if config["name"] == shared["stand_in_host"]:
            _StandInHost(self.node, now_ms)
        for owner in (EVERY_NODE, config["name"]):
            for sensor, trace in shared["sensors"].get(owner, {}).items():
                self.node.sensors[sensor] = self._reader(trace)

    def _check_deadline(self) -> None:
        if self._disk.in_test_boot:
            self._disk.note_failure(b"OSError: the host did not reach it in time")
            raise Restart

    def _reader(self, trace: "Trace") -> "Callable[[], Any]":
        start_us, interval_us, values = trace

        def read() -> "Any":
            step = (1000 * (self._booted_ms + self.node.now()) - start_us) // interval_us
            return values[max(0, min(step, len(values) - 1))]

        return read

    def importer(self) -> "Callable[..., Any]":
        return importer(self.node.now, self._seed, self._app_files)

    def updated_app(self) -> "str | None":
        """Return the application's source if it came over the air, or else None."""
        banks = self._banks
        return None if banks.apps[0] == banks.config["app"] else banks.read_active_app().decode()

    def start(self, code: "Any", namespace: "dict[str, Any]") -> None:
        """Run the application's compiled file with globals of its own, and then its `setup`."""

        def setup(node: Node) -> None:
            namespace["__name__"], namespace["open"] = "app", self._app_files.confined(open)
            exec(code, namespace)
            namespace["setup"](node)

        self.node.expect(self._banks.read_active_app())
        self.node.start(setup)

    def serial(self, data: bytes) -> bytes:
        return self._firmware.host.serial.feed(data) if self._firmware.host else b""

    def shut_down(self, error: bytes) -> None:
        """Do what a board does before it restarts by its own choice, or after this error in a test boot."""
        if error:
            self._boot_log.note(error.decode())
        if error and self._disk.in_test_boot:
            self._disk.note_failure(error)
        self._firmware.shut_down()
        self._boot_log.note_clean_stop()

    def note_error(self, error: bytes) -> None:
        """Remember an error that the board outlives, for the answer to a ping."""
        self._boot_log.note(error.decode())

    def set_rssi(self, rssi: "int | None") -> None:
        self.node.rssi = rssi

    def held(self) -> "list[bytes]":
        """Return the packets that wait in the node."""
        return [packet.data for build in self.node.builds for packet in build.forwarder.queue]

    def waits(self) -> "list[Wait]":
        return [wait for build in self.node.builds for wait in waits_in(build.forwarder)]

    def state(self) -> "tuple[str, str, bool, str, str]":
        """Return the fields of an `engine.State`."""
        banks = self._banks
        bundle, in_test_boot = self.node.builds[0].role["bundle"], banks.in_test_boot or self._disk.in_test_boot
        return bundle, banks.apps[0], in_test_boot, banks.all[0]["label"], banks.config["firmware"]
