"""`hoplabel fuzz` finds nothing in the real decoders, and finds bugs planted in a copy."""

import json
import re
import shutil
import subprocess
import sys
import warnings
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from random import Random

import pytest
from harness.support import ROOT

import hoplabel
from codec.bundle import decode_bundle
from codec.bundle_file import encode_bundle
from codec.label import decode_address, encode_address
from hoplabel.fuzzing import samples
from hoplabel.fuzzing.inputs import seeds
from hoplabel.fuzzing.mutation import mutate
from hoplabel.fuzzing.targets.checks import TARGETS, Checks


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


def test_an_unusable_bundle_is_refused(cli):
    Path("text.hop").write_text("not a bundle")
    samples.networks()[0].save("net.hop")
    assert cli("fuzz", "--bundle", "text.hop").refused("text.hop is not a usable bundle")
    assert cli("fuzz", "--bundle", "absent.hop").refused("absent.hop")
    assert cli("fuzz", "--bundle", ".").refused("is no network folder")
    assert cli("fuzz", "--bundle", "net.hop", "--target", "packet").refused("--target must include label")


def fuzz_a_copy(folder, *words):
    """Fuzz the node_runtime that is in `folder`. Python looks in the working folder first."""
    command = [sys.executable, "-m", "hoplabel", "fuzz", "--json", *map(str, words)]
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
