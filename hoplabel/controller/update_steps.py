"""What an update does at one board. Each step starts from the board's own status, so none is ever done twice."""

import json
import math
import secrets
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import Any

from codec import mgmt, mgmt_auth
from codec.bundle import Bundle
from codec.mgmt import APP_FRAGMENT, CHUNK_BYTES, LABEL_REPORT, STATUS, Flag, Opcode
from codec.mgmt_auth import UpdateKey
from codec.node_config import Provision, bank_for, final_mark, image_for
from codec.serial import parse
from hoplabel.controller.source_route import RefusedError, SourceRoute, SourceRoutes, UnreachableError
from hoplabel.controller.timing import Timing

WRONG_KEY = "it was flashed with another update key"
ROLLED_BACK = "the application failed at its start, and was rolled back (ping shows the error)"

TRIES = 4
_TEST_BOOT_MS = 12_000  # a board's test boot, and its restart before
_RESTART_SLOTS = 128
MAX_TEST_BOOT_WAITS = 16
_FRAGMENT_SLOTS = 2
_PUSHED_BYTES = CHUNK_BYTES // 4  # at a time; a fragment must lie within one chunk
_MAX_SOURCES = 3  # and then the host sends the application itself


@dataclass(frozen=True)
class Plan:
    new: Bundle
    key: UpdateKey
    app: bytes | None = None
    contacts: Sequence[str] | None = None  # unless given, each board keeps those that it has
    force: bool = False  # whether to commit without a proof
    only: Collection[str] | None = None  # the boards to visit, if not all
    taken_ids: Collection[str] = ()  # of other builds that boards may hold, besides those that the gateway serves
    replaced: Collection[str] = ()  # the digests of builds that the boards have run before
    nonces: Callable[[int], bytes] = secrets.token_bytes
    needs_proof: bool = True
    healed_at: str | None = None  # the first gateway, if a host heals the network
    # These are for an update in place, which visits only the boards that need it.
    old: Bundle | None = None  # the revision before
    has_records: bool = False  # of what each board holds. Without them, all are taken to hold the old revision
    is_new: bool = True  # whether the boards have yet to be brought to this revision
    behind: Collection[str] = ()  # the boards that may lack the application, the contacts or the build itself
    # These are for a folder. Its records say which boards lack which part of the provision.
    provision: Provision | None = None
    former_gateways: Collection[str] = ()  # a board drops such a contact once it has left the site
    may_lock_out: Collection[str] = ()  # boards of release 0.2, which cannot take a new network key
    is_firmware_on_trial: bool = False  # then its failures stop the whole update. Later, they concern one board alone
    postpones_firmware: bool = False  # so that nothing holds up a new key, say
    checks_all: bool = False  # whether to ask every board what it has, whatever the records say
    is_only_provision: bool = False  # then no board is visited for its label, its application or its contacts

    def gateways_or(self, connected: str) -> Sequence[str]:
        return self.provision.gateways if self.provision else [connected]

    @property
    def app_description(self) -> bytes:
        return mgmt.describe_app(self.app or b"")

    @property
    def app_id(self) -> bytes:
        return self.app_description[:4]

    def config_image(self, name: str, contacts: Sequence[str]) -> bytes:
        node = self.new.id_of(name)
        return mgmt.config_image(self.new.labels[node], bank_for(self.new, node, contacts, healed_at=self.healed_at))


def runs(status: Any, bundle: Bundle) -> bool:
    return bool(status.current[:4].hex() == bundle.digest[:8])


def slots_for_test_boot(timing: Timing) -> float:
    return float(_RESTART_SLOTS + _TEST_BOOT_MS / timing.slot_ms)


async def ask_genuine(
    route: SourceRoute, name: str, key: UpdateKey, request: bytes, *, is_secret: bool = False
) -> bytes:
    """Return a board's answer to a request, once its tag shows that it is this board's.

    A secret request is encrypted, which a board of release 0.2 cannot read.
    """
    sent = mgmt_auth.seal(key.of(name), bytes([Opcode.SEALED]), request) if is_secret else request
    for _ in range(2):  # a route that has slipped leads to another board, which has another key
        answer = await route.ask(name, sent)
        if mgmt_auth.is_genuine(key.of(name), request, answer):
            return answer
        route.forget()
    raise RefusedError(WRONG_KEY)


