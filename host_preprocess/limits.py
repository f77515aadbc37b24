"""The largest input that hoplabel takes. Each is checked before the memory is spent."""

import psutil

from codec.support.errors import InputError

MAX_NODES = 1_000_000
MAX_LINKS = 50_000_000
MAX_NODES_ALL_PAIRS = 100_000
MAX_LINK_VISITS = 6e12  # about two hours of processor time
MAX_SITE_BYTES = 1 << 30
MAX_ARCHIVE_FILES = 10_000
MAX_ARCHIVE_DEPTH = 2
MAX_XML_DEPTH = 64
MAX_XML_ELEMENTS = 20_000_000
MAX_CELLS = 50_000_000
MAX_LAYERS = 1000  # that are looked for in JSON
MAX_COORDINATE = 1e15
BYTES_PER_LINK = 100
BYTES_PER_MEMBER = 72  # a build's peak memory for each node of each tree


def available_bytes() -> int:
    return int(psutil.virtual_memory().available)


def check_node_count(nodes: int, what: str) -> None:
    if nodes > MAX_NODES:
        raise InputError(f"{what} has more than {MAX_NODES:,} nodes, which is the limit")
