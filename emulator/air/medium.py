"""What every medium offers the nodes, and needs of them. Time is in microseconds."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, Protocol

import simpy

from codec.radios import Radio
from emulator.air.channel import Channel

EVERYONE = -1


class Stations(Protocol):
    env: simpy.Environment
    alive: list[bool]

    def on_air(self, sender: int, frame: bytes, addressee: int) -> None: ...
    def hear(self, receiver: int, sender: int, frame: bytes, addressee: int) -> None: ...
    def sent(self, sender: int, acknowledged: bool) -> None: ...


class Medium(ABC):
    def __init__(self, radio: Radio, channel: Channel, stations: Stations) -> None:
        self.env, self.radio, self.channel, self.stations = stations.env, radio, channel, stations
        self.transmit_us = [0] * len(stations.alive)
        self.collisions = 0

    @abstractmethod
    def send(self, sender: int, frame: bytes, addressee: int) -> None: ...

    @abstractmethod
    def silence(self, node: int) -> None:
        """Forget what a dead node's radio held."""

    @abstractmethod
    def queued(self) -> Iterator[bytes]:
        """The frames that radios have taken and not finished with."""


def call_later(env: simpy.Environment, delay_us: int, action: Callable[[Any], None], value: object = None) -> None:
    """Call `action` with the event, whose value is `value`. Several times cheaper than a SimPy process."""
    simpy.Timeout(env, delay_us, value).callbacks.append(action)
