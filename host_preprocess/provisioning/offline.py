"""Writing boards' files without the boards: as folders for `mip`, or as a littlefs image.

Each function returns the facts that the command prints.
"""

from pathlib import Path, PurePosixPath
from typing import Any

from littlefs import LittleFS, LittleFSError

from codec.support.errors import InputError
from codec.support.files import write_file
from codec.support.progress import Progress
from codec.support.shell import quote
from host_preprocess.provisioning.boards import BOARDS, mpremote_command
from host_preprocess.provisioning.fleet import KEY_FILES, BoardFiles, Fleet
from host_preprocess.provisioning.folders import PRIVATE, folder_names, package_of, write_folder

_BLOCK_BYTES = 4096
_DISK_VERSION = 0x00020000  # older MicroPython refuses 2.1


def _board_files(fleet: Fleet, node: int, *, source: bool) -> BoardFiles:
    return fleet.board_files(node, (fleet.board or BOARDS["esp32"]).platform, compiled=not source)


def to_folder(fleet: Fleet, node: int, folder: Path, *, source: bool, force: bool) -> dict[str, Any]:
    board_files = _board_files(fleet, node, source=source)
    write_folder(board_files, folder, force=force)
    if fleet.radio == "udp":
        command = f"cd {quote(folder.absolute())} && micropython main.py"
    else:
        install = f"mip --target / install {quote(package_of(folder))}"
        platform = "esp32" if fleet.radio == "espnow" else fleet.board.platform if fleet.board else None
        command = mpremote_command("PORT", platform, fleet.library.install, install)
    return {"files": list(board_files.on_board()), "command": command}


def to_folders(fleet: Fleet, parent: Path, progress: Progress, *, source: bool, force: bool) -> dict[str, Any]:
    """Write a folder for each node. `others` lists those that belong to no node, and `command` is the first node's."""
    names, folders, commands = fleet.bundle.names, {}, []
    places = folder_names(names)
    for node in fleet.bundle.site_order:
        folders[names[node]] = folder = parent / places[node]
        commands.append(to_folder(fleet, node, folder, source=source, force=force)["command"])
        progress("Writing", len(folders), len(names))
    others = sorted({main.parent.name for main in parent.glob("*/main.py")} - set(places))
    return {"folders": {name: str(path) for name, path in folders.items()}, "others": others, "command": commands[0]}


def to_image(fleet: Fleet, node: int, image: Path, *, source: bool) -> dict[str, Any]:
    if not (fleet.board and fleet.board.files):
        known = ", ".join(name for name, board in BOARDS.items() if board.files)
        raise InputError(f"images are made for a --board of {known}. For any other, use --port or --dir")
    place, board_files = fleet.board.files, _board_files(fleet, node, source=source)
    system = LittleFS(
        block_size=_BLOCK_BYTES,
        block_count=place.blocks,
        read_size=32,
        prog_size=place.program_bytes,
        disk_version=_DISK_VERSION,
    )
    try:
        for name, data in board_files.on_board().items():
            system.makedirs(str(PurePosixPath(name).parent), exist_ok=True)
            with system.open(name, "wb") as file:
                file.write(data)
    except (LittleFSError, OSError):
        raise InputError(f"the files do not fit in this board's {place.blocks * _BLOCK_BYTES:,} bytes") from None
    has_keys = any(name in board_files.files for name in KEY_FILES)
    write_file(image, bytes(system.context.buffer), permissions=PRIVATE if has_keys else 0o666)
    command = fleet.board.write_command(image)
    if fleet.library.install:
        command += "\n" + mpremote_command("PORT", fleet.board.platform, fleet.library.install)
    return {"files": list(board_files.on_board()), "address": f"{place.address:#x}", "command": command}
