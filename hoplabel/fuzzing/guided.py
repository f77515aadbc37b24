"""Coverage-guided fuzzing with Atheris. It runs as a process of its own, because libFuzzer never returns.

Usage: python -m hoplabel.fuzzing.guided TARGET FINDING_FILE [libFuzzer's arguments]
"""

import os
import sys
from importlib import import_module
from itertools import count
from pathlib import Path
from pkgutil import walk_packages
from random import Random

import atheris

_NEEDS_A_BOARD = ("node_runtime.board", "node_runtime.drivers")


def main(target: str, finding_file: str, *arguments: str) -> None:
    with atheris.instrument_imports(include=["codec", "node_runtime"]):
        import codec.bundle
        import codec.frame  # noqa: F401
        import node_runtime

        # The firmware loads most modules only when it needs them, which would be too late to instrument them.
        for module in walk_packages(node_runtime.__path__, "node_runtime."):
            if not module.name.startswith(_NEEDS_A_BOARD):
                import_module(module.name)
    from hoplabel.fuzzing.executor import Executor
    from hoplabel.fuzzing.mutation import mutate, sealed, unsealed

    executor = Executor()
    executions = count(1)

    def test_one(data: bytes) -> None:
        number = next(executions)
        if executor.run(target, data).is_finding:
            print(f"#{number}", file=sys.stderr, flush=True)  # as libFuzzer would, if it got to print its count
            Path(finding_file).write_bytes(data)
            executor.close()
            os._exit(0)

    def mutant(data: bytes, max_bytes: int, seed: int) -> bytes:
        if seed % 4:
            return mutate(target, data, Random(seed))[:max_bytes]
        return sealed(target, atheris.Mutate(unsealed(target, data) or b"\0", max_bytes))[:max_bytes]

    atheris.Setup([target, *arguments], test_one, custom_mutator=mutant)
    atheris.Fuzz()


if __name__ == "__main__":
    main(*sys.argv[1:])
