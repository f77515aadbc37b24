"""The pins and buses of the board that was wired last, and the watchdog and reset of the one that runs."""

import clock

WDT_RESET = 3


def lightsleep(milliseconds):
    """As on an ESP32-S3, the outputs that are not held float. Here each takes the wrong level meanwhile."""
    wiring = Wiring.latest
    floating = [name for name in wiring.levels if Pin.has_hold and name not in wiring.held]
    wiring.floated += floating
    for name in floating:
        wiring.chip.drive(name, not wiring.levels[name])
    clock.sleep_ms(milliseconds)
    for name in floating:
        wiring.chip.drive(name, wiring.levels[name])


class Wiring:
    latest = None

    def __init__(self, chip, pins, power_chip=None):
        self.chip, self.power_chip, Wiring.latest = chip, power_chip, self
        self.names = {number: name for name, number in pins.items()}
        self.levels, self.held, self.floated = {}, set(), []  # by the pins' names. A hold outlasts a reset

    def joins(self, **pins):
        return all(self.names.get(pin.number) == name for name, pin in pins.items())


class Pin:
    IN, OUT, IRQ_RISING = 0, 1, 1
    has_hold = True  # only an ESP32 has

    def __init__(self, number):
        self.number, self._wiring, self._name = number, Wiring.latest, Wiring.latest.names.get(number)

    def init(self, mode=None, value=None, hold=None):
        if hold is not None and not Pin.has_hold:
            raise TypeError("extra keyword arguments given")
        if value is not None:
            self(value)
        if hold:
            self._wiring.held.add(self._name)
        elif hold is not None:
            self._wiring.held.discard(self._name)

    def irq(self, handler, trigger):
        pass

    def __call__(self, level=None):
        wiring = self._wiring
        if level is None:
            return wiring.chip.level_of(self._name)
        if self._name not in wiring.held:
            wiring.levels[self._name] = level
            wiring.chip.drive(self._name, level)
        return None


class SPI:
    def __init__(self, bus, baudrate=1_000_000, **pins):
        self._wiring, self._is_joined = Wiring.latest, Wiring.latest.joins(**pins)

    def init(self, **settings):
        pass

    def write_readinto(self, written, read):
        clock.now_us += 150  # MicroPython's own time for a transfer
        power_chip = self._wiring.power_chip
        answers = self._is_joined and (not power_chip or power_chip.radio_millivolts() == 3300)
        for at, byte in enumerate(bytes(written)):
            read[at] = self._wiring.chip.exchange(byte) if answers else 0

    def write(self, written):
        self.write_readinto(written, bytearray(len(written)))

    def readinto(self, read, filler=0):
        self.write_readinto(bytes([filler] * len(read)), read)

    def read(self, count):
        self.readinto(read := bytearray(count))
        return bytes(read)


class SoftI2C:
    def __init__(self, **pins):
        chip = Wiring.latest.power_chip
        self._devices = {0x34: chip.registers} if chip and Wiring.latest.joins(**pins) else {}

    def scan(self):
        return list(self._devices)

    def readfrom_mem(self, address, register, count):
        return self._devices[address][register : register + count]

    def writeto_mem(self, address, register, data):
        self._devices[address][register : register + len(data)] = data


class WDT:
    max_ms = 8388  # an RP2040's
    latest = None

    def __init__(self, timeout):
        if timeout > WDT.max_ms:
            raise ValueError("timeout exceeds " + str(WDT.max_ms))
        self.timeout, WDT.latest = timeout, self
        self.feed()

    def feed(self):
        self.bites_at_us = clock.now_us + 1000 * self.timeout


resets = []  # their causes
on_reset = None


def reset(cause=0):
    resets.append(cause)
    WDT.latest = None
    on_reset()


def reset_cause():
    return resets[-1] if resets else 0
