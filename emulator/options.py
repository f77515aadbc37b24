"""The choices that make a run, checked once."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from codec.radio.profiles import IDEAL, radio_named
from codec.support.errors import InputError, check_choice, check_number, make_plain
from codec.support.files import PathLike
from codec.support.inputs import check_encryption
from codec.support.shell import quote
from emulator.engines.engine import ENGINES, Setup

FOLDER_SUPPLIES = ("update", "update_app", "update_key", "key", "encrypt")

_MAX_SHADOWING_DB = 20
_MAX_SEEDS = 10_000
_FILES = ("app", "key", "protocol", "air", "update", "update_key", "update_app")


@dataclass(frozen=True)
class RunOptions:
    """The options of one run. Each field is named after its flag."""

    radio: str
    engine: str
    seed: int
    packets: int | None  # without a number, for as long as an update takes
    rate: float | None
    payload: int
    gateway: str | None
    app: Setup | PathLike | None
    contact: Sequence[str]
    duration: float | None
    dead: float
    rescue: bool
    cache: int
    key: PathLike | None
    edge_success: float
    interference: float
    protocol: str | PathLike | type
    air: PathLike | None
    shadowing: float | None
    set: Mapping[str, str]
    battery: float | None
    warm_up: float | None
    seeds: int | None
    encrypt: bool
    serve: int | None
    speed: float | None
    update: PathLike | None
    update_key: PathLike | None
    update_app: PathLike | None
    heal: bool = True
    folder: bool = False  # whether a network folder has supplied some of these. It has no flag

    def __post_init__(self) -> None:
        make_plain(self)
        check_choice("engine", self.engine, ENGINES)
        check_number("packets", 0 if self.packets is None else self.packets, whole=True)
        check_number("rate", 1 if self.rate is None else self.rate, 1e-6)
        check_number("payload", self.payload, most=65535, whole=True)
        check_number("dead", self.dead, most=1)
        check_number("cache", self.cache, 1, whole=True)
        check_number("edge success", self.edge_success, most=1)
        check_number("interference", self.interference, 1)
        check_number("duration", self.duration or 0)
        if radio_named(self.radio) is IDEAL and self.edge_success < 1:
            raise InputError("--edge-success needs a real radio: choose one with --radio")
        check_number("shadowing", self.shadowing or 0, most=_MAX_SHADOWING_DB)
        check_number("the battery's capacity", 1 if self.battery is None else self.battery, 1e-3)
        check_number("warm-up", self.warm_up or 0)
        check_number("seeds", 1 if self.seeds is None else self.seeds, 1, _MAX_SEEDS, whole=True)
        channel_options = [self.air is not None, self.shadowing is not None, self.edge_success < 1]
        if channel_options.count(True) > 1:
            raise InputError("--air, --shadowing and --edge-success each say who hears whom: choose one")
        if self.battery and self.radio == IDEAL.name:
            raise InputError("the ideal radio draws no current: choose another with --radio")
        if self.protocol != "hoplabel" and (self.engine != "cpython" or not self.rescue):
            raise InputError("another --protocol is a model, not firmware: it takes no --engine or --no-rescue")
        if self.app is not None and self.warm_up:
            raise InputError("an application starts at power-on, so there is no --warm-up")
        check_number("the port to serve on", self.serve or 0, most=65535, whole=True)
        check_number("speed", 1 if self.speed is None else self.speed, 1e-3, 1e6)
        check_encryption(self.encrypt, self.key)
        if self.protocol != "hoplabel" and (self.encrypt or self.has_host):
            raise InputError("another --protocol is a model, not firmware: it takes no --encrypt, --serve or --update")
        if self.update_app is not None and (self.update is None or self.serve is not None):
            raise InputError("--update-app is for --update; with --serve, give it to `hoplabel update` as --app")
        if self.update_key is not None and not self.has_host:
            raise InputError("--update-key is for --serve and --update; other runs have no host to use it")
        if self.serve is None and self.speed is not None:
            raise InputError("--speed is for --serve; other runs go as fast as they can")
        if self.serve is not None and self.seeds is not None:
            raise InputError("--serve runs one mesh, so there are no --seeds")

    @property
    def has_host(self) -> bool:
        return self.folder or self.serve is not None or self.update is not None

    @property
    def known_to_all(self) -> list[str]:
        names = list(self.contact)
        if self.gateway is not None:
            names.append(str(self.gateway))
        return names

    def flags(self) -> list[str]:
        """Return the options as typed in a shell. A file is given by its name alone, since reports get passed on."""
        flags = []
        for field, value in vars(self).items():
            flag = "--" + field.replace("_", "-")
            if self.folder and field == "update" and value:
                flags.append("--apply")
            if field == "folder" or (self.folder and field in FOLDER_SUPPLIES):
                continue
            if field == "rescue":
                flags.append(flag if value else "--no-rescue")
            elif field == "heal":
                if not value:
                    flags.append("--no-heal")
            elif field == "encrypt":
                if value:
                    flags.append(flag)
            elif field == "contact":
                flags += [f"{flag} {quote(name)}" for name in value]
            elif field == "set":
                flags += [f"{flag} {quote(f'{name}={setting}')}" for name, setting in value.items()]
            elif isinstance(value, type):
                flags.append(f"{flag} {quote(value.__name__ + '.py')}")
            elif callable(value):
                flags.append(f"{flag} {quote(getattr(value, '__name__', 'setup') + '()')}")
            elif value is not None:
                flags.append(f"{flag} {quote(os.path.basename(value) if field in _FILES else str(value))}")
        return flags
