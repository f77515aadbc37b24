"""`hoplabel fuzz` finds nothing in the real decoders, and finds bugs planted in a copy."""

import inspect
import json
import re
import shutil
import subprocess
import sys
import warnings
from contextlib import closing
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from random import Random

import pytest
from harness.support import ROOT, tool

import hoplabel
from codec.bundle import decode_bundle
from codec.bundle_file import encode_bundle
from codec.frame import tag
from codec.label import decode_address, encode_address
from codec.mgmt import FrameKind, Opcode
from codec.serial import Command, Event, decode_batch
from emulator.record.pcap import Capture
from hoplabel.controller.session import Session
from hoplabel.fuzzing import samples
from hoplabel.fuzzing.inputs import seeds
from hoplabel.fuzzing.mutation import mutate
from hoplabel.fuzzing.targets.checks import TARGETS, Checks
from hoplabel.fuzzing.targets.violation import Violation
from node_runtime.boot import Firmware
from node_runtime.gateway.dispatcher import Dispatcher
from node_runtime.mgmt.agent import Agent
from node_runtime.mgmt.keys import Keys
from node_runtime.mgmt.update import Updater


@pytest.mark.slow
def test_a_short_seeded_run_finds_nothing(cli, micropython):
    done = cli("fuzz", "--executions", 8000, "--seed", 1, "--no-atheris", "--json")
    assert (done.status, done.json["executions"], done.json["details"], done.json["micropython"]) == (0, 8000, [], True)
    assert all(any(Path("fuzz-corpus", target).iterdir()) for target in TARGETS)


def test_a_network_folder_adds_its_labels_and_the_table_says_what_was_reached(cli):
    assert cli("generate", "grid", "-n", 16, "-o", "site.csv").status == 0
    assert cli("init", "net", "site.csv", "--range", 1, "--gateway", 0).status == 0
    done = cli("fuzz", "--bundle", "net", "--target", "label", "--executions", 200, "--no-atheris")
    assert (done.status, "16 of its 16 labels checked" in done.out) == (0, True)
    assert re.search(r"Label kinds +0, 1, 2, 3, 4\nLargest +label of \d+ bytes\nWidest id +24 bits", done.out)


def test_a_mended_bundle_adds_its_labels(cli):
    words = ("fuzz", "--bundle", ROOT / "tests/data/golden/mended_v4.hop")
    done = cli(*words, "--target", "label", "--executions", 60, "--no-atheris")
    assert (done.status, "6 of its 6 labels checked" in done.out) == (0, True)


def test_bundles_with_a_lineage_are_among_the_seeds_and_their_mutants_are_mended_or_refused():
    checks, rng = Checks(None), Random(0)
    assert [checks.bundle(seed) for seed in samples.seeds("bundle")].count("accepted with a lineage") == 2
    site, outcomes = hoplabel.Site.of(hoplabel.generate("grid", 9)), set()
    for old in samples.revisions() * 100:
        labels = list(old.labels)
        labels[-1] = mutate("label", labels[-1], rng)
        for data in (mutate("bundle", encode_bundle(old), rng), encode_bundle(replace(old, labels=labels))):
            if checks.bundle(data) == "accepted with a lineage":
                with warnings.catch_warnings(action="ignore"):
                    try:
                        hoplabel.build(site, mend=decode_bundle(data))
                        outcomes.add("built")
                    except hoplabel.InputError:
                        outcomes.add("refused")
    assert outcomes == {"built", "refused"}


def test_the_watch_targets_seeds_reach_orders_refusals_and_notices(micropython):
    with closing(Checks.with_any_micropython()) as checks:
        outcomes = " ".join(map(checks.watch, seeds("watch")))
    assert set(re.findall(r"bad (\w+)", outcomes)) >= {"build", "gateway", "length"}
    assert {"[0, 1]", "[2]"} <= set(re.findall(r"\[[\d, ]+\]", outcomes))  # the news that the board has sent
    assert "] True" in outcomes  # a gateway holds notices for its host


