"""One experiment, from booting the nodes to the results."""

import math
import sys
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from itertools import count, takewhile
from random import Random
from tempfile import TemporaryDirectory
from typing import NamedTuple

from codec.bundle import Bundle
from codec.mgmt import describe_app
from codec.radio.profiles import IDEAL
from codec.support.errors import CheckError, InputError
from codec.support.files import PathLike, atomic_write, csv_rows, printable
from codec.support.progress import Progress, interruption, silent
from emulator import choices
from emulator.air.ideal import IdealMedium
from emulator.air.shared import SharedMedium
from emulator.engines.engine import Engine
from emulator.engines.failure import explain
from emulator.engines.watchdog import watchdog
from emulator.host import Decision, Hosted, Hosting
from emulator.inputs import Inputs
from emulator.logged_mesh import LoggedMesh
from emulator.loop import Loop
from emulator.mesh import Mesh
from emulator.options import RunOptions
from emulator.record.events import EventLog
from emulator.record.pcap import Capture
from emulator.record.recorder import Recorder
from emulator.record.records import Records
from emulator.record.report import page
from emulator.record.results import Results, Tables, node_records, summarise
from emulator.record.rows import EventRecord
from emulator.record.spread import Spread
from emulator.record.tracker import PACKET_COLUMNS, Tracker
from emulator.scenario import Scenario, microseconds
from emulator.serving import Server
from emulator.stacks.hoplabel import HoplabelStack
from emulator.stacks.managed import ManagedStack
from emulator.stacks.pings import PingFinder
from emulator.stacks.protocols import class_of
from emulator.stacks.rival import RivalStack
from emulator.stacks.stack import Stack
from emulator.traffic import Traffic

_APPLICATION_SECONDS = 60.0
_SERVING_STEP_SLOTS = 8


class Files(NamedTuple):
    csv: PathLike | None = None
    pcap: PathLike | None = None
    report: PathLike | None = None
    events: PathLike | None = None


_NO_FILES = Files()


