"""A radio as the user's settings make it. `flash` and `emulate` take the same ones, and judge them alike."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

from codec.radio import regions
from codec.radio.drivers import DUTY_CYCLE, driver_options
from codec.radio.profiles import LoraTiming, Radio, radio_named
from codec.support.errors import InputError, check_number

_TIMING_SETTINGS = ("sf", "bw", "coding_rate", "preamble_len", "crc_en")
_LONGEST_SLOT_MS = 16_000  # the firmware's longest wait must fit its clock


def parse_settings(words: Iterable[str]) -> dict[str, str]:
    if malformed := [word for word in words if "=" not in word]:
        raise InputError(f"--set takes NAME=VALUE, not {malformed[0]!r}")
    return dict(word.split("=", 1) for word in words)


def tuned(name: str, settings: Mapping[str, str]) -> tuple[Radio, list[str]]:
    """Return the radio with these settings, and a warning for each rule that it breaks."""
    radio = radio_named(name)
    if name in ("ideal", "802.15.4"):
        if settings:
            raise InputError(f"the {name} radio has no setting {min(settings)!r}: choose another --radio")
        return radio, []
    options = driver_options(name, "esp32", settings)
    if name == "lora":
        return _lora(radio, options["lora_cfg"], settings.get(DUTY_CYCLE))
    return radio, regions.nrf24_warnings(options["channel"]) if name == "nrf24" else []


def _lora(usual: Radio, config: Mapping[str, int], duty_cycle: str | None) -> tuple[Radio, list[str]]:
    timing = LoraTiming.of(**{name: config[name] for name in _TIMING_SETTINGS})
    slot_ms = timing(usual.frame_bytes) // 1000
    if slot_ms > _LONGEST_SLOT_MS:
        raise InputError(f"a frame would take {slot_ms / 1000:.0f} s, and the limit is 16 s: shorten the preamble")
    legal, warnings = regions.allowance(config["freq_khz"], config["bw"], config["output_power"])
    percent = legal if duty_cycle is None else _percent(duty_cycle)
    if percent > legal:
        warnings.append(f"a duty cycle of {percent:g}% breaks EU868 rules, which allow {legal:g}% on this channel")
    rate = usual.packets_per_second * usual.slot_ms / slot_ms * min(percent, 1)
    radio = replace(usual, slot_ms=slot_ms, airtime_us=timing, packets_per_second=float(f"{rate:.2g}"))
    if percent == 100:
        return radio, warnings
    limits = regions.DutyLimits.of(percent, timing, usual.frame_bytes)
    if limits.frame_bytes < usual.frame_bytes:
        warnings.append(
            f"at a duty cycle of {percent:g}%, frames are cut to {limits.frame_bytes} bytes: lower sf for more"
        )
    return replace(radio, frame_bytes=limits.frame_bytes, duty=limits), warnings


def _percent(text: str) -> float:
    try:
        percent = float(text.removesuffix("%"))
    except ValueError:
        raise InputError(f"the setting {DUTY_CYCLE} must be a number of percent, not {text!r}") from None
    check_number(f"the setting {DUTY_CYCLE}", percent, 0.01, 100)
    return percent
