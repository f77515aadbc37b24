"""The router alone with one label, in a folder that a user's own MicroPython program imports from.

Every file is `signed`, so a later export can tell what it may replace from what the user has added or edited.
"""

from pathlib import Path

from codec.bundle import Bundle
from codec.node_config import MODULES
from codec.support.errors import InputError
from codec.support.files import write_file
from host_preprocess.provisioning.fleet import identity, signed
from host_preprocess.provisioning.folders import LEFTOVERS, MODULE_FOLDER, replace_folder
from host_preprocess.provisioning.modules import source_of, with_imports

_LABEL = "label.py"


def router_files(bundle: Bundle, node: int, runtime: Path) -> dict[str, bytes]:
    """Return the files by their paths, with the label last. They are source, which suits any release of MicroPython."""
    sources = [source_of(runtime, module) for module in sorted(with_imports(runtime, [MODULES[bundle.kind].table]))]
    texts = {f"{MODULE_FOLDER}/{path.relative_to(runtime).as_posix()}": path.read_text("utf-8") for path in sources}
    texts[_LABEL] = (
        f"# This node has id {bundle.ids[node]} in build {bundle.build_id}.\n"
        f"SCHEME = {bundle.settings.scheme!a}\n"
        f"LABEL = {bundle.labels[node]!r}\n"
    )
    return {path: signed(bundle.names[node], text) for path, text in texts.items()}


def write_router(files: dict[str, bytes], folder: Path) -> None:
    """Write to a folder that is new or empty, or that has this node's router. The user's files beside that stay."""

    def check(target: Path) -> bool:
        present = _files_in(target)
        for name, path in present.items():
            holder = identity(path.read_bytes())
            if holder is None:
                raise InputError(f"{folder} holds a {name} that was edited, or not exported: choose another folder")
            if holder != identity(files[_LABEL]):
                raise InputError(f"{folder} holds the router of node {holder!r}: choose another folder")
        others = [path for path in target.iterdir() if path.name != MODULE_FOLDER] if target.exists() else []
        if not present and not all(map(_is_scratch, others)):
            raise InputError(f"{folder} holds other files, and no exported router: choose a new or empty folder")
        return bool(present)

    replace_folder(folder, check, lambda place, _: _write_into(place, files))


def router_bytes(folder: Path) -> int:
    """Return the size of the router and the label in a folder."""
    return sum(path.stat().st_size for path in _files_in(folder).values())


def _files_in(folder: Path) -> dict[str, Path]:
    """Return the files that an export replaces or removes, by their paths within the folder."""
    paths = [folder / _LABEL, folder / MODULE_FOLDER, *sorted((folder / MODULE_FOLDER).rglob("*"))]
    return {path.relative_to(folder).as_posix(): path for path in paths if path.is_file() and not _is_scratch(path)}


def _is_scratch(path: Path) -> bool:
    return path.match(LEFTOVERS) or path.match("__pycache__/*.pyc")


def _write_into(folder: Path, files: dict[str, bytes]) -> None:
    """Write in place. The old router works until the label is replaced, and the new one from then on."""
    present = _files_in(folder)
    changed = [name for name, data in files.items() if name not in present or present[name].read_bytes() != data]
    if any(name in present for name in changed if name != _LABEL):  # modules of two releases must not load together
        (folder / _LABEL).unlink(missing_ok=True)
    for name in changed:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        write_file(folder / name, files[name])
    unused = [path for name, path in present.items() if name not in files]
    for path in (*unused, *folder.glob(LEFTOVERS), *(folder / MODULE_FOLDER).rglob(LEFTOVERS)):
        path.unlink()
