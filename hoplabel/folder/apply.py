"""Bringing a folder's target to the boards: on `apply`, and later to those that missed it."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from codec.bundle import Bundle
from codec.support.errors import InputError, listing
from hoplabel.controller.controller import Controller
from hoplabel.controller.in_place import BEHIND_THE_SILENT
from hoplabel.controller.jobs import NO_ANSWER
from hoplabel.controller.provisioning import note_changes
from hoplabel.controller.records import Part
from hoplabel.controller.update import ALONE, CUT_OFF, NOT_FLASHED, NeedsCableError, Observers, Outcome
from hoplabel.controller.update_steps import Plan
from hoplabel.folder.behind import boards_behind, has_new_contacts, has_same_build, known_to_be_behind
from hoplabel.folder.folder import Folder
from hoplabel.folder.ledger import forget_flashed_key
from hoplabel.folder.state import Extras, State, Target, revision_of

_MAX_REPLACED = 100
_MAX_REMOVED = 1000
WORTH_ANOTHER_TRY = (NO_ANSWER, NOT_FLASHED, CUT_OFF, BEHIND_THE_SILENT)


def set_target(state: State, target: Target, fallback: Target | None = None) -> None:
    facts = state.facts
    with state.store.together():
        if facts.target and facts.target.digest != target.digest and facts.target.is_applied:
            state.set_facts(replaced=[*facts.replaced, facts.target.digest][-_MAX_REPLACED:])
        old = facts.target
        is_revised = old and (old.revision, old.gateways[0]) != (target.revision, target.gateways[0])
        if old and is_revised and old.digest == target.digest and (holdings := state.holdings(target)).target.lineage:
            state.holdings(old).retarget(holdings)
        state.set_facts(target=target, fallback=fallback, is_unproven=fallback is not None)


def take_back_unproven(state: State) -> None:
    """Undo an `apply` that was broken off while it tested its target, or else healing would send that."""
    facts = state.facts
    if facts.is_unproven and facts.fallback:
        set_target(state, facts.fallback)


def _plan(folder: Folder, state: State, **choices: Any) -> Plan:
    target, extras = state.target, state.extras
    return Plan(
        state.bundle,
        folder.update_key(extras),
        target.app,
        target.contacts,
        taken_ids=[build_id for digest, build_id in state.build_ids().items() if digest != target.digest],
        replaced=state.facts.replaced,
        healed_at=target.gateways[0],
        has_records=True,
        provision=state.provision(folder.key),
        former_gateways=target.former_gateways,
        may_lock_out=extras.locked_out,
        **choices,
    )


async def apply(
    controller: Controller,
    folder: Folder,
    state: State,
    target: Target,
    extras: Extras,
    observers: Observers,
    *,
    force: bool = False,
) -> Outcome:
    """Make this the folder's target, and update every board. A target that turns out to be unfit is taken back."""

    def keep(bundle: Bundle) -> None:
        with state.store.together():
            state.set_facts(is_unproven=False)
            _note_new_contacts(state, before)
        if bundle.digest != state.target.digest:  # the gateway has a build that the folder lacks, with the same id
            state.save(bundle)
            state.change_target(digest=bundle.digest, revision=revision_of(bundle))

    async with controller.managing:
        await controller.connect()
        if not extras.has_key(folder.key):
            raise InputError("the network key has changed meanwhile: run `hoplabel apply` again")
        on_gateway = controller.session.served[0].digest
        before = _fallback(state, on_gateway)
        with state.store.together():
            plan = replace(_begin(folder, state, target, extras, before, on_gateway), force=force)
        try:
            outcome = await controller.update(plan, replace(observers, on_build=keep))
        except NeedsCableError:
            set_target(state, before)
            raise
        except BaseException:
            take_back_unproven(state)
            raise
        with state.store.together():
            _free_report_numbers(state, outcome.gateway)
            _end(state, plan, outcome, before, on_gateway)
        state.remove_unused_builds()
        controller.builds.keep_only(each.digest for each in controller.session.served)
    return outcome


def _begin(folder: Folder, state: State, target: Target, extras: Extras, before: Target, on_gateway: str) -> Plan:
    """Record what the boards should have now and what each lacks of that, and return the plan for bringing it."""
    earlier, had = state.extras, state.provision(None, needs_firmware=False)
    old = state.load(before) if before.digest == target.digest == on_gateway else None
    is_same = target.digest == on_gateway and has_same_build(target, before) and not state.facts.fallback
    has_new_key, has_new_firmware = extras.key_generation != earlier.key_generation, extras.firmware != earlier.firmware

    set_target(state, replace(target, is_applied=False), before)
    state.set_facts(extras=extras)
    if has_new_firmware and state.facts.former_firmware is None:
        state.set_facts(former_firmware=earlier.firmware)
    if has_new_key and target.flashed == before.flashed:
        forget_flashed_key(state)
    only_extras = is_same and extras != earlier
    behind = known_to_be_behind(state) if only_extras else boards_behind(state, state.bundle, target, before)
    plan = _plan(
        folder,
        state,
        old=old,
        is_new=target.revision != before.revision or not before.is_applied,
        behind=behind,
        is_firmware_on_trial=state.facts.former_firmware is not None,
        postpones_firmware=has_new_key and not has_new_firmware,
        checks_all=is_same and not only_extras,
        is_only_provision=only_extras and not behind,
    )
    assert plan.provision
    note_changes(state.store, {*plan.new.names, *state.store.boards}, had, plan.provision)
    for name in plan.new.names:
        if state.store.boards[name].runs_other_than(extras.firmware):  # as a ping may have shown
            state.store.note_lack(name, Part.FIRMWARE)
    _note_returned_nodes(state)
    return plan


