"""Running one input under a watch on time and memory, and shrinking it if it breaks a check."""

import signal
import threading
import time
import tracemalloc
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import NoReturn

from codec.label import Kind
from codec.support.errors import FormatError, InputError
from hoplabel.fuzzing import samples
from hoplabel.fuzzing.mutation import MAX_BYTES, sealed, unsealed
from hoplabel.fuzzing.targets.checks import Checks
from hoplabel.fuzzing.targets.foreign import ForeignChecks
from hoplabel.fuzzing.targets.violation import Violation, require

_CPU_SECONDS, _CPU_SECONDS_PER_BYTE = 2.0, 0.004  # a byte can hold several items of a list
_BASE_BYTES, _BYTES_PER_BYTE = 2 << 20, 20_000  # construct makes several objects for each bit
_MEMORY_SAMPLING = 64  # tracing slows an execution severalfold
_SHRINK_EXECUTIONS, _SHRINK_SECONDS = 1000, 20


@dataclass(frozen=True)
class Outcome:
    summary: str  # the same for inputs that behaved alike
    is_finding: bool
    detail: str = field(default="", compare=False)


def _out_of_time(*_: object) -> NoReturn:
    raise Violation("an input takes too long")


@contextmanager
def _time_limit(seconds: float) -> Iterator[None]:
    if not hasattr(signal, "setitimer") or threading.current_thread() is not threading.main_thread():
        yield
        return
    signal.signal(signal.SIGVTALRM, _out_of_time)
    signal.setitimer(signal.ITIMER_VIRTUAL, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)


class Executor:
    def __init__(self, decoder: str | None = None) -> None:
        """Prepare to check the `decoder` command, or without one the node's own decoders."""
        samples.networks()  # built now, so that it does not count against the first input
        self.checks = Checks.with_any_micropython() if decoder is None else ForeignChecks(decoder)
        self.has_micropython = bool(getattr(self.checks, "micropython", None))

    def close(self) -> None:
        self.checks.close()

    def kinds(self, target: str) -> list[Kind]:
        """Return the kinds of label that are worth checking. With none, the decoder skips the whole target."""
        return self.checks.skips.kinds(target) if isinstance(self.checks, ForeignChecks) else list(Kind)

    def is_worth_running(self, target: str, data: bytes) -> bool:
        return not isinstance(self.checks, ForeignChecks) or self.checks.has_questions(target, data)

    def run(self, target: str, data: bytes, *, measure_memory: bool = False) -> Outcome:
        """Run one input. Memory is measured for a fixed share of the inputs, and whenever it is asked for."""
        if measure_memory or (len(data) <= MAX_BYTES and sum(data) % _MEMORY_SAMPLING == 0):
            tracemalloc.start()
        try:
            with _time_limit(_CPU_SECONDS + _CPU_SECONDS_PER_BYTE * len(data)):
                summary = getattr(self.checks, target)(data)
            peak = tracemalloc.get_traced_memory()[1]
            require(peak <= _BASE_BYTES + _BYTES_PER_BYTE * len(data), "an input takes too much memory")
        except Violation as violation:
            return Outcome(violation.problem, is_finding=True, detail=violation.detail)
        except InputError as error:
            if not isinstance(error, FormatError):  # the decoder cannot be run
                raise
            return Outcome("an undocumented FormatError is raised", is_finding=True)
        except Exception as error:
            return Outcome(f"an undocumented {type(error).__name__} is raised", is_finding=True)
        finally:
            tracemalloc.stop()
        return Outcome(summary, is_finding=False)

    def shrink(self, target: str, data: bytes, problem: str) -> bytes:
        """Return a shorter, plainer input with the same finding."""
        finding = Outcome(problem, is_finding=True)
        executions = _SHRINK_EXECUTIONS
        deadline = time.monotonic() + _SHRINK_SECONDS
        while True:
            for simpler in _simplifications(target, data):
                executions -= 1
                if executions < 0 or time.monotonic() > deadline:
                    return data
                if self.run(target, simpler, measure_memory="memory" in problem) == finding:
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
