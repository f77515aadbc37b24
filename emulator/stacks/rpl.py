"""A model of Contiki-NG's RPL-Lite: non-storing, with its default timers. docs/rivals.md says what it leaves out.

DIOs spread ranks from the root, and each node picks a parent and tells the root in a DAO. A packet goes up from parent
to parent, and down along a route that the root writes into it.
"""

import math
import struct
from collections.abc import Callable, Mapping
from functools import partial
from typing import ClassVar, NamedTuple

from codec.support.errors import InputError, check_number
from emulator.stacks.mac_frames import Frame, Packet
from emulator.stacks.mrhof import Candidates, Neighbour
from emulator.stacks.protocol import Protocol
from node_runtime.schedule import Alarm

# With the base's own header, these make frames as long as compressed IPv6 and UDP headers with RPL's option do.
_OPTION = struct.Struct(">HB")  # the sender's rank, and the length of the source route that follows
_DAO = struct.Struct(">HHHB46x")  # the child, its parent, the DAO's number and its hops so far
_DAO_ACK = struct.Struct(">HHHB3x")
_DIO_PADDING, _DIS_PADDING = bytes(71), bytes(10)

_NO_RANK = _MAX_NODES = 0xFFFF
_RANK_UNIT = 128
_HOP_LIMIT = 64

# In milliseconds, on a radio as fast as 802.15.4. A slower one stretches them all.
_MIN_TRICKLE_MS, _MAX_TRICKLE_MS = 4096, 4096 << 8
_DIS_MS = 30_000
_PROBE_MS, _URGENT_PROBE_MS = 90_000, 4000
_STALE_MS = 600_000
_DAO_DELAY_MS, _DAO_TIMEOUT_MS, _DAO_REFRESH_MS = 4000, 5000, 28 * 60_000
_DAO_TRIES = 5
_SIGNIFICANT_RANK_CHANGE = 4


class _Datagram(NamedTuple):
    """What goes up to the root, or down from it: an application's packet, a DAO or a DAO's acknowledgement."""

    kind: str
    target: int
    hops: int = 0
    packet: Packet | None = None
    dao: tuple[int, ...] = ()  # the child, its parent, and the DAO's number
    route: tuple[int, ...] = ()  # the hops that are left, on the way down


class _Timer:
    """A timer that can be started again, which replaces its last start."""

    def __init__(self, node: Protocol, action: Callable[[], object]) -> None:
        self._node, self._action = node, action
        self.alarm: Alarm | None = None

    def start(self, delay_ms: int) -> None:
        self.stop()
        self.alarm = self._node.timer(delay_ms, self._action)

    def stop(self) -> None:
        if self.alarm:
            self.alarm.cancel()
        self.alarm = None


