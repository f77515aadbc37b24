"""Writing files so that nothing is lost, and users' text so that it stays text."""

import csv
import io
import os
import re
import secrets
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any, TypeGuard

from codec.support.errors import InputError

PathLike = str | os.PathLike[str]
Source = PathLike | Iterable[Any]  # of a site or of links: a file, or rows, a data frame or a graph

_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_PLAIN_NUMBER = re.compile(r"-?\d+(\.\d+)?")


def is_path(value: object) -> TypeGuard[PathLike]:
    return isinstance(value, str | os.PathLike)


def _check_path(path: object) -> None:
    if not is_path(path):
        raise InputError(f"expected the path of a file, not {type(path).__name__}")


def described(source: Source) -> str:
    """Return what a message calls a source."""
    return os.fspath(source) if is_path(source) else f"the {type(source).__name__}"


def read_file(path: PathLike, max_bytes: int) -> bytes:
    _check_path(path)
    try:
        with open(path, "rb") as file:
            size = os.fstat(file.fileno()).st_size
            # A pipe or a device reports no size, so it is read up to the limit.
            data = b"" if size > max_bytes else file.read(size or max_bytes + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if max(size, len(data)) > max_bytes:
        raise InputError(f"{path} is larger than the limit of {max_bytes:,} bytes")
    return data


def check_outputs(outputs: Iterable[PathLike | None], inputs: Iterable[object]) -> None:
    """Find a hopeless output path before the work, not after it. Inputs that are not paths are passed over."""
    taken = {os.path.realpath(path) for path in inputs if is_path(path)}
    for path in filter(None, outputs):
        _check_path(path)
        output = Path(path)
        if output.is_dir() or not output.parent.is_dir():
            raise InputError(f"cannot write {output}: " + ("it is a folder" if output.is_dir() else "no such folder"))
        real = os.path.realpath(output)
        if real in taken and real != os.devnull:
            raise InputError(f"cannot write {output}: this command also uses that file for something else")
        taken.add(real)


@contextmanager
def _writing(path: PathLike) -> Iterator[None]:
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None


class _Output(io.FileIO):
    """A file that names itself in its write errors, so that it is not blamed for other errors while it is open."""

    def __init__(self, descriptor: int, path: PathLike) -> None:
        super().__init__(descriptor, "w")
        self._path = path

    def write(self, data: Any) -> int:
        with _writing(self._path):
            return super().write(data)


@contextmanager
def atomic_write(path: PathLike, *, text: bool = False, permissions: int = 0o666) -> Iterator[IO[Any]]:
    """Open a file that replaces `path` only once it is complete."""
    _check_path(path)
    target = Path(os.path.realpath(path))
    draft = target.parent / f".hoplabel-{secrets.token_hex(6)}.part"
    in_place = os.path.exists(path) and not os.path.isfile(path)  # a pipe or a device must not be replaced
    flags = os.O_WRONLY | getattr(os, "O_BINARY", 0)
    try:
        with _writing(path):
            descriptor = (
                os.open(path, flags) if in_place else os.open(draft, flags | os.O_CREAT | os.O_EXCL, permissions)
            )
        binary = io.BufferedWriter(_Output(descriptor, path))
        with io.TextIOWrapper(binary, "utf-8", newline="") if text else binary as file:
            yield file
            file.flush()
            if not in_place:
                with _writing(path):
                    os.fsync(descriptor)
        if not in_place:
            with _writing(path):
                draft.replace(target)
    finally:
        with suppress(OSError):
            draft.unlink()


def write_file(path: PathLike, data: bytes, *, permissions: int = 0o666) -> None:
    with atomic_write(path, permissions=permissions) as file:
        file.write(data)


@contextmanager
def csv_rows(
    path: PathLike, header: Sequence[str], line_end: str = "\r\n"
) -> Iterator[Callable[[Iterable[object]], object]]:
    """Yield a function that writes one row. Text that a spreadsheet would run gets a leading apostrophe."""
    with atomic_write(path, text=True) as file:
        writer = csv.writer(file, lineterminator=line_end)
        writer.writerow(header)
        yield lambda row: writer.writerow(map(_inert, row))


def _inert(cell: object) -> object:
    if isinstance(cell, str) and _FORMULA.match(cell) and not _PLAIN_NUMBER.fullmatch(cell):
        return "'" + cell
    return cell


def without_guard(cell: str) -> str:
    """Undo what `csv_rows` does to text that a spreadsheet would run."""
    return cell[1:] if cell[:1] == "'" and _inert(cell[1:]) == cell else cell


def printable(text: object) -> str:
    """Escape control characters, which a terminal would act on."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in str(text))
