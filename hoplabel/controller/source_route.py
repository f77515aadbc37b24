"""Requests to any board, along source routes. Each route is used by one task at a time."""

from collections.abc import Callable
from functools import cache
from itertools import pairwise
from typing import Any

from codec.mgmt import (
    ADDRESS_BYTES,
    ANSWER_FRAGMENT,
    DOWN,
    GAP,
    MAX_HOPS,
    MAX_NEW_HOPS,
    MAX_REQUEST_BYTES,
    REQUEST_FRAGMENT,
    ROUTES,
    Delivery,
    FragmentKind,
    address_of,
)
from hoplabel.controller.gateways import Gateways
from hoplabel.controller.timing import Timing
from hoplabel.controller.topology import Topology

_HOP_TIMEOUT_SLOTS = 768  # a board tries its next hop for so long
_HOP_SLOTS = 24  # there and back, with retries
_FRAMES_WAITED_PER_HOP = 8  # under a duty cycle, the frames that one may have to wait for
_SILENCE_HOPS = 12  # that take about as much airtime as all the tries at a silent board
_MIN_WINDOW = 2
_GROWTH = 0.1  # for each window of answers. A jam shows only after seconds
_MAX_LOSSES = 4
_MAX_DETOURS = 64
_FRAGMENT_HEAD_BYTES = 2

_address = cache(address_of)


class UnreachableError(Exception):
    pass


class RefusedError(Exception):
    """The board answered, and will not or cannot do it."""


def _in_common(a: list[str], b: list[str]) -> int:
    """Count the boards with which two paths both begin."""
    for place, (ours, theirs) in enumerate(zip(a, b, strict=False)):
        if ours != theirs:
            return place
    return min(len(a), len(b))


class SourceRoutes:
    def __init__(self, session: Gateways, topology: Topology) -> None:
        self.session, self.topology = session, topology
        self.all = [SourceRoute(self, number) for number in range(ROUTES)]
        self.window = float(_MIN_WINDOW)  # how many requests the air carries at once, found as TCP finds it
        self.proven: set[tuple[str, str]] = set()  # links that have carried an answer
        self.passed: set[str] = set()  # boards that have carried one
        self.hops = 0  # over which requests were sent, as a measure of their airtime
        self._has_recovered: Callable[[], bool] = lambda: True

    @property
    def timing(self) -> Timing:
        return self.session.timing

    @property
    def under_way(self) -> int:
        return sum(route.is_asking for route in self.all)

    def on_success(self, gateway: str, hops: list[str]) -> None:
        self.proven.update(pairwise([gateway, *hops]))
        self.passed.update(hops)
        self.window = min(self.window + _GROWTH / self.window, ROUTES)

    def on_congestion(self) -> None:
        if self._has_recovered():  # one jam loses several requests, and should halve the window only once
            self.window = max(self.window / 2, _MIN_WINDOW)
            self._has_recovered = self.session.after(_HOP_TIMEOUT_SLOTS)


