"""The two things that MicroPython and CPython must be made to do alike."""

if False:  # for the type checker alone; this compiles to nothing
    from typing import Any


def const(value: int) -> int:
    """MicroPython's compiler folds these calls away; CPython runs them."""
    return value


def load(module: str) -> "Any":
    """Import a part of the runtime that not every board has."""
    return __import__("node_runtime." + module, None, None, ("__name__",))
