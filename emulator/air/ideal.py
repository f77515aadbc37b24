"""The ideal medium: every frame reaches every living hearer after the same delay, however many are on the air."""

from collections.abc import Iterator
from typing import Any

from codec.radios import Radio
from emulator.air.channel import Channel
from emulator.air.medium import EVERYONE, Medium, Stations, call_later


class IdealMedium(Medium):
    def __init__(self, radio: Radio, channel: Channel, stations: Stations) -> None:
        super().__init__(radio, channel, stations)
        self._delay_us = radio.airtime_us(0)

    def send(self, sender: int, frame: bytes, addressee: int) -> None:
        self.stations.on_air(sender, frame, addressee)
        call_later(self.env, self._delay_us, self._arrive, (sender, frame, addressee))

    def _arrive(self, event: Any) -> None:
        sender, frame, addressee = event.value
        stations, hearers = self.stations, self.channel.hearers(sender)
        if not stations.alive[sender]:
            return
        if addressee == EVERYONE:
            for receiver in hearers:
                if stations.alive[receiver]:
                    stations.hear(receiver, sender, frame, addressee)
        else:
            if heard := stations.alive[addressee] and addressee in hearers:
                stations.hear(addressee, sender, frame, addressee)
            stations.sent(sender, heard and sender in self.channel.hearers(addressee))

    def silence(self, node: int) -> None:
        """These radios hold nothing."""

    def queued(self) -> Iterator[bytes]:
        return iter(())
