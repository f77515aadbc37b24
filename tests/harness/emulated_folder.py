"""A network folder's boards in the emulator, with its controller beside them, all in emulated time.

The test edits the folder, cuts power and links, and reads what the boards really hold, which the controller never sees.
"""

import asyncio
import csv
import json
from collections import Counter
from dataclasses import replace
from pathlib import Path
from unittest import mock

import hoplabel
from codec.frame import decode_frame
from codec.mgmt import is_management
from codec.support.progress import silent
from emulator.engines import cpython
from emulator.scenario import LinkChange, Scenario
from harness import tables
from harness.emulated_host import Host, rehearse
from hoplabel.controller.concurrency import first_of
from hoplabel.controller.controller import Controller
from hoplabel.controller.healing import Healer
from hoplabel.controller.update import Observers
from hoplabel.folder import rehearsal
from hoplabel.folder.apply import apply
from hoplabel.folder.extras import Wishes
from hoplabel.folder.folder import Folder
from hoplabel.folder.proposal import propose
from hoplabel.folder.status import status_of
from hoplabel.service import stragglers
from hoplabel.service.connection import save
from hoplabel.service.network import FolderNetwork

GATEWAY = "gw"
MINUTE, HOUR = 60, 3600
FOUND = 10 * MINUTE  # the time within which a death on a quiet mesh is to be found


