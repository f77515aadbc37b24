"""The event log, as a file of JSON lines, as records, and as the stories of packets for the report."""

import json
from collections.abc import Sequence
from typing import IO, NamedTuple

from emulator.record.records import Records
from emulator.record.rows import EventRecord
from emulator.record.story import Story
from emulator.record.tracker import Flight, Tracker


class Event(NamedTuple):
    event: str
    node: int
    peer: int | None = None
    reason: str | None = None
    attempt: int | None = None
    radius: int | None = None
    frame: int | None = None  # its number in the capture


class EventLog:
    def __init__(
        self,
        names: Sequence[str],
        tracker: Tracker,
        seed: int,
        file: IO[str] | None,
        records: Records[EventRecord] | None,
        *,
        tells_stories: bool,
    ) -> None:
        self._names, self._tracker, self._seed = names, tracker, seed
        self._file, self.records, self._tells_stories = file, records, tells_stories

    def add(self, now_us: int, event: Event, flight: Flight | None = None) -> None:
        time = self._tracker.seconds(now_us)
        if flight and self._tells_stories:
            flight.story = flight.story or Story()
            flight.story.add(time, event.event, event.node, event.peer, event.reason, event.radius, event.frame)
        peer = None if event.peer is None else self._names[event.peer]
        row = time, event.event, self._names[event.node], flight and flight.number, peer, *event[3:]
        if self.records is not None:
            self.records.add((*row, self._seed))
        if self._file:
            known = {
                key: value for key, value in zip(EventRecord.__annotations__, row, strict=False) if value is not None
            }
            self._file.write(json.dumps(known) + "\n")
