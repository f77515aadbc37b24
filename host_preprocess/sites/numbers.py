"""Coordinates as people write them."""

import math
import re
import unicodedata
from collections.abc import Iterable

from codec.support.errors import InputError

_MISSING = frozenset(("", "-", "--", "?", "na", "n/a", "#n/a", "nan", "null", "none", "nil", "unknown", "\\n"))
_FAILED = re.compile(r"[*#]{2,} ?[nsew]?|#(value!|ref!|div/0!|num!|name\?|null!)")  # to fit, or to be worked out
_LOOK_ALIKES = str.maketrans("\u2212\u2013\u2014\u2019\u2032\u201d\u2033\u00ba", "---''\"\"°")
_PART = r"(\d+(?:[.,]\d+)?)"
_ANGLE = re.compile(rf"([+-]?){_PART}\s*[°d:]\s*(?:{_PART}\s*['m:]?\s*(?:{_PART}\s*(?:\"|'')?)?)?")
_SPACED_ANGLE = re.compile(r"(\d{1,3}) +(\d{1,2}(?:[.,]\d+)?)(?: +(\d{1,2}(?:[.,]\d+)?))?")
_COMPASS = re.compile(r"([NSEW])\s*(.*[\d°'\"])|(.*[\d°'\"])\s*([NSEW])", re.IGNORECASE)
_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.IGNORECASE)
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}([ ',]\d{3})+(\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}([ '.]\d{3})+(,\d*)?"),
}
_EITHER_WAY = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


def _tidy(cell: str) -> str:
    return unicodedata.normalize("NFKC", cell.translate(_LOOK_ALIKES)).strip().removeprefix("'")


def is_missing(cell: str) -> bool:
    return (text := _tidy(cell).lower()) in _MISSING or bool(_FAILED.fullmatch(text))


def compass_letter(cell: str) -> str:
    """N, S, E or W; empty if the cell has none."""
    match = None if _PLAIN.fullmatch(cell) else _COMPASS.fullmatch(_tidy(cell))
    return (match[1] or match[4]).upper() if match else ""


def decimal_mark(cells: Iterable[str], separator: str) -> str:
    """The mark that settles a cell such as 1,234, judging by the cells that leave no doubt."""
    sure, doubtful, has_hundreds = set(), {}, False
    for cell in cells:
        marks = [character for character in cell if character in ".,"]
        has_hundreds |= len(cell) == 3 and cell.isdigit()  # 950 beside 1.020, where semicolons go with decimal commas
        if marks and _EITHER_WAY.fullmatch(cell):
            doubtful[marks[0]] = cell
        elif marks:
            sure.add(marks[-1] if marks.count(marks[-1]) == 1 else ".,".replace(marks[-1], ""))
    if len(sure) == 1:
        return sure.pop()
    if "," not in doubtful and not (doubtful and (sure or (has_hundreds and separator == ";"))):
        return "."
    if not sure and doubtful.keys() == {","} and separator == ";":
        return ","
    example = doubtful.get(",") or doubtful["."]
    raise InputError(
        f"{example!r} could hold a decimal or a thousands mark: save numbers with a decimal point and no grouping"
    )


def number(cell: str, decimal: str = "") -> float:
    """The cell's value; NaN if it holds none. With no `decimal` mark given, a lone point or comma is one."""
    if decimal != "," and _PLAIN.fullmatch(cell):
        value = float(cell)
    elif is_missing(cell):
        return math.nan
    else:
        value = _spelled_number(cell, decimal)
    if math.isinf(value):
        raise InputError(f"{cell!r} is not a finite number")
    return value


def _spelled_number(cell: str, decimal: str) -> float:
    text, sign = _tidy(cell), 1
    if text.lower().lstrip("+-") in ("inf", "infinity", "∞"):
        return math.inf
    if match := _COMPASS.fullmatch(text):
        text, sign = (match[2] or match[3]).strip(), -1 if compass_letter(text) in "SW" else 1
        if text.startswith("-"):
            raise InputError(f"{cell!r} has both a minus sign and a compass letter")
        if spaced := _SPACED_ANGLE.fullmatch(text):  # without the letter, it could be a row of numbers
            text = ":".join(filter(None, spaced.groups()))
    if angle := _ANGLE.fullmatch(text):
        degrees, minutes, seconds = (float((part or "0").replace(",", ".")) for part in angle.groups()[1:])
        if minutes < 60 and seconds <= 60:
            return (-sign if angle[1] == "-" else sign) * (degrees + minutes / 60 + seconds / 3600)
    if decimal and _GROUPED[decimal].fullmatch(text):
        text = re.sub(rf"[^-\d{decimal}]", "", text)
    if not _PLAIN.fullmatch(text := text.replace(",", ".")):
        raise InputError(f"{cell!r} is not a number")
    return sign * float(text)


def is_number(cell: str) -> bool:
    for decimal in ".,":
        try:
            return not math.isnan(number(cell, decimal))
        except InputError:
            continue
    return False
