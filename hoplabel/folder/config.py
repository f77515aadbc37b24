"""`network.toml`: reading it, with the line and the cause of any mistake, and writing a first one."""

import difflib
import json
import re
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo, available_timezones

import msgspec

from codec.graph.links import COSTS
from codec.graph.survey import LOWEST_MIN_PDR, MIN_PDR
from codec.node_config import MAX_GATEWAYS
from codec.options import SCHEMES, Options, check_range
from codec.radio.drivers import DRIVERS, driver_options
from codec.radio.profiles import RADIOS, Radio
from codec.radio.settings import tuned
from codec.support.errors import InputError, check_choice, check_number
from codec.support.files import read_file
from host_preprocess.provisioning.boards import board_named

FILE = "network.toml"

_MAX_BYTES = 1 << 20
_HOW_TO_WRITE = ". Write text in straight quotes, a number with a point and no unit, and true or false in lower case"
_KINDS = {float: "a number", str: 'text in quotes, such as "this"', bool: "true or false"}


@dataclass(frozen=True)
class Mqtt:
    url: str | None = None
    password_file: str | None = None
    ca_file: str | None = None
    expiry: float = 300


@dataclass(frozen=True)
class Config:
    gateways: list[str] = field(default_factory=list)
    range: float | None = None
    links: str | None = None
    crs: str | None = None
    min_pdr: float = MIN_PDR
    scheme: str = "zones"
    cost: str | None = None
    epsilon: float = 0.25
    radio: str = "espnow"
    board: str | None = None
    key: bool = True
    encrypt: bool = False
    contacts: list[str] | None = None
    timezone: str = "UTC"
    port: list[str] | None = None
    settings: dict[str, str] = field(default_factory=dict)
    mqtt: Mqtt = Mqtt()

    @property
    def flashed(self) -> dict[str, str]:
        """The settings that reach a board only by cable, each as text."""
        keys = ("radio", "settings", "key", "encrypt")
        return {key: json.dumps(getattr(self, key), sort_keys=True) for key in keys}

    @property
    def emulated_radio(self) -> str:
        return "espnow" if self.radio == "udp" else self.radio  # their frames are equally long

    @property
    def air_settings(self) -> dict[str, str]:
        """The settings of the emulated radio, with those that the board brings."""
        brought = board_named(self.board).lora if self.board and self.radio == "lora" else {}
        return {} if self.radio == "udp" else {name: str(value) for name, value in brought.items()} | self.settings

    @property
    def tuned_radio(self) -> Radio:
        return tuned(self.emulated_radio, self.air_settings)[0]


class ConfigError(InputError):
    """A mistake in the value of one key, such as `range` or `mqtt.url`."""

    def __init__(self, key: str, problem: object) -> None:
        super().__init__(str(problem))
        self.key = key