def _note_new_contacts(state: State, before: Target) -> None:
    if has_new_contacts(state.target, before):
        for name in state.bundle.names:
            state.store.note_lack(name, Part.CONTACTS)


def _end(state: State, plan: Plan, outcome: Outcome, before: Target, on_gateway: str) -> None:
    """Record who has missed the update, or take back what it has shown to be unfit."""
    if outcome.has_bad_firmware:
        _take_back_firmware(state, state.facts.former_firmware or "")
    if not plan.postpones_firmware:
        state.set_facts(former_firmware=None)
    if outcome.stopped not in (None, ALONE):
        set_target(state, before)
        _note_strays(state)
    else:
        is_on_gateway = outcome.gateway not in outcome.missing.keys() - outcome.lacking_only_provision
        state.change_target(is_applied=outcome.gateway_has_switched and is_on_gateway)
        _note_stragglers(state, list(outcome.missing if plan.is_only_provision else state.bundle.names), outcome)
    if outcome.gateway_has_switched and not state.target.digest == plan.new.digest == on_gateway:
        state.holdings().forget()
    if not outcome.stopped:
        state.set_facts(fallback=None)
        _forget_removed_nodes(state)


def what_is_left(state: State, outcome: Outcome, firmware: str) -> Iterator[str]:
    """Yield warnings about the boards, after an `apply` that has sent this firmware."""
    state.store.read_boards()
    boards = state.store.boards
    if names := [name for name in outcome.missing if boards[name].lacks & Part.KEY]:
        yield f"these boards lack the new network key, and still trust the old: {listing(names)}"
    names = [name for name in outcome.missing if boards[name].firmware_id == firmware]
    if names and outcome.has_bad_firmware and not state.extras.firmware:
        advice = "the folder has no other, so send one with `hoplabel apply --firmware installed`"
        yield f"these boards have kept the new firmware: {listing(names)}; {advice}"


def _free_report_numbers(state: State, gateway: str) -> None:
    """Forget the reports' numbers once a thief is shut out, who may have used up those that are still to come."""
    extras, has_key = state.extras, not state.store.boards[gateway].lacks & Part.KEY
    if extras.revoked and has_key and state.facts.reports_since != extras.key_generation:
        state.store.forget_reports()
        state.set_facts(reports_since=extras.key_generation)


def _take_back_firmware(state: State, firmware: str) -> None:
    """Go back to the folder's earlier firmware. The service brings it to any board that is not known to run it."""
    state.set_facts(extras=replace(state.extras, firmware=firmware))
    for name, board in state.store.boards.items():
        if firmware and board.firmware_id != firmware:
            state.store.note(name, lacks=int(board.lacks | Part.FIRMWARE), is_straggler=True)
        elif board.lacks & Part.FIRMWARE:
            state.store.note(name, lacks=int(board.lacks & ~Part.FIRMWARE))


def _fallback(state: State, on_gateway: str) -> Target:
    """Return the target to go back to. That of an `apply` that was broken off counts only if the gateway runs it."""
    fallback, target = state.facts.fallback, state.target
    return fallback if fallback and (on_gateway == fallback.digest or on_gateway != target.digest) else target


def _note_returned_nodes(state: State) -> None:
    """Have the boards checked whose nodes were out of the site, since they may have missed anything."""
    removed, bundle = state.facts.removed, state.bundle
    for name in filter(bundle.__contains__, removed):
        state.store.note(name, lacks=int(~Part(0) if state.extras.key_check else ~Part.KEY))
    state.set_facts(removed=[name for name in removed if name not in bundle])


def _forget_removed_nodes(state: State) -> None:
    bundle = state.bundle
    removed = [name for name in state.store.boards if name not in bundle]
    state.set_facts(removed=[*state.facts.removed, *removed][-_MAX_REMOVED:])
    for name in removed:
        state.store.forget(name)


def stragglers(controller: Controller, state: State) -> list[str]:
    """List the boards that have missed the last `apply`. Its build counts only if it has reached the gateway."""
    target, boards = state.target, state.store.boards
    if controller.session.served[0].digest != target.digest:
        return []
    names = [name for name, board in boards.items() if board.is_straggler and name in state.bundle]
    return names if target.is_applied else [name for name in names if boards[name].lacks & ~Part.CONTACTS]


async def catch_up(controller: Controller, folder: Folder, state: State, names: list[str]) -> Outcome:
    """Update these boards alone. The caller must hold `controller.managing`."""
    plan = _plan(
        folder,
        state,
        only=set(names),
        behind=names,
        is_new=False,
        postpones_firmware=state.facts.former_firmware is not None,  # only an `apply` may try one
        is_only_provision=not state.target.is_applied,
    )
    outcome = await controller.update(plan)
    with state.store.together():
        _free_report_numbers(state, outcome.gateway)
        _note_stragglers(state, names, outcome)
    return outcome


def _note_strays(state: State) -> None:
    """Have the service visit the boards that may have taken some of what was then taken back, or that lack the key."""
    digest = state.target.digest
    for name, board in state.store.boards.items():
        if board.build not in ("", digest) or board.lacks & (Part.KEY | Part.CONTACTS):
            state.store.note(name, is_straggler=True)


def _note_stragglers(state: State, names: list[str], outcome: Outcome) -> None:
    for name in names:
        state.store.note(name, is_straggler=outcome.missing.get(name) in WORTH_ANOTHER_TRY)
