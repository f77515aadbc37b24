"""Choosing which of the firmware's names to replace, and with what.

MicroPython keeps every name of a loaded module on the heap, unless it has that name in flash already. A name that
several modules share gets a replacement of its own. The others are replaced anew in each module, from a common few.
"""

import array
import ast
import builtins
import hashlib
import io
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from itertools import chain, count, islice

from host_preprocess.provisioning.built_in_names import BUILT_IN_NAMES
from host_preprocess.provisioning.merging import module_in

Trees = Mapping[str, ast.Module]  # by the module's dotted name within node_runtime
Table = dict[str, dict[str, str]]  # by scope, and then by the source's name. A scope is SHARED or a file's name
SHARED = "*"
FILES = "/"  # a scope whose names are those of merged files

_PAIRS_PER_LINE = 8  # a board reads the table a line at a time
_MAX_UNLISTED = 0.1  # the share of names that an earlier table may lack

# An application may set attributes of its own on its node, so these classes keep even their private names.
_NODE_CLASSES = ("Node", "Relay", "AppTimers", "MinimalNode", "MinimalRelay")
_PUBLIC_CLASSES = ("Alarm", "AppStore", "Router")
_USED_FROM_OUTSIDE = {"run", "watchdog", "arm", "report_error", "sda", "scl", "ARRIVED", "NO_ROUTE"}
_BUILT_IN_TYPES = (int, str, bytearray, list, dict, set, OSError, array.array, io.BufferedRandom, hashlib.sha256())
_OF_BUILT_INS = {"encrypt", "decrypt", "send", "throw", "poll", "register"}.union(
    dir(builtins), *map(dir, _BUILT_IN_TYPES)
)


def scope_of(module: str) -> str:
    """Return the name that a traceback has for this module's file."""
    return module.rpartition(".")[2]


def identifiers(tree: ast.AST) -> Iterator[tuple[ast.AST, str, str]]:
    """Yield each use of a name: its node, the node's field, and the name."""
    for node in ast.walk(tree):
        for field in ("id", "attr", "arg", "name", "asname"):
            if isinstance(name := getattr(node, field, None), str):
                yield node, field, name


def _defined_in(body: Iterable[ast.stmt]) -> Iterator[str]:
    for statement in body:
        if isinstance(statement, ast.FunctionDef):
            yield statement.name
        elif isinstance(statement, ast.Assign | ast.AnnAssign):
            names = (each for each in ast.walk(statement) if isinstance(each, ast.Name))
            yield from (each.id for each in names if isinstance(each.ctx, ast.Store))


def _assigned_attributes(tree: ast.AST) -> list[ast.Attribute]:
    return [node for node in ast.walk(tree) if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store)]


def _is_on_self(attribute: ast.Attribute) -> bool:
    return isinstance(attribute.value, ast.Name) and attribute.value.id == "self"


def _members(cls: ast.ClassDef) -> list[str]:
    return [*_defined_in(cls.body), *(each.attr for each in _assigned_attributes(cls) if _is_on_self(each))]


def _classes(tree: ast.Module) -> list[ast.ClassDef]:
    return [node for node in ast.walk(tree) if isinstance(node, ast.ClassDef)]


def interface_names(trees: Trees) -> set[str]:
    """Return the names that the loader, an application or node.json may use."""
    has_router = "__init__" in trees  # which exports it
    classes = [cls for tree in trees.values() for cls in _classes(tree) if cls.name != "Router" or has_router]
    return _USED_FROM_OUTSIDE.union(*map(_interface, classes))


def kept_names(trees: Trees) -> set[str]:
    """Return the names that something else than the firmware's own identifiers may refer to."""
    kept = interface_names(trees) | _OF_BUILT_INS
    for path, tree in trees.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.keyword) and node.arg:
                kept.add(node.arg)
            elif isinstance(node, ast.Call) and ast.unparse(node.func) in ("getattr", "hasattr", "setattr"):
                kept.update(str(each.value) for each in node.args[1:2] if isinstance(each, ast.Constant))
            elif isinstance(node, ast.Import | ast.ImportFrom) and not module_in(node):
                kept.update(name for alias in node.names for name in (alias.name, alias.asname) if name)
            elif isinstance(node, ast.Global | ast.Nonlocal):
                kept.update(node.names)
            elif isinstance(node, ast.Attribute) and path.startswith("drivers.") and not _is_on_self(node):
                kept.add(node.attr)
            elif isinstance(node, ast.ClassDef):
                kept.add(node.name)
    return kept