class SourceRoute:
    def __init__(self, routes: SourceRoutes, number: int) -> None:
        self._routes, self._number = routes, number
        self._gateway = ""
        self._known: list[str] = []
        self._count: int | None = None
        self.is_asking = False

    async def ask(self, name: str, request: bytes) -> bytes:
        """Send a request to a board, and return its answer. The board may get the request twice."""
        if len(request) > MAX_REQUEST_BYTES:
            raise RefusedError(f"its label is too long to be sent: {len(request):,} bytes")
        for _ in range(_MAX_LOSSES):
            if answer := await self._try_request(name, request):
                self._routes.topology.succeed(name)
                if answer[0]:
                    raise RefusedError(answer[1:].decode(errors="replace"))
                return answer[1:]
        raise UnreachableError

    async def _try_request(self, name: str, request: bytes) -> bytes:
        """Send a request's fragments and fetch the answer's.

        Return no bytes if the board lost its place, as it does when it restarts.
        """
        size = self._routes.timing.room - _FRAGMENT_HEAD_BYTES
        for offset in range(0, len(request), size):
            kind = FragmentKind.LAST if offset + size >= len(request) else FragmentKind.MORE
            fragment = await self._send_fragment(name, kind, offset, request[offset : offset + size])
            if fragment.length == GAP:
                return b""
        answer, length = bytes(fragment.data), fragment.length
        while len(answer) < length:
            fragment = await self._send_fragment(name, FragmentKind.READ, len(answer), b"")
            if fragment.length != length or not fragment.data:
                return b""
            answer += fragment.data
        return answer

    async def _send_fragment(self, name: str, kind: FragmentKind, offset: int, data: bytes) -> Any:
        fragment = await self._deliver(
            name, REQUEST_FRAGMENT.build({"head": {"kind": kind, "offset": offset}, "data": data})
        )
        return ANSWER_FRAGMENT.parse(fragment if len(fragment) >= _FRAGMENT_HEAD_BYTES else GAP.to_bytes(2))

    async def _deliver(self, name: str, fragment: bytes) -> bytes:
        """Take a fragment to the board and back, setting up the route. Each failure changes the next path."""
        topology = self._routes.topology
        room = self._routes.timing.room
        losses = detours = 0
        while True:
            topology.start_only_at([each.name for each in self._routes.session.working])
            path = topology.path(name)
            if path is None or losses >= _MAX_LOSSES or detours >= _MAX_DETOURS:
                raise UnreachableError
            if (gateway := topology.whole_path(name)[0]) != self._gateway:
                self._gateway, self._known = gateway, []
            known = min(_in_common(self._known, path), MAX_HOPS)
            arrives = len(path) - known <= min(MAX_NEW_HOPS, (room - len(fragment)) // ADDRESS_BYTES)
            hops = path if arrives else path[: known + min(MAX_NEW_HOPS, room // ADDRESS_BYTES)]
            answer = await self._exchange(hops, known, fragment if arrives else b"")
            if answer and answer.delivery == Delivery.ANSWERED:
                if len(hops) > known:
                    self._known = hops
                self._routes.on_success(gateway, hops)
                if arrives:
                    return bytes(answer.fragment)
            elif answer and self._learn(hops, answer):
                detours += 1
            else:
                losses += 1
                self.forget()
                self._routes.on_congestion()
                if hops:  # an answer can be lost on any hop, but the last is the least proven
                    topology.penalise([gateway, *hops][-2], hops[-1])

    def _learn(self, hops: list[str], answer: Any) -> bool:
        """Learn from a board that could not go on. Return False if the route did not lie where it should."""
        boards = [self._gateway, *hops]
        at = next((at for at, name in enumerate(boards[:-1]) if _address(name) == answer.reporter), None)
        if at is None or (answer.delivery == Delivery.SILENT and answer.silent != _address(hops[at])):
            return False
        self._known = hops[:at]
        if answer.delivery == Delivery.SILENT:
            self._routes.hops += _SILENCE_HOPS
        if answer.delivery == Delivery.SILENT and (boards[at], hops[at]) in self._routes.proven:
            self._routes.proven.remove((boards[at], hops[at]))  # most likely the air is jammed, so it gets another try
            self._routes.on_congestion()
        elif answer.delivery == Delivery.SILENT:
            self._routes.topology.fail(boards[at], hops[at])
        return True

    async def _exchange(self, hops: list[str], known: int, fragment: bytes) -> Any:
        """Send one frame down the route, and return what comes back, or None."""
        routes, session = self._routes, self._routes.session.named(self._gateway)
        # A host that starts afresh must not repeat the last one's request id.
        self._count = (session.clock_ms or 0 if self._count is None else self._count + 1) & 0xFFF
        request_id = self._number << 12 | self._count
        down = {
            "request_id": request_id,
            "hops": {"known": known, "new": len(hops) - known},
            "addresses": [_address(name) for name in hops[known:]],
            "fragment": fragment,
        }
        slots = _HOP_TIMEOUT_SLOTS + len(hops) * (_HOP_SLOTS + _FRAMES_WAITED_PER_HOP * routes.timing.duty_factor)
        self.is_asking = True
        routes.hops += len(hops)
        try:
            return await session.manage(request_id, DOWN.build(down), slots)
        finally:
            self.is_asking = False

    def forget(self) -> None:
        """Have the route set up anew, from the gateway on."""
        self._known = []
