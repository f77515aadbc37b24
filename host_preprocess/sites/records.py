"""The types that pass between the readers and the checks: the user's hints, a file's layers, and their records."""

from collections.abc import Callable, Iterable, Sequence
from operator import index
from typing import NamedTuple, SupportsIndex

from codec.support.arrays import Floats
from codec.support.errors import InputError
from host_preprocess.sites.link_list import LinkList

Column = dict[int, str]  # the filled cells, by the index of their record
CellReader = Callable[[int], str]  # returns one column's cell for the record with the given index


def as_column(cells: Iterable[str]) -> Column:
    return {row: cell for row, cell in enumerate(cells) if cell}


class NoPositionsError(InputError):
    """A layer has no positions, so another layer of the file may be the one that is meant."""


class Hints(NamedTuple):
    """The values of --x, --y, --id, --crs and --layer."""

    x: str | None = None
    y: str | None = None
    name: str | None = None
    crs: str | None = None
    layer: str | None = None
    needs_positions: bool = True  # or else links from another file give a node its place
    reads_settings: bool = False


class Records(NamedTuple):
    """The nodes that a reader found in a layer, before they are checked."""

    place_word: str  # "line", "feature"
    places: Sequence[int]
    points: Floats  # NaN where a record has no position
    columns: dict[str, Column]  # those that may hold names, MAC addresses, roles or groups
    crs: str | None  # None: degrees if the numbers allow it
    notes: list[str]
    radio_range: float | None = None
    links: LinkList | None = None
    keys: Sequence[str] = ()  # what the links call each record
    is_fallback: bool = False  # such as outlines, or numbers under no title: a plainer layer wins
    id_choices: Sequence[tuple[str, CellReader]] = ()  # each column that --id could name, under that name

    def place(self, row: SupportsIndex) -> str:
        """Return a record's place for a message, such as "line 3"."""
        return f"{self.place_word} {self.places[index(row)]}"

    def cells(self, title: str) -> list[str]:
        """Return a column's cell for every record, including the empty ones."""
        column = self.columns[title]
        return [column.get(row, "") for row in range(len(self.places))]


class Layer(NamedTuple):
    """A part of a file that may hold a site: a sheet, a GIS layer, a list in JSON, or all of a simple file."""

    name: str
    read: Callable[[Hints], Records]
    read_links: Callable[[Sequence[str]], LinkList] | None = None  # if it can be a table of links alone
