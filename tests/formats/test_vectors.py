"""The test vectors say what both decoders do, and no check can be left out of the node's without one failing."""

import ast
import copy
import json
import sys
from functools import cache
from importlib import import_module
from pathlib import Path
from types import ModuleType

import pytest
from harness.support import ROOT

import hoplabel
from emulator.engines.aes import aes
from hoplabel.fuzzing import rules
from hoplabel.fuzzing.vectors import write_vectors
from host_preprocess.provisioning.modules import source_of
from node_runtime import Router

DECODERS = [
    "routing.bits",
    "routing.router",
    "routing.trees",
    "routing.intervals",
    "routing.zones",
    "routing.listed",
    "net.frames",
    "net.compact",
    "net.search",
    "net.rescue",
    "transport.pdu",
    "net.auth",
    "transport.ccm",
]
# Where a decoder refuses by what it returns: by function, the start of each condition that does so.
RETURNED_REFUSALS = {"parse": "not (sizes", "open": ("frame and same(", "length < 0", "same(")}
ROLE = {"bundle": "0123456789abcdef", "group": ""}


@pytest.fixture(scope="module")
def vectors(tmp_path_factory):
    path = tmp_path_factory.mktemp("vectors") / "vectors.json"
    write_vectors(path, 0)
    return json.loads(path.read_text())


def accepts(group, vector):
    """Return whether the node_runtime that is now in `sys.modules` accepts the vector."""
    part = {
        name: bytes.fromhex(vector[name]) for name in ("hex", "label", "address", "key", "header") if name in vector
    }
    runtime = cache(lambda name: import_module(f"node_runtime.{name}"))
    if group == "tags":
        return bool(runtime("net.auth").Key(part["key"]).open(part["hex"]))
    if group == "encryption":
        cipher = runtime("transport.cipher").Cipher(
            aes, [part["key"]], bytes.fromhex(vector["bundle"]), vector["name_bytes"], {}, 0
        )
        pdu = cipher.open(part["header"], part["hex"])
        return pdu is not None and pdu.hex() == vector.get("letter", pdu.hex())
    if group in ("heard", "letters"):
        label, frame = part.get("label", rules.HEARERS[0]), part["hex"]
        if group == "letters":
            frame = rules.frame(0, rules.packet(reply=b"", marked=True) + frame)
        services = ["detour" if label == rules.HEARERS[0] else "rescue"]
        node = runtime("relay").Relay(label, (250, 8, True), 1, 0, services=services, role=ROLE)
        node.receive(frame, 1, 0)
        return not node.drops.keys() & {"malformed", "other_build"}
    try:
        router = runtime("routing.router").Router(part.get("label") or part["hex"])
        return group == "labels" or bool(router.plan(part["address"]))
    except runtime("routing.bits").LabelError:
        return False


def failures(vectors):
    """Yield each vector that the node gets wrong, and whether it got as far as an answer."""
    for group in ("labels", "routes", "heard", "letters", "tags", "encryption"):
        for vector in vectors[group]:
            try:
                if accepts(group, vector) != vector["valid"]:
                    yield group, vector, True
            except Exception:
                yield group, vector, False


def test_both_decoders_agree_with_every_vector(vectors):
    assert list(failures(vectors)) == []
    for group in ("labels", "addresses", "frames", "letters"):
        assert [each for each in vectors[group] if each["valid"] != ("fields" in each)] == []


def test_the_nodes_router_takes_every_step(vectors):
    for vector in vectors["steps"]:
        step = Router(bytes.fromhex(vector["label"])).plan(bytes.fromhex(vector["address"]))
        assert step.hop == vector["hop"]
        assert step.potential in ((-1, 2**30 - 1) if vector["potential"] is None else (vector["potential"],))


def test_a_bundle_adds_its_largest_labels(cli):
    bundle = hoplabel.build(hoplabel.generate("uniform", 150), 1, scheme="zones")
    bundle.save("net.hop")
    assert cli("fuzz", "--vectors", "vectors.json", "--bundle", "net.hop").status == 0
    written = json.loads(Path("vectors.json").read_text())
    listed = {bytes.fromhex(vector["hex"]) for vector in written["labels"]} & set(bundle.labels)
    assert len(listed) == 100
    assert min(map(len, listed)) >= max(map(len, set(bundle.labels) - listed))
    assert listed <= {bytes.fromhex(vector["label"]) for vector in written["steps"]}


