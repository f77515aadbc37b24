"""Rewriting the firmware's source so that it takes less of a board's heap: fewer files, constants and names."""

import ast
from collections.abc import Iterator, Mapping
from contextlib import suppress

from host_preprocess.provisioning.built_in_names import BUILT_IN_NAMES
from host_preprocess.provisioning.merging import Groups, merge, module_in, plan_files
from host_preprocess.provisioning.renaming import (
    FILES,
    SHARED,
    Table,
    Trees,
    choose_names,
    identifiers,
    interface_names,
    kept_names,
    scope_of,
)


def minify(trees: Trees, groups: Groups, earlier: Table, *, prune: bool = False) -> tuple[dict[str, str], Table]:
    """Return each file's new source, and the table of the names that were replaced. This changes the trees.

    With `prune`, these modules are all that there is, so what none of them uses is left out.
    """
    for tree in trees.values():
        _Strip().visit(tree)
    constants = {module: _constants(module, trees) for module in trees}
    looked_up = {name for tree in trees.values() for name in _looked_up(tree)}
    for module, tree in trees.items():
        _Fold(constants[module], looked_up).visit(tree)
    while prune and _remove_unused(trees):
        pass
    kept, files = kept_names(trees), plan_files(trees, groups)
    merged = merge(trees, files)
    table = choose_names(merged, kept, earlier)
    for file, tree in merged.items():
        replacements = table.get(scope_of(file), {}) | table[SHARED]
        _rename(tree, replacements | _parameters(tree, kept, replacements))
    table[FILES] = {"|".join(map(scope_of, each)): scope_of(file) for file, each in files.items() if 1 < len(each) < 6}
    return {file: ast.unparse(ast.fix_missing_locations(tree)) for file, tree in merged.items()}, table


class _Strip(ast.NodeTransformer):
    """Removes what is there for the type checker, whose names would otherwise seem to be in use."""

    def visit_If(self, node: ast.If) -> ast.AST:
        return ast.Pass() if ast.unparse(node.test) == "False" and not node.orelse else self.generic_visit(node)

    def visit_AnnAssign(self, node: ast.AnnAssign) -> ast.AST:
        return self.generic_visit(ast.Assign([node.target], node.value, lineno=0)) if node.value else ast.Pass()

    def visit_arg(self, node: ast.arg) -> ast.AST:
        return ast.arg(node.arg)

    def visit_FunctionDef(self, node: ast.FunctionDef) -> ast.AST:
        node.returns = None
        return self.generic_visit(node)


def _constants(module: str, trees: Trees, importers: tuple[str, ...] = ()) -> dict[str, int]:
    """Return the values of the constants that a module defines with `const`, or imports."""
    values: dict[str, int] = {}
    for statement in trees[module].body if module in trees and module not in importers else ():
        match statement:
            case ast.ImportFrom(names=aliases) if origin := module_in(statement):
                theirs = _constants(origin, trees, (*importers, module))
                values |= {each.asname or each.name: theirs[each.name] for each in aliases if each.name in theirs}
            case ast.Assign([ast.Name(name)], ast.Call(ast.Name("const"), [value])):
                with suppress(Exception):  # then it is left to mpy-cross
                    if type(number := eval(ast.unparse(value), {"__builtins__": {}}, values)) is int:
                        values[name] = number
    return values


def _looked_up(tree: ast.Module) -> Iterator[str]:
    """Yield the names that a module may look up in another while it runs. Such a constant must stay defined."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute):
            yield node.attr
        elif isinstance(node, ast.ImportFrom) and node not in tree.body:
            yield from (alias.name for alias in node.names)


class _Fold(ast.NodeTransformer):
    """Puts each constant's value in its place. MicroPython does that only within the module that defines it."""

    def __init__(self, values: Mapping[str, int], looked_up: set[str]) -> None:
        self._values, self._looked_up = values, looked_up

    def visit_Name(self, node: ast.Name) -> ast.AST:
        is_constant = node.id in self._values and isinstance(node.ctx, ast.Load)
        return ast.parse(str(self._values[node.id]), mode="eval").body if is_constant else node

    def visit_Assign(self, node: ast.Assign) -> ast.AST:
        match node:
            case ast.Assign([ast.Name(name)], ast.Call(ast.Name("const"))) if name in self._values:
                value = ast.Constant(self._values[name])
                return ast.Assign(node.targets, value, lineno=0) if name in self._looked_up else ast.Pass()
        return self.generic_visit(node)

    def visit_ImportFrom(self, node: ast.ImportFrom) -> ast.AST:
        if module_in(node):  # `const` needs no import, since MicroPython's compiler knows it
            node.names = [each for each in node.names if (each.asname or each.name) not in (*self._values, "const")]
        return node if node.names else ast.Pass()


def _remove_unused(trees: Trees) -> bool:
    """Remove the functions and classes whose names nothing mentions. Say whether there were any."""
    definitions = ast.FunctionDef | ast.ClassDef
    used = interface_names(trees) | {
        name for tree in trees.values() for node, _, name in identifiers(tree) if not isinstance(node, definitions)
    }
    has_removed = False
    for tree in trees.values():
        for body in (tree.body, *(each.body for each in tree.body if isinstance(each, ast.ClassDef))):
            for place, each in enumerate(body):
                if isinstance(each, definitions) and each.name not in used and not each.name.endswith("__"):
                    body[place], has_removed = ast.Pass(), True
    return has_removed


def _parameters(tree: ast.Module, kept: set[str], replacements: Mapping[str, str]) -> dict[str, str]:
    """Return replacements for the names that are only parameters. No traceback shows those, so no table has them."""
    uses = list(identifiers(tree))
    taken = {replacements.get(name, name) for _, _, name in uses}
    others = {name for node, field, name in uses if not isinstance(node, ast.arg | ast.Name)}
    others |= {
        each.id for statement in _outside_functions(tree) for each in ast.walk(statement) if isinstance(each, ast.Name)
    }
    others.update(kept, replacements, BUILT_IN_NAMES, ["self"])
    names = dict.fromkeys(name for node, _, name in uses if isinstance(node, ast.arg) and name not in others)
    return dict(zip(names, (name for name in BUILT_IN_NAMES if name not in taken), strict=False))


def _outside_functions(node: ast.Module | ast.ClassDef) -> list[ast.stmt]:
    statements: list[ast.stmt] = []
    for each in node.body:
        if not isinstance(each, ast.FunctionDef):
            statements += _outside_functions(each) if isinstance(each, ast.ClassDef) else [each]
    return statements


def _rename(tree: ast.Module, replacements: Mapping[str, str]) -> None:
    for node, field, name in list(identifiers(tree)):
        setattr(node, field, replacements.get(name, name))
