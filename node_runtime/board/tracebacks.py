"""Printing an error in the source's names. The compiled firmware has others, and names.txt lists both."""

import io
import sys

_FRAME = '  File "'


def report_error(error: BaseException, folder: str = "") -> str:
    """Print a traceback, and return its type and message. `folder` holds the firmware that raised it, if another."""
    path = (folder + "/node_runtime" if folder else __file__.rsplit("/", 2)[0]) + "/names.txt"
    text, file = io.StringIO(), ""
    cause: list[str] = []
    sys.print_exception(error, text)
    lines: list[str] = text.getvalue().rstrip().split("\n")
    for line in lines:
        start, _, name = line.rpartition(" ")
        if line.startswith(_FRAME):
            file = line.split('"')[1]
            line = start.replace(file, _look_up(path, ("/",), file), 1) + " " + _source_name(path, file, name)
        elif isinstance(error, (AttributeError, NameError)) and "'" in line:
            parts = line.rsplit("'", 2)
            line = "'".join((parts[0], _source_name(path, file, parts[1]), parts[-1])) if len(parts) == 3 else line
        print(line)
        cause = [] if line.startswith(_FRAME) or line.startswith("Traceback (") else cause + [line]  # noqa: PIE810
    return "\n".join(cause)


def _source_name(path: str, file: str, name: str) -> str:
    """Only the compiled firmware's files are named without `.py`."""
    return name if "." in file or file[:1] == "<" else _look_up(path, (file, "*"), name)


def _look_up(path: str, scopes: "tuple[str, ...]", name: str) -> str:
    try:
        with open(path) as table:
            for line in table:
                words: list[str] = line.split() if name in line else []
                for at in range(1, len(words), 2):
                    if words[at] == name and words[0] in scopes:
                        return words[at + 1]
    except OSError:  # it was flashed as source, or is frozen
        pass
    return name
