"""The air between the nodes. Time is in microseconds."""

import math
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from random import Random
from typing import Any, Protocol

import simpy

from codec.bundle import Bundle
from codec.links import RANGE_TOLERANCE
from codec.radios import Radio

EVERYONE = -1
_RADIO_QUEUE = 16  # frames


class Stations(Protocol):
    """What the medium needs of the nodes."""

    alive: list[bool]

    def on_air(self, sender: int, frame: bytes, addressee: int) -> None: ...
    def hear(self, receiver: int, sender: int, frame: bytes, addressee: int) -> None: ...
    def sent(self, sender: int, acknowledged: bool) -> None: ...


def call_later(env: simpy.Environment, delay_us: int, action: Callable[[Any], None], value: object = None) -> None:
    """Call `action` with the event, whose value is `value`. Several times cheaper than a SimPy process."""
    simpy.Timeout(env, delay_us, value).callbacks.append(action)


class IdealMedium:
    """Every frame reaches every living neighbour after the same delay, however many are on the air."""

    def __init__(self, env: simpy.Environment, bundle: Bundle, radio: Radio, stations: Stations) -> None:
        self.env, self.radio, self.stations = env, radio, stations
        self.neighbours = [bundle.neighbours(node) for node in range(len(bundle))]
        self.transmit_us = [0] * len(bundle)
        self.collisions = 0
        self._delay_us = radio.airtime_us(0)

    def send(self, sender: int, frame: bytes, addressee: int) -> None:
        self.stations.on_air(sender, frame, addressee)
        simpy.Timeout(self.env, self._delay_us, (sender, frame, addressee)).callbacks.append(self._arrive)

    def _arrive(self, event: Any) -> None:
        sender, frame, addressee = event.value
        stations = self.stations
        if not stations.alive[sender]:
            return
        if addressee == EVERYONE:
            for receiver in self.neighbours[sender]:
                if stations.alive[receiver]:
                    stations.hear(receiver, sender, frame, addressee)
        else:
            if heard := stations.alive[addressee]:
                stations.hear(addressee, sender, frame, addressee)
            stations.sent(sender, heard)

    def silence(self, node: int) -> None:
        """Forget what a dead node's radio held."""

    def queued(self) -> Iterator[bytes]:
        """The frames that radios have taken and not finished with."""
        return iter(())


@dataclass(slots=True, eq=False)
class _Job:
    sender: int
    frame: bytes
    addressee: int
    retries: int = 0
    backoffs: int = 0
    cancelled: bool = False


@dataclass(slots=True, eq=False)
class _Signal:
    transmitter: int
    job: _Job
    end_us: float
    rivals: list[int] = field(default_factory=list)  # nearby nodes that transmitted meanwhile


