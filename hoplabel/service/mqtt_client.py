"""A connection to an MQTT broker, for asyncio. paho's thread keeps it up, and calls back into the event loop.

It speaks MQTT 5, in which a broker says when it denies a topic. aiomqtt drops that answer, so paho is used directly.
"""

import asyncio
import socket
import ssl
import sys
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from threading import Event
from typing import Any, Protocol

from codec.support.errors import InputError
from hoplabel.controller.controller import Log
from hoplabel.service.broker import Broker

try:
    from paho.mqtt.client import Client
    from paho.mqtt.enums import CallbackAPIVersion, MQTTProtocolVersion
except ImportError:
    raise InputError("--mqtt needs the `mqtt` extra: pip install paho-mqtt") from None

_AT_LEAST_ONCE = 1
_KEEPALIVE_SECONDS = 30
_UNSUPPORTED_VERSION = 0x84
_MAX_HANG_UPS = 3  # over one message
_MAX_GIVEN_UP = 1000
_HANGS_UP = "it hangs up whenever it gets this message, which may be too large for it"


class Listener(Protocol):
    def on_connected(self) -> None: ...
    def on_message(self, topic: str, payload: bytes, is_retained: bool) -> None: ...


@dataclass
class _Unacknowledged:
    topic: str
    payload: bytes | str
    retain: bool
    refusal: "asyncio.Future[str]" = field(default_factory=asyncio.Future)
    hang_ups: int = 0

    @property
    def identity(self) -> int:
        return hash((self.topic, self.payload))

    def end(self, refusal: str) -> None:
        if not self.refusal.done():
            self.refusal.set_result(refusal)


