"""Which label each board holds, in a build that is revised in place.

The *target* is the revision that the user has chosen. Healing and silent boards make the boards differ from it, so the
records have the image of each board that does. They also say which boards are *absent*: the labels of all others lead
round those.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property

from codec.bundle import Bundle
from codec.bundle_file import node_ids
from codec.label import Kind
from codec.mgmt import IMAGE_SETTINGS_BYTES
from codec.node_config import final_mark, image_for
from hoplabel.controller.changes import by_island
from hoplabel.controller.records import Records
from node_runtime import Router

_BUILD_BYTES = 3  # at the start of a label: its version, its kind and the build id
_NEVER_ANSWERED = b"?"  # in place of the image of a new node, until its board has answered


def label_in(image: bytes) -> bytes:
    return image[IMAGE_SETTINGS_BYTES:]


class Holdings:
    def __init__(self, records: Records, target: Bundle, gateways: Sequence[str], healed_at: str | None) -> None:
        """`gateways` are those that work, the lead first. With `healed_at`, the boards watch their neighbours."""
        self.records, self.target, self.gateway = records, target, gateways[0]
        self._gateways, self._healed_at = gateways, healed_at
        self._settings: dict[tuple[str, bool], bytes] = {}

    @cached_property
    def _islands(self) -> dict[str, list[str]]:
        return by_island(self.target, self._gateways)

    @property
    def roots(self) -> list[str]:
        """One gateway in each island that has any. A node counts as cut off if it loses its way to that one."""
        return list(self._islands)

    @cached_property
    def reachable(self) -> list[str]:
        """The boards that the target's links join to a gateway."""
        return [name for island in self._islands.values() for name in island]

    @cached_property
    def relays(self) -> set[str]:
        """Those of the reachable boards that are no leaves. Only these can be absent."""
        return {name for name in self.reachable if not self.target.is_leaf[self.target.id_of(name)]}

    @property
    def sleepers(self) -> set[str]:
        """The boards that are leaves now, whatever the target makes them."""
        sleepers = {self.target.names[node] for node in self.target.leaves.tolist()}
        for name in self.differing if self.target.kind == Kind.LISTED else ():
            if getattr(Router(label_in(self.image(name))).table, "is_leaf", False):
                sleepers.add(name)
            else:
                sleepers.discard(name)
        return sleepers

    def has_link(self, a: str, b: str) -> bool:
        target = self.target
        return (
            bool({a, b} & self.relays)
            and a in target
            and b in target
            and target.id_of(b) in target.neighbours(target.id_of(a))
        )

    def image_with(self, name: str, label: bytes) -> bytes:
        """Return a board's image with the target's settings and this label."""
        node = self.target.id_of(name)
        key = self.target.groups[node] if self.target.groups else "", bool(self.target.is_leaf[node])
        if key not in self._settings:  # they differ only by group, and `construct` is slow
            self._settings[key] = image_for(self.target, node, self._healed_at)[:IMAGE_SETTINGS_BYTES]
        return self._settings[key] + label

    def target_image(self, name: str) -> bytes:
        return self.image_with(name, self.target.labels[self.target.id_of(name)])

    def image(self, name: str) -> bytes:
        """Return the image that a board of the target holds, as far as the host knows."""
        recorded = self.records.boards[name].image
        return recorded if self._is_of_the_build(recorded) else self.target_image(name)

    def has_never_answered(self, name: str) -> bool:
        """Say whether a node was added by a revision, and its board has not answered yet."""
        return self.records.boards[name].image == _NEVER_ANSWERED

    def note(self, name: str, image: bytes) -> None:
        self.records.note(name, image=b"" if image == self.target_image(name) else image, ordered=b"")

    def note_link(self, link: tuple[str, str], *, is_lost: bool) -> None:
        others = [each for each in self.records.healing.lost_links if each != link]
        self.records.note_healing(lost_links=[*others, link] if is_lost else others)

    def doubt(self, names: Iterable[str]) -> None:
        """Note that these boards must be checked, since they may hold other images than the records say."""
        with self.records.together():
            for name in sorted(set(self.reachable).intersection(names)):
                self.records.note(name, ordered=self.records.boards[name].ordered or self.image(name))

    @property
    def doubted(self) -> set[str]:
        """The boards whose records are not to be trusted until they are checked."""
        return {name for name in self.differing if self.records.boards[name].ordered or self.has_never_answered(name)}

    def _is_of_the_build(self, image: bytes) -> bool:
        return label_in(image)[:_BUILD_BYTES] == self.target.labels[0][:_BUILD_BYTES]

    def has_its_id(self, name: str) -> bool:
        """Say whether a board holds the id that the target gives it."""
        recorded = self.records.boards[name].image
        if not self._is_of_the_build(recorded):
            return True
        return label_in(recorded).startswith(self.target.address(self.target.id_of(name)))

    @property
    def absent(self) -> set[str]:
        return {name for name, board in self.records.boards.items() if board.is_absent and name in self.relays}

    @property
    def differing(self) -> list[str]:
        """The boards that are absent, or may hold another image than the target's."""
        boards = self.records.boards.items()
        return [name for name, each in boards if name in self.target and (each.is_absent or each.image or each.ordered)]

    @property
    def is_as_targeted(self) -> bool:
        """Whether every reachable board is there and holds the target's image, and no link is lost."""
        differing = self.differing
        return not (self.records.healing.lost_links or (differing and set(differing).intersection(self.reachable)))

    def bundle(self) -> Bundle:
        """Return the target with the labels that the boards hold, those of the absent too."""
        labels = list(self.target.labels)
        for name, board in self.records.boards.items():
            if name in self.target and self._is_of_the_build(board.image) and self.has_its_id(name):
                labels[self.target.id_of(name)] = label_in(board.image)
        return self.target if labels == list(self.target.labels) else replace(self.target, labels=labels)

    def labels_besides(self, wanted: Bundle) -> list[bytes]:
        """List the labels that boards may hold under ids that a revision does not have."""
        images = [self.image(name) for name in self.target.names if name not in wanted]
        for name, board in self.records.boards.items():
            if name not in wanted or not self.has_its_id(name):
                images += [board.image, board.ordered]
        labels = list(dict.fromkeys(label_in(image) for image in images if self._is_of_the_build(image)))
        ids = node_ids(labels).tolist() if labels else []
        return [label for label, each in zip(labels, ids, strict=True) if wanted.node_with(each) is None]

    def marks(self) -> list[str]:
        """Return the marks that the gateway may bear if nobody but this host has changed the labels."""
        return self.records.healing.marks or [final_mark(self.target).hex()]

    def retarget(self, new: "Holdings") -> None:
        """Express the records in terms of another revision. A relay that is new in it is absent until it answers."""
        records = self.records
        with records.together():
            records.note_healing(marks=self.marks())
            for name in self.target.names:
                image = _NEVER_ANSWERED if self.has_never_answered(name) else self.image(name)
                if name not in new.target or image != new.target_image(name):
                    records.note(name, image=image)
                elif records.boards[name].image:
                    records.note(name, image=b"")
            for name in new.target.names:
                if name not in self.target and not records.boards[name].image:
                    records.note(name, is_absent=name in new.relays, image=_NEVER_ANSWERED)
            links = [link for link in records.healing.lost_links if new.has_link(*link)]
            records.note_healing(lost_links=links)

    def commit(self) -> None:
        """Note that labels of the target are being sent, which lead round the nodes that it has removed.

        Until then `retarget` can be undone without a trace.
        """
        with self.records.together():
            for name, board in self.records.boards.items():
                is_absent = board.is_absent and name in self.relays if name in self.target else bool(board.image)
                if is_absent != board.is_absent:
                    self.records.note(name, is_absent=is_absent)

    def forget(self) -> None:
        """Note that the boards have been given a whole new build."""
        records = self.records
        with records.together():
            for name, board in records.boards.items():
                if board.is_absent or board.image or board.ordered:
                    records.note(name, is_absent=False, image=b"", ordered=b"")
            records.note_healing(marks=[], lost_links=[], trouble="")
