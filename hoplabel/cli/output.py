"""Printing. All text goes through `printable`, and Rich never reads it as markup."""

import json
import sys
import time
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from datetime import datetime
from typing import Self, TextIO

from rich import progress as bars
from rich.console import Console
from rich.table import Table

from codec.support.files import printable
from codec.support.progress import Progress, silent

_LOG_SECONDS = 15


def _console(*, stderr: bool = False) -> Console:
    piped = not (sys.stderr if stderr else sys.stdout).isatty()
    return Console(stderr=stderr, markup=False, highlight=False, emoji=False, width=10_000 if piped else None)


def say(text: str) -> None:
    print(printable(text))


def complain(kind: str, problem: object) -> None:
    print(f"{kind}: {printable(problem)}", file=sys.stderr)


def log_with_time(kind: str, text: str) -> None:
    complain(f"{datetime.now().astimezone().isoformat(timespec='seconds')} {kind}", text)


@contextmanager
def warnings_shown() -> Iterator[None]:
    """Print the library's warnings as the command's own."""
    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = lambda message, *location: complain("warning", message)
        yield


def show_json(value: object) -> None:
    print(json.dumps(value, allow_nan=False))


def show_table(rows: Iterable[Sequence[object]], header: Sequence[str] = (), file: TextIO | None = None) -> None:
    table = Table(box=None, show_header=bool(header), pad_edge=False)
    cells = [["" if cell is None else printable(cell) for cell in row] for row in rows]
    for place, title in enumerate(header or [""] * len(cells[0])):
        table.add_column(title, overflow="fold", style="bold" if place == 0 and not header else "")
    for row in cells:
        table.add_row(*row)
    console = _console()
    with console.capture() as captured:
        console.print(table)
    print("\n".join(line.rstrip() for line in captured.get().splitlines()), file=file)


@contextmanager
def progress_bar() -> Iterator[Progress]:
    """Show progress on standard error: as a bar on a terminal, and elsewhere as a line now and then."""
    if not sys.stderr.isatty():
        last_line = time.monotonic()

        def log(stage: str, done: int, total: int) -> None:
            nonlocal last_line
            if time.monotonic() - last_line > _LOG_SECONDS:
                last_line = time.monotonic()
                print(f"{stage}: {done:,} of {total:,}", file=sys.stderr)

        yield log
        return
    columns = bars.SpinnerColumn(), *bars.Progress.get_default_columns()
    with bars.Progress(*columns, console=_console(stderr=True), transient=True, redirect_stdout=False) as display:
        task = display.add_task("Working", total=None)
        shown = ""

        def update(stage: str, done: int, total: int) -> None:
            nonlocal shown
            if stage != shown:
                shown = stage
                display.reset(task, description=stage)
            display.update(task, completed=done, total=total)

        yield update


class Output:
    """A command's warnings and its progress. In a `with`, it shows a bar, which makes way for a question."""

    def __init__(self) -> None:
        self.warnings: list[str] = []
        self.console = _console(stderr=True)
        self._bar = ExitStack()
        self._progress: Progress = silent

    def __enter__(self) -> Self:
        self._progress = self._bar.enter_context(progress_bar())
        return self

    def __exit__(self, *_: object) -> None:
        self._bar.close()

    @contextmanager
    def paused(self) -> Iterator[None]:
        self._bar.close()
        yield
        self.__enter__()

    def progress(self, stage: str, done: int, total: int) -> None:
        self._progress(stage, done, total)

    def warn(self, warning: str) -> None:
        self.warnings.append(warning)
        complain("warning", warning)
