"""A node's files in a folder, for `mip` or the unix port. They are replaced all at once."""

import ctypes
import hashlib
import json
import os
import shutil
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path

from codec.support.errors import InputError
from codec.support.files import write_file
from host_preprocess.provisioning.fleet import KEY_FILES, BoardFiles, identity, signed

PRIVATE = 0o600
MODULE_FOLDER = "node_runtime"
LEFTOVERS = ".hoplabel-*.part"  # of a run that was killed while it wrote a file
_PACKAGE, _STATE, _UPDATES = "package.json", "state", "firmware"
_UNFINISHED = 'print("hoplabel: this folder is unfinished; flash it again")\n'
_MAX_NAME_BYTES = 120
_DEVICES = {"con", "prn", "aux", "nul", *(f"{kind}{number}" for kind in ("com", "lpt") for number in range(10))}
_FROM_HERE, _EXCHANGE = -100, 2  # Linux's AT_FDCWD and RENAME_EXCHANGE


def folder_names(names: Sequence[str]) -> list[str]:
    """Percent-encode the names, so that each is one folder on any system, and none looks like a command's option."""

    encoded = [_percent_encoded(name) for name in names]
    uses = Counter(text.casefold() for text in encoded)
    folders = []
    for name, text in zip(names, encoded, strict=True):
        is_device = text.partition(".")[0].lower() in _DEVICES
        if uses[text.casefold()] == 1 and 0 < len(text.encode()) <= _MAX_NAME_BYTES and not is_device:
            folders.append(text)
        else:
            start = text.replace(".", "%2E")[: _MAX_NAME_BYTES // 4]
            folders.append(f"{start}~{hashlib.sha256(name.encode()).hexdigest()[:12]}")
    return folders


def _percent_encoded(name: str) -> str:
    text = ""
    for place, character in enumerate(name):
        is_inside = 0 < place < len(name) - 1
        if character.isalnum() or character == "_" or (character in "-. " and is_inside):
            text += character
        else:
            text += "%" + character.encode().hex("%").upper()
    return text


def package_of(folder: Path) -> Path:
    return folder.absolute() / _PACKAGE


def write_folder(board_files: BoardFiles, folder: Path, *, force: bool) -> None:
    """Write the files side by side, with a `package.json` that tells `mip` where each belongs on the board."""
    files = {**board_files.files, "main.py": board_files.main}
    urls = [[path.lstrip("/"), name] for path, name in zip(board_files.on_board(), files, strict=True)]
    files[_PACKAGE] = json.dumps({"urls": urls, "version": board_files.home.rpartition("/")[2]}, indent=1).encode()

    def check(target: Path) -> bool:
        holder = identity((target / "main.py").read_bytes()) if (target / "main.py").exists() else None
        clashes = [name for name in files if (target / name).exists()]
        if clashes and holder != identity(board_files.main) and not force:
            whose = f"the files of node {holder!r}" if holder else f"a {clashes[0]} that hoplabel did not write"
            raise InputError(f"{folder} holds {whose}: choose another folder, or add --force")
        return bool(holder)

    replace_folder(folder, check, lambda place, is_ours: _write_into(place, files, is_ours=is_ours))


def replace_folder(folder: Path, check: Callable[[Path], bool], write: Callable[[Path, bool], None]) -> None:
    """Have `write` fill a copy of the folder that lacks the modules, and swap that in. Failing that, write in place.

    `check` first raises if the folder must be left alone, and otherwise says whether hoplabel wrote it. `write` is told
    the same of the folder that it gets.
    """
    target = Path(os.path.realpath(folder))
    draft, former = (target.parent / f".{target.name}.hoplabel-{role}" for role in ("new", "old"))
    try:
        if former.exists() and not target.exists():  # an earlier run ended between its two renames
            former.rename(target)
        is_ours = check(target)
        target.parent.mkdir(parents=True, exist_ok=True)
        _remove(draft, former)
        if not _can_be_replaced(target, is_ours=is_ours):
            write(target, is_ours)
            return
        try:
            if target.exists():
                shutil.copytree(target, draft, symlinks=True, ignore=shutil.ignore_patterns(MODULE_FOLDER, _UPDATES))
            write(draft, True)
            _swap(draft, target, former)
        finally:
            _remove(draft)
        _remove(former)
    except OSError as error:
        raise InputError(f"cannot write to {folder}: {error.strerror or error}") from None


def _can_be_replaced(folder: Path, *, is_ours: bool) -> bool:
    """Say whether the folder can be swapped for a new one, which it cannot if it holds more than a node's files."""
    if not folder.exists():
        return True
    if folder.is_mount() or Path.cwd().is_relative_to(folder) or not os.access(folder.parent, os.W_OK):
        return False
    return all(
        is_ours and (entry.is_file() or entry.name in (MODULE_FOLDER, _STATE, _UPDATES)) for entry in folder.iterdir()
    )


def _write_into(folder: Path, files: dict[str, bytes], *, is_ours: bool) -> None:
    """Write in place. `main.py` and `package.json` are disabled until the end, so two builds are never mixed."""
    folder.mkdir(parents=True, exist_ok=True)
    stale = [
        *folder.glob(LEFTOVERS),
        *(folder / _UPDATES / name for name in ("test", "running") if is_ours),
        *(folder / name for name in KEY_FILES if is_ours or name in files),
    ]
    for path in (*stale, folder / _PACKAGE):
        path.unlink(missing_ok=True)
    write_file(folder / "main.py", signed(identity(files["main.py"]) or "", _UNFINISHED))
    if is_ours and not any(name.startswith(MODULE_FOLDER) for name in files):  # it would hide a frozen firmware
        _remove(folder / MODULE_FOLDER)
    for name, data in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        write_file(folder / name, data, permissions=PRIVATE if name in KEY_FILES else 0o666)
        if name.endswith(".mpy"):  # MicroPython would prefer an earlier run's source
            (folder / name).with_suffix(".py").unlink(missing_ok=True)


def _swap(draft: Path, target: Path, former: Path) -> None:
    """Put the draft in the target's place, in one step where the system can."""
    exchange = getattr(ctypes.CDLL(None), "renameat2", None) if os.name == "posix" else None
    if exchange and not exchange(_FROM_HERE, bytes(draft), _FROM_HERE, bytes(target), _EXCHANGE):
        return
    if target.exists():
        target.rename(former)
    draft.rename(target)


def _remove(*folders: Path) -> None:
    for folder in folders:
        if folder.exists():
            shutil.rmtree(folder)
