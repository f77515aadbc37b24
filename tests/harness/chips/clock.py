"""The module `time`, on a clock that moves only when it is read or slept on."""

now_us = naps = 0
watchers = []  # called whenever time has passed


def sleep_us(microseconds):
    global now_us
    now_us += microseconds
    for watcher in watchers:
        watcher()


def sleep_ms(milliseconds):
    """Unlike `poll`, an ESP32's is exact, since it spins for its last tick."""
    global naps
    naps += 1
    for _ in range(milliseconds // 100):
        sleep_us(100_000)
    sleep_us(milliseconds % 100 * 1000)


def ticks_us():
    sleep_us(10)
    return now_us


def ticks_ms():
    return ticks_us() // 1000


def ticks_diff(later, earlier):
    return later - earlier


def ticks_add(ticks, milliseconds):
    return ticks + milliseconds
