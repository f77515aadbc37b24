"""examples/c_router/relay.c under the sanitizers: between MicroPython nodes, and frame by frame."""

import random
import socket
import subprocess
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from harness.serial_board import free_udp_ports
from harness.support import HANG_SECONDS, ROOT, broadcast_of, tool
from scipy.sparse.csgraph import connected_components

import hoplabel
from codec.frame import FrameType, decode_frame, encode_frame
from codec.label import Kind, decode_label, encode_address, encode_label
from codec.support.errors import FormatError
from node_runtime import Router

C_ROUTER = ROOT / "examples/c_router"
WARNINGS = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Wconversion", "-Werror"]
SANITIZERS = ["-fsanitize=address,undefined", "-fno-sanitize-recover"]
MAX_FRAME = 250

# Each end sends the other a plain packet now and then, and one message that needs several fragments.
APP = """
def setup(node):
    other = node.contacts["c" if node.name == "a" else "a"]
    message = bytes(range(250)) * 4

    def hear(sender, payload, reply):
        print("from", sender, "came", "the message" if payload == message else payload)

    node.on_packet = hear
    node.every(200, lambda: node.send(other, "I am " + node.name))
    node.send(other, message, done=lambda confirmed: print("confirmed:", confirmed))
"""


def line(nodes=3, **options):
    """Build a row of nodes, whose last three are a, b and c."""
    names = [*map(str, range(nodes - 3)), "a", "b", "c"]
    site = hoplabel.Site.of([(0.9 * place, 0) for place in range(nodes)], names)
    return hoplabel.build(site, 1, **{"scheme": "zones"} | options)


def widened(bundle, id_bits):
    """Write the same ids with more bits. A network that needs three bytes has more nodes than UDP has ports."""
    labels = [decode_label(label) for label in bundle.labels]
    for label in labels:
        label.address.id_bits = id_bits
    lengths = np.array([len(encode_address(label.address)) for label in labels])
    return replace(bundle, labels=list(map(encode_label, labels)), address_bytes=lengths)


def compile_relay():
    sources = [C_ROUTER / "relay.c", C_ROUTER / "hoplabel.c"]
    subprocess.run([tool("cc"), *WARNINGS, *SANITIZERS, "-I.", "-o", "relay", *sources], check=True)


@pytest.fixture
def start_relay(cli, background):
    def start(bundle, name, base_port):
        hoplabel.export(bundle, "label.h", node=name)
        compile_relay()
        return background(["./relay", base_port, *bundle.neighbours(bundle.id_of(name))]).wait_for("forwarding as")

    return start


def assert_still_sound(relay):
    assert (relay.process.poll(), len(relay.err.splitlines())) == (None, 1), relay.err


