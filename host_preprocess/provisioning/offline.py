"""A board's files without the board: a folder for `mip`, or a littlefs image."""

import json
import shlex
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

from littlefs import LittleFS, LittleFSError

from codec.support.checks import check_choice
from codec.support.errors import InputError
from codec.support.files import write_file
from host_preprocess.provisioning.kit import KEY_FILES, Fleet, Kit, identity

_BLOCK_BYTES = 4096
_DISK_VERSION = 0x00020000  # older MicroPython refuses 2.1
_PRIVATE = 0o600


class Board(NamedTuple):
    """Where MicroPython's standard build for the board keeps its file system."""

    platform: str
    address: int
    blocks: int
    program_bytes: int

    def write_command(self, image: Path) -> str:
        file = shlex.quote(str(image.absolute()))
        if self.platform == "esp32":
            return f"esptool --port PORT write_flash {self.address:#x} {file}"
        return f"picotool load {file} -t bin -o {self.address:#x}"


BOARDS = {
    "esp32": Board("esp32", 0x200000, 512, 32),
    "pico": Board("rp2", 0x100A0000, 352, 256),
    "pico-w": Board("rp2", 0x1012C000, 212, 256),
    "pico2-w": Board("rp2", 0x10180000, 640, 256),
}


def write_offline(
    fleet: Fleet, node: int, folder: Path | None, image: Path | None, board: str | None, *, source: bool, force: bool
) -> dict[str, Any]:
    """Write to the folder or the image. Returns the files' paths on the board, and the command that puts them there."""
    if image and not board:
        raise InputError(f"an image fits one kind of board: give --board, one of {', '.join(BOARDS)}")
    check_choice("board", board or "esp32", list(BOARDS))
    geometry = BOARDS[board or "esp32"]
    kit = fleet.kit(node, geometry.platform, compiled=not source)
    files = {"files": list(kit.on_board())}
    if image:
        _write_image(kit, geometry, image)
        return files | {"address": f"{geometry.address:#x}", "command": geometry.write_command(image)}
    assert folder
    _write_folder(kit, folder, force=force)
    if fleet.radio == "udp":
        return files | {"command": f"cd {shlex.quote(str(folder.absolute()))} && micropython main.py"}
    package = shlex.quote(str(folder.absolute() / "package.json"))
    return files | {"command": f"mpremote connect PORT mip --target / install {package}"}


def _write_folder(kit: Kit, folder: Path, *, force: bool) -> None:
    """The files side by side, and a `package.json` that tells `mip` where each belongs on the board."""
    main, package = folder / "main.py", folder / "package.json"
    files = {**kit.files, "main.py": kit.main}
    urls = [[path.lstrip("/"), name] for path, name in zip(kit.on_board(), files, strict=True)]
    files[package.name] = json.dumps({"urls": urls, "version": kit.home.rpartition("/")[2]}, indent=1).encode()
    try:
        holder = identity(main.read_bytes()) if main.exists() else None
        if holder != identity(kit.main) and not force and (clashes := [n for n in files if (folder / n).exists()]):
            whose = f"the files of node {holder!r}" if holder else f"a {clashes[0]} that hoplabel did not write"
            raise InputError(f"{folder} holds {whose}: choose another folder, or add --force")
        (folder / "node_runtime").mkdir(parents=True, exist_ok=True)
        for name, data in files.items():
            write_file(folder / name, data, permissions=_PRIVATE if name in KEY_FILES else 0o666)
            if name.endswith(".mpy"):  # MicroPython would prefer an earlier run's source
                (folder / name).with_suffix(".py").unlink(missing_ok=True)
        for name in KEY_FILES:
            if holder and name not in files:
                (folder / name).unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"cannot write to {folder}: {error.strerror}") from None


def _write_image(kit: Kit, board: Board, path: Path) -> None:
    system = LittleFS(
        block_size=_BLOCK_BYTES,
        block_count=board.blocks,
        read_size=32,
        prog_size=board.program_bytes,
        disk_version=_DISK_VERSION,
    )
    try:
        for name, data in kit.on_board().items():
            system.makedirs(str(PurePosixPath(name).parent), exist_ok=True)
            with system.open(name, "wb") as file:
                file.write(data)
    except (LittleFSError, OSError):
        raise InputError(f"the files do not fit in this board's {board.blocks * _BLOCK_BYTES:,} bytes") from None
    write_file(path, bytes(system.context.buffer), permissions=_PRIVATE if kit.files.keys() & KEY_FILES else 0o666)
