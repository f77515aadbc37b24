"""Each driver on real MicroPython, through its library, down to a model of its chip."""

import json
from pathlib import Path

import numpy as np
import pytest
from harness.chip_bench import KINDS, BenchError
from harness.serial_board import free_udp_ports
from harness.support import run_micropython

import hoplabel
from codec.radio.drivers import driver_options
from codec.radio.profiles import RADIOS, LoraTiming
from host_preprocess.provisioning.radio_check import Flashed, timetable
from node_runtime.node import Node

FRAME = b"\x2a\0\0\0\0"
LORA_KINDS = ["sx1276", "sx1262"]


def options_for(kind, **changes):
    radio, settings = KINDS[kind]
    return driver_options(radio, "esp32", settings | changes)


@pytest.fixture(params=KINDS)
def kind(request):
    return request.param


@pytest.fixture
def radios(bench, kind):
    """Makes so many drivers, and returns them and their chips."""
    return lambda count, **changes: zip(
        *[bench.radio(KINDS[kind][0], node, options_for(kind, **changes)) for node in range(count)], strict=True
    )


@pytest.mark.slow
def test_a_node_reaches_29_neighbours_with_full_frames(radios, kind):
    drivers, chips = radios(30)
    profile = drivers[0].profile.value
    assert profile == RADIOS[KINDS[kind][0]].profile  # what the emulator assumes
    bundle = hoplabel.build(np.random.default_rng(0).random((30, 2)) * 0.7, 1)
    nodes = [Node(label, profile, node, 0) for node, label in enumerate(bundle.labels)]
    got, payload = [], bytes(range(1, 256))[: profile[0] - 9 - len(nodes[0].address)]
    for target in nodes[1:]:
        target.on_packet = lambda sender, data, reply, target=target: got.append((target.id, sender, data))
        nodes[0].send(target.address, payload)
        while speaker := next((node for node in nodes if node.outbox), None):
            frame, port = speaker.outbox.pop(0)
            acknowledged = drivers[speaker.id].send(frame, port)
            if port and profile[2]:
                speaker.sent(acknowledged, 0)
            for listener, driver in zip(nodes, drivers, strict=True):
                while heard := driver.receive():
                    listener.receive(*heard, 0)
    assert got == [(node, 0, payload) for node in range(1, 30)]
    assert not any(node.drops for node in nodes)
    assert kind != "nrf24" or not any(chip.unwanted_acks.value for chip in chips)


@pytest.mark.parametrize("kind", ["espnow", "nrf24"])
def test_a_frame_that_was_acknowledged_just_before_sending_is_kept(radios):
    (first, second), _ = radios(2)
    first.send(FRAME, 0)
    second.send(b"\x2a\0\0\1\1", 0)
    assert second.receive()[0] == FRAME


@pytest.mark.parametrize(("kind", "nobody"), [("espnow", b"nobody"), ("nrf24", 99)])
def test_a_missing_neighbour_is_reported(radios, nobody):
    (lonely,), _ = radios(1)
    assert [lonely.send(b"frame", nobody) for _ in range(25)] == [False] * 25


@pytest.mark.parametrize("kind", ["espnow"])
@pytest.mark.parametrize("is_broadcast", [False, True])
def test_a_slow_send_is_unacknowledged_and_only_several_in_a_row_are_a_fault(radios, is_broadcast):
    (speaker, _), (chip, other) = radios(2)
    port = 0 if is_broadcast else other.mac.value
    for _ in range(3):
        chip.slow_sends = 3
        assert [speaker.send(FRAME, port) for _ in range(4)] == [False, False, False, True]
    chip.slow_sends = 4
    assert not any(speaker.send(FRAME, port) for _ in range(3))
    with pytest.raises(BenchError, match="OSError"):
        speaker.send(FRAME, port)


def test_a_radio_hears_nothing_while_it_sleeps_and_works_again_after(radios, kind):
    (speaker, sleeper), _ = radios(2)
    sleeper.sleep()
    speaker.send(FRAME, 0)
    sleeper.wake()
    speaker.send(FRAME + b"again", 0)
    assert (sleeper.receive()[0], sleeper.receive()) == (FRAME + b"again", None)
    assert sleeper.rssi.value == (None if kind == "nrf24" else -71)


@pytest.mark.parametrize("kind", [*LORA_KINDS, "nrf24"])
class TestPinsInLightSleep:
    @pytest.mark.parametrize("has_hold", [True, False], ids=["esp32", "pico"])
    def test_none_floats(self, radios, bench, has_hold):
        bench.machine.Pin.has_hold = has_hold
        (speaker, sleeper), _ = radios(2)
        for _ in range(2):
            sleeper.sleep()
            bench.machine.lightsleep(1000)
            sleeper.wake()
            assert bench.machine.Wiring.latest.floated.value == []
            speaker.send(FRAME, 0)
            assert sleeper.receive()[0] == FRAME

    def test_a_board_that_was_reset_in_its_sleep_starts(self, radios, bench, kind):
        (speaker, sleeper), _ = radios(2)
        sleeper.sleep()
        restarted = bench.driver(KINDS[kind][0], 1, options_for(kind))
        speaker.send(FRAME, 0)
        assert restarted.receive()[0] == FRAME

    def test_a_closed_radio_leaves_none_held_for_the_next_program(self, radios, bench):
        (driver,), _ = radios(1)
        driver.sleep()
        driver.close()
        assert bench.evaluate("list(machine.Wiring.latest.held)") == []


