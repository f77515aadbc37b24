"""One channel that all nodes share: carrier sense, collisions, and the radios' own acknowledgements and retries."""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from random import Random
from typing import Any

from codec.radio.profiles import Radio
from emulator.air.channel import Channel
from emulator.air.medium import EVERYONE, Medium, Stations, call_later
from emulator.air.processors import Processors, Work

_RADIO_QUEUE = 16  # frames


@dataclass(slots=True, eq=False)
class _Job:
    sender: int
    frame: bytes
    addressee: int
    ready_us: float
    retries: int = 0
    backoffs: int = 0
    cancelled: bool = False


@dataclass(slots=True, eq=False)
class _Signal:
    transmitter: int
    job: _Job
    end_us: float
    rivals: list[int] = field(default_factory=list)  # nearby nodes that transmitted meanwhile


class SharedMedium(Medium):
    """A frame is lost if the channel loses it, if others drown it, or if the receiver transmits meanwhile."""

    def __init__(self, radio: Radio, channel: Channel, stations: Stations, rng: Random, work: Work) -> None:
        super().__init__(radio, channel, stations, rng)
        self._processors = Processors(len(stations.alive), work)
        self._queues: dict[int, deque[_Job]] = {}
        self._on_air: list[_Signal] = []
        self._acking_until = [0.0] * len(stations.alive)

    def send(self, sender: int, frame: bytes, addressee: int) -> None:
        queue = self._queues.setdefault(sender, deque())
        # A frame that gets a transmit status is never dropped here, since the statuses must keep their order.
        if len(queue) < _RADIO_QUEUE or (addressee != EVERYONE and self.radio.acks):
            queue.append(_Job(sender, frame, addressee, self._processors.send(sender, frame, self.env.now)))
            if len(queue) == 1:
                self._begin(queue[0])

    def silence(self, node: int) -> None:
        for job in self._queues.pop(node, ()):
            job.cancelled = True

    def queued(self) -> Iterator[bytes]:
        return (job.frame for queue in self._queues.values() for job in queue)

    def _begin(self, job: _Job) -> None:
        self._contend(job, int(max(0, job.ready_us - self.env.now)) + self.radio.power_up_us)

    def _contend(self, job: _Job, delay_us: int = 0) -> None:
        if sense := self.radio.carrier_sense:
            exponent = min(sense.min_exponent + job.backoffs, sense.max_exponent)
            delay_us += sense.unit_us * self.rng.getrandbits(exponent) + sense.listen_us
            call_later(self.env, delay_us, self._listen, job)
        else:
            call_later(self.env, delay_us + self.radio.turnaround_us, self._transmit, job)

    def _listen(self, event: Any) -> None:
        job, sense = event.value, self.radio.carrier_sense
        assert sense
        if not self.is_busy(job.sender):
            call_later(self.env, self.radio.turnaround_us, self._transmit, job)
        elif job.backoffs < sense.backoffs:
            job.backoffs += 1
            self._contend(job)
        else:
            if job.addressee != EVERYONE and not job.cancelled:
                self.stations.missed(job.sender, job.frame, job.addressee, "channel_busy")
            self._finish(job, acknowledged=False)

    def is_busy(self, node: int) -> bool:
        if self._acking_until[node] > self.env.now:
            return True
        return any(node in self.channel.hearers(signal.transmitter) for signal in self._on_air)

    def _transmit(self, event: Any) -> None:
        job = event.value
        acking_us = int(self._acking_until[job.sender] - self.env.now)
        if acking_us > 0:
            self._contend(job, acking_us)
        elif not job.cancelled:
            self.stations.on_air(job.sender, job.frame, job.addressee, job.retries > 0)
            self._radiate(job.sender, job, self.radio.airtime_us(len(job.frame)), self._frame_ends)

    def _radiate(self, transmitter: int, job: _Job, airtime_us: int, then: Callable[[Any], None]) -> None:
        now = self.env.now
        signal = _Signal(transmitter, job, now + airtime_us)
        for other in self._on_air:
            if other.end_us > now and self.channel.may_clash(transmitter, other.transmitter):
                other.rivals.append(transmitter)
                signal.rivals.append(other.transmitter)
        self._on_air.append(signal)
        self.airtime.add(transmitter, now, airtime_us)
        call_later(self.env, airtime_us, then, signal)

    def _obstacle(self, receiver: int, signal: _Signal) -> str:
        """Return why a node does not receive a signal, or "" if it does."""
        if signal.job.cancelled or not (self.stations.listening[receiver] and self.stations.alive[signal.transmitter]):
            return "cut_short"
        rivals = signal.rivals
        if rivals and (receiver in rivals or self.channel.drowns(rivals, signal.transmitter, receiver)):
            self.collisions += 1
            return "collision"
        return "" if self.gets_through(signal.transmitter, receiver) else "weak_signal"

    def _frame_ends(self, event: Any) -> None:
        signal, acks = event.value, self.radio.acks
        job = signal.job
        self._on_air.remove(signal)
        if job.addressee == EVERYONE or not acks:
            missed = "" if job.addressee == EVERYONE else "weak_signal"
            for receiver in self.channel.hearers(job.sender):
                obstacle = self._obstacle(receiver, signal)
                if receiver == job.addressee:
                    missed = obstacle
                if not obstacle:
                    self._hand_over(job, receiver)
            if missed:
                self.fail(job.sender, job.frame, job.addressee, missed)
            self._finish(job, acknowledged=False)
        elif obstacle := self._obstacle(job.addressee, signal):
            self._retry(job, acks.timeout_us, obstacle)
        else:
            self._acking_until[job.addressee] = self.env.now + acks.delay_us + acks.airtime_us
            call_later(self.env, acks.delay_us, self._acknowledge, job)
            self._hand_over(job, job.addressee)

    def _hand_over(self, job: _Job, receiver: int) -> None:
        self._processors.hear(receiver, job.frame, self.env.now)
        self.stations.hear(receiver, job.sender, job.frame, job.addressee)

    def _acknowledge(self, event: Any) -> None:
        assert self.radio.acks
        self._radiate(event.value.addressee, event.value, self.radio.acks.airtime_us, self._ack_ends)

    def _ack_ends(self, event: Any) -> None:
        signal, acks = event.value, self.radio.acks
        assert acks
        self._on_air.remove(signal)
        if self._obstacle(signal.job.sender, signal):
            self._retry(signal.job, acks.timeout_us - acks.delay_us - acks.airtime_us, "ack_lost")
        else:
            self._finish(signal.job, acknowledged=True)

    def _retry(self, job: _Job, delay_us: int, reason: str) -> None:
        assert self.radio.acks
        self.fail(job.sender, job.frame, job.addressee, reason)
        if job.retries < self.radio.acks.retries:
            job.retries += 1
            job.backoffs = 0
            self._contend(job, delay_us)
        else:
            self._finish(job, acknowledged=False)

    def _finish(self, job: _Job, *, acknowledged: bool) -> None:
        if job.cancelled:
            return
        queue = self._queues[job.sender]
        queue.popleft()
        if queue:
            self._begin(queue[0])
        else:
            del self._queues[job.sender]
        if job.addressee != EVERYONE and self.radio.acks:
            self.stations.sent(job.sender, acknowledged)
