"""An ESP32's `poll`, on the bench's clock. It sleeps whole ticks of FreeRTOS, and a frame does not wake it."""

import sys

import clock

POLLIN = 1
TICK_US = 10_000
looks_at_stdin = 0


class poll:  # noqa: N801
    def register(self, stream, events):
        self._stream = stream

    def ipoll(self, milliseconds):
        return ()  # only stdin is polled so

    def poll(self, milliseconds):
        global looks_at_stdin
        if self._stream is sys.stdin:  # which carries the tests' lines, so the board finds it empty
            looks_at_stdin += 1
            return
        clock.naps += 1
        end_us = clock.now_us + 1000 * milliseconds
        while clock.now_us < end_us and not self._stream.inbox:
            tick_us = clock.now_us + TICK_US - clock.now_us % TICK_US
            while clock.now_us < tick_us:  # in steps, so that a test can send a frame between two ticks
                clock.sleep_us(min(tick_us - clock.now_us, 2000))
