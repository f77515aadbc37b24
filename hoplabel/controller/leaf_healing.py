"""Healing's work with leaves. They sleep for minutes, so the rest of healing does not wait for them."""

from collections.abc import Callable, Collection

from codec.serial import News
from codec.support.errors import listing
from hoplabel.controller.controller import Controller
from hoplabel.controller.detection import Detector
from hoplabel.controller.jobs import LEAF_CHANCES
from hoplabel.controller.revision import Reviser


class LeafHealer:
    def __init__(self, controller: Controller, detector: Detector, log: Callable[[str], object]) -> None:
        self._controller, self._records, self._detector, self._log = controller, controller.records, detector, log
        self._silent: dict[str, set[str]] = {}  # each with the relays that have reported it
        self._pinging: set[str] = set()
        self._gone: set[str] = set()
        self.images: dict[str, bytes] = {}  # that are still to be sent
        self._chances = 0

    # Finding out

    def on_notice(self, reporter: str, news: int, name: str) -> None:
        if news == News.SILENT:
            self._silent.setdefault(name, set()).add(reporter)
        else:
            self._records.note(name, online=True)

    @property
    def to_ping(self) -> list[str]:
        return sorted(self._silent.keys() - self._pinging)

    async def ping(self, name: str) -> None:
        """Check a leaf by a ping, which waits for it to wake. If that fails, only a link to it may be lost."""
        self._pinging.add(name)
        since = self._controller.now()
        is_confirmed = (await self._controller.messenger.ping(name)).confirmed
        self._pinging.remove(name)
        reporters = self._silent.pop(name)
        if is_confirmed:
            return
        was_online = self._records.boards[name].online is not False
        self._controller.messenger.on_silence(name, since)
        if was_online and self._records.boards[name].online is False:
            self._gone.add(name)
            self._log(f"gone: {name} (a neighbour reported it silent). It is a leaf, so no label changes")
        if was_online or self._records.boards[name].online:
            lost_links = [link for link in self._records.healing.lost_links if name in link]
            for link in [*lost_links, *((name, reporter) for reporter in sorted(reporters))]:
                self._detector.doubt_link(*link, "a relay reported a leaf silent")

    def note_cut_off(self, names: Collection[str]) -> None:
        if newly := sorted(set(names) - self._gone):
            self._gone.update(newly)
            self._log(f"gone: {listing(newly)} (cut off, since no relay of theirs is left)")

    def note_returns(self) -> None:
        for name in sorted(name for name in self._gone if self._records.boards[name].online):
            self._gone.remove(name)
            self._log(f"back: {name} (it has been heard again)")

    # Sending labels

    def plan(self, images: dict[str, bytes]) -> None:
        """Send these images in place of any that still wait. A straggler gets its own when it is heard."""
        self.images = {name: image for name, image in images.items() if not self._records.boards[name].is_straggler}
        self._chances = LEAF_CHANCES

    def has_work(self, reviser: Reviser) -> bool:
        return bool(self.images) and reviser.runner.leaves_are_awake()

    async def work(self, reviser: Reviser) -> None:
        """Wake the leaves, or else give each one try, now that they have had the time to wake."""
        if reviser.runner.has_woken:
            failures = await reviser.send_to_leaves(self.images, patient=False)
            if revised := sorted(reviser.steps.revised.intersection(self.images)):
                self._controller.labels_sent += len(revised)
                self._controller.builds.add(reviser.holdings.bundle())
                self._log(f"mended the labels of these leaves: {listing(revised)}")
            self._chances -= 1
            self.images = {name: self.images[name] for name in failures}
        if not self._chances:
            for name in self.images:
                self._records.note(name, is_straggler=True)
            self.images = {}
        if self.images:
            await reviser.runner.wake_leaves()
