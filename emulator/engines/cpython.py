"""The firmware in this process."""

import builtins
import random
from contextlib import ExitStack

from codec.bundle import Bundle
from codec.firmware import sleep_services
from emulator.engines.aes import aes
from emulator.engines.engine import APPLICATION_FILE, Application, Firmware, Observer, Roles, Running
from emulator.engines.hosting import HostedNode
from emulator.engines.watchdog import watchdog


class CPythonEngine:
    def __init__(self, bundle: Bundle, firmware: Firmware, roles: Roles, app: Application | None, seed: int) -> None:
        self._bundle, self._firmware, self._roles = bundle, firmware, roles
        self._app = compile(app, APPLICATION_FILE, "exec") if isinstance(app, str) else app
        self._nodes: dict[int, HostedNode] = {}
        self._stores: dict[int, dict[str, bytes]] = {}
        self._cleanup = ExitStack()
        if app is not None:
            # A function, or a library, reaches the real `random` and no stand-in.
            self._cleanup.callback(random.setstate, random.getstate())
            random.seed(f"application {seed}")
            self._cleanup.enter_context(watchdog())

    def boot(self, index: int, seed: int, now_ms: int, observer: Observer) -> Running:
        label, name = self._bundle.labels[index], self._bundle.names[index]
        services, store = sleep_services(self._bundle, index), self._stores.setdefault(index, {})
        role = self._roles(index)
        self._nodes[index] = HostedNode(self._firmware, label, name, services, role, seed, now_ms, observer, store, aes)
        return self._nodes[index].node

    def start(self, index: int) -> None:
        hosted = self._nodes[index]
        if callable(self._app):
            hosted.node.start(self._app)
        elif self._app:
            hosted.start(self._app, {"__builtins__": vars(builtins) | {"__import__": hosted.importer()}})

    def held(self, index: int) -> list[bytes]:
        return self._nodes[index].held()

    def serial(self, index: int, data: bytes) -> bytes:
        return self._nodes[index].serial(data)

    def close(self) -> None:
        self._cleanup.close()
        self._nodes.clear()
