"""Making a `Firmware` of node_runtime's source, and keeping one in a file."""

import ast
import hashlib
import io
import zipfile
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from codec.firmware import MAX_FILE_BYTES, Firmware
from codec.support.errors import InputError
from codec.support.files import read_file, write_file
from host_preprocess.provisioning.bytecode import compile_source

_ENTRY_POINT = "board/main.py"
_MAX_FILES = 256
_MAX_SOURCE_BYTES = 1 << 20
_MAX_NAME_BYTES = 100


def read_firmware(folder: Path) -> Firmware:
    """Compile a copy of node_runtime, or the one that lies in this folder."""
    if not folder.is_dir():
        raise InputError(f"there is no folder {folder}: give a copy of node_runtime, or the word installed")
    if (folder / "node_runtime" / _ENTRY_POINT).is_file():
        folder /= "node_runtime"
    for needed in (_ENTRY_POINT, "__init__.py"):
        if not (folder / needed).is_file():
            raise InputError(f"{folder} is no copy of node_runtime, since it lacks {needed}")
    sources: dict[str, bytes] = {}
    for path in folder.rglob("*.py"):
        name = path.relative_to(folder)
        if all(part.isidentifier() for part in name.with_suffix("").parts):  # which an editor's backup is not
            if len(sources) == _MAX_FILES or len(name.as_posix().encode()) > _MAX_NAME_BYTES:
                raise InputError(
                    f"{folder}: a firmware has up to {_MAX_FILES} files, with paths of {_MAX_NAME_BYTES} B"
                )
            text = read_file(path, _MAX_SOURCE_BYTES).removeprefix(b"\xef\xbb\xbf").replace(b"\r\n", b"\n")
            if not (name.name == "__init__.py" and name.parent.name and _is_only_a_docstring(text)):
                sources[name.as_posix()] = text
    return _compiled(folder, dict(sorted(sources.items())))


def _is_only_a_docstring(source: bytes) -> bool:
    """Say so of a layer's `__init__.py`, which MicroPython does not need."""
    try:
        return all(
            isinstance(item, ast.Expr) and isinstance(item.value, ast.Constant) for item in ast.parse(source).body
        )
    except (SyntaxError, ValueError):
        return False


def _compiled(folder: Path, sources: Mapping[str, bytes]) -> Firmware:
    with ThreadPoolExecutor() as pool:
        compiled = pool.map(compile_source, (folder / name for name in sources), sources.values())
        files = {name.removesuffix("py") + "mpy": data for name, data in zip(sources, compiled, strict=True)}
    for name, data in files.items():
        if len(data) > MAX_FILE_BYTES:
            raise InputError(f"{folder / name} would have {len(data):,} bytes, and the limit is {MAX_FILE_BYTES:,}")
    # With this file, a firmware's id names its source too, and not only its bytecode.
    files["source.sha256"] = hashlib.sha256(repr(sources).encode()).digest()
    return Firmware(files, sources)


def save_firmware(firmware: Firmware, path: Path) -> None:
    with zipfile.ZipFile(data := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in {**firmware.files, **firmware.sources}.items():
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
    write_file(path, data.getvalue())


def load_firmware(path: Path) -> Firmware:
    try:
        with zipfile.ZipFile(path) as archive:
            files = {name: archive.read(name) for name in archive.namelist()}
    except (OSError, zipfile.BadZipFile):
        advice = "restore it, or run `hoplabel apply --firmware installed`"
        raise InputError(f"{path} is missing or damaged: {advice}") from None
    sources = {name: files.pop(name) for name in list(files) if name.endswith(".py")}
    return Firmware(files, sources)
