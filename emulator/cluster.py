"""Running independent jobs side by side: on this machine's cores, or on a Dask cluster."""

import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TypeVar

from codec.support.errors import InputError

T = TypeVar("T")

_CONNECT_SECONDS = 10
_BUSY = threading.Lock()


@contextmanager
def run_all(jobs: Sequence[Callable[[], T]], scheduler: str | None) -> Iterator[Iterator[T]]:
    """Start the jobs, and yield an iterator over their results, in order. `scheduler` is a Dask scheduler's address."""
    import joblib

    if scheduler is None:
        with joblib.Parallel(n_jobs=-1, return_as="generator") as pool:
            results = pool(joblib.delayed(job)() for job in jobs)
            try:
                yield results
            finally:
                with warnings.catch_warnings(action="ignore"):  # that after an error some results go unused
                    results.close()
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs the `dask` extra: pip install 'dask[distributed]'") from None
    try:
        client = Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach the Dask scheduler at {scheduler}: {error}") from None
    with client:
        futures = [client.submit(_alone, job, pure=False) for job in jobs]
        yield (future.result() for future in futures)


def _alone(job: Callable[[], T]) -> T:
    """Run a job while no other thread of this worker runs one. A run redirects the whole process's output."""
    with _BUSY:
        return job()
