"""hoplabel with a host at its gateway. Boards may then change their build and their application, and restart."""

import sys
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from types import SimpleNamespace
from typing import Any, TypeVar, cast

from codec.bundle import Bundle
from codec.mgmt import FrameKind, is_management
from emulator.engines.engine import Clock, Engine, Running, Sleeper, State
from emulator.engines.watchdog import Hung
from emulator.engines.worker import WorkerError
from emulator.stacks.hoplabel import HoplabelStack, header_bytes, id_in, target_id
from emulator.stacks.pings import PingFinder
from emulator.stacks.stack import Observer
from node_runtime.relay import Restart

T = TypeVar("T")

_PACKET_ID_BYTES = 6  # the longest that any build has. A shorter one is followed by bytes that are just as constant


class ManagedStack(HoplabelStack):
    def __init__(
        self, bundle: Bundle, engine: Engine, builds: Sequence[Bundle], *, keyed: bool, pings: PingFinder | None
    ) -> None:
        """Number the nodes as `bundle` does, whatever their ids in the other `builds`. `pings` do not count.

        The revisions of a lineage share a build id. A node is known by each id that it has in any of them, and is
        addressed by the one that it has taken up last.
        """
        super().__init__(bundle, engine, keyed=keyed)
        self.falls_silent = False
        self._packet_id_bytes = _PACKET_ID_BYTES
        self.on_restart: Callable[[int], object] = lambda node: None
        self.on_failed_test: Callable[[int, str], object] = lambda node, cause: None
        self.on_error: Callable[[int, BaseException], object] | None = None  # with this, boards outlive their errors
        self.rssi: Callable[[int, int], int | None] = lambda node, port: None
        self._pings = pings
        self._boards: dict[int, _Board] = {}
        self._current: dict[int, bytes] = {}
        self._addresses: dict[bytes, dict[int, bytes]] = defaultdict(dict)  # by build, then by node
        self._nodes: dict[tuple[bytes, int], int] = {}  # by build and id
        names = set(bundle.names)
        for build in builds:
            for node, name in enumerate(build.names):
                if name in names:
                    self._on_build(bundle.id_of(name), build.address(node), is_current=False)

    def _on_build(self, node: int, address: bytes, *, is_current: bool) -> None:
        build = address[1:3]
        self._addresses[build][node] = address
        self._nodes[build, id_in(address)] = node
        if is_current:
            self._current[node] = build

    def _is_for_host(self, build: bytes, packet: bytes) -> bool:
        return self._pings is not None and self._pings.is_ping_or_answer(build, packet)

    def _target(self, build: bytes, packet: bytes) -> int:
        any_address = next(iter(self._addresses[build].values()))
        return self._nodes.get((build, target_id(packet, any_address)), len(self._bundle))

    def _node(self, build: bytes, node_id: int) -> int | None:
        return self._nodes.get((build, node_id))

    def address(self, source: int, target: int) -> bytes:
        return self._addresses[self._current[source]].get(target, b"")

    def packet_id_in(self, frame: bytes) -> bytes:
        if is_management(frame):
            return b""
        return frame[header_bytes(frame) : len(frame) - self._tag_bytes][:_PACKET_ID_BYTES]

    def boot(self, node: int, seed: int, now_us: int, observer: Observer) -> Running:
        board = self._boards[node] = _Board(self, self._engine, node)
        board.call(lambda: board.plug_in(HoplabelStack.boot(self, node, seed, now_us, observer)))
        return board

    def start(self, node: int) -> None:
        if not self._boards[node].is_down:
            self._boards[node].call(self._engine.start, node)

    def serial(self, node: int, data: bytes) -> bytes:
        board = self._boards[node]
        if board.is_down:
            return b""
        return board.call(self._engine.call, node, "serial", data) or b""

    def state(self, node: int) -> State | None:
        """Return what a node runs, or None if it has never started."""
        return State(*self._engine.call(node, "state")) if node in self._current else None


def _as_logged(error: BaseException) -> str:
    return str(error) if isinstance(error, (WorkerError, Hung)) else f"{type(error).__name__}: {error}"


def _is_hang(error: BaseException) -> bool:
    return isinstance(error, Hung) or (isinstance(error, WorkerError) and str(error).startswith("MicroPython hung"))


class _Board:
    """A node's firmware, with the shell's rule for errors: some of them restart the board."""

    def __init__(self, stack: ManagedStack, engine: Engine, node: int) -> None:
        self._stack, self._engine, self._node = stack, engine, node
        self._last_error = ""
        self._power_down()

    def _power_down(self) -> None:
        self.is_down = True
        self.outbox: list[tuple[bytes, Any]] = []
        self.timers: Clock = SimpleNamespace(retimed=False)
        self.link: Sleeper = SimpleNamespace(asleep=True)

    def plug_in(self, firmware: Running) -> None:
        self._firmware = firmware
        self.is_down = False
        self.outbox, self.timers, self.link = firmware.outbox, firmware.timers, firmware.link

    def call(self, function: Callable[..., T], *arguments: object, after_error: Any = None) -> T | None:
        tracer = sys.gettrace()
        try:
            return function(*arguments)
        except (Exception, Restart, Hung, SystemExit) as error:
            state = self._stack.state(self._node)
            wants_restart = isinstance(error, Restart) or (isinstance(error, WorkerError) and str(error) == "Restart: ")
            in_test_boot = bool(state and state.in_test_boot)
            cause = "" if wants_restart else _as_logged(error)
            if not (wants_restart or in_test_boot):
                if not (self._stack.on_error and state) or isinstance(error, BrokenPipeError):
                    raise
                if cause != self._last_error:  # a timer may raise at every turn
                    self._stack.on_error(self._node, error)
                self._last_error = cause
                if not _is_hang(error):  # which a board's watchdog ends with a restart
                    self._engine.call(self._node, "note_error", cause.encode())
                    return cast(T, after_error)
        sys.settrace(tracer)  # the watchdog replaces the tracer when it ends a hang
        if cause and in_test_boot:
            self._stack.on_failed_test(self._node, cause)
        if not self.is_down:
            with suppress(Restart):  # the power may fail at these writes too
                self._engine.call(self._node, "shut_down", cause.encode())
        self._power_down()
        self._stack.on_restart(self._node)
        return None

    def send(self, address: bytes, payload: bytes, reply: bool) -> bool:
        return not self.is_down and bool(self.call(self._firmware.send, address, payload, reply))

    def receive(self, frame: bytes, port: int, now: int) -> None:
        if frame[0] == FrameKind.BEACON:
            self._engine.call(self._node, "set_rssi", self._stack.rssi(self._node, port))
        self.call(self._firmware.receive, frame, port, now)

    def sent(self, acknowledged: bool, now: int) -> None:
        if not self.is_down:
            self.call(self._firmware.sent, acknowledged, now)

    def tick(self, now: int) -> int | None:
        # After a timer has raised, others may still be due.
        return None if self.is_down else self.call(self._firmware.tick, now, after_error=0)
