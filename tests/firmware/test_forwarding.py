"""The firmware core, fed frames and time by hand."""

import hmac
import random
from types import SimpleNamespace

import pytest
from harness.support import CASES

import hoplabel
from codec.frame import FrameType, decode_frame
from codec.support.errors import FormatError
from node_runtime import LabelError
from node_runtime.board import loop
from node_runtime.net.auth import Key
from node_runtime.node import Node

KEY = b"sixteen byte key"


class Bench:
    """A line of nodes, 0.9 ranges apart, on a radio without acknowledgements."""

    def __init__(self, start=0, **options):
        self.bundle = hoplabel.build(hoplabel.Site.of([(0.9 * n, 0) for n in range(4)]), 1)
        self.now, self.options, self.got, self.log, self.lose = start, options, [], [], lambda frame: False
        self.nodes = [self.boot(node, seed=node) for node in range(4)]
        self.run(1040)
        self.log.clear()

    def boot(self, index, seed):
        node = Node(self.bundle.labels[index], (100, 1, False), seed, self.now, **self.options)
        node.on_packet = lambda *packet: self.got.append((index, *packet))
        return node

    def run(self, milliseconds=300):
        for _ in range(milliseconds):
            self.now = (self.now + 1) % 2**29
            for index, node in enumerate(self.nodes):
                node.tick(self.now)
                while node.outbox:
                    self.log.append(frame := node.outbox.pop(0)[0])
                    for other in () if self.lose(frame) else self.bundle.neighbours(index):
                        self.nodes[other].receive(frame, index + 1, self.now)

    def types(self):
        return [FrameType(frame[0] & 7) for frame in self.log]


@pytest.mark.parametrize("start", [0, 2**29 - 1043])
def test_a_packet_arrives_with_its_sender_and_reply_address(start):
    bench = Bench(start)
    bench.nodes[0].send(bench.bundle.labels[3], b"hello", reply=True)
    bench.nodes[2].send(bench.nodes[2].address, b"to myself")
    bench.run()
    assert bench.got == [(2, 2, b"to myself", None), (3, 0, b"hello", bench.nodes[0].address)]
    assert bench.types() == [FrameType.DATA, FrameType.ACK] * 3


def test_a_lost_acknowledgement_makes_a_retry_and_no_second_delivery():
    bench, losses = Bench(), [True, True]
    bench.lose = lambda frame: frame[0] & 7 == FrameType.ACK and losses and losses.pop()
    bench.nodes[0].send(bench.nodes[1].address, b"once")
    bench.run()
    assert (len(bench.got), bench.nodes[1].drops) == (1, {"duplicate": 2})


def test_a_board_counts_the_time_of_sending_against_its_wait(monkeypatch):
    node, clock = Bench().nodes[0], SimpleNamespace(now=2000)
    monkeypatch.setattr(loop, "time", SimpleNamespace(ticks_ms=lambda: clock.now))
    radio = SimpleNamespace(receive=lambda: None, send=lambda frame, port: setattr(clock, "now", clock.now + 400))
    node.tick(clock.now)
    node.timer(500, print)
    node.forwarder.discovery.answer()
    assert loop.step(node, radio) == 100


def test_a_target_remembers_1024_packets():
    bench = Bench()
    for number in range(1025):
        bench.nodes[0].send(bench.nodes[1].address, b"%d" % number)
        bench.run(2)
    first, second = [frame for frame in bench.log if frame[0] & 7 == FrameType.DATA][:2]
    for frame in (second, first):
        bench.nodes[1].receive(frame, 1, bench.now)
    assert [payload for _, _, payload, _ in bench.got[1025:]] == [b"0"]


@pytest.mark.parametrize("key", [bytes(4), b"\xff\x7f\xff\xff"])
def test_no_packet_key_passes_for_seen_in_a_new_node(key):
    bench = Bench()
    bench.nodes[0].send(bench.nodes[1].address, b"first")
    frame = bench.nodes[0].outbox[0][0]
    bench.nodes[1].receive(frame[:5] + key + frame[9:], 1, bench.now)
    assert len(bench.got) == 1


def test_a_restarted_node_is_not_taken_for_a_duplicate_and_asks_its_way():
    bench = Bench()
    for seed in (100, 200):
        bench.nodes[0] = bench.boot(0, seed)
        bench.nodes[0].send(bench.nodes[3].address, b"up")
        bench.run(20)
    assert len(bench.got) == 2
    assert bench.types()[:4] == [FrameType.WHO_HAS, FrameType.WHO_HAS, FrameType.HELLO, FrameType.DATA]


