"""The build step that merges the firmware's modules and replaces its names, checked on real MicroPython."""

import subprocess
from pathlib import Path

import pytest
from harness.firmware import changed_firmware
from harness.support import HANG_SECONDS, ROOT

import hoplabel
from codec.support.errors import InputError
from host_preprocess.provisioning.built_in_names import BUILT_IN_NAMES
from host_preprocess.provisioning.firmware import NAMES_FILE, read_firmware
from host_preprocess.provisioning.merging import GROUPS
from host_preprocess.provisioning.modules import path_of
from host_preprocess.provisioning.renaming import FILES, read_table

RUNTIME = ROOT / "node_runtime"


@pytest.fixture(autouse=True)
def _in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run_with(micropython, firmware, program):
    for name, data in firmware.on_board().items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_bytes(data)
    done = subprocess.run([micropython, "-c", program], capture_output=True, text=True, timeout=HANG_SECONDS)
    return done.stdout + done.stderr


def changed_files(new):
    return {name for name, data in new.files.items() if read_firmware(RUNTIME).files.get(name) != data}


def test_every_group_is_merged_and_no_file_is_large():
    files = read_firmware(RUNTIME).files
    assert not {path_of(module, ".mpy") for modules in GROUPS.values() for module in modules} & files.keys()
    assert max(len(data) for name, data in files.items() if name != NAMES_FILE) <= 4400


@pytest.mark.parametrize(
    "addition",
    [
        "CHANGED = 1",
        "def _first(some):\n    return some.brand_new\nclass Added:\n    def added(self): self._new = self.newer = 1",
    ],
)
def test_a_change_to_one_module_changes_one_file(addition):
    new = changed_firmware("net/neighbours.py", "WAIT = const(-1)", f"{addition}\nWAIT = const(-1)")
    assert changed_files(new) == {"net/forwarder.mpy", "source.sha256"}


@pytest.mark.parametrize(
    ("addition", "value"),
    [
        ("def probe(): return abs(-3) + pow(2, 2)", 7),  # these names stand for others in the earlier firmware
        ("def probe(): return getattr(Timers(5), 'since')(1)", 4),
        ("def probe(): return Timers(5).since(time=2)", 3),
        ("def same(): return 9\nprobe = same", 9),  # a name of another module in its file
        ("def probe():\n    from node_runtime.net.frames import ACK\n    return ACK", 1),
        ("_TWO = const(1 + 1)\ndef probe(): return -_TWO * CLOCK_MASK // CLOCK_MASK", -2),
        ("from node_runtime.net.frames import ACK as A, Packet as P\ndef probe(): return P(b'', A, 0).target", 1),
    ],
)
def test_a_changed_firmware_means_what_its_source_says(micropython, addition, value):
    new = changed_firmware("timers.py", "", f"\n{addition}\nprint('probe', probe())\n")
    assert run_with(micropython, new, "import node_runtime.relay") == f"probe {value}\n"


def test_a_new_attribute_takes_the_place_of_no_private_one():
    private = read_table(read_firmware(RUNTIME).files[NAMES_FILE])["forwarder"]["_delivered"]
    new = changed_firmware("relay.py", "", f"\ndef mark(forwarder):\n    forwarder.{private} = 1\n")
    assert private not in read_table(new.files[NAMES_FILE])["forwarder"].values()


def test_a_syntax_error_is_reported_at_its_line_in_the_source():
    line = len((RUNTIME / "timers.py").read_text().splitlines()) + 1
    for mistake in ("def broken(:", "match 1:\n    case 1: pass"):
        with pytest.raises(InputError, match=rf"timers\.py\", line {line}\b"):
            changed_firmware("timers.py", "", mistake)


def test_a_traceback_has_the_sources_names(micropython):
    broken = changed_firmware("net/neighbours.py", "self._link.send(self.hello)", "self._link.ports")
    bundle = hoplabel.build([(0, 0), (1, 0)], 1, scheme="zones")
    program = f"""
from node_runtime.board.tracebacks import report_error
from node_runtime.relay import Relay
try:
    Relay({bundle.labels[0]!r}, (250, 8, True), 1, 0).receive(b"\\x0b" + {bundle.labels[0][1:3]!r} + b"\\1\\0", 1, 0)
except AttributeError as error:
    print("noted", report_error(error))
"""
    assert run_with(micropython, broken, program).replace(", line 1,", ",").splitlines()[2:] == [
        '  File "timers|caches|auth|link", in receive',
        '  File "fast_path|relay", in hear',
        '  File "neighbours|forwarder", in hear',
        '  File "neighbours|forwarder", in answer',
        "AttributeError: 'Link' object has no attribute 'ports'",
        "noted AttributeError: 'Link' object has no attribute 'ports'",
    ]


def test_the_whole_of_a_message_is_noted(micropython):
    program = "from node_runtime.board.tracebacks import report_error; print([report_error(ValueError('a\\nb'))])"
    assert run_with(micropython, read_firmware(RUNTIME), program).endswith("['ValueError: a\\nb']\n")


def test_no_name_of_micropythons_own_objects_is_replaced(micropython):
    program = """
import array, cryptolib, hashlib, io, select
kinds = str, bytes, bytearray, int, list, tuple, dict, set, OSError, array.array, io.StringIO, type(open("/dev/null"))
print(*(name for kind in kinds + (hashlib.sha256, cryptolib.aes, type(select.poll())) for name in dir(kind)))
"""
    theirs = set(subprocess.check_output([micropython, "-c", program], text=True).split())
    table = read_table(read_firmware(RUNTIME).files[NAMES_FILE])
    assert len(theirs) > 50
    assert theirs.isdisjoint(name for scope, names in table.items() if scope != FILES for name in names)


def test_micropython_has_the_replacements_already(micropython):
    program = (
        f"import micropython; lambda x: [{', '.join(f'x.{name}' for name in BUILT_IN_NAMES)}]; micropython.qstr_info(1)"
    )
    on_the_heap = subprocess.check_output([micropython, "-c", program], text=True)
    assert "Q(x)" in on_the_heap
    assert [name for name in BUILT_IN_NAMES if f"Q({name})" in on_the_heap] == []
