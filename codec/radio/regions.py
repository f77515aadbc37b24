"""The limits on a transmitter in EU868, US915 and at 2.4 GHz, and the numbers by which the firmware keeps them."""

import math
from typing import NamedTuple

from codec.radio.profiles import LoraTiming

_HOUR_MS = 3_600_000
_MARGIN = 0.99  # for a clock that runs fast
_BURST_SHARE = 0.2  # of an hour's airtime. What a node may save up, it may not also earn in that hour


class _Band(NamedTuple):
    low_khz: int
    high_khz: int
    percent: float
    max_dbm: int


_EU868 = (
    _Band(863_000, 865_000, 0.1, 14),
    _Band(865_000, 868_000, 1, 14),
    _Band(868_000, 868_600, 1, 14),
    _Band(868_700, 869_200, 0.1, 14),
    _Band(869_400, 869_650, 10, 27),
    _Band(869_700, 870_000, 1, 14),
)
_US915 = _Band(902_000, 928_000, 100, 30)


def nrf24_warnings(channel: int) -> list[str]:
    """Warn of a channel that leaves the 2.4 GHz band. Each is 1 MHz wide, and centred on 2,400 MHz plus its number."""
    if 1 <= channel <= 83:
        return []
    return [
        f"channel {channel}, at {2400 + channel:,} MHz, leaves the licence-free band of 2,400 to 2,483.5 MHz: "
        "choose one from 1 to 83"
    ]


class Allowance(NamedTuple):
    percent: float  # of any hour that a node may transmit
    warnings: list[str]


def allowance(freq_khz: int, bw: int, output_power: int) -> Allowance:
    """Return the duty cycle that a channel allows, and a warning for each rule that the settings break."""
    low, high = freq_khz - bw / 2, freq_khz + bw / 2
    channel = f"the channel from {low:,.1f} to {high:,.1f} kHz"
    if low < _US915.high_khz and high > _US915.low_khz:
        warnings = []
        if low < _US915.low_khz or high > _US915.high_khz:
            warnings.append(f"{channel} breaks US915 rules: it leaves the band")
        if bw < 500:
            warnings.append("a fixed channel under 500 kHz wide breaks US915 rules: use --set bw=500")
        return Allowance(_US915.percent, warnings)
    if high <= _EU868[0].low_khz or low >= _EU868[-1].high_khz:
        return Allowance(
            100, [f"{channel} is in neither EU868 nor US915: check your own rules, and --set duty_cycle=PERCENT"]
        )

    bands = [band for band in _EU868 if low < band.high_khz and high > band.low_khz]
    warnings = []
    if sum(min(high, band.high_khz) - max(low, band.low_khz) for band in bands) < bw:
        warnings.append(f"{channel} breaks EU868 rules: it leaves the open sub-bands; try freq_khz=868100 with bw=125")
        bands = list(_EU868)  # so that the strictest limits hold
    max_dbm = min(band.max_dbm for band in bands)
    if output_power > max_dbm:
        warnings.append(f"{output_power} dBm breaks EU868 rules, unless the antenna radiates {max_dbm} dBm at most")
    return Allowance(min(band.percent for band in bands), warnings)


class DutyLimits(NamedTuple):
    """The firmware's airtime budget. Each millisecond on the air uses `duty_factor` milliseconds of it."""

    frame_bytes: int
    duty_factor: int
    budget_ms: int
    fixed_us: int
    block_us: int
    block_bits: int
    extra_bits: int

    @classmethod
    def of(cls, percent: float, timing: LoraTiming, frame_bytes: int) -> "DutyLimits":
        """Return the limits that keep a node on the air for at most `percent` of any hour.

        In an hour a node spends at most what it had saved and what it earns. No frame takes over half of that.
        """
        allowed_ms = _HOUR_MS * _MARGIN * percent / 100
        while frame_bytes and timing(frame_bytes) / 1000 > allowed_ms / 2:
            frame_bytes -= 1
        burst_ms = math.ceil(max(_BURST_SHARE * allowed_ms, timing(frame_bytes) / 1000 if frame_bytes else 0))
        duty_factor = math.ceil(_HOUR_MS / (allowed_ms - burst_ms))
        blocks = timing.fixed_us, timing.block_us, timing.block_bits, timing.extra_bits
        return cls(frame_bytes, duty_factor, duty_factor * burst_ms, *blocks)
