"""The radios' facts: frame sizes, timing and currents. docs/emulator.md says what each model leaves out."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from codec.support.checks import check_choice

SUPPLY_VOLTS = 3.3


class CarrierSense(NamedTuple):
    """Wait up to 2^exponent units, listen, and on a busy channel try again with the next exponent."""

    unit_us: int
    min_exponent: int
    max_exponent: int
    backoffs: int


class Acks(NamedTuple):
    """Acknowledgements that the radio sends by itself."""

    delay_us: int
    airtime_us: int
    timeout_us: int
    retries: int


@dataclass(frozen=True)
class Radio:
    name: str
    frame_bytes: int  # what the firmware may fill
    slot_ms: int
    airtime_us: Callable[[int], int]
    packets_per_second: float  # a default load that the radio carries with ease
    acks: Acks | None
    carrier_sense: CarrierSense | None = None
    turnaround_us: int = 0  # from deciding to transmit until the first bit
    transmit_ma: float = 0.0
    listen_ma: float = 0.0

    @property
    def profile(self) -> tuple[int, int, bool]:
        """What the firmware core is told."""
        return self.frame_bytes, self.slot_ms, self.acks is not None


def lora_airtime_us(length: int, spreading: int = 7, preamble: int = 12) -> int:
    """Semtech's formula at 125 kHz and coding rate 4/5, with an explicit header and a CRC."""
    symbol_us = 8 << spreading
    bits_per_block = 4 * (spreading - 2 * (symbol_us >= 16_000))
    blocks = max(0, math.ceil((8 * length - 4 * spreading + 44) / bits_per_block))
    return round(symbol_us * (preamble + 4.25 + 8 + 5 * blocks))


IDEAL = Radio("ideal", 1 << 24, 1, lambda _: 250, 100, Acks(0, 0, 0, 0))

RADIOS = {
    radio.name: radio
    for radio in (
        IDEAL,
        Radio(
            "802.15.4",
            frame_bytes=116,
            slot_ms=8,
            airtime_us=lambda length: 32 * (6 + 11 + length),  # preamble and length, then MAC header and checksum
            packets_per_second=5,
            acks=Acks(delay_us=192, airtime_us=32 * (6 + 5), timeout_us=864, retries=3),
            carrier_sense=CarrierSense(unit_us=320, min_exponent=3, max_exponent=5, backoffs=4),
            turnaround_us=192,
            transmit_ma=17.4,
            listen_ma=18.8,
        ),
        Radio(
            "espnow",
            frame_bytes=250,
            slot_ms=8,
            airtime_us=lambda length: 192 + 8 * (43 + length),  # long preamble, then the action frame's own bytes
            packets_per_second=10,
            acks=Acks(delay_us=10, airtime_us=192 + 8 * 14, timeout_us=364, retries=6),
            carrier_sense=CarrierSense(unit_us=20, min_exponent=5, max_exponent=10, backoffs=16),
            turnaround_us=20,
            transmit_ma=240,
            listen_ma=100,
        ),
        Radio(
            "lora",
            frame_bytes=255,
            slot_ms=lora_airtime_us(255) // 1000,
            airtime_us=lora_airtime_us,
            packets_per_second=0.05,
            acks=None,
            turnaround_us=1000,
            transmit_ma=29,
            listen_ma=11.5,
        ),
        Radio(
            "nrf24",
            frame_bytes=31,  # of 32: padding hides a frame's length, so the driver sends it first
            slot_ms=8,
            airtime_us=lambda _: 4 * (73 + 8 * 32),  # preamble, address, control field and CRC take 73 bits
            packets_per_second=2,
            acks=Acks(delay_us=130, airtime_us=4 * 73, timeout_us=1750, retries=8),
            turnaround_us=130,
            transmit_ma=11.3,
            listen_ma=12.6,
        ),
    )
}


def radio_named(name: str) -> Radio:
    check_choice("radio", name, list(RADIOS))
    return RADIOS[name]
