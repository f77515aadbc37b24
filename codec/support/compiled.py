"""Compiled loops, and running them on every core."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

# Raise this when a kernel's argument type moves to another module: numba crashes on a cache that names the old one.
_CACHE_EDITION = 2


def kernel(function: Function) -> Function:
    """Compile on first use and keep the result on disk. Kernels release the GIL, so threads run them in parallel."""
    function.__qualname__ += f"_{_CACHE_EDITION}"  # names the cache's files
    return cast(Function, numba.njit(cache=True, nogil=True)(function))


def all_cores() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count())
