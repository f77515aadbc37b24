"""Each driver under the firmware, on a stand-in for its library."""

import runpy
import sys

import numpy as np
import pytest
from radio_stand_ins import libraries
from support import ROOT

import hoplabel
from emulator.radios import RADIOS
from host_preprocess.provisioning.drivers import driver_options
from node_runtime.node import Node


@pytest.fixture(params=["espnow", "lora", "nrf24"])
def crowd(request, monkeypatch):
    """Thirty nodes within range of each other, and their radios."""
    for name, module in libraries().items():
        monkeypatch.setitem(sys.modules, name, module)
    driver = runpy.run_path(ROOT / f"node_runtime/radio_{request.param}.py")["Radio"]
    bundle = hoplabel.build(np.random.default_rng(0).random((30, 2)) * 0.7, 1)
    radios = [driver(node, **driver_options(request.param, "esp32", {}, bundle, node)) for node in range(30)]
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
