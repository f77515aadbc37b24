"""The firmware in this process."""

import builtins
import random
from collections import defaultdict
from contextlib import ExitStack
from functools import cache, partial
from typing import Any

from emulator.engines.aes import aes
from emulator.engines.engine import APPLICATION_FILE, Application, NodeConfigs, Observer, Running, SharedConfig
from emulator.engines.hosting import HostedNode
from emulator.engines.watchdog import watchdog
from node_runtime.node import Node


class Files(dict[str, bytes]):
    """A board's state. As on littlefs, a write is whole or not at all. One that raises `Restart` is a power cut."""


class CPythonEngine:
    def __init__(
        self,
        shared: SharedConfig,
        node_configs: NodeConfigs,
        app: Application | None,
        seed: int,
        *,
        updates: bool,
        node_type: type[Node] = Node,
    ) -> None:
        self._shared, self._node_configs, self._app, self._node_type = shared, node_configs, app, node_type
        self._compiled = cache(partial(compile, filename=APPLICATION_FILE, mode="exec"))
        self._nodes: dict[int, HostedNode] = {}
        self._stores: dict[int, Files] = defaultdict(Files)
        self._cleanup = ExitStack()
        if app is not None or updates:
            # A function, or a library, reaches the real `random` and no stand-in.
            self._cleanup.callback(random.setstate, random.getstate())
            random.seed(f"application {seed}")
            self._cleanup.enter_context(watchdog())

    def boot(self, index: int, seed: int, now_ms: int, observer: Observer) -> Running:
        node_config, store = self._node_configs(index), self._stores[index]
        self._nodes[index] = HostedNode(self._shared, node_config, seed, now_ms, observer, store, aes, self._node_type)
        return self._nodes[index].node

    def start(self, index: int) -> None:
        hosted = self._nodes[index]
        app = hosted.updated_app() or self._app
        if callable(app):
            hosted.node.start(app)
        elif app:
            hosted.start(self._compiled(app), {"__builtins__": vars(builtins) | {"__import__": hosted.importer()}})

    def call(self, index: int, method: str, *arguments: object) -> Any:
        return getattr(self._nodes[index], method)(*arguments)

    def close(self) -> None:
        self._cleanup.close()
        self._nodes.clear()