@pytest.mark.parametrize(
    ("make", "kind", "id_bytes", "relay_is_first"),
    [
        (line, Kind.ZONES, 1, True),
        (line, Kind.ZONES, 1, False),
        (lambda: line(4, leaves=["0"]), Kind.LISTED, 1, True),
        (lambda: line(300), Kind.ZONES, 2, False),
        (lambda: widened(line(), 24), Kind.ZONES, 3, True),
    ],
    ids=["relay first", "relay last", "listed neighbours", "ids of 2 bytes", "ids of 3 bytes"],
)
def test_it_carries_packets_and_messages_both_ways_between_micropython_nodes(
    cli, background, micropython, start_relay, make, kind, id_bytes, relay_is_first
):
    bundle = make()
    assert (bundle.kind, (Router(bundle.labels[0]).id_bits + 7) // 8) == (kind, id_bytes)
    bundle.save("net.hop")
    Path("app.py").write_text(APP)
    base_port = free_udp_ports(len(bundle))
    options = ["--radio", "udp", "--set", f"base_port={base_port}", "--app", "app.py", "--contact=a", "--contact=c"]
    for name in "ac":
        assert cli("flash", "net.hop", "--node", name, "--dir", name, *options).status == 0

    def start_ends():
        return [background([micropython, "main.py"], cwd=name).wait_for("forwarding as") for name in "ac"]

    if relay_is_first:
        relay, ends = start_relay(bundle, "b", base_port), start_ends()
    else:
        ends, relay = start_ends(), start_relay(bundle, "b", base_port)
    for end, other in zip(ends, "ca", strict=True):
        end.wait_for(f"from {bundle.id_of(other)} came b'I am {other}'").wait_for("confirmed: True")
        end.wait_for(f"from {bundle.id_of(other)} came the message")
        assert end.out.count("the message") == 1
    assert_still_sound(relay)


class Neighbour:
    """The test's own socket on a neighbour's port. It holds the ports of the relay's other neighbours too."""

    def __init__(self, bundle, name, sockets):
        self.bundle, self.relay_id, self.base_port = bundle, bundle.id_of(name), free_udp_ports(len(bundle))
        self.router = Router(bundle.labels[self.relay_id])
        self.header = {"version": 0, "id_bytes": (self.router.id_bits + 7) // 8, "build": int(bundle.build_id, 16)}
        for self.id in bundle.neighbours(self.relay_id):  # noqa: B020
            self.socket = sockets.enter_context(socket.socket(type=socket.SOCK_DGRAM))
            self.socket.bind(("127.0.0.1", self.base_port + self.id))

    def frame(self, kind, sender, subject, body=None, **header):
        fields = {"type": kind, "sender": sender, "subject": subject, "body": body or {}}
        return encode_frame(self.header | fields | header)

    def data(self, target, payload=b"", **header):
        packet = {"source": self.id, "has_reply": 1, "sequence": 0x654321, "target": target, "reply": None}
        return self.frame(FrameType.DATA, self.id, self.relay_id, packet | {"payload": payload}, **header)

    def answers_to(self, datagram):
        """Return all that the relay sends for a datagram. A packet for the relay itself follows, to mark the end."""
        packet_id = {"source": self.id, "has_reply": 0, "sequence": 0x2ABCDE}
        last = self.frame(
            FrameType.DATA, self.id, self.relay_id, packet_id | {"target": self.relay_id, "reply": None, "payload": b""}
        )
        for each in (datagram, last):
            self.socket.sendto(each, ("127.0.0.1", self.base_port + self.relay_id))
        return list(iter(self.receive, self.frame(FrameType.ACK, self.relay_id, self.id, packet_id)))

    def receive(self):
        self.socket.settimeout(0.1)
        for _ in range(10 * HANG_SECONDS):
            try:
                return self.socket.recv(65536)
            except TimeoutError:
                assert_still_sound(self.relay)
        raise AssertionError("the relay never answered")

    def expected_for(self, datagram):
        """Work out the answers with the host's codec and the firmware's router."""
        try:
            frame = decode_frame(datagram)
        except FormatError:
            return []
        if len(datagram) > MAX_FRAME or any(frame[field] != value for field, value in self.header.items()):
            return []
        if frame.type == FrameType.WHO_HAS and frame.subject in (self.relay_id, frame.sender):
            return [self.frame(FrameType.HELLO, self.relay_id, self.relay_id)]
        if frame.type != FrameType.DATA or frame.subject != self.relay_id:
            return []
        answers, target = [self.frame(FrameType.ACK, self.relay_id, frame.sender, frame.body)], frame.body.target
        if target < len(self.bundle):
            port = self.router.next_port(self.bundle.address(target), broadcast_of(self.bundle, self.relay_id))
            if port > 0:
                answers.append(self.frame(FrameType.DATA, self.relay_id, port - 7, frame.body))
        return answers


@pytest.fixture
def beside(start_relay):
    """Start a relay, and return a neighbour that has heard it announce that."""
    with ExitStack() as sockets:

        def start(bundle, name):
            neighbour = Neighbour(bundle, name, sockets)
            neighbour.relay = start_relay(bundle, name, neighbour.base_port)
            assert neighbour.receive() == neighbour.frame(FrameType.WHO_HAS, neighbour.relay_id, neighbour.relay_id)
            return neighbour

        yield start


@pytest.mark.parametrize(("options", "id_bits"), [({}, 9), ({}, 17), ({"leaves": ["5"]}, 9)])
def test_it_sends_each_packet_where_the_firmwares_router_does(beside, options, id_bits):
    points = [*hoplabel.generate("uniform", 299), (-9, -9)]  # the last is on another island
    bundle = widened(hoplabel.build(points, 1, scheme="zones", **options), id_bits)
    neighbour = beside(bundle, bundle.names[280])  # an id with a high byte
    hops, island = set(), connected_components(bundle.costs)[1]
    for target in range(len(bundle)):
        frame = neighbour.data(target, b"payload")
        answers = neighbour.answers_to(frame)
        assert answers == neighbour.expected_for(frame)
        assert len(answers) == (2 if target != 280 and island[target] == island[280] else 1)
        hops |= {decode_frame(answer).subject for answer in answers[1:]}
    assert hops == set(bundle.neighbours(280))


def test_with_listed_neighbours_it_takes_no_shortcut_to_a_node_that_it_merely_hears(beside):
    listed = line(4, leaves=["0"])
    ends = sorted(map(listed.id_of, "0b"))
    neighbour = beside(replace(listed, links=np.array([*listed.links, ends])), "b")
    _, forwarded = neighbour.answers_to(neighbour.data(listed.id_of("0")))
    assert decode_frame(forwarded).subject == listed.id_of("a")


@pytest.mark.parametrize("id_bits", [2, 8, 16, 24])
def test_truncated_overlong_and_random_datagrams_get_only_the_answers_that_the_format_prescribes(beside, id_bits):
    bundle = widened(line(), id_bits)
    neighbour, rng = beside(bundle, "b"), random.Random(id_bits)
    data, own, relay = neighbour.data(bundle.id_of("a"), rng.randbytes(300)), neighbour.id, neighbour.relay_id
    sound = [data[:20], *(neighbour.frame(FrameType.WHO_HAS, own, subject) for subject in (own, relay))]
    datagrams = [data[:length] for length in range(len(data))] + [data.ljust(9000)]
    datagrams += [(frame + b"\0")[:length] for frame in sound for length in range(len(frame) + 2)]
    datagrams += [bytes([lead]) + frame[1:] for frame in sound for lead in range(256)]
    datagrams += [rng.randbytes(rng.randrange(300)) for _ in range(300)]
    for _ in range(1000):
        frame = bytearray(rng.choice(sound))
        frame[rng.randrange(len(frame))] = rng.randrange(256)
        datagrams.append(bytes(frame))
    outcomes = set()
    for datagram in datagrams:
        answers = neighbour.answers_to(datagram)
        assert answers == neighbour.expected_for(datagram), datagram.hex()
        outcomes.add(tuple(decode_frame(answer).type for answer in answers))
    assert outcomes == {(), (FrameType.HELLO,), (FrameType.ACK,), (FrameType.ACK, FrameType.DATA)}
    assert_still_sound(neighbour.relay)


def refusal(*words):
    done = subprocess.run(["./relay", *map(str, words)], capture_output=True, text=True, timeout=HANG_SECONDS)
    assert (done.returncode > 0, len(done.stderr.splitlines())) == (True, 1), done.stderr
    return done.stderr


def test_bad_arguments_get_one_clear_message(cli):
    bundle, port = line(), free_udp_ports(4)
    hoplabel.export(bundle, "label.h", node=bundle.names[1])
    compile_relay()
    for words in ([], [port], [port, *[0] * 1025]):
        assert "usage: relay BASE_PORT" in refusal(*words)
    for bad in ("", "x", f"{port}x", 0, -1, 65536, 2**32 + port, 10**30):
        assert "BASE_PORT must be a number" in refusal(bad, 0)
    assert "plus this node's id" in refusal(65535, 0)
    for bad in ("", "a", -1, 65536 - port, 2**32):
        assert "an id must be" in refusal(port, 0, bad)
    for bad in (1, 4):
        assert "another node of this build" in refusal(port, bad)
    with socket.socket(type=socket.SOCK_DGRAM) as taken:
        taken.bind(("127.0.0.1", port + 1))
        assert "cannot listen on its port: Address already in use" in refusal(port, 0)


def test_a_label_that_does_not_open_gets_one_clear_message(cli):
    with pytest.warns(UserWarning, match="takes only zones"):
        hoplabel.export(line(scheme="portal"), "label.h", node="b")
    compile_relay()
    assert "of the scheme zones. Its scheme is portal" in refusal(free_udp_ports(3), 0)
    hoplabel.export(line(), "label.h", node="b")
    Path("label.h").write_text(Path("label.h").read_text().replace("};", "0x00};"))
    compile_relay()
    assert "an undamaged label" in refusal(free_udp_ports(3), 0)
