"""Where `flash` gets its build, its options and its ledger: from a network folder, or from a bundle and flags."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from codec.bundle import load
from codec.support.errors import InputError
from hoplabel.folder.config import FILE
from hoplabel.folder.folder import STATE, Folder, is_folder
from hoplabel.folder.ledger import FolderLedger
from hoplabel.folder.status import build_is_stale
from host_preprocess.provisioning.boards import board_named
from host_preprocess.provisioning.ledger import Ledger, ledger_of, note_handed_out

_PER_BOARD = ("board", "settings")  # one fleet may have boards of several makes


def _with_board(flags: dict[str, Any]) -> dict[str, Any]:
    return flags | {"board": None if flags["board"] is None else board_named(flags["board"])}


class FromBundle:
    def __init__(self, net: Path, ledger: Path | None, flags: dict[str, Any]) -> None:
        self.bundle, self.ledger_path, self._flags = load(net), ledger or ledger_of(net), flags
        with suppress(InputError):  # a damaged ledger is reported where it is needed
            self.bundle = self.ledger().as_on_air()

    def ledger(self) -> Ledger:
        return Ledger(self.ledger_path, self.bundle)

    ledger_to_write = ledger

    def flags(self) -> dict[str, Any]:
        return _with_board(self._flags)

    def note_handed_out(self) -> None:
        note_handed_out(self.ledger_path, self.bundle)


class FromFolder:
    def __init__(self, folder: Folder, flags: dict[str, Any], warn: Callable[[str], object]) -> None:
        self._folder, self._flags, self._warn = folder, flags, warn
        self.bundle, self.ledger_path = folder.state.held_bundle, folder.path / STATE / "ledger"
        if build_is_stale(folder, folder.state) or folder.config.gateways != folder.state.target.gateways:
            warn("the files have changed since the folder's build: run `hoplabel apply` to build from them")
        if not folder.state.extras.has_key(folder.key):
            warn("the network key has changed: this board hears the others only once `hoplabel apply` has sent it")

    def ledger(self) -> Ledger:
        return FolderLedger(self._folder.state)

    def ledger_to_write(self) -> Ledger:
        if self._folder.state.facts.is_emulated and self._folder.is_running:
            raise InputError("the folder's service is recording an emulated network: stop it before you flash a board")
        return self.ledger()

    def flags(self) -> dict[str, Any]:
        config, state = self._folder.config, self._folder.state
        own = {
            "radio": config.radio,
            "gateways": state.target.gateways,
            "provision": state.provision(None),
            "revoked": state.extras.revoked,
            "board": self._flags["board"] or config.board,
            "settings": [*(f"{name}={value}" for name, value in config.settings.items()), *self._flags["settings"]],
        }
        return _with_board(self._folder.flags() | own)

    def note_handed_out(self) -> None:
        """Do nothing, since a folder keeps its builds."""


@contextmanager
def flashing(
    net: Path, ledger: Path | None, flags: dict[str, Any], warn: Callable[[str], object]
) -> Iterator[FromBundle | FromFolder]:
    if not is_folder(net):
        yield FromBundle(net, ledger, flags)
        return
    for name, value in (flags | {"ledger": ledger}).items():
        if value and name not in _PER_BOARD:
            flag = f"--{name.removesuffix('s').replace('_', '-')}"
            raise InputError(f"a folder takes no {flag}, since it has its own: see {net / FILE}")
    with Folder(net) as folder:
        yield FromFolder(folder, flags, warn)
