"""The kit for porting the codec: `fuzz --decoder`, the router in C, and the dissector."""

import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from harness.emulated_folder import init, ladder
from harness.support import ROOT, captured, tool

import hoplabel
from codec.frame import FrameType, decode_frame
from codec.mgmt import FRAME, Opcode, is_management
from hoplabel.fuzzing import executor
from hoplabel.fuzzing.targets import foreign
from node_runtime import Router

C_ROUTER = ROOT / "examples/c_router"
STRICT = "-std=c99 -Wall -Wextra -Wconversion -Werror -fsanitize=address,undefined -fno-sanitize-recover".split()  # noqa: SIM905
DECODER = """
import sys, time
from node_runtime import LabelError, Router

def answer(verb, label, address=None):
    if verb == "frame":
        return "skip"
    try:
        label = bytes.fromhex(label)
        router = Router(label)
        step = address and router.plan(bytes.fromhex(address))
    except LabelError:
        return "refuse"
    if label[0] & 15 == 3 and len(label) > 12:
        {fault}
    if not step:
        return "ok"
    if step.target == router.id:
        return "arrived"
    return "none" if step.hop < 0 else step.hop

for line in sys.stdin:
    print(answer(*line.split()), flush=True)
"""


def fuzz(cli, command, *words, executions=1500):
    return cli("fuzz", "--decoder", command, "--executions", executions, "--json", *words)


def python_decoder(fault):
    Path("my decoder.py").write_text(DECODER.format(fault=fault))
    return shlex.join([sys.executable, "my decoder.py"])


def test_a_right_decoder_passes(cli):
    done = fuzz(cli, python_decoder("pass"))
    assert (done.status, done.json["details"]) == (0, [])
    assert done.json["decoder"]["answered"] > 1500 > 10 * done.json["decoder"]["skipped"] > 0
    assert done.json["reached"]["kinds"] == [0, 1, 2, 3, 4]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fault", "problem", "printed"),
    [
        ("return 'refuse'", "refuses a sound label", "refuse"),
        ("step and setattr(step, 'hop', step.hop + 1)", "gives a wrong route", ""),
        ("1 / 0", "crashes", "Traceback"),
        ("time.sleep(60)", "has hung", ""),
        ("sys.stdout.buffer.write(bytes(range(128, 256)) * 9999)", "no answer", "\ufffd"),
    ],
)
def test_a_fault_is_found_shrunk_and_replayed(cli, monkeypatch, fault, problem, printed):
    if problem == "has hung":
        monkeypatch.setattr(foreign, "_ANSWER_SECONDS", 0.5)
        monkeypatch.setattr(foreign, "_START_SECONDS", 2)
    monkeypatch.setattr(executor, "_SHRINK_SECONDS", 3)
    command = python_decoder(fault)
    done = fuzz(cli, command, "--target", "label", executions=150)
    finding = done.json["details"][0]
    assert (done.status, problem in finding["problem"], printed in finding["detail"]) == (1, True, True)
    assert Path(finding["file"]).read_bytes().hex() in finding["detail"]
    assert cli("fuzz", "--decoder", command, "--replay", finding["file"], "--json").json["details"] == [finding]


def test_a_decoder_that_cannot_run_is_refused(cli):
    assert cli("fuzz", "--decoder", "./absent").refused("cannot run the decoder './absent'")
    assert cli("fuzz", "--decoder", "true", "--target", "bundle").refused("unknown target")


def test_a_decoder_that_skips_everything_fails_as_soon_as_that_is_clear(cli):
    done = fuzz(cli, "sh -c 'while read line; do echo skip; done'", executions=10**9)
    assert (done.status, "nothing was checked" in done.err) == (1, True)
    assert done.json["decoder"]["answered"] == 0 < done.json["decoder"]["skipped"] < 500


@pytest.mark.parametrize("limit", [("--executions", 0), ("--seconds", 1e-9)])
def test_a_run_without_inputs_fails(cli, limit):
    for words in (("--decoder", "true"), ()):
        done = cli("fuzz", *words, *limit)
        assert (done.status, "nothing was checked" in done.err) == (1, True)


@pytest.mark.parametrize("limit", ["len(label) > 64", "len(router.table.ends.values) > 33"])
def test_a_limit_that_only_a_large_network_exceeds_is_found(cli, monkeypatch, limit):
    monkeypatch.setattr(executor, "_SHRINK_SECONDS", 0)
    done = fuzz(cli, python_decoder(f"if {limit}: return 'refuse'"), "--target", "label")
    assert (done.status, done.json["details"][0]["problem"]) == (1, "the decoder refuses a sound label")


def test_a_kind_that_is_skipped_only_in_part_is_still_asked_for(cli):
    done = fuzz(cli, python_decoder("if router.id_bits > 8: return 'skip'"), "--target", "label", executions=1000)
    assert (done.status, done.json["not_asked"]) == (0, [])
    assert done.json["decoder"]["skipped"] > 50