class SharedMedium(IdealMedium):
    """One channel, after Cooja's unit disk graph medium.

    A linked node at distance d receives with probability 1 - (d/R)^2 (1 - edge_success), unless it transmitted
    meanwhile, or anyone within the interference range of it did. Carrier sense reaches as far as links do.
    """

    def __init__(
        self,
        env: simpy.Environment,
        bundle: Bundle,
        radio: Radio,
        stations: Stations,
        rng: Random,
        edge_success: float,
        interference: float,
    ) -> None:
        super().__init__(env, bundle, radio, stations)
        self._rng, self._edge_loss, self._interference = rng, 1 - edge_success, interference * RANGE_TOLERANCE
        self._points = (bundle.points / bundle.settings.radio_range).tolist()
        self._queues: dict[int, deque[_Job]] = {}
        self._on_air: list[_Signal] = []
        self._acking_until = [0.0] * len(bundle)

    def send(self, sender: int, frame: bytes, addressee: int) -> None:
        queue = self._queues.setdefault(sender, deque())
        if len(queue) < _RADIO_QUEUE:
            queue.append(_Job(sender, frame, addressee))
            if len(queue) == 1:
                self._contend(queue[0])
        elif addressee != EVERYONE and self.radio.acks:
            self.stations.sent(sender, False)

    def silence(self, node: int) -> None:
        for job in self._queues.pop(node, ()):
            job.cancelled = True

    def queued(self) -> Iterator[bytes]:
        return (job.frame for queue in self._queues.values() for job in queue)

    def _contend(self, job: _Job, delay_us: int = 0) -> None:
        if sense := self.radio.carrier_sense:
            exponent = min(sense.min_exponent + job.backoffs, sense.max_exponent)
            call_later(self.env, delay_us + sense.unit_us * self._rng.getrandbits(exponent), self._listen, job)
        else:
            call_later(self.env, delay_us + self.radio.turnaround_us, self._transmit, job)

    def _listen(self, event: Any) -> None:
        job, sense = event.value, self.radio.carrier_sense
        assert sense
        audible = self.neighbours[job.sender]
        busy = self._acking_until[job.sender] > self.env.now or any(s.transmitter in audible for s in self._on_air)
        if not busy:
            call_later(self.env, self.radio.turnaround_us, self._transmit, job)
        elif job.backoffs < sense.backoffs:
            job.backoffs += 1
            self._contend(job)
        else:
            self._finish(job, acknowledged=False)

    def _transmit(self, event: Any) -> None:
        job = event.value
        if (acking_us := int(self._acking_until[job.sender] - self.env.now)) > 0:
            self._contend(job, acking_us)
        elif not job.cancelled:
            self.stations.on_air(job.sender, job.frame, job.addressee)
            self._radiate(job.sender, job, self.radio.airtime_us(len(job.frame)), self._frame_ends)

    def _radiate(self, transmitter: int, job: _Job, airtime_us: int, then: Callable[[Any], None]) -> None:
        now, here = self.env.now, self._points[transmitter]
        signal = _Signal(transmitter, job, now + airtime_us)
        for other in self._on_air:
            if other.end_us > now and math.dist(here, self._points[other.transmitter]) <= self._interference + 1.01:
                other.rivals.append(transmitter)
                signal.rivals.append(other.transmitter)
        self._on_air.append(signal)
        self.transmit_us[transmitter] += airtime_us
        call_later(self.env, airtime_us, then, signal)

    def _receives(self, receiver: int, signal: _Signal) -> bool:
        if signal.job.cancelled or not (self.stations.alive[receiver] and self.stations.alive[signal.transmitter]):
            return False
        here = self._points[receiver]
        for rival in signal.rivals:  # the receiver itself is at distance 0: half duplex
            if math.dist(here, self._points[rival]) <= self._interference:
                self.collisions += 1
                return False
        if not self._edge_loss:
            return True
        return self._rng.random() >= math.dist(here, self._points[signal.transmitter]) ** 2 * self._edge_loss

    def _frame_ends(self, event: Any) -> None:
        signal, acks = event.value, self.radio.acks
        job = signal.job
        self._on_air.remove(signal)
        if job.addressee == EVERYONE or not acks:
            for receiver in self.neighbours[job.sender]:
                if self._receives(receiver, signal):
                    self.stations.hear(receiver, job.sender, job.frame, job.addressee)
            self._finish(job, acknowledged=False)
        elif self._receives(job.addressee, signal):
            self._acking_until[job.addressee] = self.env.now + acks.delay_us + acks.airtime_us
            call_later(self.env, acks.delay_us, self._acknowledge, job)
            self.stations.hear(job.addressee, job.sender, job.frame, job.addressee)
        else:
            self._retry(job, acks.timeout_us)

    def _acknowledge(self, event: Any) -> None:
        assert self.radio.acks
        self._radiate(event.value.addressee, event.value, self.radio.acks.airtime_us, self._ack_ends)

    def _ack_ends(self, event: Any) -> None:
        signal, acks = event.value, self.radio.acks
        assert acks
        self._on_air.remove(signal)
        if self._receives(signal.job.sender, signal):
            self._finish(signal.job, acknowledged=True)
        else:
            self._retry(signal.job, acks.timeout_us - acks.delay_us - acks.airtime_us)

    def _retry(self, job: _Job, delay_us: int) -> None:
        assert self.radio.acks
        if job.retries < self.radio.acks.retries:
            job.retries, job.backoffs = job.retries + 1, 0
            self._contend(job, delay_us)
        else:
            self._finish(job, acknowledged=False)

    def _finish(self, job: _Job, *, acknowledged: bool) -> None:
        if job.cancelled:
            return
        queue = self._queues[job.sender]
        queue.popleft()
        if queue:
            self._contend(queue[0])
        else:
            del self._queues[job.sender]
        if job.addressee != EVERYONE and self.radio.acks:
            self.stations.sent(job.sender, acknowledged)
