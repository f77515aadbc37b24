"""One experiment, from booting the nodes to the results."""

import math
import time
from collections.abc import Sequence
from contextlib import ExitStack, closing
from functools import partial
from random import Random

from codec.budget import FrameBudget
from codec.bundle import Bundle
from codec.firmware import services_for
from codec.radios import IDEAL, radio_named
from codec.support.checks import as_names
from codec.support.errors import CheckError, InputError
from codec.support.files import PathLike, atomic_write, check_outputs, csv_rows
from codec.support.inputs import read_application, read_key
from codec.support.progress import Progress, silent
from emulator.air.channel import Disk
from emulator.air.energy import Energy
from emulator.air.ideal import IdealMedium
from emulator.air.shared import SharedMedium
from emulator.engines.cpython import CPythonEngine
from emulator.engines.engine import Engine, Firmware, Setup
from emulator.engines.failure import explain
from emulator.engines.micropython import MicroPythonEngine
from emulator.mesh import Mesh
from emulator.options import RunOptions
from emulator.record.pcap import Capture
from emulator.record.recorder import Recorder
from emulator.record.report import page
from emulator.record.results import Results, summarise
from emulator.record.tracker import PACKET_COLUMNS, Tracker
from emulator.scenario import Scenario, microseconds, read_scenario
from emulator.stacks.hoplabel import HoplabelStack
from emulator.traffic import Traffic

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
    check_outputs([csv, pcap, report], [scenario, app, key])
    plan = scenario if isinstance(scenario, Scenario) else Scenario() if scenario is None else read_scenario(scenario)
    if packets is None:
        packets = _DEFAULT_PACKETS if app is None and (gateway is not None or not plan.flows) else 0
    options = RunOptions(
        radio=radio,
        engine=engine,
        seed=seed,
        packets=packets,
        rate=radio_named(radio).packets_per_second if rate is None else rate,
        payload=payload,
        gateway=gateway,
        app=app,
        contact=as_names(contacts),
        duration=duration,
        dead=dead,
        rescue=rescue,
        cache=cache,
        key=key,
        edge_success=edge_success,
        interference=interference,
    )
    plan.check_names(bundle)
    _check_frames(bundle, options, plan)
    with ExitStack() as files:
        report_file = files.enter_context(atomic_write(report, text=True)) if report else None
        tracker = Tracker(bundle, files.enter_context(csv_rows(csv, PACKET_COLUMNS)) if csv else None)
        capture = Capture(files.enter_context(atomic_write(pcap)), radio) if pcap else None
        with closing(_engine(bundle, options, plan)) as nodes:
            mesh = _mesh(bundle, options, nodes, tracker, capture)
            traffic = Traffic(mesh, bundle, options.seed)
            wall_seconds = _run(bundle, options, plan, mesh, traffic, progress)
        results = summarise(mesh.recorder, mesh.medium, options.seed, engine, len(traffic.ever_dead), wall_seconds)
        if report_file:
            energy = Energy.of(mesh.medium.radio, mesh.recorder.alive_us, mesh.medium.transmit_us)
            report_file.write(page(bundle, options, plan, mesh.recorder, energy, results, traffic.ever_dead))
    return results


def _check_frames(bundle: Bundle, options: RunOptions, plan: Scenario) -> None:
    longest, keyed = int(bundle.address_bytes.max()), options.key is not None
    random_packet = options.payload if options.packets else 0, False
    for size, reply in [random_packet, *((flow.payload, flow.reply) for flow in plan.flows)]:
        frame = FrameBudget(options.radio, len(bundle), size, reply, keyed, bundle.compact)
        if frame.address_bytes < longest:
            flags = f"--radio {frame.radio} --payload {size}" + " --reply" * reply + " --keyed" * keyed
            raise InputError(frame.shortfall(longest) + ("" if frame.compact else f": build with {flags}"))


