"""What the benchmarks share."""

import argparse
import json
import os
import re
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

HOPLABEL = [sys.executable, "-m", "hoplabel"]


class Measured(NamedTuple):
    output: dict[str, Any]
    seconds: float
    peak_bytes: int


def command(*words: object) -> Measured:
    """Run `hoplabel WORDS --json` in a process of its own, start-up included."""
    started = time.perf_counter()
    with subprocess.Popen([*HOPLABEL, *map(str, words), "--json"], stdout=subprocess.PIPE) as run:
        assert run.stdout
        output = run.stdout.read()
        _, status, usage = os.wait4(run.pid, 0)
    if status:
        sys.exit(f"hoplabel {words[0]} failed")
    return Measured(json.loads(output), time.perf_counter() - started, usage.ru_maxrss * 1024)


def ask(*words: object) -> Any:
    """Return a command's JSON, whatever its exit status."""
    return json.loads(subprocess.run([*HOPLABEL, *map(str, words)], capture_output=True, text=True).stdout)


@contextmanager
def running(command: list[str], name: str, says: str) -> Iterator[subprocess.Popen[bytes]]:
    """Run a command in the background, and wait until it prints `says`. Its output goes to NAME.out and NAME.err."""
    with open(f"{name}.out", "w") as out, open(f"{name}.err", "w") as err:
        process = subprocess.Popen(command, stdout=out, stderr=err)
    try:
        while says not in Path(f"{name}.err").read_text() and process.poll() is None:
            time.sleep(0.05)
        yield process
    finally:
        process.terminate()
        process.wait()


@contextmanager
def serving(*words: object) -> Iterator[list[str]]:
    """Run `emulate --serve`, and yield the arguments that name its port. Its results go to mesh.out."""
    with running([*HOPLABEL, "emulate", *map(str, words), "--serve", "0", "--json"], "mesh", "Serving"):
        yield ["--port", *re.findall(r"socket://[\d.:]+\d", Path("mesh.err").read_text()), "--json"]


def site_arguments(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("site", type=Path)
    parser.add_argument("--range", type=float, default=1.0)
    return parser
