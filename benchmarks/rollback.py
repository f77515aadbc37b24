"""Bad firmware and power cuts on real MicroPython: the unix port, littlefs, and QEMU's Cortex-M3."""

import argparse
import subprocess
import sys
import tempfile
from collections import Counter
from contextlib import AbstractContextManager, chdir
from pathlib import Path
from types import SimpleNamespace

from common import HOPLABEL

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))

from harness.firmware import FAULTS, changed_firmware
from harness.folder_boards import (
    STREET,
    init_for_udp,
    on_cortex_m3,
    on_unix,
    starts_after_power_cuts,
    try_faulty_firmware,
)

import hoplabel
from emulator.engines.worker import install_micropython


def cli(*words: object) -> SimpleNamespace:
    done = subprocess.run([*HOPLABEL, *map(str, words)], capture_output=True, text=True)
    return SimpleNamespace(status=done.returncode, err=done.stderr)


def faults(boards: AbstractContextManager[str]) -> None:
    Path("site.csv").write_text(STREET)
    init_for_udp(cli)
    with boards as port, hoplabel.connect("net", port) as network:
        for fault in FAULTS:
            tried, applied = try_faulty_firmware(network, fault)
            print(f"{fault}: {len(tried)} tried, all back after {applied.seconds:.0f} s; {applied.stopped}", flush=True)
        changed_firmware()
        applied = network.apply(firmware="changed")
        print(f"then a good one: {applied.reached} and the gateway in {applied.seconds:.0f} s, {applied.outcomes}")


def power_cuts() -> None:
    starts = Counter(starts_after_power_cuts(cli, install_micropython(), updates=2))
    print(f"{starts.total():,} power cuts; how often each firmware started: {dict(starts)}")


def main() -> None:
    parts = {
        "power": power_cuts,
        "unix": lambda: faults(on_unix(cli, install_micropython())),
        "cortex-m3": lambda: faults(on_cortex_m3(cli)),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    for name in parser.parse_args().parts:
        with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
            print(name, flush=True)
            parts[name]()


if __name__ == "__main__":
    main()