def _engine(bundle: Bundle, options: RunOptions, plan: Scenario) -> Engine:
    firmware = Firmware(
        radio=radio_named(options.radio).profile,
        key=None if options.key is None else read_key(options.key),
        services=services_for(bundle.kind, rescue=options.rescue),
        cache=options.cache,
        contacts={name: bundle.address(bundle.id_of(name)).hex() for name in options.known_to_all},
        sensors=plan.traces(),
    )
    app = options.app if options.app is None or callable(options.app) else read_application(options.app)
    if options.engine == "cpython":
        return CPythonEngine(bundle, firmware, app, options.seed)
    return MicroPythonEngine(bundle, firmware, app)


def _mesh(bundle: Bundle, options: RunOptions, nodes: Engine, tracker: Tracker, capture: Capture | None) -> Mesh:
    """Each random stream is its own, so that one seed means the same deaths and packets on every radio."""
    radio, channel = radio_named(options.radio), Disk(bundle, options.edge_success, options.interference)
    medium = (
        partial(IdealMedium, radio, channel)
        if radio is IDEAL
        else partial(SharedMedium, radio, channel, rng=Random(f"air {options.seed}"))
    )
    stack = HoplabelStack(bundle, nodes)
    recorder = Recorder(len(bundle), stack.frame_kinds, tracker, capture)
    return Mesh(len(bundle), stack, medium, recorder, Random(f"nodes {options.seed}"))


def _run(
    bundle: Bundle, options: RunOptions, plan: Scenario, mesh: Mesh, traffic: Traffic, progress: Progress
) -> float:
    """Returns the seconds that the event loop took."""
    spared = set(options.known_to_all)
    mortal = [node for node, name in enumerate(bundle.names) if name not in spared]
    doomed = Random(f"deaths {options.seed}").sample(mortal, min(round(options.dead * len(bundle)), len(mortal)))
    gateway = None if options.gateway is None else bundle.id_of(options.gateway)
    duration = options.duration
    if duration is None and options.app is not None:  # its timers may never stop
        duration = _APPLICATION_SECONDS + max(options.packets / options.rate * 1.2, plan.last_second)

    loop = _Loop(mesh, progress, options.packets + sum(flow.count * len(traffic.sources(flow)) for flow in plan.flows))
    try:
        if options.app is None:  # the doomed die after their hellos, so their neighbours have to find out
            loop.power_on(range(len(bundle)))
            loop.run(mesh.stack.settling_slots * mesh.medium.radio.slot_ms * 1000)
        else:  # an application starts with its node, as on a board, and so does the scenario
            loop.power_on(sorted(set(range(len(bundle))) - set(doomed)))
        mesh.recorder.tracker.start_us = mesh.now_us
        traffic.start(doomed, plan)
        mesh.env.process(traffic.random_pairs(options.packets, options.rate, options.payload, gateway))
        loop.run(None if duration is None else mesh.now_us + microseconds(duration))
        mesh.finish(at_last_activity=duration is None)
    except (InputError, BrokenPipeError, KeyboardInterrupt):  # these may pass through a node, and are not its fault
        raise
    except BaseException as error:
        if cause := explain(error, bundle.names):
            raise CheckError(f"node {bundle.names[mesh.active]!r} failed: {cause}") from error
        raise
    return loop.wall_seconds


class _Loop:
    """SimPy's event loop, timed, and paused now and then to settle finished packets."""

    def __init__(self, mesh: Mesh, progress: Progress, expected: int) -> None:
        self._mesh, self._progress, self._expected = mesh, progress, expected
        self._sweep_at = _OPEN_PACKETS
        self.wall_seconds = 0.0

    def power_on(self, nodes: Sequence[int]) -> None:
        for done, node in enumerate(nodes, 1):
            self._mesh.boot(node)
            self._progress("Starting nodes", done, len(nodes))
        for node in nodes:
            self._mesh.start(node)

    def run(self, until_us: int | None) -> None:
        mesh, busy = self._mesh, True
        while busy:
            started = time.perf_counter()
            busy = mesh.run(_EVENTS_BETWEEN_SWEEPS, math.inf if until_us is None else until_us)
            self.wall_seconds += time.perf_counter() - started
            if len(mesh.recorder.tracker.open) > self._sweep_at:
                mesh.sweep()
                self._sweep_at = len(mesh.recorder.tracker.open) + _OPEN_PACKETS
            self._progress("Emulating", mesh.recorder.tracker.sent, max(self._expected, mesh.recorder.tracker.sent, 1))
