"""Bringing a folder's target to the boards: on `apply`, and later to those that missed it."""

from dataclasses import replace

from codec.bundle import Bundle
from hoplabel.controller.controller import Controller
from hoplabel.controller.update import ALONE, CUT_OFF, NO_ANSWER, NOT_FLASHED, NeedsCableError, Observers, Outcome
from hoplabel.controller.update_steps import Plan
from hoplabel.folder.state import State, Target

_MAX_REPLACED = 100
WORTH_ANOTHER_TRY = (NO_ANSWER, NOT_FLASHED, CUT_OFF)


def set_target(state: State, target: Target, fallback: Target | None = None) -> None:
    facts = state.facts
    with state.store.together():
        if facts.target and facts.target.digest != target.digest and facts.target.is_applied:
            state.set_facts(replaced=[*facts.replaced, facts.target.digest][-_MAX_REPLACED:])
        state.set_facts(target=target, fallback=fallback)


def _plan(state: State, key: bytes) -> Plan:
    target = state.target
    others = [build_id for digest, build_id in state.build_ids().items() if digest != target.digest]
    return Plan(state.bundle, key, target.app, target.contacts, taken_ids=others, replaced=state.facts.replaced)


async def apply(
    controller: Controller, state: State, target: Target, key: bytes, observers: Observers, *, force: bool = False
) -> Outcome:
    """Make this the folder's target, and update every board. A target that turns out to be unfit is taken back."""

    def keep(bundle: Bundle) -> None:
        if bundle.digest != state.target.digest:  # the gateway has a build that the folder lacks, with the same id
            state.save(bundle)
            state.change_target(digest=bundle.digest)

    async with controller.managing:
        await controller.connect()
        before = _fallback(state, controller.session.served[0].digest)
        set_target(state, replace(target, is_applied=False), before)
        plan = replace(_plan(state, key), force=force)
        try:
            outcome = await controller.update(plan, replace(observers, on_build=keep))
        except NeedsCableError:
            set_target(state, before)
            raise
        with state.store.together():
            if outcome.stopped not in (None, ALONE):
                set_target(state, before)
            else:
                state.change_target(is_applied=outcome.gateway not in outcome.missing)
                _note_stragglers(state, list(state.bundle.names), outcome)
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
    outcome = await controller.update(replace(_plan(state, key), only=set(names)))
    with state.store.together():
        _note_stragglers(state, names, outcome)
    return outcome


def _note_stragglers(state: State, names: list[str], outcome: Outcome) -> None:
    for name in names:
        state.store.note(name, is_straggler=outcome.missing.get(name) in WORTH_ANOTHER_TRY)
