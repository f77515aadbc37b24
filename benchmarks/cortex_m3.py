"""The firmware on QEMU's Cortex-M3, with a site's largest label: instructions, the least heap, and the stack."""

import json
import statistics
import sys
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import chdir, closing
from functools import partial
from pathlib import Path

from common import site_arguments

import hoplabel

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))

from harness.qemu import Mcu
from harness.qemu_relay import SEARCHES, Relay
from harness.qemu_updates import update_from_a_bundle, update_from_a_folder

TARGETS = 300
FRAMES = 100_000
PATIENCE_SECONDS = 20  # in too small a heap, a board may fall silent
TRIES = 10  # near the least heap, chance decides whether a gap is wide enough
AT_ONCE = 3  # updates, which mostly wait
PARTS = ("instructions", "queue", "update", "frozen")

Figures = Iterator[tuple[str, int]]


def least_kib(passes: Callable[[int, int], bool], low: int = 24, high: int = 152) -> int:
    """Find the least heap, to 2 KiB, that passes ten times in ten. `passes` takes the heap and the number of tries."""
    assert passes(high, 1)
    while high - low > 2:
        middle = (low + high) // 2
        low, high = (low, middle) if passes(middle, 1) else (middle, high)
    while not passes(high, TRIES):
        high += 2
    return high


def instructions(bundle: hoplabel.Bundle) -> Figures:
    with closing(Mcu(counting=True)) as mcu:
        relay = Relay(mcu, bundle, TARGETS)
        relay.flash()
        yield "label_bytes", len(bundle.labels[relay.node])
        counts = relay.counts() | {f"{what}_with_shell_keyed": each for what, each in relay.shell_counts().items()}
        worst = max(relay.counts(full=True)["forward_keyed"])
        relay.flash(keyed=False)
        counts |= {f"{what}_with_shell": each for what, each in relay.shell_counts().items()}
    yield from ((what, round(statistics.mean(each))) for what, each in counts.items())
    yield "worst_frame", worst


def full_queue(bundle: hoplabel.Bundle, name: str, *flags: str) -> Figures:
    with closing(Mcu(counting=True, patience_seconds=PATIENCE_SECONDS, frozen="--frozen" in flags)) as mcu:
        relay = Relay(mcu, bundle, TARGETS)
        relay.flash(*flags)

        def passes_once(kib: int) -> bool:
            mcu.restart_with_heap(kib)
            return bool(relay.takes_a_full_queue(0 if "--minimal" in flags else SEARCHES))

        kib = least_kib(lambda kib, tries: all(passes_once(kib) for _ in range(tries)))
        yield f"{name}_heap_kib", kib
        if not flags:
            forwarded, heap = relay.endure(FRAMES, kib)
            yield from (("frames_lost_in_that_heap", FRAMES - forwarded), ("heap_growth", heap[-1] - heap[0]))


def in_scratch(update: Callable[[int], int | None], kib: int) -> int | None:
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        return update(kib)


def through(update: Callable[[int], int | None], name: str) -> Figures:
    stacks: list[int | None] = []

    def passes(kib: int, tries: int) -> bool:
        with ProcessPoolExecutor(AT_ONCE) as pool:
            for stack in pool.map(partial(in_scratch, update), [kib] * tries):
                stacks.append(stack)
                if not stack:
                    pool.shutdown(cancel_futures=True)
                    return False
        return True

    yield f"{name}_heap_kib", least_kib(passes)
    yield f"{name}_stack_bytes", max(filter(None, stacks))


def figures(bundle: hoplabel.Bundle, other: hoplabel.Bundle, parts: list[str]) -> Figures:
    if "instructions" in parts:
        yield from instructions(bundle)
    if "queue" in parts:
        yield from full_queue(bundle, "least")
        yield from full_queue(bundle, "minimal", "--minimal")
    if "update" in parts:
        yield from through(partial(update_from_a_bundle, bundle, other), "bundle_update")
        yield from through(update_from_a_folder, "update")
    if "frozen" in parts:
        yield from full_queue(bundle, "frozen", "--frozen")
        yield from through(partial(update_from_a_folder, frozen=True), "frozen_update")


def main() -> None:
    parser = site_arguments(__doc__)
    parser.add_argument("--scheme", default="zones")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--json", action="store_true", help="Print one object at the end. The lines go to stderr.")
    arguments = parser.parse_args()
    bundle, other = (
        hoplabel.build(arguments.site, arguments.range, scheme=arguments.scheme, epsilon=each) for each in (0.25, 0.3)
    )
    found = {}
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        for name, figure in figures(bundle, other, arguments.parts):
            found[name] = figure
            print(f"{name}: {figure:,}", file=sys.stderr if arguments.json else sys.stdout, flush=True)
    if arguments.json:
        print(json.dumps(found))


if __name__ == "__main__":
    main()
