"""What arrived during an `update` of a bare bundle, when no `gateway` command could run. The next one publishes it."""

import asyncio
import json
from pathlib import Path

from hoplabel.controller.concurrency import for_ever
from hoplabel.controller.controller import Log
from hoplabel.controller.records import Arrival
from hoplabel.folder.store import Store
from hoplabel.service.update import arrivals_file

_POLL_SECONDS = 0.2


class Backlog:
    def __init__(self, net: Path, store: Store, log: Log) -> None:
        self._file, self._store, self._log = arrivals_file(net), store, log

    async def publish(self) -> None:
        """Publish the file's lines before anything newer, and then move them to a file that says so."""
        if self._file.is_file():
            text = self._file.read_bytes()
            self._store.keep([arrival for line in enumerate(text.splitlines()) if (arrival := self._read(*line))])
            last = self._store.last_publication()
            while (oldest := self._store.unpublished(1)) and oldest[0].id <= last:
                await asyncio.sleep(_POLL_SECONDS)
            done = self._file.with_suffix(".published.jsonl")
            try:
                with done.open("ab") as file:
                    file.write(text)
                self._file.unlink()
                self._log("note", f"published what had arrived during an update, and moved it to {done}")
            except OSError as error:
                self._log("warning", f"cannot move {self._file} ({error.strerror}), so it will be published again")
        await for_ever()

    def _read(self, index: int, line: bytes) -> Arrival | None:
        try:
            fields = json.loads(line)
            identity = str(fields.get("id", f"{fields['time']}-{index}"))  # release 0.2 wrote none
            return Arrival(str(fields["node"]), bytes.fromhex(fields["hex"]), float(fields["time"]), identity)
        except (ValueError, KeyError, TypeError, AttributeError):
            if line.strip():
                self._log("warning", f"{self._file}, line {index + 1}, is no arrival, and is not published")
            return None
