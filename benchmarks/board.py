"""The firmware on MicroPython's unix port: code size, and the router's RAM."""

import subprocess
import tempfile
from dataclasses import replace
from pathlib import Path

from common import site_arguments

import hoplabel
import node_runtime
from codec.mgmt_auth import UpdateKey
from codec.node_config import MODULES, Provision
from codec.radio.drivers import DRIVERS
from emulator.engines.worker import install_micropython
from host_preprocess.provisioning.bytecode import compile_module
from host_preprocess.provisioning.firmware import read_firmware
from host_preprocess.provisioning.fleet import Fleet
from host_preprocess.provisioning.modules import source_of, with_imports

RUNTIME = Path(node_runtime.__file__).parent

ON_BOARD = """
import gc
from node_runtime import Router
from node_runtime.routing import intervals, trees, zones
label = open("label", "rb").read()
gc.collect()
before = gc.mem_alloc()
router = Router(label)
gc.collect()
print("router RAM:", gc.mem_alloc() - before, "B for a label of", len(label), "B")
"""


def flashed_bytes(fleet: Fleet) -> int:
    """Return the size of every file that `flash` writes to a board of this fleet."""
    return sum(map(len, fleet.board_files(0, "esp32", compiled=True).on_board().values()))


def main() -> None:
    parser = site_arguments(__doc__)
    parser.add_argument("--scheme", default="zones")
    arguments = parser.parse_args()
    bundle = hoplabel.build(arguments.site, arguments.range, scheme=arguments.scheme)
    router = with_imports(RUNTIME, [MODULES[bundle.kind].table])
    print(f"the router alone: {sum(len(compile_module(source_of(RUNTIME, each))) for each in router):,} B of .mpy")
    for radio in DRIVERS:
        relay = Fleet(bundle, RUNTIME, radio, provision=Provision(key=b"k"))
        whole = Provision(key=b"k", firmware=read_firmware(RUNTIME))
        fleets = {
            "minimal": replace(relay, variant="minimal"),
            "a keyed relay": relay,
            "with an application": replace(relay, app="def setup(node): pass"),
            "with an update key": replace(relay, provision=whole, update_key=UpdateKey(b"k")),
        }
        print(f"{radio}:", "; ".join(f"{what} {flashed_bytes(fleet):,} B" for what, fleet in fleets.items()))
    with tempfile.TemporaryDirectory() as scratch:
        Path(scratch, "label").write_bytes(max(bundle.labels, key=len))
        Path(scratch, "node_runtime").symlink_to(RUNTIME)
        subprocess.run([install_micropython(), "-c", ON_BOARD], cwd=scratch, check=True)


if __name__ == "__main__":
    main()