class Rpl(Protocol):
    frame_kinds = ("dio", "dis", "dao", "dao_ack")
    defaults: ClassVar[Mapping[str, float | str]] = {
        "backoff_ms": 42,  # 7 ticks of Contiki-NG's CSMA, of 6 ms each in Cooja. On its ARM boards a tick is 7.8 ms
        "dao_s": 0,  # which stands for Contiki-NG's own times
    }
    warm_up_seconds = 30 * 60

    def start(self) -> None:
        if len(self.bundle) >= _MAX_NODES:
            raise InputError(f"the RPL model has short addresses, for {_MAX_NODES - 1:,} nodes at most")
        check_number("the setting dao_s", self.settings["dao_s"], most=255)
        dao_ms = 1000 * self.settings["dao_s"]
        self._dao_delay_ms, self._dao_timeout_ms = dao_ms or _DAO_DELAY_MS, dao_ms or _DAO_TIMEOUT_MS
        self._root = self.gateway
        self._candidates = Candidates(round(_STALE_MS * self.pace))
        self._parents: dict[int, int] = {}  # of all nodes; only the root has them
        self.has_joined = self.id == self._root  # whether the root has acknowledged its DAO
        self._advertised_rank = math.inf
        self._interval_ms = self._rest_ms = self._dao_tries = 0
        self._dao_number = self.random.getrandbits(16)
        self._trickle, self._dis = _Timer(self, self._on_trickle), _Timer(self, self._solicit)
        self._probe, self._dao = _Timer(self, self._send_probe), _Timer(self, self._send_dao)
        self._probe_is_urgent = False
        if self.has_joined:
            self._reset_trickle()
        else:
            self._dis.start(self._jittered_ms(_DIS_MS))
            self._probe.start(self._jittered_ms(_PROBE_MS))

    def _jittered_ms(self, milliseconds: float, spread: float = 0.5) -> int:
        return round(milliseconds * self.pace * self.random.uniform(1 - spread, 1 + spread))

    @property
    def _rank(self) -> float:
        return 1 if self.id == self._root else self._candidates.rank

    # Frames

    def _option(self, route: tuple[int, ...] = ()) -> bytes:
        rank = int(min(self._rank * _RANK_UNIT, _NO_RANK))
        return _OPTION.pack(rank, len(route)) + struct.pack(f">{len(route)}H", *route)

    def _send(self, neighbour: int, kind: str, body: bytes, packet: Packet | None = None) -> None:
        self.unicast(neighbour, packet, kind=kind, body=body, done=partial(self._on_done, neighbour, packet))

    def _on_done(self, neighbour: int, packet: Packet | None, arrived: bool, tries: int) -> None:
        if packet and not arrived:
            self.drop(packet, "no_ack")
        if known := self._candidates.all.get(neighbour):
            self._candidates.record(known, tries, arrived, self.now())
            self._choose_parent()

    def receive(self, frame: Frame) -> None:
        units, length = _OPTION.unpack_from(frame.body)
        rank = math.inf if units == _NO_RANK else units / _RANK_UNIT
        if frame.kind == "dio":
            self._on_dio(frame.sender, rank)
        elif frame.kind == "dis":
            if frame.is_broadcast:  # else it is a leaf's probe
                self._reset_trickle()
        else:
            route = struct.unpack_from(f">{length}H", frame.body, _OPTION.size)
            goes_up = not (route or self.id == self._root)
            if goes_up and units / _RANK_UNIT <= self._rank:  # so the sender's picture is stale
                self._send_dio(frame.sender)
            self._forward(self._datagram(frame, frame.body[_OPTION.size + 2 * length :])._replace(route=route[1:]))

    def _datagram(self, frame: Frame, rest: bytes) -> _Datagram:
        if frame.packet:
            return _Datagram("data", frame.packet.target, frame.packet.hops, frame.packet)
        *dao, hops = _DAO_ACK.unpack_from(rest)
        return _Datagram(frame.kind, self._root if frame.kind == "dao" else dao[0], hops + 1, dao=tuple(dao))

    # Packets

    def route(self, packet: Packet) -> None:
        self._forward(_Datagram("data", packet.target, packet=packet))

    def _forward(self, datagram: _Datagram) -> None:
        if datagram.target == self.id:
            self._arrive(datagram)
            return
        route = self._route_down(datagram.target) if self.id == self._root else datagram.route
        parent = self._candidates.parent
        if (route or parent) and datagram.hops < _HOP_LIMIT:
            body = self._option(route)
            if not datagram.packet:
                body += (_DAO if datagram.kind == "dao" else _DAO_ACK).pack(*datagram.dao, datagram.hops)
            self._send(parent.id if parent and not route else route[0], datagram.kind, body, datagram.packet)
        elif datagram.packet:
            self.drop(datagram.packet, "hop_limit" if route or parent else "no_route")

    def _route_down(self, target: int) -> tuple[int, ...]:
        route = [target]
        while route[-1] in self._parents and len(route) <= _HOP_LIMIT:
            route.append(self._parents[route[-1]])
        return tuple(route[-2::-1]) if route[-1] == self.id else ()

    def _arrive(self, datagram: _Datagram) -> None:
        if datagram.packet:
            self.deliver(datagram.packet)
            return
        child, parent, number = datagram.dao
        if datagram.kind == "dao":
            old_route = self.id, *self._route_down(child)
            self._parents[child] = parent
            if len(old_route) > 1 and not self._route_down(child):  # the root prefers a route that works to a loop
                self._parents[child] = old_route[-2]
            self._forward(_Datagram("dao_ack", child, dao=datagram.dao))
        elif number == self._dao_number and self._candidates.parent:
            self._dao_tries = 0
            self._dao.start(self._jittered_ms(_DAO_REFRESH_MS, 0.02))
            if not self.has_joined:
                self.has_joined = True
                self._reset_trickle()

    # The parent

    def _on_dio(self, sender: int, rank: float) -> None:
        if self.id == self._root:
            return
        candidates = self._candidates
        if sender not in candidates.all:  # a real node guesses from the signal's strength
            candidates.all[sender] = Neighbour(sender, 1 / max(self.pdr(sender), 1 / 3))
        neighbour = candidates.all[sender]
        neighbour.rank = rank
        if neighbour is candidates.parent or neighbour.cost < candidates.rank:
            self._choose_parent()

    def _choose_parent(self) -> None:
        candidates, before = self._candidates, self._candidates.parent
        candidates.choose(self.now())
        if candidates.to_probe and not self._probe_is_urgent:
            self._probe_is_urgent = True
            self._probe.start(self._jittered_ms(_URGENT_PROBE_MS / 2, 1))
        if candidates.parent is before:
            if before and abs(candidates.rank - self._advertised_rank) > _SIGNIFICANT_RANK_CHANGE:
                self._reset_trickle()
        elif candidates.parent:
            self._dao_tries = 0
            self._dao.start(self._jittered_ms(self._dao_delay_ms))
        else:
            if self.has_joined and not self.is_leaf:
                self._send_dio()  # its children must look elsewhere
            self.has_joined = False
            self._trickle.stop()
            self._dao.stop()
            self._dis.start(self._jittered_ms(_DIS_MS))

    def _solicit(self) -> None:
        if not self._candidates.parent:
            self.broadcast(kind="dis", body=self._option() + _DIS_PADDING)
            self._dis.start(self._jittered_ms(_DIS_MS))

    def _send_probe(self) -> None:
        candidates = self._candidates
        now_ms = self.now()
        self._probe_is_urgent = False
        self._probe.start(self._jittered_ms(_PROBE_MS))
        stale = [each for each in candidates.all.values() if not candidates.is_fresh(each, now_ms)]
        if candidates.to_probe or candidates.parent in stale:
            target = candidates.to_probe or candidates.parent
        elif self.random.randrange(3):
            target = min(stale, key=lambda each: each.cost, default=None)
        else:
            target = min(stale or candidates.all.values(), key=lambda each: each.last_try_ms, default=None)
        if target:
            self._send_dio(target.id)

    def _send_dao(self) -> None:
        parent = self._candidates.parent
        assert parent
        if self._dao_tries == _DAO_TRIES:  # the route through this parent is broken somewhere
            for neighbour in self._candidates.all.values():  # a local repair, which waits for new DIOs
                neighbour.rank = math.inf
            self._choose_parent()
            return
        if not self._dao_tries:
            self._dao_number = (self._dao_number + 1) & 0xFFFF
        self._dao_tries += 1
        self._dao.start(self._jittered_ms(self._dao_timeout_ms))
        self._forward(_Datagram("dao", self._root, dao=(self.id, parent.id, self._dao_number)))

    # Trickle. A node advertises itself once the root knows of it.

    def _send_dio(self, neighbour: int | None = None) -> None:
        kind, body = "dis" if self.is_leaf else "dio", self._option() + _DIO_PADDING
        if neighbour is None:
            self.broadcast(kind=kind, body=body)
        else:
            self._send(neighbour, kind, body)

    def _reset_trickle(self) -> None:
        if self.has_joined and not self.is_leaf and (self._interval_ms != _MIN_TRICKLE_MS or not self._trickle.alarm):
            self._interval_ms = _MIN_TRICKLE_MS
            self._rest_ms = 0
            self._advertised_rank = self._rank
            self._begin_interval()

    def _begin_interval(self) -> None:
        """Schedule a DIO in the second half of the next interval, which begins once the last one has run out."""
        turn_ms = self._jittered_ms(0.75 * self._interval_ms, 1 / 3)
        self._trickle.start(self._rest_ms + turn_ms)
        self._rest_ms = max(0, self._jittered_ms(self._interval_ms, 0) - turn_ms)

    def _on_trickle(self) -> None:
        self._advertised_rank = self._rank
        self._interval_ms = min(2 * self._interval_ms, _MAX_TRICKLE_MS)
        self._send_dio()
        self._begin_interval()
