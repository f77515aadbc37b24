"""The modules that an emulated application gets in place of the laptop's. This runs on MicroPython and CPython."""

from hashlib import sha256

from node_runtime.portable import const

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Sequence
    from typing import Any

    from emulator.engines.app_files import AppFiles

_TICKS = 1 << 30  # a board's ticks wrap here
_PATH_FUNCTIONS = (  # those that take one path, and those that take two
    "open listdir ilistdir scandir mkdir makedirs rmdir remove unlink stat statvfs exists isfile isdir getsize",
    "rename replace",
)
_real_import = __import__


class _StandIn:
    """What a stand-in does not define comes from the interpreter's own module."""

    _real: str

    def __getattr__(self, name: str) -> "Any":
        real = _real_import(self._real)
        if name != "__all__":
            return getattr(real, name)
        names = [each for each in dir(real) + dir(type(self)) if not each.startswith("_")]
        for each in names:  # MicroPython's `import *` does not bind methods
            setattr(self, each, getattr(self, each))
        return names


class Time(_StandIn):
    """The `time` module. Its clock counts emulated time from the node's power-on."""

    _real = "time"

    def __init__(self, now_ms: "Callable[[], int]") -> None:
        self._now_ms = now_ms
        self._us = -1

    def _read_us(self) -> int:
        self._us = max(self._us + 1, 1000 * self._now_ms())  # a reading takes time, so that a busy wait ends
        return self._us

    def time(self) -> int:
        return self._read_us() // 1_000_000

    def time_ns(self) -> int:
        return self._read_us() * 1000

    def monotonic(self) -> float:
        return self._read_us() / 1e6

    perf_counter, monotonic_ns, perf_counter_ns = monotonic, time_ns, time_ns

    def gmtime(self, seconds: "float | None" = None) -> "Any":
        return _real_import("time").gmtime(self.time() if seconds is None else seconds)

    localtime = gmtime

    def ticks_ms(self) -> int:
        return self._read_us() // 1000 % _TICKS

    def ticks_us(self) -> int:
        return self._read_us() % _TICKS

    ticks_cpu = ticks_us

    def ticks_add(self, ticks: int, delta: int) -> int:
        return (ticks + delta) % _TICKS

    def ticks_diff(self, later: int, earlier: int) -> int:
        return (later - earlier + _TICKS // 2) % _TICKS - _TICKS // 2

    def sleep_us(self, microseconds: float) -> None:
        self._us = self._read_us() + max(0, round(microseconds))

    def sleep_ms(self, milliseconds: float) -> None:
        self.sleep_us(milliseconds * 1000)

    def sleep(self, seconds: float) -> None:
        self.sleep_us(seconds * 1_000_000)


class Random(_StandIn):
    """MicroPython's `random` module. The interpreters' own generators differ, so this one hashes a counter."""

    _real = "random"

    def __init__(self, seed: object) -> None:
        self._seed, self._count = seed, 0

    def seed(self, seed: object = None) -> None:
        if seed is not None:
            self._seed, self._count = seed, 0

    def randbytes(self, size: int) -> bytes:
        data = b""
        while len(data) < size:
            self._count += 1
            data += sha256(f"{self._seed} {self._count}".encode()).digest()
        return data[:size]

    def getrandbits(self, bits: int) -> int:
        return int.from_bytes(self.randbytes((bits + 7) // 8), "big") >> (-bits % 8)

    def random(self) -> float:
        return self.getrandbits(53) / (1 << 53)

    def uniform(self, low: float, high: float) -> float:
        return low + (high - low) * self.random()

    def randrange(self, start: int, stop: "int | None" = None, step: int = 1) -> int:
        if stop is None:
            start, stop = 0, start
        count = -((start - stop) // step)
        if count <= 0:
            raise ValueError("empty range for randrange")
        return start + step * (self.getrandbits(256) % count)

    def randint(self, low: int, high: int) -> int:
        return self.randrange(low, high + 1)

    def choice(self, items: "Sequence[Any]") -> "Any":
        return items[self.getrandbits(64) % max(len(items), 1)]


class _WithFiles(_StandIn):
    """A module some of whose functions take paths."""

    def __init__(self, real: str, files: "AppFiles") -> None:
        self._real = real
        module = _real_import(real)
        for paths, names in enumerate(_PATH_FUNCTIONS, 1):
            for name in names.split():
                if hasattr(module, name):
                    setattr(self, name, files.confined(getattr(module, name), paths))


class Os(_WithFiles):
    def __init__(self, seed: object, files: "AppFiles") -> None:
        super().__init__("os", files)
        self.urandom, self.getcwd, self.chdir = Random(f"urandom {seed}").randbytes, files.getcwd, files.chdir
        if path := getattr(_real_import("os"), "path", None):  # boards have none
            self.path = _WithFiles(path.__name__, files)


class MicroPython(_StandIn):
    _real = "micropython"

    def __init__(self) -> None:
        self.const = const


def importer(now_ms: "Callable[[], int]", seed: int, files: "AppFiles") -> "Callable[..., Any]":
    """Return one node's `__import__`."""
    modules: dict[str, Any] = {"time": Time(now_ms), "random": Random(seed), "micropython": MicroPython()}

    def import_module(name: str, *context: "Any") -> "Any":
        plain = name[1:] if name.startswith("u") else name  # MicroPython still takes `utime`
        if plain in ("os", "os.path") and "os" not in modules:
            modules["os"] = Os(seed, files)
        if plain == "os.path":
            return modules["os"].path if context[2:] and context[2] else modules["os"]
        if plain == "io":
            return _WithFiles("io", files)
        if plain in modules:
            return modules[plain]
        module = _real_import(name, *context)
        if plain == "machine" and not hasattr(module, "__file__"):  # the unix port's own has no pins
            raise ImportError(f"no module named '{name}'")
        return module

    return import_module
