"""Finding the protocol that a user has named, and reading its settings."""

import inspect
import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from codec.support.errors import InputError, check_number, listing
from codec.support.files import PathLike
from codec.support.inputs import read_python
from emulator.stacks.flooding import Flooding
from emulator.stacks.protocol import Protocol
from emulator.stacks.rpl import Rpl

_BUILT_IN: dict[str, type[Protocol] | None] = {"hoplabel": None, "flooding": Flooding, "rpl": Rpl}
_MODULE = "protocol file"  # no import can find this, so other processes get the class's code and not its name
_MAX_KINDS = 250
_MAX_TRIES = 255
_MAX_BACKOFF_MS = 10_000


def find_protocol(given: str | PathLike | type) -> tuple[str, type[Protocol] | None]:
    """Return the name and the class for a built-in name, a Python file or a class. hoplabel's firmware has no class."""
    if isinstance(given, str) and given in _BUILT_IN:
        return given, _BUILT_IN[given]
    if isinstance(given, str | os.PathLike):
        if Path(given).suffix != ".py":
            raise InputError(f"unknown protocol {str(given)!r}: choose from {', '.join(_BUILT_IN)}, or give a .py file")
        given = _defined_in(given)
    if not (isinstance(given, type) and issubclass(given, Protocol)):
        raise InputError(f"protocol must be a name, a file or a subclass of hoplabel.Protocol, not {given!r}")
    _check(given)
    return given.__name__, given


def _defined_in(path: PathLike) -> type[Protocol]:
    names: dict[str, Any] = {"__name__": _MODULE, "__file__": os.fspath(path)}
    code = compile(read_python(path), path, "exec")
    try:
        exec(code, names)
    except Exception as error:
        raise InputError(f"{path} cannot be loaded: {type(error).__name__}: {error}") from error
    classes = {each for each in names.values() if isinstance(each, type) and issubclass(each, Protocol)}
    own = [each for each in classes if each.__module__ == _MODULE and not classes & set(each.__subclasses__())]
    if len(own) != 1:
        found = listing(sorted(each.__name__ for each in own)) or "none"
        raise InputError(f"{path} must define one subclass of hoplabel.Protocol, and it has {found}")
    return own[0]


def _check(protocol: type[Protocol]) -> None:
    name, kinds = protocol.__name__, protocol.frame_kinds
    if inspect.isabstract(protocol):
        raise InputError(f"{name} must define {' and '.join(sorted(protocol.__abstractmethods__))}")
    if protocol.__init__ is not Protocol.__init__:
        raise InputError(f"{name} must set up its state in start(), and not in __init__()")
    if isinstance(kinds, str) or len(kinds) > _MAX_KINDS or not all(isinstance(kind, str) for kind in kinds):
        raise InputError(f"{name}.frame_kinds must be a list of at most {_MAX_KINDS} names")
    check_number(f"{name}.warm_up_seconds", protocol.warm_up_seconds)


def settings_of(protocol: type[Protocol], choices: Mapping[str, str]) -> dict[str, Any]:
    """Return the defaults, with the user's choices for them. The other choices are the radio's."""
    bases = reversed(protocol.__mro__)
    settings = {name: value for base in bases for name, value in vars(base).get("defaults", {}).items()}
    for name in settings.keys() & choices.keys():
        settings[name] = _like(settings[name], name, choices[name])
    check_number("the setting tries", settings["tries"], 1, _MAX_TRIES, whole=True)
    check_number("the setting backoff_ms", settings["backoff_ms"], most=_MAX_BACKOFF_MS)
    return settings


def _like(default: object, name: str, text: str) -> object:
    """Read a setting as the same kind of thing as its default: true or false, a number, or text."""
    if isinstance(default, bool):
        if text.lower() not in ("true", "false", "1", "0"):
            raise InputError(f"the setting {name} must be true or false, not {text!r}")
        return text.lower() in ("true", "1")
    if not isinstance(default, int | float):
        return text
    try:
        number = float(text)
    except ValueError:
        number = math.nan
    if not math.isfinite(number):
        raise InputError(f"the setting {name} must be a number, not {text!r}")
    return int(number) if number.is_integer() else number
