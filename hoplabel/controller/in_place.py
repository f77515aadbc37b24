"""An update to another revision of the build that the gateway runs."""

import json
from collections.abc import Awaitable, Callable, Collection
from dataclasses import replace

import numpy as np

from codec.bundle import Bundle
from codec.mgmt import Opcode
from codec.support.errors import CheckError, listing
from hoplabel.controller.changes import unlinked, with_new_links
from hoplabel.controller.forecast import forecast_seconds
from hoplabel.controller.jobs import NO_ANSWER, Failures
from hoplabel.controller.revision import NeedsWholeBuildError, Reviser
from hoplabel.controller.revision_steps import OTHER_BUILD
from hoplabel.controller.source_route import SourceRoute
from hoplabel.controller.topology import Topology
from hoplabel.controller.update import NO_LINK, NOT_FLASHED, STOPPED, Observers, Outcome
from hoplabel.controller.update_steps import Plan

BEHIND_THE_SILENT = "it can be reached only through boards that did not answer"
NOT_JOINED = "no links join it to the gateway, so it keeps its old label"


class InPlace:
    def __init__(
        self, plan: Plan, reviser: Reviser, observers: Observers, update: Callable[[Plan], Awaitable[Outcome]]
    ) -> None:
        """`update` runs an ordinary update, which brings boards the application, the contacts or the build itself."""
        self._plan, self._reviser, self._observers, self._update = plan, reviser, observers, update
        self._holdings, self._session = reviser.holdings, reviser.runner.routes.session
        self._gateway = reviser.holdings.gateway
        self._labels = 0  # that ordinary updates have sent

    async def run(self) -> Outcome:
        plan, holdings, start_ms = self._plan, self._holdings, self._session.now_ms
        changed = holdings.differing
        forecast = forecast_seconds(
            replace(plan, only={*changed, *plan.behind}), self._reviser.runner.topology, self._session.timing
        )
        self._observers.on_forecast(forecast)
        can_revise = self._session.release != "0.2"
        if can_revise:
            await self._check_gateway()
        elif not holdings.is_as_targeted:
            raise NeedsWholeBuildError("a gateway of release 0.2 cannot change a label in place")
        stopped = None
        if can_revise and not plan.force:
            stopped = await self._prove() or await self._find_cut_off()
        if stopped:
            reasons = dict.fromkeys(plan.new.names, STOPPED)
        else:
            self._observers.on_build(plan.new)
            reasons, stopped = await self._catch_up(plan.behind) if plan.behind else ({}, None)
            if stopped:
                reasons = dict.fromkeys([*changed, *(() if reasons else plan.behind)], STOPPED) | reasons
            elif can_revise:
                reasons = await self._revise_all(reasons)
        missing = {
            name: reasons[name] for name in (plan.new.names[node] for node in plan.new.site_order) if name in reasons
        }
        seconds, labels = (self._session.now_ms - start_ms) / 1000, self._labels + len(self._reviser.steps.revised)
        return Outcome(self._gateway, not stopped, missing, stopped, seconds, forecast, labels)

    async def _catch_up(self, names: Collection[str]) -> tuple[dict[str, str], str | None]:
        """Give these boards an ordinary update. Return why each that missed it did, and why it stopped if it did."""
        outcome = await self._update(replace(self._plan, new=self._as_held(), only=names, needs_proof=False))
        self._labels += outcome.labels
        unflashed = [
            name
            for name, why in outcome.missing.items()
            if why == NO_ANSWER and self._holdings.has_never_answered(name)
        ]
        return outcome.missing | dict.fromkeys(unflashed, NOT_FLASHED), outcome.stopped

    def _as_held(self) -> Bundle:
        """Return the labels and the roles that the boards have now. Only a rollout may change those."""
        held = self._holdings.bundle()
        return replace(held, leaves=np.array(sorted(map(held.id_of, self._holdings.sleepers)), np.int64))

    async def _check_gateway(self) -> None:
        reviser, old, new = self._reviser, self._plan.old, self._plan.new
        is_expected = await reviser.read_gateway()
        if old and not (self._plan.has_records or is_expected or reviser.has_mark_of(old) or reviser.has_mark_of(new)):
            raise NeedsWholeBuildError("the boards hold a revision that is neither of the two given")
        renumbered = {name for name in self._holdings.reachable if not self._holdings.has_its_id(name)}
        if renumbered and (contacts := sorted(renumbered.intersection(await self._contacts()))):
            raise NeedsWholeBuildError(f"all boards hold the addresses of {listing(contacts)}, and those change")

    async def _contacts(self) -> list[str]:
        async def ask(route: SourceRoute, name: str) -> list[str]:
            return [str(each) for each in json.loads(await route.ask(name, bytes([Opcode.CONTACTS])))]

        outcomes = await self._reviser.runner.visit("Checking the gateway", [self._gateway], ask)
        if not outcomes.done:
            raise CheckError("the gateway does not tell its contacts")
        return outcomes.done[self._gateway]

    async def _prove(self) -> str | None:
        """Reach each relay that has a new link over the new links alone. Return why the revision is unfit, if it is."""
        old, new, reviser = self._plan.old, self._plan.new, self._reviser
        moved = self._holdings.relays.intersection(with_new_links(old, new) if old else ())
        if not (doubtful := [name for name in moved if not self._holdings.has_never_answered(name)]):
            return None
        drawn = Topology(*self._holdings.roots)
        drawn.add_bundle(new)
        for leaf in drawn.leaves:  # one that is awake passes management frames on, but it will carry no packets
            drawn.make_dead_end(leaf, None)
        with reviser.runner.keeping_to(drawn):
            failures = await reviser.visit("Proving", sorted(doubtful), reviser.steps.check)
        silent = [name for name, refusal in failures.items() if refusal == NO_ANSWER]
        if misplaced := set(silent).difference(await reviser.visit("Proving", silent, reviser.steps.check)):
            return (
                f"these boards answer only over links that the new build lacks, so nothing was changed: "
                f"{listing(sorted(misplaced))}. Check their positions, or survey and build again, or add --force"
            )
        return None

    async def _find_cut_off(self) -> str | None:
        """Return why the revision is unfit, if working boards would depend on absent ones, such as a new node."""
        from host_preprocess.mending.revisions import present_part  # numba takes a second to import

        holdings, reviser = self._holdings, self._reviser

        def behind(absent: set[str]) -> set[str]:
            return holdings.relays.difference(
                holdings.absent, present_part(holdings.target, holdings.roots, absent - reviser.joining).names
            )

        if not (self._plan.is_new and behind(holdings.absent)):
            return None
        answered = await reviser.probe(holdings.absent)
        silent = {name for name in holdings.absent - answered if reviser.refusals.get(name, NO_ANSWER) == NO_ANSWER}
        cut_off = behind(silent)
        if working := cut_off.difference(await reviser.visit("Proving", sorted(cut_off), reviser.steps.check)):
            return (
                f"these boards work, but the new build reaches them only through boards that do not answer, so nothing "
                f"was changed: {listing(sorted(working))}. Keep their relays in the site until the new ones are "
                f"flashed, or add --force"
            )
        return None

    async def _revise_all(self, failed: dict[str, str]) -> dict[str, str]:
        """Change the labels, also of boards that turn out to run another build. Return why any was not updated."""
        plan, holdings = self._plan, self._holdings
        if not plan.is_new:  # the user wants to make sure of these boards, or they have been away
            holdings.doubt(holdings.relays.intersection(plan.behind) - failed.keys())
        if plan.only is None:
            await self._reviser.test_lost_links()
        reasons = await self._revise(failed) | failed
        if others := [name for name, reason in reasons.items() if reason == OTHER_BUILD and name not in failed]:
            failed = failed | (await self._catch_up(others))[0]
            reasons = await self._revise(failed) | failed
        if not plan.has_records and (interim := set(holdings.bundle().changed_since(plan.new)) - reasons.keys()):
            self._observers.warn(
                f"until this update is run again, labels avoid the missing boards on: {listing(sorted(interim))}"
            )
        return reasons

    async def _revise(self, failed: dict[str, str]) -> dict[str, str]:
        """Change the labels, and return why each board that is left out was not updated."""
        plan, holdings, reviser = self._plan, self._holdings, self._reviser
        candidates = (holdings.absent if plan.only is None else holdings.absent & set(plan.only)) - failed.keys()
        reviser.join(await reviser.probe(candidates))
        reviser.join(await reviser.probe(candidates - reviser.joining))  # a second chance, as in any update
        failures = {name: reviser.refusals.get(name, NO_ANSWER) for name in sorted(candidates - reviser.joining)}
        reviser.leave_out(
            [
                name
                for name, reason in failed.items()
                if reason == NO_ANSWER and name in holdings.relays and name in holdings.differing
            ]
        )
        # A bare bundle has no record of what boards were given meanwhile, so they should stay close to it.
        from_target = not plan.has_records or (plan.is_new and holdings.absent <= reviser.joining)
        rollout = await reviser.revise(failures, from_target=from_target)
        assert rollout
        leaves = {name: image for name, image in rollout.leaves.items() if plan.only is None or name in plan.only}
        failures |= await reviser.send_to_leaves(leaves)
        await reviser.release_leaves()
        await reviser.finish()
        left_out = [name for name in holdings.reachable if name not in rollout.wanted]
        reasons = self._explained(failures, left_out)
        return {name: reason for name, reason in reasons.items() if plan.only is None or name in plan.only}

    def _explained(self, failures: Failures, left_out: list[str]) -> dict[str, str]:
        holdings = self._holdings
        reasons = dict.fromkeys(left_out, BEHIND_THE_SILENT)
        for name, refusal in failures.items():
            reasons[name] = NOT_FLASHED if refusal == NO_ANSWER and holdings.has_never_answered(name) else refusal
        without_link = set(unlinked(holdings.target))
        for name in set(holdings.differing).difference(holdings.reachable):
            reasons[name] = NO_LINK if name in without_link else NOT_JOINED
        return reasons
