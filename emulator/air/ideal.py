"""The ideal medium: every frame takes the same time, and only the channel can lose it, however many are on the air."""

from collections import deque
from collections.abc import Iterator
from random import Random
from typing import Any

from codec.radio.profiles import Radio
from emulator.air.channel import Channel
from emulator.air.medium import EVERYONE, Medium, Stations, call_later


class IdealMedium(Medium):
    def __init__(self, radio: Radio, channel: Channel, stations: Stations, rng: Random) -> None:
        super().__init__(radio, channel, stations, rng)
        self._delay_us = radio.airtime_us(0)
        self._is_lossless = channel.is_lossless
        self._under_way: deque[tuple[int, bytes, int]] = deque()

    def send(self, sender: int, frame: bytes, addressee: int) -> None:
        self.stations.on_air(sender, frame, addressee, False)
        self.airtime.add(sender, self.env.now, self._delay_us)
        self._under_way.append((sender, frame, addressee))
        call_later(self.env, self._delay_us, self._arrive)

    def _arrive(self, event: Any) -> None:
        sender, frame, addressee = self._under_way.popleft()
        stations = self.stations
        if not stations.alive[sender]:
            return
        if addressee == EVERYONE:
            for receiver in self.channel.hearers(sender):
                if stations.listening[receiver] and (self._is_lossless or self.gets_through(sender, receiver)):
                    stations.hear(receiver, sender, frame, addressee)
            return
        heard = stations.listening[addressee] and (
            addressee in self.channel.hearers(sender) if self._is_lossless else self.gets_through(sender, addressee)
        )
        if heard:
            stations.hear(addressee, sender, frame, addressee)
        acknowledged = heard and (self._is_lossless or self.gets_through(addressee, sender))
        if not acknowledged:
            self.fail(sender, frame, addressee, "ack_lost" if heard else "weak_signal")
        stations.sent(sender, acknowledged)

    def silence(self, node: int) -> None:
        """Do nothing, since an ideal radio queues no frames."""

    def queued(self) -> Iterator[bytes]:
        return (frame for _, frame, _ in self._under_way)
