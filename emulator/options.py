"""The choices that make a run, checked once."""

import os
import shlex
from collections.abc import Sequence
from dataclasses import dataclass

from codec.radios import IDEAL, radio_named
from codec.support.checks import check_choice, check_number, make_plain
from codec.support.errors import InputError
from codec.support.files import PathLike
from emulator.engines.engine import ENGINES, Setup


@dataclass(frozen=True)
class RunOptions:
    """Each field is named after its flag."""

    radio: str
    engine: str
    seed: int
    packets: int
    rate: float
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

    def __post_init__(self) -> None:
        make_plain(self)
        check_choice("engine", self.engine, ENGINES)
        check_number("packets", self.packets, whole=True)
        check_number("rate", self.rate, 1e-6)
        check_number("payload", self.payload, most=65535, whole=True)
        check_number("dead", self.dead, most=1)
        check_number("cache", self.cache, 1, whole=True)
        check_number("edge success", self.edge_success, most=1)
        check_number("interference", self.interference, 1)
        check_number("duration", self.duration or 0)
        if radio_named(self.radio) is IDEAL and self.edge_success < 1:
            raise InputError("the ideal radio loses nothing: choose another with --radio")

    @property
    def known_to_all(self) -> list[str]:
        return [*self.contact, *([] if self.gateway is None else [str(self.gateway)])]

    def flags(self) -> list[str]:
        """As typed in a shell. A file is given by its name alone, since reports get passed on."""
        flags = []
        for field, value in vars(self).items():
            flag = "--" + field.replace("_", "-")
            if field == "rescue":
                flags.append(flag if value else "--no-rescue")
            elif field == "contact":
                flags += [f"{flag} {shlex.quote(name)}" for name in value]
            elif callable(value):
                flags.append(f"{flag} {shlex.quote(getattr(value, '__name__', 'setup') + '()')}")
            elif value is not None:
                flags.append(
                    f"{flag} {shlex.quote(os.path.basename(value) if field in ('app', 'key') else str(value))}"
                )
        return flags
