"""The two things that a controller can be run for: a bare bundle, and a network folder."""

from collections.abc import Awaitable, Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import TypeVar
from zoneinfo import ZoneInfo

from codec.bundle import Bundle, load
from codec.mgmt_auth import UpdateKey
from codec.support.errors import CheckError, InputError
from hoplabel.controller.builds import Builds
from hoplabel.controller.concurrency import first_of
from hoplabel.controller.controller import Controller, Log
from hoplabel.controller.records import Records
from hoplabel.controller.serial import Port
from hoplabel.folder.apply import take_back_unproven
from hoplabel.folder.database import Database
from hoplabel.folder.folder import EMULATED_STATE, Folder, is_folder
from hoplabel.folder.state import State
from hoplabel.folder.store import Store
from host_preprocess.provisioning.ledger import Ledger, ledger_of

T = TypeVar("T")

MAX_MEMORY_BYTES = 16 << 20

_LOCK_SECONDS = 1  # a command takes the lock for a moment, to see whether a service runs


class _OtherStateError(Exception):
    """The gateway needs another state than the controller was started with."""


class BareNetwork:
    """A bundle, and the bundles beside it, which boards that missed an update may run. Its store is in memory."""

    keeps_commands = False

    def __init__(self, path: Path) -> None:
        self.path, self.bundle = path, load(path)
        self.store = Store(Database(None), MAX_MEMORY_BYTES)
        self.update_to: Bundle | None = None  # then the gateway may run any build
        self._is_checked = False

    def builds(self) -> Builds:
        return Builds([self.bundle, *filter(None, [self.update_to])], lambda: self.path.parent.glob("*.hop"))

    def check(self, controller: Controller) -> None:
        """Refuse a gateway that runs another bundle, when it first answers."""
        running = controller.session.served[0]
        if self._is_checked or self.update_to:
            return
        if self.bundle.with_build_id(running.build_id).digest != running.digest:
            if running.build_id != self.bundle.build_id:
                cause = f"runs build {running.build_id}, and this bundle is build {self.bundle.build_id}"
            else:
                cause = "has the same build id as this bundle, but other names, groups or labels"
            controller.messenger.current()
            file = controller.builds.file_of.get(running.digest)
            raise CheckError(f"wrong bundle: the gateway {cause}. Give {file or 'the bundle that the boards run'}")
        self._is_checked = True
        if len(controller.session.served) > 1:
            self._read_ledger()

    def _read_ledger(self) -> None:
        """Learn which of the gateway's two builds each board runs, which spares a ping before each message."""
        try:
            entries = Ledger(ledger_of(self.path), self.bundle).entries
        except InputError:
            return
        for name, entry in entries.items():
            self.store.boards[name].build = entry.build

    def locked(self) -> AbstractContextManager[None]:
        return nullcontext()

    def close(self) -> None:
        self.store.database.close()


class FolderNetwork:
    def __init__(self, path: Path) -> None:
        self.path, self.folder = path, Folder(path)
        self.state = self.folder.state
        self.keeps_commands = True  # for its next service. Not so when they were meant for other boards

    @property
    def bundle(self) -> Bundle:
        return self.state.bundle

    @property
    def store(self) -> Store:
        return self.state.store

    @property
    def healed_at(self) -> str:
        return self.state.target.gateways[0]

    @property
    def update_key(self) -> UpdateKey:
        return self.folder.update_key(self.state.extras)

    def builds(self) -> Builds:
        return self.state.builds()

    @property
    def is_apart(self) -> bool:
        """Whether the state is that of an emulated run, apart from that of the folder's real boards."""
        return self.state is not self.folder.state

    def set_apart(self, is_apart: bool) -> None:
        if is_apart != self.is_apart:
            if self.is_apart:
                self.state.close()
            self.state = State.create(self.path / EMULATED_STATE) if is_apart else self.folder.state
            if not self.state.facts.target:
                self._start_emulation()

    def _start_emulation(self) -> None:
        """Forget the last emulated run, since this one's boards have started afresh with the folder's build."""
        with self.store.together():
            self.store.forget_boards()
            self.state.set_facts(is_emulated=True)
            if self.is_apart:
                self.state.save(self.folder.state.bundle)
                self.state.set_facts(target=self.folder.state.target, extras=self.folder.state.extras)
                if firmware := self.folder.state.provision(None).firmware:
                    self.state.save_firmware(firmware)

    def check(self, controller: Controller) -> None:
        """Keep what an emulated gateway tells apart from what real boards have told."""
        session = controller.session
        controller.zone = lambda: ZoneInfo(self.state.extras.timezone)
        controller.wanted_digest = lambda: self.state.target.digest
        if self.is_apart != (session.is_emulated and self.folder.state.has_real_boards):
            self.keeps_commands = False
            raise _OtherStateError
        if not session.is_emulated:
            self.state.expect_real_boards()
        elif self.store.boards[session.lead.name or self.healed_at].build not in ("", session.served[0].digest):
            self._start_emulation()
        else:
            self.state.set_facts(is_emulated=True)
        if not controller.managing.locked():
            take_back_unproven(self.state)

    def locked(self) -> AbstractContextManager[None]:
        return self.folder.locked(_LOCK_SECONDS)

    def close(self) -> None:
        self.set_apart(False)
        self.state.close()


Network = BareNetwork | FolderNetwork


def open_network(path: Path) -> Network:
    return FolderNetwork(path) if is_folder(path) else BareNetwork(path)


async def operate(
    network: Network,
    ports: Sequence[Port],
    log: Log,
    work: Callable[[Controller], Awaitable[T]],
    records: Records | None = None,
) -> T:
    """Do some work with a controller for this network. The work starts anew if the gateway needs another state."""
    while True:
        controller = Controller(ports, network.builds(), records or network.store, log, network.check)
        try:
            async with controller:
                return await first_of(work(controller), controller.fail_with_polling())
        except _OtherStateError:
            assert isinstance(network, FolderNetwork)
            network.set_apart(not network.is_apart)
            network.keeps_commands = True
