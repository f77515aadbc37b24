"""The firmware of release 0.2 in today's emulator. Its source comes from the recording of that release."""

import importlib
import io
import sys
import tarfile
import tempfile
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from unittest import mock

from emulator.engines import cpython
from emulator.engines.app_files import AppFiles
from emulator.engines.hosting import HostedNode
from harness.support import ROOT
from node_runtime.relay import Restart
from node_runtime.timers import CLOCK_MASK

PACKAGE = "runtime_0_2"


@cache
def _unpacked():
    folder = tempfile.TemporaryDirectory()
    Path(folder.name, PACKAGE).mkdir()
    with tarfile.open(fileobj=io.BytesIO((ROOT / "tests/released/0.2/stored.tar.xz").read_bytes())) as archive:
        for member in archive:
            if member.name.startswith("street/gateway/node_runtime/"):
                source = archive.extractfile(member).read().decode().replace("node_runtime", PACKAGE)
                Path(folder.name, PACKAGE, Path(member.name).name).write_text(source)
    sys.path.append(folder.name)
    _module("keeper").Restart = Restart  # which the emulator's shell must recognise
    return folder


def _module(name):
    return importlib.import_module(f"{PACKAGE}.{name}")


class OldNode(HostedNode):
    def __init__(self, shared, node_config, seed, now_ms, observer, store, aes, node_type):
        _unpacked()
        config, label, update_key = node_config
        self._banks = _module("keeper").Keeper(config, label, store, shared["app"].encode, seed)
        self._banks.read_active_app = self._banks.source
        options = {name: shared[name] for name in ("radio", "key", "cache", "duty")}
        options |= {"seed": seed, "now": now_ms & CLOCK_MASK, "observer": observer, "aes": aes}
        logbook = _module("logbook").Logbook(store)
        self.node = _module("boot").boot(_module("node").Node, self._banks, logbook, update_key, b"", **options)
        self.node.expect = lambda source: None
        self._seed, self._app_files = seed, AppFiles(shared["scratch"])

    def serial(self, data):
        return self.node.serial(data)

    def shut_down(self, error):
        pass

    def state(self):
        return (
            self.node.builds[0].role["bundle"],
            self._banks.apps[0],
            self._banks.on_trial,
            self._banks.editions[0]["label"],
        )


@contextmanager
def boards_of_0_2(is_old=lambda name: True):
    def hosted(shared, node_config, *rest):
        return (OldNode if is_old(node_config.config["name"]) else HostedNode)(shared, node_config, *rest)

    with mock.patch.object(cpython, "HostedNode", hosted):
        yield
