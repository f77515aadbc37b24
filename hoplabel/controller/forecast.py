"""How long an update will take, if every board answers and none has any of it yet."""

import math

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


def forecast_seconds(plan: Plan, topology: Topology, timing: Timing) -> float:
    slot = timing.slot_ms / 1000
    all_paths = {name: topology.path(name) for name in (plan.new.names if plan.only is None else plan.only)}
    paths = {name: path for name, path in all_paths.items() if path}
    fragments = len(plan.app or b"") / timing.room
    seconds = 0.0
    sent = dict.fromkeys([topology.gateway, *(hop for path in paths.values() for hop in path)], 0.0)
    for name, path in paths.items():
        request_fragments = len(plan.config_image(name, plan.contacts or [topology.gateway])) / timing.room
        short_requests = 3 + _APP_REQUESTS if plan.app else 3
        requests = math.ceil(request_fragments) + short_requests * math.ceil(_STATUS_BYTES / timing.room) - 1
        seconds += requests * max(_SERIAL_SECONDS, len(path) * _HOP_SLOTS * slot * 4 / timing.window(len(path)))
        seconds += (PING_SLOTS + fragments) * slot
        for hop in [topology.gateway, *path[:-1]]:
            sent[hop] += request_fragments + (requests + 1) * _SMALL_FRAME * (1.5 if hop == topology.gateway else 3)
        sent[[topology.gateway, *path][-2]] += fragments
    duty_seconds = max(sent.values()) * timing.duty_factor * slot
    test_boots = 3 * _TEST_BOOT_SECONDS if plan.app else 0
    waiting_slots = _SETTLING_SLOTS + (timing.poll_slots if topology.leaves else 0)
    return float(max(seconds, duty_seconds) + waiting_slots * slot + test_boots)
