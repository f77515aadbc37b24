"""Which modules of the firmware a board needs, unless it can be updated and so gets them all.

A module is named by its dotted path within `node_runtime`.
"""

import ast
from collections.abc import Iterable
from functools import cache
from pathlib import Path

_PACKAGE = "node_runtime."

# What the firmware loads by name for each feature. A board also gets all that these modules import.
FEATURES = {
    "relay": ["board.main", "transport.endpoint", "mgmt.agent", "net.clock"],
    "key": ["net.auth"],
    "encryption": ["transport.cipher"],
    "duty cycle": ["net.duty_cycle"],
    "fast path": ["net.fast_path"],
    "application": ["node", "transport.sender", "transport.reports", "app_store"],
    "gateway": ["gateway.dispatcher", "board.console"],
    "leaf": ["net.leaf", "board.sleep"],
    "power chip": ["drivers.axp"],
    "unix port": ["drivers.unix_watchdog"],
}


def source_of(runtime: Path, module: str) -> Path:
    return runtime / f"{module.replace('.', '/')}.py"


def with_imports(runtime: Path, modules: Iterable[str]) -> set[str]:
    """Return these modules, and all those of the firmware that importing them loads.

    The `__init__.py` of a layer holds only its docstring, and MicroPython needs none, so boards do not get those.
    """
    return {"__init__"}.union(*(_closure(runtime, module) for module in ["__init__", *modules]))


@cache
def _closure(runtime: Path, module: str) -> frozenset[str]:
    statements = ast.parse(source_of(runtime, module).read_bytes()).body
    imported = [item.module or "" for item in statements if isinstance(item, ast.ImportFrom)]
    ours = [name.removeprefix(_PACKAGE) for name in imported if name.startswith(_PACKAGE)]
    return frozenset([module]).union(*(_closure(runtime, other) for other in ours))
