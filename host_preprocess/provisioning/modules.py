"""Which modules of the firmware a board needs, unless it can be updated and so gets them all.

A module is named by its dotted path within `node_runtime`.
"""

import ast
from collections.abc import Iterable
from functools import cache
from pathlib import Path

from host_preprocess.provisioning.merging import GROUPS

_PACKAGE = "node_runtime."

# What the firmware loads by name for each feature. A board also gets all that these modules import.
FEATURES = {
    "relay": [
        "board.main",
        "board.start",
        "board.tracebacks",
        "transport.endpoint",
        "mgmt.agent",
        "mgmt.survey",
        "net.clock",
    ],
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
MINIMAL_FEATURES = FEATURES | {
    "relay": ["board.minimal", "board.tracebacks"],
    "encryption": [],
    "duty cycle": ["net.duty_cycle", "board.storage"],
    "fast path": [],
    "application": ["minimal.node"],
}
MINIMAL_ONLY = ("minimal.", "board.minimal")


def path_of(module: str, suffix: str = ".py") -> str:
    return module.replace(".", "/") + suffix


def module_at(path: str) -> str:
    return path.removesuffix(".py").replace("/", ".")


def source_of(runtime: Path, module: str) -> Path:
    return runtime / path_of(module)


def files_with(runtime: Path, modules: Iterable[str]) -> set[str]:
    """Return the merged files that hold these modules, and those that such files import from.

    This is for the installed firmware, of which a test checks that every group is merged.
    """
    file_of = {module: file for file, others in GROUPS.items() for module in others}
    files: set[str] = set()
    while files != (needed := {file_of.get(module, module) for module in with_imports(runtime, modules)}):
        files, modules = needed, [module for file in needed for module in (file, *GROUPS.get(file, ()))]
    return files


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
