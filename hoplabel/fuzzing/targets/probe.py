"""The node's side of each check. It runs in CPython and in MicroPython, so bytes travel as hex."""

from emulator.engines.disk import Disk
from node_runtime import LabelError, Router
from node_runtime.boot import BootLog, Firmware
from node_runtime.gateway.dispatcher import Dispatcher
from node_runtime.gateway.records import record
from node_runtime.mgmt.banks import BankStore
from node_runtime.mgmt.watch import watch_of
from node_runtime.node import Node
from node_runtime.relay import Restart
from node_runtime.timers import CLOCK_MASK

try:
    from emulator.engines.aes import aes
except ImportError:  # on MicroPython, which has its own
    aes = None  # type: ignore[assignment]

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Iterator, Sequence
    from typing import Any

    Script = list[tuple[int, str]]

_ARRAYS = ("bases", "starts", "records", "ends", "hops", "heights", "neighbours", "leaves")
_MAX_ROUTERS = 3000
_SELECT = 6  # a command of the serial protocol
_routers: "dict[str, Router]" = {}


def read_label(label: str) -> "Any":
    """Return everything that the router keeps of a label, or None if it refuses the label."""
    try:
        router = Router(bytes.fromhex(label))
    except LabelError:
        return None
    arrays = [getattr(router.table, name) for name in _ARRAYS if hasattr(router.table, name)]
    if hasattr(router.table, "is_leaf"):
        arrays.append([int(router.table.is_leaf)])
    return [
        router.id,
        router.address.hex(),
        router.units_per_range,
        [list(getattr(each, "values", each)) for each in arrays],
    ]


def read_address(label: str, address: str) -> "Any":
    """Return the target, hop, potential and length that this label's router reads, or None if it refuses."""
    if label not in _routers:
        if len(_routers) == _MAX_ROUTERS:
            _routers.clear()
        _routers[label] = Router(bytes.fromhex(label))
    return _step(_routers[label], address)


def read_addresses(label: str, addresses: "list[str]") -> "Any":
    """Return what `read_address` would for each address, with a label that is not worth keeping."""
    router = Router(bytes.fromhex(label))
    return [_step(router, address) for address in addresses]


def _step(router: Router, address: str) -> "Any":
    try:
        step = router.plan(bytes.fromhex(address))
    except LabelError:
        return None
    return [step.target, step.hop, step.potential, step.length]


class _Replay:
    """Feeds a node a script of (delay, bytes) steps, and keeps what it sends and the most that it ever holds."""

    def __init__(self, node: Node, sizes: "Callable[[], Sequence[int]]") -> None:
        """Watch a node. `sizes` measures each of its stores that must stay bounded."""
        self._node, self._sizes = node, sizes
        self.now = node.timers.now
        self.frames: list[str] = []
        self.largest = list(sizes())

    def steps(
        self, script: "Script", ms_per_delay: int, status: "Callable[[int], bool] | None" = None
    ) -> "Iterator[tuple[int, bytes]]":
        """Yield each step once its delay has passed. `status` gives the radio's transmit status, from the delay."""
        for delay, data in script:
            self.now = (self.now + ms_per_delay * delay) & CLOCK_MASK
            if delay:
                self._node.tick(self.now)
            yield delay, bytes.fromhex(data)
            while self._node.outbox:
                self.frames.append(self._node.outbox.pop(0)[0].hex())
                if status:
                    self._node.sent(status(delay), self.now)
            self.largest = [max(self.largest[place], size) for place, size in enumerate(self._sizes())]


def _port_of(frame: bytes) -> int:
    return 1 + len(frame) % 5


def run_node(label: str, service: str, radio: "Any", key: "str | None", script: "Script") -> "Any":
    """Feed frames to a new node. An empty frame stands for the radio's transmit status of the last data frame.

    Return the frames that it sent, what its application got, its drops, and the most that it ever held.
    """
    start = CLOCK_MASK - 0xFF  # so that the clock wraps during the run
    node = Node(bytes.fromhex(label), radio, 1, start, bytes.fromhex(key) if key else None, [service], cache=3)
    node.outbox.clear()  # of its first hello
    forwarder: Any = node.forwarder
    detours = forwarder.services[0]
    caches = detours.searches.heard, detours.discoveries, detours.own_paths, detours.relayed_paths
    stores = [forwarder.queue, forwarder.neighbours.ports, forwarder.neighbours.silent] + [each.all for each in caches]
    got: list[Any] = []
    node.on_packet = lambda source, payload, reply: got.append([source, payload.hex(), reply.hex() if reply else None])
    replay = _Replay(node, lambda: [len(store) for store in stores])
    for delay, frame in replay.steps(script, 1):
        if frame:
            node.receive(frame, _port_of(frame), replay.now)
        else:
            node.sent(bool(delay & 1), replay.now)
    return [replay.frames, got, sorted(node.drops), replay.largest]


