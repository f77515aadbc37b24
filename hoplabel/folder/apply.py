"""Bringing a folder's target to the boards: on `apply`, and later to those that missed it."""

from dataclasses import replace

from codec.bundle import Bundle
from hoplabel.controller.controller import Controller
from hoplabel.controller.in_place import BEHIND_THE_SILENT
from hoplabel.controller.update import ALONE, CUT_OFF, NO_ANSWER, NOT_FLASHED, NeedsCableError, Observers, Outcome
from hoplabel.controller.update_steps import Plan
from hoplabel.folder.state import State, Target, revision_of
from hoplabel.folder.status import is_up_to_date

_MAX_REPLACED = 100
WORTH_ANOTHER_TRY = (NO_ANSWER, NOT_FLASHED, CUT_OFF, BEHIND_THE_SILENT)


def set_target(state: State, target: Target, fallback: Target | None = None) -> None:
    facts = state.facts
    with state.store.together():
        if facts.target and facts.target.digest != target.digest and facts.target.is_applied:
            state.set_facts(replaced=[*facts.replaced, facts.target.digest][-_MAX_REPLACED:])
        if facts.target and facts.target.digest == target.digest and facts.target.revision != target.revision:
            state.holdings(facts.target).retarget(state.holdings(target))
        state.set_facts(target=target, fallback=fallback, is_unproven=fallback is not None)


def take_back_unproven(state: State) -> None:
    """Undo an `apply` that was broken off while it tested its target, or else healing would send that."""
    facts = state.facts
    if facts.is_unproven and facts.fallback:
        set_target(state, facts.fallback)


def _plan(state: State, key: bytes) -> Plan:
    target = state.target
    others = [build_id for digest, build_id in state.build_ids().items() if digest != target.digest]
    plan = Plan(state.bundle, key, target.app, target.contacts, taken_ids=others, replaced=state.facts.replaced)
    return replace(plan, healed_at=target.gateway, has_records=True)


def boards_behind(state: State, bundle: Bundle, wanted: Target, before: Target) -> list[str]:
    """List the boards that an update in place must visit, whether their labels change or not.

    If no label changes, that is every board, so that a second `apply` makes sure of them all.
    """
    if wanted.revision == before.revision or wanted.contacts not in (None, before.contacts):
        return list(bundle.names)
    return [name for name in bundle.names if not is_up_to_date(state.store.boards[name], wanted, before)]


async def apply(
    controller: Controller, state: State, target: Target, key: bytes, observers: Observers, *, force: bool = False
) -> Outcome:
    """Make this the folder's target, and update every board. A target that turns out to be unfit is taken back."""

    def keep(bundle: Bundle) -> None:
        state.set_facts(is_unproven=False)
        if bundle.digest != state.target.digest:  # the gateway has a build that the folder lacks, with the same id
            state.save(bundle)
            state.change_target(digest=bundle.digest, revision=revision_of(bundle))

    async with controller.managing:
        await controller.connect()
        before = _fallback(state, controller.session.served[0].digest)
        is_new = target.revision != before.revision or not before.is_applied
        is_in_place = target.digest == controller.session.served[0].digest
        old = state.load(before) if is_in_place and before.digest == target.digest else None
        set_target(state, replace(target, is_applied=False), before)
        plan = replace(_plan(state, key), force=force, is_new=is_new, old=old)
        plan = replace(plan, behind=boards_behind(state, plan.new, target, before))
        try:
            outcome = await controller.update(plan, replace(observers, on_build=keep))
        except NeedsCableError:
            set_target(state, before)
            raise
        except BaseException:
            take_back_unproven(state)
            raise
        with state.store.together():
            if outcome.stopped not in (None, ALONE):
                set_target(state, before)
                _note_strays(state)
            else:
                state.change_target(is_applied=outcome.gateway not in outcome.missing)
                _note_stragglers(state, list(state.bundle.names), outcome)
            if outcome.gateway_has_switched and not (is_in_place and state.target.digest == target.digest):
                state.holdings().forget()
            if not outcome.stopped:
                state.set_facts(fallback=None)
                _forget_removed_nodes(state)
        state.remove_unused_builds()
        controller.builds.keep_only(each.digest for each in controller.session.served)
    return outcome


def _fallback(state: State, on_gateway: str) -> Target:
    """Return the target to go back to. That of an `apply` that was broken off counts only if the gateway runs it."""
    fallback, target = state.facts.fallback, state.target
    return fallback if fallback and (on_gateway == fallback.digest or on_gateway != target.digest) else target


def _forget_removed_nodes(state: State) -> None:
    bundle = state.bundle
    for name in [name for name in state.store.boards if name not in bundle]:
        state.store.forget(name)


def stragglers(controller: Controller, state: State) -> list[str]:
    """List the boards that have missed the last `apply`, if that has reached the gateway."""
    target = state.target
    if not target.is_applied or controller.session.served[0].digest != target.digest:
        return []
    return [name for name, board in state.store.boards.items() if board.is_straggler and name in state.bundle]


async def catch_up(controller: Controller, state: State, names: list[str], key: bytes) -> Outcome:
    """Update these boards alone. The caller must hold `controller.managing`."""
    outcome = await controller.update(replace(_plan(state, key), only=set(names), behind=names, is_new=False))
    with state.store.together():
        _note_stragglers(state, names, outcome)
    return outcome


def _note_strays(state: State) -> None:
    """Have the service bring back the boards that switched to a build which was then taken back."""
    digest = state.target.digest
    for name, board in state.store.boards.items():
        if board.build not in ("", digest):
            state.store.note(name, is_straggler=True)


def _note_stragglers(state: State, names: list[str], outcome: Outcome) -> None:
    for name in names:
        state.store.note(name, is_straggler=outcome.missing.get(name) in WORTH_ANOTHER_TRY)
