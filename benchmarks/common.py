"""What the benchmarks share."""

import argparse
import json
import os
import subprocess
import sys
import time
from pathlib import Path
from typing import Any, NamedTuple


class Measured(NamedTuple):
    output: dict[str, Any]
    seconds: float
    peak_bytes: int


def command(*words: object) -> Measured:
    """Run `hoplabel WORDS --json` in a process of its own, start-up included."""
    started = time.perf_counter()
    with subprocess.Popen(
        [sys.executable, "-m", "hoplabel", *map(str, words), "--json"], stdout=subprocess.PIPE
    ) as run:
        assert run.stdout
        output = run.stdout.read()
        _, status, usage = os.wait4(run.pid, 0)
    if status:
        sys.exit(f"hoplabel {words[0]} failed")
    return Measured(json.loads(output), time.perf_counter() - started, usage.ru_maxrss * 1024)


def site_arguments(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("site", type=Path)
    parser.add_argument("--range", type=float, default=1.0)
    return parser