def test_the_seeds_reach_every_frame_request_and_record(monkeypatch):
    def spy(owner, method, kinds_in):
        """Return a set that gathers the kinds with which the method is called."""
        seen, real = set(), getattr(owner, method)

        def spying(self, *arguments):
            seen.update(kinds_in(*arguments))
            return real(self, *arguments)

        monkeypatch.setattr(owner, method, spying)
        return seen

    def kinds_in(batch):
        return [record.kind for record in decode_batch(batch)]

    frames = spy(Firmware, "_on_management_frame", lambda frame, port: frame[:1])
    envelopes = spy(Keys, "_open_envelope", lambda frame: frame[:1])
    requests = spy(Agent, "_handle", lambda request: request[:1])
    obeyed = spy(Updater, "_carry_out", lambda opcode, body: [opcode])
    commands = spy(Dispatcher, "handle", kinds_in)
    events = spy(Session, "_take", lambda records: [record.kind for record in records])
    for seed in seeds("line")[:2]:  # a host's side of the talk. The gateway would take a board's events for commands
        Checks(None).line(seed)
    assert commands == set(Command)
    for target in ("upkeep", "watch", "provision", "line"):
        for seed in seeds(target):
            getattr(Checks(None), target)(seed)
    assert (frames, envelopes) == (set(FrameKind), {FrameKind.ENVELOPE, FrameKind.HEX_ENVELOPE})
    assert (requests, events) == (set(Opcode), set(Event))
    assert obeyed >= {Opcode.FETCH, Opcode.REVISE, Opcode.MARK, *range(Opcode.CONFIGURE, Opcode.KEEP_FIRMWARE + 1)}


def test_the_provision_targets_seeds_reach_keys_firmware_the_time_and_reports(micropython):
    with closing(Checks.with_any_micropython()) as checks:
        outcomes = {outcome for seed in seeds("provision") for outcome in checks.provision(seed).split(", ")}
    assert outcomes >= {
        *("opens an envelope", "offers an envelope", "refuses CHANGE_KEY"),
        *("ENCRYPTED_FETCH", "ENCRYPTED_FRAGMENT", "has the application", "refuses FETCH_FIRMWARE"),
        *("READY", "TESTING", "names the firmware in test", "names the firmware in running"),
        *("TIME_ANSWER", "has the time", "reports an age", "reports a time"),
    }


def test_an_unusable_bundle_is_refused(cli):
    Path("text.hop").write_text("not a bundle")
    samples.networks()[0].save("net.hop")
    assert cli("fuzz", "--bundle", "text.hop").refused("text.hop is not a usable bundle")
    assert cli("fuzz", "--bundle", "absent.hop").refused("absent.hop")
    assert cli("fuzz", "--bundle", ".").refused("is no network folder")
    assert cli("fuzz", "--bundle", "net.hop", "--target", "packet").refused("--target must include label")


# A run goes on to look for other findings, and one planted bug has none to give.
UNTIL_A_FINDING = """
import runpy
from hoplabel.fuzzing import campaign

campaign._MAX_FINDINGS = 1
runpy.run_module("hoplabel", run_name="__main__")
"""


def fuzz_a_copy(folder, *words):
    """Fuzz the node_runtime that is in `folder`. Python looks in the working folder first."""
    command = [sys.executable, "-c", UNTIL_A_FINDING, "fuzz", "--json", *map(str, words)]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert done.stdout, done.stderr
    return done.returncode, json.loads(done.stdout)


def plant(folder, module, right, wrong):
    shutil.copytree(ROOT / "node_runtime", folder / "node_runtime", ignore=shutil.ignore_patterns("__pycache__"))
    path = folder / "node_runtime" / module
    assert path.read_text().count(right) == 1
    path.write_text(path.read_text().replace(right, wrong))