def test_a_closed_radio_acknowledges_nothing(radios):
    (speaker, other), (_, chip) = radios(2)
    other.send(b"\x2a\0\0\1\1", 0)
    _, port = speaker.receive()
    other.close()
    assert not speaker.send(FRAME, port)
    assert not chip.is_listening()


def test_a_hung_chip_raises_within_a_second(radios, bench):
    (driver,), (chip,) = radios(1)
    chip.is_hung, started = True, bench.clock.ticks_ms()
    with pytest.raises(BenchError, match="OSError"):
        driver.send(FRAME, 0)
    assert bench.clock.ticks_ms() - started < 1000


@pytest.mark.parametrize("kind", LORA_KINDS)
class TestLora:
    def test_a_bad_checksum_or_a_missed_frame_spoils_no_later_one(self, radios):
        (speaker, listener), (_, chip) = radios(2)
        for number in range(20):  # round the chip's buffer several times
            chip.spoils_next = True
            speaker.send(b"spoilt" * 9, 0)
            assert listener.receive() is None
            speaker.send(b"missed", 0)
            speaker.send(frame := bytes([number]) * 40, 0)
            assert listener.receive() == (frame, 1)

    @pytest.mark.parametrize("mhz", [433, 868, 915])
    def test_the_receiver_is_calibrated_for_its_band(self, radios, mhz):
        _, (chip,) = radios(1, freq_khz=str(1000 * mhz))
        assert chip.tuning() == (1000 * mhz, 7, 125)
        assert abs(chip.calibrated_mhz.value - mhz) <= 4

    @pytest.mark.parametrize("sf", range(7, 13))
    def test_every_spreading_factor_carries_a_full_frame(self, radios, sf):
        (speaker, listener), _ = radios(2, sf=str(sf))
        speaker.send(bytes(255), 0)
        assert listener.receive() == (bytes(255), 1)


@pytest.mark.parametrize("kind", ["sx1276"])
class TestFaultsOfTheLibrary:
    """So that the other tests prove something with the stand-in too."""

    def test_left_to_itself_it_reads_garbage_after_a_missed_frame(self, radios):
        (speaker, listener), _ = radios(2)
        listener._is_sx127x = False
        speaker.send(b"missed", 0)
        speaker.send(b"wanted", 0)
        assert listener.receive() == (b"missed", 1)

    @pytest.mark.parametrize(("asked", "sent"), [(17, 17), (20, 10)])
    def test_it_turns_the_most_power_into_little(self, bench, kind, asked, sent):
        options = options_for(kind)
        options["lora_cfg"]["output_power"] = asked
        assert bench.radio("lora", 0, options)[1].dbm() == sent


def test_an_sx1262_with_a_tcxo_needs_that_setting(bench):
    chip = bench.wire("Sx126x(True)", options_for("sx1262")["pins"])
    with pytest.raises(BenchError, match="BUSY timeout"):
        bench.driver("lora", 0, options_for("sx1262"))
    bench.driver("lora", 0, options_for("sx1262", dio3_tcxo_millivolts="1800"))
    assert chip.is_calibrated.value


# From the makers' schematics, by way of Meshtastic's table of variants: sck, mosi, miso, cs, reset, and the others.
LILYGO, POWER = (5, 27, 19, 18, 23), {"sda": 21, "scl": 22}
WIRED = [
    ("heltec-v3", "Sx126x(True)", (9, 10, 11, 8, 12), {"busy": 13}, None),
    ("t-beam", "Sx127x()", LILYGO, POWER, "Axp192()"),
    ("t-beam", "Sx127x()", LILYGO, POWER, "Axp2101()"),
    ("t-beam", "Sx127x()", LILYGO, {}, None),
    ("t-beam-sx1262", "Sx126x(True)", LILYGO, POWER | {"busy": 32}, "Axp2101()"),
    ("t3", "Sx127x()", LILYGO, {}, None),
    ("t3-s3", "Sx126x(True)", (5, 6, 3, 7, 8), {"busy": 34}, None),
    ("pico-sx1262", "Sx126x(True)", (10, 11, 12, 3, 15), {"busy": 2}, None),
]


