"""The commands that hoplabel prints and starts, on POSIX and as on Windows. Nothing here runs on Windows itself."""

import re
import subprocess
from pathlib import Path
from threading import Event
from unittest import mock

import pytest
from harness.support import ROOT

import hoplabel
from codec.support import shell
from hoplabel.fuzzing.targets.foreign import Program
from host_preprocess.provisioning import remote


@pytest.fixture
def windows(monkeypatch):
    monkeypatch.setattr(shell, "IS_WINDOWS", True)


@pytest.mark.parametrize("word", ["plain", "two words", "it's", 'a "b"', "$HOME", "R&D", "a\\", "#1", ""])
def test_a_posix_shell_gets_the_word_back(word):
    assert subprocess.check_output(["sh", "-c", f"printf %s {shell.quote(word)}"], text=True) == word
    assert shell.split(f"a {shell.quote(word)}") == ["a", word]


@pytest.mark.parametrize(
    ("word", "quoted"),
    [
        (r"C:\nodes\pole-1.bin", r"C:\nodes\pole-1.bin"),
        (r"C:\My nodes\a.bin", r'"C:\My nodes\a.bin"'),
        (r"C:\R&D\a.bin", r'"C:\R&D\a.bin"'),
        ("C:\\R&D\\", r'"C:\R&D\\"'),
        ("", '""'),
    ],
)
def test_cmd_gets_double_quotes(windows, word, quoted):
    assert shell.quote(word) == quoted


@pytest.mark.parametrize(
    "words",
    [
        ("flash", "net.hop", "--node", 0, "--dir", "my net"),
        ("flash", "net.hop", "--node", 0, "--board", "esp32", "--image", "my net"),
        ("flash", "net.hop", "--node", 0, "--board", "pico-sx1262", "--image", "my net"),
        ("init", "my net", "site.csv", "--range", 1, "--gateway", "a"),
    ],
)
def test_a_printed_path_is_quoted_for_cmd(cli, windows, words):
    hoplabel.build([(0, 0), (1, 0)], 1).save("net.hop")
    Path("site.csv").write_text("name,x,y\na,0,0\nb,1,0\n")
    assert re.search(r' "[^" ]*my net[^" ]*"', cli(*words).out)


@pytest.mark.parametrize("package", ["codec", "host_preprocess", "emulator", "hoplabel"])
def test_only_one_module_knows_a_shells_rules(package):
    users = [path for path in (ROOT / package).rglob("*.py") if re.search("shlex|start_new_session", path.read_text())]
    assert set(users) <= {ROOT / "codec/support/shell.py"}


def test_windows_keeps_ctrl_c_from_mpremote_and_from_a_decoder(windows):
    with mock.patch("subprocess.Popen", side_effect=OSError) as start:
        with pytest.raises(OSError):  # noqa: PT011
            remote.mpremote("COM3", Event())
        with pytest.raises(hoplabel.InputError):
            Program(r'C:\bin\decoder.exe "C:\My files\a"').ask("")
    assert [call.kwargs["creationflags"] for call in start.call_args_list] == [0x200, 0x200]
    assert start.call_args.args[0] == [r"C:\bin\decoder.exe", r"C:\My files\a"]
