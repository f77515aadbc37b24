"""Who may know of whom."""

import ast
from fnmatch import fnmatch

import pytest
from harness.support import ROOT

from codec.label import Kind
from codec.node_config import MODULES
from node_runtime.routing import router

PACKAGES = {
    "node_runtime": set(),
    "codec": set(),
    "host_preprocess": {"codec"},
    "emulator": {"codec", "node_runtime"},
    "hoplabel": {"codec", "node_runtime", "host_preprocess", "emulator"},
}
# Within a package, a part may import only the parts in layers before its own. A layer's parts are apart.
LAYERS = {
    "node_runtime": [
        "portable",
        "timers routing",
        "__init__ net schedule app_store",
        "transport",
        "relay minimal",
        "node gateway mgmt",
        "boot drivers",
        "board",
    ],
    "codec": [
        "support",
        "bits bitrows graph radio serial mgmt firmware",
        "label options mgmt_auth",
        "frame bulk bundle_file",
        "pdu bundle",
        "budget node_config",
    ],
    "host_preprocess": ["limits", "sites", "graph provisioning", "pruning labelling", "schemes", "mending", "build"],
    "emulator": [
        "air engines verify host cluster",
        "stacks scenario options serving",
        "record inputs",
        "mesh choices",
        "traffic logged_mesh",
        "loop",
        "experiment",
    ],
    "hoplabel": ["controller", "api", "folder comparison", "service public", "__init__ fuzzing", "cli", "__main__"],
}
# These start with an underscore, and are their libraries' documented interface.
NOT_PRIVATE = {"_", "_parse", "_build", "_replace", "_asdict", "_fields", "_exit", "_thread", "_current_frames"}


def sources(package):
    for path in sorted((ROOT / package).rglob("*.py")):
        yield path.relative_to(ROOT).with_suffix("").parts, ast.parse(path.read_text())


def imports(tree):
    """Yield each imported name in full, as a list of its parts. That includes what the firmware loads by name."""
    for item in ast.walk(tree):
        if isinstance(item, ast.Import):
            yield from (alias.name.split(".") for alias in item.names)
        elif isinstance(item, ast.ImportFrom):
            assert not item.level, "imports are absolute"
            yield from ([*item.module.split("."), alias.name] for alias in item.names)
        elif isinstance(item, ast.Call) and ast.unparse(item.func) in ("load", "load_briefly") and loads_by_name(tree):
            yield ["node_runtime", *loaded_name(item.args[0]).split(".")]


def loads_by_name(tree):
    statements = (item for item in tree.body if isinstance(item, ast.ImportFrom))
    return any(item.module == "node_runtime.portable" for item in statements)


def loaded_name(argument):
    """Return the literal name, or its literal start, which must name the layer."""
    if isinstance(argument, ast.BinOp):
        assert argument.left.value.endswith(".")
        return argument.left.value
    assert (ROOT / "node_runtime" / f"{argument.value.replace('.', '/')}.py").exists()
    return argument.value


def layer_of(package, part):
    (layer,) = (n for n, names in enumerate(LAYERS[package]) if any(fnmatch(part, name) for name in names.split()))
    return layer


@pytest.mark.parametrize("package", PACKAGES)
def test_imports_between_packages(package):
    imported = {name[0] for _, tree in sources(package) for name in imports(tree)}
    assert imported & PACKAGES.keys() == PACKAGES[package] | {package}


@pytest.mark.parametrize("package", PACKAGES)
def test_imports_within_a_package(package):
    pairs = {
        (module[1], [*name, "__init__"][1])
        for module, tree in sources(package)
        for name in imports(tree)
        if name[0] == package
    }
    assert [(a, b) for a, b in pairs if a != b and layer_of(package, a) <= layer_of(package, b)] == []


@pytest.mark.parametrize("package", [*PACKAGES, "benchmarks", "examples"])
def test_no_module_uses_anothers_private_names(package):
    for module, tree in sources(package):
        used = {name[-1] for name in imports(tree)}
        used |= {item.attr for item in ast.walk(tree) if isinstance(item, ast.Attribute) and not is_own(item)}
        private = {name for name in used if name.startswith("_") and not name.endswith("__")}
        assert private <= NOT_PRIVATE, module


def test_the_test_of_the_layers_sees_what_is_loaded_by_name():
    source = 'from node_runtime.portable import load\nload("mgmt.agent")\nload("drivers." + name)'
    assert [name[1] for name in imports(ast.parse(source))] == ["portable", "mgmt", "drivers"]


def test_no_other_import_hides_a_module_of_the_firmware():
    for module, tree in sources("node_runtime"):
        calls = [
            item for item in ast.walk(tree) if isinstance(item, ast.Call) and ast.unparse(item.func) == "__import__"
        ]
        names = {ast.unparse(call.args[0]).strip("'") for call in calls}
        assert names <= {"app", "cryptolib", "esp32", "machine", "select"} or module[1] == "portable", module


def is_own(attribute):
    return ast.unparse(attribute.value) in ("self", "cls")


def test_host_and_node_agree_on_the_table_for_each_kind():
    assert [MODULES[kind].table for kind in Kind] == [f"routing.{table}" for table in router.TABLES]
