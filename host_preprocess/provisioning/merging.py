"""Merging modules that a board loads together into one file, since each file costs about 300 bytes of its heap.

A merged file keeps the name of its last module. None grows much beyond 4 kB, since an update sends whole files.
"""

import ast
from collections.abc import Iterator, Mapping, Sequence
from graphlib import CycleError, TopologicalSorter

Groups = Mapping[str, Sequence[str]]  # for a module, those that go into its file
LOADERS = ("load", "load_briefly")

# A module that is loaded by a computed name, or from outside the firmware, must stay a file of its own name.
GROUPS: Groups = {
    "__init__": ["portable", "routing.bits", "routing.arrays", "routing.router"],
    "net.link": ["timers", "net.caches", "net.auth"],
    "net.forwarder": ["net.neighbours"],
    "net.detour": ["net.search"],
    "net.packets": ["net.polling", "net.gateways"],
    "relay": ["net.fast_path"],
    "node": ["schedule"],
    "boot": ["mgmt.banks"],
    "drivers.chip": ["board.loop"],
    "board.main": ["board.storage", "board.radio", "board.supervisor"],
    "transport.pdu": ["transport.replay"],
    "transport.endpoint": ["transport.flood", "transport.receiver"],
    "transport.cipher": ["transport.ccm"],
    "mgmt.agent": ["mgmt.source_route"],
    "mgmt.transfer": ["mgmt.sealing", "mgmt.app_download"],
    "mgmt.firmware": ["board.disk"],
    "mgmt.watch": ["mgmt.fitness"],
    "gateway.commands": ["gateway.records", "gateway.arrivals"],
    "gateway.dispatcher": ["gateway.serial", "board.console"],
}
MINIMAL_GROUPS: Groups = {
    "board.minimal": [
        *GROUPS["__init__"],
        *GROUPS["net.link"],
        *("net.link", "net.neighbours", "net.forwarder", "minimal.relay", "drivers.chip", "board.loop"),
    ],
    "minimal.node": ["net.packets", "schedule"],
}


def module_in(statement: ast.AST) -> str | None:
    """Return the module of the firmware that a statement imports from, if it does."""
    match statement:
        case ast.ImportFrom(str(name)) if name.partition(".")[0] == "node_runtime":
            return name.partition(".")[2] or "__init__"
    return None


def _imports(tree: ast.Module) -> set[str]:
    return {module for statement in tree.body if (module := module_in(statement))}


def _definitions(tree: ast.Module) -> Iterator[str]:
    for statement in tree.body:
        if isinstance(statement, ast.FunctionDef | ast.ClassDef):
            yield statement.name
        elif not isinstance(statement, ast.Import | ast.ImportFrom):
            names = (node for node in ast.walk(statement) if isinstance(node, ast.Name))
            yield from (name.id for name in names if isinstance(name.ctx, ast.Store))


def _can_share_a_file(modules: Sequence[str], trees: Mapping[str, ast.Module]) -> bool:
    """Say whether each module imports only earlier ones of these, and no two mean different things by one name."""
    meanings = {(name, module, name) for module in modules for name in _definitions(trees[module])}
    for place, module in enumerate(modules):
        if _imports(trees[module]) & set(modules[place:]):
            return False
        for statement in trees[module].body:
            if isinstance(statement, ast.Import | ast.ImportFrom):
                origin = module_in(statement) or getattr(statement, "module", "")
                meanings |= {(each.asname or each.name, origin, each.name) for each in statement.names}
    return len({name for name, *_ in meanings}) == len(meanings)


def plan_files(trees: Mapping[str, ast.Module], groups: Groups) -> Groups:
    """Return the modules of each file. Where a changed firmware does not suit a group, its modules stay apart."""
    apart = {module: [module] for module in trees}
    files = dict(apart)
    for file, others in groups.items():
        modules = [module for module in (*others, file) if module in trees]
        if file in trees and _can_share_a_file(modules, trees):
            files = {name: each for name, each in files.items() if name not in others} | {file: modules}
    file_of = {module: file for file, modules in files.items() for module in modules}
    needs = {
        file: {file_of.get(each, file) for module in modules for each in _imports(trees[module])} - {file}
        for file, modules in files.items()
    }
    try:
        TopologicalSorter(needs).prepare()
    except CycleError:
        return apart
    return {file: files[file] for file in (*groups, *files) if file in files}


def merge(trees: Mapping[str, ast.Module], files: Groups) -> dict[str, ast.Module]:
    """Return each file's tree. This changes the modules' own."""
    file_of = {module: file for file, modules in files.items() for module in modules}
    return {
        file: _Redirect(file, file_of).visit(ast.Module([each for name in modules for each in trees[name].body], []))
        for file, modules in files.items()
    }


class _Redirect(ast.NodeTransformer):
    """Makes a file import each module from the file that holds it."""

    def __init__(self, file: str, file_of: Mapping[str, str]) -> None:
        self._file, self._file_of = file, file_of

    def visit_ImportFrom(self, node: ast.ImportFrom) -> ast.AST | list[ast.stmt]:
        file = self._file_of.get(module_in(node) or "")
        if file == self._file:
            aliases = [f"{each.asname} = {each.name}" for each in node.names if each.asname not in (None, each.name)]
            return ast.parse("; ".join(aliases) or "pass").body
        if file:
            node.module = f"node_runtime.{file}".removesuffix(".__init__")
        return node

    def visit_Call(self, node: ast.Call) -> ast.AST:
        match node:
            case ast.Call(ast.Name(function), [ast.Constant(str(module))]) if function in LOADERS:
                file = self._file_of.get(module, module)
                call = "__import__('node_runtime')" if file == "__init__" else f"{function}({file!r})"
                return ast.parse(call, mode="eval").body
        return self.generic_visit(node)
