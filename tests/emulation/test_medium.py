"""The radio models."""

import math
from functools import partial
from random import Random

import numpy as np
import pytest
import simpy
from scipy.stats import norm

import hoplabel
from codec.graph.survey import Survey
from codec.radio.profiles import RADIOS, LoraTiming
from emulator.air.airtime import Airtime
from emulator.air.changing import Changing
from emulator.air.channel import Disk
from emulator.air.ideal import IdealMedium
from emulator.air.measured import Measured
from emulator.air.medium import EVERYONE
from emulator.air.processors import Work
from emulator.air.shadowing import Shadowed
from emulator.air.shared import SharedMedium


class Air:
    """Nodes on a line, numbered from the left, that record what the medium tells them."""

    def __init__(self, xs, radio, edge_success=1, interference=2, channel=None, work=()):
        bundle = hoplabel.build([(x, 0) for x in xs], 1, scheme="tree")
        assert bundle.points[:, 0].tolist() == list(xs)
        self.env = simpy.Environment()
        self.alive = [True] * len(xs)
        self.aired, self.heard, self.statuses, self.misses = [], [], [], []
        self.listening = self.alive
        channel = channel(bundle) if channel else Disk(bundle, edge_success, interference)
        medium = IdealMedium if radio.name == "ideal" else partial(SharedMedium, work=Work(*work))
        self.medium = medium(radio, channel, self, Random(0))

    def on_air(self, sender, frame, addressee, is_retry):
        self.aired.append(self.env.now)

    def hear(self, receiver, sender, frame, addressee):
        self.heard.append((sender, receiver))

    def missed(self, sender, frame, addressee, reason):
        self.misses.append(reason)

    def sent(self, sender, acknowledged):
        self.statuses.append(acknowledged)

    def transmit(self, *senders, times=1, addressee=EVERYONE):
        for _ in range(times):
            for sender in senders:
                self.medium.send(sender, bytes(100), addressee)
            self.env.run()
        return self.heard


@pytest.mark.parametrize(
    ("spreading", "length", "airtime_us"), [(7, 38, 82_176), (9, 12, 144_384), (10, 38, 493_568), (12, 38, 1_974_272)]
)
def test_lora_airtime(spreading, length, airtime_us):
    assert LoraTiming.of(spreading, preamble_len=8)(length) == airtime_us


def test_a_full_802_15_4_frame_is_133_bytes_on_the_air():
    radio = RADIOS["802.15.4"]
    assert radio.airtime_us(radio.frame_bytes) == 133 * 32


def test_a_frame_leaves_when_the_processor_has_done_with_all_before_it():
    air = Air([0, 0.9], RADIOS["lora"], work=(62_500, 125_000, 625))  # 1 ms, 2 ms, and 1 ms for 100 bytes
    air.transmit(0)
    heard_at = air.env.now
    air.transmit(1)
    assert air.aired == [3000 + RADIOS["lora"].turnaround_us, heard_at + 2000 + 3000 + RADIOS["lora"].turnaround_us]


def test_hidden_terminals_collide_and_carrier_sense_saves_audible_ones():
    hidden, audible = Air([0, 0.9, 1.8], RADIOS["802.15.4"]), Air([0, 0.4, 0.8], RADIOS["802.15.4"])
    assert hidden.transmit(0, 2, times=100) == []  # the longest backoff is shorter than these frames
    assert hidden.medium.collisions == 200
    assert sum(receiver == 1 for _, receiver in audible.transmit(0, 2, times=100)) > 150


@pytest.mark.parametrize(("interference", "heard"), [(2, []), (1.5, [(0, 1)])])
def test_a_node_out_of_range_still_interferes(interference, heard):
    assert Air([0, 0.9, 2.8], RADIOS["lora"], interference=interference).transmit(0, 2) == heard


def test_a_radio_cannot_hear_while_it_transmits():
    assert Air([0, 0.5], RADIOS["lora"]).transmit(0, 1) == []


@pytest.mark.parametrize("distance", [0.3, 0.7, 1])
def test_loss_follows_coojas_formula(distance):
    expected = 1 - distance**2 * (1 - 0.4)
    trials = 5000
    heard = Air([0, distance], RADIOS["lora"], edge_success=0.4).transmit(0, times=trials)
    assert len(heard) / trials == pytest.approx(expected, abs=4 * math.sqrt(expected * (1 - expected) / trials))


@pytest.mark.parametrize(("radio", "transmissions"), [("802.15.4", 4), ("nrf24", 9)])
def test_a_radio_retries_and_then_gives_up(radio, transmissions):
    air = Air([0, 0.5], RADIOS[radio])
    air.transmit(0, addressee=1)
    air.alive[1] = False
    air.transmit(0, addressee=1)
    assert (air.statuses, len(air.aired)) == ([True, False], 1 + transmissions)


@pytest.mark.parametrize("radio", ["ideal", "802.15.4", "espnow", "nrf24"])
def test_a_frame_for_a_node_out_of_range_is_neither_heard_nor_acknowledged(radio):
    air = Air([0, 0.9, 1.8], RADIOS[radio])
    assert (air.transmit(0, addressee=2), air.statuses) == ([], [False])