@pytest.mark.slow
def test_a_decoder_that_skips_a_long_label_gets_none_that_is_twice_its_limit(cli):
    """Release 0.2's example skipped labels of over 8,192 bytes, and could read lines of twice that length."""
    source = DECODER.format(fault="pass").replace('verb == "frame"', "len(label) > 2 * 8192")
    Path("limited.py").write_text(source.replace("    print(", "    assert len(line) < 4 * 8192\n    print("))
    done = fuzz(cli, shlex.join([sys.executable, "limited.py"]), "--target", "label", executions=3000)
    (limit,) = done.json["not_asked"]
    assert (done.status, limit.endswith("bytes or more")) == (0, True)
    assert 4096 < done.json["reached"]["label_bytes"] <= 8192


def test_a_decoder_that_does_not_read_a_long_question_has_hung(cli, monkeypatch):
    monkeypatch.setattr(foreign, "_START_SECONDS", 0.1)
    monkeypatch.setattr(foreign, "_DIGITS_PER_SECOND", 10**9)
    Path("label-long").write_bytes(bytes(200_000))
    (finding,) = cli("fuzz", "--decoder", "sleep 600", "--replay", "label-long", "--json").json["details"]
    assert "has hung" in finding["problem"]
    assert finding["detail"].endswith("0... (200,000 bytes)` should get `refuse`")


def test_a_bundles_own_labels_are_checked(cli):
    bundle = hoplabel.build(hoplabel.generate("uniform", 80), 1, scheme="zones")
    bundle.save("net.hop")
    victim = max(bundle.labels, key=len)
    command = python_decoder(f"if label == {victim!r}: return 'refuse'")
    assert fuzz(cli, command, "--target", "label", executions=300).status == 0
    done = fuzz(cli, command, "--target", "label", "--bundle", "net.hop", executions=300)
    assert (done.status, done.json["bundle"]) == (1, {"labels": 80, "checked": 80})
    assert Path(done.json["details"][0]["file"]).read_bytes() == victim


def test_a_bundle_whose_labels_are_all_skipped_fails(cli):
    hoplabel.build(hoplabel.generate("uniform", 30), 1, scheme="portal").save("net.hop")
    done = fuzz(cli, compiled(C_ROUTER / "hoplabel.c", C_ROUTER / "decoder.c"), "--bundle", "net.hop", executions=300)
    assert (done.status, done.json["bundle"]["checked"], done.json["details"]) == (1, 0, [])
    assert "no label of the bundle was checked" in done.err


def compiled(*sources):
    subprocess.run([tool("cc"), *STRICT, f"-I{C_ROUTER}", "-I.", "-o", "program", *sources], check=True)
    return "./program"


@pytest.mark.slow
def test_the_router_in_c_passes_under_the_sanitizers(cli):
    done = fuzz(cli, compiled(C_ROUTER / "hoplabel.c", C_ROUTER / "decoder.c"), executions=3000)
    assert (done.status, done.json["details"]) == (0, [])
    reached, answers = done.json["reached"], done.json["answers"]
    assert (reached["kinds"], reached["frame_types"], reached["id_bits"]) == ([3, 4], [], 24)
    assert reached["neighbours"] > 2**16 < reached["label_bytes"]
    assert answers["skip"] < 0.05 * sum(answers.values()) < 0.25 * answers["hop"]
    assert {"label of kind 0", "route of kind 2", "frame of version 0, type 0"} < set(done.json["not_asked"])


@pytest.mark.parametrize(
    ("check", "problem"), [("in->at / 8 < in->length", "crashes"), ("height <= MAX_HEIGHT", "heights run past")]
)
def test_the_router_in_c_fails_with_a_check_left_out(cli, monkeypatch, check, problem):
    monkeypatch.setattr(executor, "_SHRINK_SECONDS", 1)
    source = Path(shutil.copy(C_ROUTER / "hoplabel.c", "."))
    source.write_text(source.read_text().replace(check, "true"))
    done = fuzz(cli, compiled(source, C_ROUTER / "decoder.c"), "--target", "label,address", executions=800)
    assert any(problem in finding["problem"] for finding in done.json["details"])


def test_an_exported_label_routes_in_c_as_on_a_board(cli):
    names = ["*/ #error ??/\n\\", *map(str, range(1, 80))]
    bundle = hoplabel.build(hoplabel.Site.of(hoplabel.generate("uniform", 80), names), 1, scheme="zones")
    bundle.save("net.hop")
    assert cli("export", "net.hop", "--node", names[0], "-o", "label.h").status == 0
    Path("main.c").write_text("""
        #include <stdio.h>
        #include "hoplabel.h"
        #include "label.h"
        int main(void) {
            hoplabel_router router;
            if (!hoplabel_open(&router, hoplabel_label, sizeof hoplabel_label)) return 1;
            for (uint32_t id = 0; id < 80; id++) printf("%d ", id == router.id ? 0 : hoplabel_next_hop(&router, id));
        }
    """)
    hops = list(map(int, subprocess.check_output(compiled("main.c", C_ROUTER / "hoplabel.c")).split()))
    router = Router(bundle.labels[bundle.id_of(names[0])])
    expected = [0 if node == router.id else router.plan(bundle.address(node)).hop for node in range(80)]
    assert hops == [-2 if hop < 0 else hop for hop in expected]
    assert cli("export", "net.hop", "-o", "label.h").refused("--node")


