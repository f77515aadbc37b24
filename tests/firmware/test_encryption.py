"""`--encrypt`: the cipher, its nonces, and replays."""

import json
from contextlib import suppress
from pathlib import Path
from random import Random

import pytest
from cryptography.hazmat.primitives.ciphers.aead import AESCCM
from harness.support import Air, captured, run_micropython

import hoplabel
from codec.frame import FrameType, decode_frame, link_header_bytes, packet_id_bytes, tag
from codec.node_config import role_for
from codec.pdu import decode_pdu, unseal
from emulator.engines.aes import aes
from node_runtime.node import Node
from node_runtime.transport.ccm import Ccm
from node_runtime.transport.replay import SequenceCounter

KEY = b"a key of sixteen bytes"
PAIR = hoplabel.Site.of([(0, 0), (1, 0)], "ab")
# Its packet vectors 1, 2 and 7: the tag's length, the nonce, the packet's length, and the result.
RFC_3610 = [
    (8, "00000003020100A0A1A2A3A4A5", 31, "588C979A61C663D2F066D0C2C0F989806D5F6B61DAC38417E8D12CFDF926E0"),
    (8, "00000004030201A0A1A2A3A4A5", 32, "72C91A36E135F8CF291CA894085C87E3CC15C439C9E43A3BA091D56E10400916"),
    (10, "00000009080706A0A1A2A3A4A5", 31, "0135D1B2C95F41D5D1D4FEC185D166B8094E999DFED96C048C56602C97ACBB7490"),
]


def cases():
    """Give cases with their right results: the standard's, and then those of the `cryptography` package."""
    for tag_bytes, nonce, length, sealed in RFC_3610:
        inputs = bytes(range(0xC0, 0xD0)), bytes.fromhex(nonce), bytes(range(8)), bytes(range(8, length))
        yield tag_bytes, inputs, bytes.fromhex(sealed)
    for length in range(260):
        key, nonce, header, text = inputs = [Random(length).randbytes(n) for n in (16, 13, 1 + length % 70, length)]
        yield 4, inputs, AESCCM(key, 4).encrypt(nonce, text, header)


def test_ccm_on_both_interpreters(micropython, tmp_path):
    for tag_bytes, (key, *inputs), sealed in cases():
        assert Ccm(aes, key, tag_bytes).seal(*inputs) == sealed
    (tmp_path / "cases").write_text(json.dumps([[size, *(part.hex() for part in parts)] for size, parts, _ in cases()]))
    assert run_micropython(micropython, "ccm.py", tmp_path / "cases").split() == [case[2].hex() for case in cases()]


def test_any_changed_or_missing_byte_is_refused():
    cipher, nonce = Ccm(aes, bytes(16), 4), bytes(13)
    whole = b"head" + cipher.seal(nonce, b"head", b"seventeen letters")
    for at in range(len(whole)):
        changed = whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :]
        assert cipher.open(nonce, changed[:4], changed[4:]) is None
        assert cipher.open(nonce, b"head", whole[4:at]) is None


class Flash(dict):
    """A store that counts its writes. The power fails in those that `cuts` names, before or after they take effect."""

    def __init__(self, cuts=()):
        self.writes, self.cuts = 0, dict(cuts)

    def __setitem__(self, name, data):
        self.writes += 1
        if self.cuts.get(self.writes) != "before":
            super().__setitem__(name, data)
        if self.writes in self.cuts:
            raise OSError("no power")


class Secret(Air):
    """Two nodes that encrypt, with stores that outlast them. `aired` has every data frame from a."""

    def __init__(self, scheme="zones", **stores):
        self.stores, self.aired, self.seed = {"a": Flash(), "b": Flash()} | stores, [], 5
        super().__init__(hoplabel.build(PAIR, 1, scheme=scheme))

    def boot(self, name, encrypt=True):
        """Always with the same seed, as if the board's randomness had failed."""
        index = self.bundle.id_of(name)
        parts = {"store": self.stores[name], "role": role_for(self.bundle, index) | {"encrypt": encrypt}}
        node = Node(self.bundle.labels[index], (100, 1, False), self.seed, self.now, KEY, aes=aes, **parts)
        node.on_packet = lambda sender, payload, reply: self.got.append(payload)
        if name == "a":
            node.link.on_send = lambda frame: frame[0] & 7 or self.aired.append(frame + tag(KEY, frame))
        return node

    def say(self, *payloads, **options):
        for payload in payloads:
            self.nodes["a"].send(self.nodes["b"].address, payload, **options)
            self.run(15)

    def restart(self, name):
        self.nodes[name] = self.boot(name)
        self.run(15)

    def replay(self):
        for frame in list(self.aired):
            self.nodes["b"].receive(frame, 1, self.now)
            self.run(3)


