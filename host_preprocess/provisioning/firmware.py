"""Making a `Firmware` of node_runtime's source, and keeping one in a file."""

import ast
import hashlib
import io
import zipfile
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from functools import cache, lru_cache
from pathlib import Path

from codec.firmware import MAX_FILE_BYTES, Firmware
from codec.support.errors import InputError
from codec.support.files import read_file, write_file
from host_preprocess.provisioning.bytecode import compile_source
from host_preprocess.provisioning.merging import GROUPS, MINIMAL_GROUPS, Groups
from host_preprocess.provisioning.minify import minify
from host_preprocess.provisioning.modules import MINIMAL_ONLY, module_at, path_of, source_of
from host_preprocess.provisioning.renaming import read_table, write_table

NAMES_FILE = "names.txt"

_ENTRY_POINT = "board/main.py"
_MAX_FILES = 256
_MAX_SOURCE_BYTES = 1 << 20
_MAX_NAME_BYTES = 100


def read_firmware(folder: Path, earlier: Firmware | None = None) -> Firmware:
    """Compile a copy of node_runtime, or the one that lies in this folder.

    As far as possible, a module that is the same in the `earlier` firmware compiles to the same file.
    """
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
    return _compiled(folder, tuple(sorted(sources.items())), earlier.files.get(NAMES_FILE, b"") if earlier else b"")


def _is_only_a_docstring(source: bytes) -> bool:
    """Say so of a layer's `__init__.py`, which MicroPython does not need."""
    try:
        return all(
            isinstance(item, ast.Expr) and isinstance(item.value, ast.Constant) for item in ast.parse(source).body
        )
    except (SyntaxError, ValueError):
        return False


def _compile_all(folder: Path, sources: Mapping[str, bytes]) -> dict[str, bytes]:
    with ThreadPoolExecutor() as pool:
        compiled = pool.map(compile_source, (folder / name for name in sources), sources.values())
        return {name.removesuffix("py") + "mpy": data for name, data in zip(sources, compiled, strict=True)}


def _minified(
    folder: Path, sources: Mapping[str, bytes], groups: Groups, earlier_names: bytes = b"", *, prune: bool = False
) -> dict[str, bytes]:
    try:
        trees = {module_at(name): ast.parse(source, str(folder / name)) for name, source in sources.items()}
        texts, table = minify(trees, groups, read_table(earlier_names), prune=prune)
        files = _compile_all(folder, {path_of(module): text.encode() for module, text in texts.items()})
    except (SyntaxError, ValueError, RecursionError, InputError) as error:
        _compile_all(folder, sources)  # so that the complaint has the source's own line
        raise InputError(f"cannot compile {folder}: {error}") from None
    return files | {NAMES_FILE: write_table(table)}


@cache
def minimal_files(runtime: Path, modules: tuple[str, ...]) -> dict[str, bytes]:
    """Compile these modules for the minimal firmware. No update replaces it, so most of it is one file."""
    sources = {path_of(module): source_of(runtime, module).read_bytes() for module in modules}
    return _minified(runtime, sources, MINIMAL_GROUPS, prune=True)


@lru_cache(maxsize=4)
def _compiled(folder: Path, source_files: tuple[tuple[str, bytes], ...], earlier_names: bytes) -> Firmware:
    sources = dict(source_files)
    whole = {name: source for name, source in sources.items() if not module_at(name).startswith(MINIMAL_ONLY)}
    files = _minified(folder, whole, GROUPS, earlier_names)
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
