"""Starting a board's node and its application, and deciding what an error leads to."""

import os
import sys

from node_runtime.boot import boot
from node_runtime.chip import Watchdog, reset, serial
from node_runtime.keeper import Keeper, Restart
from node_runtime.portable import load
from node_runtime.station import Station
from node_runtime.storage import Store, read, read_key

if False:  # for the type checker alone; this compiles to nothing
    from typing import Any


class Supervisor:
    def __init__(self, home: str, config: "Any", key: "bytes | None") -> None:
        self._home, self._config, self._key = home, config, key
        self._update_key = read_key(home + "/update-key.bin", config["update_check"])

    def start(self, radio: "tuple[int, int, bool]", now: int) -> "Any":
        """Returns the node."""
        home, seed = self._home, int.from_bytes(os.urandom(3), "big")
        keeper = Keeper(self._config, read(home + "/label.bin"), Store(home), lambda: read(home + "/app.py"), seed)
        parts = {"radio": radio, "seed": seed, "now": now, "key": self._key, "duty": self._config["duty"]}
        node_type = load("node").Node if keeper.apps[0] else Station
        self._keeper, self._node = keeper, boot(node_type, keeper, self._update_key, serial(), **parts)
        self._owes_start = bool(keeper.apps[0])
        self.watchdog = Watchdog(keeper.on_trial)
        return self._node

    def attend(self) -> None:
        """At each turn of the main loop."""
        self.watchdog.feed()
        if self._owes_start:
            self._owes_start = False
            self._node.start(self._application()["setup"])

    def _application(self) -> "Any":
        """Its globals."""
        if self._keeper.apps[0] == self._config["app"]:
            sys.modules.pop("app", None)
            return __import__("app").__dict__  # which takes less memory than `exec`
        names = {"__name__": "app"}
        exec(self._keeper.source(), names)
        return names

    def restarts_after(self, error: BaseException) -> bool:
        """On a chip, a restart does not return."""
        has_hung = self.watchdog.has_bitten
        if isinstance(error, KeyboardInterrupt) and not has_hung:  # mpremote takes the board this way
            self.watchdog.stop()
            raise error
        if not isinstance(error, Restart):
            what = "drops its new application" if self._keeper.on_trial else "goes on"
            print("hoplabel: node", self._config["name"], what, "after this error:")
            sys.print_exception(error)
            if not (has_hung or self._keeper.on_trial):
                return False
        self.watchdog.stop()
        reset()
        return True
