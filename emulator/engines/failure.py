"""Telling the user why a node failed, in the same words for both engines."""

import re
import traceback
from collections.abc import Sequence
from itertools import dropwhile
from pathlib import Path

from codec.support.shell import quote
from emulator.engines.engine import APPLICATION_FILE
from emulator.engines.watchdog import PROTOCOL_CALLER, Hung
from emulator.engines.worker import WorkerError

_Place = tuple[Path, int | None]


def explain(error: BaseException, names: Sequence[str]) -> str | None:
    """Return the cause, the application's line and any advice, or None if the error did not come from a node."""
    if type(error.__cause__) is type(error) and error.__cause__.args == error.args:  # a SimPy process raises a copy
        error = error.__cause__
    places: list[_Place]
    if isinstance(error, WorkerError):
        cause = str(error)
        places = [(Path(file), int(line)) for file, line in re.findall(r'File "(.*)", line (\d+)', error.traceback)]
    else:
        cause = f"CPython {error}" if isinstance(error, Hung) else f"{type(error).__name__}: {error}"
        places = [(Path(frame.filename), frame.lineno) for frame in traceback.extract_tb(error.__traceback__)]
        if not isinstance(error, Hung) and not any(map(_in_firmware, places)):
            return None
    return cause + _line(places) + _advice(cause, names)


def _in_firmware(place: _Place) -> bool:
    """Return whether the code is the firmware's, or the part of the emulator that calls another protocol."""
    return (
        "node_runtime" in place[0].parts[-3:-1] or ".".join((*place[0].parts[-3:-1], place[0].stem)) == PROTOCOL_CALLER
    )


def _line(places: list[_Place]) -> str:
    """Name the innermost line of the application, which is the first foreign file that the firmware called."""
    called = dropwhile(lambda place: not _in_firmware(place), places)
    foreign = [place for place in called if not _in_firmware(place) and "emulator" not in place[0].parts[-3:-1]]
    if not foreign:
        return ""
    file, line = [place for place in foreign if place[0] == foreign[0][0]][-1]
    return f" (line {line} of {'the application' if str(file) == APPLICATION_FILE else file.name})"


def _advice(cause: str, names: Sequence[str]) -> str:
    missing = re.match("KeyError: '?([^']*)", cause)
    if missing and missing[1] in names:
        return f"; for that node's address, add --contact {quote(missing[1])}"
    if "packet too long" in cause:
        return "; make room with build's --radio, --payload, --reply and --keyed"
    if re.match("(Import|ModuleNotFound)Error", cause):
        return (
            "; the emulator has no hardware: read it in node.sense(NAME, ...), and name a [[sensor]] so in a --scenario"
        )
    return ""
