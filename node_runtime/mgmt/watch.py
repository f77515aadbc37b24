"""Watching the neighbours for the host, which mends the labels when a node or a link is gone.

Each relay says hello once in a period, and names its next hop to the gateway in it. It watches the nodes that name it
so, its own next hops, and its leaves. So every node has a watcher whose way to the gateway does not pass through it.
A watcher sends the gateway a *notice* when such a node falls silent, or appears. A notice is only a hint, which the
host checks for itself.
"""

from node_runtime.mgmt.fitness import Fitness
from node_runtime.net.frames import HELLO, WHO_HAS
from node_runtime.net.gateways import nearest_gateways
from node_runtime.net.packets import address_of
from node_runtime.net.polling import poll_interval_ms
from node_runtime.portable import const
from node_runtime.timers import Timer
from node_runtime.transport.pdu import DONE

if False:  # for the type checker alone; this compiles to nothing
    from typing import Any

    from node_runtime.net.frames import Framer, Packet
    from node_runtime.relay import Relay

# What a notice says of a node
_SILENT = const(0)
_HEARD = const(1)
_STARTED = const(2)  # the sender itself, which waits to be told that it is fit

_NOTICE = bytes(5)  # in place of a sequence number, which is never 0
_ITEM_BYTES = const(4)

_PERIOD_SLOTS = const(16384)
_MIN_PERIOD_MS = const(120_000)
_MAX_PERIOD_MS = const(86_400_000)
_OVERDUE = const(3)  # periods. Hellos get lost, so fewer would mean many more probes
_REPORTS = (_OVERDUE, 7, 16, 64)  # a notice may be lost too, so it is repeated at these ages
_FORGOTTEN = const(8)  # the age at which a node is no longer watched, unless the table names it
_LEAF_POLLS = const(4)  # that a leaf may miss
_MAX_WATCHED = const(128)
_MAX_NEWS = const(16)
_TOLD_GATEWAYS = const(2)  # since nothing shows that the nearest is dead
_PROBES = const(4)
_PROBE_SLOTS = const(32)


def period_ms(slot_ms: int) -> int:
    return min(max(_MIN_PERIOD_MS, _PERIOD_SLOTS * slot_ms), _MAX_PERIOD_MS)


def watch_of(relay: "Relay") -> "Watch | None":
    for service in relay.forwarder.services:
        if isinstance(service, Watch):
            return service
    return None


def start(relay: "Relay") -> None:
    """Watch in the build that has become the current one. A leaf sleeps too much for that."""
    if watch := watch_of(relay):
        watch.on_new_table()
    elif not relay.builds[0].role.get("is_leaf"):
        relay.forwarder.services.append(Watch(relay))


