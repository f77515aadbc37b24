"""Each driver under the firmware, on a stand-in for its library."""

import runpy
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from radio_stand_ins import libraries
from support import ROOT

import hoplabel
from codec.drivers import driver_options
from codec.radios import RADIOS
from host_preprocess.provisioning.kit import Fleet
from node_runtime import board
from node_runtime.node import Node


@pytest.fixture(params=["espnow", "lora", "nrf24"])
def crowd(request, monkeypatch):
    """Thirty nodes within range of each other, and their radios."""
    for name, module in libraries().items():
        monkeypatch.setitem(sys.modules, name, module)
    driver = runpy.run_path(ROOT / f"node_runtime/radio_{request.param}.py")["Radio"]
    bundle = hoplabel.build(np.random.default_rng(0).random((30, 2)) * 0.7, 1)
    radios = [driver(node, **driver_options(request.param, "esp32", {})) for node in range(30)]
    assert radios[0].profile == RADIOS[request.param].profile  # what the emulator assumes
    return [Node(label, radios[0].profile, node, 0) for node, label in enumerate(bundle.labels)], radios


def test_a_node_reaches_29_neighbours_with_full_frames(crowd):
    nodes, radios = crowd
    got, payload = [], bytes(range(1, 256))[: radios[0].profile[0] - 9 - len(nodes[0].address)]
    for target in nodes[1:]:
        target.on_packet = lambda sender, data, reply, target=target: got.append((target.id, sender, data))
        nodes[0].send(target.address, payload)
        while speakers := [(node, radio) for node, radio in zip(nodes, radios, strict=True) if node.outbox]:
            speaker, radio = speakers[0]
            frame, port = speaker.outbox.pop(0)
            acknowledged = radio.send(frame, port)
            if port and radio.profile[2]:
                speaker.sent(acknowledged, 0)
            for listener, its_radio in zip(nodes, radios, strict=True):
                while heard := its_radio.receive():
                    listener.receive(*heard, 0)
    assert got == [(node, 0, payload) for node in range(1, 30)]
    assert not any(node.drops for node in nodes)


def test_a_frame_heard_just_before_sending_is_kept(crowd):
    _, radios = crowd
    radios[0].send(b"\x2a\0\0\0\0", 0)
    radios[1].send(b"\x2a\0\0\1\1", 0)
    assert radios[1].receive()[0] == b"\x2a\0\0\0\0"


@pytest.mark.parametrize(("crowd", "nobody"), [("espnow", b"nobody"), ("nrf24", 99)], indirect=["crowd"])
def test_a_missing_neighbour_is_reported(crowd, nobody):
    assert [crowd[1][0].send(b"frame", nobody) for _ in range(25)] == [False] * 25


def test_the_boards_main_loop_tells_the_core_what_the_radio_said(tmp_path, monkeypatch):
    """Two packets in a row: the second leaves only once the first is reported as acknowledged."""
    bundle, got = hoplabel.build([(0, 0), (1, 0)], 1), []
    Path(tmp_path, "label.bin").write_bytes(bundle.labels[0])
    config = (
        Fleet(bundle, ROOT / "node_runtime", "espnow", app="app").kit(0, "esp32", compiled=False).files["node.json"]
    )
    Path(tmp_path, "node.json").write_bytes(config)
    clock = iter(range(100_000))

    def run_the_neighbour(milliseconds):
        while heard := radio.receive():
            neighbour.receive(*heard, 0)
        while neighbour.outbox:
            radio.send(*neighbour.outbox.pop(0))
        if len(got) == 2 or next(clock) > 5000:
            raise KeyboardInterrupt

    Path(tmp_path, "app.py").write_text(f"def setup(node): [node.send({bundle.address(1)}, w) for w in ('one', 'two')]")
    monkeypatch.syspath_prepend(tmp_path)
    modules = libraries() | {"node_runtime.radio_espnow": SimpleNamespace()}
    for name, module in modules.items():
        monkeypatch.setitem(sys.modules, name, module)
    driver = modules["node_runtime.radio_espnow"].Radio = runpy.run_path(ROOT / "node_runtime/radio_espnow.py")["Radio"]
    radio, neighbour = driver(1), Node(bundle.labels[1], driver.profile, 1, 0)
    monkeypatch.setattr(board, "gc", SimpleNamespace(threshold=lambda amount: None))
    neighbour.on_packet = lambda sender, payload, reply: got.append(payload)
    board_time = SimpleNamespace(ticks_ms=clock.__next__, ticks_diff=int.__sub__, sleep_ms=run_the_neighbour)
    monkeypatch.setattr(board, "time", board_time)
    with pytest.raises(KeyboardInterrupt):
        board.run(str(tmp_path))
    assert got == [b"one", b"two"]


def test_a_radio_hears_nothing_while_it_sleeps_and_works_again_after(crowd):
    _, (speaker, sleeper, *_) = crowd
    sleeper.sleep()
    speaker.send(b"\x2a\0\0\0\0", 0)
    sleeper.wake()
    speaker.send(b"\x2a\0\0\0\1", 0)
    assert (sleeper.receive()[0], sleeper.receive()) == (b"\x2a\0\0\0\1", None)
