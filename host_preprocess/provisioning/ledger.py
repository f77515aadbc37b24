"""The ledger: which board is which node, and what it was last given."""

import hashlib
import json
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from pathlib import Path

from filelock import FileLock, Timeout

from codec.bundle import Bundle, load
from codec.label import CRC_BYTES
from codec.support.errors import InputError
from codec.support.files import read_file, write_file

VERSION = 1
NO_APP = "0" * 8
_MAX_BYTES = 1 << 30


@dataclass
class Entry:
    board: str  # its unique id; empty if it has none
    port: str
    build: str = ""  # a digest of all names and labels; empty while the node is reserved and not yet flashed
    air: str = ""  # a digest of the radio, its settings, the key and the build that was flashed
    link: str = ""  # the same without the build, so that it outlasts an update
    app: str = ""  # the start of its application's SHA-256, or NO_APP; empty if that is not known

    def hears(self, other: "Entry") -> bool:
        """Say whether two boards can hear each other, as far as their entries tell."""
        if self.link and other.link:
            return self.link == other.link
        return self.air == other.air or not (self.air and other.air)


def ledger_of(net: Path) -> Path:
    return net.with_name(f"{net.name}.ledger.json")


def keep_if_in_use(net: Path, successor: Bundle) -> Path | None:
    """Before `net` is replaced, copy it if its ledger says that boards run it. An update will need it."""
    with suppress(InputError):
        old = load(net) if ledger_of(net).exists() else None
        if old and (old.digest, old.revision) != (successor.digest, successor.revision):
            copy = net.with_stem(f"{net.stem}.{old.revision[:8]}")
            ledger = Ledger(ledger_of(net), old)
            digest = ledger.as_on_air().digest
            if digest in ledger.handed_out or any(entry.build == digest for entry in ledger.entries.values()):
                old.save(copy)
                return copy
    return None


def _label_digest(bundle: Bundle, name: str) -> str:
    """Digest what the revisions of a build can change on a node's board. The build id has no part in it."""
    node = bundle.id_of(name)
    role = bundle.groups[node] if bundle.groups else "", bool(len(bundle.leaves))
    return hashlib.sha256(json.dumps(role).encode() + bundle.labels[node][3:-CRC_BYTES]).hexdigest()[:16]


