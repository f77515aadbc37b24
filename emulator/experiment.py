"""One experiment, from booting the nodes to the results."""

import errno
import re
import shlex
import time
import traceback
from collections.abc import Sequence
from contextlib import ExitStack, closing
from functools import partial
from random import Random

import simpy

from codec.bundle import Bundle
from codec.firmware import services_for
from codec.frame import data_overhead_bytes
from codec.radios import IDEAL, Radio, radio_named
from codec.support.checks import as_names, check_choice, check_number
from codec.support.errors import CheckError, InputError
from codec.support.files import PathLike, atomic_write, csv_rows
from codec.support.inputs import read_application, read_key
from codec.support.progress import Progress, silent
from emulator.air.channel import Disk
from emulator.air.energy import Energy
from emulator.air.ideal import IdealMedium
from emulator.air.shared import SharedMedium
from emulator.engines.cpython import CPythonEngine
from emulator.engines.engine import ENGINES, Firmware, Setup
from emulator.engines.micropython import MicroPythonEngine
from emulator.engines.worker import WorkerError
from emulator.mesh import Mesh
from emulator.record.pcap import Capture
from emulator.record.recorder import Recorder
from emulator.record.report import page
from emulator.record.results import Results, summarise
from emulator.record.tracker import PACKET_COLUMNS, Tracker
from emulator.scenario import Scenario, read_scenario
from emulator.stacks.hoplabel import HoplabelStack
from emulator.traffic import Traffic

_OUTPUT_ERRORS = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EPIPE)  # from our files, not from a node
_DEFAULT_PACKETS = 1000
_APPLICATION_SECONDS = 60.0
_EVENTS_BETWEEN_SWEEPS = 4096
_OPEN_PACKETS = 2048  # beyond those still under way


def emulate(
    bundle: Bundle,
    *,
    radio: str = "ideal",
    engine: str = "cpython",
    seed: int = 0,
    packets: int | None = None,
    rate: float | None = None,
    payload: int = 8,
    gateway: str | None = None,
    scenario: Scenario | PathLike | None = None,
    app: Setup | PathLike | None = None,
    contacts: Sequence[str] = (),
    duration: float | None = None,
    dead: float = 0.0,
    rescue: bool = True,
    cache: int = 64,
    key: PathLike | None = None,
    edge_success: float = 1.0,
    interference: float = 2.0,
    csv: PathLike | None = None,
    pcap: PathLike | None = None,
    report: PathLike | None = None,
    progress: Progress = silent,
) -> Results:
    """Run the firmware of every node on an emulated radio. docs/emulator.md explains each argument."""
    model = radio_named(radio)
    plan = scenario if isinstance(scenario, Scenario) else Scenario() if scenario is None else read_scenario(scenario)
    if packets is None:
        packets = _DEFAULT_PACKETS if app is None and (gateway is not None or not plan.flows) else 0
    rate = model.packets_per_second if rate is None else rate
    check_choice("engine", engine, ENGINES)
    check_number("packets", packets, whole=True)
    check_number("rate", rate, 1e-6)
    check_number("payload", payload, most=65535, whole=True)
    check_number("dead", dead, most=1)
    check_number("cache", cache, 1, whole=True)
    check_number("edge success", edge_success, most=1)
    check_number("interference", interference, 1)
    check_number("duration", duration or 0)
    if model is IDEAL and edge_success < 1:
        raise InputError("the ideal radio loses nothing: choose another with --radio")
    _check_frames(bundle, model, plan, payload if packets else 0, keyed=key is not None)
    gateway_id = None if gateway is None else bundle.id_of(gateway)
    known = [*as_names(contacts), *([] if gateway is None else [gateway])]
    firmware = Firmware(
        radio=model.profile,
        key=None if key is None else read_key(key),
        services=services_for(bundle.kind, rescue=rescue),
        cache=cache,
        contacts={str(name): bundle.address(bundle.id_of(name)) for name in known},
        app=app if app is None or callable(app) else read_application(app),
    )
    if duration is None and app is not None:  # its timers may never stop
        duration = _APPLICATION_SECONDS + max(packets / rate * 1.2, plan.last_second)

    with ExitStack() as stack:
        report_file = stack.enter_context(atomic_write(report, text=True)) if report else None
        tracker = Tracker(bundle, stack.enter_context(csv_rows(csv, PACKET_COLUMNS)) if csv else None)
        capture = Capture(stack.enter_context(atomic_write(pcap)), radio) if pcap else None
        nodes = CPythonEngine(bundle, firmware) if engine == "cpython" else MicroPythonEngine(bundle, firmware)
        stack.enter_context(closing(nodes))

        # Separate streams, so that one seed means the same deaths and packets on every radio.
        protocol, channel = HoplabelStack(bundle, nodes), Disk(bundle, edge_success, interference)
        medium = (
            partial(IdealMedium, model, channel)
            if model is IDEAL
            else partial(SharedMedium, model, channel, rng=Random(f"air {seed}"))
        )
        recorder = Recorder(len(bundle), protocol.frame_kinds, tracker, capture)
        mesh = Mesh(len(bundle), protocol, medium, recorder, Random(f"nodes {seed}"))
        traffic = Traffic(mesh, bundle, seed, has_application=app is not None)
        mortal = [node for node in range(len(bundle)) if bundle.names[node] not in firmware.contacts]
        doomed = Random(f"deaths {seed}").sample(mortal, min(round(dead * len(bundle)), len(mortal)))
        expected = packets + sum(flow.count * len(traffic.sources(flow)) for flow in plan.flows)
        loop = _Loop(mesh, progress, expected)
        try:
            loop.warm_up()
            tracker.start_us = mesh.now_us
            traffic.start(doomed, plan)
            mesh.env.process(traffic.random_pairs(packets, rate, payload, gateway_id))
            loop.run(None if duration is None else mesh.now_us + round(duration * 1e6))
            mesh.finish(at_last_activity=duration is None)
        except InputError:
            raise
        except (Exception, SystemExit) as error:
            if isinstance(error, OSError) and error.errno in _OUTPUT_ERRORS:
                raise
            raise CheckError(f"node {bundle.names[mesh.active]!r} failed: {_explained(error, bundle)}") from error

        results = summarise(recorder, mesh.medium, seed, engine, len(traffic.ever_dead), loop.wall_seconds)
        if report_file:
            energy = Energy.of(model, recorder.alive_us, mesh.medium.transmit_us)
            report_file.write(page(bundle, recorder, energy, results, traffic.ever_dead))
    return results


