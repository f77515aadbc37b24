"""A host of the test's own on an emulated gateway's line. Each call starts a controller, as each command does."""

import asyncio
from contextlib import closing
from functools import partial
from unittest import mock

import hoplabel
from codec.support.progress import silent
from emulator import experiment
from hoplabel.controller.builds import Builds
from hoplabel.controller.controller import Controller
from hoplabel.controller.emulated import EmulatedPort
from hoplabel.controller.jobs import JobRunner
from hoplabel.controller.operation import members
from hoplabel.controller.records import Records
from hoplabel.controller.source_route import SourceRoutes
from hoplabel.controller.topology import Topology


class Collecting(Records):
    def __init__(self, arrivals):
        super().__init__()
        self._arrivals = arrivals

    def wants_arrivals(self):
        return True

    def keep(self, arrivals):
        self._arrivals += arrivals


class Host(EmulatedPort):
    """`noise` may change the bytes, either way. `arrivals` has all that it has listened to."""

    def __init__(self, bundle, advance, board):
        super().__init__(advance, lambda data: self.noise(board(self.noise(data))))
        self.bundle, self.noise = bundle, lambda data: data
        self.known, self.arrivals, self.log = [bundle], [], []
        self.mesh = board.func.__self__

    @property
    def seconds(self):
        return self.now()

    def wait(self, seconds):
        self.run(asyncio.sleep(seconds))

    def operate(self, work, listen=False):
        """Return the result of `work(controller)`."""

        async def operate():
            records = Collecting(self.arrivals) if listen else Records()
            log = lambda kind, text: self.log.append(text)  # noqa: E731
            async with Controller([self], Builds(self.known), records, log, now=self.now) as controller:
                await controller.connect()
                return await work(controller)

        return self.run(operate())

    def _others(self, controller, names):
        return names or [name for name in members(controller.bundle, None) if name != controller.gateway]

    def ping(self, names=None):
        return self.operate(lambda controller: controller.ping(self._others(controller, names)))

    def send(self, payload, names=None):
        return self.operate(lambda controller: controller.send(self._others(controller, names), payload))

    def flood(self, group, payload, seconds=None):
        until = seconds and (lambda: asyncio.sleep(seconds))
        return self.operate(lambda controller: controller.flood(group, payload, until=until))

    def update(self, plan, observers=None):
        self.known.append(plan.new)
        return self.operate(lambda controller: controller.update(plan, observers), listen=True)

    def listen(self, seconds):
        """Return the senders and the payloads of what arrives."""
        before = len(self.arrivals)
        self.operate(lambda controller: asyncio.sleep(seconds), listen=True)
        return [(each.node, each.payload) for each in self.arrivals[before:]]

    def power(self, name, *, on):
        node = self.bundle.id_of(name)
        if on:
            self.mesh.boot(node)
            self.mesh.start(node)
        else:
            self.mesh.kill(node)


def job_runner(controller, bundle):
    """Return a runner that visits boards over this bundle's links."""
    topology = Topology(controller.gateway)
    topology.add_bundle(bundle)
    return JobRunner(SourceRoutes(controller.session, topology), silent)


def rehearse(bundle, script, make_host=None, **options):
    """Run `script(host)` against an emulated network. Return its result, and the run's results."""
    outcome, make_host = [], make_host or partial(Host, bundle)

    class Server:
        def __init__(self, port, count):
            self.close, self.urls = lambda: None, ["nowhere"] * count

        def run(self, advance, boards, *pace):
            with closing(make_host(advance, boards[0])) as host:
                host.ports = [host, *map(host.another, boards[1:])]
                outcome.append(script(host))

    with mock.patch.object(experiment, "Server", Server):
        results = hoplabel.emulate(bundle, serve=0, **options)
    return outcome[0], results