def test_each_refusal_names_a_rule_and_the_manual_every_key(vectors):
    items = [vector for group in vectors.values() if isinstance(group, list) for vector in group]
    assert {vector["rule"] for vector in items if not vector.get("valid", True)} == set(vectors["rules"])
    manual = (ROOT / "docs/manual/fuzzing.md").read_text()
    keys = {*vectors, *(key for vector in items for key in (*vector, *vector.get("error", ())))}
    assert [key for key in keys if f"`{key}`" not in manual] == []


def weaker(condition, passes):
    """Yield the condition with each of its parts left out in turn. `passes` is its value when all is well."""
    if isinstance(condition, ast.BoolOp) and isinstance(condition.op, ast.And) == passes:
        for place, part in enumerate(condition.values):
            for lesser in weaker(part, passes):
                yield ast.BoolOp(condition.op, [*condition.values[:place], lesser, *condition.values[place + 1 :]])
    elif isinstance(condition, ast.UnaryOp) and isinstance(condition.op, ast.Not):
        yield from (ast.UnaryOp(ast.Not(), lesser) for lesser in weaker(condition.operand, not passes))
    elif isinstance(condition, ast.Compare) and len(condition.ops) == 2:
        low, high = condition.comparators
        yield ast.Compare(condition.left, condition.ops[:1], [low])
        yield ast.Compare(low, condition.ops[1:], [high])
    else:
        yield ast.Constant(passes)


def weakenings(item, function):
    """Yield copies of a statement or an expression, each with one check fewer."""

    def but(**parts):
        changed = copy.copy(item)
        vars(changed).update(parts)
        return changed

    if isinstance(item, ast.Call) and ast.unparse(item.func) == "require":
        yield from (but(args=[lesser, item.args[1]]) for lesser in weaker(item.args[0], True))
    elif isinstance(item, ast.If | ast.IfExp):
        raises = isinstance(item, ast.If) and ast.unparse(item.body[0]).startswith("raise LabelError")
        if (raises and function != "require") or ast.unparse(item.test).startswith(RETURNED_REFUSALS.get(function, ())):
            yield from (but(test=lesser) for lesser in weaker(item.test, isinstance(item, ast.IfExp)))
    elif isinstance(item, ast.ExceptHandler) and ast.unparse(item.body[0]).startswith("raise LabelError"):
        yield but(type=ast.Tuple([], ast.Load()))


def mutants():
    for module in DECODERS:
        tree = ast.parse(source_of(ROOT / "node_runtime", module).read_text())
        source = ast.unparse(tree)
        for function in (each for each in ast.walk(tree) if isinstance(each, ast.FunctionDef)):
            for item in ast.walk(function):
                for lesser in weakenings(item, function.name):
                    whole = dict(vars(item))
                    vars(item).update(vars(lesser))
                    changed = ast.unparse(tree)
                    vars(item).update(whole)
                    assert changed != source
                    yield f"{module}, line {item.lineno}: {ast.unparse(lesser).splitlines()[0]}", module, changed


def failures_with(vectors, module, source):
    originals = {name: sys.modules.pop(name) for name in list(sys.modules) if name.startswith("node_runtime")}
    try:
        package = sys.modules["node_runtime"] = ModuleType("node_runtime")
        package.__path__ = [str(ROOT / "node_runtime")]
        changed = sys.modules[f"node_runtime.{module}"] = ModuleType(module)
        exec(source, vars(changed))
        return list(failures(vectors))
    finally:
        for name in [name for name in sys.modules if name.startswith("node_runtime")]:
            del sys.modules[name]
        sys.modules.update(originals)


def test_no_check_can_be_left_out_and_each_vector_breaks_one_rule_alone(vectors):
    assert failures_with(vectors, "routing.bits", (ROOT / "node_runtime/routing/bits.py").read_text()) == []
    caught = {title: failures_with(vectors, module, source) for title, module, source in mutants()}
    assert len(caught) >= 45
    assert [title for title, failed in caught.items() if not failed] == []

    # Without its one check, the node takes the vector. These rules leave a decoder nothing to go on with.
    fatal = {"ends_early", "index", "kind"}
    taken = [vector for failed in caught.values() for _, vector, answered in failed if answered]
    refused = [vector for vector in vectors["labels"] if not vector["valid"] and vector["rule"] not in fatal]
    assert [vector for vector in refused if vector not in taken] == []
