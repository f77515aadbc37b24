"""The radio models."""

import math
from dataclasses import replace
from random import Random

import pytest
import simpy

import hoplabel
from codec.radios import RADIOS, lora_airtime_us
from emulator.air.channel import Disk
from emulator.air.ideal import IdealMedium
from emulator.air.medium import EVERYONE
from emulator.air.shared import SharedMedium


class Air:
    """Nodes on a line, numbered from the left, that record what the medium tells them."""

    def __init__(self, xs, radio, edge_success=1, interference=2):
        bundle = hoplabel.build([(x, 0) for x in xs], 1, scheme="tree")
        assert bundle.points[:, 0].tolist() == list(xs)
        self.env, self.alive, self.aired, self.heard, self.verdicts = simpy.Environment(), [True] * len(xs), [], [], []
        parts = radio, Disk(bundle, edge_success, interference), self
        self.medium = IdealMedium(*parts) if radio.name == "ideal" else SharedMedium(*parts, Random(0))

    def on_air(self, sender, frame, addressee):
        self.aired.append(self.env.now)

    def hear(self, receiver, sender, frame, addressee):
        self.heard.append((sender, receiver))

    def sent(self, sender, acknowledged):
        self.verdicts.append(acknowledged)

    def shout(self, *senders, times=1, addressee=EVERYONE):
        for _ in range(times):
            for sender in senders:
                self.medium.send(sender, bytes(100), addressee)
            self.env.run()
        return self.heard


@pytest.mark.parametrize(
    ("spreading", "length", "airtime_us"), [(7, 38, 82_176), (9, 12, 144_384), (10, 38, 493_568), (12, 38, 1_974_272)]
)
def test_lora_airtime(spreading, length, airtime_us):
    assert lora_airtime_us(length, spreading, preamble=8) == airtime_us


def test_a_full_802_15_4_frame_is_133_bytes_on_the_air():
    radio = RADIOS["802.15.4"]
    assert radio.airtime_us(radio.frame_bytes) == 133 * 32


def test_hidden_terminals_collide_and_carrier_sense_saves_audible_ones():
    hidden, audible = Air([0, 0.9, 1.8], RADIOS["802.15.4"]), Air([0, 0.4, 0.8], RADIOS["802.15.4"])
    assert hidden.shout(0, 2, times=100) == []  # the longest backoff is shorter than these frames
    assert hidden.medium.collisions == 200
    assert sum(receiver == 1 for _, receiver in audible.shout(0, 2, times=100)) > 150


@pytest.mark.parametrize(("interference", "heard"), [(2, []), (1.5, [(0, 1)])])
def test_a_node_out_of_range_still_interferes(interference, heard):
    assert Air([0, 0.9, 2.8], RADIOS["lora"], interference=interference).shout(0, 2) == heard


def test_a_radio_cannot_hear_while_it_transmits():
    assert Air([0, 0.5], RADIOS["lora"]).shout(0, 1) == []


@pytest.mark.parametrize("distance", [0.3, 0.7, 1])
def test_loss_follows_coojas_formula(distance):
    expected, trials = 1 - distance**2 * (1 - 0.4), 5000
    heard = Air([0, distance], RADIOS["lora"], edge_success=0.4).shout(0, times=trials)
    assert len(heard) / trials == pytest.approx(expected, abs=4 * math.sqrt(expected * (1 - expected) / trials))


@pytest.mark.parametrize(("radio", "transmissions"), [("802.15.4", 4), ("nrf24", 9)])
def test_a_radio_retries_and_then_gives_up(radio, transmissions):
    air = Air([0, 0.5], RADIOS[radio])
    air.shout(0, addressee=1)
    air.alive[1] = False
    air.shout(0, addressee=1)
    assert (air.verdicts, len(air.aired)) == ([True, False], 1 + transmissions)


@pytest.mark.parametrize("radio", ["ideal", "802.15.4", "espnow", "nrf24"])
def test_a_frame_for_a_node_out_of_range_is_neither_heard_nor_acknowledged(radio):
    air = Air([0, 0.9, 1.8], RADIOS[radio])
    assert (air.shout(0, addressee=2), air.verdicts) == ([], [False])


def test_energy_is_current_times_time(monkeypatch):
    pair = hoplabel.build([(0, 0), (1, 0)], 1)
    monkeypatch.setitem(RADIOS, "lora", replace(RADIOS["lora"], airtime_us=lambda _: 100_000))
    results = hoplabel.emulate(pair, radio="lora", packets=20)
    sending = sum(results.frames.values()) * 0.1 / 2
    assert results.energy_mj["mean"] == pytest.approx(
        3.3 * (29 * sending + 11.5 * (results.emulated_seconds - sending))
    )
