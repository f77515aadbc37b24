"""Working out a revision in place: which labels the boards should get, and in which order."""

from collections.abc import Collection
from typing import NamedTuple

from codec.bundle import Bundle
from hoplabel.controller.holdings import Holdings, label_in


class Rollout(NamedTuple):
    wanted: Bundle  # without the nodes that are absent or cut off
    waves: list[dict[str, bytes]]  # the images for the relays
    leaves: dict[str, bytes]  # no route leads through a leaf, so these can go last

    @property
    def relays(self) -> list[str]:
        return list(dict.fromkeys(name for wave in self.waves for name in wave))


class Planner:
    """It reads the records when it is made, so that the slow part, `rollout`, can run in another thread."""

    def __init__(self, holdings: Holdings, joining: Collection[str], *, from_target: bool) -> None:
        """The labels are mended from the target, or else from what the boards hold, which changes fewer."""
        from host_preprocess.mending.revisions import present_part  # numba takes a second to import

        start = holdings.target if from_target else holdings.bundle()
        absent, lost_links = holdings.absent.difference(joining), holdings.records.healing.lost_links
        self._part = part = present_part(start, holdings.roots, absent, lost_links)
        self._needs_mending = start is not holdings.target or len(part.links) < len(start.links)
        self._held = {name: holdings.image(name) for name in holdings.reachable if name in part}
        self._relays = [name for name in self._held if name in holdings.relays]
        self._renumbered = {name for name in self._relays if not holdings.has_its_id(name)}
        # A relay that becomes a leaf does so last, when no route leads through it any more.
        retiring = sorted(self._held.keys() - holdings.relays - holdings.sleepers)
        self._leaving = holdings.labels_besides(part) + [label_in(self._held[name]) for name in retiring]
        self._image_with, self._doubted = holdings.image_with, holdings.doubted

    def rollout(self) -> Rollout:
        from host_preprocess.mending.revisions import mended
        from host_preprocess.mending.rollout import rollout

        wanted, held, relays = mended(self._part) if self._needs_mending else self._part, self._held, self._relays
        images = {name: self._image_with(name, wanted.labels[wanted.id_of(name)]) for name in held}
        changed = {name: image for name, image in images.items() if image != held[name]}
        # No label leads to a new id yet, so a board can take one at once.
        first = {name: images[name] for name in relays if name in self._renumbered}
        before = [label_in(first.get(name, held[name])) for name in relays]
        waves = [
            {relays[row]: self._image_with(relays[row], label) for row, label in wave.items()}
            for wave in rollout(before, [label_in(images[name]) for name in relays], self._leaving)
        ]
        visited = {name for wave in waves for name in wave}
        first |= {name: changed[name] for name in relays if name in changed and name not in visited}  # for settings
        unsure = changed.keys() | self._doubted
        leaves = {name: images[name] for name in held if name in unsure and wanted.is_leaf[wanted.id_of(name)]}
        return Rollout(wanted, [first, *waves] if first else waves, leaves)