EXECUTIONS = {
    "routing/trees.py": 4000,
    "net/forwarder.py": 500,
    "transport/pdu.py": 500,
    "transport/receiver.py": 500,
    "gateway/serial.py": 1000,
    "mgmt/revision.py": 100,
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("target", "module", "right", "wrong", "problem"),
    [
        ("label", "routing/bits.py", "padding != 0", "False", "padding"),
        (
            "label",
            "routing/trees.py",
            'end <= block, "number")\n            fields',
            "True, 0)\n            fields",
            "numbers run past",
        ),
        ("label", "routing/intervals.py", "end <= 1 << self._id_bits", "True", "ids run past"),
        ("label", "routing/arrays.py", "1 << 7", "1 << 8", "OverflowError"),
        ("label", "routing/zones.py", "self.heights[zone]", "self.heights[zone] & 0xFFFF", "different steps"),
        ("address", "routing/trees.py", "potential >= step.potential", "potential > step.potential", "different steps"),
        ("address", "routing/router.py", "address[3] >> 3 != self.id_bits", "False", "the node"),
        (
            "packet",
            "net/packets.py",
            "packet.data[framer.id_bytes] & HAS_REPLY",
            "packet.data[framer.id_bytes] > HAS_REPLY",
            "packet",
        ),
        ("label", "routing/zones.py", "open_ends[-1] - start > 1", "True", "halvings"),
        ("packet", "net/search.py", "topic <= _LOST and ", "", "topic"),
        ("node", "net/forwarder.py", "len(self.queue) >= _QUEUE_PACKETS", "False", "outgrows"),
        ("packet", "relay.py", "frame.body[0] == FLOOD", "False", "frame"),
        ("letter", "transport/pdu.py", "size in (-1, len(body))", "True", "disagree"),
        ("letter", "transport/receiver.py", "window.add(pdu.source, pdu.sequence)", "pass", "twice"),
        ("line", "gateway/serial.py", 'is_valid and _encode(segment) == text + b"\\n"', "is_valid", "disagree"),
        ("watch", "mgmt/revision.py", "order[:HASH_BYTES] != hash_of(old)", "False", "not ordered"),
        ("provision", "mgmt/keys.py", 'generation < self._banks.config["key_generation"]', "False", "the board"),
        ("label", "routing/bits.py", "width = order\n", "width = order + 0 * order.bit_length()\n", "on MicroPython"),
    ],
)
def test_a_planted_bug_is_found_shrunk_and_replayed(tmp_path, micropython, target, module, right, wrong, problem):
    plant(tmp_path, module, right, wrong)
    status, totals = fuzz_a_copy(
        tmp_path, "--target", target, "--executions", EXECUTIONS.get(module, 2000), "--no-atheris"
    )
    finding = next(finding for finding in totals["details"] if problem in finding["problem"])
    assert status == 1
    assert fuzz_a_copy(tmp_path, "--replay", finding["file"])[1]["details"] == [finding]
    assert getattr(Checks(None), target)((tmp_path / finding["file"]).read_bytes())  # the real decoder passes


def plant_in_memory(monkeypatch, name, right, wrong):
    """Give a module's functions and methods the code that its source has after a change."""
    module = import_module(f"node_runtime.{name}")
    source, changed = inspect.getsource(module), {"__name__": module.__name__}
    assert source.count(right) == 1
    exec(source.replace(right, wrong), changed)
    classes = [each for each in changed.values() if inspect.isclass(each) and each.__module__ == module.__name__]
    for real, planted in [(module, changed), *((getattr(module, each.__name__), vars(each)) for each in classes)]:
        for attribute, function in planted.items():
            if inspect.isfunction(function):
                monkeypatch.setattr(getattr(real, attribute), "__code__", function.__code__)