@dataclass(frozen=True)
class Experiment:
    """A run's inputs. One seed gives every radio and protocol the same deaths and packets."""

    bundle: Bundle
    options: RunOptions
    inputs: Inputs
    plan: Scenario
    hosting: Hosting | None = None
    keeps_events: bool = False  # in the results

    @property
    def _has_controller(self) -> bool:
        """Whether a folder's controller takes part in the whole run."""
        return self.options.folder and self.options.serve is None

    def with_seed(self, seed: int) -> "Experiment":
        return replace(self, options=replace(self.options, seed=seed))

    def run(
        self, files: Files = _NO_FILES, progress: Progress = silent, others: Iterable[Results] = ()
    ) -> list[Results]:
        """Return this run's results, and then the `others`. Runs of other seeds can be under way meanwhile."""
        bundle, options = self.bundle, self.options
        with ExitStack() as cleanup:
            report = cleanup.enter_context(atomic_write(files.report, text=True)) if files.report else None
            write_row = cleanup.enter_context(csv_rows(files.csv, PACKET_COLUMNS)) if files.csv else None
            tracker = Tracker(bundle, options.seed, write_row)
            log = self._event_log(files, tracker, cleanup)
            capture = Capture(cleanup.enter_context(atomic_write(files.pcap)), options.radio) if files.pcap else None
            server = None
            if self.hosting and options.serve is not None:
                server = cleanup.enter_context(closing(Server(options.serve, len(self.hosting.gateways))))
            doomed = self._doomed()
            engines = cleanup.enter_context(ExitStack())
            mesh, managed = self._mesh(doomed, tracker, capture, log, engines)
            traffic = Traffic(mesh, bundle, options.seed)
            loop = self._play(mesh, managed, traffic, doomed, server, progress)
            dead = traffic.ever_dead
            runs = [self._results(mesh, managed, loop, dead, log)]
            engines.close()  # the next run in this process may start its own
            for other in others:
                runs.append(other)
                progress("Seeds", len(runs), options.seeds or 1)
            if report:
                report.write(page(bundle, options, self.plan, mesh.recorder, mesh.medium, Spread.of(runs), dead))
        return runs

    def _results(
        self, mesh: Mesh, managed: ManagedStack | None, loop: Loop, dead: list[int], log: EventLog | None
    ) -> Results:
        bundle, options, recorder, protocol = self.bundle, self.options, mesh.recorder, self.inputs.protocol_name
        results = summarise(bundle.names, options, protocol, recorder, mesh.medium, dead, loop.wall_seconds)
        if managed and options.update is not None:
            results = self._with_update(results, managed, loop)
        if self.hosting:
            labels_sent = loop.hosted.labels_sent if options.serve is None else None
            offset = (loop.host_start_us - recorder.tracker.start_us) / 1e6
            healing = [Decision(time=round(each["time"] + offset, 3), text=each["text"]) for each in loop.hosted.log]
            results = replace(results, gateway=self.hosting.gateways[0], labels_sent=labels_sent, healing=healing)
        packets, events = recorder.tracker.records, log.records if log else None
        packets.finish()
        if events is not None:
            events.finish()
        return results.with_tables(Tables(packets, node_records(bundle, options, recorder, mesh.medium, dead), events))

    def _event_log(self, files: Files, tracker: Tracker, cleanup: ExitStack) -> EventLog | None:
        if not (files.events or files.report or self.keeps_events):
            return None
        file = cleanup.enter_context(atomic_write(files.events, text=True)) if files.events else None
        records = Records(EventRecord) if self.keeps_events else None
        return EventLog(self.bundle.names, tracker, self.options.seed, file, records, tells_stories=bool(files.report))

    def _with_update(self, results: Results, stack: ManagedStack, loop: Loop) -> Results:
        """Add how an update went, judged by what the boards run and not by what the host believes."""
        app = describe_app(self.hosting.app).hex() if self.hosting and self.hosting.app else None

        digest = loop.hosted.digest or self.bundle.digest

        def is_updated(node: int) -> bool:
            state, label = stack.state(node), loop.hosted.labels.get(self.bundle.names[node], self.bundle.labels[node])
            return bool(
                state
                and state.label == label.hex()
                and state.bundle == digest
                and app in (None, state.app)
                and not state.in_test_boot
            )

        left = [self.bundle.names[node] for node in self.bundle.site_order if not is_updated(node)]
        return replace(
            results, updated=len(self.bundle) - len(left), not_updated=left, update_seconds=loop.hosted_us / 1e6
        )

    def _doomed(self) -> list[int]:
        names = self.bundle.names
        spared = set(self.options.known_to_all)
        if self.hosting:
            spared.update(self.hosting.gateways)
        mortal = [node for node, name in enumerate(names) if name not in spared]
        deaths = min(round(self.options.dead * len(names)), len(mortal))
        return Random(f"deaths {self.options.seed}").sample(mortal, deaths)

    def _mesh(
        self, doomed: list[int], tracker: Tracker, capture: Capture | None, log: EventLog | None, cleanup: ExitStack
    ) -> tuple[Mesh, ManagedStack | None]:
        """Return the mesh. If a host manages it, return its stack too, which has the hooks for that host."""
        bundle, options, inputs, plan = self.bundle, self.options, self.inputs, self.plan
        radio = choices.radio_for(options, inputs)[0]
        channel = choices.channel_for(bundle, options, plan, radio, inputs.air)
        stack: Stack
        managed = None

        def engine() -> Engine:
            scratch = cleanup.enter_context(TemporaryDirectory(prefix="hoplabel-", ignore_cleanup_errors=True))
            return cleanup.enter_context(
                closing(choices.engine_for(bundle, options, inputs, plan, radio, self.hosting, scratch))
            )

        if inputs.protocol:
            if inputs.app is None:  # else the engine keeps watch
                cleanup.enter_context(watchdog())
            stack = RivalStack(
                class_of(inputs.protocol),
                inputs.settings,
                bundle,
                radio,
                inputs.key,
                None if inputs.app is None else engine(),
                gateway=partial(choices.best_root, bundle, options, plan, channel.links, doomed),
                medium=lambda: mesh.medium,
                note=lambda node, packet_id, text: mesh.note(node, packet_id, text),
                port=lambda node, neighbour: mesh.port(node, neighbour),
            )
        elif self.hosting:
            builds = [self.hosting.flashed, bundle]
            keys = {key for key in (inputs.key, self.hosting.provision.key) if key and options.encrypt}
            pings = PingFinder(builds, keys) if self._has_controller else None
            stack = managed = ManagedStack(bundle, engine(), builds, keyed=bool(inputs.key), pings=pings)
        else:
            stack = HoplabelStack(bundle, engine(), keyed=bool(inputs.key))
        work = choices.work_for(bundle, options)
        medium_type = IdealMedium if radio.name == IDEAL.name else partial(SharedMedium, work=work)
        medium = partial(medium_type, radio, channel, rng=Random(f"air {options.seed}"))
        recorder = Recorder(len(bundle), stack.frame_kinds, tracker, capture)
        mesh_type = partial(LoggedMesh, log=log) if log else Mesh
        mesh: Mesh = mesh_type(bundle.is_leaf, stack, medium, recorder, Random(f"nodes {options.seed}"))
        return mesh, managed

    def _play(
        self,
        mesh: Mesh,
        managed: ManagedStack | None,
        traffic: Traffic,
        doomed: list[int],
        server: Server | None,
        progress: Progress,
    ) -> Loop:
        bundle, options, plan, radio = self.bundle, self.options, self.plan, mesh.medium.radio
        gateway = None if options.gateway is None else bundle.id_of(options.gateway)
        duration = options.duration
        rate = options.rate or radio.packets_per_second
        packets = options.packets or 0
        waits_for_host = options.serve is not None or options.update is not None
        if duration is None and options.app is not None and not waits_for_host:  # its timers may never stop
            duration = _APPLICATION_SECONDS + max(packets / rate * 1.2, plan.last_second)
        warm_up = mesh.stack.settling_slots * radio.slot_ms / 1000 if options.warm_up is None else options.warm_up

        loop = Loop(mesh, progress, packets + sum(flow.count * len(traffic.pairs(flow)) for flow in plan.flows))
        if managed:
            mesh.may_sleep = [True] * len(bundle)  # an update can make any node a leaf
            managed.on_restart = traffic.restart
            managed.on_failed_test = self._tell_of_failed_test
            managed.on_error = self._tell_of_error if server else None
            managed.rssi = lambda node, port: mesh.medium.channel.rssi(mesh.behind(node, port), node)
        # An application starts with its node, as on a board, and so does the scenario. Otherwise the doomed die after
        # their hellos, so their neighbours have to find out.
        start_us = mesh.recorder.tracker.start_us = microseconds(warm_up) if options.app is None else 0
        end_us = math.inf if duration is None else start_us + microseconds(duration)
        host, is_host_early = (
            self._host(managed, server, mesh, loop, end_us),
            self._has_controller and not options.update,
        )
        try:
            loop.power_on(sorted(set(range(len(bundle))) - set(() if start_us else doomed)))
            with host if is_host_early else nullcontext():  # so that what it sends during the warm-up counts too
                if start_us:
                    loop.run(start_us)
                traffic.start(doomed, plan)
                numbers = (
                    takewhile(lambda _: not loop.hosted_us, count()) if options.packets is None else range(packets)
                )
                among = set((self.hosting.flashed if self.hosting else bundle).names)
                traffic.launch(traffic.random_pairs(numbers, rate, options.payload, gateway, among))
                with nullcontext() if is_host_early else host:
                    if not server:  # a server ends the run itself
                        self._run_out(mesh, loop, traffic, end_us)
            mesh.finish(at_last_activity=duration is None and mesh.stack.falls_silent and not server)
        except (InputError, BrokenPipeError, KeyboardInterrupt):  # these may pass through a node, and are not its fault
            raise
        except BaseException as error:
            if cause := explain(error, bundle.names):
                raise CheckError(f"node {bundle.names[mesh.active]!r} failed: {cause}") from error
            raise
        return loop

    def _tell_of_failed_test(self, node: int, cause: str) -> None:
        news = f"node {self.bundle.names[node]} fails its test boot with this error: {cause}"
        print(printable(news), file=sys.stderr)

    def _tell_of_error(self, node: int, error: BaseException) -> None:
        cause = explain(error, self.bundle.names) or error
        print(printable(f"node {self.bundle.names[node]!r} goes on after this error: {cause}"), file=sys.stderr)

    def _run_out(self, mesh: Mesh, loop: Loop, traffic: Traffic, end_us: float) -> None:
        """Run to the set end, or else for as long as there may be packets."""
        if end_us < math.inf:
            loop.run(int(end_us))
        elif self.hosting and self.options.app is not None:
            loop.run(mesh.now_us + microseconds(_APPLICATION_SECONDS))
        elif mesh.stack.falls_silent:
            loop.run(None)
        else:
            loop.run_to_last_packet(traffic)

    @contextmanager
    def _host(
        self, stack: ManagedStack | None, server: Server | None, mesh: Mesh, loop: Loop, end_us: float
    ) -> Iterator[None]:
        """Let the host, if there is one, do its work. A folder's controller stays until the end of the context."""
        if not (stack and (hosting := self.hosting)):
            yield
            return

        def advance(step_us: int) -> bool:
            loop.emulate(int(min(mesh.now_us + step_us, end_us)))
            return mesh.now_us < end_us

        boards = [partial(mesh.feed, self.bundle.id_of(name), stack.serial) for name in hosting.gateways]
        start_us = loop.host_start_us = mesh.now_us
        if server:
            with interruption() as stop:
                lines = (
                    f"node {printable(name)} at {url}" for name, url in zip(hosting.gateways, server.urls, strict=True)
                )
                news = f"Serving {', '.join(lines)}. Ctrl-C ends the run."
                if hosting.update_key and not self.options.folder:
                    news += " Give `update` a --ledger of its own, or it counts for your boards."
                print(news, file=sys.stderr, flush=True)
                max_step_us = _SERVING_STEP_SLOTS * mesh.medium.radio.slot_ms * 1000
                server.run(advance, boards, self.options.speed or 1, max_step_us, stop)
        progress, loop.progress = loop.progress, silent  # the host shows its own
        with (
            hosting.host(advance, boards, self.options.seed, start_us)
            if hosting.host
            else nullcontext(Hosted()) as loop.hosted
        ):
            loop.progress = progress
            loop.hosted_us = max(mesh.now_us - start_us, 1)
            yield
