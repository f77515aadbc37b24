"""The duty cycle, and the other rules of the LoRa bands."""

import json
import struct
from collections import defaultdict
from pathlib import Path

import numpy as np
import pytest
from harness.support import run_micropython
from hypothesis import given, strategies as st

import hoplabel
from codec.radio.profiles import LoraTiming
from codec.radio.settings import tuned
from hoplabel import Flow, Outage, Scenario
from node_runtime.net import duty_cycle
from node_runtime.timers import CLOCK_MASK, Timers

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
PAIR = hoplabel.Site.of([(0, 0), (1, 0)], "ab")


def busiest_hour(frames):
    """Measure the busiest hour, from each frame's start and airtime in seconds."""
    starts, airtimes = np.array(frames).T
    totals = np.r_[0, np.cumsum(airtimes)]
    return (totals[np.searchsorted(starts, starts + 3600)] - totals[:-1]).max() / 3600


def busiest_in_capture(path, timing):
    data, at, frames = path.read_bytes(), 24, defaultdict(list)
    while at < len(data):
        seconds, microseconds, length, _ = struct.unpack_from("<IIII", data, at)
        frame = data[at + 16 : (at := at + 16 + length)]
        frames[frame[3]].append((seconds + microseconds / 1e6, timing(length) / 1e6))
    return max(map(busiest_hour, frames.values()))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("settings", "share"),
    [({}, 0.01), ({"sf": 12}, 0.01), ({"freq_khz": 868_900}, 0.001), ({"freq_khz": 869_525, "sf": 10}, 0.1)],
)
def test_an_overloaded_network_with_its_gateway_down_keeps_the_duty_cycle(settings, share):
    bundle = hoplabel.build(hoplabel.generate("uniform", 12), 1, scheme="zones")
    plan = Scenario([Flow("*", "0", 700, interval=10), Flow("1", "*", 700, interval=10)], [Outage("0")])
    options = {"radio": "lora", "scenario": plan, "duration": 7200}
    assert share / 2 < hoplabel.emulate(bundle, settings=settings, **options).duty_cycle_max <= share
    if not settings:
        assert hoplabel.emulate(bundle, settings={"duty_cycle": 100}, **options).duty_cycle_max > 2 * share


def test_restarts_gain_nothing_as_a_capture_shows(tmp_path):
    outages = [Outage("a", start, start + 0.1) for start in np.cumsum(np.geomspace(1, 1500, 40))]
    plan = Scenario([Flow("a", "b", count=9000, payload=100)], outages)
    results = hoplabel.emulate(hoplabel.build(PAIR, 1), radio="lora", scenario=plan, pcap=tmp_path / "air.pcap")
    measured = busiest_in_capture(tmp_path / "air.pcap", LoraTiming.of())
    assert 0.005 < measured <= results.duty_cycle_max + 1e-12 <= min(0.01, measured + 0.0002)


@given(seed=st.integers(0, 10**6), sf=st.integers(7, 12), percent=st.sampled_from([0.1, 1, 10]), keyed=st.booleans())
def test_no_pattern_of_frames_rests_and_restarts_exceeds_the_limit(seed, sf, percent, keyed):
    radio, rng = tuned("lora", {"sf": str(sf), "duty_cycle": str(percent)})[0], np.random.default_rng(seed)
    timers, store, link, frames, now = Timers(0), {}, None, [], CLOCK_MASK - 10**6
    for pause in rng.choice([1, 500, 20_000, 10**6], 3000, p=[0.7, 0.2, 0.097, 0.003]).tolist():
        now += pause
        if not link or rng.random() < 0.01:
            timers = Timers(now & CLOCK_MASK)
            link = duty_cycle.Link(radio.duty, store, radio.profile, timers, 1, b"key" if keyed else None, None)
        timers.now = now & CLOCK_MASK
        timers.tick()
        link.send(bytes(int(rng.integers(1, link.frame_bytes + 1))))
        while link.outbox:
            frames.append((now / 1000, radio.airtime_us(len(link.outbox.pop()[0])) / 1e6))
    assert 0 < busiest_hour(frames) <= percent / 100


def test_a_new_board_speaks_at_once_and_its_application_sees_when_it_is_held_back():
    waits, got = [], []

    def setup(node):
        def report():
            node.send(node.contacts["b"], bytes(200))
            waits.append(node.held_back())

        node.on_packet = lambda sender, payload, reply: got.append(node.now())
        if node.name == "a":
            node.every(2000, report)

    for radio in ("lora", "espnow"):
        hoplabel.emulate(hoplabel.build(PAIR, 1), radio=radio, app=setup, contacts=["b"], duration=61)
    assert (got[0] < 10_000, waits[0], waits[29] > 0, set(waits[30:])) == (True, 0, True, {0})


