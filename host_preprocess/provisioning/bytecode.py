"""The firmware's modules as files: what each imports, and its bytecode."""

import ast
import subprocess
import tempfile
from functools import cache
from pathlib import Path

import mpy_cross

from codec.support.errors import InputError

# What every board gets on top of a plain relay, in the groups whose sizes are measured.
DETOURS = {"notes", "search", "service_detour", "service_rescue"}
END_POINT = {
    "station",
    "build",
    "storage",
    "endpoint",
    "envelopes",
    "post",
    "letters",
    "stamps",
    "inbox",
    "flood",
    "leaves",
}
UPKEEP = {"keeper", "boot", "upkeep", "courier", "desk", "muster"}
STAYING_UP = {"chip", "supervisor", "transceiver", "logbook", "thread_watchdog"}


@cache
def with_imports(runtime: Path, module: str) -> frozenset[str]:
    """The module, and those of the runtime that importing it loads."""
    statements = ast.parse((runtime / f"{module}.py").read_bytes()).body
    sources = [item.module or "" for item in statements if isinstance(item, ast.ImportFrom)]
    ours = [source.removeprefix("node_runtime.") for source in sources if source.startswith("node_runtime.")]
    return frozenset([module]).union(*(with_imports(runtime, other) for other in ours))


def compile_module(source: Path) -> bytes:
    return _compiled(source, source.read_bytes())


@cache
def _compiled(source: Path, content: bytes) -> bytes:
    """`content` is for the cache, since an application may change."""
    with tempfile.TemporaryDirectory() as scratch:
        output = Path(scratch) / "module.mpy"
        # -O3 leaves out line numbers; a traceback still names the module and function.
        process = mpy_cross.run(
            "-O3", "-s", source.stem.lstrip("-"), "-o", str(output), str(source.absolute()), stderr=subprocess.PIPE
        )
        complaint = process.communicate()[1]
        if process.returncode:
            cause = " ".join(line.strip() for line in complaint.decode(errors="replace").splitlines()[-2:])
            raise InputError(f"MicroPython cannot compile {source}: {cause}")
        return output.read_bytes()


def mpy_version(runtime: Path) -> int:
    """The major version of the bytecode that mpy-cross writes."""
    return compile_module(runtime / "__init__.py")[1]
