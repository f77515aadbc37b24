"""A gateway board's serial port, which it shares with prints, the REPL and mpremote."""

import select
import sys

from node_runtime.portable import const

if False:  # for the type checker alone; this compiles to nothing
    from typing import Any

    from node_runtime.gateway.serial import SerialProtocol

_BYTES_AT_ONCE = const(256)


class Console:
    def __init__(self, protocol: "SerialProtocol") -> None:
        self._protocol = protocol
        self._input: Any = getattr(sys.stdin, "buffer")  # noqa: B009  the stubs lack it. Text mode changes line ends
        self._output: Any = getattr(sys.stdout, "buffer")  # noqa: B009
        self._poll = select.poll()
        self._poll.register(sys.stdin, select.POLLIN)

    def serve(self) -> None:
        data = bytearray()
        while len(data) < _BYTES_AT_ONCE and self._poll.poll(0):
            byte = self._input.read(1)  # reading more would block
            if not byte:
                break
            data += byte
        if data:
            self._output.write(self._protocol.feed(bytes(data)))
