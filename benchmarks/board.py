"""The firmware on MicroPython's unix port: code size, and the router's RAM."""

import subprocess
import tempfile
from pathlib import Path

from common import site_arguments

import hoplabel
import node_runtime
from codec.node_config import MODULES, Provision
from codec.radio.drivers import DRIVERS
from emulator.engines.worker import install_micropython
from host_preprocess.provisioning.bytecode import compile_module
from host_preprocess.provisioning.firmware import read_firmware
from host_preprocess.provisioning.fleet import Fleet
from host_preprocess.provisioning.modules import FEATURES, source_of, with_imports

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


def code_bytes(modules: set[str]) -> int:
    return sum(len(compile_module(source_of(RUNTIME, module))) for module in modules)


def main() -> None:
    parser = site_arguments(__doc__)
    parser.add_argument("--scheme", default="zones")
    arguments = parser.parse_args()
    bundle = hoplabel.build(arguments.site, arguments.range, scheme=arguments.scheme)
    router = with_imports(RUNTIME, [MODULES[bundle.kind].table])
    print(f"the router: {code_bytes(router):,} B of .mpy")
    minimal = with_imports(RUNTIME, ["relay", "net.auth", MODULES[bundle.kind].table, MODULES[bundle.kind].frames])
    print(f"the router and a keyed link layer: {code_bytes(minimal):,} B")
    for radio in DRIVERS:
        flashed = set(Fleet(bundle, RUNTIME, radio, provision=Provision(key=b"k")).modules())
        print(f"all that a keyed relay on {radio} is flashed with: {code_bytes(flashed):,} B")
    whole = sum(map(len, read_firmware(RUNTIME).files.values()))
    print(f"all that a board which can be updated is flashed with: {whole:,} B")
    relay = set(Fleet(bundle, RUNTIME, "espnow").modules())
    for feature, modules in FEATURES.items():
        if added := with_imports(RUNTIME, modules) - relay:
            print(f"{feature}: {code_bytes(added):,} B more than a relay without a key", flush=True)
    with tempfile.TemporaryDirectory() as scratch:
        Path(scratch, "label").write_bytes(max(bundle.labels, key=len))
        Path(scratch, "node_runtime").symlink_to(RUNTIME)
        subprocess.run([install_micropython(), "-c", ON_BOARD], cwd=scratch, check=True)


if __name__ == "__main__":
    main()