def run_pdus(label: str, radio: "Any", key: str, role: "Any", peer: str, script: "Script") -> "Any":
    """Feed frames with PDUs to a node that has a message of its own under way.

    Return the frames that it sent, what its application got, whether each step was malformed, the outcomes of its
    own message, the most that it ever held, and on a gateway the records for its host.
    """
    node = Node(bytes.fromhex(label), radio, 1, 0, bytes.fromhex(key), [], role=role, aes=aes)
    host = _host_of(node, role["bundle"]) if role["gateway"] else None
    endpoint = node.builds[0].endpoint()
    got: list[Any] = []
    outcomes: list[bool] = []
    node.on_packet = lambda source, payload, reply: got.append([source, payload.hex()])
    node.send(bytes.fromhex(peer), bytes(900), done=outcomes.append)

    def sizes() -> "list[int]":
        partial = endpoint.receiver.reassemblies.all
        return [len(partial), sum(len(message.data) for message in partial), len(endpoint.floods.active)]

    replay = _Replay(node, sizes)
    refused = []
    for _, frame in replay.steps(script, 4, lambda delay: True):
        before = node.drops.get("malformed", 0)
        node.receive(frame, 1, replay.now)
        refused.append(node.drops.get("malformed", 0) > before)
    batch = host.arrivals.next_batch(1 << 16) if host else b""
    return [replay.frames, got, refused, outcomes, replay.largest, batch.hex()]


def _host_of(node: Node, bundle: str) -> Dispatcher:
    """Make a node a gateway whose host has just asked for reports."""
    host = Dispatcher(node, lambda: None)
    host.open(b"\x01")
    host.handle(record(_SELECT, 0, bytes.fromhex(bundle)))
    host.next_batch()
    return host


def _flashed(config: "Any", label: str, app: str, radio: "Any", key: "bytes | None", store: "Any") -> Firmware:
    banks = BankStore(dict(config), bytes.fromhex(label), store, app.encode, 1)
    return Firmware(Node, banks, BootLog(store), key, b"sn", lambda: Disk(store, {}), radio=radio, seed=1, now=0)


def run_serial(config: "Any", label: str, script: "Script") -> "Any":
    """Feed lines to a gateway, each in two parts. Return what it writes after each, and the most that it ever held."""
    firmware = _flashed(config, label, "", (100, 1, False), None, {})
    assert firmware.host
    endpoint, feed = firmware.node.builds[0].endpoint(), firmware.host.serial.feed
    replay = _Replay(firmware.node, lambda: [len(endpoint.sender().messages), len(endpoint.uplink.events)])
    written = []
    for delay, text in replay.steps(script, 16):
        line = text + b"\n"
        written.append((feed(line[:delay]) + feed(line[delay:])).hex())
    return [written, replay.largest]


def run_management(config: "Any", label: str, app: str, radio: "Any", key: str, script: "Script") -> "Any":
    """Feed management frames to a flashed board. Return the frames that it sent, its drops, and its files' names."""
    store: dict[str, bytes] = {}
    node = _flashed(config, label, app, radio, bytes.fromhex(key), store).node
    replay = _Replay(node, list)
    for _, frame in replay.steps(script, 4, lambda delay: bool(delay & 1)):
        node.receive(frame, _port_of(frame), replay.now)
    return [replay.frames, sorted(node.drops), sorted(store)]


