"""The radio drivers' settings: defaults for each chip, and the user's changes."""

from collections.abc import Mapping
from typing import Any

from codec.support.checks import check_choice, check_number
from codec.support.errors import InputError

DRIVERS = ("espnow", "lora", "nrf24", "udp")
ON_AIR_SETTINGS = ("channel", "base_port", "freq_khz", "sf", "bw", "preamble_len")
DUTY_CYCLE = "duty_cycle"  # a setting of LoRa that the core keeps, and the driver never sees

_MODEMS = ("SX1261", "SX1262", "SX1276", "SX1277", "SX1278", "SX1279")
_BOUNDS = {
    "sf": (5, 12),
    "preamble_len": (0, 65535),
    "coding_rate": (5, 8),
    "freq_khz": (137_000, 1_020_000),
    "output_power": (-17, 22),
}
_SPI_PINS = {
    "esp32": {"spi": 2, "sck": 18, "mosi": 23, "miso": 19, "cs": 5},
    "rp2": {"spi": 0, "sck": 18, "mosi": 19, "miso": 16, "cs": 17},
}
_CONTROL_PINS = {"esp32": (26, 27, 25), "rp2": (20, 21, 22)}
_LORA_CONFIG = {"freq_khz": 868_100, "sf": 7, "bw": 125, "coding_rate": 5, "preamble_len": 12, "output_power": 13}
_UDP_BASE_PORT = 20_000


def driver_options(radio: str, platform: str, changes: Mapping[str, str]) -> dict[str, Any]:
    """The driver's keyword arguments on this platform, as MicroPython's `sys.platform` names it."""
    options = _defaults(radio, platform, changes.get("modem", "SX1276"))
    groups = [options, *(group for group in options.values() if isinstance(group, dict))]
    settable = {name: group for group in groups for name, value in group.items() if not isinstance(value, dict)}
    others = [DUTY_CYCLE] * (radio == "lora")
    for name, value in changes.items():
        if name in others:
            continue
        if name not in settable:
            raise InputError(f"the {radio} driver has no setting {name!r}; it has {', '.join([*settable, *others])}")
        try:
            settable[name][name] = type(settable[name][name])(value)
        except ValueError:
            raise InputError(f"the setting {name} must be a whole number, not {value!r}") from None
    if radio == "lora":
        check_choice("modem", options["modem"], _MODEMS)
        check_choice("bw", str(options["lora_cfg"]["bw"]), ("125", "250", "500"))
    for name, bounds in (_BOUNDS | {"channel": (1, 14) if radio == "espnow" else (0, 125)}).items():
        if name in settable:
            check_number(f"the setting {name}", settable[name][name], *bounds)
    if unset := [name for name, pin in options.get("pins", {}).items() if pin < 0]:
        raise InputError(f"there are no default pins for {platform!r}: give --set NAME=PIN for {', '.join(unset)}")
    return options


def _defaults(radio: str, platform: str, modem: str) -> dict[str, Any]:
    if radio == "udp":
        return {"base_port": _UDP_BASE_PORT}
    if radio == "espnow":
        if not platform.startswith("esp"):
            raise InputError(f"ESP-NOW needs an ESP board, and this one is {platform!r}: choose another --radio")
        return {"channel": 1}
    spi = _SPI_PINS.get(platform) or dict.fromkeys(_SPI_PINS["rp2"], -1)
    first, second, third = _CONTROL_PINS.get(platform, (-1, -1, -1))
    if radio == "nrf24":
        return {"pins": {**spi, "ce": first}, "channel": 46}
    pins = {**spi, "busy" if modem.startswith("SX126") else "dio0": first, "dio1": second, "reset": third}
    # An SX127x starts with its checksum off, and on an antenna pin that most modules leave unconnected.
    antenna = {} if "busy" in pins else {"tx_ant": "PA_BOOST"}
    return {"pins": pins, "lora_cfg": {**_LORA_CONFIG, "crc_en": 1, **antenna}, "modem": modem}
