"""The boards that `--board` names: where their files lie, and how their radio is wired."""

from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from codec.radio.modems import TCXO
from codec.support.errors import check_choice
from codec.support.shell import quote

# Clear the watchdog's control register. A Pico 2 has it elsewhere, and no --board tells the chip for certain.
# In double quotes, this means the same to sh, cmd and PowerShell.
_STOP_WATCHDOG = (
    'exec "import machine, sys; chip = sys.implementation._machine" + '
    "exec \"if 'RP2' in chip: machine.mem32[0x40058000 if 'RP2040' in chip else 0x400d8000] = 0\""
)


class FileSystem(NamedTuple):
    """Where MicroPython's standard build for a board keeps its files."""

    address: int
    blocks: int
    program_bytes: int


class Board(NamedTuple):
    platform: str
    files: FileSystem | None  # None where it depends on the size of the flash chip
    lora: Mapping[str, object] = {}  # the settings of the radio that it comes with

    def write_command(self, image: Path) -> str:
        assert self.files
        file = quote(image.absolute())
        if self.platform == "esp32":
            return f"esptool --port PORT write_flash {self.files.address:#x} {file}"
        return f"picotool load {file} -t bin -o {self.files.address:#x} && picotool reboot"


_ESP32, _PICO = FileSystem(0x200000, 512, 32), FileSystem(0x100A0000, 352, 256)
_SX1262 = {"modem": "SX1262", TCXO: 1800}
_POWER_CHIP = {"sda": 21, "scl": 22}


def _wired(*pins: int) -> dict[str, object]:
    return {"spi": 1, **dict(zip(("sck", "mosi", "miso", "cs", "reset", "dio1"), pins, strict=True))}


_LILYGO = _wired(5, 27, 19, 18, 23, 33)

BOARDS = {
    "esp32": Board("esp32", _ESP32),
    "pico": Board("rp2", _PICO),
    "pico-w": Board("rp2", FileSystem(0x1012C000, 212, 256)),
    "pico2-w": Board("rp2", FileSystem(0x10180000, 640, 256)),
    "heltec-v3": Board("esp32", None, _wired(9, 10, 11, 8, 12, 14) | _SX1262 | {"busy": 13}),
    "t-beam": Board("esp32", _ESP32, _LILYGO | _POWER_CHIP | {"dio0": 26}),
    "t-beam-sx1262": Board("esp32", _ESP32, _LILYGO | _POWER_CHIP | _SX1262 | {"busy": 32}),
    "t3": Board("esp32", _ESP32, _LILYGO | {"dio0": 26}),
    "t3-s3": Board("esp32", None, _wired(5, 6, 3, 7, 8, 33) | _SX1262 | {"busy": 34}),
    "pico-sx1262": Board("rp2", _PICO, _wired(10, 11, 12, 3, 15, 20) | _SX1262 | {"busy": 2}),
}


def board_named(name: str) -> Board:
    check_choice("board", name, list(BOARDS))
    return BOARDS[name]


def mpremote_command(port: str, platform: str | None, *steps: str) -> str:
    """Return the command line that takes these steps on a board, and restarts it. None is an unknown platform.

    The firmware's watchdog goes on running under mpremote. An ESP32's then waits an hour, but a Pico's only 8 s.
    """
    first = _STOP_WATCHDOG if platform in ("rp2", None) else ""
    return f"mpremote connect {quote(port)} " + " + ".join(filter(None, (first, *steps, "reset")))
