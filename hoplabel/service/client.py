"""Running verbs from code that is not asynchronous: on the folder's service if one runs, or else on a controller here.

The event loop has a thread of its own, so this also works in a notebook, whose thread has a loop already.
"""

import asyncio
import math
import threading
from collections.abc import Coroutine, Sequence
from concurrent.futures import Future
from contextlib import ExitStack, closing, suppress
from functools import partial
from typing import Any

from codec.support.errors import InputError
from codec.support.progress import Progress
from hoplabel.controller.concurrency import first_of, for_ever
from hoplabel.controller.controller import Controller, Log
from hoplabel.controller.port import SerialPort
from hoplabel.controller.records import Records
from hoplabel.service import rpc
from hoplabel.service.network import FolderNetwork, Network, operate
from hoplabel.service.verbs import Call, Greet, Greeting, Verb

_STOP_POLL_SECONDS = 0.05


def service_of(network: Network) -> rpc.Address | None:
    """Return the address of the service that runs this network, if one does."""
    if not isinstance(network, FolderNetwork) or not (address := rpc.address_of(network.path)):
        return None
    try:
        with network.folder.locked():
            rpc.forget_address(network.path)
    except InputError:
        return address
    return None


class Client:
    def __init__(
        self,
        network: Network,
        ports: Sequence[str],
        progress: Progress,
        log: Log,
        stop: threading.Event,
        records: Records | None = None,
    ) -> None:
        """Connect. `stop` ends a message or a ping early, and `records` stand in for the network's own store."""
        self._network, self._progress, self._log = network, progress, log
        self._stop = stop
        self._address = service_of(network)
        self._loop = asyncio.new_event_loop()
        self._is_closing = asyncio.Event()
        self._controller: Future[Controller] = Future()
        self._operating: Future[None] | None = None
        self._cleanup = ExitStack()
        try:
            self._start_loop()
            if not self._address:
                serial_ports = [SerialPort(name) for name in dict.fromkeys(ports or _usual_ports(network))]
                if isinstance(network, FolderNetwork):  # the loop's thread gets a database connection of its own
                    self._network = self._cleanup.enter_context(closing(FolderNetwork(network.path)))
                self._cleanup.enter_context(self._network.locked())
                self._operating = asyncio.run_coroutine_threadsafe(self._operate(serial_ports, records), self._loop)
                self._cleanup.callback(self._stop_operating, self._operating)
            self.greeting: Greeting = self.call(Greet())
        except BaseException:
            self.close()
            raise
        if isinstance(network, FolderNetwork):
            network.set_apart(self.greeting.is_apart)

    def _start_loop(self) -> None:
        thread = threading.Thread(target=self._loop.run_forever, name="hoplabel", daemon=True)
        self._cleanup.enter_context(closing(self._loop))
        thread.start()
        self._cleanup.callback(thread.join)
        self._cleanup.callback(self._loop.call_soon_threadsafe, self._loop.stop)

    async def _operate(self, ports: list[SerialPort], records: Records | None) -> None:
        async def work(controller: Controller) -> None:
            if isinstance(self._network, FolderNetwork):  # its service will publish what arrives meanwhile
                self._network.store.is_listening = True
            await controller.connect()
            if not self._controller.done():
                self._controller.set_result(controller)
            await for_ever()

        async def open_and_operate() -> None:
            if len(ports) == 1:  # of several, any may be away
                await ports[0].open()
            await operate(self._network, ports, self._log, work, records)

        try:
            await first_of(open_and_operate(), self._is_closing.wait())
        except BaseException as error:
            if not self._controller.done():
                self._controller.set_exception(error)
        finally:
            for port in ports:
                await port.close()

    def _stop_operating(self, operating: "Future[None]") -> None:
        self._loop.call_soon_threadsafe(self._is_closing.set)
        operating.result()

    def call(self, verb: Verb, seconds: float | None = None) -> Any:
        """Run a verb and return its result. After so many `seconds`, a message or a ping ends with what is known."""
        until = partial(self._until, math.inf if seconds is None else seconds)
        if self._address:
            self._address = rpc.address_of(self._network.path) or self._address  # the service may have restarted
            return self._wait_for(rpc.ask(self._address, verb, self._progress, self._log, until))
        return self._wait_for(
            verb.run(Call(self._network, self._controller.result(), self._progress, self._log, until))
        )

    async def _until(self, seconds: float) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds if seconds < math.inf else None):
                while not self._stop.is_set():
                    await asyncio.sleep(_STOP_POLL_SECONDS)

    def _wait_for(self, work: Coroutine[Any, Any, Any]) -> Any:
        """Run a coroutine in the loop's thread. Ctrl-C cancels it, and waits until it has cleaned up."""
        is_interrupted = asyncio.Event()
        future = asyncio.run_coroutine_threadsafe(first_of(work, is_interrupted.wait()), self._loop)
        try:
            return future.result()
        finally:
            self._loop.call_soon_threadsafe(is_interrupted.set)
            future.exception()

    def close(self) -> None:
        self._cleanup.close()


def _usual_ports(network: Network) -> list[str]:
    if not isinstance(network, FolderNetwork):
        raise InputError("give the gateway's serial port with --port")
    if not network.folder.config.port:
        raise InputError(f"no service runs {network.path}: start `hoplabel gateway` on it, or give --port")
    return network.folder.config.port
