"""What MicroPython and CPython must be made to do alike."""

import gc
import sys

if False:  # for the type checker alone; this compiles to nothing
    from typing import Any


class Heap:
    is_small = False  # a board's shell sets this. In the emulator or a user's own program, the heap is left alone


def const(value: int) -> int:
    """Mark a constant. MicroPython's compiler folds these calls away, and CPython runs them."""
    return value


OFTEN_BYTES = const(2048)


def load(module: str) -> "Any":
    """Import a module of the firmware when it is first needed, so that it takes no memory until then.

    The name must start with a literal that names the module's layer, so that the test of the layers can see it.
    """
    name = "node_runtime." + module
    if name not in sys.modules:
        collect_often()
    return __import__(name, None, None, ("__name__",))


def load_briefly(module: str) -> "Any":
    """Import a module of a layer, and forget it. A board then frees its code once nothing that it has made is left."""
    loaded = load(module)
    if Heap.is_small:
        layer, _, name = loaded.__name__.rpartition(".")
        del sys.modules[loaded.__name__]
        delattr(sys.modules[layer], name)
    return loaded


def collect_often() -> None:
    """Have a board collect garbage after every 2 kB, until the end of this turn of its main loop.

    MicroPython moves no object. New code and a new build would otherwise lie scattered, and leave no large gap.
    """
    collector: Any = gc
    if Heap.is_small and not 0 <= collector.threshold() <= OFTEN_BYTES:
        collector.threshold(OFTEN_BYTES)