def write_site(path, places, groups=None, leaves=(), **settings):
    """Each further argument is a column, with its cells by name."""
    columns = {"role": dict.fromkeys(leaves, "leaf"), "group": groups or {}, **settings}
    rows = [[name, *place, *(cells.get(name, "") for cells in columns.values())] for name, place in places.items()]
    with open(path, "w", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows([["name", "x", "y", *columns], *rows])


def edit(path, old, new):
    assert old in Path(path).read_text()
    Path(path).write_text(Path(path).read_text().replace(old, new))


def ladder(rungs):
    """Return the places of two rows of lamps, a1, a2... and b1, b2..., with the gateway at one end. The range is 100.

    Each lamp hears the one across the street, and the next in its own row. So its own row is its best way home.
    """
    rows = {"a": 40, "b": -40}
    return {GATEWAY: (0, 0)} | {f"{row}{n}": (80 * n, y) for row, y in rows.items() for n in range(1, rungs + 1)}


LAMPS = ladder(5)


def without(*names, places=LAMPS):
    return {name: place for name, place in places.items() if name not in names}


def built(places, mend=None, groups=None, spare=True, **options):
    site = replace(hoplabel.Site.of(list(places.values()), list(places)), groups=groups or {})
    return hoplabel.build(site, 100, scheme="zones", spare=spare, mend=mend, **options)


def mended(host, within=FOUND):
    """Wait for the end of the next mending."""
    return host.until_logged("mended", within, len(host.logged("mended")) + 1)


class BrokenOffError(Exception):
    pass


def breaking_off(stage, after):
    """Return a `progress` that ends an apply once so many boards have been through a stage."""

    def progress(name, done, total):
        if name == stage and done >= after:
            raise BrokenOffError

    return progress


def init(cli, places, *words, **site):
    write_site("site.csv", places, **site)
    made = cli("init", "net", "site.csv", "--range", 100, "--gateway", GATEWAY, *words)
    assert made.status == 0, made.err
    return hoplabel.load("net")


def proposed(path="net", rebuild=False):
    with Folder(path) as folder:
        return propose(folder, folder.state, silent, lambda text: None, rebuild)


class Boards(Host):
    """The boards of an emulated mesh. `on_write` is called before and after a board stores its banks."""

    def __init__(self, bundle, advance, board):
        super().__init__(bundle, advance, board)
        self.writes, self.on_write = Counter(), lambda name, is_done: None
        self.aired = []  # of each frame: the time, the sender's name and the bytes
        self._traffic, on_air = self.mesh.stack.on_restart.__self__, self.mesh.on_air
        start_us = self.mesh.now_us

        def note_frame(sender, frame, *rest):
            self.aired.append(((self.mesh.now_us - start_us) / 1e6, bundle.names[sender], frame))
            on_air(sender, frame, *rest)

        self.mesh.on_air = note_frame

    def firmware(self, name):
        return self.mesh.stack._engine._nodes[self.bundle.id_of(name)]

    def node(self, name):
        return self.firmware(name).node

    def kept_firmware(self, name):
        """Return the id of the firmware that a board has kept from an update, if any."""
        return self.firmware(name)._disk.read("firmware/running").decode()

    def held_by(self, gateway):
        """Return what a gateway has confirmed, and has not yet given to the host."""
        return list(self.firmware(gateway)._firmware.host.arrivals._kept)

    def restarts(self):
        return {name: self.firmware(name)._boot_log.starts - 1 for name in self.bundle.names}

    def label(self, name):
        """Return the label that a board would start with."""
        return bytes.fromhex(self.mesh.stack.state(self.bundle.id_of(name)).label)

    def living(self):
        return [name for node, name in enumerate(self.bundle.names) if self.mesh.alive[node]]

    def labels(self):
        return {name: self.label(name) for name in self.living()}

    def rises(self, without=()):
        """List where the heights do not fall among the living boards."""
        return tables.rises([tables.entries(label) for name, label in self.labels().items() if name not in without])

    def loops(self):
        return tables.loops(map(tables.entries, self.labels().values()))

    def way(self, source, target):
        """Follow the tables that the boards run, and return the names on the way, or None where they lead nowhere."""
        routers = {name: self.firmware(name).node.forwarder.framer.router for name in self.bundle.names}
        names, path = {router.id: name for name, router in routers.items()}, [source]
        while path[-1] != target:
            hop = routers[path[-1]].plan(routers[target].address).hop
            if hop >= 0 and hop not in names:
                return None
            path.append(target if hop < 0 else names[hop])
            assert len(path) <= len(names), f"a packet loops: {path}"
        return path

    def frames(self, since=0, key=None):
        """Yield the time, the sender and the fields of each frame but those of management."""
        for time, sender, frame in self.aired:
            if time >= since and not is_management(frame):
                yield time, sender, decode_frame(frame, key)

    def kill(self, *names):
        for name in names:
            self._traffic.kill(self.bundle.id_of(name))

    def revive(self, *names):
        for name in names:
            self._traffic.launch(self._traffic._revival(self.bundle.id_of(name), 0))

    def set_link(self, a, b, pdr):
        """Let this share of frames cross a link, both ways."""
        for ends in (a, b), (b, a):
            self.mesh.medium.channel.begin(*map(self.bundle.id_of, ends), pdr)
        self.mesh.forget_reach()


class FolderHost(Boards):
    """`start` joins what the service joins, and `stop` ends it as `kill -9` would."""

    max_pause_seconds = 5.0  # these networks are quiet, and polling is most of the work
    network = None
    start_utc = 0

    def utc(self):
        return self.start_utc + self.now()

    def start(self, path="net", *, heals=True):
        self.network = network = FolderNetwork(Path(path))
        network.store.database.run("PRAGMA synchronous = OFF")  # no power is really cut
        network.store.is_listening = True
        self.key, self.notices, self.availability = network.folder.key, [], []
        network.store.on_availability = lambda name, online: self.availability.append((name, online))

        def log(kind, text):
            self.log.append(text)

        self.controller = controller = Controller(
            self.ports, network.builds(), network.store, log, network.check, self.utc
        )
        controller.on_notice = lambda *notice: self.notices.append(notice)
        self.run(controller.__aenter__())
        nonces = self.mesh._rng.randbytes
        works = [controller.fail_with_polling(), stragglers.watch(controller, network, log)]
        if heals:
            works.append(Healer(controller, network, log, nonces).run())
        self._serving = super().start(first_of(*works))
        self.run(controller.connect())
        return self

    def stop(self):
        if self.network:
            self.network.close()
            self.network, tasks = None, [self._serving, self.controller._polling]
            for task in tasks:
                task.cancel()
            self.run(asyncio.wait(tasks))

    def close(self):
        self.stop()
        super().close()

    def do(self, work):
        """Run a coroutine while the service runs, and fail if that does."""
        return self.run(first_of(work, asyncio.shield(self._serving)) if self.network else work)

    def wait(self, seconds):
        self.do(asyncio.sleep(seconds))

    def until(self, condition, within, step=1):
        """Wait until the condition holds, and return how many seconds that took."""

        async def poll():
            start = self.now()
            while not condition():
                assert self.now() - start < within, f"not within {within} s: {self.log}"
                await asyncio.sleep(step)
            return self.now() - start

        return self.do(poll())

    def until_logged(self, text, within, times=1):
        return self.until(lambda: len(self.logged(text)) >= times, within)

    def logged(self, text):
        return [line for line in self.log if text in line]

    def applying(self, *, rebuild=False, force=False, progress=silent, **wishes):
        state, folder = self.network.state, Folder(self.network.path)  # which reads the files anew
        with folder:
            proposal = propose(folder, state, silent, self.log.append, rebuild, Wishes(**wishes))
        save(self.network, proposal, Wishes(**wishes))
        observers = Observers(progress, warn=self.log.append)
        return apply(self.controller, folder, state, proposal.target, proposal.extras, observers, force=force)

    def apply(self, **options):
        return self.do(self.applying(**options))

    def answering(self):
        """Return the boards that answer a ping, which goes by the labels."""
        names = [name for name in self.network.bundle.names if name != GATEWAY]
        return {name for name, result in self.do(self.controller.ping(names)).items() if result.confirmed}

    def status(self):
        with Folder(self.network.path) as folder:
            return status_of(folder, folder.state, running=True)

    def stored(self):
        """Return the arrivals that the host has stored, each as the fields of its line of JSON."""
        with Folder("net") as folder:
            return [json.loads(each.json) for each in folder.state.store.unpublished(1 << 30)]

    def gateways_used(self):
        """Return the gateway through which the host last heard each node."""
        return {name: each.name for name, each in self.controller.messenger._reached_through.items()}

    def left_out(self):
        return {name for name, node in self.status().nodes.items() if node.left_out}


def served(script, **options):
    """Run a script once the folder's service has been up for a while."""

    def start_and_run(host):
        host.start().wait(20)
        return script(host)

    return emulated(start_and_run, **options)


def emulated(script, net="net", world=None, host_type=FolderHost, **options):
    """Run `script(host)` against a folder's boards, or a bundle's, and return its result.

    A `world` is a later revision, which has the nodes and the links. Its new nodes are flashed with it.
    """
    flashed = net if isinstance(net, hoplabel.Bundle) else hoplabel.load(net)
    hosts, bundle = [], world or flashed

    class Files(dict):
        def __setitem__(self, file, data):
            if not (hosts and file == "builds"):
                return super().__setitem__(file, data)
            name = bundle.names[hosts[0].mesh.active]
            hosts[0].on_write(name, False)
            super().__setitem__(file, data)
            hosts[0].writes[name] += 1
            return hosts[0].on_write(name, True)

    def make_host(advance, board):
        hosts.append(host_type(bundle, advance, board))
        return hosts[0]

    def run(bundle, arguments, *rest, run=rehearsal.run, **more):
        return run(bundle, arguments | {"update": world}, *rest, **more)

    never = LinkChange(*bundle.names[:2], start=1e8)  # with which the emulator lets links change
    options = {"scenario": Scenario(links=[never]), "update": world if net is flashed else None} | options
    with mock.patch.object(cpython, "Files", Files), mock.patch.object(rehearsal, "run", run):
        return rehearse(net, script, make_host, **options)[0]