FIELDS = "version type sender subject source sequence target reply payload topic origin potential upkeep from".split()  # noqa: SIM905


def dissected(path, *options):
    wanted = [f"-ehoplabel.{name}" for name in FIELDS] + ["-e_ws.expert"]
    command = [tool("tshark"), f"-Xlua_script:{ROOT}/examples/hoplabel.lua", "-r", path, "-Tfields", *wanted, *options]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()
    return [
        {name: cell for name, cell in zip([*FIELDS, "fault"], line.split("\t"), strict=True) if cell} for line in lines
    ]


def expected_fields(data, key):
    if is_management(data):
        frame = FRAME.parse(data[: -8 if key else None])
        return {"upkeep": str(frame.kind), "from": frame.sender.hex()}
    frame = decode_frame(data, key)
    found = {**frame, **frame.body, **(frame.body.get("packet") or {})}
    texts = {bytes: bytes.hex, int: str}
    values = {name: found[name] for name in FIELDS if found.get(name) not in (None, b"")}
    return {name: texts.get(type(value), lambda address: str(address.node))(value) for name, value in values.items()}


@pytest.mark.parametrize(
    ("scheme", "nodes", "key"), [("zones", 300, None), ("portal", 60, b"k" * 16), ("tree", 60, None)]
)
def test_wireshark_reads_what_the_codec_does(tmp_path, scheme, nodes, key):
    (tmp_path / "key").write_bytes(key or b"")
    bundle = hoplabel.build(hoplabel.generate("uniform", nodes), 1, scheme=scheme)
    plan = hoplabel.Scenario([hoplabel.Flow("1", "*", reply=True)])
    key_file = tmp_path / "key" if key else None
    options = {"dead": 0.25, "scenario": plan, "key": key_file, "settings": {"duty_cycle": 100}}
    hoplabel.emulate(bundle, radio="lora", pcap=tmp_path / "air.pcap", duration=3000, **options)
    expected = [expected_fields(frame, key) for frame in captured(tmp_path / "air.pcap")]
    assert dissected(tmp_path / "air.pcap", f"-ohoplabel.keyed:{bool(key)}") == expected
    assert {int(frame["type"]) for frame in expected} >= {FrameType.DATA, FrameType.ACK, FrameType.SEARCH}


def test_wireshark_reads_802_15_4_and_an_update_and_marks_what_is_malformed(cli):
    Path("owner.key").write_text("the owner's own key")
    for name, scheme in (("old", "zones"), ("new", "portal")):
        hoplabel.build([(0, 0), (1, 0), (2, 0)], 1, scheme=scheme).save(f"{name}.hop")
    words = ("--update", "new.hop", "--gateway", 0, "--radio", "802.15.4", "--pcap", "air.pcap")
    assert cli("emulate", "old.hop", *words).status == 0
    frames = [frame[9:] for frame in captured(Path("air.pcap"))]
    found = [
        {name: cell for name, cell in frame.items() if name != "payload" or "upkeep" not in frame}
        for frame in dissected("air.pcap")
    ]
    assert found == [expected_fields(frame, None) for frame in frames]
    assert {frame.get("version") for frame in found} == {None, "0", "1"}
    assert any("fault" in frame for frame in dissected("air.pcap", "-ohoplabel.keyed:true"))


def test_wireshark_names_the_requests_and_the_notices_of_healing(cli):
    bundle = init(cli, ladder(3))
    config = Path("net/network.toml")
    config.write_text(config.read_text().replace("encrypt = true", "encrypt = false"))
    plan = hoplabel.Scenario([hoplabel.Flow("b3", "gw")], [hoplabel.Outage("b2")])
    hoplabel.emulate("net", scenario=plan, duration=90, pcap="air.pcap")
    hoplabel.export(bundle, "nodes.csv")
    command = [tool("tshark"), f"-Xlua_script:{ROOT}/examples/hoplabel.lua", "-rair.pcap", "-Tfields"]
    command += ["-ohoplabel.keyed:true", "-ohoplabel.names:nodes.csv"]
    command += ["-ehoplabel.request", "-ehoplabel.news", "-ehoplabel.about", "-e_ws.expert", "-e_ws.col.Info"]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()
    rows = {tuple(line.split("\t")) for line in lines}
    opcodes = Opcode.REVISE, Opcode.CHECK  # a MARK and a READ go to the gateway alone, so they are not on the air
    assert {(row[0], row[4]) for row in rows if row[0]} == {
        (str(opcode.value), f"management, down, {opcode.name.lower()}") for opcode in opcodes
    }
    about = str(bundle.ids[bundle.id_of("b2")])
    assert {(*row[1:4], row[4].replace("detour", "data")) for row in rows if row[1]} == {
        ("0", about, "", "data, a packet from b3 to gw, a notice: b2 silent")
    }
    assert {row[3] for row in rows} == {""}