def _explained(error: BaseException, bundle: Bundle) -> str:
    cause = str(error) if isinstance(error, WorkerError) else f"{type(error).__name__}: {error}"
    if lines := [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == "app.py"]:
        cause += f" (line {lines[-1]} of the application)"
    if (missing := re.match("KeyError: '?([^']*)", cause)) and missing[1] in bundle.names:
        cause += f"; for that node's address, add --contact {shlex.quote(missing[1])}"
    if "packet too long" in cause:
        cause += "; make room with build's --radio, --payload, --reply and --keyed"
    return cause


def _check_frames(bundle: Bundle, radio: Radio, plan: Scenario, payload: int, *, keyed: bool) -> None:
    for outage in plan.outages:
        bundle.id_of(outage.node)
    room = radio.frame_bytes - data_overhead_bytes(len(bundle), keyed=keyed)
    longest = int(bundle.address_bytes.max())
    for size, reply in [(payload, False), *((flow.payload, flow.reply) for flow in plan.flows)]:
        if longest * (1 + reply) + size > room:
            flags = f"--radio {radio.name} --payload {size}" + " --reply" * reply + " --keyed" * keyed
            raise InputError(
                f"a frame on {radio.name} has {room} bytes for addresses and payload, too few for {1 + reply} of up to "
                f"{longest} bytes and {size} more: build with {flags}"
            )


class _Loop:
    """SimPy's event loop, timed, and paused now and then to settle finished packets."""

    def __init__(self, mesh: Mesh, progress: Progress, expected: int) -> None:
        self._mesh, self._progress, self._expected = mesh, progress, expected
        self._sweep_at = _OPEN_PACKETS
        self.wall_seconds = 0.0

    def warm_up(self) -> None:
        mesh = self._mesh
        for node in range(mesh.size):
            mesh.boot(node)
            self._progress("Starting nodes", node + 1, mesh.size)
        self.run(mesh.stack.settling_slots * mesh.medium.radio.slot_ms * 1000)

    def run(self, until_us: int | None) -> None:
        mesh, env = self._mesh, self._mesh.env
        stop = None if until_us is None else env.timeout(until_us - env.now)
        while env.peek() != simpy.core.Infinity and not (stop and stop.processed):
            started = time.perf_counter()
            try:
                for _ in range(_EVENTS_BETWEEN_SWEEPS):
                    env.step()
                    if stop and stop.callbacks is None:
                        break
            except simpy.core.EmptySchedule:
                pass
            self.wall_seconds += time.perf_counter() - started
            if len(mesh.recorder.tracker.open) > self._sweep_at:
                mesh.sweep()
                self._sweep_at = len(mesh.recorder.tracker.open) + _OPEN_PACKETS
            self._progress("Emulating", mesh.recorder.tracker.sent, max(self._expected, mesh.recorder.tracker.sent, 1))