@pytest.mark.parametrize(("board", "chip", "pins", "others", "power_chip"), WIRED)
def test_a_preset_works_on_its_boards_wiring(bench, cli, board, chip, pins, others, power_chip):
    hoplabel.build([(0, 0), (1, 0)], 1).save("net.hop")
    assert cli("flash", "net.hop", "--node", 0, "--board", board, "--dir", "out").status == 0
    config = json.loads(Path("out/node.json").read_text())
    peer, _ = bench.radio("lora", 1, options_for("sx1276"))
    bench.wire(chip, dict(zip(("sck", "mosi", "miso", "cs", "reset"), pins, strict=True)) | others, power_chip)
    driver = bench.driver(config["radio"], 0, config["options"])
    peer.send(b"there", 0)
    assert driver.receive() == (b"there", 1)
    driver.send(b"back", 0)
    assert peer.receive() == (b"back", 1)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ("sf=5 modem=SX1262", "from 6 to 12"),
        ("sf=6", "from 7 to 12"),
        ("sf=10 modem=SX1277", "from 7 to 9"),
        ("modem=SX1278", "137 to 525"),
        ("modem=SX1262 freq_khz=880000", "863 to 870"),
        ("output_power=20", "from 2 to 17"),
        ("tx_ant=PA_BOST", "tx_ant"),
        ("modem=SX1262 dio3_tcxo_millivolts=18", "dio3_tcxo_millivolts"),
        ("cs=18", "pin 18 is both"),
    ],
)
def test_what_a_modem_would_refuse_or_bend_is_refused_before_anything_is_written(cli, settings, cause):
    hoplabel.build([(0, 0), (1, 0)], 1).save("net.hop")
    words = [word for setting in settings.split() for word in ("--set", setting)]
    assert cli("flash", "net.hop", "--node", 0, "--radio", "lora", "--dir", "out", *words).refused(cause)
    assert not Path("out").exists()


@pytest.mark.parametrize("sf", [7, 12])
def test_lora_boards_on_a_desk_never_talk_at_once_though_one_starts_seconds_late(sf):
    config = {"radio": "lora", "options": options_for("sx1276", sf=str(sf))}
    (first, second), ends = timetable([Flashed("", "", "", config, "")] * 2)
    airtime_ms = LoraTiming.of(sf)(10) / 1000
    assert min(second[0] - first[-1], ends[0] - second[-1]) > airtime_ms + 3000
    assert min(np.diff(first)) > 1.5 * airtime_ms


@pytest.mark.parametrize(("platform", "free"), [("esp32", 61_004), ("rp2", 0), ("linux", 0)])
def test_only_an_esp32_has_a_system_heap(bench, platform, free):
    chip = bench.make("__import__('node_runtime.drivers.chip').drivers.chip")
    chip.sys = bench.make(f"type('sys', (), {{'platform': {platform!r}}})")
    assert chip.system_free_bytes() == free


@pytest.mark.parametrize("channel", [0, 1, 11, 12, 14])
def test_an_espnow_channel_is_refused_unless_a_board_starts_on_it(cli, bench, channel):
    hoplabel.build([(0, 0), (1, 0)], 1).save("net.hop")
    done = cli("flash", "net.hop", "--node", 0, "--set", f"channel={channel}", "--dir", "out")
    try:
        bench.radio("espnow", 0, {"channel": channel})
    except BenchError:
        assert done.refused(f"channel must be from 1 to 11 on ESP-NOW, not {channel}")
        with pytest.raises(hoplabel.InputError, match="from 1 to 11"):
            hoplabel.emulate(hoplabel.load("net.hop"), radio="espnow", settings={"channel": channel})
    else:
        assert done.status == 0


@pytest.mark.parametrize(("channel", "is_warned"), [(0, True), (1, False), (83, False), (84, True), (125, True)])
def test_an_nrf24_channel_outside_the_free_band_earns_a_warning(cli, channel, is_warned):
    hoplabel.build([(0, 0), (1, 0)], 1).save("net.hop")
    for command in (("flash", "--node", 0, "--dir", "out"), ("emulate", "--packets", 1, "--payload", 1)):
        done = cli(*command, "net.hop", "--radio", "nrf24", "--set", f"channel={channel}")
        assert (done.status, "licence-free band" in done.err) == (0, is_warned)


def test_an_esp8266_is_refused():
    with pytest.raises(hoplabel.InputError, match="hears no broadcasts"):
        driver_options("espnow", "esp8266", {})


@pytest.mark.parametrize(
    ("kind", "packages"),
    [("sx1276", "lora-sync lora-sx127x"), ("sx1262", "lora-sync lora-sx126x"), ("nrf24", "nrf24l01")],
)
def test_the_printed_command_installs_the_library(cli, kind, packages):
    hoplabel.build([(0, 0), (1, 0)], 1).save("net.hop")
    radio, settings = KINDS[kind]
    words = [f"--set={name}={value}" for name, value in settings.items()]
    assert f"mip install {packages}" in cli("flash", "net.hop", "--node", 0, "--radio", radio, "--dir", "o", *words).out


def test_udp_also_sends_to_the_last_few_strangers_that_it_has_heard(micropython):
    printed = run_micropython(micropython, "udp_newcomers.py", free_udp_ports(40), 40)
    assert list(map(json.loads, printed.splitlines())) == [[1], [1, 2], [1, 2], [1, *range(8, 40)]]
