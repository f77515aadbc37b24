"""What goes on one board.

All files but `main.py` live in a folder named after their content, and `main.py` names that folder. So flashing
never writes over the running build, and replacing `main.py`, which littlefs does atomically, switches builds.
"""

import hashlib
import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property
from pathlib import Path
from typing import Any, Literal, NamedTuple

from codec.bundle import Bundle
from codec.firmware import Firmware
from codec.mgmt_auth import UpdateKey, key_check
from codec.node_config import MODULES, Provision, bank_for, flashed_for, sleep_services
from codec.radio.drivers import ON_AIR_SETTINGS, Library, check_wiring, driver_options, library_for
from codec.radio.settings import tuned
from codec.support.errors import InputError
from host_preprocess.provisioning.boards import Board
from host_preprocess.provisioning.firmware import NAMES_FILE, minimal_files, read_firmware
from host_preprocess.provisioning.modules import FEATURES, MINIMAL_FEATURES, files_with, path_of, with_imports

ROOT = "/hoplabel"
KEY_FILES = ("key.bin", "update-key.bin")

_DIGEST_LENGTH = 12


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
    variant: Literal["full", "minimal", "frozen"] = "full"  # a frozen firmware is part of the board's MicroPython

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
        features = MINIMAL_FEATURES if self.variant == "minimal" else FEATURES
        roots = [module for feature, modules in features.items() if wanted[feature] for module in modules]
        roots += [MODULES[self.bundle.kind].table, MODULES[self.bundle.kind].frames, f"drivers.{self.radio}"]
        if self.variant != "minimal":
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
        if self.variant == "minimal":
            _check_minimal(bundle, node, provision.gateways)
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
        if own_key:
            files["test_boot.py"] = _loader("loader_test_boot.py").encode()
        if self.app:
            files["app.py"] = self.app.encode()
        files |= {name: key for name, key in zip(KEY_FILES, (provision.key, own_key), strict=True) if key}
        home = f"{ROOT}/{_digest(repr(sorted(files.items())))}"
        loader = _loader("loader_minimal.py" if self.variant == "minimal" else "loader.py")
        return BoardFiles(home, files, signed(bundle.names[node], loader.replace('"HOME"', f'"{home}"')))

    @cached_property
    def firmware(self) -> Firmware:
        return self.provision.firmware or read_firmware(self.runtime)

    def _firmware_files(self, node: int, *, compiled: bool) -> dict[str, bytes]:
        if self.variant == "frozen":
            return {}
        if self.variant == "minimal" and compiled:
            # Only an application can import the package itself, for `Router`.
            modules = tuple(module for module in self.modules(node) if module != "__init__" or self.app)
            return {f"node_runtime/{name}": data for name, data in minimal_files(self.runtime, modules).items()}
        firmware = self.firmware
        if self.provision.firmware:
            sources = {f"node_runtime/{name}": source for name, source in firmware.sources.items()}
            return firmware.on_board() if compiled else sources
        if not compiled:
            return {f"node_runtime/{name}": firmware.sources[name] for name in map(path_of, self.modules(node))}
        names = [path_of(file, ".mpy") for file in sorted(files_with(self.runtime, self.modules(node)))]
        return {f"node_runtime/{name}": firmware.files[name] for name in (*names, NAMES_FILE)}


def _check_minimal(bundle: Bundle, node: int, gateways: Sequence[str]) -> None:
    name, services = bundle.names[node], sleep_services(bundle, node)
    if services or name in gateways:
        role = "a gateway" if name in gateways else "a leaf" if "leaf" in services else "the relay of a leaf"
        raise InputError(f"{name!r} is {role}, which needs the full firmware: flash it without --minimal")


@cache
def _loader(name: str) -> str:
    return Path(__file__).with_name(name).read_text("utf-8")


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