class Ledger:
    def __init__(self, path: Path, bundle: Bundle) -> None:
        self.path, self._bundle = path, bundle
        self.build = bundle.digest
        self.handed_out: list[str] = []  # the digests of builds that went to folders or images, so to unknown boards
        self.replaced: list[str] = []  # the digests of builds that an update has replaced
        # The revisions of a build share its digest, so for such a build each node's label is on record too.
        self.labels: dict[str, str] = {}
        self.outdated: set[str] = set()  # the nodes that are not known to have their label of this revision
        self.entries = self.read() if path.exists() else {}

    def read(self) -> dict[str, Entry]:
        data = read_file(self.path, _MAX_BYTES)
        try:
            content = json.loads(data)
            if (version := content["version"]) == VERSION:
                self.handed_out, self.replaced = (list(content.get(key, ())) for key in ("handed_out", "replaced"))
                self.labels = dict(content.get("labels", {}))
                self._find_outdated()
                return {name: Entry(**entry) for name, entry in content["nodes"].items()}
        except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
            raise InputError(f"{self.path} is damaged or not a ledger: restore it, or name another --ledger") from None
        raise InputError(f"{self.path} has ledger version {version!r}, which needs a newer hoplabel")

    def _find_outdated(self) -> None:
        names = self._bundle.names if self._bundle.lineage else ()
        self.outdated = {name for name in names if self.labels.get(name) != _label_digest(self._bundle, name)}

    def _note_label(self, name: str) -> None:
        self.labels.pop(name, None)
        self.outdated.discard(name)
        if self._bundle.lineage and name in self._bundle:
            self.labels[name] = _label_digest(self._bundle, name)

    def inherit(self, earlier: "Ledger") -> None:
        """Take over an earlier ledger's records of the nodes that this one lacks."""
        self.labels |= {name: label for name, label in earlier.labels.items() if name not in self.entries}
        self.entries = earlier.entries | self.entries
        self._find_outdated()

    def as_on_air(self) -> Bundle:
        """Return the ledger's bundle with the build id that an update has given it, if one has."""
        others = {entry.build for entry in self.entries.values()} - {"", self.build}
        for variant in self._bundle.usual_variants() if others else ():
            if variant.digest in others:
                self._bundle, self.build = variant, variant.digest
                break
        return self._bundle

    def all_records_of(self, name: str) -> list[tuple[Path, Entry]]:
        """List a node's entries in this ledger and in those beside it, which are mostly of earlier builds."""
        ledgers = [self, *self._siblings]
        return [(ledger.path, ledger.entries[name]) for ledger in ledgers if name in ledger.entries]

    @cached_property
    def _siblings(self) -> list["Ledger"]:
        siblings = []
        for path in sorted(set(self.path.parent.glob("*.ledger.json")) - {self.path}):
            with suppress(InputError):
                siblings.append(Ledger(path, self._bundle))
        return siblings

    def nodes_of(self, board: str) -> list[str]:
        """List the nodes that are recorded or reserved for the board with this unique id."""
        return [name for name, entry in self.entries.items() if board and entry.board == board]

    def reserve(self, name: str, board: str, port: str) -> None:
        """Set a node aside before its board is written to, so that a crash cannot give the node out twice."""
        if name not in self.entries:
            self.entries[name] = Entry(board, port)
            self.write()

    def record(self, name: str, entry: Entry, held: str | None) -> None:
        """Record a flashed board as the last entry. Free the node that it `held`, and those reserved for it.

        Any other node with this board's id stays, since it may be on another board that reports the same id.
        """
        for other in self.nodes_of(entry.board):
            if other == held or not self.entries[other].build:
                del self.entries[other]
        self.entries.pop(name, None)
        self.entries[name] = entry
        self._note_label(name)
        self.write()

    def record_updates(self, apps: Mapping[str, str], build: str, known: Mapping[str, Entry]) -> None:
        """Record the nodes that were updated. `known` says which boards they are, where this ledger does not."""
        for name, app in apps.items():
            own = self.entries.get(name)
            entry = own if own and own.build else known.get(name, Entry("", ""))
            self.entries[name] = replace(entry, build=build, app=app)
            self._note_label(name)
        self.write()

    def write(self) -> None:
        content = {"version": VERSION, "nodes": {name: asdict(entry) for name, entry in self.entries.items()}}
        labels = {name: label for name, label in self.labels.items() if name in self.entries}
        optional = {"handed_out": self.handed_out, "replaced": self.replaced, "labels": labels}
        content |= {key: digests for key, digests in optional.items() if digests}
        write_file(self.path, json.dumps(content, indent=1).encode() + b"\n")

    def status(self) -> dict[str, list[str]]:
        """Group the names by state, in the site file's order. `retired` nodes were flashed, and are not in this bundle.

        A board is on an old build if it could not talk to the one that was flashed last with these labels, or
        if its label is of another revision. It has an `other_app` if most have another.
        """
        flashed = [entry for entry in self.entries.values() if entry.build == self.build and entry.air]
        groups: dict[str, list[str]] = {"flashed": [], "old_build": [], "missing": []}
        for node in self._bundle.site_order:
            name = self._bundle.names[node]
            entry = self.entries.get(name)
            if not (entry and entry.build):
                groups["missing"].append(name)
            elif entry.build == self.build and name not in self.outdated and (not flashed or entry.hears(flashed[-1])):
                groups["flashed"].append(name)
            else:
                groups["old_build"].append(name)
        apps = {name: self.entries[name].app for name in groups["flashed"] + groups["old_build"]}
        usual = [app for app, _ in Counter(app for app in apps.values() if app not in ("", NO_APP)).most_common(1)]
        return groups | {
            "retired": sorted(self.entries.keys() - set(self._bundle.names)),
            "without_app": [name for name, app in apps.items() if app == NO_APP],
            "other_app": [name for name, app in apps.items() if app not in ("", NO_APP, *usual)],
        }


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Have a ledger for this run alone, since two runs at once could hand one node to two boards."""
    lock = FileLock(f"{path}.lock", timeout=0)
    try:
        lock.acquire()
    except Timeout:
        raise InputError(f"another hoplabel flash or update is using {path}: give one run all the ports") from None
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
    try:
        yield
    finally:
        lock.release()


def note_handed_out(path: Path, bundle: Bundle) -> None:
    """Note that boards may run this bundle although none is on record, so that `build` does not overwrite it."""
    with suppress(InputError), locked(path):  # writing a folder needs no ledger, so it must not fail for want of one
        ledger = Ledger(path, bundle)
        if ledger.build not in ledger.handed_out:
            ledger.handed_out.append(ledger.build)
            ledger.write()
