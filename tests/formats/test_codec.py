"""The formats, from both decoders."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from harness.support import CASES, ROOT, broadcast_of
from hypothesis import given, strategies as st

import hoplabel
from codec import bitrows, bits
from codec.bundle import decode_bundle
from codec.bundle_file import BUNDLE, VERSION, Lineage, encode_bundle, with_digest
from codec.frame import decode_frame, encode_frame
from codec.label import decode_address, decode_label, encode_label, label_fields, with_crc
from codec.options import SCHEMES
from codec.pdu import decode_pdu
from codec.serial import Event, Record, Segment, encode_batch, encode_segment
from codec.support.errors import FormatError
from hoplabel.fuzzing.targets import probe, reference
from hoplabel.fuzzing.vectors import plain
from node_runtime import ARRIVED, LabelError, Router

GOLDEN = ROOT / "tests/data/golden"


def words(*numbers):
    return np.array(numbers, "<u4").tobytes()


def with_byte(label, at, value):
    return with_crc(label[:at] + bytes([value]) + label[at + 1 : -4])


def assert_refused_by_both(label):
    with pytest.raises(FormatError):
        decode_label(label)
    with pytest.raises(LabelError):
        Router(label)


@pytest.mark.filterwarnings("ignore:the range")
@pytest.mark.parametrize("prune", [True, False])
@pytest.mark.parametrize("scheme", SCHEMES)
def test_the_bulk_packer_gives_constructs_bytes_and_the_node_reads_them_alike(scheme, prune):
    for points in (hoplabel.generate("uniform", 40), CASES["one_node"], CASES["two_strangers"], CASES["clique"]):
        for node, data in enumerate(hoplabel.build(points, 1, scheme=scheme, prune=prune).labels):
            label = decode_label(data)
            assert (label.address.node, encode_label(label)) == (node, data)
            assert probe.read_label(data.hex()) == reference.expected_tables(label)


@given(st.lists(st.integers(0, 2**29 - 65), min_size=1), st.integers(0, 6))
def test_bulk_golomb_codes_are_constructs(values, order):
    rows = bitrows.counted(bitrows.golomb(np.array(values), order), np.array([len(values)]), 2)
    layout = bits.Counted(2, bits.Golomb(order))
    assert rows.padded_bytes() == [bits.build(layout, values)]


@pytest.mark.parametrize("scheme", SCHEMES)
def test_every_bit_flip_and_truncation_is_refused(every_scheme, scheme):
    for label in every_scheme[scheme].labels[::20]:
        for bit in range(8 * len(label)):
            assert_refused_by_both((int.from_bytes(label) ^ 1 << bit).to_bytes(len(label)))
        for length in range(len(label)):
            assert_refused_by_both(label[:length])
        assert_refused_by_both(label + b"\0")


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_good_checksum_does_not_excuse_the_wrong_length(every_scheme, scheme):
    body = every_scheme[scheme].labels[7][:-4]
    for other in [body[:length] for length in range(len(body))] + [body + b"\0"]:
        assert_refused_by_both(with_crc(other))


def with_field(label, name, code):
    """Return the label with the bits of `code` in place of a field's, and a repaired checksum."""
    field = next(field for field in label_fields(label) if field.name == name and field.bits)
    text = "".join(f"{byte:08b}" for byte in label[:-4])
    text = text[: field.bit_offset] + code + text[field.bit_offset + field.bits :]
    text += "0" * (-len(text) % 8)
    return with_crc(int(text, 2).to_bytes(len(text) // 8)), field.bit_offset


@pytest.mark.parametrize(
    ("name", "code", "problem"),
    [
        ("address.version", "0010", "format version"),
        ("address.kind", "0101", "label kind"),
        ("address.id_bits", "11001", "width"),
        ("address.slot_bits", "00000", "width"),
        ("address.entries.count", "0" * 20 + "1" * 24, "cannot fit"),
        ("table.neighbours[0].gap", "0" * 9 + "1" * 11, "run past"),
        ("table.unit", "0" * 40 + "1", "longer than"),
        ("table.groups[0].depth_bits", "11110", "width"),
    ],
)
def test_an_error_names_the_field_and_its_offset(field, name, code, problem):
    label, offset = with_field(field.labels[0], name, code)
    assert_refused_by_both(label)
    with pytest.raises(FormatError, match=problem) as refusal:
        decode_label(label)
    assert (refusal.value.field, refusal.value.bit_offset) == (name, offset)


def test_stray_padding_is_refused(field):
    label = next(label for label in field.labels if label_fields(label)[-2].bits)
    assert_refused_by_both(with_crc(label[:-5] + bytes([label[-5] | 1])))


def test_next_port_takes_any_tail_and_no_foreign_or_short_address(field, every_scheme):
    router, broadcast = Router(field.labels[0]), broadcast_of(field, 0)
    address = field.address(150)
    targets = (address, field.labels[150], address + b"\xff" * 9, bytearray(address), memoryview(address))
    assert len({router.next_port(target, broadcast) for target in targets}) == 1
    assert router.next_port(field.labels[0], broadcast) == ARRIVED
    for bad in [address[:length] for length in range(len(address))] + [every_scheme["portal"].address(3)]:
        with pytest.raises(LabelError):
            router.next_port(bad, broadcast)
    with pytest.raises(FormatError, match="trailing"):
        decode_address(address + b"\0")


def test_a_bundle_survives_the_round_trip(tmp_path):
    site = hoplabel.Site.of(CASES["three_points"] + 0.1, ["å", "=1+1", "a,b\n"])
    hoplabel.build(site, 1).save(tmp_path / "net.hop")
    bundle = hoplabel.load(tmp_path / "net.hop")
    order = bundle.rows.argsort()
    assert [bundle.names[node] for node in order] == site.names
    assert (bundle.points[order] == site.points).all()
    assert encode_bundle(bundle) == (tmp_path / "net.hop").read_bytes()


def test_a_damaged_bundle_is_refused():
    bundle = hoplabel.build(CASES["three_points"], 1)
    data = encode_bundle(bundle)
    for at in range(len(data)):
        for damaged in (data[:at], data[:at] + bytes([data[at] ^ 4]) + data[at + 1 :]):
            with pytest.raises(FormatError):
                decode_bundle(damaged)
    with pytest.raises(FormatError, match="newer hoplabel"):
        decode_bundle(with_digest(data[:8] + bytes([VERSION + 1]) + data[9:-32]))
    nodes_at = data.index((3).to_bytes(4, "little"))
    for claim_at in (nodes_at, nodes_at + 4, nodes_at + 8):
        with pytest.raises(FormatError):
            decode_bundle(with_digest(data[:claim_at] + b"\xff" * 4 + data[claim_at + 4 : -32]))
    with pytest.raises(hoplabel.InputError, match="belongs to another node"):
        hoplabel.verify(replace(bundle, labels=bundle.labels[::-1]))


class TestBundleVersion4:
    """A bundle with a lineage. The stored file never changes."""

    data = (GOLDEN / "mended_v4.hop").read_bytes()

    def test_the_stored_bundle_opens_and_can_be_mended(self):
        bundle = decode_bundle(self.data)
        assert dict(zip(bundle.names, bundle.ids.tolist(), strict=True)) == {
            "pole-4": 0,
            "pole-5": 12,
            "pole-2": 18,
            "pole-3": 24,
            "pole-0": 36,
            "pole-6": 48,
        }
        assert bundle.lineage == Lineage("7b8216c019240d06", 49, {42: "pole-1"})
        assert (bundle.revision, bundle.id_space, encode_bundle(bundle)) == ("a70b1f1f11cbdff7", 64, self.data)
        assert hoplabel.verify(bundle).delivered == 5 * 4
        site = hoplabel.Site.of([*bundle.points, (0.9, 0)], [*bundle.names, "pole-1"])
        whole = hoplabel.build(site, mend=bundle)
        assert (whole.digest, whole.lineage.retired, hoplabel.verify(whole).ok) == (bundle.digest, {}, True)

    @pytest.mark.parametrize(
        ("change", "problem"),
        [
            (lambda labels: [with_byte(labels[0], 1, labels[0][1] ^ 1), *labels[1:]], "cannot be mended"),
            (lambda labels: [with_byte(labels[0], 3, labels[0][3] + 8), *labels[1:]], "cannot be mended"),
            (lambda labels: [with_byte(label, 0, 0x12) for label in labels], "cannot be mended"),
            (lambda labels: [with_byte(label, 3, 0) for label in labels], "no width"),
            (lambda labels: [with_byte(label, 3, label[3] | 0xF8) for label in labels], "too wide"),
            (lambda labels: labels[::-1], "out of order"),
            (lambda labels: [labels[0], *labels[:-1]], "out of order"),
        ],
    )
    def test_labels_that_do_not_suit_a_lineage_are_refused(self, change, problem):
        bundle = decode_bundle(self.data)
        with pytest.raises(FormatError, match=problem):
            decode_bundle(encode_bundle(replace(bundle, labels=change(bundle.labels))))

    @pytest.mark.parametrize(
        ("ids", "lengths", "names", "problem"),
        [
            (words(60), b"", b"", "one name for each"),
            (b"\x3c\0", b"\1\0", b"a", "one name for each"),
            (words(61, 60), words(1, 1), b"ab", "out of order"),
            (words(60, 60), words(1, 1), b"ab", "out of order"),
            (words(36), words(1), b"a", "in use"),
            (words(64), words(1), b"a", "wider"),
            (words(2**32 - 1), words(1), b"a", "wider"),
            (words(60), words(2**32 - 1), b"a", "cut short"),
            (words(60), words(1), b"ab", "cut short"),
            (words(60), words(1), b"\xff", "not UTF-8"),
            (words(60, 61), words(1, 1), "é".encode(), "not UTF-8"),
        ],
    )
    def test_faulty_retired_ids_are_refused(self, cli, ids, lengths, names, problem):
        content = BUNDLE.parse(self.data[:-32])
        content.lineage.update({"retired_ids": ids, "retired_names": {"lengths": lengths, "data": names}})
        Path("old.hop").write_bytes(with_digest(BUNDLE.build(content)))
        Path("site.csv").write_text("name,x,y\npole-0,0,0\n")
        assert cli("build", "site.csv", "--mend", "old.hop", "-o", "new.hop").refused(problem)


@pytest.mark.parametrize("file", ["vectors_v1.json", "vectors_zones.json"])
class TestGoldenVectors:
    """What boards hold and send. These files never change."""

    @pytest.mark.parametrize(
        ("group", "decode", "encode"), [("labels", decode_label, encode_label), ("frames", decode_frame, encode_frame)]
    )
    def test_labels_and_frames(self, file, group, decode, encode):
        for vector in json.loads((GOLDEN / file).read_text())[group]:
            data = bytes.fromhex(vector["hex"])
            assert (plain(decode(data)), encode(decode(data))) == (vector["fields"], data)

    def test_the_routers_steps(self, file):
        for step in json.loads((GOLDEN / file).read_text())["steps"]:
            assert probe.read_address(step["label"], step["address"])[1] == step["hop"]


class TestFormatVersion1:
    """What users have stored. These files never change."""

    vectors = json.loads((GOLDEN / "vectors_v1.json").read_text())

    def test_the_node_takes_the_packets(self):
        delivery = self.vectors["delivery"]
        script = [(0, frame) for frame in delivery["frames"]]
        assert (
            probe.run_node(delivery["label"], "rescue", (250, 1, True), None, script)[1] == delivery["application_gets"]
        )

    def test_the_bundle(self):
        bundle = hoplabel.load(GOLDEN / "ring_v1.hop")
        assert (len(bundle), bundle.settings.radio) == (24, "espnow")
        assert bundle.macs[bundle.id_of("pole-3")] == "240ac4000003"
        assert encode_bundle(bundle) == (GOLDEN / "ring_v1.hop").read_bytes()
        assert hoplabel.verify(bundle).delivered == 24 * 23


def test_pdus_and_segments_keep_their_bytes():
    """These bytes were worked out from docs/format.md, and the checksum with sha256sum."""
    pdu = decode_pdu(bytes.fromhex("1a 000102 0003 00000000 0009 0004 0007 6f6666"))
    assert (pdu.kind, pdu.is_piece, pdu.wants_reply, pdu.epoch, pdu.count) == (2, 1, 1, 258, 3)
    body = pdu.body
    assert (body.group, body.spread_slots, body.piece.offset, body.piece.total, body.data) == (0, 9, 4, 7, b"off")
    batch = encode_batch([Record(Event.UP, 5, b"hi")])
    assert encode_segment(Segment(0x82, b"abcd", 7, batch)) == b"#hlgmFiY2QHBgAABQACaGl3N7Rs"
