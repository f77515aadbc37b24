"""What a client can ask of a controller. A verb is plain data, so that it can travel to a running service."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import msgspec

from codec.support.progress import Progress
from hoplabel.controller.controller import Controller, Log, Until
from hoplabel.controller.operation import Results, members
from hoplabel.controller.survey import Findings
from hoplabel.controller.update import Observers, Outcome
from hoplabel.folder.apply import apply
from hoplabel.folder.state import Extras, Target
from hoplabel.service.network import FolderNetwork, Network


@dataclass(frozen=True)
class Call:
    """What a verb is run with."""

    network: Network
    controller: Controller
    progress: Progress
    log: Log
    until: Until

    def tell_of_waiting(self) -> None:
        if self.controller.managing.locked():
            self.log("note", "waiting for a survey or an update that is under way")

    def on_forecast(self, what: str) -> Callable[[float], object]:
        return lambda seconds: self.log("note", f"{what} will take about {duration(seconds)}")


def duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:,.0f} seconds"
    return f"{seconds / 60:,.0f} minutes" if seconds < 6000 else f"{seconds / 3600:,.0f} hours"


class Verb(msgspec.Struct, tag=True, frozen=True):
    returns: ClassVar[Any]

    async def run(self, call: Call) -> Any:
        raise NotImplementedError


class Greeting(msgspec.Struct):
    gateway: str | None  # its name, if the host has the bundle that it runs
    is_apart: bool
    is_emulated: bool
    connected: list[str] = []  # all the gateways that work


class Greet(Verb, frozen=True):
    returns: ClassVar[Any] = Greeting

    async def run(self, call: Call) -> Greeting:
        await call.controller.connect()
        gateway = call.controller.gateway if call.controller.messenger.current() else None
        return Greeting(
            gateway,
            isinstance(call.network, FolderNetwork) and call.network.is_apart,
            call.controller.session.is_emulated,
            call.controller.gateways if gateway else [],
        )


class Send(Verb, frozen=True):
    returns: ClassVar[Any] = Results
    payload: bytes
    names: list[str]

    async def run(self, call: Call) -> Results:
        return await call.controller.send(self.names, self.payload, call.progress, call.until)


class Flood(Verb, frozen=True):
    returns: ClassVar[Any] = Results
    payload: bytes
    group: str | None

    async def run(self, call: Call) -> Results:
        return await call.controller.flood(self.group, self.payload, call.progress, call.until)


class Ping(Verb, frozen=True):
    returns: ClassVar[Any] = Results
    names: list[str] | None

    async def run(self, call: Call) -> Results:
        await call.controller.connect()
        names = self.names
        if names is None:
            names = [name for name in members(call.network.bundle, None) if name != call.controller.gateway]
        return await call.controller.ping(names, call.progress, call.until)


class Survey(Verb, frozen=True):
    returns: ClassVar[Any] = Findings
    beacons: int

    async def run(self, call: Call) -> Findings:
        call.tell_of_waiting()
        bundle = call.network.bundle
        return await call.controller.survey(bundle, self.beacons, call.progress, call.on_forecast("the beacons"))


class Apply(Verb, frozen=True):
    returns: ClassVar[Any] = Outcome
    target: Target
    extras: Extras
    force: bool

    async def run(self, call: Call) -> Outcome:
        assert isinstance(call.network, FolderNetwork)
        call.tell_of_waiting()
        observers = Observers(call.progress, warn=lambda text: call.log("warning", text))
        folder, state = call.network.folder, call.network.state
        return await apply(call.controller, folder, state, self.target, self.extras, observers, force=self.force)


RemoteVerb = Greet | Send | Flood | Ping | Survey | Apply