@pytest.mark.parametrize("scheme", ["zones", "portal"])
@pytest.mark.parametrize("options", [{}, {"done": id}])
@pytest.mark.parametrize(("packets", "restart"), [(1100, False), (1, True), (30, True)])
def test_a_replay_is_refused_after_many_packets_and_after_a_restart(scheme, options, packets, restart):
    air, payloads = Secret(scheme), [b"%d" % number for number in range(packets)]
    air.say(*payloads, **options)
    if restart:
        air.restart("b")
    air.replay()
    assert air.got == payloads
    air.say(b"fresh", b"fresher", **options)
    air.replay()
    assert air.got == [*payloads, b"fresh", b"fresher"]
    assert options or air.nodes["b"].drops["replayed"] >= packets


@pytest.mark.parametrize("moment", ["before", "after"])
@pytest.mark.parametrize("cut", range(1, 9))
def test_no_nonce_repeats_wherever_the_power_fails(cut, moment):
    air = Secret(a=Flash({cut: moment}))
    for _ in range(5):
        with suppress(OSError):
            air.say(b"same", b"same")
        air.restart("a")
    nonces = [
        (frame.body.sequence, frame.body.payload[:3]) for frame in (decode_frame(each, KEY) for each in air.aired)
    ]
    assert len(set(nonces)) == len(nonces) >= 8


@pytest.mark.parametrize("moment", ["before", "after"])
@pytest.mark.parametrize("cut", range(1, 11))
def test_nothing_is_accepted_twice_wherever_the_receivers_power_fails(cut, moment):
    air = Secret(b=Flash({cut: moment}))
    for number in range(14):
        try:
            air.say(b"%d" % number)
        except OSError:
            air.restart("b")
    air.stores["b"].cuts.clear()
    air.restart("b")
    air.replay()
    assert len(set(air.got)) == len(air.got) >= 13


def test_an_epoch_ends_long_before_a_sequence_number_comes_round():
    counter = SequenceCounter(store := Flash(), "epoch", 1)
    drawn = [counter.next() for _ in range(200_000)]
    assert (drawn == sorted(set(drawn)), store.writes) == (True, 4)


def test_a_day_of_traffic_takes_few_writes():
    air = Secret()
    for number in range(2880):
        air.now += 30_000
        air.run(1)
        air.say(b"%d" % number)
    assert (len(air.got), air.stores["a"].writes) == (2880, 2)
    assert air.stores["b"].writes <= 2 * (8 + 24 * 12)


@pytest.mark.parametrize("plain", "ab")
def test_a_node_with_the_cipher_and_one_without_take_nothing_from_each_other(plain):
    air = Secret()
    air.nodes[plain] = air.boot(plain, encrypt=False)
    air.say(b"one")
    air.say(b"two", done=id)
    assert (air.got, air.nodes["b"].drops) == ([], {"bad_tag" if plain == "a" else "malformed": 2})


@pytest.mark.parametrize("scheme", ["zones", "portal"])
def test_a_capture_shows_nothing_but_opens_with_the_key_and_that_bundle_alone(scheme, tmp_path):
    def setup(node):
        node.timer(7000, lambda: node.name == "a" and node.send(node.contacts["b"], b"top secret"))

    bundle, sizes = hoplabel.build(PAIR, 1, scheme=scheme), []
    (tmp_path / "key").write_bytes(KEY)
    for encrypt in (False, True):
        options = {"key": tmp_path / "key", "encrypt": encrypt, "pcap": tmp_path / "air.pcap", "radio": "espnow"}
        hoplabel.emulate(bundle, app=setup, contacts=["b"], duration=9, **options)
        assert (b"secret" in (tmp_path / "air.pcap").read_bytes()) != encrypt
        (frame,) = (each for each in captured(tmp_path / "air.pcap") if each[0] & 7 == FrameType.DATA)
        sizes.append(len(frame))
    assert sizes[1] - sizes[0] == 13 + (0 if bundle.compact else len(bundle.address(bundle.id_of("a"))))
    payload = decode_frame(frame, KEY).body.payload
    sealed = frame[link_header_bytes(2) : -len(payload) - 8], packet_id_bytes(2), payload
    assert decode_pdu(unseal(KEY, bundle.digest, *sealed)).body.data == b"top secret"
    with pytest.raises(hoplabel.InputError, match="not sealed with this key and bundle"):
        unseal(KEY, hoplabel.build(PAIR, 1, scheme="tree").digest, *sealed)


@pytest.mark.parametrize("command", ["emulate --packets 1", "flash --node a --dir a"])
def test_it_needs_a_key_and_room(cli, command):
    hoplabel.build(PAIR, 1, scheme="zones").save("net.hop")
    Path("key").write_bytes(KEY)
    words = *command.split(), "net.hop", "--encrypt"
    assert cli(*words).refused("--encrypt needs the network key")
    assert cli(*words, "--key", "key", "--radio", "nrf24").refused("encrypted packets need 13 bytes more")
    assert cli(*words, "--key", "key", "--radio", "espnow").status == 0
