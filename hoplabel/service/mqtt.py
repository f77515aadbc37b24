"""The bridge between the store and an MQTT broker. docs/manual/gateway.md lists the topics."""

import asyncio
import hashlib
import time
from collections.abc import Callable
from contextlib import suppress
from typing import NoReturn
from urllib.parse import unquote

from hoplabel.controller.concurrency import first_of
from hoplabel.controller.controller import Log
from hoplabel.folder.store import Publication, Store
from hoplabel.service.broker import Broker, level
from hoplabel.service.mqtt_client import MqttClient

_AT_ONCE = 8  # of two messages each. mosquitto takes 20 that it has not acknowledged, and paho resends all at once
_MAX_TOPIC_BYTES = 65_535
_RETRY_SECONDS = 60  # for what the broker has denied
_WARNING_SECONDS = 3600
_AVAILABILITY = {True: "online", False: "offline", None: ""}  # an empty payload clears the retained one


class MqttBridge:
    def __init__(
        self, broker: Broker, identity: str, store: Store, submit: Callable[[str, str, bytes], object], log: Log
    ) -> None:
        """`identity` tells this gateway from all others. `submit` gets each command's scope, name and payload."""
        self._prefix, self._store, self._submit, self._log = broker.prefix, store, submit, log
        # The same id each time, so that the broker ends an old connection, and sends its will, before the new begins.
        self._id = "hoplabel" + hashlib.sha256(f"{broker.prefix} {identity}".encode()).hexdigest()[:14]
        self._status = "offline"
        self._due: dict[str, str] = {}  # by topic. These go before the outbox, and only the latest counts
        self._has_work, self._is_idle = asyncio.Event(), asyncio.Event()
        self._after, self._retry_at = 0, 0.0  # the publications up to this one are denied
        self._has_reconnected = False  # then the broker's access list may have changed
        self._warned: dict[str, float] = {}
        store.on_publication, store.on_availability = self._has_work.set, self._on_availability
        self._client = MqttClient(broker, self._id, f"{self._prefix}/status", self, log)

    def set_online(self, is_online: bool) -> None:
        self._status = "online" if is_online else "offline"
        self._set_due("status", self._status)

    def _on_availability(self, name: str, online: bool | None) -> None:
        self._set_due(f"{level(name)}/availability", _AVAILABILITY[online])

    def _set_due(self, topic: str, payload: str) -> None:
        self._due[topic] = payload
        self._has_work.set()

    # From the broker

    def on_connected(self) -> None:
        for topic in ("+/down", "group/+/down", "down", "claim", "status"):
            self._client.subscribe(f"{self._prefix}/{topic}")
        self._has_reconnected = True
        self._due = {"status": self._status, "claim": f"{self._id} starts"} | {
            topic: payload for topic, payload in self._due.items() if not payload
        }
        for name, board in self._store.boards.items():
            if board.online is not None:
                self._on_availability(name, board.online)
        self._has_work.set()

    def on_message(self, topic: str, payload: bytes, is_retained: bool) -> None:
        levels = topic.removeprefix(f"{self._prefix}/").split("/")
        if levels == ["status"]:
            if payload == b"offline" and self._status == "online":  # another gateway on this prefix has stopped
                self._set_due("status", self._status)
        elif levels == ["claim"]:
            self._on_claim(payload.decode(errors="replace"))
        elif is_retained:  # the broker sets this only on what it had stored before the subscription
            self._log("note", f"ignored the retained message on {topic}")
        elif payload:  # an empty one merely clears a retained message
            scope = ("all", "node", "group")[min(len(levels), 3) - 1]
            self._submit(scope, "" if scope == "all" else unquote(levels[-2]), payload)

    def _on_claim(self, claim: str) -> None:
        other, _, verb = claim.partition(" ")
        if other != self._id:
            self._warn(
                "claim",
                f"another gateway uses the prefix {self._prefix!r} too, so both obey its commands. "
                "Give each its own, as in mqtt://HOST/north",
            )
            if verb == "starts":
                self._set_due("claim", f"{self._id} runs")

    def _warn(self, subject: str, text: str) -> None:
        if time.monotonic() >= self._warned.get(subject, 0):
            self._warned[subject] = time.monotonic() + _WARNING_SECONDS
            self._log("warning", text)

    # To the broker

    async def run(self) -> None:
        await first_of(self._publish_for_ever(), asyncio.shield(self._client.failure))

    async def _publish_for_ever(self) -> NoReturn:
        while True:
            await self._client.is_connected.wait()
            self._has_work.clear()
            self._is_idle.clear()
            if self._has_reconnected or time.monotonic() >= self._retry_at:
                self._after, self._has_reconnected = 0, False
            has_published = await self._publish_due()
            if not (await self._publish_outbox() or has_published):
                self._is_idle.set()
                with suppress(TimeoutError):
                    async with asyncio.timeout(_RETRY_SECONDS):
                        await self._has_work.wait()

    async def _publish_due(self) -> bool:
        topics = [topic for topic, _ in zip(self._due, range(2 * _AT_ONCE), strict=False)]
        await asyncio.gather(*(self._publish(topic, self._due.pop(topic), retain=topic != "claim") for topic in topics))
        return bool(topics)

    async def _publish_outbox(self) -> bool:
        """Publish the next few. One stays in the store until the broker has taken it, on at least one of its topics."""
        publications = self._store.unpublished(_AT_ONCE, self._after)
        if not publications:
            return False
        taken = await asyncio.gather(*map(self._publish_one, publications))
        self._store.mark_published(each for each, is_taken in zip(publications, taken, strict=True) if is_taken)
        if not all(taken):
            self._after, self._retry_at = publications[-1].id, time.monotonic() + _RETRY_SECONDS
        return True

    async def _publish_one(self, each: Publication) -> bool:
        place = {"node": f"{level(each.name)}/", "group": f"group/{level(each.name)}/", "all": ""}[each.scope]
        if each.payload is None:
            await self._publish(f"{place}result", each.json)
            return True  # a result that is denied is of no use later
        return any(
            await asyncio.gather(self._publish(f"{place}up", each.payload), self._publish(f"{place}json", each.json))
        )

    async def _publish(self, topic: str, payload: bytes | str, *, retain: bool = False) -> bool:
        """Return False if the broker denies this. A topic that no broker can take counts as done."""
        kind, topic = topic.rpartition("/")[2], f"{self._prefix}/{topic}"
        if len(topic.encode()) > _MAX_TOPIC_BYTES:
            self._warn("too long", f"dropped a message, since its topic is too long for MQTT: {topic[:60]}...")
            return True
        if refusal := await self._client.publish(topic, payload, retain=retain):
            self._warn(f"denied {kind}", f"the broker denies {topic} ({refusal}): see its access list and its log")
        return not refusal

    async def flush(self) -> None:
        """Publish `offline`, and whatever else waits, if the broker is there. `run` must be running."""
        self.set_online(False)
        if self._client.is_connected.is_set():
            self._is_idle.clear()
            await self._is_idle.wait()

    def close(self) -> None:
        self._client.close()