@pytest.mark.parametrize("sf", range(7, 13))
def test_every_spreading_factor_can_be_rehearsed(cli, sf):
    hoplabel.build([(0, 0), (1, 0), (2, 0)], 1, scheme="zones").save("net.hop")
    results = cli("emulate", "net.hop", "--radio", "lora", "--set", f"sf={sf}", "--packets", 20, "--json").json
    assert results["delivered"] == 20
    assert results["latency_ms"]["p50"] >= 0.99 * LoraTiming.of(sf)(10 + 8) / 1000


@pytest.mark.parametrize(
    ("settings", "says", "percent"),
    [
        ("freq_khz=868100", None, 1),
        ("freq_khz=869525 modem=SX1262 output_power=22", None, 10),
        ("freq_khz=865000", None, 0.1),
        ("freq_khz=915000 bw=500", None, None),
        ("freq_khz=868100 duty_cycle=0.5", None, 0.5),
        ("freq_khz=868100 duty_cycle=10", "breaks EU868 rules, which allow 1%", 10),
        ("freq_khz=868100 output_power=17", "17 dBm breaks EU868", 1),
        ("freq_khz=868650", "leaves the open sub-bands", 0.1),
        ("freq_khz=869525 bw=500", "leaves the open sub-bands", 0.1),
        ("freq_khz=915000", "use --set bw=500", None),
        ("freq_khz=902100 bw=500", "leaves the band", None),
        ("freq_khz=433500", "neither EU868 nor US915", None),
        ("freq_khz=864000 sf=12", "frames are cut to", 0.1),
    ],
)
def test_flash_and_emulate_warn_of_what_breaks_the_rules(cli, settings, says, percent):
    hoplabel.build(PAIR, 1, scheme="zones").save("net.hop")
    words = ["net.hop", "--radio", "lora", *(word for each in settings.split() for word in ("--set", each))]
    for done in (cli("flash", *words, "--node", "a", "--dir", "a"), cli("emulate", *words, "--packets", 0)):
        assert (done.status, says in done.err if says else "warning" not in done.err) == (0, True)
    limits = json.loads(Path("a/node.json").read_text())["duty"]
    assert Path("a/node_runtime/net/duty_cycle.mpy").exists() == bool(limits) == bool(percent)
    if limits:  # what is saved and what is earned, in milliseconds of an hour
        assert (limits[2] + 3_600_000) / limits[1] == pytest.approx(0.96 * 36_000 * percent, rel=0.04)


def test_the_store_on_micropython(micropython, tmp_path):
    assert run_micropython(micropython, "store.py", tmp_path / "build").split() == ["False", "True", "False"]


def test_senders_that_started_together_do_not_collide_at_every_turn():
    bundle = hoplabel.build(hoplabel.Site.of([(-1, 0), (0, 0), (1, 0)], "agb"), 1, scheme="zones")
    plan, settings = Scenario([Flow("*", "g", count=10)]), {"sf": 9, "freq_khz": 864_000}
    runs = [hoplabel.emulate(bundle, radio="lora", scenario=plan, settings=settings, seed=seed) for seed in range(4)]
    assert sum(run.delivered for run in runs) >= 72  # of 80; the rest outwait their time in the queue


def test_a_node_that_cannot_store_its_airtime_goes_on_and_keeps_the_duty_cycle():
    class Full(dict):
        def __setitem__(self, name, data):
            raise OSError(28)

    radio, sent = tuned("lora", {})[0], []
    for start in range(0, 7_200_000, 900_000):
        timers = Timers(start)
        link = duty_cycle.Link(radio.duty, Full(), radio.profile, timers, 1, None, None)
        for timers.now in range(start, start + 900_000, 1000):
            timers.tick()
            link.send(bytes(50))
            sent += [(timers.now / 1000, radio.airtime_us(50) / 1e6)] * len(link.outbox)
            link.outbox.clear()
    assert 0.005 < busiest_hour(sent) <= 0.01


def test_repeated_messages_do_not_keep_a_relay_overloaded_once_an_outage_is_over():
    site = hoplabel.Site.of([(0, 0), (0.9, 0), (1.8, 0), *((2.7, n / 99) for n in range(7))], ["gateway", *"rsabcdefg"])
    waits = []

    def setup(node):
        def report():
            start = node.now()
            node.send(node.contacts["gateway"], "on", done=lambda ok: waits.append((node.now() - start) / 1000))

        if node.name not in ("gateway", "r", "s"):
            node.timer(node.id * 90_000, lambda: node.every(450_000, report))

    options = {"radio": "lora", "scenario": Scenario([], [Outage("r", 1000, 7000)]), "duration": 40_000}
    hoplabel.emulate(hoplabel.build(site, 1, scheme="zones"), app=setup, contacts=["gateway"], **options)
    assert max(waits[-20:]) < 100  # the first wait, so none was repeated
