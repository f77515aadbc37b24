"""An update: stage the new build on every board, prove that it reaches them, and commit, the gateway last.

The *base* is the build that the gateway runs. Every board that answers keeps the base until the gateway has switched,
and the gateway serves the new build before any board runs it. So the mesh works wherever this is broken off.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field, replace
from typing import Any

from codec.bundle import Bundle
from codec.mgmt import MAX_APP_BYTES, Flag
from codec.node_config import check_gateways
from codec.radio.profiles import radio_named
from codec.support.errors import CheckError, InputError, listing
from codec.support.progress import Progress, silent
from hoplabel.controller.changes import disconnected, unlinked
from hoplabel.controller.forecast import forecast_seconds
from hoplabel.controller.jobs import NO_ANSWER, Job, JobRunner
from hoplabel.controller.messenger import Messenger
from hoplabel.controller.proof import Proof
from hoplabel.controller.records import Records
from hoplabel.controller.source_route import SourceRoute
from hoplabel.controller.update_steps import Plan, UpdateSteps, runs

NOT_FLASHED = "it is new, and does not answer: flash its board and switch it on"
NO_LINK = "the new build gives it no link: check its position, or survey and build again"
DISCONNECTED = "the new build does not connect it to the gateway, so it stays on the old one"
STOPPED = "the update was stopped"
UNPROVEN = "it cannot be reached over the new build, so it stays on the old one"
CUT_OFF = "the new build reaches it only through boards that did not answer, so it stays on the old one"
ALONE = "no other board has switched to the new build, so the gateway stays on the old one"

_MAX_UNPROVEN = 0.1  # beyond this share, the new build does not fit the air
_CANARIES = 3
_NRF24 = radio_named("nrf24")


@dataclass(frozen=True)
class Observers:
    progress: Progress = silent
    on_forecast: Callable[[float], object] = lambda seconds: None
    warn: Callable[[str], object] = lambda text: None
    on_build: Callable[[Bundle], object] = lambda bundle: None  # gets the build just before it is sent, with its id


@dataclass
class Outcome:
    gateway: str
    gateway_has_switched: bool
    missing: dict[str, str]  # with the reason
    stopped: str | None  # why the others were not committed
    seconds: float
    forecast_seconds: float
    labels: int  # how many were sent
    has_bad_firmware: bool = False  # then that is why it stopped, before anything else was sent
    lacking_only_provision: list[str] = field(default_factory=list)  # those of the missing that have all else
    key_trouble: str | None = None  # why a new network key is not in use


def check_plan(plan: Plan) -> None:
    if plan.app and len(plan.app) >= MAX_APP_BYTES:
        raise InputError(
            f"an application of {len(plan.app):,} bytes is too long to be sent; the limit is {MAX_APP_BYTES - 1:,}"
        )
    for contact in plan.contacts or ():
        plan.new.id_of(contact)


class NeedsCableError(CheckError):
    """The update is refused before it has changed anything."""


class _StopError(Exception):
    pass


class Update:
    def __init__(
        self, plan: Plan, runner: JobRunner, messenger: Messenger, records: Records, observers: Observers
    ) -> None:
        self._gateway = gateway = runner.topology.gateway
        if gateway not in plan.new:
            raise InputError(f"the new bundle has no node {gateway!r}, which is the gateway")
        check_gateways(plan.new, [gateway])
        if plan.contacts is not None:
            plan = replace(plan, contacts=list(dict.fromkeys([*plan.contacts, *plan.gateways_or(gateway)])))
        self._plan, self._runner, self._messenger, self._records = plan, runner, messenger, records
        self._observers, self._session = observers, messenger.session
        self._base = messenger.current()
        self._steps = UpdateSteps(plan, runner.routes)
        names = (plan.new.names[node] for node in plan.new.site_order)
        self._others = [name for name in names if name != gateway and (plan.only is None or name in plan.only)]
        self._reasons: dict[str, str] = {}
        self._labels = 0
        self._is_returning = False  # whether the boards have run the new build before, and dropped it since

    async def run(self) -> Outcome:
        start_ms = self._session.now_ms
        forecast = forecast_seconds(self._plan, self._runner.topology, self._session.timing)
        stopped = None
        self._observers.on_forecast(forecast)
        self._runner.stay_awake_ms = 2000 * forecast  # twice the forecast
        self._session.is_updating = True
        try:
            await self._stage(await self._prepare())
            ready = [name for name in self._others if name in self._steps.staged and not self._is_updated(name)]
            await self._commit_others(
                await self._prove(ready) if self._plan.needs_proof and not self._plan.force else ready
            )
            await self._commit_gateway()
        except _StopError as stop:
            stopped = str(stop)
        finally:
            self._session.is_updating = False
            self._note(self._steps.statuses)
        await self._runner.release_leaves()
        left = [name for name in [self._gateway, *self._others] if not self._is_updated(name)]
        return Outcome(
            self._gateway,
            self._session.served[0].digest == self._plan.new.digest,
            self._explained(left),
            stopped,
            (self._session.now_ms - start_ms) / 1000,
            forecast,
            self.labels_sent,
        )

    @property
    def labels_sent(self) -> int:
        return self._labels + self._steps.labels_sent

    def _is_updated(self, name: str) -> bool:
        return name in self._steps.staged and self._steps.staged[name].is_updated

    def _explained(self, names: list[str]) -> dict[str, str]:
        reasons = {name: self._reasons.get(name, STOPPED) for name in names}
        without_link, without_path = (
            set(unlinked(self._plan.new)),
            set(disconnected(self._plan.new, self._runner.topology.gateways)),
        )
        for name, reason in reasons.items():
            if name in without_link and reason in (NO_ANSWER, CUT_OFF):
                reasons[name] = NO_LINK
            elif reason == CUT_OFF and name in without_path:
                reasons[name] = DISCONNECTED
            elif reason == NO_ANSWER and self._base and name not in self._base:
                reasons[name] = NOT_FLASHED
        return reasons

    async def _visit(self, stage: str, names: Collection[str], job: Job[None], *, backwards: bool = False) -> list[str]:
        """Run the job at these boards, and return those at which it was done."""
        outcomes = await self._runner.visit(stage, names, job, backwards=backwards)
        self._reasons |= {name: outcomes.refusals.get(name, NO_ANSWER) for name in names if name not in outcomes.done}
        self._note(outcomes.done.keys() | outcomes.refusals.keys())
        return [name for name in names if name in outcomes.done]

    def _note(self, names: Collection[str]) -> None:
        """Record what these boards last said that they run."""
        builds = [self._plan.new, *self._messenger.served(), *filter(None, [self._base])]
        with self._records.together():
            for name in sorted(self._steps.statuses.keys() & names):
                status = self._steps.statuses[name]
                build = next((each.digest for each in builds if runs(status, each)), "")
                self._records.note(name, build="" if name in self._steps.switching else build, app=status.app.hex())
                if not status.flags & Flag.AFTER_0_2:
                    self._records.note(name, firmware="0.2")
                elif self._records.boards[name].firmware in (None, "0.2"):
                    self._records.note(name, firmware="0.3")
                self._messenger.trust_records(name)

    # Before anything is staged

    async def _prepare(self) -> list[str]:
        """Make it safe to stage the new build. Return the boards to stage it on, but for the gateway."""
        await self._visit_gateway("Checking the gateway", self._steps.check)
        status = self._steps.statuses[self._gateway]
        if self._plan.new.lineage and status.current[:4] != _prefix(self._plan.new) == status.other[:4]:
            await self._visit_gateway("Checking the gateway", self._keep_apart_from_other_revisions)
        self._choose_build_id(status)
        new = self._plan.new
        if self._runner.topology.leaves.isdisjoint(self._others) and self._plan.only is not None:
            self._runner.topology.leaves.clear()  # so that they are not woken for nothing
        await self._runner.wake_leaves()
        drops_a_build = not (runs(status, new) or status.other[:4] in (status.current[:4], _prefix(new)))
        timing = self._session.timing
        is_nrf24 = timing.slot_ms == _NRF24.slot_ms and timing.room < _NRF24.frame_bytes
        if not (drops_a_build or is_nrf24):
            return self._others
        present = await self._visit("Checking", self._others, self._steps.check)
        if is_nrf24 and not self._plan.force:
            self._refuse_new_ids([self._gateway, *present])
        if self._base and drops_a_build and not is_nrf24:
            await self._return_to_base(self._base, present)
        return present

    async def _visit_gateway(self, stage: str, job: Job[None]) -> None:
        if not await self._visit(stage, [self._gateway], job):
            raise _StopError(f"the gateway cannot be updated: {self._reasons[self._gateway]}")

    async def _keep_apart_from_other_revisions(self, route: SourceRoute, name: str) -> None:
        """Give the new build another id if boards may run another revision of it, which staging would not replace."""
        new = self._plan.new
        if not await self._steps.has_spare_revision(route, name):
            self._plan = replace(self._plan, new=new.apart_from([new.build_id, *self._plan.taken_ids]))

    def _choose_build_id(self, status: Any) -> None:
        """Give the new build an id that no other build on the boards has. A resumed update keeps its choice."""
        held = status.current[:4], status.other[:4]
        new = next((each for each in self._plan.new.usual_variants() if _prefix(each) in held), None)
        if not new:
            taken = {*self._plan.taken_ids, *(each.build_id for each in self._session.served)}
            new = self._plan.new.apart_from(taken)
            self._is_returning = new.digest in self._plan.replaced
        self._steps.plan = self._plan = replace(self._plan, new=new)
        self._observers.on_build(new)

    def _of_release_0_2(self, names: Collection[str]) -> list[str]:
        return [name for name in names if not self._steps.statuses[name].flags & Flag.AFTER_0_2]

    def _refuse_new_ids(self, names: list[str]) -> None:
        """Refuse to change the id of an nRF24 board of release 0.2, which listens on its flashed id for ever."""
        new = self._plan.new

        def keeps_its_id(name: str) -> bool:
            status = self._steps.statuses[name]
            if _prefix(new) in (
                status.current[:4],
                status.other[:4],
            ):  # it may be going back to what it was flashed with
                return True
            old = self._messenger.builds.find(status.current[:4].hex())
            return old is not None and name in old and old.ids[old.id_of(name)] == new.ids[new.id_of(name)]

        if deaf := [name for name in self._of_release_0_2(names) if not keeps_its_id(name)]:
            raise NeedsCableError(
                f"nothing was changed, since the new build gives other ids to nRF24 boards of release 0.2, which "
                f"would go deaf. Flash them again by cable first: {listing(deaf)}"
            )

    async def _return_to_base(self, base: Bundle, names: list[str]) -> None:
        """Bring the boards that run a third build to the base, since staging drops that build everywhere."""
        statuses, new = self._steps.statuses, self._plan.new
        strays = [
            name for name in names if name in base and not (runs(statuses[name], base) or runs(statuses[name], new))
        ]
        if not strays:
            return
        plan = Plan(base, self._plan.key, nonces=self._plan.nonces, healed_at=self._plan.healed_at)
        steps = UpdateSteps(plan, self._runner.routes, statuses)
        staged = await self._runner.visit("Catching up", strays, steps.stage)
        await self._switch(steps, [name for name in strays if name in staged.done])
        self._labels += steps.labels_sent
        self._reasons = {name: reason for name, reason in self._reasons.items() if name not in strays}

    # The three phases

    async def _stage(self, names: list[str]) -> None:
        await self._session.fetch_from_both_builds()
        await self._visit_gateway("Staging the gateway", self._steps.stage)
        await self._session.refresh()
        staged = await self._visit("Staging", names, self._steps.stage)
        self._runner.add_possible_leaves(staged)  # a leaf may have been awake by chance
        if old_boards := self._of_release_0_2(self._steps.staged):
            self._warn_of(old_boards)

    def _warn_of(self, old_boards: list[str]) -> None:
        if self._is_returning:
            self._observers.warn(
                "the boards have run this build before. Those of release 0.2 have forgotten which messages they "
                f"accepted then, so a recording of one could make them act again: {listing(old_boards)}"
            )
        if self._session.timing.duty_factor and NO_ANSWER in self._reasons.values():
            self._observers.warn(
                "boards of release 0.2 pass an update on only with the airtime that packets leave, so a busy "
                f"application can keep it from the boards behind them: {listing(old_boards)}"
            )

    async def _prove(self, names: list[str]) -> list[str]:
        """Find out whether the new build reaches these boards, and return those that may be committed."""
        new, staged = self._plan.new, self._steps.staged
        holders = {name: board.serves_new for name, board in staged.items()}
        if self._plan.only is not None:  # the others got it earlier
            holders |= {name: True for name in new.names if name not in self._plan.only}
        proof = Proof(new, holders, self._runner, self._observers.progress)
        doubtful = [name for name in names if not staged[name].has_switched]
        self._reasons |= {name: CUT_OFF for name in doubtful if not proof.has_path(name)}
        unproven = await proof.run(self._messenger, self._steps.check, list(filter(proof.has_path, doubtful)))
        self._reasons |= dict.fromkeys(unproven, UNPROVEN)
        if len(unproven) > _MAX_UNPROVEN * len(holders) and not staged[self._gateway].has_switched:
            raise _StopError(
                f"{len(unproven):,} of {len(holders):,} boards cannot be reached over the new build, "
                "so it does not fit the air. Survey and build again, or add --force"
            )
        return [name for name in names if self._reasons.get(name) not in (UNPROVEN, CUT_OFF)]

    async def _commit_others(self, names: list[str]) -> None:
        staged = self._steps.staged
        has_passed = any(board.status.app == board.app for board in staged.values())
        if self._plan.app and not has_passed:
            canaries = self._runner.topology.in_order(names)[::-1][:_CANARIES]
            tried: list[str] = []
            for count, name in enumerate(canaries, 1):
                if await self._switch(self._steps, [name]):
                    tried = canaries[:count]
                    break
            if canaries and not tried:
                raise _StopError(f"the application failed its test boot on {len(canaries)} boards, so no other runs it")
            names = [name for name in names if name not in tried]
        await self._switch(self._steps, names)

    async def _commit_gateway(self) -> None:
        staged = self._steps.staged
        is_alone = bool(self._others) and not any(staged[name].has_switched for name in self._others if name in staged)
        if is_alone and not staged[self._gateway].has_switched:
            raise _StopError(ALONE)
        if not self._is_updated(self._gateway):
            await self._session.fetch_from_both_builds()
            await self._switch(self._steps, [self._gateway])
            await self._session.refresh()

    async def _switch(self, steps: UpdateSteps, names: list[str]) -> bool:
        """Commit these boards, and say whether all are updated. The far ones go first, since a restart cuts routes."""
        with self._records.together():
            for name in names:  # a host that is killed now cannot know what they run
                self._records.note(name, build="")
        committed = await self._visit("Committing", names, steps.commit, backwards=True)
        if restarting := [name for name in committed if not steps.staged[name].is_updated]:
            await self._session.sleep(steps.test_boot_slots)
            await self._visit("Confirming", restarting, steps.confirm)
        return all(steps.staged[name].is_updated for name in names)


def _prefix(bundle: Bundle) -> bytes:
    return bytes.fromhex(bundle.digest[:8])
