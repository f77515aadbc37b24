"""The mpremote commands that hoplabel prints stop a Pico's watchdog, which would reset the board in mid-download."""

import re
import shlex
import subprocess
import sys
from pathlib import Path
from threading import Event
from types import SimpleNamespace

import pytest
from harness.serial_board import Board
from harness.support import HANG_SECONDS, ROOT

import hoplabel
from codec.radio.drivers import driver_options
from host_preprocess.provisioning import fleet, radio_check, remote

# What `sys.implementation._machine` says, and the address of the watchdog's control register, from the Pico SDK
CONTROL_REGISTERS = {
    "Raspberry Pi Pico W with RP2040": 0x40058000,
    "Raspberry Pi Pico2 with RP2350": 0x400D8000,
    "Raspberry Pi Pico2 with RP2350-RISCV": 0x400D8000,
    "Generic ESP32 module with ESP32": None,
}
ENABLE, TRIGGER = 1 << 30, 1 << 31


def check_that_it_stops_the_watchdog(text):
    """Run the first steps of the mpremote command in this text on a model of each chip."""
    steps = " ".join(shlex.split(re.search(r"mpremote connect \S+ ([^`\n]*)", text)[1])).split(" + ")
    assert steps[-1] == "reset"  # since nothing else would take the board back to work
    program = "\n".join(step.removeprefix("exec ") for step in steps[:2] if step.startswith("exec "))
    for chip, register in CONTROL_REGISTERS.items():
        written = {}
        modules = {
            "machine": SimpleNamespace(mem32=written),
            "sys": SimpleNamespace(implementation=SimpleNamespace(_machine=chip)),
        }
        exec(program, {"__builtins__": {"__import__": lambda name, *_, modules=modules: modules[name]}})
        assert {at: value & (ENABLE | TRIGGER) for at, value in written.items()} == ({register: 0} if register else {})


@pytest.fixture
def flash(cli):
    hoplabel.build([(0, 0), (1, 0)], 1).save("net.hop")
    return lambda words: cli("flash", "net.hop", *words.split())


@pytest.mark.parametrize(
    "words",
    [
        "--node 0 --board pico-sx1262 --image fs.bin",
        "--node 0 --board pico-sx1262 --dir out",
        "--all --board pico --radio nrf24 --dir out",
        "--node 0 --radio lora --dir out",  # for whatever board
    ],
)
def test_the_command_for_a_folder_or_an_image(flash, words):
    check_that_it_stops_the_watchdog(flash(words).out)


@pytest.mark.parametrize("words", ["--dir out", "--board t3 --dir out", "--board t3 --image fs.bin"])
def test_an_esp32_gets_the_short_command(flash, words):
    assert "mpremote connect PORT mip " in flash(f"--node 0 {words}").out


def test_the_command_for_a_missing_library(flash, monkeypatch):
    monkeypatch.setattr(remote, "probe", lambda *_: remote.Probe(["aa"], "rp2", 6, None, has_library=False))
    check_that_it_stops_the_watchdog(flash("--radio nrf24 --port aa").err)


def advice_on(monkeypatch, platform, error):
    """Return what `radio-check` says of two LoRa boards whose drivers raise this error."""
    config = {"id": 0, "radio": "lora", "options": driver_options("lora", platform, {})}
    found = {"heard": 0, "garbled": 0, "unacknowledged": 0, "rssi": None, "error": error}
    monkeypatch.setattr(
        remote, "probe", lambda port, *_: remote.Probe([], platform, 6, fleet.signed(port, "/hoplabel/a"))
    )
    monkeypatch.setattr(remote, "restart", lambda port: None)
    monkeypatch.setattr(remote, "mpremote", lambda *words: [config, ""] if "describe(" in words[-1][1] else found)
    return "\n".join(radio_check.check(["aa", "bb"], Event()).advice)


def test_the_command_in_the_advice_of_radio_check(monkeypatch):
    check_that_it_stops_the_watchdog(advice_on(monkeypatch, "rp2", "ImportError: no module named 'lora'"))


def test_radio_check_names_the_build_of_micropython_that_lacks_a_pin(monkeypatch):
    assert "SPIRAM_OCT" in advice_on(monkeypatch, "esp32", "ValueError: invalid pin")
    assert "SPIRAM_OCT" not in advice_on(monkeypatch, "rp2", "ValueError: invalid pin")


def test_the_command_in_the_manual():
    page = (ROOT / "docs/manual/boards.md").read_text()
    check_that_it_stops_the_watchdog(page.partition("### Working at the REPL")[2])


@pytest.mark.slow
def test_a_shell_and_mpremote_take_the_command(flash, micropython):
    printed = flash("--node 0 --board pico --radio nrf24 --dir out").out.splitlines()[-1]
    board = Board(micropython, Path("board.img").absolute(), "00").plug_in()
    command = printed.replace("PORT", board.port).replace("mip install nrf24l01 + ", "")  # which needs the internet
    try:
        subprocess.run(["sh", "-c", f"{sys.executable} -m {command}"], check=True, timeout=HANG_SECONDS)
    finally:
        board.unplug()
    assert fleet.identity(board.files()["/main.py"]) == "0"
