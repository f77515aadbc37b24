"""The `gateway` service: a controller that stays up, with MQTT or standard output as its outlet."""

import asyncio
import socket
import sqlite3
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NoReturn, Protocol

from codec.support.errors import InputError, check_number
from codec.support.progress import Progress
from hoplabel.controller.concurrency import first_of
from hoplabel.controller.controller import Controller, Log, Until
from hoplabel.controller.healing import Healer
from hoplabel.controller.port import SerialPort
from hoplabel.controller.session import Session
from hoplabel.controller.update import Outcome
from hoplabel.folder.config import FILE, blaming, located
from hoplabel.folder.store import Store
from hoplabel.service import rpc, stragglers
from hoplabel.service.backlog import Backlog
from hoplabel.service.broker import Broker
from hoplabel.service.commands import Commands
from hoplabel.service.json_lines import JsonLines
from hoplabel.service.network import BareNetwork, FolderNetwork, Network, operate
from hoplabel.service.verbs import Call, Verb

_FLUSH_SECONDS = 3
_DATABASE_RETRY_SECONDS = 10
_WATCH_SECONDS = 1


class Outlet(Protocol):
    """Where arrivals and results go."""

    def set_online(self, is_online: bool) -> None: ...
    async def run(self) -> None: ...
    async def flush(self) -> None: ...
    def close(self) -> None: ...


def _within(folder: Path, name: str | None) -> Path | None:
    return folder / name if name else None


