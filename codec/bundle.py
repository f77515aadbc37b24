"""The bundle (`.hop`): one build's labels with the names, positions, links and settings behind them."""

import difflib
import hashlib
import json
from collections.abc import Container, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import count, islice
from typing import TYPE_CHECKING

import numpy as np

from codec.bundle_file import MAX_BYTES, Contents, decode_contents, encode_bundle, node_ids
from codec.graph.links import link_costs, link_matrix
from codec.graph.survey import MIN_PDR
from codec.label import CRC_BYTES, ZONE_KINDS, Kind, id_bits_in, kind_in, with_crc
from codec.support.arrays import Flags, Floats, Ints
from codec.support.errors import FormatError, InputError
from codec.support.files import PathLike, read_file, write_file

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_NAMES_SEARCHED = 20_000  # for a likely misspelling; difflib is slow
_USUAL_VARIANTS = 12


@dataclass(frozen=True, eq=False)
class Bundle(Contents):
    """A built network: the `Contents` of its file, and what follows from them."""

    @property
    def build_id(self) -> str:
        return self.labels[0][1:3].hex()

    @property
    def digest(self) -> str:
        """A hash that tells builds apart. The revisions of a build share it, as they share the shorter build id."""
        return self.lineage.digest if self.lineage else self.revision

    @cached_property
    def revision(self) -> str:
        """A hash of the names, the groups and the labels."""
        return hashlib.sha256(json.dumps([*self.names, *self.groups]).encode() + b"".join(self.labels)).hexdigest()[:16]

    def with_build_id(self, build_id: str) -> "Bundle":
        """Return the same labels under another build id. They then begin a lineage of their own."""
        if build_id == self.build_id:
            return self
        stamp = bytes.fromhex(build_id)
        other = replace(self, labels=[with_crc(label[:1] + stamp + label[3:-CRC_BYTES]) for label in self.labels])
        return replace(other, lineage=replace(self.lineage, digest=other.revision)) if self.lineage else other

    def _variants(self) -> Iterator["Bundle"]:
        yield self
        seed = self.with_build_id("0000").revision
        for number in count():
            yield self.with_build_id(hashlib.sha256(f"{seed} {number}".encode()).hexdigest()[:4])

    def apart_from(self, taken_ids: Container[str]) -> "Bundle":
        """Return the bundle under a build id that is not taken, which is its own if that can be.

        Frames name only the build id, so two bundles that boards may hold at once must not share one. They do if only
        groups differ between them.
        """
        return next(each for each in self._variants() if each.build_id not in taken_ids)

    def usual_variants(self) -> Iterator["Bundle"]:
        """Yield what `apart_from` is at all likely to return."""
        return islice(self._variants(), _USUAL_VARIANTS)

    @property
    def kind(self) -> Kind:
        try:
            return Kind(kind_in(self.labels[0]))
        except ValueError:
            raise InputError("the bundle's labels are of a kind that needs a newer hoplabel") from None

    @property
    def compact(self) -> bool:
        """Whether its nodes use the compact frame."""
        return self.kind in ZONE_KINDS

    @property
    def has_positions(self) -> bool:
        """Whether every node has a position."""
        return self.settings.disk_graph or (bool(self.points.any()) and not len(self.unplaced))

    @property
    def min_pdr(self) -> float:
        return self.survey.min_pdr if self.survey else MIN_PDR

    @property
    def site_order(self) -> list[int]:
        """The nodes as the site file lists them, which is how users see them."""
        nodes: list[int] = self.rows.argsort().tolist()
        return nodes

    @cached_property
    def is_leaf(self) -> Flags:
        return np.isin(np.arange(len(self)), self.leaves)

    def link_costs(self, links: Ints) -> Floats:
        """Return the cost of a link between each pair of nodes, in ranges, hops or ETX."""
        return link_costs(self.points, links, self.settings.radio_range, self.settings.cost, self.survey)

    @cached_property
    def costs(self) -> "csr_array":
        """The links as a symmetric sparse matrix of their costs."""
        return link_matrix(len(self), self.links, self.link_costs(self.links))

    @cached_property
    def ids(self) -> Ints:
        """Each node's id in frames. That is its index in the bundle, unless the build has room to mend."""
        return node_ids(self.labels) if self.lineage else np.arange(len(self))

    @property
    def id_space(self) -> int:
        """A bound on the ids, which decides how many bytes an id takes in a frame."""
        return 1 << id_bits_in(self.labels[0]) if self.lineage else len(self)

    def node_with(self, node_id: int) -> int | None:
        """Return the index of the node that has this id in frames, if there is one."""
        node = int(self.ids.searchsorted(node_id))
        return node if node < len(self) and self.ids[node] == node_id else None

    def name_with(self, node_id: int) -> str | None:
        """Return the name of the node that has this id in frames, or had it in an earlier revision."""
        if (node := self.node_with(node_id)) is not None:
            return self.names[node]
        return self.lineage.retired.get(node_id) if self.lineage else None

    @cached_property
    def _indices(self) -> dict[str, int]:
        return {name: node for node, name in enumerate(self.names)}

    def __contains__(self, name: str) -> bool:
        return name in self._indices

    def id_of(self, name: str) -> int:
        """Return the node's index in the bundle."""
        name = str(name)
        if name not in self._indices:
            alike = difflib.get_close_matches(name, self.names[:_NAMES_SEARCHED])
            examples = ", ".join(map(repr, alike or [self.names[node] for node in self.site_order[:3]]))
            raise InputError(f"no node is named {name!r}; the {'nearest' if alike else 'first'} names are {examples}")
        return self._indices[name]

    def changed_since(self, old: "Bundle") -> list[str]:
        """List the nodes that are new, or whose labels differ from the old bundle's, in the site file's order."""
        labels = dict(zip(old.names, old.labels, strict=True))
        return [self.names[node] for node in self.site_order if labels.get(self.names[node]) != self.labels[node]]

    def address(self, node: int) -> bytes:
        return self.labels[node][: self.address_bytes[node]]

    def neighbours(self, node: int) -> list[int]:
        ids: list[int] = self.costs.indices[self.costs.indptr[node] : self.costs.indptr[node + 1]].tolist()
        return ids

    def save(self, path: PathLike) -> None:
        write_file(path, encode_bundle(self))


def decode_bundle(data: bytes) -> Bundle:
    """Decode the bytes of a `.hop` file, or raise `FormatError`."""
    return Bundle(**vars(decode_contents(data)))


def load(path: PathLike) -> Bundle:
    """Read a `.hop` file."""
    try:
        return decode_bundle(read_file(path, MAX_BYTES))
    except FormatError as error:
        raise InputError(f"{path} is not a usable bundle: {error}") from None
