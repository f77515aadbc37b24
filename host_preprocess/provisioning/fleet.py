"""What goes on one board.

All files but `main.py` live in a folder named after their content, and `main.py` names that folder. So flashing
never writes over the running build, and replacing `main.py`, which littlefs does atomically, switches builds.
"""

import hashlib
import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

from codec.bundle import Bundle
from codec.mgmt_auth import UpdateKey, key_check
from codec.node_config import MODULES, Provision, bank_for, flashed_for
from codec.radio.drivers import ON_AIR_SETTINGS, Library, check_wiring, driver_options, library_for
from codec.radio.settings import tuned
from codec.support.errors import InputError
from host_preprocess.provisioning.boards import Board
from host_preprocess.provisioning.bytecode import compile_module, mpy_version
from host_preprocess.provisioning.modules import FEATURES, source_of, with_imports

ROOT = "/hoplabel"
KEY_FILES = ("key.bin", "update-key.bin")

_DIGEST_LENGTH = 12
_LOADER = Path(__file__).with_name("loader.py").read_text("utf-8")


class BoardFiles(NamedTuple):
    home: str
    files: dict[str, bytes]  # by path under `home`
    main: bytes

    def on_board(self) -> dict[str, bytes]:
        """Return the files by their absolute paths, in an order that is safe to write them in."""
        return {f"{self.home}/{name}": data for name, data in self.files.items()} | {"/main.py": self.main}


@dataclass(frozen=True)
class Fleet:
    """The bundle, the firmware and the settings that all boards of a network are flashed with."""

    bundle: Bundle
    runtime: Path  # the folder of node_runtime's source
    radio: str
    settings: Mapping[str, str] = field(default_factory=dict)
    contacts: Sequence[str] = ()
    app: str | None = None
    provision: Provision = field(default_factory=Provision)
    encrypt: bool = False
    update_key: UpdateKey | None = None
    board: Board | None = None
    heals: bool = False  # whether the boards watch their neighbours for a host

    @property
    def library(self) -> Library:
        return library_for(self.radio, self.settings)

    @cached_property
    def duty(self) -> Sequence[int] | None:
        return tuned(self.radio, self.settings)[0].duty if self.radio == "lora" else None

    def options(self, node: int, platform: str) -> dict[str, Any]:
        """Return the options of this node's radio driver."""
        options = driver_options(self.radio, platform, self.settings)
        if self.radio == "udp":
            ids = self.bundle.ids
            if not 0 < options["base_port"] < 65536 - int(ids[-1]):
                raise InputError(
                    f"UDP ports from {options['base_port']} cannot hold {len(self.bundle)} nodes: set base_port"
                )
            options["in_range"] = ids[self.bundle.neighbours(node)].tolist()
        return options

    def modules(self, node: int = 0) -> list[str]:
        """List the modules of the firmware that this node's board gets, if the provision has no whole firmware."""
        wanted = {
            "relay": True,
            "key": self.provision.key,
            "encryption": self.encrypt,
            "duty cycle": self.duty,
            "fast path": self.bundle.compact,
            "application": self.app,
            "gateway": self.bundle.names[node] in self.provision.gateways,
            "leaf": self.bundle.is_leaf[node],
            "power chip": "power_chip" in self.options(0, "esp32"),
            "unix port": self.radio == "udp",
        }
        roots = [module for feature, modules in FEATURES.items() if wanted[feature] for module in modules]
        roots += [MODULES[self.bundle.kind].table, MODULES[self.bundle.kind].frames, f"drivers.{self.radio}"]
        roots += [f"net.{service}" for service in bank_for(self.bundle, node, ())["services"]]
        return sorted(with_imports(self.runtime, roots))

    def air_digests(self) -> tuple[str, str]:
        """Digest the settings that boards must share to hear each other, once with their build and once without."""
        options = self.options(0, "esp32")
        settings = options | options.get("lora_cfg", {})
        shared = self.radio, [settings.get(name) for name in ON_AIR_SETTINGS], self.provision.key
        cipher = " encrypted" if self.encrypt else ""
        build = self.bundle.digest if self.bundle.lineage else self.bundle.labels[0]  # revisions hear each other
        return _digest(repr((build, *shared)) + cipher), _digest(repr(shared) + cipher)

    def board_files(self, node: int, platform: str, *, compiled: bool) -> BoardFiles:
        bundle, provision = self.bundle, self.provision
        bank = bank_for(bundle, node, self.contacts, healed_at=provision.gateways[0] if self.heals else None)
        own_key = self.update_key.of(bundle.names[node]) if self.update_key else None
        options = self.options(node, platform)
        check_wiring(options)
        config = {
            **flashed_for(bundle, node, bank, self.app, self.radio, provision, encrypt=self.encrypt),
            "id": int(bundle.ids[node]),
            "radio": self.radio,
            "options": options,
            "duty": self.duty,
            "update_check": key_check(own_key).hex() if own_key else None,
        }
        files = {"label.bin": bundle.labels[node], "node.json": json.dumps(config, ensure_ascii=False).encode()}
        files |= self._firmware_files(node, compiled=compiled)
        if self.app:
            files["app.py"] = self.app.encode()
        files |= {name: key for name, key in zip(KEY_FILES, (provision.key, own_key), strict=True) if key}
        home = f"{ROOT}/{_digest(repr(sorted(files.items())))}"
        return BoardFiles(home, files, signed(bundle.names[node], _LOADER.replace('"HOME"', f'"{home}"')))

    @property
    def bytecode(self) -> int:
        """The major version of the bytecode in its compiled files."""
        return self.provision.firmware.bytecode if self.provision.firmware else mpy_version(self.runtime)

    def _firmware_files(self, node: int, *, compiled: bool) -> dict[str, bytes]:
        if firmware := self.provision.firmware:
            sources = {f"node_runtime/{name}": source for name, source in firmware.sources.items()}
            return firmware.on_board() if compiled else sources
        files = {}
        for module in self.modules(node):
            source, path = source_of(self.runtime, module), f"node_runtime/{module.replace('.', '/')}"
            if compiled:
                files[f"{path}.mpy"] = compile_module(source)
            else:
                files[f"{path}.py"] = source.read_bytes()
        return files


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:_DIGEST_LENGTH]


def signed(name: str, program: str) -> bytes:
    """Make a Python file whose first line names the node, and holds a digest that shows later edits."""
    # CPython would take "coding:" in this line for the file's encoding.
    quoted = re.sub(r"(?<=coding)[:=]", lambda match: f"\\u{ord(match[0]):04x}", json.dumps(name))
    return f"# hoplabel {_digest(program)} {quoted}\n{program}".encode()


def home_in(main: bytes) -> str | None:
    """Return the folder that a `main.py` of hoplabel starts from."""
    match = re.search(rf"{ROOT}/\w+", main.decode(errors="replace").partition("\n")[2])
    return match[0] if match else None


def identity(main: bytes) -> str | None:
    """Return the node that a `signed` file names, or None if hoplabel did not write it or someone has edited it."""
    match = re.fullmatch(r'# hoplabel (\w+) (".*")\n((?s:.*))', main.decode(errors="replace"))
    try:
        return str(json.loads(match[2])) if match and _digest(match[3]) == match[1] else None
    except ValueError:
        return None