@dataclass
class Staged:
    """A board that holds all that it needs."""

    status: Any
    config_hash: bytes  # of the bank that it is to run
    app: bytes  # the id of the application that it is to run

    @property
    def has_switched(self) -> bool:
        return bool(self.status.current == self.config_hash)

    @property
    def is_updated(self) -> bool:
        return self.has_switched and self.status.app == self.app and not self.status.flags & Flag.UNSETTLED

    @property
    def serves_new(self) -> bool:
        return self.has_switched or bool(self.status.flags & Flag.SERVES_OTHER)


class UpdateSteps:
    def __init__(self, plan: Plan, routes: SourceRoutes, statuses: dict[str, Any] | None = None) -> None:
        self.plan, self._routes, self._session = plan, routes, routes.session
        self.statuses = {} if statuses is None else statuses  # the latest of each board
        self.switching: set[str] = set()  # boards that were told to switch, and have not answered since
        self.labels_sent = 0
        self.staged: dict[str, Staged] = {}
        self._contacts: dict[bytes, list[str]] = {}  # by their hash
        self._staging: dict[str, None] = {}  # in the order in which they began
        self._has_app: set[str] = set()

    async def check(self, route: SourceRoute, name: str) -> None:
        """Get a board's status."""
        await self._settled(route, name)

    async def stage(self, route: SourceRoute, name: str) -> None:
        """Give a board its new label and settings, and the application if there is one."""
        self._staging[name] = None
        try:
            status = await self._settled(route, name)
            contacts = await self._contacts_of(route, name, status)
            config_hash = bytes.fromhex(self.plan.new.digest[:8]) + mgmt.contacts_hash(contacts)
            is_spare = status.current != config_hash == status.other
            is_outdated = is_spare and not await self.has_spare_revision(route, name)
            for _ in range(TRIES):
                if is_outdated or config_hash not in (status.current, status.other):
                    image = self.plan.config_image(name, contacts)
                    status, counter = await self._command(route, name, status, Opcode.STAGE, image), status.counter
                    is_outdated &= status.counter == counter
                    self.labels_sent += config_hash == status.other
            if is_outdated or config_hash not in (status.current, status.other):
                raise RefusedError("it does not take the new build")
            if self.plan.app:
                status = await self._send_app(route, name, status)
                self._has_app.add(name)
            self.staged[name] = Staged(status, config_hash, self.plan.app_id if self.plan.app else status.app)
        finally:
            del self._staging[name]

    async def has_spare_revision(self, route: SourceRoute, name: str) -> bool:
        """Say whether a board whose spare bank has the new build has the new revision of it, just as it was staged."""
        new = self.plan.new
        if not new.lineage:
            return True
        if not self.statuses[name].flags & Flag.AFTER_0_2:
            return new.revision == new.digest
        request = bytes([Opcode.READ, 1]) + self.plan.nonces(4)
        report = parse(LABEL_REPORT, await ask_genuine(route, name, self.plan.key, request))
        return (report.mark, report.image) == (final_mark(new), image_for(new, new.id_of(name), self.plan.healed_at))

    async def commit(self, route: SourceRoute, name: str) -> None:
        """Have a board switch to what is staged. One that must restart for that has not done so when this returns."""
        board = self.staged[name]
        for _ in range(TRIES):
            counter = board.status.counter
            self.switching.add(name)
            board.status = await self._command(route, name, board.status, Opcode.COMMIT, board.config_hash + board.app)
            if board.is_updated or board.status.flags & Flag.UNSETTLED:
                return
            if board.has_switched and board.status.flags & Flag.ROLLED_BACK and board.status.counter != counter:
                return  # only the first answer was lost, and it has had its test boot since
        raise RefusedError("it does not switch to the new build")

    async def confirm(self, route: SourceRoute, name: str) -> None:
        """Wait until a board has restarted, and check that it kept the update."""
        board = self.staged[name]
        board.status = await self._settled(route, name)
        if not board.is_updated:
            raise RefusedError(ROLLED_BACK if board.status.flags & Flag.ROLLED_BACK else "it lost the new build")

    @property
    def test_boot_slots(self) -> float:
        return slots_for_test_boot(self._routes.timing)

    # The board's status

    async def _ask(self, route: SourceRoute, name: str, request: bytes, *, is_secret: bool = False) -> Any:
        self.statuses[name] = parse(STATUS, await ask_genuine(route, name, self.plan.key, request, is_secret=is_secret))
        self.switching.discard(name)
        return self.statuses[name]

    async def _status(self, route: SourceRoute, name: str) -> Any:
        return await self._ask(route, name, bytes([Opcode.STATUS]) + self.plan.nonces(4))

    async def _settled(self, route: SourceRoute, name: str) -> Any:
        for _ in range(MAX_TEST_BOOT_WAITS):
            status = await self._status(route, name)
            if not status.flags & Flag.UNSETTLED:
                return status
            await self._session.sleep(self.test_boot_slots / 2)
        raise UnreachableError

    async def _command(self, route: SourceRoute, name: str, status: Any, opcode: Opcode, body: bytes) -> Any:
        return await self._ask(route, name, mgmt_auth.command(self.plan.key.of(name), status.counter, opcode, body))

    async def _contacts_of(self, route: SourceRoute, name: str, status: Any) -> Sequence[str]:
        if self.plan.contacts is not None:
            return self.plan.contacts
        config_hash = status.current[4:]
        if config_hash not in self._contacts:
            try:
                names = [str(each) for each in json.loads(await route.ask(name, bytes([Opcode.CONTACTS])))]
            except (ValueError, TypeError, RecursionError):
                names = []
            if mgmt.contacts_hash(names) != config_hash:
                raise UnreachableError
            self._contacts[config_hash] = names
        names = [
            each
            for each in self._contacts[config_hash]
            if each in self.plan.new or each not in self.plan.former_gateways
        ]
        if gone := sorted(set(names).difference(self.plan.new.names)):
            raise RefusedError(f"its contact {gone[0]!r} is not in the new bundle; name those to keep with --contact")
        return list(dict.fromkeys([*names, *(self.plan.provision.gateways if self.plan.provision else ())]))

    # The application

    def _missing_bytes(self, status: Any) -> int:
        """Count the bytes of the application that a board still lacks."""
        size = len(self.plan.app or b"")
        app_id = self.plan.app_id
        if status.app == app_id:
            return 0
        return int(size - status.spare_bytes) if status.spare_app == app_id else size

    async def _send_app(self, route: SourceRoute, name: str, status: Any) -> Any:
        if not self._missing_bytes(status):
            return status
        topology = self._routes.topology
        staging = list(self._staging)
        path = topology.whole_path(name)
        if len(path) > 1 and path[-2] in staging[: staging.index(name)]:
            await self._session.until(lambda: path[-2] not in self._staging)
        likely = path[-2:-1] + topology.neighbours(name)  # first the board before it on its path
        for source in [other for other in dict.fromkeys(likely) if other in self._has_app][:_MAX_SOURCES]:
            status = await self._fetch(route, name, status, source)
            if not self._missing_bytes(status):
                return status
        return await self._push(route, name, status)

    async def _fetch(self, route: SourceRoute, name: str, status: Any, source: str) -> Any:
        """Have a board fetch the application from a neighbour, for as long as that makes progress."""
        timing = self._routes.timing
        fruitless = 0
        while self._missing_bytes(status) and fruitless < 2:
            missing = self._missing_bytes(status)
            can_encrypt = status.flags & self.statuses[source].flags & Flag.AFTER_0_2
            body = self.plan.app_description + mgmt.address_of(source) + (mgmt.ENCRYPTED if can_encrypt else b"")
            await self._command(route, name, status, Opcode.FETCH, body)
            fragments = math.ceil(missing / timing.room) + 1
            await self._session.sleep(fragments * (_FRAGMENT_SLOTS + timing.duty_factor) * (1 + 4 * fruitless))
            status = await self._status(route, name)
            if self._missing_bytes(status) >= missing:
                fruitless += 1
        return status

    async def _push(self, route: SourceRoute, name: str, status: Any) -> Any:
        """Send the application from the host, since no neighbour could give it."""
        app = self.plan.app or b""
        setbacks = 0
        while self._missing_bytes(status) and setbacks < TRIES:
            missing = self._missing_bytes(status)
            if status.spare_app != self.plan.app_id:
                status = await self._command(route, name, status, Opcode.FETCH, self.plan.app_description)
                if status.spare_app != self.plan.app_id:
                    setbacks += 1
                continue
            at = len(app) - missing
            fragment = {"app": status.spare_app, "offset": at, "data": app[at:][: _PUSHED_BYTES - at % _PUSHED_BYTES]}
            request = bytes([Opcode.FRAGMENT]) + APP_FRAGMENT.build(fragment)
            status = await self._ask(route, name, request, is_secret=bool(status.flags & Flag.AFTER_0_2))
            if self._missing_bytes(status) >= missing:
                setbacks += 1
        if self._missing_bytes(status):
            raise RefusedError("it does not take the application")
        return status