@pytest.mark.parametrize(
    ("target", "module", "right", "wrong", "problem"),
    [
        ("provision", "mgmt.sealing", "text and same(", "text or same(", "wrong seal|forged"),
        ("provision", "mgmt.update", "_CONFIGURE <= kind <= _KEEP", "_CONFIGURE < kind <= _KEEP", "ignores"),
        ("upkeep", "mgmt.update", "if not same(", "if kind != _CONFIGURE and not same(", "not commanded"),
        ("provision", "mgmt.update", "self._banks.configure({})", "pass", "ignores|not commanded"),
        ("provision", "mgmt.keys", "            keys = [key]\n", "            keys = [key] + others\n", "untrue"),
        ("provision", "mgmt.keys", "if frame[0] & 1 else", "if False else", "other keys"),
        ("provision", "mgmt.firmware", "and digest.digest()[:_HASH_BYTES] == entry[:_HASH_BYTES]", "", "manifest"),
        ("provision", "mgmt.app_download", "not self._completes(app, fragments)", "False", "another application"),
        ("provision", "mgmt.transfer", "if flag and self._link.key:", "if False:", "not in the file|manifest"),
        ("provision", "net.clock", "nonce == self._nonce and ", "", "another time"),
        ("provision", "net.clock", "< _PROMPT_SLOTS * link.slot_ms", ">= 0", "another time"),
        ("provision", "gateway.dispatcher", "to_int(body[:4])", "to_int(body[:4]) + 1", "another time"),
        ("provision", "transport.reports", 'len(payload).to_bytes(2, "big")', 'b"\\0\\1"', "reports are malformed"),
        ("letter", "transport.endpoint", "if pdu.has_reports:", "if False:", "twice|nobody sent"),
    ],
)
def test_the_seeds_alone_find_a_planted_bug(monkeypatch, target, module, right, wrong, problem):
    plant_in_memory(monkeypatch, module, right, wrong)
    with pytest.raises(Violation, match=problem):
        list(map(getattr(Checks(None), target), seeds(target)))


def test_wireshark_reads_every_management_frame_and_finds_reports(tmp_path):
    frames = [frame for seed in seeds("upkeep") for _, frame in samples.split_steps(seed) if frame]
    bundle = samples.pdu_network(0)[0]
    frames.append(samples.pdu_frame(bundle, 1, samples.pdus(bundle)[-1], is_flood=False))
    with open(tmp_path / "air.pcap", "wb") as file:
        capture = Capture(file, "espnow")
        for frame in frames:
            is_envelope = frame[0] in (FrameKind.ENVELOPE, FrameKind.HEX_ENVELOPE)
            capture.write(0, 0, frame if is_envelope else frame + tag(samples.KEY, frame), 0, False)
    command = [tool("tshark"), f"-Xlua_script:{ROOT}/examples/hoplabel.lua", "-r", tmp_path / "air.pcap", "-Tfields"]
    command += ["-ohoplabel.keyed:true", "-ehoplabel.upkeep", "-ehoplabel.tag", "-e_ws.expert", "-e_ws.col.Info"]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()
    *rows, last = (line.split("\t") for line in lines)
    assert {(int(row[0]), row[2]) for row in rows} == {(kind, "") for kind in FrameKind}
    assert {int(row[0]) for row in rows if not row[1]} == {FrameKind.ENVELOPE, FrameKind.HEX_ENVELOPE}
    names = {row[3].removeprefix("management, down, ") for row in rows}
    assert names >= {opcode.name.lower().replace("_", " ") for opcode in Opcode}
    assert last[3].endswith(", with reports")


@pytest.mark.slow
def test_atheris_runs_and_reports(tmp_path):
    pytest.importorskip("atheris")
    plant(tmp_path, "routing/bits.py", "padding != 0", "False")
    status, totals = fuzz_a_copy(tmp_path, "--target", "address", "--executions", 4000)
    assert (status, "padding" in totals["details"][0]["problem"]) == (1, True)
    assert 0 < totals["atheris_executions"] < 2000  # it stopped at its finding
    assert (tmp_path / totals["details"][0]["file"]).stat().st_size <= 12


def test_the_firmware_stops_a_loop_that_a_forged_light_list_makes():
    bundle = [each for each in samples.networks() if each.settings.scheme == "tree"][-1]
    outcomes = set()
    for target in range(len(bundle)):
        address = decode_address(bundle.address(target))
        for decoy in range(len(bundle)):
            address.node, address.entries[0].lights = (target + 20) % len(bundle), [decoy] * 4
            outcomes.add(Checks(None).address(encode_address(address)))
    assert "stopped by the firmware" in outcomes