class Watch:
    """A service of the forwarder."""

    def __init__(self, relay: "Relay") -> None:
        self._relay, self._build, self._forwarder = relay, relay.builds[0], relay.forwarder
        self._link = link = relay.link
        self._period_ms = period_ms(link.slot_ms)
        self._periods = 0  # since the start
        self._ages: dict[int, int] = {}  # for each watched node, the periods since its last hello
        self._news: dict[int, int] = {}  # for the next notice
        self._probes_left = 0
        self._timer, self._probe_timer = Timer(link.timers, self._on_period), Timer(link.timers, self._probe)
        self.fitness = Fitness(relay.forwarder, self._build.role)
        self.on_new_table()

    def on_new_table(self) -> None:
        """Name the watcher in this node's hellos, and start the periods if they are not running."""
        forwarder = self._forwarder
        framer = forwarder.framer
        gateway = framer.router.plan(self._gateways()[0]).target
        hop = framer.plan(framer.pack_id(gateway)).hop
        forwarder.discovery.hello = framer.emit(HELLO, gateway if hop < 0 or gateway == forwarder.id else hop)
        if not self._timer.running:
            self._timer.start(self._link.backoff_ms(0, self._period_ms // self._link.slot_ms))

    def _gateways(self) -> "list[bytes]":
        first = int(self._build.role["reports_to"], 16)
        found = nearest_gateways(self._relay)
        return found[:_TOLD_GATEWAYS] if len(found) > 1 else [address_of(first, self._forwarder.framer.router)]

    def _table(self) -> "Any":
        return self._forwarder.framer.router.table

    def _leaves(self) -> "Any":
        return getattr(self._table(), "leaves", ())

    def _is_named(self, node: int) -> bool:
        return any(each == node for each in self._table().hops) or any(each == node for each in self._leaves())

    # What is heard

    def on_frame(self, frame: "Framer", port: "Any") -> None:
        if frame.kind != HELLO:
            return
        node, names_me = frame.sender, frame.subject == self._forwarder.id
        self.fitness.on_hello(node, frame.subject)
        age = self._ages.get(node)
        if node in self._news and self._news[node] == _SILENT:
            del self._news[node]
        is_new = age is None and names_me and self._periods > _OVERDUE
        if is_new or (age is not None and age > _OVERDUE):
            self._tell(node, _HEARD)
        if age is not None or (names_me and len(self._ages) < _MAX_WATCHED):
            self._ages[node] = 0

    def on_waiting(self, packet: "Packet") -> None:
        """Do not wait for the period to end if a packet has found its next hop absent."""
        node = packet.hop if packet.hop >= 0 else packet.target
        is_news = packet.stuck and packet.origin < 0 and self._ages.get(node, 0) < _OVERDUE
        if is_news and node not in self._forwarder.neighbours.asleep and len(self._ages) < _MAX_WATCHED:
            self._ages[node] = _OVERDUE
            self._tell(node, _SILENT)

    # What is sent

    def _on_period(self) -> None:
        if self._relay.forwarder is not self._forwarder:  # another build has become the current one
            return
        self._timer.start(self._link.backoff_ms(self._period_ms // self._link.slot_ms - _PROBE_SLOTS, 2 * _PROBE_SLOTS))
        self._forwarder.discovery.answer()
        self._periods += 1
        if self.fitness.on_period():
            self._tell(self._forwarder.id, _STARTED)
        ages, leaves = self._ages, list(self._leaves())
        for node in list(self._table().hops) + leaves:
            if node >= 0 and node not in ages and len(ages) < _MAX_WATCHED:
                ages[node] = 0
        leaf_periods = 1 + _LEAF_POLLS * poll_interval_ms(self._link.slot_ms) // (_OVERDUE * self._period_ms)
        for node in sorted(ages):  # MicroPython's dicts keep no order
            if node in leaves and self._periods % leaf_periods:  # a leaf says hello less often, so it ages slowly
                continue
            ages[node] = min(ages[node] + 1, _REPORTS[-1] + 1)
            if ages[node] >= _FORGOTTEN and not self._is_named(node):
                del ages[node]
            elif ages[node] in _REPORTS:
                self._tell(node, _SILENT)

    def _tell(self, node: int, what: int) -> None:
        if len(self._news) < _MAX_NEWS:
            self._news[node] = what
        if not self._probe_timer.running:
            self._probes_left = _PROBES
            self._probe_timer.start(self._link.backoff_ms(0, _PROBE_SLOTS))

    def _probe(self) -> None:
        """Ask the silent nodes a few times to say hello, and then send the notice."""
        link, news = self._link, self._news
        silent = [node for node in sorted(news) if news[node] == _SILENT]
        if silent and self._probes_left:
            self._probes_left -= 1
            self._probe_timer.start(link.backoff_ms(_PROBE_SLOTS, _PROBE_SLOTS))
            for node in silent:
                link.send(self._forwarder.framer.emit(WHO_HAS, node))
            return
        for node in silent:
            self._ages[node] = max(self._ages.get(node, 0), _OVERDUE + 1)
        items = b"".join(bytes((news[node],)) + node.to_bytes(3, "big") for node in sorted(news))
        news.clear()
        if items and self._relay.forwarder is self._forwarder:
            for gateway in self._gateways():
                self._notify([gateway], items)

    def _notify(self, route: "list[bytes]", items: bytes) -> None:
        """Send a notice, in as many packets as it takes. Nobody confirms it."""
        transport = self._build.endpoint().transport
        size = max(1, transport.room(route) // _ITEM_BYTES) * _ITEM_BYTES
        for at in range(0, len(items), size):
            self._forwarder.send(transport.packet(route, DONE, _NOTICE, items[at : at + size]))