def test_a_silent_neighbour_is_tried_ever_more_rarely_and_its_packet_is_held_for_a_while():
    bench = Bench(services=())
    bench.lose = lambda frame: True
    bench.nodes[0].send(bench.nodes[3].address, b"given up")
    bench.run(1000)
    assert bench.nodes[0].distance_bound(bench.nodes[3].address) is None
    bench.log.clear()
    bench.run(3000)
    assert (0 < len(bench.log) < 15, bench.nodes[0].drops) == (True, {})
    bench.nodes[0].send(bench.nodes[3].address, b"held")
    bench.run(400)
    assert bench.nodes[0].drops == {"no_route": 1}
    bench.lose = lambda frame: False
    bench.run(1100)
    assert [payload for _, _, payload, _ in bench.got] == [b"held"]


def test_a_target_that_restarts_gets_no_second_copy():
    bench = Bench()
    bench.lose = lambda frame: frame[0] & 7 == FrameType.ACK
    for payload in (b"its acknowledgement is lost", b"never tried"):
        bench.nodes[0].send(bench.nodes[1].address, payload)
    bench.run(20)
    bench.nodes[1], bench.lose = bench.boot(1, seed=50), lambda frame: False
    bench.nodes[0].receive(bench.nodes[1].outbox.pop()[0], 2, bench.now)
    bench.run()
    assert [payload for _, _, payload, _ in bench.got] == [b"its acknowledgement is lost", b"never tried"]


def test_the_queue_is_bounded():
    node = Bench().nodes[0]
    target = hoplabel.build(hoplabel.Site.of([(0.9 * n, 0) for n in range(4)]), 1).address(3)
    assert [node.send(target, b"") for _ in range(20)] == [True] * 16 + [False] * 4
    assert node.drops == {"queue_full": 4}


def test_what_cannot_be_sent_is_refused():
    bench = Bench()
    with pytest.raises(ValueError, match="too long"):
        bench.nodes[0].send(bench.nodes[1].address, bytes(100))
    with pytest.raises(LabelError):
        bench.nodes[0].send(hoplabel.build(CASES["three_points"], 1).address(0), b"")


def test_another_builds_packet_is_dropped_and_counted():
    bench, other = Bench(), hoplabel.build(CASES["three_points"], 1)
    stranger = Node(other.labels[0], (100, 1, False), 0, 0)
    stranger.receive(bytes([0x2A]) + other.labels[0][1:3] + b"\1\0", 1, 0)
    stranger.send(other.address(1), b"")
    frame = stranger.outbox[-1][0]
    assert decode_frame(frame).type == FrameType.DATA
    bench.nodes[1].receive(frame, 1, 0)
    assert (bench.nodes[1].drops, bench.nodes[1].outbox, bench.got) == ({"other_build": 1}, [], [])


@pytest.mark.parametrize(
    ("key", "data", "expected"),
    [  # RFC 4231, cases 1, 2, 3 and 6
        (b"\x0b" * 20, b"Hi There", "b0344c61d8db38535ca8afceaf0bf12b881dc200c9833da726e9376c2e32cff7"),
        (b"Jefe", b"what do ya want for nothing?", "5bdcc146bf60754e6a042426089575c75a003f089d2739839dec58b964ec3843"),
        (b"\xaa" * 20, b"\xdd" * 50, "773ea91e36800e46854db8ebd09181a72959098b3ef8c122d9635514ced565fe"),
        (
            b"\xaa" * 131,
            b"Test Using Larger Than Block-Size Key - Hash Key First",
            "60e431591ee0b67f0d8a26aacbf5b77f8e0bc6213728c5140546040f0ee37f54",
        ),
    ],
)
def test_hmac_matches_the_standard(key, data, expected):
    assert Key(key).tag(data, 32).hex() == expected


def test_hmac_matches_pythons_at_every_key_length():
    rng = random.Random(0)
    for length in range(1, 140):
        key, data = rng.randbytes(length), rng.randbytes(length)
        assert Key(key).tag(data) == hmac.digest(key, data, "sha256")[:8]


def test_without_the_key_nothing_gets_in():
    bench = Bench(key=KEY)
    bench.nodes[0].send(bench.nodes[1].address, b"open the valve")
    frame = bench.nodes[0].outbox.pop()[0]
    assert decode_frame(frame, KEY).body.payload == b"open the valve"
    with pytest.raises(FormatError, match="tag"):
        decode_frame(frame, KEY[::-1])

    victim = bench.boot(1, seed=9)
    victim.outbox.clear()
    forgeries = [(int.from_bytes(frame) ^ 1 << bit).to_bytes(len(frame)) for bit in range(8 * len(frame))]
    forgeries += [frame[:length] for length in range(len(frame))] + [frame[:-8] + Key(KEY[::-1]).tag(frame[:-8])]
    for forgery in forgeries:
        victim.receive(forgery, 1, 0)
    assert (victim.drops, victim.outbox, bench.got) == ({"bad_tag": len(forgeries)}, [], [])
    assert victim.distance_bound(bench.nodes[0].address) is None  # no neighbour was learnt
    victim.receive(frame, 1, 0)
    assert len(bench.got) == 1
