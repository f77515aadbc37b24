"""What a node remembers for a while, in bounded memory: the packets that it has seen, and searches and paths."""

from array import array
from struct import pack_into

from node_runtime.portable import const
from node_runtime.timers import Timer

if False:  # for the type checker alone; this compiles to nothing
    from typing import Any

    from node_runtime.net.link import Link

_FEW_BUCKETS = const(32)


class DuplicateFilter:
    """The ids of the latest packets, in a ring, with a hash table whose chains run from newer ids to older ones.

    All ids are equally long. The ring is reserved if that length is given, and otherwise grows while the heap has room.
    """

    def __init__(self, packets: int, id_bytes: int = 0) -> None:
        self._packets, self._id_bytes, self._format = packets, id_bytes, f"{id_bytes}s"
        self._places = packets if id_bytes else 0
        self._ring = bytearray(self._places * id_bytes)
        kind = "B" if packets <= 256 else "H"
        self._older = array(kind, [0] * self._places)  # for each place, the next one in its chain
        self._buckets = packets // 2 if id_bytes else _FEW_BUCKETS
        self._chains = array(kind, [0] * self._buckets)  # for each bucket, its first place
        self._newest = -1  # until there is one

    def holds(self, packet_id: bytes, add: bool = False) -> bool:
        """Say whether the ring holds this id. With `add`, it then becomes the newest, whether it was held or not."""
        bucket, newest, packets = hash(packet_id) % self._buckets, self._newest, self._packets
        place, age, is_held = self._chains[bucket], -1, False
        # A chain's last link leads to some place that is in use, so it ends where the ages stop rising.
        while newest >= 0 and not is_held and age < (age := (newest - place) % packets):
            place, is_held = self._older[place], self._ring.startswith(packet_id, place * self._id_bytes)
        if add:
            place = (newest + 1) % packets
            if place == self._places:
                self._grow(len(packet_id))
            pack_into(self._format, self._ring, place * self._id_bytes, packet_id)
            self._older[place] = self._chains[bucket]
            self._chains[bucket] = self._newest = place
        return is_held

    def add(self, packet_id: bytes) -> bool:
        return self.holds(packet_id, True)

    def _grow(self, id_bytes: int) -> None:
        self._id_bytes, self._format = id_bytes, f"{id_bytes}s"
        self._newest = self._packets - 1 if self._places else -1  # so the next id goes first if the heap is full
        self._ring[self._places * id_bytes :] = bytes(id_bytes)
        self._older.append(0)
        self._places += 1


class CacheEntry:
    """An entry is looked up by a node, its origin, and by what that node seeks or sends."""

    def __init__(self, origin: int, target: "Any") -> None:
        self.origin = origin
        self.target = target
        self.added_at = 0


class ExpiringCache:
    """At most `size` entries, each of which is kept for so many slots."""

    def __init__(self, link: "Link", size: int, slots: int) -> None:
        self.all: list[Any] = []  # oldest first
        self._timers = link.timers
        self._size = size
        self._life_ms = slots * link.slot_ms
        self._all_expired = Timer(link.timers, self.all.clear)  # before the clock wraps, and makes them look new

    def find(self, origin: int, target: "Any") -> "Any":
        entries = self.all
        while entries and self._timers.since(entries[0].added_at) >= self._life_ms:
            entries.pop(0)
        for entry in entries:
            if entry.origin == origin and entry.target == target:
                return entry
        return None

    def is_full(self) -> bool:
        return len(self.all) == self._size

    def add(self, entry: CacheEntry) -> "Any":
        """Add an entry, in place of any with the same key. If that takes the oldest one's room, return that one."""
        self.remove(entry.origin, entry.target)
        oldest = self.all.pop(0) if self.is_full() else None
        entry.added_at = self._timers.now
        self._all_expired.start(self._life_ms)
        self.all.append(entry)
        return oldest

    def remove(self, origin: int, target: "Any") -> None:
        entry = self.find(origin, target)
        if entry:
            self.all.remove(entry)
