"""How long an update will take, if every board answers and none has any of it yet."""

import math
from collections.abc import Mapping
from dataclasses import replace

from codec.firmware import Firmware
from hoplabel.controller.firmware_update import MAX_WAVE
from hoplabel.controller.records import Part
from hoplabel.controller.timing import Timing
from hoplabel.controller.topology import Topology
from hoplabel.controller.update_steps import Plan

PING_SLOTS = 16  # between the proof's pings. At full speed they would crowd ordinary packets out near the gateway

_SERIAL_SECONDS = 0.03  # for one request and its answer
_HOP_SLOTS = 0.6  # there and back, over what a route shares with the others
_SETTLING_SLOTS = 1024
_TEST_BOOT_SECONDS = 13
_SMALL_FRAME = 0.15  # of a slot on the air
_APP_REQUESTS = 4
_STATUS_BYTES = 48  # about
_VISITS = {Part.FIRMWARE: 2.5, Part.SETTINGS: 0.5, Part.GATEWAYS: 0.5, Part.KEY: 1.5}  # as shares of a whole update
_FIRST_WAVES = 5
_WAVE_SECONDS = 25
_FETCHING_SLOTS = 24  # for each fragment
_CROWD_SLOTS = 1.3  # more for each board that fetches at the same time


def forecast_seconds(plan: Plan, topology: Topology, timing: Timing) -> float:
    slot = timing.slot_ms / 1000
    all_paths = {name: topology.path(name) for name in (plan.new.names if plan.only is None else plan.only)}
    paths = {name: topology.whole_path(name) for name, path in all_paths.items() if path}
    fragments = len(plan.app or b"") / timing.room
    seconds = 0.0
    sent = dict.fromkeys([topology.gateway, *(hop for path in paths.values() for hop in path)], 0.0)
    for name, (gateway, *path) in paths.items():
        request_fragments = len(plan.config_image(name, plan.contacts or [topology.gateway])) / timing.room
        short_requests = 3 + _APP_REQUESTS if plan.app else 3
        requests = math.ceil(request_fragments) + short_requests * math.ceil(_STATUS_BYTES / timing.room) - 1
        seconds += requests * max(_SERIAL_SECONDS, len(path) * _HOP_SLOTS * slot * 4 / timing.window(len(path)))
        seconds += (PING_SLOTS + fragments) * slot
        for hop in [gateway, *path[:-1]]:
            sent[hop] += request_fragments + (requests + 1) * _SMALL_FRAME * (1.5 if hop == gateway else 3)
        sent[[gateway, *path][-2]] += fragments
    duty_seconds = max(sent.values()) * timing.duty_factor * slot
    test_boots = 3 * _TEST_BOOT_SECONDS if plan.app else 0
    waiting_slots = _SETTLING_SLOTS + (timing.poll_slots if topology.leaves else 0)
    return float(max(seconds, duty_seconds) + waiting_slots * slot + test_boots)


def provisioning_seconds(
    plan: Plan,
    parts: Mapping[str, Part],
    old: Firmware | None,
    new: Firmware | None,
    topology: Topology,
    timing: Timing,
) -> float:
    """Return how long it takes to give the boards these parts."""
    seconds = 0.0
    for part, share in _VISITS.items():
        if not (names := [name for name in parts if parts[name] & part]):
            continue
        seconds += share * forecast_seconds(replace(plan, app=None, only=names), topology, timing)
        if part == Part.FIRMWARE and new:
            size = sum(len(data) for file, data in new.by_id.items() if not (old and file in old.by_id))
            slots = _FETCHING_SLOTS + _CROWD_SLOTS * len(names) + 3 * timing.duty_factor
            seconds += size / timing.room * slots * timing.slot_ms / 1000
            seconds += (min(_FIRST_WAVES, len(names)) + len(names) // MAX_WAVE) * _WAVE_SECONDS
    return seconds