class MqttClient:
    def __init__(self, broker: Broker, client_id: str, will_topic: str, listener: Listener, log: Log) -> None:
        self._broker, self._client_id, self._will_topic = broker, client_id, will_topic
        self._listener, self._log = listener, log
        self._loop = asyncio.get_running_loop()
        self.is_connected = asyncio.Event()
        self.failure: asyncio.Future[None] = asyncio.Future()  # it ends only in an error
        self._has_connected = self._outage_is_reported = self._is_closing = False
        self._unacknowledged: dict[int, _Unacknowledged] = {}
        self._given_up: deque[int] = deque(maxlen=_MAX_GIVEN_UP)
        self._subscriptions: dict[int, str] = {}
        self._paho = self._start(MQTTProtocolVersion.MQTTv5)

    def _start(self, version: MQTTProtocolVersion) -> Client:
        broker = self._broker
        paho = Client(CallbackAPIVersion.VERSION2, self._client_id, protocol=version)
        paho.on_connect = lambda paho, _, flags, reason, properties: self._call(self._on_connect, paho, reason)
        paho.on_publish = lambda paho, _, mid, reason, properties: self._call(self._on_publish, paho, mid, reason)
        paho.on_subscribe = lambda paho, _, mid, reasons, properties: self._call(self._on_subscribe, mid, reasons[0])
        paho.on_message = lambda paho, _, message: self._pass_on(message)
        # paho passes no error, but calls this while it handles one.
        paho.on_connect_fail = paho.on_disconnect = lambda paho, *_: self._call(self._on_outage, paho, sys.exception())
        paho.on_socket_open = lambda paho, _, opened: _send_at_once(opened)
        paho.will_set(self._will_topic, "offline", _AT_LEAST_ONCE, retain=True)
        paho.reconnect_delay_set(1, 2)  # what is published for the nodes meanwhile is never seen
        if broker.user:
            paho.username_pw_set(broker.user, broker.password)
        if broker.tls:
            paho.tls_set_context(broker.tls)
        paho.connect_async(broker.host, broker.port, _KEEPALIVE_SECONDS)
        paho.loop_start()
        return paho

    def _call(self, function: Callable[..., object], *arguments: object) -> None:
        """Have the loop run a function for paho's thread."""

        def call() -> None:
            try:
                if not self._is_closing:
                    function(*arguments)
            except Exception as error:
                self._fail(error)

        with suppress(RuntimeError):  # the loop has ended
            self._loop.call_soon_threadsafe(call)

    def _pass_on(self, message: Any) -> None:
        """Wait until a message is taken, so that a flood of them stays at the broker and not in memory."""
        is_taken = Event()
        self._call(self._listener.on_message, message.topic, message.payload, message.retain)
        self._call(is_taken.set)
        is_taken.wait(_KEEPALIVE_SECONDS)

    def _fail(self, error: Exception) -> None:
        if not self.failure.done():
            self.failure.set_exception(error)

    def close(self) -> None:
        """Hang up. If the broker is away, paho's thread ends when its try at connecting does."""
        self._is_closing = True
        self._paho.disconnect()

    def subscribe(self, topic: str) -> None:
        self._subscriptions[self._paho.subscribe(topic, _AT_LEAST_ONCE)[1] or 0] = topic

    def publish(self, topic: str, payload: bytes | str, *, retain: bool = False) -> "asyncio.Future[str]":
        """Publish, if need be after a reconnection. The result is empty, or else why the broker refuses."""
        message = _Unacknowledged(topic, payload, retain)
        self._hand_over(message)
        return message.refusal

    def _hand_over(self, message: _Unacknowledged) -> None:
        if message.identity in self._given_up:
            message.end(_HANGS_UP)
        else:
            sent = self._paho.publish(message.topic, message.payload, _AT_LEAST_ONCE, message.retain)
            self._unacknowledged[sent.mid] = message

    def _on_publish(self, paho: Client, mid: int, reason: Any) -> None:
        if paho is self._paho and (message := self._unacknowledged.pop(mid, None)):
            message.end(str(reason) if reason.is_failure else "")

    def _on_hang_up(self) -> None:
        """Give up a message over which the broker keeps hanging up, or paho would send it again for ever."""
        messages = list(self._unacknowledged.values())
        for message in messages:
            message.hang_ups += 1
        if suspects := [message for message in messages if message.hang_ups >= _MAX_HANG_UPS]:
            self._given_up.append(max(suspects, key=lambda each: len(each.payload)).identity)
            self._start_anew(self._paho.protocol)
            self._unacknowledged.clear()
            for message in messages:
                message.hang_ups = 0
                self._hand_over(message)

    def _start_anew(self, version: MQTTProtocolVersion) -> None:
        self._paho.disconnect()
        self._paho = self._start(version)

    def _on_subscribe(self, mid: int, reason: Any) -> None:
        topic = self._subscriptions.pop(mid, "")
        if reason.is_failure:
            self._log("warning", f"the broker refuses {topic} to this user, so nothing will come from there")

    def _on_connect(self, paho: Client, reason: Any) -> None:
        if reason == _UNSUPPORTED_VERSION and paho.protocol == MQTTProtocolVersion.MQTTv5 and not self._has_connected:
            if paho is self._paho:
                self._start_anew(MQTTProtocolVersion.MQTTv311)
                self._log("note", "the broker lacks MQTT 5, so it cannot tell when it denies a topic")
        elif reason.is_failure:
            self._refuse(f"refuses the connection: {reason}")
        else:
            self._has_connected, self._outage_is_reported = True, False
            self.is_connected.set()
            self._log("note", f"connected to the broker at {self._broker.host}:{self._broker.port}")
            self._listener.on_connected()

    def _on_outage(self, paho: Client, error: BaseException | None) -> None:
        if paho is not self._paho:
            return
        if self.is_connected.is_set():
            self.is_connected.clear()
            self._on_hang_up()
        if isinstance(error, ssl.SSLCertVerificationError):
            self._refuse(f"has a certificate that is not trusted ({error.verify_message}): {_remedy(error)}")
        else:
            advice = "" if self._has_connected else ": check its address, and whether it speaks TLS"
            self._report_outage(f"is away ({getattr(error, 'strerror', None) or error or 'it hung up'}){advice}")

    def _refuse(self, refusal: str) -> None:
        """Give up if there has never been a connection, since trying again would only hide a mistake."""
        if self._has_connected:
            self._report_outage(refusal)
        else:
            self._outage_is_reported = True
            self._fail(InputError(f"the broker at {self._broker.host}:{self._broker.port} {refusal}"))

    def _report_outage(self, cause: str) -> None:
        if not self._outage_is_reported:
            self._outage_is_reported = True
            self._log("warning", f"the broker {cause}; still trying, and keeping what arrives")


def _send_at_once(connection: Any) -> None:
    """Turn Nagle's algorithm off, which would hold each batch of messages up for 40 ms."""
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)


def _remedy(error: ssl.SSLCertVerificationError) -> str:
    if any(words in error.verify_message.lower() for words in ("key usage", "key identifier", "not marked critical")):
        return (
            "from Python 3.13 on, a home-made authority needs critical basicConstraints, keyUsage with keyCertSign, "
            "and key identifiers. Make its certificates again with those"
        )
    return "see --ca-file"