def run_watching(config: "Any", label: str, radio: "Any", key: str, script: "Script") -> "Any":
    """Feed frames to a board of a healed network. Each of its timers fires on time, and it restarts when it wants to.

    Return the frames that it sent, the notices that wait for its host, the most that it ever watched or had to tell,
    and the id that it has after one more start.
    """
    store: dict[str, bytes] = {}

    def start() -> Node:
        node: Node = _flashed(config, label, "", radio, bytes.fromhex(key), store).node
        return node

    node, frames, most = start(), [], 0
    for delay, frame in script:
        while True:
            try:
                wait = node.tick(node.timers.now)
                while node.outbox:
                    frames.append(node.outbox.pop(0)[0].hex())
                    node.sent(bool(len(frames) % 8), node.timers.now)
                if not delay:
                    break
                step = delay if wait is None else min(max(wait, 1), delay)
                delay -= step
                node.tick((node.timers.now + step) & CLOCK_MASK)
            except Restart:
                node = start()
        if frame:
            node.receive(bytes.fromhex(frame), 1, node.timers.now)
        if watch := watch_of(node):
            most = max(most, sum(len(each) for each in watch.__dict__.values() if isinstance(each, dict)))
    uplink: Any = node.builds[0].endpoint().uplink
    return [frames, [each.hex() for each in uplink.events] if uplink else [], most, start().forwarder.framer.router.id]


class _Board:
    """A board with a network key and firmware files, which the fuzzer drives a step at a time."""

    def __init__(self, config: "Any", label: str, radio: "Any", key: str, own_key: str, files: "Any") -> None:
        self._config, self._label, self._radio, self._flashed = config, bytes.fromhex(label), radio, files
        self._key, self._own_key = bytes.fromhex(key), bytes.fromhex(own_key)
        self._store: dict[str, bytes] = {}
        self._sent: list[Any] = []
        self._now = self._starts = 0
        self.start()

    def start(self, _: None = None) -> None:
        self._starts += 1
        self._disk = disk = Disk(self._store, self._flashed)
        config = dict(self._config, firmware=disk.running or self._config["firmware"])
        banks = BankStore(config, self._label, self._store, bytes, 1)
        options = {"radio": self._radio, "seed": self._starts, "now": self._now, "key": self._key}
        self._firmware = Firmware(Node, banks, BootLog(self._store), self._own_key, b"sn", lambda: disk, **options)
        self._node = self._firmware.node
        self._node.start(lambda node: None)

    def hear(self, frame: str) -> None:
        self._guarded(lambda: self._node.receive(bytes.fromhex(frame), 1, self._now))

    def command(self, batch: str) -> None:
        assert self._firmware.host
        self._firmware.host.handle(bytes.fromhex(batch))

    def report(self, payload: str) -> None:
        self._node.report(bytes.fromhex(payload))

    def wait(self, milliseconds: int) -> None:
        """Let each timer fire on time."""
        end = self._now + milliseconds
        while True:
            self._guarded(lambda: self._node.tick(self._now))
            if self._now == end:
                return
            first = self._node.timers.first
            self._now = min(max(first.due, self._now + 1), end) if first else end

    def _guarded(self, action: "Callable[[], object]") -> None:
        """Do something, send the frames that come of it, and restart if the board wants to."""
        try:
            action()
        except Restart:
            self._firmware.shut_down()
            self.start()
        while self._node.outbox:
            self._sent.append([self._now, self._node.outbox.pop(0)[0].hex()])
            self._node.sent(True, self._now)

    def state(self) -> "Any":
        """Return what the board holds, and what it has sent since the last call."""
        node, banks, sent, self._sent = self._node, self._firmware.banks, self._sent, []
        config = {name: banks.config.get(name, []) for name in ("settings", "gateways", "envelopes")}
        time = node.clock and node.clock.milliseconds()
        lists = [each for each in node.clock.__dict__.values() if isinstance(each, list)] if node.clock else []
        return {
            "now": self._now,
            "starts": self._starts,
            "sent": sent,
            "counter": banks.counter,
            "keys": [key.hex() for key in node.keys],
            "generation": banks.config["key_generation"],
            "config": dict(config, is_gateway=banks.is_gateway),
            "has_host": bool(self._firmware.host),
            "running": self._disk.running,
            "files": {name: data.hex() for name, data in self._store.items() if name != "builds"},
            "clock": None if time is None else [time, node.clock.utc_offset()],
            "malformed": node.drops.get("malformed", 0),
            "held": [len(node.keys), sum(map(len, lists))],
        }


_boards: "list[_Board]" = []  # the one that is being driven


def flash_board(*facts: "Any") -> "Any":
    """Make a new `_Board`, and return its state."""
    _boards[:] = [_Board(*facts)]
    return _boards[0].state()


def drive_board(verb: str, argument: "Any") -> "Any":
    """Call a method of the last board that was made, and return its state."""
    getattr(_boards[0], verb)(argument)
    return _boards[0].state()
