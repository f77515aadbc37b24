"""The firmware on QEMU's Cortex-M3, with a site's largest label: instructions, and the least heap."""

import statistics
import sys
import tempfile
from collections.abc import Callable
from contextlib import chdir, closing
from functools import partial
from pathlib import Path

from common import ask, site_arguments

import hoplabel

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))

from harness.qemu import Mcu
from harness.qemu_relay import Relay
from harness.serial_board import free_udp_ports

TARGETS = 300
FRAMES = 100_000
PATIENCE_SECONDS = 60  # in too small a heap, a board may fall silent
TRIES = 10  # near the least heap, chance decides whether a gap is wide enough


def least_kib(is_enough: Callable[[int], bool], low: int = 24, high: int = 152) -> int:
    """Find the least heap that is enough, to 2 KiB, by bisection."""
    assert is_enough(high)
    while high - low > 2:
        middle = (low + high) // 2
        low, high = (low, middle) if is_enough(middle) else (middle, high)
    return high


def count(bundle: hoplabel.Bundle) -> None:
    with closing(Mcu(counting=True)) as mcu:
        relay = Relay(mcu, bundle, TARGETS)
        relay.flash()
        print(f"a label of {len(bundle.labels[relay.node])} B, with {len(relay.neighbours)} neighbours")
        for what, counts in relay.counts().items():
            print(f"{what}: {statistics.mean(counts):,.0f} instructions, at most {max(counts):,}")
        print(f"a full frame with a key: at most {max(relay.counts(full=True)['forward_keyed']):,}", flush=True)


def squeeze(bundle: hoplabel.Bundle) -> None:
    with closing(Mcu(counting=True, patience_seconds=PATIENCE_SECONDS)) as mcu:
        relay = Relay(mcu, bundle, TARGETS)
        relay.flash()

        def is_enough(kib: int) -> bool:
            mcu.restart_with_heap(kib)
            return bool(relay.takes_a_full_queue())

        kib = least_kib(lambda kib: all(is_enough(kib) for _ in range(TRIES)))
        print(f"a keyed relay with a full queue: {kib} KiB", flush=True)
        forwarded, heap = relay.endure(FRAMES, kib)
        print(f"in that heap, {forwarded:,} of {FRAMES:,} frames went on; in use at each tenth: {heap}", flush=True)


def squeeze_update(bundle: hoplabel.Bundle, other: hoplabel.Bundle) -> None:
    """Find the least heap for an update, with a neighbour as the gateway and all other nodes off."""
    other.save("other.hop")
    Path("owner.key").write_text("the owner's own key")
    with closing(Mcu(patience_seconds=PATIENCE_SECONDS)) as mcu, closing(Mcu()) as gateway:
        relay = Relay(mcu, bundle, 0)
        name = bundle.names[relay.neighbours[0]]
        words = ("--encrypt", "--update-key", "owner.key", "--gateway", name)

        def is_enough(kib: int) -> bool:
            mcu.restart_with_heap(0)
            relay.flash(*words)
            relay.flash_as(name, gateway, *words)
            mcu.restart_with_heap(kib)
            port = ("--port", gateway.port, "--json")
            return bool(
                mcu.has_started()
                and ask("ping", "net.hop", relay.name, *port)["reached"]
                and ask("update", "net.hop", "other.hop", "--update-key", "owner.key", *port)["reached"]
                and b"Error" not in mcu.printed
            )

        print(f"during an update, with two builds and encryption: {least_kib(is_enough)} KiB")


def squeeze_folder() -> None:
    """Find the least heap for a board of a network folder, which also watches its neighbours and can be revised."""
    with closing(Mcu(patience_seconds=PATIENCE_SECONDS)) as mcu, closing(Mcu()) as gateway:

        def is_enough(kib: int, *, is_whole: bool) -> bool:
            folder = Path(tempfile.mkdtemp(dir="."))
            Path("pair.csv").write_text("name,x,y\ngateway,0,0\nrelay,80,0\n")
            radio = ("--radio", "udp", "--set", f"base_port={free_udp_ports(256)}")
            ask("init", folder, "pair.csv", "--range", 100, "--gateway", "gateway", *radio, "--json")
            mcu.restart_with_heap(0)
            for name, board in ("relay", mcu), ("gateway", gateway):
                ask("flash", folder, "--node", name, "--port", board.port, "--force", "--json")
            mcu.restart_with_heap(kib)
            port = ("--port", gateway.port, "--json")

            def applies(site: str, *words: str) -> bool:
                (folder / "site.csv").write_text(site)
                return bool(ask("apply", folder, "--yes", *words, *port).get("reached"))

            return bool(
                mcu.has_started()
                and ask("ping", folder, "relay", *port)["reached"]
                and applies("name,x,y,group\ngateway,0,0,\nrelay,80,0,east\n")
                and (not is_whole or applies("name,x,y,group\ngateway,0,0,\nrelay,70,0,west\n", "--rebuild"))
                and b"Error" not in mcu.printed
            )

        for is_whole, what in (False, "an update in place"), (True, "that and then a whole update"):
            print(f"a folder's board, for {what}: {least_kib(partial(is_enough, is_whole=is_whole))} KiB", flush=True)


def main() -> None:
    parser = site_arguments(__doc__)
    parser.add_argument("--scheme", default="zones")
    arguments = parser.parse_args()
    bundle, other = (
        hoplabel.build(arguments.site, arguments.range, scheme=arguments.scheme, epsilon=each) for each in (0.25, 0.3)
    )
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        count(bundle)
        squeeze(bundle)
        squeeze_update(bundle, other)
        squeeze_folder()


if __name__ == "__main__":
    main()