def test_energy_is_current_times_time_with_the_processor():
    pair = hoplabel.build([(0, 0), (1, 0)], 1, scheme="zones")
    results = hoplabel.emulate(pair, radio="lora", packets=20, battery=1000)
    hello_s, ack_s, data_s = (LoraTiming.of()(length) / 1e6 for length in (5, 9, 10 + 8))
    frames = results.frames
    sending = (frames["hello"] + frames["who_has"]) * hello_s + frames["ack"] * ack_s + frames["data"] * data_s
    assert results.airtime_seconds == pytest.approx(sending)
    mean_ma = 30 + 11.5 + (87 - 11.5) * sending / 2 / results.emulated_seconds
    assert results.energy_mj["mean"] == pytest.approx(3.3 * mean_ma * results.emulated_seconds)
    assert results.battery_days == pytest.approx(dict.fromkeys("01", 1000 / mean_ma / 24), abs=0.01)


def test_the_radios_take_time_to_listen_and_to_power_up():
    sensing, sleeping = Air([0, 0.5], RADIOS["802.15.4"]), Air([0, 0.5], RADIOS["nrf24"])
    sleeping.transmit(0)
    waits = set()
    for _ in range(100):
        before = sensing.env.now
        sensing.transmit(0)
        waits.add(sensing.aired[-1] - before)
    assert (waits, sleeping.aired) == ({320 * units + 128 + 192 for units in range(8)}, [1500 + 130])


def within_chance(share, expected, trials):
    return abs(share - expected) <= 4 * math.sqrt(expected * (1 - expected) / trials)


@pytest.mark.parametrize(("radio", "tries"), [("ideal", 1), ("802.15.4", 4)])
def test_on_measured_air_a_frame_and_its_acknowledgement_each_take_their_chance(radio, tries):
    survey = Survey.of(np.array([[0, 1], [1, 0]]), np.array([0.6, 0.5]))
    trials = 4000
    air = Air([0, 0.5], RADIOS[radio], channel=lambda bundle: Measured(2, survey))
    air.transmit(0, addressee=1, times=trials)
    assert within_chance(len(air.heard) / len(air.aired), 0.6, len(air.aired))
    assert within_chance(sum(air.statuses) / trials, 1 - (1 - 0.6 * 0.5) ** tries, trials)
    assert len(air.aired) / sum(air.statuses) == pytest.approx(1 / (0.6 * 0.5), rel=0.1)  # the ETX


@pytest.mark.parametrize(("sender", "heard"), [(0, [(0, 1)]), (1, [])])
def test_a_perfect_link_that_works_one_way_brings_no_acknowledgement(sender, heard):
    survey = Survey.of(np.array([[0, 1]]), np.array([1.0]))
    air = Air([0, 0.5], RADIOS["ideal"], channel=lambda bundle: Measured(2, survey))
    assert (air.transmit(sender, addressee=1 - sender), air.statuses) == (heard, [False])


@pytest.mark.slow
@pytest.mark.parametrize(("radio", "exponent", "sigma"), [("802.15.4", 3, 3), ("lora", 2.08, 3.57)])
@pytest.mark.parametrize("ranges", [0.7, 1, 1.5])
def test_shadowing_follows_the_log_normal_formula(radio, exponent, sigma, ranges):
    pairs = 3000
    bundle = hoplabel.build([(100 * pair + x, 0) for pair in range(pairs) for x in (0, ranges)], 1, scheme="interval")
    channel = Shadowed(bundle, RADIOS[radio], sigma, seed=0)
    ends = [(bundle.id_of(2 * pair), bundle.id_of(2 * pair + 1)) for pair in range(pairs)]
    pdr = np.array([1 - channel.loss(a, b) for a, b in ends])
    assert within_chance(pdr.mean(), norm.cdf(-10 * exponent * math.log10(ranges) / sigma), pairs)
    assert pdr.tolist() == [1 - channel.loss(b, a) for a, b in ends]
    assert pdr.std() > 0.05  # links of one length differ


@pytest.mark.parametrize(("rival", "heard"), [(0.95, []), (1.0, [(0, 1)])])
def test_a_lora_frame_survives_one_that_is_6_db_weaker(rival, heard):
    """At an exponent of 2.08, 6 dB is 1.94 times the distance."""
    air = Air([0, 0.5, 0.5 + rival], RADIOS["lora"], channel=lambda bundle: Shadowed(bundle, RADIOS["lora"], 0, 0))
    assert air.transmit(0, 2) == heard


def test_a_changed_link_holds_one_way_and_then_ends():
    air = Air([0, 0.9, 1.8], RADIOS["lora"], channel=lambda bundle: Changing(Disk(bundle, 1, 2), 0.7))
    channel = air.medium.channel
    changes = [(0, 1, 0), (0, 2, 1), (2, 0, 0.7)]
    for change in changes:
        channel.begin(*change)
    air.transmit(0)
    assert air.transmit(1) == [(0, 2), (1, 0), (1, 2)]
    assert {*map(tuple, channel.links)} == {(1, 2), (0, 2)}
    for change in changes:
        channel.end(*change)
    assert (air.transmit(0)[3:], channel.links.tolist()) == ([(0, 1)], [[0, 1], [1, 2]])


def test_the_busiest_hour_is_found_to_within_a_step():
    rng, airtime = np.random.default_rng(0), Airtime(1)
    starts = np.sort(np.r_[rng.uniform(0, 20_000, 500), rng.normal(9000, 900, 500)])
    for start in starts:
        airtime.add(0, 1e6 * start, 36_000)
    least, most = (int((np.searchsorted(starts, starts + span) - np.arange(1000)).max()) for span in (3600, 3610))
    assert least <= round(airtime.duty_cycles()[0] * 100_000) <= most
