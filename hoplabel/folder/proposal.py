"""What `apply` would do: the difference between a folder's files and its boards."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from codec.bundle import Bundle
from codec.frame import TAG_BYTES
from codec.mgmt import HEAD_BYTES, describe_app
from codec.node_config import Provision
from codec.support.errors import listing
from codec.support.progress import Progress
from hoplabel.controller.changes import Changes, disconnected
from hoplabel.controller.forecast import forecast_seconds, provisioning_seconds
from hoplabel.controller.provisioning import changed_parts
from hoplabel.controller.records import Part
from hoplabel.controller.timing import Timing
from hoplabel.controller.topology import Topology
from hoplabel.controller.update import check_plan
from hoplabel.controller.update_steps import Plan
from hoplabel.folder.behind import boards_behind, has_same_build, known_to_be_behind
from hoplabel.folder.config import FILE, located
from hoplabel.folder.extras import Wishes, describe, propose_extras
from hoplabel.folder.folder import Folder, digest_of_inputs
from hoplabel.folder.state import Extras, State, Target, revision_of
from hoplabel.folder.status import changed_for_flashing, is_up_to_date, needing_a_cable
from host_preprocess.provisioning.bytecode import checked_application

_FOR_MEASURED_LINKS = "flash a new node and apply again, which surveys it. For others, survey again or lower min_pdr"


@dataclass(frozen=True)
class Proposal:
    bundle: Bundle
    target: Target
    extras: Extras
    provision: Provision
    is_new: bool  # whether the files ask for anything that the last `apply` or `init` did not
    changes: list[tuple[str, str]]  # each a heading and a text
    labels: int  # that the boards on record lack
    behind: list[str]  # the boards that are not known to have it all
    forecast_seconds: float


def propose(
    folder: Folder,
    state: State,
    progress: Progress,
    warn: Callable[[str], object],
    rebuild: bool,
    wishes: Wishes | None = None,
) -> Proposal:
    from hoplabel.folder import building, tables  # they take seconds to import

    config, before, wishes = folder.config, state.target, wishes or Wishes()
    content = tables.without_node(folder.path, config, wishes.revoked) if wishes.revoked else None
    inputs = digest_of_inputs(folder.path, config, content)
    is_stale = rebuild or inputs != before.inputs
    old = state.held_bundle if state.has_bundle_of(before) or not rebuild else None
    if is_stale:
        site = tables.read_site(folder.path, config, content)
        settings = tables.settings_of(site)
        new = building.build(folder.path, site, config, progress, warn, None if rebuild else old)
        if not (old and old.lineage and not rebuild and new.digest == old.digest):
            new = _with_own_id(new, state)
    else:
        new, settings = state.bundle, state.extras.settings
    is_in_place = bool(old and new.lineage and new.digest == old.digest)
    with located(folder.path / FILE):
        building.check_names(new, config)
    if folder.app_file:
        checked_application(folder.app_file)
    elif before.app:
        warn("app.py is gone, and the boards keep their application. To stop it, write one whose setup does nothing")
    target = Target(new.digest, inputs, folder.app, config.contacts, config.flashed, revision=revision_of(new))
    former = sorted({*before.former_gateways, *before.gateways}.difference(config.gateways))
    target = replace(target, gateways=config.gateways, former_gateways=former)
    plan = Plan(new, folder.update_key(), target.app, target.contacts)
    check_plan(plan)

    changes = _label_changes(old, new, wishes.revoked, warn) if old and is_stale else []
    if target.app and target.app != before.app:
        changes.append(("Application", f"new, {len(target.app):,} bytes, {describe_app(target.app)[:4].hex()}"))
    if target.contacts not in (None, before.contacts):
        changes.append(("Contacts", listing([*(target.contacts or ()), *config.gateways])))
    extras = propose_extras(folder, state, new, settings, wishes, warn)
    had, provision = _provisions(folder, state, target, extras, wishes)
    changes += describe(had, provision, state.extras, extras, new)
    if by_cable := changed_for_flashing(folder, state):
        changes.append(("Only by cable", listing(by_cable)))
        warn(f"no update can change {listing(by_cable)}: flash every board again")
    if cut_off := disconnected(new, config.gateways):
        advice = _FOR_MEASURED_LINKS if new.survey else "check their positions, and the range"
        advice = (
            "they would keep the old key, until a new node takes the revoked one's place" if wishes.revoked else advice
        )
        warn(f"no links join these nodes to the gateway, so nothing reaches them: {listing(cut_off)}; {advice}")
    if cabled := needing_a_cable(folder, state):
        warn(f"these boards were flashed for another radio or cipher, which needs a cable: {listing(cabled)}")
    boards = state.store.boards
    names = [new.names[node] for node in new.site_order]
    behind = {name for name in names if not is_up_to_date(boards[name], target, before)}
    lacking = {name for name in names if (boards[name].build or before.digest) != new.digest}
    if old and is_in_place:
        revised = set(new.changed_since(old) if is_stale else ()) | set(state.holdings().absent).intersection(names)
        lacking |= revised - state.holdings().absent
        plan = replace(plan, only={*revised, *boards_behind(state, new, target, before)})
        behind |= revised
    parts = {name: changed_parts(had, provision, name) | boards[name].lacks for name in names}
    if extras != state.extras and has_same_build(target, before):
        behind = set(known_to_be_behind(state))
        plan = replace(plan, only=set(behind))
    behind |= {name for name in names if parts[name]}
    return Proposal(
        new,
        target,
        extras,
        provision,
        is_new=bool(changes) or (new.digest, target.revision) != (before.digest, before.revision),
        changes=changes,
        labels=sum(name in old for name in lacking) if old else len(lacking),
        behind=[name for name in names if name in behind],
        forecast_seconds=_forecast(plan, folder, parts, had, provision),
    )


def _provisions(
    folder: Folder, state: State, target: Target, extras: Extras, wishes: Wishes
) -> tuple[Provision, Provision]:
    """Return what the boards should have had so far, and what they should have now."""
    key = wishes.key or folder.key
    had = state.provision(key, needs_firmware=not wishes.firmware)
    return had, Provision(target.gateways, extras.settings, wishes.firmware or had.firmware, key, extras.key_generation)


def _with_own_id(bundle: Bundle, state: State) -> Bundle:
    """Return the bundle as the folder has it already, or else under an id that none of the folder's builds has.

    A build that has been revised since cannot begin again, or its spare ids would be given out twice.
    """
    kept = state.build_ids()
    variants = (each for each in bundle.usual_variants() if each.digest in kept)
    same = next((each for each in variants if not state.was_revised(each.digest)), None)
    return same or bundle.apart_from(kept.values())


def _label_changes(old: Bundle, new: Bundle, revoked: str, warn: Callable[[str], object]) -> list[tuple[str, str]]:
    changes = Changes.between(old, new)
    if old.revision == new.revision and not (new.lineage and (changes.moved or len(old.links) != len(new.links))):
        return []
    for warning in replace(changes, removed=[name for name in changes.removed if name != revoked]).warnings():
        warn(warning)
    old_groups, new_groups = (dict(zip(each.names, each.groups, strict=False)) for each in (old, new))
    for column, had, has in ("group", any(old.groups), any(new.groups)), ("role", len(old.leaves), len(new.leaves)):
        if had and not has:
            warn(f"no node has a {column} any more. If you did not mean that, check that column's heading")
    both = [name for name in new.names if name in old]
    lists = {
        "New, to be flashed": changes.added,
        "Gone": changes.removed,
        "Moved": changes.moved,
        "Other group": [name for name in both if old_groups.get(name, "") != new_groups.get(name, "")],
        "Other role": [name for name in both if old.is_leaf[old.id_of(name)] != new.is_leaf[new.id_of(name)]],
    }
    rows = [(heading, f"{len(names):,}: {listing(names)}") for heading, names in lists.items() if names]
    links = f"{len(new.links):,}, {'measured' if new.survey else 'not measured'}; {len(old.links):,} before"
    build = f"{old.build_id} becomes {new.build_id}"
    if old.digest == new.digest:
        build = f"{old.build_id} is mended in place, with {len(new.changed_since(old)):,} of {len(new):,} labels new"
    return [*rows, ("Links", links), ("Build", build)]


def _forecast(plan: Plan, folder: Folder, parts: dict[str, Part], had: Provision, provision: Provision) -> float:
    radio = folder.config.tuned_radio
    room = min(radio.frame_bytes - (TAG_BYTES if folder.config.key else 0), 255) - HEAD_BYTES
    topology = Topology(*folder.config.gateways)
    topology.add_bundle(plan.new)
    timing = Timing(radio.slot_ms, room, radio.duty[1] if radio.duty else 0)
    labels = 0 if plan.only == set() else forecast_seconds(plan, topology, timing)
    return labels + provisioning_seconds(plan, parts, had.firmware, provision.firmware, topology, timing)
