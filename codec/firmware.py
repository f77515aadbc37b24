"""A firmware as boards hold it: its compiled files, and the manifest that lists them."""

import hashlib
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

from construct import Bytes, GreedyRange, Int8ub, Int16ub, Int24ub, PascalString, Struct

ID_BYTES = 3
MAX_FILE_BYTES = 65_535

_HASH_BYTES = 16
_BLOCK_BYTES = 4096  # of littlefs, which gives a file whole blocks, and a folder two
_INLINE_BYTES = 500  # a smaller file lies within its folder's blocks, on the boards that have little room
_SPARE_BLOCKS = 8  # for the board's other files, and for littlefs to work in

MANIFEST = GreedyRange(Struct("hash" / Bytes(_HASH_BYTES), "size" / Int16ub, "name" / PascalString(Int8ub, "utf8")))
FETCH = Struct("hash" / Bytes(_HASH_BYTES), "size" / Int16ub, "bytecode" / Int8ub, "room" / Int24ub)


def _hash(data: bytes) -> bytes:
    return hashlib.sha256(data).digest()[:_HASH_BYTES]


@dataclass(frozen=True)
class Firmware:
    files: Mapping[str, bytes] = field(repr=False)  # by their paths within node_runtime
    sources: Mapping[str, bytes] = field(repr=False)

    @cached_property
    def manifest(self) -> bytes:
        entries = [{"hash": _hash(data), "size": len(data), "name": name} for name, data in sorted(self.files.items())]
        return bytes(MANIFEST.build(entries))

    @cached_property
    def id(self) -> str:
        return _hash(self.manifest)[:ID_BYTES].hex()

    @property
    def bytecode(self) -> int:
        """The major version of its bytecode."""
        return self.files["__init__.mpy"][1]

    def on_board(self) -> dict[str, bytes]:
        """Return the files by their paths within the folder that holds the firmware."""
        return {"manifest": self.manifest} | {f"node_runtime/{name}": data for name, data in self.files.items()}

    @cached_property
    def by_id(self) -> dict[bytes, bytes]:
        """The files and the manifest, by the ids under which boards ask for them."""
        return {_hash(data)[:4]: data for data in (self.manifest, *self.files.values())}

    @cached_property
    def description(self) -> bytes:
        """What a board is told when it is to fetch this firmware."""
        files = self.on_board()
        folders = {path.rpartition("/")[0] for path in files}
        blocks = (
            sum(math.ceil(len(data) / _BLOCK_BYTES) for data in files.values() if len(data) > _INLINE_BYTES)
            + 2 * len(folders)
            + _SPARE_BLOCKS
        )
        facts = {"hash": _hash(self.manifest), "size": len(self.manifest), "bytecode": self.bytecode}
        return bytes(FETCH.build(facts | {"room": blocks * _BLOCK_BYTES}))
