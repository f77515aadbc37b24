"""The radio drivers' settings: defaults for each chip, and the user's changes."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from codec.radio import modems
from codec.support.errors import InputError, check_choice, check_number

DRIVERS = ("espnow", "lora", "nrf24", "udp")
ON_AIR_SETTINGS = ("channel", "base_port", "freq_khz", "sf", "bw", "preamble_len")
DUTY_CYCLE = "duty_cycle"  # a setting of LoRa that the core keeps, and the driver never sees

_SPI_PINS = {
    "esp32": {"spi": 2, "sck": 18, "mosi": 23, "miso": 19, "cs": 5},
    "rp2": {"spi": 0, "sck": 18, "mosi": 19, "miso": 16, "cs": 17},
}
_CONTROL_PINS = {"esp32": (26, 27, 25), "rp2": (20, 21, 22)}
_POWER_CHIP_PINS = ("sda", "scl")
_USUAL_MODEM = "SX1276"
_UDP_BASE_PORT = 20_000


class Library(NamedTuple):
    """What a driver needs on the board."""

    name: str = ""  # as module.Class
    packages: str = ""  # for `mip`; none if it is part of MicroPython

    @property
    def install(self) -> str:
        """The mpremote command that installs the library. It is empty if there is nothing to install."""
        return f"mip install {self.packages}" if self.packages else ""


def library_for(radio: str, changes: Mapping[str, str]) -> Library:
    if radio == "lora":
        modem = changes.get("modem", _USUAL_MODEM)
        return Library(f"lora.{modem}", f"lora-sync lora-{modem[:5].lower()}x")
    return {"espnow": Library("espnow.ESPNow"), "nrf24": Library("nrf24l01.NRF24L01", "nrf24l01")}.get(radio, Library())


def driver_options(radio: str, platform: str, changes: Mapping[str, str]) -> dict[str, Any]:
    """Return the driver's keyword arguments on this platform, as MicroPython's `sys.platform` names it."""
    options = _defaults(radio, platform, changes)
    groups = [options, *(group for group in options.values() if isinstance(group, dict))]
    settable = {name: group for group in groups for name, value in group.items() if not isinstance(value, dict)}
    others = [DUTY_CYCLE] if radio == "lora" else []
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
        modems.check(options)
    elif radio == "nrf24":
        check_number("the setting channel", options["channel"], 0, 125)
    elif radio == "espnow" and not 1 <= options["channel"] <= 11:
        raise InputError(
            f"the setting channel must be from 1 to 11 on ESP-NOW, not {options['channel']}: under MicroPython, an "
            "ESP32 takes no other, and fails every start. Choose one of those, and flash again any board that has this"
        )
    if unset := [name for name, pin in pins_in(options).items() if pin < 0]:
        raise InputError(f"there are no default pins for {platform!r}: give --set NAME=PIN for {', '.join(unset)}")
    return options


def pins_in(options: Mapping[str, Any]) -> dict[str, int]:
    return dict(options.get("pins", {}) | options.get("power_chip", {}))


def check_wiring(options: Mapping[str, Any]) -> None:
    uses: dict[int, str] = {}
    for name, pin in pins_in(options).items():
        if name != "spi" and uses.setdefault(pin, name) != name:
            raise InputError(f"pin {pin} is both {uses[pin]} and {name}: change one with --set NAME=PIN")


def _defaults(radio: str, platform: str, changes: Mapping[str, str]) -> dict[str, Any]:
    if radio == "udp":
        return {"base_port": _UDP_BASE_PORT}
    if radio == "espnow":
        if platform == "esp8266":
            raise InputError("an ESP8266 hears no broadcasts of ESP-NOW, which hoplabel needs: use an ESP32")
        if not platform.startswith("esp"):
            raise InputError(f"ESP-NOW needs an ESP board, and this one is {platform!r}: choose another --radio")
        return {"channel": 1}
    spi = _SPI_PINS.get(platform) or dict.fromkeys(_SPI_PINS["rp2"], -1)
    first, second, third = _CONTROL_PINS.get(platform, (-1, -1, -1))
    if radio == "nrf24":
        return {"pins": {**spi, "ce": first}, "channel": 46}
    modem = changes.get("modem", _USUAL_MODEM)
    check_choice("modem", modem, list(modems.MODEMS))
    pins = {**spi, "busy" if modems.is_sx126x(modem) else "dio0": first, "dio1": second, "reset": third}
    config, others = modems.defaults(modem)
    if changes.keys() & _POWER_CHIP_PINS:
        others["power_chip"] = dict.fromkeys(_POWER_CHIP_PINS, -1)
    return {"pins": pins, "lora_cfg": config, "modem": modem, **others}
