"""Checks of the arguments that users give."""

from collections.abc import Iterable
from typing import Any

from codec.support.errors import InputError


def plain(value: Any) -> Any:
    """A NumPy scalar as Python's own, which cannot overflow and which JSON takes."""
    return value.item() if getattr(value, "shape", None) == () else value


def make_plain(options: object) -> None:
    """Apply `plain` to each field of a dataclass, even a frozen one."""
    vars(options).update({field: plain(value) for field, value in vars(options).items()})


def check_choice(what: str, value: object, choices: "tuple[str, ...] | list[str]") -> None:
    if value not in choices:
        raise InputError(f"unknown {what} {value!r}: choose from {', '.join(choices)}")


def check_number(what: str, value: Any, least: float = 0, most: float = 1e9, *, whole: bool = False) -> None:
    value, kinds = plain(value), int if whole else int | float
    if isinstance(value, bool) or not isinstance(value, kinds) or not least <= value <= most:
        raise InputError(f"{what} must be a {'whole ' * whole}number from {least:,.12g} to {most:,.0f}, not {value!r}")


def as_names(names: Iterable[str]) -> list[str]:
    """One name is not a list of letters, and a node named by its number may be given as one."""
    return [str(name) for name in ([names] if isinstance(plain(names), str | int) else names)]
