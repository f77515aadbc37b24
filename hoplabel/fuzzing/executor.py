"""Running one input under a watch on time and memory, and shrinking it if it breaks a check."""

import signal
import threading
import tracemalloc
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple, NoReturn

from codec.support.errors import InputError
from emulator.engines.worker import Worker, WorkerError, find_micropython
from hoplabel.fuzzing import samples
from hoplabel.fuzzing.checks import PROBE, Checks
from hoplabel.fuzzing.mutation import sealed, unsealed
from hoplabel.fuzzing.violation import Violation, require

_CPU_SECONDS = 2.0
_BASE_BYTES, _BYTES_PER_BYTE = 2 << 20, 20_000  # construct makes several objects for each bit
_MEMORY_SAMPLING = 64  # tracing slows an execution severalfold
_SHRINK_EXECUTIONS = 1000


class Outcome(NamedTuple):
    summary: str  # the same for inputs that behaved alike
    is_finding: bool


def _out_of_time(*_: object) -> NoReturn:
    raise Violation(f"an input takes more than {_CPU_SECONDS:g} s")


@contextmanager
def _time_limit() -> Iterator[None]:
    if not hasattr(signal, "setitimer") or threading.current_thread() is not threading.main_thread():
        yield
        return
    signal.signal(signal.SIGVTALRM, _out_of_time)
    signal.setitimer(signal.ITIMER_VIRTUAL, _CPU_SECONDS)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)


class Executor:
    def __init__(self) -> None:
        samples.networks()  # built now, so that it does not count against the first input
        self._checks = Checks(None)
        with suppress(InputError):
            find_micropython()
            self._checks.micropython = Worker(PROBE, heap_mb=4)

    @property
    def has_micropython(self) -> bool:
        return self._checks.micropython is not None

    def close(self) -> None:
        if self._checks.micropython:
            self._checks.micropython.close()

    def run(self, target: str, data: bytes, *, weigh: bool = False) -> Outcome:
        """Memory is measured for a fixed share of the inputs, and whenever `weigh` is set."""
        if weigh or sum(data) % _MEMORY_SAMPLING == 0:
            tracemalloc.start()
        try:
            with _time_limit():
                summary = getattr(self._checks, target)(data)
            peak = tracemalloc.get_traced_memory()[1]
            require(peak <= _BASE_BYTES + _BYTES_PER_BYTE * len(data), "an input takes too much memory")
        except Violation as violation:
            return Outcome(str(violation), is_finding=True)
        except WorkerError as error:
            self.close()
            self._checks.micropython = Worker(PROBE, heap_mb=4)
            return Outcome(f"on MicroPython: {error}", is_finding=True)
        except Exception as error:
            return Outcome(f"an undocumented {type(error).__name__} is raised", is_finding=True)
        finally:
            tracemalloc.stop()
        return Outcome(summary, is_finding=False)

    def shrink(self, target: str, data: bytes) -> bytes:
        """A shorter, plainer input with the same finding."""
        finding = self.run(target, data, weigh=True)
        executions = 8 if "takes more" in finding.summary or "hung" in finding.summary else _SHRINK_EXECUTIONS
        while True:
            for simpler in _simplifications(target, data):
                if (executions := executions - 1) < 0:
                    return data
                if self.run(target, simpler, weigh="memory" in finding.summary) == finding:
                    data = simpler
                    break
            else:
                return data


def _simplifications(target: str, data: bytes) -> Iterator[bytes]:
    body = unsealed(target, data)
    if target in samples.IN_STEPS:
        steps = list(samples.split_steps(body))
        yield from (samples.join_steps(steps[:at] + steps[at + 1 :]) for at in range(len(steps)))
    for power in reversed(range(len(body).bit_length())):
        for at in reversed(range(0, len(body), 1 << power)):
            yield sealed(target, body[:at] + body[at + (1 << power) :])
    for at in reversed(range(len(body))):
        if body[at]:
            yield sealed(target, body[:at] + b"\0" + body[at + 1 :])
