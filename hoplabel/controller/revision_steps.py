"""What a revision in place does at one board. Each answer says which image the board holds, and goes on record."""

from collections.abc import Callable
from typing import Any

from codec import mgmt, mgmt_auth
from codec.mgmt import LABEL_REPORT, LABEL_STATUS, STATUS, STATUS_HEAD, Flag, Opcode
from codec.mgmt_auth import UpdateKey
from codec.serial import parse
from hoplabel.controller.holdings import Holdings
from hoplabel.controller.source_route import RefusedError, SourceRoute, SourceRoutes, UnreachableError
from hoplabel.controller.update_steps import MAX_TEST_BOOT_WAITS, TRIES, ask_genuine, slots_for_test_boot

OTHER_BUILD = "it runs another build"

_UNFIT = bytes(4)  # the hash of no image


class RevisionSteps:
    def __init__(
        self, holdings: Holdings, routes: SourceRoutes, key: UpdateKey, nonces: Callable[[int], bytes]
    ) -> None:
        self._holdings, self._records, self._routes = holdings, holdings.records, routes
        self._key, self._nonces = key, nonces
        self.statuses: dict[str, Any] = {}  # the latest of each board that can be revised
        self.of_release_0_2: set[str] = set()
        self.mismatches = 0  # how often a board has held another image than the records said
        self.revised: set[str] = set()
        self.told_unfit: set[str] = set()

    def forget_checks(self) -> None:
        """Have the next revision check its boards anew."""
        self.statuses.clear()
        self.of_release_0_2.clear()
        self.mismatches = 0

    async def check(self, route: SourceRoute, name: str) -> None:
        """Find out what a board holds, and tell it whether it is fit to answer searches."""
        expected = mgmt.image_hash(self._holdings.image(name))
        verdict = _UNFIT if self._records.boards[name].is_absent else expected
        if status := await self._settled(route, name, bytes([Opcode.CHECK]) + verdict):
            if verdict == status.image_hash:
                self.told_unfit.discard(name)
            else:
                self.told_unfit.add(name)
            await self._note(route, name, status)

    async def read(self, route: SourceRoute, name: str) -> Any:
        """Return a board's `LABEL_REPORT`, or None if the board is of release 0.2."""
        if report := await self._ask(route, name, bytes([Opcode.READ, 0]) + self._nonces(4), LABEL_REPORT):
            self._hold(name, report.image)
        return report

    async def revise(self, route: SourceRoute, name: str, image: bytes) -> None:
        """Have a board that was checked replace its image. It must hold the one that the records say."""
        old = self._holdings.image(name)
        for _ in range(TRIES):
            if self._holdings.image(name) != old or old == image:
                break
            self._records.note(name, ordered=image)  # a host that is killed now cannot know which of the two it has
            status = await self._send(route, name, Opcode.REVISE, mgmt.order(old, image))
            if status.image_hash == mgmt.image_hash(image):
                self._holdings.note(name, image)
            must_restart = status.flags & Flag.UNSETTLED and name in self._holdings.relays  # a leaf would sleep then
            if must_restart or status.image_hash != mgmt.image_hash(image):
                await self.check(route, name)  # which waits for the restart
        if self._holdings.image(name) != image:
            raise RefusedError("it does not take its new label")
        if old != image:
            self.revised.add(name)

    async def mark(self, route: SourceRoute, name: str, mark: bytes) -> None:
        for _ in range(TRIES):
            await self._send(route, name, Opcode.MARK, mark)
            if (report := await self.read(route, name)) and report.mark == mark:
                return
        raise RefusedError("it does not note the revision")

    async def _send(self, route: SourceRoute, name: str, opcode: Opcode, body: bytes) -> Any:
        command = mgmt_auth.command(self._key.of(name), self.statuses[name].counter, opcode, body)
        if not (status := await self._ask(route, name, command, LABEL_STATUS)):
            raise UnreachableError  # another board has taken its place
        return status

    async def _settled(self, route: SourceRoute, name: str, request: bytes) -> Any:
        for _ in range(MAX_TEST_BOOT_WAITS):
            status = await self._ask(route, name, request + self._nonces(4), LABEL_STATUS)
            if not (status and status.flags & Flag.UNSETTLED):
                return status
            await self._routes.session.sleep(slots_for_test_boot(self._routes.timing) / 2)
        raise UnreachableError

    async def _ask(self, route: SourceRoute, name: str, request: bytes, layout: Any) -> Any:
        """Return a board's answer, or None if it is of release 0.2, which answers with a plain status."""
        answer = await ask_genuine(route, name, self._key, request)
        is_old = not parse(STATUS_HEAD, answer).flags & Flag.AFTER_0_2
        status = parse(STATUS if is_old else layout, answer)
        if (status.current[:4] if is_old else status.bundle).hex() != self._holdings.target.digest[:8]:
            self._records.note(name, build="", is_straggler=True)
            raise RefusedError(OTHER_BUILD)
        self._records.note(name, build=self._holdings.target.digest)
        if is_old:
            self.of_release_0_2.add(name)
            self._records.note(name, firmware="0.2", ordered=b"")
            return None
        self.of_release_0_2.discard(name)
        if self._records.boards[name].firmware in (None, "0.2"):
            self._records.note(name, firmware="0.3")
        self.statuses[name] = status
        return status

    async def _note(self, route: SourceRoute, name: str, status: Any) -> None:
        known = self._holdings.image(name), self._records.boards[name].ordered, self._holdings.target_image(name)
        if image := next((each for each in known if each and mgmt.image_hash(each) == status.image_hash), b""):
            self._hold(name, image)
        else:
            await self.read(route, name)

    def _hold(self, name: str, image: bytes) -> None:
        if image != self._holdings.image(name):
            self.mismatches += 1
        self._holdings.note(name, image)
