"""UDP on loopback, for MicroPython's unix port. Node i listens on `base_port + i`.

`in_range` stands in for the air: every frame goes to those nodes, and the core picks out its own. A node that was
added to the network later is not in that list, so frames also go to the last few other senders that were heard. Only
programs on this computer can be such senders.
"""

import socket

from node_runtime.portable import const

if False:  # for the type checker alone; this compiles to nothing
    from typing import Any

_MAX_NEWCOMERS = const(32)

_newcomers: "list[Any]" = []  # their addresses. These outlast a driver, which is built anew on a quiet mesh


class Radio:
    profile = (250, 5, False)
    rssi = None
    poll_ms = 1  # where there is no `select`

    def __init__(self, node: int, base_port: int, in_range: "list[int]") -> None:
        places = [socket.getaddrinfo("127.0.0.1", base_port + other)[0][-1] for other in [node] + in_range]
        self.stream = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        try:
            self.stream.bind(places.pop(0))
        except OSError:
            self.close()
            raise
        self.stream.setblocking(False)
        self._in_range = places

    def close(self) -> None:
        self.stream.close()

    def sleep(self) -> None:
        pass

    def wake(self) -> None:
        while self.receive():  # a radio that was off has not heard these
            pass

    def send(self, frame: bytes, port: int) -> None:
        for place in self._in_range + _newcomers:
            self.stream.sendto(frame, place)

    def receive(self) -> "tuple[bytes, int] | None":
        try:
            if not hasattr(self.stream, "recvfrom"):
                return self.stream.recv(256), 1
            frame, sender = self.stream.recvfrom(256)
        except OSError:
            return None
        if sender not in self._in_range and sender not in _newcomers:
            _newcomers.append(sender)
            if len(_newcomers) > _MAX_NEWCOMERS:
                _newcomers.pop(0)
        return frame, 1
