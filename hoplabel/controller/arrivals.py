"""Turning what a gateway passes on into arrivals: each with a node's name, a time, and an id that a repeat shares."""

import hashlib
import secrets
from collections.abc import Callable, Iterator

from codec.serial import REPORTS
from hoplabel.controller.messenger import Messenger
from hoplabel.controller.records import Arrival, Records
from hoplabel.controller.session import Received, Session


class Arrivals:
    def __init__(self, messenger: Messenger, records: Records, warn: Callable[[str], object]) -> None:
        self._messenger, self._records, self._warn = messenger, records, warn
        self._warned_of: set[str] = set()

    def keep(self, session: Session, received: list[Received]) -> None:
        with self._records.together():
            self._records.keep([arrival for each in received for arrival in self._arrivals(session, each)])

    def _arrivals(self, session: Session, received: Received) -> Iterator[Arrival]:
        arrived = round(self._messenger.now() - received.age_ms / 1000, 3)
        name = self._sender(session, received, arrived)
        if not received.has_reports:
            facts = received.id + name.encode() + received.payload
            yield Arrival(name, received.payload, arrived, _id_of(facts) if received.id else secrets.token_hex(8))
            return
        for report in REPORTS.parse(received.payload):
            if self._records.is_new_report(name, report.number):
                seconds = report.made.centiseconds / 100
                made = min(round(arrived - seconds if report.made.is_age else seconds, 3), arrived)
                yield Arrival(name, report.payload, made, _id_of(report.number.to_bytes(5) + name.encode()))

    def _sender(self, session: Session, received: Received, arrived: float) -> str:
        build_id = next((each.build_id for each in session.served if each.digest.startswith(received.digest)), "")
        bundle = self._messenger.builds.find(received.digest, build_id)
        if not (bundle and (name := bundle.name_with(received.source))):
            name = f"unknown-{received.digest}-{received.source}"
            self._warn_once(
                received.digest, f"the host lacks the bundle that a sender runs, so it calls that node {name}"
            )
        elif name in bundle:
            self._messenger.on_arrival(name, bundle, arrived, session)
        else:
            self._warn_once(name, f"{name} has been removed from the site, but its board still sends: switch it off")
        return name

    def _warn_once(self, subject: str, text: str) -> None:
        if subject not in self._warned_of:
            self._warned_of.add(subject)
            self._warn(text)


def _id_of(facts: bytes) -> str:
    return hashlib.sha256(facts).hexdigest()[:16]
