"""What every medium offers the nodes, and needs of them. Time is in microseconds."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterator
from random import Random
from typing import Any, Protocol

import simpy

from codec.radio.profiles import Radio
from emulator.air.airtime import Airtime
from emulator.air.channel import Channel

EVERYONE = -1


class Stations(Protocol):
    env: simpy.Environment
    alive: list[bool]
    listening: list[bool]  # alive, and not asleep

    def on_air(self, sender: int, frame: bytes, addressee: int, is_retry: bool) -> None: ...
    def hear(self, receiver: int, sender: int, frame: bytes, addressee: int) -> None: ...
    def missed(self, sender: int, frame: bytes, addressee: int, reason: str) -> None: ...
    def sent(self, sender: int, acknowledged: bool) -> None: ...


class Medium(ABC):
    def __init__(self, radio: Radio, channel: Channel, stations: Stations, rng: Random) -> None:
        self.env, self.radio, self.channel, self.stations = stations.env, radio, channel, stations
        self.rng = rng
        self.airtime = Airtime(len(stations.alive))
        self.collisions = 0
        self.failures: Counter[tuple[int, int]] = Counter()  # by sender and addressee

    def gets_through(self, sender: int, receiver: int) -> bool:
        """Draw at random whether one undisturbed frame arrives."""
        loss = self.channel.loss(sender, receiver)
        return not loss or self.rng.random() >= loss

    def fail(self, sender: int, frame: bytes, addressee: int, reason: str) -> None:
        """Count a unicast frame that was lost, or whose acknowledgement was."""
        self.failures[sender, addressee] += 1
        if reason != "ack_lost" and not self.stations.listening[addressee]:
            reason = "asleep" if self.stations.alive[addressee] else "dead"
        self.stations.missed(sender, frame, addressee, reason)

    def is_busy(self, node: int) -> bool:
        """Return whether the node's carrier sense finds the channel busy."""
        return False

    @abstractmethod
    def send(self, sender: int, frame: bytes, addressee: int) -> None: ...

    @abstractmethod
    def silence(self, node: int) -> None:
        """Forget what a dead node's radio held."""

    @abstractmethod
    def queued(self) -> Iterator[bytes]:
        """Return the frames that radios have taken and not finished with."""


def call_later(env: simpy.Environment, delay_us: int, action: Callable[[Any], None], value: object = None) -> None:
    """Call `action` with the event, whose value is `value`. This is far cheaper than a SimPy process."""
    simpy.Timeout(env, delay_us, value).callbacks.append(action)