@contextmanager
def blaming(key: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise ConfigError(getattr(error, "key", key), error) from None


def _check_timezone(name: str) -> None:
    try:
        ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        alike = difflib.get_close_matches(name, available_timezones(), 1)
        raise InputError(f"unknown timezone {name!r}; write it as in {[*alike, 'Europe/London'][0]!r}") from None


def check(config: Config) -> None:
    with blaming("gateways"):
        if not 0 < len(set(config.gateways)) == len(config.gateways) <= MAX_GATEWAYS:
            raise InputError(f'name 1 to {MAX_GATEWAYS} gateways, each once, as in gateways = ["gateway"]')
    with blaming("timezone"):
        _check_timezone(config.timezone)
    with blaming("range"):
        if config.range is not None:
            check_range(config.range)
        elif config.links is None:
            raise InputError("give the radio's range, or a file of links")
    with blaming("min_pdr"):
        check_number("min_pdr", config.min_pdr, LOWEST_MIN_PDR, 1)
    with blaming("scheme"):
        check_choice("scheme", config.scheme, SCHEMES)
    with blaming("cost"):
        check_choice("cost", config.cost or COSTS[0], COSTS)
    with blaming("epsilon"):
        Options(config.scheme, config.epsilon)
    with blaming("radio"):
        check_choice("radio", config.radio, list(dict.fromkeys([*DRIVERS, *RADIOS])))
    with blaming("board"):
        board_named(config.board or "esp32")
    with blaming("encrypt"):
        if config.encrypt and not config.key:
            raise InputError("encryption needs the network key: set key = true")
    with blaming("mqtt.expiry"):
        check_number("expiry", config.mqtt.expiry, 1)
    try:
        if config.radio == "udp":
            driver_options("udp", "esp32", config.settings)
        tuned(config.emulated_radio, config.air_settings)
    except InputError as error:
        named = [f"settings.{name}" for name in config.settings if name in re.findall(r"\w+", str(error))]
        raise ConfigError([*named, "settings"][0], error) from None


def _section(kind: Any, table: dict[str, Any], prefix: str = "") -> Any:
    """Make a `Config` or an `Mqtt` from a table of TOML."""
    types = {each.name: each.type for each in fields(kind)}
    values = {}
    for key, value in table.items():
        with blaming(prefix + key):
            if key not in types:
                raise InputError(_unknown(key, list(types), prefix))
            values[key] = _value(key, types[key], value)
    return kind(**values)


def _unknown(key: str, known: list[str], prefix: str) -> str:
    if prefix and key in (each.name for each in fields(Config)):
        return f"{key} belongs at the top of the file, above the first [table]"
    alike = difflib.get_close_matches(key, known, 1)
    return f"unknown key {key!r}; " + (f"did you mean {alike[0]}?" if alike else f"the keys are {', '.join(known)}")


def _value(key: str, kind: Any, value: Any) -> Any:
    if key in ("mqtt", "settings"):
        if not isinstance(value, dict):
            raise InputError(f"write these under [{key}]")
        if key == "mqtt":
            return _section(Mqtt, value, "mqtt.")
        return {name: str(int(each) if isinstance(each, bool) else each) for name, each in value.items()}
    if key in ("gateways", "contacts", "port"):  # a single name, or a number, is a name all the same
        names = value if isinstance(value, list) else [value]
        if not all(type(name) in (str, int) for name in names):
            example = "/dev/ttyUSB0" if key == "port" else "lamp-1"
            raise InputError(f'{key} is a list of names, such as ["{example}"]')
        return [str(name) for name in names]
    try:
        return msgspec.convert(value, kind)
    except msgspec.ValidationError:
        expected = next(words for each, words in _KINDS.items() if kind in (each, each | None))
        raise InputError(f"{key} must be {expected}") from None


def _line_of(text: str, key: str) -> int | None:
    table = ""
    for number, line in enumerate(text.split("\n"), 1):
        if header := re.match(r"\s*\[+\s*([\w.-]+)", line):
            table = f"{header[1]}."
        assigned = re.match(r"""\s*["']?([^=#"']+?)["']?\s*=""", line)
        if key == (header[1] if header else assigned and table + assigned[1]):
            return number
    return _line_of(text, key.rpartition(".")[0]) if "." in key else None


def _text_of(path: Path) -> str:
    from host_preprocess.sites.text import decoded

    data = read_file(path, _MAX_BYTES)
    try:
        return decoded(data)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


@contextmanager
def located(path: Path) -> Iterator[None]:
    """Give a `ConfigError` its file and line."""
    try:
        yield
    except ConfigError as error:
        line = _line_of(_text_of(path), error.key)
        raise InputError(f"{path}, line {line}: {error}" if line else f"{path}: {error}") from None


def read_config(path: Path) -> Config:
    text = _text_of(path)
    try:
        table = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        cause, _, place = str(error).partition(" (at ")
        line = re.match(r"line (\d+)", place)
        advice = _HOW_TO_WRITE if "value" in cause.lower() or "newline" in cause else ""
        raise InputError(f"{path}, line {line[1] if line else text.count(chr(10)) + 1}: {cause}{advice}") from None
    with located(path):
        config: Config = _section(Config, table)
        for name in config.settings:
            if name in (each.name for each in fields(Config)):
                raise ConfigError(f"settings.{name}", _unknown(name, [], "settings."))
        check(config)
    return config


def _toml(value: object) -> str:
    """JSON writes these values as TOML does, but for one control character."""
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def config_text(config: Config) -> str:
    def line(key: str, example: object = None) -> str:
        value = getattr(config, key)
        return f"# {key} = {_toml(example)}" if value is None else f"{key} = {_toml(value)}"

    settings = [
        f"{name} = {value if value.isdecimal() and str(int(value)) == value else _toml(value)}"
        for name, value in config.settings.items()
    ]
    return f"""\
# What this network should be. After a change here, in site.csv or in app.py, run `hoplabel apply` on this folder.

# The nodes that the host is plugged into, and the serial ports to use when a command is given none.
{line("gateways")}
{line("port", ["/dev/ttyUSB0"])}

# Two nodes are linked if they are within range: in metres, or else in the unit of site.csv's x and y.
{line("range", 100)}
{line("crs", "planar")}
# Measured links replace that rule. `hoplabel survey` writes them. A link must reach min_pdr in both directions.
{line("links", "links.csv")}
{line("min_pdr")}

# Each route costs at most 1 + epsilon times the best one. The cost is distance or hops; on measured links it is etx.
{line("scheme")}
{line("cost", "hops")}
{line("epsilon")}

# Nodes whose addresses the application gets, besides the gateways'.
{line("contacts", ["pump"])}
# The site's time zone, such as "Europe/London", which gives applications their node.utc_offset.
{line("timezone")}

# A change from here to [mqtt] reaches a board only by cable, with `hoplabel flash`.
# The radio is espnow, lora, nrf24 or udp. `hoplabel flash --help` lists the boards.
{line("radio")}
{line("board", "heltec-v3")}
# Whether frames are authenticated with keys/network.key, and whether packets are encrypted too.
{line("key")}
{line("encrypt")}

# The radio's settings and pins, such as channel = 6 or sf = 9.
[settings]
{"".join(each + chr(10) for each in settings)}
# `hoplabel gateway` reads these when it starts. Without a broker it prints JSON lines.
[mqtt]
# url = "mqtts://lamps@broker.example/hoplabel"
# password_file = "keys/mqtt-password"
# ca_file = "ca.pem"
# A command that has not left within so many seconds is dropped.
expiry = {config.mqtt.expiry:g}
"""