@dataclass(frozen=True)
class Service:
    network: Network
    ports: list[SerialPort]
    broker: Broker | None
    expiry_seconds: float | None
    log: Log
    heals: bool = True  # if the network is a folder

    @classmethod
    def of(
        cls,
        network: Network,
        ports: list[str] | None,
        url: str | None,
        password_file: Path | None,
        ca_file: Path | None,
        expiry_seconds: float | None,
        log: Log,
        *,
        heals: bool = True,
    ) -> "Service":
        """Take the command's options. A folder supplies those that are not given."""
        check_number("the expiry", 1 if expiry_seconds is None else expiry_seconds, 1)
        broker = None if url is None else Broker.of(url, password_file, ca_file)
        if isinstance(network, FolderNetwork):
            config = network.folder.config
            ports, expiry_seconds = ports or config.port, expiry_seconds or config.mqtt.expiry
            if not broker and config.mqtt.url:
                password_file = password_file or _within(network.path, config.mqtt.password_file)
                with located(network.path / FILE), blaming("mqtt.url"):
                    broker = Broker.of(
                        config.mqtt.url, password_file, ca_file or _within(network.path, config.mqtt.ca_file)
                    )
        if not broker and (password_file or ca_file):
            raise InputError("--password-file and --ca-file are for a broker: name it with --mqtt")
        if not ports:
            raise InputError("give the gateway's serial port with --port")
        opened = [SerialPort(name, partial(log, "board")) for name in dict.fromkeys(ports)]
        return cls(network, opened, broker, expiry_seconds, log, heals)

    async def run(self, stop: asyncio.Event) -> None:
        """Serve until `stop` is set. Neither the board nor the broker need be there."""
        with self.network.locked():
            try:
                while not stop.is_set():
                    await self._run_until_a_write_fails(stop)
            finally:
                for port in self.ports:
                    await port.close()
        self.log("note", "stopped")
        if unpublished := self.network.store.count_unpublished():
            is_lost = isinstance(self.network, BareNetwork)
            fate = (
                "dropped {:,} messages, for want of the broker" if is_lost else "{:,} messages wait for the next start"
            )
            self.log("warning" if is_lost else "note", fate.format(unpublished))

    async def _run_until_a_write_fails(self, stop: asyncio.Event) -> None:
        try:
            self.network.store.read_boards()
            await operate(self.network, self.ports, self.log, lambda controller: self._serve(controller, stop))
        except sqlite3.OperationalError as error:
            self.log("warning", f"cannot write to the database ({error}), so readings wait on the board; still trying")
            await first_of(stop.wait(), asyncio.sleep(_DATABASE_RETRY_SECONDS, True))

    async def _serve(self, controller: Controller, stop: asyncio.Event) -> None:
        network, store = self.network, self.network.store
        commands = Commands(network, controller, self.expiry_seconds)
        async with AsyncExitStack() as stack:
            outlet, publishing = await stack.enter_async_context(self._outlet(commands))
            controller.on_change = partial(self._on_change, controller, outlet)
            works: list[Awaitable[object]] = [stop.wait(), publishing, commands.run(), self._watch_store(store)]
            if isinstance(network, FolderNetwork):
                network.folder.state.set_facts(connected=[])
                await stack.enter_async_context(rpc.serving(network.path, self._runner(controller), self.log))
                works.append(stragglers.watch(controller, network, self.log))
                if self.heals:
                    works.append(Healer(controller, network, self.log).run())
            else:
                works.append(Backlog(network.path, store, self.log).publish())
            store.is_listening = True
            stack.push_async_callback(controller.stop_polling)
            await first_of(*works)

    def _on_change(self, controller: Controller, outlet: Outlet, session: Session) -> None:
        outlet.set_online(controller.session.is_online)
        if isinstance(self.network, FolderNetwork):
            self.network.state.set_facts(connected=[each.name for each in controller.session.all if each.is_online])
        if not session.is_online:
            self.log("warning", f"{session.port.explain_silence()}; still trying")
        elif not controller.messenger.current(session):
            self.log("warning", f"the gateway runs build {session.served[0].build_id}, which this host does not have")
        else:
            emulated = ", which is emulated" if session.is_emulated else ""
            self.log("note", f"connected to node {session.name}{emulated}, of build {session.served[0].build_id}")
            if session.release == "0.2":
                self.log(
                    "note", "its firmware of release 0.2 cannot tell when a reading came: see the manual's Releases"
                )

    @asynccontextmanager
    async def _outlet(self, commands: Commands) -> AsyncIterator[tuple[Outlet, Awaitable[None]]]:
        """Yield the outlet, and what ends if it fails. It publishes for a little longer than the rest runs."""
        outlet: Outlet
        if self.broker:
            from hoplabel.service.mqtt import MqttBridge

            identity = f"{socket.gethostname()} {self.network.path.resolve()} {self.ports[0].name}"
            outlet = MqttBridge(self.broker, identity, self.network.store, commands.submit, self.log)
        else:
            outlet = JsonLines(self.network.store)
        publishing = asyncio.create_task(outlet.run())
        try:
            yield outlet, asyncio.shield(publishing)
        finally:
            if not publishing.done():
                with suppress(TimeoutError):
                    await asyncio.wait_for(outlet.flush(), _FLUSH_SECONDS)
            publishing.cancel()
            outlet.close()

    def _runner(self, controller: Controller) -> Callable[[Verb, Progress, Log, Until], Awaitable[Any]]:
        async def run(verb: Verb, progress: Progress, log: Log, until: Until) -> Any:
            self.network.store.read_boards()
            result = await verb.run(Call(self.network, controller, progress, log, until))
            if isinstance(result, Outcome):
                end = result.stopped or result.key_trouble or f"boards not updated: {len(result.missing):,}"
                self.log("note", f"an apply has ended, on build {self.network.bundle.build_id}: {end}")
            return result

        return run

    async def _watch_store(self, store: Store) -> NoReturn:
        while True:
            while not store.is_full:
                await asyncio.sleep(_WATCH_SECONDS)
            size = f"{store.max_bytes >> 20} MiB"
            self.log("warning", f"{size} wait to be published, so the gateway gets no room for more and confirms none")
            while store.database.used_bytes > store.max_bytes // 2:
                await asyncio.sleep(_WATCH_SECONDS)
