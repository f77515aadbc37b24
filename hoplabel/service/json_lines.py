"""The outlet of a service that has no broker: a line of JSON on standard output for each arrival."""

import asyncio
import sys
from concurrent.futures import Future
from threading import Thread
from typing import NoReturn

from hoplabel.folder.store import Store

_AT_ONCE = 256


class JsonLines:
    def __init__(self, store: Store) -> None:
        self._store, self._has_work, self._is_idle = store, asyncio.Event(), asyncio.Event()
        store.on_publication = self._has_work.set

    def set_online(self, is_online: bool) -> None:
        """Do nothing, since the log already says so."""

    async def run(self) -> NoReturn:
        while True:
            self._has_work.clear()
            while publications := self._store.unpublished(_AT_ONCE):
                await _print("".join(f"{each.json}\n" for each in publications if each.payload is not None))
                self._store.mark_published(publications)
            self._is_idle.set()
            await self._has_work.wait()

    async def flush(self) -> None:
        self._is_idle.clear()
        self._has_work.set()
        await self._is_idle.wait()

    def close(self) -> None:
        """Do nothing, since standard output stays open."""


async def _print(text: str) -> None:
    """Write from a thread that nothing waits for, so that a reader who has stalled cannot hang the service."""
    written: Future[None] = Future()
    written.set_running_or_notify_cancel()

    def write() -> None:
        try:
            with open(sys.stdout.fileno(), "w", encoding="ascii", closefd=False) as output:
                output.write(text)
            written.set_result(None)
        except OSError as error:
            written.set_exception(error)

    Thread(target=write, daemon=True).start()
    await asyncio.wrap_future(written)
