"""Compiling the firmware's modules and applications with mpy-cross."""

import subprocess
import tempfile
from functools import cache
from pathlib import Path

import mpy_cross

from codec.support.errors import InputError
from codec.support.inputs import read_application


def compile_module(source: Path) -> bytes:
    return compile_source(source, source.read_bytes())


def checked_application(path: Path) -> str:
    """Read an application. Boards get this text, so it must be Python that they know."""
    text = read_application(path)
    compile_source(path, text.encode())
    return text


@cache
def compile_source(source: Path, content: bytes) -> bytes:
    with tempfile.TemporaryDirectory() as scratch:
        copy, output = Path(scratch) / "module.py", Path(scratch) / "module.mpy"
        copy.write_bytes(content)
        # -O3 leaves out line numbers; a traceback still names the module and function.
        process = mpy_cross.run(
            "-O3", "-s", source.stem.lstrip("-"), "-o", str(output), str(copy), stderr=subprocess.PIPE
        )
        complaint = process.communicate()[1]
        if process.returncode:
            cause = " ".join(line.strip() for line in complaint.decode(errors="replace").splitlines()[-2:])
            cause = cause.replace(str(copy), str(source))
            raise InputError(f"MicroPython cannot compile {source}: {cause}")
        return output.read_bytes()
