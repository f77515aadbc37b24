"""The fast path against the forwarder's usual one, and the duplicate filter against a plain list."""

import random
from collections import deque
from functools import cache

import pytest

import hoplabel
from node_runtime.net.caches import DuplicateFilter
from node_runtime.net.forwarder import Forwarder
from node_runtime.net.frames import ACK, DATA, HELLO, WHO_HAS
from node_runtime.relay import Relay

pytestmark = pytest.mark.filterwarnings("ignore:these leaves")


@cache
def bundle_of(size, has_leaves):
    leaves = [str(node) for node in range(0, size, 7)] if has_leaves else ()
    return hoplabel.build(hoplabel.generate("uniform", size, seed=1), 1, scheme="zones", leaves=leaves)


def state_of(relay):
    forwarder = relay.forwarder
    failures = {node: backoff.failures for node, backoff in forwarder.neighbours.silent.items()}
    packets = [vars(packet) for packet in forwarder.queue]
    return relay.outbox, relay.drops, packets, forwarder.neighbours.ports, failures, len(relay.link.awaiting_status)


def random_frame(rng, bundle, framer, node):
    """Mostly a data frame that the node should pass on, and otherwise one that differs from such a frame a little."""
    neighbours, is_usual = bundle.neighbours(node), lambda: rng.random() < 0.93
    any_id = rng.randrange(1 << 8 * framer.id_bytes)
    sender = rng.choice(neighbours) if is_usual() else any_id
    target = rng.choice([rng.randrange(len(bundle))] * 12 + [node, any_id, rng.choice(neighbours)])
    number = bytes((rng.choice([0, 0x80]), 0, rng.randrange(200)))
    packet = framer.pack_id(rng.randrange(3) if is_usual() else any_id) + number + framer.pack_id(target)
    packet += bytes(rng.randrange(9) if is_usual() else framer.body_bytes - len(packet) + rng.randrange(2))
    kind = DATA if is_usual() else rng.choice([HELLO, WHO_HAS, rng.randrange(8)])
    frame = framer.emit(kind, node if is_usual() else sender, b"" if kind in (HELLO, WHO_HAS) else packet, sender)
    return frame if is_usual() else frame[: rng.randrange(3, 15)], sender + 1 if is_usual() else 5000


@pytest.mark.parametrize("acknowledges", [False, True])
@pytest.mark.parametrize("has_leaves", [False, True])
@pytest.mark.parametrize(("size", "cache_size"), [(100, 64), (100, 4), (300, 64)])
def test_the_fast_path_does_what_the_usual_one_does(monkeypatch, size, cache_size, has_leaves, acknowledges):
    bundle, rng, usual_frames = bundle_of(size, has_leaves), random.Random(size), []
    hear = Forwarder.hear
    monkeypatch.setattr(Forwarder, "hear", lambda self, *heard: (usual_frames.append(self), hear(self, *heard)))
    fast_frames = 0
    for node in rng.sample([node for node in range(size) if not bundle.is_leaf[node]], 6):
        services, events = ["detour", "mailbox"] if has_leaves else ["detour"], ([], [])
        fast, usual = relays = [
            Relay(
                bundle.labels[node],
                (40, 1, acknowledges),
                1,
                0,
                None,
                services,
                cache_size,
                lambda *e, log=log: log.append(e),
            )
            for log in events
        ]
        framer, now = fast.forwarder.framer, 0
        usual.link.attach(framer.build, usual.forwarder.hear)
        script = deque((framer.emit(HELLO, each, sender=each), each + 1) for each in bundle.neighbours(node)[1:])
        for _ in range(500):
            frame, port = script.popleft() if script else random_frame(rng, bundle, framer, node)
            now += rng.choice([0, 0, 1, 3, 5000])
            usual_frames.clear()
            for relay in relays:
                relay.tick(now)
                relay.receive(frame, port, now)
            fast_frames += usual_frames == [usual.forwarder]
            assert (state_of(fast), fast.tick(now)) == (state_of(usual), usual.tick(now))
            assert events[0] == events[1]
            while fast.outbox:
                (sent, port), is_heard = fast.outbox.pop(0), rng.random() < 0.9
                assert (sent, port) == usual.outbox.pop(0)
                if port and acknowledges:
                    for relay in relays:
                        relay.sent(is_heard, now)
                elif port and is_heard and framer.parse(sent):
                    script.append((framer.emit(ACK, node, framer.body[: framer.packet_id_bytes], framer.subject), port))
    assert fast_frames > 300 or cache_size == 4


@pytest.mark.parametrize("reserved", [False, True])
@pytest.mark.parametrize("size", [4, 64, 256])
def test_the_duplicate_filter_holds_exactly_the_latest_ids(size, reserved):
    rng, seen, latest = random.Random(size), DuplicateFilter(size, 4 if reserved else 0), deque(maxlen=size)
    for _ in range(5000):
        packet_id, add = rng.randrange(2 * size).to_bytes(4), rng.random() < 0.8
        assert seen.holds(packet_id, add) == (packet_id in latest)
        if add:
            latest.append(packet_id)
