"""What a folder knows of its boards."""

from dataclasses import dataclass, replace
from pathlib import Path

import node_runtime
from codec.firmware import Firmware
from codec.mgmt import describe_app
from codec.node_config import Provision
from hoplabel.controller.records import Board, Part
from hoplabel.folder.folder import Folder, digest_of_inputs
from hoplabel.folder.ledger import flashed
from hoplabel.folder.state import State, Target
from host_preprocess.provisioning.firmware import read_firmware
from host_preprocess.provisioning.fleet import Fleet

RUNTIME = Path(node_runtime.__file__).parent


@dataclass(frozen=True)
class NodeStatus:
    online: bool  # whether it has been heard, and has not failed to answer since
    last_seen: float | None  # in seconds since 1970
    firmware: str | None  # its release, and after a + its id
    application: str | None  # the start of its SHA-256
    up_to_date: bool
    left_out: bool  # whether the other boards' labels lead round it, since it is absent


@dataclass(frozen=True)
class NetworkStatus:
    nodes: dict[str, NodeStatus]
    build: str
    needs_apply: bool  # whether the files have changed since the last `init` or `apply`, or healing needs one
    running: bool  # whether a `gateway` service has the folder
    emulated: bool  # whether all this was learnt from an emulated gateway
    unpublished: int  # arrivals and results
    commands: int  # that wait for their nodes
    lost_links: list[tuple[str, str]]  # that the labels lead round
    cannot_mend: str | None  # why healing needs an `apply --rebuild`
    firmware: str | None  # the id of the one that the boards should run, unless they keep what they were flashed with
    gateways: dict[str, bool]  # whether the running service is connected to each
    needs_cable: list[str]  # boards of release 0.2, which take only labels and applications over the air


def installed_firmware() -> Firmware:
    return read_firmware(RUNTIME)


def is_up_to_date(board: Board, wanted: Target, before: Target) -> bool:
    """Say whether a board has what is `wanted`. If its application is not known, it has the one from `before`."""
    if board.build != wanted.digest or board.is_straggler or board.lacks & Part.CONTACTS:
        return False
    if not wanted.app:
        return True
    return describe_app(wanted.app).hex().startswith(board.app) if board.app else wanted.app == before.app


def build_is_stale(folder: Folder, state: State) -> bool:
    return digest_of_inputs(folder.path, folder.config) != state.target.inputs


def changed_for_flashing(folder: Folder, state: State) -> list[str]:
    return [key for key, value in state.target.flashed.items() if folder.config.flashed[key] != value]


def needs_apply(folder: Folder, state: State) -> bool:
    target, extras, config = state.target, state.extras, folder.config
    return (
        build_is_stale(folder, state)
        or folder.app not in (None, target.app)
        or bool(changed_for_flashing(folder, state))
        or config.contacts not in (None, target.contacts)
        or (config.gateways, config.timezone) != (target.gateways, extras.timezone)
        or not extras.has_key(folder.key)
    )


def needing_a_cable(folder: Folder, state: State) -> list[str]:
    """List the boards that were flashed for another radio or cipher than the folder has now."""
    config = folder.config
    entries = {name: entry for name, entry in flashed(state).items() if entry.link and name in state.bundle}
    if not (entries and state.extras.has_key(folder.key)):
        return []
    settings = config.settings | config.air_settings
    fleet = Fleet(
        state.bundle, RUNTIME, config.radio, settings, provision=Provision(key=folder.key), encrypt=config.encrypt
    )
    link = fleet.air_digests()[1]
    return [name for name, entry in entries.items() if entry.link != link]


def status_of(folder: Folder, state: State, *, running: bool) -> NetworkStatus:
    store, bundle, target = state.store, state.bundle, state.target
    store.read_boards()
    wanted = replace(target, app=folder.app)
    lacking = set(needing_a_cable(folder, state))
    if state.facts.fallback and bundle.lineage:  # an `apply` has not ended
        lacking.update(state.holdings().differing)
    left_out = state.holdings().absent if bundle.lineage and not store.healing.trouble else set()
    nodes, firmware = {}, state.extras.firmware
    for name in (bundle.names[node] for node in bundle.site_order):
        board = store.boards[name]
        has_it_all = is_up_to_date(board, wanted, target) and name not in lacking and not board.lacks
        has_it_all &= not board.runs_other_than(firmware)
        app = board.app[:6] if board.app.strip("0") else None
        nodes[name] = NodeStatus(bool(board.online), board.last_seen, board.firmware, app, has_it_all, name in left_out)
    return NetworkStatus(
        nodes,
        bundle.build_id,
        needs_apply(folder, state) or bool(store.healing.trouble),
        running,
        state.facts.is_emulated,
        store.count_unpublished(),
        len(store.commands()),
        store.healing.lost_links,
        store.healing.trouble or None,
        firmware or None,
        {name: running and name in state.facts.connected for name in target.gateways},
        [name for name, node in nodes.items() if node.firmware == "0.2"],
    )
