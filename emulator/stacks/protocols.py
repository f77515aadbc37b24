"""Finding the protocol that a user has named, and reading its settings."""

import inspect
import math
import os
import sys
from collections.abc import Mapping
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

from codec.support.errors import InputError, check_number, listing
from codec.support.files import PathLike, is_path
from codec.support.inputs import read_python
from emulator.stacks.flooding import Flooding
from emulator.stacks.protocol import Protocol
from emulator.stacks.rpl import Rpl

BUILT_IN: dict[str, type[Protocol] | None] = {"hoplabel": None, "flooding": Flooding, "rpl": Rpl}
_MODULE = "hoplabel_protocol_file"
_MAX_KINDS = 250
_MAX_TRIES = 255
_MAX_BACKOFF_MS = 10_000


class ProtocolFile(NamedTuple):
    path: str
    source: str

    def load(self) -> type[Protocol]:
        """Run the file afresh, so that no run sees another's variables, and return its class."""
        module = sys.modules[_MODULE] = ModuleType(_MODULE)  # `dataclass` looks a class's module up there
        module.__file__ = self.path
        folder = os.path.dirname(os.path.abspath(self.path))
        sys.path.append(folder)  # for the modules beside it
        try:
            exec(compile(self.source, self.path, "exec"), vars(module))
        except Exception as error:
            raise InputError(f"{self.path} cannot be loaded: {type(error).__name__}: {error}") from error
        finally:
            sys.path.remove(folder)
        classes = {each for each in vars(module).values() if isinstance(each, type) and issubclass(each, Protocol)}
        own = [each for each in classes if each.__module__ == _MODULE and not classes & set(each.__subclasses__())]
        if len(own) != 1:
            found = listing(sorted(each.__name__ for each in own)) or "none"
            raise InputError(f"{self.path} must define one subclass of hoplabel.Protocol, and it has {found}")
        return own[0]


Found = type[Protocol] | ProtocolFile


def find_protocol(given: str | PathLike | type) -> Found | None:
    """Return what a built-in name, a path or a class stands for, which for hoplabel's own firmware is None."""
    if isinstance(given, str) and given in BUILT_IN:
        return BUILT_IN[given]
    if is_path(given):
        if Path(given).suffix != ".py":
            raise InputError(f"unknown protocol {str(given)!r}: choose from {', '.join(BUILT_IN)}, or give a .py file")
        return ProtocolFile(os.fspath(given), read_python(given))
    if not (isinstance(given, type) and issubclass(given, Protocol)):
        raise InputError(f"protocol must be a name, a file or a subclass of hoplabel.Protocol, not {given!r}")
    return given


def class_of(found: Found) -> type[Protocol]:
    protocol = found.load() if isinstance(found, ProtocolFile) else found
    _check(protocol)
    return protocol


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