def _interface(cls: ast.ClassDef) -> Iterator[str]:
    if cls.name in (*_NODE_CLASSES, *_PUBLIC_CLASSES, "Radio"):
        yield from (name for name in _members(cls) if name[0] != "_" or cls.name in _NODE_CLASSES)
        for method in cls.body:
            if isinstance(method, ast.FunctionDef) and (method.name[0] != "_" or method.name == "__init__"):
                yield from (node.arg for node in ast.walk(method.args) if isinstance(node, ast.arg))


def _replaceable(trees: Trees, kept: set[str]) -> dict[str, list[str]]:
    """Return the names that can be replaced, by scope. Those that most modules use come first."""
    classes = [cls for tree in trees.values() for cls in _classes(tree)]
    nodes = [node for tree in trees.values() for node in ast.walk(tree)]
    bases = {ast.unparse(base) for cls in classes for base in cls.bases}
    bases |= {node.name for node in nodes if isinstance(node, ast.alias) and node.asname in bases}
    shared = {name for cls in classes for name in _members(cls) if name[0] != "_" or cls.name in bases}
    shared |= {alias.name for node in nodes if isinstance(node, ast.ImportFrom) for alias in node.names}
    shared |= {node.attr for node in nodes if isinstance(node, ast.Attribute) and not _is_on_self(node)}
    names: dict[str, dict[str, None]] = {SHARED: {}}
    for path, tree in trees.items():
        for name in chain(_defined_in(tree.body), *map(_members, _classes(tree))):
            if name not in kept and not name.endswith("__"):
                names.setdefault(SHARED if name in shared else scope_of(path), {})[name] = None
    uses = Counter(name for tree in trees.values() for name in {name for _, _, name in identifiers(tree)})
    return {scope: sorted(each, key=uses.__getitem__, reverse=True) for scope, each in names.items()}


def spare_names(trees: Trees) -> Iterator[str]:
    """Yield the names that the source does not use. The first few are for the names within one module."""
    used = {name for tree in trees.values() for _, _, name in identifiers(tree)}
    return (name for name in chain(BUILT_IN_NAMES, (f"n{number}" for number in count())) if name not in used)


def choose_names(trees: Trees, kept: set[str], earlier: Table) -> Table:
    """Return a table of replacements. An `earlier` one is kept if it can be, so that few compiled files change."""
    wanted, spare = _replaceable(trees, kept), spare_names(trees)
    if earlier and _still_fits(earlier, wanted, trees):
        return earlier
    local = list(islice(spare, max((len(names) for scope, names in wanted.items() if scope != SHARED), default=0)))
    return {
        scope: dict(zip(names, spare if scope == SHARED else local, strict=False)) for scope, names in wanted.items()
    }


def _still_fits(table: Table, wanted: Mapping[str, list[str]], trees: Trees) -> bool:
    """Say whether a table is right for this source. The names that it lacks merely stay as they are."""
    used: dict[str, set[str]] = {SHARED: set()}
    for path, tree in trees.items():
        for scope in (SHARED, scope_of(path)):
            used.setdefault(scope, set()).update(name for _, _, name in identifiers(tree))
    attributes = {name for tree in trees.values() for _, field, name in identifiers(tree) if field == "attr"}
    attributes.update(*(_members(cls) for tree in trees.values() for cls in _classes(tree)))
    for scope, replacements in table.items():
        if scope == FILES:
            continue
        in_use = used.get(scope, set())
        is_taken = not (in_use | attributes).isdisjoint(replacements.values())  # an object may come from any module
        if is_taken or (in_use & replacements.keys()) - set(wanted.get(scope, ())):
            return False
    unlisted = sum(name not in table.get(scope, {}) for scope, names in wanted.items() for name in names)
    return unlisted <= _MAX_UNLISTED * sum(map(len, wanted.values()))


def write_table(table: Table) -> bytes:
    """Return the file that a board gets. A line has a scope, and then pairs of a replacement and the source's name."""
    lines = []
    for scope, replacements in table.items():
        pairs = [f"{new} {name}" for name, new in replacements.items()]
        lines += [" ".join([scope, *pairs[at : at + _PAIRS_PER_LINE]]) for at in range(0, len(pairs), _PAIRS_PER_LINE)]
    return "".join(f"{line}\n" for line in lines).encode()


def read_table(file: bytes) -> Table:
    table: Table = {}
    for scope, *words in map(str.split, file.decode().splitlines()):
        table.setdefault(scope, {}).update(zip(words[1::2], words[::2], strict=True))
    return table
