"""The radios' facts: frame sizes, timing and currents. docs/manual/emulator.md says what each model leaves out."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from codec.support.errors import check_choice

SUPPLY_VOLTS = 3.3
PROCESSOR_MA = 30  # an ESP32 that is awake, with its Wi-Fi off
SLEEP_MA = 0.8  # the bare chip in light sleep, without the rest of its board; a radio that is off adds next to nothing


class CarrierSense(NamedTuple):
    """Wait up to 2^exponent units, listen, and on a busy channel try again with the next exponent."""

    unit_us: int
    min_exponent: int
    max_exponent: int
    backoffs: int
    listen_us: int = 0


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
    power_up_us: int = 0  # before each frame, but not its retries
    transmit_ma: float = 0.0  # the whole board's
    listen_ma: float = 0.0
    path_loss_exponent: float = 3.0
    capture_db: float = 3.0  # by how much a frame must be stronger than all others to survive them
    duty: Sequence[int] | None = None  # the firmware's airtime budget; see `DutyLimits` in `codec.radio.regions`

    @property
    def profile(self) -> tuple[int, int, bool]:
        """The frame size, the slot, and whether the radio acknowledges frames, as the firmware takes them."""
        return self.frame_bytes, self.slot_ms, self.acks is not None


@dataclass(frozen=True)
class LoraTiming:
    """A frame's airtime: a fixed part, and then whole blocks of bits. Call it with the frame's length."""

    symbol_us: int
    fixed_us: int
    block_us: int
    block_bits: int
    extra_bits: int

    @classmethod
    def of(
        cls, sf: int = 7, bw: int = 125, coding_rate: int = 5, preamble_len: int = 12, crc_en: int = 1
    ) -> "LoraTiming":
        """Apply Semtech's formula, with an explicit header. The arguments are named after the settings."""
        symbol_us = (1000 << sf) // bw
        fixed_symbols = preamble_len + 4.25 + 8
        extra_bits = 28 - 4 * sf
        if crc_en:
            extra_bits += 16
        if sf < 7:
            fixed_symbols += 2
            extra_bits -= 8
        is_low_data_rate = symbol_us >= 16_000
        block_bits = 4 * (sf - 2 if is_low_data_rate else sf)
        return cls(symbol_us, round(symbol_us * fixed_symbols), symbol_us * coding_rate, block_bits, extra_bits)

    def __call__(self, length: int) -> int:
        return self.fixed_us + self.block_us * max(0, math.ceil((8 * length + self.extra_bits) / self.block_bits))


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
            carrier_sense=CarrierSense(unit_us=320, min_exponent=3, max_exponent=5, backoffs=4, listen_us=128),
            turnaround_us=192,
            transmit_ma=17.4 + PROCESSOR_MA,
            listen_ma=18.8 + PROCESSOR_MA,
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
            capture_db=10,
        ),
        Radio(
            "lora",
            frame_bytes=255,
            slot_ms=LoraTiming.of()(255) // 1000,
            airtime_us=LoraTiming.of(),
            packets_per_second=0.05,
            acks=None,
            turnaround_us=1000,
            transmit_ma=87 + PROCESSOR_MA,
            listen_ma=11.5 + PROCESSOR_MA,
            path_loss_exponent=2.08,
            capture_db=6,
        ),
        Radio(
            "nrf24",
            frame_bytes=31,  # of 32: padding hides a frame's length, so the driver sends it first
            slot_ms=8,
            airtime_us=lambda _: 4 * (73 + 8 * 32),  # preamble, address, control field and CRC take 73 bits
            packets_per_second=2,
            acks=Acks(delay_us=130, airtime_us=4 * 73, timeout_us=1750, retries=8),
            turnaround_us=130,
            power_up_us=1500,
            transmit_ma=11.3 + PROCESSOR_MA,
            listen_ma=12.6 + PROCESSOR_MA,
            capture_db=10,
        ),
    )
}


def radio_named(name: str) -> Radio:
    check_choice("radio", name, list(RADIOS))
    return RADIOS[name]
